//! Printing for a dump, which must give the same text again once it has been restored: that is how
//! a restore is verified.
//!
//! PostgreSQL's forms do not quite, since reading some of them back gives another tree of the same
//! meaning.

use super::Deparser;
use crate::catalog::{Column, Expr, Op, Selection, Spelling};
use crate::types::{Category, Field, Type};

impl Expr {
    /// If it is a cast of `ARRAY[...]`: the constructor with the cast on each item, which is how
    /// such a cast is read.
    pub fn with_cast_inside(&self) -> Option<Self> {
        let (Op::EachItem, [array, cast]) = (&self.op, &self.args[..]) else { return None };
        let inner = array.with_cast_inside();
        let array = inner.as_ref().unwrap_or(array);
        let Op::Array { is_nested } = array.op else { return None };
        let item = |item: &Self| {
            if is_nested {
                let row = Self { args: vec![item.clone(), cast.clone()], ..self.clone() };
                return row.with_cast_inside().unwrap_or(row);
            }
            let mut cast = cast.clone();
            cast.rewrite(&mut |part| {
                if part.op == Op::Operand {
                    *part = item.clone();
                }
            });
            cast
        };
        Some(Self::new(array.op.clone(), array.args.iter().map(item).collect(), self.ty))
    }

    /// Whether it is such as `- 1`, which is read back as one constant.
    pub fn is_negated_constant(&self) -> bool {
        let (Op::Call(callee), [operand]) = (&self.op, &self.args[..]) else { return false };
        callee.name == "-"
            && matches!(operand.op, Op::Constant(_))
            && operand.ty.category() == Category::Numeric
    }
}

impl Deparser<'_> {
    /// A table's row can be cast only to the type of a parent. If this is such a cast and the other
    /// table is no parent (any more), the same conversion spelled out field by field.
    fn row_of_former_parent(&self, expr: &Expr) -> Option<Expr> {
        let (Op::ParentRow, [row]) = (&expr.op, &expr.args[..]) else { return None };
        let catalog = self.session.search_path().catalog;
        let child = catalog.relation_of_type(row.ty)?;
        let parent = catalog.relation_of_type(expr.ty)?;
        if catalog.family(parent.oid).contains(&child.oid) {
            return None;
        }
        let value = |field: &Field| {
            let is_same =
                |column: &Column| (&column.field.name, column.field.ty) == (&field.name, field.ty);
            let Some((index, (position, _))) =
                child.live_columns().enumerate().find(|(_, (_, column))| is_same(column))
            else {
                return Expr::null(field.ty);
            };
            if let Op::TableRow { image, .. } = row.op {
                return Expr::column(image.id_of(position), field.ty, field.typmod);
            }
            self.scope.column_of_row(row, &field.name).unwrap_or_else(|| {
                let selection =
                    Selection { index, name: field.name.clone(), position: Some(position) };
                Expr::new(Op::Field(Box::new(selection)), vec![row.clone()], field.ty)
            })
        };
        let converted = Expr::new(
            Op::Row(parent.fields()),
            parent.fields().iter().map(value).collect(),
            expr.ty,
        );
        if row.has_table_row() {
            return Some(converted);
        }
        let is_null = Expr::new(Op::IsNull, vec![row.clone()], Type::BOOL);
        Some(Expr::new(Op::Case, vec![is_null, Expr::null(expr.ty), converted], expr.ty))
    }

    /// Prints the expression if its usual form would not come back the same, and tells whether it
    /// has.
    pub(super) fn stable_form(&mut self, expr: &Expr) -> bool {
        if let Some(array) = expr.with_cast_inside() {
            self.expr(&array);
        } else if let Some(row) = self.row_of_former_parent(expr) {
            self.expr(&row);
        } else if expr.is_negated_constant() {
            let operand = &expr.args[0];
            let cast = Expr::new(Op::Relabel, vec![operand.clone()], operand.ty)
                .spelled(Spelling::ExplicitCast);
            self.expr(&Expr { args: vec![cast], ..expr.clone() });
        } else {
            return false;
        }
        true
    }
}
