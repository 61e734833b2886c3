//! `numeric` as text, on the wire, in rows and in index keys, and its type modifier.

use std::fmt;
use std::str::FromStr;

use num_bigint::BigInt;
use smallvec::SmallVec;

use super::{MAX_SCALE, Numeric, Rounding, overflow, power_of_ten};
use crate::error::{Error, Result, bail, error};
use crate::types::key::{self, Key};
use crate::types::{
    Io, Type, TypmodRules, Value, invalid_binary, invalid_text, is_space, put, take,
};

// The sign word of the binary format. The last three also stand in the place of a stored scale.
const NEGATIVE: u16 = 0x4000;
const NAN: u16 = 0xC000;
const POSITIVE_INFINITY: u16 = 0xD000;
const NEGATIVE_INFINITY: u16 = 0xF000;

pub const IO: Io = Io {
    parse: |text, _, _| text.parse().map(Value::Numeric),
    print: |value, _, _, out| {
        put!(out, "{}", value.numeric());
        Ok(())
    },
    receive: |bytes, _, _| receive(bytes).map(Value::Numeric),
    send: |value, _, _, out| {
        send(value.numeric(), out);
        Ok(())
    },
};

/// `numeric(p, s)`. The typmod is 4 more than the precision in the upper half and the scale, a
/// signed number, in the lowest 11 bits.
pub const PRECISION: TypmodRules = TypmodRules {
    make: |arguments| {
        let (precision, scale) = match *arguments {
            [precision] => (precision, 0),
            [precision, scale] => (precision, scale),
            _ => bail!(INVALID_PARAMETER_VALUE, "invalid NUMERIC type modifier"),
        };
        if !(1..=1000).contains(&precision) {
            bail!(
                INVALID_PARAMETER_VALUE,
                "NUMERIC precision {precision} must be between 1 and 1000"
            );
        }
        if !(-1000..=1000).contains(&scale) {
            bail!(INVALID_PARAMETER_VALUE, "NUMERIC scale {scale} must be between -1000 and 1000");
        }
        Ok((precision << 16 | scale & 0x7FF) + 4)
    },
    show: |typmod| format!("({},{})", unpack(typmod).0, unpack(typmod).1),
    fit: |value, typmod, _| {
        let (precision, scale) = unpack(typmod);
        let rounded = value.numeric().rounded(scale, Rounding::Nearest)?;
        let max_whole_digits = precision - scale;
        let limit = if matches!(rounded, Numeric::Infinity { .. }) {
            "cannot hold an infinite value".to_owned()
        } else if rounded.sign() == 0 || rounded.whole_digits() <= max_whole_digits {
            return Ok(rounded.into());
        } else if max_whole_digits == 0 {
            "must round to an absolute value less than 1".to_owned()
        } else {
            format!("must round to an absolute value less than 10^{max_whole_digits}")
        };
        Err(error!(NUMERIC_VALUE_OUT_OF_RANGE, "numeric field overflow")
            .detail(format!("A field with precision {precision}, scale {scale} {limit}.")))
    },
    is_widening: |old, new| {
        let (old_precision, old_scale) = unpack(old);
        let (new_precision, new_scale) = unpack(new);
        old >= 0 && old_scale == new_scale && old_precision <= new_precision
    },
};

/// The precision and the scale.
fn unpack(typmod: i32) -> (i64, i64) {
    let packed = i64::from(typmod - 4);
    (packed >> 16, ((packed & 0x7FF) ^ 0x400) - 0x400)
}

impl FromStr for Numeric {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid = || invalid_text(Type::NUMERIC, text);
        let signed = text.trim_matches(is_space);
        let is_negative = signed.starts_with('-');
        let number = signed.strip_prefix(['-', '+']).unwrap_or(signed);
        if signed.eq_ignore_ascii_case("nan") {
            return Ok(Self::NaN);
        }
        if number.eq_ignore_ascii_case("inf") || number.eq_ignore_ascii_case("infinity") {
            return Ok(Self::Infinity { is_negative });
        }
        let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let mut digits = whole.bytes().chain(fraction.bytes());
        if whole.len() + fraction.len() == 0 || !digits.clone().all(|byte| byte.is_ascii_digit()) {
            return Err(invalid());
        }
        let scale =
            (fraction.len() as i64).saturating_sub(exponent.parse().map_err(|_| invalid())?);
        // These loose bounds keep the work small. `Self::new` has the exact ones.
        if scale.unsigned_abs() > 1 << 29
            || whole.trim_start_matches('0').len() + fraction.len() > 1 << 18
        {
            return Err(overflow());
        }

        let sign = if is_negative { -1 } else { 1 };
        let small = digits.try_fold(0i64, |value, digit| {
            value.checked_mul(10)?.checked_add((digit - b'0').into())
        });
        if let Some(digits) = small
            && (0..=MAX_SCALE).contains(&scale)
        {
            return Ok(Self::Small { digits: digits * sign, scale: scale as u16 });
        }
        let digits: BigInt = [whole, fraction].concat().parse().map_err(|_| invalid())?;
        Self::new(digits * sign, scale)
    }
}

impl fmt::Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.sign() < 0 { "-" } else { "" };
        match (self, self.decimal()) {
            (Self::NaN, _) => f.write_str("NaN"),
            (Self::Infinity { .. }, _) => write!(f, "{sign}Infinity"),
            (_, (digits, _)) if self.scale() == 0 => write!(f, "{sign}{digits}"),
            (_, (digits, whole @ 1..)) => {
                write!(f, "{sign}{}.{}", &digits[..whole as usize], &digits[whole as usize..])
            }
            (_, (digits, whole)) => write!(f, "{sign}0.{}{digits}", "0".repeat(-whole as usize)),
        }
    }
}

impl Numeric {
    fn special_code(&self) -> Option<u16> {
        match self {
            Self::NaN => Some(NAN),
            Self::Infinity { is_negative } => {
                Some(if *is_negative { NEGATIVE_INFINITY } else { POSITIVE_INFINITY })
            }
            _ => None,
        }
    }

    fn from_special_code(code: u16) -> Option<Self> {
        [Self::NaN, Self::Infinity { is_negative: false }, Self::Infinity { is_negative: true }]
            .into_iter()
            .find(|value| value.special_code() == Some(code))
    }

    /// The scale or the code of a special value, then the digits in two's complement, least
    /// significant byte first.
    pub fn to_stored(&self) -> SmallVec<[u8; 16]> {
        let mut bytes =
            SmallVec::from_slice(&self.special_code().unwrap_or(self.scale() as u16).to_le_bytes());
        match self {
            Self::Small { digits, .. } => {
                // The fewest bytes that hold the digits and a sign bit.
                let sign_bits = (digits ^ (digits >> 63)).leading_zeros() as usize;
                bytes.extend_from_slice(&digits.to_le_bytes()[..(72 - sign_bits) / 8]);
            }
            Self::Big { digits, .. } => bytes.extend(digits.to_signed_bytes_le()),
            _ => {}
        }
        bytes
    }

    /// The inverse of [`Self::to_stored`].
    #[inline]
    pub fn from_stored(mut bytes: &[u8]) -> Result<Self> {
        let scale = u16::from_le_bytes(take(&mut bytes)?);
        match bytes {
            [] => Self::from_special_code(scale).ok_or_else(invalid_binary),
            [low @ .., high] if low.len() < 8 => Ok(Self::Small {
                digits: low
                    .iter()
                    .rfold((*high as i8).into(), |value: i64, &byte| value << 8 | i64::from(byte)),
                scale,
            }),
            _ => Self::new(BigInt::from_signed_bytes_le(bytes), scale.into()),
        }
    }

    /// The digits and the scale in the first `length` bytes, which are 3 to 10. What follows them
    /// is ignored.
    #[inline(always)]
    pub fn small_from_stored(&[low, high, digits @ ..]: &[u8; 10], length: usize) -> (i64, u16) {
        let unused_bits = 8 * (10 - length);
        (i64::from_le_bytes(digits) << unused_bits >> unused_bits, u16::from_le_bytes([low, high]))
    }

    /// Appends bytes that sort as the value does: its class, how many digits stand before the
    /// point, and the digits. Trailing zeros are left out, so that equal values have equal keys.
    pub fn append_key(&self, out: &mut Key) {
        out.push((self.class() + 3) as u8);
        if self.class().abs() == 1 {
            let start = out.len();
            let (digits, whole) = self.decimal();
            key::append_integer(whole, out);
            key::append_bytes(digits.trim_end_matches('0').as_bytes(), out);
            if self.sign() < 0 {
                key::invert(&mut out[start..]);
            }
        }
    }
}

/// The binary format is a header, and then *groups*, which are digits in base 10,000. The header
/// has their count, the power of 10,000 of the first, the sign and the scale.
fn receive(mut bytes: &[u8]) -> Result<Numeric> {
    let mut word = || take(&mut bytes).map(u16::from_be_bytes);
    let count = word()?;
    let weight = word()? as i16;
    let sign = word()?;
    let scale = word()?;
    let groups = (0..count).map(|_| word()).collect::<Result<Vec<u16>>>()?;
    if let Some(special) = Numeric::from_special_code(sign) {
        return Ok(special);
    }
    if !bytes.is_empty()
        || !matches!(sign, 0 | NEGATIVE)
        || i64::from(scale) > MAX_SCALE
        || groups.iter().any(|&group| group > 9999)
    {
        return Err(invalid_binary());
    }

    let magnitude = groups.iter().fold(BigInt::ZERO, |value, &group| value * 10_000u16 + group);
    let digits = if sign == NEGATIVE { -magnitude } else { magnitude };
    // The groups may hold more places than the scale, or fewer.
    let excess = 4 * (i64::from(count) - 1 - i64::from(weight)) - i64::from(scale);
    let digits =
        if excess > 0 { digits / power_of_ten(excess) } else { digits * power_of_ten(-excess) };
    Numeric::new(digits, scale.into())
}

fn send(value: &Numeric, out: &mut Vec<u8>) {
    let (digits, whole) = value.decimal();
    let padded = "0".repeat((-whole).rem_euclid(4) as usize) + digits.trim_end_matches('0');
    let group = |digits: &[u8]| {
        digits
            .iter()
            .chain(b"000")
            .take(4)
            .fold(0, |group, digit| group * 10 + u16::from(digit - b'0'))
    };
    let groups: Vec<u16> =
        if digits == "0" { Vec::new() } else { padded.as_bytes().chunks(4).map(group).collect() };
    let sign = value.special_code().unwrap_or(if value.sign() < 0 { NEGATIVE } else { 0 });
    // PostgreSQL sends this for an infinity.
    let scale = if matches!(value, Numeric::Infinity { .. }) { 32 } else { value.scale() as u16 };
    let header = [groups.len() as u16, value.leading_group().0 as u16, sign, scale];
    out.extend(header.into_iter().chain(groups).flat_map(u16::to_be_bytes));
}
