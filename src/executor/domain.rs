//! Checking values against the constraints of domains.

use super::{Context, evaluate_row};
use crate::error::{Error, Result, error};
use crate::runtime::check_stack_depth;
use crate::types::{Record, Type, Value, range};

/// Checks a value against its type, if that is a domain, and returns it with the domain's modifier
/// applied. With `is_deep`, its elements, bounds and fields are checked too.
pub fn check_domains(cx: &mut Context, ty: Type, value: Value, is_deep: bool) -> Result<Value> {
    check_stack_depth()?;
    let defined = cx.catalog.defined_type(ty).filter(|defined| defined.domain().is_some());
    let Some(defined) = defined.cloned() else {
        let has_parts_to_check = is_deep && ty.is_user_defined();
        return if has_parts_to_check { check_parts(cx, ty, value) } else { Ok(value) };
    };
    let domain = defined.domain().expect("just seen");
    cx.catalog.require_readable(defined.oid)?;
    let value = check_domains(cx, domain.over, value, is_deep)?;
    let value = domain.over.fit(value, domain.typmod, false)?;

    let name_type = |mut error: Error, cx: &Context| {
        error.schema = Some(cx.catalog.schema_name(defined.schema).to_owned());
        error.data_type = Some(defined.name.to_string());
        error
    };
    if domain.is_not_null && value.is_null() {
        let error = error!(NOT_NULL_VIOLATION, "domain {} does not allow null values", ty.name(cx));
        return Err(name_type(error, cx));
    }
    for constraint in &domain.constraints {
        let Some(condition) = constraint.condition() else { continue };
        let name = &constraint.name;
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
            for bound in bounds {
                check_domains(cx, subtype, bound, true)?;
            }
            Ok(value)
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
