//! Roots, logarithms and powers of `numeric`.
//!
//! Each is computed in fixed point with guard digits, then rounded to the places that PostgreSQL
//! gives: enough for 16 significant digits, and no fewer than an operand has.

use std::f64::consts::{LN_10, LOG10_E};

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive, Zero};

use super::Table;
use super::float::{check_logarithm, check_power, check_square_root};
use crate::error::{Result, bail};
use crate::types::numeric::{
    MAX_RESULT_SCALE, MAX_WHOLE_DIGITS, MIN_SIGNIFICANT_DIGITS, Rounding, overflow, power_of_ten,
};
use crate::types::{Numeric, Value};

const GUARD_DIGITS: i64 = 30;
/// `exp` of more than this overflows, and of less than its negative is zero.
const MAX_EXPONENT: f64 = 6000.0;
const INFINITY: Numeric = Numeric::Infinity { is_negative: false };

pub fn register(table: &mut Table) {
    table.function("sqrt(numeric) numeric", |args| square_root(args[0].numeric()).map(Value::from));
    table.function("exp(numeric) numeric", |args| exp(args[0].numeric()).map(Value::from));
    table.function("ln(numeric) numeric", |args| ln(args[0].numeric()).map(Value::from));
    table.function("log log10(numeric) numeric", |args| {
        log(&10.into(), args[0].numeric()).map(Value::from)
    });
    table.function("log(numeric, numeric) numeric", |args| {
        log(args[0].numeric(), args[1].numeric()).map(Value::from)
    });
    table.function("^ pow power(numeric, numeric) numeric", |args| {
        power(args[0].numeric(), args[1].numeric()).map(Value::from)
    });
    table.function("factorial(int8) numeric", |args| match args[0].int() {
        ..0 => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "factorial of a negative number is undefined"),
        32_178.. => Err(overflow()),
        count => Numeric::new((1..=count).product(), 0).map(Value::from),
    });
}

/// Multiplies by `10^places`, and drops any fraction.
fn shifted(digits: &BigInt, places: i64) -> BigInt {
    if places >= 0 { digits * power_of_ten(places) } else { digits / power_of_ten(-places) }
}

/// The value in fixed point: times `10^places`.
fn fixed(value: &Numeric, places: i64) -> BigInt {
    shifted(&value.digits(), places - value.scale())
}

/// Rounds a number in fixed point with `places` places to `scale` places.
fn finish(digits: &BigInt, places: i64, scale: i64) -> Result<Numeric> {
    Numeric::new(shifted(digits, scale + 1 - places), scale + 1)?.rounded(scale, Rounding::Nearest)
}

/// How many places a result gets. `weight` is about the power of ten of the result.
fn result_scale(weight: i64, operands: &[&Numeric]) -> i64 {
    operands
        .iter()
        .map(|operand| operand.scale())
        .fold(MIN_SIGNIFICANT_DIGITS - weight, i64::max)
        .clamp(0, MAX_RESULT_SCALE)
}

fn approximate(value: &Numeric) -> f64 {
    value.to_string().parse().unwrap_or(f64::NAN)
}

/// Roughly the logarithm of a value that may be beyond the range of floats.
fn approximate_ln(value: &Numeric) -> f64 {
    let (digits, whole) = value.decimal();
    let mantissa = format!("{}.{}0", &digits[..1], &digits[1..digits.len().min(18)]);
    mantissa.parse().map_or(f64::NAN, f64::ln) + (whole - 1) as f64 * LN_10
}

/// The power of ten of a positive value's logarithm.
fn ln_weight(value: &Numeric) -> Result<i64> {
    Ok(match value.minus(&1.into())? {
        distance if distance.sign() == 0 => 0,
        distance if distance.abs() <= (Numeric::Small { digits: 1, scale: 1 }) => {
            distance.decimal().1 - 1
        }
        _ => approximate_ln(value).abs().log10() as i64,
    })
}

/// The logarithm of a positive value, times `10^places`.
fn fixed_ln(value: &Numeric, places: i64) -> BigInt {
    const ROOTS: u32 = 16;
    let one = power_of_ten(places);
    // Roots bring the mantissa close to 1, where the series of atanh is quick.
    let of_mantissa = |mantissa: BigInt| {
        let root = (0..ROOTS).fold(mantissa, |root, _| (root * &one).sqrt());
        let ratio = (&root - &one) * &one / (&root + &one);
        let square = &ratio * &ratio / &one;
        let powers = std::iter::successors(Some(ratio), |power| Some(power * &square / &one))
            .take_while(|power| !power.is_zero());
        powers.zip((1u32..).step_by(2)).map(|(power, exponent)| power / exponent).sum::<BigInt>()
            << (ROOTS + 1)
    };
    let exponent = value.decimal().1 - 1;
    of_mantissa(fixed(value, places - exponent))
        + if exponent == 0 { BigInt::zero() } else { of_mantissa(&one * 10) * exponent }
}

/// Both the argument and the result are times `10^places`.
fn fixed_exp(argument: &BigInt, places: i64) -> BigInt {
    const HALVINGS: u32 = 24;
    let (one, small) = (power_of_ten(places), argument >> HALVINGS);
    let terms = (1u32..).scan(one.clone(), |term, count| {
        let next = &*term * &small / &one / count;
        Some(std::mem::replace(term, next))
    });
    (0..HALVINGS).fold(terms.take_while(|term| !term.is_zero()).sum(), |power: BigInt, _| {
        &power * &power / &one
    })
}

/// The square root of a finite value that is not negative, rounded to `scale` places.
pub fn square_root_to(value: &Numeric, scale: i64) -> Result<Numeric> {
    finish(&fixed(value, 2 * (scale + 1)).sqrt(), scale + 1, scale)
}

fn square_root(value: &Numeric) -> Result<Numeric> {
    check_square_root(value.sign() as f64)?;
    if value.is_finite() {
        square_root_to(value, result_scale(2 * value.leading_group().0 + 1, &[value]))
    } else {
        Ok(value.clone())
    }
}

fn exp(value: &Numeric) -> Result<Numeric> {
    let size = approximate(value);
    let weight = (size * LOG10_E).clamp(-2000.0, 2000.0) as i64;
    if !value.is_finite() {
        return Ok(if value.sign() < 0 { Numeric::ZERO } else { value.clone() });
    }
    if size >= MAX_EXPONENT {
        return Err(overflow());
    }
    let scale = result_scale(weight, &[value]);
    if size <= -MAX_EXPONENT {
        return Numeric::new(BigInt::zero(), scale);
    }
    let places = scale + (size * LOG10_E).max(0.0) as i64 + GUARD_DIGITS;
    finish(&fixed_exp(&fixed(value, places), places), places, scale)
}

fn ln(value: &Numeric) -> Result<Numeric> {
    check_logarithm(if value.is_nan() { 1.0 } else { value.sign() as f64 })?;
    if !value.is_finite() {
        return Ok(value.clone());
    }
    let scale = result_scale(ln_weight(value)?, &[value]);
    finish(&fixed_ln(value, scale + GUARD_DIGITS), scale + GUARD_DIGITS, scale)
}

fn log(base: &Numeric, value: &Numeric) -> Result<Numeric> {
    if base.is_nan() || value.is_nan() {
        return Ok(Numeric::NaN);
    }
    check_logarithm(base.sign().min(value.sign()) as f64)?;
    match (base.is_finite(), value.is_finite()) {
        (false, is_finite) => return Ok(if is_finite { Numeric::ZERO } else { Numeric::NaN }),
        (true, false) => return Ok(INFINITY),
        (true, true) => {}
    }
    let (base_weight, weight) = (ln_weight(base)?, ln_weight(value)?);
    let scale = result_scale(weight - base_weight, &[base, value]);
    let places = (scale + 2 * (-base_weight).max(0) + GUARD_DIGITS).min(4 * MAX_RESULT_SCALE);
    Numeric::new(fixed_ln(value, places), places)?.quotient(
        &Numeric::new(fixed_ln(base, places), places)?,
        scale,
        Rounding::Nearest,
    )
}

fn power(base: &Numeric, exponent: &Numeric) -> Result<Numeric> {
    let (one, is_whole) = (Numeric::from(1), exponent.min_scale() == 0);
    if base.is_nan() || exponent.is_nan() {
        return Ok(if *base == one || *exponent == Numeric::ZERO { one } else { Numeric::NaN });
    }
    check_power(base.sign() as f64, exponent.sign() < 0, !is_whole)?;
    let is_negative =
        base.sign() < 0 && exponent.is_finite() && exponent.remainder(&2.into())?.sign() != 0;
    let size = base.abs();
    let magnitude = if !(base.is_finite() && exponent.is_finite()) {
        match size.cmp(&one) as i64 * exponent.sign() {
            0 => one,
            1 => INFINITY,
            _ => Numeric::ZERO,
        }
    } else if is_whole
        && let Ok(Some(whole)) = exponent.to_integer("integer")
        && let Ok(whole) = i32::try_from(whole)
    {
        whole_power(&size, whole)?
    } else if base.sign() == 0 {
        Numeric::new(BigInt::zero(), MIN_SIGNIFICANT_DIGITS)?
    } else {
        real_power(&size, exponent)?
    };
    Ok(if is_negative { magnitude.negated() } else { magnitude })
}

/// Squares and multiplies, keeping only as many digits as the result needs.
fn whole_power(base: &Numeric, exponent: i32) -> Result<Numeric> {
    let scale = result_scale(0, &[base]);
    let weight =
        if exponent == 0 { 0.0 } else { approximate_ln(base) * LOG10_E * f64::from(exponent) };
    if weight > MAX_WHOLE_DIGITS as f64 {
        return Err(overflow());
    }
    if weight + 2.0 < -scale as f64 {
        return Numeric::new(BigInt::zero(), scale);
    }
    let kept = scale + weight.max(0.0) as i64 + GUARD_DIGITS;
    let multiply = |(a, a_places): &(BigInt, i64), (b, b_places): &(BigInt, i64)| {
        let product = a * b;
        let excess = ((product.bits() as f64 * std::f64::consts::LOG10_2) as i64 - kept).max(0);
        (shifted(&product, -excess), a_places + b_places - excess)
    };
    let factor = (base.digits().into_owned(), base.scale());
    let (digits, places) = (0..32).rev().fold((BigInt::from(1), 0), |power, bit| {
        let square = multiply(&power, &power);
        if exponent.unsigned_abs() >> bit & 1 == 1 { multiply(&square, &factor) } else { square }
    });
    if exponent >= 0 {
        finish(&digits, places, scale)
    } else {
        finish(&(shifted(&1.into(), places + scale + 1) / digits), scale + 1, scale)
    }
}

/// `exp(exponent * ln(base))`, for a positive base.
fn real_power(base: &Numeric, exponent: &Numeric) -> Result<Numeric> {
    let spread = exponent.decimal().1.max(0) + GUARD_DIGITS;
    let logarithm = |places: i64| {
        shifted(
            &(fixed_ln(base, places + spread) * &*exponent.digits()),
            -spread - exponent.scale(),
        )
    };
    let estimate = if spread > 4 * MAX_RESULT_SCALE {
        BigInt::from((base.cmp(&1.into()) as i64) * exponent.sign()) << 64
    } else {
        logarithm(8)
    };
    let size = estimate.to_f64().unwrap_or(f64::INFINITY) / 1e8;
    if size.abs() > MAX_EXPONENT {
        return if estimate.is_positive() {
            Err(overflow())
        } else {
            Numeric::new(BigInt::zero(), MAX_RESULT_SCALE)
        };
    }
    let weight = (size * LOG10_E) as i64;
    let scale = result_scale(weight, &[base, exponent]);
    let places = scale + weight.max(0) + GUARD_DIGITS;
    finish(&fixed_exp(&logarithm(places), places), places, scale)
}
