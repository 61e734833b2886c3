//! The stored form of a row: its values one after another, each behind a tag that gives its kind
//! and its length.
//!
//! A column can be skipped without knowing its type. Columns that were added after the row was
//! written are absent.

use std::cmp::Ordering;

use super::array::Dimension;
use super::text::{padded, unpadded};
use super::{Array, Field, Interval, Numeric, Record, Type, Value, take};
use crate::error::Result;
use crate::types::codec::{damaged, put_bytes, put_number, skip_number, take_bytes, take_number};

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

/// The OID, or for a type that is made from another a string of all its parts.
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
    values.into_iter().for_each(|value| append(value, &mut out));
    out
}

pub fn append(value: &Value, out: &mut Vec<u8>) {
    let mut sized = |tag, bytes: &[u8]| {
        out.push(tag);
        put_bytes(out, bytes);
    };
    match value {
        Value::Null => out.push(NULL),
        Value::Bool(value) => out.push(if *value { TRUE } else { FALSE }),
        Value::Int(value) => {
            out.push(INT);
            put_number(out, ((value << 1) ^ (value >> 63)) as u64);
        }
        Value::Float(value) => sized(FLOAT, &value.to_be_bytes()),
        Value::Numeric(value) => sized(NUMERIC, &value.to_stored()),
        Value::Text(text) => sized(TEXT, text.as_bytes()),
        Value::Padded(text) => {
            match (text.len() - unpadded(text.as_bytes()).len()).min(u8::MAX.into()) {
                0 => sized(PADDED, text.as_bytes()),
                spaces => {
                    out.push(TRIMMED);
                    put_number(out, (text.len() - spaces + 1) as u64);
                    out.push(spaces as u8);
                    out.extend_from_slice(&text.as_bytes()[..text.len() - spaces]);
                }
            }
        }
        Value::Folded(text) => sized(FOLDED, text.as_bytes()),
        Value::Bytes(bytes) => sized(BYTES, bytes),
        Value::Interval(interval) => sized(INTERVAL, &interval.to_bytes()),
        Value::Json(json) => {
            let mut bytes = Vec::new();
            json.store(&mut bytes);
            sized(JSON, &bytes);
        }
        Value::Array(array) => {
            let bounds = array
                .dimensions
                .iter()
                .flat_map(|dimension| [dimension.lower.into(), dimension.length.into()]);
            let header: Vec<Value> = [type_value(array.element), array.dimensions.len().into()]
                .into_iter()
                .chain(bounds)
                .collect();
            sized(ARRAY, &encode(header.iter().chain(&array.items)));
        }
        Value::Record(record) => {
            let fields = record.fields.iter().zip(&record.values);
            let parts: Vec<Value> = fields
                .flat_map(|(field, value)| {
                    [field.name.clone().into(), type_value(field.ty), value.clone()]
                })
                .collect();
            sized(RECORD, &encode(&parts));
        }
    }
}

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
            INT => Value::Int(self.integer()?),
            NUMERIC => Value::Numeric(Numeric::from_stored(take_bytes(&mut self.0)?)?),
            tag => read_sized(tag, take_bytes(&mut self.0)?)?,
        })
    }

    #[inline(always)]
    fn integer(&mut self) -> Result<i64> {
        take_number(&mut self.0).map(|code| (code >> 1) as i64 ^ -((code & 1) as i64))
    }

    /// As [`Self::read`], and quicker where `slot` holds the same column of another row.
    #[inline(always)]
    pub fn read_into(&mut self, slot: &mut Value) -> Result<()> {
        match (self.0, &mut *slot) {
            ([INT, rest @ ..], Value::Int(old)) => {
                self.0 = rest;
                *old = self.integer()?;
            }
            (
                [NUMERIC, length @ 3..=10, rest @ ..],
                Value::Numeric(Numeric::Small { digits, scale }),
            ) if let Some(stored) = rest.first_chunk() => {
                (*digits, *scale) = Numeric::small_from_stored(stored, (*length).into());
                self.0 = &rest[usize::from(*length)..];
            }
            ([PADDED, 1, letter, rest @ ..], Value::Padded(old)) if old.as_bytes() == [*letter] => {
                self.0 = rest
            }
            _ => self.replace(slot)?,
        }
        Ok(())
    }

    #[inline(never)]
    fn replace(&mut self, slot: &mut Value) -> Result<()> {
        self.read().map(|value| *slot = value)
    }

    /// How the next value compares with one that is not null, mostly without decoding it. `None` if
    /// it is null.
    #[inline(always)]
    pub fn compare(mut self, other: &Value) -> Result<Option<Ordering>> {
        let whole = self;
        Ok(Some(match (self.tag()?, other) {
            (NULL, _) => return Ok(None),
            (INT, Value::Int(other)) => self.integer()?.cmp(other),
            (NUMERIC, Value::Numeric(other))
                if let [length @ 3..=10, rest @ ..] = self.0
                    && let Some(stored) = rest.first_chunk() =>
            {
                let (digits, scale) = Numeric::small_from_stored(stored, (*length).into());
                Numeric::Small { digits, scale }.cmp(other)
            }
            (TEXT, Value::Text(other)) => take_bytes(&mut self.0)?.cmp(other.as_bytes()),
            (tag @ (PADDED | TRIMMED), Value::Padded(other)) => {
                let text =
                    take_bytes(&mut self.0)?.get(usize::from(tag == TRIMMED)..).unwrap_or_default();
                unpadded(text).cmp(unpadded(other.as_bytes()))
            }
            _ => whole.compare_decoded(other)?,
        }))
    }

    #[inline(never)]
    fn compare_decoded(mut self, other: &Value) -> Result<Ordering> {
        self.read().map(|value| value.cmp(other))
    }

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
