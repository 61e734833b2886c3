//! Variable-length integers and byte strings, of which rows, blocks and log records are made.
//!
//! A *number* is LEB128: seven bits to a byte, the lowest first, with the top bit set in all bytes
//! but the last. Each `take_` function moves its input past what it has read.

use crate::error::{Error, Result, error};

#[inline]
pub fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Writes a zigzag-coded number: 0, -1, 1, -2 become 0, 1, 2, 3, so small ones of either sign are
/// short.
#[inline]
pub fn put_signed(out: &mut Vec<u8>, number: i64) {
    put_number(out, ((number << 1) ^ (number >> 63)) as u64);
}

/// Writes a length, and then the bytes.
#[inline]
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// The error for stored bytes that cannot be decoded.
#[cold]
pub fn damaged(what: impl std::fmt::Display) -> Error {
    error!(DATA_CORRUPTED, "{what} is damaged")
}

#[inline(always)]
pub fn take_number(input: &mut &[u8]) -> Result<u64> {
    // Nearly all numbers have at most three bytes, and need no loop.
    let (number, rest) = match *input {
        [a @ 0..0x80, rest @ ..] => (u64::from(*a), rest),
        [a, b @ 0..0x80, rest @ ..] => (u64::from(a & 0x7F) | u64::from(*b) << 7, rest),
        [a, b, c @ 0..0x80, rest @ ..] => {
            (u64::from(a & 0x7F) | u64::from(b & 0x7F) << 7 | u64::from(*c) << 14, rest)
        }
        _ => return take_long_number(input),
    };
    *input = rest;
    Ok(number)
}

#[inline]
fn take_long_number(input: &mut &[u8]) -> Result<u64> {
    let mut number = 0;
    for (index, &byte) in input.iter().take(10).enumerate() {
        number |= u64::from(byte & 0x7F) << (7 * index);
        if byte < 0x80 {
            *input = &input[index + 1..];
            return Ok(number);
        }
    }
    Err(damaged("a stored number"))
}

#[inline(always)]
pub fn take_signed(input: &mut &[u8]) -> Result<i64> {
    let code = take_number(input)?;
    Ok((code >> 1) as i64 ^ -((code & 1) as i64))
}

#[inline(always)]
pub fn take_bytes<'a>(input: &mut &'a [u8]) -> Result<&'a [u8]> {
    let length = take_number(input)? as usize;
    input.split_off(..length).ok_or_else(|| damaged("a stored string"))
}

/// Goes past a number. It takes no branch on the length, which is hard to predict.
#[inline(always)]
pub fn skip_number(input: &mut &[u8]) -> Result<()> {
    const TOP_BITS: u64 = 0x8080_8080_8080_8080;
    match input.first_chunk().map(|word| !u64::from_le_bytes(*word) & TOP_BITS) {
        Some(ends @ 1..) => *input = &input[ends.trailing_zeros() as usize / 8 + 1..],
        _ => _ = take_number(input)?,
    }
    Ok(())
}
