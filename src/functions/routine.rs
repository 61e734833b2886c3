//! Aggregates that users define, which fold their rows by calling other functions.

use super::{Accumulator, Call};
use crate::catalog::Expr;
use crate::error::Result;
use crate::types::{Oid, Value};

/// A defined aggregate at work, with its functions as calls of the actual types.
#[derive(Clone)]
pub struct Fold {
    pub state: Value,
    /// The transition function, and whether it is strict.
    pub transition: (Expr, bool),
    /// The final function.
    pub finish: Option<Expr>,
    /// A strict transition with no initial state starts from the first input.
    pub awaits_first: bool,
}

/// The accumulator for one group of a user's aggregate.
pub(super) fn start_aggregate(oid: Oid) -> Box<dyn Accumulator> {
    Box::new(UserAggregate { oid, progress: None })
}

struct UserAggregate {
    oid: Oid,
    /// `None` until the first row, since starting needs the session.
    progress: Option<Fold>,
}

/// Calls the transition or the final function, which may be a built-in or a user's routine.
fn apply(step: &Expr, call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let callee = step.callee().expect("a step is a call");
    match callee.routine() {
        Some(routine) => Ok(call.host.routines().call_step(routine, step, args)?.pop().into()),
        None => super::call(callee, &mut Call { host: call.host, expr: step }, args),
    }
}

impl Accumulator for UserAggregate {
    fn add(&mut self, call: &mut Call<'_>, args: &[Value]) -> Result<()> {
        let fold = match &mut self.progress {
            Some(fold) => fold,
            none => none.insert(call.host.routines().start_fold(self.oid, call.expr)?),
        };
        let (transition, is_strict) = &fold.transition;
        if !(*is_strict && args.iter().any(Value::is_null)) {
            fold.state = if std::mem::take(&mut fold.awaits_first) {
                args.first().cloned().into()
            } else {
                apply(transition, call, &[std::slice::from_ref(&fold.state), args].concat())?
            };
        }
        Ok(())
    }

    fn finish(&self, call: &mut Call<'_>, _: &[Value]) -> Result<Value> {
        let Fold { state, finish, .. } = match &self.progress {
            Some(fold) => fold.clone(),
            None => call.host.routines().start_fold(self.oid, call.expr)?,
        };
        let Some(finish) = finish else { return Ok(state) };
        let mut args = vec![state];
        args.resize(finish.args.len(), Value::Null);
        apply(&finish, call, &args)
    }
}
