//! The interface between a type and its formats, and the pieces that many formats use.

use super::{Env, Type, Value};
use crate::error::{Error, Result, error};

/// A type's input and output functions: `parse` and `print` for text, `receive` and `send` for the
/// protocol's binary format. None of them sees a null, or a domain in the place of its base.
#[derive(Clone, Copy)]
pub struct Io {
    pub parse: fn(&str, Type, &dyn Env) -> Result<Value>,
    pub print: fn(&Value, Type, &dyn Env, &mut String) -> Result<()>,
    pub receive: fn(&[u8], Type, &dyn Env) -> Result<Value>,
    pub send: fn(&Value, Type, &dyn Env, &mut Vec<u8>) -> Result<()>,
}

/// What a type does with its modifier.
#[derive(Clone, Copy)]
pub struct TypmodRules {
    /// Packs the numbers in the type's parentheses into a typmod, as PostgreSQL would.
    pub make: fn(&[i32]) -> Result<i32>,
    /// Writes a typmod as it stands in the type's name.
    pub show: fn(i32) -> String,
    /// Makes a value obey a typmod. The flag tells an explicit cast, which may cut a value short.
    pub fit: fn(Value, i32, bool) -> Result<Value>,
    /// Whether the second modifier leaves unchanged every value that fits the first, which may be
    /// [`super::NO_TYPMOD`].
    pub is_widening: fn(i32, i32) -> bool,
}

pub fn invalid_text(ty: Type, text: &str) -> Error {
    error!(
        INVALID_TEXT_REPRESENTATION,
        "invalid input syntax for type {}: \"{text}\"",
        ty.info().sql_name
    )
}

pub fn invalid_binary() -> Error {
    error!(INVALID_BINARY_REPRESENTATION, "incorrect binary data format")
}

/// Takes a fixed number of bytes from the front of a binary value.
pub fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N]> {
    let (head, rest) = bytes
        .split_first_chunk()
        .ok_or_else(|| error!(PROTOCOL_VIOLATION, "insufficient data left in message"))?;
    *bytes = rest;
    Ok(*head)
}

/// As [`take`], for bytes that must be the last.
pub fn exactly<const N: usize>(mut bytes: &[u8]) -> Result<[u8; N]> {
    let head = take(&mut bytes)?;
    if bytes.is_empty() { Ok(head) } else { Err(invalid_binary()) }
}

/// Takes a length and that many bytes. A length of -1 is a null.
pub fn take_sized<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>> {
    match i32::from_be_bytes(take(bytes)?) {
        -1 => Ok(None),
        length => bytes
            .split_off(..length as u32 as usize)
            .map(Some)
            .ok_or_else(|| error!(PROTOCOL_VIOLATION, "insufficient data left in message")),
    }
}

/// The inverse of [`take_sized`], for a value in its binary format.
pub fn send_sized(ty: Type, value: &Value, env: &dyn Env, out: &mut Vec<u8>) -> Result<()> {
    let at = out.len();
    out.extend((-1i32).to_be_bytes());
    if !value.is_null() {
        ty.send(value, env, out)?;
        let length = (out.len() - at - 4) as i32;
        out[at..at + 4].copy_from_slice(&length.to_be_bytes());
    }
    Ok(())
}

/// The white space that input functions skip.
pub fn is_space(character: char) -> bool {
    matches!(character, ' ' | '\t'..='\r')
}

/// The error for input or output of a pseudo-type.
pub(super) fn no_values(ty: Type) -> Error {
    error!(FEATURE_NOT_SUPPORTED, "cannot accept a value of type {}", ty.info().name)
}

/// Appends, with the result that an output function returns.
pub(super) fn print_text(text: &str, out: &mut String) -> Result<()> {
    out.push_str(text);
    Ok(())
}

pub(super) fn send_bytes(bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    out.extend_from_slice(bytes);
    Ok(())
}
