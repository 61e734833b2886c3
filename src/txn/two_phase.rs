//! Two-phase commit. PREPARE commits one row that holds the transaction's record and its locks.
//! COMMIT PREPARED commits that record together with the row's deletion, so the log and recovery
//! know nothing of two phases.

use std::sync::Arc;

use super::key_set::KeySet;
use super::lock::{Claim, Locker, Wait};
use super::views::member_lock;
use super::{Engine, LockMode, LockTag, Transaction, format};
use crate::error::{Result, bail, error};
use crate::mvcc::Cursor;
use crate::runtime::leave_worker;
use crate::sql::quote_literal;
use crate::storage::{KeyRange, TreeId};
use crate::types::codec::{put_bytes, take_bytes};
use crate::wal::{Change, Durability, Record, changes};

const MAX_NAME_BYTES: usize = 199;

/// What `pg_prepared_xacts` shows of a prepared transaction.
#[derive(Clone)]
pub struct PreparedInfo {
    pub name: String,
    /// The transaction id that it is shown with.
    pub number: u32,
    pub database: u32,
    /// The name that its owner had then.
    pub owner: String,
    /// `None` if release 1 prepared it, which kept only the name.
    pub owner_oid: Option<u32>,
    pub prepared_at_micros: i64,
}

/// What is stored beside the record.
pub(super) struct Header {
    pub info: PreparedInfo,
    pub locks: Vec<(LockTag, LockMode)>,
    pub is_serializable: bool,
    /// The OIDs that it has reserved.
    pub oids: Vec<u32>,
}

pub(super) struct Prepared {
    info: PreparedInfo,
    /// `None` while a session is preparing or finishing it.
    held: Option<Held>,
}

/// What a prepared transaction has taken over from its session.
struct Held {
    locker: Arc<Locker>,
    locks: Vec<(LockTag, LockMode)>,
    member: Option<u64>,
    oids: Vec<u32>,
    record: Record,
}

impl Transaction {
    /// Ends the transaction for this session, whether it could be prepared or not.
    pub async fn prepare(&mut self, info: PreparedInfo, max_prepared: usize) -> Result<()> {
        let engine = self.engine.clone();
        let name = info.name.clone();
        if let Err(error) = engine.reserve_name(&info, max_prepared) {
            self.rollback();
            return Err(error);
        }
        let record = match self.store_durably(info).await {
            Ok(record) => record,
            Err(error) => {
                engine.prepared.lock().remove(&name);
                self.rollback();
                return Err(error);
            }
        };

        let held = self.hand_over(record);
        self.end(true);
        engine.prepared.lock().entry(name).and_modify(|prepared| prepared.held = Some(held));
        Ok(())
    }

    async fn store_durably(&mut self, info: PreparedInfo) -> Result<Record> {
        let record = leave_worker(|| self.store_prepared(info))?;
        self.engine.store.acknowledged(self.awaited, Durability::Immediate).await?;
        Ok(record)
    }

    /// Moves what has to outlast the session to a locker of its own.
    fn hand_over(&mut self, record: Record) -> Held {
        let locker = self.engine.locks.register(0, Arc::default());
        self.locks.extend(self.member.map(member_lock));
        self.engine.locks.transfer(&self.locker, &locker, &self.locks);
        self.table_locks.clear();
        Held {
            locker,
            locks: std::mem::take(&mut self.locks),
            member: self.member.take(),
            oids: std::mem::take(&mut self.oids),
            record,
        }
    }

    /// Commits the row that holds the transaction, and returns the transaction's own record.
    fn store_prepared(&mut self, info: PreparedInfo) -> Result<Record> {
        if !self.exports.is_empty() {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot PREPARE a transaction that has exported snapshots"
            );
        }
        let is_held_for_session = |tag| self.session_locks.keys().any(|(held, _)| held == tag);
        if self.locks.iter().any(|(tag, _)| is_held_for_session(tag)) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot PREPARE while holding both session-level and transaction-level locks \
                 on the same object"
            );
        }
        if let Some(member) = self.member {
            self.engine.serializable.lock().prepare(member)?;
        }

        self.unbatch_locks();
        let record = self.buffer.whole_record(&self.engine.store)?;
        let name = info.name.clone();
        let header = Header {
            info,
            locks: self.locks.clone(),
            is_serializable: self.member.is_some(),
            oids: self.oids.clone(),
        };
        let mut row = Vec::new();
        put_bytes(&mut row, &format::encode(header)?);
        row.extend_from_slice(&record.0);
        self.awaited = self.engine.write_autonomously(
            TreeId::PREPARED_TRANSACTIONS,
            name.as_bytes(),
            Some(&row),
            Durability::Immediate,
        )?;
        Ok(record)
    }
}

impl Engine {
    pub fn list_prepared(&self) -> Vec<PreparedInfo> {
        self.prepared.lock().values().map(|prepared| prepared.info.clone()).collect()
    }

    fn reserve_name(&self, info: &PreparedInfo, max_prepared: usize) -> Result<()> {
        let name = &info.name;
        let mut prepared = self.prepared.lock();
        if name.len() > MAX_NAME_BYTES {
            bail!(INVALID_PARAMETER_VALUE, "transaction identifier \"{name}\" is too long");
        }
        if prepared.contains_key(name) {
            bail!(DUPLICATE_OBJECT, "transaction identifier \"{name}\" is already in use");
        }
        if prepared.len() >= max_prepared {
            return Err(error!(OUT_OF_MEMORY, "maximum number of prepared transactions reached")
                .hint(format!("Increase max_prepared_transactions (currently {max_prepared}).")));
        }
        prepared.insert(name.clone(), Prepared { info: info.clone(), held: None });
        Ok(())
    }

    /// Takes what a prepared transaction holds, so that no other session finishes it too.
    fn take_held(&self, name: &str, database: u32) -> Result<Held> {
        let mut all = self.prepared.lock();
        let Some(prepared) = all.get_mut(name) else {
            bail!(
                UNDEFINED_OBJECT,
                "prepared transaction with identifier \"{name}\" does not exist"
            );
        };
        if prepared.info.database != database {
            bail!(FEATURE_NOT_SUPPORTED, "prepared transaction belongs to another database");
        }
        prepared.held.take().ok_or_else(|| {
            error!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "prepared transaction with identifier \"{name}\" is busy"
            )
        })
    }

    /// Does COMMIT PREPARED, or if not `commit`, ROLLBACK PREPARED.
    pub async fn finish_prepared(&self, name: &str, database: u32, commit: bool) -> Result<()> {
        let held = self.take_held(name, database)?;
        let mut record = if commit { held.record } else { Record::default() };
        record.push(Change::Open { tree: TreeId::PREPARED_TRANSACTIONS, growth: 0 });
        record.push(Change::Write { key: name.as_bytes(), value: None });

        // If the log fails, the outcome is known only after a restart, and the locks stay until
        // then.
        let lsn = leave_worker(|| self.store.commit(&record.0, Durability::Immediate))?;
        if commit && let Some(member) = held.member {
            self.serializable.lock().set_commit_lsn(member, lsn);
        }
        self.store.acknowledged(lsn, Durability::Immediate).await?;

        if let Some(member) = held.member {
            self.serializable.lock().end(member, commit);
        }
        self.prepared.lock().remove(name);
        self.release_oids(&held.oids);
        self.locks.release(&held.locker, false, &held.locks);
        self.locks.unregister(&held.locker);
        Ok(())
    }

    /// Brings back the transactions that were prepared before a restart.
    pub(super) fn recover_prepared(&self) -> Result<()> {
        let snapshot = self.store.snapshot();
        let mut position = self.store.read_position(TreeId::PREPARED_TRANSACTIONS, snapshot.lsn);
        let mut rows = Cursor::new(&mut position, snapshot, None, KeyRange::default(), false)?;
        while let Some(row) = rows.advance()? {
            let mut record = row.value;
            let header = format::decode(take_bytes(&mut record)?)?;
            self.recover_one(header, record)?;
        }
        Ok(())
    }

    fn recover_one(&self, header: Header, record: &[u8]) -> Result<()> {
        let Header { info, mut locks, is_serializable, oids } = header;
        self.reserved_oids.lock().extend(&oids);
        let writes = self.reserve_keys(record)?;
        let member = is_serializable.then(|| self.serializable.lock().recover(writes));
        locks.extend(member.map(member_lock));

        let locker = self.locks.register(0, Arc::default());
        let statement: Arc<str> =
            format!("PREPARE TRANSACTION {}", quote_literal(&info.name)).into();
        for &(tag, mode) in &locks {
            let claim = Claim::new(locker.clone(), mode, statement.clone());
            self.locks.acquire(tag, claim, Wait::Never)?;
        }

        let held = Some(Held { locker, locks, member, oids, record: Record(record.to_vec()) });
        self.prepared.lock().insert(info.name.clone(), Prepared { info, held });
        Ok(())
    }

    /// Keeps the row ids in a record from being given out again, and returns all its keys.
    fn reserve_keys(&self, record: &[u8]) -> Result<KeySet> {
        let mut keys = KeySet::default();
        let mut open = TreeId::PREPARED_TRANSACTIONS;
        for change in changes(record) {
            match change? {
                Change::Open { tree, .. } => open = tree,
                Change::Write { key, .. } => {
                    keys.add(open, KeyRange::prefix(key));
                    // An index key of this length is taken for one too, which does no harm.
                    if let Ok(row_id) = key.try_into().map(u64::from_be_bytes) {
                        self.reserve_row_id(open, row_id)?;
                    }
                }
                Change::Install { .. }
                | Change::Freeze(_)
                | Change::Replace(_)
                | Change::DropTree(_)
                | Change::DropDatabase(_)
                | Change::CloneDatabase { .. } => {}
            }
        }
        Ok(keys)
    }
}
