//! Setting up an aggregate that a user has defined from its transition and final functions.

use super::Context;
use crate::catalog::{Callee, Expr, Op, Privileges, RoutineKind};
use crate::error::{Result, error};
use crate::functions::Fold;
use crate::plan::bind::Bindings;
use crate::types::{Oid, Type};

pub fn start_fold(cx: &mut Context, oid: Oid, call: &Expr) -> Result<Fold> {
    let routine = cx.catalog.routine(oid)?.clone();
    let RoutineKind::Aggregate(steps) = &routine.kind else {
        return Err(error!(WRONG_OBJECT_TYPE, "{} is not an aggregate", routine.name));
    };
    for step in steps.finish.iter().chain([&steps.transition]).filter_map(Callee::routine) {
        cx.catalog.require(routine.access.owner, step, Privileges::EXECUTE)?;
    }
    let state = Bindings::of_call(call).resolve(steps.state)?;
    let step = |callee: &Callee, takes_inputs: bool, ty: Type| {
        let inputs = call.args.iter().filter(|_| takes_inputs).map(|arg| arg.ty);
        Expr::new(
            Op::Call(callee.clone()),
            [state].into_iter().chain(inputs).map(Expr::null).collect(),
            ty,
        )
    };
    let is_strict = steps.transition.routine().map_or(Ok(steps.transition.is_strict), |oid| {
        cx.catalog.routine(oid).map(|routine| routine.is_strict)
    })?;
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
