//! INSERT, UPDATE, DELETE and MERGE.

use std::sync::Arc;

use super::scope::Source;
use super::{Binder, Clause};
use crate::catalog::resolved::{
    Assignment, Body, Change, FromItem, Insert, Merge, MergeAction, MergeClause, Output, Query,
};
use crate::catalog::{Expr, Name, Op, Relation, RelationKind};
use crate::error::{Result, bail, error};
use crate::sql::ast::{self, Dml, ExprKind, QueryBody};
use crate::txn::LockMode;
use crate::types::Type;

/// The relation that a statement names.
pub struct Target {
    relation: Arc<Relation>,
    pub item: FromItem,
    pub source: Source,
}

/// Its rows, if it is VALUES with no other clause. Only there may DEFAULT stand.
fn plain_rows(query: &ast::Query) -> Option<&[Vec<ast::Expr>]> {
    match query {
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
    }
}

/// What INSERT reads of each result of its query. A literal takes its type from the column that it
/// goes to, so for one of those it reads a copy of the literal itself.
fn selected_values(query: &Query, results: &[Output]) -> Vec<Option<Expr>> {
    let value = |(target, result): (&Output, &Output)| {
        let is_literal = matches!(target.expr.op, Op::Constant(_) | Op::Parameter(_))
            && target.expr.ty == Type::UNKNOWN;
        Some(if is_literal { target.expr.clone() } else { result.expr.clone() })
    };
    query.targets.iter().zip(results).map(value).collect()
}

impl Binder<'_> {
    pub(super) fn dml(&mut self, statement: &Dml) -> Result<Query> {
        let with = match statement {
            Dml::Query(query) => return self.query(query),
            Dml::Call(call) => return self.nested(|binder| binder.procedure_call(call)),
            Dml::Insert(insert) => &insert.with,
            Dml::Update(update) => &update.with,
            Dml::Delete(delete) => &delete.with,
            Dml::Merge(merge) => &merge.with,
        };
        let query = self.with_ctes(with.as_ref(), |binder| {
            binder.nested(|binder| match statement {
                Dml::Insert(insert) => binder.insert(insert),
                Dml::Update(update) => {
                    let ast::Update { with: _, table, assignments, from, filter, returning } =
                        &**update;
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
        self.close(query)
    }

    fn target(&mut self, ast::TargetTable { name, alias }: &ast::TargetTable) -> Result<Target> {
        let relation = self.session.open_relation(name, LockMode::RowExclusive)?;
        if !matches!(
            relation.kind,
            RelationKind::Table { .. } | RelationKind::View(_) | RelationKind::System { .. }
        ) {
            bail!(
                WRONG_OBJECT_TYPE,
                "cannot change {} \"{}\"",
                relation.kind_name(),
                relation.name
            );
        }
        Ok(self.target_as(relation, alias.clone(), name.is_only))
    }

    pub(super) fn target_as(
        &mut self,
        relation: Arc<Relation>,
        alias: Option<Name>,
        is_only: bool,
    ) -> Target {
        let item = FromItem { alias, ..self.relation_item(&relation, is_only) };
        let name = item.alias.as_ref().unwrap_or(&relation.name).clone();
        let source = Source::of_item(&item, Some(name), Some(&relation));
        Target { relation, item, source }
    }

    fn returning(&mut self, body: Body, items: &[ast::SelectItem]) -> Result<Query> {
        let targets = self.targets(items, Clause::plain("RETURNING"))?;
        Ok(Query { targets, derived: std::mem::take(&mut self.level().derived), ..body.into() })
    }

    fn insert(&mut self, insert: &ast::Insert) -> Result<Query> {
        let ast::Insert { with: _, table, columns, overriding, source, on_conflict, returning } =
            insert;
        let Target { relation, item, source: written } = self.target(table)?;
        let mut selected = None;
        let rows = match source.as_deref() {
            None => vec![self.new_row(&relation, columns, Vec::new())?],
            Some(query) if let Some(listed) = plain_rows(query) => {
                self.listed_rows(&relation, columns, listed)?
            }
            Some(query) => {
                let query = self.open_query(query)?;
                let results = self.copies(&query.targets);
                let row = self.new_row(&relation, columns, selected_values(&query, &results))?;
                let ids = results.iter().filter_map(|result| result.expr.as_column()).collect();
                selected = Some((query, ids));
                vec![row]
            }
        };

        // Only ON CONFLICT and RETURNING can see the table.
        self.add_source(written)?;
        let on_conflict = match on_conflict {
            Some(clause) => {
                Some(self.on_conflict(&relation, clause).map_err(|error| error.at(clause.offset))?)
            }
            None => None,
        };
        let insert =
            Insert { table: item, overriding: *overriding, source: selected, rows, on_conflict };
        self.returning(Body::Insert(Box::new(insert)), returning)
    }

    /// The rows of `INSERT ... VALUES`.
    fn listed_rows(
        &mut self,
        table: &Relation,
        columns: &[ast::ColumnTarget],
        listed: &[Vec<ast::Expr>],
    ) -> Result<Vec<Vec<Assignment>>> {
        let clause = Clause { allows_sets: listed.len() == 1, ..Clause::plain("VALUES") };
        let mut width = None;
        let mut rows = Vec::new();
        for row in listed {
            let row = self.values_or_defaults(row, clause)?;
            if *width.get_or_insert(row.len()) != row.len() {
                bail!(SYNTAX_ERROR, "VALUES lists must all be the same length");
            }
            rows.push(self.new_row(table, columns, row)?);
        }
        Ok(rows)
    }

    /// UPDATE, or with no assignments DELETE.
    fn change(
        &mut self,
        table: &ast::TargetTable,
        assignments: Option<&[ast::Assignment]>,
        from: &[ast::FromItem],
        filter: Option<&ast::Expr>,
        returning: &[ast::SelectItem],
    ) -> Result<Query> {
        let Target { relation, item, source } = self.target(table)?;
        self.add_source(source)?;
        let from = self.hiding(0..1, |binder| binder.items(from))?;
        let (filter, cursor) = match filter {
            Some(ast::Expr { kind: ExprKind::CurrentOf(_), .. }) if relation.is_view() => {
                bail!(FEATURE_NOT_SUPPORTED, "WHERE CURRENT OF on a view is not implemented")
            }
            Some(ast::Expr { kind: ExprKind::CurrentOf(name), .. }) => {
                let variable = self.variable(std::slice::from_ref(name))?;
                let cursor =
                    variable.unwrap_or_else(|| Expr::constant(name.clone(), Type::REFCURSOR));
                (None, Some(cursor))
            }
            filter => (self.filter(filter)?, None),
        };
        let assignments =
            assignments.map(|assignments| self.assignments(&relation, assignments)).transpose()?;
        let change = Change { table: item, assignments, from, filter, cursor };
        self.returning(Body::Change(Box::new(change)), returning)
    }

    fn merge(&mut self, merge: &ast::Merge) -> Result<Query> {
        let ast::Merge { with, table, source, on, clauses } = merge;
        if with.as_ref().is_some_and(|with| with.recursive) {
            bail!(SYNTAX_ERROR, "WITH RECURSIVE is not supported for MERGE statement");
        }
        let relation = self.session.open_relation(&table.name, LockMode::RowExclusive)?;
        if !relation.is_table() {
            return Err(error!(
                FEATURE_NOT_SUPPORTED,
                "cannot execute MERGE on relation \"{}\"", relation.name
            ));
        }

        let Target { relation, item, source: written } =
            self.target_as(relation, table.alias.clone(), table.name.is_only);
        self.add_source(written)?;
        let source = self.hiding(0..1, |binder| binder.item(source))?;
        let on = self.condition(on, Clause::plain("JOIN/ON"))?;

        let mut bound: Vec<MergeClause> = Vec::new();
        for clause in clauses {
            if bound
                .iter()
                .any(|earlier| earlier.is_matched == clause.matched && earlier.condition.is_none())
            {
                bail!(
                    SYNTAX_ERROR,
                    "unreachable WHEN clause specified after unconditional WHEN clause"
                );
            }
            // WHEN NOT MATCHED has no row of the target, which is the first source.
            let hidden = if clause.matched { 0..0 } else { 0..1 };
            bound.push(self.hiding(hidden, |binder| binder.merge_clause(&relation, clause))?);
        }
        Ok(Body::Merge(Box::new(Merge { table: item, source, on, clauses: bound })).into())
    }

    fn merge_clause(&mut self, table: &Relation, clause: &ast::MergeClause) -> Result<MergeClause> {
        let ast::MergeClause { matched, condition, action } = clause;
        let condition = condition
            .as_ref()
            .map(|expr| self.condition(expr, Clause::plain("WHEN")))
            .transpose()?;
        let action = match action {
            ast::MergeAction::Nothing => MergeAction::Nothing,
            ast::MergeAction::Delete => MergeAction::Delete,
            ast::MergeAction::Update(assignments) => {
                MergeAction::Update(self.assignments(table, assignments)?)
            }
            ast::MergeAction::Insert { columns, overriding, values } => {
                let values = values.as_deref().unwrap_or_default();
                let row = self.values_or_defaults(values, Clause::plain("VALUES"))?;
                MergeAction::Insert {
                    overriding: *overriding,
                    row: self.new_row(table, columns, row)?,
                }
            }
        };
        Ok(MergeClause { is_matched: *matched, condition, action })
    }
}
