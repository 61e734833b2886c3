//! Printing for a dump, which must give the same text again once it has been restored: that is how a restore is verified.
//!
//! PostgreSQL's forms do not quite, since reading some of them back gives another tree of the same meaning.

use super::Deparser;
use crate::catalog::{Expr, Op, Spelling};
use crate::types::Category;

impl Expr {
    /// If it is a cast of `ARRAY[...]`: the constructor with the cast on each item, which is how such a cast is read.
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

    /// Such as `- 1`, which is read as one constant.
    pub fn is_negated_constant(&self) -> bool {
        matches!((&self.op, &self.args[..]), (Op::Call(callee), [operand])
            if callee.name == "-" && matches!(operand.op, Op::Constant(_)) && operand.ty.category() == Category::Numeric)
    }
}

impl Deparser<'_> {
    /// Prints the expression if its usual form would not come back the same, and tells whether it has.
    pub(super) fn stable_form(&mut self, expr: &Expr) -> bool {
        if let Some(array) = expr.with_cast_inside() {
            self.expr(&array);
        } else if expr.is_negated_constant() {
            let operand = &expr.args[0];
            let cast = Expr::new(Op::Relabel, vec![operand.clone()], operand.ty).spelled(Spelling::ExplicitCast);
            self.expr(&Expr { args: vec![cast], ..expr.clone() });
        } else {
            return false;
        }
        true
    }
}
