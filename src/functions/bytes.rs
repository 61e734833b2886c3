//! Byte strings: their parts, their digests, and their conversion to and from text.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use super::Table;
use super::string::{TRIMS, skip_and_take};
use crate::error::{Result, bail, error};
use crate::runtime::check_size;
use crate::types::Value;
use crate::types::encoding::Encoding;
use crate::types::text::{decode_escaped, decode_hex, encode_escaped, encode_hex};

/// As many bytes as fill a line of 76 characters.
const BASE64_LINE_BYTES: usize = 57;

fn substring(bytes: &[u8], start: i64, count: Option<i64>) -> Result<&[u8]> {
    let (skip, take) = skip_and_take(start, count)?;
    let rest = &bytes[skip.min(bytes.len())..];
    Ok(&rest[..take.min(rest.len())])
}

/// The position that `args[1]` gives, in a string of `args[0]` with this many units to the byte.
fn position(args: &[Value], units_per_byte: usize) -> Result<usize> {
    let (index, count) = (args[1].int(), args[0].bytes().len() * units_per_byte);
    usize::try_from(index).ok().filter(|&index| index < count).ok_or_else(|| {
        error!(ARRAY_SUBSCRIPT_ERROR, "index {index} out of valid range, 0..{}", count as i64 - 1)
    })
}

fn encoding(name: &Value) -> Result<Encoding> {
    Encoding::named(name.text())
        .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "invalid encoding name \"{}\"", name.text()))
}

pub fn register(table: &mut Table) {
    register_parts(table);
    register_bits(table);
    register_digests(table);
    register_conversions(table);
}

fn register_parts(table: &mut Table) {
    for parameters in ["int4", "int4, int4"] {
        table.function(format!("substr substring(bytea, {parameters}) bytea"), |args| {
            substring(args[0].bytes(), args[1].int(), args.get(2).map(Value::int)).map(Value::from)
        });
        table.function(format!("overlay(bytea, bytea, {parameters}) bytea"), overlay);
    }
    for (name, trims_start, trims_end) in TRIMS {
        table.function(format!("{name}(bytea, bytea) bytea"), move |args| {
            Ok(trim(args[0].bytes(), args[1].bytes(), trims_start, trims_end).into())
        });
    }
    table.function("position(bytea, bytea) int4", |args| {
        Ok(memchr::memmem::find(args[0].bytes(), args[1].bytes()).map_or(0, |at| at + 1).into())
    });
}

fn overlay(args: &[Value]) -> Result<Value> {
    let (bytes, new, start) = (args[0].bytes(), args[1].bytes(), args[2].int());
    let count = args.get(3).map_or(new.len() as i64, Value::int);
    let before = substring(bytes, 1, Some(start - 1))?;
    let after = substring(bytes, start + count, None)?;
    Ok([before, new, after].concat().into())
}

fn trim<'a>(mut bytes: &'a [u8], unwanted: &[u8], trims_start: bool, trims_end: bool) -> &'a [u8] {
    let is_unwanted = |byte: &&u8| unwanted.contains(byte);
    if trims_start {
        bytes = &bytes[bytes.iter().take_while(is_unwanted).count()..];
    }
    if trims_end {
        bytes = &bytes[..bytes.len() - bytes.iter().rev().take_while(is_unwanted).count()];
    }
    bytes
}

/// Single bits and bytes. Both count from 0, and bits from the low end of each byte.
fn register_bits(table: &mut Table) {
    table.function("bit_length(bytea) int4", |args| Ok((8 * args[0].bytes().len()).into()));
    table.function("bit_count(bytea) int8", |args| {
        Ok(args[0].bytes().iter().map(|byte| i64::from(byte.count_ones())).sum::<i64>().into())
    });
    table.function("get_byte(bytea, int4) int4", |args| {
        Ok(i64::from(args[0].bytes()[position(args, 1)?]).into())
    });
    table.function("get_bit(bytea, int8) int4", |args| {
        position(args, 8).map(|bit| i64::from(args[0].bytes()[bit / 8] >> (bit % 8) & 1).into())
    });
    table.function("set_byte(bytea, int4, int4) bytea", |args| {
        let mut bytes = args[0].bytes().to_vec();
        bytes[position(args, 1)?] = args[2].int() as u8;
        Ok(bytes.into())
    });
    table.function("set_bit(bytea, int8, int4) bytea", set_bit);
}

fn set_bit(args: &[Value]) -> Result<Value> {
    let bit = position(args, 8)?;
    let value @ (0 | 1) = args[2].int() else {
        bail!(INVALID_PARAMETER_VALUE, "new bit must be 0 or 1")
    };
    let mut bytes = args[0].bytes().to_vec();
    bytes[bit / 8] = bytes[bit / 8] & !(1 << (bit % 8)) | (value as u8) << (bit % 8);
    Ok(bytes.into())
}

fn register_digests(table: &mut Table) {
    table.function("sha224(bytea) bytea", |args| Ok(Sha224::digest(args[0].bytes())[..].into()));
    table.function("sha256(bytea) bytea", |args| Ok(Sha256::digest(args[0].bytes())[..].into()));
    table.function("sha384(bytea) bytea", |args| Ok(Sha384::digest(args[0].bytes())[..].into()));
    table.function("sha512(bytea) bytea", |args| Ok(Sha512::digest(args[0].bytes())[..].into()));
}

fn register_conversions(table: &mut Table) {
    table.function("convert_from(bytea, name) text", |args| {
        Ok((*encoding(&args[1])?.decode(args[0].bytes())?).into())
    });
    table.function("convert_to(text, name) bytea", |args| {
        Ok((*encoding(&args[1])?.encode(args[0].text())?).into())
    });
    table.function("convert(bytea, name, name) bytea", |args| {
        Ok((*encoding(&args[2])?.encode(&encoding(&args[1])?.decode(args[0].bytes())?)?).into())
    });
    table.function("encode(bytea, text) text", |args| {
        encode(args[0].bytes(), args[1].text()).map(Value::from)
    });
    table.function("decode(text, text) bytea", |args| decode(args[0].text(), args[1].text()));
}

fn encode(bytes: &[u8], format: &str) -> Result<String> {
    let base64_line = |bytes: &[u8]| {
        BASE64_STANDARD.encode(bytes) + if bytes.len() == BASE64_LINE_BYTES { "\n" } else { "" }
    };
    check_size(2 * bytes.len())?;
    match format.to_ascii_lowercase().as_str() {
        "hex" => Ok(encode_hex(bytes)),
        "escape" => Ok(encode_escaped(bytes, |byte| (1..0x80).contains(&byte))),
        "base64" => Ok(bytes.chunks(BASE64_LINE_BYTES).map(base64_line).collect()),
        other => bail!(INVALID_PARAMETER_VALUE, "unrecognized encoding: \"{other}\""),
    }
}

fn decode(text: &str, format: &str) -> Result<Value> {
    match format.to_ascii_lowercase().as_str() {
        "hex" => decode_hex(text).map(Value::from),
        "escape" => decode_escaped(text).map(Value::from),
        "base64" => BASE64_STANDARD
            .decode(text.replace([' ', '\t', '\n', '\r'], ""))
            .map(Value::from)
            .map_err(|_| error!(INVALID_PARAMETER_VALUE, "invalid base64 sequence")),
        other => bail!(INVALID_PARAMETER_VALUE, "unrecognized encoding: \"{other}\""),
    }
}
