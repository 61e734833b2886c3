//! One block: entries in key order, then their offsets and their count.

use super::{Entry, Key, Lsn, serial_distance};
use crate::types::codec::{put_bytes, put_number, take_bytes, take_number};

/// Just under a power of two, which leaves room for a checksum and `redb`'s page header. One large
/// entry may exceed it.
pub const BLOCK_BYTES: usize = 16_300;
const TRAILER_BYTES: usize = 2;
const CHECKED: &str = "the checksum held";

pub struct Block {
    bytes: Box<[u8]>,
    count: usize,
    /// Kept here, since the start of the block is rarely in the CPU's cache.
    first_key: Key,
    /// How many bytes all keys have in common.
    shared: usize,
    /// The next four bytes of every [`FENCE_STRIDE`]th key. A search through these misses the CPU's
    /// cache far less.
    fences: Box<[u32]>,
}

const FENCE_STRIDE: usize = 4;

fn fence(rest: &[u8]) -> u32 {
    rest.iter().chain(&[0; 4]).take(4).fold(0, |fence, &byte| fence << 8 | u32::from(byte))
}

impl Block {
    /// A block is never empty.
    pub fn new(bytes: impl Into<Box<[u8]>>) -> Self {
        let bytes = bytes.into();
        let count = u16::from_le_bytes(*bytes.last_chunk().expect(CHECKED)).into();
        let block = Self { bytes, count, first_key: Key::new(), shared: 0, fences: Box::default() };
        let shared = block
            .key(0)
            .iter()
            .zip(block.key(count - 1))
            .take_while(|(first, last)| first == last)
            .count();
        Self {
            fences: (0..count)
                .step_by(FENCE_STRIDE)
                .map(|index| fence(&block.key(index)[shared..]))
                .collect(),
            first_key: Key::from_slice(block.key(0)),
            shared,
            ..block
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Pulls it into the CPU's cache. These loads overlap, while those of a scan each wait for the
    /// one before.
    pub fn warm(&self) {
        std::hint::black_box(self.bytes.iter().step_by(64).fold(0, |sum, byte| sum ^ byte));
    }

    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    fn tail(&self, index: usize) -> &[u8] {
        let at = self.bytes.len() - TRAILER_BYTES - 2 * (self.count - index);
        &self.bytes[u16::from_le_bytes([self.bytes[at], self.bytes[at + 1]]).into()..]
    }

    #[inline]
    pub fn key(&self, index: usize) -> &[u8] {
        take_bytes(&mut self.tail(index)).expect(CHECKED)
    }

    #[inline(always)]
    pub fn entry(&self, index: usize) -> Entry<'_> {
        let input = &mut self.tail(index);
        let (key, value) = (take_bytes(input).expect(CHECKED), take_bytes(input).expect(CHECKED));
        Entry { key, value, lsn: Lsn(take_number(input).expect(CHECKED)) }
    }

    /// The key and the value.
    #[inline(always)]
    pub fn pair(&self, index: usize) -> (&[u8], &[u8]) {
        let input = &mut self.tail(index);
        (take_bytes(input).expect(CHECKED), take_bytes(input).expect(CHECKED))
    }

    /// How many keys are less than `key`.
    pub fn rank(&self, key: &[u8]) -> usize {
        if let Some(guess) = serial_distance(&self.first_key, key)
            && guess < self.count
            && self.key(guess) == key
        {
            return guess;
        }
        let (mut low, mut high) = (0, self.count);
        if let Some(wanted) = key.strip_prefix(&self.first_key[..self.shared]).map(fence) {
            low = self.fences.partition_point(|&fence| fence < wanted).saturating_sub(1)
                * FENCE_STRIDE;
            high = high.min(self.fences.partition_point(|&fence| fence <= wanted) * FENCE_STRIDE);
        }
        while low < high {
            let middle = (low + high) / 2;
            if self.key(middle) < key { low = middle + 1 } else { high = middle }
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
        self.bytes.len() + 2 * self.offsets.len()
    }

    pub fn has_room_for(&self, entry: Entry<'_>) -> bool {
        const MAX_OVERHEAD_BYTES: usize = 18;
        self.offsets.is_empty()
            || self.size_bytes()
                + entry.key.len()
                + entry.value.len()
                + MAX_OVERHEAD_BYTES
                + TRAILER_BYTES
                <= BLOCK_BYTES
    }

    pub fn push(&mut self, entry: Entry<'_>) {
        self.offsets.push(self.bytes.len().try_into().expect("the block had room"));
        put_bytes(&mut self.bytes, entry.key);
        put_bytes(&mut self.bytes, entry.value);
        put_number(&mut self.bytes, entry.lsn.0);
    }

    /// `None` if it is empty.
    pub fn build(&self) -> Option<Block> {
        let count = Some(self.offsets.len()).filter(|&count| count > 0)?;
        let mut bytes = Vec::with_capacity(self.size_bytes() + TRAILER_BYTES);
        bytes.extend_from_slice(&self.bytes);
        bytes.extend(self.offsets.iter().flat_map(|offset| offset.to_le_bytes()));
        bytes.extend((count as u16).to_le_bytes());
        Some(Block::new(bytes))
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.offsets.clear();
    }
}
