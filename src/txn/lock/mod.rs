//! The one lock manager, for tables, rows, values of unique keys, names and advisory locks.
//!
//! # Terms
//!
//! A *tag* names what is locked. A *locker* is a session or a prepared transaction. A *claim* is a
//! locker's request for one mode on one tag. It is *granted*, or it waits in the tag's queue. A
//! locker's claims never conflict with each other.
//!
//! A claim is granted when no granted claim conflicts with it, nor one ahead of it in the queue.
//! Claims on rows ignore the queue, as in PostgreSQL. Whoever frees a lock grants it to the waiters
//! and then wakes them, so a waiter that wakes never has to compete.
//!
//! # Two shortcuts
//!
//! All claims are in one table behind one mutex, with two exceptions.
//!
//! - **The fast path.** Every statement takes *weak* table locks, which never conflict with each
//!   other. Each locker lists its own in `Locker::weak`. Whoever wants a *strong* table lock first
//!   raises a counter, which closes the fast path for that table. It then moves all listed claims
//!   on the table into the shared one, where it can wait for them.
//! - **Batches.** The row and key locks of a transaction that has very many are kept as ranges of
//!   numbers, so that they take little memory.
//!
//! # Invariants
//!
//! - No two lockers are granted conflicting modes on one tag, except by [`super::violation`].
//! - A locker waits for one claim at a time, and every waiting claim has a claim in its way.
//! - The waits form no cycle once a request has returned: a deadlock is ended as it forms.
//! - The table has no entry for a tag that nobody holds.
//!
//! Lock order: `LockManager::table`, then a `Locker::weak`.
//!
//! # Files
//!
//! | File | Holds |
//! |---|---|
//! | `mod.rs` | The manager: the fast path, waiting and releasing |
//! | `mode.rs` | Tags, modes, and which modes conflict |
//! | `table.rs` | The shared table: who is granted, and who is queued where |
//! | `deadlock.rs` | Finding cycles of waiters, and ending them |
//! | `batch.rs` | Batches |
//! | `listing.rs` | What the system views show |

mod batch;
mod deadlock;
mod listing;
mod mode;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

pub use listing::Listed;
pub use mode::{LockMode, LockTag, Lockable};
use parking_lot::Mutex;
use table::Table;

use super::Interrupt;
use crate::error::{Result, error};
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
    /// The id of its current transaction. The greater, the younger.
    pub(super) birth: AtomicU64,
    /// Its claims on the fast path, oldest first.
    weak: Mutex<Vec<WeakClaim>>,
    /// The LSN of its commit while its row locks may be violated, and otherwise zero.
    pub(super) commit_lsn: AtomicU64,
    /// The latest commit whose lock it has violated.
    pub(super) commit_dependency: AtomicU64,
}

#[derive(Clone)]
struct WeakClaim {
    tag: LockTag,
    mode: LockMode,
    statement: Arc<str>,
}

#[derive(Clone)]
pub struct Claim {
    pub locker: Arc<Locker>,
    pub mode: LockMode,
    /// Whether it outlasts the transaction, as an advisory lock can.
    pub for_session: bool,
    /// Whether it need not wait for a holder whose commit has its LSN. See [`super::violation`].
    pub may_violate: bool,
    /// The statement that made the claim.
    pub statement: Arc<str>,
}

impl Claim {
    /// An ordinary claim, which lasts no longer than its transaction.
    pub fn new(locker: Arc<Locker>, mode: LockMode, statement: Arc<str>) -> Self {
        Self { locker, mode, for_session: false, may_violate: false, statement }
    }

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
    /// It would have had to wait, and may not.
    Refused,
}

pub struct LockManager {
    table: Mutex<Table>,
    /// How many strong claims there are on the tables that share each counter.
    strong: Box<[AtomicU32]>,
    next_locker: AtomicU64,
}

impl Default for LockManager {
    fn default() -> Self {
        Self {
            table: Mutex::default(),
            strong: (0..STRONG_COUNTERS).map(|_| AtomicU32::new(0)).collect(),
            next_locker: AtomicU64::new(0),
        }
    }
}

impl LockManager {
    /// Makes a locker, which `interrupt` wakes from its waits.
    pub fn register(&self, pid: i32, interrupt: Arc<Interrupt>) -> Arc<Locker> {
        let id = self.next_locker.fetch_add(1, SeqCst);
        let locker = Arc::new(Locker {
            id,
            pid,
            interrupt,
            identity: Mutex::default(),
            birth: AtomicU64::new(0),
            weak: Mutex::default(),
            commit_lsn: AtomicU64::new(0),
            commit_dependency: AtomicU64::new(0),
        });
        self.table.lock().lockers.insert(id, locker.clone());
        locker
    }

    pub fn unregister(&self, locker: &Locker) {
        self.table.lock().lockers.remove(&locker.id);
    }

    /// Only tables have one.
    fn strong_counter(&self, tag: LockTag) -> Option<&AtomicU32> {
        let Lockable::Relation(oid) = tag.object else { return None };
        Some(&self.strong[oid as usize % STRONG_COUNTERS])
    }

    /// Takes a lock by the fast path. Returns false if it is no weak table lock or the path is
    /// closed. The caller knows that it does not hold the lock.
    pub fn acquire_weak(
        &self,
        tag: LockTag,
        mode: LockMode,
        locker: &Locker,
        statement: &Arc<str>,
    ) -> bool {
        let Some(counter) = self.strong_counter(tag) else { return false };
        if !mode.is_weak() {
            return false;
        }
        // The counter is read under this lock, so a strong claim is either seen here or finds this
        // one in the list.
        let mut weak = locker.weak.lock();
        let is_open = counter.load(SeqCst) == 0;
        if is_open {
            weak.push(WeakClaim { tag, mode, statement: statement.clone() });
        }
        is_open
    }

    /// Takes any lock. A wait blocks the thread, and ends in an error on a deadlock, a timeout or
    /// an interrupt.
    pub fn acquire(&self, tag: LockTag, claim: Claim, wait: Wait) -> Result<Acquired> {
        let counter = match self.strong_counter(tag) {
            Some(counter) if claim.mode.is_strong() => counter,
            _ => return self.acquire_in_table(tag, claim, wait),
        };
        counter.fetch_add(1, SeqCst);
        self.table.lock().gather_weak(tag);
        let outcome = self.acquire_in_table(tag, claim, wait);
        if !matches!(outcome, Ok(Acquired::AtOnce | Acquired::AfterWaiting)) {
            counter.fetch_sub(1, SeqCst);
        }
        outcome
    }

    fn acquire_in_table(&self, tag: LockTag, claim: Claim, wait: Wait) -> Result<Acquired> {
        let Wait::Block(timeout) = wait else {
            return Ok(self.table.lock().request(tag, claim, false).unwrap_or(Acquired::Refused));
        };
        let locker = claim.locker.clone();
        if let Some(outcome) = self.table.lock().request(tag, claim, true) {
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
        assert!(self.strong_counter(tag).is_none(), "a table's lock has to mind the fast path");
        let locker = claim.locker.clone();
        let until = timeout.map(|timeout| Instant::now() + timeout);
        if let Some(outcome) = self.table.lock().request(tag, claim, true) {
            return Ok(outcome);
        }
        while self.is_still_waiting(&locker, locker.interrupt.park_task(until).await)? {}
        Ok(Acquired::AfterWaiting)
    }

    /// `woken` is how the locker's sleep ended. After an error it no longer waits.
    fn is_still_waiting(&self, locker: &Locker, woken: Result<bool>) -> Result<bool> {
        let mut table = self.table.lock();
        if !table.waiting.contains_key(&locker.id) {
            return match table.victims.remove(&locker.id) {
                Some(deadlock) => Err(deadlock),
                None => Ok(false),
            };
        }
        let error = match woken {
            // The wake-up was left over from an earlier wait.
            Ok(true) => return Ok(true),
            Ok(false) => error!(LOCK_NOT_AVAILABLE, "canceling statement due to lock timeout"),
            Err(interrupted) => interrupted,
        };
        table.stop_waiting(locker.id);
        Err(error)
    }

    /// Lets the row locks among `claims` be violated, now that their locker's commit has this LSN.
    pub fn allow_violation(&self, locker: &Locker, lsn: Lsn, claims: &[(LockTag, LockMode)]) {
        let mut table = self.table.lock();
        locker.commit_lsn.store(lsn.0, SeqCst);
        if table.waiting.is_empty() {
            return;
        }
        for &(tag, _) in claims.iter().filter(|(tag, _)| tag.is_row()) {
            table.grant_waiters(tag);
        }
    }

    /// Gives up granted claims.
    pub fn release(&self, locker: &Locker, for_session: bool, claims: &[(LockTag, LockMode)]) {
        const CLAIMS_PER_TURN: usize = 1024;
        // Newest first, which is how `weak` is searched. In turns, so that a great many rows do not
        // stall others.
        for turn in claims.rchunks(CLAIMS_PER_TURN) {
            // A statement that only reads never needs the shared table.
            let mut guard = None;
            for &(tag, mode) in turn.iter().rev() {
                let counter = self.strong_counter(tag);
                if counter.is_some() && mode.is_weak() && locker.release_weak(tag, mode) {
                    continue;
                }
                let table = guard.get_or_insert_with(|| self.table.lock());
                table.release(tag, locker, mode, for_session);
                if let Some(counter) = counter
                    && mode.is_strong()
                {
                    let before = counter.fetch_sub(1, SeqCst);
                    assert!(before > 0, "each strong claim is counted");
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
        for &(tag, mode) in claims {
            let Some(lock) = table.locks.get_mut(&tag) else { continue };
            for held in lock.granted.iter_mut().filter(|held| held.is(from, mode, false)) {
                held.locker = to.clone();
            }
        }
    }
}

impl Locker {
    /// Returns false if the claim is not on the fast path, and so is in the shared table.
    fn release_weak(&self, tag: LockTag, mode: LockMode) -> bool {
        let mut weak = self.weak.lock();
        let Some(index) = weak.iter().rposition(|held| held.tag == tag && held.mode == mode) else {
            return false;
        };
        weak.remove(index);
        true
    }
}
