//! The counts that the `pg_stat_*` views show. They start at zero with the server.
//!
//! Each session counts for itself, so counting shares nothing. A reader adds up the sessions that
//! are there and the totals of those that have gone.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::catalog::Catalog;
use crate::txn::TxnId;
use crate::types::Oid;

/// A count that only its session writes, so adding needs no atomic instruction.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, count: u64) {
        self.0.store(self.get() + count, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What is counted for a table. An index has only scans and reads.
#[derive(Clone, Copy)]
pub enum Event {
    Scan,
    Read,
    Insert,
    Update,
    Delete,
}

/// A count for each [`Event`], in their order.
pub type Tally = [u64; 5];

#[derive(Default)]
pub struct RelationCounts {
    counters: [Counter; 5],
    /// The last transaction that used it, and the counts before that.
    baseline: Mutex<(u64, Tally)>,
}

impl RelationCounts {
    #[inline]
    pub fn count(&self, event: Event) {
        self.counters[event as usize].add(1);
    }

    /// For counts that a helper thread may add to as well.
    pub fn add_shared(&self, event: Event, count: u64) {
        self.counters[event as usize].0.fetch_add(count, Relaxed);
    }

    /// To be called before a transaction counts.
    pub fn enter(&self, txn: TxnId) {
        let mut baseline = self.baseline.lock();
        if baseline.0 != txn.0 {
            *baseline = (txn.0, self.tally());
        }
    }

    fn tally(&self) -> Tally {
        self.counters.each_ref().map(Counter::get)
    }
}

#[derive(Default)]
pub struct Counts {
    pub commits: Counter,
    pub rollbacks: Counter,
    pub deadlocks: Counter,
    pub queries: Counter,
    /// Not a count: what its transaction held at the end of its last statement.
    pub transaction_bytes: AtomicUsize,
    relations: Mutex<HashMap<Oid, Arc<RelationCounts>>>,
}

/// Those of one database.
#[derive(Default, Clone)]
pub struct Totals {
    pub sessions: u64,
    pub commits: u64,
    pub rollbacks: u64,
    pub deadlocks: u64,
    pub relations: HashMap<Oid, Tally>,
}

impl Totals {
    pub fn sum(&self, events: &[Event]) -> u64 {
        self.relations
            .values()
            .flat_map(|tally| events.iter().map(|&event| tally[event as usize]))
            .sum()
    }

    pub fn add(&mut self, counts: &Counts) {
        self.sessions += 1;
        self.commits += counts.commits.get();
        self.rollbacks += counts.rollbacks.get();
        self.deadlocks += counts.deadlocks.get();
        for (oid, relation) in &*counts.relations.lock() {
            let totals = self.relations.entry(*oid).or_default();
            for (total, count) in totals.iter_mut().zip(relation.tally()) {
                *total += count;
            }
        }
    }

    /// Takes over the counts of a session that ends.
    pub fn absorb(&mut self, counts: &Counts, catalog: &Catalog) {
        self.add(counts);
        forget_dropped(&mut self.relations, catalog);
    }
}

/// Prunes only once most entries must be of dropped relations, so the cost stays in proportion.
fn forget_dropped<T>(relations: &mut HashMap<Oid, T>, catalog: &Catalog) {
    if relations.len() > 2 * catalog.size() {
        relations.retain(|&oid, _| catalog.object(oid).is_some());
    }
}

impl super::Instance {
    /// Adds up a database's counts, of its present sessions and of those that have ended.
    pub fn totals(&self, database: Oid) -> Totals {
        let backends = self.backends.read();
        let mut totals = self.totals.lock().get(&database).cloned().unwrap_or_default();
        for backend in backends.values().filter(|backend| backend.database.oid == database) {
            totals.add(&backend.counts);
        }
        totals
    }

    pub fn session_count(&self) -> usize {
        self.backends.read().len()
    }

    /// The commits, the rollbacks and the deadlocks of all sessions so far.
    pub fn outcomes(&self) -> [u64; 3] {
        let backends = self.backends.read();
        let ended = self.totals.lock();
        let [mut commits, mut rollbacks, mut deadlocks] = [0; 3];
        for backend in backends.values() {
            commits += backend.counts.commits.get();
            rollbacks += backend.counts.rollbacks.get();
            deadlocks += backend.counts.deadlocks.get();
        }
        for totals in ended.values() {
            commits += totals.commits;
            rollbacks += totals.rollbacks;
            deadlocks += totals.deadlocks;
        }
        [commits, rollbacks, deadlocks]
    }
}

impl Counts {
    /// The counters of a relation that the transaction is about to use.
    pub fn of_relation(&self, relation: Oid, catalog: &Catalog, txn: TxnId) -> Arc<RelationCounts> {
        let mut relations = self.relations.lock();
        forget_dropped(&mut relations, catalog);
        let counts = relations.entry(relation).or_default();
        counts.enter(txn);
        counts.clone()
    }

    /// What the session's current transaction has done.
    pub fn of_transaction(&self, current: TxnId) -> HashMap<Oid, Tally> {
        let since_start = |(oid, counts): (&Oid, &Arc<RelationCounts>)| {
            let (txn, before) = *counts.baseline.lock();
            let now = counts.tally();
            (txn == current.0)
                .then(|| (*oid, std::array::from_fn(|event| now[event] - before[event])))
        };
        self.relations.lock().iter().filter_map(since_start).collect()
    }
}
