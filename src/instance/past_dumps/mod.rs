//! The record of finished dumps.
//!
//! A dump is recorded outside any transaction. The record serves `hyrax_dumps`, and the warning
//! that an in-memory server gives when it stops with changes that no dump has.

mod format;

use super::Instance;
use crate::catalog::SHARED;
use crate::error::Result;
use crate::storage::{KeyRange, Lsn, TreeId};
use crate::txn::Transaction;
use crate::types::codec::damaged;
use crate::types::{Oid, datetime};
use crate::wal::Durability;

const KEPT_PER_DATABASE: usize = 10_000;

/// That of the commit which makes the first databases.
const FIRST_LSN: Lsn = Lsn(1);

pub struct PastDump {
    pub id: String,
    /// The dump that it is an increment to.
    pub follows: Option<String>,
    pub lsn: Lsn,
    pub file: String,
    pub rows: u64,
    pub bytes: u64,
    pub finished_at: i64,
}

impl Instance {
    /// Oldest first, each with its key.
    pub fn past_dumps(&self, txn: &Transaction, database: Oid) -> Result<Vec<(Vec<u8>, PastDump)>> {
        let range = KeyRange::prefix(&database.0.to_be_bytes());
        let mut rows = txn.scan(&txn.latest(), TreeId::PAST_DUMPS, range, false)?;
        let mut dumps = Vec::new();
        while let Some(row) = rows.advance()? {
            let dump =
                PastDump::from_json(row.value).ok_or_else(|| damaged("the record of a dump"))?;
            dumps.push((row.key.to_vec(), dump));
        }
        Ok(dumps)
    }

    /// Returns the LSN of the last commit that changed anything in a database.
    pub fn last_change(&self, database: Oid) -> Lsn {
        let trees = self.engine.store.trees_of(Some(database.0));
        trees.iter().map(|(_, tree)| tree.changed()).max().unwrap_or_default()
    }

    /// In an in-memory server, logs each database that has changed since its last dump.
    pub fn warn_of_undumped_changes(&self, txn: &Transaction) -> Result<()> {
        let shared = self.catalog(SHARED, txn)?;
        if self.engine.store.is_durable() {
            return Ok(());
        }
        for database in shared.databases() {
            let dumped = self.past_dumps(txn, database.oid)?.iter().map(|(_, dump)| dump.lsn).max();
            if self.last_change(database.oid) > dumped.unwrap_or(FIRST_LSN) {
                tracing::warn!(
                    "database {:?} holds changes that no dump has, and they end with this \
                     in-memory server",
                    database.name
                );
            }
        }
        Ok(())
    }

    /// Stores the record outside `txn`, whose commit only waits for it to be durable.
    pub fn record_dump(
        &self,
        txn: &mut Transaction,
        database: Oid,
        mut dump: PastDump,
    ) -> Result<()> {
        dump.finished_at = datetime::clock();
        let engine = self.engine.clone();
        for (key, _) in self.past_dumps(txn, database)?.iter().rev().skip(KEPT_PER_DATABASE - 1) {
            engine.write_autonomously(TreeId::PAST_DUMPS, key, None, Durability::Deferred)?;
        }

        // Keys sort by database and then by time.
        let key =
            [&database.0.to_be_bytes()[..], &dump.finished_at.to_be_bytes(), dump.id.as_bytes()]
                .concat();
        let lsn = engine.write_autonomously(
            TreeId::PAST_DUMPS,
            &key,
            Some(dump.into_json().as_bytes()),
            Durability::Immediate,
        )?;
        txn.depend_on(lsn);
        Ok(())
    }
}
