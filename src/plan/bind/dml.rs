//! INSERT, UPDATE, DELETE and MERGE.

use super::indirection::field_of;
use super::locking::recheck;
use super::query::Open;
use super::target::Target;
use super::{Binder, Clause};
use crate::catalog::*;
use crate::error::{Error, Result, SqlState, bail, error};
use crate::sql::ast::{self, Assignment, ColumnTarget, Dml, ExprKind, Indirection, Overriding, QueryBody};
use crate::types::Field;

/// A column's new value. `None` is DEFAULT.
type Given<'a> = (&'a ColumnTarget, Option<Expr>);

impl Binder<'_> {
    pub(super) fn dml(&mut self, statement: &Dml) -> Result<Query> {
        let with = match statement {
            Dml::Query(query) => return self.query(query),
            Dml::Call(call) => {
                let (plan, outputs) = self.nested(|binder| binder.procedure_call(call))?;
                return self.project(plan, outputs);
            }
            Dml::Insert(insert) => &insert.with,
            Dml::Update(update) => &update.with,
            Dml::Delete(delete) => &delete.with,
            Dml::Merge(merge) => &merge.with,
        };
        let (plan, targets) = self.with_common_tables(with.as_ref(), |binder| {
            binder.nested(|binder| match statement {
                Dml::Insert(insert) => binder.insert(insert),
                Dml::Update(update) => {
                    let ast::Update { with: _, table, assignments, from, filter, returning } = &**update;
                    binder.change(table, Some(assignments), from, filter.as_ref(), returning)
                }
                Dml::Delete(delete) => {
                    let ast::Delete { with: _, table, using, filter, returning } = &**delete;
                    binder.change(table, None, using, filter.as_ref(), returning)
                }
                Dml::Merge(merge) => binder.merge(merge),
                Dml::Query(_) | Dml::Call(_) => unreachable!("handled above"),
            })
        })?;
        self.project(plan, targets)
    }

    fn returning(
        &mut self,
        target: &Target,
        mut input: Plan,
        mut modify: Modify,
        items: &[ast::SelectItem],
    ) -> Result<Open> {
        let results = self.targets(items, Clause::plain("RETURNING"))?;
        self.secure_write(target, &mut input, &mut modify)?;
        Ok((Node::Modify(Box::new(modify)).over([input]), results))
    }

    fn values_or_defaults(&mut self, exprs: &[ast::Expr], clause: Clause) -> Result<Vec<Option<Expr>>> {
        let mut values = Vec::with_capacity(exprs.len());
        for expr in exprs {
            match expr.kind {
                ExprKind::Default => values.push(None),
                _ => values.extend(
                    self.within(clause, |binder| binder.expanded(expr))?.into_iter().map(|column| Some(column.expr)),
                ),
            }
        }
        Ok(values)
    }

    fn insert(&mut self, insert: &ast::Insert) -> Result<Open> {
        let ast::Insert { with: _, table, columns, overriding, source, on_conflict, returning } = insert;
        let target = self.target(table, Some(TriggerEvent::Insert))?;
        let plain_rows = source.as_deref().and_then(|query| match query {
            ast::Query {
                with: None,
                body: QueryBody::Values(rows),
                order_by,
                limit: None,
                offset: None,
                locking,
                ..
            } if order_by.is_empty() && locking.is_empty() => Some(rows),
            _ => None,
        });
        let (input, values) = match (plain_rows, source) {
            (Some(rows), _) if rows.len() > 1 => self.insert_rows(&target, columns, *overriding, rows)?,
            (Some(rows), _) => {
                let row = self.values_or_defaults(&rows[0], Clause { allows_sets: true, ..Clause::plain("VALUES") })?;
                (
                    super::select::apply_sets(Plan::unit(), std::mem::take(&mut self.level().sets)),
                    self.new_row(&target, columns, *overriding, row)?,
                )
            }
            (None, Some(query)) => {
                let (plan, row) = self.open_query(query)?;
                (
                    plan,
                    self.new_row(
                        &target,
                        columns,
                        *overriding,
                        row.into_iter().map(|column| Some(column.expr)).collect(),
                    )?,
                )
            }
            (None, None) => (Plan::unit(), self.new_row(&target, columns, *overriding, Vec::new())?),
        };
        self.add_source(target.source.clone())?;
        let mut modify = target
            .modify(vec![Action { is_matched: false, condition: None, write: Write::Insert(values) }], Vec::new());
        modify.on_conflict = on_conflict
            .as_ref()
            .map(|clause| self.on_conflict(&target, clause).map_err(|error| error.at(clause.offset)))
            .transpose()?;
        self.returning(&target, input, modify, returning)
    }

    fn insert_rows(
        &mut self,
        target: &Target,
        columns: &[ColumnTarget],
        overriding: Option<Overriding>,
        rows: &[Vec<ast::Expr>],
    ) -> Result<(Plan, Vec<(usize, Expr)>)> {
        let (mut bound, mut values, mut width) = (Vec::with_capacity(rows.len()), Vec::new(), None);
        for row in rows {
            let row = self.values_or_defaults(row, Clause::plain("VALUES"))?;
            if *width.get_or_insert(row.len()) != row.len() {
                bail!(SYNTAX_ERROR, "VALUES lists must all be the same length");
            }
            let row = self.new_row(target, columns, overriding, row)?;
            if bound.is_empty() {
                values = row
                    .iter()
                    .map(|(position, value)| (*position, Expr::column(self.new_column(), value.ty, value.modifier)))
                    .collect();
            }
            bound.push(row.into_iter().map(|(_, value)| value).collect());
        }
        Ok((
            Node::Values { columns: values.iter().filter_map(|(_, value)| value.as_column()).collect(), rows: bound }
                .over([]),
            values,
        ))
    }

    /// The given values and the defaults of the other columns, by position.
    fn new_row(
        &mut self,
        target: &Target,
        columns: &[ColumnTarget],
        overriding: Option<Overriding>,
        values: Vec<Option<Expr>>,
    ) -> Result<Vec<(usize, Expr)>> {
        let whole = |(_, column): (usize, &Column)| ColumnTarget {
            name: column.field.name.clone(),
            indirection: Vec::new(),
            offset: 0,
        };
        let implied: Vec<ColumnTarget> =
            target.named.live_columns().take(if columns.is_empty() { values.len() } else { 0 }).map(whole).collect();
        let columns = if columns.is_empty() { &implied } else { columns };
        match values.len().cmp(&columns.len()) {
            std::cmp::Ordering::Greater => bail!(SYNTAX_ERROR, "INSERT has more expressions than target columns"),
            std::cmp::Ordering::Less => {
                return Err(error!(SYNTAX_ERROR, "INSERT has more target columns than expressions")
                    .at(columns[values.len()].offset));
            }
            std::cmp::Ordering::Equal => {}
        }
        let mut row = self.column_values(target, columns.iter().zip(values).collect(), Some(overriding))?;
        let omitted = target.table.live_columns().filter(|(position, _)| {
            target.defaults[*position].is_some() && row.iter().all(|(given, _)| given != position)
        });
        row.extend(omitted.map(|(position, _)| (position, target.default(position))).collect::<Vec<_>>());
        row.sort_by_key(|(position, _)| *position);
        Ok(row)
    }

    /// `insertion` is the OVERRIDING clause of an insert, and `None` in an update.
    fn column_values(
        &mut self,
        target: &Target,
        given: Vec<Given<'_>>,
        insertion: Option<Option<Overriding>>,
    ) -> Result<Vec<(usize, Expr)>> {
        let mut values: Vec<(usize, Expr)> = Vec::with_capacity(given.len());
        let mut wholly_set = Vec::new();
        for (ColumnTarget { name, indirection, offset }, value) in given {
            let place = |error: Error| if *offset > 0 { error.at(*offset) } else { error };
            let position = target.position(name).map_err(place)?;
            let column = &target.table.columns[position];
            let earlier = values
                .iter()
                .position(|(known, _)| *known == position)
                .map(|index| values.remove(index).1)
                .map(|mut value| if value.op == Op::Constrain { value.args[0].take() } else { value });
            if earlier.is_some() && (indirection.is_empty() || wholly_set.contains(&position)) {
                return Err(place(match insertion {
                    Some(_) => error!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once"),
                    None => error!(SYNTAX_ERROR, "multiple assignments to same column \"{name}\""),
                }));
            }
            wholly_set.extend(indirection.is_empty().then_some(position));
            let value = match (value, column.generation, insertion) {
                (None, ..) if !indirection.is_empty() => {
                    return Err(place(Error::unsupported("setting a part of a column to DEFAULT")));
                }
                (None, ..) | (_, Generation::Identity { .. }, Some(Some(Overriding::UserValue))) => {
                    target.default(position)
                }
                (Some(value), Generation::Plain | Generation::Identity { always: false }, _)
                | (Some(value), Generation::Identity { .. }, Some(Some(_))) => {
                    let old = target
                        .source
                        .columns
                        .iter()
                        .find(|old| insertion.is_none() && old.name == *name)
                        .map(|old| old.expr.clone());
                    self.assign_part(
                        earlier.or(old).unwrap_or(Expr::null(column.field.ty)),
                        &column.field,
                        indirection,
                        value,
                        Self::assign,
                    )
                    .map_err(place)?
                }
                (_, _, Some(_)) => {
                    return Err(Error::new(
                        SqlState::GENERATED_ALWAYS,
                        format!("cannot insert a non-DEFAULT value into column \"{name}\""),
                    ));
                }
                (_, _, None) => bail!(GENERATED_ALWAYS, "column \"{name}\" can only be updated to DEFAULT"),
            };
            values.push((position, value));
        }
        let positions: Vec<usize> = values.iter().map(|(position, _)| *position).collect();
        self.need_to_write(target, insertion.map_or(Privileges::UPDATE, |_| Privileges::INSERT), &positions);
        Ok(values)
    }

    /// `old` with the part that `steps` lead to replaced.
    pub(super) fn assign_part(
        &mut self,
        old: Expr,
        field: &Field,
        mut steps: &[Indirection],
        value: Expr,
        assign: fn(&mut Self, Expr, &Field) -> Result<Expr>,
    ) -> Result<Expr> {
        let (op, mut args, part) = match steps.first() {
            None => return assign(self, value, field),
            Some(Indirection::Star) => bail!(FEATURE_NOT_SUPPORTED, "row expansion via \"*\" is not supported here"),
            Some(Indirection::Field(name)) => {
                let (fields, index) = self.field_named(&old, name)?;
                steps = &steps[1..];
                (Op::SetField(fields.clone(), index), vec![old.clone()], field_of(old, index, &fields[index]))
            }
            Some(_) => {
                let part = self.subscript(Expr { modifier: field.modifier, ..old }, &mut steps)?;
                let Op::Subscript { slice_bounds } = part.op.clone() else { unreachable!("just made") };
                (Op::SetSubscript { slice_bounds }, part.args.clone(), part)
            }
        };
        let part_field = Field { name: field.name.clone(), ty: part.ty, modifier: part.modifier };
        args.push(self.assign_part(part, &part_field, steps, value, assign)?);
        self.coerce(Expr::new(op, args, field.ty.base()).with_modifier(field.modifier), field.ty)
    }

    fn assignments(&mut self, target: &Target, assignments: &[Assignment]) -> Result<Write> {
        let clause = Clause::plain("UPDATE");
        let mut given: Vec<Given<'_>> = Vec::new();
        for assignment in assignments {
            let (columns, values) = match assignment {
                Assignment::Single(column, ast::Expr { kind: ExprKind::Default, .. }) => {
                    (std::slice::from_ref(column), vec![None])
                }
                Assignment::Single(column, value) => {
                    (std::slice::from_ref(column), vec![Some(self.expr_in(value, clause)?)])
                }
                Assignment::Multiple(columns, ast::Expr { kind: ExprKind::Row { fields, .. }, .. }) => {
                    (&columns[..], self.values_or_defaults(fields, clause)?)
                }
                Assignment::Multiple(columns, ast::Expr { kind: ExprKind::Subquery(query), .. }) => {
                    let row = self.within(clause, |binder| binder.row_subquery(query))?;
                    (
                        &columns[..],
                        self.row_fields(&row)?
                            .iter()
                            .enumerate()
                            .map(|(index, field)| Some(field_of(row.clone(), index, field)))
                            .collect(),
                    )
                }
                Assignment::Multiple(..) => bail!(
                    FEATURE_NOT_SUPPORTED,
                    "source for a multiple-column UPDATE item must be a sub-SELECT or ROW() expression"
                ),
            };
            if columns.len() != values.len() {
                bail!(SYNTAX_ERROR, "number of columns does not match number of values");
            }
            given.extend(columns.iter().zip(values));
        }
        self.column_values(target, given, None).map(Write::Update)
    }

    fn on_conflict(&mut self, target: &Target, clause: &ast::OnConflict) -> Result<OnConflict> {
        let owner = self.owner.replace(target.layers[0].user);
        let arbiters = self.arbiters(&target.table, clause.target.as_ref())?;
        for &arbiter in &arbiters {
            let index = self.session.search_path().catalog.relation(arbiter)?.index();
            let positions: Vec<usize> = index
                .iter()
                .flat_map(|index| index.expressions())
                .flat_map(Expr::columns)
                .map(ColumnId::index)
                .collect();
            self.need(self.checker(), target.table.oid, Privileges::SELECT, &positions);
        }
        self.owner = owner;
        let ast::ConflictAction::Update { assignments, filter } = &clause.action else {
            return Ok(OnConflict {
                arbiters,
                excluded: Vec::new(),
                action: Action { is_matched: true, condition: None, write: Write::Nothing },
            });
        };
        if arbiters.iter().any(|&index| {
            self.session
                .search_path()
                .catalog
                .find_relation(index)
                .and_then(|index| index.index())
                .is_some_and(|index| !index.is_unique)
        }) {
            bail!(WRONG_OBJECT_TYPE, "ON CONFLICT DO UPDATE not supported with exclusion constraints");
        }
        if clause.target.is_none() {
            bail!(SYNTAX_ERROR, "ON CONFLICT DO UPDATE requires inference specification or constraint name");
        }
        let mut source = super::Source { name: Some("excluded".into()), system: None, ..target.source.clone() };
        let excluded: Vec<_> = target.scan.columns.iter().map(|&(position, _)| (position, self.new_column())).collect();
        for column in &mut source.columns {
            column.expr.rewrite(&mut |part| {
                if let Op::Column(id) = &mut part.op {
                    *id = target
                        .scan
                        .columns
                        .iter()
                        .position(|(_, own)| own == id)
                        .map_or(*id, |index| excluded[index].1);
                }
            });
        }
        self.level().sources.push(source);
        let write = self.assignments(target, assignments)?;
        let condition = filter.as_ref().map(|filter| self.condition(filter, Clause::plain("WHERE"))).transpose()?;
        self.level().sources.pop();
        Ok(OnConflict { arbiters, excluded, action: Action { is_matched: true, condition, write } })
    }

    /// UPDATE, or with no assignments DELETE.
    fn change(
        &mut self,
        table: &ast::TargetTable,
        assignments: Option<&[Assignment]>,
        from: &[ast::FromItem],
        filter: Option<&ast::Expr>,
        returning: &[ast::SelectItem],
    ) -> Result<Open> {
        let target = self.target(table, Some(assignments.map_or(TriggerEvent::Delete, |_| TriggerEvent::Update)))?;
        self.add_source(target.source.clone())?;
        let mut input = self.hiding(0..1, |binder| binder.sources(Some(target.rows.clone()), from))?;
        input = input.filtered(match filter {
            None => Vec::new(),
            Some(ast::Expr { kind: ExprKind::CurrentOf(cursor), .. }) => self.current_of(&target, cursor)?,
            Some(filter) => vec![self.condition(filter, Clause::plain("WHERE"))?],
        });
        let write = assignments.map_or(Ok(Write::Delete), |assignments| self.assignments(&target, assignments))?;
        let modify = target.modify(
            vec![Action { is_matched: true, condition: None, write }],
            recheck(&input, target.scan.row_id.as_slice()),
        );
        self.returning(&target, input, modify, returning)
    }

    fn merge(&mut self, merge: &ast::Merge) -> Result<Open> {
        let ast::Merge { with, table, source, on, clauses } = merge;
        if with.as_ref().is_some_and(|with| with.recursive) {
            bail!(SYNTAX_ERROR, "WITH RECURSIVE is not supported for MERGE statement");
        }
        let target = self.target(table, None)?;
        self.add_source(target.source.clone())?;
        let source = self.hiding(0..1, |binder| binder.source(source))?;
        let on = self.condition(on, Clause::plain("JOIN/ON"))?;
        let mut actions: Vec<Action> = Vec::new();
        for &ast::MergeClause { matched, ref condition, ref action } in clauses {
            if actions.iter().any(|earlier| earlier.is_matched == matched && earlier.condition.is_none()) {
                bail!(SYNTAX_ERROR, "unreachable WHEN clause specified after unconditional WHEN clause");
            }
            actions.push(self.hiding(0..usize::from(!matched), |binder| {
                let condition = condition
                    .as_ref()
                    .map(|condition| binder.condition(condition, Clause::plain("WHEN")))
                    .transpose()?;
                let write = match action {
                    ast::MergeAction::Nothing => Write::Nothing,
                    ast::MergeAction::Delete => Write::Delete,
                    ast::MergeAction::Update(assignments) => binder.assignments(&target, assignments)?,
                    ast::MergeAction::Insert { columns, overriding, values } => {
                        let row = binder
                            .values_or_defaults(values.as_deref().unwrap_or_default(), Clause::plain("VALUES"))?;
                        Write::Insert(binder.new_row(&target, columns, *overriding, row)?)
                    }
                };
                Ok(Action { is_matched: matched, condition, write })
            })?);
        }
        let kind = if actions.iter().all(|action| action.is_matched) { JoinKind::Inner } else { JoinKind::Left };
        let modify = Modify { is_merge: true, ..target.modify(actions, vec![Recheck::Require(on.clone())]) };
        self.returning(&target, Plan::join(kind, source, target.rows.clone(), vec![on]), modify, &[])
    }
}
