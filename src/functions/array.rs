//! Arrays: subscripts, functions and operators.
//!
//! An array keeps its items in one list, in which the last subscript runs fastest. The executor
//! calls [`item`], [`slice()`] and [`assign`] directly, for subscripts.

use std::cmp::Ordering;

use super::{Call, Table, rows};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail, error};
use crate::types::array::{Dimension, Dimensions, item_count};
use crate::types::{Array, Type, Value};

/// The positions in `array.items` of a box of subscripts that lies within the array.
fn positions(dimensions: &[Dimension], part: &[Dimension]) -> Vec<usize> {
    dimensions.iter().zip(part).fold(vec![0], |outer, (whole, part)| {
        let first = (i64::from(part.lower) - i64::from(whole.lower)) as usize;
        outer
            .iter()
            .flat_map(|base| {
                (first..first + part.length as usize)
                    .map(move |offset| base * whole.length as usize + offset)
            })
            .collect()
    })
}

/// `array[i][j]...`, which is null outside the bounds and for a wrong number of subscripts.
pub fn item(array: &Array, subscripts: &[i64]) -> Value {
    let mut position = 0;
    for (dimension, &subscript) in array.dimensions.iter().zip(subscripts) {
        let length = dimension.length as usize;
        match usize::try_from(subscript - i64::from(dimension.lower)) {
            Ok(offset) if offset < length => position = position * length + offset,
            _ => return Value::Null,
        }
    }
    if subscripts.len() != array.dimensions.len() {
        return Value::Null;
    }
    array.items.get(position).cloned().into()
}

/// The lower and the upper bound of a slice in one dimension. A missing one is the array's own.
pub type Bounds = (Option<i64>, Option<i64>);

/// `array[a:b]...`: as much of the box as lies within the array, with lower bounds of 1.
pub fn slice(array: &Array, bounds: &[Bounds]) -> Result<Array> {
    let clip = |(index, whole): (usize, &Dimension)| {
        let (lower, upper) = bounds.get(index).copied().unwrap_or_default();
        Dimension::spanning(
            lower.unwrap_or(i64::MIN).max(whole.lower.into()),
            upper.unwrap_or(i64::MAX).min(whole.upper()),
        )
    };
    let part: Dimensions = array.dimensions.iter().enumerate().map(clip).collect::<Result<_>>()?;
    let chosen =
        if bounds.len() > part.len() { Vec::new() } else { positions(&array.dimensions, &part) };
    let dimensions = part.iter().map(|dimension| Dimension { lower: 1, ..*dimension }).collect();
    Ok(Array::new(
        array.element,
        dimensions,
        chosen.into_iter().map(|position| array.items[position].clone()).collect(),
    ))
}

/// Puts `items` into a box of subscripts. An empty array takes the box's shape, and one of one
/// dimension grows.
pub fn assign(array: &Array, bounds: &[Bounds], items: &[Value]) -> Result<Array> {
    let fault = |message: &str| error!(ARRAY_SUBSCRIPT_ERROR, "{message}");
    if !array.items.is_empty() && bounds.len() > array.dimensions.len() {
        return Err(fault("wrong number of array subscripts"));
    }
    let resolve = |index: usize| {
        let whole = array.dimensions.get(index);
        let (lower, upper) = bounds.get(index).copied().unwrap_or_default();
        let lower = lower.or(whole.map(|whole| whole.lower.into()));
        let upper = upper.or(whole.map(|whole| whole.upper()));
        match lower.zip(upper) {
            Some((lower, upper)) if lower <= upper => Dimension::spanning(lower, upper),
            Some(_) => Err(fault("upper bound cannot be less than lower bound")),
            None => Err(fault("array slice subscript must provide both boundaries")),
        }
    };
    let part: Dimensions =
        (0..bounds.len().max(array.dimensions.len())).map(resolve).collect::<Result<_>>()?;
    if item_count(&part)? > items.len() {
        return Err(fault("source array too small"));
    }

    let dimensions = dimensions_holding(array, &part)?;
    let mut all = vec![Value::Null; item_count(&dimensions)?];
    for (place, values) in [(&array.dimensions, &array.items[..]), (&part, items)] {
        for (position, value) in positions(&dimensions, place).into_iter().zip(values) {
            all[position] = value.clone();
        }
    }
    Ok(Array::new(array.element, dimensions, all))
}

/// The dimensions that an array has after an assignment to the box `part`.
fn dimensions_holding(array: &Array, part: &Dimensions) -> Result<Dimensions> {
    let holds = |(whole, part): (&Dimension, &Dimension)| {
        whole.lower <= part.lower && part.upper() <= whole.upper()
    };
    match array.dimensions[..] {
        [] => Ok(part.clone()),
        [only] => {
            let lower = only.lower.min(part[0].lower);
            let upper = only.upper().max(part[0].upper());
            Ok([Dimension::spanning(lower.into(), upper)?].into_iter().collect())
        }
        _ if array.dimensions.iter().zip(part).all(holds) => Ok(array.dimensions.clone()),
        _ => bail!(ARRAY_SUBSCRIPT_ERROR, "array subscript out of range"),
    }
}

/// The dimension of the array `args[0]` that has the number `args[1]`, counting from 1.
fn dimension(args: &[Value]) -> Option<Dimension> {
    args[0].array().dimensions.get(usize::try_from(args[1].int() - 1).ok()?).copied()
}

fn element_of(call: &Call<'_>) -> Type {
    call.expr.ty.element().expect("the result is an array")
}

/// Joins along the first dimension. An array with one dimension less becomes one more element.
fn concatenate(left: &Array, right: &Array) -> Result<Array> {
    let (mut dimensions, added) = match left.dimensions.len().cmp(&right.dimensions.len()) {
        _ if left.items.is_empty() || right.items.is_empty() => {
            return Ok(if left.items.is_empty() { right } else { left }.clone());
        }
        Ordering::Equal if left.dimensions[1..] == right.dimensions[1..] => {
            (left.dimensions.clone(), right.dimensions[0].length)
        }
        Ordering::Greater if left.dimensions[1..] == right.dimensions[..] => {
            (left.dimensions.clone(), 1)
        }
        Ordering::Less if left.dimensions[..] == right.dimensions[1..] => {
            (right.dimensions.clone(), 1)
        }
        _ => bail!(ARRAY_SUBSCRIPT_ERROR, "cannot concatenate incompatible arrays"),
    };
    dimensions[0] =
        Dimension::spanning(dimensions[0].lower.into(), dimensions[0].upper() + i64::from(added))?;
    item_count(&dimensions)?;
    Ok(Array::new(left.element, dimensions, [&left.items[..], &right.items].concat()))
}

/// A list with the lower bound of `like`, and its items changed.
fn changed_list(
    call: &Call<'_>,
    like: &Value,
    change: impl FnOnce(&mut Vec<Value>),
) -> Result<Value> {
    let old = like.non_null().map(Value::array);
    let lower =
        old.and_then(|old| old.dimensions.first()).map_or(1, |dimension| dimension.lower.into());
    let mut items = old.map(|old| old.items.clone()).unwrap_or_default();
    change(&mut items);
    let dimension = Dimension::spanning(lower, lower + items.len() as i64 - 1)?;
    Ok(Array::new(element_of(call), [dimension].into_iter().collect(), items).into())
}

/// Whether the array is null or has at most one dimension.
fn is_flat(array: &Value) -> bool {
    array.non_null().is_none_or(|array| array.array().dimensions.len() <= 1)
}

/// The subscripts at which a list holds a value.
fn occurrences(args: &[Value]) -> Result<Option<Vec<i64>>> {
    if !is_flat(&args[0]) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "searching for elements in multidimensional arrays is not supported"
        );
    }
    Ok(args[0].non_null().map(Value::array).map(|array| {
        let subscripts = array.dimensions.first().map_or(1, |dimension| dimension.lower.into())..;
        subscripts
            .zip(&array.items)
            .filter(|(_, item)| **item == args[1])
            .map(|(subscript, _)| subscript)
            .collect()
    }))
}

/// Splits `args[0]` at `args[1]`, or into characters if that is null. A part that equals `args[2]`
/// becomes null.
fn split_text(args: &[Value]) -> Option<Vec<Value>> {
    let text = args[0].non_null()?.text();
    let parts: Vec<&str> = match args[1].non_null().map(Value::text) {
        _ if text.is_empty() => Vec::new(),
        None => text.split_inclusive(|_| true).collect(),
        Some("") => vec![text],
        Some(separator) => text.split(separator).collect(),
    };
    Some(
        parts
            .into_iter()
            .map(Value::from)
            .map(|part| if args.get(2) == Some(&part) { Value::Null } else { part })
            .collect(),
    )
}

/// `array_fill(value, lengths [, lower bounds])`.
fn fill(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let numbers = |list: &Value| match list.non_null().map(Value::array) {
        _ if !is_flat(list) => bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts"),
        Some(list) if !list.items.contains(&Value::Null) => {
            Ok(list.items.iter().map(Value::int).collect::<Vec<_>>())
        }
        _ => bail!(NULL_VALUE_NOT_ALLOWED, "dimension array or low bound array cannot be null"),
    };
    let lengths = numbers(&args[1])?;
    let lowers = args.get(2).map_or(Ok(vec![1; lengths.len()]), numbers)?;
    if lowers.len() != lengths.len() {
        bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
    }
    let dimensions: Dimensions = lowers
        .iter()
        .zip(lengths)
        .map(|(lower, length)| Dimension::spanning(*lower, lower + length - 1))
        .collect::<Result<_>>()?;
    let items = vec![args[0].clone(); item_count(&dimensions)?];
    Ok(Array::new(element_of(call), dimensions, items).into())
}

const LIST: &str = "anycompatiblearray";

pub fn register(table: &mut Table) {
    register_searches(table);
    register_shapes(table);
    register_changes(table);
    register_conversions(table);
}

fn register_searches(table: &mut Table) {
    let holds = |array: &Value, item: &Value| !item.is_null() && array.array().items.contains(item);
    table.function("@>(anyarray, anyarray) bool", move |args| {
        Ok(args[1].array().items.iter().all(|item| holds(&args[0], item)).into())
    });
    table.function("<@(anyarray, anyarray) bool", move |args| {
        Ok(args[0].array().items.iter().all(|item| holds(&args[1], item)).into())
    });
    table.function("&&(anyarray, anyarray) bool", move |args| {
        Ok(args[0].array().items.iter().any(|item| holds(&args[1], item)).into())
    });
    table
        .function(
            format!("array_position({LIST}, anycompatible, int4 = -2147483648) int4"),
            position,
        )
        .called_on_null();
    table
        .function(format!("array_positions({LIST}, anycompatible) int4[]"), |args| {
            let Some(found) = occurrences(args)? else { return Ok(Value::Null) };
            Ok(Array::list(Type::INT4, found.into_iter().map(Value::Int).collect()).into())
        })
        .called_on_null();
}

fn position(args: &[Value]) -> Result<Value> {
    let Some(start) = args[2].non_null().map(Value::int) else {
        bail!(NULL_VALUE_NOT_ALLOWED, "initial position must not be null")
    };
    let found = occurrences(args)?.unwrap_or_default();
    Ok(found.into_iter().find(|&subscript| subscript >= start).into())
}

fn register_shapes(table: &mut Table) {
    table.function("cardinality(anyarray) int4", |args| Ok(args[0].array().items.len().into()));
    table.function("array_ndims(anyarray) int4", |args| {
        Ok(Some(args[0].array().dimensions.len()).filter(|&count| count > 0).into())
    });
    table.function("array_dims(anyarray) text", |args| {
        Ok(Some(args[0].array().bounds_text()).filter(|text| !text.is_empty()).into())
    });
    table.function("array_length(anyarray, int4) int4", |args| {
        Ok(dimension(args).map(|dimension| dimension.length).into())
    });
    table.function("array_lower(anyarray, int4) int4", |args| {
        Ok(dimension(args).map(|dimension| dimension.lower).into())
    });
    table.function("array_upper(anyarray, int4) int4", |args| {
        Ok(dimension(args).map(Dimension::upper).into())
    });
}

/// The functions that give a changed copy, or a new array.
fn register_changes(table: &mut Table) {
    table
        .function(format!("|| array_cat({LIST}, {LIST}) {LIST}"), |args| match args {
            [Value::Array(left), Value::Array(right)] => concatenate(left, right).map(Value::from),
            _ => Ok(args.iter().find_map(Value::non_null).cloned().into()),
        })
        .called_on_null();
    table
        .stable(format!("|| array_append({LIST}, anycompatible) {LIST}"), |call, args| {
            check_extensible(&args[0])?;
            changed_list(call, &args[0], |items| items.push(args[1].clone()))
        })
        .called_on_null()
        .immutable();
    table
        .stable(format!("|| array_prepend(anycompatible, {LIST}) {LIST}"), |call, args| {
            check_extensible(&args[1])?;
            changed_list(call, &args[1], |items| items.insert(0, args[0].clone()))
        })
        .called_on_null()
        .immutable();
    table
        .stable(format!("array_remove({LIST}, anycompatible) {LIST}"), remove)
        .called_on_null()
        .immutable();
    table
        .function(format!("array_replace({LIST}, anycompatible, anycompatible) {LIST}"), replace)
        .called_on_null();
    table.function("trim_array(anyarray, int4) anyarray", |args| {
        trim(args[0].array(), args[1].int())
    });
    for more in ["", ", int4[]"] {
        table
            .stable(format!("array_fill(anyelement, int4[]{more}) anyarray"), fill)
            .called_on_null()
            .immutable();
    }

    table.declare("||", FunctionProperties::CONCATENATES | FunctionProperties::ENCODING_PROOF);
}

fn check_extensible(array: &Value) -> Result<()> {
    if !is_flat(array) {
        bail!(DATA_EXCEPTION, "argument must be empty or one-dimensional array");
    }
    Ok(())
}

fn remove(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    match occurrences(args)? {
        Some(_) => changed_list(call, &args[0], |items| items.retain(|item| *item != args[1])),
        None => Ok(Value::Null),
    }
}

fn replace(args: &[Value]) -> Result<Value> {
    let [Value::Array(array), old, new] = args else { return Ok(Value::Null) };
    array.map(array.element, |item| Ok(if item == old { new.clone() } else { item.clone() }))
}

/// Takes `count` elements off the end of the first dimension.
fn trim(array: &Array, count: i64) -> Result<Value> {
    let first = array.dimensions.first().copied().unwrap_or(Dimension { lower: 1, length: 0 });
    if !(0..=first.length.into()).contains(&count) {
        bail!(
            ARRAY_SUBSCRIPT_ERROR,
            "number of elements to trim must be between 0 and {}",
            first.length
        );
    }
    slice(array, &[(None, Some(first.upper() - count))]).map(Value::from)
}

/// Arrays from and to text, and as sets.
fn register_conversions(table: &mut Table) {
    for more in ["", ", text"] {
        table
            .function(format!("string_to_array(text, text{more}) text[]"), |args| {
                Ok(split_text(args).map(|parts| Array::list(Type::TEXT, parts)).into())
            })
            .called_on_null();
        table
            .set(format!("string_to_table(text, text{more}) text"), |_, args| {
                rows(split_text(args).unwrap_or_default())
            })
            .called_on_null();
        table
            .stable(format!("array_to_string(anyarray, text{more}) text"), to_string)
            .called_on_null();
    }
    table.set("unnest(anyarray) anyelement", |_, args| rows(args[0].array().items.clone()));
    table.set("generate_subscripts(anyarray, int4, bool = false) int4", |_, args| {
        let subscripts = dimension(args)
            .into_iter()
            .flat_map(|dimension| dimension.lower.into()..=dimension.upper())
            .map(Value::Int);
        if args[2].bool() { rows(subscripts.rev()) } else { rows(subscripts) }
    });

    table.declare("unnest", FunctionProperties::UNNEST);
}

/// Joins the items. A null one is left out, unless the third argument gives a text for it.
fn to_string(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let (Value::Array(array), Some(separator)) = (&args[0], args[1].non_null()) else {
        return Ok(Value::Null);
    };
    let null_text = args.get(2).and_then(Value::non_null).map(Value::text);
    let mut parts = Vec::new();
    for item in &array.items {
        if !item.is_null() {
            parts.push(array.element.to_text(item, call.host)?);
        } else if let Some(text) = null_text {
            parts.push(text.to_owned());
        }
    }
    super::string::join(&parts, separator.text())
}
