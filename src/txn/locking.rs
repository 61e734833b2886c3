//! The locks that a transaction or its session holds.

use super::lock::{Claim, Wait};
use super::{Acquired, Identity, LockMode, LockTag, Lockable, Transaction};
use crate::error::Result;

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
        self.engine.locks.acquire(
            tag,
            Claim {
                may_violate: self.may_violate_locks && matches!(tag.object, Lockable::Row { .. }),
                ..self.claim(mode, for_session)
            },
            if may_wait { Wait::Block(self.lock_timeout) } else { Wait::Never },
        )
    }

    /// As [`Self::lock`] for a row, without taking a thread to wait.
    pub async fn lock_in_task(&mut self, tag: LockTag, mode: LockMode) -> Result<()> {
        let outcome = self
            .engine
            .locks
            .acquire_in_task(tag, self.claim(mode, false), self.lock_timeout)
            .await?;
        self.locks.extend((outcome != Acquired::AlreadyHeld).then_some((tag, mode)));
        Ok(())
    }

    /// Holds the lock until the transaction ends, or rolls back to an earlier savepoint.
    pub fn lock(&mut self, tag: LockTag, mode: LockMode, may_wait: bool) -> Result<Acquired> {
        let is_table = matches!(tag.object, Lockable::Relation(_));
        if is_table && self.table_locks.contains(&(tag, mode)) {
            return Ok(Acquired::AlreadyHeld);
        }
        let outcome = match self.engine.locks.acquire_weak(tag, mode, &self.locker, &self.statement)
        {
            true => Acquired::AtOnce,
            false => self.acquire(tag, mode, false, may_wait)?,
        };
        if matches!(outcome, Acquired::AtOnce | Acquired::AfterWaiting) {
            self.locks.push((tag, mode));
            self.table_locks.extend(is_table.then_some((tag, mode)));
        }
        Ok(outcome)
    }

    /// Waits until the lock is free, and does not keep it. True if that took a wait.
    pub fn wait_for(&mut self, tag: LockTag, mode: LockMode) -> Result<bool> {
        let count = self.lock_count();
        let outcome = self.lock(tag, mode, true)?;
        self.release_locks_from(count);
        Ok(outcome == Acquired::AfterWaiting)
    }

    /// Keeps the memory for the locks since the last savepoint small. A count that was taken before
    /// then frees fewer locks than it would have, and never others.
    pub(super) fn batch_locks(&mut self) {
        const MAX_SINGLE_LOCKS: usize = 4096;
        // The lock at `place` stays, so that every later count is above it.
        let place = self.savepoint_lock_count;
        if self.locks.len() > place + MAX_SINGLE_LOCKS
            && self.locks.last().is_some_and(|(tag, _)| tag.number().is_some())
        {
            let mut recent = self.locks.split_off(place + 1);
            self.engine.locks.batch(&self.locker, place, &mut recent);
            self.batches.extend(Some(place).filter(|place| self.batches.last() != Some(place)));
            self.locks.extend(recent);
            // What could not be moved is not looked at again and again.
            if self.locks.len() > place + MAX_SINGLE_LOCKS / 2 {
                self.savepoint_lock_count = self.locks.len();
            }
        }
    }

    pub(super) fn unbatch_locks(&mut self) {
        for place in self.batches.drain(..) {
            self.locks.extend(self.engine.locks.unbatch(&self.locker, place));
        }
    }

    pub fn lock_count(&mut self) -> usize {
        self.batch_locks();
        self.locks.len()
    }

    /// Frees the locks taken since [`Self::lock_count`] was `count`.
    pub fn release_locks_from(&mut self, count: usize) {
        let count = count.min(self.locks.len());
        while let Some(place) = self.batches.pop_if(|place| *place >= count) {
            self.engine.locks.release_batch(&self.locker, place);
        }
        self.savepoint_lock_count = self.savepoint_lock_count.min(count);
        self.engine.locks.release(&self.locker, false, &self.locks[count..]);
        for held in
            self.locks.drain(count..).filter(|held| matches!(held.0.object, Lockable::Relation(_)))
        {
            self.table_locks.remove(&held);
        }
    }

    /// Takes a lock that lasts until it has been unlocked as often as it was taken.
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

    /// False if the session does not hold the lock.
    pub fn unlock_for_session(&mut self, tag: LockTag, mode: LockMode) -> bool {
        let Some(count) = self.session_locks.get_mut(&(tag, mode)) else { return false };
        *count -= 1;
        if *count == 0 {
            self.session_locks.remove(&(tag, mode));
            self.engine.locks.release(&self.locker, true, &[(tag, mode)]);
        }
        true
    }

    pub fn unlock_session(&mut self) {
        let held: Vec<_> = self.session_locks.drain().map(|(claim, _)| claim).collect();
        self.engine.locks.release(&self.locker, true, &held);
    }
}
