//! From an index condition to the ranges of keys that can meet it.
//!
//! A condition fixes the index's first columns, and may bound the next. On an index of `(a, b)`,
//! `a IN (1, 2) AND b > 5` has two prefixes, and so two ranges: from after `(1, 5)` to the last
//! `(1, b)` whose `b` is not null, and the same for 2.

use smallvec::SmallVec;

use super::Run;
use crate::catalog::{Expr, Index};
use crate::error::Result;
use crate::executor::Context;
use crate::plan::{IndexCondition, KeyMatch};
use crate::storage::{Key, KeyRange, TreeId};
use crate::types::Value;
use crate::types::key::{self, SortOrder};

/// What a scan is to read. Most have one range, which needs no allocation.
pub type Ranges = SmallVec<[(TreeId, KeyRange); 1]>;

struct Bound {
    value: Value,
    is_included: bool,
}

/// Adds the condition's ranges of the index in `tree`, in rising order. A comparison with null
/// adds none.
#[inline]
pub fn add<'p>(
    ranges: &mut Ranges,
    tree: TreeId,
    index: &Index,
    condition: &'p IndexCondition,
    run: &mut Run<'p>,
    cx: &mut Context,
) -> Result<()> {
    let mut prefixes: SmallVec<[Key; 1]> = SmallVec::from_buf([Key::new()]);
    for (matcher, &(_, order)) in condition.prefix.iter().zip(&index.keys) {
        let value = match matcher {
            KeyMatch::Null => Value::Null,
            KeyMatch::Equal(value) | KeyMatch::AnyOf(value) => run.eval(value, cx)?,
        };
        match (matcher, &value) {
            (KeyMatch::Equal(_) | KeyMatch::AnyOf(_), Value::Null) => return Ok(()),
            (KeyMatch::AnyOf(_), list) => {
                let items = || list.array().items.iter().filter_map(Value::non_null);
                prefixes = prefixes
                    .iter()
                    .flat_map(|prefix| items().map(move |item| extended(prefix, item, order)))
                    .collect();
                prefixes.sort_unstable();
                prefixes.dedup();
            }
            _ => {
                for prefix in &mut prefixes {
                    key::append(&value, order, prefix);
                }
            }
        }
    }
    if condition.lower.is_none() && condition.upper.is_none() {
        ranges.extend(prefixes.iter().map(|prefix| (tree, KeyRange::prefix(prefix))));
        return Ok(());
    }

    let (_, order) = index.keys[condition.prefix.len()];
    let lower = evaluate_bound(condition.lower.as_ref(), run, cx)?;
    let upper = evaluate_bound(condition.upper.as_ref(), run, cx)?;
    if lower.iter().chain(&upper).any(|bound| bound.value.is_null()) {
        return Ok(());
    }
    let (first, last) = if order.descending { (upper, lower) } else { (lower, upper) };
    for prefix in &prefixes {
        ranges.push((tree, between(prefix, first.as_ref(), last.as_ref(), order)));
    }
    Ok(())
}

fn evaluate_bound<'p>(
    bound: Option<&'p (Expr, bool)>,
    run: &mut Run<'p>,
    cx: &mut Context,
) -> Result<Option<Bound>> {
    let Some((expr, is_included)) = bound else { return Ok(None) };
    Ok(Some(Bound { value: run.eval(expr, cx)?, is_included: *is_included }))
}

/// The keys with this prefix whose next column is within the bounds, and not null.
fn between(
    prefix: &Key,
    first: Option<&Bound>,
    last: Option<&Bound>,
    order: SortOrder,
) -> KeyRange {
    let not_null = KeyRange::prefix(&[&prefix[..], &[key::PRESENT]].concat());
    let edge = |value, is_before: bool| {
        let key = extended(prefix, value, order);
        if is_before { Some(key) } else { KeyRange::after_prefix(&key) }
    };
    KeyRange {
        start: first
            .and_then(|bound| edge(&bound.value, bound.is_included))
            .unwrap_or(not_null.start),
        end: last.map_or(not_null.end, |bound| edge(&bound.value, !bound.is_included)),
    }
}

fn extended(prefix: &Key, value: &Value, order: SortOrder) -> Key {
    let mut key = prefix.clone();
    key::append(value, order, &mut key);
    key
}
