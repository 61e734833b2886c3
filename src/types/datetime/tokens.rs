//! Splits the text of a date, a time or an interval into fields.

use super::{HOUR, MINUTE, SECOND};
use crate::error::{Error, error};
use crate::types::Type;

const MAX_FIELDS: usize = 25;

/// What a token looks like. What it means is decided later.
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

/// Why a text cannot be read. It becomes an error where the type and the whole text are known.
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

/// Splits a text into tokens, in lower case and without spaces. `is_keyword` tells the words that
/// end where a digit begins, as the `t` in `2020-01-01t10:00`.
pub fn split(text: &str, is_keyword: fn(&str) -> bool) -> Parsed<Vec<(Shape, String)>> {
    let text = text.to_ascii_lowercase();
    let scanner = Scanner(&text);
    let mut tokens = Vec::new();
    let mut start = 0;
    while start < text.len() {
        let (shape, end) = match scanner.peek(start) {
            b'0'..=b'9' => scanner.numeric(start),
            b'.' => (Shape::Number, scanner.digits(start + 1)),
            b'a'..=b'z' => scanner.word(start, is_keyword),
            b'+' | b'-' => scanner.signed(start)?,
            byte if byte.is_ascii_whitespace() || byte.is_ascii_punctuation() => {
                start += 1;
                continue;
            }
            _ => return Err(Fault::Syntax),
        };
        tokens.push((shape, text[start..end].split_ascii_whitespace().collect()));
        if tokens.len() > MAX_FIELDS {
            return Err(Fault::Syntax);
        }
        start = end;
    }
    Ok(tokens)
}

/// Finds the shape and the end of the token that starts at some byte of a text.
struct Scanner<'a>(&'a str);

impl Scanner<'_> {
    /// Zero past the end.
    fn peek(&self, at: usize) -> u8 {
        self.0.as_bytes().get(at).copied().unwrap_or(0)
    }

    fn skip(&self, mut at: usize, accept: impl Fn(u8) -> bool) -> usize {
        while accept(self.peek(at)) {
            at += 1;
        }
        at
    }

    fn digits(&self, at: usize) -> usize {
        self.skip(at, |byte| byte.is_ascii_digit())
    }

    fn letters(&self, at: usize) -> usize {
        self.skip(at, |byte| byte.is_ascii_alphabetic())
    }

    fn numeric(&self, start: usize) -> (Shape, usize) {
        let at = self.digits(start);
        let mark = self.peek(at);
        let next = self.peek(at + 1);
        match mark {
            b':' => (Shape::Clock, self.skip(at, |byte| matches!(byte, b'0'..=b'9' | b':' | b'.'))),
            b'-' | b'/' | b'.' if next.is_ascii_digit() => {
                let end = self.digits(at + 1);
                if self.peek(end) == mark {
                    (Shape::Compound, self.skip(end, |byte| byte.is_ascii_digit() || byte == mark))
                } else if mark == b'.' {
                    (Shape::Number, end)
                } else {
                    (Shape::Compound, end)
                }
            }
            b'.' if !next.is_ascii_alphabetic() => (Shape::Number, at + 1),
            // As in `8-jan-1999`.
            b'-' | b'/' | b'.' => (
                Shape::Compound,
                self.skip(at, |byte| byte.is_ascii_alphanumeric() || byte == mark),
            ),
            _ => (Shape::Number, at),
        }
    }

    fn word(&self, start: usize, is_keyword: fn(&str) -> bool) -> (Shape, usize) {
        let end = self.letters(start);
        let goes_on = match self.peek(end) {
            b'-' | b'/' | b'.' => true,
            b'+' | b'0'..=b'9' => !is_keyword(&self.0[start..end]),
            _ => false,
        };
        if !goes_on {
            return (Shape::Word, end);
        }
        let is_part = |byte: u8| byte.is_ascii_alphanumeric() || b"+-/_.:".contains(&byte);
        (Shape::Compound, self.skip(end, is_part))
    }

    fn signed(&self, start: usize) -> Parsed<(Shape, usize)> {
        let at = self.skip(start + 1, |byte| byte.is_ascii_whitespace());
        let is_part = |byte| matches!(byte, b'0'..=b'9' | b':' | b'.' | b'-');
        match self.peek(at) {
            b'0'..=b'9' => Ok((Shape::Signed, self.skip(at, is_part))),
            b'a'..=b'z' => Ok((Shape::Word, self.letters(at))),
            _ => Err(Fault::Syntax),
        }
    }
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

/// A fraction of a unit, rounded to microseconds.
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
