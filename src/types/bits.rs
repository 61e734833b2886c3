//! Bit strings, held as text of zeros and ones.

use super::text::{TEXT, length_argument};
use super::{Io, TypmodRules, Value, invalid_binary, take};
use crate::error::{Result, bail, error};

const MAX_BITS: i32 = 83_886_080;

pub const IO: Io = Io {
    parse: |text, _, _| {
        let (radix, kind, digits) = text
            .strip_prefix(['x', 'X'])
            .map_or((2, "binary", text.strip_prefix(['b', 'B']).unwrap_or(text)), |digits| {
                (16u32, "hexadecimal", digits)
            });
        let bits = |digit: char| match digit.to_digit(radix) {
            Some(number) => Ok(format!("{number:00$b}", radix.ilog2() as usize)),
            None => {
                Err(error!(INVALID_TEXT_REPRESENTATION, "\"{digit}\" is not a valid {kind} digit"))
            }
        };
        digits.chars().map(bits).collect::<Result<String>>().map(Value::from)
    },
    receive: |mut bytes, _, _| {
        let count = u32::from_be_bytes(take(&mut bytes)?) as usize;
        if count.div_ceil(8) == bytes.len() {
            Ok(bytes.iter().map(|byte| format!("{byte:08b}")).collect::<String>()[..count].into())
        } else {
            Err(invalid_binary())
        }
    },
    send: |value, _, _, out| {
        out.extend((value.text().len() as u32).to_be_bytes());
        out.extend(value.text().as_bytes().chunks(8).map(|bits| {
            bits.iter().zip((0..8).rev()).map(|(bit, place)| (bit & 1) << place).sum::<u8>()
        }));
        Ok(())
    },
    ..TEXT
};

pub const FIXED_LENGTH: TypmodRules = TypmodRules {
    make: |arguments| length_argument(arguments, "bit", MAX_BITS),
    show: |length| format!("({length})"),
    fit: |value, length, is_explicit| match (value.text().len(), length.min(MAX_BITS) as usize) {
        (own, length) if own == length || is_explicit => Ok(value
            .text()
            .chars()
            .chain(std::iter::repeat('0'))
            .take(length)
            .collect::<String>()
            .into()),
        (own, length) => {
            bail!(
                STRING_DATA_LENGTH_MISMATCH,
                "bit string length {own} does not match type bit({length})"
            )
        }
    },
    is_widening: |old, new| old == new,
};

pub const VARYING_LENGTH: TypmodRules = TypmodRules {
    fit: |value, length, is_explicit| match value.text().get(..length as usize) {
        Some(kept) if is_explicit => Ok(kept.into()),
        Some(kept) if kept != value.text() => {
            bail!(
                STRING_DATA_RIGHT_TRUNCATION,
                "bit string too long for type bit varying({length})"
            )
        }
        _ => Ok(value),
    },
    is_widening: |old, new| (0..=new).contains(&old),
    ..FIXED_LENGTH
};
