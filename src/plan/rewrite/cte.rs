//! WITH.

use super::query::ids;
use super::scope::Output;
use super::{Open, Rewriter};
use crate::catalog::resolved::{Body, Cte, ItemColumn, With};
use crate::catalog::{ColumnId, Name};
use crate::error::{Result, bail};
use crate::plan::{JoinKind, Node, Plan, Query, ResultColumn, SetOperator};
use crate::types::Oid;

pub struct CommonTable {
    /// Its id in the definition, and in the plan.
    id: ColumnId,
    table: ColumnId,
    name: Name,
    origins: Vec<Option<(Oid, usize)>>,
    reference_count: usize,
}

fn scans(table: ColumnId) -> impl Fn(&Node) -> bool + Copy {
    move |node| matches!(node, Node::CteScan { table: scanned, .. } if *scanned == table)
}

/// Whether rows found later could take back rows that the recursive term has given.
fn is_not_monotonic(plan: &Plan, table: ColumnId) -> bool {
    let reads = |input: &Plan| input.any(&mut scans(table));
    let guarded = match plan.node {
        Node::Join { kind: JoinKind::Left, .. }
        | Node::SetOperation { operator: SetOperator::Except, .. } => &plan.inputs[1..],
        Node::Join { kind: JoinKind::Full, .. } | Node::Aggregate(_) => &plan.inputs[..],
        _ => &[],
    };
    guarded.iter().any(reads) || plan.inputs.iter().any(|input| is_not_monotonic(input, table))
}

/// Puts a common table's plan in the place of its one scan. Gives the plan back if the scan is in a
/// subquery.
fn inline(plan: &mut Plan, table: ColumnId, definition: Query) -> Option<Query> {
    match &plan.node {
        Node::CteScan { table: scanned, columns, .. } if *scanned == table => {
            *plan = definition.plan.computing(
                columns
                    .iter()
                    .copied()
                    .zip(definition.columns.iter().map(ResultColumn::expr))
                    .collect(),
            );
            None
        }
        _ => plan
            .inputs
            .iter_mut()
            .try_fold(definition, |definition, input| inline(input, table, definition)),
    }
}

impl Rewriter<'_> {
    pub(super) fn with_common_tables(
        &mut self,
        with: Option<&With>,
        body: impl FnOnce(&mut Self) -> Result<Open>,
    ) -> Result<Open> {
        let Some(With { is_recursive, ctes }) = with else { return body(self) };
        let mut definitions = Vec::new();
        for cte in ctes {
            let open = self.common_table(cte, *is_recursive)?;
            let definition = self.project(open);
            self.declare(cte, definition.columns.iter().map(|column| column.origin).collect());
            definitions.push(definition);
        }
        let (mut plan, outputs) = body(self)?;
        for (cte, definition) in ctes.iter().zip(definitions).rev() {
            let CommonTable { name, table, reference_count, .. } =
                self.scope.common_tables.pop().expect("one for each definition");
            let kept = match reference_count {
                0 if cte.query.body.is_query() => None,
                1 if cte.materialized != Some(true) && !definition.plan.is_volatile() => {
                    inline(&mut plan, table, definition)
                }
                _ => Some(definition),
            };
            if let Some(Query { plan: rows, columns, .. }) = kept {
                let sources = columns.iter().map(|column| column.id).collect();
                plan = Node::Cte { table, name, sources }.over([rows, plan]);
            }
        }
        Ok((plan, outputs))
    }

    fn common_table(&mut self, cte: &Cte, is_recursive: bool) -> Result<Open> {
        match &cte.query.body {
            Body::SetOperation { operator: SetOperator::Union, .. } if is_recursive => {
                self.with_common_tables(cte.query.with.as_ref(), |own| own.recursive_union(cte))
            }
            _ => self.query(&cte.query),
        }
    }

    fn declare(&mut self, cte: &Cte, origins: Vec<Option<(Oid, usize)>>) {
        let (table, name) = (self.new_column(), cte.name.clone());
        self.scope.common_tables.push(CommonTable {
            id: cte.id,
            table,
            name,
            origins,
            reference_count: 0,
        });
    }

    fn recursive_union(&mut self, cte: &Cte) -> Result<Open> {
        let Body::SetOperation { all, left, right, .. } = &cte.query.body else {
            unreachable!("the caller checked")
        };
        let first = self.side(left, &cte.query)?;
        self.declare(cte, Vec::new());
        let mut next = self.side(right, &cte.query)?;
        let CommonTable { table, reference_count, .. } =
            self.scope.common_tables.pop().expect("just declared");
        if reference_count == 0 {
            return self.set_operation(SetOperator::Union, *all, [first, next], &cte.query);
        }
        if reference_count > 1 || !next.0.any(&mut scans(table)) || is_not_monotonic(&next.0, table)
        {
            bail!(
                INVALID_RECURSION,
                "recursive reference to query \"{}\" must appear once, and not within a subquery, \
                 an outer join, EXCEPT or an aggregate",
                cte.name
            );
        }
        // SEARCH and CYCLE read its results again.
        let Query { plan, columns, .. } = self.project(first);
        let mut starts: Vec<Output> = columns.into_iter().map(Output::from).collect();
        self.add_traversal(cte, table, &mut starts, &mut next)?;
        let column = |start: &Output| Output {
            name: start.name.clone(),
            expr: self.column_like(&start.expr),
            origin: None,
        };
        let outputs: Vec<Output> = starts.iter().map(column).collect();
        let (first, next) = (self.project((plan, starts)), self.project(next));
        let sources = [&first, &next]
            .map(|term| term.columns.iter().map(|column| column.id).collect())
            .into();
        let node = Node::Recursive { table, all: *all, columns: ids(&outputs), sources };
        Ok((node.over([first.plan, next.plan]), outputs))
    }

    pub(super) fn common_scan(&mut self, id: ColumnId, declared: &[ItemColumn]) -> Result<Open> {
        let mut outputs: Vec<Output> =
            declared.iter().map(|column| self.new_output(column.output().field())).collect();
        let Some(common) = self.scope.common_tables.iter_mut().rfind(|common| common.id == id)
        else {
            bail!(FEATURE_NOT_SUPPORTED, "outer-level aggregate cannot use a nested CTE");
        };
        common.reference_count += 1;
        outputs
            .iter_mut()
            .zip(&common.origins)
            .for_each(|(output, origin)| output.origin = *origin);
        let scan = Node::CteScan {
            table: common.table,
            name: common.name.clone(),
            columns: ids(&outputs),
        };
        Ok((scan.over([]), outputs))
    }
}
