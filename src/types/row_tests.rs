//! The stored form of rows. Released data folders hold the literal bytes here, so they never
//! change.

use proptest::collection::vec;
use proptest::prelude::*;

use super::row::{RowReader, encode};
use super::testing::{comparable_values, config, damage, hex, numeric, record, value};
use super::{Array, Interval, Numeric, Type, Value, json};

/// Compares by `Debug`, because `==` takes `1.0` for `1.00` and `'a'` for `'a '`.
#[track_caller]
fn assert_identical(found: &Value, expected: &Value) {
    assert_eq!(format!("{found:?}"), format!("{expected:?}"));
}

#[track_caller]
fn assert_stored(value: impl Into<Value>, bytes: &str) {
    let value = value.into();
    assert_eq!(encode([&value]), hex(bytes));
    assert_identical(&RowReader::new(&hex(bytes)).read().unwrap(), &value);
}

#[test]
fn nulls_booleans_and_numbers_have_these_bytes() {
    assert_stored(Value::Null, "00");
    assert_stored(false, "01");
    assert_stored(true, "02");
    assert_stored(0, "03 00");
    assert_stored(-1, "03 01");
    assert_stored(64, "03 8001");
    assert_stored(i64::MIN, "03 ffffffffffffffffff01");
    assert_stored(i64::MAX, "03 feffffffffffffffff01");
    assert_stored(1.5, "04 08 3ff8000000000000");
    assert_stored(-0.0, "04 08 8000000000000000");
    assert_stored(numeric(0, 0), "05 03 0000 00");
    assert_stored(numeric(-1, 0), "05 03 0000 ff");
    assert_stored(numeric(128, 0), "05 04 0000 8000");
    assert_stored(numeric(1250, 2), "05 04 0200 e204");
    assert_stored(numeric(1 << 64, 1), "05 0b 0100 000000000000000001");
    assert_stored(Numeric::NaN, "05 02 00c0");
    assert_stored(Numeric::Infinity { is_negative: false }, "05 02 00d0");
    assert_stored(Numeric::Infinity { is_negative: true }, "05 02 00f0");
}

#[test]
fn strings_and_intervals_have_these_bytes() {
    assert_stored("é", "06 02 c3a9");
    assert_stored(Value::Padded("ab".into()), "07 02 6162");
    assert_stored(Value::Padded("ab  ".into()), "0e 03 02 6162");
    assert_stored(Value::Padded(format!("a{}", " ".repeat(256)).into()), "0e 03 ff 6120");
    assert_stored(Value::Folded("Ab".into()), "0d 02 4162");
    assert_stored(hex("00ff"), "08 02 00ff");
    assert_stored(
        Interval { months: 1, days: 2, micros: 3 },
        "09 10 0000000000000003 00000002 00000001",
    );
}

#[test]
fn nested_values_have_these_bytes() {
    assert_stored(Array::list(Type::INT4, vec![]), "0a 04 032e 0300");
    assert_stored(
        Array::list(Type::INT4, vec![1.into(), Value::Null]),
        "0a 0b 032e 0302 0302 0304 0302 00",
    );
    let domain = Type::from_parts([16_390, 23, 0]);
    assert_stored(Array::list(domain, vec![]), "0a 10 08 0c 00004006 00000017 00000000 0300");
    assert_stored(record(vec![1.into()]), "0b 07 060161 032e 0302");
    assert_stored(
        json::parse(r#"{"a": [null, true, 1, "x"]}"#).unwrap(),
        "0c 11 05 01 0161 04 04 00 0301 0203000001 010178",
    );
}

#[test]
fn a_nested_value_with_parts_of_the_wrong_kind_is_an_error() {
    for bytes in ["0a 02 00 00", "0a 03 032e 00", "0b 04 00 032e 00", "0b 04 0600 00 00"] {
        assert!(RowReader::new(&hex(bytes)).read().is_err(), "{bytes}");
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_column_reads_back_after_those_before_it_are_skipped(values in vec(value(), 0..6)) {
        let row = encode(&values);
        let mut reader = RowReader::new(&row);
        for value in &values {
            let mut copy = reader;
            assert_identical(&copy.read().unwrap(), value);
            reader.skip().unwrap();
        }
        prop_assert!(reader.is_done());
    }

    #[test]
    fn reading_over_the_last_value_gives_the_same(values in comparable_values()) {
        let row = encode(&values);
        let mut reader = RowReader::new(&row);
        let mut slot = Value::Null;
        for value in &values {
            reader.read_into(&mut slot).unwrap();
            assert_identical(&slot, value);
        }
        prop_assert!(reader.is_done());
    }

    #[test]
    fn a_stored_value_compares_as_the_value_does(values in comparable_values()) {
        let row = encode(&values);
        let mut reader = RowReader::new(&row);
        for value in &values {
            for other in values.iter().filter(|other| !other.is_null()) {
                let expected = value.non_null().map(|value| value.cmp(other));
                prop_assert_eq!(reader.compare(other), Ok(expected));
            }
            reader.skip().unwrap();
        }
    }

    #[test]
    fn a_value_that_is_cut_short_is_an_error(value in value()) {
        let row = encode([&value]);
        for length in 0..row.len() {
            prop_assert!(RowReader::new(&row[..length]).read().is_err());
            prop_assert!(RowReader::new(&row[..length]).skip().is_err());
        }
    }

    /// Damage can also give another sound row. Only the checksum of its block tells those apart.
    #[test]
    fn a_damaged_row_is_an_error_or_another_row(
        values in vec(value(), 1..4),
        damages in vec(damage(), 16),
    ) {
        for damage in damages {
            let mut row = encode(&values);
            damage.apply(&mut row);
            let mut reader = RowReader::new(&row);
            if let Ok(found) = RowReader::new(&row).read_all() {
                for _ in found {
                    prop_assert_eq!(reader.skip(), Ok(()));
                }
                prop_assert!(reader.is_done());
            }
        }
    }
}
