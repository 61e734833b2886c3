//! Ranges. One is held as a list of plain values that sorts as the range does, so it needs no
//! storage of its own.
//!
//! The list is empty for the empty range. Otherwise it is: whether there is a lower bound, that
//! bound, whether it is excluded, the upper bound, and whether that is included. A missing bound is
//! a null, which sorts last.
//!
//! Operations see a range as two [`Cut`]s, which spares them the cases of open and closed ends:
//! `[1,5)` runs from just before 1 to just before 5, and `(1,5]` from just after 1 to just after 5.

use super::datetime::{checked_date, is_finite_date};
use super::io::{print_text, send_bytes};
use super::record::{print_part, take_part};
use super::scalar::checked_integer;
use super::{Array, Env, Io, Type, Value, invalid_binary, is_space, send_sized, take, take_sized};
use crate::error::{Result, bail, error};

/// Each range type with the type of its elements.
pub const RANGES: [(Type, Type); 6] = [
    (Type::INT4RANGE, Type::INT4),
    (Type::INT8RANGE, Type::INT8),
    (Type::NUMRANGE, Type::NUMERIC),
    (Type::DATERANGE, Type::DATE),
    (Type::TSRANGE, Type::TIMESTAMP),
    (Type::TSTZRANGE, Type::TIMESTAMPTZ),
];

/// A place between values: just before one or just after it, or at an end of them all.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cut {
    First,
    At { value: Value, is_after: bool },
    Last,
}

/// The cuts at which a range begins and ends. `None` is the empty range.
pub type Span = Option<(Cut, Cut)>;

impl Cut {
    /// The cut at which a range with this lower bound begins. A null is no bound.
    pub fn lower(value: Value, is_included: bool) -> Self {
        if value.is_null() { Self::First } else { Self::At { value, is_after: !is_included } }
    }

    /// The cut at which a range with this upper bound ends. A null is no bound.
    pub fn upper(value: Value, is_included: bool) -> Self {
        if value.is_null() { Self::Last } else { Self::At { value, is_after: is_included } }
    }

    pub fn value(&self) -> Option<&Value> {
        if let Self::At { value, .. } = self { Some(value) } else { None }
    }

    pub fn is_after(&self) -> Option<bool> {
        if let Self::At { is_after, .. } = self { Some(*is_after) } else { None }
    }

    /// Among whole numbers, just after one is just before the next.
    fn canonical(self, ty: Type) -> Result<Self> {
        let Self::At { value: Value::Int(number), is_after: true } = self else { return Ok(self) };
        match ty {
            Type::INT4RANGE | Type::INT8RANGE => {
                Ok(Self::lower(checked_integer(number.checked_add(1), element_of(ty))?, true))
            }
            Type::DATERANGE if is_finite_date(number) => {
                Ok(Self::lower(checked_date(number + 1)?.into(), true))
            }
            _ => Ok(self),
        }
    }
}

fn element_of(ty: Type) -> Type {
    ty.subtype().unwrap_or(Type::ANYELEMENT)
}

/// Unpacks a range.
pub fn span(value: &Value) -> Span {
    let [_, lower, starts_after, upper, ends_after] = &value.array().items[..] else { return None };
    Some((
        Cut::lower(lower.clone(), !starts_after.bool()),
        Cut::upper(upper.clone(), ends_after.bool()),
    ))
}

/// The range between two cuts that are already canonical. It is empty unless they are in order.
pub fn from_span(span: Span, ty: Type) -> Value {
    let items = match span {
        Some((lower, upper)) if lower < upper => vec![
            Value::Bool(lower != Cut::First),
            lower.value().cloned().into(),
            Value::Bool(lower.is_after() == Some(true)),
            upper.value().cloned().into(),
            Value::Bool(upper.is_after() == Some(true)),
        ],
        _ => Vec::new(),
    };
    Array::list(element_of(ty), items).into()
}

/// Makes a range of bounds that a user gave, in its canonical form: `[1,2]` becomes `[1,3)`.
pub fn new(lower: Cut, upper: Cut, ty: Type) -> Result<Value> {
    if lower.value().zip(upper.value()).is_some_and(|(lower, upper)| lower > upper) {
        bail!(DATA_EXCEPTION, "range lower bound must be less than or equal to range upper bound");
    }
    let span =
        if lower < upper { Some((lower.canonical(ty)?, upper.canonical(ty)?)) } else { None };
    Ok(from_span(span, ty))
}

// The flags that the binary format begins with. The bounds that exist follow them.
const EMPTY: u8 = 1;
const LOWER_INCLUDED: u8 = 2;
const UPPER_INCLUDED: u8 = 4;
const NO_LOWER: u8 = 8;
const NO_UPPER: u8 = 16;

pub const IO: Io = Io { parse, print, receive, send };

fn print(value: &Value, ty: Type, env: &dyn Env, out: &mut String) -> Result<()> {
    let Some((lower, upper)) = span(value) else { return print_text("empty", out) };
    let opening = if lower.is_after() == Some(false) { '[' } else { '(' };
    for (before, cut) in [(opening, &lower), (',', &upper)] {
        out.push(before);
        if let Some(bound) = cut.value() {
            print_part(&element_of(ty).to_text(bound, env)?, "[]", out);
        }
    }
    out.push(if upper.is_after() == Some(true) { ']' } else { ')' });
    Ok(())
}

fn receive(mut bytes: &[u8], ty: Type, env: &dyn Env) -> Result<Value> {
    let [flags] = take(&mut bytes)?;
    if flags & EMPTY != 0 {
        return Ok(from_span(None, ty));
    }
    let mut bound = |absent: u8| {
        if flags & absent != 0 {
            return Ok(Value::Null);
        }
        element_of(ty).receive(take_sized(&mut bytes)?.ok_or_else(invalid_binary)?, env)
    };
    let lower = Cut::lower(bound(NO_LOWER)?, flags & LOWER_INCLUDED != 0);
    let upper = Cut::upper(bound(NO_UPPER)?, flags & UPPER_INCLUDED != 0);
    new(lower, upper, ty)
}

fn send(value: &Value, ty: Type, env: &dyn Env, out: &mut Vec<u8>) -> Result<()> {
    let Some((lower, upper)) = span(value) else { return send_bytes(&[EMPTY], out) };
    let lower_flag = match lower.is_after() {
        None => NO_LOWER,
        Some(false) => LOWER_INCLUDED,
        Some(true) => 0,
    };
    let upper_flag = match upper.is_after() {
        None => NO_UPPER,
        Some(true) => UPPER_INCLUDED,
        Some(false) => 0,
    };
    out.push(lower_flag | upper_flag);
    for bound in [lower.value(), upper.value()].into_iter().flatten() {
        send_sized(element_of(ty), bound, env, out)?;
    }
    Ok(())
}

fn parse(text: &str, ty: Type, env: &dyn Env) -> Result<Value> {
    let literal = text.trim_matches(is_space);
    if literal.eq_ignore_ascii_case("empty") {
        return Ok(from_span(None, ty));
    }
    let split = || {
        let mut rest = literal.strip_prefix(['[', '('])?;
        let lower = take_part(&mut rest, &[',', ')', ']'])?;
        rest = rest.strip_prefix(',')?;
        let upper = take_part(&mut rest, &[',', ')', ']'])?;
        matches!(rest, ")" | "]").then_some([lower, upper])
    };
    let parts = split().ok_or_else(|| {
        error!(INVALID_TEXT_REPRESENTATION, "malformed range literal: \"{text}\"")
    })?;
    let [lower, upper] =
        parts.map(|part| part.map_or(Ok(Value::Null), |part| element_of(ty).parse(&part, env)));
    new(
        Cut::lower(lower?, literal.starts_with('[')),
        Cut::upper(upper?, literal.ends_with(']')),
        ty,
    )
}
