//! Data types: their values, their text and binary formats, and their encodings in rows and index
//! keys.
//!
//! A [`Value`] knows how to compare, hash and store itself. Everything else needs its [`Type`],
//! whose [`TypeInfo`] is one line of the table in `builtin.rs`.

pub mod array;
pub mod bits;
mod builtin;
pub mod codec;
#[cfg(test)]
mod codec_tests;
pub mod datetime;
pub mod encoding;
mod enumeration;
pub mod hstore;
mod identity;
pub mod json;
pub mod key;
#[cfg(test)]
mod key_tests;
mod measures;
pub mod nesting;
pub mod network;
pub mod numeric;
pub mod range;
pub mod record;
pub mod row;
#[cfg(test)]
mod row_tests;
pub mod scalar;
mod styles;
pub mod system;
#[cfg(test)]
pub mod testing;
pub mod text;
mod value;

use std::sync::Arc;

pub use array::Array;
pub use builtin::{Category, TypeInfo, builtin_types, is_absent_type};
pub use datetime::Interval;
pub use enumeration::Label;
pub use identity::{Defined, OID_BLOCK, Type};
pub use measures::Measures;
pub use numeric::Numeric;
pub use record::Record;
use smol_str::SmolStr;
pub use styles::Styles;
pub use text::{MAX_NAME_BYTES, truncate_name};
pub use value::Value;

use crate::error::{Error, Result, bail, error};

/// Names an object of the catalog.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Oid(pub u32);

impl Oid {
    /// Everything below is built in.
    pub const FIRST_USER: Oid = Oid(16384);
}

impl std::fmt::Display for Oid {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// The type modifier that sets no limit.
pub const NO_TYPMOD: i32 = -1;

/// A column of a record or of a result.
#[derive(Debug, Clone, PartialEq)]
pub struct Field {
    pub name: SmolStr,
    pub ty: Type,
    pub typmod: i32,
}

impl Field {
    pub fn new(name: impl Into<SmolStr>, ty: Type) -> Self {
        Self { name: name.into(), ty, typmod: NO_TYPMOD }
    }
}

/// What input and output need to know of the session.
pub trait Env {
    fn styles(&self) -> &Styles;
    /// When the transaction began, as a `timestamptz`.
    fn now(&self) -> i64;
    /// The columns of a table's row type.
    fn row_type(&self, ty: Type) -> Option<Arc<[Field]>>;
    /// Those of an enum, by rising rank.
    fn labels(&self, ty: Type) -> &[Label];
    /// Looks a name up for `regclass` or one of its relatives.
    fn object_oid(&self, kind: Type, name: &str) -> Result<Oid>;
    fn object_name(&self, kind: Type, oid: Oid) -> Option<String>;
}

impl Type {
    /// Whether values can be sorted, grouped and indexed.
    pub fn is_ordered(self) -> bool {
        self.element().unwrap_or(self).info().is_ordered
    }

    /// Whether its text varies with the session's settings or catalog.
    pub fn depends_on_settings(self) -> bool {
        let category = self.element().unwrap_or(self).category();
        matches!(
            category,
            Category::DateTime
                | Category::Timespan
                | Category::Composite
                | Category::Pseudo
                | Category::Range
                | Category::Enum
        ) || self.info().name.starts_with("reg")
    }

    pub fn is_collatable(self) -> bool {
        self.element().unwrap_or(self).category() == Category::String
    }

    /// The name in SQL and in error messages.
    pub fn name(self, env: &dyn Env) -> String {
        self.name_with(NO_TYPMOD, env)
    }

    pub fn name_with(self, typmod: i32, env: &dyn Env) -> String {
        if let Some(element) = self.arrayed() {
            return format!("{}[]", element.name_with(typmod, env));
        }
        if !self.is_builtin() || matches!(self, Type::CITEXT | Type::HSTORE) {
            return env.object_name(Type::REGTYPE, Oid(self.0)).unwrap_or_else(|| "???".to_owned());
        }
        let info = self.info();
        let Some(rules) = info.typmod.filter(|_| typmod >= 0) else {
            return info.sql_name.to_owned();
        };
        let (head, tail) =
            info.sql_name.split_at(info.sql_name.find(" with").unwrap_or(info.sql_name.len()));
        format!("{head}{}{tail}", (rules.show)(typmod))
    }

    /// A name that reads back as the same type, which bare `character` and `bit` would not.
    pub fn declared_name(self, typmod: i32, env: &dyn Env) -> String {
        let brackets = if self.arrayed().is_some() { "[]" } else { "" };
        match self.arrayed().unwrap_or(self) {
            Type::BPCHAR if typmod < 0 => format!("bpchar{brackets}"),
            Type::BIT if typmod < 0 => format!("\"bit\"{brackets}"),
            _ => self.name_with(typmod, env),
        }
    }

    pub fn parse(self, text: &str, env: &dyn Env) -> Result<Value> {
        (self.info().io.parse)(text, self.base(), env)
    }

    /// Reads text for a column that has a type modifier.
    #[inline]
    pub fn parse_with(self, text: &str, typmod: i32, env: &dyn Env) -> Result<Value> {
        let value = match self {
            // The fields of an interval say what a bare number means.
            Type::INTERVAL => {
                Value::Interval(Interval::parse(text, typmod, env.styles().interval_style)?)
            }
            Type::INT4 if let Ok(number) = text.parse::<i32>() => return Ok(number.into()),
            Type::INT8 if let Ok(number) = text.parse::<i64>() => return Ok(number.into()),
            _ => self.parse(text, env)?,
        };
        self.fit(value, typmod, false)
    }

    pub fn print(self, value: &Value, env: &dyn Env, out: &mut String) -> Result<()> {
        (self.info().io.print)(value, self.base(), env, out)
    }

    pub fn to_text(self, value: &Value, env: &dyn Env) -> Result<String> {
        let mut text = String::new();
        self.print(value, env, &mut text).map(|()| text)
    }

    pub fn receive(self, bytes: &[u8], env: &dyn Env) -> Result<Value> {
        (self.info().io.receive)(bytes, self.base(), env)
    }

    pub fn send(self, value: &Value, env: &dyn Env, out: &mut Vec<u8>) -> Result<()> {
        (self.info().io.send)(value, self.base(), env, out)
    }

    /// Turns the numbers in `varchar(10)` or `numeric(5, 2)` into a type modifier.
    pub fn make_typmod(self, arguments: &[i32], env: &dyn Env) -> Result<i32> {
        let own = self.arrayed().unwrap_or(self);
        match own.info().typmod.filter(|_| own.is_builtin()) {
            _ if arguments.is_empty() => Ok(NO_TYPMOD),
            Some(rules) => (rules.make)(arguments),
            None => {
                bail!(SYNTAX_ERROR, "type modifier is not allowed for type \"{}\"", self.name(env))
            }
        }
    }

    /// Rounds, pads or refuses a value as the modifier demands. An explicit cast may also cut it
    /// short.
    pub fn fit(self, value: Value, typmod: i32, is_explicit: bool) -> Result<Value> {
        if typmod < 0 || value.is_null() {
            return Ok(value);
        }
        match (&value, self.info().typmod) {
            (Value::Array(array), _) => array
                .map(array.element, |item| array.element.fit(item.clone(), typmod, is_explicit)),
            (_, Some(rules)) => (rules.fit)(value, typmod, is_explicit),
            _ => Ok(value),
        }
    }
}

/// A type's four formats. None of the functions sees a null.
#[derive(Clone, Copy)]
pub struct Io {
    pub parse: fn(&str, Type, &dyn Env) -> Result<Value>,
    pub print: fn(&Value, Type, &dyn Env, &mut String) -> Result<()>,
    pub receive: fn(&[u8], Type, &dyn Env) -> Result<Value>,
    pub send: fn(&Value, Type, &dyn Env, &mut Vec<u8>) -> Result<()>,
}

#[derive(Clone, Copy)]
pub struct TypmodRules {
    pub make: fn(&[i32]) -> Result<i32>,
    pub show: fn(i32) -> String,
    pub fit: fn(Value, i32, bool) -> Result<Value>,
    /// Whether the second modifier leaves unchanged every value that fits the first, which may be
    /// [`NO_TYPMOD`].
    pub is_widening: fn(i32, i32) -> bool,
}

pub fn invalid_text(ty: Type, text: &str) -> Error {
    error!(
        INVALID_TEXT_REPRESENTATION,
        "invalid input syntax for type {}: \"{text}\"",
        ty.info().sql_name
    )
}

pub fn invalid_binary() -> Error {
    error!(INVALID_BINARY_REPRESENTATION, "incorrect binary data format")
}

/// Takes a fixed number of bytes from the front of a binary value.
pub fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N]> {
    let (head, rest) = bytes
        .split_first_chunk()
        .ok_or_else(|| error!(PROTOCOL_VIOLATION, "insufficient data left in message"))?;
    *bytes = rest;
    Ok(*head)
}

pub fn exactly<const N: usize>(mut bytes: &[u8]) -> Result<[u8; N]> {
    take(&mut bytes)
        .and_then(|head| if bytes.is_empty() { Ok(head) } else { Err(invalid_binary()) })
}

/// Takes a length and that many bytes. A length of -1 is a null.
pub fn take_sized<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>> {
    match i32::from_be_bytes(take(bytes)?) {
        -1 => Ok(None),
        length => bytes
            .split_off(..length as u32 as usize)
            .map(Some)
            .ok_or_else(|| error!(PROTOCOL_VIOLATION, "insufficient data left in message")),
    }
}

/// The inverse of [`take_sized`], for a value in its binary format.
pub fn send_sized(ty: Type, value: &Value, env: &dyn Env, out: &mut Vec<u8>) -> Result<()> {
    let at = out.len();
    out.extend((-1i32).to_be_bytes());
    if !value.is_null() {
        ty.send(value, env, out)?;
        let length = (out.len() - at - 4) as i32;
        out[at..at + 4].copy_from_slice(&length.to_be_bytes());
    }
    Ok(())
}

/// The white space that input functions skip.
pub fn is_space(character: char) -> bool {
    matches!(character, ' ' | '\t'..='\r')
}

/// `write!` to a `String`, which cannot fail.
macro_rules! put {
    ($out:expr, $($format:tt)+) => {
        std::fmt::Write::write_fmt($out, format_args!($($format)+)).expect("a string takes any text")
    };
}
pub(crate) use put;
