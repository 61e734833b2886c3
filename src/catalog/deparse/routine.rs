//! The definitions of routines.

use super::Deparser;
use crate::catalog::{Language, NameResolver, Parameter, ParameterMode, Routine, Volatility};
use crate::sql::{quote_identifier, quote_literal, split_identifiers};
use crate::types::put;

fn parameter_text(
    session: &dyn NameResolver,
    routine: &Routine,
    parameter: &Parameter,
    shows_default: bool,
) -> String {
    let mode = match parameter.mode {
        ParameterMode::In if routine.is_procedure() => "IN ",
        ParameterMode::In | ParameterMode::Table => "",
        ParameterMode::Out => "OUT ",
        ParameterMode::InOut => "INOUT ",
        ParameterMode::Variadic => "VARIADIC ",
    };
    let name = if parameter.name.is_empty() {
        String::new()
    } else {
        format!("{} ", quote_identifier(&parameter.name))
    };
    let mut text = format!("{mode}{name}{}", parameter.ty.name(session));
    if shows_default && let Some(default) = &parameter.default {
        put!(&mut text, " DEFAULT {}", Deparser::new(session, false, []).text(default));
    }
    text
}

/// What stands between the brackets of CREATE FUNCTION.
pub fn routine_arguments(
    session: &dyn NameResolver,
    routine: &Routine,
    shows_defaults: bool,
) -> String {
    let listed =
        routine.parameters.iter().filter(|parameter| parameter.mode != ParameterMode::Table);
    listed
        .map(|parameter| parameter_text(session, routine, parameter, shows_defaults))
        .collect::<Vec<_>>()
        .join(", ")
}

/// What follows RETURNS. `None` for a procedure.
pub fn routine_result(session: &dyn NameResolver, routine: &Routine) -> Option<String> {
    let columns: Vec<String> = routine
        .parameters
        .iter()
        .filter(|parameter| parameter.mode == ParameterMode::Table)
        .map(|parameter| parameter_text(session, routine, parameter, false))
        .collect();
    if routine.is_procedure() {
        None
    } else if !columns.is_empty() {
        Some(format!("TABLE({})", columns.join(", ")))
    } else if routine.returns_set {
        Some(format!("SETOF {}", routine.result.name(session)))
    } else {
        Some(routine.result.name(session))
    }
}

/// A body of `RETURN` or `BEGIN ATOMIC`. `None` if the routine's body is quoted.
pub fn standard_body(session: &dyn NameResolver, routine: &Routine) -> Option<String> {
    let Language::Standard(body) = &routine.language else { return None };
    let mut deparser = Deparser::new(session, false, []);
    let inputs = routine.parameters.iter().filter(|parameter| parameter.mode.is_input());
    deparser.routine = routine.name.clone();
    deparser.parameters = inputs.map(|parameter| parameter.name.clone()).collect();
    // Its name qualifies the parameters.
    deparser.scope.reserve(routine.name.clone());
    if body.is_return {
        let query = &body.statements[0].query;
        deparser.is_flat = true;
        deparser.scope.derived.clone_from(&query.derived);
        deparser.put("RETURN ");
        deparser.expr(&query.targets[0].expr);
        return Some(deparser.take());
    }
    deparser.put("BEGIN ATOMIC\n");
    for statement in &body.statements {
        // The ids of each statement are its own.
        deparser.scope.listings.clear();
        deparser.indent = 1;
        deparser.query(&statement.query, &[], false);
        deparser.put(";\n");
    }
    Some(deparser.take() + "END")
}

/// The whole CREATE statement, as `pg_get_functiondef` gives it.
pub fn routine_definition(session: &dyn NameResolver, routine: &Routine) -> String {
    let (path, kind) = (session.search_path(), routine.kind_name());
    let name =
        path.catalog.object(routine.oid).map(|object| path.qualified(object)).unwrap_or_default();
    let mut text = format!(
        "CREATE OR REPLACE {} {name}({})\n",
        kind.to_uppercase(),
        routine_arguments(session, routine, true)
    );
    text.extend(routine_result(session, routine).map(|result| format!(" RETURNS {result}\n")));
    put!(&mut text, " LANGUAGE {}\n", routine.language.name());
    let properties = properties(routine);
    if !properties.is_empty() {
        put!(&mut text, "{properties}\n");
    }
    for (name, value) in &routine.settings {
        put!(&mut text, " SET {} TO {}\n", quote_identifier(name), setting_value(name, value));
    }

    if let Some(body) = standard_body(session, routine) {
        return format!("{text}{body}\n");
    }
    let mut tag = format!("${kind}");
    while routine.source.contains(&tag) {
        tag.push('x');
    }
    format!("{text}AS {tag}${}{tag}$\n", routine.source)
}

/// The properties that are not at their defaults, each after a space.
fn properties(routine: &Routine) -> String {
    let properties = [
        (routine.volatility != Volatility::Volatile).then(|| format!(" {:?}", routine.volatility)),
        (routine.parallel != "unsafe").then(|| format!(" PARALLEL {}", routine.parallel)),
        routine.is_strict.then(|| " STRICT".to_owned()),
        routine.is_security_definer.then(|| " SECURITY DEFINER".to_owned()),
        routine.is_leakproof.then(|| " LEAKPROOF".to_owned()),
        routine.cost.filter(|&cost| cost != 100.0).map(|cost| format!(" COST {cost}")),
        routine.rows.filter(|&rows| rows != 1000.0).map(|rows| format!(" ROWS {rows}")),
    ];
    properties.into_iter().flatten().collect::<String>().to_uppercase()
}

/// A search path is a list of literals. As one literal it would name a single schema.
fn setting_value(name: &str, value: &str) -> String {
    match split_identifiers(value, ',') {
        Some(items) if name == "search_path" && !items.is_empty() => {
            items.iter().map(|item| quote_literal(item)).collect::<Vec<_>>().join(", ")
        }
        _ => quote_literal(value),
    }
}
