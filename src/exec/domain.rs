//! Checking values against the constraints of domains.

use super::{Context, evaluate_row};
use crate::error::{Error, Result, check_stack_depth, error};
use crate::types::{Record, Type, Value, range};

impl Context {
    /// With `is_deep`, the parts of the value have not been checked yet either.
    pub(super) fn check_domains(&mut self, ty: Type, value: Value, is_deep: bool) -> Result<Value> {
        check_stack_depth()?;
        let Some((defined, domain)) = self
            .catalog
            .defined_type(ty)
            .cloned()
            .and_then(|defined| Some((defined.clone(), defined.domain()?.over)))
        else {
            return if is_deep && ty.is_user_defined() {
                self.check_parts(ty, value)
            } else {
                Ok(value)
            };
        };
        self.catalog.require_readable(defined.oid)?;
        let (value, domain) =
            (self.check_domains(domain, value, is_deep)?, defined.domain().expect("just seen"));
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
                error!(NOT_NULL_VIOLATION, "domain {} does not allow null values", ty.name(self)),
                self,
            ));
        }
        for (name, condition) in domain
            .constraints
            .iter()
            .filter_map(|constraint| Some((&constraint.name, constraint.condition()?)))
        {
            if evaluate_row(condition, std::slice::from_ref(&value), self)? == Value::Bool(false) {
                let error = error!(
                    CHECK_VIOLATION,
                    "value for domain {} violates check constraint \"{name}\"",
                    ty.name(self)
                );
                return Err(name_type(error.constraint(name), self));
            }
        }
        Ok(value)
    }

    fn check_parts(&mut self, ty: Type, value: Value) -> Result<Value> {
        match (&value, ty.element(), ty.subtype()) {
            (Value::Array(array), Some(element), _) => {
                array.map(element, |item| self.check_domains(element, item.clone(), true))
            }
            (Value::Array(_), _, Some(subtype)) => {
                let bounds = range::span(&value)
                    .into_iter()
                    .flat_map(<[_; 2]>::from)
                    .filter_map(|cut| cut.value().cloned());
                bounds
                    .map(|bound| self.check_domains(subtype, bound, true))
                    .collect::<Result<Vec<_>>>()
                    .map(|_| value)
            }
            (Value::Record(record), ..) => {
                let checked = record
                    .fields
                    .iter()
                    .zip(&record.values)
                    .map(|(field, value)| self.check_domains(field.ty, value.clone(), true));
                Ok(Record {
                    values: checked.collect::<Result<_>>()?,
                    fields: record.fields.clone(),
                }
                .into())
            }
            _ => Ok(value),
        }
    }
}
