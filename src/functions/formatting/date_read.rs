//! `to_date` and `to_timestamp`.
//!
//! [`read`] follows the template through the text and collects the fields. [`assemble`] then checks
//! them and makes a date and a time of them.

use std::collections::BTreeMap;

use super::{DATE_KEYWORDS, Piece, is_name, pieces, roman};
use crate::error::{Error, Result, bail, error};
use crate::functions::{Call, Table};
use crate::types::Value;
use crate::types::datetime::calendar::{Civil, MONTHS, WEEKDAYS, monday_of, new_year};
use crate::types::datetime::{
    DAY, FIRST_DATE, HOUR, MINUTE, SECOND, checked_date, checked_timestamp,
};

/// The fields that were read, by the keyword of their plainest form: `MON` gives `MM`. The field
/// `west` marks a negative offset, whose hours may be zero.
type Fields = BTreeMap<&'static str, i64>;

fn invalid(text: &str, keyword: &str) -> Error {
    error!(
        INVALID_DATETIME_FORMAT,
        "invalid value \"{}\" for \"{keyword}\"",
        text.chars().take(10).collect::<String>()
    )
}

/// The position of the longest of `words` that comes next.
fn take_word(text: &mut &str, words: impl Iterator<Item = String>, keyword: &str) -> Result<i64> {
    let matches = words.zip(0..).filter(|(word, _)| {
        text.get(..word.len()).is_some_and(|head| head.eq_ignore_ascii_case(word))
    });
    let (word, position) =
        matches.max_by_key(|(word, _)| word.len()).ok_or_else(|| invalid(text, keyword))?;
    *text = &text[word.len()..];
    Ok(position)
}

/// The number and its count of digits. With a `width`, exactly that many characters are taken.
fn take_number(text: &mut &str, width: Option<usize>, keyword: &str) -> Result<(i64, usize)> {
    let sign = usize::from(text.starts_with(['-', '+']));
    let length =
        width.unwrap_or(sign + text[sign..].bytes().take_while(u8::is_ascii_digit).count());
    let (digits, rest) = text
        .split_at_checked(length)
        .filter(|(digits, _)| digits.ends_with(|last: char| last.is_ascii_digit()))
        .ok_or_else(|| invalid(text, keyword))?;
    let number = digits.parse::<i128>().map_err(|_| invalid(text, keyword))?;
    *text = rest;
    let Ok(number) = i32::try_from(number) else {
        bail!(DATETIME_FIELD_OVERFLOW, "value for \"{keyword}\" in source string is out of range")
    };
    Ok((number.into(), length))
}

/// Reads what one keyword stands for, and gives the field with its value.
///
/// `is_packed` says that another number follows with no separator.
fn take_field(
    text: &mut &str,
    keyword: &'static str,
    is_packed: bool,
) -> Result<(&'static str, i64)> {
    let names = |names: &'static [&str]| {
        names.iter().map(move |name| {
            if matches!(keyword, "MON" | "DY") { &name[..3] } else { name }.to_owned()
        })
    };
    let pair = |words: [&'static str; 2]| {
        words.into_iter().map(move |word| {
            if keyword.len() == 4 { word.to_owned() } else { word.replace('.', "") }
        })
    };
    let (field, width) = match keyword {
        "MONTH" | "MON" => return Ok(("MM", take_word(text, names(&MONTHS), keyword)? + 1)),
        "RM" => return Ok(("MM", take_word(text, (1..=12).map(roman), keyword)? + 1)),
        "DAY" | "DY" => {
            return Ok(("ID", (take_word(text, names(&WEEKDAYS), keyword)? + 6) % 7 + 1));
        }
        "AM" | "PM" | "A.M." | "P.M." => {
            return Ok(("PM", take_word(text, pair(["A.M.", "P.M."]), keyword)?));
        }
        "AD" | "BC" | "A.D." | "B.C." => {
            return Ok(("BC", take_word(text, pair(["A.D.", "B.C."]), keyword)?));
        }
        "TZ" | "OF" => bail!(
            FEATURE_NOT_SUPPORTED,
            "formatting field \"{keyword}\" is only supported in to_char"
        ),
        "Y,YYY" => {
            let thousands = take_number(text, None, keyword)?.0;
            *text = text.strip_prefix(',').ok_or_else(|| invalid(text, keyword))?;
            return Ok(("YYYY", thousands * 1000 + take_number(text, Some(3), keyword)?.0));
        }
        "HH" | "HH12" => ("HH12", 2),
        "SSSS" | "SSSSS" => ("SSSS", 5),
        "MS" => ("US", 3),
        "US" => ("US", 6),
        "TZH" => ("TZH", 2 + usize::from(text.starts_with(['-', '+']))),
        "HH24" | "IW" | "TZM" => (keyword, 2),
        "ID" | "IDDD" => (keyword, keyword.len() - 1),
        _ if keyword.starts_with("FF") => ("US", usize::from(keyword.as_bytes()[2] - b'0')),
        _ if keyword.starts_with(['Y', 'I']) => {
            (if keyword.starts_with('Y') { "YYYY" } else { "IYYY" }, keyword.len())
        }
        _ => (keyword, keyword.len()),
    };
    let (number, length) = take_number(text, is_packed.then_some(width), keyword)?;
    let value = match field {
        "US" => number * 10i64.pow(6u32.saturating_sub(length.min(width) as u32)),
        "YYYY" | "IYYY" if width < 4 && length < 4 => full_year(number),
        _ => number,
    };
    Ok((field, value))
}

/// A short year is the one nearest to 2020.
fn full_year(year: i64) -> i64 {
    match year {
        ..70 | 100..520 => year + 2000,
        70..100 => year + 1900,
        520..1000 => year + 1000,
        _ => year,
    }
}

/// Whether the piece is a field that begins with a digit.
fn is_number(piece: &Piece<'_>) -> bool {
    let Piece::Keyword(keyword, _) = *piece else { return false };
    !is_name(keyword)
        && !keyword.contains('.')
        && !matches!(keyword, "TH" | "RM" | "AM" | "PM" | "AD" | "BC" | "TZH")
}

/// With `is_standard`, the text must have every part of the template and nothing else.
fn read(mut text: &str, template: &str, is_standard: bool) -> Result<Fields> {
    let pieces = pieces(template, DATE_KEYWORDS);
    let mut fields = Fields::new();
    let mut is_exact = is_standard;
    for (index, &piece) in pieces.iter().enumerate() {
        if !is_exact && piece != Piece::Literal(' ') {
            text = text.trim_start();
        }
        let Some(next) = text.chars().next().or(is_standard.then_some('\0')) else { break };
        let following = pieces.get(index + 1);
        let is_at_zone_sign =
            matches!(next, '+' | '-') && matches!(following, Some(Piece::Keyword("TZH", _)));
        match piece {
            Piece::Literal(literal) if is_standard => match text.strip_prefix(literal) {
                Some(rest) => text = rest,
                None if literal == ' ' && is_at_zone_sign => {}
                None => return Err(invalid(text, &literal.to_string())),
            },
            Piece::Keyword("FX", _) => is_exact = true,
            Piece::Keyword("FM" | "TM", _) => {}
            Piece::Keyword("TH", _) => text = text.get(2..).unwrap_or(""),
            // A sign before TZH is no separator.
            Piece::Literal(_) if !is_exact && is_at_zone_sign => {}
            Piece::Literal(literal)
                if is_exact || literal.is_alphanumeric() || !next.is_alphanumeric() =>
            {
                text = &text[next.len_utf8()..]
            }
            Piece::Literal(_) => {}
            Piece::Keyword(keyword, _) => {
                let is_packed = following.is_some_and(is_number);
                let is_free = index > 0 && matches!(pieces[index - 1], Piece::Keyword("FM", _));
                if keyword == "TZH" && next == '-' {
                    fields.insert("west", 1);
                }
                let (field, value) = take_field(&mut text, keyword, is_packed && !is_free)?;
                if fields.insert(field, value).is_some_and(|old| old != value) {
                    bail!(
                        INVALID_DATETIME_FORMAT,
                        "conflicting values for \"{keyword}\" field in formatting string"
                    );
                }
            }
        }
    }
    if is_standard && !text.trim().is_empty() {
        bail!(
            INVALID_DATETIME_FORMAT,
            "trailing characters remain in input string after datetime format"
        );
    }
    Ok(fields)
}

/// The date, the time of day and the offset, each if the template has it.
pub fn read_exactly(text: &str, template: &str) -> Result<(Option<i64>, Option<i64>, Option<i64>)> {
    let fields = read(text, template, true)?;
    let Reading { date, time, offset } = assemble(text, &fields)?;
    let is_clock = |name: &&str| ["HH12", "HH24", "MI", "SS", "SSSS", "US", "PM"].contains(name);
    let is_dated =
        fields.keys().any(|name| !is_clock(name) && !["TZH", "TZM", "west"].contains(name));
    Ok((is_dated.then_some(date), fields.keys().any(is_clock).then_some(time), offset))
}

/// What a text says, with defaults for the fields that its template lacks.
struct Reading {
    date: i64,
    time: i64,
    /// Seconds east of Greenwich.
    offset: Option<i64>,
}

fn assemble(text: &str, fields: &Fields) -> Result<Reading> {
    let input = Input { text, fields };
    let is_iso = input.has(&["IYYY", "IW", "IDDD"]);
    if is_iso && input.has(&["YYYY", "MM", "DD", "DDD", "WW", "W", "D"]) {
        bail!(INVALID_DATETIME_FORMAT, "invalid combination of date conventions");
    }
    let time = input.time()?;
    Ok(Reading { date: input.date()?, time, offset: input.offset()? })
}

/// The fields, with the text that they came from for errors to show.
struct Input<'a> {
    text: &'a str,
    fields: &'a Fields,
}

impl Input<'_> {
    fn get(&self, name: &str) -> Option<i64> {
        self.fields.get(name).copied()
    }

    fn has(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.get(name).is_some())
    }

    fn out_of_range(&self) -> Error {
        error!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{}\"", self.text)
    }

    /// A field that is 0 if it is missing, and may not pass `max`.
    fn within(&self, name: &str, max: i64) -> Result<i64> {
        let value = self.get(name).unwrap_or(0);
        if (0..=max).contains(&value) { Ok(value) } else { Err(self.out_of_range()) }
    }

    fn hour(&self) -> Result<i64> {
        // AM or PM puts even HH24 on the 12-hour clock.
        let (hour, half) = match (self.get("HH12"), self.get("HH24"), self.get("PM")) {
            (Some(hour), _, half) => (hour, half.unwrap_or(0)),
            (None, Some(hour), Some(half)) => (hour, half),
            _ => return self.within("HH24", 23),
        };
        if !(1..=12).contains(&hour) {
            bail!(INVALID_DATETIME_FORMAT, "hour \"{hour}\" is invalid for the 12-hour clock");
        }
        Ok(hour % 12 + 12 * half)
    }

    fn time(&self) -> Result<i64> {
        Ok(self.hour()? * HOUR
            + self.within("MI", 59)? * MINUTE
            + (self.within("SS", 59)? + self.within("SSSS", 86_399)?) * SECOND
            + self.within("US", SECOND - 1)?)
    }

    /// The year as astronomers count, for whom 1 BC is 0.
    fn year(&self) -> i64 {
        let written = match (self.get("YYYY").or(self.get("IYYY")), self.get("CC")) {
            (Some(year), Some(century)) => (century - 1) * 100 + (year + 99) % 100 + 1,
            (None, Some(century)) => (century - 1) * 100 + 1,
            (year, None) => year.unwrap_or(0),
        };
        let year = if self.get("BC") == Some(1) { -written } else { written };
        year + i64::from(year < 0)
    }

    fn date(&self) -> Result<i64> {
        let year = self.year();
        let first_monday = monday_of(new_year(year) + 3);
        let first_day_of_week = |name| self.get(name).map(|week| week * 7 - 6);

        if let Some(julian) = self.get("J") {
            return Ok(julian + FIRST_DATE);
        }
        if let Some(week) = self.get("IW") {
            return Ok(first_monday + (week - 1) * 7 + self.get("ID").unwrap_or(1) - 1);
        }
        if let Some(day) = self.get("IDDD") {
            return Ok(first_monday + day - 1);
        }
        if let Some(day) = self.get("DDD").or(first_day_of_week("WW"))
            && !self.has(&["DD"])
        {
            let date = new_year(year) + day - 1;
            return if Civil::of(date).year == year { Ok(date) } else { Err(self.out_of_range()) };
        }
        let month = self.get("MM").unwrap_or(1).max(1);
        let day = self.get("DD").or(first_day_of_week("W")).unwrap_or(1).max(1);
        let civil = Civil { year, month, day };
        if civil.is_valid() { Ok(civil.date()) } else { Err(self.out_of_range()) }
    }

    fn offset(&self) -> Result<Option<i64>> {
        if !self.has(&["TZH", "TZM"]) {
            return Ok(None);
        }
        let seconds = self.get("TZH").unwrap_or(0).abs() * 3600 + self.within("TZM", 59)? * 60;
        Ok(Some(if self.has(&["west"]) { -seconds } else { seconds }))
    }
}

/// Reads `args[0]` by the template `args[1]`, and is not particular about separators.
fn read_leniently(args: &[Value]) -> Result<Reading> {
    let text = args[0].text();
    assemble(text, &read(text, args[1].text(), false)?)
}

fn to_timestamp(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let Reading { date, time, offset } = read_leniently(args)?;
    let local = i128::from(date) * i128::from(DAY) + i128::from(time);
    let instant = match offset {
        Some(offset) => local - i128::from(offset * SECOND),
        None => call.host.styles().zone.to_utc(local),
    };
    checked_timestamp(instant).map(Value::Int)
}

pub fn register(table: &mut Table) {
    table.function("to_date(text, text) date", |args| {
        checked_date(read_leniently(args)?.date).map(Value::Int)
    });
    table.stable("to_timestamp(text, text) timestamptz", to_timestamp);
}
