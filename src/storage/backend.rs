//! The file under `redb`.
//!
//! After one failed write `redb` refuses to read as well. So it is told of no such failure: from
//! then on the file is left alone, and what `redb` still writes stays in memory. That is little,
//! because its callers stop at once.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;
use redb::BackendError;

use super::File;
use crate::error::{Error, Result};

#[derive(Debug)]
struct Detached {
    cause: Error,
    size_bytes: u64,
    /// Oldest first.
    writes: Vec<(u64, Box<[u8]>)>,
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

    /// Nothing more reaches the file.
    pub fn detach(&self, cause: Error) -> io::Result<()> {
        let size_bytes = self.file.size_bytes()?;
        self.detached.write().get_or_insert(Detached { cause, size_bytes, writes: Vec::new() });
        Ok(())
    }

    /// Whether all that was written has reached the file.
    pub fn check(&self) -> Result<()> {
        self.detached.read().as_ref().map_or(Ok(()), |detached| Err(detached.cause.clone()))
    }

    fn change(
        &self,
        on_disk: impl FnOnce() -> io::Result<()>,
        in_memory: impl FnOnce(&mut Detached),
    ) -> Result<(), BackendError> {
        if self.check().is_ok() {
            let Err(cause) = on_disk() else { return Ok(()) };
            self.detach(super::write_failure(super::block_file::FILE_NAME, cause))?;
        }
        in_memory(self.detached.write().as_mut().expect("it is detached"));
        Ok(())
    }
}

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self
            .detached
            .read()
            .as_ref()
            .map_or_else(|| self.file.size_bytes(), |detached| Ok(detached.size_bytes))?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let detached = self.detached.read();
        let Some(Detached { writes, .. }) = &*detached else {
            return Ok(self.file.read(offset, out)?);
        };
        let stored = (self.file.size_bytes()?.saturating_sub(offset) as usize).min(out.len());
        self.file.read(offset, &mut out[..stored])?;
        out[stored..].fill(0);
        for (at, data) in writes {
            let (start, end) =
                (offset.max(*at), (offset + out.len() as u64).min(at + data.len() as u64));
            if start < end {
                out[(start - offset) as usize..(end - offset) as usize]
                    .copy_from_slice(&data[(start - at) as usize..(end - at) as usize]);
            }
        }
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
