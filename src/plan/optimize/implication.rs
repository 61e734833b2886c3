//! Proofs that some conditions imply another, which is what using a partial index takes. Failing to
//! find one is always safe.

use crate::catalog::{Comparison, Expr, Op};
use crate::types::Value;

/// Whether `needed` must hold when all of `known` do. It knows of repetition, of narrower ranges
/// and of strictness.
pub fn implies(known: &[Expr], needed: &Expr) -> bool {
    let is_implied = |branch: &Expr| branch.conjuncts().iter().all(|part| implies(known, part));
    known.iter().any(|fact| follows_from(fact, needed))
        || needed.op == Op::Or && needed.args.iter().any(is_implied)
}

fn follows_from(fact: &Expr, needed: &Expr) -> bool {
    if fact == needed {
        return true;
    }
    if let (Some(given), Some(wanted)) = (Bound::of(fact), Bound::of(needed)) {
        return given.key == wanted.key && given.is_within(&wanted);
    }
    // A comparison is true only if neither side is null.
    if needed.op == Op::Not
        && needed.args[0].op == Op::IsNull
        && let Some((_, left, right)) = fact.as_comparison()
    {
        return [left, right].contains(&needed.args[0].args[0].unlabelled());
    }
    false
}

/// A comparison of an expression with a constant that is not null.
struct Bound<'a> {
    key: &'a Expr,
    comparison: Comparison,
    value: &'a Value,
}

impl<'a> Bound<'a> {
    fn of(condition: &'a Expr) -> Option<Self> {
        let (comparison, left, right) = condition.as_comparison()?;
        Some(match right.as_constant() {
            Some(value) => Self { key: left, comparison, value: value.non_null()? },
            None => {
                let value = left.as_constant()?.non_null()?;
                Self { key: right, comparison: comparison.mirrored(), value }
            }
        })
    }

    /// Whether each value that meets this bound meets the other.
    fn is_within(&self, other: &Self) -> bool {
        use Comparison::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual, NotEqual};

        match (self.comparison, other.comparison) {
            (Equal, wanted) => wanted.holds(self.value.cmp(other.value)),
            (Less, Less | LessOrEqual | NotEqual) | (LessOrEqual, LessOrEqual) => {
                self.value <= other.value
            }
            (LessOrEqual, Less | NotEqual) => self.value < other.value,
            (Greater, Greater | GreaterOrEqual | NotEqual) | (GreaterOrEqual, GreaterOrEqual) => {
                self.value >= other.value
            }
            (GreaterOrEqual, Greater | NotEqual) => self.value > other.value,
            _ => false,
        }
    }
}
