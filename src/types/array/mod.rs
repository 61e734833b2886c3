//! Arrays of any element type and up to six dimensions.
//!
//! An array is a flat list of items and a shape. `'[0:1][1:3]={{a,b,c},{d,e,f}}'` has the items `a`
//! to `f`, and two dimensions: one of length 2 from subscript 0, and one of length 3 from 1.
//!
//! This file has the value. `format` has its text and binary formats.

mod format;
use super::{Type, Value};
use crate::error::{Result, bail};
pub use format::IO;
use smallvec::{SmallVec, smallvec};

pub const MAX_DIMENSIONS: usize = 6;
const MAX_ITEMS: i64 = 134_217_727;

/// The range of one subscript.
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

/// How many items an array of this shape has. It fails for a shape that no array may have.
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
    /// The shape is dropped if there are no items, since all empty arrays are the same.
    pub fn new(element: Type, dimensions: Dimensions, items: Vec<Value>) -> Self {
        Self {
            element,
            dimensions: if items.is_empty() { Dimensions::new() } else { dimensions },
            items,
        }
    }

    /// An array of one dimension, with subscripts from 1.
    pub fn list(element: Type, items: Vec<Value>) -> Self {
        let dimension = Dimension { lower: 1, length: items.len() as i32 };
        Self::new(element, smallvec![dimension], items)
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
        let arrays = parts.iter().filter_map(Value::non_null);
        let items = arrays.flat_map(|part| part.array().items.clone()).collect();
        Ok(Self::new(element, dimensions, items))
    }

    /// What orders arrays whose items are equal.
    pub(super) fn shape(&self) -> SmallVec<[i32; 5]> {
        let lengths = self.dimensions.iter().map(|d| d.length);
        let lowers = self.dimensions.iter().map(|d| d.lower);
        [self.dimensions.len() as i32].into_iter().chain(lengths).chain(lowers).collect()
    }

    /// Converts each item, nulls too, and keeps the shape.
    pub fn map(
        &self,
        element: Type,
        convert: impl FnMut(&Value) -> Result<Value>,
    ) -> Result<Value> {
        let items = self.items.iter().map(convert).collect::<Result<_>>()?;
        Ok(Self { element, dimensions: self.dimensions.clone(), items }.into())
    }

    /// The shape as in `[0:1][1:3]`.
    pub fn bounds_text(&self) -> String {
        self.dimensions
            .iter()
            .map(|dimension| format!("[{}:{}]", dimension.lower, dimension.upper()))
            .collect()
    }
}
