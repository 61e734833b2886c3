//! The `pg_get_*def` family.

use super::{catalog, relation};
use crate::catalog::deparse::{
    Deparser, Reference, constraint_definition, index_definition, partition_condition,
    partition_key_definition, routine_arguments, routine_definition, routine_result, standard_body,
    trigger_definition,
};
use crate::catalog::{DefaultValue, Function, NameResolver, PG_CATALOG, class};
use crate::error::bail;
use crate::functions::table::Table;
use crate::functions::with_oid;
use crate::sql::quote_literal;
use crate::types::{Oid, Type, Value};

type Printer = fn(&dyn NameResolver, bool, Oid) -> Option<String>;

fn view(host: &dyn NameResolver, is_pretty: bool, oid: Oid) -> Option<String> {
    Deparser::view(host, is_pretty, host.search_path().catalog.find_relation(oid)?)
}

fn rule(host: &dyn NameResolver, is_pretty: bool, oid: Oid) -> Option<String> {
    let (path, oid) = (host.search_path(), Oid(oid.0.checked_sub(class::RULE_OFFSET)?));
    let name =
        if is_pretty { path.display(oid)? } else { path.qualified(path.catalog.object(oid)?) };
    Some(format!(
        "CREATE RULE \"_RETURN\" AS\n    ON SELECT TO {name} DO INSTEAD {}",
        view(host, is_pretty, oid)?
    ))
}

pub fn register(table: &mut Table) {
    let printers: [(&str, Printer); 4] = [
        ("view", view),
        ("rule", rule),
        ("constraint", constraint_definition),
        ("trigger", trigger_definition),
    ];
    let is_pretty =
        |option: Option<&Value>| option.is_some_and(|option| *option != Value::Bool(false));
    for more in ["", ", bool"] {
        for (kind, print) in printers {
            table.stable(format!("pg_get_{kind}def(oid{more}) text"), move |call, args| {
                Ok(print(call.host, is_pretty(args.get(1)), args[0].oid()).into())
            });
        }
        table.stable(format!("pg_get_viewdef(text{more}) text"), move |call, args| {
            Ok(view(
                call.host,
                is_pretty(args.get(1)),
                call.host.object_oid(Type::REGCLASS, args[0].text())?,
            )
            .into())
        });
        table.stable(format!("pg_get_expr(pg_node_tree, oid{more}) text"), move |call, args| {
            Ok(Reference::print(call.host, is_pretty(args.get(2)), args[0].text()).into())
        });
    }
    table.stable("pg_get_viewdef(oid, int4) text", |call, args| {
        Ok(view(call.host, true, args[0].oid()).into())
    });
    for more in ["", ", int4, bool"] {
        table.stable(format!("pg_get_indexdef(oid{more}) text"), move |call, args| {
            Ok(relation(call, &args[0])
                .and_then(|own| {
                    index_definition(
                        call.host,
                        is_pretty(args.get(2)),
                        own,
                        args.get(1).map_or(0, Value::int),
                    )
                })
                .into())
        });
    }
    table.stable("pg_get_partkeydef(oid) text", |call, args| {
        Ok(relation(call, &args[0]).and_then(|own| partition_key_definition(call.host, own)).into())
    });
    table.stable("pg_get_partition_constraintdef(oid) text", |call, args| {
        Ok(relation(call, &args[0]).and_then(|own| partition_condition(call.host, own)).into())
    });
    table.stable("pg_get_replica_identity_index(regclass) regclass", |call, args| {
        Ok(relation(call, &args[0]).and_then(|own| own.replica_index).into())
    });
    // There are no statistics objects.
    table.function("pg_get_statisticsobjdef pg_get_statisticsobjdef_columns(oid) text", |_| {
        Ok(Value::Null)
    });
    table.function("pg_get_statisticsobjdef_expressions(oid) text[]", |_| Ok(Value::Null));
    register_routines(table);
}

fn builtin_arguments(host: &dyn NameResolver, function: &Function, shows_defaults: bool) -> String {
    let count = function.parameters.len();
    let input = |(place, ty): (usize, &Type)| {
        let name = function
            .parameter_names
            .get(place)
            .filter(|name| !name.is_empty())
            .map(|name| format!("{name} "))
            .unwrap_or_default();
        let default = match (place + function.defaults.len())
            .checked_sub(count)
            .map(|place| &function.defaults[place])
        {
            Some(DefaultValue::Text(text)) if shows_defaults => {
                format!(" DEFAULT {}::{}", quote_literal(text), ty.name(host))
            }
            _ => String::new(),
        };
        format!(
            "{}{name}{}{default}",
            if function.is_variadic && place + 1 == count { "VARIADIC " } else { "" },
            ty.name(host)
        )
    };
    let outputs = function
        .columns
        .iter()
        .map(|column| format!("OUT {} {}", column.name, column.ty.name(host)));
    function.parameters.iter().enumerate().map(input).chain(outputs).collect::<Vec<_>>().join(", ")
}

fn register_routines(table: &mut Table) {
    for (name, shows_defaults) in
        [("pg_get_function_arguments", true), ("pg_get_function_identity_arguments", false)]
    {
        table.stable(format!("{name}(oid) text"), move |call, args| {
            let defined = catalog(call)
                .find_routine(args[0].oid())
                .map(|own| routine_arguments(call.host, own, shows_defaults));
            Ok(defined
                .or_else(|| {
                    with_oid(args[0].oid())
                        .map(|own| builtin_arguments(call.host, own, shows_defaults))
                })
                .into())
        });
    }
    table.stable("pg_get_function_result(oid) text", |call, args| {
        let builtin = with_oid(args[0].oid()).map(|own| {
            format!(
                "{}{}",
                if own.returns_set() { "SETOF " } else { "" },
                own.result.name(call.host)
            )
        });
        Ok(builtin
            .or_else(|| routine_result(call.host, catalog(call).find_routine(args[0].oid())?))
            .into())
    });
    table.stable("pg_get_functiondef(oid) text", |call, args| {
        match (catalog(call).find_routine(args[0].oid()), with_oid(args[0].oid())) {
            (Some(own), _) if own.kind_name() == "aggregate" => {
                bail!(WRONG_OBJECT_TYPE, "\"{}\" is an aggregate function", own.name)
            }
            (Some(own), _) => Ok(routine_definition(call.host, own).into()),
            (None, builtin) => Ok(builtin
                .map(|own| {
                    let (schema, arguments) = (
                        catalog(call).schema_name(own.home(catalog(call)).unwrap_or(PG_CATALOG)),
                        builtin_arguments(call.host, own, true),
                    );
                    format!(
                        "CREATE OR REPLACE FUNCTION {schema}.{0}({arguments})\n RETURNS {1}\n \
                         LANGUAGE internal\nAS $function${0}$function$\n",
                        own.name,
                        own.result.name(call.host)
                    )
                })
                .into()),
        }
    });
    table.stable("pg_get_function_sqlbody(oid) text", |call, args| {
        Ok(catalog(call)
            .find_routine(args[0].oid())
            .and_then(|own| standard_body(call.host, own))
            .into())
    });
    table.stable("pg_get_function_arg_default(oid, int4) text", |call, args| {
        let default = catalog(call).find_routine(args[0].oid()).and_then(|own| {
            own.parameters.get(usize::try_from(args[1].int() - 1).ok()?)?.default.as_ref()
        });
        Ok(default.map(|value| Deparser::new(call.host, false, []).text(value)).into())
    });
}
