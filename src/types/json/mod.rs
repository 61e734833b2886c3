//! `json`, which is text that has been checked, and `jsonb`, which is a tree.

mod parse;
pub mod path;

use std::sync::Arc;

pub use parse::{Parts, parse, split, validate};
use smol_str::SmolStr;

use super::codec::{damaged, put_bytes, put_number, take_bytes, take_number};
use super::key::{self, Key};
use super::scalar::{print_text, send_bytes};
use super::{Io, Numeric, Value, invalid_binary, put, text};
use crate::error::Result;

#[derive(Debug, Clone, PartialEq)]
pub enum Json {
    Null,
    String(SmolStr),
    Number(Numeric),
    Bool(bool),
    Array(Arc<[Json]>),
    /// Each key once, the shorter first.
    Object(Arc<[(SmolStr, Json)]>),
}

pub const JSON: Io = Io {
    parse: |text, _, _| validate(text).map(|()| text.into()),
    receive: |bytes, ty, env| ty.parse(&env.styles().encoding.decode(bytes)?, env),
    ..text::TEXT
};

/// The binary format is a version byte and the text.
pub const JSONB: Io = Io {
    parse: |text, _, _| parse(text).map(Value::from),
    print: |value, _, _, out| print_text(&value.json().to_text(), out),
    receive: |bytes, ty, env| {
        (JSON.receive)(bytes.strip_prefix(&[1]).ok_or_else(invalid_binary)?, ty, env)
    },
    send: |value, ty, env, out| {
        send_bytes(&[&[1], &*env.styles().encoding.encode(&ty.to_text(value, env)?)?].concat(), out)
    },
};

pub fn quote(text: &str, out: &mut String) {
    out.push('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => out.extend(['\\', character]),
            '\x08'..='\n' | '\x0c' | '\r' => {
                out.extend(['\\', b"btn-fr"[character as usize - 8] as char])
            }
            ..' ' => put!(out, "\\u{:04x}", character as u32),
            _ => out.push(character),
        }
    }
    out.push('"');
}

impl Json {
    /// Of equal keys, the last counts.
    pub fn object(pairs: impl IntoIterator<Item = (SmolStr, Json)>) -> Self {
        let mut pairs: Vec<_> = pairs.into_iter().collect();
        pairs.reverse();
        pairs.sort_by(|(a, _), (b, _)| (a.len(), a).cmp(&(b.len(), b)));
        pairs.dedup_by(|later, first| later.0 == first.0);
        Self::Object(pairs.into())
    }

    pub fn get(&self, key: &str) -> Option<&Json> {
        let Self::Object(pairs) = self else { return None };
        pairs
            .binary_search_by(|(own, _)| (own.len(), own.as_str()).cmp(&(key.len(), key)))
            .ok()
            .map(|index| &pairs[index].1)
    }

    /// The items of an array, or the values of an object.
    pub fn children(&self) -> impl Iterator<Item = &Json> {
        let (items, pairs): (&[Json], &[(SmolStr, Json)]) = match self {
            Self::Array(items) => (items, &[]),
            Self::Object(pairs) => (&[], pairs),
            _ => (&[], &[]),
        };
        items.iter().chain(pairs.iter().map(|(_, value)| value))
    }

    pub fn is_scalar(&self) -> bool {
        !matches!(self, Self::Array(_) | Self::Object(_))
    }

    pub fn type_name(&self) -> &'static str {
        ["null", "string", "number", "boolean", "array", "object"][usize::from(self.rank())]
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::String(_) => 1,
            Self::Number(_) => 2,
            Self::Bool(_) => 3,
            Self::Array(_) => 4,
            Self::Object(_) => 5,
        }
    }

    pub fn to_text(&self) -> String {
        let mut text = String::new();
        self.write(None, &mut text);
        text
    }

    /// With an `indent`, each part stands on a line of its own.
    pub fn write(&self, indent: Option<usize>, out: &mut String) {
        let (brackets, keys) = match self {
            Self::Null => return out.push_str("null"),
            Self::String(text) => return quote(text, out),
            Self::Number(number) => return put!(out, "{number}"),
            Self::Bool(value) => return put!(out, "{value}"),
            Self::Array(_) => (['[', ']'], &[][..]),
            Self::Object(pairs) => (['{', '}'], &pairs[..]),
        };
        let new_line =
            |indent: Option<usize>| indent.map(|indent| "\n".to_owned() + &"    ".repeat(indent));
        out.push(brackets[0]);
        for (index, child) in self.children().enumerate() {
            out.push_str(if index == 0 {
                ""
            } else if indent.is_some() {
                ","
            } else {
                ", "
            });
            out.extend(new_line(indent.map(|indent| indent + 1)));
            if let Some((key, _)) = keys.get(index) {
                quote(key, out);
                out.push_str(": ");
            }
            child.write(indent.map(|indent| indent + 1), out);
        }
        out.extend(new_line(indent));
        out.push(brackets[1]);
    }

    pub(super) fn store(&self, out: &mut Vec<u8>) {
        out.push(self.rank());
        match self {
            Self::Null => {}
            Self::String(text) => put_bytes(out, text.as_bytes()),
            Self::Number(number) => put_bytes(out, &number.to_stored()),
            Self::Bool(value) => put_number(out, (*value).into()),
            Self::Array(items) => put_number(out, items.len() as u64),
            Self::Object(pairs) => {
                put_number(out, pairs.len() as u64);
                pairs.iter().for_each(|(key, _)| put_bytes(out, key.as_bytes()));
            }
        }
        self.children().for_each(|child| child.store(out));
    }

    pub(super) fn load(input: &mut &[u8]) -> Result<Self> {
        let text = |input: &mut &[u8]| {
            std::str::from_utf8(take_bytes(input)?)
                .map(SmolStr::new)
                .map_err(|_| damaged("a jsonb value"))
        };
        Ok(match take_number(input)? {
            0 => Self::Null,
            1 => Self::String(text(input)?),
            2 => Self::Number(Numeric::from_stored(take_bytes(input)?)?),
            3 => Self::Bool(take_number(input)? != 0),
            4 => Self::Array(
                (0..take_number(input)?).map(|_| Self::load(input)).collect::<Result<_>>()?,
            ),
            _ => {
                let keys: Vec<SmolStr> =
                    (0..take_number(input)?).map(|_| text(input)).collect::<Result<_>>()?;
                Self::Object(
                    keys.into_iter()
                        .map(|key| Ok((key, Self::load(input)?)))
                        .collect::<Result<_>>()?,
                )
            }
        })
    }

    /// By kind, then by size, then part by part. As in PostgreSQL, an empty array at the top sorts
    /// first.
    pub(super) fn append_key(&self, is_top: bool, out: &mut Key) {
        out.push(if is_top && matches!(self, Self::Array(items) if items.is_empty()) {
            0
        } else {
            self.rank() + 1
        });
        match self {
            Self::Null => {}
            Self::String(text) => key::append_bytes(text.as_bytes(), out),
            Self::Number(number) => number.append_key(out),
            Self::Bool(value) => out.push((*value).into()),
            Self::Array(items) => {
                key::append_integer(items.len() as i64, out);
                items.iter().for_each(|item| item.append_key(false, out));
            }
            Self::Object(pairs) => {
                key::append_integer(pairs.len() as i64, out);
                for (name, value) in pairs.iter() {
                    key::append_bytes(name.as_bytes(), out);
                    value.append_key(false, out);
                }
            }
        }
    }
}
