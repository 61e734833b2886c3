//! Character strings: their casts, lengths and case, and joining and cutting them.
//!
//! Positions and lengths count characters, and positions start at 1.

use md5::{Digest, Md5};

use super::Coercion::{Assignment, Implicit};
use super::{Call, Table};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail, error};
use crate::runtime::check_size;
use crate::sql::{quote_identifier, quote_literal};
use crate::types::text::{encode_hex, of_type, split_at_character};
use crate::types::{Type, Value};

pub fn register(table: &mut Table) {
    register_casts(table);
    register_joining(table);
    register_parts(table);
    register_searches(table);
    register_lengths(table);
    register_case(table);
    register_characters(table);
    register_quoting(table);
    table.function("md5(text) text", |args| Ok(encode_hex(&Md5::digest(args[0].text())).into()));
    table.function("md5(bytea) text", |args| Ok(encode_hex(&Md5::digest(args[0].bytes())).into()));
    table
        .function("gen_random_uuid() uuid", |_| Ok(super::uuid::random()))
        .with(FunctionProperties::NO_SIDE_EFFECTS)
        .volatile();
}

fn register_lengths(table: &mut Table) {
    table.function("length char_length character_length(text) int4", |args| {
        Ok(args[0].text().chars().count().into())
    });
    table.function("length char_length character_length(bpchar) int4", |args| {
        Ok(args[0].text().trim_end_matches(' ').chars().count().into())
    });
    table.function("length octet_length(bytea) int4", |args| Ok(args[0].bytes().len().into()));
    table.function("octet_length(text) int4", |args| Ok(args[0].text().len().into()));
    table.function("octet_length(bpchar) int4", |args| Ok(args[0].text().len().into()));
    table.function("bit_length(text) int4", |args| Ok((8 * args[0].text().len()).into()));
}

fn register_case(table: &mut Table) {
    table.function("lower(text) text", |args| {
        Ok(args[0].text().chars().map(lower).collect::<String>().into())
    });
    table.function("upper(text) text", |args| {
        Ok(args[0].text().chars().map(upper).collect::<String>().into())
    });
    table.function("initcap(text) text", |args| Ok(initcap(args[0].text()).into()));

    table.declare("lower upper initcap", FunctionProperties::FOLDS_CASE);
}

fn register_characters(table: &mut Table) {
    table.function("reverse(text) text", |args| {
        Ok(args[0].text().chars().rev().collect::<String>().into())
    });
    table.function("ascii(text) int4", |args| {
        Ok(args[0].text().chars().next().map_or(0, u32::from).into())
    });
    table.function("chr(int4) text", |args| chr(args[0].int()));
    table.function("translate(text, text, text) text", |args| {
        Ok(translate(args[0].text(), args[1].text(), args[2].text()).into())
    });
}

fn register_quoting(table: &mut Table) {
    table.function("quote_ident(text) text", |args| Ok((*quote_identifier(args[0].text())).into()));
    for ty in ["text", "anyelement"] {
        table.stable(format!("quote_literal({ty}) text"), |call, args| {
            Ok(quote_literal(&text_of(call, args, 0)?).into())
        });
        table.stable(format!("quote_nullable({ty}) text"), quote_nullable).called_on_null();
    }
}

fn quote_nullable(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    if args[0].is_null() {
        return Ok("NULL".into());
    }
    Ok(quote_literal(&text_of(call, args, 0)?).into())
}

fn chr(code: i64) -> Result<Value> {
    match code {
        ..0 => bail!(INVALID_PARAMETER_VALUE, "character number must be positive"),
        0 => bail!(PROGRAM_LIMIT_EXCEEDED, "null character not permitted"),
        _ => char::from_u32(code as u32).map(|c| c.to_string().into()).ok_or_else(|| {
            error!(PROGRAM_LIMIT_EXCEEDED, "requested character not valid for encoding: {code}")
        }),
    }
}

/// Swaps each character of `from` for its partner in `to`, and drops those that have none.
fn translate(text: &str, from: &str, to: &str) -> String {
    let swap = |character| match from.chars().position(|listed| listed == character) {
        Some(at) => to.chars().nth(at),
        None => Some(character),
    };
    text.chars().filter_map(swap).collect()
}

fn initcap(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    let mut is_in_word = false;
    for character in text.chars() {
        out.push(if is_in_word { lower(character) } else { upper(character) });
        is_in_word = character.is_alphanumeric();
    }
    out
}

/// The lower case of a character, which is always one character, as `towlower` has it.
pub fn lower(character: char) -> char {
    character.to_lowercase().next().unwrap_or(character)
}

/// A character whose upper case is several, such as `ß`, stays as it is.
fn upper(character: char) -> char {
    let mut mapped = character.to_uppercase();
    match (mapped.next(), mapped.next()) {
        (Some(only), None) => only,
        _ => character,
    }
}

/// An argument of any type, as its type prints it.
pub fn text_of(call: &Call<'_>, args: &[Value], index: usize) -> Result<String> {
    call.type_of(index).to_text(&args[index], call.host)
}

fn register_casts(table: &mut Table) {
    use Type as T;
    for (from, to) in [
        (T::TEXT, T::VARCHAR),
        (T::VARCHAR, T::TEXT),
        (T::NAME, T::TEXT),
        (T::PG_NODE_TREE, T::TEXT),
    ] {
        table.relabel(from, to, Implicit);
    }
    table.relabel(T::NAME, T::VARCHAR, Assignment);
    for (from, to, context) in [
        (T::TEXT, T::BPCHAR, Implicit),
        (T::VARCHAR, T::BPCHAR, Implicit),
        (T::NAME, T::BPCHAR, Assignment),
        (T::TEXT, T::NAME, Implicit),
        (T::VARCHAR, T::NAME, Implicit),
    ] {
        table.cast(from, to, context, move |value| Ok(of_type(value.text(), to)));
    }
    for to in [T::TEXT, T::VARCHAR, T::NAME] {
        table.cast(T::BPCHAR, to, Implicit, move |value| {
            Ok(of_type(value.text().trim_end_matches(' '), to))
        });
    }
    table.stable_cast(T::CHAR, T::TEXT, Implicit, |call, args| {
        text_of(call, args, 0).map(Value::from)
    });
    for from in [T::TEXT, T::VARCHAR, T::BPCHAR] {
        table.stable_cast(from, T::CHAR, Assignment, |call, args| {
            T::CHAR.parse(args[0].text(), call.host)
        });
    }
    for from in [T::TEXT, T::VARCHAR] {
        table.stable_cast(from, T::REGCLASS, Implicit, |call, args| {
            call.host.object_oid(T::REGCLASS, args[0].text()).map(Value::from)
        });
    }
}

/// Joins texts, or fails if the result would be too long for a value.
pub fn join(parts: &[impl AsRef<str>], separator: &str) -> Result<Value> {
    check_size(parts.iter().map(|part| part.as_ref().len() + separator.len()).sum())?;
    Ok(parts.iter().map(AsRef::as_ref).collect::<Vec<_>>().join(separator).into())
}

fn register_joining(table: &mut Table) {
    table.function("|| textcat(text, text) text", |args| {
        join(&[args[0].text(), args[1].text()], "")
    });
    table.function("||(bytea, bytea) bytea", |args| {
        check_size(args[0].bytes().len() + args[1].bytes().len())?;
        Ok([args[0].bytes(), args[1].bytes()].concat().into())
    });
    for signature in ["||(text, anynonarray) text", "||(anynonarray, text) text"] {
        table.stable(signature, concatenate_mixed);
    }
    table
        .stable("concat(variadic any) text", |call, args| join(&present_texts(call, args, 0)?, ""))
        .called_on_null();
    table.stable("concat_ws(text, variadic any) text", concat_ws).called_on_null();
    table.function("repeat(text, int4) text", |args| {
        let count = args[1].int().max(0) as usize;
        check_size(args[0].text().len() * count)?;
        Ok(args[0].text().repeat(count).into())
    });
    for (name, is_left) in [("lpad", true), ("rpad", false)] {
        table.function(format!("{name}(text, int4, text = ' ') text"), move |args| {
            pad(args[0].text(), args[1].int().max(0) as usize, args[2].text(), is_left)
        });
    }

    table.declare("||", FunctionProperties::CONCATENATES | FunctionProperties::ENCODING_PROOF);
}

/// `||` of a text and a value of another type, which is cast to text.
fn concatenate_mixed(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let as_text = |index: usize| match args[index] {
        // The cast gives `true`, where the type prints `t`.
        Value::Bool(value) => Ok(value.to_string()),
        _ => text_of(call, args, index),
    };
    join(&[as_text(0)?, as_text(1)?], "")
}

fn concat_ws(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    match args[0].non_null() {
        Some(separator) => join(&present_texts(call, args, 1)?, separator.text()),
        None => Ok(Value::Null),
    }
}

/// The arguments from `first` on that are not null, as texts.
fn present_texts(call: &Call<'_>, args: &[Value], first: usize) -> Result<Vec<String>> {
    (first..args.len())
        .filter(|&index| !args[index].is_null())
        .map(|index| text_of(call, args, index))
        .collect()
}

/// Fills the text up to `length` characters, or cuts it to that many.
fn pad(text: &str, length: usize, fill: &str, is_left: bool) -> Result<Value> {
    check_size(4 * length)?;
    let text = split_at_character(text, length).0;
    let padding: String = fill.chars().cycle().take(length - text.chars().count()).collect();
    let padded = if is_left { padding + text } else { text.to_owned() + &padding };
    Ok(padded.into())
}

/// How many units to skip and to take for `substring(x FROM start FOR count)`.
pub fn skip_and_take(start: i64, count: Option<i64>) -> Result<(usize, usize)> {
    let take = match count {
        Some(..0) => bail!(SUBSTRING_ERROR, "negative substring length not allowed"),
        // Positions before the first use up the count too.
        Some(count) => (start + count - start.max(1)).max(0) as usize,
        None => usize::MAX,
    };
    Ok(((start - 1).max(0) as usize, take))
}

/// `substring(text FROM start FOR count)`. With no count it takes all the rest.
pub fn substring(text: &str, start: i64, count: Option<i64>) -> Result<&str> {
    let (skip, take) = skip_and_take(start, count)?;
    Ok(split_at_character(split_at_character(text, skip).1, take).0)
}

/// `overlay(text PLACING new FROM start [FOR count])`, with the arguments in that order.
pub fn overlay(args: &[Value]) -> Result<Value> {
    let (text, start) = (args[0].text(), args[2].int());
    let count = args.get(3).map_or_else(|| args[1].text().chars().count() as i64, Value::int);
    let before = substring(text, 1, Some(start - 1))?;
    let after = substring(text, start + count, None)?;
    join(&[before, args[1].text(), after], "")
}

fn register_parts(table: &mut Table) {
    for parameters in ["int4", "int4, int4"] {
        table.function(format!("substr substring(text, {parameters}) text"), |args| {
            substring(args[0].text(), args[1].int(), args.get(2).map(Value::int)).map(Value::from)
        });
        table.function(format!("overlay(text, text, {parameters}) text"), overlay);
    }
    table.function("left(text, int4) text", |args| {
        Ok(split_at_count(args[0].text(), args[1].int()).0.into())
    });
    table.function("right(text, int4) text", |args| match args[1].int() {
        0 => Ok("".into()),
        count => Ok(split_at_count(args[0].text(), -count).1.into()),
    });
    for (name, trims_start, trims_end) in TRIMS {
        table.function(format!("{name}(text, text = ' ') text"), move |args| {
            let is_trimmed = |character: char| args[1].text().contains(character);
            let rest = args[0].text().trim_start_matches(|c| trims_start && is_trimmed(c));
            Ok(rest.trim_end_matches(|c| trims_end && is_trimmed(c)).into())
        });
    }
    table.function("split_part(text, text, int4) text", |args| {
        split_part(args[0].text(), args[1].text(), args[2].int())
    });
}

/// The functions that trim, each with whether it does so at the start and at the end.
pub const TRIMS: [(&str, bool, bool); 3] =
    [("btrim", true, true), ("ltrim", true, false), ("rtrim", false, true)];

/// Splits after `count` characters. A negative count is measured from the end.
fn split_at_count(text: &str, count: i64) -> (&str, &str) {
    let from_start = if count < 0 { text.chars().count() as i64 + count } else { count };
    split_at_character(text, from_start.max(0) as usize)
}

fn split_part(text: &str, separator: &str, position: i64) -> Result<Value> {
    let parts: Vec<&str> =
        if separator.is_empty() { vec![text] } else { text.split(separator).collect() };
    let index = match position {
        0 => bail!(INVALID_PARAMETER_VALUE, "field position must not be zero"),
        1.. => position - 1,
        _ => parts.len() as i64 + position,
    };
    Ok(parts.get(index as usize).copied().unwrap_or("").into())
}

fn register_searches(table: &mut Table) {
    table.function("position strpos(text, text) int4", |args| {
        let text = args[0].text();
        Ok(text.find(args[1].text()).map_or(0, |at| text[..at].chars().count() + 1).into())
    });
    table.function("^@ starts_with(text, text) bool", |args| {
        Ok(args[0].text().starts_with(args[1].text()).into())
    });
    table.function("replace(text, text, text) text", replace);
}

fn replace(args: &[Value]) -> Result<Value> {
    let (text, from, to) = (args[0].text(), args[1].text(), args[2].text());
    if from.is_empty() {
        return Ok(args[0].clone());
    }
    check_size(text.matches(from).count() * to.len())?;
    Ok(text.replace(from, to).into())
}
