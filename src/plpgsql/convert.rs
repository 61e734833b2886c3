//! Putting values into variables and results, whose types may differ from their own.

use std::sync::Arc;

use super::frame::Frame;
use super::statement::unassigned;
use super::{Prepared, routine_cache};
use crate::catalog::{ColumnId, Expr};
use crate::error::{Result, bail, error};
use crate::executor::{Context, check_domains, evaluate_row};
use crate::functions::Coercion;
use crate::plan::bind::{Binder, can_coerce};
use crate::runtime::{check_size, check_stack_depth};
use crate::sql::ast::procedural::{Slot, Target};
use crate::types::nesting::check_fields;
use crate::types::{Env, Field, Record, Type, Value};

/// Converts a value as an assignment does, and checks the domains of the new type.
pub(super) fn convert(cx: &mut Context, value: Value, from: Type, to: &Field) -> Result<Value> {
    check_stack_depth()?;
    match (&value, to.ty.is_record().then(|| cx.row_type(to.ty))) {
        _ if from == to.ty && to.typmod < 0 || to.ty == Type::UNKNOWN => Ok(value),
        (Value::Record(record), Some(Some(fields))) => {
            let record = convert_row(cx, &record.fields, record.values.clone(), fields)?;
            check_domains(cx, to.ty, record, false)
        }
        (Value::Record(_), Some(None)) | (Value::Null, Some(_)) => {
            check_domains(cx, to.ty, value, false)
        }
        (_, Some(None)) => {
            bail!(DATATYPE_MISMATCH, "cannot assign non-composite value to a record variable")
        }
        _ => {
            let cast = cached_cast(cx, from, to)?;
            evaluate_row(&cast, &[value], cx)
        }
    }
}

/// Returns an expression that converts column zero.
fn cached_cast(cx: &mut Context, from: Type, to: &Field) -> Result<Arc<Expr>> {
    let key = (from, to.ty, to.typmod);
    if let Some(known) = routine_cache(cx).conversions.get(&key) {
        return Ok(known.clone());
    }
    let cast = Binder::new(cx).convert(Expr::column(ColumnId(0), from, -1), to)?;
    Ok(routine_cache(cx).conversions.entry(key).or_insert(Arc::new(cast)).clone())
}

/// Converts a row's fields by position. Those that the row lacks are null.
fn convert_row(
    cx: &mut Context,
    from: &[Field],
    values: Vec<Value>,
    fields: Arc<[Field]>,
) -> Result<Value> {
    let mut given = values.into_iter().zip(from).map(|(value, field)| (value, field.ty));
    let convert = |field: &Field| {
        let (value, ty) = given.next().unwrap_or((Value::Null, Type::UNKNOWN));
        convert(cx, value, ty, field)
    };
    Ok(Record { values: fields.iter().map(convert).collect::<Result<_>>()?, fields }.into())
}

impl Frame<'_> {
    pub fn assign(
        &mut self,
        cx: &mut Context,
        slot: Slot,
        (value, ty): (Value, Type),
    ) -> Result<()> {
        let field = &self.prepared.fields[slot];
        let value = convert(cx, value, ty, field)?;
        if value.is_null() && self.prepared.program.variables[slot].is_not_null {
            bail!(
                NULL_VALUE_NOT_ALLOWED,
                "null value cannot be assigned to variable \"{}\" declared NOT NULL",
                field.name
            );
        }
        if self.is_dynamic(slot) {
            self.types[slot] =
                if field.ty == Type::UNKNOWN || ty.is_record() { ty.base() } else { field.ty };
        }
        self.values[slot] = value;
        Ok(())
    }

    /// Assigns to a variable, or to one field of it.
    pub fn assign_target(
        &mut self,
        cx: &mut Context,
        &Target { slot, ref field }: &Target,
        (value, ty): (Value, Type),
    ) -> Result<()> {
        let Some(name) = field else { return self.assign(cx, slot, (value, ty)) };
        let variable = &self.prepared.fields[slot].name;
        let mut record = match (&self.values[slot], cx.row_type(self.types[slot])) {
            (Value::Record(record), _) => Record::clone(record),
            (_, Some(fields)) => Record { values: vec![Value::Null; fields.len()], fields },
            (_, None) => return Err(unassigned(variable)),
        };
        let index =
            record.fields.iter().position(|field| field.name == *name).ok_or_else(|| {
                error!(UNDEFINED_COLUMN, "record \"{variable}\" has no field \"{name}\"")
            })?;
        record.values[index] = convert(cx, value, ty, &record.fields[index])?;
        check_fields(&record.values[index..=index])?;
        self.values[slot] = check_domains(cx, self.types[slot], record.into(), false)?;
        Ok(())
    }

    /// Into one variable that is a record, or else a field into each target. With no row they
    /// become null.
    pub fn assign_row(
        &mut self,
        cx: &mut Context,
        targets: &[Target],
        fields: &Arc<[Field]>,
        row: Option<Vec<Value>>,
    ) -> Result<()> {
        let values = row.unwrap_or_else(|| vec![Value::Null; fields.len()]);
        if let [Target { slot, field: None }] = *targets
            && self.prepared.fields[slot].ty.is_record()
        {
            check_fields(&values)?;
            let record = Record { fields: fields.clone(), values }.into();
            if !self.is_dynamic(slot) {
                return self.assign(cx, slot, (record, Type::RECORD));
            }
            self.values[slot] = record;
            self.types[slot] = Type::RECORD;
            return Ok(());
        }

        let given = values
            .into_iter()
            .zip(fields.iter().map(|field| field.ty))
            .chain(std::iter::repeat((Value::Null, Type::UNKNOWN)));
        for (target, value) in targets.iter().zip(given) {
            self.assign_target(cx, target, value)?;
        }
        Ok(())
    }

    fn add_result(&mut self, value: Value) -> Result<()> {
        self.results_bytes += value.size_bytes();
        self.results.push(value);
        check_size(self.results_bytes)
    }

    /// Adds the value of RETURN or RETURN NEXT to the results.
    pub fn return_value(&mut self, cx: &mut Context, (value, ty): (Value, Type)) -> Result<()> {
        if self.ignores_result {
            return Ok(());
        }
        let result = Field::new("", self.prepared.result);
        if result.ty.is_record() {
            match &value {
                Value::Record(record) if ty != result.ty => {
                    return self.return_row(cx, &record.fields, record.values.clone());
                }
                Value::Record(_) | Value::Null => {}
                _ => bail!(
                    DATATYPE_MISMATCH,
                    "cannot return non-composite value from function returning composite type"
                ),
            }
        }
        let value = convert(cx, value, ty, &result)?;
        self.add_result(value)
    }

    /// Adds the present values of the output parameters to the results.
    pub fn return_outputs(&mut self) -> Result<()> {
        let mut values: Vec<Value> =
            self.prepared.outputs.iter().map(|&slot| self.values[slot].clone()).collect();
        let value = match &self.result_fields {
            Some(fields) if self.prepared.result == Type::RECORD => {
                check_fields(&values)?;
                Record { fields: fields.clone(), values }.into()
            }
            _ => values.pop().unwrap_or(Value::VOID),
        };
        self.add_result(value)
    }

    /// Whether a query with these columns gives the result in its one column. An error if it cannot
    /// give it at all.
    pub fn check_columns(&self, cx: &Context, columns: &[Field]) -> Result<bool> {
        let Prepared { result, is_procedural, .. } = *self.prepared;
        let fits = |from: Type, to: Type| {
            if is_procedural {
                from == to || from == Type::UNKNOWN
            } else {
                can_coerce(from, to, Coercion::Assignment)
            }
        };

        // An SQL function may also give a composite result as one column of that type.
        let declared = self.prepared.result_fields.as_ref();
        let is_one_output =
            result == Type::RECORD && declared.is_some_and(|fields| fields.len() <= 1);
        let may_be_whole = !result.is_record() || !is_procedural && !is_one_output;
        if let [only] = columns
            && may_be_whole
            && fits(only.ty, result)
            && only.ty.is_record() == result.is_record()
        {
            return Ok(true);
        }

        let is_matched = |fields: &Arc<[Field]>| {
            fields.len() == columns.len()
                && columns.iter().zip(fields.iter()).all(|(from, to)| fits(from.ty, to.ty))
        };
        if result.is_record() && self.result_fields.as_ref().is_none_or(is_matched) {
            return Ok(false);
        }
        if is_procedural {
            bail!(DATATYPE_MISMATCH, "structure of query does not match function result type");
        }
        bail!(
            INVALID_FUNCTION_DEFINITION,
            "return type mismatch in function declared to return {}",
            result.name(cx)
        )
    }

    /// A row of a query that gives the result.
    pub fn return_row(
        &mut self,
        cx: &mut Context,
        columns: &Arc<[Field]>,
        mut values: Vec<Value>,
    ) -> Result<()> {
        let result = Field::new("", self.prepared.result);
        let value = match (self.check_columns(cx, columns)?, self.result_fields.clone()) {
            (true, _) => convert(cx, values.swap_remove(0), columns[0].ty, &result)?,
            (false, Some(fields)) => {
                check_fields(&values)?;
                let record = convert_row(cx, columns, values, fields)?;
                check_domains(cx, result.ty, record, false)?
            }
            (false, None) => {
                check_fields(&values)?;
                Record { fields: columns.clone(), values }.into()
            }
        };
        self.add_result(value)
    }
}
