//! Index keys. Released data folders hold the literal bytes here, so they never change.

use std::cmp::Ordering;

use proptest::prelude::*;

use super::key::{Key, SortOrder, append, encode};
use super::testing::{comparable_values, config, hex, numeric, record};
use super::{Array, Interval, Numeric, Type, Value, json};

fn key(value: &Value, order: SortOrder) -> Vec<u8> {
    let mut key = Key::new();
    append(value, order, &mut key);
    key.to_vec()
}

#[track_caller]
fn assert_keys(value: impl Into<Value>, ascending: &str, descending: &str) {
    let value = value.into();
    for nulls_first in [false, true] {
        assert_eq!(key(&value, SortOrder { descending: false, nulls_first }), hex(ascending));
        assert_eq!(key(&value, SortOrder { descending: true, nulls_first }), hex(descending));
    }
}

#[test]
fn a_null_has_one_byte_whatever_the_direction() {
    for descending in [false, true] {
        assert_eq!(key(&Value::Null, SortOrder { descending, nulls_first: true }), hex("00"));
        assert_eq!(key(&Value::Null, SortOrder { descending, nulls_first: false }), hex("02"));
    }
}

#[test]
fn booleans_and_integers_have_these_keys() {
    assert_keys(false, "01 00", "01 ff");
    assert_keys(true, "01 01", "01 fe");
    assert_keys(i64::MIN, "01 77 8000000000000000", "01 88 7fffffffffffffff");
    assert_keys(-257, "01 7d feff", "01 82 0100");
    assert_keys(-256, "01 7e 00", "01 81 ff");
    assert_keys(-1, "01 7f", "01 80");
    assert_keys(0, "01 80", "01 7f");
    assert_keys(255, "01 81 ff", "01 7e 00");
    assert_keys(256, "01 82 0100", "01 7d feff");
    assert_keys(i64::MAX, "01 88 7fffffffffffffff", "01 77 8000000000000000");
}

#[test]
fn floats_and_numerics_have_these_keys() {
    assert_keys(-1.5, "01 4007ffffffffffff", "01 bff8000000000000");
    assert_keys(-0.0, "01 8000000000000000", "01 7fffffffffffffff");
    assert_keys(1.5, "01 bff8000000000000", "01 4007ffffffffffff");
    assert_keys(f64::NAN, "01 ffffffffffffffff", "01 0000000000000000");
    assert_keys(Numeric::Infinity { is_negative: true }, "01 01", "01 fe");
    assert_keys(numeric(-125, 1), "01 02 7efd cecdca ff", "01 fd 8102 313235 00");
    assert_keys(numeric(0, 2), "01 03", "01 fc");
    assert_keys(numeric(5, 2), "01 04 7f 35 00", "01 fb 80 ca ff");
    assert_keys(numeric(1250, 2), "01 04 8102 313235 00", "01 fb 7efd cecdca ff");
    assert_keys(Numeric::Infinity { is_negative: false }, "01 05", "01 fa");
    assert_keys(Numeric::NaN, "01 06", "01 f9");
}

#[test]
fn strings_and_intervals_have_these_keys() {
    assert_keys("", "01 00", "01 ff");
    assert_keys("aé", "01 61 c3a9 00", "01 9e 3c56 ff");
    assert_keys(Value::Padded("a  ".into()), "01 61 00", "01 9e ff");
    assert_keys(Value::Folded("AÉ".into()), "01 61 c3a9 00", "01 9e 3c56 ff");
    assert_keys(hex("00 01 02"), "01 0101 0102 02 00", "01 fefe fefd fd ff");
    assert_keys(
        Interval { months: 1, days: -29, micros: 1 },
        "01 8000000000000000 000000141dd76001",
        "01 7fffffffffffffff ffffffebe2289ffe",
    );
}

#[test]
fn nested_values_have_these_keys() {
    assert_keys(Array::list(Type::INT4, vec![]), "01 00 80", "01 ff 7f");
    assert_keys(
        Array::list(Type::INT4, vec![1.into(), Value::Null]),
        "01 018101 02 00 8101 8102 8101",
        "01 fe7efe fd ff 7efe 7efd 7efe",
    );
    assert_keys(record(vec![1.into()]), "01 018101 00", "01 fe7efe ff");
    assert_keys(json::parse("[]").unwrap(), "01 00 80", "01 ff 7f");
    assert_keys(
        json::parse(r#"{"a": [null, true, 1, "x"]}"#).unwrap(),
        "01 06 8101 6100 05 8104 01 0401 03048101 3100 027800",
        "01 f9 7efe 9eff fa 7efb fe fbfe fcfb7efe ceff fd87ff",
    );
}

#[test]
fn columns_follow_each_other() {
    assert_eq!(encode(&[1.into(), Value::Null, "a".into()]).to_vec(), hex("018101 02 016100"));
}

/// The order of ORDER BY.
fn compare(a: &Value, b: &Value, order: SortOrder) -> Ordering {
    let is_reversed = if a.is_null() || b.is_null() { order.nulls_first } else { order.descending };
    if is_reversed { b.cmp(a) } else { a.cmp(b) }
}

proptest! {
    #![proptest_config(config())]

    /// That no key is a prefix of another is what lets further columns follow.
    #[test]
    fn keys_sort_as_values_do_and_none_is_a_prefix(
        values in comparable_values(),
        descending: bool,
        nulls_first: bool,
    ) {
        let order = SortOrder { descending, nulls_first };
        for a in &values {
            for b in &values {
                let (a_key, b_key) = (key(a, order), key(b, order));
                prop_assert_eq!(a_key.cmp(&b_key), compare(a, b, order));
                prop_assert!(a_key == b_key || !a_key.starts_with(&b_key));
            }
        }
    }
}
