//! FOR UPDATE and its relatives, and what to check again when a locked row turns out to have
//! changed.

use super::Rewriter;
use crate::catalog::resolved::Locking;
use crate::catalog::{ColumnId, Expr, Op};
use crate::error::{Result, bail};
use crate::plan::{JoinKind, Node, Plan, Recheck, RowMark, Scan};
use crate::txn::LockMode;

/// The row ids of all tables that a plan scans, other than for CTEs.
pub fn row_ids(plan: &Plan) -> Vec<ColumnId> {
    match &plan.node {
        Node::Scan(scan) => scan.row_id.into_iter().collect(),
        Node::Cte { .. } => row_ids(&plan.inputs[1]),
        _ => plan.inputs.iter().flat_map(row_ids).collect(),
    }
}

/// The scan that defines a row id. Fails if its rows do not reach the top of the plan one by one.
fn find_scan(plan: &Plan, row_id: ColumnId) -> Result<&Scan> {
    if let Node::Scan(scan) = &plan.node {
        return Ok(scan);
    }
    let side = plan
        .inputs
        .iter()
        .position(|input| row_ids(input).contains(&row_id))
        .expect("the id came from this plan");
    match (&plan.node, side) {
        (Node::Join { kind: JoinKind::Left, .. }, 1)
        | (Node::Join { kind: JoinKind::Full, .. }, _) => {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "FOR UPDATE cannot be applied to the nullable side of an outer join"
            )
        }
        (
            Node::Aggregate(_)
            | Node::Window(_)
            | Node::Distinct(_)
            | Node::SetOperation { .. }
            | Node::Recursive { .. },
            _,
        ) => {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "FOR UPDATE is not allowed with grouping, window functions, DISTINCT or set \
                 operations"
            )
        }
        _ => find_scan(&plan.inputs[side], row_id),
    }
}

/// The conditions and computations on the way from the marked scans to the top of `plan`.
pub fn recheck(plan: &Plan, marked: &[ColumnId]) -> Vec<Recheck> {
    let is_marked = |plan: &Plan| row_ids(plan).iter().any(|id| marked.contains(id));
    let mut steps: Vec<Recheck> = plan
        .inputs
        .iter()
        .filter(|input| is_marked(input))
        .flat_map(|input| recheck(input, marked))
        .collect();
    match &plan.node {
        Node::Filter(conditions) | Node::Join { kind: JoinKind::Inner, on: conditions, .. } => {
            steps.extend(conditions.iter().cloned().map(Recheck::Require))
        }
        Node::Join { on, .. } => steps.push(Recheck::NullUnless(
            Expr::junction(Op::And, on.clone()),
            plan.inputs[1].provided().into_iter().collect(),
        )),
        Node::Project(columns) => {
            steps.extend(columns.iter().map(|(id, value)| Recheck::Project(*id, value.clone())))
        }
        _ => {}
    }
    steps
}

impl Rewriter<'_> {
    /// Adds the operator that locks rows. Where several clauses name a table, the strongest counts.
    pub(super) fn lock_rows(&mut self, mut plan: Plan, clauses: &[Locking]) -> Result<Plan> {
        let mut marks: Vec<RowMark> = Vec::new();
        for &Locking { strength, ref items, wait } in clauses {
            let mut ids = if items.is_empty() { row_ids(&plan) } else { Vec::new() };
            ids.extend(items.iter().flat_map(|&item| &self.scope.item(item).row_ids));
            for row_id in ids {
                let oid = find_scan(&plan, row_id)?.relation;
                let table = self.session.open_oid(oid, LockMode::RowShare)?;
                self.secure_lock(&mut plan, row_id, &table)?;
                let scan = find_scan(&plan, row_id)?;
                if !table.is_table() {
                    bail!(
                        WRONG_OBJECT_TYPE,
                        "cannot lock rows in materialized view \"{}\"",
                        table.name
                    );
                }
                self.locks.push((scan.relation, LockMode::RowShare));
                match marks.iter_mut().find(|mark| mark.row_id == row_id) {
                    Some(mark) => {
                        mark.strength = mark.strength.max(strength);
                        mark.wait = mark.wait.max(wait);
                    }
                    None => marks.push(scan.mark(strength, wait)),
                }
            }
        }

        if marks.is_empty() {
            return Ok(plan);
        }
        let recheck = recheck(&plan, &marks.iter().map(|mark| mark.row_id).collect::<Vec<_>>());
        Ok(Node::LockRows { marks, recheck }.over([plan]))
    }
}
