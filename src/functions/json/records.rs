//! Turning JSON objects into records.

use std::sync::Arc;

use super::read::{items, pairs};
use super::{open, typed, unquoted};
use crate::catalog::{FunctionProperties, Op};
use crate::error::{Result, bail, error};
use crate::functions::{Call, Rows, Table, rows};
use crate::runtime::check_stack_depth;
use crate::types::json::Parts;
use crate::types::{Array, Env, Field, Record, Type, Value};

/// Reads JSON as a value of any type: an object as a record, an array as an array, and all else by
/// its text.
fn convert(json: &Value, ty: Type, typmod: i32, env: &dyn Env) -> Result<Value> {
    check_stack_depth()?;
    let (text, ty) = (unquoted(json)?, ty.base());
    match (open(json)?, ty.element(), env.row_type(ty)) {
        _ if text.is_null() => Ok(Value::Null),
        _ if matches!(ty, Type::JSON | Type::JSONB) => typed(
            if let Value::Json(tree) = json { tree.to_text() } else { json.text().to_owned() },
            ty,
        ),
        (Parts::Object(_), _, Some(fields)) => record(json, &fields, &Value::Null, env),
        (Parts::Array(items), Some(element), _) => {
            let is_nested = !matches!(element, Type::JSON | Type::JSONB)
                && items.first().is_some_and(|first| matches!(open(first), Ok(Parts::Array(_))));
            let items = items
                .iter()
                .map(|item| convert(item, if is_nested { ty } else { element }, typmod, env))
                .collect::<Result<Vec<_>>>()?;
            let array = if is_nested {
                Array::stack(element, &items)
                    .map_err(|_| error!(INVALID_TEXT_REPRESENTATION, "malformed JSON array"))?
            } else {
                Array::list(element, items)
            };
            Ok(array.into())
        }
        _ => ty.parse_with(text.text(), typmod, env),
    }
}

/// A field that the object lacks keeps its value in `base`.
fn record(json: &Value, fields: &Arc<[Field]>, base: &Value, env: &dyn Env) -> Result<Value> {
    let pairs = pairs(json)?;
    let value =
        |(index, field): (usize, &Field)| match pairs.iter().rfind(|(key, _)| *key == field.name) {
            Some((_, value)) => convert(value, field.ty, field.typmod, env),
            None => {
                Ok(base.non_null().and_then(|base| base.record().values.get(index).cloned()).into())
            }
        };
    let values = fields.iter().enumerate().map(value).collect::<Result<_>>()?;
    Ok(Record { fields: fields.clone(), values }.into())
}

/// As [`record`], and checks the domains in it.
fn checked_record(
    json: &Value,
    fields: &Arc<[Field]>,
    base: &Value,
    call: &mut Call<'_>,
) -> Result<Value> {
    record(json, fields, base, call.host)
        .and_then(|record| call.host.routines().constrain(call.expr.ty, record))
}

/// The fields of the result, and the record to start from. The binder passes a column definition
/// list as a last argument.
fn shape(call: &Call<'_>, args: &[Value], has_base: bool) -> Result<(Arc<[Field]>, Value)> {
    let base = if has_base { args[0].clone() } else { Value::Null };
    if !base.is_null() && call.expr.ty.is_record() {
        return Ok((base.record().fields.clone(), base));
    }
    let listed = match call.expr.args.last().map(|list| &list.op) {
        Some(Op::Row(fields)) if args.len() > 1 + usize::from(has_base) => Some(fields.clone()),
        _ => None,
    };
    match call.host.row_type(call.expr.ty).or(listed) {
        Some(fields) => Ok((fields, base)),
        None if call.expr.ty == Type::RECORD => {
            bail!(FEATURE_NOT_SUPPORTED, "could not determine row type for result")
        }
        None => bail!(DATATYPE_MISMATCH, "first argument must be a row type"),
    }
}

fn one_record(call: &mut Call<'_>, args: &[Value], has_base: bool) -> Result<Value> {
    let (fields, base) = shape(call, args, has_base)?;
    match args[usize::from(has_base)].non_null() {
        Some(object) => checked_record(object, &fields, &base, call),
        None => Ok(base),
    }
}

fn record_set(call: &mut Call<'_>, args: &[Value], has_base: bool) -> Result<Rows> {
    let (fields, base) = shape(call, args, has_base)?;
    let mut records = Vec::new();
    if let Some(array) = args[usize::from(has_base)].non_null() {
        for object in items(array)? {
            records.push(checked_record(&object, &fields, &base, call)?);
        }
    }
    rows(records)
}

/// Registers the functions that read `ty`, which is `json` or `jsonb`.
pub fn register(table: &mut Table, ty: Type) {
    let json = ty.info().name;
    for (verb, base, result) in [("to", "", "record"), ("populate", "anyelement, ", "anyelement")] {
        let has_base = !base.is_empty();
        table
            .stable(format!("{json}_{verb}_record({base}{json}) {result}"), move |call, args| {
                one_record(call, args, has_base)
            })
            .called_on_null();
        table
            .set(format!("{json}_{verb}_recordset({base}{json}) {result}"), move |call, args| {
                record_set(call, args, has_base)
            })
            .called_on_null();
    }

    let populating = format!("{json}_populate_record {json}_populate_recordset");
    table.declare(&populating, FunctionProperties::POPULATES_RECORD);
}
