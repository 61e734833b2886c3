//! The files of the log, and how frames are written to them.
//!
//! A segment is named after its first LSN. A restart begins a new one, so a frame that a crash has
//! torn is never followed by a later one in its file.

use std::io;

use crate::error::Result;
use crate::storage::{Disk, File, Lsn};

/// [`MAGIC_BYTES`] that mark a segment, then the version of its frames.
pub const FILE_HEADER: &[u8; 12] = b"HYRAXLOG\x01\0\0\0";
pub const MAGIC_BYTES: usize = 8;
pub const FRAME_HEADER_BYTES: usize = 24;
/// The size from which a segment takes no further frame.
const SEGMENT_BYTES: u64 = 32 << 20;

pub fn file_name(first: Lsn) -> String {
    format!("{:016x}.log", first.0)
}

fn parse_file_name(name: &str) -> Option<Lsn> {
    let first = Lsn(u64::from_str_radix(name.strip_suffix(".log")?, 16).ok()?);
    (file_name(first) == name).then_some(first)
}

/// Returns the first LSN of each segment, in order.
pub fn list(disk: &dyn Disk) -> io::Result<Vec<Lsn>> {
    let mut segments: Vec<Lsn> =
        disk.list()?.iter().filter_map(|name| parse_file_name(name)).collect();
    segments.sort();
    Ok(segments)
}

/// Deletes the segments that hold no commit after `lsn`. The last segment always stays.
pub fn remove_through(disk: &dyn Disk, lsn: Lsn) -> Result<()> {
    for pair in list(disk)?.windows(2).take_while(|pair| pair[1] <= lsn.next()) {
        disk.remove(&file_name(pair[0]))?;
    }
    Ok(())
}

pub struct FrameHeader {
    /// The LSN of the frame's first record.
    first: Lsn,
    /// The length and the checksum of the records.
    pub length: u64,
    pub checksum: u32,
}

impl FrameHeader {
    /// The header's own checksum covers its offset in the file, so that a copy of a header inside a
    /// record does not pass for one.
    fn encode(&self, offset: u64) -> [u8; FRAME_HEADER_BYTES] {
        let mut bytes = [0; FRAME_HEADER_BYTES];
        bytes[..8].copy_from_slice(&self.first.0.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.length.to_le_bytes());
        bytes[16..20].copy_from_slice(&self.checksum.to_le_bytes());
        bytes[20..].copy_from_slice(&(offset as u32).to_le_bytes());
        let header_checksum = crc32fast::hash(&bytes);
        bytes[20..].copy_from_slice(&header_checksum.to_le_bytes());
        bytes
    }

    /// Returns the header at `offset`, if a sound one is there and its first LSN `is_wanted`.
    pub fn at(file: &[u8], offset: usize, is_wanted: impl Fn(Lsn) -> bool) -> Option<Self> {
        let bytes = file.get(offset..)?.first_chunk::<FRAME_HEADER_BYTES>()?;
        let first = Lsn(u64::from_le_bytes(*bytes.first_chunk()?));
        // Recovery tries every offset of a file, and this spares it nearly all checksums.
        if !is_wanted(first) {
            return None;
        }
        let header = Self {
            first,
            length: u64::from_le_bytes(*bytes[8..].first_chunk()?),
            checksum: u32::from_le_bytes(*bytes[16..].first_chunk()?),
        };
        (header.encode(offset as u64) == *bytes).then_some(header)
    }
}

/// The segment that is being written.
pub struct Segment {
    pub first: Lsn,
    file: Box<dyn File>,
    /// The offset of the next frame.
    end: u64,
    /// How far zeros have been written ahead. A sync that need not record a new file size is much
    /// faster, and a full disk is met before any part of a commit is written.
    zeroed: u64,
}

impl Segment {
    pub fn create(disk: &dyn Disk, first: Lsn) -> io::Result<Self> {
        let file = disk.open(&file_name(first))?;
        // A crash may have left a file of this name, whose first frame was torn.
        if file.size_bytes()? > 0 {
            file.resize(0)?;
            file.sync()?;
        }
        file.write(0, FILE_HEADER)?;
        let end = FILE_HEADER.len() as u64;
        Ok(Self { first, file, end, zeroed: end })
    }

    pub fn is_full(&self) -> bool {
        self.end >= SEGMENT_BYTES
    }

    /// Makes a frame durable. `frame` is room for a header, and then the records from `first` on.
    pub fn append_and_sync(&mut self, first: Lsn, frame: &mut [u8]) -> io::Result<()> {
        let end = self.end + frame.len() as u64;
        // The header of `seal` must fit too.
        if end + FRAME_HEADER_BYTES as u64 > self.zeroed {
            let from = self.zeroed.max(end);
            let ahead = end.clamp(16 << 10, 1 << 20);
            self.file.write(from, &vec![0; ahead as usize])?;
            self.zeroed = from + ahead;
        }

        let (room, records) = frame.split_at_mut(FRAME_HEADER_BYTES);
        let header =
            FrameHeader { first, length: records.len() as u64, checksum: crc32fast::hash(records) };
        room.copy_from_slice(&header.encode(self.end));
        self.file.write(self.end, frame)?;
        self.end = end;
        self.file.sync()
    }

    /// Vouches for the last frame with an empty one, so that damage to it is not taken for a torn
    /// end. The next frame overwrites it. It is not synced, since losing it loses no commit.
    pub fn seal(&self, next: Lsn) -> io::Result<()> {
        let header = FrameHeader { first: next, length: 0, checksum: 0 };
        self.file.write(self.end, &header.encode(self.end))
    }
}
