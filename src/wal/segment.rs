//! The files of the log. Each is named after its first LSN, and none is written again after a
//! restart.
//!
//! A flush writes one *frame*, and only when the frame before is on the disk. So a bad frame with a
//! sound header anywhere behind it was once whole: that is damage, and not the torn end that a
//! crash leaves.

use std::io;

use crate::error::{Result, bail};
use crate::storage::{Disk, File, Lsn};
use crate::types::codec::{damaged, take_bytes};

const FILE_HEADER: &[u8; 12] = b"HYRAXLOG\x01\0\0\0";
const MAGIC_BYTES: usize = 8;
pub const FRAME_HEADER_BYTES: usize = 24;
const SEGMENT_BYTES: u64 = 32 << 20;

pub fn file_name(first: Lsn) -> String {
    format!("{:016x}.log", first.0)
}

fn list(disk: &dyn Disk) -> io::Result<Vec<Lsn>> {
    let first_lsn = |name: &String| {
        u64::from_str_radix(name.strip_suffix(".log")?, 16)
            .ok()
            .map(Lsn)
            .filter(|&lsn| file_name(lsn) == *name)
    };
    let mut segments: Vec<Lsn> = disk.list()?.iter().filter_map(first_lsn).collect();
    segments.sort();
    Ok(segments)
}

struct Header {
    first: Lsn,
    length: u64,
    checksum: u32,
}

impl Header {
    /// Its own checksum covers its place, so that a copy inside a record does not pass for it.
    fn encode(&self, offset: u64) -> [u8; FRAME_HEADER_BYTES] {
        let mut bytes = [0; FRAME_HEADER_BYTES];
        bytes[..8].copy_from_slice(&self.first.0.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.length.to_le_bytes());
        bytes[16..20].copy_from_slice(&self.checksum.to_le_bytes());
        bytes[20..].copy_from_slice(&(offset as u32).to_le_bytes());
        let own = crc32fast::hash(&bytes);
        bytes[20..].copy_from_slice(&own.to_le_bytes());
        bytes
    }

    fn at(file: &[u8], offset: usize, is_possible: impl Fn(Lsn) -> bool) -> Option<Self> {
        let bytes = file.get(offset..)?.first_chunk::<FRAME_HEADER_BYTES>()?;
        let header = Self {
            first: Some(Lsn(u64::from_le_bytes(*bytes.first_chunk()?)))
                .filter(|&first| is_possible(first))?,
            length: u64::from_le_bytes(*bytes[8..].first_chunk()?),
            checksum: u32::from_le_bytes(*bytes[16..].first_chunk()?),
        };
        Some(header).filter(|header| header.encode(offset as u64) == *bytes)
    }
}

pub struct Segment {
    pub first: Lsn,
    file: Box<dyn File>,
    end: u64,
    /// Zeros are written ahead, because a sync that need not record a new file size is much faster.
    /// A full disk is then also met before any part of a commit is written.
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
        Ok(Self { first, file, end: FILE_HEADER.len() as u64, zeroed: FILE_HEADER.len() as u64 })
    }

    pub fn is_full(&self) -> bool {
        self.end >= SEGMENT_BYTES
    }

    /// `frame` is room for a header, and then records.
    pub fn append_and_sync(&mut self, first: Lsn, frame: &mut [u8]) -> io::Result<()> {
        let end = self.end + frame.len() as u64;
        if end + FRAME_HEADER_BYTES as u64 > self.zeroed {
            let (from, ahead) = (self.zeroed.max(end), end.clamp(16 << 10, 1 << 20));
            self.file.write(from, &vec![0; ahead as usize])?;
            self.zeroed = from + ahead;
        }
        let (header, records) = frame.split_at_mut(FRAME_HEADER_BYTES);
        header.copy_from_slice(
            &Header { first, length: records.len() as u64, checksum: crc32fast::hash(records) }
                .encode(self.end),
        );
        self.file.write(self.end, frame)?;
        self.end = end;
        self.file.sync()
    }

    /// Vouches for the last frame with an empty one, which the next overwrites. Losing it loses no
    /// commit.
    pub fn seal(&self, next: Lsn) -> io::Result<()> {
        self.file.write(self.end, &Header { first: next, length: 0, checksum: 0 }.encode(self.end))
    }
}

/// Feeds `apply` every record after `checkpoint`, and returns the last LSN.
pub fn replay(
    disk: &dyn Disk,
    checkpoint: Lsn,
    mut apply: impl FnMut(Lsn, &[u8]) -> Result<()>,
) -> Result<Lsn> {
    let (segments, mut last) = (list(disk)?, checkpoint);
    if segments.is_empty() && checkpoint > Lsn(0) {
        bail!(DATA_CORRUPTED, "the data folder has lost its \"*.log\" files");
    }
    let needed = segments.partition_point(|first| first.0 <= checkpoint.0 + 1).saturating_sub(1);
    for (position, &first) in segments.iter().enumerate().skip(needed) {
        if first.0 > last.0 + 1 {
            let before = segments[..position]
                .last()
                .map(|&before| format!("after file \"{}\" and ", file_name(before)));
            bail!(
                DATA_CORRUPTED,
                "the log is damaged: commits {} to {} are missing {}before file \"{}\"",
                last.0 + 1,
                first.0 - 1,
                before.unwrap_or_default(),
                file_name(first)
            );
        }
        read_segment(disk, first, |lsn, record| {
            if lsn > last { apply(lsn, record).map(|()| last = lsn) } else { Ok(()) }
        })?;
    }
    Ok(last)
}

fn read_segment(
    disk: &dyn Disk,
    first: Lsn,
    mut visit: impl FnMut(Lsn, &[u8]) -> Result<()>,
) -> Result<()> {
    let name = file_name(first);
    let file = disk.open(&name)?;
    // A killed server may have written what it never synced, and that is about to become visible.
    file.sync()?;
    let mut bytes = vec![0; file.size_bytes()? as usize];
    file.read(0, &mut bytes)?;
    if bytes.starts_with(&FILE_HEADER[..MAGIC_BYTES])
        && bytes.get(MAGIC_BYTES) > FILE_HEADER.get(MAGIC_BYTES)
    {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "file \"{name}\" has format version {}, and this Hyrax reads version {}",
            bytes[MAGIC_BYTES],
            FILE_HEADER[MAGIC_BYTES]
        );
    }
    let (mut offset, mut next) =
        (if bytes.starts_with(FILE_HEADER) { FILE_HEADER.len() } else { 0 }, first);
    while let Some(mut records) = frame_at(&bytes, offset, next) {
        offset += FRAME_HEADER_BYTES + records.len();
        while !records.is_empty() {
            visit(next, take_bytes(&mut records)?)?;
            next.0 += 1;
        }
    }
    let is_later = |lsn: Lsn| lsn > next && lsn.0 - next.0 < bytes.len() as u64;
    if (offset..bytes.len()).any(|at| Header::at(&bytes, at, is_later).is_some()) {
        return Err(damaged(format_args!("file \"{name}\""))
            .detail(format!("Commit {} at byte {offset} fails its checksum.", next.0)));
    }
    Ok(())
}

fn frame_at(file: &[u8], offset: usize, first: Lsn) -> Option<&[u8]> {
    let header = Header::at(file, offset, |lsn| lsn == first)?;
    let records = file[offset + FRAME_HEADER_BYTES..].get(..header.length as usize)?;
    Some(records)
        .filter(|records| !records.is_empty() && crc32fast::hash(records) == header.checksum)
}

pub fn remove_through(disk: &dyn Disk, lsn: Lsn) -> Result<()> {
    for pair in list(disk)?.windows(2).take_while(|pair| pair[1].0 <= lsn.0 + 1) {
        disk.remove(&file_name(pair[0]))?;
    }
    Ok(())
}
