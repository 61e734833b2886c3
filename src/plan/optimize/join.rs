//! The order and the method of joins.
//!
//! For a few large inputs, all orders are searched. Other inner joins go greedily from the smallest
//! input to the one that keeps the result smallest, which takes quadratic time, so 64 tables are no
//! trouble.
//!
//! A join either runs its right side once for each left row, with
//! the join conditions inside it where an index can use them, or reads it once into a hash table.

use std::collections::BTreeMap;

use super::equality::Equalities;
use super::estimate::cost_per_row;
use super::fold::split_conjuncts;
use super::{Optimizer, RequiredProperties, disjunction, take_independent};
use crate::catalog::{Comparison, *};
use crate::error::Result;
use crate::plan::{JoinKind, Node, Plan, PlanProperties, Subquery, SubqueryKind};

const HASH_INSERT_COST: f64 = 3.0;
const HASH_PROBE_COST: f64 = 0.5;
const MAX_SEARCHED_INPUTS: usize = 10;
/// That of planning one subset of the inputs.
const SEARCH_COST: f64 = 500.0;
const MIN_SWAPPED_ROWS: f64 = 50_000.0;

/// One side of a join.
#[derive(Clone)]
struct Input {
    best: Plan,
    columns: ColumnSet,
    /// What it reads from outside.
    free: ColumnSet,
    /// Kept if it is one table, which may be planned again with more conditions.
    unplanned: Option<Plan>,
}

pub fn is_one_table(plan: &Plan) -> bool {
    !plan.any(&mut |node| {
        !matches!(node, Node::Scan(_) | Node::Filter(_) | Node::Project(_)) && !node.is_barrier()
    }) && !plan.is_volatile()
}

/// An EXISTS, a NOT EXISTS or an IN, and whether it is negated.
fn as_subquery_test(condition: &Expr) -> Option<(&Expr, &Subquery, bool)> {
    let (test, is_negated) =
        if condition.op == Op::Not { (&condition.args[0], true) } else { (condition, false) };
    let subquery = test.op.as_subquery()?;
    (subquery.kind == SubqueryKind::Exists || subquery.kind == SubqueryKind::Any && !is_negated)
        .then_some((test, subquery, is_negated))
}

/// The part of an EXISTS under its WHERE clause, and that clause.
fn split_exists(plan: &Plan) -> Option<(&Plan, &[Expr])> {
    match &plan.node {
        Node::Filter(conditions) => Some((&plan.inputs[0], conditions)),
        Node::Project(_) => split_exists(&plan.inputs[0]),
        _ => None,
    }
}

/// The two sides of an equality of which only the second uses `right`, and it uses nothing of
/// `left`.
pub fn hash_key(condition: &Expr, left: &ColumnSet, right: &ColumnSet) -> Option<(Expr, Expr)> {
    let (Comparison::Equal, a, b) =
        condition.as_comparison().filter(|_| !condition.is_volatile())?
    else {
        return None;
    };
    let fits = |probe: &Expr, built: &Expr| {
        let built = built.columns();
        probe.columns().is_disjoint(right)
            && !built.is_empty()
            && built.is_subset(right)
            && built.is_disjoint(left)
    };
    [(a, b), (b, a)]
        .into_iter()
        .find(|(probe, built)| fits(probe, built))
        .map(|(probe, built)| (probe.clone(), built.clone()))
}

pub fn can_become_join(condition: &Expr) -> bool {
    let Some((test, subquery, _)) =
        as_subquery_test(condition).filter(|_| !condition.is_volatile())
    else {
        return false;
    };
    let (rows, conditions) = if subquery.kind == SubqueryKind::Any {
        (&subquery.plan, &test.args[..])
    } else {
        split_exists(&subquery.plan).unwrap_or((&subquery.plan, &[]))
    };
    let inner = rows.provided();
    let keys = |part: &Expr| {
        hash_key(part, &ColumnSet::new(), &inner).filter(|(probe, _)| !probe.columns().is_empty())
    };
    let mut parts = conditions.iter().flat_map(Expr::conjuncts);
    rows.free_columns().is_empty()
        && if subquery.kind == SubqueryKind::Any {
            parts.all(|part| keys(part).is_some())
        } else {
            parts.any(|part| keys(part).is_some())
        }
}

/// Whether a condition fails when all of `columns` are null.
fn rejects_nulls(condition: &Expr, columns: &ColumnSet) -> bool {
    fn is_nulled(expr: &Expr, columns: &ColumnSet) -> bool {
        match &expr.op {
            Op::Column(id) => columns.contains(id),
            Op::Call(callee) if callee.is_strict => {
                expr.args.iter().any(|arg| is_nulled(arg, columns))
            }
            Op::Relabel | Op::Not | Op::CoerceViaIo | Op::CoerceTypmod { .. } => {
                is_nulled(&expr.args[0], columns)
            }
            _ => false,
        }
    }
    match &condition.op {
        Op::Or => condition
            .args
            .iter()
            .all(|branch| branch.conjuncts().iter().any(|part| rejects_nulls(part, columns))),
        Op::Not if condition.args[0].op == Op::IsNull => {
            is_nulled(&condition.args[0].args[0], columns)
        }
        Op::ScalarArrayOp { operator, is_all: false } if operator.is_strict => {
            is_nulled(&condition.args[0], columns)
        }
        _ => is_nulled(condition, columns),
    }
}

fn flatten(mut plan: Plan, inputs: &mut Vec<Plan>, conditions: &mut Vec<Expr>) {
    match &mut plan.node {
        Node::Join { kind: JoinKind::Inner, on: own, .. } | Node::Filter(own)
            if !own.iter().any(Expr::is_volatile) || plan.inputs.len() == 2 =>
        {
            conditions.extend(split_conjuncts(std::mem::take(own)));
            plan.inputs.into_iter().for_each(|input| flatten(input, inputs, conditions));
        }
        _ => inputs.push(plan),
    }
}

/// The conditions that joining the two makes ready, without those that follow from the others.
fn links(pending: &[(Expr, ColumnSet)], left: &ColumnSet, right: &ColumnSet) -> Vec<Expr> {
    let ready = pending
        .iter()
        .filter(|(_, used)| used.iter().all(|id| left.contains(id) || right.contains(id)));
    let ((held, new), mut equalities) =
        (ready.partition::<Vec<_>, _>(|(_, used)| used.is_subset(left)), Equalities::default());
    held.into_iter().for_each(|(condition, _)| _ = equalities.add(condition));
    new.into_iter()
        .map(|(condition, _)| condition)
        .filter(|condition| equalities.add(condition))
        .cloned()
        .collect()
}

impl Optimizer<'_> {
    fn input(&mut self, plan: Plan, conditions: Vec<Expr>) -> Result<Input> {
        let plan = plan.filtered(conditions);
        let (columns, free, unplanned) =
            (plan.provided(), plan.free_columns(), is_one_table(&plan).then(|| plan.clone()));
        Ok(Input {
            best: self.plan(plan, Vec::new(), &mut RequiredProperties::default())?,
            columns,
            free,
            unplanned,
        })
    }

    pub(super) fn inner_joins(&mut self, plan: Plan, mut conditions: Vec<Expr>) -> Result<Plan> {
        let (mut plans, mut existence_tests) = (Vec::new(), Vec::new());
        flatten(plan, &mut plans, &mut conditions);
        conditions = conditions.into_iter().flat_map(disjunction::factor).collect();
        for condition in
            conditions.extract_if(.., |condition| can_become_join(condition)).collect::<Vec<_>>()
        {
            let (test, subquery, is_negated) =
                as_subquery_test(&condition).expect("it can become a join");
            match split_exists(&subquery.plan).filter(|_| subquery.kind == SubqueryKind::Exists) {
                Some((rows, on)) => existence_tests.push((
                    if is_negated { JoinKind::Anti } else { JoinKind::Semi },
                    rows.clone(),
                    on.to_vec(),
                )),
                None => {
                    // With its duplicates gone, the subquery of an IN is an input like any other.
                    let (inner, on) =
                        (subquery.plan.provided(), split_conjuncts(test.args.clone()));
                    let keys = on
                        .iter()
                        .filter_map(|part| hash_key(part, &ColumnSet::new(), &inner))
                        .map(|(_, key)| key)
                        .collect();
                    plans.push(Node::Distinct(keys).over([subquery.plan.clone()]));
                    conditions.extend(on);
                }
            }
        }
        let provided: Vec<ColumnSet> = plans.iter().map(Plan::provided).collect();
        let all: ColumnSet = provided.iter().flatten().copied().collect();
        let last: Vec<Expr> =
            conditions.extract_if(.., |condition| condition.is_volatile()).collect();
        let mut pending: Vec<(Expr, ColumnSet)> = conditions
            .into_iter()
            .map(|condition| (&condition.columns() & &all, condition))
            .map(|(used, condition)| (condition, used))
            .collect();
        let mut inputs = Vec::new();
        for (plan, columns) in plans.into_iter().zip(&provided) {
            let mut own: Vec<Expr> = pending
                .extract_if(.., |(_, used)| used.is_subset(columns))
                .map(|(condition, _)| condition)
                .collect();
            own.extend(
                pending
                    .iter()
                    .filter_map(|(condition, _)| disjunction::implied(condition, columns)),
            );
            let input = self.input(plan, own)?;
            inputs.push(Input { free: &input.free & &all, ..input });
        }

        let reading_cost: f64 = inputs.iter().map(|input| input.best.properties.cost).sum();
        let is_searched = (3..=MAX_SEARCHED_INPUTS).contains(&inputs.len())
            && reading_cost >= SEARCH_COST * f64::from(1 << inputs.len());
        let mut joined = if is_searched {
            self.join_cheapest(&inputs, pending)
        } else {
            self.join_greedily(inputs, pending)
        }?;
        for (kind, rows, on) in existence_tests {
            joined = self.join_with(kind, joined, rows, on)?;
        }
        self.filter(joined.best, last)
    }

    /// Finds the cheapest way to each subset of the inputs, from those that are one smaller.
    fn join_cheapest(
        &mut self,
        inputs: &[Input],
        mut pending: Vec<(Expr, ColumnSet)>,
    ) -> Result<Input> {
        let mut equalities = Equalities::default();
        let all: ColumnSet = inputs.iter().flat_map(|input| &input.columns).copied().collect();
        pending
            .iter()
            .filter(|(_, used)| used.len() == 2)
            .for_each(|(condition, _)| _ = equalities.add(condition));
        let implied = equalities
            .implied()
            .into_iter()
            .map(|condition| (&condition.columns() & &all, condition));
        pending.extend(
            implied
                .filter(|(used, _)| !inputs.iter().any(|input| used.is_subset(&input.columns)))
                .map(|(used, condition)| (condition, used)),
        );
        let starts = inputs.iter().enumerate().filter(|(_, input)| input.free.is_empty());
        let mut best: BTreeMap<u32, Input> =
            starts.map(|(index, input)| (1 << index, input.clone())).collect();
        for _ in 1..inputs.len() {
            for (set, left) in std::mem::take(&mut best) {
                let others = inputs.iter().enumerate().filter(|(index, input)| {
                    set & 1 << index == 0 && input.free.is_subset(&left.columns)
                });
                let steps: Vec<_> = others
                    .map(|(index, right)| {
                        (set | 1 << index, right, links(&pending, &left.columns, &right.columns))
                    })
                    .collect();
                let is_linked = steps.iter().any(|(.., on)| !on.is_empty());
                for (set, right, on) in
                    steps.into_iter().filter(|(.., on)| !is_linked || !on.is_empty())
                {
                    let joined = self.join(JoinKind::Inner, left.clone(), right.clone(), on)?;
                    if best.get(&set).is_none_or(|known| {
                        joined.best.properties.cost < known.best.properties.cost
                    }) {
                        best.insert(set, joined);
                    }
                }
            }
        }
        Ok(best.into_values().next().expect("an input reads only from those before it"))
    }

    /// Each condition comes with the columns of the inputs that it uses.
    fn join_greedily(
        &mut self,
        mut inputs: Vec<Input>,
        mut pending: Vec<(Expr, ColumnSet)>,
    ) -> Result<Input> {
        let mut joined: Option<Input> = None;
        while !inputs.is_empty() {
            let known = joined.as_ref().map(|joined| joined.columns.clone()).unwrap_or_default();
            let is_ready = |used: &ColumnSet, input: &Input| {
                used.iter().all(|id| known.contains(id) || input.columns.contains(id))
            };
            let mut best = (0, (true, f64::INFINITY));
            for (index, input) in
                inputs.iter().enumerate().filter(|(_, input)| input.free.is_subset(&known))
            {
                let links: Vec<Expr> = pending
                    .iter()
                    .filter(|(_, used)| is_ready(used, input))
                    .map(|(condition, _)| condition.clone())
                    .collect();
                let rank = (
                    links.is_empty() && input.best.properties.rows > 1.0,
                    input.best.properties.rows * self.selectivity(&links)?,
                );
                best = if rank < best.1 { (index, rank) } else { best };
            }
            let right = inputs.remove(best.0);
            let on = pending
                .extract_if(.., |(_, used)| is_ready(used, &right))
                .map(|(condition, _)| condition)
                .collect();
            joined = Some(match joined {
                Some(left) => self.join(JoinKind::Inner, left, right, on)?,
                None => right,
            });
        }
        Ok(joined.expect("a join has inputs"))
    }

    pub(super) fn outer_join(&mut self, mut plan: Plan, mut conditions: Vec<Expr>) -> Result<Plan> {
        let [left_columns, right_columns] = [0, 1].map(|side| plan.inputs[side].provided());
        let Node::Join { kind, on, .. } = &mut plan.node else {
            unreachable!("the caller matched a join")
        };
        let is_required = |columns: &ColumnSet| {
            conditions.iter().any(|condition| rejects_nulls(condition, columns))
        };
        if *kind == JoinKind::Full && (is_required(&left_columns) || is_required(&right_columns))
            || *kind == JoinKind::Left && is_required(&right_columns)
        {
            if *kind == JoinKind::Full && !is_required(&left_columns) {
                plan.inputs.reverse();
            }
            *kind = if *kind == JoinKind::Full { JoinKind::Left } else { JoinKind::Inner };
            return self.plan(plan, conditions, &mut RequiredProperties::default());
        }
        let early = if *kind == JoinKind::Full {
            Vec::new()
        } else {
            take_independent(&mut conditions, &right_columns)
        };
        let left = self.input(plan.inputs[0].take(), early)?;
        let joined = self.join_with(*kind, left, plan.inputs[1].take(), std::mem::take(on))?;
        self.filter(joined.best, conditions)
    }

    fn join_with(
        &mut self,
        kind: JoinKind,
        left: Input,
        right: Plan,
        on: Vec<Expr>,
    ) -> Result<Input> {
        let mut on = split_conjuncts(on);
        let early = if kind == JoinKind::Full {
            Vec::new()
        } else {
            take_independent(&mut on, &left.columns)
        };
        let right = self.input(right, early)?;
        self.join(kind, left, right, on)
    }

    fn join(
        &mut self,
        mut kind: JoinKind,
        mut left: Input,
        mut right: Input,
        mut on: Vec<Expr>,
    ) -> Result<Input> {
        let (left_rows, right_rows) = (left.best.properties.rows, right.best.properties.rows);
        let matches = left_rows * right_rows * self.selectivity(&on)?;
        let rows = match kind {
            JoinKind::Inner => matches,
            JoinKind::Left | JoinKind::Full | JoinKind::Right => matches.max(left_rows),
            JoinKind::Semi => matches.min(left_rows),
            JoinKind::Anti => left_rows / 2.0,
        };
        let is_lateral = !right.free.is_disjoint(&left.columns);
        let has_key = !is_lateral
            && on
                .iter()
                .any(|condition| hash_key(condition, &left.columns, &right.columns).is_some());
        let may_swap =
            kind == JoinKind::Inner || kind == JoinKind::Left && right_rows >= MIN_SWAPPED_ROWS;
        let (built, probing) = if may_swap && has_key && left_rows < right_rows {
            (left_rows, right_rows)
        } else {
            (right_rows, left_rows)
        };
        let compared = if has_key { matches } else { left_rows * right_rows } * cost_per_row(&on);
        let mut cost = compared
            + if is_lateral {
                left_rows * right.best.properties.cost
            } else {
                right.best.properties.cost + built * HASH_INSERT_COST + probing * HASH_PROBE_COST
            };
        cost += left.best.properties.cost;

        let mut hash_keys = Vec::new();
        let is_probing_allowed =
            kind != JoinKind::Full && !on.is_empty() && !on.iter().any(Expr::is_volatile);
        let probed = right
            .unplanned
            .take()
            .filter(|_| is_probing_allowed)
            .map(|table| self.plan(table, on.clone(), &mut RequiredProperties::default()))
            .transpose()?;
        match probed
            .map(|probed| (left.best.properties.cost + left_rows * probed.properties.cost, probed))
        {
            Some((probing_cost, probed))
                if probing_cost < cost
                    && probed.any(
                        &mut |node| matches!(node, Node::Scan(scan) if scan.index.is_some()),
                    ) =>
            {
                (right.best, cost, on) = (probed, probing_cost, Vec::new());
            }
            _ if has_key => {
                if built != right_rows {
                    std::mem::swap(&mut left, &mut right);
                    kind = if kind == JoinKind::Left { JoinKind::Right } else { kind };
                }
                on.retain(|condition| {
                    hash_key(condition, &left.columns, &right.columns)
                        .map(|key| hash_keys.push(key))
                        .is_none()
                });
            }
            _ => {}
        }
        let properties =
            PlanProperties { rows: rows.clamp(1.0, 1e100), cost, ..PlanProperties::default() };
        let best = Plan {
            node: Node::Join { kind, on, hash_keys },
            inputs: vec![left.best, right.best],
            properties,
        };
        let columns = &left.columns | &right.columns;
        Ok(Input { best, free: &(&left.free | &right.free) - &columns, columns, unplanned: None })
    }
}
