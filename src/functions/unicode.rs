//! Unicode escapes and normal forms, and the parsing of names.

use unicode_normalization::UnicodeNormalization;

use super::Table;
use crate::error::{Result, bail, error};
use crate::types::{Array, Type, Value};

fn normalized(args: &[Value]) -> Result<String> {
    let text = args[0].text();
    Ok(match args[1].text().to_ascii_uppercase().as_str() {
        "NFC" => text.nfc().collect(),
        "NFD" => text.nfd().collect(),
        "NFKC" => text.nfkc().collect(),
        "NFKD" => text.nfkd().collect(),
        _ => bail!(INVALID_PARAMETER_VALUE, "invalid normalization form: {}", args[1].text()),
    })
}

/// Replaces the escapes `\XXXX`, `\uXXXX`, `\+XXXXXX`, `\UXXXXXXXX` and `\\`.
/// The text is gathered as UTF-16, since two escapes may form a surrogate pair.
fn unescape(mut text: &str) -> Result<Value> {
    let mut units: Vec<u16> = Vec::new();
    while let Some((plain, escape)) = text.split_once('\\') {
        units.extend(plain.encode_utf16());
        let (skipped, width) = match escape.chars().next() {
            Some('\\') => (1, 0),
            Some('u') => (1, 4),
            Some('+') => (1, 6),
            Some('U') => (1, 8),
            _ => (0, 4),
        };
        let digits = escape[skipped..]
            .get(..width)
            .filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()));
        let digits = digits.ok_or_else(|| error!(SYNTAX_ERROR, "invalid Unicode escape"))?;
        match u32::from_str_radix(digits, 16).unwrap_or('\\'.into()) {
            code @ (0 | 0x11_0000..) => {
                bail!(INVALID_PARAMETER_VALUE, "invalid Unicode code point: {code:04X}")
            }
            code => units.extend(
                char::from_u32(code)
                    .map_or(vec![code as u16], |whole| whole.encode_utf16(&mut [0; 2]).to_vec()),
            ),
        }
        text = &escape[skipped + width..];
    }
    units.extend(text.encode_utf16());
    String::from_utf16(&units)
        .map(Value::from)
        .map_err(|_| error!(SYNTAX_ERROR, "invalid Unicode surrogate pair"))
}

/// Reads identifiers with dots between them. Gives them, and the text that follows the last.
fn dotted_names(mut text: &str) -> Option<(Vec<Value>, &str)> {
    let mut names = Vec::new();
    loop {
        text = text.trim_start();
        let mut name = String::new();
        while let Some(quoted) = text.strip_prefix('"') {
            let (part, rest) = quoted.split_once('"')?;
            name.extend([part, if rest.starts_with('"') { "\"" } else { "" }]);
            text = rest;
        }
        if name.is_empty() {
            let rest = text.trim_start_matches(|next: char| {
                next.is_ascii_alphanumeric() || "_$".contains(next) || !next.is_ascii()
            });
            name = std::mem::replace(&mut text, rest).strip_suffix(rest)?.to_ascii_lowercase();
            let first = name.chars().next()?;
            if first.is_ascii_digit() || first == '$' {
                return None;
            }
        }
        names.push(name.into());
        let Some(rest) = text.trim_start().strip_prefix('.') else {
            return Some((names, text.trim_start()));
        };
        text = rest;
    }
}

pub fn register(table: &mut Table) {
    table.function("unistr(text) text", |args| unescape(args[0].text()));
    table.function("normalize(text, text = 'NFC') text", |args| normalized(args).map(Value::from));
    table.function("is_normalized(text, text = 'NFC') bool", |args| {
        Ok((normalized(args)? == args[0].text()).into())
    });
    table.function("parse_ident(str text, strict bool = true) text[]", |args| {
        parse_ident(args[0].text(), args[1].bool())
    });
}

/// Unless it is strict, anything may follow the last name.
fn parse_ident(text: &str, is_strict: bool) -> Result<Value> {
    match dotted_names(text) {
        Some((names, rest)) if rest.is_empty() || !is_strict => {
            Ok(Array::list(Type::TEXT, names).into())
        }
        _ => bail!(INVALID_PARAMETER_VALUE, "string is not a valid identifier: \"{text}\""),
    }
}
