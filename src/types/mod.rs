//! Data types: their values, their text and binary formats, and their encodings in rows and index
//! keys.
//!
//! # Values and types
//!
//! A [`Value`] does not carry its SQL type. Types that compare alike share a variant, so a value
//! alone is enough to compare, hash and store it. That keeps types out of sorts, joins and indexes.
//! To read it from a client or write it for one takes its [`Type`]:
//!
//! ```text
//! '2000-01-31'::date  --parse-->  Value::Int(30)  --print-->  2000-01-31, or 31.01.2000
//!                                                 --send--->  00 00 00 1e
//!                                                 --row---->  the bytes in a table
//!                                                 --key---->  bytes that sort as the dates do
//! ```
//!
//! A type's [`Io`] has its four formats, and its [`TypmodRules`] say what a *typmod*, or type
//! modifier, means: the 10 of `varchar(10)`. Both hang from its [`TypeInfo`], which is one line of
//! the table in `builtin`. What a format needs of the session or the catalog, it asks of an
//! [`Env`].
//!
//! To add a type, choose a variant of [`Value`] that sorts as the type must, write its `Io`, and
//! add that line. `network` is a small example.
//!
//! # Files
//!
//! | Files | Hold |
//! |---|---|
//! | `value`, `nesting` | Values, their order, and the bounds on their depth and size |
//! | `identity`, `builtin`, `measures` | Types, and what is known of each |
//! | `io`, `styles` | What the formats share, and the settings that they obey |
//! | `row`, `key`, `codec` | The stored encodings |
//! | `scalar`, `numeric`, `text`, `bits`, `datetime`, `network`, `system` | Simple types |
//! | `array`, `record`, `range`, `enumeration`, `json`, `hstore` | Types made of other values |
//! | `encoding` | Clients' character sets |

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
mod io;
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
pub use io::{
    Io, TypmodRules, exactly, invalid_binary, invalid_text, is_space, send_sized, take, take_sized,
};
pub use measures::Measures;
pub use numeric::Numeric;
pub use record::Record;
use smol_str::SmolStr;
pub use styles::Styles;
pub use text::{MAX_NAME_BYTES, truncate_name};
pub use value::Value;

use crate::error::{Result, bail};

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
    /// The labels of an enum, by rising rank.
    fn labels(&self, ty: Type) -> &[Label];
    /// Looks a name up for `regclass` or one of its relatives.
    fn object_oid(&self, kind: Type, name: &str) -> Result<Oid>;
    /// The inverse of [`Self::object_oid`]. `None` if there is no such object.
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

    /// The name with its typmod, such as `character varying(10)[]`.
    pub fn name_with(self, typmod: i32, env: &dyn Env) -> String {
        if let Some(element) = self.arrayed() {
            return format!("{}[]", element.name_with(typmod, env));
        }
        if !self.is_builtin() || matches!(self, Type::CITEXT | Type::HSTORE) {
            return env.object_name(Type::REGTYPE, Oid(self.0)).unwrap_or_else(|| "???".to_owned());
        }
        let info = self.info();
        let name = info.sql_name;
        match info.typmod {
            Some(rules) if typmod >= 0 => {
                // As in `time(3) with time zone`.
                let (head, tail) = name.split_at(name.find(" with").unwrap_or(name.len()));
                format!("{head}{}{tail}", (rules.show)(typmod))
            }
            _ => name.to_owned(),
        }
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

    /// Reads a value in the text format. It checks no constraint of a domain.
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

    /// Appends a value, which is not null, in the text format.
    pub fn print(self, value: &Value, env: &dyn Env, out: &mut String) -> Result<()> {
        (self.info().io.print)(value, self.base(), env, out)
    }

    pub fn to_text(self, value: &Value, env: &dyn Env) -> Result<String> {
        let mut text = String::new();
        self.print(value, env, &mut text)?;
        Ok(text)
    }

    /// Reads a value in the protocol's binary format.
    pub fn receive(self, bytes: &[u8], env: &dyn Env) -> Result<Value> {
        (self.info().io.receive)(bytes, self.base(), env)
    }

    /// Appends a value, which is not null, in the protocol's binary format.
    pub fn send(self, value: &Value, env: &dyn Env, out: &mut Vec<u8>) -> Result<()> {
        (self.info().io.send)(value, self.base(), env, out)
    }

    /// Turns the numbers in `varchar(10)` or `numeric(5, 2)` into a type modifier.
    pub fn make_typmod(self, arguments: &[i32], env: &dyn Env) -> Result<i32> {
        if arguments.is_empty() {
            return Ok(NO_TYPMOD);
        }
        let scalar = self.arrayed().unwrap_or(self);
        match scalar.info().typmod {
            Some(rules) if scalar.is_builtin() => (rules.make)(arguments),
            _ => {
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

/// `write!` to a `String`, which cannot fail.
macro_rules! put {
    ($out:expr, $($format:tt)+) => {
        std::fmt::Write::write_fmt($out, format_args!($($format)+))
            .expect("a string takes any text")
    };
}
pub(crate) use put;
