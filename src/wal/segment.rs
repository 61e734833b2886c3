//! The files of the log. Each is named after its first LSN, and none is written again after a restart.

use std::io;

use crate::error::{Result, bail};
use crate::storage::{Disk, File, Lsn};

const FILE_HEADER: &[u8; 12] = b"HYRAXLOG\x01\0\0\0";
const MAGIC_BYTES: usize = 8;
const RECORD_HEADER_BYTES: usize = 20;
const SEGMENT_BYTES: u64 = 32 << 20;

fn file_name(first: Lsn) -> String {
    format!("{:016x}.log", first.0)
}

fn list(disk: &dyn Disk) -> io::Result<Vec<Lsn>> {
    let first_lsn = |name: &String| {
        u64::from_str_radix(name.strip_suffix(".log")?, 16).ok().map(Lsn).filter(|&lsn| file_name(lsn) == *name)
    };
    let mut segments: Vec<Lsn> = disk.list()?.iter().filter_map(first_lsn).collect();
    segments.sort();
    Ok(segments)
}

/// The record's length, its LSN, and a checksum of those and the record.
pub fn record_header(lsn: Lsn, record: &[u8]) -> [u8; RECORD_HEADER_BYTES] {
    let mut header = [0; RECORD_HEADER_BYTES];
    header[..8].copy_from_slice(&(record.len() as u64).to_le_bytes());
    header[8..16].copy_from_slice(&lsn.0.to_le_bytes());
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(&header[..16]);
    checksum.update(record);
    header[16..].copy_from_slice(&checksum.finalize().to_le_bytes());
    header
}

pub struct Segment {
    file: Box<dyn File>,
    end: u64,
    /// Zeros are written ahead, because a sync that need not record a new file size is much faster.
    zeroed: u64,
}

impl Segment {
    pub fn create(disk: &dyn Disk, first: Lsn) -> io::Result<Self> {
        let file = disk.open(&file_name(first))?;
        // A crash may have left a file of this name, whose first record was torn.
        if file.size_bytes()? > 0 {
            file.resize(0)?;
            file.sync()?;
        }
        file.write(0, FILE_HEADER)?;
        Ok(Self { file, end: FILE_HEADER.len() as u64, zeroed: 0 })
    }

    pub fn is_full(&self) -> bool {
        self.end >= SEGMENT_BYTES
    }

    pub fn append_and_sync(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write(self.end, bytes)?;
        self.end += bytes.len() as u64;
        if self.end > self.zeroed {
            let ahead = self.end.clamp(16 << 10, 1 << 20);
            self.file.write(self.end, &vec![0; ahead as usize])?;
            self.zeroed = self.end + ahead;
        }
        self.file.sync()
    }
}

/// Feeds `apply` every record after `checkpoint`, and returns the last LSN.
pub fn replay(disk: &dyn Disk, checkpoint: Lsn, mut apply: impl FnMut(Lsn, &[u8]) -> Result<()>) -> Result<Lsn> {
    let mut last = checkpoint;
    for first in list(disk)? {
        let name = file_name(first);
        if first.0 > last.0 + 1 {
            bail!(
                DATA_CORRUPTED,
                "the log is damaged: commits {} to {} are missing before \"{name}\"",
                last.0 + 1,
                first.0 - 1
            );
        }
        let file = disk.open(&name)?;
        // A killed server may have written what it never synced, and that is about to become visible.
        file.sync()?;
        let mut bytes = vec![0; file.size_bytes()? as usize];
        file.read(0, &mut bytes)?;
        let Some((header, mut input)) = bytes.split_first_chunk::<12>() else { continue };
        if header != FILE_HEADER
            && header.starts_with(&FILE_HEADER[..MAGIC_BYTES])
            && header[MAGIC_BYTES] > FILE_HEADER[MAGIC_BYTES]
        {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "log file \"{name}\" was written by a later version of Hyrax");
        }
        for lsn in (first.0..).map(Lsn) {
            let Some(record) = take_record(&mut input, lsn) else { break };
            if lsn > last {
                apply(lsn, record)?;
                last = lsn;
            }
        }
    }
    Ok(last)
}

/// `None` at the end of a segment, which after a crash is a torn record.
fn take_record<'a>(input: &mut &'a [u8], lsn: Lsn) -> Option<&'a [u8]> {
    let header = input.split_off(..RECORD_HEADER_BYTES)?;
    let record = input.split_off(..u64::from_le_bytes(*header.first_chunk()?) as usize)?;
    (record_header(lsn, record) == header).then_some(record)
}

pub fn remove_through(disk: &dyn Disk, lsn: Lsn) -> Result<()> {
    for pair in list(disk)?.windows(2).take_while(|pair| pair[1].0 <= lsn.0 + 1) {
        disk.remove(&file_name(pair[0]))?;
    }
    Ok(())
}
