//! What one index can do for a scan: which conditions narrow it, and which orders it gives.

use crate::catalog::{ColumnSet, Comparison, Expr, FunctionProperties, Op};
use crate::functions::like_prefix;
use crate::plan::{IndexCondition, KeyMatch};
use crate::txn::Horizon;
use crate::types::key::SortOrder;
use crate::types::{Oid, Type};

/// An index, with its expressions in terms of the scan's columns.
pub struct UsableIndex {
    pub oid: Oid,
    pub keys: Vec<(Expr, SortOrder)>,
    /// The conditions of a partial index.
    pub predicate: Vec<Expr>,
    pub is_unique: bool,
    /// What a statement must see to use it.
    pub horizon: Horizon,
}

impl UsableIndex {
    /// Stands for something that is searched as an index is, such as a table's row ids.
    pub fn plain(oid: Oid, keys: Vec<Expr>) -> Self {
        Self {
            oid,
            keys: keys.into_iter().map(|key| (key, SortOrder::default())).collect(),
            predicate: Vec::new(),
            is_unique: true,
            horizon: Horizon::default(),
        }
    }

    /// The narrowest part of the index that holds all rows which meet the conditions, and those
    /// conditions that narrow it. `scanned` has the columns of the scan.
    pub fn narrow(&self, conditions: &[Expr], scanned: &ColumnSet) -> (IndexCondition, Vec<Expr>) {
        let mut found =
            IndexCondition { index: self.oid, prefix: Vec::new(), lower: None, upper: None };
        let mut used = Vec::new();
        'keys: for (key, _) in &self.keys {
            let mut restrictions: Vec<_> = conditions
                .iter()
                .filter_map(|condition| Some((restriction(condition, key, scanned)?, condition)))
                .collect();
            // A second list would multiply the lookups.
            if found.prefix.iter().any(|key| matches!(key, KeyMatch::AnyOf(_))) {
                restrictions.retain(|(restriction, _)| !restriction.is_list());
            }
            restrictions.sort_by_key(|(restriction, _)| restriction.rank());

            for (restriction, condition) in restrictions {
                match restriction {
                    Restriction::Match(value) => {
                        found.prefix.push(value);
                        used.push(condition.clone());
                        continue 'keys;
                    }
                    Restriction::Range { lower, upper } => {
                        let is_repeated = lower.is_some() && found.lower.is_some()
                            || upper.is_some() && found.upper.is_some();
                        if !is_repeated {
                            found.lower = found.lower.or(lower);
                            found.upper = found.upper.or(upper);
                            used.push(condition.clone());
                        }
                    }
                }
            }
            // The keys after one that is not fixed are in no useful order.
            break;
        }
        (found, used)
    }

    /// Whether to read backward, if either direction gives the order that is wanted.
    pub fn direction(
        &self,
        condition: &IndexCondition,
        wanted: &[(Expr, SortOrder)],
    ) -> Option<bool> {
        // A key that has just one value is in any order.
        let is_fixed = |place: usize| {
            condition.prefix.get(place).is_some_and(|key| !matches!(key, KeyMatch::AnyOf(_)))
        };
        let (fixed, varying): (Vec<_>, Vec<_>) =
            self.keys.iter().enumerate().partition(|(place, _)| is_fixed(*place));
        let wanted: Vec<_> = wanted
            .iter()
            .filter(|(key, _)| !fixed.iter().any(|(_, (indexed, _))| is_same(indexed, key)))
            .collect();
        if wanted.len() > varying.len() {
            return None;
        }

        [false, true].into_iter().find(|&backward| {
            wanted.iter().zip(&varying).all(|((key, order), (_, (indexed, stored)))| {
                let given = if backward { stored.reversed() } else { *stored };
                is_same(key, indexed) && *order == given
            })
        })
    }
}

fn is_same(a: &Expr, b: &Expr) -> bool {
    a.unlabelled() == b.unlabelled()
}

/// What one condition says about one key.
enum Restriction {
    Match(KeyMatch),
    /// Each bound comes with whether it is included.
    Range {
        lower: Option<(Expr, bool)>,
        upper: Option<(Expr, bool)>,
    },
}

impl Restriction {
    fn is_list(&self) -> bool {
        matches!(self, Self::Match(KeyMatch::AnyOf(_)))
    }

    /// The lower, the fewer rows it is likely to leave.
    fn rank(&self) -> u8 {
        match self {
            Self::Match(KeyMatch::Equal(_) | KeyMatch::Null) => 0,
            Self::Match(KeyMatch::AnyOf(_)) => 1,
            Self::Range { .. } => 2,
        }
    }

    /// That of `key comparison value`.
    fn of_comparison(comparison: Comparison, value: Expr) -> Option<Self> {
        Some(match comparison {
            Comparison::Equal => Self::Match(KeyMatch::Equal(value)),
            Comparison::Less => Self::Range { lower: None, upper: Some((value, false)) },
            Comparison::LessOrEqual => Self::Range { lower: None, upper: Some((value, true)) },
            Comparison::Greater => Self::Range { lower: Some((value, false)), upper: None },
            Comparison::GreaterOrEqual => Self::Range { lower: Some((value, true)), upper: None },
            Comparison::NotEqual => return None,
        })
    }

    /// `LIKE 'abc%'` is the range from `abc` up to `abd`.
    fn of_like(pattern: &Expr) -> Option<Self> {
        let prefix = like_prefix(pattern.as_constant()?.non_null()?.text());
        let last = prefix.chars().next_back()?;
        let stem = &prefix[..prefix.len() - last.len_utf8()];
        let after = (last..=char::MAX).nth(1).map(|next| format!("{stem}{next}"));
        Some(Self::Range {
            lower: Some((Expr::constant(prefix, Type::TEXT), true)),
            upper: after.map(|after| (Expr::constant(after, Type::TEXT), false)),
        })
    }
}

fn restriction(condition: &Expr, key: &Expr, scanned: &ColumnSet) -> Option<Restriction> {
    let is_key = |side: &Expr| is_same(side, key);
    // Whether a value stays the same throughout one scan.
    let is_fixed = |value: &Expr| {
        value.as_constant().is_some()
            || value.columns().is_disjoint(scanned) && !value.is_volatile()
    };

    if let Some((comparison, left, right)) = condition.as_comparison() {
        let (comparison, value) = if is_key(left) {
            (comparison, right)
        } else if is_key(right) {
            (comparison.mirrored(), left)
        } else {
            return None;
        };
        if !is_fixed(value) {
            return None;
        }
        return Restriction::of_comparison(comparison, value.clone());
    }

    match (&condition.op, &condition.args[..]) {
        _ if is_key(condition) => {
            Some(Restriction::Match(KeyMatch::Equal(Expr::constant(true, Type::BOOL))))
        }
        (Op::IsNull, [operand]) if is_key(operand) => Some(Restriction::Match(KeyMatch::Null)),
        (Op::ScalarArrayOp { operator, is_all: false }, [operand, array])
            if operator.comparison() == Some(Comparison::Equal)
                && is_key(operand)
                && is_fixed(array) =>
        {
            Some(Restriction::Match(KeyMatch::AnyOf(array.clone())))
        }
        (Op::Call(callee), [operand, pattern])
            if callee.has(FunctionProperties::LIKE)
                && matches!(operand.ty, Type::TEXT | Type::NAME)
                && is_key(operand) =>
        {
            Restriction::of_like(pattern)
        }
        _ => None,
    }
}
