//! Tells without a lock that a key is absent from a memtable, as most are that are looked for.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::fast::FixedState;

const WORDS: usize = 1 << 13;

/// A bit for each key. A reader needs only the bits of commits that it has learnt of through a
/// snapshot or a lock, and those order the accesses.
pub struct Filter(Box<[AtomicU64]>);

/// A word and a bit in it. Neighbouring row ids get neighbouring bits.
#[inline]
fn place(key: &[u8]) -> (usize, u64) {
    let (&last, start) = key.split_last().unwrap_or((&0, &[]));
    let place = (FixedState::default().hash_one(start) as usize).wrapping_add(last.into());
    (place / 64 % WORDS, 1 << (place % 64))
}

impl Filter {
    pub fn of<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Self {
        let filter = Self((0..WORDS).map(|_| AtomicU64::new(0)).collect());
        keys.for_each(|key| filter.add(key));
        filter
    }

    pub fn add(&self, key: &[u8]) {
        let (word, bit) = place(key);
        self.0[word].fetch_or(bit, Relaxed);
    }

    #[inline]
    pub fn may_hold(&self, key: &[u8]) -> bool {
        let (word, bit) = place(key);
        self.0[word].load(Relaxed) & bit != 0
    }
}
