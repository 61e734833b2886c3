//! Applying one of the primary's transactions as one local commit.

use std::sync::Arc;

use foldhash::HashMap;

use super::continuity::Landmark;
use super::ingest::Ingest;
use super::ledger::{self, Copied};
use super::pgoutput::{Attribute, Cell, Commit, Message};
use super::replay::{Cells, Replayer};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::types::Value;
use crate::wal::Durability;

/// A table as the stream has described it.
struct Target {
    copied: Arc<Copied>,
    replayer: Replayer,
    /// For each value that is sent, its position and whether it is part of the key.
    layout: Vec<(usize, bool)>,
}

/// What has been learnt from one stream, and the transaction that it is in.
#[derive(Default)]
pub struct Applier {
    /// The columns of each table, by its OID on the primary.
    described: HashMap<u32, Vec<Attribute>>,
    targets: HashMap<u32, Target>,
    /// The last two tables that were described since the last change.
    introduced: [Option<u32>; 2],
    /// The transaction that is being applied.
    pub open: Option<Commit>,
    /// Whether it has had a change. One with none is sent only if it happens to be large.
    has_changes: bool,
    /// How many rows of each table it has changed.
    counts: HashMap<u32, u64>,
}

impl Applier {
    /// Whether a partition's changes carry all of the root's key. One with no key has only inserts.
    fn names_rows_alike(&self, root: u32, partition: u32) -> bool {
        let key = |oid: u32| -> Vec<&str> {
            let attributes = self.described.get(&oid).into_iter().flatten();
            attributes
                .filter(|attribute| attribute.is_key)
                .map(|attribute| attribute.name.as_str())
                .collect()
        };
        let (needed, sent) = (key(root), key(partition));
        sent.is_empty() || !needed.is_empty() && needed.iter().all(|name| sent.contains(name))
    }
}

impl Target {
    /// Fails unless the stream sends the columns that the copy has.
    fn new(cx: &Context, copied: Arc<Copied>, attributes: &[Attribute]) -> Result<Self> {
        let mut sent = attributes.iter().peekable();
        let mut layout = Vec::new();
        for (position, column) in copied.definition.columns.iter().enumerate() {
            let is_same = |sent: &&Attribute| {
                (&sent.name, sent.type_oid, sent.typmod)
                    == (&column.name, column.type_oid, column.typmod)
            };
            match sent.next_if(is_same) {
                Some(attribute) => layout.push((position, attribute.is_key)),
                // These are sent only with `publish_generated_columns`.
                None if column.is_generated => {}
                None => bail!(DATATYPE_MISMATCH, "its columns have changed"),
            }
        }
        if sent.next().is_some() {
            bail!(DATATYPE_MISMATCH, "its columns have changed");
        }
        Ok(Self { replayer: Replayer::new(cx, copied.local)?, layout, copied })
    }

    /// Parses the values that were sent, or with `only_key` those that name the row.
    fn cells(&self, cx: &Context, sent: &[Cell<'_>], only_key: bool) -> Result<Cells> {
        let wanted = self.layout.iter().zip(sent).filter(|((_, is_key), cell)| {
            (*is_key || !only_key) && !matches!(cell, Cell::Unchanged)
        });
        let value = |position: usize, cell: &Cell<'_>| {
            if let Cell::Text(text) = cell {
                self.replayer.table().columns[position].field.ty.parse(text, cx)
            } else {
                Ok(Value::Null)
            }
        };
        wanted.map(|(&(position, _), cell)| Ok((position, value(position, cell)?))).collect()
    }
}

impl Ingest {
    /// Begins the local transaction for one of the primary's.
    pub fn begin(&mut self, applier: &mut Applier, commit: Commit) {
        self.session.context().begin();
        applier.open = Some(commit);
        applier.has_changes = false;
    }

    /// Takes in a description of a table, or makes a change.
    pub fn apply(&mut self, applier: &mut Applier, message: Message<'_>) -> Result<()> {
        self.check_source(applier, &message);
        match message {
            Message::Relation { oid, attributes } => {
                applier.described.insert(oid, attributes);
                applier.targets.remove(&oid);
                applier.introduced = [applier.introduced[1], Some(oid)];
                Ok(())
            }
            Message::Truncate(tables) => tables.into_iter().try_for_each(|table| {
                self.change(applier, table, |cx, target| target.replayer.clear(cx))
            }),
            Message::Change { table, is_insert, old, new } => {
                self.change(applier, table, |cx, target| {
                    let identity = match old.as_ref().or(new.as_ref()) {
                        Some(sent) if !is_insert => Some(target.cells(cx, sent, true)?),
                        _ => None,
                    };
                    if identity.as_ref().is_some_and(Vec::is_empty) && !target.layout.is_empty() {
                        bail!(DATATYPE_MISMATCH, "the primary changed a row without naming it");
                    }
                    let new = new.as_ref().map(|sent| target.cells(cx, sent, false)).transpose()?;
                    target.replayer.change(cx, identity.as_ref(), new)
                })
            }
            _ => Ok(()),
        }
    }

    /// Gives up the copies that a change from an unknown partition has spoilt. A partition's
    /// changes can be published as its root's. Before the first, the stream describes the root and
    /// then the partition. That is the only trace of a partition that came and went between two
    /// looks at the catalog.
    pub fn check_source(&mut self, applier: &mut Applier, message: &Message<'_>) {
        if !matches!(message, Message::Change { .. } | Message::Truncate(_)) {
            return;
        }
        let (&Message::Change { table, .. }, [Some(root), Some(partition)]) =
            (message, std::mem::take(&mut applier.introduced))
        else {
            return;
        };
        if root != table || partition == table {
            return;
        }
        if let Some(copied) = self.receiver(applier, root) {
            if !copied.source.partitions.contains(&partition) {
                self.give_up(applier, root, &copied, "its partitions have changed");
            } else if applier.names_rows_alike(root, partition) {
                return;
            } else {
                self.give_up(applier, root, &copied, "a partition had another replica identity");
            }
        }

        let holds = |oid: u32, copied: &Copied| {
            oid == partition || copied.source.partitions.contains(&partition)
        };
        let oids: Vec<u32> = self.follower.state.lock().tables.keys().copied().collect();
        for oid in oids {
            if let Some(copied) = self.receiver(applier, oid).filter(|copied| holds(oid, copied)) {
                self.give_up(
                    applier,
                    oid,
                    &copied,
                    "its changes were published under another name",
                );
            }
        }
    }

    /// The copy of a table, if it is to take the changes of the open transaction.
    fn receiver(&self, applier: &Applier, table: u32) -> Option<Arc<Copied>> {
        let commit = applier.open?;
        let copied = match applier.targets.get(&table) {
            Some(target) => target.copied.clone(),
            None => self.follower.state.lock().tables.get(&table)?.copied.clone()?,
        };
        let has_it_already = commit.lsn < copied.at.inserted && copied.at.seen.sees(commit.xid);
        (copied.fault.is_none() && !has_it_already).then_some(copied)
    }

    fn give_up(&mut self, applier: &mut Applier, table: u32, copied: &Copied, reason: &str) {
        applier.targets.remove(&table);
        self.note_fault(table, copied, reason);
    }

    /// Marks a copy as spoilt, within the open transaction. The table stops being read, and is
    /// copied again.
    pub fn note_fault(&mut self, table: u32, copied: &Copied, reason: &str) {
        tracing::info!(table = copied.definition.name, reason, "a table will be copied again");
        let faulty = Copied { fault: Some(reason.to_owned()), ..copied.clone() };
        ledger::put_table(&mut self.session.context().txn, table, &faulty);
        let mut state = self.follower.state.lock();
        state.tables.entry(table).or_default().copied = Some(Arc::new(faulty));
        state.renew_mirrors();
        self.follower.announce();
    }

    /// Does `work` on a table's copy. A copy that cannot take it is marked as spoilt.
    fn change(
        &mut self,
        applier: &mut Applier,
        table: u32,
        work: impl FnOnce(&mut Context, &Target) -> Result<()>,
    ) -> Result<()> {
        if applier.open.is_none() {
            bail!(PROTOCOL_VIOLATION, "the primary sent a change outside a transaction");
        }
        applier.has_changes = true;
        let Some(copied) = self.receiver(applier, table) else { return Ok(()) };
        let cx = self.session.context();
        let target = match applier.targets.remove(&table) {
            Some(target) => Ok(target),
            None => {
                let attributes = applier.described.get(&table).map_or(&[][..], Vec::as_slice);
                Target::new(cx, copied.clone(), attributes)
            }
        };
        match target.and_then(|target| work(cx, &target).map(|()| target)) {
            Ok(target) => {
                applier.targets.insert(table, target);
                *applier.counts.entry(table).or_default() += 1;
            }
            // These are no fault of the table.
            Err(error) if matches!(&error.code.as_str()[..2], "53" | "57" | "58") => {
                return Err(error);
            }
            Err(error) => self.note_fault(table, &copied, &error.message),
        }
        Ok(())
    }

    /// Commits the open transaction with its position. That need not wait for the disk: what a
    /// crash loses has not been confirmed, and is sent again.
    pub async fn commit(&mut self, applier: &mut Applier, end_lsn: u64) -> Result<()> {
        let Some(commit) = applier.open.take() else {
            bail!(PROTOCOL_VIOLATION, "the primary sent a commit outside a transaction")
        };
        self.note_applied(end_lsn);
        let txn = &mut self.session.context().txn;
        let landmark = if applier.has_changes { Landmark::Commit(commit) } else { self.landmark };
        ledger::put_landmark(txn, landmark);
        ledger::put_recent(txn, commit.xid);
        txn.durability = Durability::Deferred;
        txn.commit().await?;

        self.applied = end_lsn;
        self.landmark = landmark;
        let mut state = self.follower.state.lock();
        state.history.push(commit.xid, self.follower.engine.store.published());
        for (oid, count) in applier.counts.drain() {
            let table = state.tables.entry(oid).or_default();
            table.changes += count;
            table.applied_lsn = end_lsn;
        }
        Ok(())
    }
}
