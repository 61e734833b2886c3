//! An interval keeps months, days and time apart, because none is a fixed multiple of the next.

use super::interval_fields as field;
use super::{DAY, HOUR, MINUTE, out_of_range, round_micros};
use crate::error::{Result, bail};
use crate::types::io::{print_text, send_bytes};
use crate::types::{Io, NO_TYPMOD, TypmodRules, Value, exactly, put, take};

/// The lower half of a typmod that sets no precision, and so also the mask of that half.
const FULL_PRECISION: i32 = 0xFFFF;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

pub const INTERVAL: Io = Io {
    parse: |text, _, env| {
        Interval::parse(text, NO_TYPMOD, env.styles().interval_style).map(Value::Interval)
    },
    print: |value, _, env, out| {
        print_text(&value.interval().to_text(env.styles().interval_style), out)
    },
    receive: |bytes, _, _| Interval::from_bytes(bytes).map(Value::Interval),
    send: |value, _, _, out| send_bytes(&value.interval().to_bytes(), out),
};

/// The typmod has the mask of fields in its upper half, and the precision in the lower.
pub const INTERVAL_FIELDS: TypmodRules = TypmodRules {
    make: |arguments| match *arguments {
        [field::ALL] => Ok(NO_TYPMOD),
        [fields @ 1..=field::ALL] => Ok(fields << 16 | FULL_PRECISION),
        [fields @ 1..=field::ALL, precision @ 0..=i32::MAX] => Ok(fields << 16 | precision.min(6)),
        _ => bail!(INVALID_PARAMETER_VALUE, "invalid INTERVAL type modifier"),
    },
    show: typmod_text,
    fit: |value, typmod, _| Ok(truncate(value.interval(), typmod).into()),
    is_widening: |old, new| resolution(new) >= resolution(old),
};

/// Writes a typmod as in ` day to second(3)`.
fn typmod_text(typmod: i32) -> String {
    const NAMES: [(i32, &str); 6] = [
        (field::YEAR, "year"),
        (field::MONTH, "month"),
        (field::DAY, "day"),
        (field::HOUR, "hour"),
        (field::MINUTE, "minute"),
        (field::SECOND, "second"),
    ];
    let fields = typmod >> 16;
    let precision = typmod & FULL_PRECISION;

    let mut text = String::new();
    if fields != field::ALL {
        let mut chosen = NAMES.iter().filter(|(bit, _)| fields & bit != 0);
        if let Some((_, first)) = chosen.next() {
            put!(&mut text, " {first}");
        }
        if let Some((_, last)) = chosen.next_back() {
            put!(&mut text, " to {last}");
        }
    }
    if precision != FULL_PRECISION {
        put!(&mut text, "({precision})");
    }
    text
}

/// Drops what is finer than the typmod's last field. Only seconds are rounded.
fn truncate(interval: Interval, typmod: i32) -> Interval {
    let Interval { months, days, micros } = interval;
    let has = |field: i32| (typmod >> 16) & field != 0;
    if has(field::SECOND) {
        Interval { months, days, micros: round_micros(micros, typmod & FULL_PRECISION) }
    } else if has(field::MINUTE) {
        Interval { months, days, micros: micros - micros % MINUTE }
    } else if has(field::HOUR) {
        Interval { months, days, micros: micros - micros % HOUR }
    } else if has(field::DAY) {
        Interval { months, days, micros: 0 }
    } else if has(field::MONTH) {
        Interval { months, days: 0, micros: 0 }
    } else {
        Interval { months: months - months % 12, days: 0, micros: 0 }
    }
}

/// Rises with the finest unit that a modifier keeps.
fn resolution(typmod: i32) -> i32 {
    match typmod >> 16 {
        fields if fields & field::SECOND != 0 => 5 + (typmod & FULL_PRECISION).min(6),
        fields if fields & field::MINUTE != 0 => 4,
        fields if fields & field::HOUR != 0 => 3,
        fields if fields & field::DAY != 0 => 2,
        fields if fields & field::MONTH != 0 => 1,
        _ => 0,
    }
}

impl Interval {
    /// Makes an interval of computed parts, unless one of them overflows.
    pub fn checked(
        months: impl TryInto<i32>,
        days: impl TryInto<i32>,
        micros: impl TryInto<i64>,
    ) -> Result<Self> {
        match (months.try_into(), days.try_into(), micros.try_into()) {
            (Ok(months), Ok(days), Ok(micros)) => Ok(Self { months, days, micros }),
            _ => Err(out_of_range("interval")),
        }
    }

    /// Its length in microseconds, with months of 30 days. Intervals compare by this.
    pub fn span(self) -> i128 {
        (i128::from(self.months) * 30 + i128::from(self.days)) * i128::from(DAY)
            + i128::from(self.micros)
    }

    /// `self + other * factor`.
    pub fn plus_multiple(self, other: Self, factor: i64) -> Result<Self> {
        let sum = |base: i64, step: i64| i128::from(base) + i128::from(step) * i128::from(factor);
        Self::checked(
            sum(self.months.into(), other.months.into()),
            sum(self.days.into(), other.days.into()),
            sum(self.micros, other.micros),
        )
    }

    /// The protocol's binary format.
    pub fn to_bytes(self) -> Vec<u8> {
        [&self.micros.to_be_bytes()[..], &self.days.to_be_bytes(), &self.months.to_be_bytes()]
            .concat()
    }

    pub fn from_bytes(mut bytes: &[u8]) -> Result<Self> {
        Ok(Self {
            micros: i64::from_be_bytes(take(&mut bytes)?),
            days: i32::from_be_bytes(take(&mut bytes)?),
            months: i32::from_be_bytes(exactly(bytes)?),
        })
    }
}
