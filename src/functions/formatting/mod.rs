//! `to_char`, `to_date`, `to_timestamp` and `to_number`, which write and read by a template.
//!
//! [`pieces`] cuts a template into keywords and literal characters: `FMMonth DD` is `FM`, `MONTH`,
//! a space and `DD`. The case in which a keyword is written decides the case of what it prints.
//! Modifiers such as `FM` and `TH` are keywords too, which act on their neighbours.
//!
//! `date_write` and `date_read` share the keywords of dates. `number` has its own.

mod date_read;
mod date_write;
mod number;

pub use date_read::read_exactly;

use super::Table;
use crate::catalog::FunctionProperties;

pub fn register(table: &mut Table) {
    date_write::register(table);
    date_read::register(table);
    number::register(table);

    table.declare("to_char to_number to_date to_timestamp", FunctionProperties::TAKES_TEMPLATE);
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Piece<'a> {
    Literal(char),
    /// A keyword in upper case, and as it was written.
    Keyword(&'static str, &'a str),
}

/// Cuts a template into pieces. Text in double quotes is literal.
///
/// The first keyword that fits is taken, so `keywords` must have `DDD` before `DD`.
fn pieces<'a>(mut template: &'a str, keywords: &[&'static str]) -> Vec<Piece<'a>> {
    let mut pieces = Vec::new();
    let mut is_quoted = false;
    while let Some(character) = template.chars().next() {
        if !is_quoted
            && let Some(keyword) = keywords.iter().find(|keyword| begins_with(template, keyword))
        {
            let (written, rest) = template.split_at(keyword.len());
            pieces.push(Piece::Keyword(keyword, written));
            template = rest;
            continue;
        }
        template = &template[character.len_utf8()..];
        match (character, template.chars().next()) {
            ('\\', Some(escaped)) if is_quoted || escaped == '"' => {
                pieces.push(Piece::Literal(escaped));
                template = &template[escaped.len_utf8()..];
            }
            ('"', _) => is_quoted = !is_quoted,
            _ => pieces.push(Piece::Literal(character)),
        }
    }
    pieces
}

/// A keyword is written in upper or in lower case. That of a name may also be capitalized.
fn begins_with(template: &str, keyword: &str) -> bool {
    let Some(text) = template.get(..keyword.len()) else { return false };
    text == keyword
        || text.eq_ignore_ascii_case(keyword)
            && !text[1..].contains(char::is_uppercase)
            && (is_name(keyword) || !text.starts_with(char::is_uppercase))
}

/// Whether the keyword stands for the name of a month or a day.
fn is_name(keyword: &str) -> bool {
    matches!(keyword, "MONTH" | "MON" | "DAY" | "DY")
}

#[rustfmt::skip]
const DATE_KEYWORDS: &[&str] = &[
    "FM", "FX", "TM", "TH", "A.D.", "A.M.", "AD", "AM", "B.C.", "BC", "CC", "DAY", "DDD", "DD",
    "DY", "D", "FF1", "FF2", "FF3", "FF4", "FF5", "FF6", "HH24", "HH12", "HH", "IDDD", "ID", "IW",
    "IYYY", "IYY", "IY", "I", "J", "MI", "MM", "MONTH", "MON", "MS", "OF", "P.M.", "PM", "Q", "RM",
    "SSSSS", "SSSS", "SS", "TZH", "TZM", "TZ", "US", "WW", "W", "Y,YYY", "YYYY", "YYY", "YY", "Y",
];

/// Gives upper-case text the case in which its keyword was written.
fn in_case_of(written: &str, text: &str) -> String {
    match (written.starts_with(char::is_lowercase), written.ends_with(char::is_lowercase)) {
        (true, _) => text.to_lowercase(),
        (false, true) => text[..1].to_uppercase() + &text[1..].to_lowercase(),
        (false, false) => text.to_uppercase(),
    }
}

fn ordinal_suffix(digits: &str) -> &'static str {
    match digits.as_bytes() {
        [.., b'1', _] => "TH",
        [.., last @ b'1'..=b'3'] => ["ST", "ND", "RD"][usize::from(last - b'1')],
        _ => "TH",
    }
}

fn roman(mut number: i64) -> String {
    let numerals = [
        ("M", 1000),
        ("CM", 900),
        ("D", 500),
        ("CD", 400),
        ("C", 100),
        ("XC", 90),
        ("L", 50),
        ("XL", 40),
        ("X", 10),
        ("IX", 9),
        ("V", 5),
        ("IV", 4),
        ("I", 1),
    ];
    let mut text = String::new();
    for (numeral, value) in numerals {
        text += &numeral.repeat((number / value) as usize);
        number %= value;
    }
    text
}
