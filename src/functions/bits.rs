//! Bit strings.
//!
//! A value is held as a text of `0` and `1`, so the functions of text can cut and join it. The
//! lowest bit of each character's code is the bit itself.

use super::Coercion::{Explicit, Implicit};
use super::Table;
use super::string::{join, substring};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail, error};
use crate::types::{Type, Value};

/// The position that `args[1]` gives in the string `args[0]`, counting from 0.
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

/// Makes a bit string of the lowest bit of each value.
fn bits(values: impl Iterator<Item = u8>) -> Value {
    values.map(|bit| char::from(b'0' | bit & 1)).collect::<String>().into()
}

pub fn register(table: &mut Table) {
    register_casts(table);
    register_logic(table);
    register_parts(table);
}

fn register_casts(table: &mut Table) {
    table.relabel(Type::BIT, Type::VARBIT, Implicit);
    table.relabel(Type::VARBIT, Type::BIT, Implicit);
    for (ty, width) in [(Type::INT4, 32), (Type::INT8, 64)] {
        // The cast's own modifier says how many of the low bits to take.
        table.stable_cast(ty, Type::BIT, Explicit, |call, args| {
            let places = (0..call.expr.typmod.max(1)).rev();
            Ok(bits(places.map(|place| (args[0].int() >> place.min(63)) as u8)))
        });
        table.cast(Type::BIT, ty, Explicit, move |value| to_integer(value.text(), ty, width));
    }
}

/// Reads the bits as a number in two's complement, of a type that has `width` bits.
fn to_integer(digits: &str, ty: Type, width: usize) -> Result<Value> {
    if digits.len() > width {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "{} out of range", ty.info().sql_name);
    }
    let number = digits.bytes().fold(0i64, |number, bit| number << 1 | i64::from(bit & 1));
    Ok(Value::Int(number << (64 - width) >> (64 - width)))
}

fn register_logic(table: &mut Table) {
    type Combine = fn(u8, u8) -> u8;
    let operators: [(&str, &str, Combine); 3] =
        [("&", "AND", |a, b| a & b), ("|", "OR", |a, b| a | b), ("#", "XOR", |a, b| a ^ b)];
    for (name, verb, combine) in operators {
        let apply = move |a: &Value, b: &Value| {
            if a.text().len() != b.text().len() {
                bail!(STRING_DATA_LENGTH_MISMATCH, "cannot {verb} bit strings of different sizes");
            }
            Ok(bits(a.text().bytes().zip(b.text().bytes()).map(|(a, b)| combine(a, b))))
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
    table.function("~(bit) bit", |args| Ok(bits(args[0].text().bytes().map(|bit| !bit))));
}

fn register_parts(table: &mut Table) {
    for parameters in ["int4", "int4, int4"] {
        table.function(format!("substring(bit, {parameters}) bit"), |args| {
            substring(args[0].text(), args[1].int(), args.get(2).map(Value::int)).map(Value::from)
        });
        table.function(format!("overlay(bit, bit, {parameters}) bit"), super::string::overlay);
    }
    table.function("||(varbit, varbit) varbit", |args| join(&[args[0].text(), args[1].text()], ""));
    table.function("length bit_length(bit) int4", |args| Ok(args[0].text().len().into()));
    table.function("octet_length(bit) int4", |args| Ok(args[0].text().len().div_ceil(8).into()));
    table.function("bit_count(bit) int8", |args| Ok(args[0].text().matches('1').count().into()));
    table.function("position(bit, bit) int4", |args| match args[0].text() {
        "" => Ok(Value::Int(0)),
        digits => Ok(digits.find(args[1].text()).map_or(0, |at| at + 1).into()),
    });
    table.function("get_bit(bit, int4) int4", |args| {
        Ok(i64::from(args[0].text().as_bytes()[position(args)?] & 1).into())
    });
    table.function("set_bit(bit, int4, int4) bit", set_bit);

    table.declare("||", FunctionProperties::CONCATENATES | FunctionProperties::ENCODING_PROOF);
}

fn set_bit(args: &[Value]) -> Result<Value> {
    let at = position(args)?;
    let new @ (0 | 1) = args[2].int() else {
        bail!(INVALID_PARAMETER_VALUE, "new bit must be 0 or 1")
    };
    let old = args[0].text().bytes().enumerate();
    Ok(bits(old.map(|(index, bit)| if index == at { new as u8 } else { bit })))
}
