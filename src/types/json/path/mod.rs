//! `jsonpath`. A value is the path's text in its normal form, which is parsed again where it is
//! used. So a path is stored, sent and copied like any text.
//!
//! ```text
//! written        lax $.a[*] ? (@ <> 1)
//! tree           Chain(Root, [Key("a"), AnyIndex, Filter(Binary("!=", [Current, Literal(1)]))])
//! normal form    $."a"[*]?(@ != 1)
//! ```
//!
//! This file has the tree and prints the normal form, and `parse` has the grammar. Paths are
//! evaluated among the built-in functions.

mod parse;

use std::fmt::{self, Display, Formatter};

pub use parse::parse;
use smol_str::SmolStr;

use super::{Json, receive_versioned, send_versioned};
use crate::types::{Io, text};

pub const IO: Io = Io {
    parse: |text, _, _| parse(text).map(|path| path.to_string().into()),
    receive: receive_versioned,
    send: |value, _, env, out| send_versioned(value.text(), env, out),
    ..text::TEXT
};

pub struct Path {
    /// Whether a step that does not fit its value is an error. A lax path adapts the value, or
    /// skips it.
    pub is_strict: bool,
    pub item: Item,
}

/// An expression, which gives either a sequence of values or, as a predicate, a truth.
pub enum Item {
    Literal(Json),
    /// `$`.
    Root,
    /// `@`, the value that a filter tests.
    Current,
    /// The last subscript of the array that is being subscripted.
    Last,
    Variable(SmolStr),
    Chain(Box<Item>, Vec<Step>),
    Sign {
        is_minus: bool,
        operand: Box<Item>,
    },
    /// Arithmetic, a comparison, `starts with`, `&&` or `||`.
    Binary(&'static str, Box<[Item; 2]>),
    Not(Box<Item>),
    IsUnknown(Box<Item>),
    Exists(Box<Item>),
    LikeRegex {
        operand: Box<Item>,
        pattern: SmolStr,
        flags: String,
    },
}

/// An accessor, which leads from each value to any number of others.
pub enum Step {
    Key(SmolStr),
    AnyKey,
    AnyIndex,
    /// Each subscript, or range of them.
    Indexes(Vec<(Item, Option<Item>)>),
    /// `.**`, with the first and the last level, where `u32::MAX` is `last`.
    Descendants(u32, u32),
    Filter(Item),
    Method(&'static str),
    DateTime(Option<SmolStr>),
}

const COMPARISON: u8 = 2;
const SIGN: u8 = 5;

/// How tightly a binary operator binds.
fn priority(operator: &str) -> u8 {
    match operator {
        "||" => 0,
        "&&" => 1,
        "+" | "-" => 3,
        "*" | "/" | "%" => 4,
        _ => COMPARISON,
    }
}

fn quoted(text: &str) -> String {
    Json::String(text.into()).to_text()
}

impl Item {
    pub fn is_predicate(&self) -> bool {
        match self {
            Self::Binary(operator, _) => priority(operator) <= COMPARISON,
            other => matches!(
                other,
                Self::Not(_) | Self::IsUnknown(_) | Self::Exists(_) | Self::LikeRegex { .. }
            ),
        }
    }

    /// The text, in brackets if it binds no tighter than `outer`.
    fn inside(&self, outer: u8) -> String {
        let inner = match self {
            Self::Binary(operator, _) => priority(operator),
            Self::Sign { .. } => SIGN,
            Self::LikeRegex { .. } => SIGN + 1,
            _ => return self.to_string(),
        };
        if inner <= outer { format!("({self})") } else { self.to_string() }
    }
}

impl Display for Path {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.is_strict { "strict " } else { "" }, self.item.inside(u8::MAX))
    }
}

impl Display for Item {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Literal(value) => f.write_str(&value.to_text()),
            Self::Root => f.write_str("$"),
            Self::Current => f.write_str("@"),
            Self::Last => f.write_str("last"),
            Self::Variable(name) => write!(f, "${}", quoted(name)),
            Self::Chain(base, steps) => {
                match &**base {
                    Self::Literal(Json::Number(_)) => write!(f, "({base})")?,
                    _ if base.is_predicate() => write!(f, "({base})")?,
                    _ => f.write_str(&base.inside(u8::MAX))?,
                }
                steps.iter().try_for_each(|step| step.fmt(f))
            }
            Self::Sign { is_minus, operand } => {
                write!(f, "{}{}", if *is_minus { '-' } else { '+' }, operand.inside(SIGN))
            }
            Self::Binary(operator, sides) => {
                let [left, right] = &**sides;
                let outer = priority(operator);
                write!(f, "{} {operator} {}", left.inside(outer), right.inside(outer))
            }
            Self::Not(operand) => write!(f, "!({operand})"),
            Self::IsUnknown(operand) => write!(f, "({operand}) is unknown"),
            Self::Exists(operand) => write!(f, "exists ({operand})"),
            Self::LikeRegex { operand, pattern, flags } => {
                write!(f, "{} like_regex {}", operand.inside(SIGN), quoted(pattern))?;
                if flags.is_empty() { Ok(()) } else { write!(f, " flag \"{flags}\"") }
            }
        }
    }
}

impl Display for Step {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let level =
            |level: u32| if level == u32::MAX { "last".to_owned() } else { level.to_string() };
        match self {
            Self::Key(key) => write!(f, ".{}", quoted(key)),
            Self::AnyKey => f.write_str(".*"),
            Self::AnyIndex => f.write_str("[*]"),
            Self::Indexes(ranges) => {
                let range = |(from, to): &(Item, Option<Item>)| {
                    to.as_ref().map_or_else(|| from.to_string(), |to| format!("{from} to {to}"))
                };
                write!(f, "[{}]", ranges.iter().map(range).collect::<Vec<_>>().join(","))
            }
            Self::Descendants(0, u32::MAX) => f.write_str(".**"),
            Self::Descendants(first, last) if first == last => {
                write!(f, ".**{{{}}}", level(*first))
            }
            Self::Descendants(first, last) => {
                write!(f, ".**{{{} to {}}}", level(*first), level(*last))
            }
            Self::Filter(condition) => write!(f, "?({condition})"),
            Self::Method(name) => write!(f, ".{name}()"),
            Self::DateTime(template) => {
                write!(f, ".datetime({})", template.as_deref().map(quoted).unwrap_or_default())
            }
        }
    }
}
