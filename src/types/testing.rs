//! What the tests of the encodings and of the engine share: the configuration of `proptest`,
//! strategies for values and keys, and a way to write bytes.

use num_bigint::BigInt;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::array::Dimension;
use super::json::Json;
use super::{Array, Field, Interval, Numeric, Record, Type, Value};

/// Every run tries the same 256 cases, and writes no file. `PROPTEST_CASES` asks for more cases,
/// and `PROPTEST_RNG_SEED` for others.
pub fn config() -> ProptestConfig {
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

/// The bytes that hexadecimal digits spell. White space is only for the reader.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

/// Byte strings that are often equal or prefixes of each other, and hold the bytes that get
/// escaped.
pub fn short_bytes() -> impl Strategy<Value = Vec<u8>> {
    vec(select(&[0, 1, 2, b'a', 0xFF][..]), 0..4)
}

/// Keys of trees: row ids, which have fast paths, short keys, and keys with a long common prefix.
pub fn tree_key() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        (0..40_u64).prop_map(|id| id.to_be_bytes().to_vec()),
        short_bytes(),
        short_bytes().prop_map(|end| [b"a long prefix", &end[..]].concat()),
    ]
}

/// A change to stored bytes.
#[derive(Debug, Clone)]
pub enum Damage {
    Flip { at: Index, bits: u8 },
    Truncate { at: Index },
}

impl Damage {
    /// `bytes` must not be empty. They always come out different.
    pub fn apply(&self, bytes: &mut Vec<u8>) {
        let length = bytes.len();
        match self {
            Self::Flip { at, bits } => bytes[at.index(length)] ^= bits,
            Self::Truncate { at } => bytes.truncate(at.index(length)),
        }
    }
}

pub fn damage() -> impl Strategy<Value = Damage> {
    // Small flips turn one tag into another, which gets further than an unknown tag does.
    let bits = prop_oneof![1..16_u8, 1..=u8::MAX];
    prop_oneof![
        3 => (any::<Index>(), bits).prop_map(|(at, bits)| Damage::Flip { at, bits }),
        1 => any::<Index>().prop_map(|at| Damage::Truncate { at }),
    ]
}

pub fn numeric(digits: i128, scale: i64) -> Numeric {
    Numeric::new(BigInt::from(digits), scale).unwrap()
}

/// A record whose fields are all called `a` and claim to be integers, which no encoding checks.
pub fn record(values: Vec<Value>) -> Value {
    let fields = values.iter().map(|_| Field::new("a", Type::INT4)).collect();
    Record { fields, values }.into()
}

/// Integers of every length in bytes.
pub fn integer() -> impl Strategy<Value = i64> {
    prop_oneof![
        -2..3_i64,
        (any::<i64>(), 0..64_u32).prop_map(|(number, shift)| number >> shift),
        select(&[i64::MIN, i64::MAX][..]),
    ]
}

fn finite_numeric() -> impl Strategy<Value = Numeric> {
    let digits = prop_oneof![
        select(&[0_i128, 1, 10, 100, -1, -10, 11][..]),
        (any::<i128>(), 0..128_u32).prop_map(|(digits, shift)| digits >> shift),
    ];
    (digits, prop_oneof![0..3_i64, 0..40_i64]).prop_map(|(digits, scale)| numeric(digits, scale))
}

fn text() -> impl Strategy<Value = String> {
    vec(select(&['\0', '\u{1}', ' ', 'a', 'A', 'b', 'é', 'É', '🦀'][..]), 0..4)
        .prop_map(String::from_iter)
}

fn json() -> impl Strategy<Value = Json> {
    let scalar = prop_oneof![
        Just(Json::Null),
        any::<bool>().prop_map(Json::Bool),
        finite_numeric().prop_map(Json::Number),
        text().prop_map(|text| Json::String(text.into())),
    ];
    scalar.prop_recursive(2, 8, 3, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..3).prop_map(|items| Json::Array(items.into())),
            vec((text().prop_map(Into::into), inner), 0..3).prop_map(Json::object),
        ]
    })
}

/// One strategy for each variant of [`Value`] that holds no other values.
fn scalar_kinds() -> Vec<BoxedStrategy<Value>> {
    let float = prop_oneof![
        any::<f64>(),
        select(&[0.0, -0.0, f64::NAN, -f64::NAN, f64::INFINITY, f64::NEG_INFINITY][..]),
    ];
    let numeric = prop_oneof![
        8 => finite_numeric(),
        1 => Just(Numeric::NaN),
        1 => any::<bool>().prop_map(|is_negative| Numeric::Infinity { is_negative }),
    ];
    let padded = (text(), select(&[0, 1, 255, 256][..]))
        .prop_map(|(text, spaces)| Value::Padded((text + &" ".repeat(spaces)).into()));
    let interval = (-1..2, select(&[0, 30, -30, i32::MAX][..]), integer())
        .prop_map(|(months, days, micros)| Interval { months, days, micros });
    vec![
        any::<bool>().prop_map(Value::from).boxed(),
        integer().prop_map(Value::from).boxed(),
        float.prop_map(Value::from).boxed(),
        numeric.prop_map(Value::from).boxed(),
        text().prop_map(Value::from).boxed(),
        padded.boxed(),
        text().prop_map(|text| Value::Folded(text.into())).boxed(),
        short_bytes().prop_map(Value::from).boxed(),
        interval.prop_map(Value::from).boxed(),
        json().prop_map(Value::from).boxed(),
    ]
}

fn or_null(values: BoxedStrategy<Value>) -> BoxedStrategy<Value> {
    prop_oneof![1 => Just(Value::Null), 7 => values].boxed()
}

fn array_of(items: BoxedStrategy<Value>) -> BoxedStrategy<Value> {
    let array = |(items, lower, is_matrix): (Vec<Value>, i32, bool)| {
        let mut dimensions = vec![Dimension { lower, length: items.len() as i32 }];
        if is_matrix {
            dimensions.push(Dimension { lower: 1, length: 1 });
        }
        Array::new(Type::INT4, dimensions.into(), items).into()
    };
    (vec(items, 0..3), -1..2, any::<bool>()).prop_map(array).boxed()
}

/// A column's type, as the strategy for its values, nulls included.
fn column_type() -> impl Strategy<Value = BoxedStrategy<Value>> {
    select(scalar_kinds()).prop_map(or_null).prop_recursive(2, 4, 2, |inner| {
        prop_oneof![
            inner.clone().prop_map(|items| or_null(array_of(items))),
            vec(inner, 1..3).prop_map(|fields| or_null(fields.prop_map(record).boxed())),
        ]
    })
}

pub fn value() -> impl Strategy<Value = Value> {
    column_type().prop_flat_map(|values| values)
}

/// Several values of one type.
pub fn comparable_values() -> impl Strategy<Value = Vec<Value>> {
    column_type().prop_flat_map(|values| vec(values, 2..8))
}
