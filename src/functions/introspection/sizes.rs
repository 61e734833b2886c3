//! The sizes of relations and databases, in whole pages of 8 kB as clients expect.

use super::{catalog, relation};
use crate::catalog::Privileges;
use crate::error::{Result, bail, error};
use crate::functions::{Call, Table};
use crate::types::{Type, Value, row};

const UNITS: [&str; 6] = ["bytes", "kB", "MB", "GB", "TB", "PB"];

fn paged(size_bytes: u64) -> Value {
    (size_bytes.next_multiple_of(8192) as i64).into()
}

fn size(call: &mut Call<'_>, oid: &Value, counts_itself: bool, counts_indexes: bool) -> Value {
    let Some(relation) = relation(call, oid) else { return Value::Null };
    let catalog = catalog(call);
    let mut trees = Vec::new();
    if counts_itself {
        trees.push(catalog.tree(relation));
    }
    if counts_indexes {
        trees.extend(catalog.indexes(relation.oid).map(|(index, _)| catalog.tree(index)));
    }
    trees
        .into_iter()
        .map(|tree| paged(call.host.txn().size_bytes_of(tree)).int())
        .sum::<i64>()
        .into()
}

/// A size in the first unit in which it is below 10,240.
fn pretty(size_bytes: i128) -> String {
    // Halves are kept until the end, to round by.
    let halves = |unit: usize| 2 * size_bytes / (1 << (10 * unit));
    let unit = (0..UNITS.len() - 1)
        .find(
            |&unit| if unit == 0 { size_bytes.abs() < 10_240 } else { halves(unit).abs() < 20_479 },
        )
        .unwrap_or(UNITS.len() - 1);
    format!("{} {}", (halves(unit) + size_bytes.signum()) / 2, UNITS[unit])
}

pub fn register(table: &mut Table) {
    register_relations(table);
    register_databases(table);
    register_units(table);
}

fn register_relations(table: &mut Table) {
    for (name, counts_itself, counts_indexes) in [
        ("pg_relation_size pg_table_size", true, false),
        ("pg_indexes_size", false, true),
        ("pg_total_relation_size", true, true),
    ] {
        table
            .stable(format!("{name}(regclass) int8"), move |call, args| {
                Ok(size(call, &args[0], counts_itself, counts_indexes))
            })
            .volatile();
    }
    table
        .stable("pg_relation_size(regclass, text) int8", |call, args| match args[1].text() {
            fork @ ("main" | "fsm" | "vm" | "init") => {
                Ok(size(call, &args[0], fork == "main", false))
            }
            _ => bail!(INVALID_PARAMETER_VALUE, "invalid fork name"),
        })
        .volatile();
    table.stable("pg_relation_filenode(regclass) oid", |call, args| {
        Ok(relation(call, &args[0])
            .filter(|relation| "rmiS".contains(relation.kind_letter(catalog(call))))
            .map(|relation| relation.file)
            .into())
    });
    table.stable("pg_column_size(any) int4", |call, args| {
        Ok(match call.type_of(0).info().length {
            length @ 1.. => i64::from(length).into(),
            _ => row::encode(args).len().into(),
        })
    });
}

fn register_databases(table: &mut Table) {
    for ty in ["name", "oid"] {
        table.stable(format!("pg_database_size({ty}) int8"), database_size).volatile();
        table.stable(format!("pg_tablespace_size({ty}) int8"), tablespace_size).volatile();
    }
}

fn database_size(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let oid = match &args[0] {
        Value::Text(name) => catalog(call).database_named(name)?.oid,
        oid => oid.oid(),
    };
    catalog(call).require(call.host.search_path().user, oid, Privileges::CONNECT)?;
    if catalog(call).find_database(oid).is_none() {
        return Ok(Value::Null);
    }
    Ok(paged(call.host.txn().engine.store.database_size_bytes(oid.0)))
}

/// There is one tablespace, which holds all databases.
fn tablespace_size(call: &mut Call<'_>, _: &[Value]) -> Result<Value> {
    let databases: Vec<u32> = catalog(call).databases().map(|database| database.oid.0).collect();
    let store = &call.host.txn().engine.store;
    Ok(paged(databases.into_iter().map(|database| store.database_size_bytes(database)).sum()))
}

/// Sizes to and from text such as `10 MB`.
fn register_units(table: &mut Table) {
    table.function("pg_size_pretty(int8) text", |args| Ok(pretty(args[0].int().into()).into()));
    table.stable("pg_size_pretty(numeric) text", pretty_numeric).immutable();
    table.function("pg_size_bytes(text) int8", |args| parse_size(args[0].text().trim()));
}

fn pretty_numeric(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let text = Type::NUMERIC.to_text(&args[0], call.host)?;
    let whole = text.split('.').next().and_then(|whole| whole.parse::<i128>().ok());
    Ok(match whole {
        Some(whole) if (10_240..1 << 120).contains(&whole.unsigned_abs()) => pretty(whole).into(),
        _ => format!("{text} bytes").into(),
    })
}

fn parse_size(text: &str) -> Result<Value> {
    let invalid = || error!(INVALID_PARAMETER_VALUE, "invalid size: \"{text}\"");
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = match &text[number.len()..] {
        "" => 0,
        name => {
            UNITS.iter().position(|unit| unit.eq_ignore_ascii_case(name)).ok_or_else(invalid)?
        }
    };
    let count: f64 = number.trim().parse().map_err(|_| invalid())?;
    let size_bytes = count * 1024_f64.powi(unit as i32);
    if size_bytes.abs() < 2_f64.powi(63) {
        Ok((size_bytes.round() as i64).into())
    } else {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "bigint out of range")
    }
}
