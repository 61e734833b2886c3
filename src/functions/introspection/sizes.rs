//! The sizes of relations and databases, in whole pages of 8 kB as clients expect.

use super::{catalog, relation};
use crate::catalog::Privileges;
use crate::error::{bail, error};
use crate::functions::Call;
use crate::functions::table::Table;
use crate::types::{Type, Value, row};

const UNITS: [&str; 6] = ["bytes", "kB", "MB", "GB", "TB", "PB"];

fn paged(size_bytes: u64) -> Value {
    (size_bytes.next_multiple_of(8192) as i64).into()
}

fn size(call: &mut Call<'_>, oid: &Value, counts_own: bool, counts_indexes: bool) -> Value {
    let Some(own) = relation(call, oid) else { return Value::Null };
    let indexes = catalog(call).indexes(own.oid).map(|(index, _)| index).filter(|_| counts_indexes);
    let trees: Vec<_> = counts_own
        .then_some(own)
        .into_iter()
        .chain(indexes)
        .map(|own| catalog(call).tree(own))
        .collect();
    trees
        .into_iter()
        .map(|tree| paged(call.host.txn().size_bytes_of(tree)).int())
        .sum::<i64>()
        .into()
}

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
    for (name, counts_own, counts_indexes) in [
        ("pg_relation_size pg_table_size", true, false),
        ("pg_indexes_size", false, true),
        ("pg_total_relation_size", true, true),
    ] {
        table
            .stable(format!("{name}(regclass) int8"), move |call, args| {
                Ok(size(call, &args[0], counts_own, counts_indexes))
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
    for ty in ["name", "oid"] {
        table
            .stable(format!("pg_database_size({ty}) int8"), |call, args| {
                let oid = if let Value::Text(name) = &args[0] {
                    catalog(call).database_named(name)?.oid
                } else {
                    args[0].oid()
                };
                catalog(call).require(call.host.search_path().user, oid, Privileges::CONNECT)?;
                Ok(catalog(call)
                    .find_database(oid)
                    .is_some()
                    .then(|| paged(call.host.txn().engine.store.database_size_bytes(oid.0)))
                    .into())
            })
            .volatile();
        table
            .stable(format!("pg_tablespace_size({ty}) int8"), |call, _| {
                let databases: Vec<u32> =
                    catalog(call).databases().map(|database| database.oid.0).collect();
                Ok(paged(
                    databases
                        .into_iter()
                        .map(|database| call.host.txn().engine.store.database_size_bytes(database))
                        .sum(),
                ))
            })
            .volatile();
    }
    table.stable("pg_relation_filenode(regclass) oid", |call, args| {
        Ok(relation(call, &args[0])
            .filter(|own| "rmiS".contains(own.kind_letter(catalog(call))))
            .map(|own| own.file)
            .into())
    });
    table.stable("pg_column_size(any) int4", |call, args| {
        Ok(match call.type_of(0).info().length {
            length @ 1.. => i64::from(length).into(),
            _ => row::encode(args).len().into(),
        })
    });
    table.function("pg_size_pretty(int8) text", |args| Ok(pretty(args[0].int().into()).into()));
    table
        .stable("pg_size_pretty(numeric) text", |call, args| {
            let text = Type::NUMERIC.to_text(&args[0], call.host)?;
            Ok(match text
                .split('.')
                .next()
                .and_then(|whole| whole.parse::<i128>().ok())
                .filter(|whole| (10_240..1 << 120).contains(&whole.unsigned_abs()))
            {
                Some(size_bytes) => pretty(size_bytes),
                None => format!("{text} bytes"),
            }
            .into())
        })
        .immutable();
    table.function("pg_size_bytes(text) int8", |args| {
        let text = args[0].text().trim();
        let (number, invalid) = (text.trim_end_matches(char::is_alphabetic), || {
            error!(INVALID_PARAMETER_VALUE, "invalid size: \"{text}\"")
        });
        let unit = UNITS
            .iter()
            .position(|unit| number == text || unit.eq_ignore_ascii_case(&text[number.len()..]))
            .ok_or_else(invalid)?;
        let size_bytes =
            number.trim().parse::<f64>().map_err(|_| invalid())? * 1024_f64.powi(unit as i32);
        if size_bytes.abs() < 2_f64.powi(63) {
            Ok((size_bytes.round() as i64).into())
        } else {
            bail!(NUMERIC_VALUE_OUT_OF_RANGE, "bigint out of range")
        }
    });
}
