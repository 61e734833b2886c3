//! Floating-point arithmetic and mathematics.
//!
//! A `float4` is held as an `f64` too, and each result is rounded back to its type.

use std::f64::consts::PI;

use super::Coercion::{Assignment, Implicit};
use super::Table;
use super::integer::INTEGERS;
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail};
use crate::types::numeric::division_by_zero;
use crate::types::scalar::checked_integer;
use crate::types::{Type, Value};

/// Rounds to the type. An infinity is an overflow unless an input was one, and a zero an underflow
/// unless it may be one.
pub fn checked(exact: f64, ty: Type, inputs: &[Value], may_be_zero: bool) -> Result<Value> {
    let result = if ty == Type::FLOAT4 { (exact as f32).into() } else { exact };
    if result.is_infinite() && !inputs.iter().any(|input| input.float().is_infinite()) {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow");
    }
    if result == 0.0 && !may_be_zero {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: underflow");
    }
    Ok(Value::Float(result))
}

pub fn register(table: &mut Table) {
    for left in [Type::FLOAT4, Type::FLOAT8] {
        for right in [Type::FLOAT4, Type::FLOAT8] {
            register_arithmetic(table, left, right);
        }
    }
    register_signs_and_casts(table);
    register_total_functions(table);
    register_partial_functions(table);
    register_powers(table);
    register_angles(table);
    table
        .function("random() float8", |_| Ok(Value::Float(rand::random())))
        .with(FunctionProperties::NO_SIDE_EFFECTS)
        .volatile();
}

fn register_arithmetic(table: &mut Table, left: Type, right: Type) {
    let ty = left.max(right);
    let types = format!("({}, {}) {}", left.info().name, right.info().name, ty.info().name);
    table.function(format!("+{types}"), move |args| {
        checked(args[0].float() + args[1].float(), ty, args, true)
    });
    table.function(format!("-{types}"), move |args| {
        checked(args[0].float() - args[1].float(), ty, args, true)
    });
    table.function(format!("*{types}"), move |args| {
        let (a, b) = (args[0].float(), args[1].float());
        checked(a * b, ty, args, a == 0.0 || b == 0.0)
    });
    table.function(format!("/{types}"), move |args| {
        let (dividend, divisor) = (args[0].float(), args[1].float());
        if divisor == 0.0 && !dividend.is_nan() {
            return Err(division_by_zero());
        }
        checked(dividend / divisor, ty, args, dividend == 0.0 || divisor.is_infinite())
    });
}

fn register_signs_and_casts(table: &mut Table) {
    for ty in [Type::FLOAT4, Type::FLOAT8] {
        let unary = format!("({0}) {0}", ty.info().name);
        table.identity(format!("+{unary}"));
        table.function(format!("-{unary}"), |args| Ok(Value::Float(-args[0].float())));
        table.function(format!("@ abs{unary}"), |args| Ok(Value::Float(args[0].float().abs())));
        for integer in INTEGERS {
            table.cast(integer, ty, Implicit, move |value| {
                Ok(Value::Float(if ty == Type::FLOAT4 {
                    (value.int() as f32).into()
                } else {
                    value.int() as f64
                }))
            });
            table.cast(ty, integer, Assignment, move |value| {
                checked_integer(to_integer(value.float()), integer)
            });
        }
    }
    table.relabel(Type::FLOAT4, Type::FLOAT8, Implicit);
    table.cast(Type::FLOAT8, Type::FLOAT4, Assignment, |value| {
        checked(value.float(), Type::FLOAT4, std::slice::from_ref(value), value.float() == 0.0)
    });
}

/// The nearest integer, or the even one of two. `None` if it is not an `i64`.
pub fn to_integer(value: f64) -> Option<i64> {
    let rounded = value.round_ties_even();
    (i64::MIN as f64..-(i64::MIN as f64)).contains(&rounded).then_some(rounded as i64)
}

type Unary = fn(f64) -> f64;

/// The functions that have a result for every number.
fn register_total_functions(table: &mut Table) {
    let total: [(&str, Unary); 13] = [
        ("round", f64::round_ties_even),
        ("trunc", f64::trunc),
        ("ceil ceiling", f64::ceil),
        ("floor", f64::floor),
        ("sign", |x| f64::from(i8::from(x > 0.0) - i8::from(x < 0.0))),
        ("||/ cbrt", f64::cbrt),
        ("atan", f64::atan),
        ("atand", |x| x.atan() / 1f64.atan() * 45.0),
        ("sinh", f64::sinh),
        ("cosh", f64::cosh),
        ("tanh", f64::tanh),
        ("asinh", libm::asinh),
        ("radians", |x| x * (PI / 180.0)),
    ];
    for (names, function) in total {
        table.function(format!("{names}(float8) float8"), move |args| {
            Ok(Value::Float(function(args[0].float())))
        });
    }
}

/// The functions that give NaN outside their domains, which is an error in SQL.
fn register_partial_functions(table: &mut Table) {
    let partial: [(&str, Unary); 14] = [
        ("sin", f64::sin),
        ("cos", f64::cos),
        ("tan", f64::tan),
        ("cot", |x| 1.0 / x.tan()),
        ("asin", f64::asin),
        ("acos", f64::acos),
        ("acosh", |x| if x < 1.0 { f64::NAN } else { libm::acosh(x) }),
        ("atanh", libm::atanh),
        ("sind", sine_of_degrees),
        ("cosd", cosine_of_degrees),
        ("tand", |x| sine_of_degrees(x) / cosine_of_degrees(x) + 0.0),
        ("cotd", |x| cosine_of_degrees(x) / sine_of_degrees(x) + 0.0),
        ("asind", arcsine_in_degrees),
        ("acosd", |x| 90.0 - arcsine_in_degrees(x)),
    ];
    for (name, function) in partial {
        table.function(format!("{name}(float8) float8"), move |args| {
            match function(args[0].float()) {
                result if result.is_nan() && !args[0].float().is_nan() => {
                    bail!(NUMERIC_VALUE_OUT_OF_RANGE, "input is out of range")
                }
                result => Ok(Value::Float(result)),
            }
        });
    }
}

/// Logarithms, roots and powers.
fn register_powers(table: &mut Table) {
    for (names, function) in [("ln", f64::ln as Unary), ("log log10", f64::log10)] {
        table.function(format!("{names}(float8) float8"), move |args| {
            check_logarithm(args[0].float())?;
            Ok(Value::Float(function(args[0].float())))
        });
    }
    table.function("|/ sqrt(float8) float8", |args| {
        check_square_root(args[0].float())?;
        Ok(Value::Float(args[0].float().sqrt()))
    });
    table.function("exp(float8) float8", |args| {
        checked(args[0].float().exp(), Type::FLOAT8, args, args[0].float().is_infinite())
    });
    table.function("^ pow power(float8, float8) float8", |args| {
        let (base, exponent) = (args[0].float(), args[1].float());
        check_power(base, exponent < 0.0, exponent.is_finite() && exponent.fract() != 0.0)?;
        let may_be_zero = base == 0.0 || base.is_infinite() || exponent.is_infinite();
        checked(base.powf(exponent), Type::FLOAT8, args, may_be_zero)
    });
}

fn register_angles(table: &mut Table) {
    table.function("degrees(float8) float8", |args| {
        checked(args[0].float() / (PI / 180.0), Type::FLOAT8, args, true)
    });
    table.function("atan2(float8, float8) float8", |args| {
        Ok(Value::Float(args[0].float().atan2(args[1].float())))
    });
    table.function("atan2d(float8, float8) float8", |args| {
        Ok(Value::Float(args[0].float().atan2(args[1].float()) / 1f64.atan() * 45.0))
    });
    table.function("pi() float8", |_| Ok(Value::Float(PI)));
}

/// Fails unless the operand has a logarithm. `numeric` shares this check and the next two.
pub fn check_logarithm(operand: f64) -> Result<()> {
    if operand <= 0.0 {
        bail!(
            INVALID_ARGUMENT_FOR_LOGARITHM,
            "cannot take logarithm of {}",
            if operand == 0.0 { "zero" } else { "a negative number" }
        );
    }
    Ok(())
}

pub fn check_square_root(operand: f64) -> Result<()> {
    if operand < 0.0 {
        bail!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "cannot take square root of a negative number");
    }
    Ok(())
}

pub fn check_power(
    base: f64,
    is_exponent_negative: bool,
    is_exponent_fractional: bool,
) -> Result<()> {
    if base == 0.0 && is_exponent_negative {
        bail!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "zero raised to a negative power is undefined");
    }
    if base < 0.0 && is_exponent_fractional {
        bail!(
            INVALID_ARGUMENT_FOR_POWER_FUNCTION,
            "a negative number raised to a non-integer power yields a complex result"
        );
    }
    Ok(())
}

/// Scaled so that 0, 30 and 90 degrees give exact results.
fn sine_of_degrees(degrees: f64) -> f64 {
    let turn = degrees.rem_euclid(360.0);
    let angle = (turn % 180.0).min(180.0 - turn % 180.0);
    let size = if angle <= 30.0 {
        angle.to_radians().sin() / 30f64.to_radians().sin() / 2.0
    } else {
        1.0 - (1.0 - (90.0 - angle).to_radians().cos()) / (1.0 - 60f64.to_radians().cos()) / 2.0
    };
    if turn > 180.0 { -size } else { size }
}

fn cosine_of_degrees(degrees: f64) -> f64 {
    sine_of_degrees(90.0 - degrees.abs() % 360.0)
}

fn arcsine_in_degrees(sine: f64) -> f64 {
    let size = sine.abs();
    let angle = if size <= 0.5 {
        size.asin() / 0.5f64.asin() * 30.0
    } else {
        90.0 - size.acos() / 0.5f64.acos() * 60.0
    };
    angle.copysign(sine)
}
