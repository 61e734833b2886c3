//! Bit strings, held as text of zeros and ones.

use super::text::{TEXT, length_argument};
use super::{Io, TypmodRules, Value, invalid_binary, put, take};
use crate::error::{Result, bail};

const MAX_BITS: i32 = 83_886_080;

pub const IO: Io = Io {
    parse: |text, _, _| parse(text),
    receive: |bytes, _, _| receive(bytes),
    send: |value, _, _, out| {
        send(value.text(), out);
        Ok(())
    },
    ..TEXT
};

/// Takes binary digits, perhaps after a `b`, or hexadecimal ones after an `x`.
fn parse(text: &str) -> Result<Value> {
    let (bits_per_digit, kind, digits) = match text.strip_prefix(['x', 'X']) {
        Some(digits) => (4, "hexadecimal", digits),
        None => (1, "binary", text.strip_prefix(['b', 'B']).unwrap_or(text)),
    };
    let mut bits = String::new();
    for digit in digits.chars() {
        let Some(number) = digit.to_digit(1 << bits_per_digit) else {
            bail!(INVALID_TEXT_REPRESENTATION, "\"{digit}\" is not a valid {kind} digit");
        };
        put!(&mut bits, "{number:0bits_per_digit$b}");
    }
    Ok(bits.into())
}

/// The binary format is the count of bits, and then the bits, the first one highest in its byte.
fn receive(mut bytes: &[u8]) -> Result<Value> {
    let count = u32::from_be_bytes(take(&mut bytes)?) as usize;
    if count.div_ceil(8) != bytes.len() {
        return Err(invalid_binary());
    }
    let bits: String = bytes.iter().map(|byte| format!("{byte:08b}")).collect();
    Ok(bits[..count].into())
}

fn send(bits: &str, out: &mut Vec<u8>) {
    out.extend((bits.len() as u32).to_be_bytes());
    for byte in bits.as_bytes().chunks(8) {
        out.push(byte.iter().zip((0..8).rev()).map(|(bit, place)| (bit & 1) << place).sum());
    }
}

/// `bit(n)`. An explicit cast cuts a string, or pads it with zeros.
pub const FIXED_LENGTH: TypmodRules = TypmodRules {
    make: |arguments| length_argument(arguments, "bit", MAX_BITS),
    show: |length| format!("({length})"),
    fit: |value, length, is_explicit| {
        let length = length.min(MAX_BITS) as usize;
        let actual = value.text().len();
        if actual != length && !is_explicit {
            bail!(
                STRING_DATA_LENGTH_MISMATCH,
                "bit string length {actual} does not match type bit({length})"
            );
        }
        let padded = value.text().chars().chain(std::iter::repeat('0'));
        Ok(padded.take(length).collect::<String>().into())
    },
    is_widening: |old, new| old == new,
};

/// `bit varying(n)`.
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
