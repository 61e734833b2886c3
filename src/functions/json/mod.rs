//! `json` and `jsonb`. What both types have is written once, against [`open`] and [`typed`].

mod build;
mod change;
mod moment;
mod path;
mod read;
mod records;

pub use change::assign_subscripts;
pub use read::follow_subscripts;

use super::Coercion::{Assignment, Explicit};
use super::Table;
use crate::catalog::FunctionProperties;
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
    path::register(table);
    table.cast(Type::JSON, Type::JSONB, Assignment, |value| {
        json::parse(value.text()).map(Value::from)
    });
    table.cast(Type::JSONB, Type::JSON, Assignment, |value| Ok(value.json().to_text().into()));
    for to in
        [Type::BOOL, Type::NUMERIC, Type::INT2, Type::INT4, Type::INT8, Type::FLOAT4, Type::FLOAT8]
    {
        table
            .stable_cast(Type::JSONB, to, Explicit, move |call, args| {
                match (args[0].json(), super::cast(Type::NUMERIC, to)) {
                    (Json::Bool(value), _) if to == Type::BOOL => Ok((*value).into()),
                    (Json::Number(number), _) if to == Type::NUMERIC => Ok(number.clone().into()),
                    (Json::Number(number), Some((convert, _))) => {
                        super::call(convert, call, &[number.clone().into()])
                    }
                    (other, _) => bail!(
                        INVALID_PARAMETER_VALUE,
                        "cannot cast jsonb {} to type {}",
                        other.type_name(),
                        to.info().sql_name
                    ),
                }
            })
            .immutable();
    }

    table.declare(
        "json_populate_record json_populate_recordset",
        FunctionProperties::POPULATES_RECORD,
    );
    table.declare(
        "jsonb_populate_record jsonb_populate_recordset",
        FunctionProperties::POPULATES_RECORD,
    );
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

fn subscript_of(step: &str) -> Option<i64> {
    step.trim_start().parse::<i32>().ok().map(i64::from)
}
