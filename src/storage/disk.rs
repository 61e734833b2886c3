//! All access to the data folder goes through these two traits, so that a test can stand in for the
//! disk.

use std::fmt::Debug;
use std::fs::{self, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Once;

use crate::error::{Error, Result, error};

/// A flat folder of files.
pub trait Disk: Send + Sync {
    /// Opens a file, which is made if missing. Its name is durable on return.
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Makes a file with no name, which goes when it is dropped.
    fn temporary(&self) -> io::Result<Box<dyn File>>;
    fn list(&self) -> io::Result<Vec<String>>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Renames a file atomically. That is durable on return.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
}

/// Reads and writes are whole, or they fail. Nothing is durable before [`File::sync`].
pub trait File: Debug + Send + Sync {
    fn size_bytes(&self) -> io::Result<u64>;
    fn resize(&self, size_bytes: u64) -> io::Result<()>;
    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()>;
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// A folder, locked against other servers for as long as this value lives.
pub struct OsDisk {
    path: PathBuf,
    folder: fs::File,
    closed_to_others: Once,
}

impl OsDisk {
    /// Opens a folder, which is made if missing. Fails if another server has it.
    pub fn lock(path: &Path) -> Result<Self> {
        let open = || {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            // The folder's own name has to be durable too.
            fs::File::open(path.join(".."))?.sync_all()?;
            fs::File::open(path)
        };
        let folder = open().map_err(|cause| {
            error!(IO_ERROR, "could not open data folder \"{}\": {cause}", path.display())
        })?;
        match folder.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), folder, closed_to_others: Once::new() }),
            Err(TryLockError::WouldBlock) => Err(error!(
                OBJECT_IN_USE,
                "data folder \"{}\" is in use by another server",
                path.display()
            )),
            Err(TryLockError::Error(cause)) => Err(cause.into()),
        }
    }
}

/// Takes all rights on a folder and its files from other users.
fn make_private(folder: &Path) -> io::Result<()> {
    const GROUP_AND_OTHERS: u32 = 0o077;
    let mut paths = vec![folder.to_owned()];
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_file() {
            paths.push(entry.path());
        }
    }
    for path in paths {
        let mode = fs::metadata(&path)?.permissions().mode();
        if mode & GROUP_AND_OTHERS != 0 {
            fs::set_permissions(&path, fs::Permissions::from_mode(mode & !GROUP_AND_OTHERS))?;
        }
    }
    Ok(())
}

impl Disk for OsDisk {
    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        // Not sooner, since only now is it known to be a data folder and not some other that was
        // named by mistake.
        self.closed_to_others.call_once(|| {
            // Some file systems have no modes.
            if let Err(cause) = make_private(&self.path) {
                tracing::warn!(
                    "could not close data folder \"{}\" to other users: {cause}",
                    self.path.display()
                );
            }
        });
        let path = self.path.join(name);
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(path)?;
        self.folder.sync_all()?;
        Ok(Box::new(file))
    }

    fn temporary(&self) -> io::Result<Box<dyn File>> {
        Ok(Box::new(tempfile::tempfile_in(&self.path)?))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))?;
        self.folder.sync_all()
    }
}

impl File for fs::File {
    fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn resize(&self, size_bytes: u64) -> io::Result<()> {
        self.set_len(size_bytes)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(out, offset)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.write_all_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

/// The error with which all writing ends.
pub fn write_failure(name: &str, cause: io::Error) -> Error {
    Error::from(cause)
        .during(format_args!("could not write file \"{name}\""))
        .hint("Reading goes on. To write again, remove the cause and restart the server.")
}
