//! `json`, which is text that has been checked, and `jsonb`, which is a tree.
//!
//! A `json` value keeps its spaces, the order of its keys and any repeated key. Functions take it
//! apart one level at a time, with [`split`]. A `jsonb` value is a [`Json`], which keeps only the
//! meaning:
//!
//! ```text
//! '{"bb": 1, "a": 2.50, "bb": 3}'::jsonb    {"a": 2.50, "bb": 3}
//! ```
//!
//! Keys are held sorted, so a look-up is a binary search. Subtrees are shared, so taking one out
//! copies nothing. The depth is bounded when a tree is made, as [`super::nesting`] explains.
//!
//! This file has the tree, with its text, its stored form and its index key. `parse` reads text,
//! and `path` is the type `jsonpath`.

mod parse;
pub mod path;

use std::sync::Arc;

pub use parse::{Parts, parse, split, validate};
use smol_str::SmolStr;

use super::codec::{damaged, put_bytes, put_number, take_bytes, take_number};
use super::io::{print_text, send_bytes};
use super::key::{self, Key};
use super::{Env, Io, Numeric, Type, Value, invalid_binary, put, text};
use crate::error::Result;

/// A `jsonb` value, or a part of one.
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
    parse: |text, _, _| {
        validate(text)?;
        Ok(text.into())
    },
    receive: |bytes, ty, env| ty.parse(&env.styles().encoding.decode(bytes)?, env),
    ..text::TEXT
};

pub const JSONB: Io = Io {
    parse: |text, _, _| parse(text).map(Value::from),
    print: |value, _, _, out| print_text(&value.json().to_text(), out),
    receive: receive_versioned,
    send: |value, _, env, out| send_versioned(&value.json().to_text(), env, out),
};

/// The binary format of `jsonb` and `jsonpath` is this byte and then the text.
const BINARY_VERSION: u8 = 1;

fn receive_versioned(bytes: &[u8], ty: Type, env: &dyn Env) -> Result<Value> {
    let text = bytes.strip_prefix(&[BINARY_VERSION]).ok_or_else(invalid_binary)?;
    ty.parse(&env.styles().encoding.decode(text)?, env)
}

fn send_versioned(text: &str, env: &dyn Env, out: &mut Vec<u8>) -> Result<()> {
    let bytes = env.styles().encoding.encode(text)?;
    out.push(BINARY_VERSION);
    send_bytes(&bytes, out)
}

/// Appends a text as a JSON string.
pub fn quote(text: &str, out: &mut String) {
    out.push('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => out.extend(['\\', character]),
            '\x08' => out.push_str("\\b"),
            '\t' => out.push_str("\\t"),
            '\n' => out.push_str("\\n"),
            '\x0c' => out.push_str("\\f"),
            '\r' => out.push_str("\\r"),
            ..' ' => put!(out, "\\u{:04x}", character as u32),
            _ => out.push(character),
        }
    }
    out.push('"');
}

/// Starts a line at a depth of indentation, unless all is to be on one line.
fn new_line(indent: Option<usize>, out: &mut String) {
    if let Some(depth) = indent {
        out.push('\n');
        out.push_str(&"    ".repeat(depth));
    }
}

impl Json {
    /// Makes an object of pairs in any order. Of equal keys, the last counts.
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
            .binary_search_by(|(name, _)| (name.len(), name.as_str()).cmp(&(key.len(), key)))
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
        match self {
            Self::Null => "null",
            Self::String(_) => "string",
            Self::Number(_) => "number",
            Self::Bool(_) => "boolean",
            Self::Array(_) => "array",
            Self::Object(_) => "object",
        }
    }

    /// Orders the kinds of value. It is also the stored tag, so it can never change.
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

    /// Appends the text. With an `indent`, each part stands on a line of its own.
    pub fn write(&self, indent: Option<usize>, out: &mut String) {
        let (brackets, keys) = match self {
            Self::Null => return out.push_str("null"),
            Self::String(text) => return quote(text, out),
            Self::Number(number) => return put!(out, "{number}"),
            Self::Bool(value) => return put!(out, "{value}"),
            Self::Array(_) => (['[', ']'], &[][..]),
            Self::Object(pairs) => (['{', '}'], &pairs[..]),
        };
        let separator = if indent.is_some() { "," } else { ", " };
        let inner_indent = indent.map(|depth| depth + 1);
        out.push(brackets[0]);
        for (index, child) in self.children().enumerate() {
            if index > 0 {
                out.push_str(separator);
            }
            new_line(inner_indent, out);
            if let Some((key, _)) = keys.get(index) {
                quote(key, out);
                out.push_str(": ");
            }
            child.write(inner_indent, out);
        }
        new_line(indent, out);
        out.push(brackets[1]);
    }

    /// Appends the stored form: the tag, then a scalar's bytes, or the count of children, an
    /// object's keys, and the children.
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
                for (key, _) in pairs.iter() {
                    put_bytes(out, key.as_bytes());
                }
            }
        }
        for child in self.children() {
            child.store(out);
        }
    }

    /// The inverse of [`Self::store`].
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
            // These recurse, and plain loops take far less stack than iterators do when
            // unoptimized.
            4 => {
                let mut items = Vec::new();
                for _ in 0..take_number(input)? {
                    items.push(Self::load(input)?);
                }
                Self::Array(items.into())
            }
            _ => {
                let keys: Vec<SmolStr> =
                    (0..take_number(input)?).map(|_| text(input)).collect::<Result<_>>()?;
                let mut pairs = Vec::with_capacity(keys.len());
                for key in keys {
                    pairs.push((key, Self::load(input)?));
                }
                Self::Object(pairs.into())
            }
        })
    }

    /// Appends bytes that sort by kind, then by size, then part by part. As in PostgreSQL, an empty
    /// array at the top sorts first.
    pub(super) fn append_key(&self, is_top: bool, out: &mut Key) {
        let sorts_first = is_top && matches!(self, Self::Array(items) if items.is_empty());
        out.push(if sorts_first { 0 } else { self.rank() + 1 });
        match self {
            Self::Null => {}
            Self::String(text) => key::append_bytes(text.as_bytes(), out),
            Self::Number(number) => number.append_key(out),
            Self::Bool(value) => out.push((*value).into()),
            Self::Array(items) => {
                key::append_integer(items.len() as i64, out);
                for item in items.iter() {
                    item.append_key(false, out);
                }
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
