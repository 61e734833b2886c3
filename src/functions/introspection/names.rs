//! The names of types and other objects, whether the search path finds them, and their comments.

use super::catalog;
use crate::catalog::class::{self, Place};
use crate::catalog::{FunctionProperties, PG_CATALOG};
use crate::error::Result;
use crate::functions::{Call, Table, with_oid};
use crate::types::{Oid, Type, Value};

pub fn register(table: &mut Table) {
    register_types(table);
    register_lookups(table);
    register_visibility(table);
    register_comments(table);
    // A subscript of a `name` is bound to this, and PostgreSQL has those.
    table
        .function("hyrax_name_byte(name, int4) char", name_byte)
        .without(FunctionProperties::HYRAX_ONLY);
}

/// A `name` counts as 64 bytes, padded with zeros.
fn name_byte(args: &[Value]) -> Result<Value> {
    let place @ 0..64 = args[1].int() else { return Ok(Value::Null) };
    let byte = args[0].text().as_bytes().get(place as usize).copied().unwrap_or(0);
    Ok(i64::from(byte as i8).into())
}

fn register_types(table: &mut Table) {
    table
        .stable("pg_typeof(any) regtype", |call, _| Ok(call.expr.args[0].ty.into()))
        .called_on_null();
    table.stable("format_type(oid, int4) text", format_type).called_on_null();
    table.stable("oidvectortypes(oidvector) text", |call, args| {
        let oids = args[0].array().items.iter().filter_map(Value::non_null);
        let names: Vec<_> = oids.map(|oid| Type::of(oid.oid().0).name(call.host)).collect();
        Ok(names.join(", ").into())
    });
}

fn format_type(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let Some(oid) = args[0].non_null().map(Value::oid) else { return Ok(Value::Null) };
    Ok(match (catalog(call).type_with_oid(oid), args[1].non_null()) {
        (None, _) if oid.0 == 0 => "-".into(),
        (None, _) => "???".into(),
        (Some(ty), Some(typmod)) => ty.declared_name(typmod.int() as i32, call.host).into(),
        (Some(ty), None) => ty.name(call.host).into(),
    })
}

fn register_lookups(table: &mut Table) {
    for ty in [
        Type::REGCLASS,
        Type::REGTYPE,
        Type::REGNAMESPACE,
        Type::REGPROC,
        Type::REGPROCEDURE,
        Type::REGROLE,
        Type::REGCOLLATION,
        Type::REGOPER,
        Type::REGOPERATOR,
    ] {
        table
            .stable(format!("to_{0}(text) {0}", ty.info().name), move |call, args| {
                Ok(call.host.object_oid(ty, args[0].text()).ok().into())
            })
            .with(FunctionProperties::SERVER_SPECIFIC);
    }
    table.stable("pg_get_userbyid(oid) name", |call, args| {
        Ok(catalog(call).role_name(args[0].oid()).into())
    });
}

fn register_visibility(table: &mut Table) {
    let kinds = [
        "table",
        "type",
        "function",
        "operator",
        "opclass",
        "opfamily",
        "collation",
        "conversion",
        "statistics_obj",
        "ts_config",
        "ts_dict",
        "ts_parser",
        "ts_template",
    ];
    for kind in kinds {
        table.stable(format!("pg_{kind}_is_visible(oid) bool"), move |call, args| {
            Ok(is_visible(call, kind, args[0].oid()).into())
        });
    }
}

/// Whether an object can be named without its schema. `None` if there is no such object.
fn is_visible(call: &Call<'_>, kind: &str, oid: Oid) -> Option<bool> {
    let path = call.host.search_path();
    if matches!(kind, "function" | "operator")
        && let Some(home) = with_oid(oid).and_then(|function| function.home(path.catalog))
    {
        return Some(path.searched().any(|schema| schema == home));
    }
    if matches!(kind, "table" | "type" | "function")
        && let Some(object) = path.catalog.holder_of(oid)
    {
        return Some(path.is_visible(object));
    }
    // Any other OID of the system's is taken for something in `pg_catalog`.
    (kind != "table" && oid < Oid::FIRST_USER && oid.0 != 0).then_some(true)
}

fn register_comments(table: &mut Table) {
    table.stable("obj_description(oid) text", object_comment);
    table.stable("obj_description shobj_description(oid, name) text", object_comment);
    table.stable("col_description(oid, int4) text", |call, args| {
        Ok(comment(call, args[0].oid(), |(class, _, column)| {
            class == class::RELATION && column as i64 == args[1].int()
        }))
    });
}

/// A second argument names the system catalog that the object has to be in.
fn object_comment(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let wanted = args.get(1).map(|name| {
        catalog(call).relation_in(PG_CATALOG, name.text()).map(|relation| relation.oid)
    });
    Ok(comment(call, args[0].oid(), |(class, _, column)| {
        column == 0 && wanted.is_none_or(|wanted| wanted == Some(class))
    }))
}

fn comment(call: &Call<'_>, oid: Oid, is_wanted: impl Fn(Place) -> bool) -> Value {
    catalog(call)
        .holder_of(oid)
        .and_then(|object| object.comments().find(|(place, _)| place.1 == oid && is_wanted(*place)))
        .map(|(_, text)| text)
        .into()
}
