//! The variables of a routine, which its statements read as parameters.

use std::sync::Arc;

use super::Binder;
use crate::catalog::resolved::Output;
use crate::catalog::{Expr, Name, Op};
use crate::error::{Result, SqlState, bail, error};
use crate::functions::Coercion;
use crate::sql::ast::procedural::Precedence;
use crate::sql::ast::{self, Indirection};
use crate::types::{Field, Type};

pub struct Variable {
    /// The number of the parameter that holds it.
    pub slot: usize,
    pub field: Field,
    /// The fields of the anonymous record that it holds now.
    pub fields: Option<Arc<[Field]>>,
}

/// What the binder asks of the routine whose statement it binds.
pub trait Variables {
    /// The variable that a dotted name begins with, and how many of the parts name it.
    fn find(&self, parts: &[Name]) -> Result<Option<(Variable, usize)>>;
    /// A trigger's transition table, as an array of rows.
    fn table(&self, name: &str) -> Option<Variable>;
    /// What a name means that is both a variable and a column.
    fn precedence(&self) -> Precedence;
}

impl Binder<'_> {
    fn read(&mut self, Variable { slot, field, fields }: Variable) -> Expr {
        if let Some(fields) = fields {
            self.record_variables.insert(slot as u32, fields);
        }
        Expr::new(Op::Parameter(slot as u32), Vec::new(), field.ty).with_typmod(field.typmod)
    }

    /// The variable, or the field of one, that a dotted name refers to.
    pub(super) fn variable(&mut self, parts: &[Name]) -> Result<Option<Expr>> {
        let Some(variables) = self.variables else { return Ok(None) };
        let Some((variable, used)) = variables.find(parts)? else { return Ok(None) };
        let mut value = self.read(variable);
        for name in &parts[used..] {
            let (fields, index) = self.field_named(&value, name)?;
            value = self.field_of(value, index, &fields[index]);
        }
        Ok(Some(value))
    }

    /// The column or the variable that a dotted name refers to.
    pub(super) fn column(&mut self, parts: &[Name]) -> Result<Output> {
        let Some(precedence) = self.variables.map(Variables::precedence) else {
            return self.source_column(parts);
        };
        let variable = match (self.source_column(parts), self.variable(parts), precedence) {
            (Ok(_), Ok(Some(_)), Precedence::Error) => {
                return Err(error!(
                    AMBIGUOUS_COLUMN,
                    "column reference \"{}\" is ambiguous",
                    parts.join(".")
                )
                .detail("It could refer to either a PL/pgSQL variable or a table column."));
            }
            (_, Ok(Some(variable)), Precedence::Variable) => variable,
            (Err(error), variable, _)
                if matches!(error.code, SqlState::UNDEFINED_COLUMN | SqlState::UNDEFINED_TABLE) =>
            {
                variable?.ok_or(error)?
            }
            (column, ..) => return column,
        };
        Ok(Output { name: parts[parts.len() - 1].clone(), expr: variable })
    }

    /// The call that gives the rows of a trigger's transition table, if this is the name of one.
    pub(super) fn transition_table(&mut self, name: &Name) -> Result<Option<Expr>> {
        let Some(rows) = self.variables.and_then(|variables| variables.table(name)) else {
            return Ok(None);
        };
        let rows = self.read(rows);
        self.builtin("unnest", vec![rows]).map(Some)
    }

    /// Converts a value as PL/pgSQL assigns: by way of text if there is no cast.
    pub fn convert(&mut self, value: Expr, field: &Field) -> Result<Expr> {
        if let Some(cast) =
            self.try_cast(value.clone(), field.ty, field.typmod, Coercion::Assignment)?
        {
            return Ok(cast);
        }
        let via_text = self.constrained(Expr::new(Op::CoerceViaIo, vec![value], field.ty));
        self.assign(via_text, field)
    }

    /// The new value of a variable, after `value` is assigned to the part that `steps` lead to.
    pub(super) fn assigned(
        &mut self,
        variable: &[Name],
        steps: &[Indirection],
        value: &ast::Expr,
    ) -> Result<Expr> {
        // Finding a field tells whether the record has been given one.
        if let Some(Indirection::Field(name)) = steps.first() {
            self.variable(&[variable, std::slice::from_ref(name)].concat())?;
        }
        let old = self.variable(variable)?;
        let value = self.expr(value)?;
        let Some(old) = old else {
            bail!(SYNTAX_ERROR, "\"{}\" is not a known variable", variable.join("."))
        };
        if steps.is_empty()
            && (old.ty.is_record() && value.ty != Type::UNKNOWN || old.ty == Type::RECORD)
        {
            return Ok(value);
        }
        let field = Field { name: variable.join(".").into(), ty: old.ty, typmod: old.typmod };
        self.assign_part(old, &field, steps, value, Self::convert)
    }
}
