//! `to_char`, `to_date`, `to_timestamp` and `to_number`, which write and read by a template.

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

/// `keywords` has each before those that it begins with. Text in double quotes is literal.
fn pieces<'a>(mut template: &'a str, keywords: &[&'static str]) -> Vec<Piece<'a>> {
    let (mut pieces, mut is_quoted) = (Vec::new(), false);
    while let Some(character) = template.chars().next() {
        let is_written = |keyword: &&&str| {
            let is_case_of = |text: &str| {
                text == **keyword
                    || text.eq_ignore_ascii_case(keyword)
                        && !text[1..].contains(char::is_uppercase)
                        && (is_name(keyword) || !text.starts_with(char::is_uppercase))
            };
            !is_quoted && template.get(..keyword.len()).is_some_and(is_case_of)
        };
        let (piece, length) = match (
            keywords.iter().find(is_written),
            character,
            template[character.len_utf8()..].chars().next(),
        ) {
            (Some(keyword), ..) => {
                (Some(Piece::Keyword(keyword, &template[..keyword.len()])), keyword.len())
            }
            (_, '\\', Some(escaped)) if is_quoted || escaped == '"' => {
                (Some(Piece::Literal(escaped)), 1 + escaped.len_utf8())
            }
            (_, '"', _) => (None, 1),
            _ => (Some(Piece::Literal(character)), character.len_utf8()),
        };
        is_quoted ^= piece.is_none();
        pieces.extend(piece);
        template = &template[length..];
    }
    pieces
}

fn is_name(keyword: &str) -> bool {
    matches!(keyword, "MONTH" | "MON" | "DAY" | "DY")
}

#[rustfmt::skip]
const DATE_KEYWORDS: &[&str] = &[
    "FM", "FX", "TM", "TH", "A.D.", "A.M.", "AD", "AM", "B.C.", "BC", "CC", "DAY", "DDD", "DD", "DY", "D", "FF1", "FF2",
    "FF3", "FF4", "FF5", "FF6", "HH24", "HH12", "HH", "IDDD", "ID", "IW", "IYYY", "IYY", "IY", "I", "J", "MI", "MM",
    "MONTH", "MON", "MS", "OF", "P.M.", "PM", "Q", "RM", "SSSSS", "SSSS", "SS", "TZH", "TZM", "TZ", "US", "WW", "W",
    "Y,YYY", "YYYY", "YYY", "YY", "Y",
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
