//! The function that a call names: one that is built in, or a stand-in for a user's routine.

use std::sync::Arc;

use super::{
    AggregateKind, DefaultValue, Function, FunctionKind, Name, ParameterMode, Routine, RoutineKind,
    Volatility,
};
use crate::types::{Field, Oid, Type};

/// A cheap handle to the entry of the function that an expression calls.
#[derive(Clone)]
pub enum Callee {
    Builtin(&'static Function),
    Defined(Arc<Function>),
}

impl std::ops::Deref for Callee {
    type Target = Function;

    #[inline]
    fn deref(&self) -> &Function {
        match self {
            Self::Builtin(function) => function,
            Self::Defined(function) => function,
        }
    }
}

impl PartialEq for Callee {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq::<Function>(&**self, &**other)
            || self.routine().is_some() && self.routine() == other.routine()
    }
}

impl std::fmt::Debug for Callee {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

/// The kinds of function that a user can define.
#[derive(Clone, Copy)]
pub enum Shape {
    Scalar,
    Set,
    Aggregate,
}

/// What a stored call knows of a user's routine, so that it can be read without the routine's own
/// row.
pub struct Signature {
    pub oid: Oid,
    pub name: Name,
    pub parameters: Vec<Type>,
    pub result: Type,
    pub shape: Shape,
    pub volatility: Volatility,
    /// The fields of a result that is a record.
    pub columns: Vec<Field>,
}

impl Callee {
    /// The OID of the user's routine, unless this is a built-in.
    pub fn routine(&self) -> Option<Oid> {
        if let Self::Defined(function) = self { function.object } else { None }
    }

    /// The stand-in for a routine, with all that binding a call of it needs.
    pub fn of(routine: &Routine) -> Self {
        let shape = match routine.kind {
            RoutineKind::Aggregate(_) => Shape::Aggregate,
            _ if routine.returns_set => Shape::Set,
            _ => Shape::Scalar,
        };
        let is_named = routine
            .parameters
            .iter()
            .any(|parameter| parameter.mode.is_output() && !parameter.name.is_empty());
        let columns =
            if is_named || routine.result == Type::RECORD { routine.outputs() } else { Vec::new() };
        let parameters = routine.passed().map(|parameter| parameter.ty).collect();
        Self::Defined(Arc::new(Function {
            parameter_names: routine.passed().map(|parameter| parameter.name.clone()).collect(),
            defaults: routine
                .passed()
                .filter_map(|parameter| parameter.default.clone())
                .map(DefaultValue::Bound)
                .collect(),
            is_variadic: routine
                .passed()
                .last()
                .is_some_and(|last| last.mode == ParameterMode::Variadic),
            ..stand_in(Signature {
                oid: routine.oid,
                name: routine.name.clone(),
                parameters,
                result: routine.result,
                shape,
                volatility: routine.volatility,
                columns,
            })
        }))
    }

    /// The stand-in for a stored call, which lacks the names and the defaults of the parameters.
    pub fn stand_in(signature: Signature) -> Self {
        Self::Defined(Arc::new(stand_in(signature)))
    }

    /// What is stored of a call of a user's routine.
    pub fn signature(&self) -> Signature {
        let shape = match self.kind {
            FunctionKind::Aggregate(_) => Shape::Aggregate,
            FunctionKind::Set => Shape::Set,
            _ => Shape::Scalar,
        };
        Signature {
            oid: self.oid,
            name: self.name.clone(),
            parameters: self.parameters.clone(),
            result: self.result,
            shape,
            volatility: self.volatility,
            columns: self.columns.clone(),
        }
    }
}

/// It is never strict, because the routine may be replaced by one that is not.
fn stand_in(signature: Signature) -> Function {
    let Signature { oid, name, parameters, result, shape, volatility, columns } = signature;
    let kind = match shape {
        Shape::Scalar => FunctionKind::Scalar,
        Shape::Set => FunctionKind::Set,
        Shape::Aggregate => FunctionKind::Aggregate(AggregateKind::Plain),
    };
    Function {
        oid,
        object: Some(oid),
        parameters,
        columns,
        volatility,
        is_strict: false,
        ..Function::new(name, result, kind)
    }
}
