//! Taking JSON apart, and searching `jsonb`.

use std::sync::Arc;

use smol_str::SmolStr;

use super::{open, place, subscript_of, tree, unquoted};
use crate::error::{Result, bail};
use crate::functions::{Rows, Table, rows};
use crate::types::json::{Json, Parts};
use crate::types::{Field, Record, Type, Value};

/// `key` is tried on an object, and `subscript` on an array.
fn child(value: &Value, key: Option<&str>, subscript: Option<i64>) -> Result<Option<Value>> {
    if let Value::Json(tree) = value {
        let found = match &**tree {
            Json::Array(items) => subscript
                .and_then(|subscript| place(subscript, items.len()))
                .map(|index| &items[index]),
            // A `jsonb` scalar answers to a subscript as an array of one would.
            scalar if scalar.is_scalar() && key.is_none() && matches!(subscript, Some(0 | -1)) => {
                Some(scalar)
            }
            other => key.and_then(|key| other.get(key)),
        };
        return Ok(found.cloned().map(Value::from));
    }
    Ok(match open(value)? {
        Parts::Object(pairs) => {
            pairs.into_iter().rfind(|(name, _)| Some(name.as_str()) == key).map(|(_, value)| value)
        }
        Parts::Array(mut items) => subscript
            .and_then(|subscript| place(subscript, items.len()))
            .map(|index| items.swap_remove(index)),
        Parts::Scalar => None,
    })
}

fn follow(args: &[Value]) -> Result<Option<Value>> {
    follow_subscripts(&args[0], &args[1].array().items)
}

/// What a path leads to. A step is text or an integer, and either serves as a key or as a position.
pub fn follow_subscripts(value: &Value, steps: &[Value]) -> Result<Option<Value>> {
    steps.iter().try_fold(Some(value.clone()), |value, step| match (value, step.non_null()) {
        (Some(value), Some(Value::Int(number))) => {
            child(&value, Some(&number.to_string()), Some(*number))
        }
        (Some(value), Some(step)) => child(&value, Some(step.text()), subscript_of(step.text())),
        _ => Ok(None),
    })
}

/// The elements of an array. Anything else is an error.
pub(super) fn items(value: &Value) -> Result<Vec<Value>> {
    if let Parts::Array(items) = open(value)? {
        Ok(items)
    } else {
        bail!(INVALID_PARAMETER_VALUE, "cannot extract elements from a non-array")
    }
}

/// The keys and values of an object. Anything else is an error.
pub(super) fn pairs(value: &Value) -> Result<Vec<(SmolStr, Value)>> {
    if let Parts::Object(pairs) = open(value)? {
        Ok(pairs)
    } else {
        bail!(INVALID_PARAMETER_VALUE, "cannot extract keys from a non-object")
    }
}

/// Turns a part of a value into the result of a function.
type Finish = fn(&Value) -> Result<Value>;

/// Registers the functions that give parts of `ty` as `result`: either `ty` again, or `text`.
fn register_parts(table: &mut Table, ty: Type, result: Type) {
    let (arrow, suffix, finish): (_, _, Finish) = match result {
        Type::TEXT => (">>", "_text", unquoted),
        _ => (">", "", |value| Ok(value.clone())),
    };
    let (json, name) = (ty.info().name, result.info().name);
    let found = move |part: Option<Value>| part.as_ref().map_or(Ok(Value::Null), finish);

    let field = format!("-{arrow} {json}_object_field{suffix}({json}, text) {name}");
    table.function(field, move |args| found(child(&args[0], Some(args[1].text()), None)?));
    let element = format!("-{arrow} {json}_array_element{suffix}({json}, int4) {name}");
    table.function(element, move |args| found(child(&args[0], None, Some(args[1].int()))?));
    table.function(format!("#{arrow}({json}, text[]) {name}"), move |args| found(follow(args)?));
    let path = format!("{json}_extract_path{suffix}({json}, variadic text[]) {name}");
    table.function(path, move |args| found(follow(args)?));

    table.set(format!("{json}_array_elements{suffix}({json}) {{value {name}}}"), move |_, args| {
        rows(items(&args[0])?.iter().map(finish).collect::<Result<Vec<_>>>()?)
    });
    table.set(format!("{json}_each{suffix}({json}) {{key text, value {name}}}"), move |_, args| {
        each(&args[0], result, finish)
    });
}

fn each(object: &Value, result: Type, finish: Finish) -> Result<Rows> {
    let fields: Arc<[Field]> = [Field::new("key", Type::TEXT), Field::new("value", result)].into();
    let mut records = Vec::new();
    for (key, value) in pairs(object)? {
        let values = vec![key.into(), finish(&value)?];
        records.push(Value::from(Record { fields: fields.clone(), values }));
    }
    rows(records)
}

/// Registers the functions that read `ty`, which is `json` or `jsonb`.
pub fn register(table: &mut Table, ty: Type) {
    register_parts(table, ty, ty);
    register_parts(table, ty, Type::TEXT);

    let json = ty.info().name;
    table.set(format!("{json}_object_keys({json}) text"), |_, args| {
        rows(pairs(&args[0])?.into_iter().map(|(key, _)| key.into()))
    });
    table.function(format!("{json}_array_length({json}) int4"), |args| {
        Ok(items(&args[0])?.len().into())
    });
    table.function(format!("{json}_typeof({json}) text"), |args| {
        Ok(tree(&args[0])?.type_name().into())
    });
}

/// Whether all of `inner` is found in `outer`, at the same depth and in any order.
fn contains(outer: &Json, inner: &Json) -> bool {
    match (outer, inner) {
        (Json::Object(_), Json::Object(wanted)) => wanted
            .iter()
            .all(|(key, wanted)| outer.get(key).is_some_and(|held| contains(held, wanted))),
        (Json::Array(held), Json::Array(wanted)) => {
            wanted.iter().all(|wanted| held.iter().any(|held| contains(held, wanted)))
        }
        _ => outer == inner,
    }
}

fn has_key(value: &Value, key: &Value) -> bool {
    let is_key = |item: &Json| matches!(item, Json::String(text) if text == key.text());
    match value.json() {
        Json::Array(items) => items.iter().any(is_key),
        other => is_key(other) || other.get(key.text()).is_some(),
    }
}

/// Only at the top does an array contain a bare value.
fn contains_at_top(outer: &Json, inner: &Json) -> bool {
    contains(outer, inner)
        || matches!(outer, Json::Array(items) if inner.is_scalar() && items.contains(inner))
}

fn keys(list: &Value) -> impl Iterator<Item = &Value> {
    list.array().items.iter().filter_map(Value::non_null)
}

/// Registers what only `jsonb` has.
pub fn register_searches(table: &mut Table) {
    table.function("@> jsonb_contains(jsonb, jsonb) bool", |args| {
        Ok(contains_at_top(args[0].json(), args[1].json()).into())
    });
    table.function("<@ jsonb_contained(jsonb, jsonb) bool", |args| {
        Ok(contains_at_top(args[1].json(), args[0].json()).into())
    });
    table.function("? jsonb_exists(jsonb, text) bool", |args| {
        Ok(has_key(&args[0], &args[1]).into())
    });
    table.function("?| jsonb_exists_any(jsonb, text[]) bool", |args| {
        Ok(keys(&args[1]).any(|key| has_key(&args[0], key)).into())
    });
    table.function("?& jsonb_exists_all(jsonb, text[]) bool", |args| {
        Ok(keys(&args[1]).all(|key| has_key(&args[0], key)).into())
    });
    table.function("jsonb_pretty(jsonb) text", |args| {
        let mut text = String::new();
        args[0].json().write(Some(0), &mut text);
        Ok(text.into())
    });
}
