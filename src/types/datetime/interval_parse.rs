//! Reads intervals: `1 day 2 hours ago`, the standard's `1-2 3 4:05:06`, and ISO 8601's `P1Y2M`.

use super::interval_fields as field;
use super::tokens::{Fault, Parsed, Shape, clock, micros_of, split, split_fraction, whole_number};
use super::{DAY, HOUR, Interval, IntervalStyle, MINUTE, SECOND};
use crate::error::Result;
use crate::types::Type;

/// A unit of time, the smallest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unit {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Decade,
    Century,
    Millennium,
}

/// Finds a unit by any of its spellings. `word` is in lower case.
pub fn unit_named(word: &str) -> Option<Unit> {
    Some(match word {
        "us" | "usec" | "usecs" | "usecond" | "useconds" | "microsecon" | "microsecond"
        | "microseconds" => Unit::Microsecond,
        "ms" | "msec" | "msecs" | "msecond" | "mseconds" | "millisecon" | "millisecond"
        | "milliseconds" => Unit::Millisecond,
        "s" | "sec" | "secs" | "second" | "seconds" => Unit::Second,
        "m" | "min" | "mins" | "minute" | "minutes" => Unit::Minute,
        "h" | "hr" | "hrs" | "hour" | "hours" => Unit::Hour,
        "d" | "day" | "days" => Unit::Day,
        "w" | "week" | "weeks" => Unit::Week,
        "mon" | "mons" | "month" | "months" => Unit::Month,
        "qtr" | "quarter" => Unit::Quarter,
        "y" | "yr" | "yrs" | "year" | "years" => Unit::Year,
        "dec" | "decs" | "decade" | "decades" => Unit::Decade,
        "c" | "cent" | "century" | "centuries" => Unit::Century,
        "mil" | "mils" | "millennia" | "millennium" | "millenniums" => Unit::Millennium,
        _ => return None,
    })
}

/// An interval that is being read. The years are kept apart because each of the four fields may
/// overflow on its own.
#[derive(Default)]
struct Sum {
    years: i32,
    months: i32,
    days: i32,
    micros: i64,
}

fn add<T: Copy + Into<i128> + TryFrom<i128>>(
    total: &mut T,
    count: i128,
    factor: i64,
) -> Parsed<()> {
    let term = T::try_from(count * i128::from(factor)).map_err(|_| Fault::IntervalRange)?;
    *total = T::try_from((*total).into() + term.into()).map_err(|_| Fault::IntervalRange)?;
    Ok(())
}

impl Sum {
    /// Adds so many units. A fraction spills into the smaller fields.
    fn add(&mut self, whole: i128, fraction: f64, unit: Unit) -> Parsed<()> {
        match unit {
            Unit::Microsecond => self.add_time(whole, fraction, 1),
            Unit::Millisecond => self.add_time(whole, fraction, 1000),
            Unit::Second => self.add_time(whole, fraction, SECOND),
            Unit::Minute => self.add_time(whole, fraction, MINUTE),
            Unit::Hour => self.add_time(whole, fraction, HOUR),
            Unit::Day => {
                add(&mut self.days, whole, 1)?;
                self.add_days(fraction)
            }
            Unit::Week => {
                add(&mut self.days, whole, 7)?;
                self.add_days(fraction * 7.0)
            }
            Unit::Month => {
                add(&mut self.months, whole, 1)?;
                self.add_days(fraction * 30.0)
            }
            Unit::Quarter => Err(Fault::Syntax),
            Unit::Year => self.add_years(whole, fraction, 1),
            Unit::Decade => self.add_years(whole, fraction, 10),
            Unit::Century => self.add_years(whole, fraction, 100),
            Unit::Millennium => self.add_years(whole, fraction, 1000),
        }
    }

    fn add_time(&mut self, whole: i128, fraction: f64, unit_micros: i64) -> Parsed<()> {
        add(&mut self.micros, whole, unit_micros)?;
        add(&mut self.micros, micros_of(Some(fraction), unit_micros).into(), 1)
    }

    fn add_days(&mut self, days: f64) -> Parsed<()> {
        add(&mut self.days, days as i128, 1)?;
        add(&mut self.micros, micros_of(Some(days.fract()), DAY).into(), 1)
    }

    /// A fraction of a year is rounded to whole months.
    fn add_years(&mut self, whole: i128, fraction: f64, unit_years: i64) -> Parsed<()> {
        add(&mut self.years, whole, unit_years)?;
        let months = (fraction * (12 * unit_years) as f64).round_ties_even();
        add(&mut self.months, months as i128, 1)
    }

    /// Adds a number without a sign, such as `1.5`. Returns the units that it fills.
    fn add_number(&mut self, number: &str, sign: i64, unit: Unit) -> Parsed<Units> {
        let (whole, fraction) = split_fraction(number)?;
        let fraction = fraction.unwrap_or(0.0);
        let whole = match whole.parse::<u64>() {
            Ok(whole) => i128::from(whole),
            Err(_) if whole.is_empty() => 0,
            Err(_) => return Err(whole_number(whole).err().unwrap_or(Fault::Syntax)),
        };
        self.add(whole * i128::from(sign), fraction * sign as f64, unit)?;
        Ok(if unit == Unit::Second && fraction != 0.0 { up_to(unit) } else { only(unit) })
    }

    /// Adds the standard's `years-months`.
    fn add_year_month(&mut self, years: &str, months: &str, sign: i64) -> Parsed<()> {
        let months = whole_number(months)?;
        if months >= 12 {
            return Err(Fault::IntervalRange);
        }
        add(&mut self.months, i128::from(whole_number(years)?) * 12 + i128::from(months), sign)
    }

    fn negated(self) -> Parsed<Self> {
        let negate = || {
            Some(Self {
                years: self.years.checked_neg()?,
                months: self.months.checked_neg()?,
                days: self.days.checked_neg()?,
                micros: self.micros.checked_neg()?,
            })
        };
        negate().ok_or(Fault::IntervalRange)
    }
}

impl Interval {
    /// Reads an interval. The typmod's fields say what a bare number means, but are not enforced
    /// here.
    pub fn parse(text: &str, typmod: i32, style: IntervalStyle) -> Result<Self> {
        let fields = if typmod < 0 { field::ALL } else { typmod >> 16 };
        let sum = match text.strip_prefix('P') {
            Some(iso) => read_iso(iso),
            None => read_words(text, fields, style),
        };
        let Sum { years, months, days, micros } =
            sum.map_err(|fault| fault.into_error(Type::INTERVAL, text))?;
        Self::checked(i64::from(years) * 12 + i64::from(months), days, micros)
    }
}

/// A set of units, one bit to each. No unit may be given twice.
type Units = u32;

fn only(unit: Unit) -> Units {
    1 << unit as u32
}

/// A unit and all smaller ones.
fn up_to(unit: Unit) -> Units {
    2 * only(unit) - 1
}

/// The unit of a last number that names none, which is the smallest of the type's fields.
fn default_unit(fields: i32) -> Unit {
    let units = [
        (field::SECOND, Unit::Second),
        (field::MINUTE, Unit::Minute),
        (field::HOUR, Unit::Hour),
        (field::DAY, Unit::Day),
        (field::MONTH, Unit::Month),
    ];
    units.iter().find(|(bit, _)| fields & bit != 0).map_or(Unit::Year, |&(_, unit)| unit)
}

/// Reads all but ISO 8601. It goes from right to left, since a number's unit follows it.
fn read_words(text: &str, fields: i32, style: IntervalStyle) -> Parsed<Sum> {
    let tokens = split(text, |word| matches!(word, "d" | "h" | "m" | "s" | "y" | "mon" | "dec"))?;
    // In the standard, one leading minus covers all fields.
    let is_all_negative = style == IntervalStyle::SqlStandard
        && tokens.first().is_some_and(|(_, first)| first.starts_with('-'))
        && !tokens[1..].iter().any(|(_, token)| token.starts_with(['+', '-']));

    let mut sum = Sum::default();
    let mut unit = default_unit(fields);
    let mut seen: Units = 0;
    let mut is_ago = false;
    for (shape, token) in tokens.iter().rev() {
        if token == "ago" {
            is_ago = true;
            continue;
        }
        if *shape == Shape::Word {
            unit = unit_named(token).ok_or(Fault::Syntax)?;
            continue;
        }
        let sign = if is_all_negative || token.starts_with('-') { -1 } else { 1 };
        let body = token.strip_prefix(['+', '-']).unwrap_or(token);
        let given = if body.contains(':') {
            add(&mut sum.micros, clock(body, fields == field::MINUTE | field::SECOND)?, sign)?;
            unit = Unit::Day;
            up_to(Unit::Hour)
        } else if let Some((years, months)) = body.split_once('-') {
            sum.add_year_month(years, months, sign)?;
            unit = Unit::Month;
            only(Unit::Month)
        } else {
            let given = sum.add_number(body, sign, unit)?;
            // As in `1 2 hours`, a bare number before the hours counts days.
            if unit == Unit::Hour {
                unit = Unit::Day;
            }
            given
        };
        if seen & given != 0 {
            return Err(Fault::Syntax);
        }
        seen |= given;
    }

    if seen == 0 {
        return Err(Fault::Syntax);
    }
    if is_ago { sum.negated() } else { Ok(sum) }
}

/// Reads what follows the `P` of ISO 8601.
fn read_iso(text: &str) -> Parsed<Sum> {
    const DATE_UNITS: [(char, Unit); 4] =
        [('Y', Unit::Year), ('M', Unit::Month), ('D', Unit::Day), ('W', Unit::Week)];
    const TIME_UNITS: [(char, Unit); 3] =
        [('H', Unit::Hour), ('M', Unit::Minute), ('S', Unit::Second)];
    if text.is_empty() {
        return Err(Fault::Syntax);
    }
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let mut sum = Sum::default();
    read_iso_half(&mut sum, date, '-', "yyyymmdd".len(), &DATE_UNITS)?;
    read_iso_half(&mut sum, time, ':', "hhmmss".len(), &TIME_UNITS)?;
    Ok(sum)
}

/// The date or the time: with unit letters, with separators, or as `packed_length` digits.
fn read_iso_half(
    sum: &mut Sum,
    mut text: &str,
    separator: char,
    packed_length: usize,
    units: &[(char, Unit)],
) -> Parsed<()> {
    let mut add_number = |number: &str, unit| {
        let value = number
            .parse::<f64>()
            .ok()
            .filter(|value| value.is_finite() && !number.starts_with('+'))
            .ok_or(Fault::Syntax)?;
        if value.abs() > 1e15 {
            Err(Fault::IntervalRange)
        } else {
            sum.add(value as i128, value.fract(), unit)
        }
    };
    let is_unit = |character| units.iter().any(|&(letter, _)| letter == character);
    if text.contains(is_unit) || text.is_empty() {
        while let Some(at) = text.find(is_unit) {
            let &(_, unit) = units
                .iter()
                .find(|(letter, _)| text[at..].starts_with(*letter))
                .ok_or(Fault::Syntax)?;
            add_number(&text[..at], unit)?;
            text = &text[at + 1..];
        }
        return if text.is_empty() { Ok(()) } else { Err(Fault::Syntax) };
    }
    let parts: Vec<&str> = match text.bytes().take_while(u8::is_ascii_digit).count() {
        length if length == packed_length && !text.contains(separator) => {
            vec![&text[..length - 4], &text[length - 4..length - 2], &text[length - 2..]]
        }
        _ => text.splitn(3, separator).collect(),
    };
    for (number, &(_, unit)) in parts.into_iter().zip(units) {
        add_number(number, unit)?;
    }
    Ok(())
}
