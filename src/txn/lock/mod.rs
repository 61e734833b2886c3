//! The one lock manager.
//!
//! Terms: a *locker* is a session or a prepared transaction. A *claim* is a locker's wish for one
//! mode on one tag. It is *granted*, or it waits in the tag's queue. A locker's claims never
//! conflict with each other.
//!
//! Weak table locks, which every statement takes, stay out of the shared table: each locker lists
//! its own in `Locker::weak`. Whoever wants a strong table lock first raises a counter, which
//! closes that shortcut for the table, and then moves all listed claims on it into the shared
//! table.
//!
//! Lock order: `LockManager::table`, then a `Locker::weak`.

mod batch;
mod deadlock;
mod mode;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant, SystemTime};

use batch::{Batched, Batches};
use foldhash::HashMap;
pub use mode::{LockMode, LockTag, Lockable};
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::Interrupt;
use crate::error::{Error, Result, error};
use crate::storage::Lsn;

const STRONG_COUNTERS: usize = 1024;

/// Who a locker is, which decides whose statements the report of a deadlock shows it. Roles are
/// given by OID.
#[derive(Clone, Copy, Default)]
pub struct Identity {
    pub login_role: u32,
    pub current_role: u32,
    pub is_superuser: bool,
}

pub struct Locker {
    id: u64,
    /// Zero for a prepared transaction.
    pub pid: i32,
    pub interrupt: Arc<Interrupt>,
    pub(super) identity: Mutex<Identity>,
    /// The greater, the younger its current transaction.
    pub(super) birth: AtomicU64,
    weak: Mutex<Vec<(LockTag, LockMode, Arc<str>)>>,
    /// The LSN of its commit while that waits for the disk, and otherwise zero.
    pub(super) commit_lsn: AtomicU64,
    /// The latest such commit whose lock it has violated.
    pub(super) commit_dependency: AtomicU64,
}

#[derive(Clone)]
pub struct Claim {
    pub locker: Arc<Locker>,
    pub mode: LockMode,
    /// Outlasts the transaction, as an advisory lock can.
    pub for_session: bool,
    /// Need not wait for a transaction whose commit has its place in the log.
    pub may_violate: bool,
    /// The statement that made the claim.
    pub statement: Arc<str>,
}

impl Claim {
    fn is(&self, locker: &Locker, mode: LockMode, for_session: bool) -> bool {
        self.locker.id == locker.id && self.mode == mode && self.for_session == for_session
    }

    fn blocks(&self, other: &Claim) -> bool {
        self.locker.id != other.locker.id
            && self.mode.conflicts_with(other.mode)
            && !(other.may_violate && self.locker.commit_lsn.load(SeqCst) > 0)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Never,
    /// With the lock timeout, if there is one.
    Block(Option<Duration>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Acquired {
    AlreadyHeld,
    AtOnce,
    AfterWaiting,
    Refused,
}

/// A claim as the system views show it.
pub struct Listed {
    pub tag: LockTag,
    pub claim: Claim,
    pub is_fast_path: bool,
    /// `None` if granted.
    pub waiting_since: Option<SystemTime>,
}

#[derive(Default)]
struct Lock {
    granted: SmallVec<[Claim; 1]>,
    queue: VecDeque<Claim>,
}

impl Lock {
    fn grant(&mut self, claim: Claim) {
        for held in self
            .granted
            .iter()
            .filter(|held| claim.may_violate && held.mode.conflicts_with(claim.mode))
        {
            claim.locker.commit_dependency.fetch_max(held.locker.commit_lsn.load(SeqCst), SeqCst);
        }
        self.granted.push(claim);
    }

    /// The claims that keep `claim` from being granted if it stands at `position`, and whether each
    /// is granted.
    fn blockers<'a>(
        &'a self,
        tag: LockTag,
        claim: &'a Claim,
        position: usize,
    ) -> impl Iterator<Item = (&'a Claim, bool)> {
        let ahead = self.queue.iter().take(if tag.object.is_fair() { position } else { 0 });
        let all =
            self.granted.iter().map(|other| (other, true)).chain(ahead.map(|other| (other, false)));
        all.filter(|(other, _)| other.blocks(claim))
    }
}

#[derive(Default)]
struct Table {
    locks: HashMap<LockTag, Lock>,
    batches: Batches,
    wait_count: u64,
    lockers: HashMap<u64, Arc<Locker>>,
    waiting: HashMap<u64, (LockTag, SystemTime)>,
    /// The errors of waiters that were chosen to end a deadlock and have not yet woken.
    victims: HashMap<u64, Error>,
}

impl Table {
    fn grant_waiters(&mut self, tag: LockTag) {
        let Some(lock) = self.locks.get_mut(&tag) else { return };
        let mut position = 0;
        while let Some(claim) = lock.queue.get(position) {
            if lock.blockers(tag, claim, position).next().is_some() {
                position += 1;
                continue;
            }
            self.waiting.remove(&claim.locker.id);
            claim.locker.interrupt.wake();
            lock.queue.remove(position).into_iter().for_each(|claim| lock.grant(claim));
        }
        if lock.granted.is_empty() {
            self.locks.remove(&tag);
        }
    }

    fn release(&mut self, tag: LockTag, locker: &Locker, mode: LockMode, for_session: bool) {
        self.locks
            .entry(tag)
            .or_default()
            .granted
            .retain(|held| !held.is(locker, mode, for_session));
        self.grant_waiters(tag);
    }

    fn stop_waiting(&mut self, locker: u64) {
        if let Some((tag, _)) = self.waiting.remove(&locker) {
            self.locks.entry(tag).or_default().queue.retain(|claim| claim.locker.id != locker);
            self.grant_waiters(tag);
        }
    }

    /// What a waiting locker asks for, and the claims in its way.
    fn wait_of(
        &self,
        locker: u64,
    ) -> Option<(LockTag, &Claim, impl Iterator<Item = (&Claim, bool)>)> {
        let &(tag, _) = self.waiting.get(&locker)?;
        let lock = self.locks.get(&tag)?;
        let position = lock.queue.iter().rposition(|claim| claim.locker.id == locker)?;
        Some((tag, &lock.queue[position], lock.blockers(tag, &lock.queue[position], position)))
    }
}

pub struct LockManager {
    table: Mutex<Table>,
    /// How many strong claims there are on the tables that share each counter.
    strong: Box<[AtomicU32]>,
    last_locker: AtomicU64,
}

impl Default for LockManager {
    fn default() -> Self {
        Self {
            table: Mutex::default(),
            strong: (0..STRONG_COUNTERS).map(|_| AtomicU32::new(0)).collect(),
            last_locker: AtomicU64::new(0),
        }
    }
}

impl LockManager {
    pub fn register(&self, pid: i32, interrupt: Arc<Interrupt>) -> Arc<Locker> {
        let id = self.last_locker.fetch_add(1, SeqCst);
        let locker = Arc::new(Locker {
            id,
            pid,
            interrupt,
            identity: Mutex::default(),
            birth: AtomicU64::new(0),
            commit_lsn: AtomicU64::new(0),
            commit_dependency: AtomicU64::new(0),
            weak: Mutex::default(),
        });
        self.table.lock().lockers.insert(id, locker.clone());
        locker
    }

    pub fn unregister(&self, locker: &Locker) {
        self.table.lock().lockers.remove(&locker.id);
    }

    fn strong_counter(&self, tag: LockTag) -> Option<&AtomicU32> {
        let Lockable::Relation(oid) = tag.object else { return None };
        Some(&self.strong[oid as usize % STRONG_COUNTERS])
    }

    /// Takes a weak table lock by the shortcut, if that is open. The caller knows that it does not
    /// hold it.
    pub fn acquire_weak(
        &self,
        tag: LockTag,
        mode: LockMode,
        locker: &Locker,
        statement: &Arc<str>,
    ) -> bool {
        let Some(counter) = self.strong_counter(tag).filter(|_| mode.is_weak()) else {
            return false;
        };
        let mut weak = locker.weak.lock();
        let is_open = counter.load(SeqCst) == 0;
        if is_open {
            weak.push((tag, mode, statement.clone()));
        }
        is_open
    }

    pub fn acquire(&self, tag: LockTag, claim: Claim, wait: Wait) -> Result<Acquired> {
        let counter = self.strong_counter(tag).filter(|_| claim.mode.is_strong());
        let Some(counter) = counter else { return self.acquire_shared(tag, claim, wait) };
        counter.fetch_add(1, SeqCst);
        self.gather_weak(tag);
        let outcome = self.acquire_shared(tag, claim, wait);
        if !matches!(outcome, Ok(Acquired::AtOnce | Acquired::AfterWaiting)) {
            counter.fetch_sub(1, SeqCst);
        }
        outcome
    }

    fn gather_weak(&self, tag: LockTag) {
        let table = &mut *self.table.lock();
        for locker in table.lockers.values() {
            for (_, mode, statement) in locker.weak.lock().extract_if(.., |weak| weak.0 == tag) {
                table.locks.entry(tag).or_default().granted.push(Claim {
                    locker: locker.clone(),
                    mode,
                    for_session: false,
                    may_violate: false,
                    statement,
                });
            }
        }
    }

    fn acquire_shared(&self, tag: LockTag, claim: Claim, wait: Wait) -> Result<Acquired> {
        let Wait::Block(timeout) = wait else {
            return Ok(self.request(tag, claim, false).unwrap_or(Acquired::Refused));
        };
        let locker = claim.locker.clone();
        if let Some(outcome) = self.request(tag, claim, true) {
            return Ok(outcome);
        }
        let until = timeout.map(|timeout| Instant::now() + timeout);
        while self.is_still_waiting(&locker, locker.interrupt.park(until))? {}
        Ok(Acquired::AfterWaiting)
    }

    /// Takes a lock on anything but a table, and waits for it without taking a thread.
    pub async fn acquire_in_task(
        &self,
        tag: LockTag,
        claim: Claim,
        timeout: Option<Duration>,
    ) -> Result<Acquired> {
        let (locker, until) =
            (claim.locker.clone(), timeout.map(|timeout| Instant::now() + timeout));
        if let Some(outcome) = self.request(tag, claim, true) {
            return Ok(outcome);
        }
        while self.is_still_waiting(&locker, locker.interrupt.park_task(until).await)? {}
        Ok(Acquired::AfterWaiting)
    }

    /// `None` if the claim cannot be granted now. If it is then queued, its locker is woken when
    /// its wait has ended.
    fn request(&self, tag: LockTag, mut claim: Claim, may_queue: bool) -> Option<Acquired> {
        let mut table = self.table.lock();
        match table.consult_batches(tag, &claim, may_queue) {
            Batched::Own => return Some(Acquired::AlreadyHeld),
            Batched::Blocking if !may_queue => return None,
            Batched::Blocking | Batched::Neither => {}
        }
        let lock = table.locks.entry(tag).or_default();
        if lock.granted.iter().any(|held| held.is(&claim.locker, claim.mode, claim.for_session)) {
            return Some(Acquired::AlreadyHeld);
        }
        // An endless chain of violations would otherwise starve an ordinary waiter.
        claim.may_violate &= lock.queue.back().is_none_or(|last| last.may_violate);
        // Waiting behind someone who waits for us would be a deadlock.
        let own = || lock.granted.iter().filter(|held| held.locker.id == claim.locker.id);
        let waits_for_us = own().next().and_then(|_| {
            lock.queue.iter().position(|waiter| own().any(|held| held.blocks(waiter)))
        });
        let position = waits_for_us.unwrap_or(lock.queue.len());
        if lock.blockers(tag, &claim, position).next().is_none() {
            lock.grant(claim);
            return Some(Acquired::AtOnce);
        }
        if may_queue {
            let locker = claim.locker.id;
            lock.queue.insert(position, claim);
            table.wait_count += 1;
            table.waiting.insert(locker, (tag, SystemTime::now()));
            table.resolve_deadlocks(locker);
        }
        None
    }

    /// `woken` is how the locker's sleep ended. After an error it no longer waits.
    fn is_still_waiting(&self, locker: &Locker, woken: Result<bool>) -> Result<bool> {
        let mut table = self.table.lock();
        if !table.waiting.contains_key(&locker.id) {
            return table.victims.remove(&locker.id).map_or(Ok(false), Err);
        }
        if woken != Ok(true) {
            table.stop_waiting(locker.id);
            return Err(woken.err().unwrap_or_else(|| {
                error!(LOCK_NOT_AVAILABLE, "canceling statement due to lock timeout")
            }));
        }
        Ok(true)
    }

    /// Lets claims violate the row locks of a locker whose commit has this LSN.
    pub fn allow_violation(&self, locker: &Locker, lsn: Lsn, claims: &[(LockTag, LockMode)]) {
        let mut table = self.table.lock();
        locker.commit_lsn.store(lsn.0, SeqCst);
        if !table.waiting.is_empty() {
            claims
                .iter()
                .filter(|(tag, _)| matches!(tag.object, Lockable::Row { .. }))
                .for_each(|&(tag, _)| table.grant_waiters(tag));
        }
    }

    /// Gives up granted claims.
    pub fn release(&self, locker: &Locker, for_session: bool, claims: &[(LockTag, LockMode)]) {
        const CLAIMS_PER_TURN: usize = 1024;
        // Newest first, which is how `weak` is searched. In turns, so that a great many rows do not
        // stall others.
        for turn in claims.rchunks(CLAIMS_PER_TURN) {
            let mut table = None;
            for &(tag, mode) in turn.iter().rev() {
                let counter = self.strong_counter(tag);
                if counter.is_some() && mode.is_weak() {
                    let mut weak = locker.weak.lock();
                    if let Some(index) =
                        weak.iter().rposition(|weak| (weak.0, weak.1) == (tag, mode))
                    {
                        weak.remove(index);
                        continue;
                    }
                }
                table.get_or_insert_with(|| self.table.lock()).release(
                    tag,
                    locker,
                    mode,
                    for_session,
                );
                if let Some(counter) = counter.filter(|_| mode.is_strong()) {
                    counter.fetch_sub(1, SeqCst);
                }
            }
        }
        if claims.len() > CLAIMS_PER_TURN {
            self.table.lock().locks.shrink_to(CLAIMS_PER_TURN);
        }
    }

    /// Hands a transaction's claims to another locker, with no moment in which they are free.
    pub fn transfer(&self, from: &Locker, to: &Arc<Locker>, claims: &[(LockTag, LockMode)]) {
        let mut table = self.table.lock();
        to.weak.lock().append(&mut from.weak.lock());
        for (tag, mode) in claims {
            let granted = table.locks.get_mut(tag).into_iter().flat_map(|lock| &mut lock.granted);
            granted
                .filter(|held| held.is(from, *mode, false))
                .for_each(|held| held.locker = to.clone());
        }
    }

    /// How many claims have had to wait since the start.
    pub fn wait_count(&self) -> u64 {
        self.table.lock().wait_count
    }

    pub fn list(&self) -> Vec<Listed> {
        let table = self.table.lock();
        let mut listed = Vec::new();
        for locker in table.lockers.values() {
            listed.extend(locker.weak.lock().iter().cloned().map(|(tag, mode, statement)| {
                Listed {
                    tag,
                    claim: Claim {
                        locker: locker.clone(),
                        mode,
                        for_session: false,
                        may_violate: false,
                        statement,
                    },
                    is_fast_path: true,
                    waiting_since: None,
                }
            }));
        }
        for (&tag, lock) in &table.locks {
            let since = |claim: &Claim| table.waiting.get(&claim.locker.id).map(|wait| wait.1);
            let claims = lock
                .granted
                .iter()
                .map(|claim| (claim, None))
                .chain(lock.queue.iter().map(|claim| (claim, since(claim))));
            listed.extend(claims.map(|(claim, waiting_since)| Listed {
                tag,
                claim: claim.clone(),
                is_fast_path: false,
                waiting_since,
            }));
        }
        listed
    }

    /// Each waiting claim of the chosen processes, with the claims in its way and whether each of
    /// those is granted.
    pub fn waits(&self, is_chosen: impl Fn(i32) -> bool) -> Vec<(Listed, Vec<(Claim, bool)>)> {
        let table = self.table.lock();
        let chosen = table
            .waiting
            .iter()
            .filter(|(id, _)| table.lockers.get(id).is_some_and(|locker| is_chosen(locker.pid)));
        let describe = |(&id, &(_, since))| {
            let (tag, claim, blockers) = table.wait_of(id)?;
            let waiter = Listed {
                tag,
                claim: claim.clone(),
                is_fast_path: false,
                waiting_since: Some(since),
            };
            Some((
                waiter,
                blockers.map(|(claim, is_granted)| (claim.clone(), is_granted)).collect(),
            ))
        };
        chosen.filter_map(describe).collect()
    }
}
