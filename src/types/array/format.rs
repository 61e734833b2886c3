//! Arrays as text and on the wire.

use std::iter::Peekable;
use std::str::Chars;

use super::{Array, Dimension, Dimensions, MAX_DIMENSIONS, item_count};
use crate::error::{Error, Result, bail, error};
use crate::runtime::check_size;
use crate::types::io::no_values;
use crate::types::{
    Env, Io, Type, Value, invalid_binary, is_space, put, send_sized, take, take_sized,
};

pub const IO: Io = Io { parse, print, receive, send };

fn parse(text: &str, ty: Type, env: &dyn Env) -> Result<Value> {
    let element = ty.element().ok_or_else(|| no_values(ty))?;
    let (declared, braces) = declared_bounds(text)?;

    // The opening braces tell the number of dimensions.
    let marks = braces.chars().filter(|&character| !is_space(character));
    let depth = marks.take_while(|&character| character == '{').count();
    item_count(&vec![Dimension { lower: 1, length: 1 }; depth.min(MAX_DIMENSIONS + 1)])?;
    let mut literal =
        Literal { input: braces.chars().peekable(), lengths: vec![None; depth], items: Vec::new() };
    if literal.level(0).is_none() || literal.skip_spaces().is_some() {
        return Err(malformed(text));
    }

    let lengths = literal.lengths.iter().map(|length| length.unwrap_or(0));
    let dimensions = if declared.is_empty() {
        lengths.map(|length| Dimension { lower: 1, length }).collect()
    } else if lengths.eq(declared.iter().map(|dimension| dimension.length)) {
        declared
    } else {
        return Err(malformed(text));
    };
    let items = literal.items.iter().map(|item| match item {
        Some(item) => element.parse(item, env),
        None => Ok(Value::Null),
    });
    Ok(Array::new(element, dimensions, items.collect::<Result<_>>()?).into())
}

fn malformed(text: &str) -> Error {
    error!(INVALID_TEXT_REPRESENTATION, "malformed array literal: \"{text}\"")
}

/// Splits the `[0:1]=` that a literal may begin with from the rest of it.
fn declared_bounds(text: &str) -> Result<(Dimensions, &str)> {
    let subscript = |digits: &str| digits.parse::<i32>().map_err(|_| malformed(text));
    let mut declared = Dimensions::new();
    let mut rest = text.trim_start_matches(is_space);
    while let Some((bounds, after)) = rest.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        let (lower, upper) = bounds.split_once(':').unwrap_or(("1", bounds));
        let lower = subscript(lower)?;
        let upper = subscript(upper)?;
        if upper < lower {
            bail!(ARRAY_SUBSCRIPT_ERROR, "upper bound cannot be less than lower bound");
        }
        declared.push(Dimension::spanning(lower.into(), upper.into())?);
        rest = after.trim_start_matches(is_space);
    }
    if !declared.is_empty() {
        item_count(&declared)?;
        rest = rest.strip_prefix('=').ok_or_else(|| malformed(text))?;
    }
    Ok((declared, rest))
}

/// Reads the braces of a literal. Its functions return `None` if they are malformed.
struct Literal<'a> {
    input: Peekable<Chars<'a>>,
    /// Of each dimension, once its first list has ended.
    lengths: Vec<Option<i32>>,
    items: Vec<Option<String>>,
}

impl Literal<'_> {
    fn skip_spaces(&mut self) -> Option<char> {
        while self.input.next_if(|&character| is_space(character)).is_some() {}
        self.input.peek().copied()
    }

    /// Reads one pair of braces, which must hold as many parts as the others at its depth.
    fn level(&mut self, depth: usize) -> Option<()> {
        self.skip_spaces();
        self.input.next_if_eq(&'{')?;
        let mut count = 0;
        while self.skip_spaces()? != '}' {
            if count > 0 {
                self.input.next_if_eq(&',')?;
            }
            if depth + 1 < self.lengths.len() {
                self.level(depth + 1)?
            } else {
                self.item()?
            }
            count += 1;
        }
        self.input.next();
        (*self.lengths.get_mut(depth)?.get_or_insert(count) == count).then_some(())
    }

    fn item(&mut self) -> Option<()> {
        let is_quoted = self.skip_spaces()? == '"' && self.input.next().is_some();
        // Trailing spaces are dropped, but not those up to `kept`.
        let mut item = String::new();
        let mut kept = 0;
        let mut has_escape = false;
        loop {
            match *self.input.peek()? {
                '"' if is_quoted => {
                    self.input.next();
                    break;
                }
                ',' | '}' if !is_quoted => break,
                '"' | '{' if !is_quoted => return None,
                character => {
                    self.input.next();
                    has_escape |= character == '\\';
                    item.push(if character == '\\' { self.input.next()? } else { character });
                    if is_quoted || !is_space(character) {
                        kept = item.len();
                    }
                }
            }
        }
        item.truncate(kept);
        if !is_quoted && item.is_empty() {
            return None;
        }
        let is_null = !is_quoted && !has_escape && item.eq_ignore_ascii_case("null");
        self.items.push(if is_null { None } else { Some(item) });
        Some(())
    }
}

fn print(value: &Value, _: Type, env: &dyn Env, out: &mut String) -> Result<()> {
    let array = value.array();
    if array.dimensions.iter().any(|dimension| dimension.lower != 1) {
        put!(out, "{}=", array.bounds_text());
    }
    print_level(array.element, &array.dimensions, &array.items, env, out)
}

fn print_level(
    element: Type,
    dimensions: &[Dimension],
    items: &[Value],
    env: &dyn Env,
    out: &mut String,
) -> Result<()> {
    out.push('{');
    let stride = dimensions.first().map_or(1, |dimension| items.len() / dimension.length as usize);
    for (index, part) in items.chunks(stride).enumerate() {
        if index > 0 {
            out.push(',');
        }
        if dimensions.len() > 1 {
            print_level(element, &dimensions[1..], part, env, out)?;
            continue;
        }
        match part[0].non_null() {
            Some(item) => print_item(&element.to_text(item, env)?, out),
            None => out.push_str("NULL"),
        }
        check_size(out.len())?;
    }
    out.push('}');
    Ok(())
}

/// Quotes an item if it would not read back bare.
fn print_item(text: &str, out: &mut String) {
    let is_special =
        |character| is_space(character) || matches!(character, '"' | '\\' | '{' | '}' | ',');
    if text.is_empty() || text.eq_ignore_ascii_case("null") || text.contains(is_special) {
        put!(out, "\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    } else {
        out.push_str(text);
    }
}

fn receive(mut bytes: &[u8], ty: Type, env: &dyn Env) -> Result<Value> {
    let element = ty.element().ok_or_else(|| no_values(ty))?;
    let mut number = || take(&mut bytes).map(i32::from_be_bytes);
    let depth = number()?;
    let _has_nulls = number()?;
    let sent_element = number()?;
    if sent_element as u32 != element.0 {
        bail!(
            DATATYPE_MISMATCH,
            "binary data has array element type {sent_element} instead of expected {}",
            element.0
        );
    }
    let dimensions = (0..depth).map(|_| {
        let length = i64::from(number()?);
        let lower = i64::from(number()?);
        Dimension::spanning(lower, lower + length - 1)
    });
    let dimensions: Dimensions = dimensions.collect::<Result<_>>()?;
    let items = (0..item_count(&dimensions)?).map(|_| {
        take_sized(&mut bytes)?.map_or(Ok(Value::Null), |item| element.receive(item, env))
    });
    let items = items.collect::<Result<_>>()?;
    if bytes.is_empty() {
        Ok(Array::new(element, dimensions, items).into())
    } else {
        Err(invalid_binary())
    }
}

/// The binary format is the number of dimensions, whether any item is null, the element's OID, the
/// length and lower bound of each dimension, and the items.
fn send(value: &Value, ty: Type, env: &dyn Env, out: &mut Vec<u8>) -> Result<()> {
    let array = value.array();
    let element = ty.element().unwrap_or(array.element);
    let has_nulls = array.items.iter().any(Value::is_null);
    out.extend((array.dimensions.len() as i32).to_be_bytes());
    out.extend(i32::from(has_nulls).to_be_bytes());
    out.extend(element.0.to_be_bytes());
    for dimension in &array.dimensions {
        out.extend(dimension.length.to_be_bytes());
        out.extend(dimension.lower.to_be_bytes());
    }
    for item in &array.items {
        send_sized(element, item, env, out)?;
    }
    Ok(())
}
