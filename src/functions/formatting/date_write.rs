//! `to_char` of timestamps and intervals.

use super::{DATE_KEYWORDS, Piece, in_case_of, is_name, ordinal_suffix, pieces, roman};
use crate::error::{Result, bail};
use crate::functions::date_arithmetic::zone_for;
use crate::functions::{Call, Table};
use crate::types::datetime::calendar::{
    Civil, MONTHS, WEEKDAYS, iso_week, monday_of, new_year, weekday, year_of_era,
};
use crate::types::datetime::{DAY, FIRST_DATE, HOUR, MINUTE, SECOND, is_finite, offset_text};
use crate::types::{Type, Value};

/// A timestamp by the local clock, or the parts of an interval.
struct Moment {
    civil: Civil,
    time: i64,
    is_interval: bool,
    offset: i32,
    abbreviation: String,
}

impl Moment {
    /// The value of a numeric keyword, and its width.
    fn number(&self, keyword: &str) -> (i64, usize) {
        let (Civil { year, month, day }, time) = (self.civil, self.time);
        let date = if self.is_interval { 0 } else { self.civil.date() };
        let written = |year: i64| if self.is_interval { year } else { year_of_era(year) };
        let (iso_year, week) = iso_week(date);
        let iso_day = date - monday_of(date) + 1;
        let day_of_year = if self.is_interval {
            (year * 12 + month) * 30 + day
        } else {
            date - new_year(year) + 1
        };
        let last_digits = |year: i64| match keyword.len() {
            4 => (year, 4),
            width => (year % 10i64.pow(width as u32), width),
        };
        match keyword {
            "HH24" => (time / HOUR, 2),
            "HH" | "HH12" => (Some(time / HOUR % 12).filter(|&hour| hour != 0).unwrap_or(12), 2),
            "MI" => (time / MINUTE % 60, 2),
            "SS" => (time / SECOND % 60, 2),
            "SSSS" | "SSSSS" => (time / SECOND, 1),
            "MM" => (month, 2),
            "DD" => (day, 2),
            "DDD" => (day_of_year, 3),
            "IDDD" => ((week - 1) * 7 + iso_day, 3),
            "D" => (weekday(date) + 1, 1),
            "ID" => (iso_day, 1),
            "W" => ((day - 1) / 7 + 1, 1),
            "WW" => ((day_of_year - 1) / 7 + 1, 2),
            "IW" => (week, 2),
            "Q" => ((month - 1) / 3 + 1, 1),
            "CC" if self.is_interval => (year / 100, 2),
            "CC" => (if year > 0 { (year - 1) / 100 + 1 } else { year / 100 - 1 }, 2),
            "J" => (date - FIRST_DATE, 1),
            "IYYY" | "IYY" | "IY" | "I" => last_digits(written(iso_year)),
            _ => last_digits(written(year)),
        }
    }

    /// What a keyword prints. `is_filled` says whether to pad.
    fn text(&self, keyword: &str, is_filled: bool) -> Result<String> {
        let needs_date = is_name(keyword)
            || keyword.starts_with("TZ")
            || matches!(keyword, "D" | "ID" | "OF" | "AD" | "BC" | "A.D." | "B.C.");
        if self.is_interval && needs_date {
            bail!(INVALID_DATETIME_FORMAT, "invalid format specification for an interval value");
        }
        let padded =
            |text: &str, width: usize| format!("{text:<0$}", if is_filled { width } else { 0 });
        let month = || MONTHS[self.civil.month as usize - 1];
        let day = || WEEKDAYS[weekday(self.civil.date()) as usize];
        let dotted = |letters: &str| {
            if keyword.len() == 4 {
                format!("{}.{}.", &letters[..1], &letters[1..])
            } else {
                letters.to_owned()
            }
        };
        let fraction =
            |places: usize| format!("{:06}", (self.time % SECOND).abs())[..places].to_owned();
        Ok(match keyword {
            "MONTH" => padded(month(), 9),
            "DAY" => padded(day(), 9),
            "MON" => month()[..3].to_owned(),
            "DY" => day()[..3].to_owned(),
            "RM" if self.civil.month == 0 && self.civil.year == 0 => String::new(),
            "RM" => {
                // A negative interval counts its months back from December.
                let Civil { year, month, .. } = self.civil;
                let is_negative = month < 0 || month == 0 && year < 0;
                padded(&roman((month + i64::from(is_negative) - 1).rem_euclid(12) + 1), 4)
            }
            "AM" | "PM" | "A.M." | "P.M." => {
                dotted(if self.time / HOUR % 24 >= 12 { "PM" } else { "AM" })
            }
            "AD" | "BC" | "A.D." | "B.C." => dotted(if self.civil.year > 0 { "AD" } else { "BC" }),
            "MS" => fraction(3),
            "US" => fraction(6),
            "TZ" => self.abbreviation.clone(),
            "TZH" => offset_text(self.offset, true)[..3].to_owned(),
            "TZM" => format!("{:02}", self.offset.abs() / 60 % 60),
            "OF" => {
                let mut text = offset_text(self.offset / 60 * 60, false);
                if !is_filled && &text[1..2] == "0" {
                    text.remove(1);
                }
                text
            }
            "Y,YYY" => {
                format!("{},{:03}", self.number("YYYY").0 / 1000, self.number("YYYY").0 % 1000)
            }
            _ if keyword.starts_with("FF") => fraction(usize::from(keyword.as_bytes()[2] - b'0')),
            _ => match self.number(keyword) {
                (number, width) if is_filled => {
                    format!("{number:00$}", width + usize::from(number < 0))
                }
                (number, _) => number.to_string(),
            },
        })
    }

    fn write(&self, template: &str) -> Result<Value> {
        if template.is_empty() {
            return Ok(Value::Null);
        }
        let mut out = String::new();
        let mut is_filled = true;
        for piece in pieces(template, DATE_KEYWORDS) {
            match piece {
                Piece::Literal(character) => out.push(character),
                Piece::Keyword("FM" | "TM", _) => is_filled = false,
                Piece::Keyword("FX", _) => {}
                Piece::Keyword("TH", written) => {
                    out += &if out.ends_with(|last: char| last.is_ascii_digit()) {
                        in_case_of(written, ordinal_suffix(&out))
                    } else {
                        written.to_owned()
                    }
                }
                Piece::Keyword(keyword, written) => {
                    out += &in_case_of(written, &self.text(keyword, is_filled)?);
                    // FM holds for one keyword only.
                    is_filled = true;
                }
            }
        }
        Ok(out.into())
    }
}

fn write_timestamp(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let timestamp = args[0].int();
    if !is_finite(timestamp) {
        return Ok(Value::Null);
    }
    let zone = zone_for(call, 0);
    let local = zone.to_local(timestamp);
    let is_zoned = call.type_of(0) != Type::TIMESTAMP;
    let moment = Moment {
        civil: Civil::of(local.div_euclid(DAY)),
        time: local.rem_euclid(DAY),
        is_interval: false,
        offset: zone.offset_at(timestamp),
        abbreviation: if is_zoned { zone.abbreviation_at(timestamp) } else { String::new() },
    };
    moment.write(args[1].text())
}

fn write_interval(args: &[Value]) -> Result<Value> {
    let [year, month, day, ..] = args[0].interval().parts();
    let moment = Moment {
        civil: Civil { year, month, day },
        time: args[0].interval().micros,
        is_interval: true,
        offset: 0,
        abbreviation: String::new(),
    };
    moment.write(args[1].text())
}

pub fn register(table: &mut Table) {
    table.stable("to_char(timestamp, text) text", write_timestamp);
    table.stable("to_char(timestamptz, text) text", write_timestamp);
    table.function("to_char(interval, text) text", write_interval);
}
