//! A disk in memory that fails when it is told to, and keeps any part of what was not synced.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::storage::{Disk, File};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// Nothing more happens.
    Stop,
    /// Every write fails from now on.
    Full,
    /// One write or sync fails.
    Error,
}

#[derive(Debug, Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

impl Change {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Resize(size) => bytes.resize(*size, 0),
            Self::Write(at, data) => {
                bytes.resize(bytes.len().max(at + data.len()), 0);
                bytes[*at..][..data.len()].copy_from_slice(data);
            }
        }
    }
}

/// A file: what a read sees, what is safe from a power cut, and the changes between the two.
#[derive(Debug, Clone, Default)]
struct Contents {
    current: Vec<u8>,
    synced: Vec<u8>,
    unsynced: Vec<Change>,
}

impl Contents {
    /// Keeps some of the unsynced changes, in any order, and tears some of the writes.
    fn cut_power(&mut self, random: &mut StdRng) {
        let share = [0.0, 0.5, 0.9, 1.0][random.random_range(0..4)];
        self.unsynced.shuffle(random);
        for change in self.unsynced.drain(..) {
            match change {
                Change::Write(at, data) if random.random_ratio(1, 4) => {
                    let piece_bytes = random.random_range(1..=data.len().max(1)).min(512);
                    for (index, piece) in data.chunks(piece_bytes).enumerate() {
                        if random.random_bool(0.7) {
                            Change::Write(at + index * piece_bytes, piece.to_vec())
                                .apply(&mut self.synced);
                        }
                    }
                }
                whole if random.random_bool(share) => whole.apply(&mut self.synced),
                _ => {}
            }
        }
        self.current.clone_from(&self.synced);
    }
}

#[derive(Debug, Clone, Default)]
struct DiskState {
    files: Vec<Contents>,
    names: BTreeMap<String, usize>,
    /// The names that were removed since the folder was last synced. A power cut may bring them
    /// back.
    removed: BTreeMap<String, usize>,
    /// The fault that is to come, with the number of operations that succeed before it.
    fault: Option<(u64, Fault)>,
    has_failed: bool,
    /// Files whose names end so are never synced.
    unsynced_suffix: Option<&'static str>,
    /// A checksum of where the changes went.
    trace: u64,
}

impl DiskState {
    /// Counts one operation, and fails it if a fault is due.
    fn step(&mut self, is_write: bool) -> io::Result<()> {
        let failure = match &mut self.fault {
            Some((0, Fault::Full)) if is_write => io::ErrorKind::StorageFull,
            Some((0, Fault::Full)) | None => return Ok(()),
            Some((0, _)) => io::ErrorKind::Other,
            Some((countdown, _)) => {
                *countdown -= 1;
                return Ok(());
            }
        };
        self.fault.take_if(|fault| fault.1 == Fault::Error);
        self.has_failed = true;
        Err(failure.into())
    }
}

#[derive(Debug, Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<DiskState>>);

impl SimulatedDisk {
    pub fn new(unsynced_suffix: Option<&'static str>) -> Self {
        Self(Arc::new(Mutex::new(DiskState { unsynced_suffix, ..DiskState::default() })))
    }

    /// Has a fault strike after so many operations, or none at all.
    pub fn schedule(&self, fault: Option<(u64, Fault)>) {
        self.0.lock().fault = fault;
    }

    pub fn has_failed(&self) -> bool {
        self.0.lock().has_failed
    }

    pub fn trace(&self) -> u64 {
        self.0.lock().trace
    }

    /// The disk that the next server finds, after the machine or just the process has died.
    pub fn crash(&self, cuts_power: bool, random: &mut StdRng) -> Self {
        let mut old = self.0.lock();
        old.fault = Some((0, Fault::Stop));
        let mut state = DiskState { fault: None, has_failed: false, ..old.clone() };
        if cuts_power {
            for file in &mut state.files {
                file.cut_power(random);
            }
            state
                .names
                .extend(std::mem::take(&mut state.removed).into_iter().filter(|_| random.random()));
        }
        Self(Arc::new(Mutex::new(state)))
    }

    fn file(&self, name: Option<&str>) -> io::Result<Box<dyn File>> {
        let state = &mut *self.0.lock();
        state.step(false)?;
        let number = name.map_or(state.files.len(), |name| {
            state.removed.clear();
            *state.names.entry(name.to_owned()).or_insert(state.files.len())
        });
        state.files.resize(state.files.len().max(number + 1), Contents::default());
        let syncs =
            name.zip(state.unsynced_suffix).is_none_or(|(name, suffix)| !name.ends_with(suffix));
        Ok(Box::new(SimulatedFile { disk: self.clone(), number, syncs }))
    }
}

impl Disk for SimulatedDisk {
    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.file(Some(name))
    }

    fn temporary(&self) -> io::Result<Box<dyn File>> {
        self.file(None)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().names.keys().cloned().collect())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.step(false)?;
        state.removed.extend(state.names.remove_entry(name));
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.step(false)?;
        let number = state.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.names.insert(to.to_owned(), number);
        Ok(())
    }
}

#[derive(Debug)]
struct SimulatedFile {
    disk: SimulatedDisk,
    number: usize,
    syncs: bool,
}

impl SimulatedFile {
    fn change(&self, change: Change, place: u64) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.step(true)?;
        state.trace = state.trace.wrapping_mul(31) ^ place;
        change.apply(&mut state.files[self.number].current);
        state.files[self.number].unsynced.push(change);
        Ok(())
    }
}

impl File for SimulatedFile {
    fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.disk.0.lock().files[self.number].current.len() as u64)
    }

    fn resize(&self, size_bytes: u64) -> io::Result<()> {
        self.change(Change::Resize(size_bytes as usize), size_bytes)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let state = self.disk.0.lock();
        let range = offset as usize..offset as usize + out.len();
        let bytes = state.files[self.number].current.get(range);
        out.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.change(Change::Write(offset as usize, data.to_vec()), offset)
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.step(false)?;
        if self.syncs {
            let Contents { synced, unsynced, .. } = &mut state.files[self.number];
            for change in unsynced.drain(..) {
                change.apply(synced);
            }
        }
        Ok(())
    }
}
