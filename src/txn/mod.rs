//! Transactions: snapshots, buffered writes, savepoints, locks and commit.
//!
//! # The life of a transaction
//!
//! A [`Transaction`] reads through a [`View`], which is a snapshot of the store with some of its
//! own writes on top. Its writes go to a private buffer, each stamped with the number of the
//! *command* that made it. A view sees only earlier commands, so a statement never reads what it is
//! writing. A savepoint is a command number too:
//!
//! ```text
//! command   statement           the view sees       the buffer
//!    2      INSERT a            commands up to 1    a@2
//!    3      SAVEPOINT s                             a@2
//!    4      UPDATE a            commands up to 3    a@2, a@4
//!           ROLLBACK TO s                           a@2       all from 3 on is dropped
//!           COMMIT                                  one record, with each key's newest version
//! ```
//!
//! Commit hands that record to the store, waits until it is visible, and frees the locks.
//!
//! # Conflicts
//!
//! Readers take no row locks. Writers of one key exclude each other by locks, since they cannot see
//! each other's buffers. The layers above choose the locks, and decide what to do about a row that
//! changed while they waited. SERIALIZABLE adds the tracking of reads in [`serializable`].
//!
//! # Invariants
//!
//! - Nothing uncommitted is shared. Rollback drops the buffer.
//! - Whoever writes a key holds a lock that covers it, and keeps that lock until its commit is
//!   published. So a reader that holds the lock and then takes a [`Transaction::latest`] view sees
//!   the key's final state. The one exception is controlled lock violation: see [`violation`].
//! - A statement's snapshot is taken after its table locks. That of a whole transaction is taken
//!   before them, as in PostgreSQL.
//!
//! Lock order: `Engine::exported`, `Engine::serializable`, then the locks of the store or of the
//! lock manager.
//!
//! # Files
//!
//! | File | Holds |
//! |---|---|
//! | `mod.rs` | The state of a transaction; savepoints, commit and rollback |
//! | `views.rs`, `reading.rs` | Taking snapshots, and reading through them |
//! | `writing.rs`, `buffer.rs` | What it can change, and where that waits for the commit |
//! | `row_ids.rs` | Giving out row ids |
//! | `lock/`, `locking.rs` | The lock manager, and the locks that one transaction holds |
//! | `violation.rs` | Controlled lock violation |
//! | `interrupt.rs` | Waking and cancelling a session |
//! | `serializable.rs`, `key_set.rs` | Serializable snapshot isolation |
//! | `two_phase.rs`, `format/` | Prepared transactions, and their stored form |

mod buffer;
mod format;
mod interrupt;
mod key_set;
mod lock;
mod locking;
mod reading;
mod row_ids;
mod serializable;
mod two_phase;
mod views;
mod violation;
mod writing;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use buffer::Buffer;
use foldhash::{HashMap, HashSet};
pub use interrupt::Interrupt;
use lock::Locker;
pub use lock::{Acquired, Identity, Listed, LockManager, LockMode, LockTag, Lockable};
use parking_lot::Mutex;
use serializable::Serializable;
pub use two_phase::PreparedInfo;
pub use views::{Horizon, View};

use crate::error::Result;
use crate::mvcc::{Snapshot, Store};
use crate::runtime::leave_worker;
use crate::storage::{Lsn, TreeId};
use crate::wal::Durability;

/// About what one lock takes, here and in the lock manager.
const BYTES_PER_LOCK: usize = 200;
/// Freeing more locks than this takes long enough to delay other connections.
const MANY_LOCKS: usize = 1000;
/// The room for locks that a session keeps between transactions.
const KEPT_LOCK_CAPACITY: usize = 64;

/// What all transactions share.
pub struct Engine {
    pub store: Store,
    pub locks: LockManager,
    serializable: Mutex<Serializable>,
    /// Prepared transactions and exported snapshots, by their names.
    prepared: Mutex<BTreeMap<String, two_phase::Prepared>>,
    exported: Mutex<HashMap<String, views::Exported>>,
    last_transaction: AtomicU64,
    reserved_oids: Mutex<HashSet<u32>>,
}

impl Engine {
    /// Takes over a store, and gives its prepared transactions their locks again.
    pub fn new(store: Store) -> Result<Self> {
        let engine = Self {
            store,
            locks: LockManager::default(),
            serializable: Mutex::default(),
            prepared: Mutex::default(),
            exported: Mutex::default(),
            last_transaction: AtomicU64::new(0),
            reserved_oids: Mutex::default(),
        };
        engine.recover_prepared()?;
        Ok(engine)
    }

    /// Returns the OIDs that unfinished transactions have given to objects, which no catalog shows
    /// yet.
    pub fn reserved_oids(&self) -> Vec<u32> {
        self.reserved_oids.lock().iter().copied().collect()
    }

    fn release_oids(&self, oids: &[u32]) {
        for oid in oids {
            self.reserved_oids.lock().remove(oid);
        }
    }
}

/// Numbers transactions in the order of their start, since the server started. Nothing stored
/// depends on it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct TxnId(pub u64);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Isolation {
    /// Differs from `ReadCommitted` only in name.
    ReadUncommitted,
    #[default]
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl Isolation {
    /// The level that a value of the setting `transaction_isolation` names.
    pub fn named(name: &str) -> Self {
        match name {
            "serializable" => Self::Serializable,
            "repeatable read" => Self::RepeatableRead,
            "read uncommitted" => Self::ReadUncommitted,
            _ => Self::ReadCommitted,
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Characteristics {
    pub isolation: Isolation,
    pub is_read_only: bool,
    pub is_deferrable: bool,
}

/// A point in a transaction that it can be rolled back to, any number of times.
#[derive(Clone, Copy)]
pub struct Savepoint {
    command: u64,
    lock_count: usize,
    new_tree_count: usize,
}

/// A session's current transaction. One value serves them all in turn.
pub struct Transaction {
    pub engine: Arc<Engine>,
    pub id: TxnId,
    /// May change until the first snapshot.
    pub characteristics: Characteristics,
    pub lock_timeout: Option<Duration>,
    pub durability: Durability,
    /// Whether the running statement may violate row locks. See [`violation`].
    pub may_violate_locks: bool,
    /// In a database that follows another, the snapshot that statements read, whatever the level.
    pub boundary: Option<Arc<Snapshot>>,
    /// Whether its database follows another, so that it may not write.
    pub is_on_follower: bool,
    /// The text of the running statement, which its locks remember.
    pub statement: Arc<str>,

    buffer: Buffer,
    /// Stamps writes. A view sees those of earlier commands.
    command: u64,
    /// The one snapshot of REPEATABLE READ and SERIALIZABLE.
    snapshot: Option<Arc<Snapshot>>,
    has_read: bool,
    /// Its id in [`Serializable`], if its reads are tracked.
    member: Option<u64>,
    /// The names of the snapshots that it has exported.
    exports: Vec<String>,

    locker: Arc<Locker>,
    /// In the order taken.
    locks: Vec<(LockTag, LockMode)>,
    /// Those of `locks` that are on tables, which statements ask for again and again.
    table_locks: HashSet<(LockTag, LockMode)>,
    /// The length of `locks` at the last savepoint.
    savepoint_lock_count: usize,
    /// For each batch that row and key locks were moved to, the index in `locks` behind which they
    /// stood. That is also the batch's serial number.
    batches: Vec<usize>,
    /// The locks that outlast the transaction, each with how often it was taken.
    session_locks: HashMap<(LockTag, LockMode), u64>,

    /// The trees that it has made, oldest first.
    new_trees: Vec<TreeId>,
    /// The indexes that it has built, each with the command that finished it.
    built_indexes: HashMap<TreeId, u64>,
    /// Its part of `Engine::reserved_oids`.
    oids: Vec<u32>,
    /// The last record that its commit has to wait for.
    awaited: Lsn,
}

impl Transaction {
    pub fn new(engine: Arc<Engine>, pid: i32, interrupt: Arc<Interrupt>) -> Self {
        Self {
            locker: engine.locks.register(pid, interrupt),
            engine,
            id: TxnId::default(),
            characteristics: Characteristics::default(),
            lock_timeout: None,
            durability: Durability::Immediate,
            may_violate_locks: false,
            boundary: None,
            is_on_follower: false,
            statement: Arc::default(),
            buffer: Buffer::default(),
            command: 1,
            snapshot: None,
            has_read: false,
            member: None,
            exports: Vec::new(),
            locks: Vec::new(),
            table_locks: HashSet::default(),
            savepoint_lock_count: 0,
            batches: Vec::new(),
            session_locks: HashMap::default(),
            new_trees: Vec::new(),
            built_indexes: HashMap::default(),
            oids: Vec::new(),
            awaited: Lsn(0),
        }
    }

    /// Starts the session's next transaction, which gets its id.
    pub fn begin(&mut self) {
        self.id = TxnId(self.engine.last_transaction.fetch_add(1, SeqCst) + 1);
        self.locker.birth.store(self.id.0, SeqCst);
    }

    pub fn interrupt(&self) -> &Interrupt {
        &self.locker.interrupt
    }

    /// About what its writes and its locks take.
    pub fn memory_bytes(&self) -> usize {
        self.buffer.size_bytes() + self.locks.len() * BYTES_PER_LOCK
    }

    /// Whether another transaction would see the same through its views, and need not be tracked.
    pub fn can_share_reads(&self) -> bool {
        !self.has_writes() && self.member.is_none()
    }

    pub fn has_writes(&self) -> bool {
        !self.buffer.is_empty()
    }

    /// Whether a statement has taken a snapshot, which fixes the isolation level.
    pub fn has_read(&self) -> bool {
        self.has_read
    }

    /// Has [`Engine::reserved_oids`] list the OID until the transaction has ended, even if it is
    /// prepared.
    pub fn reserve_oid(&mut self, oid: u32) {
        self.engine.reserved_oids.lock().insert(oid);
        self.oids.push(oid);
    }

    /// Makes the commit wait for an autonomous write whose effect this transaction has shown to its
    /// client.
    pub fn depend_on(&mut self, lsn: Lsn) {
        self.awaited = self.awaited.max(lsn);
    }

    pub fn savepoint(&mut self) -> Savepoint {
        self.command += 1;
        self.buffer.has_savepoints = true;
        self.savepoint_lock_count = self.locks.len();
        Savepoint {
            command: self.command,
            lock_count: self.locks.len(),
            new_tree_count: self.new_trees.len(),
        }
    }

    /// Takes back the writes, the new trees and the locks since a savepoint.
    pub fn rollback_to(&mut self, savepoint: Savepoint) {
        self.buffer.rollback_to(savepoint.command);
        self.forget_trees_from(savepoint.new_tree_count);
        self.release_locks_from(savepoint.lock_count);
    }

    fn forget_trees_from(&mut self, count: usize) {
        for tree in self.new_trees.drain(count..) {
            self.engine.store.forget(tree);
        }
    }

    /// Returns once the changes are visible and, unless that is deferred, durable. After an error
    /// the transaction is rolled back.
    pub async fn commit(&mut self) -> Result<()> {
        let mut outcome =
            if self.buffer.is_large() { leave_worker(|| self.append()) } else { self.append() };
        if outcome.is_ok() {
            outcome = self.engine.store.acknowledged(self.awaited, self.durability).await;
        }
        self.end(outcome.is_ok());
        outcome
    }

    /// Gives the writes their place in the log.
    fn append(&mut self) -> Result<()> {
        if let Some(member) = self.member {
            self.engine.serializable.lock().prepare(member)?;
        }
        let mut lsn = Lsn(0);
        if self.has_writes() {
            lsn = self.buffer.commit(&self.engine.store, self.durability)?;
            assert!(lsn > self.commit_dependency(), "a commit follows those that it depends on");
        }
        self.depend_on(lsn);
        self.allow_violation(lsn);
        if let Some(member) = self.member {
            self.engine.serializable.lock().set_commit_lsn(member, lsn);
        }
        Ok(())
    }

    pub fn rollback(&mut self) {
        self.end(false);
    }

    /// Frees all that the transaction holds, and makes this value ready for the next.
    fn end(&mut self, is_committed: bool) {
        if is_committed {
            self.new_trees.clear();
        } else {
            self.forget_trees_from(0);
        }
        self.built_indexes.clear();
        self.engine.release_oids(&std::mem::take(&mut self.oids));
        for name in self.exports.drain(..) {
            self.engine.exported.lock().remove(&name);
        }
        if let Some(member) = self.member.take() {
            self.engine.serializable.lock().end(member, is_committed);
            self.locks.push(views::member_lock(member));
        }
        self.snapshot = None;
        self.has_read = false;
        self.command = 1;
        self.awaited = Lsn(0);

        if self.buffer.is_large() || self.locks.len() > MANY_LOCKS {
            leave_worker(|| self.free_locks_and_buffer());
        } else {
            self.free_locks_and_buffer();
        }
        self.locker.commit_lsn.store(0, SeqCst);
        self.may_violate_locks = false;
    }

    fn free_locks_and_buffer(&mut self) {
        self.release_locks_from(0);
        debug_assert!(self.table_locks.is_empty() && self.batches.is_empty(), "a lock is left");
        self.locks.shrink_to(KEPT_LOCK_CAPACITY);
        self.buffer = Buffer::default();
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.rollback();
        self.unlock_session();
        self.engine.locks.unregister(&self.locker);
    }
}
