//! Splits the text of a date, a time or an interval into fields.

use super::{HOUR, MINUTE, SECOND};
use crate::error::{Error, error};
use crate::types::Type;

const MAX_FIELDS: usize = 25;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// Digits, perhaps with a point.
    Number,
    /// Digits with colons.
    Clock,
    /// A sign and then a number or a clock.
    Signed,
    /// Letters, perhaps after a sign.
    Word,
    /// Parts joined by punctuation: a date, or the name of a zone.
    Compound,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fault {
    Syntax,
    FieldRange,
    Displacement,
    IntervalRange,
    UnknownZone(String),
}

pub type Parsed<T> = Result<T, Fault>;

impl Fault {
    pub fn into_error(self, ty: Type, text: &str) -> Error {
        let name = ty.info().sql_name.trim_end_matches(" without time zone");
        match self {
            Self::Syntax => {
                error!(INVALID_DATETIME_FORMAT, "invalid input syntax for type {name}: \"{text}\"")
            }
            Self::FieldRange if ty != Type::INTERVAL => {
                error!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{text}\"")
            }
            Self::FieldRange | Self::IntervalRange => {
                error!(INTERVAL_FIELD_OVERFLOW, "interval field value out of range: \"{text}\"")
            }
            Self::Displacement => {
                error!(
                    INVALID_TIME_ZONE_DISPLACEMENT_VALUE,
                    "time zone displacement out of range: \"{text}\""
                )
            }
            Self::UnknownZone(zone) => {
                error!(INVALID_PARAMETER_VALUE, "time zone \"{zone}\" not recognized")
            }
        }
    }
}

/// `is_keyword` tells the words that end where a digit begins, as the `t` in `2020-01-01t10:00`.
pub fn split(text: &str, is_keyword: impl Fn(&str) -> bool) -> Parsed<Vec<(Shape, String)>> {
    let text = text.to_ascii_lowercase();
    let bytes = text.as_bytes();
    let peek = |at: usize| bytes.get(at).copied().unwrap_or(0);
    let skip = |from: usize, accept: &dyn Fn(u8) -> bool| {
        (from..).find(|&at| !accept(peek(at))).unwrap_or(from)
    };
    let digits = |from| skip(from, &|byte| byte.is_ascii_digit());
    let letters = |from| skip(from, &|byte| byte.is_ascii_alphabetic());
    let (mut fields, mut start) = (Vec::new(), 0);
    while start < bytes.len() {
        let (shape, end) = match bytes[start] {
            b'0'..=b'9' => match (digits(start), peek(digits(start))) {
                (at, b':') => {
                    (Shape::Clock, skip(at, &|byte| matches!(byte, b'0'..=b'9' | b':' | b'.')))
                }
                (at, mark @ (b'-' | b'/' | b'.')) if peek(at + 1).is_ascii_digit() => {
                    match digits(at + 1) {
                        end if peek(end) == mark => (
                            Shape::Compound,
                            skip(end, &|byte| byte.is_ascii_digit() || byte == mark),
                        ),
                        end => (if mark == b'.' { Shape::Number } else { Shape::Compound }, end),
                    }
                }
                (at, b'.') if !peek(at + 1).is_ascii_alphabetic() => (Shape::Number, at + 1),
                (at, mark @ (b'-' | b'/' | b'.')) => (
                    Shape::Compound,
                    skip(at, &|byte| byte.is_ascii_alphanumeric() || byte == mark),
                ),
                (end, _) => (Shape::Number, end),
            },
            b'.' => (Shape::Number, digits(start + 1)),
            b'a'..=b'z' => match (letters(start), peek(letters(start))) {
                (end, next)
                    if matches!(next, b'-' | b'/' | b'.')
                        || matches!(next, b'+' | b'0'..=b'9') && !is_keyword(&text[start..end]) =>
                {
                    (
                        Shape::Compound,
                        skip(end, &|byte| {
                            byte.is_ascii_alphanumeric() || b"+-/_.:".contains(&byte)
                        }),
                    )
                }
                (end, _) => (Shape::Word, end),
            },
            b'+' | b'-' => match skip(start + 1, &|byte| byte.is_ascii_whitespace()) {
                at if peek(at).is_ascii_digit() => (
                    Shape::Signed,
                    skip(at, &|byte| matches!(byte, b'0'..=b'9' | b':' | b'.' | b'-')),
                ),
                at if peek(at).is_ascii_alphabetic() => (Shape::Word, letters(at)),
                _ => return Err(Fault::Syntax),
            },
            byte if byte.is_ascii_whitespace() || byte.is_ascii_punctuation() => {
                start += 1;
                continue;
            }
            _ => return Err(Fault::Syntax),
        };
        fields.push((shape, text[start..end].split_ascii_whitespace().collect()));
        if fields.len() > MAX_FIELDS {
            return Err(Fault::Syntax);
        }
        start = end;
    }
    Ok(fields)
}

pub fn whole_number(digits: &str) -> Parsed<i64> {
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(Fault::Syntax);
    }
    digits.parse().map_err(|_| Fault::FieldRange)
}

/// The digits before the point, and the fraction if there is a point.
pub fn split_fraction(number: &str) -> Parsed<(&str, Option<f64>)> {
    match number.split_once('.') {
        None => Ok((number, None)),
        Some((whole, places)) => {
            Ok((whole, Some(format!("0.{places}0").parse().map_err(|_| Fault::Syntax)?)))
        }
    }
}

pub fn micros_of(fraction: Option<f64>, unit: i64) -> i64 {
    (fraction.unwrap_or(0.0) * unit as f64).round_ties_even() as i64
}

/// `h:m`, `h:m:s` or `m:s.f` in microseconds. With `is_minutes_first`, two parts are always minutes
/// and seconds.
pub fn clock(text: &str, is_minutes_first: bool) -> Parsed<i128> {
    let (whole, fraction) = split_fraction(text)?;
    let parts =
        whole.split(':').map(|part| if part.is_empty() { Ok(0) } else { whole_number(part) });
    let (hours, minutes, seconds) = match parts.collect::<Parsed<Vec<_>>>()?[..] {
        [minutes, seconds] if is_minutes_first || fraction.is_some() => (0, minutes, seconds),
        [hours, minutes] => (hours, minutes, 0),
        [hours, minutes, seconds] => (hours, minutes, seconds),
        _ => return Err(Fault::Syntax),
    };
    if minutes > 59 || seconds > 60 {
        return Err(Fault::FieldRange);
    }
    Ok(i128::from(hours) * i128::from(HOUR)
        + i128::from(minutes * MINUTE + seconds * SECOND + micros_of(fraction, SECOND)))
}
