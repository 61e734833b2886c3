//! Applying one of the primary's transactions as one local commit.

use std::sync::Arc;

use foldhash::HashMap;

use super::ingest::Ingest;
use super::ledger::{self, Copied};
use super::pgoutput::{Attribute, Cell, Message};
use crate::error::{Result, bail};
use crate::exec::{Context, Replayer};
use crate::types::Value;
use crate::wal::Durability;

/// A table as the stream has described it.
struct Target {
    copied: Arc<Copied>,
    replayer: Replayer,
    /// For each value that is sent, its position and whether it is part of the key.
    layout: Vec<(usize, bool)>,
}

/// The state of one connection.
#[derive(Default)]
pub struct Applier {
    described: HashMap<u32, Vec<Attribute>>,
    targets: HashMap<u32, Target>,
    /// Its id and the start of its commit record.
    pub open: Option<(u32, u64)>,
    /// How many rows of each table it has changed.
    counts: HashMap<u32, u64>,
}

impl Target {
    fn new(cx: &Context, copied: Arc<Copied>, attributes: &[Attribute]) -> Result<Self> {
        let sent = || copied.definition.columns.iter().enumerate().filter(|(_, column)| !column.is_generated);
        if !sent()
            .map(|(_, own)| (&own.name, own.type_oid, own.modifier))
            .eq(attributes.iter().map(|own| (&own.name, own.type_oid, own.modifier)))
        {
            bail!(DATATYPE_MISMATCH, "its columns have changed");
        }
        let layout = sent().zip(attributes).map(|((position, _), attribute)| (position, attribute.is_key)).collect();
        Ok(Self { replayer: Replayer::new(cx, copied.local)?, layout, copied })
    }

    fn cells(&self, cx: &Context, sent: &[Cell<'_>], only_key: bool) -> Result<Vec<(usize, Value)>> {
        let wanted = self
            .layout
            .iter()
            .zip(sent)
            .filter(|((_, is_key), cell)| (*is_key || !only_key) && !matches!(cell, Cell::Unchanged));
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
    pub fn begin(&mut self, applier: &mut Applier, xid: u32, commit_lsn: u64) {
        self.session.cx.begin();
        applier.open = Some((xid, commit_lsn));
    }

    pub fn apply(&mut self, applier: &mut Applier, message: Message<'_>) -> Result<()> {
        match message {
            Message::Relation { oid, attributes } => {
                applier.described.insert(oid, attributes);
                applier.targets.remove(&oid);
                Ok(())
            }
            Message::Truncate(tables) => tables
                .into_iter()
                .try_for_each(|table| self.change(applier, table, |cx, target| target.replayer.clear(cx))),
            Message::Change { table, is_insert, old, new } => self.change(applier, table, |cx, target| {
                let identity = old
                    .as_ref()
                    .or(new.as_ref())
                    .filter(|_| !is_insert)
                    .map(|sent| target.cells(cx, sent, true))
                    .transpose()?;
                let new = new.as_ref().map(|sent| target.cells(cx, sent, false)).transpose()?;
                target.replayer.change(cx, identity.as_ref(), new)
            }),
            _ => Ok(()),
        }
    }

    /// A table that cannot take a change stops being read, and is copied again.
    fn change(
        &mut self,
        applier: &mut Applier,
        table: u32,
        work: impl FnOnce(&mut Context, &Target) -> Result<()>,
    ) -> Result<()> {
        let Some((xid, commit_lsn)) = applier.open else {
            bail!(PROTOCOL_VIOLATION, "the primary sent a change outside a transaction")
        };
        let copied = match applier.targets.get(&table) {
            Some(target) => Some(target.copied.clone()),
            None => self
                .follower
                .state
                .lock()
                .tables
                .get(&table)
                .and_then(|own| own.copied.clone())
                .filter(|copied| copied.fault.is_none()),
        };
        let Some(copied) = copied.filter(|copied| commit_lsn >= copied.overlap_end || !copied.at.seen.sees(xid)) else {
            return Ok(());
        };
        let cx = &mut self.session.cx;
        let known = applier.targets.remove(&table);
        let target = known.map_or_else(
            || Target::new(cx, copied.clone(), applier.described.get(&table).map_or(&[], Vec::as_slice)),
            Ok,
        );
        match target.and_then(|target| work(cx, &target).map(|()| target)) {
            Ok(target) => {
                applier.targets.insert(table, target);
                *applier.counts.entry(table).or_default() += 1;
            }
            // These are no fault of the table.
            Err(error) if matches!(&error.code.as_str()[..2], "53" | "57" | "58") => return Err(error),
            Err(error) => {
                tracing::info!(table = copied.definition.name, reason = error.message, "a table will be copied again");
                let faulty = Copied { fault: Some(error.message.clone()), ..Copied::clone(&copied) };
                ledger::put_table(&mut cx.txn, table, &faulty);
                let mut state = self.follower.state.lock();
                state.tables.entry(table).or_default().copied = Some(Arc::new(faulty));
                state.renew_mirrors();
                self.follower.announce();
            }
        }
        Ok(())
    }

    /// It need not wait for the disk: what a crash loses has not been confirmed, and is sent again.
    pub async fn commit(&mut self, applier: &mut Applier, end_lsn: u64) -> Result<()> {
        let Some((xid, _)) = applier.open.take() else {
            bail!(PROTOCOL_VIOLATION, "the primary sent a commit outside a transaction")
        };
        self.note_applied(end_lsn);
        let txn = &mut self.session.cx.txn;
        ledger::put_recent(txn, xid);
        txn.durability = Durability::Deferred;
        txn.commit().await?;
        self.applied = end_lsn;
        let mut state = self.follower.state.lock();
        state.history.push(xid, self.follower.engine.store.published());
        for (oid, count) in applier.counts.drain() {
            let table = state.tables.entry(oid).or_default();
            (table.changes, table.applied_lsn) = (table.changes + count, end_lsn);
        }
        Ok(())
    }
}
