//! The file under `redb`.
//!
//! After one failed write `redb` refuses to read as well. So it is told of no such failure: from
//! then on the file is left alone, and what `redb` still writes stays in memory. That is little,
//! because its callers stop at once.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;
use redb::BackendError;

use super::block_file::FILE_NAME;
use super::{File, write_failure};
use crate::error::{Error, Result};

/// What `redb` takes the file to be, once nothing more reaches it.
#[derive(Debug)]
struct Detached {
    cause: Error,
    size_bytes: u64,
    /// The offsets and the bytes of the writes since then, oldest first.
    writes: Vec<(u64, Box<[u8]>)>,
}

impl Detached {
    /// Lays the writes over `out`, which is what the file has at `offset`.
    fn overlay(&self, offset: u64, out: &mut [u8]) {
        for (at, data) in &self.writes {
            let start = offset.max(*at);
            let end = (offset + out.len() as u64).min(at + data.len() as u64);
            if start < end {
                let written = &data[(start - at) as usize..(end - at) as usize];
                out[(start - offset) as usize..(end - offset) as usize].copy_from_slice(written);
            }
        }
    }
}

#[derive(Debug, Clone)]
pub struct Backend {
    file: Arc<dyn File>,
    detached: Arc<RwLock<Option<Detached>>>,
}

impl Backend {
    pub fn new(file: Box<dyn File>) -> Self {
        Self { file: file.into(), detached: Arc::default() }
    }

    /// Keeps all later writes from the file. [`Self::check`] then fails with the first `cause`.
    pub fn detach(&self, cause: Error) -> io::Result<()> {
        let size_bytes = self.file.size_bytes()?;
        self.detached.write().get_or_insert(Detached { cause, size_bytes, writes: Vec::new() });
        Ok(())
    }

    /// Fails unless all that was written has reached the file.
    pub fn check(&self) -> Result<()> {
        match &*self.detached.read() {
            Some(detached) => Err(detached.cause.clone()),
            None => Ok(()),
        }
    }

    /// Makes a change on the disk, or in memory if that fails or has failed before.
    fn change(
        &self,
        on_disk: impl FnOnce() -> io::Result<()>,
        in_memory: impl FnOnce(&mut Detached),
    ) -> Result<(), BackendError> {
        if self.check().is_ok() {
            let Err(cause) = on_disk() else { return Ok(()) };
            self.detach(write_failure(FILE_NAME, cause))?;
        }
        in_memory(self.detached.write().as_mut().expect("it is detached"));
        Ok(())
    }
}

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        match &*self.detached.read() {
            Some(detached) => Ok(detached.size_bytes),
            None => Ok(self.file.size_bytes()?),
        }
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let guard = self.detached.read();
        let Some(detached) = &*guard else {
            return Ok(self.file.read(offset, out)?);
        };
        let stored_bytes = (self.file.size_bytes()?.saturating_sub(offset) as usize).min(out.len());
        self.file.read(offset, &mut out[..stored_bytes])?;
        out[stored_bytes..].fill(0);
        detached.overlay(offset, out);
        Ok(())
    }

    fn set_len(&self, size_bytes: u64) -> Result<(), BackendError> {
        self.change(|| self.file.resize(size_bytes), |detached| detached.size_bytes = size_bytes)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|| self.file.sync(), |_| ())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(
            || self.file.write(offset, data),
            |detached| detached.writes.push((offset, data.into())),
        )
    }
}
