//! Functions that tell about the catalog. For an object that is not there, most give null.

use std::sync::Arc;

use super::table::Table;
use super::{Call, Rows, rows};
use crate::catalog::class::{self, Place};
use crate::catalog::{
    Catalog, Definition, FunctionProperties, INFORMATION_SCHEMA, PG_CATALOG, Persistence, Relation,
    TriggerEvent,
};
use crate::error::{Error, Result};
use crate::sql::{needs_as, reservation};
use crate::types::{Field, Measures, Oid, Record, Type, Value};

mod definitions;
mod privileges;
mod sizes;

pub fn register(table: &mut Table) {
    register_names(table);
    register_partitions(table);
    definitions::register(table);
    privileges::register(table);
    sizes::register(table);
    for signature in
        ["obj_description(oid) text", "obj_description shobj_description(oid, name) text"]
    {
        table.stable(signature, |call, args| {
            let class = args
                .get(1)
                .map(|name| catalog(call).relation_in(PG_CATALOG, name.text()).map(|own| own.oid));
            Ok(comment(call, args[0].oid(), |(own, _, column)| {
                column == 0 && class.is_none_or(|class| class == Some(own))
            }))
        });
    }
    table.stable("col_description(oid, int4) text", |call, args| {
        Ok(comment(call, args[0].oid(), |(class, _, column)| {
            class == class::RELATION && column as i64 == args[1].int()
        }))
    });
    table.stable("pg_relation_is_updatable(regclass, bool) int4", |call, args| {
        let events = relation(call, &args[0])
            .map(|own| catalog(call).writable_events(own, args[1].bool()))
            .unwrap_or_default();
        Ok(events.into_iter().map(|event| [8, 16, 4][event as usize]).sum::<i64>().into())
    });
    table.stable("pg_column_is_updatable(regclass, int2, bool) bool", |call, args| {
        let Some((own, position)) =
            relation(call, &args[0]).zip(usize::try_from(args[1].int() - 1).ok())
        else {
            return Ok(false.into());
        };
        let is_own = own
            .query()
            .and_then(Definition::projection)
            .is_none_or(|view| position < own.columns.len() && view.position(position).is_some());
        Ok((is_own
            && catalog(call).writable_events(own, args[2].bool()).contains(&TriggerEvent::Update))
        .into())
    });
    table.stable("pg_relation_is_publishable(regclass) bool", |call, args| {
        Ok(relation(call, &args[0])
            .map(|own| own.is_table() && own.persistence == Persistence::Permanent)
            .into())
    });
    table
        .function("plpgsql_call_handler() internal", |_| {
            Err(Error::unsupported("a direct call of a language's handler"))
        })
        .volatile();
    table.function("pg_tablespace_location(oid) text", |_| Ok("".into()));
    table.set(
        "pg_options_to_table(options_array text[]) {option_name text, option_value text}",
        |call, args| {
            let split = |item: &Value| {
                item.text()
                    .split_once('=')
                    .map_or(vec![item.clone(), Value::Null], |(name, value)| {
                        vec![name.into(), value.into()]
                    })
            };
            records(call, args[0].array().items.iter().filter_map(Value::non_null).map(split))
        },
    );
    let settings = "pg_show_all_settings() {name text, setting text, unit text, category text, \
                    short_desc text, extra_desc text, context text, vartype text, source text, \
                    min_val text, max_val text, enumvals text[], boot_val text, reset_val text, \
                    sourcefile text, sourceline int4, pending_restart bool}";
    table.set(settings, |call, _| {
        call.host.admin().system_rows("pg_settings").and_then(|all| records(call, all.into_iter()))
    });
    table.set(
        "pg_available_extensions() {name name, default_version text, comment text}",
        |call, _| {
            records(
                call,
                crate::catalog::EXTENSIONS
                    .iter()
                    .map(|own| vec![own.name.into(), own.version.into(), own.description.into()]),
            )
        },
    );
    table.set(
        "pg_get_keywords() {word text, catcode char, barelabel bool, catdesc text, baredesc text}",
        |call, _| {
            let kinds = [
                ('U', "unreserved"),
                ('C', "unreserved (cannot be function or type name)"),
                ('T', "reserved (can be function or type name)"),
                ('R', "reserved"),
            ];
            records(
                call,
                super::facts::keywords().map(|word| {
                    let ((code, kind), is_bare) =
                        (kinds[reservation(word) as usize], !needs_as(word));
                    vec![
                        word.into(),
                        code.into(),
                        is_bare.into(),
                        kind.into(),
                        if is_bare { "can be bare label" } else { "requires AS" }.into(),
                    ]
                }),
            )
        },
    );
    table.register_in(INFORMATION_SCHEMA, register_standard);
}

fn catalog<'a>(call: &'a Call<'_>) -> &'a Catalog {
    call.host.search_path().catalog
}

fn relation<'a>(call: &'a Call<'_>, oid: &Value) -> Option<&'a Arc<Relation>> {
    catalog(call).find_relation(oid.oid())
}

/// The rows of a function whose signature lists its columns.
fn records(call: &Call<'_>, all: impl Iterator<Item = Vec<Value>>) -> Result<Rows> {
    let fields: Arc<[Field]> =
        call.expr.callee().iter().flat_map(|callee| callee.columns.clone()).collect();
    rows(all.map(|values| Record { fields: fields.clone(), values }.into()).collect::<Vec<Value>>())
}

fn comment(call: &Call<'_>, oid: Oid, is_wanted: impl Fn(Place) -> bool) -> Value {
    catalog(call)
        .holder_of(oid)
        .and_then(|object| object.comments().find(|(place, _)| place.1 == oid && is_wanted(*place)))
        .map(|(_, text)| text)
        .into()
}

fn register_names(table: &mut Table) {
    table
        .stable("pg_typeof(any) regtype", |call, _| Ok(call.expr.args[0].ty.into()))
        .called_on_null();
    table
        .stable("format_type(oid, int4) text", |call, args| {
            let name = |oid: Oid| match (catalog(call).type_with_oid(oid), args[1].non_null()) {
                (None, _) => if oid.0 == 0 { "-" } else { "???" }.to_owned(),
                (Some(ty), Some(typmod)) => ty.declared_name(typmod.int() as i32, call.host),
                (Some(ty), None) => ty.name(call.host),
            };
            Ok(args[0].non_null().map(|oid| name(oid.oid())).into())
        })
        .called_on_null();
    table.stable("oidvectortypes(oidvector) text", |call, args| {
        Ok(args[0]
            .array()
            .items
            .iter()
            .filter_map(Value::non_null)
            .map(|oid| Type::of(oid.oid().0).name(call.host))
            .collect::<Vec<_>>()
            .join(", ")
            .into())
    });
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
    // What a subscript of a name is made of.
    // A subscript of a `name` is bound to this, and PostgreSQL has those.
    table
        .function("hyrax_name_byte(name, int4) char", |args| {
            Ok(usize::try_from(args[1].int())
                .ok()
                .filter(|&place| place < 64)
                .map(|place| {
                    i64::from(args[0].text().as_bytes().get(place).copied().unwrap_or(0) as i8)
                })
                .into())
        })
        .without(FunctionProperties::HYRAX_ONLY);
    table.stable("pg_get_userbyid(oid) name", |call, args| {
        Ok(catalog(call).role_name(args[0].oid()).into())
    });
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
            let (path, oid) = (call.host.search_path(), args[0].oid());
            let home = super::with_oid(oid)
                .filter(|_| matches!(kind, "function" | "operator"))
                .and_then(|function| function.home(path.catalog));
            Ok(
                match (
                    home,
                    path.catalog
                        .holder_of(oid)
                        .filter(|_| matches!(kind, "table" | "type" | "function")),
                ) {
                    (Some(home), _) => path.searched().any(|schema| schema == home).into(),
                    (_, Some(object)) => path.is_visible(object).into(),
                    _ => (kind != "table" && oid < Oid::FIRST_USER && oid.0 != 0)
                        .then_some(true)
                        .into(),
                },
            )
        });
    }
}

fn register_partitions(table: &mut Table) {
    /// The relation and those above it, nearest first. Empty unless it takes part in partitioning.
    fn lineage(call: &Call<'_>, oid: &Value) -> Vec<Oid> {
        let catalog = catalog(call);
        let takes_part = |own: &&Arc<Relation>| {
            "pI".contains(own.kind_letter(catalog)) || catalog.ancestors(own).next().is_some()
        };
        relation(call, oid)
            .filter(takes_part)
            .into_iter()
            .flat_map(|own| [own].into_iter().chain(catalog.ancestors(own)))
            .map(|own| own.oid)
            .collect()
    }
    table.stable("pg_partition_root(regclass) regclass", |call, args| {
        Ok(lineage(call, &args[0]).pop().into())
    });
    table.set("pg_partition_ancestors(partitionid regclass) {relid regclass}", |call, args| {
        rows(lineage(call, &args[0]).into_iter().map(Value::from))
    });
    table.set(
        "pg_partition_tree(rootrelid regclass) {relid regclass, parentrelid regclass, isleaf \
         bool, level int4}",
        |call, args| {
            let (catalog, depth) = (catalog(call), lineage(call, &args[0]).len());
            let members = catalog
                .family(args[0].oid())
                .into_iter()
                .filter(|_| depth > 0)
                .filter_map(|oid| catalog.find_relation(oid));
            records(
                call,
                members.map(|own| {
                    vec![
                        own.oid.into(),
                        own.parents.first().copied().into(),
                        (!"pI".contains(own.kind_letter(catalog))).into(),
                        (catalog.ancestors(own).count() + 1 - depth).into(),
                    ]
                }),
            )
        },
    );
}

/// Drivers call these helpers of `information_schema`.
fn register_standard(table: &mut Table) {
    table
        .set("_pg_expandarray(anyarray) {x anyelement, n int4}", |call, args| {
            let (array, ty) = (args[0].array(), call.type_of(0).element().unwrap_or(Type::TEXT));
            let fields: Arc<[Field]> = [Field::new("x", ty), Field::new("n", Type::INT4)].into();
            for item in array.items.chunks(1) {
                crate::types::nesting::check_fields(item)?;
            }
            rows(
                array
                    .items
                    .iter()
                    .zip(1..)
                    .map(|(item, number): (_, i64)| {
                        Record { fields: fields.clone(), values: vec![item.clone(), number.into()] }
                            .into()
                    })
                    .collect::<Vec<Value>>(),
            )
        })
        .immutable();
    type Pick = fn(Measures) -> Option<i32>;
    let picks: [(&str, Pick); 6] = [
        ("char_max_length", |own| own.length),
        ("char_octet_length", |own| own.octets),
        ("numeric_precision", |own| own.precision),
        ("numeric_precision_radix", |own| own.radix),
        ("numeric_scale", |own| own.scale),
        ("datetime_precision", |own| own.time_precision),
    ];
    for (name, pick) in picks {
        table.stable(format!("_pg_{name}(typid oid, typmod int4) int4"), move |call, args| {
            Ok(pick(Measures::of(Type::of(args[0].oid().0), args[1].int() as i32, call.host))
                .into())
        });
    }
    for (name, ty, of_domain, of_column) in [
        ("_pg_truetypid", "oid", "typbasetype", "atttypid"),
        ("_pg_truetypmod", "int4", "typtypmod", "atttypmod"),
    ] {
        table.function(format!("{name}(record, record) {ty}"), move |args| {
            let field = |row: &Value, name: &str| {
                row.record()
                    .fields
                    .iter()
                    .zip(&row.record().values)
                    .find(|(own, _)| own.name == name)
                    .map(|(_, value)| value.clone())
            };
            let value = if field(&args[1], "typtype") == Some('d'.into()) {
                field(&args[1], of_domain)
            } else {
                field(&args[0], of_column)
            };
            Ok(value.filter(|value| matches!(value, Value::Int(_))).into())
        });
    }
}
