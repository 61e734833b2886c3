//! LIKE and ILIKE, whose operators are `~~` and `~~*`.
//!
//! The matcher knows only the backslash as an escape character. For an ESCAPE clause, `like_escape`
//! first rewrites the pattern.

use super::Table;
use super::string::lower;
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail};

pub fn register(table: &mut Table) {
    for (prefix, is_negated) in [("", false), ("!", true)] {
        for ty in ["text", "bpchar", "name"] {
            table.binary(format!("{prefix}~~({ty}, text) bool"), move |text, pattern| {
                let matches = like(text.text().as_bytes(), pattern.text().as_bytes(), true)?;
                Ok((matches != is_negated).into())
            });
            table.function(format!("{prefix}~~*({ty}, text) bool"), move |args| {
                let [text, pattern] =
                    [0, 1].map(|index| args[index].text().chars().map(lower).collect::<String>());
                Ok((like(text.as_bytes(), pattern.as_bytes(), true)? != is_negated).into())
            });
        }
        table.function(format!("{prefix}~~(bytea, bytea) bool"), move |args| {
            Ok((like(args[0].bytes(), args[1].bytes(), false)? != is_negated).into())
        });
    }
    table.function("like_escape(text, text) text", |args| {
        let pattern = with_backslashes(args[0].text().chars(), args[1].text().chars(), '\\')?;
        Ok(String::from_iter(pattern).into())
    });
    table.function("like_escape(bytea, bytea) bytea", |args| {
        let [pattern, escape] = [0, 1].map(|index| args[index].bytes().iter().copied());
        Ok(with_backslashes(pattern, escape, b'\\')?.into())
    });

    table.declare("~~", FunctionProperties::LIKE);
    table.declare("!~~", FunctionProperties::NOT_LIKE);
    table.declare("~~* !~~*", FunctionProperties::FOLDS_CASE);
}

/// The one character of an ESCAPE clause, or none.
pub fn escape_character<T>(mut escape: impl Iterator<Item = T>) -> Result<Option<T>> {
    match (escape.next(), escape.next()) {
        (first, None) => Ok(first),
        _ => bail!(INVALID_ESCAPE_SEQUENCE, "invalid escape string"),
    }
}

/// Rewrites a pattern so that its escape character is the backslash.
fn with_backslashes<T: Copy + PartialEq>(
    mut pattern: impl Iterator<Item = T>,
    escape: impl Iterator<Item = T>,
    backslash: T,
) -> Result<Vec<T>> {
    let escape = escape_character(escape)?;
    let mut rewritten = Vec::new();
    while let Some(unit) = pattern.next() {
        match unit {
            _ if Some(unit) == escape => {
                rewritten.extend([backslash].into_iter().chain(pattern.next()))
            }
            _ if unit == backslash => rewritten.extend([backslash; 2]),
            _ => rewritten.push(unit),
        }
    }
    Ok(rewritten)
}

/// Whether the whole text matches the pattern.
///
/// On a mismatch only the last `%` takes one more character, so nothing is exponential.
fn like<'t>(mut text: &'t [u8], mut pattern: &[u8], is_utf8: bool) -> Result<bool> {
    let width = |first: u8| if is_utf8 { first.leading_ones().max(1) as usize } else { 1 };
    // After a `%`, a match can begin only where the pattern's next byte stands.
    let skipped = |text: &'t [u8], rest: &[u8]| match rest.first() {
        None | Some(b'%' | b'_' | b'\\') => text,
        Some(&wanted) => &text[memchr::memchr(wanted, text).unwrap_or(text.len())..],
    };
    // The text and the pattern as they stood just after the last `%`.
    let mut retry = None;
    loop {
        (text, pattern) = match (text, pattern) {
            (_, [b'%']) | ([], []) => return Ok(true),
            (_, [b'%', rest @ ..]) => *retry.insert((skipped(text, rest), rest)),
            ([], _) => return Ok(false),
            (_, [b'\\']) => {
                bail!(INVALID_ESCAPE_SEQUENCE, "LIKE pattern must not end with escape character")
            }
            ([first, ..], [b'_', rest @ ..]) => (&text[width(*first)..], rest),
            ([first, after @ ..], [b'\\', literal, rest @ ..]) if first == literal => (after, rest),
            ([first, after @ ..], [literal, rest @ ..])
                if first == literal && *literal != b'\\' =>
            {
                (after, rest)
            }
            _ => match retry {
                Some((start @ [first, ..], rest)) => {
                    *retry.insert((skipped(&start[width(*first)..], rest), rest))
                }
                _ => return Ok(false),
            },
        };
    }
}

/// The text that every match of a pattern begins with.
pub fn like_prefix(pattern: &str) -> String {
    let mut characters = pattern.chars();
    std::iter::from_fn(|| match characters.next()? {
        '%' | '_' => None,
        '\\' => characters.next(),
        literal => Some(literal),
    })
    .collect()
}
