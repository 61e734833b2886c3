//! Bit strings.

use super::Coercion::{Explicit, Implicit};
use super::Table;
use super::string::{join, substring};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail, error};
use crate::types::{Type, Value};

fn position(args: &[Value]) -> Result<usize> {
    let (index, count) = (args[1].int(), args[0].text().len());
    usize::try_from(index).ok().filter(|&index| index < count).ok_or_else(|| {
        error!(
            ARRAY_SUBSCRIPT_ERROR,
            "bit index {index} out of valid range (0..{})",
            count as i64 - 1
        )
    })
}

fn bits(values: impl Iterator<Item = u8>) -> Value {
    values.map(|bit| char::from(b'0' | bit & 1)).collect::<String>().into()
}

pub fn register(table: &mut Table) {
    table.relabel(Type::BIT, Type::VARBIT, Implicit);
    table.relabel(Type::VARBIT, Type::BIT, Implicit);
    for (ty, width) in [(Type::INT4, 32), (Type::INT8, 64)] {
        // The cast's own modifier says how many of the low bits to take.
        table.stable_cast(ty, Type::BIT, Explicit, |call, args| {
            Ok(bits(
                (0..call.expr.typmod.max(1))
                    .rev()
                    .map(|place| (args[0].int() >> place.min(63)) as u8),
            ))
        });
        table.cast(Type::BIT, ty, Explicit, move |value| {
            match value.text().bytes().fold(0i64, |number, bit| number << 1 | i64::from(bit & 1)) {
                _ if value.text().len() > width => {
                    bail!(NUMERIC_VALUE_OUT_OF_RANGE, "{} out of range", ty.info().sql_name)
                }
                number => Ok(Value::Int(number << (64 - width) >> (64 - width))),
            }
        });
    }
    for (name, verb, combine) in [
        ("&", "AND", (|a, b| a & b) as fn(u8, u8) -> u8),
        ("|", "OR", |a, b| a | b),
        ("#", "XOR", |a, b| a ^ b),
    ] {
        let apply = move |a: &Value, b: &Value| match a.text().len() == b.text().len() {
            true => Ok(bits(a.text().bytes().zip(b.text().bytes()).map(|(a, b)| combine(a, b)))),
            false => {
                bail!(STRING_DATA_LENGTH_MISMATCH, "cannot {verb} bit strings of different sizes")
            }
        };
        table.function(format!("{name}(bit, bit) bit"), move |args| apply(&args[0], &args[1]));
        table.aggregate(
            format!("bit_{}(bit) bit", verb.to_lowercase()),
            super::aggregate::reduce(apply),
        );
    }
    for (name, sign) in [("<<", 1), (">>", -1)] {
        table.function(format!("{name}(bit, int4) bit"), move |args| {
            let old = args[0].text().as_bytes();
            Ok(bits((0..old.len() as i64).map(|index| {
                old.get((index + sign * args[1].int()) as usize).copied().unwrap_or(0)
            })))
        });
    }
    for parameters in ["int4", "int4, int4"] {
        table.function(format!("substring(bit, {parameters}) bit"), |args| {
            substring(args[0].text(), args[1].int(), args.get(2).map(Value::int)).map(Value::from)
        });
        table.function(format!("overlay(bit, bit, {parameters}) bit"), super::string::overlay);
    }
    table.function("~(bit) bit", |args| Ok(bits(args[0].text().bytes().map(|bit| !bit))));
    table.function("||(varbit, varbit) varbit", |args| join(&[args[0].text(), args[1].text()], ""));
    table.function("length bit_length(bit) int4", |args| Ok(args[0].text().len().into()));
    table.function("octet_length(bit) int4", |args| Ok(args[0].text().len().div_ceil(8).into()));
    table.function("bit_count(bit) int8", |args| Ok(args[0].text().matches('1').count().into()));
    table.function("position(bit, bit) int4", |args| {
        Ok(args[0]
            .text()
            .find(args[1].text())
            .filter(|_| !args[0].text().is_empty())
            .map_or(0, |at| at + 1)
            .into())
    });
    table.function("get_bit(bit, int4) int4", |args| {
        Ok(i64::from(args[0].text().as_bytes()[position(args)?] & 1).into())
    });
    table.function("set_bit(bit, int4, int4) bit", |args| {
        let (at, new @ (0 | 1)) = (position(args)?, args[2].int()) else {
            bail!(INVALID_PARAMETER_VALUE, "new bit must be 0 or 1")
        };
        Ok(bits(
            args[0]
                .text()
                .bytes()
                .enumerate()
                .map(|(index, bit)| if index == at { new as u8 } else { bit }),
        ))
    });

    table.declare("||", FunctionProperties::CONCATENATES | FunctionProperties::ENCODING_PROOF);
}
