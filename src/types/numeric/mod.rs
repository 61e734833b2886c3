//! `numeric`: exact decimals of any size.
//!
//! A value is an integer, its *digits*, and a count of decimal places, its *scale*: `1.50` is 150
//! at scale 2. The scale is part of the value's look, not of its identity, so `1.0` equals `1.00`.
//!
//! Most values' digits fit an `i64`. Addition, multiplication and comparison try that inline, with
//! no allocation, and on overflow fall back to a big integer. A result is always held in the small
//! form if it fits.
//!
//! PostgreSQL counts in base 10,000. That shows in the binary format and in the scale of a
//! quotient, which is why [`Numeric::leading_group`] exists.
//!
//! This file has the arithmetic, and `format` the formats and the typmod.

mod format;

use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::Arc;

pub use format::{IO, PRECISION};
use num_bigint::BigInt;
use num_integer::Integer;
use num_traits::{Signed, ToPrimitive, Zero};

use crate::error::{Error, Result, bail, error};

/// The most digits after the point.
pub const MAX_SCALE: i64 = 16_383;
/// The most digits before the point.
pub const MAX_WHOLE_DIGITS: i64 = 131_072;
/// Inexact results get at least this many significant digits, and at most this many places.
pub const MIN_SIGNIFICANT_DIGITS: i64 = 16;
pub const MAX_RESULT_SCALE: i64 = 1000;

/// The powers of ten that fit an `i64`.
const SMALL_POWERS: [i64; 19] = {
    let mut powers = [1; 19];
    let mut exponent = 1;
    while exponent < powers.len() {
        powers[exponent] = 10 * powers[exponent - 1];
        exponent += 1;
    }
    powers
};

#[derive(Debug, Clone)]
pub enum Numeric {
    /// `digits / 10^scale`.
    Small {
        digits: i64,
        scale: u16,
    },
    /// Only for digits that do not fit `Small`.
    Big {
        digits: Arc<BigInt>,
        scale: u16,
    },
    Infinity {
        is_negative: bool,
    },
    NaN,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rounding {
    /// Halves go away from zero.
    Nearest,
    TowardZero,
    Up,
    Down,
}

pub fn power_of_ten(exponent: i64) -> BigInt {
    BigInt::from(10).pow(exponent as u32)
}

pub fn overflow() -> Error {
    error!(NUMERIC_VALUE_OUT_OF_RANGE, "value overflows numeric format")
}

pub fn division_by_zero() -> Error {
    error!(DIVISION_BY_ZERO, "division by zero")
}

pub fn rounded_quotient(dividend: &BigInt, divisor: &BigInt, rounding: Rounding) -> BigInt {
    let (quotient, remainder) = dividend.div_rem(divisor);
    let sign = remainder.signum() * divisor.signum();
    let is_raised = match rounding {
        Rounding::Nearest => remainder.magnitude() * 2u8 >= *divisor.magnitude(),
        Rounding::TowardZero => false,
        Rounding::Up => sign.is_positive(),
        Rounding::Down => sign.is_negative(),
    };
    if is_raised { quotient + sign } else { quotient }
}

/// Whether too many digits stand before the point. The count of bits tells that to within one
/// digit, so only a value near the limit pays for the exact test.
fn is_too_large(digits: &BigInt, scale: i64) -> bool {
    let estimate = digits.bits() as f64 * std::f64::consts::LOG10_2 - scale as f64;
    let limit = MAX_WHOLE_DIGITS as f64;
    if estimate <= limit || digits.is_zero() {
        return false;
    }
    estimate > limit + 1.0 || digits.abs() >= power_of_ten(MAX_WHOLE_DIGITS + scale)
}

impl From<i64> for Numeric {
    fn from(digits: i64) -> Self {
        Self::Small { digits, scale: 0 }
    }
}

impl Numeric {
    pub const ZERO: Self = Self::Small { digits: 0, scale: 0 };

    /// `digits / 10^scale`, where the scale may be negative.
    pub fn new(digits: BigInt, scale: i64) -> Result<Self> {
        if scale > MAX_SCALE || is_too_large(&digits, scale) {
            return Err(overflow());
        }
        let digits =
            if scale < 0 && !digits.is_zero() { digits * power_of_ten(-scale) } else { digits };
        let scale = scale.max(0) as u16;
        Ok(match digits.to_i64() {
            Some(digits) => Self::Small { digits, scale },
            None => Self::Big { digits: Arc::new(digits), scale },
        })
    }

    pub fn is_finite(&self) -> bool {
        matches!(self, Self::Small { .. } | Self::Big { .. })
    }

    pub fn is_nan(&self) -> bool {
        matches!(self, Self::NaN)
    }

    pub fn scale(&self) -> i64 {
        match *self {
            Self::Small { scale, .. } | Self::Big { scale, .. } => scale.into(),
            _ => 0,
        }
    }

    /// -1, 0 or 1. NaN has 0.
    pub fn sign(&self) -> i64 {
        match self {
            Self::Small { digits, .. } => digits.signum(),
            Self::Big { digits, .. } if digits.is_negative() => -1,
            Self::Infinity { is_negative: true } => -1,
            Self::Big { .. } | Self::Infinity { is_negative: false } => 1,
            Self::NaN => 0,
        }
    }

    /// The value times `10^scale`, which is no less than its own scale.
    pub fn digits_at(&self, scale: i64) -> Cow<'_, BigInt> {
        let digits = match self {
            Self::Small { digits, .. } => Cow::Owned(BigInt::from(*digits)),
            Self::Big { digits, .. } => Cow::Borrowed(&**digits),
            _ => Cow::Owned(BigInt::zero()),
        };
        if scale == self.scale() {
            digits
        } else {
            Cow::Owned(&*digits * power_of_ten(scale - self.scale()))
        }
    }

    pub fn digits(&self) -> Cow<'_, BigInt> {
        self.digits_at(self.scale())
    }

    /// Both values' digits at the greater scale, if they fit.
    #[inline]
    fn align_small(&self, other: &Self) -> Option<(i64, i64, u16)> {
        let (
            &Self::Small { digits: a, scale: a_scale },
            &Self::Small { digits: b, scale: b_scale },
        ) = (self, other)
        else {
            return None;
        };
        if a_scale == b_scale {
            return Some((a, b, a_scale));
        }
        let scale = a_scale.max(b_scale);
        let raise = |digits: i64, from: u16| {
            digits.checked_mul(*SMALL_POWERS.get(usize::from(scale - from))?)
        };
        Some((raise(a, a_scale)?, raise(b, b_scale)?, scale))
    }

    /// The result where an operand is not finite, which floats have rules for.
    fn non_finite_result(&self, other: &Self, operation: fn(f64, f64) -> f64) -> Option<Self> {
        let stand_in = |value: &Self| match value {
            Self::NaN => f64::NAN,
            Self::Infinity { .. } => value.sign() as f64 * f64::INFINITY,
            _ => value.sign() as f64,
        };
        if self.is_finite() && other.is_finite() {
            return None;
        }
        Some(match operation(stand_in(self), stand_in(other)) {
            result if result.is_nan() => Self::NaN,
            result if result.is_infinite() => Self::Infinity { is_negative: result < 0.0 },
            _ => Self::ZERO,
        })
    }

    pub fn negated(&self) -> Self {
        match self {
            Self::Infinity { is_negative } => Self::Infinity { is_negative: !is_negative },
            Self::NaN => Self::NaN,
            &Self::Small { digits, scale } if digits != i64::MIN => {
                Self::Small { digits: -digits, scale }
            }
            _ => Self::new(-&*self.digits(), self.scale()).expect("the size is the same"),
        }
    }

    pub fn abs(&self) -> Self {
        if self.sign() < 0 { self.negated() } else { self.clone() }
    }

    #[inline]
    pub fn plus(&self, other: &Self) -> Result<Self> {
        let small = self
            .align_small(other)
            .and_then(|(a, b, scale)| Some(Self::Small { digits: a.checked_add(b)?, scale }));
        small.map_or_else(|| self.plus_large(other), Ok)
    }

    fn plus_large(&self, other: &Self) -> Result<Self> {
        if let Some(sum) = self.non_finite_result(other, |a, b| a + b) {
            return Ok(sum);
        }
        let scale = self.scale().max(other.scale());
        Self::new(&*self.digits_at(scale) + &*other.digits_at(scale), scale)
    }

    /// Adds in place, which is what a running sum does for each row.
    #[inline]
    pub fn add(&mut self, other: &Self) -> Result<()> {
        match (&mut *self, other) {
            (Self::Small { digits, scale }, Self::Small { digits: more, scale: other_scale })
                if scale == other_scale
                    && let Some(sum) = digits.checked_add(*more) =>
            {
                *digits = sum
            }
            _ => *self = self.plus(other)?,
        }
        Ok(())
    }

    #[inline]
    pub fn minus(&self, other: &Self) -> Result<Self> {
        let small = self
            .align_small(other)
            .and_then(|(a, b, scale)| Some(Self::Small { digits: a.checked_sub(b)?, scale }));
        small.map_or_else(|| self.plus_large(&other.negated()), Ok)
    }

    #[inline]
    pub fn times(&self, other: &Self) -> Result<Self> {
        let scale = self.scale() + other.scale();
        if let (Self::Small { digits: a, .. }, Self::Small { digits: b, .. }) = (self, other)
            && scale <= MAX_SCALE
            && let Some(digits) = a.checked_mul(*b)
        {
            return Ok(Self::Small { digits, scale: scale as u16 });
        }
        self.times_large(other, scale)
    }

    fn times_large(&self, other: &Self, scale: i64) -> Result<Self> {
        if let Some(product) = self.non_finite_result(other, |a, b| a * b) {
            return Ok(product);
        }
        let excess = (scale - MAX_SCALE).max(0);
        let product = &*self.digits() * &*other.digits();
        let digits = rounded_quotient(&product, &power_of_ten(excess), Rounding::Nearest);
        Self::new(digits, scale - excess)
    }

    /// Divides, to as many places as PostgreSQL gives. They follow from the operands' digits in
    /// base 10,000.
    pub fn divided_by(&self, divisor: &Self) -> Result<Self> {
        let (weight, first) = self.leading_group();
        let (divisor_weight, divisor_first) = divisor.leading_group();
        let quotient_weight = weight - divisor_weight - i64::from(first <= divisor_first);
        let scale =
            (MIN_SIGNIFICANT_DIGITS - 4 * quotient_weight).max(self.scale()).max(divisor.scale());
        self.quotient(divisor, scale.min(MAX_RESULT_SCALE), Rounding::Nearest)
    }

    /// Divides, to `scale` places.
    pub fn quotient(&self, divisor: &Self, scale: i64, rounding: Rounding) -> Result<Self> {
        if divisor.is_finite() && divisor.sign() == 0 && !self.is_nan() {
            return Err(division_by_zero());
        }
        if let Some(quotient) = self.non_finite_result(divisor, |a, b| a / b) {
            return Ok(quotient);
        }
        let common = self.scale().max(divisor.scale());
        let dividend = self.digits_at(common + scale);
        Self::new(rounded_quotient(&dividend, &divisor.digits_at(common), rounding), scale)
    }

    pub fn remainder(&self, divisor: &Self) -> Result<Self> {
        let quotient = self.quotient(divisor, 0, Rounding::TowardZero)?;
        match divisor {
            Self::Infinity { .. } if self.is_finite() => Ok(self.clone()),
            _ => self.minus(&quotient.times(divisor)?),
        }
    }

    /// Rounds or pads to exactly `scale` places. A negative scale rounds left of the point.
    pub fn rounded(&self, scale: i64, rounding: Rounding) -> Result<Self> {
        match scale.cmp(&self.scale()) {
            _ if !self.is_finite() => Ok(self.clone()),
            Ordering::Equal => Ok(self.clone()),
            Ordering::Greater => {
                self.plus(&Self::Small { digits: 0, scale: scale.min(MAX_SCALE) as u16 })
            }
            Ordering::Less => {
                let scale = scale.max(-MAX_WHOLE_DIGITS - 1);
                let divisor = power_of_ten(self.scale() - scale);
                Self::new(rounded_quotient(&self.digits(), &divisor, rounding), scale)
            }
        }
    }

    /// Rounds to the nearest integer. `None` if that does not fit. `type_name` is for the error
    /// that NaN and the infinities get.
    pub fn to_integer(&self, type_name: &str) -> Result<Option<i64>> {
        match self.rounded(0, Rounding::Nearest)? {
            Self::Small { digits, .. } => Ok(Some(digits)),
            Self::Big { .. } => Ok(None),
            Self::Infinity { .. } => {
                bail!(FEATURE_NOT_SUPPORTED, "cannot convert infinity to {type_name}")
            }
            Self::NaN => bail!(FEATURE_NOT_SUPPORTED, "cannot convert NaN to {type_name}"),
        }
    }

    /// The decimal digits without sign or point, and how many of them stand before the point, which
    /// may be negative.
    pub fn decimal(&self) -> (String, i64) {
        let digits = match self {
            Self::Small { digits, .. } => digits.unsigned_abs().to_string(),
            _ => self.digits().magnitude().to_string(),
        };
        let whole = digits.len() as i64 - self.scale();
        (digits, whole)
    }

    /// The second part of [`Self::decimal`].
    pub fn whole_digits(&self) -> i64 {
        match self {
            Self::Small { digits, scale } => {
                i64::from(digits.unsigned_abs().checked_ilog10().unwrap_or(0)) + 1
                    - i64::from(*scale)
            }
            _ => self.decimal().1,
        }
    }

    /// The weight and the value of the first digit in base 10,000.
    pub fn leading_group(&self) -> (i64, u16) {
        if self.sign() == 0 || !self.is_finite() {
            return (0, 0);
        }
        let (digits, whole) = self.decimal();
        let group = digits.bytes().chain([b'0'; 3]).take((whole - 1).rem_euclid(4) as usize + 1);
        let value = group.fold(0, |value, digit| value * 10 + u16::from(digit - b'0'));
        ((whole - 1).div_euclid(4), value)
    }

    /// The fewest places that hold the value exactly.
    pub fn min_scale(&self) -> i64 {
        let (digits, whole) = self.decimal();
        if self.sign() == 0 {
            0
        } else {
            (digits.trim_end_matches('0').len() as i64 - whole).max(0)
        }
    }

    /// Orders the kinds of value, from negative infinity to NaN.
    fn class(&self) -> i64 {
        match self {
            Self::NaN => 3,
            Self::Infinity { .. } => 2 * self.sign(),
            _ => self.sign(),
        }
    }
}

impl Ord for Numeric {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.align_small(other).map_or_else(|| self.compare_large(other), |(a, b, _)| a.cmp(&b))
    }
}

impl Numeric {
    fn compare_large(&self, other: &Self) -> Ordering {
        let scale = self.scale().max(other.scale());
        self.class()
            .cmp(&other.class())
            .then_with(|| self.digits_at(scale).cmp(&other.digits_at(scale)))
    }
}

impl PartialOrd for Numeric {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Numeric {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Numeric {}
