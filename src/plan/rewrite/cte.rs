//! WITH: common table expressions (CTEs), plain and recursive.
//!
//! A CTE that is read once is put in the place of its scan, where the optimizer can push conditions
//! into it. One that is never read is dropped, unless it writes. Any other is computed once.

use super::query::ids;
use super::scope::Output;
use super::{Rewriter, Unprojected};
use crate::catalog::resolved::{Body, Cte, ItemColumn, With};
use crate::catalog::{ColumnId, Name};
use crate::error::{Result, bail};
use crate::plan::{JoinKind, Node, Plan, Query, ResultColumn, SetOperator};
use crate::types::Oid;

/// A CTE that the query which is being rewritten can read.
pub struct VisibleCte {
    /// Its id in the definition.
    id: ColumnId,
    /// Its id in the plan.
    table: ColumnId,
    name: Name,
    origins: Vec<Option<(Oid, usize)>>,
    reference_count: usize,
}

/// The test for a scan of one CTE.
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

/// Puts a CTE's plan in the place of its one scan. Gives the plan back if the scan is in a
/// subquery.
fn inline(plan: &mut Plan, table: ColumnId, definition: Query) -> Option<Query> {
    match &plan.node {
        Node::CteScan { table: scanned, columns, .. } if *scanned == table => {
            let values = definition.columns.iter().map(ResultColumn::expr);
            *plan = definition.plan.computing(columns.iter().copied().zip(values).collect());
            None
        }
        _ => plan
            .inputs
            .iter_mut()
            .try_fold(definition, |definition, input| inline(input, table, definition)),
    }
}

impl Rewriter<'_> {
    /// Rewrites `body` with the CTEs of `with` in scope.
    pub(super) fn with_ctes(
        &mut self,
        with: Option<&With>,
        body: impl FnOnce(&mut Self) -> Result<Unprojected>,
    ) -> Result<Unprojected> {
        let Some(With { is_recursive, ctes }) = with else { return body(self) };
        let mut definitions = Vec::new();
        for cte in ctes {
            let inner = self.cte_query(cte, *is_recursive)?;
            let definition = self.project(inner);
            self.declare(cte, definition.columns.iter().map(|column| column.origin).collect());
            definitions.push(definition);
        }

        let Unprojected { mut plan, outputs } = body(self)?;

        for (cte, definition) in ctes.iter().zip(definitions).rev() {
            let VisibleCte { name, table, reference_count, .. } =
                self.scope.ctes.pop().expect("one for each definition");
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
        Ok(Unprojected { plan, outputs })
    }

    fn cte_query(&mut self, cte: &Cte, is_recursive: bool) -> Result<Unprojected> {
        match &cte.query.body {
            Body::SetOperation { operator: SetOperator::Union, .. } if is_recursive => {
                self.with_ctes(cte.query.with.as_ref(), |rewriter| rewriter.recursive_union(cte))
            }
            _ => self.query(&cte.query),
        }
    }

    fn declare(&mut self, cte: &Cte, origins: Vec<Option<(Oid, usize)>>) {
        let table = self.new_column();
        let name = cte.name.clone();
        self.scope.ctes.push(VisibleCte { id: cte.id, table, name, origins, reference_count: 0 });
    }

    /// A UNION under WITH RECURSIVE. It is a plain one if it does not read itself.
    fn recursive_union(&mut self, cte: &Cte) -> Result<Unprojected> {
        let Body::SetOperation { all, left, right, .. } = &cte.query.body else {
            unreachable!("the caller checked")
        };
        let first = self.side(left, &cte.query)?;
        self.declare(cte, Vec::new());
        let mut next = self.side(right, &cte.query)?;
        let VisibleCte { table, reference_count, .. } =
            self.scope.ctes.pop().expect("just declared");
        if reference_count == 0 {
            return self.set_operation(SetOperator::Union, *all, [first, next], &cte.query);
        }
        if reference_count > 1
            || !next.plan.any(&mut scans(table))
            || is_not_monotonic(&next.plan, table)
        {
            bail!(
                INVALID_RECURSION,
                "recursive reference to query \"{}\" must appear once, and not within a subquery, \
                 an outer join, EXCEPT or an aggregate",
                cte.name
            );
        }

        // SEARCH and CYCLE read the results of the first term again.
        let Query { plan, columns, .. } = self.project(first);
        let mut starts: Vec<Output> = columns.into_iter().map(Output::from).collect();
        self.add_search_and_cycle(cte, table, &mut starts, &mut next)?;
        let column = |start: &Output| Output {
            name: start.name.clone(),
            expr: self.column_like(&start.expr),
            origin: None,
        };
        let outputs: Vec<Output> = starts.iter().map(column).collect();
        let first = self.project(Unprojected { plan, outputs: starts });
        let next = self.project(next);
        let sources = [&first, &next]
            .map(|term| term.columns.iter().map(|column| column.id).collect())
            .into();
        let node = Node::Recursive { table, all: *all, columns: ids(&outputs), sources };
        Ok(Unprojected { plan: node.over([first.plan, next.plan]), outputs })
    }

    pub(super) fn cte_scan(
        &mut self,
        id: ColumnId,
        declared: &[ItemColumn],
    ) -> Result<Unprojected> {
        let mut outputs: Vec<Output> =
            declared.iter().map(|column| self.new_output(column.output().field())).collect();
        let Some(cte) = self.scope.ctes.iter_mut().rfind(|cte| cte.id == id) else {
            bail!(FEATURE_NOT_SUPPORTED, "outer-level aggregate cannot use a nested CTE");
        };
        cte.reference_count += 1;
        for (output, origin) in outputs.iter_mut().zip(&cte.origins) {
            output.origin = *origin;
        }
        let scan =
            Node::CteScan { table: cte.table, name: cte.name.clone(), columns: ids(&outputs) };
        Ok(Unprojected { plan: scan.over([]), outputs })
    }
}
