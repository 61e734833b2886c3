//! CREATE and ALTER FUNCTION and PROCEDURE.

use std::sync::Arc;

use super::locking::{lock_and_refresh, lock_exclusive};
use super::naming::{claim_name, creation_schema};
use super::object;
use super::store::{new_oid, store_object};
use crate::catalog::{Language, Object, Parameter, ParameterMode, Routine, RoutineKind, name_tag};
use crate::commands::set::setting_text;
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::Context;
use crate::executor::handlers::BodyBinding;
use crate::functions::SessionHost;
use crate::plan::bind::{Binder, Bindings, Clause};
use crate::settings::canonical_name;
use crate::sql::ast::{self, ObjectName, QualifiedName, RoutineOption};
use crate::txn::LockMode;
use crate::types::{Category, Field, Type};

const MAX_PARAMETERS: usize = 100;

pub fn bind_parameters(
    cx: &mut Context,
    given: &[ast::RoutineParameter],
    is_procedure: bool,
) -> Result<Vec<Parameter>> {
    if given.len() > MAX_PARAMETERS {
        bail!(TOO_MANY_ARGUMENTS, "functions cannot have more than {MAX_PARAMETERS} arguments");
    }
    let mut bound: Vec<Parameter> = Vec::new();
    for ast::RoutineParameter { name, mode, type_name, default } in given {
        let (ty, is_passed) =
            (Binder::type_named(cx, type_name)?.0, mode.is_input() || is_procedure);
        let clashes = |other: &Parameter| {
            !name.is_empty()
                && other.name == *name
                && (other.mode.is_input() && mode.is_input()
                    || other.mode.is_output() && mode.is_output())
        };
        let is_array = ty.element().is_some()
            || matches!(ty, Type::ANY | Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY);
        let fault = match mode {
            _ if is_passed && bound.iter().any(|other| other.mode == ParameterMode::Variadic) => {
                Some("VARIADIC parameter must be the last input parameter".to_owned())
            }
            ParameterMode::Variadic if !is_array => {
                Some("VARIADIC parameter must be an array".to_owned())
            }
            _ if bound.iter().any(clashes) => {
                Some(format!("parameter name \"{name}\" used more than once"))
            }
            _ if default.is_some() && !mode.is_input() => {
                Some("only input parameters can have default values".to_owned())
            }
            _ if is_passed
                && default.is_none()
                && bound.iter().any(|other| other.default.is_some()) =>
            {
                Some(
                    "input parameters after one with a default value must also have defaults"
                        .to_owned(),
                )
            }
            _ => None,
        };
        fault.map_or(Ok(()), |fault| Err(error!(INVALID_FUNCTION_DEFINITION, "{fault}")))?;
        let mut binder = Binder::new(cx);
        let default = default
            .as_ref()
            .map(|default| binder.row_expr(None, default, Clause::standalone("DEFAULT expression")))
            .transpose()?;
        let default = default
            .map(|value| {
                if ty.is_polymorphic() {
                    Ok(value)
                } else {
                    binder.assign(value, &Field::new(name.clone(), ty))
                }
            })
            .transpose()?;
        bound.push(Parameter { name: name.clone(), ty, mode: *mode, default });
    }
    Ok(bound)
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
    if !routine
        .outputs()
        .iter()
        .map(|output| output.ty)
        .chain([result])
        .all(|ty| Bindings::can_resolve(&inputs, ty))
    {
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
    let implied = match parameters.iter().filter(|own| own.mode.is_output()).collect::<Vec<_>>()[..]
    {
        [] => is_procedure.then_some(Type::VOID),
        [only] if !is_procedure => Some(only.ty),
        _ => Some(Type::RECORD),
    };
    let result =
        match (result.as_ref().map(|name| Binder::type_named(cx, name)).transpose()?, implied) {
            (Some((given, _)), Some(implied)) if given != implied => bail!(
                INVALID_FUNCTION_DEFINITION,
                "function result type must be {} because of OUT parameters",
                implied.name(cx)
            ),
            (Some((ty, _)), _) | (_, Some(ty)) => ty,
            (None, None) => {
                bail!(INVALID_FUNCTION_DEFINITION, "function result type must be specified")
            }
        };
    let mut routine = begin(
        cx,
        name,
        if *is_procedure { RoutineKind::Procedure } else { RoutineKind::Function },
        parameters,
        result,
    )?;
    routine.returns_set = *returns_set;
    (routine.language, routine.source) = body(options)?;
    options.iter().try_for_each(|option| configure(cx, &mut routine, option))?;
    let is_standard = options.iter().any(|option| matches!(option, RoutineOption::StandardBody(_)));
    check_types(cx, &routine, is_standard)?;
    let mut routine = save(cx, routine, *or_replace)?;
    let checks_body = cx.show_setting("check_function_bodies")? == "on";
    if is_standard {
        routine.language = Language::Standard(
            cx.handlers
                .routines
                .bind(cx, &routine, BodyBinding::Create { checks_result: checks_body })
                .map_err(Error::unplaced)?,
        );
        routine.source.clear();
        store_object(cx, Object::Routine(Arc::new(routine)))?;
    } else if checks_body {
        cx.handlers.routines.validate(cx, &routine)?;
    }
    Ok(())
}

/// A standard body is given as a quoted one, until it is bound.
fn body(options: &[RoutineOption]) -> Result<(Language, String)> {
    let (mut language, mut quoted, mut standard) = (None, None, None);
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
            let (name, text) = (canonical_name(name), setting_text(cx, name, value)?);
            cx.check_may_set(name)?;
            cx.settings.clone().set(name, text.as_deref(), true)?;
            routine.settings.retain(|(own, _)| own != name);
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

/// One that replaces another takes its OID, and must suit all calls that were bound to it.
pub fn save(cx: &mut Context, mut routine: Routine, or_replace: bool) -> Result<Routine> {
    lock_and_refresh(
        cx,
        name_tag(cx.database(), routine.schema, &routine.name),
        LockMode::Exclusive,
    )?;
    let old = cx
        .catalog
        .routines_in(routine.schema, &routine.name)
        .find(|old| or_replace && old.identity() == routine.identity())
        .cloned();
    if let Some(old) = old {
        cx.catalog.require_owner(cx.user(), old.oid)?;
        lock_exclusive(cx, old.oid)?;
        if old.kind_name() != routine.kind_name() {
            bail!(WRONG_OBJECT_TYPE, "cannot change routine kind");
        }
        let shape = |own: &Routine| {
            (
                own.result,
                own.returns_set,
                Some(own.outputs()).filter(|_| own.result == Type::RECORD),
            )
        };
        if shape(&old) != shape(&routine) {
            bail!(INVALID_FUNCTION_DEFINITION, "cannot change return type of existing function");
        }
        for (old, new) in old.passed().zip(routine.passed()) {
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
        (routine.oid, routine.comment) = (old.oid, old.comment.clone());
    } else {
        claim_name(cx, &Object::Routine(Arc::new(routine.clone())))?;
    }
    store(cx, &routine).map(|()| routine)
}

/// A stored call has the routine's volatility and the defaults that it leaves out, which must
/// follow a change.
fn store(cx: &mut Context, routine: &Routine) -> Result<()> {
    let is_changed = cx.catalog.find_routine(routine.oid).is_some_and(|old| {
        old.volatility != routine.volatility
            || old.passed().zip(routine.passed()).any(|(a, b)| a.default != b.default)
    });
    store_object(cx, Object::Routine(Arc::new(routine.clone())))?;
    for caller in cx
        .catalog
        .dependent_objects(routine.oid)
        .filter(|_| is_changed)
        .map(Object::oid)
        .collect::<Vec<_>>()
    {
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
