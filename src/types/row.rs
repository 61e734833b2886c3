//! The stored form of a row: its values one after another, each behind a tag that gives its kind and its length.
//!
//! A column can be skipped without knowing its type. Columns that were added after the row was written are absent.

use super::array::Dimension;
use super::{Array, Field, Interval, Numeric, Record, Type, Value, take};
use crate::error::{Result, checked_text};
use crate::types::codec::{damaged, put_bytes, put_number, take_bytes, take_number};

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

/// The OID, or for a type that is made from another a string of all its parts.
fn type_value(ty: Type) -> Value {
    match ty.to_parts() {
        [oid, 0, 0] => oid.into(),
        parts => parts.map(u32::to_be_bytes).concat().into(),
    }
}

fn type_in(value: &Value) -> Result<Type> {
    let Value::Bytes(bytes) = value else { return Ok(Type::of(value.oid().0)) };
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
        Value::Padded(text) => sized(PADDED, text.as_bytes()),
        Value::Folded(text) => sized(FOLDED, text.as_bytes()),
        Value::Bytes(bytes) => sized(BYTES, bytes),
        Value::Interval(interval) => sized(INTERVAL, &interval.to_bytes()),
        Value::Json(json) => {
            let mut bytes = Vec::new();
            json.store(&mut bytes);
            sized(JSON, &bytes);
        }
        Value::Array(array) => {
            let bounds =
                array.dimensions.iter().flat_map(|dimension| [dimension.lower.into(), dimension.length.into()]);
            let header: Vec<Value> =
                [type_value(array.element), array.dimensions.len().into()].into_iter().chain(bounds).collect();
            sized(ARRAY, &encode(header.iter().chain(&array.items)));
        }
        Value::Record(record) => {
            let fields = record.fields.iter().zip(&record.values);
            let parts: Vec<Value> = fields
                .flat_map(|(field, value)| [field.name.clone().into(), type_value(field.ty), value.clone()])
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
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    #[inline]
    fn tag(&mut self) -> Result<u8> {
        self.0.split_off_first().copied().ok_or_else(|| damaged("a row"))
    }

    #[inline(always)]
    pub fn skip(&mut self) -> Result<()> {
        match self.tag()? {
            NULL | FALSE | TRUE => Ok(()),
            INT => take_number(&mut self.0).map(drop),
            _ => take_bytes(&mut self.0).map(drop),
        }
    }

    #[inline(always)]
    pub fn read(&mut self) -> Result<Value> {
        Ok(match self.tag()? {
            NULL => Value::Null,
            FALSE => Value::Bool(false),
            TRUE => Value::Bool(true),
            INT => take_number(&mut self.0).map(|code| Value::Int((code >> 1) as i64 ^ -((code & 1) as i64)))?,
            NUMERIC => Value::Numeric(Numeric::from_stored(take_bytes(&mut self.0)?)?),
            tag => read_sized(tag, take_bytes(&mut self.0)?)?,
        })
    }

    pub fn read_all(&mut self) -> Result<Vec<Value>> {
        std::iter::from_fn(|| (!self.is_done()).then(|| self.read())).collect()
    }
}

fn read_sized(tag: u8, mut bytes: &[u8]) -> Result<Value> {
    Ok(match tag {
        FLOAT => Value::Float(f64::from_be_bytes(take(&mut bytes)?)),

        TEXT => std::str::from_utf8(bytes).map_err(|_| damaged("a row"))?.into(),
        PADDED => Value::Padded(std::str::from_utf8(bytes).map_err(|_| damaged("a row"))?.into()),
        FOLDED => Value::Folded(checked_text(bytes)?.into()),
        BYTES => bytes.into(),
        JSON => super::json::Json::load(&mut bytes)?.into(),
        INTERVAL => Value::Interval(Interval::from_bytes(bytes)?),
        ARRAY => {
            let mut reader = RowReader(bytes);
            let element = type_in(&reader.read()?)?;
            let mut number = || reader.read().map(|value| value.int());
            let dimensions = (0..number()?)
                .map(|_| Ok(Dimension { lower: number()? as i32, length: number()? as i32 }))
                .collect::<Result<_>>()?;
            Array { element, dimensions, items: reader.read_all()? }.into()
        }
        RECORD => {
            let parts = RowReader(bytes).read_all()?;
            let fields = parts
                .chunks_exact(3)
                .map(|part| Ok(Field::new(part[0].text(), type_in(&part[1])?)))
                .collect::<Result<_>>()?;
            Record { fields, values: parts.into_iter().skip(2).step_by(3).collect() }.into()
        }
        _ => return Err(damaged("a row")),
    })
}
