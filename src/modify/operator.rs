//! Writing the rows that a plan finds. One that has changed since the snapshot is checked again, as
//! `locking.rs` says.

use std::sync::Arc;

use foldhash::HashSet;

use super::lock_rows::{Guarded, LockRows};
use super::{Locked, Member, Placed, Purpose, Target, changed_by_trigger, lock_row};
use crate::catalog::*;
use crate::error::{Result, SqlState, bail, error};
use crate::executor::eval::Values;
use crate::executor::handlers::WriteHandler;
use crate::executor::operator::{Boxed, Operator, Run};
use crate::executor::{Context, read_row};
use crate::plan::{
    Action, LockStrength, LockWait, Modify, Node, OnConflict, Plan, RowCheck, Stage, Write,
};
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

impl<'p> Run<'p> {
    fn assigned(
        &mut self,
        mut row: Vec<Value>,
        member: &Member,
        values: &'p [(usize, Expr)],
        cx: &mut Context,
    ) -> Result<Vec<Value>> {
        for (position, value) in values {
            row[member.layout.position(*position)] = self.eval(value, cx)?;
        }
        Ok(row)
    }

    fn show_row(&mut self, columns: &[(usize, ColumnId)], member: &Member, row: &[Value]) {
        self.show(columns, &member.writer.table, &member.layout, row);
    }
}

pub struct Writing<'p> {
    input: Guarded<'p>,
    modify: &'p Modify,
    target: Target,
    /// Whether the last row was an insert that became an update.
    was_conflict: bool,
    /// Kept where triggers could write rows too, to tell theirs from the statement's own.
    written: HashSet<(Oid, RowId)>,
}

impl<'p> Writing<'p> {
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

    /// Tests the row that the target's columns show.
    fn check(&self, stage: Stage, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        for RowCheck { name, condition, .. } in
            self.modify.checks.iter().filter(|check| check.stage == stage)
        {
            if !run.test([condition], cx)? {
                let name = name.as_ref().map(|name| format!(" \"{name}\"")).unwrap_or_default();
                if stage == Stage::InView {
                    bail!(
                        WITH_CHECK_OPTION_VIOLATION,
                        "new row violates check option for view{name}"
                    );
                }
                if stage == Stage::Conflicting {
                    bail!(
                        OBJECT_NOT_IN_PREREQUISITE_STATE,
                        "conflicting row is not visible through view{name}"
                    );
                }
                let is_old = matches!(stage, Stage::ToUpdate | Stage::ToDelete);
                let (subject, clause) = (
                    if is_old && self.modify.is_merge { "target" } else { "new" },
                    if is_old { " (USING expression)" } else { "" },
                );
                bail!(
                    INSUFFICIENT_PRIVILEGE,
                    "{subject} row violates row-level security policy{name}{clause} for table \
                     \"{}\"",
                    self.target.root.writer.table.name
                );
            }
        }
        Ok(())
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
            run.show_row(&self.modify.target.columns, &old.member, &new);
            return self
                .check(Stage::Updated, run, cx)
                .and_then(|()| self.target.update(cx, old, new, may_move));
        }
        let written = self.target.update(cx, old, new, may_move)?;
        if let Some(Placed { member, row, .. }) = &written {
            run.show_row(&self.modify.target.columns, member, row);
            self.check(Stage::Updated, run, cx)?;
        }
        Ok(written)
    }

    /// Has a view's triggers do the write.
    fn delegate(
        &self,
        old: &'p [Expr],
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Option<Placed>> {
        let (member, action) = (self.target.root.clone(), &self.modify.actions[0]);
        let old = if action.is_matched {
            run.eval_all(old, cx)?.into_vec()
        } else {
            vec![Value::Null; member.writer.table.columns.len()]
        };
        let mut new = if let Write::Insert(values) | Write::Update(values) = &action.write {
            Some(run.assigned(old.clone(), &member, values, cx)?)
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
        let Some(id) = run.row_id(target).filter(|_| *is_merge || actions[0].is_matched) else {
            return self.insert(run, cx);
        };
        let member = self.target.member(cx, run.member(target))?;
        let table = &member.writer.table;
        // The version that the registers show, once it is locked.
        let mut shown = None;
        loop {
            let write = self.choose(true, run, cx)?;
            let (strength, changes) = match write {
                Write::Update(values) => strength_for(&member, values, id, run, cx)?,
                Write::Delete => (LockStrength::Update, None),
                Write::Nothing | Write::Insert(_) => return Ok(None),
            };
            let row = match lock_row(
                cx,
                table,
                id,
                strength,
                LockWait::Block,
                run.view(),
                Purpose::Write,
            )? {
                Locked::Changed(row) if shown.as_ref() != Some(&row) => {
                    run.show_row(&target.columns, &member, &read_row(table, shown.insert(row))?);
                    if run.still_qualifies(recheck, cx)? {
                        continue;
                    } else {
                        return self.insert(run, cx);
                    }
                }
                Locked::Unchanged(row) | Locked::Changed(row) => read_row(table, &row)?,
                Locked::ChangedBySelf
                    if !table.triggers.is_empty()
                        && !run.has_ctes()
                        && !self.written.contains(&(table.oid, id)) =>
                {
                    return Err(changed_by_trigger());
                }
                Locked::ChangedBySelf if *is_merge => {
                    return Err(error!(
                        CARDINALITY_VIOLATION,
                        "MERGE command cannot affect row a second time"
                    )
                    .hint("Ensure that not more than one source row matches any one target row."));
                }
                Locked::ChangedBySelf => return Ok(None),
                Locked::Gone => return self.insert(run, cx),
            };
            self.written.extend((!table.triggers.is_empty()).then_some((table.oid, id)));
            self.check(
                if *write == Write::Delete { Stage::ToDelete } else { Stage::ToUpdate },
                run,
                cx,
            )?;
            let Write::Update(values) = write else {
                return self.target.delete(cx, Placed { member, id, row });
            };
            let mut new = row.clone();
            let changes = changes
                .map_or_else(|| run.eval_all(values.iter().map(|(_, value)| value), cx), Ok)?;
            if was_rewritten(&member, id, run, cx)? {
                return Ok(None);
            }
            values
                .iter()
                .zip(changes)
                .for_each(|((position, _), value)| new[member.layout.position(*position)] = value);
            return self.update(Placed { member, id, row }, new, true, run, cx);
        }
    }

    /// Does the action for a row that matches none of the target, if there is one.
    fn insert(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<Option<Placed>> {
        let Write::Insert(values) = self.choose(false, run, cx)? else { return Ok(None) };
        let root = &self.target.root;
        let row =
            run.assigned(vec![Value::Null; root.writer.table.columns.len()], root, values, cx)?;
        let Some((member, row)) = self.target.admit(cx, row)? else { return Ok(None) };
        if !self.modify.checks.is_empty() {
            run.show_row(&self.modify.target.columns, &member, &row);
            self.check(Stage::Inserted, run, cx)?;
        }
        if let Some(on_conflict) = &self.modify.on_conflict {
            while let Some(id) = member.writer.find_conflict(cx, &row, &on_conflict.arbiters)? {
                if let Some(outcome) =
                    self.resolve_conflict(on_conflict, &member, id, &row, run, cx)?
                {
                    self.was_conflict = true;
                    return Ok(outcome);
                }
            }
        }
        self.target.insert(cx, member, row).map(Some)
    }

    /// The outer `None` means that the conflicting row has changed, and the insert is to be tried
    /// again.
    fn resolve_conflict(
        &mut self,
        clause: &'p OnConflict,
        member: &Arc<Member>,
        id: RowId,
        proposed: &[Value],
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Option<Option<Placed>>> {
        let (writer, statement) = (&member.writer, run.view().clone());
        let Write::Update(values) = &clause.action.write else {
            return writer.require_visible(cx, id).map(|()| Some(None));
        };
        let strength =
            if sets_key(member, values) { LockStrength::Update } else { LockStrength::NoKeyUpdate };
        let old = match lock_row(
            cx,
            &writer.table,
            id,
            strength,
            LockWait::Block,
            &statement,
            Purpose::Upsert,
        )? {
            Locked::Unchanged(row) | Locked::Changed(row) => read_row(&writer.table, &row)?,
            Locked::Gone => return Ok(None),
            Locked::ChangedBySelf => {
                bail!(
                    CARDINALITY_VIOLATION,
                    "ON CONFLICT DO UPDATE command cannot affect row a second time"
                )
            }
        };
        if !writer.conflicts(cx, &old, proposed, &clause.arbiters)? {
            return Ok(None);
        }
        writer.require_visible(cx, id)?;
        run.show_row(&self.modify.target.columns, member, &old);
        run.show_row(&clause.excluded, member, proposed);
        // The statement's own condition must not be tried on a row that the user may not see.
        self.check(Stage::ToUpdate, run, cx)?;
        self.check(Stage::Conflicting, run, cx)?;
        if !run.test(&clause.action.condition, cx)? {
            return Ok(Some(None));
        }
        let new = run.assigned(old.clone(), member, values, cx)?;
        if was_rewritten(member, id, run, cx)? {
            return Ok(Some(None));
        }
        self.update(Placed { member: member.clone(), id, row: old }, new, false, run, cx).map(Some)
    }

    fn show_written(
        &mut self,
        Placed { member, id, row }: Placed,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<()> {
        let Modify { target, actions, .. } = self.modify;
        run.show_row(&target.columns, &member, &row);
        run.set(target.row_id, Value::Int(id.0 as i64));
        // Applications read a nonzero `xmax` as the sign that an upsert has updated.
        let locker =
            target.columns.iter().filter(|(position, _)| *position == XMAX && self.was_conflict);
        locker.for_each(|(_, id)| run.set(*id, (cx.txn.id.0 as u32).max(1).into()));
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

/// Computing new values can run a common table that writes the very row. Its write then stands, as
/// the first.
fn was_rewritten(member: &Member, id: RowId, run: &Run<'_>, cx: &Context) -> Result<bool> {
    Ok(run.has_ctes()
        && member
            .writer
            .own_stamp(cx, id)?
            .is_some_and(|stamp| !run.view().sees(crate::mvcc::Version::Own(stamp))))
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
    let (new, old) = (
        run.eval_all(values.iter().map(|(_, value)| value), cx)?,
        member.writer.read(cx, &cx.txn.latest(), id)?,
    );
    let is_kept = |(position, new): (usize, &Value)| {
        !member.writer.key_columns.contains(&position)
            || old.as_ref().is_some_and(|old| old[position].is_identical(new))
    };
    let keeps_keys =
        values.iter().map(|(position, _)| member.layout.position(*position)).zip(&new).all(is_kept);
    Ok((if keeps_keys { LockStrength::NoKeyUpdate } else { LockStrength::Update }, Some(new)))
}

impl<'p> Operator<'p> for Writing<'p> {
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
                Some(old) => self.delegate(old, run, cx)?,
                None => self.write(run, cx)?,
            };
            if let Some(written) = written {
                return self.show_written(written, run, cx).map(|()| true);
            }
        }
        self.target.end(cx).map(|()| false)
    }
}

/// Plugs this module into the executor.
pub struct Handler;

impl WriteHandler for Handler {
    fn build<'p>(&self, cx: &mut Context, plan: &'p Plan, input: Boxed<'p>) -> Result<Boxed<'p>> {
        let outputs = &plan.inputs[0].properties.outputs;
        Ok(match &plan.node {
            Node::LockRows { marks, recheck } => {
                Box::new(LockRows::new(input, marks, recheck, outputs, cx)?)
            }
            Node::Modify(modify) => Box::new(Writing::new(input, modify, outputs, cx)?),
            _ => unreachable!("only these nodes lock or write rows"),
        })
    }

    fn finish_statement(&self, cx: &mut Context) -> Result<()> {
        super::run_checks(cx)
    }
}
