//! Variable-length numbers and strings.

use proptest::collection::vec;
use proptest::prelude::*;

use super::codec::{put_bytes, put_number, skip_number, take_bytes, take_number};
use super::testing::{config, hex, integer};

#[test]
fn numbers_have_these_bytes() {
    for (number, bytes) in [
        (0, "00"),
        (127, "7f"),
        (128, "80 01"),
        (16_384, "80 80 01"),
        (1 << 21, "80 80 80 01"),
        (u64::MAX, "ff ff ff ff ff ff ff ff ff 01"),
    ] {
        let mut out = Vec::new();
        put_number(&mut out, number);
        assert_eq!(out, hex(bytes), "{number}");
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_number_is_read_or_skipped_whatever_follows(
        number in integer(),
        rest in vec(any::<u8>(), 0..10),
    ) {
        let mut bytes = Vec::new();
        put_number(&mut bytes, number as u64);
        bytes.extend(&rest);

        let mut input = &bytes[..];
        prop_assert_eq!(take_number(&mut input), Ok(number as u64));
        prop_assert_eq!(input, &rest[..]);

        let mut input = &bytes[..];
        prop_assert_eq!(skip_number(&mut input), Ok(()));
        prop_assert_eq!(input, &rest[..]);
    }

    #[test]
    fn a_string_is_read_whole_or_not_at_all(string in vec(any::<u8>(), 0..200)) {
        let mut bytes = Vec::new();
        put_bytes(&mut bytes, &string);
        prop_assert_eq!(take_bytes(&mut &bytes[..]), Ok(&string[..]));
        for length in 0..bytes.len() {
            prop_assert!(take_bytes(&mut &bytes[..length]).is_err());
        }
    }
}
