//! Transactions: snapshots, buffered writes, savepoints, locks and commit.
//!
//! Invariants:
//! - Nothing uncommitted is shared. Rollback drops the buffer.
//! - Whoever writes a key holds a lock that covers it, and keeps that lock until its commit is
//!   published. So a reader that holds the lock and then takes a [`Transaction::latest`] view sees
//!   the key's final state.
//! - The exception is controlled lock violation, which [`violation`] explains.
//! - A statement's snapshot is taken after its table locks.
//!
//! Lock order: `Engine::exported`, `Engine::serializable`, then the locks of the store or of the
//! lock manager.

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
mod violation;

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
pub use reading::{Horizon, View};
use serializable::Serializable;
pub use two_phase::PreparedInfo;

use crate::error::{Result, bail, error};
use crate::mvcc::{Snapshot, Store};
use crate::runtime::leave_worker;
use crate::storage::{Lsn, TreeId};
use crate::wal::{Change, Durability, Record};

/// What all transactions share.
pub struct Engine {
    pub store: Store,
    pub locks: LockManager,
    serializable: Mutex<Serializable>,
    prepared: Mutex<BTreeMap<String, two_phase::Prepared>>,
    exported: Mutex<HashMap<String, reading::Exported>>,
    last_transaction: AtomicU64,
    /// Those that unfinished transactions have given to objects, which no catalog shows yet.
    reserved_oids: Mutex<HashSet<u32>>,
}

impl Engine {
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

    pub fn reserved_oids(&self) -> Vec<u32> {
        self.reserved_oids.lock().iter().copied().collect()
    }

    fn release_oids(&self, oids: &[u32]) {
        for oid in oids {
            self.reserved_oids.lock().remove(oid);
        }
    }

    /// Commits one write outside all transactions, as a sequence needs. It is durable before any
    /// later commit is.
    pub fn write_autonomously(
        &self,
        tree: TreeId,
        key: &[u8],
        value: Option<&[u8]>,
        durability: Durability,
    ) -> Result<Lsn> {
        let mut record = Record::default();
        record.push(Change::Open { tree, growth: 0 });
        record.push(Change::Write { key, value });
        self.store.commit(&record.0, durability)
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

#[derive(Debug, Clone, Copy, Default)]
pub struct Characteristics {
    pub isolation: Isolation,
    pub is_read_only: bool,
    pub is_deferrable: bool,
}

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
    pub may_violate_locks: bool,
    /// In a database that follows another: what statements read, whatever the level, and that none
    /// may write.
    pub boundary: Option<Arc<Snapshot>>,
    pub is_on_follower: bool,
    /// The text of the running statement, which its locks remember.
    pub statement: Arc<str>,
    locker: Arc<Locker>,
    buffer: Buffer,
    /// Stamps writes. A view sees those of earlier commands.
    command: u64,
    /// The one snapshot of REPEATABLE READ and SERIALIZABLE.
    snapshot: Option<Arc<Snapshot>>,
    has_read: bool,
    /// The id in [`Serializable`].
    member: Option<u64>,
    /// In the order taken.
    locks: Vec<(LockTag, LockMode)>,
    /// Those of `locks` that are on tables, which statements ask for again and again.
    table_locks: HashSet<(LockTag, LockMode)>,
    /// The length of `locks` at the last savepoint.
    savepoint_lock_count: usize,
    /// For each batch that row and key locks were moved to, the place in `locks` behind which they
    /// stood.
    batches: Vec<usize>,
    session_locks: HashMap<(LockTag, LockMode), u64>,
    new_trees: Vec<TreeId>,
    /// Each with the command that finished it.
    built_indexes: HashMap<TreeId, u64>,
    /// Its part of `Engine::reserved_oids`.
    oids: Vec<u32>,
    exports: Vec<String>,
    /// What must be durable before the commit is acknowledged.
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
            savepoint_lock_count: 0,
            batches: Vec::new(),
            statement: Arc::default(),
            buffer: Buffer::default(),
            command: 1,
            snapshot: None,
            has_read: false,
            member: None,
            locks: Vec::new(),
            table_locks: HashSet::default(),
            session_locks: HashMap::default(),
            new_trees: Vec::new(),
            built_indexes: HashMap::default(),
            oids: Vec::new(),
            exports: Vec::new(),
            awaited: Lsn(0),
        }
    }

    pub fn begin(&mut self) {
        self.id = TxnId(self.engine.last_transaction.fetch_add(1, SeqCst) + 1);
        self.locker.birth.store(self.id.0, SeqCst);
    }

    pub fn interrupt(&self) -> &Interrupt {
        &self.locker.interrupt
    }

    /// What its writes and its locks take.
    pub fn memory_bytes(&self) -> usize {
        self.buffer.size_bytes() + self.locks.len() * 200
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

    pub fn require_writable(&self, command: &str) -> Result<()> {
        if self.is_on_follower {
            return Err(error!(
                READ_ONLY_SQL_TRANSACTION,
                "cannot execute {command} in a read-only transaction"
            )
            .detail("This database follows a primary."));
        }
        if self.characteristics.is_read_only {
            bail!(READ_ONLY_SQL_TRANSACTION, "cannot execute {command} in a read-only transaction");
        }
        Ok(())
    }

    /// Writes a key, or with no value deletes it. `growth` is the change in the number of keys.
    pub fn write(
        &mut self,
        tree: TreeId,
        key: &[u8],
        value: Option<&[u8]>,
        growth: i8,
    ) -> Result<()> {
        self.note_write(tree, key)?;
        self.batch_locks();
        self.buffer.write_spilling(&self.engine.store, tree, key, value, growth, self.command)
    }

    /// A write that takes no part in serializability, as those to the catalog do not.
    pub fn write_untracked(&mut self, tree: TreeId, key: &[u8], value: Option<&[u8]>, growth: i8) {
        self.buffer.write(tree, key, value, growth, self.command);
    }

    /// Has [`Engine::reserved_oids`] list the OID until the transaction has ended, even if it is
    /// prepared.
    pub fn reserve_oid(&mut self, oid: u32) {
        self.engine.reserved_oids.lock().insert(oid);
        self.oids.push(oid);
    }

    /// Notes a tree that no other transaction knows of.
    pub fn create_tree(&mut self, tree: TreeId) {
        self.new_trees.push(tree);
    }

    pub fn is_new_tree(&self, tree: TreeId) -> bool {
        self.new_trees.contains(&tree)
    }

    /// Notes that a table's rows move to a new tree. The caller holds the table exclusively.
    pub fn replace_tree(&mut self, old: TreeId, new: TreeId) {
        self.transfer_reads(old, new);
        self.buffer.do_at_commit(Change::Replace(new), self.command);
    }

    /// Makes the serializable reads of a tree that is about to go count as reads of a whole table,
    /// which the caller holds exclusively. A rollback does not take that back, which can only add
    /// failures.
    pub fn transfer_reads(&self, from: TreeId, table: TreeId) {
        self.engine.serializable.lock().transfer_reads(from, table);
    }

    /// Shows the rows of a new tree to every view, however old: now to the transaction's own, and
    /// from its commit to all.
    pub fn freeze_tree(&mut self, tree: TreeId) {
        self.buffer.freeze(tree, self.command);
    }

    /// Forgets all writes to a tree. No savepoint brings them back, so it is only for just before
    /// the commit.
    pub fn discard_writes(&mut self, tree: TreeId) {
        self.buffer.discard(tree);
    }

    pub fn drop_tree(&mut self, tree: TreeId) -> Result<()> {
        self.buffer.do_at_commit(Change::DropTree(tree), self.command);
        self.discard_row_ids(tree)?;
        self.note_write(tree, &[])
    }

    pub fn drop_database(&mut self, database: u32) {
        self.buffer.do_at_commit(Change::DropDatabase(database), self.command);
    }

    pub fn clone_database(&mut self, source: u32, copy: u32) {
        self.buffer.do_at_commit(Change::CloneDatabase { source, copy }, self.command);
    }

    /// Makes the commit wait for an autonomous write whose effect this transaction has shown to its
    /// client.
    pub fn depend_on(&mut self, lsn: Lsn) {
        self.awaited = self.awaited.max(lsn);
    }

    pub fn savepoint(&mut self) -> Savepoint {
        self.command += 1;
        (self.buffer.has_savepoints, self.savepoint_lock_count) = (true, self.locks.len());
        Savepoint {
            command: self.command,
            lock_count: self.locks.len(),
            new_tree_count: self.new_trees.len(),
        }
    }

    pub fn rollback_to(&mut self, savepoint: Savepoint) {
        self.buffer.rollback_to(savepoint.command);
        self.new_trees
            .drain(savepoint.new_tree_count..)
            .for_each(|tree| self.engine.store.forget(tree));
        self.release_locks_from(savepoint.lock_count);
    }

    /// Returns once the changes are durable and visible. After an error the transaction is rolled
    /// back.
    pub async fn commit(&mut self) -> Result<()> {
        let mut outcome =
            if self.buffer.is_large() { leave_worker(|| self.append()) } else { self.append() };
        if outcome.is_ok() {
            outcome = self.engine.store.acknowledged(self.awaited, self.durability).await;
        }
        self.end(outcome.is_ok());
        outcome
    }

    fn append(&mut self) -> Result<()> {
        if let Some(member) = self.member {
            self.engine.serializable.lock().prepare(member)?;
        }
        let lsn = if self.has_writes() {
            self.buffer.commit(&self.engine.store, self.durability)?
        } else {
            Lsn(0)
        };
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

    fn end(&mut self, is_committed: bool) {
        self.new_trees
            .drain(..)
            .filter(|_| !is_committed)
            .for_each(|tree| self.engine.store.forget(tree));
        self.built_indexes.clear();
        self.engine.release_oids(&std::mem::take(&mut self.oids));
        for name in self.exports.drain(..) {
            self.engine.exported.lock().remove(&name);
        }
        if let Some(member) = self.member.take() {
            self.engine.serializable.lock().end(member, is_committed);
            self.locks.push((reading::member_tag(member), LockMode::Exclusive));
        }
        (self.snapshot, self.has_read, self.command, self.awaited) = (None, false, 1, Lsn(0));
        let is_large = self.buffer.is_large() || self.locks.len() > 1000;
        let mut free = || {
            self.release_locks_from(0);
            self.locks.shrink_to(64);
            self.buffer = Buffer::default();
        };
        if is_large {
            leave_worker(free)
        } else {
            free()
        }
        self.locker.commit_lsn.store(0, SeqCst);
        self.may_violate_locks = false;
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.rollback();
        self.unlock_session();
        self.engine.locks.unregister(&self.locker);
    }
}

impl Isolation {
    pub fn named(name: &str) -> Self {
        match name {
            "serializable" => Self::Serializable,
            "repeatable read" => Self::RepeatableRead,
            "read uncommitted" => Self::ReadUncommitted,
            _ => Self::ReadCommitted,
        }
    }
}
