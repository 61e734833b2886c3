//! The formats of booleans, integers, floats, OIDs and UUIDs.

use super::io::{no_values, print_text, send_bytes};
use super::{Io, Type, Value, exactly, invalid_text, is_space, put};
use crate::error::{Result, bail};

pub const BOOL: Io = Io {
    parse: |text, ty, _| {
        parse_bool(text.trim_matches(is_space))
            .map(Value::Bool)
            .ok_or_else(|| invalid_text(ty, text))
    },
    print: |value, _, _, out| {
        out.push(if value.bool() { 't' } else { 'f' });
        Ok(())
    },
    receive: |bytes, _, _| Ok(Value::Bool(exactly(bytes)? != [0])),
    send: |value, _, _, out| send_bytes(&[u8::from(value.bool())], out),
};

/// Integers of any width, which the type's length gives.
pub const INTEGER: Io = Io {
    parse: |text, ty, _| parse_integer(text, ty, integer_range(ty)).map(Value::Int),
    print: |value, _, _, out| print_text(itoa::Buffer::new().format(value.int()), out),
    receive: |bytes, ty, _| {
        Ok(Value::Int(match ty.info().length {
            2 => i16::from_be_bytes(exactly(bytes)?).into(),
            4 => i32::from_be_bytes(exactly(bytes)?).into(),
            _ => i64::from_be_bytes(exactly(bytes)?),
        }))
    },
    send: |value, ty, _, out| {
        send_bytes(&value.int().to_be_bytes()[8 - ty.info().length as usize..], out)
    },
};

/// A negative number is taken as its 32 bits, as in PostgreSQL.
pub const OID: Io = Io {
    parse: |text, _, _| {
        Ok((parse_integer(text, Type::OID, i32::MIN.into()..=u32::MAX.into())? as u32).into())
    },
    receive: |bytes, _, _| Ok(u32::from_be_bytes(exactly(bytes)?).into()),
    ..INTEGER
};

/// `regclass` and its relatives: an OID that is written as the name of its object.
pub const OBJECT_NAME: Io = Io {
    parse: |text, ty, env| match text {
        "-" => Ok(Value::Int(0)),
        _ if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) => {
            (OID.parse)(text, ty, env)
        }
        _ => env.object_oid(ty, text).map(Value::from),
    },
    print: |value, ty, env, out| match env.object_name(ty, value.oid()) {
        Some(name) => print_text(&name, out),
        None if value.int() == 0 => print_text("-", out),
        None => (OID.print)(value, ty, env, out),
    },
    ..OID
};

pub const FLOAT: Io = Io {
    parse: |text, ty, _| parse_float(text, ty).map(Value::Float),
    print: |value, ty, env, out| {
        print_text(&float_text(value.float(), ty, env.styles().extra_float_digits), out)
    },
    receive: |bytes, ty, _| {
        Ok(Value::Float(if ty == Type::FLOAT4 {
            f32::from_be_bytes(exactly(bytes)?).into()
        } else {
            f64::from_be_bytes(exactly(bytes)?)
        }))
    },
    send: |value, ty, _, out| match ty {
        Type::FLOAT4 => send_bytes(&(value.float() as f32).to_be_bytes(), out),
        _ => send_bytes(&value.float().to_be_bytes(), out),
    },
};

pub const UUID: Io = Io {
    parse: |text, ty, _| parse_uuid(text).ok_or_else(|| invalid_text(ty, text)),
    print: |value, _, _, out| {
        for (index, byte) in value.bytes().iter().enumerate() {
            put!(out, "{}{byte:02x}", if matches!(index, 4 | 6 | 8 | 10) { "-" } else { "" });
        }
        Ok(())
    },
    receive: |bytes, _, _| Ok(exactly::<16>(bytes)?[..].into()),
    send: |value, _, _, out| send_bytes(value.bytes(), out),
};

/// A pseudo-type, which has no values.
pub const ABSTRACT: Io = Io {
    parse: |_, ty, _| Err(no_values(ty)),
    print: |_, ty, _, _| Err(no_values(ty)),
    receive: |_, ty, _| Err(no_values(ty)),
    send: |_, ty, _, _| Err(no_values(ty)),
};

/// Takes any unambiguous beginning of the words for yes and no.
pub fn parse_bool(text: &str) -> Option<bool> {
    let words = [
        ("true", true),
        ("yes", true),
        ("on", true),
        ("1", true),
        ("false", false),
        ("no", false),
        ("off", false),
        ("0", false),
    ];
    let mut matches = words.into_iter().filter(|(word, _)| {
        word.get(..text.len()).is_some_and(|head| head.eq_ignore_ascii_case(text))
    });
    match (matches.next(), matches.next()) {
        (Some((_, value)), None) => Some(value),
        _ => None,
    }
}

pub fn integer_range(ty: Type) -> std::ops::RangeInclusive<i64> {
    match ty {
        Type::INT2 => i16::MIN.into()..=i16::MAX.into(),
        Type::INT4 => i32::MIN.into()..=i32::MAX.into(),
        _ => i64::MIN..=i64::MAX,
    }
}

/// Checks that the result of integer arithmetic fits its type. `None` is an overflow.
#[inline]
pub fn checked_integer(value: Option<i64>, ty: Type) -> Result<Value> {
    match value {
        Some(value) if integer_range(ty).contains(&value) => Ok(Value::Int(value)),
        _ => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "{} out of range", ty.info().sql_name),
    }
}

fn parse_integer(text: &str, ty: Type, range: std::ops::RangeInclusive<i64>) -> Result<i64> {
    use std::num::IntErrorKind::{NegOverflow, PosOverflow};
    match text.trim_matches(is_space).parse() {
        Ok(value) if range.contains(&value) => Ok(value),
        Err(fault) if !matches!(fault.kind(), PosOverflow | NegOverflow) => {
            Err(invalid_text(ty, text))
        }
        _ => bail!(
            NUMERIC_VALUE_OUT_OF_RANGE,
            "value \"{text}\" is out of range for type {}",
            ty.info().sql_name
        ),
    }
}

pub fn parse_float(text: &str, ty: Type) -> Result<f64> {
    let number = text.trim_matches(is_space);
    let parsed =
        if ty == Type::FLOAT4 { number.parse::<f32>().map(f64::from) } else { number.parse() };
    let value = parsed.map_err(|_| invalid_text(ty, text))?;

    // Rust rounds to zero or to infinity where PostgreSQL refuses.
    let has_magnitude = || {
        number
            .bytes()
            .take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'))
            .any(|byte| matches!(byte, b'1'..=b'9'))
    };
    if (value.is_infinite() || value == 0.0) && has_magnitude() {
        bail!(
            NUMERIC_VALUE_OUT_OF_RANGE,
            "\"{number}\" is out of range for type {}",
            ty.info().sql_name
        );
    }
    Ok(value)
}

/// Writes a float. With `extra_digits` above zero, it is the shortest text that reads back as the
/// same value.
pub fn float_text(value: f64, ty: Type, extra_digits: i32) -> String {
    if value.is_nan() {
        return "NaN".to_owned();
    }
    if value.is_infinite() {
        return if value > 0.0 { "Infinity" } else { "-Infinity" }.to_owned();
    }

    // Rust finds the digits and the exponent.
    let exact_digits = if ty == Type::FLOAT4 { 6 } else { 15 };
    let precision = (exact_digits + extra_digits.min(0)).max(1);
    let scientific = match ty {
        _ if extra_digits <= 0 => format!("{:.*e}", precision as usize - 1, value.abs()),
        Type::FLOAT4 => format!("{:e}", value.abs() as f32),
        _ => format!("{:e}", value.abs()),
    };
    let (mantissa, exponent) = scientific.split_once('e').expect("the format has an exponent");
    let exponent: i32 = exponent.parse().expect("the format has an exponent");
    let digits = format!("{:0<1}", mantissa.replace('.', "").trim_end_matches('0'));

    // They are laid out as by C's `%g`.
    let sign = if value.is_sign_negative() { "-" } else { "" };
    if !(-4..precision).contains(&exponent) {
        let point = if digits.len() > 1 { "." } else { "" };
        return format!("{sign}{}{point}{}e{exponent:+03}", &digits[..1], &digits[1..]);
    }
    match usize::try_from(exponent).map(|exponent| exponent + 1) {
        Ok(whole) if whole >= digits.len() => format!("{sign}{digits:0<whole$}"),
        Ok(whole) => format!("{sign}{}.{}", &digits[..whole], &digits[whole..]),
        Err(_) => format!("{sign}0.{}{digits}", "0".repeat((-exponent - 1) as usize)),
    }
}

/// Takes 32 digits, perhaps in braces, with a hyphen allowed after any group of four.
fn parse_uuid(text: &str) -> Option<Value> {
    let groups = text.strip_prefix('{').map_or(Some(text), |inner| inner.strip_suffix('}'))?;
    let is_group = |group: &str| {
        !group.is_empty()
            && group.len().is_multiple_of(4)
            && group.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    let digits = groups.replace('-', "");
    if digits.len() != 32 || !groups.split('-').all(is_group) {
        return None;
    }
    Some(u128::from_str_radix(&digits, 16).ok()?.to_be_bytes()[..].into())
}
