//! Index keys: bytes that sort as the values do. Equal values give equal bytes, and no key is a
//! prefix of another.
//!
//! So the keys of several columns can simply be joined, and one column is made descending by
//! inverting its bytes. Keys are never decoded: `1.0` and `1.00` have the same one, and whoever
//! needs the value reads the row. Sorts use the same keys. `docs/storage.md` gives the bytes.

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
    /// Unless it is said otherwise, nulls count as the greatest values.
    pub fn new(descending: bool, nulls_first: Option<bool>) -> Self {
        Self { descending, nulls_first: nulls_first.unwrap_or(descending) }
    }

    pub fn reversed(self) -> Self {
        Self { descending: !self.descending, nulls_first: !self.nulls_first }
    }
}

/// Returns the key of these columns, each ascending with nulls last.
pub fn encode<'a>(values: impl IntoIterator<Item = &'a Value>) -> Key {
    let mut key = Key::new();
    for value in values {
        append(value, SortOrder::default(), &mut key);
    }
    key
}

/// Adds one column to a key.
pub fn append(value: &Value, order: SortOrder, key: &mut Key) {
    key.push(PRESENT);
    let start = key.len();
    match value {
        Value::Null => key[start - 1] = if order.nulls_first { NULL_FIRST } else { NULL_LAST },
        Value::Bool(value) => key.push(u8::from(*value)),
        Value::Int(value) => append_integer(*value, key),
        // With its sign bit flipped, a signed number sorts as its bytes do.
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
            for number in array.shape() {
                append_integer(number.into(), key);
            }
        }
        Value::Json(json) => json.append_key(true, key),
        Value::Record(record) => append_list(&record.values, key),
    }
    if order.descending {
        invert(&mut key[start..]);
    }
}

/// Reverses the order in which a key sorts.
pub fn invert(bytes: &mut [u8]) {
    for byte in bytes {
        *byte = !*byte;
    }
}

/// No item begins with the zero that ends the list, so a list sorts before its extensions.
fn append_list(values: &[Value], key: &mut Key) {
    for value in values {
        append(value, SortOrder::default(), key);
    }
    key.push(0);
}

/// Adds a byte that gives the sign and the length, and then only the bytes that matter.
#[inline]
pub fn append_integer(value: i64, key: &mut Key) {
    let length = 8 - (value ^ (value >> 63)).leading_zeros() as u8 / 8;
    key.push(if value < 0 { 0x7F - length } else { 0x80 + length });
    for place in (0..length).rev() {
        key.push((value >> (8 * place)) as u8);
    }
}

/// Adds a string. Zero ends it, so within it 0 and 1 are written as `1 1` and `1 2`.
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
