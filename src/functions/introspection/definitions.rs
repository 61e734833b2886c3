//! The `pg_get_*def` family, which gives the SQL that defines an object.
//!
//! [`crate::catalog::deparse`] writes the text. This file finds the object.

use super::{catalog, relation};
use crate::catalog::deparse::{
    Deparser, Reference, constraint_definition, index_definition, partition_condition,
    partition_key_definition, routine_arguments, routine_definition, routine_result, standard_body,
    trigger_definition,
};
use crate::catalog::{DefaultValue, Function, NameResolver, PG_CATALOG, class};
use crate::error::{Result, bail};
use crate::functions::{Call, Table, with_oid};
use crate::sql::quote_literal;
use crate::types::{Oid, Type, Value};

type Printer = fn(&dyn NameResolver, bool, Oid) -> Option<String>;

fn view(host: &dyn NameResolver, is_pretty: bool, oid: Oid) -> Option<String> {
    Deparser::view(host, is_pretty, host.search_path().catalog.find_relation(oid)?)
}

/// Hyrax has no rules, but clients expect each view to have the one that PostgreSQL makes it of.
fn rule(host: &dyn NameResolver, is_pretty: bool, oid: Oid) -> Option<String> {
    let (path, oid) = (host.search_path(), Oid(oid.0.checked_sub(class::RULE_OFFSET)?));
    let name =
        if is_pretty { path.display(oid)? } else { path.qualified(path.catalog.object(oid)?) };
    Some(format!(
        "CREATE RULE \"_RETURN\" AS\n    ON SELECT TO {name} DO INSTEAD {}",
        view(host, is_pretty, oid)?
    ))
}

/// Whether the optional argument that asks for fewer parentheses does so.
fn is_pretty(option: Option<&Value>) -> bool {
    option.is_some_and(|option| *option != Value::Bool(false))
}

pub fn register(table: &mut Table) {
    register_queries(table);
    register_relations(table);
    register_routines(table);
}

/// The objects that hold a query or an expression.
fn register_queries(table: &mut Table) {
    let printers: [(&str, Printer); 4] = [
        ("view", view),
        ("rule", rule),
        ("constraint", constraint_definition),
        ("trigger", trigger_definition),
    ];
    for more in ["", ", bool"] {
        for (kind, print) in printers {
            table.stable(format!("pg_get_{kind}def(oid{more}) text"), move |call, args| {
                Ok(print(call.host, is_pretty(args.get(1)), args[0].oid()).into())
            });
        }
        table.stable(format!("pg_get_viewdef(text{more}) text"), move |call, args| {
            let oid = call.host.object_oid(Type::REGCLASS, args[0].text())?;
            Ok(view(call.host, is_pretty(args.get(1)), oid).into())
        });
        table.stable(format!("pg_get_expr(pg_node_tree, oid{more}) text"), move |call, args| {
            Ok(Reference::print(call.host, is_pretty(args.get(2)), args[0].text()).into())
        });
    }
    table.stable("pg_get_viewdef(oid, int4) text", |call, args| {
        Ok(view(call.host, true, args[0].oid()).into())
    });
}

fn register_relations(table: &mut Table) {
    for more in ["", ", int4, bool"] {
        table.stable(format!("pg_get_indexdef(oid{more}) text"), move |call, args| {
            let Some(index) = relation(call, &args[0]) else { return Ok(Value::Null) };
            let column = args.get(1).map_or(0, Value::int);
            Ok(index_definition(call.host, is_pretty(args.get(2)), index, column).into())
        });
    }
    table.stable("pg_get_partkeydef(oid) text", |call, args| {
        Ok(relation(call, &args[0])
            .and_then(|table| partition_key_definition(call.host, table))
            .into())
    });
    table.stable("pg_get_partition_constraintdef(oid) text", |call, args| {
        Ok(relation(call, &args[0]).and_then(|table| partition_condition(call.host, table)).into())
    });
    table.stable("pg_get_replica_identity_index(regclass) regclass", |call, args| {
        Ok(relation(call, &args[0]).and_then(|table| table.replica_index).into())
    });
    // There are no statistics objects.
    table.function("pg_get_statisticsobjdef pg_get_statisticsobjdef_columns(oid) text", |_| {
        Ok(Value::Null)
    });
    table.function("pg_get_statisticsobjdef_expressions(oid) text[]", |_| Ok(Value::Null));
}

/// The parameters of a built-in, as CREATE FUNCTION would list them.
fn builtin_arguments(host: &dyn NameResolver, function: &Function, shows_defaults: bool) -> String {
    let count = function.parameters.len();
    let first_default = count - function.defaults.len();
    let mut parts = Vec::new();
    for (place, ty) in function.parameters.iter().enumerate() {
        let mut part = String::new();
        if function.is_variadic && place + 1 == count {
            part += "VARIADIC ";
        }
        if let Some(name) = function.parameter_names.get(place).filter(|name| !name.is_empty()) {
            part += &format!("{name} ");
        }
        part += &ty.name(host);
        if shows_defaults
            && place >= first_default
            && let DefaultValue::Text(text) = &function.defaults[place - first_default]
        {
            part += &format!(" DEFAULT {}::{}", quote_literal(text), ty.name(host));
        }
        parts.push(part);
    }
    for column in &function.columns {
        parts.push(format!("OUT {} {}", column.name, column.ty.name(host)));
    }
    parts.join(", ")
}

fn register_routines(table: &mut Table) {
    for (name, shows_defaults) in
        [("pg_get_function_arguments", true), ("pg_get_function_identity_arguments", false)]
    {
        table.stable(format!("{name}(oid) text"), move |call, args| {
            Ok(function_arguments(call, args[0].oid(), shows_defaults).into())
        });
    }
    table.stable("pg_get_function_result(oid) text", |call, args| {
        Ok(function_result(call, args[0].oid()).into())
    });
    table.stable("pg_get_functiondef(oid) text", |call, args| {
        function_definition(call, args[0].oid())
    });
    table.stable("pg_get_function_sqlbody(oid) text", |call, args| {
        let routine = catalog(call).find_routine(args[0].oid());
        Ok(routine.and_then(|routine| standard_body(call.host, routine)).into())
    });
    table.stable("pg_get_function_arg_default(oid, int4) text", |call, args| {
        let default = catalog(call).find_routine(args[0].oid()).and_then(|routine| {
            routine.parameters.get(usize::try_from(args[1].int() - 1).ok()?)?.default.as_ref()
        });
        Ok(default.map(|value| Deparser::new(call.host, false, []).text(value)).into())
    });
}

fn function_arguments(call: &Call<'_>, oid: Oid, shows_defaults: bool) -> Option<String> {
    match catalog(call).find_routine(oid) {
        Some(routine) => Some(routine_arguments(call.host, routine, shows_defaults)),
        None => Some(builtin_arguments(call.host, with_oid(oid)?, shows_defaults)),
    }
}

fn function_result(call: &Call<'_>, oid: Oid) -> Option<String> {
    let Some(builtin) = with_oid(oid) else {
        return routine_result(call.host, catalog(call).find_routine(oid)?);
    };
    let prefix = if builtin.returns_set() { "SETOF " } else { "" };
    Some(format!("{prefix}{}", builtin.result.name(call.host)))
}

fn function_definition(call: &Call<'_>, oid: Oid) -> Result<Value> {
    let catalog = catalog(call);
    if let Some(routine) = catalog.find_routine(oid) {
        if routine.kind_name() == "aggregate" {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is an aggregate function", routine.name);
        }
        return Ok(routine_definition(call.host, routine).into());
    }

    let Some(builtin) = with_oid(oid) else { return Ok(Value::Null) };
    let name = &builtin.name;
    let schema = catalog.schema_name(builtin.home(catalog).unwrap_or(PG_CATALOG));
    let arguments = builtin_arguments(call.host, builtin, true);
    let result = builtin.result.name(call.host);
    let definition = format!(
        "CREATE OR REPLACE FUNCTION {schema}.{name}({arguments})\n RETURNS {result}\n \
         LANGUAGE internal\nAS $function${name}$function$\n"
    );
    Ok(definition.into())
}
