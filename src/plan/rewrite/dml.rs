//! INSERT, UPDATE, DELETE and MERGE.

use super::locking::recheck;
use super::select::apply_sets;
use super::target::Target;
use super::{Rewriter, Unprojected};
use crate::catalog::resolved::{
    self, Assignment, Change, Insert, Merge, MergeAction, MergeClause, Overriding,
};
use crate::catalog::{Column, Expr, Generation, Op, Privileges, TriggerEvent};
use crate::error::{Result, bail};
use crate::plan::{Action, JoinKind, Modify, Node, Plan, Recheck, Write};
use crate::types::Field;

/// Values by their positions in the table.
type Values = Vec<(usize, Expr)>;

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Insert(Option<Overriding>),
    Update,
}

impl Rewriter<'_> {
    /// Puts the write over its input, with the list of RETURNING as its result.
    fn returning(
        &mut self,
        target: &Target,
        mut input: Plan,
        mut modify: Modify,
        targets: &[resolved::Output],
    ) -> Result<Unprojected> {
        let outputs = self.outputs(targets)?;
        self.secure_write(target, &mut input, &mut modify)?;
        Ok(Unprojected { plan: Node::Modify(Box::new(modify)).over([input]), outputs })
    }

    pub(super) fn insert(
        &mut self,
        insert: &Insert,
        query: &resolved::Query,
    ) -> Result<Unprojected> {
        let Insert { table, overriding, source, rows, on_conflict } = insert;
        let target = self.target(table, TriggerEvent::Insert)?;
        let (input, values) = match (source, &rows[..]) {
            (Some((source, ids)), _) => {
                let Unprojected { plan, outputs } = self.query(source)?;
                for (&id, output) in ids.iter().zip(outputs) {
                    self.scope.bind(id, output.expr);
                }
                (plan, self.new_row(&target, &rows[0], *overriding)?)
            }
            (None, [row]) => {
                let sets = self.derived(&query.derived)?.sets;
                (apply_sets(Plan::unit(), sets), self.new_row(&target, row, *overriding)?)
            }
            (None, _) => self.new_rows(&target, rows, *overriding)?,
        };

        let action = Action { is_matched: false, condition: None, write: Write::Insert(values) };
        let mut modify = target.modify(vec![action], Vec::new());
        if let Some(clause) = on_conflict {
            modify.on_conflict = Some(self.on_conflict(&target, clause)?);
            if clause.update.is_some() {
                modify.checks.extend(target.conflict_checks.iter().cloned());
            }
        }
        self.returning(&target, input, modify, &query.targets)
    }

    /// A plan that gives the rows of a VALUES list, and the values that read its columns.
    fn new_rows(
        &mut self,
        target: &Target,
        rows: &[Vec<Assignment>],
        overriding: Option<Overriding>,
    ) -> Result<(Plan, Values)> {
        let mut all = Vec::with_capacity(rows.len());
        let mut values = Values::new();
        for row in rows {
            let row = self.new_row(target, row, overriding)?;
            if all.is_empty() {
                values = row
                    .iter()
                    .map(|(position, value)| (*position, self.column_like(value)))
                    .collect();
            }
            all.push(row.into_iter().map(|(_, value)| value).collect());
        }
        let columns = values.iter().filter_map(|(_, value)| value.as_column()).collect();
        Ok((Node::Values { columns, rows: all }.over([]), values))
    }

    /// The given values and the defaults of the other columns, by rising position.
    fn new_row(
        &mut self,
        target: &Target,
        given: &[Assignment],
        overriding: Option<Overriding>,
    ) -> Result<Values> {
        let mut row = self.assigned(target, given, Purpose::Insert(overriding))?;
        let given_count = row.len();
        for (position, default) in target.defaults.iter().enumerate() {
            if let Some(default) = default
                && row[..given_count].iter().all(|(given, _)| *given != position)
            {
                row.push((position, default.clone()));
            }
        }
        row.sort_by_key(|(position, _)| *position);
        Ok(row)
    }

    pub(super) fn update(&mut self, target: &Target, assignments: &[Assignment]) -> Result<Write> {
        self.assigned(target, assignments, Purpose::Update).map(Write::Update)
    }

    /// The values of the assigned columns. Assignments to parts of one column are merged.
    fn assigned(
        &mut self,
        target: &Target,
        assignments: &[Assignment],
        purpose: Purpose,
    ) -> Result<Values> {
        let mut values = Values::with_capacity(assignments.len());
        for assignment in assignments {
            let position = target.position(assignment.position)?;
            let field = &target.table.columns[position].field;
            let earlier = values
                .iter()
                .position(|(known, _)| *known == position)
                .map(|place| values.remove(place).1);
            match (assignment.old, earlier) {
                // Two columns of a view can be the same column of its table.
                (None, Some(_)) => {
                    bail!(SYNTAX_ERROR, "multiple assignments to same column \"{}\"", field.name)
                }
                (None, None) => {}
                // A domain is checked once, when all parts are set.
                (Some(old), Some(mut earlier)) if earlier.op == Op::CoerceToDomain => {
                    self.scope.bind(old, earlier.args[0].take())
                }
                (Some(old), Some(earlier)) => self.scope.bind(old, earlier),
                (Some(old), None) if purpose == Purpose::Update => {
                    self.scope.bind(old, target.old(assignment.position))
                }
                (Some(old), None) => self.scope.bind(old, Expr::null(field.ty)),
            }
            values.push((position, self.assigned_value(target, position, assignment, purpose)?));
        }

        let positions: Vec<usize> = values.iter().map(|(position, _)| *position).collect();
        let privilege =
            if purpose == Purpose::Update { Privileges::UPDATE } else { Privileges::INSERT };
        self.need_to_write(target, privilege, &positions);
        Ok(values)
    }

    /// The given value or the column's default, as the column's way of being generated allows.
    fn assigned_value(
        &mut self,
        target: &Target,
        position: usize,
        assignment: &Assignment,
        purpose: Purpose,
    ) -> Result<Expr> {
        let Some(value) = &assignment.value else { return Ok(target.default(position)) };
        let Column { field: Field { name, .. }, generation, .. } = &target.table.columns[position];
        match (generation, purpose) {
            (Generation::Identity { .. }, Purpose::Insert(Some(Overriding::UserValue))) => {
                Ok(target.default(position))
            }
            (Generation::Plain | Generation::Identity { always: false }, _)
            | (Generation::Identity { .. }, Purpose::Insert(Some(_))) => self.expr(value),
            (_, Purpose::Insert(_)) => {
                bail!(GENERATED_ALWAYS, "cannot insert a non-DEFAULT value into column \"{name}\"")
            }
            (_, Purpose::Update) => {
                bail!(GENERATED_ALWAYS, "column \"{name}\" can only be updated to DEFAULT")
            }
        }
    }

    /// UPDATE or DELETE.
    pub(super) fn change(
        &mut self,
        change: &Change,
        query: &resolved::Query,
    ) -> Result<Unprojected> {
        let Change { table, assignments, from, filter, cursor } = change;
        let event = if assignments.is_some() { TriggerEvent::Update } else { TriggerEvent::Delete };
        let target = self.target(table, event)?;
        let mut input = self.items(Some(target.rows.clone()), from)?.filtered(self.exprs(filter)?);
        if let Some(cursor) = cursor {
            input = input.filtered(self.current_of(&target, cursor)?);
        }
        let write = match assignments {
            Some(assignments) => self.update(&target, assignments)?,
            None => Write::Delete,
        };
        let action = Action { is_matched: true, condition: None, write };
        let modify = target.modify(vec![action], recheck(&input, target.scan.row_id.as_slice()));
        self.returning(&target, input, modify, &query.targets)
    }

    pub(super) fn merge(
        &mut self,
        Merge { table, source, on, clauses }: &Merge,
    ) -> Result<Unprojected> {
        let target = self.target(table, TriggerEvent::Update)?;
        let source = self.item(source)?;
        let on = self.expr(on)?;
        let mut actions = Vec::new();
        for MergeClause { is_matched, condition, action } in clauses {
            let condition = self.optional(condition)?;
            let write = match action {
                MergeAction::Nothing => {
                    // It would otherwise take no privilege at all to lock the table and to fire its
                    // policies.
                    self.need(self.effective_user(), target.table.oid, Privileges::SELECT, &[]);
                    Write::Nothing
                }
                MergeAction::Delete => Write::Delete,
                MergeAction::Update(assignments) => self.update(&target, assignments)?,
                MergeAction::Insert { overriding, row } => {
                    Write::Insert(self.new_row(&target, row, *overriding)?)
                }
            };
            actions.push(Action { is_matched: *is_matched, condition, write });
        }

        // Source rows that match nothing are needed only for WHEN NOT MATCHED.
        let kind = if actions.iter().all(|action| action.is_matched) {
            JoinKind::Inner
        } else {
            JoinKind::Left
        };
        let modify =
            Modify { is_merge: true, ..target.modify(actions, vec![Recheck::Require(on.clone())]) };
        let input = Plan::join(kind, source, target.rows.clone(), vec![on]);
        self.returning(&target, input, modify, &[])
    }
}
