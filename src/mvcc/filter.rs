//! Tells without a lock that a key is absent from a memtable, as most keys that are looked for are.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::fast::FixedState;

const WORDS: usize = 1 << 13;

/// A Bloom filter with one bit for each key.
///
/// Relaxed accesses are enough. A reader needs only the bits of commits that it has learnt of
/// through a snapshot or a lock, and those order the accesses.
pub struct BloomFilter(Box<[AtomicU64]>);

/// Returns the index of a word and a mask for it. The last byte is added and not hashed, so that
/// neighbouring row ids share a cache line.
#[inline]
fn bit_of(key: &[u8]) -> (usize, u64) {
    let (&last, start) = key.split_last().unwrap_or((&0, &[]));
    let bit = (FixedState::default().hash_one(start) as usize).wrapping_add(last.into());
    (bit / 64 % WORDS, 1 << (bit % 64))
}

impl BloomFilter {
    pub fn of<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Self {
        let filter = Self((0..WORDS).map(|_| AtomicU64::new(0)).collect());
        for key in keys {
            filter.add(key);
        }
        filter
    }

    pub fn add(&self, key: &[u8]) {
        let (word, mask) = bit_of(key);
        self.0[word].fetch_or(mask, Relaxed);
    }

    #[inline]
    pub fn may_hold(&self, key: &[u8]) -> bool {
        let (word, mask) = bit_of(key);
        self.0[word].load(Relaxed) & mask != 0
    }
}
