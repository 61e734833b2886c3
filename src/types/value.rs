//! A value of any type. Types that compare alike share a variant.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use ecow::EcoString;
use smol_str::SmolStr;

use super::json::Json;
use super::text::unpadded;
use super::{Array, Interval, Numeric, Oid, Record};
use crate::error::Result;
use crate::runtime::Budget;

/// A value of any type, or null. Equality and order are those of GROUP BY and ORDER BY: null equals
/// null and sorts last, and `1.0` equals `1.00`.
#[derive(Debug, Clone, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    /// Integers, OIDs, and dates, times and timestamps as counts from 2000-01-01.
    Int(i64),
    /// A `real` is held exactly.
    Float(f64),
    Numeric(Numeric),
    Text(SmolStr),
    /// `character(n)`, whose trailing spaces do not count.
    Padded(EcoString),
    /// `citext`, whose case does not count.
    Folded(Arc<str>),
    /// `bytea`, and the types that are encoded to sort as bytes.
    Bytes(Arc<[u8]>),
    Interval(Interval),
    /// An array, or a range.
    Array(Arc<Array>),
    Record(Arc<Record>),
    /// `jsonb` and `hstore`.
    Json(Arc<Json>),
}

macro_rules! accessors {
    ($($name:ident -> $result:ty { $($pattern:pat => $inner:expr),+ })*) => {
        /// The binder has checked the types, so asking for the wrong variant is a bug.
        impl Value {
            $(#[inline]
            pub fn $name(&self) -> $result {
                match self {
                    $($pattern => $inner,)+
                    _ => unreachable!("expected {}, found {self:?}", stringify!($name)),
                }
            })*
        }
    };
}

accessors! {
    bool -> bool { Value::Bool(value) => *value }
    int -> i64 { Value::Int(value) => *value }
    float -> f64 { Value::Float(value) => *value }
    numeric -> &Numeric { Value::Numeric(value) => value }
    text -> &str {
        Value::Text(value) => value,
        Value::Padded(value) => value,
        Value::Folded(value) => value
    }
    bytes -> &[u8] { Value::Bytes(value) => value }
    interval -> Interval { Value::Interval(value) => *value }
    array -> &Array { Value::Array(value) => value }
    json -> &Json { Value::Json(value) => value }
    record -> &Record { Value::Record(value) => value }
}

impl Value {
    /// The result of a function that returns nothing. It prints as an empty string.
    pub const VOID: Value = Value::Text(SmolStr::new_static(""));

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    #[inline]
    pub fn is_true(&self) -> bool {
        matches!(self, Value::Bool(true))
    }

    /// Becomes a clone of `source`. Changing a number in place saves building a value and dropping
    /// one.
    #[inline(always)]
    pub fn assign(&mut self, source: &Value) {
        match (&mut *self, source) {
            (Value::Int(old), Value::Int(new)) => *old = *new,
            (Value::Numeric(old), Value::Numeric(new)) => *old = new.clone(),
            (Value::Padded(old), Value::Padded(new)) => *old = new.clone(),
            _ => *self = source.clone(),
        }
    }

    pub fn non_null(&self) -> Option<&Value> {
        if self.is_null() { None } else { Some(self) }
    }

    pub fn oid(&self) -> Oid {
        Oid(self.int() as u32)
    }

    /// Whether the two are equal and also written the same, as `1.0` and `1.00` are not.
    pub fn is_identical(&self, other: &Value) -> bool {
        super::row::encode([self]) == super::row::encode([other])
    }

    /// About how much memory the value takes.
    #[inline]
    pub fn size_bytes(&self) -> usize {
        let heap_bytes = match self {
            Value::Text(text) if text.is_heap_allocated() => text.len(),
            Value::Padded(text) => text.len(),
            Value::Folded(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::Json(_) => super::row::encode([self]).len(),
            Value::Array(array) => array.items.iter().map(Value::size_bytes).sum(),
            Value::Record(record) => record.values.iter().map(Value::size_bytes).sum(),
            _ => 0,
        };
        size_of::<Value>() + heap_bytes
    }
}

impl Budget {
    /// Counts a row that is kept in memory, with a guess at what its container takes for it.
    pub fn charge(&mut self, row: &[Value]) -> Result<()> {
        const BYTES_PER_ROW: usize = 96;
        self.add(BYTES_PER_ROW + row.iter().map(Value::size_bytes).sum::<usize>())
    }
}

/// An integer that sorts as PostgreSQL sorts floats: the zeros are equal, and NaN is greatest.
pub(super) fn float_rank(value: f64) -> i64 {
    // Adding zero turns -0 into 0. The bits of negative floats run backwards, so they are flipped.
    let bits = if value.is_nan() { i64::MAX } else { (value + 0.0).to_bits() as i64 };
    bits ^ ((bits >> 63) & i64::MAX)
}

impl Ord for Value {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        if let (Value::Int(a), Value::Int(b)) = (self, other) {
            a.cmp(b)
        } else {
            self.compare_others(other)
        }
    }
}

impl Value {
    /// Compares all but two integers, which [`Ord::cmp`] does inline.
    fn compare_others(&self, other: &Self) -> Ordering {
        use Value::*;
        match (self, other) {
            (Text(a), Text(b)) => a.as_str().cmp(b),
            (Null, _) | (_, Null) => self.is_null().cmp(&other.is_null()),
            (Bool(a), Bool(b)) => a.cmp(b),
            (Float(a), Float(b)) => float_rank(*a).cmp(&float_rank(*b)),
            (Numeric(a), Numeric(b)) => a.cmp(b),
            (Padded(a), Padded(b)) => unpadded(a.as_bytes()).cmp(unpadded(b.as_bytes())),
            (Bytes(a), Bytes(b)) => a.cmp(b),
            (Interval(a), Interval(b)) => a.span().cmp(&b.span()),
            (Array(a), Array(b)) => (&a.items, a.shape()).cmp(&(&b.items, b.shape())),
            (Record(a), Record(b)) => a.values.cmp(&b.values),
            (Json(_), Json(_)) | (Folded(_), Folded(_)) => {
                super::key::encode([self]).cmp(&super::key::encode([other]))
            }
            // Only the fields of unlike anonymous records get here.
            _ => super::row::encode([self]).cmp(&super::row::encode([other])),
        }
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Value::Int(a), Value::Int(b)) => a == b,
            (Value::Text(a), Value::Text(b)) => a == b,
            (Value::Padded(a), Value::Padded(b)) => {
                unpadded(a.as_bytes()) == unpadded(b.as_bytes())
            }
            _ => self.compare_others(other).is_eq(),
        }
    }
}

impl Eq for Value {}

/// Equal values have equal index keys, so the rarer kinds hash their key.
impl Hash for Value {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Value::Int(value) => value.hash(state),
            Value::Text(text) => text.hash(state),
            Value::Padded(text) => unpadded(text.as_bytes()).hash(state),
            Value::Null => {}
            _ => super::key::encode([self]).hash(state),
        }
    }
}

macro_rules! conversions {
    ($($from:ty => $variant:ident),* $(,)?) => {
        $(impl From<$from> for Value {
            #[inline]
            fn from(value: $from) -> Self {
                Value::$variant(value.into())
            }
        })*
    };
}

conversions! {
    bool => Bool,
    i64 => Int, i32 => Int, u32 => Int,
    f64 => Float,
    Numeric => Numeric,
    &str => Text, String => Text, SmolStr => Text,
    Vec<u8> => Bytes, &[u8] => Bytes,
    Interval => Interval,
    Array => Array,
    Record => Record,
    Json => Json,
}

impl From<usize> for Value {
    fn from(count: usize) -> Self {
        Value::Int(count as i64)
    }
}

/// As a `"char"`.
impl From<char> for Value {
    fn from(letter: char) -> Self {
        Value::Int(letter as i64)
    }
}

impl From<&SmolStr> for Value {
    fn from(name: &SmolStr) -> Self {
        name.clone().into()
    }
}

impl From<super::Type> for Value {
    fn from(ty: super::Type) -> Self {
        ty.0.into()
    }
}

impl From<Oid> for Value {
    fn from(oid: Oid) -> Self {
        oid.0.into()
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Value::Null, Into::into)
    }
}
