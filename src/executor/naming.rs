//! The names that `regclass` and its relatives read and write.

use std::sync::Arc;

use super::Context;
use crate::catalog::{NameResolver, ParameterMode, Routine};
use crate::error::{Error, Result, bail, error};
use crate::functions;
use crate::plan::bind::Binder;
use crate::sql::ast::{ObjectKind, ObjectName, QualifiedName};
use crate::sql::{
    COLLATIONS, parse_routine_name, parse_type_name, quote_identifier, split_identifiers,
};
use crate::types::{Oid, Type};

/// A built-in function or operator, by `name` or by `name(types)`.
fn builtin_oid(cx: &Context, text: &str) -> Result<Oid> {
    let (name, list) = match text.split_once('(') {
        Some((name, list)) => (name, Some(list.trim_end().trim_end_matches(')'))),
        None => (text, None),
    };
    let given = |list: &str| {
        list.split(',')
            .filter(|ty| !matches!(ty.trim(), "" | "NONE" | "none"))
            .map(|ty| Ok(Binder::type_named(cx, &parse_type_name(ty)?)?.0))
            .collect::<Result<Vec<Type>>>()
    };
    let types = list.map(given).transpose()?;
    let name = name.trim().trim_start_matches("pg_catalog.").trim_matches('"');
    let mut found = functions::named(name)
        .iter()
        .filter(|function| types.as_ref().is_none_or(|types| *types == function.parameters));
    match (found.next(), found.next()) {
        (Some(function), None) => Ok(function.oid),
        (Some(_), Some(_)) => bail!(AMBIGUOUS_FUNCTION, "more than one function named \"{name}\""),
        (None, _) => bail!(UNDEFINED_FUNCTION, "function \"{text}\" does not exist"),
    }
}

/// Reads a name as a value of `kind`, which is `regclass` or one of its relatives.
pub fn object_oid(cx: &Context, kind: Type, text: &str) -> Result<Oid> {
    match kind {
        Type::REGTYPE => {
            return Binder::type_named(cx, &parse_type_name(text)?)
                .map(|(ty, _)| Oid(ty.0))
                .map_err(Error::unplaced);
        }
        Type::REGPROC | Type::REGPROCEDURE | Type::REGOPER | Type::REGOPERATOR => {
            return parse_routine_name(text)
                .and_then(|name| find_routine(cx, &name))
                .or_else(|_| builtin_oid(cx, text))
                .map_err(Error::unplaced);
        }
        Type::REGCONFIG | Type::REGDICTIONARY => return Err(Error::unsupported("text search")),
        _ => {}
    }

    let mut parts = split_identifiers(text, '.')
        .filter(|parts| (1..=3).contains(&parts.len()))
        .ok_or_else(|| error!(INVALID_NAME, "invalid name syntax"))?;
    let mut pop = || parts.pop().map(Into::into);
    let name = QualifiedName {
        name: pop().unwrap_or_default(),
        schema: pop(),
        database: pop(),
        is_only: false,
        offset: 0,
    };
    match kind {
        Type::REGNAMESPACE | Type::REGROLE if name.schema.is_some() => {
            bail!(INVALID_NAME, "invalid name syntax")
        }
        Type::REGNAMESPACE => cx.search_path().schema(&name.name),
        Type::REGROLE => cx.catalog.role_named(&name.name).map(|role| role.oid),
        Type::REGCOLLATION => {
            crate::sql::check_collation_name(&name)?;
            let found = COLLATIONS.iter().find(|(_, known)| *known == name.name);
            Ok(Oid(found.map_or(0, |(oid, _)| *oid)))
        }
        _ => cx
            .search_path()
            .find_relation(&name)?
            .map(|relation| relation.oid)
            .ok_or_else(|| error!(UNDEFINED_TABLE, "relation \"{name}\" does not exist")),
    }
}

/// Returns an object's name, qualified if the search path would not find it. `None` if there is no
/// such object.
pub fn object_name(cx: &Context, kind: Type, oid: Oid) -> Option<String> {
    let path = cx.search_path();
    match (kind, Type::of(oid.0)) {
        (Type::REGNAMESPACE, _) => Some(quote_identifier(&cx.catalog.schema(oid)?.name).into()),
        (Type::REGROLE, _) => Some(quote_identifier(&cx.catalog.role(oid)?.name).into()),
        (Type::REGCOLLATION, _) => COLLATIONS
            .iter()
            .find(|(known, _)| *known == oid.0)
            .map(|(_, name)| quote_identifier(name).into()),
        (Type::REGCLASS, _) => path.display(cx.catalog.find_relation(oid)?.oid),
        (Type::REGTYPE, ty) => match crate::catalog::object_of_type(ty) {
            Some(object) => cx.catalog.type_with_oid(oid).and_then(|_| {
                Some(path.display(object)? + if ty.arrayed().is_some() { "[]" } else { "" })
            }),
            None => ty.is_builtin().then(|| ty.name(cx)),
        },
        _ => routine_name(cx, kind, oid),
    }
}

/// A function or an operator, built in or not. Only some kinds show the types of its parameters.
fn routine_name(cx: &Context, kind: Type, oid: Oid) -> Option<String> {
    let defined = cx
        .catalog
        .find_routine(oid)
        .and_then(|routine| Some((cx.search_path().display(oid)?, routine.identity())));
    let (name, types) = defined.or_else(|| {
        functions::with_oid(oid)
            .map(|function| (function.name.to_string(), function.parameters.clone()))
    })?;
    if matches!(kind, Type::REGPROC | Type::REGOPER) {
        return Some(name);
    }
    let types: Vec<String> = types.iter().map(|ty| ty.name(cx)).collect();
    Some(format!("{name}({})", types.join(",")))
}

/// Finds a user's routine by its name and, if they are given, the types of its parameters.
pub fn find_routine(
    cx: &Context,
    ObjectName { kind, name, parameters, .. }: &ObjectName,
) -> Result<Oid> {
    let types = |is_wanted: fn(ParameterMode) -> bool| {
        parameters
            .iter()
            .flatten()
            .filter(|parameter| is_wanted(parameter.mode))
            .map(|parameter| Ok(Binder::type_named(cx, &parameter.type_name)?.0))
            .collect::<Result<Vec<Type>>>()
    };
    let inputs = types(ParameterMode::is_input)?;
    let all = types(|_| true)?;
    // A procedure may also be named with its output parameters.
    let is_match = |routine: &Routine| {
        parameters.is_none()
            || routine.identity() == inputs
            || routine.is_procedure()
                && routine.parameters.iter().map(|parameter| parameter.ty).eq(all.iter().copied())
    };
    let has_kind = |routine: &Routine| match kind {
        ObjectKind::Function => !routine.is_procedure(),
        ObjectKind::Routine => true,
        _ => routine.kind_name() == kind.words(),
    };

    let mut found: Vec<&Arc<Routine>> = Vec::new();
    for (callee, _) in cx.search_path().find_functions(name.schema.as_deref(), &name.name)? {
        let Some(routine) = callee.routine().and_then(|oid| cx.catalog.find_routine(oid)) else {
            continue;
        };
        let is_candidate = is_match(routine) && (parameters.is_some() || has_kind(routine));
        // One that is earlier in the search path hides those with the same parameters.
        if is_candidate && found.iter().all(|earlier| earlier.identity() != routine.identity()) {
            found.push(routine);
        }
    }
    let shown = parameters.as_ref().map_or(name.to_string(), |_| {
        format!("{name}({})", inputs.iter().map(|ty| ty.name(cx)).collect::<Vec<_>>().join(", "))
    });
    match found[..] {
        [] => bail!(UNDEFINED_FUNCTION, "{} {shown} does not exist", kind.words()),
        [only] if has_kind(only) => Ok(only.oid),
        [_] => bail!(
            WRONG_OBJECT_TYPE,
            "{shown} is not a{} {}",
            if *kind == ObjectKind::Aggregate { "n" } else { "" },
            kind.words()
        ),
        _ => bail!(AMBIGUOUS_FUNCTION, "{} name \"{name}\" is not unique", kind.words()),
    }
}
