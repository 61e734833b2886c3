//! What an OR over several tables says of each, so that joins and scans can use it.

use crate::catalog::{ColumnSet, Expr, Op};

/// Comparing the branches takes quadratic time.
const MAX_PARTS: usize = 200;

fn is_workable(condition: &Expr) -> bool {
    condition.op == Op::Or
        && condition.args.iter().map(|branch| branch.conjuncts().len()).sum::<usize>() <= MAX_PARTS
        && !condition.is_volatile()
        && !condition.has_subquery()
}

/// Takes out what all branches share: `(a AND b) OR (a AND c)` becomes `a` and `b OR c`.
pub fn factor(condition: Expr) -> Vec<Expr> {
    if !is_workable(&condition) {
        return vec![condition];
    }
    let is_common =
        |part: &&Expr| condition.args.iter().all(|branch| branch.conjuncts().contains(part));
    let mut common: Vec<Expr> =
        condition.args[0].conjuncts().iter().filter(is_common).cloned().collect();
    common.extend(keeping(&condition, |part| !is_common(&part)));
    common
}

/// A weaker condition that reads only `columns`. It is tested early, so none of its parts may be
/// able to fail.
pub fn implied(condition: &Expr, columns: &ColumnSet) -> Option<Expr> {
    if !is_workable(condition) {
        return None;
    }
    let is_local = |part: &Expr| {
        !part.columns().is_empty()
            && part.columns().is_subset(columns)
            && part.is_leakproof(columns)
    };
    keeping(condition, is_local)
}

/// The OR with only some parts of each branch. `None` if that leaves a branch true.
fn keeping(condition: &Expr, is_kept: impl Fn(&Expr) -> bool) -> Option<Expr> {
    let mut branches = Vec::new();
    for branch in &condition.args {
        let parts: Vec<Expr> =
            branch.conjuncts().iter().filter(|part| is_kept(part)).cloned().collect();
        if parts.is_empty() {
            return None;
        }
        branches.push(Expr::junction(Op::And, parts));
    }
    Some(Expr::junction(Op::Or, branches))
}
