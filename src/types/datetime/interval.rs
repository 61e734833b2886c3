//! An interval keeps months, days and time apart, because none is a fixed multiple of the next.

use super::interval_fields as field;
use super::{DAY, HOUR, MINUTE, out_of_range, round_micros};
use crate::error::{Result, bail};
use crate::types::scalar::{print_text, send_bytes};
use crate::types::{Io, NO_TYPMOD, TypmodRules, Value, exactly, take};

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

/// The mask of fields in the upper half, and the precision in the lower.
pub const INTERVAL_FIELDS: TypmodRules = TypmodRules {
    make: |arguments| match *arguments {
        [field::ALL] => Ok(NO_TYPMOD),
        [fields @ 1..=field::ALL] => Ok(fields << 16 | FULL_PRECISION),
        [fields @ 1..=field::ALL, precision @ 0..=i32::MAX] => Ok(fields << 16 | precision.min(6)),
        _ => bail!(INVALID_PARAMETER_VALUE, "invalid INTERVAL type modifier"),
    },
    show: |typmod| {
        let names = [
            (field::YEAR, "year"),
            (field::MONTH, "month"),
            (field::DAY, "day"),
            (field::HOUR, "hour"),
            (field::MINUTE, "minute"),
            (field::SECOND, "second"),
        ];
        let mut chosen =
            names.iter().filter(|(bit, _)| typmod >> 16 != field::ALL && (typmod >> 16) & bit != 0);
        let first = chosen.next().map(|(_, name)| format!(" {name}"));
        let last = chosen.next_back().map(|(_, name)| format!(" to {name}"));
        let precision = Some(typmod & FULL_PRECISION)
            .filter(|&precision| precision != FULL_PRECISION)
            .map(|precision| format!("({precision})"));
        [first, last, precision].into_iter().flatten().collect()
    },
    fit: |value, typmod, _| {
        let Interval { months, days, micros } = value.interval();
        let interval = match typmod >> 16 {
            fields if fields & field::SECOND != 0 => {
                Interval { months, days, micros: round_micros(micros, typmod & FULL_PRECISION) }
            }
            fields if fields & field::MINUTE != 0 => {
                Interval { months, days, micros: micros - micros % MINUTE }
            }
            fields if fields & field::HOUR != 0 => {
                Interval { months, days, micros: micros - micros % HOUR }
            }
            fields if fields & field::DAY != 0 => Interval { months, days, micros: 0 },
            fields if fields & field::MONTH != 0 => Interval { months, days: 0, micros: 0 },
            _ => Interval { months: months - months % 12, days: 0, micros: 0 },
        };
        Ok(interval.into())
    },
    is_widening: |old, new| resolution(new) >= resolution(old),
};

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
        let sum = |own: i64, other: i64| i128::from(own) + i128::from(other) * i128::from(factor);
        Self::checked(
            sum(self.months.into(), other.months.into()),
            sum(self.days.into(), other.days.into()),
            sum(self.micros, other.micros),
        )
    }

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
