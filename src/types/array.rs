//! Arrays of any element type and up to six dimensions.

use std::iter::Peekable;
use std::str::Chars;

use smallvec::SmallVec;

use super::{Env, Io, Type, Value, invalid_binary, is_space, put, send_sized, take, take_sized};
use crate::error::{Result, bail, error};

pub const MAX_DIMENSIONS: usize = 6;
const MAX_ITEMS: i64 = 134_217_727;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dimension {
    pub lower: i32,
    pub length: i32,
}

impl Dimension {
    pub fn upper(self) -> i64 {
        i64::from(self.lower) + i64::from(self.length) - 1
    }

    /// The subscripts from `lower` to `upper`.
    pub fn spanning(lower: i64, upper: i64) -> Result<Self> {
        if upper - lower >= MAX_ITEMS {
            bail!(PROGRAM_LIMIT_EXCEEDED, "array size exceeds the maximum allowed ({MAX_ITEMS})");
        }
        match (i32::try_from(lower), i32::try_from(upper + 1)) {
            (Ok(lower), Ok(end)) => Ok(Self { lower, length: end.saturating_sub(lower).max(0) }),
            _ => bail!(PROGRAM_LIMIT_EXCEEDED, "array lower bound is too large: {lower}"),
        }
    }
}

pub type Dimensions = SmallVec<[Dimension; 2]>;

#[derive(Debug, Clone)]
pub struct Array {
    pub element: Type,
    /// None if the array is empty.
    pub dimensions: Dimensions,
    /// The last subscript varies fastest.
    pub items: Vec<Value>,
}

/// How many items an array of this shape has.
pub fn item_count(dimensions: &[Dimension]) -> Result<usize> {
    if dimensions.len() > MAX_DIMENSIONS {
        bail!(
            PROGRAM_LIMIT_EXCEEDED,
            "number of array dimensions ({}) exceeds the maximum allowed ({MAX_DIMENSIONS})",
            dimensions.len()
        );
    }
    let count = dimensions.iter().fold(i64::from(!dimensions.is_empty()), |count, dimension| {
        count.saturating_mul(dimension.length.into())
    });
    if count > MAX_ITEMS || dimensions.iter().any(|dimension| dimension.length < 0) {
        bail!(PROGRAM_LIMIT_EXCEEDED, "array size exceeds the maximum allowed ({MAX_ITEMS})");
    }
    Ok(count as usize)
}

impl Array {
    pub fn new(element: Type, dimensions: Dimensions, items: Vec<Value>) -> Self {
        Self {
            element,
            dimensions: if items.is_empty() { Dimensions::new() } else { dimensions },
            items,
        }
    }

    pub fn list(element: Type, items: Vec<Value>) -> Self {
        Self::new(
            element,
            [Dimension { lower: 1, length: items.len() as i32 }].into_iter().collect(),
            items,
        )
    }

    /// An array with one more dimension than each of `parts`.
    pub fn stack(element: Type, parts: &[Value]) -> Result<Self> {
        let shape = |part: &Value| {
            part.non_null().map(|part| part.array().dimensions.clone()).unwrap_or_default()
        };
        let mut dimensions = parts.first().map(shape).unwrap_or_default();
        if parts.iter().any(|part| shape(part) != dimensions) {
            bail!(
                ARRAY_SUBSCRIPT_ERROR,
                "multidimensional arrays must have array expressions with matching dimensions"
            );
        }
        dimensions.insert(0, Dimension { lower: 1, length: parts.len() as i32 });
        item_count(&dimensions)?;
        Ok(Self::new(
            element,
            dimensions,
            parts
                .iter()
                .filter_map(Value::non_null)
                .flat_map(|part| part.array().items.clone())
                .collect(),
        ))
    }

    /// What orders arrays whose items are equal.
    pub(super) fn shape(&self) -> SmallVec<[i32; 5]> {
        let (lengths, lowers) =
            (self.dimensions.iter().map(|d| d.length), self.dimensions.iter().map(|d| d.lower));
        [self.dimensions.len() as i32].into_iter().chain(lengths).chain(lowers).collect()
    }

    pub fn map(
        &self,
        element: Type,
        convert: impl FnMut(&Value) -> Result<Value>,
    ) -> Result<Value> {
        Ok(Self {
            element,
            dimensions: self.dimensions.clone(),
            items: self.items.iter().map(convert).collect::<Result<_>>()?,
        }
        .into())
    }

    pub fn bounds_text(&self) -> String {
        self.dimensions
            .iter()
            .map(|dimension| format!("[{}:{}]", dimension.lower, dimension.upper()))
            .collect()
    }
}

pub const IO: Io = Io { parse, print, receive, send };

fn parse(text: &str, ty: Type, env: &dyn Env) -> Result<Value> {
    let element = ty.element().ok_or_else(|| super::scalar::no_values(ty))?;
    let malformed = || error!(INVALID_TEXT_REPRESENTATION, "malformed array literal: \"{text}\"");
    let (mut declared, mut rest) = (Dimensions::new(), text.trim_start_matches(is_space));
    while let Some((bounds, after)) = rest.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        let (lower, upper) = bounds.split_once(':').unwrap_or(("1", bounds));
        let (lower, upper) =
            lower.parse::<i32>().ok().zip(upper.parse::<i32>().ok()).ok_or_else(malformed)?;
        if upper < lower {
            bail!(ARRAY_SUBSCRIPT_ERROR, "upper bound cannot be less than lower bound");
        }
        declared.push(Dimension::spanning(lower.into(), upper.into())?);
        rest = after.trim_start_matches(is_space);
    }
    if !declared.is_empty() {
        item_count(&declared)?;
        rest = rest.strip_prefix('=').ok_or_else(malformed)?;
    }
    let depth = rest
        .chars()
        .filter(|&character| !is_space(character))
        .take_while(|&character| character == '{')
        .count();
    item_count(&vec![Dimension { lower: 1, length: 1 }; depth.min(MAX_DIMENSIONS + 1)])?;
    let mut literal =
        Literal { input: rest.chars().peekable(), lengths: vec![None; depth], items: Vec::new() };
    literal.level(0).filter(|()| literal.skip_spaces().is_none()).ok_or_else(malformed)?;
    let found: Dimensions = literal
        .lengths
        .iter()
        .map(|length| Dimension { lower: 1, length: length.unwrap_or(0) })
        .collect();
    if !declared.is_empty() && !declared.iter().map(|d| d.length).eq(found.iter().map(|d| d.length))
    {
        return Err(malformed());
    }
    let items = literal
        .items
        .iter()
        .map(|item| item.as_ref().map_or(Ok(Value::Null), |item| element.parse(item, env)));
    Ok(Array::new(
        element,
        if declared.is_empty() { found } else { declared },
        items.collect::<Result<_>>()?,
    )
    .into())
}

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
        let (mut item, mut kept, mut has_escape) = (String::new(), 0, false);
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
                    kept = if is_quoted || !is_space(character) { item.len() } else { kept };
                }
            }
        }
        item.truncate(kept);
        let is_present = is_quoted || !item.is_empty();
        self.items.push(
            Some(item).filter(|item| is_quoted || has_escape || !item.eq_ignore_ascii_case("null")),
        );
        is_present.then_some(())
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
        out.push_str(if index > 0 { "," } else { "" });
        if dimensions.len() > 1 {
            print_level(element, &dimensions[1..], part, env, out)?;
            continue;
        }
        let is_special =
            |character| is_space(character) || matches!(character, '"' | '\\' | '{' | '}' | ',');
        match part[0].non_null().map(|item| element.to_text(item, env)).transpose()? {
            None => out.push_str("NULL"),
            Some(text)
                if text.is_empty()
                    || text.eq_ignore_ascii_case("null")
                    || text.contains(is_special) =>
            {
                put!(out, "\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
            }
            Some(text) => out.push_str(&text),
        }
        crate::runtime::check_size(out.len())?;
    }
    out.push('}');
    Ok(())
}

fn receive(mut bytes: &[u8], ty: Type, env: &dyn Env) -> Result<Value> {
    let element = ty.element().ok_or_else(|| super::scalar::no_values(ty))?;
    let mut number = || take(&mut bytes).map(i32::from_be_bytes);
    let (depth, _has_nulls, sent_element) = (number()?, number()?, number()?);
    if sent_element as u32 != element.0 {
        bail!(
            DATATYPE_MISMATCH,
            "binary data has array element type {sent_element} instead of expected {}",
            element.0
        );
    }
    let dimensions = (0..depth).map(|_| {
        let (length, lower) = (i64::from(number()?), i64::from(number()?));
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

fn send(value: &Value, ty: Type, env: &dyn Env, out: &mut Vec<u8>) -> Result<()> {
    let array = value.array();
    let element = ty.element().unwrap_or(array.element);
    let header = [
        array.dimensions.len() as i32,
        array.items.iter().any(Value::is_null).into(),
        element.0 as i32,
    ];
    out.extend(
        header
            .into_iter()
            .chain(array.dimensions.iter().flat_map(|d| [d.length, d.lower]))
            .flat_map(i32::to_be_bytes),
    );
    array.items.iter().try_for_each(|item| send_sized(element, item, env, out))
}
