//! INSERT, UPDATE, DELETE and MERGE.

use std::sync::Arc;

use super::scope::Source;
use super::{Binder, Clause};
use crate::catalog::resolved::*;
use crate::catalog::{ConstraintKind, Expr, Name, Op, Relation, RelationKind};
use crate::error::{Result, bail, error};
use crate::sql::ast::{self, Dml, ExprKind, QueryBody};
use crate::txn::LockMode;
use crate::types::Type;

/// The relation that a statement names.
struct Target {
    relation: Arc<Relation>,
    item: FromItem,
    source: Source,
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
        let query = self.with_common_tables(with.as_ref(), |binder| {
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

    fn target_as(&mut self, relation: Arc<Relation>, alias: Option<Name>, is_only: bool) -> Target {
        let item = FromItem { alias, ..self.relation_item(&relation, is_only) };
        let source = Source::of_item(
            &item,
            item.alias.as_ref().or(Some(&relation.name)).cloned(),
            Some(&relation),
        );
        Target { relation, item, source }
    }

    fn returning(&mut self, body: Body, items: &[ast::SelectItem]) -> Result<Query> {
        let targets = self.targets(items, Clause::plain("RETURNING"))?;
        Ok(Query { targets, derived: std::mem::take(&mut self.level().derived), ..body.into() })
    }

    fn insert(&mut self, insert: &ast::Insert) -> Result<Query> {
        let ast::Insert { with: _, table, columns, overriding, source, on_conflict, returning } =
            insert;
        let Target { relation, item, source: own } = self.target(table)?;
        let (mut rows, mut selected) = (Vec::new(), None);
        match source.as_deref().map(|query| (query, plain_rows(query))) {
            None => rows.push(self.new_row(&relation, columns, Vec::new())?),
            Some((_, Some(listed))) => {
                let (clause, mut width) =
                    (Clause { allows_sets: listed.len() == 1, ..Clause::plain("VALUES") }, None);
                for row in listed {
                    let row = self.values_or_defaults(row, clause)?;
                    if *width.get_or_insert(row.len()) != row.len() {
                        bail!(SYNTAX_ERROR, "VALUES lists must all be the same length");
                    }
                    rows.push(self.new_row(&relation, columns, row)?);
                }
            }
            Some((query, None)) => {
                let query = self.open_query(query)?;
                let results = self.copies(&query.targets);
                // A literal takes its type from the column, so that reads a copy of the literal
                // itself.
                let value = |(target, result): (&Output, &Output)| match target.expr.op {
                    Op::Constant(_) | Op::Parameter(_) if target.expr.ty == Type::UNKNOWN => {
                        Some(target.expr.clone())
                    }
                    _ => Some(result.expr.clone()),
                };
                rows.push(self.new_row(
                    &relation,
                    columns,
                    query.targets.iter().zip(&results).map(value).collect(),
                )?);
                selected = Some((
                    query,
                    results.iter().filter_map(|result| result.expr.as_column()).collect(),
                ));
            }
        }
        self.add_source(own)?;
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

    fn on_conflict(
        &mut self,
        relation: &Arc<Relation>,
        clause: &ast::OnConflict,
    ) -> Result<OnConflict> {
        let arbiter = match &clause.target {
            None => Arbiter::Any,
            Some(ast::ConflictTarget::Constraint(name)) => {
                self.arbiter_constraint(relation, &name.name)?
            }
            Some(ast::ConflictTarget::Index { elements, predicate }) => {
                self.arbiter_keys(elements, predicate.as_ref())?
            }
        };
        let ast::ConflictAction::Update { assignments, filter } = &clause.action else {
            return Ok(OnConflict { arbiter, update: None });
        };
        if clause.target.is_none() {
            bail!(
                SYNTAX_ERROR,
                "ON CONFLICT DO UPDATE requires inference specification or constraint name"
            );
        }
        let excluded = self.target_as(relation.clone(), Some("excluded".into()), false);
        self.level().sources.push(Source { system: Vec::new(), ..excluded.source });
        let assignments = self.assignments(relation, assignments)?;
        let filter = self.filter(filter.as_ref())?;
        self.level().sources.pop();
        Ok(OnConflict {
            arbiter,
            update: Some(ConflictUpdate { excluded: excluded.item, assignments, filter }),
        })
    }

    /// Through a view, it is a constraint of the table below.
    fn arbiter_constraint(&mut self, relation: &Arc<Relation>, name: &str) -> Result<Arbiter> {
        let mut table = relation.clone();
        while let Some(projection) =
            table.query().filter(|_| table.is_view()).and_then(Definition::projection)
        {
            self.count_source()?;
            table = self.session.open_oid(projection.relation, LockMode::RowExclusive)?;
        }
        match table.constraint_named(name) {
            Some(key) if matches!(key.kind, ConstraintKind::Key { .. }) => {
                Ok(Arbiter::Constraint { table: table.oid, oid: key.oid })
            }
            Some(_) => {
                bail!(WRONG_OBJECT_TYPE, "constraint in ON CONFLICT clause has no associated index")
            }
            None => bail!(
                UNDEFINED_OBJECT,
                "constraint \"{name}\" for table \"{}\" does not exist",
                table.name
            ),
        }
    }

    fn arbiter_keys(
        &mut self,
        elements: &[ast::IndexElement],
        predicate: Option<&ast::Expr>,
    ) -> Result<Arbiter> {
        let (clause, mut keys) = (Clause::standalone("index expression"), Vec::new());
        for element in elements {
            if element.descending.is_some() || element.nulls_first.is_some() {
                bail!(
                    INVALID_COLUMN_REFERENCE,
                    "ASC, DESC and NULLS are not allowed in ON CONFLICT clause"
                );
            }
            // A key is never a routine's variable of the same name.
            let variables = self.variables.take();
            let key = self.expr_in(&element.expr, clause);
            self.variables = variables;
            keys.push(self.checked_key(key?, element, "btree")?);
        }
        Ok(Arbiter::Keys {
            keys,
            predicate: predicate.map(|own| self.condition(own, clause)).transpose()?,
        })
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
                (
                    None,
                    Some(variable.unwrap_or_else(|| Expr::constant(name.clone(), Type::REFCURSOR))),
                )
            }
            filter => (self.filter(filter)?, None),
        };
        let assignments =
            assignments.map(|assignments| self.assignments(&relation, assignments)).transpose()?;
        self.returning(
            Body::Change(Box::new(Change { table: item, assignments, from, filter, cursor })),
            returning,
        )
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
        let Target { relation, item, source: own } =
            self.target_as(relation, table.alias.clone(), table.name.is_only);
        self.add_source(own)?;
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
            bound.push(self.hiding(0..usize::from(!clause.matched), |binder| {
                binder.merge_clause(&relation, clause)
            })?);
        }
        Ok(Body::Merge(Box::new(Merge { table: item, source, on, clauses: bound })).into())
    }

    fn merge_clause(&mut self, table: &Relation, clause: &ast::MergeClause) -> Result<MergeClause> {
        let ast::MergeClause { matched, condition, action } = clause;
        let condition =
            condition.as_ref().map(|own| self.condition(own, Clause::plain("WHEN"))).transpose()?;
        let action = match action {
            ast::MergeAction::Nothing => MergeAction::Nothing,
            ast::MergeAction::Delete => MergeAction::Delete,
            ast::MergeAction::Update(assignments) => {
                MergeAction::Update(self.assignments(table, assignments)?)
            }
            ast::MergeAction::Insert { columns, overriding, values } => {
                let row = self.values_or_defaults(
                    values.as_deref().unwrap_or_default(),
                    Clause::plain("VALUES"),
                )?;
                MergeAction::Insert {
                    overriding: *overriding,
                    row: self.new_row(table, columns, row)?,
                }
            }
        };
        Ok(MergeClause { is_matched: *matched, condition, action })
    }
}
