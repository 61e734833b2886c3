//! The bounds on values that hold other values.
//!
//! Dropping, comparing, hashing, printing and encoding such a value all recurse, and most of them
//! cannot fail. So its depth is limited where it is made, to what fits in the stack that
//! [`crate::runtime::check_stack_depth`] keeps in reserve.
//!
//! Its size is limited there too. Parts are shared, so `ROW(r, r)` in a loop takes no memory, and
//! yet doubles the work of each of those operations.

use super::Value;
use super::json::Json;
use crate::error::{Result, bail};
use crate::runtime::{MAX_VALUE_BYTES, check_size};

/// The most levels of records and arrays within each other. JSON has as many again of its own.
pub const MAX_DEPTH: usize = 3000;

/// Checks the values that are about to become the fields of a record. Only a record can deepen an
/// array or a range.
pub fn check_fields(values: &[Value]) -> Result<()> {
    let mut size_bytes = 0;
    for value in values.iter().filter(|value| is_nested(value)) {
        measure_value(value, 1, &mut size_bytes)?;
    }
    check_size(size_bytes)
}

/// Checks a tree that was put together from others. The parser checks those that it reads.
pub fn check_json(json: &Json) -> Result<()> {
    let mut size_bytes = 0;
    measure_json(json, 0, &mut size_bytes)?;
    check_size(size_bytes)
}

/// False for the usual field, which is then not read: a scalar or an array of scalars.
fn is_nested(value: &Value) -> bool {
    match value {
        Value::Record(_) => true,
        Value::Array(array) => {
            matches!(
                array.items.iter().find_map(Value::non_null),
                Some(Value::Record(_) | Value::Array(_))
            )
        }
        _ => false,
    }
}

fn check_bounds(depth: usize, size_bytes: usize) -> Result<()> {
    if depth > MAX_DEPTH {
        bail!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded");
    }
    if size_bytes >= MAX_VALUE_BYTES { check_size(size_bytes) } else { Ok(()) }
}

/// `depth` counts the values around this one.
fn measure_value(value: &Value, depth: usize, size_bytes: &mut usize) -> Result<()> {
    let parts = match value {
        Value::Record(record) => &record.values,
        Value::Array(array) => &array.items,
        Value::Json(json) => return measure_json(json, 0, size_bytes),
        scalar => {
            *size_bytes += scalar.size_bytes();
            return Ok(());
        }
    };
    *size_bytes += size_of::<Value>();
    check_bounds(depth + 1, *size_bytes)?;
    for part in parts {
        measure_value(part, depth + 1, size_bytes)?;
    }
    Ok(())
}

fn measure_json(json: &Json, depth: usize, size_bytes: &mut usize) -> Result<()> {
    *size_bytes += size_of::<Json>();
    match json {
        Json::Null | Json::Bool(_) | Json::Number(_) => return Ok(()),
        Json::String(text) => {
            *size_bytes += text.len();
            return Ok(());
        }
        Json::Array(_) => {}
        Json::Object(pairs) => *size_bytes += pairs.iter().map(|(key, _)| key.len()).sum::<usize>(),
    }
    check_bounds(depth + 1, *size_bytes)?;
    for child in json.children() {
        measure_json(child, depth + 1, size_bytes)?;
    }
    Ok(())
}
