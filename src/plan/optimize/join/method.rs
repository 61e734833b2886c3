//! The method of one join.
//!
//! | Method | What is done with the right side |
//! |---|---|
//! | index nested loop | It runs for each left row, with the conditions inside it for an index |
//! | hash join | It is read once into a hash table. If the left is smaller, the sides may swap |
//! | nested loop | All its rows are tried with each left row |

use super::Input;
use crate::catalog::{ColumnSet, Comparison, Expr};
use crate::error::Result;
use crate::plan::optimize::Optimizer;
use crate::plan::optimize::estimate::cost_per_row;
use crate::plan::{JoinKind, Node, Plan, PlanProperties};

const HASH_INSERT_COST: f64 = 3.0;
const HASH_PROBE_COST: f64 = 0.5;
/// A left join hashes its left side only if the right has this many rows.
const MIN_SWAPPED_ROWS: f64 = 50_000.0;
/// Keeps the products of many joins finite.
const MAX_ROWS: f64 = 1e100;

/// The two sides of an equality that a hash join can use: the probe side, which reads nothing of
/// `right`, and the build side, which reads only `right`.
pub fn hash_key(condition: &Expr, left: &ColumnSet, right: &ColumnSet) -> Option<(Expr, Expr)> {
    let (Comparison::Equal, a, b) = condition.as_comparison()? else { return None };
    if condition.is_volatile() {
        return None;
    }
    let fits = |probe: &Expr, build: &Expr| {
        let build = build.columns();
        probe.columns().is_disjoint(right)
            && !build.is_empty()
            && build.is_subset(right)
            && build.is_disjoint(left)
    };
    [(a, b), (b, a)]
        .into_iter()
        .find(|(probe, build)| fits(probe, build))
        .map(|(probe, build)| (probe.clone(), build.clone()))
}

/// Takes out the conditions that are [hash keys](hash_key), if `accepts` their probe side.
pub fn take_hash_keys(
    conditions: &mut Vec<Expr>,
    left: &ColumnSet,
    right: &ColumnSet,
    accepts: impl Fn(&Expr) -> bool,
) -> Vec<(Expr, Expr)> {
    let mut keys = Vec::new();
    conditions.retain(|condition| match hash_key(condition, left, right) {
        Some((probe, build)) if accepts(&probe) => {
            keys.push((probe, build));
            false
        }
        _ => true,
    });
    keys
}

enum Method {
    IndexNestedLoop,
    Hash { is_swapped: bool },
    NestedLoop,
}

/// The method that does without an index, and its cost. `matches` is the number of pairs of rows
/// that meet the conditions.
fn hash_or_nested_loop(
    kind: JoinKind,
    left: &Input,
    right: &Input,
    on: &[Expr],
    matches: f64,
) -> (Method, f64) {
    let PlanProperties { rows: left_rows, cost: left_cost, .. } = left.best.properties;
    let PlanProperties { rows: right_rows, cost: right_cost, .. } = right.best.properties;
    let is_lateral = !right.free.is_disjoint(&left.columns);
    let is_hashed = !is_lateral
        && on.iter().any(|condition| hash_key(condition, &left.columns, &right.columns).is_some());
    let may_swap =
        kind == JoinKind::Inner || kind == JoinKind::Left && right_rows >= MIN_SWAPPED_ROWS;
    let is_swapped = is_hashed && may_swap && left_rows < right_rows;

    let (build_rows, probe_rows) =
        if is_swapped { (left_rows, right_rows) } else { (right_rows, left_rows) };
    let reading_cost = if is_lateral {
        left_rows * right_cost
    } else {
        right_cost + build_rows * HASH_INSERT_COST + probe_rows * HASH_PROBE_COST
    };
    let compared = if is_hashed { matches } else { left_rows * right_rows };
    let method = if is_hashed { Method::Hash { is_swapped } } else { Method::NestedLoop };
    (method, compared * cost_per_row(on) + reading_cost + left_cost)
}

impl Optimizer<'_> {
    /// Joins two inputs by the cheapest method.
    pub(super) fn join(
        &mut self,
        mut kind: JoinKind,
        mut left: Input,
        mut right: Input,
        mut on: Vec<Expr>,
    ) -> Result<Input> {
        let left_rows = left.best.properties.rows;
        let matches = left_rows * right.best.properties.rows * self.selectivity(&on)?;
        let rows = match kind {
            JoinKind::Inner => matches,
            JoinKind::Left | JoinKind::Full | JoinKind::Right => matches.max(left_rows),
            JoinKind::Semi => matches.min(left_rows),
            JoinKind::Anti => left_rows / 2.0,
        };

        let (mut method, mut cost) = hash_or_nested_loop(kind, &left, &right, &on, matches);
        if let Some(lookup) = self.index_lookup(kind, &mut right, &on)? {
            let lookup_cost = left.best.properties.cost + left_rows * lookup.properties.cost;
            if lookup_cost < cost {
                method = Method::IndexNestedLoop;
                right.best = lookup;
                cost = lookup_cost;
            }
        }

        let mut hash_keys = Vec::new();
        match method {
            // The right side now tests all the conditions.
            Method::IndexNestedLoop => on.clear(),
            Method::Hash { is_swapped } => {
                if is_swapped {
                    std::mem::swap(&mut left, &mut right);
                    if kind == JoinKind::Left {
                        kind = JoinKind::Right;
                    }
                }
                hash_keys = take_hash_keys(&mut on, &left.columns, &right.columns, |_| true);
            }
            Method::NestedLoop => {}
        }

        let rows = rows.clamp(1.0, MAX_ROWS);
        let best = Plan {
            node: Node::Join { kind, on, hash_keys },
            inputs: vec![left.best, right.best],
            properties: PlanProperties { rows, cost, ..PlanProperties::default() },
        };
        let columns = &left.columns | &right.columns;
        let free = &(&left.free | &right.free) - &columns;
        Ok(Input { best, columns, free, unplanned: None })
    }

    /// The plan that finds the matches of one left row, if it can use an index.
    fn index_lookup(
        &mut self,
        kind: JoinKind,
        right: &mut Input,
        on: &[Expr],
    ) -> Result<Option<Plan>> {
        if kind == JoinKind::Full || on.is_empty() || on.iter().any(Expr::is_volatile) {
            return Ok(None);
        }
        let Some(table) = right.unplanned.take() else { return Ok(None) };
        let lookup = self.best_plan(table, on.to_vec())?;
        let uses_index =
            lookup.any(&mut |node| matches!(node, Node::Scan(scan) if scan.index.is_some()));
        Ok(uses_index.then_some(lookup))
    }
}
