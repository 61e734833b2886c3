//! `to_date` and `to_timestamp`.

use std::collections::BTreeMap;

use super::{DATE_KEYWORDS, Piece, is_name, pieces, roman};
use crate::error::{Error, Result, bail, error};
use crate::functions::Table;
use crate::types::Value;
use crate::types::datetime::calendar::{Civil, MONTHS, WEEKDAYS, monday_of, new_year};
use crate::types::datetime::{
    DAY, FIRST_DATE, HOUR, MINUTE, SECOND, checked_date, checked_timestamp,
};

/// By the keyword of their plainest form.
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
    Ok((
        i32::try_from(number)
            .map_err(|_| {
                error!(
                    DATETIME_FIELD_OVERFLOW,
                    "value for \"{keyword}\" in source string is out of range"
                )
            })?
            .into(),
        length,
    ))
}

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
    Ok((
        field,
        match field {
            "US" => number * 10i64.pow(6u32.saturating_sub(length.min(width) as u32)),
            // A short year is the one nearest to 2020.
            "YYYY" | "IYYY" if width < 4 && length < 4 => {
                number
                    + [(70, 2000), (100, 1900), (520, 2000), (1000, 1000)]
                        .into_iter()
                        .find(|(limit, _)| number < *limit)
                        .map_or(0, |(_, base)| base)
            }
            _ => number,
        },
    ))
}

/// With `is_standard`, the text must have every part of the template and nothing else.
fn read(mut text: &str, template: &str, is_standard: bool) -> Result<Fields> {
    let (pieces, mut fields, mut is_exact) =
        (pieces(template, DATE_KEYWORDS), Fields::new(), is_standard);
    for (index, &piece) in pieces.iter().enumerate() {
        text =
            if is_exact || matches!(piece, Piece::Literal(' ')) { text } else { text.trim_start() };
        let Some(next) = text.chars().next().or(is_standard.then_some('\0')) else { break };
        match piece {
            Piece::Literal(literal) if is_standard => {
                let precedes_zone = matches!(next, '+' | '-')
                    && literal == ' '
                    && matches!(pieces.get(index + 1), Some(Piece::Keyword("TZH", _)));
                text = text
                    .strip_prefix(literal)
                    .or(precedes_zone.then_some(text))
                    .ok_or_else(|| invalid(text, &literal.to_string()))?;
            }
            Piece::Keyword("FX", _) => is_exact = true,
            Piece::Keyword("FM" | "TM", _) => {}
            Piece::Keyword("TH", _) => text = text.get(2..).unwrap_or(""),
            // A sign before TZH is no separator.
            Piece::Literal(_)
                if !is_exact
                    && matches!(next, '+' | '-')
                    && matches!(pieces.get(index + 1), Some(Piece::Keyword("TZH", _))) => {}
            Piece::Literal(literal)
                if is_exact || literal.is_alphanumeric() || !next.is_alphanumeric() =>
            {
                text = &text[next.len_utf8()..]
            }
            Piece::Literal(_) => {}
            Piece::Keyword(keyword, _) => {
                let is_number = |keyword: &str| {
                    !is_name(keyword)
                        && !keyword.contains('.')
                        && !matches!(keyword, "TH" | "RM" | "AM" | "PM" | "AD" | "BC" | "TZH")
                };
                let is_packed = matches!(pieces.get(index + 1), Some(Piece::Keyword(following, _)) if is_number(following));
                let is_free = index > 0 && matches!(pieces[index - 1], Piece::Keyword("FM", _));
                fields.extend((keyword == "TZH" && next == '-').then_some(("west", 1)));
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
    let (date, time, offset) = moment(text, &fields)?;
    let is_clock = |name: &&str| ["HH12", "HH24", "MI", "SS", "SSSS", "US", "PM"].contains(name);
    let is_dated =
        fields.keys().any(|name| !is_clock(name) && !["TZH", "TZM", "west"].contains(name));
    Ok((is_dated.then_some(date), fields.keys().any(is_clock).then_some(time), offset))
}

/// The date, the time of day, and the offset in seconds if one was given.
fn moment(text: &str, fields: &Fields) -> Result<(i64, i64, Option<i64>)> {
    let (get, has) = (
        |name| fields.get(name).copied(),
        |names: &[&str]| names.iter().any(|name| fields.contains_key(name)),
    );
    let out_of_range =
        || error!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{text}\"");
    let within = |name, most: i64| {
        Some(get(name).unwrap_or(0))
            .filter(|value| (0..=most).contains(value))
            .ok_or_else(out_of_range)
    };
    if has(&["IYYY", "IW", "IDDD"]) && has(&["YYYY", "MM", "DD", "DDD", "WW", "W", "D"]) {
        bail!(INVALID_DATETIME_FORMAT, "invalid combination of date conventions");
    }
    let hour = match (get("HH12").or(get("HH24").filter(|_| has(&["PM"]))), get("PM")) {
        (Some(hour @ 1..=12), half) => hour % 12 + 12 * half.unwrap_or(0),
        (Some(hour), _) => {
            bail!(INVALID_DATETIME_FORMAT, "hour \"{hour}\" is invalid for the 12-hour clock")
        }
        (None, _) => within("HH24", 23)?,
    };
    let time = hour * HOUR
        + within("MI", 59)? * MINUTE
        + (within("SS", 59)? + within("SSSS", 86_399)?) * SECOND
        + within("US", SECOND - 1)?;
    let year = match (get("YYYY").or(get("IYYY")), get("CC")) {
        (year, Some(century)) => (century - 1) * 100 + year.map_or(1, |year| (year + 99) % 100 + 1),
        (year, None) => year.unwrap_or(0),
    } * if get("BC") == Some(1) { -1 } else { 1 };
    let year = year + i64::from(year < 0);
    let first_monday = monday_of(new_year(year) + 3);
    let civil = Civil {
        year,
        month: get("MM").unwrap_or(1).max(1),
        day: get("DD").or(get("W").map(|week| week * 7 - 6)).unwrap_or(1).max(1),
    };
    let date =
        match (get("J"), get("IW"), get("IDDD"), get("DDD").or(get("WW").map(|week| week * 7 - 6)))
        {
            (Some(julian), ..) => julian + FIRST_DATE,
            (_, Some(week), ..) => first_monday + (week - 1) * 7 + get("ID").unwrap_or(1) - 1,
            (_, _, Some(day), _) => first_monday + day - 1,
            (.., Some(day)) if !has(&["DD"]) => Some(new_year(year) + day - 1)
                .filter(|&date| Civil::of(date).year == year)
                .ok_or_else(out_of_range)?,
            _ => Some(civil).filter(|civil| civil.is_valid()).ok_or_else(out_of_range)?.date(),
        };
    let offset = has(&["TZH", "TZM"]).then_some(
        (get("TZH").unwrap_or(0).abs() * 3600 + within("TZM", 59)? * 60)
            * if has(&["west"]) { -1 } else { 1 },
    );
    Ok((date, time, offset))
}

pub fn register(table: &mut Table) {
    let called_on_null =
        |args: &[Value]| moment(args[0].text(), &read(args[0].text(), args[1].text(), false)?);
    table.function("to_date(text, text) date", move |args| {
        checked_date(called_on_null(args)?.0).map(Value::Int)
    });
    table.stable("to_timestamp(text, text) timestamptz", move |call, args| {
        let (date, time, offset) = called_on_null(args)?;
        let local = i128::from(date) * i128::from(DAY) + i128::from(time);
        checked_timestamp(offset.map_or_else(
            || call.host.styles().zone.to_utc(local),
            |offset| local - i128::from(offset * SECOND),
        ))
        .map(Value::Int)
    });
}
