//! The stored form of a row: its values one after another, each behind a tag that gives its kind
//! and its length.
//!
//! A column can be skipped without knowing its type. Columns that were added after the row was
//! written are absent. `docs/storage.md` gives the bytes.

use std::cmp::Ordering;

use super::array::Dimension;
use super::text::{padded, unpadded};
use super::{Array, Field, Interval, Numeric, Record, Type, Value, take};
use crate::error::Result;
use crate::types::codec::{
    damaged, put_bytes, put_number, put_signed, skip_number, take_bytes, take_signed,
};

const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const INT: u8 = 3;
// These are followed by a length and that many bytes.
const FLOAT: u8 = 4;
const NUMERIC: u8 = 5;
const TEXT: u8 = 6;
const PADDED: u8 = 7;
const BYTES: u8 = 8;
const INTERVAL: u8 = 9;
const ARRAY: u8 = 10;
const RECORD: u8 = 11;
const JSON: u8 = 12;
const FOLDED: u8 = 13;
/// As `PADDED`, but the first byte counts spaces that are left off the end.
const TRIMMED: u8 = 14;

/// A type is stored as its OID, or if it is made from another as a string of all its parts.
fn type_value(ty: Type) -> Value {
    match ty.to_parts() {
        [oid, 0, 0] => oid.into(),
        parts => parts.map(u32::to_be_bytes).concat().into(),
    }
}

fn integer_in(value: &Value) -> Result<i64> {
    match value {
        Value::Int(number) => Ok(*number),
        _ => Err(damaged("a row")),
    }
}

fn type_in(value: &Value) -> Result<Type> {
    let Value::Bytes(bytes) = value else { return Ok(Type::of(integer_in(value)? as u32)) };
    let bytes = &mut &bytes[..];
    Ok(Type::from_parts([take(bytes)?, take(bytes)?, take(bytes)?].map(u32::from_be_bytes)))
}

pub fn encode<'a>(values: impl IntoIterator<Item = &'a Value>) -> Vec<u8> {
    let mut out = Vec::with_capacity(128);
    for value in values {
        append(value, &mut out);
    }
    out
}

/// Adds one value to a row.
pub fn append(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.push(NULL),
        Value::Bool(value) => out.push(if *value { TRUE } else { FALSE }),
        Value::Int(value) => {
            out.push(INT);
            put_signed(out, *value);
        }
        Value::Float(value) => append_sized(FLOAT, &value.to_be_bytes(), out),
        Value::Numeric(value) => append_sized(NUMERIC, &value.to_stored(), out),
        Value::Text(text) => append_sized(TEXT, text.as_bytes(), out),
        Value::Padded(text) => append_padded(text.as_bytes(), out),
        Value::Folded(text) => append_sized(FOLDED, text.as_bytes(), out),
        Value::Bytes(bytes) => append_sized(BYTES, bytes, out),
        Value::Interval(interval) => append_sized(INTERVAL, &interval.to_bytes(), out),
        Value::Json(json) => {
            let mut bytes = Vec::new();
            json.store(&mut bytes);
            append_sized(JSON, &bytes, out);
        }
        Value::Array(array) => append_sized(ARRAY, &encode_array(array), out),
        Value::Record(record) => append_sized(RECORD, &encode_record(record), out),
    }
}

#[inline]
fn append_sized(tag: u8, bytes: &[u8], out: &mut Vec<u8>) {
    out.push(tag);
    put_bytes(out, bytes);
}

#[inline]
fn append_padded(text: &[u8], out: &mut Vec<u8>) {
    let spaces = (text.len() - unpadded(text).len()).min(u8::MAX.into());
    if spaces == 0 {
        return append_sized(PADDED, text, out);
    }
    let kept = &text[..text.len() - spaces];
    out.push(TRIMMED);
    put_number(out, kept.len() as u64 + 1);
    out.push(spaces as u8);
    out.extend_from_slice(kept);
}

/// An array is a row of its element type, its dimensions and its items.
fn encode_array(array: &Array) -> Vec<u8> {
    let mut row = encode(&[type_value(array.element), array.dimensions.len().into()]);
    for dimension in &array.dimensions {
        append(&dimension.lower.into(), &mut row);
        append(&dimension.length.into(), &mut row);
    }
    for item in &array.items {
        append(item, &mut row);
    }
    row
}

/// A record is a row of each field's name, type and value.
fn encode_record(record: &Record) -> Vec<u8> {
    let mut row = Vec::with_capacity(128);
    for (field, value) in record.fields.iter().zip(&record.values) {
        append_sized(TEXT, field.name.as_bytes(), &mut row);
        append(&type_value(field.ty), &mut row);
        append(value, &mut row);
    }
    row
}

/// Goes through a row's values in order. Bytes that are no row give an error.
#[derive(Clone, Copy)]
pub struct RowReader<'a>(&'a [u8]);

impl<'a> RowReader<'a> {
    pub fn new(row: &'a [u8]) -> Self {
        Self(row)
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    fn tag(&mut self) -> Result<u8> {
        self.0.split_off_first().copied().ok_or_else(|| damaged("a row"))
    }

    #[inline(always)]
    pub fn skip(&mut self) -> Result<()> {
        match self.tag()? {
            NULL | FALSE | TRUE => Ok(()),
            INT => skip_number(&mut self.0),
            _ => take_bytes(&mut self.0).map(drop),
        }
    }

    #[inline(always)]
    pub fn read(&mut self) -> Result<Value> {
        Ok(match self.tag()? {
            NULL => Value::Null,
            FALSE => Value::Bool(false),
            TRUE => Value::Bool(true),
            INT => Value::Int(take_signed(&mut self.0)?),
            NUMERIC => Value::Numeric(Numeric::from_stored(take_bytes(&mut self.0)?)?),
            tag => read_sized(tag, take_bytes(&mut self.0)?)?,
        })
    }

    /// As [`Self::read`], and quicker where `slot` holds the same column of another row.
    #[inline(always)]
    pub fn read_into(&mut self, slot: &mut Value) -> Result<()> {
        match (self.0, &mut *slot) {
            ([INT, rest @ ..], Value::Int(old)) => {
                self.0 = rest;
                *old = take_signed(&mut self.0)?;
            }
            // Two bytes of scale, and digits that fit an `i64`. Ten bytes are loaded in any case.
            (
                [NUMERIC, length @ 3..=10, rest @ ..],
                Value::Numeric(Numeric::Small { digits, scale }),
            ) if let Some(stored) = rest.first_chunk() => {
                (*digits, *scale) = Numeric::small_from_stored(stored, (*length).into());
                self.0 = &rest[usize::from(*length)..];
            }
            // A flag of one letter is often the same as in the row before.
            ([PADDED, 1, letter, rest @ ..], Value::Padded(old)) if old.as_bytes() == [*letter] => {
                self.0 = rest
            }
            _ => self.replace(slot)?,
        }
        Ok(())
    }

    /// Kept out of line, so that the loops of scans stay small.
    #[inline(never)]
    fn replace(&mut self, slot: &mut Value) -> Result<()> {
        *slot = self.read()?;
        Ok(())
    }

    /// Compares the next value with one that is not null, mostly without decoding it. Returns
    /// `None` if it is null.
    #[inline(always)]
    pub fn compare(mut self, other: &Value) -> Result<Option<Ordering>> {
        let whole = self;
        Ok(Some(match (self.tag()?, other) {
            (NULL, _) => return Ok(None),
            (INT, Value::Int(other)) => take_signed(&mut self.0)?.cmp(other),
            (NUMERIC, Value::Numeric(other))
                if let [length @ 3..=10, rest @ ..] = self.0
                    && let Some(stored) = rest.first_chunk() =>
            {
                let (digits, scale) = Numeric::small_from_stored(stored, (*length).into());
                Numeric::Small { digits, scale }.cmp(other)
            }
            (TEXT, Value::Text(other)) => take_bytes(&mut self.0)?.cmp(other.as_bytes()),
            (tag @ (PADDED | TRIMMED), Value::Padded(other)) => {
                let mut text = take_bytes(&mut self.0)?;
                if tag == TRIMMED {
                    text.split_off_first();
                }
                unpadded(text).cmp(unpadded(other.as_bytes()))
            }
            _ => whole.compare_decoded(other)?,
        }))
    }

    #[inline(never)]
    fn compare_decoded(mut self, other: &Value) -> Result<Ordering> {
        self.read().map(|value| value.cmp(other))
    }

    /// Reads all values that are left.
    pub fn read_all(&mut self) -> Result<Vec<Value>> {
        // A nested value recurses through here, and a plain loop takes far less stack than
        // iterators do when unoptimized.
        let mut values = Vec::new();
        while !self.is_done() {
            values.push(self.read()?);
        }
        Ok(values)
    }
}

#[inline]
fn text_in(bytes: &[u8]) -> Result<&str> {
    simdutf8::basic::from_utf8(bytes).map_err(|_| damaged("a row"))
}

fn read_sized(tag: u8, mut bytes: &[u8]) -> Result<Value> {
    Ok(match tag {
        FLOAT => Value::Float(f64::from_be_bytes(take(&mut bytes)?)),
        TEXT => text_in(bytes)?.into(),
        PADDED => Value::Padded(text_in(bytes)?.into()),
        TRIMMED => {
            let [spaces] = take(&mut bytes)?;
            padded(text_in(bytes)?, spaces.into())
        }
        FOLDED => Value::Folded(text_in(bytes)?.into()),
        BYTES => bytes.into(),
        JSON => super::json::Json::load(&mut bytes)?.into(),
        INTERVAL => Value::Interval(Interval::from_bytes(bytes)?),
        ARRAY => read_array(bytes)?,
        RECORD => read_record(bytes)?,
        _ => return Err(damaged("a row")),
    })
}

fn read_array(bytes: &[u8]) -> Result<Value> {
    let mut reader = RowReader(bytes);
    let element = type_in(&reader.read()?)?;
    let mut number = || integer_in(&reader.read()?);
    let dimensions = (0..number()?)
        .map(|_| Ok(Dimension { lower: number()? as i32, length: number()? as i32 }))
        .collect::<Result<_>>()?;
    Ok(Array { element, dimensions, items: reader.read_all()? }.into())
}

fn read_record(bytes: &[u8]) -> Result<Value> {
    let parts = RowReader(bytes).read_all()?;
    let fields = parts
        .chunks_exact(3)
        .map(|part| match &part[0] {
            Value::Text(name) => Ok(Field::new(name.clone(), type_in(&part[1])?)),
            _ => Err(damaged("a row")),
        })
        .collect::<Result<_>>()?;
    Ok(Record { fields, values: parts.into_iter().skip(2).step_by(3).collect() }.into())
}
