//! Reads dates and times in the spellings that appendix B of PostgreSQL's manual describes.

use super::calendar::{Civil, MONTHS, WEEKDAYS, new_year};
use super::tokens::{Fault, Parsed, Shape, clock, micros_of, split, split_fraction, whole_number};
use super::*;
use crate::types::Env;

#[derive(Clone, Copy, PartialEq)]
enum Special {
    Epoch,
    Infinity,
    NegativeInfinity,
}

/// What the tokens have said so far. The meaning of a number depends on what came before it.
#[derive(Default)]
struct Fields {
    year: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    day_of_year: Option<i64>,
    time: Option<i64>,
    zone: Option<Zone>,
    special: Option<Special>,
    is_afternoon: Option<bool>,
    is_before_christ: Option<bool>,
    is_summer_time: bool,
    has_short_year: bool,
    has_month_name: bool,
    /// The year is already astronomical.
    is_computed: bool,
}

/// Fills a field. To give one twice is an error.
fn set<T>(slot: &mut Option<T>, value: T) -> Parsed<()> {
    if slot.replace(value).is_some() { Err(Fault::Syntax) } else { Ok(()) }
}

fn month_named(word: &str) -> Option<i64> {
    let position = MONTHS.iter().position(|month| {
        month.eq_ignore_ascii_case(word) || month[..3].eq_ignore_ascii_case(word)
    });
    position.or((word == "sept").then_some(8)).map(|position| position as i64 + 1)
}

/// Whether a word is allowed and means nothing, as a weekday is.
fn is_noise(word: &str) -> bool {
    matches!(word, "at" | "on" | "tues" | "weds" | "thur" | "thurs")
        || WEEKDAYS
            .iter()
            .any(|day| day.eq_ignore_ascii_case(word) || day[..3].eq_ignore_ascii_case(word))
}

/// Reads an offset such as `+05`, `-0530` or `+05:30:00`, in seconds.
fn displacement(text: &str) -> Parsed<i32> {
    let parts = text[1..].split(':').map(|part| {
        whole_number(part)
            .map_err(|fault| if fault == Fault::Syntax { fault } else { Fault::Displacement })
    });
    let (hours, minutes, seconds) = match parts.collect::<Parsed<Vec<_>>>()?[..] {
        [packed] if text.len() > 3 => (packed / 100, packed % 100, 0),
        [hours] => (hours, 0, 0),
        [hours, minutes] => (hours, minutes, 0),
        [hours, minutes, seconds] => (hours, minutes, seconds),
        _ => return Err(Fault::Syntax),
    };
    if hours > 15 || minutes > 59 || seconds > 59 {
        return Err(Fault::Displacement);
    }
    Ok((hours * 3600 + minutes * 60 + seconds) as i32 * if text.starts_with('-') { -1 } else { 1 })
}

/// Whether a word says what the next token is: `t` a time, and the others a Julian day.
fn is_label(word: &str) -> bool {
    matches!(word, "t" | "j" | "jd" | "julian")
}

impl Fields {
    fn read(text: &str, is_time_only: bool, env: &dyn Env) -> Parsed<Self> {
        let order = env.styles().date_style.order;
        let mut fields = Self::default();
        // The first letter of the token before, if that was a label.
        let mut label = None;
        for (shape, token) in split(text, |word| is_label(word) || month_named(word).is_some())? {
            match (shape, label.take()) {
                (Shape::Word, None) if is_label(&token) => label = token.chars().next(),
                (Shape::Number | Shape::Compound, Some('j')) => {
                    fields.with_zone(&token, Self::julian_day)?
                }
                (Shape::Number | Shape::Compound, Some(_)) => {
                    fields.with_zone(&token, Self::packed_time)?
                }
                (Shape::Clock, None | Some('t')) => {
                    let time = clock(&token, false)?.try_into().map_err(|_| Fault::FieldRange)?;
                    set(&mut fields.time, time)?
                }
                (_, Some(_)) => return Err(Fault::Syntax),
                (Shape::Signed, None) => set(&mut fields.zone, Zone::fixed(displacement(&token)?))?,
                (Shape::Word, None) => fields.word(&token, env)?,
                (Shape::Number, None) if is_time_only => fields.packed_time(&token)?,
                (Shape::Number, None) => fields.number(&token, order)?,
                (Shape::Compound, None) => fields.compound(token, is_time_only, order)?,
            }
        }
        if label.is_some() { Err(Fault::Syntax) } else { Ok(fields) }
    }

    /// Reads parts joined by punctuation: a date, a time with its zone as in `040506-08`, or the
    /// name of a zone.
    fn compound(&mut self, token: String, is_time_only: bool, order: DateOrder) -> Parsed<()> {
        let starts_with_digit = token.starts_with(|c: char| c.is_ascii_digit());
        let may_be_date = if is_time_only {
            let is_first = self.month.is_none() && self.day.is_none();
            starts_with_digit && !(is_first && token.matches('-').count() == 1)
        } else {
            true
        };
        if may_be_date && (self.month.is_none() || self.day.is_none()) {
            self.compound_date(&token, order)
        } else if starts_with_digit {
            self.with_zone(&token, Self::packed_time)
        } else {
            let (zone, _) = Zone::named(&token).ok_or(Fault::UnknownZone(token))?;
            set(&mut self.zone, zone)
        }
    }

    fn has_date_part(&self) -> bool {
        self.year.or(self.month).or(self.day).is_some()
    }

    fn has_date(&self) -> bool {
        self.year.is_some() && (self.month.and(self.day).is_some() || self.day_of_year.is_some())
    }

    /// Reads a field that may end in a negative displacement, which looks like part of a date.
    fn with_zone(&mut self, field: &str, read: fn(&mut Self, &str) -> Parsed<()>) -> Parsed<()> {
        let (head, zone) = field.split_at(field.find('-').unwrap_or(field.len()));
        if !zone.is_empty() {
            set(&mut self.zone, Zone::fixed(displacement(zone)?))?;
        }
        read(self, head)
    }

    fn set_date(&mut self, date: i64) -> Parsed<()> {
        let Civil { year, month, day } = Civil::of(date);
        self.is_computed = true;
        set(&mut self.year, year)?;
        set(&mut self.month, month)?;
        set(&mut self.day, day)
    }

    fn julian_day(&mut self, field: &str) -> Parsed<()> {
        let (whole, fraction) = split_fraction(field)?;
        let day = i32::try_from(whole_number(whole)?).map_err(|_| Fault::FieldRange)?;
        self.set_date(FIRST_DATE + i64::from(day))?;
        if fraction.is_some() { set(&mut self.time, micros_of(fraction, DAY)) } else { Ok(()) }
    }

    /// Reads `hhmm` or `hhmmss`.
    fn packed_time(&mut self, field: &str) -> Parsed<()> {
        let (digits, fraction) = split_fraction(field)?;
        let packed = whole_number(digits)?;
        let (hours, minutes, seconds) = match digits.len() {
            4 => (packed / 100, packed % 100, 0),
            6 => (packed / 10_000, packed / 100 % 100, packed % 100),
            _ => return Err(Fault::Syntax),
        };
        if minutes > 59 || seconds > 60 {
            return Err(Fault::FieldRange);
        }
        let time = hours * HOUR + minutes * MINUTE + seconds * SECOND;
        set(&mut self.time, time + micros_of(fraction, SECOND))
    }

    fn compound_date(&mut self, field: &str, order: DateOrder) -> Parsed<()> {
        let parts =
            || field.split(|c: char| !c.is_ascii_alphanumeric()).filter(|part| !part.is_empty());
        let is_word = |part: &&str| part.starts_with(|c: char| c.is_ascii_alphabetic());
        for word in parts().filter(is_word) {
            set(&mut self.month, month_named(word).ok_or(Fault::Syntax)?)?;
            self.has_month_name = true;
        }
        for digits in parts().filter(|part| !is_word(part)) {
            self.date_part(digits, order)?;
        }
        if self.has_date() { Ok(()) } else { Err(Fault::Syntax) }
    }

    /// Reads a number by itself: one part of a date, a whole date as in `19990108`, or a time.
    fn number(&mut self, field: &str, order: DateOrder) -> Parsed<()> {
        // A year and a day of it, as in `1999.008`.
        if field.contains('.') && !self.has_date_part() {
            return self.compound_date(field, order);
        }
        if self.has_date()
            || field.contains('.')
            || field.len() == 6 && self.has_date_part() && self.time.is_none()
        {
            return self.packed_time(field);
        }
        if field.len() < 6 || self.has_date_part() {
            return self.date_part(field, order);
        }
        let packed = whole_number(field)?;
        self.year = Some(packed / 10_000);
        self.month = Some(packed / 100 % 100);
        self.day = Some(packed % 100);
        self.has_short_year = field.len() == 6;
        Ok(())
    }

    /// Gives a number to the year, the month or the day, by what is known already and by DateStyle.
    fn date_part(&mut self, digits: &str, order: DateOrder) -> Parsed<()> {
        let value = whole_number(digits)?;
        if value > i32::MAX.into() {
            return Err(Fault::FieldRange);
        }
        let is_long = digits.len() >= 3;
        let is_year = match (self.year, self.month, self.day) {
            (Some(_), None, None) if digits.len() == 3 && (1..=366).contains(&value) => {
                return set(&mut self.day_of_year, value);
            }
            (None, None, None) => is_long || order == DateOrder::Ymd,
            (None, Some(_), None) => self.has_month_name && (is_long || order == DateOrder::Ymd),
            // In `8 jan 1999` under YMD, the day was taken for the year.
            (Some(short), Some(_), None)
                if self.has_month_name && is_long && self.has_short_year =>
            {
                self.year = None;
                self.day = Some(short);
                true
            }
            (year, month, day) => year.is_none() && month.and(day).is_some(),
        };
        if is_year {
            self.has_short_year = !is_long;
            return set(&mut self.year, value);
        }
        let is_day = self.month.is_some() || !self.has_date_part() && order == DateOrder::Dmy;
        set(if is_day { &mut self.day } else { &mut self.month }, value)
    }

    fn word(&mut self, word: &str, env: &dyn Env) -> Parsed<()> {
        let now = || env.styles().zone.to_local(env.now());
        match word {
            "epoch" => set(&mut self.special, Special::Epoch),
            "infinity" => set(&mut self.special, Special::Infinity),
            "-infinity" => set(&mut self.special, Special::NegativeInfinity),
            "now" => {
                set(&mut self.zone, Zone::fixed(env.styles().zone.offset_at(env.now())))?;
                self.set_date(now().div_euclid(DAY))?;
                set(&mut self.time, now().rem_euclid(DAY))
            }
            "today" => self.set_date(now().div_euclid(DAY)),
            "tomorrow" => self.set_date(now().div_euclid(DAY) + 1),
            "yesterday" => self.set_date(now().div_euclid(DAY) - 1),
            "allballs" => {
                set(&mut self.time, 0)?;
                set(&mut self.zone, Zone::UTC)
            }
            "am" | "pm" => set(&mut self.is_afternoon, word == "pm"),
            "ad" | "bc" => set(&mut self.is_before_christ, word == "bc"),
            "dst" if !self.is_summer_time => {
                self.is_summer_time = true;
                Ok(())
            }
            _ if is_noise(word) => Ok(()),
            _ if let Some(month) = month_named(word) => self.month_name(month),
            _ => {
                let zone = Zone::abbreviated(word).or_else(|| Some(Zone::named(word)?.0));
                set(&mut self.zone, zone.ok_or(Fault::Syntax)?)
            }
        }
    }

    fn month_name(&mut self, month: i64) -> Parsed<()> {
        // In `8 jan`, the number was taken for the month.
        let may_be_day = self.month.is_some_and(|number| (1..=31).contains(&number));
        if may_be_day && !self.has_month_name && self.day.is_none() {
            self.day = self.month.take();
        }
        self.has_month_name = true;
        set(&mut self.month, month)
    }

    /// Checks the fields of the date, and counts its days.
    fn date(&self) -> Parsed<i64> {
        if self.month.is_some_and(|month| !(1..=12).contains(&month))
            || self.day.is_some_and(|day| !(1..=31).contains(&day))
        {
            return Err(Fault::FieldRange);
        }
        if !self.has_date() {
            return Err(Fault::Syntax);
        }
        let year = match self.year.ok_or(Fault::Syntax)? {
            year if self.is_computed => year,
            year if year > i32::MAX.into() => return Err(Fault::FieldRange),
            year @ 1.. if self.is_before_christ == Some(true) => 1 - year,
            year if self.has_short_year && self.is_before_christ != Some(true) => {
                year + if year < 70 { 2000 } else { 1900 }
            }
            0 => return Err(Fault::FieldRange),
            year => year,
        };
        match self.month.zip(self.day) {
            Some((month, day)) => {
                let civil = Civil { year, month, day };
                if civil.is_valid() { Ok(civil.date()) } else { Err(Fault::FieldRange) }
            }
            None => Ok(new_year(year) + self.day_of_year.unwrap_or(1) - 1),
        }
    }

    fn time(&self) -> Parsed<i64> {
        let time = self.time.unwrap_or(0);
        match self.is_afternoon {
            Some(is_afternoon) if time < 13 * HOUR => {
                Ok(time % (12 * HOUR) + if is_afternoon { 12 * HOUR } else { 0 })
            }
            None if time <= DAY => Ok(time),
            _ => Err(Fault::FieldRange),
        }
    }

    fn zone(&self, env: &dyn Env) -> Parsed<Zone> {
        match (&self.zone, self.is_summer_time) {
            (Some(Zone::Fixed { offset, .. }), true) => Ok(Zone::fixed(offset + 3600)),
            (_, true) => Err(Fault::Syntax),
            (zone, false) => Ok(zone.as_ref().unwrap_or(&env.styles().zone).clone()),
        }
    }
}

pub fn date(text: &str, env: &dyn Env) -> Result<i64> {
    let fault = |fault: Fault| fault.into_error(Type::DATE, text);
    let fields = Fields::read(text, false, env).map_err(fault)?;
    match fields.special {
        Some(Special::Epoch) => Ok(UNIX_ORIGIN / DAY),
        Some(Special::Infinity) => Ok(DATE_INFINITY),
        Some(Special::NegativeInfinity) => Ok(DATE_NEGATIVE_INFINITY),
        None => {
            // A time is dropped, but must be a valid one.
            fields.time().map_err(fault)?;
            checked_date(fields.date().map_err(fault)?)
                .map_err(|_| error!(DATETIME_FIELD_OVERFLOW, "date out of range: \"{text}\""))
        }
    }
}

pub fn timestamp(text: &str, ty: Type, env: &dyn Env) -> Result<i64> {
    let fault = |fault: Fault| fault.into_error(ty, text);
    let fields = Fields::read(text, false, env).map_err(fault)?;
    let local = match fields.special {
        Some(Special::Epoch) => return Ok(UNIX_ORIGIN),
        Some(Special::Infinity) => return Ok(i64::MAX),
        Some(Special::NegativeInfinity) => return Ok(i64::MIN),
        None => {
            i128::from(fields.date().map_err(fault)?) * i128::from(DAY)
                + i128::from(fields.time().map_err(fault)?)
        }
    };
    let timestamp = if ty == Type::TIMESTAMPTZ {
        fields.zone(env).map_err(fault)?.to_utc(local)
    } else {
        local
    };
    checked_timestamp(timestamp)
        .map_err(|_| error!(DATETIME_FIELD_OVERFLOW, "timestamp out of range: \"{text}\""))
}

/// Reads a `time` or a `timetz`, whichever `ty` is.
pub fn time(text: &str, ty: Type, env: &dyn Env) -> Result<ZonedTime> {
    let read = || {
        let fields = Fields::read(text, true, env)?;
        if fields.time.is_none() || fields.special.is_some() {
            return Err(Fault::Syntax);
        }
        let time = fields.time()?;
        // A zone's offset depends on the day. One that is named needs that day to be given.
        let date = match &fields.zone {
            _ if fields.has_date_part() => fields.date()?,
            Some(Zone::Rules(_)) => return Err(Fault::Syntax),
            _ => env.styles().zone.to_local(env.now()).div_euclid(DAY),
        };
        let local = date.saturating_mul(DAY).saturating_add(time);
        Ok(ZonedTime { time, offset: fields.zone(env)?.offset_for_local(local) })
    };
    read().map_err(|fault| fault.into_error(ty, text))
}
