//! Arithmetic, rounding and casts of `numeric`.

use num_bigint::BigInt;
use num_integer::Integer;

use super::Coercion::{Assignment, Implicit};
use super::integer::{INTEGERS, series};
use super::{Rows, Table};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail};
use crate::types::numeric::Rounding;
use crate::types::scalar::{checked_integer, float_text, parse_float};
use crate::types::{Numeric, Type, Value};

type Binary = fn(&Numeric, &Numeric) -> Result<Numeric>;
type Unary = fn(&Numeric) -> Result<Numeric>;

pub fn register(table: &mut Table) {
    register_binary(table);
    register_unary(table);
    register_casts(table);
    table.set("generate_series(numeric, numeric, numeric = 1) numeric", |_, args| {
        generate_series(args)
    });

    table.declare("+ -", FunctionProperties::LINEAR);
}

fn register_binary(table: &mut Table) {
    let binary: [(&str, Binary); 8] = [
        ("+", Numeric::plus),
        ("-", Numeric::minus),
        ("*", Numeric::times),
        ("/", Numeric::divided_by),
        ("% mod", Numeric::remainder),
        ("div", |a, b| a.quotient(b, 0, Rounding::TowardZero)),
        ("gcd", |a, b| common(a, b, Integer::gcd)),
        ("lcm", |a, b| common(a, b, Integer::lcm)),
    ];
    for (names, function) in binary {
        table.binary(format!("{names}(numeric, numeric) numeric"), move |a, b| {
            function(a.numeric(), b.numeric()).map(Value::Numeric)
        });
    }
}

fn register_unary(table: &mut Table) {
    let unary: [(&str, Unary); 6] = [
        ("-", |x| Ok(x.negated())),
        ("@ abs", |x| Ok(x.abs())),
        ("ceil ceiling", |x| x.rounded(0, Rounding::Up)),
        ("floor", |x| x.rounded(0, Rounding::Down)),
        ("sign", |x| Ok(if x.is_nan() { Numeric::NaN } else { x.sign().into() })),
        ("trim_scale", |x| x.rounded(x.min_scale(), Rounding::Nearest)),
    ];
    for (names, function) in unary {
        table.function(format!("{names}(numeric) numeric"), move |args| {
            function(args[0].numeric()).map(Value::Numeric)
        });
    }
    for (name, rounding) in [("round", Rounding::Nearest), ("trunc", Rounding::TowardZero)] {
        table.function(format!("{name}(numeric, int4 = 0) numeric"), move |args| {
            args[0].numeric().rounded(args[1].int(), rounding).map(Value::Numeric)
        });
    }
    table.identity("+(numeric) numeric");
    table.function("scale(numeric) int4", |args| {
        Ok(args[0].numeric().is_finite().then(|| args[0].numeric().scale()).into())
    });
    table.function("min_scale(numeric) int4", |args| {
        Ok(args[0].numeric().is_finite().then(|| args[0].numeric().min_scale()).into())
    });
}

fn register_casts(table: &mut Table) {
    for ty in INTEGERS {
        table.cast(ty, Type::NUMERIC, Implicit, |value| Ok(Value::Numeric(value.int().into())));
        table.cast(Type::NUMERIC, ty, Assignment, move |value| {
            checked_integer(value.numeric().to_integer(ty.info().sql_name)?, ty)
        });
    }
    for ty in [Type::FLOAT4, Type::FLOAT8] {
        table.cast(ty, Type::NUMERIC, Assignment, move |value| {
            float_text(value.float(), ty, 0).parse().map(Value::Numeric)
        });
        table.cast(Type::NUMERIC, ty, Implicit, move |value| {
            parse_float(&value.numeric().to_string(), ty).map(Value::Float)
        });
    }
}

fn generate_series(args: &[Value]) -> Result<Rows> {
    for (value, role) in args.iter().zip(["start value", "stop value", "step size"]) {
        if !value.numeric().is_finite() {
            let what = if value.numeric().is_nan() { "NaN" } else { "infinity" };
            bail!(INVALID_PARAMETER_VALUE, "{role} cannot be {what}");
        }
    }
    let step = args[2].numeric().clone();
    series(args[0].clone(), args[1].clone(), step.sign(), move |value| {
        Ok(Some(value.numeric().plus(&step)?.into()))
    })
}

/// A greatest common divisor or a least common multiple.
fn common(a: &Numeric, b: &Numeric, function: fn(&BigInt, &BigInt) -> BigInt) -> Result<Numeric> {
    let scale = a.scale().max(b.scale());
    if a.is_finite() && b.is_finite() {
        Numeric::new(function(&a.digits_at(scale), &b.digits_at(scale)), scale)
    } else {
        Ok(Numeric::NaN)
    }
}
