//! The list of open snapshots, which decides what old versions are kept.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::storage::Lsn;

/// Oldest first. Readers at one LSN share one snapshot. With them, unless it is zero, the LSN from
/// which all is kept.
#[derive(Default)]
pub struct Snapshots(Mutex<Vec<(Lsn, Weak<Snapshot>)>>, AtomicU64);

/// Keeps the versions at its LSN readable for as long as it lives.
#[derive(Debug)]
pub struct Snapshot {
    pub lsn: Lsn,
}

impl Snapshots {
    /// `published` is read under the lock, so that [`Self::in_use`] cannot miss a snapshot that is
    /// being taken.
    pub fn take(&self, published: impl FnOnce() -> Lsn) -> Arc<Snapshot> {
        let mut list = self.0.lock();
        let lsn = published();
        if let Some(open) =
            list.last().filter(|last| last.0 == lsn).and_then(|last| last.1.upgrade())
        {
            return open;
        }
        while list.pop_if(|last| last.1.strong_count() == 0).is_some() {}
        let snapshot = Arc::new(Snapshot { lsn });
        list.push((lsn, Arc::downgrade(&snapshot)));
        snapshot
    }

    /// `from` only rises, and starts at the published LSN. Zero ends the keeping.
    pub fn keep_all(&self, from: Lsn) {
        let _list = self.0.lock();
        self.1.store(from.0, Relaxed);
    }

    /// `lsn` is published, and has been kept.
    pub fn take_past(&self, lsn: Lsn) -> Arc<Snapshot> {
        let (mut list, snapshot) = (self.0.lock(), Arc::new(Snapshot { lsn }));
        let place = list.partition_point(|(own, _)| *own < lsn);
        list.insert(place, (lsn, Arc::downgrade(&snapshot)));
        snapshot
    }

    /// The LSNs of the open snapshots in order, and last the least LSN that a future one can have.
    pub fn in_use(&self, published: impl FnOnce() -> Lsn) -> SmallVec<[Lsn; 16]> {
        let mut list = self.0.lock();
        list.retain(|(_, snapshot)| snapshot.strong_count() > 0);
        let least =
            Some(Lsn(self.1.load(Relaxed))).filter(|kept| kept.0 > 0).unwrap_or_else(published);
        list.iter().map(|&(lsn, _)| lsn).filter(|&lsn| lsn < least).chain([least]).collect()
    }
}
