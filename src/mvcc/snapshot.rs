//! The list of open snapshots, which decides what old versions are kept.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::storage::Lsn;

/// Keeps the versions at its LSN readable for as long as it lives.
#[derive(Debug)]
pub struct Snapshot {
    pub lsn: Lsn,
}

#[derive(Default)]
pub struct Snapshots(Mutex<List>);

#[derive(Default)]
struct List {
    /// Oldest first. The references are weak, so that ending a snapshot takes no lock.
    open: Vec<(Lsn, Weak<Snapshot>)>,
    /// Unless it is zero, the LSN from which every version is kept.
    kept_from: Lsn,
}

impl Snapshots {
    /// Takes a snapshot, which readers at one LSN share. `published` is read under the lock, so
    /// that [`Self::in_use`] cannot miss a snapshot that is being taken.
    pub fn take(&self, published: impl FnOnce() -> Lsn) -> Arc<Snapshot> {
        let open = &mut self.0.lock().open;
        let lsn = published();
        if let Some((newest_lsn, newest)) = open.last()
            && *newest_lsn == lsn
            && let Some(shared) = newest.upgrade()
        {
            return shared;
        }

        while open.pop_if(|(_, snapshot)| snapshot.strong_count() == 0).is_some() {}
        let snapshot = Arc::new(Snapshot { lsn });
        open.push((lsn, Arc::downgrade(&snapshot)));
        snapshot
    }

    /// Keeps every version from an LSN on, so that [`Self::take_past`] can go back to it. `from`
    /// starts at the published LSN and only rises. Zero ends the keeping.
    pub fn keep_all(&self, from: Lsn) {
        self.0.lock().kept_from = from;
    }

    /// Takes a snapshot at an LSN that is published, and that [`Self::keep_all`] has kept.
    pub fn take_past(&self, lsn: Lsn) -> Arc<Snapshot> {
        let open = &mut self.0.lock().open;
        let snapshot = Arc::new(Snapshot { lsn });
        let position = open.partition_point(|(other, _)| *other < lsn);
        open.insert(position, (lsn, Arc::downgrade(&snapshot)));
        snapshot
    }

    /// Returns the least LSN that a future snapshot can have, behind those of the open snapshots
    /// that are older, in order.
    pub fn in_use(&self, published: impl FnOnce() -> Lsn) -> SmallVec<[Lsn; 16]> {
        let List { open, kept_from } = &mut *self.0.lock();
        open.retain(|(_, snapshot)| snapshot.strong_count() > 0);
        let least_future = if *kept_from > Lsn(0) { *kept_from } else { published() };
        let older = open.iter().map(|&(lsn, _)| lsn).filter(|&lsn| lsn < least_future);
        let readers: SmallVec<_> = older.chain([least_future]).collect();
        debug_assert!(readers.is_sorted(), "snapshots are listed in order");
        readers
    }
}
