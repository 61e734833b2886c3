//! Calls of aggregates and window functions, with their DISTINCT, ORDER BY, WITHIN GROUP and
//! FILTER.

use super::select::SortKeys;
use super::{Binder, Clause};
use crate::catalog::resolved::Derived;
use crate::catalog::{AggregateCall, AggregateKind, Expr, FunctionKind};
use crate::error::{Error, Result, SqlState, bail};
use crate::sql::ast;
use crate::types::key::SortOrder;

/// The counters of the scope at one moment. Those from before a call's arguments were bound tell
/// what the arguments hold.
pub struct Counts {
    /// For each level, the references to its columns.
    references: Vec<u32>,
    set_calls: usize,
    window_calls: usize,
}

/// The first part of a call that only an aggregate may have.
pub fn aggregate_syntax(call: &ast::FunctionCall) -> Option<&'static str> {
    let ast::FunctionCall {
        star,
        distinct,
        within_group,
        order_by,
        filter,
        name: _,
        arguments: _,
        argument_names: _,
        variadic: _,
        over: _,
        is_standard_form: _,
    } = call;
    let parts = [
        (*star, "*"),
        (*distinct, "DISTINCT"),
        (*within_group, "WITHIN GROUP"),
        (!order_by.is_empty(), "ORDER BY"),
        (filter.is_some(), "FILTER"),
    ];
    parts.into_iter().find(|(is_given, _)| *is_given).map(|(_, words)| words)
}

/// Checks that a call is written as its kind of aggregate requires.
fn check_aggregate_syntax(
    call: &ast::FunctionCall,
    kind: AggregateKind,
    bound: &Expr,
) -> Result<()> {
    let name = &call.name;
    match kind {
        AggregateKind::Plain if call.within_group => bail!(
            WRONG_OBJECT_TYPE,
            "{name} is not an ordered-set aggregate, so it cannot have WITHIN GROUP"
        ),
        AggregateKind::Ordered(_) | AggregateKind::Hypothetical if !call.within_group => {
            bail!(WRONG_OBJECT_TYPE, "WITHIN GROUP is required for ordered-set aggregate {name}")
        }
        AggregateKind::Ordered(count) if count != call.arguments.len() => bail!(
            UNDEFINED_FUNCTION,
            "ordered-set aggregate {name} requires {count} direct arguments"
        ),
        AggregateKind::Hypothetical if call.arguments.len() != call.order_by.len() => {
            bail!(UNDEFINED_FUNCTION, "{name} needs as many direct arguments as ordering columns")
        }
        _ if bound.args.is_empty() && !call.star => bail!(
            WRONG_OBJECT_TYPE,
            "{name}(*) must be used to call a parameterless aggregate function"
        ),
        _ => Ok(()),
    }
}

/// Checks the call of a window function that is not an aggregate.
fn check_window_syntax(call: &ast::FunctionCall) -> Result<()> {
    if call.over.is_none() {
        bail!(WRONG_OBJECT_TYPE, "window function {} requires an OVER clause", call.name);
    }
    match aggregate_syntax(call) {
        None | Some("*") => Ok(()),
        Some(extra) => bail!(
            FEATURE_NOT_SUPPORTED,
            "{extra} is not implemented for non-aggregate window functions"
        ),
    }
}

impl Binder<'_> {
    pub(super) fn counts(&mut self) -> Counts {
        Counts {
            references: self.levels.iter().map(|level| level.reference_count).collect(),
            set_calls: self.level().set_call_count,
            window_calls: self.level().window_call_count,
        }
    }

    /// Finishes a call whose function, arguments and `order` are bound, and returns the column that
    /// stands for it. `before` has the counts from before any of that.
    pub(super) fn aggregate_or_window_call(
        &mut self,
        call: &ast::FunctionCall,
        mut bound: Expr,
        mut order: SortKeys,
        before: &Counts,
    ) -> Result<Expr> {
        match bound.callee().map(|callee| &callee.kind) {
            Some(&FunctionKind::Aggregate(kind)) => {
                check_aggregate_syntax(call, kind, &bound)?;
                if kind == AggregateKind::Hypothetical {
                    self.unify_hypothetical_row(&mut bound.args, order.len())?;
                }
            }
            _ => check_window_syntax(call)?,
        }

        // The keys of WITHIN GROUP are the last arguments, which have been cast since.
        if call.within_group {
            for ((key, _), cast) in order.iter_mut().zip(&bound.args[call.arguments.len()..]) {
                *key = cast.clone();
            }
        }
        if call.distinct {
            self.sort_for_distinct(&bound.args, &mut order)?;
        }
        let filter = match &call.filter {
            Some(filter) => Some(self.condition(filter, Clause::plain("FILTER"))?),
            None => None,
        };
        self.refuse_nested_calls(call.over.is_some(), before)?;

        let bound = AggregateCall { call: bound, distinct: call.distinct, order, filter };
        match &call.over {
            Some(_) if !bound.order.is_empty() => bail!(
                FEATURE_NOT_SUPPORTED,
                "DISTINCT and ORDER BY are not implemented for window functions"
            ),
            Some(over) => self.window_call(bound, over),
            None => self.aggregate_call(bound, &before.references),
        }
    }

    /// In `rank(a) WITHIN GROUP (ORDER BY b)`, brings `a` and `b` to one type.
    fn unify_hypothetical_row(&mut self, args: &mut [Expr], width: usize) -> Result<()> {
        for direct in 0..width {
            let sorted = width + direct;
            let pair = vec![args[sorted].take(), args[direct].take()];
            let (mut pair, _) = self.unify(pair, "WITHIN GROUP")?;
            args[sorted] = pair[0].take();
            args[direct] = pair[1].take();
        }
        Ok(())
    }

    /// Duplicates are found by sorting, so the arguments are added to the order.
    fn sort_for_distinct(&mut self, args: &[Expr], order: &mut SortKeys) -> Result<()> {
        for arg in args {
            self.ordered(arg.clone(), "equality")?;
        }
        let is_argument = |key: &Expr| args.iter().any(|arg| arg.unlabelled() == key.unlabelled());
        if !order.iter().all(|(key, _)| is_argument(key)) {
            bail!(
                INVALID_COLUMN_REFERENCE,
                "in an aggregate with DISTINCT, ORDER BY expressions must appear in argument list"
            );
        }
        order.extend(args.iter().map(|arg| (arg.clone(), SortOrder::default())));
        Ok(())
    }

    /// Fails if a set-returning or a window function has been called since `before`.
    fn refuse_nested_calls(&mut self, is_window: bool, before: &Counts) -> Result<()> {
        let (kind, code) = if is_window {
            ("window", SqlState::WINDOWING_ERROR)
        } else {
            ("aggregate", SqlState::GROUPING_ERROR)
        };
        if self.level().set_call_count > before.set_calls {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "{kind} function calls cannot contain set-returning function calls"
            );
        }
        if self.level().window_call_count > before.window_calls {
            let message = format!("{kind} function calls cannot contain window function calls");
            return Err(Error::new(code, message));
        }
        Ok(())
    }

    /// An aggregate belongs to the innermost query whose columns it uses. `before` has each level's
    /// count of references from before its arguments were bound.
    fn aggregate_call(&mut self, call: AggregateCall, before: &[u32]) -> Result<Expr> {
        let depth = (0..before.len())
            .rev()
            .find(|&depth| self.levels[depth].reference_count != before[depth])
            .unwrap_or(before.len() - 1);
        let clause = self.levels[depth].clause;
        if !clause.allows_aggregates {
            bail!(GROUPING_ERROR, "aggregate functions are not allowed in {}", clause.name);
        }

        let sorted = call.order.iter().map(|(key, _)| key);
        let used: Vec<_> = call
            .call
            .args
            .iter()
            .chain(&call.filter)
            .chain(sorted)
            .flat_map(Expr::columns)
            .collect();
        if self.levels[depth..]
            .iter()
            .flat_map(|level| &level.derived)
            .any(|(id, _)| used.contains(id))
        {
            bail!(GROUPING_ERROR, "aggregate function calls cannot be nested");
        }
        let ty = call.call.ty;
        Ok(self.derive(depth, Derived::Aggregate(call), ty))
    }
}
