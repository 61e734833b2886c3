//! Setting up an aggregate that a user has defined from its transition and final functions.

use super::Context;
use crate::catalog::{Callee, Expr, Op, Privileges, RoutineKind};
use crate::error::{Result, error};
use crate::functions::Fold;
use crate::plan::bind::Bindings;
use crate::types::{Oid, Type};

/// Returns the first state and the steps of one group's aggregation. It is the aggregate's owner,
/// and not its caller, who must be allowed to execute the steps.
pub fn start_fold(cx: &mut Context, oid: Oid, call: &Expr) -> Result<Fold> {
    let routine = cx.catalog.routine(oid)?.clone();
    let RoutineKind::Aggregate(steps) = &routine.kind else {
        return Err(error!(WRONG_OBJECT_TYPE, "{} is not an aggregate", routine.name));
    };
    for step in steps.finish.iter().chain([&steps.transition]).filter_map(Callee::routine) {
        cx.catalog.require(routine.access.owner, step, Privileges::EXECUTE)?;
    }

    let state = Bindings::of_call(call).resolve(steps.state)?;
    // The arguments are placeholders, which tell the step its actual types.
    let step = |callee: &Callee, takes_inputs: bool, ty: Type| {
        let inputs = if takes_inputs { &call.args[..] } else { &[] };
        let types = [state].into_iter().chain(inputs.iter().map(|arg| arg.ty));
        Expr::new(Op::Call(callee.clone()), types.map(Expr::null).collect(), ty)
    };
    let is_strict = match steps.transition.routine() {
        Some(oid) => cx.catalog.routine(oid)?.is_strict,
        None => steps.transition.is_strict,
    };
    Ok(Fold {
        state: steps.initial.as_ref().map(|text| state.parse(text, cx)).transpose()?.into(),
        transition: (step(&steps.transition, true, state), is_strict),
        finish: steps
            .finish
            .as_ref()
            .map(|finish| step(finish, steps.finish_takes_inputs, call.ty)),
        awaits_first: is_strict && steps.initial.is_none(),
    })
}
