//! WITH.

use super::Binder;
use super::query::{Open, ids};
use super::scope::SourceColumn;
use crate::catalog::{ColumnId, JoinKind, Name, Node, Plan, Query, ResultColumn, SetOperator};
use crate::error::{Result, bail, error};
use crate::sql::ast::{self, Dml, QueryBody};

pub struct CommonTable {
    name: Name,
    id: ColumnId,
    columns: Result<Vec<ResultColumn>>,
    reference_count: usize,
}

fn rename(cte: &ast::Cte, columns: &mut [ResultColumn]) -> Result<()> {
    let (available, given) = (columns.len(), cte.columns.len());
    if given > available {
        bail!(
            INVALID_COLUMN_REFERENCE,
            "WITH query \"{}\" has {available} columns available but {given} columns specified",
            cte.name
        );
    }
    columns.iter_mut().zip(&cte.columns).for_each(|(column, name)| column.field.name = name.clone());
    Ok(())
}

fn scans(table: ColumnId) -> impl Fn(&Node) -> bool + Copy {
    move |node| matches!(node, Node::CommonScan { table: scanned, .. } if *scanned == table)
}

/// Whether rows found later could take back rows that the recursive term has given.
fn is_not_monotonic(plan: &Plan, table: ColumnId) -> bool {
    let reads = |input: &Plan| input.any(&mut scans(table));
    let guarded = match plan.node {
        Node::Join { kind: JoinKind::Left, .. } | Node::SetOperation { operator: SetOperator::Except, .. } => {
            &plan.inputs[1..]
        }
        Node::Join { kind: JoinKind::Full, .. } | Node::Aggregate(_) => &plan.inputs[..],
        _ => &[],
    };
    guarded.iter().any(reads) || plan.inputs.iter().any(|input| is_not_monotonic(input, table))
}

/// Puts a common table's plan in the place of its one scan. Gives the plan back if the scan is in a subquery.
fn inline(plan: &mut Plan, table: ColumnId, definition: Query) -> Option<Query> {
    match &plan.node {
        Node::CommonScan { table: scanned, columns, .. } if *scanned == table => {
            *plan = definition
                .plan
                .computing(columns.iter().copied().zip(definition.columns.iter().map(ResultColumn::expr)).collect());
            None
        }
        _ => plan.inputs.iter_mut().try_fold(definition, |definition, input| inline(input, table, definition)),
    }
}

impl Binder<'_> {
    pub(super) fn with_common_tables(
        &mut self,
        with: Option<&ast::With>,
        bind: impl FnOnce(&mut Self) -> Result<Open>,
    ) -> Result<Open> {
        let Some(ast::With { recursive, ctes }) = with else { return bind(self) };
        let mut definitions = Vec::new();
        for (index, cte) in ctes.iter().enumerate() {
            if ctes[..index].iter().any(|earlier| earlier.name == cte.name) {
                return Err(
                    error!(DUPLICATE_ALIAS, "WITH query name \"{}\" specified more than once", cte.name).at(cte.offset)
                );
            }
            definitions.push(self.define(cte, *recursive).map_err(|error| error.at(cte.offset))?);
            self.record_common(cte, *recursive)?;
        }
        let (mut plan, targets) = bind(self)?;
        for (cte, definition) in ctes.iter().zip(definitions).rev() {
            let CommonTable { name, id, reference_count, .. } =
                self.common_tables.pop().expect("one for each definition");
            let is_query = matches!(cte.body, Dml::Query(_));
            let kept = match reference_count {
                0 if is_query => None,
                1 if cte.materialized != Some(true) && !definition.plan.is_volatile() => {
                    inline(&mut plan, id, definition)
                }
                _ => Some(definition),
            };
            if let Some(Query { plan: rows, columns, .. }) = kept {
                plan = Node::With { table: id, name, sources: columns.iter().map(|column| column.id).collect() }
                    .over([rows, plan]);
            }
        }
        Ok((plan, targets))
    }

    fn declare(&mut self, cte: &ast::Cte, columns: Result<Vec<ResultColumn>>) {
        let id = self.new_column();
        self.common_tables.push(CommonTable { name: cte.name.clone(), id, columns, reference_count: 0 });
    }

    fn define(&mut self, cte: &ast::Cte, is_recursive: bool) -> Result<Query> {
        let ast::Cte { name, columns: _, materialized: _, body, search, cycle, offset: _ } = cte;
        if !matches!(body, Dml::Query(_)) && !self.levels.is_empty() || matches!(body, Dml::Merge(_)) {
            bail!(FEATURE_NOT_SUPPORTED, "WITH clause containing a data-modifying statement must be at the top level");
        }
        if is_recursive {
            self.declare(
                cte,
                Err(error!(
                    INVALID_RECURSION,
                    "recursive query \"{name}\" does not have the form non-recursive-term UNION [ALL] recursive-term"
                )),
            );
        }
        // A level of its own, which marks what is inside as not at the top.
        let mut query = self.nested(|binder| match body {
            Dml::Query(query)
                if is_recursive
                    && matches!(query.body, QueryBody::SetOperation { operator: SetOperator::Union, .. }) =>
            {
                let (plan, targets) = binder.outlining(|binder| {
                    binder.with_common_tables(query.with.as_ref(), |binder| binder.recursive_union(cte, query))
                })?;
                binder.project(plan, targets)
            }
            _ => binder.dml(body),
        })?;
        self.common_tables.truncate(self.common_tables.len() - usize::from(is_recursive));
        if (search.is_some() || cycle.is_some()) && !query.plan.any(&mut |node| matches!(node, Node::Recursive { .. }))
        {
            bail!(SYNTAX_ERROR, "WITH query is not recursive");
        }
        rename(cte, &mut query.columns)?;
        let has_result = matches!(body, Dml::Query(_)) || !query.columns.is_empty();
        let columns = if has_result {
            Ok(query.columns.clone())
        } else {
            Err(error!(FEATURE_NOT_SUPPORTED, "WITH query \"{name}\" does not have a RETURNING clause"))
        };
        self.declare(cte, columns);
        Ok(query)
    }

    fn recursive_union(&mut self, cte: &ast::Cte, query: &ast::Query) -> Result<Open> {
        let QueryBody::SetOperation { all, left, right, .. } = &query.body else { unreachable!("the caller checked") };
        let (name, mut first) = (&cte.name, self.query(left)?);
        rename(cte, &mut first.columns)?;
        self.declare(cte, Ok(first.columns.clone()));
        let (start, next) = (self.last_block(), self.open_query(right)?);
        self.record_set_operation(
            SetOperator::Union,
            *all,
            [start, self.last_block()],
            &first.columns.iter().map(SourceColumn::from).collect::<Vec<_>>(),
        );
        let CommonTable { id: table, reference_count, .. } = self.common_tables.pop().expect("just declared");
        if reference_count == 0 {
            return self.unoutlined_query(&ast::Query { with: None, ..query.clone() });
        }
        if !query.order_by.is_empty() || query.limit.is_some() || query.offset.is_some() || !query.locking.is_empty() {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "ORDER BY, LIMIT, OFFSET and FOR UPDATE in a recursive query are not implemented"
            );
        }
        if reference_count > 1 || !next.0.any(&mut scans(table)) || is_not_monotonic(&next.0, table) {
            bail!(
                INVALID_RECURSION,
                "recursive reference to query \"{name}\" must appear once, and not within a subquery, an outer join, EXCEPT or an aggregate"
            );
        }
        let (plan, mut targets) = next;
        if targets.len() != first.columns.len() {
            bail!(SYNTAX_ERROR, "each UNION query must have the same number of columns");
        }
        for (number, (target, column)) in (1..).zip(targets.iter_mut().zip(&first.columns)) {
            let (mut pair, overall) = self.unify(vec![column.expr(), target.expr.take()], "UNION")?;
            if overall != column.field.ty || super::coerce::common_modifier(&pair) != column.field.modifier {
                let (own, overall) =
                    (column.field.ty.name_with(column.field.modifier, self.session), self.type_text(overall));
                bail!(
                    DATATYPE_MISMATCH,
                    "recursive query \"{name}\" column {number} has type {own} in non-recursive term but type {overall} overall"
                );
            }
            target.name = column.field.name.clone();
            target.expr = if *all { pair[1].take() } else { self.ordered(pair[1].take(), "equality")? };
        }
        let (mut starts, mut next) = (first.columns.iter().map(SourceColumn::from).collect(), (plan, targets));
        self.add_traversal(cte, table, &mut starts, &mut next)?;
        let columns: Vec<_> = starts
            .iter()
            .map(|start| self.merged_column(start.name.clone(), std::slice::from_ref(&start.expr)))
            .collect();
        let (first, next) = (self.project(first.plan, starts)?, self.project(next.0, next.1)?);
        let sources = [&first, &next].map(|term| term.columns.iter().map(|column| column.id).collect()).into();
        Ok((
            Node::Recursive { table, all: *all, columns: ids(&columns), sources }.over([first.plan, next.plan]),
            columns,
        ))
    }

    pub(super) fn common_scan(&mut self, name: &Name) -> Result<Option<Open>> {
        let Some(table) = self.common_tables.iter_mut().rev().find(|table| table.name == *name) else {
            return Ok(None);
        };
        table.reference_count += 1;
        let (table, columns) = (table.id, table.columns.clone()?);
        let copy = |column: &ResultColumn| SourceColumn {
            origin: column.origin,
            ..self.merged_column(column.field.name.clone(), &[column.expr()])
        };
        let columns: Vec<SourceColumn> = columns.iter().map(copy).collect();
        Ok(Some((Node::CommonScan { table, name: name.clone(), columns: ids(&columns) }.over([]), columns)))
    }
}
