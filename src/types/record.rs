//! Records: the rows of tables as values, and the results of `ROW(...)`.

use std::sync::Arc;

use super::nesting::check_fields;
use super::{
    Env, Field, Io, Type, Value, invalid_binary, is_space, put, send_sized, take, take_sized,
};
use crate::error::{Result, bail, error};
use crate::runtime::{check_size, check_stack_depth};

/// A value of a composite type. Whoever makes one of values that may be records themselves calls
/// [`check_fields`] first.
#[derive(Debug, Clone)]
pub struct Record {
    /// An anonymous record has no other source for its names and types.
    pub fields: Arc<[Field]>,
    pub values: Vec<Value>,
}

pub const IO: Io = Io { parse, print, receive, send };

fn fields_of(ty: Type, env: &dyn Env) -> Result<Arc<[Field]>> {
    env.row_type(ty).ok_or_else(|| {
        error!(FEATURE_NOT_SUPPORTED, "input of anonymous composite types is not implemented")
    })
}

/// Reads one part of a record or a range, up to one of `ends`. The inner `None` is a part that was
/// left out.
pub fn take_part(input: &mut &str, ends: &[char]) -> Option<Option<String>> {
    let mut part = String::new();
    let mut is_quoted = false;
    let mut characters = input.char_indices().peekable();
    loop {
        match characters.next()? {
            (_, '\\') => part.push(characters.next()?.1),
            (_, '"') if is_quoted && characters.next_if(|next| next.1 == '"').is_some() => {
                part.push('"')
            }
            (_, '"') => is_quoted = !is_quoted,
            (at, character) if !is_quoted && ends.contains(&character) => {
                *input = &input[at..];
                let is_left_out = at == 0;
                return Some(if is_left_out { None } else { Some(part) });
            }
            (_, character) => part.push(character),
        }
    }
}

/// The inverse of [`take_part`]. `specials` are further characters that need quotes.
pub fn print_part(text: &str, specials: &str, out: &mut String) {
    let is_special = |character| {
        is_space(character) || "\"\\,()".contains(character) || specials.contains(character)
    };
    if text.is_empty() || text.contains(is_special) {
        put!(out, "\"{}\"", text.replace('\\', "\\\\").replace('"', "\"\""));
    } else {
        out.push_str(text);
    }
}

fn parse(text: &str, ty: Type, env: &dyn Env) -> Result<Value> {
    let fields = fields_of(ty, env)?;
    let malformed = || error!(INVALID_TEXT_REPRESENTATION, "malformed record literal: \"{text}\"");
    let mut input = text.trim_matches(is_space).strip_prefix('(').ok_or_else(malformed)?;
    let mut values = Vec::new();
    for field in fields.iter() {
        if !values.is_empty() {
            input = input.strip_prefix(',').ok_or_else(malformed)?;
        }
        let part = take_part(&mut input, &[',', ')']).ok_or_else(malformed)?;
        values.push(match part {
            Some(part) => field.ty.parse_with(&part, field.typmod, env)?,
            None => Value::Null,
        });
    }
    if input == ")" { Ok(Record { fields, values }.into()) } else { Err(malformed()) }
}

fn print(value: &Value, _: Type, env: &dyn Env, out: &mut String) -> Result<()> {
    check_stack_depth()?;
    let record = value.record();
    out.push('(');
    for (index, (field, value)) in record.fields.iter().zip(&record.values).enumerate() {
        if index > 0 {
            out.push(',');
        }
        if !value.is_null() {
            print_part(&field.ty.to_text(value, env)?, "", out);
        }
    }
    out.push(')');
    // A record around this one may double each quote.
    check_size(out.len() * 2)
}

/// The binary format is the count of fields, and then each one's type, length and bytes.
fn receive(mut bytes: &[u8], ty: Type, env: &dyn Env) -> Result<Value> {
    check_stack_depth()?;
    let fields = fields_of(ty, env)?;
    let count = u32::from_be_bytes(take(&mut bytes)?);
    if count as usize != fields.len() {
        bail!(DATATYPE_MISMATCH, "wrong number of columns: {count}, expected {}", fields.len());
    }
    let mut values = Vec::new();
    for field in fields.iter() {
        let sent = u32::from_be_bytes(take(&mut bytes)?);
        if sent != field.ty.0 {
            bail!(
                DATATYPE_MISMATCH,
                "binary data has type {sent} instead of expected {}",
                field.ty.0
            );
        }
        let value =
            take_sized(&mut bytes)?.map_or(Ok(Value::Null), |part| field.ty.receive(part, env))?;
        values.push(field.ty.fit(value, field.typmod, false)?);
    }
    check_fields(&values)?;
    if bytes.is_empty() { Ok(Record { fields, values }.into()) } else { Err(invalid_binary()) }
}

fn send(value: &Value, _: Type, env: &dyn Env, out: &mut Vec<u8>) -> Result<()> {
    check_stack_depth()?;
    let record = value.record();
    out.extend((record.values.len() as u32).to_be_bytes());
    for (field, value) in record.fields.iter().zip(&record.values) {
        out.extend(field.ty.0.to_be_bytes());
        send_sized(field.ty, value, env, out)?;
    }
    Ok(())
}
