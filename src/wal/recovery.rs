//! Reading the log after a restart.
//!
//! A frame is written only when the frame before it is on the disk. So a bad frame with a sound
//! header anywhere behind it was once whole: that is damage, and the start stops. With none behind
//! it, it is the torn end that a crash leaves, and no commit in it was acknowledged as durable.

use super::segment::{FILE_HEADER, FRAME_HEADER_BYTES, FrameHeader, MAGIC_BYTES, file_name, list};
use crate::error::{Error, Result, bail, error};
use crate::storage::{Disk, Lsn};
use crate::types::codec::{damaged, take_bytes};

/// Feeds `apply` every record after `checkpoint` in order, and returns the last LSN.
pub fn replay(
    disk: &dyn Disk,
    checkpoint: Lsn,
    mut apply: impl FnMut(Lsn, &[u8]) -> Result<()>,
) -> Result<Lsn> {
    let segments = list(disk)?;
    if segments.is_empty() && checkpoint > Lsn(0) {
        bail!(DATA_CORRUPTED, "the data folder has lost its \"*.log\" files");
    }

    let first_needed =
        segments.partition_point(|&first| first <= checkpoint.next()).saturating_sub(1);
    let mut last = checkpoint;
    for (position, &first) in segments.iter().enumerate().skip(first_needed) {
        if first > last.next() {
            return Err(gap(last, segments[..position].last().copied(), first));
        }
        read_segment(disk, first, |lsn, record| {
            if lsn > last {
                apply(lsn, record)?;
                last = lsn;
            }
            Ok(())
        })?;
    }
    Ok(last)
}

/// The error for commits that are missing between `last` and the segment `next`.
fn gap(last: Lsn, previous: Option<Lsn>, next: Lsn) -> Error {
    let after = match previous {
        Some(previous) => format!("after file \"{}\" and ", file_name(previous)),
        None => String::new(),
    };
    error!(
        DATA_CORRUPTED,
        "the log is damaged: commits {} to {} are missing {after}before file \"{}\"",
        last.0 + 1,
        next.0 - 1,
        file_name(next)
    )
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
    check_version(&name, &bytes)?;

    // A bad file header is judged as a bad first frame is.
    let mut offset = if bytes.starts_with(FILE_HEADER) { FILE_HEADER.len() } else { 0 };
    let mut next = first;
    while let Some(mut records) = frame_at(&bytes, offset, next) {
        offset += FRAME_HEADER_BYTES + records.len();
        while !records.is_empty() {
            visit(next, take_bytes(&mut records)?)?;
            next = next.next();
        }
    }

    // Each record takes a byte at least, which bounds the LSNs that the file can hold.
    let is_later = |lsn: Lsn| lsn > next && lsn.0 - next.0 < bytes.len() as u64;
    if (offset..bytes.len()).any(|at| FrameHeader::at(&bytes, at, is_later).is_some()) {
        return Err(damaged(format_args!("file \"{name}\""))
            .detail(format!("Commit {} at byte {offset} fails its checksum.", next.0)));
    }
    Ok(())
}

fn check_version(name: &str, file: &[u8]) -> Result<()> {
    let supported = FILE_HEADER[MAGIC_BYTES];
    if let Some(&[version, ..]) = file.strip_prefix(&FILE_HEADER[..MAGIC_BYTES])
        && version > supported
    {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "file \"{name}\" has format version {version}, and this Hyrax reads version {supported}"
        );
    }
    Ok(())
}

/// Returns the records of the frame at `offset`, if it is sound, not empty and begins with `first`.
fn frame_at(file: &[u8], offset: usize, first: Lsn) -> Option<&[u8]> {
    let header = FrameHeader::at(file, offset, |lsn| lsn == first)?;
    let records = file[offset + FRAME_HEADER_BYTES..].get(..header.length as usize)?;
    (!records.is_empty() && crc32fast::hash(records) == header.checksum).then_some(records)
}
