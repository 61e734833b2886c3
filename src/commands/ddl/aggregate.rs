//! CREATE AGGREGATE.

use super::routine;
use crate::catalog::{
    AggregateSteps, Callee, Expr, FunctionKind, Name, NameResolver, ParameterMode, Privileges,
    RoutineKind, Volatility,
};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::Context;
use crate::plan::bind::{Binder, Bindings};
use crate::sql::ast::{self, QualifiedName};
use crate::sql::parse_type_name;
use crate::types::Type;

/// The attributes that decide an aggregate's result.
const ATTRIBUTES: [&str; 6] =
    ["basetype", "sfunc", "stype", "initcond", "finalfunc", "finalfunc_extra"];

/// These offer other ways to the same result, which are not taken.
const HINTS: [&str; 15] = [
    "sspace",
    "combinefunc",
    "serialfunc",
    "deserialfunc",
    "msfunc",
    "minvfunc",
    "mstype",
    "msspace",
    "mfinalfunc",
    "mfinalfunc_extra",
    "mfinalfunc_modify",
    "finalfunc_modify",
    "minitcond",
    "sortop",
    "parallel",
];

/// The list of `name = value` that defines an aggregate.
struct Attributes<'a>(&'a [ast::DefinitionItem]);

impl Attributes<'_> {
    /// An old syntax has `sfunc1` for `sfunc`, and so on.
    fn key(item: &ast::DefinitionItem) -> &str {
        item.name.trim_end_matches('1')
    }

    fn first_unknown(&self) -> Option<&ast::DefinitionItem> {
        self.0.iter().find(|item| {
            let key = Self::key(item);
            !ATTRIBUTES.contains(&key) && !HINTS.contains(&key)
        })
    }

    fn find(&self, key: &str) -> Option<&ast::DefinitionItem> {
        self.0.iter().find(|item| Self::key(item) == key)
    }

    /// The type or function that an attribute names, in quotes or not.
    fn name(&self, key: &str) -> Option<ast::TypeName> {
        let item = self.find(key)?;
        item.value.clone().or_else(|| parse_type_name(item.text.as_ref()?).ok())
    }

    fn required_name(&self, key: &str) -> Result<ast::TypeName> {
        self.name(key)
            .ok_or_else(|| error!(INVALID_FUNCTION_DEFINITION, "aggregate {key} must be specified"))
    }

    /// An attribute's value as text, in quotes or not.
    fn text(&self, key: &str) -> Option<String> {
        let item = self.find(key)?;
        item.text.clone().or_else(|| Some(item.value.as_ref()?.name.name.to_string()))
    }

    /// The old syntax has no list of parameters. BASETYPE gives the only one, or ANY for none.
    fn old_style_parameters(&self) -> Result<Vec<ast::RoutineParameter>> {
        if self.text("basetype").is_some_and(|base| base.eq_ignore_ascii_case("any")) {
            return Ok(Vec::new());
        }
        Ok(vec![ast::RoutineParameter {
            name: Name::default(),
            mode: ParameterMode::In,
            type_name: self.required_name("basetype")?,
            default: None,
        }])
    }
}

pub fn create(cx: &mut Context, create: &ast::CreateAggregate) -> Result<()> {
    let ast::CreateAggregate { name, or_replace, parameters, items } = create;
    let attributes = Attributes(items);
    if let Some(item) = attributes.first_unknown() {
        let message = format!("aggregate attribute \"{}\" not recognized", item.name);
        cx.warn(SqlState::SYNTAX_ERROR, message);
    }
    let state = attributes.required_name("stype")?;
    let transition = attributes.required_name("sfunc")?;
    let parameters = match parameters {
        Some(given) => given.clone(),
        None => attributes.old_style_parameters()?,
    };

    let parameters = routine::bind_parameters(cx, &parameters, false)?;
    let inputs: Vec<Type> = parameters.iter().map(|parameter| parameter.ty).collect();
    let state = Binder::type_named(cx, &state)?.0;
    let transition = bind_transition(cx, &transition.name, state, &inputs)?;
    let initial = attributes.text("initcond");
    check_initial_state(cx, initial.as_deref(), &transition, state, &inputs)?;

    let finish_takes_inputs = attributes
        .find("finalfunc_extra")
        .is_some_and(|item| item.text.as_deref() != Some("false"));
    let (finish, result) = match attributes.name("finalfunc") {
        Some(function) => {
            let extra = if finish_takes_inputs { &inputs[..] } else { &[] };
            let (finish, result) =
                find_support_function(cx, &function.name, &[&[state], extra].concat())?;
            (Some(finish), result)
        }
        None => (None, state),
    };

    let steps = AggregateSteps { transition, state, initial, finish, finish_takes_inputs };
    let kind = RoutineKind::Aggregate(Box::new(steps));
    let mut aggregate = routine::begin(cx, name, kind, parameters, result)?;
    aggregate.volatility = Volatility::Immutable;
    routine::save(cx, aggregate, *or_replace).map(drop)
}

/// Finds the function that takes the state and one row's inputs to the next state.
fn bind_transition(
    cx: &mut Context,
    name: &QualifiedName,
    state: Type,
    inputs: &[Type],
) -> Result<Callee> {
    if state == Type::INTERNAL {
        return Err(Error::unsupported("an aggregate with a state of type internal"));
    }
    if !Bindings::can_resolve(inputs, state) {
        bail!(INVALID_FUNCTION_DEFINITION, "cannot determine transition data type");
    }
    let (transition, next_state) = find_support_function(cx, name, &[&[state], inputs].concat())?;
    if next_state != state {
        bail!(
            DATATYPE_MISMATCH,
            "return type of transition function {name} is not {}",
            state.name(cx)
        );
    }
    Ok(transition)
}

/// Without an initial state, a strict transition function starts from the first row's input, which
/// must then have the type of the state.
fn check_initial_state(
    cx: &Context,
    initial: Option<&str>,
    transition: &Callee,
    state: Type,
    inputs: &[Type],
) -> Result<()> {
    if let Some(text) = initial
        && !state.is_polymorphic()
    {
        state.parse(text, cx)?;
    }
    let is_strict = match transition.routine() {
        Some(oid) => cx.catalog.routine(oid)?.is_strict,
        None => transition.is_strict,
    };
    if is_strict && initial.is_none() && inputs.first().map(|ty| ty.base()) != Some(state.base()) {
        bail!(
            INVALID_FUNCTION_DEFINITION,
            "must not omit initial value when transition function is strict \
             and transition type is not compatible with input type"
        );
    }
    Ok(())
}

/// The function that takes these types as they are, and the type that it then gives.
fn find_support_function(
    cx: &mut Context,
    name: &QualifiedName,
    types: &[Type],
) -> Result<(Callee, Type)> {
    let exact = cx
        .search_path()
        .find_functions(name.schema.as_deref(), &name.name)?
        .into_iter()
        .map(|(callee, _)| callee)
        .find(|callee| callee.parameters == types);
    let (callee, result) = match exact {
        Some(callee) => (callee.clone(), callee.result),
        None => resolve_without_casts(cx, name, types)?,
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

/// Binds a call with nulls of these types. An argument that is then no constant has got a cast.
fn resolve_without_casts(
    cx: &mut Context,
    name: &QualifiedName,
    types: &[Type],
) -> Result<(Callee, Type)> {
    let nulls = types.iter().map(|&ty| Expr::null(Bindings::sample(ty))).collect();
    let call = Binder::new(cx).plain_call(name, nulls)?;
    let takes_them =
        call.args.len() == types.len() && call.args.iter().all(|arg| arg.as_constant().is_some());
    let callee = match call.callee() {
        Some(callee) if takes_them => callee,
        _ => bail!(DATATYPE_MISMATCH, "function {name} requires run-time type coercion"),
    };

    // A sample stood in for each polymorphic type, and has to be turned back in the result.
    let declared = types.iter().find(|&&ty| {
        ty.is_polymorphic() && callee.result.is_polymorphic() && Bindings::sample(ty) == call.ty
    });
    Ok((callee.clone(), declared.copied().unwrap_or(call.ty)))
}
