//! The shared table of locks: who is granted, and who is queued where. Nothing here sleeps.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::SystemTime;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::batch::{Batched, Batches};
use super::{Acquired, Claim, LockMode, LockTag, Locker};
use crate::error::Error;

/// The claims on one tag.
#[derive(Default)]
pub(super) struct Lock {
    pub granted: SmallVec<[Claim; 1]>,
    pub queue: VecDeque<Claim>,
}

/// A claim in the way of another.
#[derive(Clone, Copy)]
pub(super) struct Blocker<'a> {
    pub claim: &'a Claim,
    /// False if it is only ahead in the queue.
    pub is_granted: bool,
}

impl Lock {
    pub fn is_held(&self, locker: &Locker, mode: LockMode, for_session: bool) -> bool {
        self.granted.iter().any(|held| held.is(locker, mode, for_session))
    }

    fn grant(&mut self, claim: Claim) {
        debug_assert!(!self.granted.iter().any(|held| held.blocks(&claim)), "holders conflict");
        if claim.may_violate {
            for held in self.granted.iter().filter(|held| held.mode.conflicts_with(claim.mode)) {
                let violated = held.locker.commit_lsn.load(SeqCst);
                claim.locker.commit_dependency.fetch_max(violated, SeqCst);
            }
        }
        self.granted.push(claim);
    }

    /// Returns what keeps `claim` from being granted if it stands at `position` in the queue.
    fn blockers<'a>(
        &'a self,
        tag: LockTag,
        claim: &'a Claim,
        position: usize,
    ) -> impl Iterator<Item = Blocker<'a>> {
        let granted = self.granted.iter().map(|claim| Blocker { claim, is_granted: true });
        let ahead_count = if tag.object.is_fair() { position } else { 0 };
        let ahead =
            self.queue.iter().take(ahead_count).map(|claim| Blocker { claim, is_granted: false });
        granted.chain(ahead).filter(|blocker| blocker.claim.blocks(claim))
    }

    /// Returns where a new claim joins the queue. That is at the end, or ahead of the first waiter
    /// that its locker already blocks, since waiting behind that one would be a deadlock.
    fn position_for(&self, claim: &Claim) -> usize {
        let held = || self.granted.iter().filter(|held| held.locker.id == claim.locker.id);
        if held().next().is_none() {
            return self.queue.len();
        }
        let is_blocked = |waiter: &Claim| held().any(|held| held.blocks(waiter));
        self.queue.iter().position(is_blocked).unwrap_or(self.queue.len())
    }
}

#[derive(Clone, Copy)]
pub(super) struct Waiting {
    pub tag: LockTag,
    pub since: SystemTime,
}

/// Lockers are known by their ids.
#[derive(Default)]
pub(super) struct Table {
    pub locks: HashMap<LockTag, Lock>,
    pub batches: Batches,
    pub lockers: HashMap<u64, Arc<Locker>>,
    /// The lockers that have a claim in a queue.
    pub waiting: HashMap<u64, Waiting>,
    /// The errors of waiters that were chosen to end a deadlock and have not yet woken.
    pub victims: HashMap<u64, Error>,
    /// How many claims have been queued since the start.
    pub wait_count: u64,
}

impl Table {
    /// Returns `None` if the claim cannot be granted now. If it is then queued, its locker is woken
    /// when its wait has ended.
    pub fn request(&mut self, tag: LockTag, mut claim: Claim, may_queue: bool) -> Option<Acquired> {
        match self.consult_batches(tag, &claim, may_queue) {
            Batched::AlreadyHeld => return Some(Acquired::AlreadyHeld),
            Batched::Blocking if !may_queue => return None,
            Batched::Blocking | Batched::Neither => {}
        }
        let lock = self.locks.entry(tag).or_default();
        if lock.is_held(&claim.locker, claim.mode, claim.for_session) {
            return Some(Acquired::AlreadyHeld);
        }

        // An endless chain of violations would otherwise starve an ordinary waiter.
        claim.may_violate &= lock.queue.back().is_none_or(|last| last.may_violate);
        let position = lock.position_for(&claim);
        if lock.blockers(tag, &claim, position).next().is_none() {
            lock.grant(claim);
            return Some(Acquired::AtOnce);
        }

        if may_queue {
            let locker = claim.locker.id;
            lock.queue.insert(position, claim);
            self.wait_count += 1;
            let earlier = self.waiting.insert(locker, Waiting { tag, since: SystemTime::now() });
            debug_assert!(earlier.is_none(), "a locker waits for one claim at a time");
            self.resolve_deadlocks(locker);
        }
        None
    }

    /// Grants each waiting claim that nothing blocks any longer, and wakes its locker.
    pub fn grant_waiters(&mut self, tag: LockTag) {
        let Some(lock) = self.locks.get_mut(&tag) else { return };
        let mut position = 0;
        while let Some(claim) = lock.queue.get(position) {
            if lock.blockers(tag, claim, position).next().is_some() {
                position += 1;
                continue;
            }
            let claim = lock.queue.remove(position).expect("it was just there");
            self.waiting.remove(&claim.locker.id);
            claim.locker.interrupt.wake();
            lock.grant(claim);
        }
        if lock.granted.is_empty() {
            assert!(lock.queue.is_empty(), "nobody waits for a free lock");
            self.locks.remove(&tag);
        }
    }

    pub fn release(&mut self, tag: LockTag, locker: &Locker, mode: LockMode, for_session: bool) {
        if let Some(lock) = self.locks.get_mut(&tag) {
            lock.granted.retain(|held| !held.is(locker, mode, for_session));
            self.grant_waiters(tag);
        }
    }

    /// Takes a locker's claim out of its queue, which may free those behind it.
    pub fn stop_waiting(&mut self, locker: u64) {
        if let Some(Waiting { tag, .. }) = self.waiting.remove(&locker) {
            let lock = self.locks.get_mut(&tag).expect("a waiter is in a queue");
            lock.queue.retain(|claim| claim.locker.id != locker);
            self.grant_waiters(tag);
        }
    }

    /// Moves all claims on a table from the fast path to here.
    pub fn gather_weak(&mut self, tag: LockTag) {
        for locker in self.lockers.values() {
            for weak in locker.weak.lock().extract_if(.., |weak| weak.tag == tag) {
                let claim = Claim::new(locker.clone(), weak.mode, weak.statement);
                self.locks.entry(tag).or_default().granted.push(claim);
            }
        }
    }

    /// Returns the tag and the claim that a locker waits with, and the claims in its way.
    pub fn wait_of(
        &self,
        locker: u64,
    ) -> Option<(LockTag, &Claim, impl Iterator<Item = Blocker<'_>>)> {
        let tag = self.waiting.get(&locker)?.tag;
        let lock = self.locks.get(&tag)?;
        let position = lock.queue.iter().rposition(|claim| claim.locker.id == locker)?;
        let claim = &lock.queue[position];
        Some((tag, claim, lock.blockers(tag, claim, position)))
    }
}
