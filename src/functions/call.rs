//! The bodies of functions, and how one is found from its entry and called.

use super::{Host, TABLE, WindowFunction, routine, rows};
use crate::catalog::{
    AggregateKind, BinaryOperation, Comparison, Expr, Function, FunctionKind, Op,
};
use crate::error::{Error, Result};
use crate::types::{Type, Value};

/// The results of a function that returns a set.
pub type Rows = Box<dyn Iterator<Item = Result<Value>> + Send>;
type Hosted<T> = &'static (dyn Fn(&mut Call<'_>, &[Value]) -> Result<T> + Send + Sync);
type StartAggregate = &'static (dyn Fn() -> Box<dyn Accumulator> + Send + Sync);

/// The code of a built-in. There is a variant for each [`FunctionKind`].
#[derive(Clone, Copy)]
pub enum Body {
    Scalar(Hosted<Value>),
    Binary(&'static BinaryOperation),
    Comparison(Comparison),
    Identity,
    Set(Hosted<Rows>),
    Aggregate { start: StartAggregate, kind: AggregateKind },
    Window(WindowFunction),
}

impl Body {
    /// What the entry tells others of this body.
    pub fn kind(&self) -> FunctionKind {
        match *self {
            Self::Scalar(_) => FunctionKind::Scalar,
            Self::Binary(operation) => FunctionKind::Binary(operation),
            Self::Comparison(comparison) => FunctionKind::Comparison(comparison),
            Self::Identity => FunctionKind::Identity,
            Self::Set(_) => FunctionKind::Set,
            Self::Aggregate { kind, .. } => FunctionKind::Aggregate(kind),
            Self::Window(_) => FunctionKind::Window,
        }
    }

    /// `None` for a user's routine.
    #[inline]
    fn of(function: &Function) -> Option<&'static Self> {
        Some(&TABLE.bodies[function.body_index?])
    }
}

/// Calls a function that gives one value for one row.
#[inline]
pub fn call(function: &Function, call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    if function.is_strict && args.iter().any(Value::is_null) {
        return Ok(Value::Null);
    }
    match Body::of(function) {
        Some(Body::Scalar(body)) => body(call, args),
        Some(Body::Binary(operation)) => operation(&args[0], &args[1]),
        Some(Body::Comparison(comparison)) => {
            Ok(Value::Bool(comparison.holds(args[0].cmp(&args[1]))))
        }
        Some(Body::Identity) => Ok(args[0].clone()),
        None if matches!(function.kind, FunctionKind::Scalar) => {
            Ok(call.host.routines().call_routine(function.oid, call.expr, args)?.pop().into())
        }
        _ => Err(Error::internal(format!("{} was called as a scalar", function.name))),
    }
}

/// Calls a function that returns a set. A strict one gives no rows for a null.
pub fn call_set(function: &Function, call: &mut Call<'_>, args: &[Value]) -> Result<Rows> {
    if function.is_strict && args.contains(&Value::Null) {
        return rows([]);
    }
    match Body::of(function) {
        Some(Body::Set(body)) => body(call, args),
        Some(_) => unreachable!("the caller checked the kind"),
        None => rows(call.host.routines().call_routine(function.oid, call.expr, args)?),
    }
}

/// The accumulator for one group of an aggregate.
pub fn start_aggregate(function: &Function) -> Box<dyn Accumulator> {
    match Body::of(function) {
        Some(Body::Aggregate { start, .. }) => start(),
        Some(_) => unreachable!("the binder checked the kind"),
        None => routine::start_aggregate(function.oid),
    }
}

/// Which window function this is. `None` for an aggregate.
#[inline]
pub fn window_function(function: &Function) -> Option<WindowFunction> {
    if let Body::Window(window) = Body::of(function)? { Some(*window) } else { None }
}

/// The state of an aggregate over one group of rows.
pub trait Accumulator: Send {
    /// Takes in the arguments of one row.
    fn add(&mut self, call: &mut Call<'_>, args: &[Value]) -> Result<()>;

    /// Whether it holds on to its inputs, so that its size grows with the group.
    fn keeps_inputs(&self) -> bool {
        false
    }

    /// All that it knows, if [`Self::merge`] can take that in.
    fn partial(&self) -> Option<Vec<Value>> {
        None
    }

    /// Adds what another has made of later rows.
    fn merge(&mut self, call: &mut Call<'_>, partial: &[Value]) -> Result<()> {
        partial.chunks(1).try_for_each(|value| self.add(call, value))
    }

    /// The result so far. `direct` holds the arguments before WITHIN GROUP.
    fn finish(&self, call: &mut Call<'_>, direct: &[Value]) -> Result<Value>;
}

/// What a body is given beside its arguments.
pub struct Call<'a> {
    pub host: &'a mut dyn Host,
    /// The call itself, which has the actual types of a polymorphic function.
    pub expr: &'a Expr,
}

impl Call<'_> {
    /// The actual type of an argument, or a domain's base type. Arguments that were passed as
    /// `VARIADIC array` have the array's element type.
    pub fn type_of(&self, argument: usize) -> Type {
        let last = self.expr.args.len() - 1;
        let ty = self.expr.args[argument.min(last)].ty;
        if argument >= last && matches!(self.expr.op, Op::SpreadCall(_)) {
            ty.element().unwrap_or(ty).base()
        } else {
            ty.base()
        }
    }
}
