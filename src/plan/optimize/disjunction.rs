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

/// `(a AND b) OR (a AND c)` as `a` and `b OR c`.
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
    let is_own = |part: &Expr| {
        !part.columns().is_empty()
            && part.columns().is_subset(columns)
            && part.is_leakproof(columns)
    };
    keeping(Some(condition).filter(|condition| is_workable(condition))?, is_own)
}

/// The OR with only some parts of each branch. `None` if that leaves a branch true.
fn keeping(condition: &Expr, is_kept: impl Fn(&Expr) -> bool) -> Option<Expr> {
    let reduce = |branch: &Expr| {
        Some(branch.conjuncts().iter().filter(|part| is_kept(part)).cloned().collect::<Vec<_>>())
            .filter(|parts| !parts.is_empty())
    };
    let branches = condition
        .args
        .iter()
        .map(|branch| reduce(branch).map(|parts| Expr::junction(Op::And, parts)));
    Some(Expr::junction(Op::Or, branches.collect::<Option<_>>()?))
}
