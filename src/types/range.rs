//! Ranges. One is held as a list of plain values that sorts as the range does, so it needs no
//! storage of its own.

use super::datetime::{checked_date, is_finite_date};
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
    pub fn lower(value: Value, is_included: bool) -> Self {
        if value.is_null() { Self::First } else { Self::At { value, is_after: !is_included } }
    }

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

pub fn span(value: &Value) -> Span {
    let [_, lower, starts_after, upper, ends_after] = &value.array().items[..] else { return None };
    Some((
        Cut::lower(lower.clone(), !starts_after.bool()),
        Cut::upper(upper.clone(), ends_after.bool()),
    ))
}

pub fn from_span(span: Span, ty: Type) -> Value {
    let parts = |cut: Cut| [cut.value().cloned().into(), (cut.is_after() == Some(true)).into()];
    let items = span.filter(|(lower, upper)| lower < upper).map(|(lower, upper)| {
        [Value::from(lower != Cut::First)]
            .into_iter()
            .chain(parts(lower))
            .chain(parts(upper))
            .collect()
    });
    Array::list(element_of(ty), items.unwrap_or_default()).into()
}

pub fn new(lower: Cut, upper: Cut, ty: Type) -> Result<Value> {
    if lower.value().zip(upper.value()).is_some_and(|(lower, upper)| lower > upper) {
        bail!(DATA_EXCEPTION, "range lower bound must be less than or equal to range upper bound");
    }
    Ok(from_span(
        if lower < upper { Some((lower.canonical(ty)?, upper.canonical(ty)?)) } else { None },
        ty,
    ))
}

const EMPTY: u8 = 1;
const LOWER_INCLUDED: u8 = 2;
const UPPER_INCLUDED: u8 = 4;
const NO_LOWER: u8 = 8;
const NO_UPPER: u8 = 16;

pub const IO: Io = Io {
    parse,
    print: |value, ty, env, out| {
        let Some((lower, upper)) = span(value) else {
            return super::scalar::print_text("empty", out);
        };
        for (before, cut) in
            [(if lower.is_after() == Some(false) { '[' } else { '(' }, &lower), (',', &upper)]
        {
            out.push(before);
            cut.value()
                .map(|value| element_of(ty).to_text(value, env))
                .transpose()?
                .into_iter()
                .for_each(|text| print_part(&text, "[]", out));
        }
        out.push(if upper.is_after() == Some(true) { ']' } else { ')' });
        Ok(())
    },
    receive: |mut bytes, ty, env| {
        let [flags] = take(&mut bytes)?;
        let mut bound = |absent: u8| {
            if flags & (absent | EMPTY) == 0 {
                element_of(ty).receive(take_sized(&mut bytes)?.ok_or_else(invalid_binary)?, env)
            } else {
                Ok(Value::Null)
            }
        };
        let (lower, upper) = (
            Cut::lower(bound(NO_LOWER)?, flags & LOWER_INCLUDED != 0),
            Cut::upper(bound(NO_UPPER)?, flags & UPPER_INCLUDED != 0),
        );
        if flags & EMPTY == 0 { new(lower, upper, ty) } else { Ok(from_span(None, ty)) }
    },
    send: |value, ty, env, out| {
        let Some((lower, upper)) = span(value) else {
            return super::scalar::send_bytes(&[EMPTY], out);
        };
        out.push(
            lower.is_after().map_or(NO_LOWER, |is_after| LOWER_INCLUDED * u8::from(!is_after))
                | upper.is_after().map_or(NO_UPPER, |is_after| UPPER_INCLUDED * u8::from(is_after)),
        );
        lower
            .value()
            .into_iter()
            .chain(upper.value())
            .try_for_each(|bound| send_sized(element_of(ty), bound, env, out))
    },
};

fn parse(text: &str, ty: Type, env: &dyn Env) -> Result<Value> {
    let literal = text.trim_matches(is_space);
    if literal.eq_ignore_ascii_case("empty") {
        return Ok(from_span(None, ty));
    }
    let split = || {
        let mut rest = literal.strip_prefix(['[', '('])?;
        let lower = take_part(&mut rest, &[',', ')', ']'])?;
        rest = rest.strip_prefix(',')?;
        Some([lower, take_part(&mut rest, &[',', ')', ']'])?]).filter(|_| matches!(rest, ")" | "]"))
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
