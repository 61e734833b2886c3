//! Integers and OIDs.
//!
//! A value of any of these types is held as an `i64`. Arithmetic is done at that width, and the
//! result is then checked against its type.

use num_integer::Integer;

use super::Coercion::{Assignment, Explicit, Implicit};
use super::{Rows, Table};
use crate::error::{Result, bail, error};
use crate::types::numeric::division_by_zero;
use crate::types::scalar::checked_integer;
use crate::types::{Type, Value};

/// The integer types, narrowest first.
pub const INTEGERS: [Type; 3] = [Type::INT2, Type::INT4, Type::INT8];

fn divisor(value: &Value) -> Result<i64> {
    if value.int() == 0 { Err(division_by_zero()) } else { Ok(value.int()) }
}

/// Drops the bits that the type lacks.
fn wrapped(value: i64, ty: Type) -> Value {
    let spare = 64 - 8 * ty.info().length;
    Value::Int(value << spare >> spare)
}

pub fn register(table: &mut Table) {
    register_arithmetic(table);
    for ty in [Type::INT4, Type::INT8] {
        register_functions(table, ty);
    }
    register_oid_casts(table);
}

/// The operators and casts of each pair of types. A result has the wider type.
fn register_arithmetic(table: &mut Table) {
    for (left_rank, left) in INTEGERS.into_iter().enumerate() {
        for (right_rank, right) in INTEGERS.into_iter().enumerate() {
            let ty = INTEGERS[left_rank.max(right_rank)];
            let types = format!("({}, {}) {}", left.info().name, right.info().name, ty.info().name);
            table.binary(format!("+{types}"), move |a, b| {
                checked_integer(a.int().checked_add(b.int()), ty)
            });
            table.binary(format!("-{types}"), move |a, b| {
                checked_integer(a.int().checked_sub(b.int()), ty)
            });
            table.binary(format!("*{types}"), move |a, b| {
                checked_integer(a.int().checked_mul(b.int()), ty)
            });
            table.binary(format!("/{types}"), move |a, b| {
                checked_integer(a.int().checked_div(divisor(b)?), ty)
            });
            if left_rank < right_rank {
                table.relabel(left, right, Implicit);
                table.cast(right, left, Assignment, move |value| {
                    checked_integer(Some(value.int()), left)
                });
            }
        }
        register_one_type(table, left);
    }
}

/// The functions that `int2` lacks.
fn register_functions(table: &mut Table, ty: Type) {
    let name = ty.info().name;
    let wide = |value: &Value| i128::from(value.int());
    table.function(format!("gcd({name}, {name}) {name}"), move |args| {
        checked_integer(wide(&args[0]).gcd(&wide(&args[1])).try_into().ok(), ty)
    });
    table.function(format!("lcm({name}, {name}) {name}"), move |args| {
        checked_integer(wide(&args[0]).lcm(&wide(&args[1])).try_into().ok(), ty)
    });
    let mask = u64::MAX >> (64 - 8 * ty.info().length);
    table.function(format!("to_hex({name}) text"), move |args| {
        Ok(format!("{:x}", args[0].int() as u64 & mask).into())
    });
    table.set(format!("generate_series({name}, {name}, {name} = 1) {name}"), |_, args| {
        let step = args[2].int();
        series(args[0].clone(), args[1].clone(), step.signum(), move |value| {
            Ok(value.int().checked_add(step).map(Value::Int))
        })
    });
}

/// The operators that are not mixed with other integer types.
fn register_one_type(table: &mut Table, ty: Type) {
    let name = ty.info().name;
    let (unary, binary) = (format!("({name}) {name}"), format!("({name}, {name}) {name}"));
    // The count of a shift wraps at the width of C's `int`, or of the type if that is wider.
    let shift_mask = if ty == Type::INT8 { 63 } else { 31 };
    table.identity(format!("+{unary}"));
    table.function(format!("-{unary}"), move |args| {
        checked_integer(args[0].int().checked_neg(), ty)
    });
    table.function(format!("@ abs{unary}"), move |args| {
        checked_integer(args[0].int().checked_abs(), ty)
    });
    table.function(format!("~{unary}"), |args| Ok(Value::Int(!args[0].int())));
    table
        .binary(format!("% mod{binary}"), |a, b| Ok(Value::Int(a.int().wrapping_rem(divisor(b)?))));
    table.function(format!("&{binary}"), |args| Ok(Value::Int(args[0].int() & args[1].int())));
    table.function(format!("|{binary}"), |args| Ok(Value::Int(args[0].int() | args[1].int())));
    table.function(format!("#{binary}"), |args| Ok(Value::Int(args[0].int() ^ args[1].int())));
    table.function(format!("<<({name}, int4) {name}"), move |args| {
        Ok(wrapped(args[0].int() << (args[1].int() & shift_mask), ty))
    });
    table.function(format!(">>({name}, int4) {name}"), move |args| {
        Ok(Value::Int(args[0].int() >> (args[1].int() & shift_mask)))
    });
}

/// The casts of `oid`, of its aliases such as `regclass`, and of `"char"`.
fn register_oid_casts(table: &mut Table) {
    let aliases = crate::types::builtin_types()
        .iter()
        .filter(|info| info.name.starts_with("reg"))
        .map(|info| info.ty);
    table.relabel(Type::REGPROC, Type::REGPROCEDURE, Implicit);
    table.relabel(Type::REGPROCEDURE, Type::REGPROC, Implicit);
    for ty in aliases.chain([Type::OID]) {
        for small in [Type::INT2, Type::INT4] {
            table.cast(small, ty, Implicit, |value| Ok(value.oid().into()));
        }
        table.cast(Type::INT8, ty, Implicit, |value| {
            u32::try_from(value.int())
                .map(Value::from)
                .map_err(|_| error!(NUMERIC_VALUE_OUT_OF_RANGE, "OID out of range"))
        });
        table.cast(ty, Type::INT4, Assignment, |value| Ok(wrapped(value.int(), Type::INT4)));
        table.relabel(ty, Type::INT8, Assignment);
        if ty != Type::OID {
            table.relabel(ty, Type::OID, Implicit);
            table.relabel(Type::OID, ty, Implicit);
        }
    }
    table
        .cast(Type::CHAR, Type::INT4, Explicit, |value| Ok(Value::Int((value.int() as i8).into())));
    table.cast(Type::INT4, Type::CHAR, Explicit, |value| match i8::try_from(value.int()) {
        Ok(byte) => Ok(Value::Int((byte as u8).into())),
        Err(_) => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "\"char\" out of range"),
    });
}

/// The values from `first` to `last`. `direction` is the sign of the step, and `advance` gives
/// `None` on overflow.
pub fn series(
    first: Value,
    last: Value,
    direction: i64,
    advance: impl Fn(&Value) -> Result<Option<Value>> + Send + 'static,
) -> Result<Rows> {
    if direction == 0 {
        bail!(INVALID_PARAMETER_VALUE, "step size cannot equal zero");
    }
    let values = std::iter::successors(Some(Ok(first)), move |value: &Result<Value>| {
        advance(value.as_ref().ok()?).transpose()
    });
    Ok(Box::new(values.take_while(move |value| {
        value.as_ref().map_or(true, |value| value.cmp(&last) as i64 != direction)
    })))
}
