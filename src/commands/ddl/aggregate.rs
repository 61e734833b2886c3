//! CREATE AGGREGATE.

use super::routine;
use crate::catalog::{
    AggregateSteps, Callee, Expr, FunctionKind, Name, NameResolver, ParameterMode, Privileges,
    Routine, RoutineKind, Volatility,
};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::Context;
use crate::plan::bind::{Binder, Bindings};
use crate::sql::ast::{self, QualifiedName};
use crate::sql::parse_type_name;
use crate::types::Type;

/// These offer other ways to the same result, which are not taken.
#[rustfmt::skip]
const HINTS: [&str; 16] = [
    "sspace", "combinefunc", "serialfunc", "deserialfunc", "msfunc", "minvfunc", "mstype", "msspace", "mfinalfunc",
    "mfinalfunc_extra", "mfinalfunc_modify", "finalfunc_modify", "minitcond", "sortop", "parallel", "basetype",
];

pub fn create(
    cx: &mut Context,
    ast::CreateAggregate { name, or_replace, parameters, items }: &ast::CreateAggregate,
) -> Result<()> {
    let key = |item: &ast::DefinitionItem| item.name.trim_end_matches('1').to_owned();
    if let Some(item) = items.iter().find(|item| {
        !HINTS
            .iter()
            .chain(&["sfunc", "stype", "initcond", "finalfunc", "finalfunc_extra"])
            .any(|known| *known == key(item))
    }) {
        cx.warn(
            SqlState::SYNTAX_ERROR,
            format!("aggregate attribute \"{}\" not recognized", item.name),
        );
    }
    let item = |name: &str| items.iter().find(|item| key(item) == name);
    let named = |name: &str| {
        item(name).and_then(|item| {
            item.value.clone().or_else(|| parse_type_name(item.text.as_ref()?).ok())
        })
    };
    let required = |name: &str| {
        named(name).ok_or_else(|| {
            error!(INVALID_FUNCTION_DEFINITION, "aggregate {name} must be specified")
        })
    };
    let (state, transition) = (required("stype")?, required("sfunc")?);
    let given = match parameters {
        Some(given) => given.clone(),
        None if item("basetype").is_some_and(|base| {
            base.text
                .as_deref()
                .or(base.value.as_ref().map(|own| own.name.name.as_str()))
                .is_some_and(|own| own.eq_ignore_ascii_case("any"))
        }) =>
        {
            Vec::new()
        }
        None => vec![ast::RoutineParameter {
            name: Name::default(),
            mode: ParameterMode::In,
            type_name: required("basetype")?,
            default: None,
        }],
    };
    let (parameters, state) =
        (routine::bind_parameters(cx, &given, false)?, Binder::type_named(cx, &state)?.0);
    let inputs: Vec<Type> = parameters.iter().map(|parameter| parameter.ty).collect();
    if state == Type::INTERNAL {
        return Err(Error::unsupported("an aggregate with a state of type internal"));
    }
    if !Bindings::can_resolve(&inputs, state) {
        bail!(INVALID_FUNCTION_DEFINITION, "cannot determine transition data type");
    }
    let (transition, next_state) = step(cx, &transition.name, &[&[state], &inputs[..]].concat())?;
    if next_state != state {
        bail!(
            DATATYPE_MISMATCH,
            "return type of transition function {} is not {}",
            transition.name,
            state.name(cx)
        );
    }
    let initial = item("initcond").and_then(|item| {
        item.text.clone().or_else(|| Some(item.value.as_ref()?.name.name.to_string()))
    });
    initial
        .as_ref()
        .filter(|_| !state.is_polymorphic())
        .map(|text| state.parse(text, cx))
        .transpose()?;
    let is_strict = transition
        .routine()
        .map_or(Ok(transition.is_strict), |oid| cx.catalog.routine(oid).map(|own| own.is_strict))?;
    if is_strict && initial.is_none() && inputs.first().map(|ty| ty.base()) != Some(state.base()) {
        bail!(
            INVALID_FUNCTION_DEFINITION,
            "must not omit initial value when transition function is strict and transition type \
             is not compatible with input type"
        );
    }
    let finish_takes_inputs =
        item("finalfunc_extra").is_some_and(|item| item.text.as_deref() != Some("false"));
    let extra = if finish_takes_inputs { &inputs[..] } else { &[] };
    let (finish, result) = named("finalfunc")
        .map(|own| step(cx, &own.name, &[&[state], extra].concat()))
        .transpose()?
        .unzip();
    let kind = RoutineKind::Aggregate(Box::new(AggregateSteps {
        transition,
        state,
        initial,
        finish,
        finish_takes_inputs,
    }));
    let aggregate = Routine {
        volatility: Volatility::Immutable,
        ..routine::begin(cx, name, kind, parameters, result.unwrap_or(state))?
    };
    routine::save(cx, aggregate, *or_replace).map(drop)
}

/// The function that takes these types as they are, and the type that it then gives.
fn step(cx: &mut Context, name: &QualifiedName, types: &[Type]) -> Result<(Callee, Type)> {
    let exact = cx
        .search_path()
        .find_functions(name.schema.as_deref(), &name.name)?
        .into_iter()
        .map(|(callee, _)| callee)
        .find(|callee| callee.parameters == types);
    let (callee, result) = match exact {
        Some(callee) => (callee.clone(), callee.result),
        None => {
            let call = Binder::new(cx).plain_call(
                name,
                types.iter().map(|&ty| Expr::null(Bindings::sample(ty))).collect(),
            )?;
            let callee = call.callee().filter(|_| {
                call.args.len() == types.len()
                    && call.args.iter().all(|arg| arg.as_constant().is_some())
            });
            let callee = callee.ok_or_else(|| {
                error!(DATATYPE_MISMATCH, "function {name} requires run-time type coercion")
            })?;
            let declared = types.iter().find(|&&ty| {
                ty.is_polymorphic()
                    && callee.result.is_polymorphic()
                    && Bindings::sample(ty) == call.ty
            });
            (callee.clone(), declared.copied().unwrap_or(call.ty))
        }
    };
    if callee.returns_set()
        || matches!(callee.kind, FunctionKind::Aggregate(_) | FunctionKind::Window)
    {
        bail!(DATATYPE_MISMATCH, "function {name} does not return one value for one row");
    }
    if let Some(routine) = callee.routine() {
        cx.require(routine, Privileges::EXECUTE)?;
    }
    Ok((callee, result))
}
