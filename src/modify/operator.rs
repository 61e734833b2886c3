//! The operator of INSERT, UPDATE, DELETE and MERGE, which writes a row for each that its input
//! finds. A row that has changed since the snapshot is tested again, as `recheck` explains.

use std::sync::Arc;

use foldhash::HashSet;

use super::errors::changed_by_trigger;
use super::recheck::{Guarded, current_member, current_row_id, load_registers, still_qualifies};
use super::row_lock::{Locked, Purpose, lock_row};
use super::target::{Member, Placed, Target};
use crate::catalog::{ColumnId, Expr, Generation, Name, RowId, TriggerEvent, TriggerTiming, XMAX};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::eval::Values;
use crate::executor::operator::{Boxed, Operator, Run};
use crate::executor::{Context, read_row};
use crate::mvcc::Version;
use crate::plan::{Action, LockStrength, LockWait, Modify, OnConflict, Stage, Write};
use crate::types::{Oid, Value};

fn event_of(write: &Write) -> Option<TriggerEvent> {
    match write {
        Write::Insert(_) => Some(TriggerEvent::Insert),
        Write::Update(_) => Some(TriggerEvent::Update),
        Write::Delete => Some(TriggerEvent::Delete),
        Write::Nothing => None,
    }
}

fn writes(modify: &Modify) -> impl Iterator<Item = &Write> {
    modify
        .actions
        .iter()
        .chain(modify.on_conflict.iter().map(|clause| &clause.action))
        .map(|action| &action.write)
}

/// `row` with the values assigned to it.
fn assign<'p>(
    mut row: Vec<Value>,
    member: &Member,
    values: &'p [(usize, Expr)],
    run: &mut Run<'p>,
    cx: &mut Context,
) -> Result<Vec<Value>> {
    for (position, value) in values {
        row[member.layout.position(*position)] = run.eval(value, cx)?;
    }
    Ok(row)
}

fn load_row(run: &mut Run<'_>, columns: &[(usize, ColumnId)], member: &Member, row: &[Value]) {
    load_registers(run, columns, &member.writer.table, &member.layout, row);
}

/// How ON CONFLICT has dealt with a row that stood in the way.
enum Resolution {
    /// With the row that was written, if one was.
    Resolved(Option<Placed>),
    /// That row has changed meanwhile, so the insert is to be tried again.
    Retry,
}

pub struct ModifyTable<'p> {
    input: Guarded<'p>,
    modify: &'p Modify,
    target: Target,
    /// Whether the last row was an insert that became an update.
    was_conflict: bool,
    /// Kept where triggers could write rows too, to tell theirs from the statement's own.
    written: HashSet<(Oid, RowId)>,
}

impl<'p> ModifyTable<'p> {
    pub fn new(
        input: Boxed<'p>,
        modify: &'p Modify,
        columns: &'p [ColumnId],
        cx: &mut Context,
    ) -> Result<Self> {
        let updated = writes(modify)
            .flat_map(|write| if let Write::Update(values) = write { &values[..] } else { &[] })
            .map(|(position, _)| *position);
        let table = cx.catalog.relation(modify.target.table)?.clone();
        let target = Target::new(cx, table, updated);
        Ok(Self {
            input: Guarded::new(input, columns),
            modify,
            target,
            was_conflict: false,
            written: HashSet::default(),
        })
    }

    /// The first action whose condition holds. Only MERGE has several.
    fn choose(&self, is_matched: bool, run: &mut Run<'p>, cx: &mut Context) -> Result<&'p Write> {
        for Action { condition, write, .. } in
            self.modify.actions.iter().filter(|action| action.is_matched == is_matched)
        {
            if run.test(condition, cx)? {
                return Ok(write);
            }
        }
        Ok(&Write::Nothing)
    }

    /// Tests the row in the target's registers against the policies and views' options of a stage.
    fn check(&self, stage: Stage, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        for check in &self.modify.checks {
            if check.stage == stage && !run.test([&check.condition], cx)? {
                return Err(self.violation(stage, check.name.as_ref()));
            }
        }
        Ok(())
    }

    fn violation(&self, stage: Stage, name: Option<&Name>) -> Error {
        let name = name.map(|name| format!(" \"{name}\"")).unwrap_or_default();
        if stage == Stage::InView {
            return error!(
                WITH_CHECK_OPTION_VIOLATION,
                "new row violates check option for view{name}"
            );
        }
        if stage == Stage::Conflicting {
            return error!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "conflicting row is not visible through view{name}"
            );
        }
        let is_old = matches!(stage, Stage::ToUpdate | Stage::ToDelete);
        let subject = if is_old && self.modify.is_merge { "target" } else { "new" };
        let clause = if is_old { " (USING expression)" } else { "" };
        error!(
            INSUFFICIENT_PRIVILEGE,
            "{subject} row violates row-level security policy{name}{clause} for table \"{}\"",
            self.target.root.writer.table.name
        )
    }

    /// Policies are tested before constraints, unless triggers or generated columns may yet change
    /// the row.
    fn update(
        &mut self,
        old: Placed,
        new: Vec<Value>,
        may_move: bool,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Option<Placed>> {
        if self.modify.checks.is_empty() {
            return self.target.update(cx, old, new, may_move);
        }
        let table = &old.member.writer.table;
        if table.triggers.is_empty()
            && table.columns.iter().all(|column| column.generation != Generation::Stored)
        {
            load_row(run, &self.modify.target.columns, &old.member, &new);
            self.check(Stage::Updated, run, cx)?;
            return self.target.update(cx, old, new, may_move);
        }
        let written = self.target.update(cx, old, new, may_move)?;
        if let Some(Placed { member, row, .. }) = &written {
            load_row(run, &self.modify.target.columns, member, row);
            self.check(Stage::Updated, run, cx)?;
        }
        Ok(written)
    }

    /// Has a view's INSTEAD OF triggers do the write.
    fn write_instead(
        &self,
        old: &'p [Expr],
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Option<Placed>> {
        let member = self.target.root.clone();
        let action = &self.modify.actions[0];
        let old = if action.is_matched {
            run.eval_all(old, cx)?.into_vec()
        } else {
            vec![Value::Null; member.writer.table.columns.len()]
        };
        let mut new = if let Write::Insert(values) | Write::Update(values) = &action.write {
            Some(assign(old.clone(), &member, values, run, cx)?)
        } else {
            None
        };
        let event =
            self.target.event(&member, event_of(&action.write).unwrap_or(TriggerEvent::Insert));
        let is_done = event.intercept(
            cx,
            TriggerTiming::InsteadOf,
            action.is_matched.then_some(&old[..]),
            new.as_mut(),
        )?;
        Ok(is_done.then(|| Placed { member, id: RowId(0), row: new.unwrap_or(old) }))
    }

    /// Returns the row as it was written, if one was.
    fn write(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<Option<Placed>> {
        let Modify { target, recheck, is_merge, actions, .. } = self.modify;
        let can_match = *is_merge || actions[0].is_matched;
        let id = match current_row_id(run, target) {
            Some(id) if can_match => id,
            _ => return self.insert(run, cx),
        };
        let member = self.target.member(cx, current_member(run, target))?;
        let table = &member.writer.table;
        // The version that the registers hold, once it is locked.
        let mut loaded = None;
        loop {
            let write = self.choose(true, run, cx)?;
            let (strength, changes) = match write {
                Write::Update(values) => strength_for(&member, values, id, run, cx)?,
                Write::Delete => (LockStrength::Update, None),
                Write::Nothing | Write::Insert(_) => return Ok(None),
            };
            let locked =
                lock_row(cx, table, id, strength, LockWait::Block, run.view(), Purpose::Write)?;
            let row = match locked {
                Locked::Changed(row) if loaded.as_ref() != Some(&row) => {
                    load_row(run, &target.columns, &member, &read_row(table, &row)?);
                    loaded = Some(row);
                    if still_qualifies(run, recheck, cx)? {
                        // The new version may call for another action, or a stronger lock.
                        continue;
                    }
                    return self.insert(run, cx);
                }
                Locked::Unchanged(row) | Locked::Changed(row) => read_row(table, &row)?,
                Locked::ChangedBySelf => {
                    self.check_second_write(&member, id, run)?;
                    return Ok(None);
                }
                // For MERGE the source row is now not matched. Other statements have no insert.
                Locked::Gone => return self.insert(run, cx),
            };
            return self.write_locked(Placed { member, id, row }, write, changes, run, cx);
        }
    }

    /// A row that this transaction has written since the statement began is passed over, unless a
    /// trigger wrote it or MERGE has matched it twice.
    fn check_second_write(&self, member: &Member, id: RowId, run: &Run<'p>) -> Result<()> {
        let table = &member.writer.table;
        if !table.triggers.is_empty() && !run.has_ctes() && !self.written.contains(&(table.oid, id))
        {
            return Err(changed_by_trigger());
        }
        if self.modify.is_merge {
            return Err(error!(
                CARDINALITY_VIOLATION,
                "MERGE command cannot affect row a second time"
            )
            .hint("Ensure that not more than one source row matches any one target row."));
        }
        Ok(())
    }

    /// Updates or deletes a locked row. `changes` has an update's values, if they are known yet.
    fn write_locked(
        &mut self,
        old: Placed,
        write: &'p Write,
        changes: Option<Values>,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Option<Placed>> {
        let table = &old.member.writer.table;
        if !table.triggers.is_empty() {
            self.written.insert((table.oid, old.id));
        }
        let Write::Update(values) = write else {
            self.check(Stage::ToDelete, run, cx)?;
            return self.target.delete(cx, old);
        };
        self.check(Stage::ToUpdate, run, cx)?;

        let changes = match changes {
            Some(changes) => changes,
            None => run.eval_all(values.iter().map(|(_, value)| value), cx)?,
        };
        if was_rewritten(&old.member, old.id, run, cx)? {
            return Ok(None);
        }
        let mut new = old.row.clone();
        for ((position, _), value) in values.iter().zip(changes) {
            new[old.member.layout.position(*position)] = value;
        }
        self.update(old, new, true, run, cx)
    }

    /// Does the action for a row that matches none of the target, if there is one.
    fn insert(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<Option<Placed>> {
        let Write::Insert(values) = self.choose(false, run, cx)? else { return Ok(None) };
        let root = &self.target.root;
        let row =
            assign(vec![Value::Null; root.writer.table.columns.len()], root, values, run, cx)?;
        let Some((member, row)) = self.target.admit(cx, row)? else { return Ok(None) };
        if !self.modify.checks.is_empty() {
            load_row(run, &self.modify.target.columns, &member, &row);
            self.check(Stage::Inserted, run, cx)?;
        }
        if let Some(on_conflict) = &self.modify.on_conflict {
            while let Some(id) = member.writer.find_conflict(cx, &row, &on_conflict.arbiters)? {
                if let Resolution::Resolved(outcome) =
                    self.resolve_conflict(on_conflict, &member, id, &row, run, cx)?
                {
                    self.was_conflict = true;
                    return Ok(outcome);
                }
            }
        }
        self.target.insert(cx, member, row).map(Some)
    }

    /// Does the action of ON CONFLICT on the row `id`, which has the key of `proposed`.
    fn resolve_conflict(
        &mut self,
        clause: &'p OnConflict,
        member: &Arc<Member>,
        id: RowId,
        proposed: &[Value],
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Resolution> {
        let writer = &member.writer;
        let Write::Update(values) = &clause.action.write else {
            writer.require_visible(cx, id)?;
            return Ok(Resolution::Resolved(None));
        };
        let strength =
            if sets_key(member, values) { LockStrength::Update } else { LockStrength::NoKeyUpdate };
        let old = match lock_row(
            cx,
            &writer.table,
            id,
            strength,
            LockWait::Block,
            run.view(),
            Purpose::Upsert,
        )? {
            Locked::Unchanged(row) | Locked::Changed(row) => read_row(&writer.table, &row)?,
            Locked::Gone => return Ok(Resolution::Retry),
            Locked::ChangedBySelf => {
                bail!(
                    CARDINALITY_VIOLATION,
                    "ON CONFLICT DO UPDATE command cannot affect row a second time"
                )
            }
        };
        if !writer.conflicts(cx, &old, proposed, &clause.arbiters)? {
            return Ok(Resolution::Retry);
        }
        writer.require_visible(cx, id)?;

        load_row(run, &self.modify.target.columns, member, &old);
        load_row(run, &clause.excluded, member, proposed);
        // The statement's own condition must not be tried on a row that the user may not see.
        self.check(Stage::ToUpdate, run, cx)?;
        self.check(Stage::Conflicting, run, cx)?;
        if !run.test(&clause.action.condition, cx)? {
            return Ok(Resolution::Resolved(None));
        }
        let new = assign(old.clone(), member, values, run, cx)?;
        if was_rewritten(member, id, run, cx)? {
            return Ok(Resolution::Resolved(None));
        }
        let old = Placed { member: member.clone(), id, row: old };
        Ok(Resolution::Resolved(self.update(old, new, false, run, cx)?))
    }

    /// Puts the written row in the registers for RETURNING, and tests a view's CHECK OPTION on it.
    fn load_written(
        &mut self,
        Placed { member, id, row }: Placed,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<()> {
        let Modify { target, actions, .. } = self.modify;
        load_row(run, &target.columns, &member, &row);
        run.set(target.row_id, Value::Int(id.0 as i64));
        // Applications read a nonzero `xmax` as the sign that an upsert has updated.
        if self.was_conflict {
            for (position, id) in &target.columns {
                if *position == XMAX {
                    run.set(*id, (cx.txn.id.0 as u32).max(1).into());
                }
            }
        }
        if actions[0].write == Write::Delete {
            return Ok(());
        }
        self.check(Stage::InView, run, cx).map_err(|error| {
            if error.code == SqlState::WITH_CHECK_OPTION_VIOLATION {
                member.writer.failing(error, cx, &row)
            } else {
                error
            }
        })
    }
}

/// Computing new values can run a CTE that writes the very row. Its write then stands, as
/// the first.
fn was_rewritten(member: &Member, id: RowId, run: &Run<'_>, cx: &Context) -> Result<bool> {
    Ok(run.has_ctes()
        && member
            .writer
            .own_stamp(cx, id)?
            .is_some_and(|stamp| !run.view().sees(Version::Own(stamp))))
}

fn sets_key(member: &Member, values: &[(usize, Expr)]) -> bool {
    values
        .iter()
        .any(|(position, _)| member.writer.key_columns.contains(&member.layout.position(*position)))
}

/// An update that changes a key excludes FOR KEY SHARE too. If finding that out took the new
/// values, they are returned.
fn strength_for<'p>(
    member: &Member,
    values: &'p [(usize, Expr)],
    id: RowId,
    run: &mut Run<'p>,
    cx: &mut Context,
) -> Result<(LockStrength, Option<Values>)> {
    if !sets_key(member, values) {
        return Ok((LockStrength::NoKeyUpdate, None));
    }
    let new = run.eval_all(values.iter().map(|(_, value)| value), cx)?;
    let old = member.writer.read(cx, &cx.txn.latest(), id)?;
    let is_kept = |(position, new): (usize, &Value)| {
        !member.writer.key_columns.contains(&position)
            || old.as_ref().is_some_and(|old| old[position].is_identical(new))
    };
    let keeps_keys =
        values.iter().map(|(position, _)| member.layout.position(*position)).zip(&new).all(is_kept);
    Ok((if keeps_keys { LockStrength::NoKeyUpdate } else { LockStrength::Update }, Some(new)))
}

impl<'p> Operator<'p> for ModifyTable<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        let kinds = [TriggerEvent::Insert, TriggerEvent::Update, TriggerEvent::Delete].into_iter();
        self.target.begin(
            cx,
            kinds.filter(|&kind| writes(self.modify).any(|write| event_of(write) == Some(kind))),
        )?;
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        while self.input.next(run, cx)? {
            self.was_conflict = false;
            let written = match &self.modify.instead_of {
                Some(old) => self.write_instead(old, run, cx)?,
                None => self.write(run, cx)?,
            };
            if let Some(written) = written {
                self.load_written(written, run, cx)?;
                return Ok(true);
            }
        }
        self.target.end(cx)?;
        Ok(false)
    }
}
