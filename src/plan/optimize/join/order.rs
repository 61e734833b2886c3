//! The order of inner joins.
//!
//! For a few large inputs, all orders are searched by dynamic programming. Other joins go greedily
//! from the smallest input to the one that keeps the result smallest. That takes quadratic time, so
//! 64 tables are no trouble.
//!
//! A lateral input comes after those that it reads. A cross product is made only as a last resort.

use std::collections::BTreeMap;

use super::equality::Equalities;
use super::{Input, JoinCondition};
use crate::catalog::{ColumnSet, Expr};
use crate::error::Result;
use crate::plan::JoinKind;
use crate::plan::optimize::Optimizer;

const MAX_SEARCHED_INPUTS: usize = 10;
/// The cost of planning one subset of the inputs.
const SEARCH_COST: f64 = 500.0;

impl Optimizer<'_> {
    pub(super) fn join_all(
        &mut self,
        inputs: Vec<Input>,
        pending: Vec<JoinCondition>,
    ) -> Result<Input> {
        // The search must not cost more than just reading the inputs would.
        let reading_cost: f64 = inputs.iter().map(|input| input.best.properties.cost).sum();
        if (3..=MAX_SEARCHED_INPUTS).contains(&inputs.len())
            && reading_cost >= SEARCH_COST * f64::from(1 << inputs.len())
        {
            self.join_cheapest(&inputs, pending)
        } else {
            self.join_greedily(inputs, pending)
        }
    }

    /// Finds the cheapest way to each subset of the inputs, from those that are one smaller.
    fn join_cheapest(
        &mut self,
        inputs: &[Input],
        mut pending: Vec<JoinCondition>,
    ) -> Result<Input> {
        add_implied_equalities(&mut pending, inputs);

        // A subset has one bit for each input.
        let mut best: BTreeMap<u32, Input> = BTreeMap::new();
        for (place, input) in inputs.iter().enumerate() {
            if input.free.is_empty() {
                best.insert(1 << place, input.clone());
            }
        }
        for _ in 1..inputs.len() {
            for (subset, left) in std::mem::take(&mut best) {
                for Step { place, on } in next_steps(subset, &left, inputs, &pending) {
                    let right = inputs[place].clone();
                    let joined = self.join(JoinKind::Inner, left.clone(), right, on)?;
                    let larger = subset | 1 << place;
                    let cost = joined.best.properties.cost;
                    if best.get(&larger).is_none_or(|known| cost < known.best.properties.cost) {
                        best.insert(larger, joined);
                    }
                }
            }
        }
        Ok(best.into_values().next().expect("an input reads only from those before it"))
    }

    fn join_greedily(
        &mut self,
        mut inputs: Vec<Input>,
        mut pending: Vec<JoinCondition>,
    ) -> Result<Input> {
        let first = self.best_next(&ColumnSet::new(), &inputs, &pending)?;
        let mut joined = inputs.remove(first);
        while !inputs.is_empty() {
            let next = self.best_next(&joined.columns, &inputs, &pending)?;
            let right = inputs.remove(next);
            let on = pending
                .extract_if(.., |condition| condition.is_ready(&joined.columns, &right.columns))
                .map(|condition| condition.expr)
                .collect();
            joined = self.join(JoinKind::Inner, joined, right, on)?;
        }
        Ok(joined)
    }

    /// The place of the input that gives the fewest rows when it is joined to the `joined` columns.
    fn best_next(
        &mut self,
        joined: &ColumnSet,
        inputs: &[Input],
        pending: &[JoinCondition],
    ) -> Result<usize> {
        let mut best_place = 0;
        let mut best_rank = (true, f64::INFINITY);
        for (place, input) in inputs.iter().enumerate() {
            if !input.free.is_subset(joined) {
                continue;
            }
            let on: Vec<Expr> = pending
                .iter()
                .filter(|condition| condition.is_ready(joined, &input.columns))
                .map(|condition| condition.expr.clone())
                .collect();
            let rows = input.best.properties.rows;
            let is_cross_product = on.is_empty() && rows > 1.0;
            let rank = (is_cross_product, rows * self.selectivity(&on)?);
            if rank < best_rank {
                best_place = place;
                best_rank = rank;
            }
        }
        Ok(best_place)
    }
}

/// Adds the equalities between two inputs that follow from the others.
fn add_implied_equalities(pending: &mut Vec<JoinCondition>, inputs: &[Input]) {
    let mut equalities = Equalities::default();
    for condition in pending.iter().filter(|condition| condition.used.len() == 2) {
        equalities.add(&condition.expr);
    }
    let all: ColumnSet = inputs.iter().flat_map(|input| &input.columns).copied().collect();
    for expr in equalities.implied() {
        let condition = JoinCondition::new(expr, &all);
        if !inputs.iter().any(|input| condition.used.is_subset(&input.columns)) {
            pending.push(condition);
        }
    }
}

/// An input that can be joined next, by its place, and the conditions of that join.
struct Step {
    place: usize,
    on: Vec<Expr>,
}

/// The ways to add one input to `left`, which has joined those in `subset`.
fn next_steps(subset: u32, left: &Input, inputs: &[Input], pending: &[JoinCondition]) -> Vec<Step> {
    let mut steps = Vec::new();
    for (place, right) in inputs.iter().enumerate() {
        if subset & 1 << place == 0 && right.free.is_subset(&left.columns) {
            steps.push(Step { place, on: new_conditions(pending, &left.columns, &right.columns) });
        }
    }
    if steps.iter().any(|step| !step.on.is_empty()) {
        steps.retain(|step| !step.on.is_empty());
    }
    steps
}

/// The conditions that joining the two makes ready, without those that follow from the others.
fn new_conditions(pending: &[JoinCondition], left: &ColumnSet, right: &ColumnSet) -> Vec<Expr> {
    let ready = pending.iter().filter(|condition| condition.is_ready(left, right));
    let (tested, untested): (Vec<_>, Vec<_>) =
        ready.partition(|condition| condition.used.is_subset(left));

    let mut equalities = Equalities::default();
    for condition in tested {
        equalities.add(&condition.expr);
    }
    let mut needed = Vec::new();
    for condition in untested {
        if equalities.add(&condition.expr) {
            needed.push(condition.expr.clone());
        }
    }
    needed
}
