//! CREATE and ALTER FUNCTION and PROCEDURE.

use std::sync::Arc;

use super::locking::{lock_and_refresh, lock_exclusive};
use super::naming::{claim_name, creation_schema};
use super::object;
use super::store::{new_oid, store_object};
use crate::catalog::{
    Expr, Language, Name, Object, Parameter, ParameterMode, Routine, RoutineKind, name_tag,
};
use crate::commands::set::checked_setting_text;
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::Context;
use crate::executor::handlers::BodyBinding;
use crate::functions::SessionHost;
use crate::plan::bind::{Binder, Bindings, Clause};
use crate::settings::canonical_name;
use crate::sql::ast::{self, ObjectName, QualifiedName, RoutineOption};
use crate::txn::LockMode;
use crate::types::{Category, Field, Oid, Type};

const MAX_PARAMETERS: usize = 100;

/// Resolves the types and defaults of a list of parameters.
pub fn bind_parameters(
    cx: &mut Context,
    given: &[ast::RoutineParameter],
    is_procedure: bool,
) -> Result<Vec<Parameter>> {
    if given.len() > MAX_PARAMETERS {
        bail!(TOO_MANY_ARGUMENTS, "functions cannot have more than {MAX_PARAMETERS} arguments");
    }
    let mut bound: Vec<Parameter> = Vec::new();
    for parameter in given {
        let ast::RoutineParameter { name, mode, type_name, default } = parameter;
        let ty = Binder::type_named(cx, type_name)?.0;
        check_parameter(parameter, ty, &bound, is_procedure)?;
        let default = match default {
            Some(default) => Some(bind_default(cx, name, ty, default)?),
            None => None,
        };
        bound.push(Parameter { name: name.clone(), ty, mode: *mode, default });
    }
    Ok(bound)
}

fn check_parameter(
    parameter: &ast::RoutineParameter,
    ty: Type,
    earlier: &[Parameter],
    is_procedure: bool,
) -> Result<()> {
    let ast::RoutineParameter { name, mode, default, .. } = parameter;
    // CALL has an argument for each output parameter too.
    let is_passed = mode.is_input() || is_procedure;
    if is_passed && earlier.iter().any(|other| other.mode == ParameterMode::Variadic) {
        bail!(INVALID_FUNCTION_DEFINITION, "VARIADIC parameter must be the last input parameter");
    }
    let is_array = ty.element().is_some()
        || matches!(ty, Type::ANY | Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY);
    if *mode == ParameterMode::Variadic && !is_array {
        bail!(INVALID_FUNCTION_DEFINITION, "VARIADIC parameter must be an array");
    }

    // An input and an output may have the same name.
    let clashes = |other: &Parameter| {
        other.name == *name
            && (other.mode.is_input() && mode.is_input()
                || other.mode.is_output() && mode.is_output())
    };
    if !name.is_empty() && earlier.iter().any(clashes) {
        bail!(INVALID_FUNCTION_DEFINITION, "parameter name \"{name}\" used more than once");
    }

    if default.is_some() && !mode.is_input() {
        bail!(INVALID_FUNCTION_DEFINITION, "only input parameters can have default values");
    }
    if is_passed && default.is_none() && earlier.iter().any(|other| other.default.is_some()) {
        bail!(
            INVALID_FUNCTION_DEFINITION,
            "input parameters after one with a default value must also have defaults"
        );
    }
    Ok(())
}

fn bind_default(cx: &mut Context, name: &Name, ty: Type, default: &ast::Expr) -> Result<Expr> {
    let mut binder = Binder::new(cx);
    let value = binder.row_expr(None, default, Clause::standalone("DEFAULT expression"))?;
    if ty.is_polymorphic() {
        Ok(value)
    } else {
        binder.assign(value, &Field::new(name.clone(), ty))
    }
}

/// A routine in SQL with no body, and each property at its default.
pub fn begin(
    cx: &mut Context,
    name: &QualifiedName,
    kind: RoutineKind,
    parameters: Vec<Parameter>,
    result: Type,
) -> Result<Routine> {
    let routine = Routine::new(
        new_oid(cx)?,
        creation_schema(cx, name)?,
        name.name.clone(),
        kind,
        parameters,
        result,
    );
    let inputs = routine.identity();
    let is_resolved = |ty| Bindings::can_resolve(&inputs, ty);
    if !routine.outputs().iter().all(|output| is_resolved(output.ty)) || !is_resolved(result) {
        return Err(error!(INVALID_FUNCTION_DEFINITION, "cannot determine result data type")
            .detail("A polymorphic result requires a polymorphic input of its family."));
    }
    Ok(routine)
}

pub fn create(cx: &mut Context, create: &ast::CreateRoutine) -> Result<()> {
    let ast::CreateRoutine {
        name,
        or_replace,
        is_procedure,
        parameters,
        result,
        returns_set,
        options,
    } = create;
    let parameters = bind_parameters(cx, parameters, *is_procedure)?;
    let result = result_type(cx, result.as_ref(), &parameters, *is_procedure)?;
    let kind = if *is_procedure { RoutineKind::Procedure } else { RoutineKind::Function };
    let mut routine = begin(cx, name, kind, parameters, result)?;
    routine.returns_set = *returns_set;
    (routine.language, routine.source) = body(options)?;
    options.iter().try_for_each(|option| configure(cx, &mut routine, option))?;
    let is_standard = options.iter().any(|option| matches!(option, RoutineOption::StandardBody(_)));
    check_types(cx, &routine, is_standard)?;

    // It is saved before its body is looked at, which may call it.
    let mut routine = save(cx, routine, *or_replace)?;
    let checks_body = cx.show_setting("check_function_bodies")? == "on";
    if is_standard {
        let binding = BodyBinding::Create { checks_result: checks_body };
        let body = cx.handlers.routines.bind(cx, &routine, binding).map_err(Error::unplaced)?;
        routine.language = Language::Standard(body);
        routine.source.clear();
        store_object(cx, Object::Routine(Arc::new(routine)))?;
    } else if checks_body {
        cx.handlers.routines.validate(cx, &routine)?;
    }
    Ok(())
}

/// The type that RETURNS gives, which must be the one that output parameters imply.
fn result_type(
    cx: &Context,
    given: Option<&ast::TypeName>,
    parameters: &[Parameter],
    is_procedure: bool,
) -> Result<Type> {
    let outputs: Vec<&Parameter> =
        parameters.iter().filter(|parameter| parameter.mode.is_output()).collect();
    let implied = match outputs[..] {
        [] => is_procedure.then_some(Type::VOID),
        [only] if !is_procedure => Some(only.ty),
        _ => Some(Type::RECORD),
    };
    let given = match given {
        Some(name) => Some(Binder::type_named(cx, name)?.0),
        None => None,
    };
    match (given, implied) {
        (Some(given), Some(implied)) if given != implied => bail!(
            INVALID_FUNCTION_DEFINITION,
            "function result type must be {} because of OUT parameters",
            implied.name(cx)
        ),
        (Some(ty), _) | (_, Some(ty)) => Ok(ty),
        (None, None) => {
            bail!(INVALID_FUNCTION_DEFINITION, "function result type must be specified")
        }
    }
}

/// The language and the source. A standard SQL body counts as a quoted one until it is bound.
fn body(options: &[RoutineOption]) -> Result<(Language, String)> {
    let mut language = None;
    let mut quoted = None;
    let mut standard = None;
    for option in options {
        match option {
            RoutineOption::Language(name) => language = Some(name.as_str()),
            RoutineOption::Source(text) => quoted = Some(text.clone()),
            RoutineOption::StandardBody(text) => standard = Some(text.clone()),
            _ => {}
        }
    }
    match (language, quoted, standard) {
        (Some("sql"), Some(source), None) => Ok((Language::Sql, source)),
        (Some("plpgsql"), Some(source), None) => Ok((Language::Procedural, source)),
        (Some("sql") | None, None, Some(source)) => Ok((Language::Sql, source)),
        (Some("sql" | "plpgsql") | None, ..) => {
            bail!(
                INVALID_FUNCTION_DEFINITION,
                "a routine needs a language and one body that suits it"
            )
        }
        (Some(name @ ("c" | "internal")), ..) => {
            Err(Error::unsupported(format!("a routine in language {name}")))
        }
        (Some(name), ..) => bail!(UNDEFINED_OBJECT, "language \"{name}\" does not exist"),
    }
}

/// Refuses the pseudo-types that a routine of this language cannot take or return.
fn check_types(cx: &Context, routine: &Routine, is_standard: bool) -> Result<()> {
    let is_procedural = routine.language == Language::Procedural;
    let is_abstract = |ty: Type| ty.category() == Category::Pseudo && !ty.is_polymorphic();
    let bad_input = routine
        .identity()
        .into_iter()
        .find(|&ty| is_abstract(ty) && !(is_procedural && ty == Type::RECORD));
    let bad_result = Some(routine.result).filter(|&ty| {
        is_abstract(ty)
            && !matches!(ty, Type::RECORD | Type::VOID)
            && !(is_procedural && ty == Type::TRIGGER)
    });
    if let Some(ty) = bad_input.or(bad_result) {
        let code = if is_procedural {
            SqlState::FEATURE_NOT_SUPPORTED
        } else {
            SqlState::INVALID_FUNCTION_DEFINITION
        };
        return Err(Error::new(
            code,
            format!("a function in this language cannot take or return type {}", ty.name(cx)),
        ));
    }

    if routine.result == Type::TRIGGER && !routine.parameters.is_empty() {
        bail!(INVALID_FUNCTION_DEFINITION, "trigger functions cannot have declared arguments");
    }
    if is_standard && routine.identity().iter().any(|ty| ty.is_polymorphic()) {
        bail!(
            INVALID_FUNCTION_DEFINITION,
            "SQL function with unquoted function body cannot have polymorphic arguments"
        );
    }
    Ok(())
}

fn configure(cx: &mut Context, routine: &mut Routine, option: &RoutineOption) -> Result<()> {
    use RoutineOption::*;
    match option {
        Language(_) | Source(_) | StandardBody(_) => {}
        SecurityDefiner(is_definer) => routine.is_security_definer = *is_definer,
        Setting(None, _) => routine.settings.clear(),
        Setting(Some(name), value) => {
            let name = canonical_name(name);
            let text = checked_setting_text(cx, name, value)?;
            routine.settings.retain(|(setting, _)| setting != name);
            routine.settings.extend(text.map(|text| (name.to_owned(), text)));
        }
        _ if routine.is_procedure() => {
            bail!(INVALID_FUNCTION_DEFINITION, "invalid attribute in procedure definition")
        }
        Volatility(volatility) => routine.volatility = *volatility,
        Strict(is_strict) => routine.is_strict = *is_strict,
        Leakproof(true) if !cx.is_superuser() => {
            bail!(INSUFFICIENT_PRIVILEGE, "only superuser can define a leakproof function")
        }
        Leakproof(is_leakproof) => routine.is_leakproof = *is_leakproof,
        Parallel(safety) => routine.parallel = (*safety).into(),
        Cost(amount) | Rows(amount) if *amount <= 0.0 => {
            bail!(INVALID_PARAMETER_VALUE, "COST and ROWS must be positive")
        }
        Rows(_) if !routine.returns_set => {
            bail!(
                INVALID_PARAMETER_VALUE,
                "ROWS is not applicable when function does not return a set"
            )
        }
        Cost(cost) => routine.cost = Some(*cost),
        Rows(rows) => routine.rows = Some(*rows),
    }
    Ok(())
}

/// Stores a new routine. One that replaces another takes its OID and its comment.
pub fn save(cx: &mut Context, mut routine: Routine, or_replace: bool) -> Result<Routine> {
    lock_and_refresh(
        cx,
        name_tag(cx.database(), routine.schema, &routine.name),
        LockMode::Exclusive,
    )?;
    let old = if or_replace {
        cx.catalog
            .routines_in(routine.schema, &routine.name)
            .find(|old| old.identity() == routine.identity())
            .cloned()
    } else {
        None
    };
    if let Some(old) = old {
        cx.catalog.require_owner(cx.user(), old.oid)?;
        lock_exclusive(cx, old.oid)?;
        check_replaceable(&old, &routine)?;
        routine.oid = old.oid;
        routine.comment = old.comment.clone();
    } else {
        claim_name(cx, &Object::Routine(Arc::new(routine.clone())))?;
    }
    store(cx, &routine)?;
    Ok(routine)
}

/// The new routine must suit all calls that were bound to the old one.
fn check_replaceable(old: &Routine, new: &Routine) -> Result<()> {
    if old.kind_name() != new.kind_name() {
        bail!(WRONG_OBJECT_TYPE, "cannot change routine kind");
    }
    if old.result != new.result
        || old.returns_set != new.returns_set
        || old.result == Type::RECORD && old.outputs() != new.outputs()
    {
        bail!(INVALID_FUNCTION_DEFINITION, "cannot change return type of existing function");
    }
    for (old, new) in old.passed().zip(new.passed()) {
        if !old.name.is_empty() && old.name != new.name {
            bail!(
                INVALID_FUNCTION_DEFINITION,
                "cannot change name of input parameter \"{}\"",
                old.name
            );
        }
        if old.default.is_some() && new.default.is_none() {
            bail!(
                INVALID_FUNCTION_DEFINITION,
                "cannot remove parameter defaults from existing function"
            );
        }
    }
    Ok(())
}

/// Writes a routine, and updates its callers: a stored call holds the routine's volatility and the
/// defaults that it leaves out.
fn store(cx: &mut Context, routine: &Routine) -> Result<()> {
    let is_changed = cx.catalog.find_routine(routine.oid).is_some_and(|old| {
        old.volatility != routine.volatility
            || old.passed().zip(routine.passed()).any(|(a, b)| a.default != b.default)
    });
    store_object(cx, Object::Routine(Arc::new(routine.clone())))?;
    if !is_changed {
        return Ok(());
    }

    let callers: Vec<Oid> = cx.catalog.dependent_objects(routine.oid).map(Object::oid).collect();
    for caller in callers {
        let mut caller = lock_exclusive(cx, caller)?;
        caller.follow_routine(routine);
        store_object(cx, caller)?;
    }
    Ok(())
}

pub fn alter(cx: &mut Context, name: &ObjectName, options: &[RoutineOption]) -> Result<()> {
    if options.iter().any(|option| {
        matches!(
            option,
            RoutineOption::Language(_) | RoutineOption::Source(_) | RoutineOption::StandardBody(_)
        )
    }) {
        bail!(
            SYNTAX_ERROR,
            "the language and the body of a routine can be changed only by replacing it"
        );
    }
    let oid = object::find(cx, name, LockMode::AccessExclusive)?.0;
    if cx.catalog.routine(oid)?.kind_name() == "aggregate" {
        bail!(WRONG_OBJECT_TYPE, "\"{}\" is an aggregate function", name.name);
    }
    let mut routine = Routine::clone(cx.catalog.routine(oid)?);
    options.iter().try_for_each(|option| configure(cx, &mut routine, option))?;
    store(cx, &routine)
}
