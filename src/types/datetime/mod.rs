//! Dates, times, timestamps and intervals, in the proleptic Gregorian calendar.
//!
//! A date counts days from 2000-01-01, a timestamp microseconds from its midnight, and a time
//! microseconds from any midnight. These are the counts of PostgreSQL's binary format, and they
//! compare as plain integers. The ends of each integer range stand for the infinities.
//!
//! A `timestamptz` counts in UTC and holds no zone. The session's zone comes in only when it is
//! read or printed. Offsets are in seconds east of Greenwich.
//!
//! Text is read in three steps:
//!
//! ```text
//!             'Jan 2 2000 1:00 pm +01'
//! tokens      Word jan, Number 2, Number 2000, Clock 1:00, Word pm, Signed +01
//! fields      month 1, day 2, year 2000, time 1:00, afternoon, offset 3600
//! value       one day and twelve hours, in microseconds
//! ```
//!
//! | Files | Hold |
//! |---|---|
//! | this one | The units, the limits, and each type's formats |
//! | `tokens`, `parse`, `print` | Dates and times as text |
//! | `calendar`, `zone` | Days to years and months; UTC to wall-clock time |
//! | `interval` and `interval_*` | Intervals, their typmod and their text |

pub mod calendar;
mod interval;
pub mod interval_fields;
mod interval_parse;
mod interval_print;
mod parse;
mod print;
mod tokens;
mod zone;

use std::time::{SystemTime, UNIX_EPOCH};

pub use interval::{INTERVAL, INTERVAL_FIELDS, Interval};
pub use interval_parse::{Unit, unit_named};
pub use interval_print::IntervalStyle;
pub use print::{DateOrder, DateStyle, date_text, offset_text, time_text, timestamp_text};
pub use zone::Zone;

use super::io::{print_text, send_bytes};
use super::scalar::INTEGER;
use super::{Io, Type, TypmodRules, Value, exactly, take};
use crate::error::{Error, Result, bail, error};

pub const SECOND: i64 = 1_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
/// 1970-01-01 as a timestamp.
pub const UNIX_ORIGIN: i64 = -10_957 * DAY;
/// The date of Julian day 0, which is the first that can be stored.
pub const FIRST_DATE: i64 = -2_451_545;
/// The first date that is too late, in the year 5874898.
const END_DATE: i64 = 2_145_031_949;
/// The first timestamp that is too late, in the year 294277.
const END_TIMESTAMP: i64 = 106_751_983 * DAY;
pub const DATE_INFINITY: i64 = i32::MAX as i64;
pub const DATE_NEGATIVE_INFINITY: i64 = i32::MIN as i64;

pub fn timestamp_of(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as i64) + UNIX_ORIGIN
}

/// The present moment, as a `timestamptz`.
pub fn clock() -> i64 {
    timestamp_of(SystemTime::now())
}

pub fn is_finite_date(date: i64) -> bool {
    date != DATE_INFINITY && date != DATE_NEGATIVE_INFINITY
}

pub fn is_finite(timestamp: i64) -> bool {
    timestamp != i64::MAX && timestamp != i64::MIN
}

pub fn out_of_range(what: &str) -> Error {
    error!(DATETIME_FIELD_OVERFLOW, "{what} out of range")
}

/// Checks a computed date against the range of finite ones.
pub fn checked_date(date: i64) -> Result<i64> {
    if (FIRST_DATE..END_DATE).contains(&date) { Ok(date) } else { Err(out_of_range("date")) }
}

/// Checks a computed timestamp against the range of finite ones.
pub fn checked_timestamp(micros: i128) -> Result<i64> {
    match i64::try_from(micros) {
        Ok(timestamp) if (FIRST_DATE * DAY..END_TIMESTAMP).contains(&timestamp) => Ok(timestamp),
        _ => Err(out_of_range("timestamp")),
    }
}

/// Rounds microseconds to `precision` places of a second.
fn round_micros(micros: i64, precision: i32) -> i64 {
    let step = 10i64.pow(6 - precision.clamp(0, 6) as u32);
    if is_finite(micros) {
        micros.saturating_add(micros.signum() * (step / 2)) / step * step
    } else {
        micros
    }
}

/// A `timetz`. It is stored as bytes that sort by the time in UTC, and then by zone.
#[derive(Debug, Clone, Copy)]
pub struct ZonedTime {
    pub time: i64,
    /// Seconds east of Greenwich.
    pub offset: i32,
}

impl From<ZonedTime> for Value {
    fn from(ZonedTime { time, offset }: ZonedTime) -> Self {
        let utc = time - i64::from(offset) * SECOND;
        // Flipping the sign bits makes the numbers sort as unsigned bytes.
        [&(utc ^ i64::MIN).to_be_bytes()[..], &(-offset ^ i32::MIN).to_be_bytes()].concat().into()
    }
}

impl From<&Value> for ZonedTime {
    fn from(value: &Value) -> Self {
        let bytes = &mut value.bytes();
        let utc = i64::from_be_bytes(take(bytes).expect("a timetz")) ^ i64::MIN;
        let offset = -(i32::from_be_bytes(take(bytes).expect("a timetz")) ^ i32::MIN);
        Self { time: utc + i64::from(offset) * SECOND, offset }
    }
}

pub const DATE: Io = Io {
    parse: |text, _, env| parse::date(text, env).map(Value::Int),
    print: |value, _, env, out| {
        print_text(&print::date_text(value.int(), env.styles().date_style), out)
    },
    receive: |bytes, _, _| match i32::from_be_bytes(exactly(bytes)?).into() {
        date if is_finite_date(date) => checked_date(date).map(Value::Int),
        infinity => Ok(Value::Int(infinity)),
    },
    ..INTEGER
};

/// Serves `timestamptz` too.
pub const TIMESTAMP: Io = Io {
    parse: |text, ty, env| parse::timestamp(text, ty, env).map(Value::Int),
    print: |value, ty, env, out| {
        let styles = env.styles();
        let zone = if ty == Type::TIMESTAMPTZ { Some(&styles.zone) } else { None };
        print_text(&timestamp_text(value.int(), zone, styles.date_style), out)
    },
    receive: |bytes, _, _| match i64::from_be_bytes(exactly(bytes)?) {
        timestamp if is_finite(timestamp) => checked_timestamp(timestamp.into()).map(Value::Int),
        infinity => Ok(Value::Int(infinity)),
    },
    ..INTEGER
};

pub const TIME: Io = Io {
    parse: |text, ty, env| Ok(Value::Int(parse::time(text, ty, env)?.time)),
    print: |value, _, _, out| print_text(&print::time_text(value.int()), out),
    receive: |bytes, _, _| checked_time(i64::from_be_bytes(exactly(bytes)?)).map(Value::Int),
    ..INTEGER
};

pub const TIMETZ: Io = Io {
    parse: |text, ty, env| parse::time(text, ty, env).map(Value::from),
    print: |value, _, _, out| {
        let ZonedTime { time, offset } = value.into();
        print_text(&(print::time_text(time) + &offset_text(offset, false)), out)
    },
    receive: |mut bytes, _, _| {
        let time = checked_time(i64::from_be_bytes(take(&mut bytes)?))?;
        let west = i32::from_be_bytes(exactly(bytes)?);
        if west.unsigned_abs() >= 16 * 3600 {
            bail!(INVALID_TIME_ZONE_DISPLACEMENT_VALUE, "time zone displacement out of range");
        }
        Ok(ZonedTime { time, offset: -west }.into())
    },
    send: |value, _, _, out| {
        let ZonedTime { time, offset } = value.into();
        send_bytes(&[&time.to_be_bytes()[..], &(-offset).to_be_bytes()].concat(), out)
    },
};

fn checked_time(time: i64) -> Result<i64> {
    if (0..=DAY).contains(&time) { Ok(time) } else { Err(out_of_range("time")) }
}

/// The typmod of a time or a timestamp, which is its places of a second.
pub const PRECISION: TypmodRules = TypmodRules {
    make: |arguments| match *arguments {
        [precision @ 0..=i32::MAX] => Ok(precision.min(6)),
        [precision] => bail!(INVALID_PARAMETER_VALUE, "precision {precision} must not be negative"),
        _ => bail!(INVALID_PARAMETER_VALUE, "invalid type modifier"),
    },
    show: |precision| format!("({precision})"),
    fit: |value, precision, _| Ok(Value::Int(round_micros(value.int(), precision))),
    is_widening: |old, new| new >= 6 || (0..=new).contains(&old),
};

pub const TIMETZ_PRECISION: TypmodRules = TypmodRules {
    fit: |value, precision, _| {
        let ZonedTime { time, offset } = (&value).into();
        Ok(ZonedTime { time: round_micros(time, precision), offset }.into())
    },
    ..PRECISION
};
