//! The list of open snapshots, which decides what old versions are kept.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::storage::Lsn;

/// Oldest first. Readers at one LSN share one snapshot.
#[derive(Default)]
pub struct Snapshots(Mutex<Vec<(Lsn, Weak<Snapshot>)>>);

/// Keeps the versions at its LSN readable for as long as it lives.
#[derive(Debug)]
pub struct Snapshot {
    pub lsn: Lsn,
}

impl Snapshots {
    /// `published` is read under the lock, so that [`Self::in_use`] cannot miss a snapshot that is being taken.
    pub fn take(&self, published: impl FnOnce() -> Lsn) -> Arc<Snapshot> {
        let mut list = self.0.lock();
        let lsn = published();
        if let Some(open) = list.last().filter(|last| last.0 == lsn).and_then(|last| last.1.upgrade()) {
            return open;
        }
        while list.pop_if(|last| last.1.strong_count() == 0).is_some() {}
        let snapshot = Arc::new(Snapshot { lsn });
        list.push((lsn, Arc::downgrade(&snapshot)));
        snapshot
    }

    /// The LSNs of the open snapshots in order, and last the least LSN that a future one can have.
    pub fn in_use(&self, published: impl FnOnce() -> Lsn) -> SmallVec<[Lsn; 16]> {
        let mut list = self.0.lock();
        list.retain(|(_, snapshot)| snapshot.strong_count() > 0);
        list.iter().map(|&(lsn, _)| lsn).chain([published()]).collect()
    }
}
