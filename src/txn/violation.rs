//! Controlled lock violation: writing over a commit that only waits for the disk.
//!
//! A transaction keeps its locks until its commit is visible, which takes a sync of the log. If
//! every writer of one row had to wait for that, the row would take one update for each sync, and
//! group commit could not help it.
//!
//! But a commit that has its LSN can no longer be rolled back. Only a failure of the log can take
//! it away, and that takes all later commits with it. So a later writer may *violate* its row lock:
//! it is granted the lock beside the holder, and updates the version that the holder wrote. In
//! exchange it gets a *commit dependency* on the holder's LSN.
//!
//! ```text
//! A: UPDATE t SET n = n + 1     B: the same            the log
//! locks the row, writes 1
//!                               waits for the row
//! commits as LSN 7                                     7 is queued
//!                               violates A's lock
//!                               reads 1, writes 2
//!                               commits as LSN 8       7 and 8 are queued
//!                                                      one sync; 7 and 8 are published
//! frees its lock, answers       frees its lock, answers
//! ```
//!
//! # Who may violate
//!
//! The violator has seen a version that a crash could still lose, and its client must not. So the
//! executor sets [`Transaction::may_violate_locks`] only for a READ COMMITTED statement that
//! inserts or updates one row, reads no other and returns nothing. Its client learns only that one
//! row was written.
//!
//! After that the transaction may run more such statements, or commit, since its own record follows
//! its dependency in the log. Before anything else, an error or a count of zero rows included, it
//! calls [`Transaction::await_commit_dependency`]. It also needs that to see its own past: no
//! snapshot shows the commit that it built on until then.
//!
//! # What may be violated
//!
//! Only row locks, and not those of a large transaction. No claim violates a lock when it arrives
//! behind an ordinary waiter, which could otherwise starve.

use std::sync::atomic::Ordering::SeqCst;

use super::Transaction;
use crate::error::Result;
use crate::storage::Lsn;
use crate::wal::Durability;

impl Transaction {
    /// The latest commit whose lock this session has violated, or zero.
    pub fn commit_dependency(&self) -> Lsn {
        Lsn(self.locker.commit_dependency.load(SeqCst))
    }

    /// Returns when new snapshots see every commit whose lock this session has violated.
    pub async fn await_commit_dependency(&mut self) -> Result<()> {
        let dependency = self.commit_dependency();
        let outcome = self.engine.store.acknowledged(dependency, Durability::Deferred).await;
        if outcome.is_err() {
            // That commit will never be published, and the session must be able to go on reading.
            self.locker.commit_dependency.store(0, SeqCst);
        }
        outcome
    }

    /// Lets others violate its row locks, now that its commit has this LSN.
    pub(super) fn allow_violation(&self, lsn: Lsn) {
        let is_small = self.batches.is_empty() && !self.buffer.is_large();
        if lsn > self.engine.store.published() && is_small {
            self.engine.locks.allow_violation(&self.locker, lsn, &self.locks);
        }
    }
}
