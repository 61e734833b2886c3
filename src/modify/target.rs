//! A statement's writes to a table and its family: routing rows to partitions, moving them between
//! partitions, and the triggers around each write.

use std::sync::Arc;

use foldhash::HashMap;

use super::errors::{changed_by_trigger, describe_key, on_table};
use super::row_lock::{Purpose, lock_row};
use super::trigger::Event;
use super::{Layout, TableWriter};
use crate::catalog::TriggerEvent::{self, Delete, Insert, Update};
use crate::catalog::deparse::Deparser;
use crate::catalog::{Bound, Name, Partitioning, Relation, RowId, TriggerTiming};
use crate::error::{Error, Result, bail, error};
use crate::executor::after::{Rows, Transition, Work};
use crate::executor::{Context, evaluate_row};
use crate::plan::{LockStrength, LockWait, Planning};
use crate::txn::LockMode;
use crate::types::{Oid, Value};

/// The table that a statement names, or one of its partitions or children.
pub struct Member {
    pub writer: TableWriter,
    /// Leads to the named table.
    pub layout: Layout,
}

impl Member {
    /// A row of the named table in this member's layout.
    fn adopt(&self, row: Vec<Value>) -> Vec<Value> {
        self.layout.inward(row, self.writer.table.columns.len())
    }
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
        Arc::new(Member { writer: TableWriter::new(cx, table.clone()), layout: Layout::default() });
    cx.session.writer_cache.get::<WriterCache>().roots.push(root.clone());
    root
}

/// The table that one statement writes, with the members that its rows have reached so far.
pub struct Target {
    pub root: Arc<Member>,
    members: HashMap<Oid, Arc<Member>>,
    /// The columns that updates set, for triggers with UPDATE OF.
    updated: Vec<Name>,
    /// The statement's kinds of change, if the table has triggers.
    events: Vec<(TriggerEvent, Arc<Transition>)>,
}

/// The values by which a partitioned table routes a row.
pub fn partition_key(cx: &mut Context, table: &Relation, row: &[Value]) -> Result<Vec<Value>> {
    table
        .partitioning
        .iter()
        .flat_map(|partitioning| &partitioning.keys)
        .map(|key| evaluate_row(key, row, cx))
        .collect()
}

fn no_partition(
    cx: &Context,
    table: &Relation,
    partitioning: &Partitioning,
    key: &[Value],
) -> Error {
    let parts = partitioning
        .keys
        .iter()
        .zip(key)
        .map(|(expr, value)| (Deparser::for_table(cx, true, table).text(expr), expr.ty, value));
    let key = describe_key(cx, parts).replacen(")=(", ") = (", 1);
    let error =
        error!(CHECK_VIOLATION, "no partition of relation \"{}\" found for row", table.name)
            .detail(format!("Partition key of the failing row contains {key}."));
    on_table(error, cx, table)
}

impl Target {
    /// `updated` has the positions of the columns that updates set.
    pub fn new(
        cx: &mut Context,
        table: Arc<Relation>,
        updated: impl Iterator<Item = usize>,
    ) -> Self {
        let root = root_of(cx, &table);
        let may_have_triggers = root.writer.has_children || !table.triggers.is_empty();
        let updated = if may_have_triggers {
            updated.map(|position| table.columns[position].field.name.clone()).collect()
        } else {
            Vec::new()
        };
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
        if table.triggers.is_empty() {
            return Ok(());
        }
        for kind in kinds {
            let begun = cx.statement.after.statements.iter().find(|(oid, event, transition)| {
                *oid == table.oid && *event == kind && !transition.is_closed()
            });
            let transition = match begun {
                Some((.., transition)) => transition.clone(),
                None => {
                    let transition = Arc::<Transition>::default();
                    cx.statement.after.statements.push((table.oid, kind, transition.clone()));
                    self.event(&self.root, kind).before_statement(cx)?;
                    transition
                }
            };
            self.events.push((kind, transition));
        }
        Ok(())
    }

    /// Queues the AFTER STATEMENT triggers.
    pub fn end(&mut self, cx: &mut Context) -> Result<()> {
        for (kind, transition) in std::mem::take(&mut self.events).into_iter().rev() {
            // If another part of the statement has queued them already, they move to the end.
            cx.statement.after.checks.retain(|check| match &check.work {
                Work::Trigger {
                    rows: [Value::Null, Value::Null],
                    transition: Some(queued),
                    ..
                } => !Arc::ptr_eq(queued, &transition),
                _ => true,
            });
            self.event(&self.root, kind).queue_after(cx, [None, None], Some(&transition))?;
        }
        Ok(())
    }

    /// The member with this OID, which is locked when first asked for. `None` means the root.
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

    /// Follows a row of the root down to the partition that stores it, and converts it.
    fn route(&mut self, cx: &mut Context, row: Vec<Value>) -> Result<(Arc<Member>, Vec<Value>)> {
        let mut member = self.root.clone();
        if member.writer.table.is_partitioned() {
            member.writer.check_bound(cx, &row)?;
        }
        while let Some(partitioning) = &member.writer.table.partitioning {
            let table = &member.writer.table;
            let key = partition_key(cx, table, &member.adopt(row.clone()))?;
            let Some(partition) = cx.catalog.partition_for(table, &key) else {
                return Err(no_partition(cx, table, partitioning, &key));
            };
            member = self.member(cx, Some(partition.oid))?;
            // A sibling may have been attached while the default was awaited.
            if matches!(member.writer.table.bound, Some(Bound::Default)) {
                member.writer.check_bound(cx, &member.adopt(row.clone()))?;
            }
        }
        let row = member.adopt(row);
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
        let writer = &member.writer;
        let is_routed = !Arc::ptr_eq(&member, &self.root);
        if !writer.table.triggers.is_empty() {
            let event = self.event(&member, Insert);
            if !event.intercept(cx, TriggerTiming::Before, None, Some(&mut row))? {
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
        let Some((_, transition)) = self.events.iter().find(|(event, _)| *event == kind) else {
            return Ok(None);
        };
        let has_transition_tables = table
            .triggers
            .iter()
            .any(|trigger| trigger.old_table.is_some() || trigger.new_table.is_some());
        if !has_transition_tables {
            return Ok(None);
        }
        let [old, new] = rows.map(|row| row.map(|row| member.layout.outward(row)));
        transition.add(table, [old.as_deref(), new.as_deref()])?;
        Ok(Some(transition))
    }

    /// Queues a row's AFTER triggers.
    fn queue_after(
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
        self.queue_after(cx, &member, Insert, [None, Some(&row)])?;
        Ok(Placed { member, id, row })
    }

    /// Fires the BEFORE ROW triggers of an update or a delete. False if one skips the row.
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
            Err(changed_by_trigger())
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
        self.queue_after(cx, &old.member, Delete, [Some(&old.row), None])?;
        Ok(Some(old))
    }

    /// Returns the row as it was written, or `None` if a trigger skips it. With `may_move` it can
    /// go to another partition.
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
        // The row was locked before it was known that it would move, or that a trigger would change
        // its key. Both need the stronger lock.
        let changes_key = || writer.key_columns.iter().any(|&key| new[key] != old.row[key]);
        if moves || (!writer.table.triggers.is_empty() && changes_key()) {
            lock_row(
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
        self.queue_after(cx, &old.member, Update, [Some(&old.row), Some(&new)])?;
        Ok(Some(Placed { row: new, ..old }))
    }

    /// Moves a row to another partition. Row triggers see a delete and an insert. Foreign keys and
    /// transition tables see an update.
    fn relocate(&mut self, cx: &mut Context, old: Placed, new: &[Value]) -> Result<Option<Placed>> {
        let source = &old.member;
        let new = source.layout.outward(new).into_owned();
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
        self.event(&member, Insert).queue_after(cx, [None, Some(&row)], None)?;
        Ok(Some(Placed { member, id, row }))
    }
}
