//! One block: its bytes, the search in it, and how it is built.
//!
//! ```text
//! | key, value, LSN | key, value, LSN | ... | offset | offset | ... | count |
//! ```
//!
//! The entries are in key order, and a block is never empty. Its bytes are trusted, since they have
//! passed a checksum before they get here.

use super::{Entry, Key, Lsn, serial_distance};
use crate::types::codec::{put_bytes, put_number, take_bytes, take_number};

/// The size of a full block, which only a block of one large entry exceeds. It is just under a
/// power of two, which leaves room for a checksum and `redb`'s page header.
pub const BLOCK_BYTES: usize = 16_300;
const OFFSET_BYTES: usize = 2;
const COUNT_BYTES: usize = 2;
const FENCE_STRIDE: usize = 4;
const CHECKED: &str = "the checksum held";

pub struct Block {
    bytes: Box<[u8]>,
    count: usize,
    /// Kept here, since the start of the block is rarely in the CPU's cache.
    first_key: Key,
    /// The length of the prefix that all keys have in common.
    prefix_length: usize,
    /// The four bytes after that prefix, of every [`FENCE_STRIDE`]th key. A search through these
    /// misses the CPU's cache far less than one through the keys.
    fences: Box<[u32]>,
}

/// The first four bytes, padded with zeros, as a number that sorts as they do.
fn fence(suffix: &[u8]) -> u32 {
    suffix.iter().chain(&[0; 4]).take(4).fold(0, |fence, &byte| fence << 8 | u32::from(byte))
}

impl Block {
    /// Takes the bytes that [`BlockBuilder::build`] made.
    pub fn new(bytes: impl Into<Box<[u8]>>) -> Self {
        let bytes = bytes.into();
        let count = u16::from_le_bytes(*bytes.last_chunk().expect(CHECKED)).into();
        let block =
            Self { bytes, count, first_key: Key::new(), prefix_length: 0, fences: Box::default() };

        let (first, last) = (block.key(0), block.key(count - 1));
        let prefix_length = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        let fences = (0..count)
            .step_by(FENCE_STRIDE)
            .map(|index| fence(&block.key(index)[prefix_length..]))
            .collect();
        Self { first_key: Key::from_slice(first), prefix_length, fences, ..block }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Pulls the block into the CPU's cache. These loads overlap, while those of a scan each wait
    /// for the one before.
    pub fn prefetch(&self) {
        const CACHE_LINE_BYTES: usize = 64;
        let sum = self.bytes.iter().step_by(CACHE_LINE_BYTES).fold(0, |sum, byte| sum ^ byte);
        std::hint::black_box(sum);
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// The block's bytes from the start of an entry on.
    #[inline]
    fn bytes_from(&self, index: usize) -> &[u8] {
        let at = self.bytes.len() - COUNT_BYTES - OFFSET_BYTES * (self.count - index);
        &self.bytes[u16::from_le_bytes([self.bytes[at], self.bytes[at + 1]]).into()..]
    }

    #[inline]
    pub fn key(&self, index: usize) -> &[u8] {
        take_bytes(&mut self.bytes_from(index)).expect(CHECKED)
    }

    #[inline(always)]
    pub fn entry(&self, index: usize) -> Entry<'_> {
        let input = &mut self.bytes_from(index);
        let key = take_bytes(input).expect(CHECKED);
        let value = take_bytes(input).expect(CHECKED);
        Entry { key, value, lsn: Lsn(take_number(input).expect(CHECKED)) }
    }

    /// Quicker than [`Self::entry`], for a reader that needs no LSN.
    #[inline(always)]
    pub fn key_and_value(&self, index: usize) -> (&[u8], &[u8]) {
        let input = &mut self.bytes_from(index);
        (take_bytes(input).expect(CHECKED), take_bytes(input).expect(CHECKED))
    }

    /// Returns how many keys are less than `key`, which is its index if the block has it.
    pub fn rank(&self, key: &[u8]) -> usize {
        if let Some(guess) = serial_distance(&self.first_key, key)
            && guess < self.count
            && self.key(guess) == key
        {
            return guess;
        }

        let mut low = 0;
        let mut high = self.count;
        if let Some(suffix) = key.strip_prefix(&self.first_key[..self.prefix_length]) {
            let wanted = fence(suffix);
            let below = self.fences.partition_point(|&fence| fence < wanted);
            let not_above = self.fences.partition_point(|&fence| fence <= wanted);
            low = below.saturating_sub(1) * FENCE_STRIDE;
            high = high.min(not_above * FENCE_STRIDE);
        }

        while low < high {
            let middle = (low + high) / 2;
            if self.key(middle) < key {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }
}

#[derive(Default)]
pub struct BlockBuilder {
    bytes: Vec<u8>,
    offsets: Vec<u16>,
}

impl BlockBuilder {
    pub fn size_bytes(&self) -> usize {
        self.bytes.len() + OFFSET_BYTES * self.offsets.len()
    }

    /// An empty block has room for any entry, however large.
    pub fn has_room_for(&self, entry: Entry<'_>) -> bool {
        // Two lengths, an LSN and an offset.
        const MAX_OVERHEAD_BYTES: usize = 18;
        let needed_bytes = entry.key.len() + entry.value.len() + MAX_OVERHEAD_BYTES;
        self.offsets.is_empty() || self.size_bytes() + needed_bytes + COUNT_BYTES <= BLOCK_BYTES
    }

    fn last_key(&self) -> Option<&[u8]> {
        take_bytes(&mut &self.bytes[usize::from(*self.offsets.last()?)..]).ok()
    }

    /// Adds an entry, whose key must be above those before it.
    pub fn push(&mut self, entry: Entry<'_>) {
        debug_assert!(self.last_key() < Some(entry.key), "the keys of a block rise");
        self.offsets.push(self.bytes.len().try_into().expect("the block had room"));
        put_bytes(&mut self.bytes, entry.key);
        put_bytes(&mut self.bytes, entry.value);
        put_number(&mut self.bytes, entry.lsn.0);
    }

    /// Returns the block of the entries so far, or `None` if there are none.
    pub fn build(&self) -> Option<Block> {
        if self.offsets.is_empty() {
            return None;
        }
        let mut bytes = Vec::with_capacity(self.size_bytes() + COUNT_BYTES);
        bytes.extend_from_slice(&self.bytes);
        bytes.extend(self.offsets.iter().flat_map(|offset| offset.to_le_bytes()));
        bytes.extend((self.offsets.len() as u16).to_le_bytes());

        let block = Block::new(bytes);
        assert!(block.fences.is_sorted(), "the keys of a block rise");
        Some(block)
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.offsets.clear();
    }
}
