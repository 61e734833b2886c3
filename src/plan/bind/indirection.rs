//! Fields of records and subscripts of arrays.

use std::sync::Arc;

use super::coerce::can_coerce;
use super::{Binder, Bindings};
use crate::catalog::resolved::SubLinkKind;
use crate::catalog::{ColumnId, Expr, FunctionKind, Name, Op, Selection};
use crate::error::{Result, bail, error};
use crate::functions::Coercion;
use crate::sql::ast::{self, ExprKind, Indirection, Literal};
use crate::types::array::MAX_DIMENSIONS;
use crate::types::{Field, NO_TYPMOD, Type};

impl Binder<'_> {
    /// The fields of a record, if they can be known before it is computed.
    pub(super) fn row_fields(&mut self, record: &Expr) -> Result<Arc<[Field]>> {
        // An anonymous record has the fields of the expression that gives it its value.
        let definition = match &record.op {
            Op::Row(fields) | Op::SetField(fields, _) => return Ok(fields.clone()),
            Op::Call(callee) if callee.result == Type::RECORD && !callee.columns.is_empty() => {
                let bindings = Bindings::of_call(record);
                return callee
                    .columns
                    .iter()
                    .map(|column| Ok(Field { ty: bindings.resolve(column.ty)?, ..column.clone() }))
                    .collect();
            }
            Op::Parameter(slot) if self.record_variables.contains_key(slot) => {
                return Ok(self.record_variables[slot].clone());
            }
            _ if record.ty != Type::RECORD => None,
            Op::Case => record.args.get(1).cloned(),
            Op::SubLink(sublink) if sublink.kind == SubLinkKind::Row => {
                return Ok(sublink.query.targets.iter().map(|target| target.field()).collect());
            }
            Op::SubLink(sublink) => sublink.query.targets.first().map(|target| target.expr.clone()),
            Op::Column(id) => {
                return self.record_columns.get(id).cloned().ok_or_else(|| {
                    error!(WRONG_OBJECT_TYPE, "record type has not been registered")
                });
            }
            _ => None,
        };
        match definition {
            Some(definition) => self.row_fields(&definition),
            None => self.session.row_type(record.ty).ok_or_else(|| {
                error!(WRONG_OBJECT_TYPE, "type {} is not composite", self.type_text(record.ty))
            }),
        }
    }

    /// Lets a column that holds an anonymous record be taken apart as its value could be.
    pub(super) fn remember_fields(&mut self, id: ColumnId, value: &Expr) {
        if value.ty == Type::RECORD
            && let Ok(fields) = self.row_fields(value)
        {
            self.record_columns.insert(id, fields);
        }
    }

    /// The fields of a record, and the index of the one with this name.
    pub(super) fn field_named(
        &mut self,
        record: &Expr,
        name: &str,
    ) -> Result<(Arc<[Field]>, usize)> {
        let fields = self.row_fields(record)?;
        match fields.iter().position(|field| field.name == name) {
            Some(index) => Ok((fields, index)),
            None => bail!(
                UNDEFINED_COLUMN,
                "column \"{name}\" not found in data type {}",
                self.type_text(record.ty)
            ),
        }
    }

    pub(super) fn selection(&self, record: Type, index: usize, field: &Field) -> Box<Selection> {
        let relation = self.session.search_path().catalog.relation_of_type(record);
        let position = relation
            .and_then(|relation| relation.live_columns().nth(index))
            .map(|(position, _)| position);
        Box::new(Selection { index, name: field.name.clone(), position })
    }

    pub(super) fn field_of(&self, record: Expr, index: usize, field: &Field) -> Expr {
        Expr::new(Op::Field(self.selection(record.ty, index, field)), vec![record], field.ty)
            .with_typmod(field.typmod)
    }

    /// Applies selections of fields and subscripts to a value, from left to right.
    pub(super) fn indirect(&mut self, mut value: Expr, mut steps: &[Indirection]) -> Result<Expr> {
        while let Some(step) = steps.first() {
            value = match step {
                Indirection::Star => {
                    bail!(FEATURE_NOT_SUPPORTED, "row expansion via \"*\" is not supported here")
                }
                Indirection::Field(name) => {
                    steps = &steps[1..];
                    self.select_field(value, name)?
                }
                _ => self.subscript(value, &mut steps)?,
            };
        }
        Ok(value)
    }

    /// `value.name` can also mean `name(value)`.
    pub(super) fn attribute_call(&mut self, name: &Name, value: Expr) -> Option<Expr> {
        let call = self.plain_call(&ast::QualifiedName::bare(name.clone(), 0), vec![value]).ok()?;
        matches!(call.callee()?.kind, FunctionKind::Scalar).then_some(call)
    }

    /// `(value).name`: a column of a whole row, a field of a record, or else a call.
    fn select_field(&mut self, value: Expr, name: &Name) -> Result<Expr> {
        let columns = self.columns_of_row(&value).unwrap_or_default();
        if let Some(column) = columns.iter().find(|column| column.name == *name) {
            return Ok(column.expr.clone());
        }
        match self.field_named(&value, name) {
            Ok((fields, index)) => Ok(self.field_of(value, index, &fields[index])),
            Err(error) => self.attribute_call(name, value).ok_or(error),
        }
    }

    fn json_subscript(&mut self, value: Expr, steps: &[Indirection]) -> Result<Expr> {
        let mut args = vec![value];
        for step in steps {
            let Indirection::Index(step) = step else {
                bail!(DATATYPE_MISMATCH, "jsonb subscript does not support slices")
            };
            let step = self.expr(step)?;
            let ty = [Type::TEXT, Type::INT4]
                .into_iter()
                .find(|&ty| can_coerce(step.ty, ty, Coercion::Implicit));
            let ty = ty.ok_or_else(|| {
                error!(
                    DATATYPE_MISMATCH,
                    "subscript type {} is not supported",
                    self.type_text(step.ty)
                )
            })?;
            args.push(self.coerce(step, ty)?);
        }
        Ok(Expr::new(Op::Subscript { slice_bounds: None }, args, Type::JSONB))
    }

    /// Takes the subscripts at the front of `steps`, and applies them.
    pub(super) fn subscript(&mut self, array: Expr, steps: &mut &[Indirection]) -> Result<Expr> {
        let count = steps
            .iter()
            .take_while(|step| matches!(step, Indirection::Index(_) | Indirection::Slice { .. }))
            .count();
        let subscripts = steps.split_off(..count).unwrap_or_default();
        if array.ty.base() == Type::JSONB {
            return self.json_subscript(array, subscripts);
        }
        if let (Type::NAME, [Indirection::Index(index)]) = (array.ty, subscripts) {
            let index = self.expr(index)?;
            return self.builtin("hyrax_name_byte", vec![array, index]);
        }
        self.array_subscript(array, subscripts)
    }

    fn array_subscript(&mut self, array: Expr, subscripts: &[Indirection]) -> Result<Expr> {
        let count = subscripts.len();
        let Some(element) = array.ty.element() else {
            bail!(
                DATATYPE_MISMATCH,
                "cannot subscript type {} because it does not support subscripting",
                self.type_text(array.ty)
            );
        };
        if count > MAX_DIMENSIONS {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "number of array dimensions ({count}) exceeds the maximum allowed \
                 ({MAX_DIMENSIONS})"
            );
        }

        // If any is a slice then all are, and `[n]` means `[1:n]`.
        let is_slice = subscripts.iter().any(|step| matches!(step, Indirection::Slice { .. }));
        let one = ast::Expr { kind: ExprKind::Literal(Literal::Integer(1)), offset: 0 };
        let mut bounds = Vec::new();
        for step in subscripts {
            match step {
                Indirection::Slice { lower, upper } => {
                    bounds.extend([lower.as_ref(), upper.as_ref()])
                }
                Indirection::Index(index) if is_slice => bounds.extend([Some(&one), Some(index)]),
                Indirection::Index(index) => bounds.push(Some(index)),
                Indirection::Field(_) | Indirection::Star => {}
            }
        }

        let ty = if is_slice { array.ty.base() } else { element };
        let typmod = array.typmod;
        let mut args = vec![array];
        for bound in bounds.iter().flatten() {
            let bound = self.expr(bound)?;
            match self.try_cast(bound, Type::INT4, NO_TYPMOD, Coercion::Assignment)? {
                Some(bound) => args.push(bound),
                None => bail!(DATATYPE_MISMATCH, "array subscript must have type integer"),
            }
        }
        let slice_bounds = is_slice.then(|| bounds.iter().map(Option::is_some).collect());
        Ok(Expr::new(Op::Subscript { slice_bounds }, args, ty).with_typmod(typmod))
    }
}
