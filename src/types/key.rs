//! Index keys: bytes that sort as the values do. Equal values give equal bytes, and no key is a
//! prefix of another.

use super::Value;
use super::value::float_rank;

/// Row ids and short index keys fit inline.
pub type Key = smallvec::SmallVec<[u8; 24]>;

const NULL_FIRST: u8 = 0x00;
/// Begins every value that is not null.
pub const PRESENT: u8 = 0x01;
const NULL_LAST: u8 = 0x02;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SortOrder {
    pub descending: bool,
    pub nulls_first: bool,
}

impl SortOrder {
    pub fn new(descending: bool, nulls_first: Option<bool>) -> Self {
        Self { descending, nulls_first: nulls_first.unwrap_or(descending) }
    }

    pub fn reversed(self) -> Self {
        Self { descending: !self.descending, nulls_first: !self.nulls_first }
    }
}

pub fn encode<'a>(values: impl IntoIterator<Item = &'a Value>) -> Key {
    let mut key = Key::new();
    values.into_iter().for_each(|value| append(value, SortOrder::default(), &mut key));
    key
}

pub fn append(value: &Value, order: SortOrder, key: &mut Key) {
    let start = key.len() + 1;
    key.push(PRESENT);
    match value {
        Value::Null => key[start - 1] = if order.nulls_first { NULL_FIRST } else { NULL_LAST },
        Value::Bool(value) => key.push(u8::from(*value)),
        Value::Int(value) => append_integer(*value, key),
        Value::Float(value) => {
            key.extend_from_slice(&(float_rank(*value) ^ i64::MIN).to_be_bytes())
        }
        Value::Numeric(value) => value.append_key(key),
        Value::Text(text) => append_bytes(text.as_bytes(), key),
        Value::Padded(text) => append_bytes(super::text::unpadded(text.as_bytes()), key),
        Value::Folded(text) => append_bytes(text.to_lowercase().as_bytes(), key),
        Value::Bytes(bytes) => append_bytes(bytes, key),
        Value::Interval(interval) => {
            key.extend_from_slice(&(interval.span() ^ i128::MIN).to_be_bytes())
        }
        Value::Array(array) => {
            append_list(&array.items, key);
            array.shape().into_iter().for_each(|number| append_integer(number.into(), key));
        }
        Value::Json(json) => json.append_key(true, key),
        Value::Record(record) => append_list(&record.values, key),
    }
    if order.descending {
        invert(&mut key[start..]);
    }
}

pub fn invert(bytes: &mut [u8]) {
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
}

fn append_list(values: &[Value], key: &mut Key) {
    values.iter().for_each(|value| append(value, SortOrder::default(), key));
    key.push(0);
}

/// A byte that gives the sign and the length, then only the bytes that matter.
#[inline]
pub fn append_integer(value: i64, key: &mut Key) {
    let length = 8 - (value ^ (value >> 63)).leading_zeros() as u8 / 8;
    key.push(if value < 0 { 0x7F - length } else { 0x80 + length });
    (0..length).rev().for_each(|place| key.push((value >> (8 * place)) as u8));
}

/// Zero ends the string, so within it 0 and 1 are written as `1 1` and `1 2`.
pub fn append_bytes(mut bytes: &[u8], key: &mut Key) {
    key.reserve(bytes.len() + 1);
    while let Some(at) = memchr::memchr2(0, 1, bytes) {
        key.extend_from_slice(&bytes[..at]);
        key.extend_from_slice(&[1, bytes[at] + 1]);
        bytes = &bytes[at + 1..];
    }
    key.extend_from_slice(bytes);
    key.push(0);
}
