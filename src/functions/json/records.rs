//! Turning JSON objects into records.

use std::sync::Arc;

use super::read::{items, pairs};
use super::{open, typed, unquoted};
use crate::catalog::Op;
use crate::error::{Result, bail, error};
use crate::functions::{Call, Table, rows};
use crate::runtime::check_stack_depth;
use crate::types::json::Parts;
use crate::types::{Array, Env, Field, Record, Type, Value};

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
    Ok(Record {
        fields: fields.clone(),
        values: fields.iter().enumerate().map(value).collect::<Result<_>>()?,
    }
    .into())
}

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
    let listed =
        call.expr.args.last().filter(|_| args.len() > 1 + usize::from(has_base)).and_then(|list| {
            if let Op::Row(fields) = &list.op { Some(fields.clone()) } else { None }
        });
    match base
        .non_null()
        .filter(|_| call.expr.ty.is_record())
        .map(|base| base.record().fields.clone())
        .or_else(|| call.host.row_type(call.expr.ty))
        .or(listed)
    {
        Some(fields) => Ok((fields, base)),
        None if call.expr.ty == Type::RECORD => {
            bail!(FEATURE_NOT_SUPPORTED, "could not determine row type for result")
        }
        None => bail!(DATATYPE_MISMATCH, "first argument must be a row type"),
    }
}

pub fn register(table: &mut Table, ty: Type) {
    let json = ty.info().name;
    for (verb, base, result) in [("to", "", "record"), ("populate", "anyelement, ", "anyelement")] {
        let at = usize::from(!base.is_empty());
        table
            .stable(format!("{json}_{verb}_record({base}{json}) {result}"), move |call, args| {
                let (fields, base) = shape(call, args, at == 1)?;
                if args[at].is_null() {
                    Ok(base)
                } else {
                    checked_record(&args[at], &fields, &base, call)
                }
            })
            .called_on_null();
        table
            .set(format!("{json}_{verb}_recordset({base}{json}) {result}"), move |call, args| {
                let ((fields, base), objects) = (
                    shape(call, args, at == 1)?,
                    args[at].non_null().map(items).transpose()?.unwrap_or_default(),
                );
                rows(
                    objects
                        .iter()
                        .map(|object| checked_record(object, &fields, &base, call))
                        .collect::<Result<Vec<_>>>()?,
                )
            })
            .called_on_null();
    }
}
