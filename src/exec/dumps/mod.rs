//! What the server does for `hyrax dump`, and its record of past dumps.
//!
//! The dump is a client, which reads rows with ordinary queries in one snapshot. It asks here for
//! what those cannot tell it: the steps that make the schema, the LSN of its snapshot, and the LSN
//! that last wrote a row. An increment holds the rows written after the LSN of the dump before it.
//! So that LSN must be the snapshot's own: with a later one, the commits between the two would be
//! in neither file.
//!
//! A finished dump is recorded outside any transaction, for `hyrax_dumps` and for the warning that
//! an in-memory server gives when it stops with changes that no dump has.

mod format;

use super::{Context, Instance, script};
use crate::catalog::{RowId, SHARED};
use crate::error::{Error, Result, bail};
use crate::functions::DumpRequest;
use crate::mvcc::Version;
use crate::storage::{KeyRange, Lsn, TreeId};
use crate::txn::{Transaction, View};
use crate::types::codec::damaged;
use crate::types::{Oid, Value, datetime};
use crate::wal::Durability;

/// By the database, the time and the id.
const DUMPS_TREE: TreeId = TreeId { database: 0, file: 4 };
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
    pub(super) fn past_dumps(
        &self,
        txn: &Transaction,
        database: Oid,
    ) -> Result<Vec<(Vec<u8>, PastDump)>> {
        let (mut rows, mut dumps) = (
            txn.scan(
                &txn.latest(),
                DUMPS_TREE,
                KeyRange::prefix(&database.0.to_be_bytes()),
                false,
            )?,
            Vec::new(),
        );
        while let Some(row) = rows.advance()? {
            dumps.push((
                row.key.to_vec(),
                PastDump::from_json(row.value).ok_or_else(|| damaged("the record of a dump"))?,
            ));
        }
        Ok(dumps)
    }

    pub(super) fn last_change(&self, database: Oid) -> Lsn {
        self.engine
            .store
            .trees_of(Some(database.0))
            .iter()
            .map(|(_, tree)| tree.changed())
            .max()
            .unwrap_or_default()
    }

    pub(super) fn warn_of_undumped_changes(&self, txn: &Transaction) -> Result<()> {
        for database in
            self.catalog(SHARED, txn)?.databases().filter(|_| !self.engine.store.is_durable())
        {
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
}

impl Context {
    pub(super) fn serve_dump(&mut self, request: DumpRequest<'_>) -> Result<Vec<Value>> {
        match request {
            DumpRequest::Script => {
                // The next value of any sequence is then a change that the log has.
                self.instance
                    .counters
                    .settle(&self.instance.engine, |id| id.database == self.database().0)?;
                self.is_dumping = true;
                let steps = script::steps(self);
                self.is_dumping = false;
                steps?
                    .into_iter()
                    .map(|step| {
                        serde_json::to_string(&script::format::Step::from(step))
                            .map(Value::from)
                            .map_err(Error::internal)
                    })
                    .collect()
            }
            DumpRequest::Snapshot => Ok(vec![(self.dump_view()?.lsn().0 as i64).into()]),
            DumpRequest::RowVersion { table, row } => {
                let (table, view) = (self.readable_table(table)?, self.dump_view()?);
                let version =
                    self.txn.get(&view, table, &RowId(row).key(), |_, version| version)?;
                Ok(vec![if let Some(Version::Committed(lsn)) = version {
                    (lsn.0 as i64).into()
                } else {
                    Value::Null
                }])
            }
            DumpRequest::Record(json) => self.record_dump(json).map(|()| vec![Value::VOID]),
        }
    }

    /// The snapshot that the dump's queries read. The latest one would have commits that the dump
    /// lacks.
    fn dump_view(&mut self) -> Result<View> {
        match &self.view {
            Some(view) => Ok(view.clone()),
            None => self.txn.next_view(),
        }
    }

    fn readable_table(&self, oid: Oid) -> Result<TreeId> {
        let table = self.catalog.relation(oid)?;
        if !self.may_see_rows(table) {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied for table {}", table.name);
        }
        Ok(self.catalog.tree(table))
    }

    /// Only one who could have made a dump may say so.
    fn record_dump(&mut self, json: &str) -> Result<()> {
        self.catalog
            .relations()
            .filter(|own| own.is_table() && !own.is_temporary())
            .try_for_each(|own| self.readable_table(own.oid).map(drop))?;
        let Some(mut dump) = PastDump::from_json(json.as_bytes())
            .filter(|dump| json.len() < 8192 && dump.lsn <= self.txn.latest().lsn())
        else {
            bail!(INVALID_PARAMETER_VALUE, "invalid description of a dump")
        };
        dump.finished_at = datetime::clock();
        let engine = self.txn.engine.clone();
        for (key, _) in self
            .instance
            .past_dumps(&self.txn, self.database())?
            .iter()
            .rev()
            .skip(KEPT_PER_DATABASE - 1)
        {
            engine.write_autonomously(DUMPS_TREE, key, None, Durability::Deferred)?;
        }
        let key = [
            &self.database().0.to_be_bytes()[..],
            &dump.finished_at.to_be_bytes(),
            dump.id.as_bytes(),
        ]
        .concat();
        let lsn = engine.write_autonomously(
            DUMPS_TREE,
            &key,
            Some(dump.into_json().as_bytes()),
            Durability::Immediate,
        )?;
        self.txn.depend_on(lsn);
        Ok(())
    }
}
