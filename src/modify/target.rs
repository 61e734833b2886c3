//! A statement's writes to a table and its family: routing rows to partitions, moving them between
//! partitions, and the triggers around each write.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;

use super::trigger::Event;
use super::{Locked, Purpose, TableWriter, describe_key, lock_row, on_table};
use crate::catalog::TriggerEvent::{self, Delete, Insert, Update};
use crate::catalog::deparse::Deparser;
use crate::catalog::{Bound, Name, Relation, RowId, TriggerTiming};
use crate::error::{Result, bail, error};
use crate::executor::after::{Rows, Transition, Work};
use crate::executor::{Context, evaluate_row};
use crate::plan::{LockStrength, LockWait, Planning};
use crate::txn::LockMode;
use crate::types::{Oid, Value};

/// Converts rows between a table and one of its ancestors.
pub struct Layout(Option<Vec<Option<usize>>>);

impl Layout {
    pub fn new(member: &Relation, root: &Relation) -> Self {
        Self((member.oid != root.oid).then(|| member.positions_of(root)))
    }

    pub fn position(&self, in_root: usize) -> usize {
        self.0.as_ref().and_then(|positions| positions[in_root]).unwrap_or(in_root)
    }

    /// The member's row as the ancestor has it.
    pub fn outward<'r>(&self, row: &'r [Value]) -> Cow<'r, [Value]> {
        self.0.as_ref().map_or(row.into(), |positions| {
            positions
                .iter()
                .map(|position| position.map(|position| row[position].clone()).into())
                .collect()
        })
    }

    fn inward(&self, row: Vec<Value>, width: usize) -> Vec<Value> {
        let Some(positions) = &self.0 else { return row };
        let mut own = vec![Value::Null; width];
        positions.iter().zip(row).for_each(|(position, value)| {
            position.iter().for_each(|&position| own[position] = value.clone())
        });
        own
    }
}

pub struct Member {
    pub writer: TableWriter,
    pub layout: Layout,
}

/// A row in the layout of the member that has it.
pub struct Placed {
    pub member: Arc<Member>,
    pub id: RowId,
    pub row: Vec<Value>,
}

/// The tables that a session has lately written, with the version of the catalog that they were
/// found in.
#[derive(Default)]
struct WriterCache {
    catalog_version: u64,
    roots: Vec<Arc<Member>>,
}

fn root_of(cx: &mut Context, table: &Arc<Relation>) -> Arc<Member> {
    const MAX_ROOTS: usize = 16;
    let cache = cx.session.writer_cache.get::<WriterCache>();
    if cache.catalog_version != cx.catalog.version || cache.roots.len() > MAX_ROOTS {
        *cache = WriterCache { catalog_version: cx.catalog.version, roots: Vec::new() };
    }
    if let Some(known) = cache.roots.iter().find(|known| Arc::ptr_eq(&known.writer.table, table)) {
        known.writer.counts.enter(cx.txn.id);
        return known.clone();
    }
    let root =
        Arc::new(Member { writer: TableWriter::new(cx, table.clone()), layout: Layout(None) });
    cx.session.writer_cache.get::<WriterCache>().roots.push(root.clone());
    root
}

pub struct Target {
    pub root: Arc<Member>,
    members: HashMap<Oid, Arc<Member>>,
    updated: Vec<Name>,
    /// The statement's kinds of change, if the table has triggers.
    events: Vec<(TriggerEvent, Arc<Transition>)>,
}

pub fn partition_key(cx: &mut Context, table: &Relation, row: &[Value]) -> Result<Vec<Value>> {
    table
        .partitioning
        .iter()
        .flat_map(|partitioning| &partitioning.keys)
        .map(|key| evaluate_row(key, row, cx))
        .collect()
}

impl Target {
    /// `updated` has the positions of the columns that updates set.
    pub fn new(
        cx: &mut Context,
        table: Arc<Relation>,
        updated: impl Iterator<Item = usize>,
    ) -> Self {
        let root = root_of(cx, &table);
        let updated = updated
            .filter(|_| root.writer.has_children || !table.triggers.is_empty())
            .map(|position| table.columns[position].field.name.clone())
            .collect();
        Self { root, members: HashMap::default(), updated, events: Vec::new() }
    }

    pub fn event<'a>(&'a self, member: &'a Member, kind: TriggerEvent) -> Event<'a> {
        Event { table: &member.writer.table, kind, updated: &self.updated }
    }

    /// Statement triggers fire once for all that a statement, its common tables and its foreign
    /// keys do to a table.
    pub fn begin(
        &mut self,
        cx: &mut Context,
        kinds: impl Iterator<Item = TriggerEvent>,
    ) -> Result<()> {
        let table = self.root.writer.table.clone();
        for kind in kinds.filter(|_| !table.triggers.is_empty()) {
            let known = cx.statement.after.statements.iter().find(|(oid, own, transition)| {
                (*oid, *own) == (table.oid, kind) && !transition.is_closed()
            });
            let (is_new, transition) = (
                known.is_none(),
                known.map(|(.., transition)| transition.clone()).unwrap_or_default(),
            );
            if is_new {
                cx.statement.after.statements.push((table.oid, kind, transition.clone()));
                self.event(&self.root, kind).before_statement(cx)?;
            }
            self.events.push((kind, transition));
        }
        Ok(())
    }

    pub fn end(&mut self, cx: &mut Context) -> Result<()> {
        for (kind, transition) in std::mem::take(&mut self.events).into_iter().rev() {
            cx.statement.after.checks.retain(|check| !matches!(&check.work, Work::Trigger { rows: [Value::Null, Value::Null], transition: Some(own), .. } if Arc::ptr_eq(own, &transition)));
            self.event(&self.root, kind).queue_after(cx, [None, None], Some(&transition))?;
        }
        Ok(())
    }

    pub fn member(&mut self, cx: &mut Context, oid: Option<Oid>) -> Result<Arc<Member>> {
        let Some(oid) = oid.filter(|&oid| oid != self.root.writer.table.oid) else {
            return Ok(self.root.clone());
        };
        if let Some(known) = self.members.get(&oid) {
            return Ok(known.clone());
        }
        let table = cx.open_oid(oid, LockMode::RowExclusive)?;
        let member = Member {
            layout: Layout::new(&table, &self.root.writer.table),
            writer: TableWriter::new(cx, table),
        };
        Ok(self.members.entry(oid).or_insert(Arc::new(member)).clone())
    }

    fn route(&mut self, cx: &mut Context, row: Vec<Value>) -> Result<(Arc<Member>, Vec<Value>)> {
        let mut member = self.root.clone();
        if member.writer.table.is_partitioned() {
            member.writer.check_bound(cx, &row)?;
        }
        while let Some(partitioning) = &member.writer.table.partitioning {
            let table = &member.writer.table;
            let key =
                partition_key(cx, table, &member.layout.inward(row.clone(), table.columns.len()))?;
            let Some(partition) =
                cx.catalog.partition_for(table, &key).map(|partition| partition.oid)
            else {
                let parts = partitioning.keys.iter().zip(&key).map(|(key, value)| {
                    (Deparser::for_table(cx, true, table).text(key), key.ty, value)
                });
                let detail = format!(
                    "Partition key of the failing row contains {}.",
                    describe_key(cx, parts).replacen(")=(", ") = (", 1)
                );
                return Err(on_table(
                    error!(
                        CHECK_VIOLATION,
                        "no partition of relation \"{}\" found for row", table.name
                    )
                    .detail(detail),
                    cx,
                    table,
                ));
            };
            member = self.member(cx, Some(partition))?;
            // A sibling may have been attached while the default was awaited.
            if matches!(member.writer.table.bound, Some(Bound::Default)) {
                member.writer.check_bound(
                    cx,
                    &member.layout.inward(row.clone(), member.writer.table.columns.len()),
                )?;
            }
        }
        let row = member.layout.inward(row, member.writer.table.columns.len());
        Ok((member, row))
    }

    /// Finds where a row of the root goes, and makes it ready to be inserted there. `None` if a
    /// trigger skips it.
    pub fn admit(
        &mut self,
        cx: &mut Context,
        row: Vec<Value>,
    ) -> Result<Option<(Arc<Member>, Vec<Value>)>> {
        let (member, mut row) = self.route(cx, row)?;
        let (writer, is_routed) = (&member.writer, !Arc::ptr_eq(&member, &self.root));
        if !writer.table.triggers.is_empty() {
            if !self.event(&member, Insert).intercept(
                cx,
                TriggerTiming::Before,
                None,
                Some(&mut row),
            )? {
                return Ok(None);
            }
            if is_routed && !writer.is_within_bound(cx, &row)? {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "moving row to another partition during a BEFORE FOR EACH ROW trigger is not \
                     supported"
                );
            }
        }
        writer.complete(cx, &mut row)?;
        if !is_routed {
            writer.check_bound(cx, &row)?;
        }
        Ok(Some((member, row)))
    }

    /// Records a change for the transition tables of the statement's `kind` of change.
    fn capture(
        &self,
        kind: TriggerEvent,
        member: &Member,
        rows: Rows<'_>,
    ) -> Result<Option<&Arc<Transition>>> {
        let table = &self.root.writer.table;
        let is_wanted = |(own, _): &&(TriggerEvent, _)| {
            *own == kind
                && table
                    .triggers
                    .iter()
                    .any(|trigger| trigger.old_table.is_some() || trigger.new_table.is_some())
        };
        let Some((_, transition)) = self.events.iter().find(is_wanted) else { return Ok(None) };
        let [old, new] = rows.map(|row| row.map(|row| member.layout.outward(row)));
        transition.add(table, [old.as_deref(), new.as_deref()]).map(|()| Some(transition))
    }

    fn after(
        &self,
        cx: &mut Context,
        member: &Member,
        kind: TriggerEvent,
        rows: Rows<'_>,
    ) -> Result<()> {
        if self.events.is_empty() && member.writer.table.triggers.is_empty() {
            return Ok(());
        }
        let transition = self.capture(kind, member, rows)?;
        self.event(member, kind).queue_after(cx, rows, transition)
    }

    /// For a row from [`Self::admit`].
    pub fn insert(&self, cx: &mut Context, member: Arc<Member>, row: Vec<Value>) -> Result<Placed> {
        let id = member.writer.insert(cx, &row)?;
        self.after(cx, &member, Insert, [None, Some(&row)]).map(|()| Placed { member, id, row })
    }

    /// False if a trigger skips the row.
    fn intercept(
        &self,
        cx: &mut Context,
        old: &Placed,
        kind: TriggerEvent,
        new: Option<&mut Vec<Value>>,
    ) -> Result<bool> {
        let writer = &old.member.writer;
        if writer.table.triggers.is_empty() {
            return Ok(true);
        }
        let stamp = writer.own_stamp(cx, old.id);
        let goes_on = self.event(&old.member, kind).intercept(
            cx,
            TriggerTiming::Before,
            Some(&old.row),
            new,
        )?;
        if goes_on && writer.own_stamp(cx, old.id) != stamp {
            Err(super::changed_by_trigger())
        } else {
            Ok(goes_on)
        }
    }

    /// The caller holds the row's lock, as for an update.
    pub fn delete(&self, cx: &mut Context, old: Placed) -> Result<Option<Placed>> {
        if !self.intercept(cx, &old, Delete, None)? {
            return Ok(None);
        }
        let writer = &old.member.writer;
        writer.change(cx, old.id, Some(&old.row), None)?;
        writer.queue_references(cx, &old.row, None);
        self.after(cx, &old.member, Delete, [Some(&old.row), None]).map(|()| Some(old))
    }

    pub fn update(
        &mut self,
        cx: &mut Context,
        old: Placed,
        mut new: Vec<Value>,
        may_move: bool,
    ) -> Result<Option<Placed>> {
        if !self.intercept(cx, &old, Update, Some(&mut new))? {
            return Ok(None);
        }
        let writer = &old.member.writer;
        let moves = !writer.is_within_bound(cx, &new)?;
        if moves
            || !writer.table.triggers.is_empty()
                && writer.key_columns.iter().any(|&position| new[position] != old.row[position])
        {
            let _: Locked = lock_row(
                cx,
                &writer.table,
                old.id,
                LockStrength::Update,
                LockWait::Block,
                &cx.txn.latest(),
                Purpose::Lock,
            )?;
        }
        if moves && !may_move {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "invalid ON UPDATE specification: the row would move to another partition"
            );
        }
        if moves {
            return self.relocate(cx, old, &new);
        }
        writer.complete(cx, &mut new)?;
        writer.change(cx, old.id, Some(&old.row), Some(&new))?;
        self.after(cx, &old.member, Update, [Some(&old.row), Some(&new)])
            .map(|()| Some(Placed { row: new, ..old }))
    }

    /// Row triggers see a delete and an insert. Foreign keys and transition tables see an update.
    fn relocate(&mut self, cx: &mut Context, old: Placed, new: &[Value]) -> Result<Option<Placed>> {
        let (source, new) = (&old.member, old.member.layout.outward(new).into_owned());
        self.root.writer.check_bound(cx, &new)?;
        if !self.intercept(cx, &old, Delete, None)? {
            return Ok(None);
        }
        source.writer.change(cx, old.id, Some(&old.row), None)?;
        cx.instance.note_move(cx.catalog.tree(&source.writer.table), old.id, true);
        self.capture(Update, source, [Some(&old.row), None])?;
        self.event(source, Delete).queue_after(cx, [Some(&old.row), None], None)?;
        let admitted = self.admit(cx, new)?;
        source.writer.queue_references(
            cx,
            &old.row,
            admitted.as_ref().map(|(member, row)| (&*member.writer.table, &row[..])),
        );
        let Some((member, row)) = admitted else { return Ok(None) };
        let id = member.writer.insert(cx, &row)?;
        self.capture(Update, &member, [None, Some(&row)])?;
        self.event(&member, Insert)
            .queue_after(cx, [None, Some(&row)], None)
            .map(|()| Some(Placed { member, id, row }))
    }
}
