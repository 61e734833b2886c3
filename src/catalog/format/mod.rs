//! The bytes of a catalog row.
//!
//! # Versions
//!
//! Each version of the format has a module of frozen types, apart from the types in memory. Once a
//! version is released, the JSON of its types never changes: unknown fields are refused, and each
//! conversion names every field and variant on both sides. So a rename in memory is a compile error
//! here, and not a folder that opens with a field missing. To follow such a rename, keep the stored
//! name with `#[serde(rename)]`.
//!
//! | Version | A row is |
//! |---|---|
//! | 1 | JSON of [`v1::Object`], which starts with `{` |
//! | 2 | The byte 2, then JSON of [`v2::Object`] |
//!
//! Only the latest is written. All can be read, because a transaction that an earlier release
//! prepared may commit its rows long after the upgrade.
//!
//! `convert` has the macro that declares a frozen type with its conversions. `placeholder` makes
//! what it can of a row that cannot be decoded.

#[cfg(test)]
pub mod census;
mod convert;
mod placeholder;
mod v1;
mod v2;

use convert::{Load, Store};
pub use placeholder::placeholder;
use serde::de::DeserializeOwned;
pub use v1::{complete, follow_stale_rows};

use super::Object;
use crate::error::{Error, Result, bail};
use crate::types::codec::damaged;

pub const VERSION: u8 = 2;
/// Reading a row back recurses, and must never be what overflows a stack. A query has some four
/// levels for each of its own.
const MAX_NESTING: usize = 8000;
/// A deeper row is read on a stack of its own.
const SHALLOW_NESTING: usize = 50;
const STACK_BYTES: usize = 128 << 20;

/// The row of an object, in the latest version.
pub fn encode(object: &Object) -> Result<Vec<u8>> {
    let stored: v2::Object = object.store()?;
    let mut row = vec![VERSION];
    serde_json::to_writer(&mut row, &stored).map_err(Error::internal)?;
    if nesting(&row) > MAX_NESTING {
        bail!(STATEMENT_TOO_COMPLEX, "the definition is nested too deeply to be stored");
    }
    Ok(row)
}

/// The object of a row of any version. One of version 1 has yet to be given to [`complete`].
pub fn decode(row: &[u8]) -> Result<Object> {
    if nesting(row) <= SHALLOW_NESTING {
        decode_here(row)
    } else {
        stacker::grow(STACK_BYTES, || decode_here(row))
    }
}

fn decode_here(row: &[u8]) -> Result<Object> {
    match row {
        [b'{', ..] => parse::<v1::Object>(row)?.into_memory(),
        [VERSION, json @ ..] => parse::<v2::Object>(json)?.load(),
        _ => Err(damaged("a catalog row").detail("Its format version is unknown.")),
    }
}

/// Whether an earlier release wrote the row.
pub fn is_outdated(row: &[u8]) -> bool {
    row.first() == Some(&b'{')
}

/// Whether it is of a routine whose standard body an earlier release kept as text.
pub fn has_unbound_body(row: &[u8]) -> bool {
    row.starts_with(br#"{"Routine""#)
        && parse::<v1::Object>(row).is_ok_and(|object| object.unbound_path().is_some())
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    let mut reader = serde_json::Deserializer::from_slice(json);
    reader.disable_recursion_limit();
    T::deserialize(&mut reader).map_err(|cause| damaged("a catalog row").detail(cause.to_string()))
}

/// How deep the JSON's objects lie inside each other. It is counted without recursion.
fn nesting(json: &[u8]) -> usize {
    let mut depth = 0;
    let mut deepest = 0;
    let mut is_in_string = false;
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match (byte, is_in_string) {
            (b'"', _) => is_in_string = !is_in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'{', false) => depth += 1,
            (b'}', false) => depth -= 1,
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}
