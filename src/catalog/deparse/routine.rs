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
    let mode = [if routine.is_procedure() { "IN " } else { "" }, "OUT ", "INOUT ", "VARIADIC ", ""]
        [parameter.mode as usize];
    let name = if parameter.name.is_empty() {
        String::new()
    } else {
        format!("{} ", quote_identifier(&parameter.name))
    };
    let default = parameter
        .default
        .as_ref()
        .filter(|_| shows_default)
        .map(|default| format!(" DEFAULT {}", Deparser::new(session, false, []).text(default)));
    format!("{mode}{name}{}{}", parameter.ty.name(session), default.unwrap_or_default())
}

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

pub fn routine_result(session: &dyn NameResolver, routine: &Routine) -> Option<String> {
    let columns: Vec<String> = routine
        .parameters
        .iter()
        .filter(|own| own.mode == ParameterMode::Table)
        .map(|own| parameter_text(session, routine, own, false))
        .collect();
    match routine.returns_set {
        _ if routine.is_procedure() => None,
        _ if !columns.is_empty() => Some(format!("TABLE({})", columns.join(", "))),
        returns_set => Some(format!(
            "{}{}",
            if returns_set { "SETOF " } else { "" },
            routine.result.name(session)
        )),
    }
}

/// `None` if it has a quoted body.
pub fn standard_body(session: &dyn NameResolver, routine: &Routine) -> Option<String> {
    let Language::Standard(body) = &routine.language else { return None };
    let mut own = Deparser::new(session, false, []);
    let inputs = routine.parameters.iter().filter(|parameter| parameter.mode.is_input());
    (own.routine, own.parameters) =
        (routine.name.clone(), inputs.map(|parameter| parameter.name.clone()).collect());
    // Its name qualifies the parameters.
    own.scope.reserve(routine.name.clone());
    if body.is_return {
        let query = &body.statements[0].query;
        own.is_flat = true;
        own.scope.derived.clone_from(&query.derived);
        own.put("RETURN ");
        own.expr(&query.targets[0].expr);
        return Some(own.take());
    }
    own.put("BEGIN ATOMIC\n");
    for statement in &body.statements {
        // The ids of each statement are its own.
        own.scope.listings.clear();
        own.indent = 1;
        own.query(&statement.query, &[], false);
        own.put(";\n");
    }
    Some(own.take() + "END")
}

pub fn routine_definition(session: &dyn NameResolver, routine: &Routine) -> String {
    let (path, kind) = (session.search_path(), routine.kind_name());
    let name = path.catalog.object(routine.oid).map(|own| path.qualified(own)).unwrap_or_default();
    let mut text = format!(
        "CREATE OR REPLACE {} {name}({})\n",
        kind.to_uppercase(),
        routine_arguments(session, routine, true)
    );
    text.extend(routine_result(session, routine).map(|result| format!(" RETURNS {result}\n")));
    put!(&mut text, " LANGUAGE {}\n", routine.language.name());
    let properties = [
        (routine.volatility != Volatility::Volatile).then(|| format!(" {:?}", routine.volatility)),
        (routine.parallel != "unsafe").then(|| format!(" PARALLEL {}", routine.parallel)),
        routine.is_strict.then(|| " STRICT".to_owned()),
        routine.is_security_definer.then(|| " SECURITY DEFINER".to_owned()),
        routine.is_leakproof.then(|| " LEAKPROOF".to_owned()),
        routine.cost.filter(|&cost| cost != 100.0).map(|cost| format!(" COST {cost}")),
        routine.rows.filter(|&rows| rows != 1000.0).map(|rows| format!(" ROWS {rows}")),
    ];
    text.extend(
        Some(properties.into_iter().flatten().collect::<String>())
            .filter(|line| !line.is_empty())
            .map(|line| line.to_uppercase() + "\n"),
    );
    for (name, value) in &routine.settings {
        let items = split_identifiers(value, ',')
            .filter(|items| name == "search_path" && !items.is_empty())
            .unwrap_or_else(|| vec![value.clone()]);
        put!(
            &mut text,
            " SET {} TO {}\n",
            quote_identifier(name),
            items.iter().map(|item| quote_literal(item)).collect::<Vec<_>>().join(", ")
        );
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
