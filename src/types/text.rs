//! The formats of character strings and `bytea`.

use ecow::EcoString;

use super::io::{print_text, send_bytes};
use super::{Io, Type, TypmodRules, Value, exactly, put};
use crate::error::{Result, bail, error};

/// A length modifier counts the four bytes of PostgreSQL's string header.
const HEADER_BYTES: i32 = 4;
const MAX_LENGTH: i32 = 10_485_760;
/// The most that the type `name` holds, and so the longest identifier.
pub const MAX_NAME_BYTES: usize = 63;

pub const TEXT: Io = Io {
    parse: |text, ty, _| Ok(of_type(text, ty)),
    print: |value, _, _, out| print_text(value.text(), out),
    receive: |bytes, ty, env| Ok(of_type(&env.styles().encoding.decode(bytes)?, ty)),
    send: |value, _, env, out| send_bytes(&env.styles().encoding.encode(value.text())?, out),
};

/// `"char"`, which is one byte. One beyond ASCII is written in octal.
pub const SINGLE_BYTE: Io = Io {
    parse: |text, _, _| {
        let octal = text
            .strip_prefix('\\')
            .filter(|digits| digits.len() == 3)
            .and_then(|digits| u8::from_str_radix(digits, 8).ok());
        Ok(Value::Int(octal.or(text.bytes().next()).unwrap_or(0).into()))
    },
    print: |value, _, _, out| {
        match value.int() as u8 {
            0 => {}
            byte @ 0x80.. => put!(out, "\\{byte:03o}"),
            byte => out.push(byte as char),
        }
        Ok(())
    },
    receive: |bytes, _, _| Ok(Value::Int(u8::from_be_bytes(exactly(bytes)?).into())),
    send: |value, _, _, out| send_bytes(&[value.int() as u8], out),
};

pub const BYTEA: Io = Io {
    parse: |text, _, _| {
        text.strip_prefix("\\x").map_or_else(|| decode_escaped(text), decode_hex).map(Value::from)
    },
    print: |value, _, env, out| {
        if env.styles().is_bytea_hex {
            out.push_str("\\x");
            return print_text(&encode_hex(value.bytes()), out);
        }
        print_text(&encode_escaped(value.bytes(), |byte| (0x20..0x7F).contains(&byte)), out)
    },
    receive: |bytes, _, _| Ok(bytes.into()),
    send: |value, _, _, out| send_bytes(value.bytes(), out),
};

/// `character(n)`, which is padded with spaces to its length.
pub const CHAR_LENGTH: TypmodRules = TypmodRules {
    make: |arguments| Ok(length_argument(arguments, "char", MAX_LENGTH)? + HEADER_BYTES),
    fit: |value, typmod, is_explicit| {
        let length = (typmod - HEADER_BYTES).max(0) as usize;
        let text = cut_to_length(value.text(), length, is_explicit, "character")?;
        Ok(match length - text.chars().count() {
            0 if text.len() == value.text().len() && matches!(value, Value::Padded(_)) => value,
            spaces => padded(text, spaces),
        })
    },
    is_widening: |old, new| old == new,
    ..VARCHAR_LENGTH
};

pub const VARCHAR_LENGTH: TypmodRules = TypmodRules {
    make: |arguments| Ok(length_argument(arguments, "varchar", MAX_LENGTH)? + HEADER_BYTES),
    show: |typmod| format!("({})", typmod - HEADER_BYTES),
    fit: |value, typmod, is_explicit| match (typmod - HEADER_BYTES).max(0) as usize {
        length if value.text().len() <= length => Ok(value),
        length => {
            cut_to_length(value.text(), length, is_explicit, "character varying").map(Value::from)
        }
    },
    is_widening: |old, new| (0..=new).contains(&old),
};

/// A `character(n)` of a text and so many spaces.
pub fn padded(text: &str, mut spaces: usize) -> Value {
    const SPACES: &str = "                                                                        ";
    let mut whole = EcoString::with_capacity(text.len() + spaces);
    whole.push_str(text);
    while spaces > 0 {
        whole.push_str(&SPACES[..spaces.min(SPACES.len())]);
        spaces = spaces.saturating_sub(SPACES.len());
    }
    Value::Padded(whole)
}

/// Drops trailing spaces. Padding is often long, so it goes eight bytes at a time.
#[inline]
pub fn unpadded(mut text: &[u8]) -> &[u8] {
    while let Some(rest) = text.strip_suffix(b"        ") {
        text = rest;
    }
    while let [rest @ .., b' '] = text {
        text = rest;
    }
    text
}

/// A text as a value of a string type, in the variant that compares as that type does.
pub fn of_type(text: &str, ty: Type) -> Value {
    match ty {
        Type::BPCHAR => Value::Padded(text.into()),
        Type::CITEXT => Value::Folded(text.into()),
        Type::NAME => truncate_name(text).into(),
        _ => text.into(),
    }
}

/// Cuts a name to what the type `name` holds, between two characters.
pub fn truncate_name(name: &str) -> &str {
    &name[..name.floor_char_boundary(MAX_NAME_BYTES)]
}

/// Checks the `(n)` of a string type that is called `name`.
pub fn length_argument(arguments: &[i32], name: &str, max: i32) -> Result<i32> {
    match *arguments {
        [..=0] => bail!(INVALID_PARAMETER_VALUE, "length for type {name} must be at least 1"),
        [length] if length > max => {
            bail!(INVALID_PARAMETER_VALUE, "length for type {name} cannot exceed {max}")
        }
        [length] => Ok(length),
        _ => bail!(INVALID_PARAMETER_VALUE, "invalid type modifier"),
    }
}

/// The first `count` characters, and the rest.
pub fn split_at_character(text: &str, count: usize) -> (&str, &str) {
    let end = if text.len() <= count { None } else { text.char_indices().nth(count) };
    text.split_at(end.map_or(text.len(), |(at, _)| at))
}

/// Only an explicit cast may lose anything but spaces.
fn cut_to_length<'a>(
    text: &'a str,
    length: usize,
    is_explicit: bool,
    name: &str,
) -> Result<&'a str> {
    let (kept, excess) = split_at_character(text, length);
    if !is_explicit && excess.bytes().any(|byte| byte != b' ') {
        bail!(STRING_DATA_RIGHT_TRUNCATION, "value too long for type {name}({length})");
    }
    Ok(kept)
}

pub fn encode_hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .map(|digit| b"0123456789abcdef"[usize::from(digit)] as char)
        .collect()
}

/// Reads pairs of digits, with white space allowed between the pairs.
pub fn decode_hex(text: &str) -> Result<Vec<u8>> {
    let digit = |character: char| {
        character.to_digit(16).ok_or_else(|| {
            error!(INVALID_PARAMETER_VALUE, "invalid hexadecimal digit: \"{character}\"")
        })
    };
    let mut bytes = Vec::with_capacity(text.len() / 2);
    let mut characters = text.chars();
    while let Some(high) =
        characters.find(|character| !matches!(character, ' ' | '\t' | '\n' | '\r'))
    {
        let high = digit(high)?;
        let low = characters.next().ok_or_else(|| {
            error!(INVALID_PARAMETER_VALUE, "invalid hexadecimal data: odd number of digits")
        })?;
        bytes.push((high * 16 + digit(low)?) as u8);
    }
    Ok(bytes)
}

/// Writes the `escape` format of `bytea`, with each byte that is not plain in octal.
pub fn encode_escaped(bytes: &[u8], is_plain: impl Fn(u8) -> bool) -> String {
    let mut text = String::new();
    for &byte in bytes {
        match byte {
            b'\\' => text.push_str("\\\\"),
            _ if is_plain(byte) => text.push(byte as char),
            _ => put!(&mut text, "\\{byte:03o}"),
        }
    }
    text
}

/// The inverse of [`encode_escaped`].
pub fn decode_escaped(text: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut rest = text.as_bytes();
    loop {
        let (byte, length) = match *rest {
            [] => return Ok(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), 4)
            }
            [b'\\', ..] => {
                bail!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type bytea")
            }
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}
