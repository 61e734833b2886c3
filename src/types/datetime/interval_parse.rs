//! Reads intervals: `1 day 2 hours ago`, the standard's `1-2 3 4:05:06`, and ISO 8601's `P1Y2M`.

use super::interval_fields as field;
use super::tokens::{Fault, Parsed, Shape, clock, micros_of, split, split_fraction, whole_number};
use super::{DAY, HOUR, Interval, IntervalStyle, MINUTE, SECOND};
use crate::error::Result;
use crate::types::Type;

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

/// `word` is in lower case.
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

/// The years are kept apart because each of the four may overflow on its own.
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
    /// A fraction spills into the smaller fields.
    fn add(&mut self, whole: i128, fraction: f64, unit: Unit) -> Parsed<()> {
        let (factor, spill_days) = match unit {
            Unit::Microsecond | Unit::Millisecond | Unit::Second | Unit::Minute | Unit::Hour => {
                let factor = [1, 1000, SECOND, MINUTE, HOUR][unit as usize];
                return add(&mut self.micros, whole, factor).and(add(
                    &mut self.micros,
                    micros_of(Some(fraction), factor).into(),
                    1,
                ));
            }
            Unit::Year | Unit::Decade | Unit::Century | Unit::Millennium => {
                let factor = 10i64.pow(unit as u32 - Unit::Year as u32);
                return add(&mut self.years, whole, factor).and(add(
                    &mut self.months,
                    micros_of(Some(fraction), 12 * factor).into(),
                    1,
                ));
            }
            Unit::Day => (1, fraction),
            Unit::Week => (7, fraction * 7.0),
            Unit::Month => (1, fraction * 30.0),
            Unit::Quarter => return Err(Fault::Syntax),
        };
        add(if unit == Unit::Month { &mut self.months } else { &mut self.days }, whole, factor)?;
        add(&mut self.days, spill_days as i128, 1).and(add(
            &mut self.micros,
            micros_of(Some(spill_days.fract()), DAY).into(),
            1,
        ))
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
    pub fn parse(text: &str, typmod: i32, style: IntervalStyle) -> Result<Self> {
        let fields = if typmod < 0 { field::ALL } else { typmod >> 16 };
        let sum = text.strip_prefix('P').map_or_else(|| read_words(text, fields, style), read_iso);
        let Sum { years, months, days, micros } =
            sum.map_err(|fault| fault.into_error(Type::INTERVAL, text))?;
        Self::checked(i64::from(years) * 12 + i64::from(months), days, micros)
    }
}

/// Goes from right to left, since a number's unit follows it.
fn read_words(text: &str, fields: i32, style: IntervalStyle) -> Parsed<Sum> {
    let tokens = split(text, |word| matches!(word, "d" | "h" | "m" | "s" | "y" | "mon" | "dec"))?;
    let is_signed = |token: &(Shape, String)| token.1.starts_with(['+', '-']);
    // In the standard, one leading minus covers all fields.
    let is_all_negative = style == IntervalStyle::SqlStandard
        && tokens.first().is_some_and(|first| first.1.starts_with('-'))
        && !tokens[1..].iter().any(is_signed);
    let smallest = [
        (field::SECOND, Unit::Second),
        (field::MINUTE, Unit::Minute),
        (field::HOUR, Unit::Hour),
        (field::DAY, Unit::Day),
        (field::MONTH, Unit::Month),
    ];
    let mut unit =
        smallest.iter().find(|(bit, _)| fields & bit != 0).map_or(Unit::Year, |&(_, unit)| unit);
    let (mut sum, mut seen, mut is_ago) = (Sum::default(), 0u32, false);
    let up_to = |unit: Unit| (2 << unit as u32) - 1;
    for (shape, token) in tokens.iter().rev() {
        let (sign, body) = (
            if is_all_negative || token.starts_with('-') { -1 } else { 1 },
            token.strip_prefix(['+', '-']).unwrap_or(token),
        );
        let given = if *shape == Shape::Word {
            is_ago |= token == "ago";
            unit = if token == "ago" { unit } else { unit_named(token).ok_or(Fault::Syntax)? };
            0
        } else if body.contains(':') {
            add(&mut sum.micros, clock(body, fields == field::MINUTE | field::SECOND)?, sign)?;
            unit = Unit::Day;
            up_to(Unit::Hour)
        } else if let Some((years, months)) = body.split_once('-') {
            let months = Some(whole_number(months)?)
                .filter(|&months| months < 12)
                .ok_or(Fault::IntervalRange)?;
            add(&mut sum.months, i128::from(whole_number(years)?) * 12 + i128::from(months), sign)?;
            unit = Unit::Month;
            1 << Unit::Month as u32
        } else {
            let (whole, fraction) = split_fraction(body)?;
            let whole: i128 = if whole.is_empty() {
                0
            } else {
                whole
                    .parse::<u64>()
                    .map_err(|_| whole_number(whole).err().unwrap_or(Fault::Syntax))?
                    .into()
            };
            sum.add(whole * i128::from(sign), fraction.unwrap_or(0.0) * sign as f64, unit)?;
            let given = if unit == Unit::Second && fraction.is_some_and(|fraction| fraction != 0.0)
            {
                up_to(unit)
            } else {
                1 << unit as u32
            };
            unit = if unit == Unit::Hour { Unit::Day } else { unit };
            given
        };
        if seen & given != 0 {
            return Err(Fault::Syntax);
        }
        seen |= given;
    }
    match (seen, is_ago) {
        (0, _) => Err(Fault::Syntax),
        (_, true) => sum.negated(),
        (_, false) => Ok(sum),
    }
}

fn read_iso(text: &str) -> Parsed<Sum> {
    if text.is_empty() {
        return Err(Fault::Syntax);
    }
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let mut sum = Sum::default();
    read_iso_half(
        &mut sum,
        date,
        '-',
        8,
        &[('Y', Unit::Year), ('M', Unit::Month), ('D', Unit::Day), ('W', Unit::Week)],
    )?;
    read_iso_half(
        &mut sum,
        time,
        ':',
        6,
        &[('H', Unit::Hour), ('M', Unit::Minute), ('S', Unit::Second)],
    )?;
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
    parts.into_iter().zip(units).try_for_each(|(number, &(_, unit))| add_number(number, unit))
}
