//! The locks that a transaction or its session holds.
//!
//! A transaction lists its locks in the order in which it took them. So a count of them marks a
//! point in time, and freeing the locks since a savepoint cuts the list there.

use super::lock::{Claim, Wait};
use super::{Acquired, Identity, LockMode, LockTag, Transaction};
use crate::error::Result;

/// When more locks than this have been taken since the last savepoint, they are batched.
const MAX_SINGLE_LOCKS: usize = 4096;

impl Transaction {
    pub fn set_identity(&self, identity: Identity) {
        *self.locker.identity.lock() = identity;
    }

    pub(super) fn claim(&self, mode: LockMode, for_session: bool) -> Claim {
        Claim {
            locker: self.locker.clone(),
            mode,
            for_session,
            may_violate: self.may_violate_locks,
            statement: self.statement.clone(),
        }
    }

    fn acquire(
        &self,
        tag: LockTag,
        mode: LockMode,
        for_session: bool,
        may_wait: bool,
    ) -> Result<Acquired> {
        let mut claim = self.claim(mode, for_session);
        claim.may_violate &= tag.is_row();
        let wait = if may_wait { Wait::Block(self.lock_timeout) } else { Wait::Never };
        self.engine.locks.acquire(tag, claim, wait)
    }

    /// Takes a lock until the transaction ends, or rolls back to an earlier savepoint.
    pub fn lock(&mut self, tag: LockTag, mode: LockMode, may_wait: bool) -> Result<Acquired> {
        if tag.is_relation() && self.table_locks.contains(&(tag, mode)) {
            return Ok(Acquired::AlreadyHeld);
        }
        let outcome = if self.engine.locks.acquire_weak(tag, mode, &self.locker, &self.statement) {
            Acquired::AtOnce
        } else {
            self.acquire(tag, mode, false, may_wait)?
        };
        if matches!(outcome, Acquired::AtOnce | Acquired::AfterWaiting) {
            self.locks.push((tag, mode));
            if tag.is_relation() {
                self.table_locks.insert((tag, mode));
            }
        }
        Ok(outcome)
    }

    /// As [`Self::lock`] for a row, without taking a thread to wait.
    pub async fn lock_in_task(&mut self, tag: LockTag, mode: LockMode) -> Result<()> {
        let claim = self.claim(mode, false);
        let outcome = self.engine.locks.acquire_in_task(tag, claim, self.lock_timeout).await?;
        if outcome != Acquired::AlreadyHeld {
            self.locks.push((tag, mode));
        }
        Ok(())
    }

    /// Waits until the lock is free, and does not keep it. Returns true if that took a wait.
    pub fn wait_for(&mut self, tag: LockTag, mode: LockMode) -> Result<bool> {
        let count = self.lock_count();
        let outcome = self.lock(tag, mode, true)?;
        self.release_locks_from(count);
        Ok(outcome == Acquired::AfterWaiting)
    }

    /// Keeps the memory for the locks since the last savepoint small. A count that was taken before
    /// then frees fewer locks than it would have, and never others.
    pub(super) fn batch_locks(&mut self) {
        let serial = self.savepoint_lock_count;
        let is_due = self.locks.len() > serial + MAX_SINGLE_LOCKS
            && self.locks.last().is_some_and(|(tag, _)| tag.number().is_some());
        if !is_due {
            return;
        }

        // The lock at `serial` stays, so that every later count is above it.
        let mut recent = self.locks.split_off(serial + 1);
        self.engine.locks.batch(&self.locker, serial, &mut recent);
        self.locks.extend(recent);
        if self.batches.last() != Some(&serial) {
            self.batches.push(serial);
        }
        // What could not be moved is not looked at again and again.
        if self.locks.len() > serial + MAX_SINGLE_LOCKS / 2 {
            self.savepoint_lock_count = self.locks.len();
        }
    }

    /// Lists every lock singly again, as PREPARE TRANSACTION needs.
    pub(super) fn unbatch_locks(&mut self) {
        for serial in self.batches.drain(..) {
            self.locks.extend(self.engine.locks.unbatch(&self.locker, serial));
        }
    }

    /// Returns a mark for [`Self::release_locks_from`].
    pub fn lock_count(&mut self) -> usize {
        self.batch_locks();
        self.locks.len()
    }

    /// Frees the locks taken since [`Self::lock_count`] was `count`.
    pub fn release_locks_from(&mut self, count: usize) {
        let count = count.min(self.locks.len());
        while let Some(serial) = self.batches.pop_if(|serial| *serial >= count) {
            self.engine.locks.release_batch(&self.locker, serial);
        }
        self.savepoint_lock_count = self.savepoint_lock_count.min(count);
        self.engine.locks.release(&self.locker, false, &self.locks[count..]);
        for (tag, mode) in self.locks.drain(count..) {
            if tag.is_relation() {
                self.table_locks.remove(&(tag, mode));
            }
        }
    }

    /// Takes a lock that lasts until it has been unlocked as often as it was taken. Returns false
    /// if it would have had to wait, and may not.
    pub fn lock_for_session(
        &mut self,
        tag: LockTag,
        mode: LockMode,
        may_wait: bool,
    ) -> Result<bool> {
        let is_granted = self.acquire(tag, mode, true, may_wait)? != Acquired::Refused;
        if is_granted {
            *self.session_locks.entry((tag, mode)).or_default() += 1;
        }
        Ok(is_granted)
    }

    /// Undoes one [`Self::lock_for_session`]. Returns false if the session does not hold the lock.
    pub fn unlock_for_session(&mut self, tag: LockTag, mode: LockMode) -> bool {
        let Some(count) = self.session_locks.get_mut(&(tag, mode)) else { return false };
        *count -= 1;
        if *count == 0 {
            self.session_locks.remove(&(tag, mode));
            self.engine.locks.release(&self.locker, true, &[(tag, mode)]);
        }
        true
    }

    /// Frees all locks that were taken for the session.
    pub fn unlock_session(&mut self) {
        let held: Vec<_> = self.session_locks.drain().map(|(lock, _)| lock).collect();
        self.engine.locks.release(&self.locker, true, &held);
    }
}
