//! Checking values against the constraints of domains.

use super::{Context, evaluate_row};
use crate::error::{Error, Result, error};
use crate::runtime::check_stack_depth;
use crate::types::{Record, Type, Value, range};

/// With `is_deep`, the parts of the value have not been checked yet either.
pub fn check_domains(cx: &mut Context, ty: Type, value: Value, is_deep: bool) -> Result<Value> {
    check_stack_depth()?;
    let Some((defined, domain)) = cx
        .catalog
        .defined_type(ty)
        .cloned()
        .and_then(|defined| Some((defined.clone(), defined.domain()?.over)))
    else {
        return if is_deep && ty.is_user_defined() {
            check_parts(cx, ty, value)
        } else {
            Ok(value)
        };
    };
    cx.catalog.require_readable(defined.oid)?;
    let (value, domain) =
        (check_domains(cx, domain, value, is_deep)?, defined.domain().expect("just seen"));
    let value = domain.over.fit(value, domain.typmod, false)?;
    let name_type = |mut error: Error, cx: &Context| {
        (error.schema, error.data_type) = (
            Some(cx.catalog.schema_name(defined.schema).to_owned()),
            Some(defined.name.to_string()),
        );
        error
    };
    if domain.is_not_null && value.is_null() {
        return Err(name_type(
            error!(NOT_NULL_VIOLATION, "domain {} does not allow null values", ty.name(cx)),
            cx,
        ));
    }
    for (name, condition) in domain
        .constraints
        .iter()
        .filter_map(|constraint| Some((&constraint.name, constraint.condition()?)))
    {
        if evaluate_row(condition, std::slice::from_ref(&value), cx)? == Value::Bool(false) {
            let error = error!(
                CHECK_VIOLATION,
                "value for domain {} violates check constraint \"{name}\"",
                ty.name(cx)
            );
            return Err(name_type(error.constraint(name), cx));
        }
    }
    Ok(value)
}

fn check_parts(cx: &mut Context, ty: Type, value: Value) -> Result<Value> {
    match (&value, ty.element(), ty.subtype()) {
        (Value::Array(array), Some(element), _) => {
            array.map(element, |item| check_domains(cx, element, item.clone(), true))
        }
        (Value::Array(_), _, Some(subtype)) => {
            let bounds = range::span(&value)
                .into_iter()
                .flat_map(<[_; 2]>::from)
                .filter_map(|cut| cut.value().cloned());
            bounds
                .map(|bound| check_domains(cx, subtype, bound, true))
                .collect::<Result<Vec<_>>>()
                .map(|_| value)
        }
        (Value::Record(record), ..) => {
            let checked = record
                .fields
                .iter()
                .zip(&record.values)
                .map(|(field, value)| check_domains(cx, field.ty, value.clone(), true));
            Ok(Record { values: checked.collect::<Result<_>>()?, fields: record.fields.clone() }
                .into())
        }
        _ => Ok(value),
    }
}
