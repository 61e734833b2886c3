//! The function `format`, which fills in specifiers of the form `%[position$][-][width]type`.

use super::string::text_of;
use super::{Call, Table};
use crate::error::{Result, bail, error};
use crate::runtime::check_size;
use crate::sql::{quote_identifier, quote_literal};
use crate::types::{Type, Value};

pub fn register(table: &mut Table) {
    for signature in ["format(text) text", "format(text, variadic any) text"] {
        table
            .stable(signature, |call, args| match args[0].non_null() {
                Some(template) => format(call, template.text(), args).map(Value::from),
                None => Ok(Value::Null),
            })
            .called_on_null();
    }
}

fn take_number(rest: &mut &str) -> Result<Option<usize>> {
    let (digits, after) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    *rest = after;
    if digits.is_empty() {
        return Ok(None);
    }
    match digits.parse::<i32>() {
        Ok(number) => Ok(Some(number as usize)),
        Err(_) => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "number is out of range"),
    }
}

/// `n$`, if that comes next.
fn take_position(rest: &mut &str) -> Result<Option<usize>> {
    let mut ahead = *rest;
    match (take_number(&mut ahead)?, ahead.strip_prefix('$')) {
        (Some(0), Some(_)) => {
            bail!(
                INVALID_PARAMETER_VALUE,
                "format specifies argument 0, but arguments are numbered from 1"
            )
        }
        (Some(position), Some(after)) => {
            *rest = after;
            Ok(Some(position))
        }
        _ => Ok(None),
    }
}

fn take_symbol(rest: &mut &str, symbol: char) -> bool {
    let Some(after) = rest.strip_prefix(symbol) else { return false };
    *rest = after;
    true
}

fn format(call: &Call<'_>, mut rest: &str, args: &[Value]) -> Result<String> {
    let mut out = String::new();
    // A specifier with no position takes the argument after the last that was used.
    let mut last = 0;
    let mut argument = |position: Option<usize>| {
        last = position.unwrap_or(last + 1);
        let value = args
            .get(last)
            .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "too few arguments for format()"))?;
        if value.is_null() { Ok(None) } else { text_of(call, args, last).map(Some) }
    };
    while let Some((literal, specifier)) = rest.split_once('%') {
        out.push_str(literal);
        rest = specifier;
        if take_symbol(&mut rest, '%') {
            out.push('%');
            continue;
        }
        let position = take_position(&mut rest)?;
        let mut is_left = false;
        while take_symbol(&mut rest, '-') {
            is_left = true;
        }
        let width = if take_symbol(&mut rest, '*') {
            match argument(take_position(&mut rest)?)? {
                Some(text) => Type::INT4.parse(&text, call.host)?.int(),
                None => 0,
            }
        } else {
            take_number(&mut rest)?.unwrap_or(0) as i64
        };

        let text = match rest.chars().next() {
            Some('s') => argument(position)?.unwrap_or_default(),
            Some('L') => argument(position)?.map_or("NULL".to_owned(), |text| quote_literal(&text)),
            Some('I') => match argument(position)? {
                Some(name) => quote_identifier(&name).into(),
                None => bail!(
                    NULL_VALUE_NOT_ALLOWED,
                    "null values cannot be formatted as an SQL identifier"
                ),
            },
            Some(other) => {
                bail!(INVALID_PARAMETER_VALUE, "unrecognized format() type specifier \"{other}\"")
            }
            None => bail!(INVALID_PARAMETER_VALUE, "unterminated format() type specifier"),
        };
        rest = &rest[1..];

        check_size(out.len() + width.unsigned_abs() as usize + text.len())?;
        let padding =
            " ".repeat((width.unsigned_abs() as usize).saturating_sub(text.chars().count()));
        out.extend(if is_left || width < 0 { [text, padding] } else { [padding, text] });
    }
    Ok(out + rest)
}
