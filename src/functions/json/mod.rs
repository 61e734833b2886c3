//! The functions and operators of `json` and `jsonb`.
//!
//! A `json` value is its text, with its spaces and repeated keys. A `jsonb` value is a tree. What
//! both types have is written once: [`open`] takes one level of either apart, and [`typed`] makes
//! either from text.
//!
//! - `read` takes values apart and searches them, and `records` turns them into rows.
//! - `build` makes them of SQL values, and `change` makes changed copies of `jsonb`.
//! - `path` evaluates SQL/JSON paths, with `moment` for their dates and times. `path_query` has the
//!   functions that call it.

mod build;
mod change;
mod moment;
mod path;
mod path_query;
mod read;
mod records;

pub use change::assign_subscripts;
pub use read::follow_subscripts;

use super::Coercion::{Assignment, Explicit};
use super::{Call, Table};
use crate::error::{Result, bail};
use crate::types::json::{self, Json, Parts};
use crate::types::{Type, Value};

pub fn register(table: &mut Table) {
    for ty in [Type::JSON, Type::JSONB] {
        read::register(table, ty);
        build::register(table, ty);
        records::register(table, ty);
    }
    read::register_searches(table);
    change::register(table);
    path_query::register(table);
    register_casts(table);
}

fn register_casts(table: &mut Table) {
    table.cast(Type::JSON, Type::JSONB, Assignment, |value| {
        json::parse(value.text()).map(Value::from)
    });
    table.cast(Type::JSONB, Type::JSON, Assignment, |value| Ok(value.json().to_text().into()));
    let scalars =
        [Type::BOOL, Type::NUMERIC, Type::INT2, Type::INT4, Type::INT8, Type::FLOAT4, Type::FLOAT8];
    for to in scalars {
        table
            .stable_cast(Type::JSONB, to, Explicit, move |call, args| {
                to_scalar(call, args[0].json(), to)
            })
            .immutable();
    }
}

/// Casts a JSON boolean to `bool`, or a JSON number by way of `numeric`.
fn to_scalar(call: &mut Call<'_>, json: &Json, to: Type) -> Result<Value> {
    match (json, super::cast(Type::NUMERIC, to)) {
        (Json::Bool(value), _) if to == Type::BOOL => Ok((*value).into()),
        (Json::Number(number), _) if to == Type::NUMERIC => Ok(number.clone().into()),
        (Json::Number(number), Some((convert, _))) => {
            super::call(convert, call, &[number.clone().into()])
        }
        _ => bail!(
            INVALID_PARAMETER_VALUE,
            "cannot cast jsonb {} to type {}",
            json.type_name(),
            to.info().sql_name
        ),
    }
}

/// One level of a value of either type. The parts have the same type.
fn open(value: &Value) -> Result<Parts<Value>> {
    Ok(match value {
        Value::Json(tree) => match &**tree {
            Json::Array(items) => Parts::Array(items.iter().cloned().map(Value::from).collect()),
            Json::Object(pairs) => Parts::Object(
                pairs.iter().map(|(key, value)| (key.clone(), value.clone().into())).collect(),
            ),
            _ => Parts::Scalar,
        },
        _ => match json::split(value.text())? {
            Parts::Array(items) => Parts::Array(items.into_iter().map(Value::from).collect()),
            Parts::Object(pairs) => {
                Parts::Object(pairs.into_iter().map(|(key, value)| (key, value.into())).collect())
            }
            Parts::Scalar => Parts::Scalar,
        },
    })
}

/// A value of either type as a tree.
fn tree(value: &Value) -> Result<Json> {
    if let Value::Json(tree) = value { Ok(Json::clone(tree)) } else { json::parse(value.text()) }
}

/// Valid JSON text as a value of either type.
fn typed(text: String, ty: Type) -> Result<Value> {
    crate::runtime::check_size(text.len())?;
    if ty == Type::JSONB { json::parse(&text).map(Value::from) } else { Ok(text.into()) }
}

/// As `->>` gives it: a string without its quotes, and JSON's null as SQL's.
fn unquoted(value: &Value) -> Result<Value> {
    match value {
        Value::Text(text) if !text.trim_start().starts_with(['"', 'n']) => Ok(value.clone()),
        _ => Ok(match tree(value)? {
            Json::Null => Value::Null,
            Json::String(text) => text.into(),
            other => other.to_text().into(),
        }),
    }
}

/// The place of a subscript among `count` items. A negative one counts from the end.
fn place(subscript: i64, count: usize) -> Option<usize> {
    usize::try_from(if subscript < 0 { subscript + count as i64 } else { subscript })
        .ok()
        .filter(|&index| index < count)
}

/// A step of a path as a subscript, if it is an integer.
fn subscript_of(step: &str) -> Option<i64> {
    step.trim_start().parse::<i32>().ok().map(i64::from)
}
