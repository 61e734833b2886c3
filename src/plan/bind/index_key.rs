//! Index keys as statements write them.

use std::sync::Arc;

use super::{Binder, Clause};
use crate::catalog::{Expr, Relation};
use crate::error::{Result, bail, error};
use crate::sql::ast;

impl Binder<'_> {
    pub fn index_key(
        &mut self,
        table: &Arc<Relation>,
        element: &ast::IndexElement,
        method: &str,
    ) -> Result<Expr> {
        let key =
            self.row_expr(Some(table), &element.expr, Clause::standalone("index expression"))?;
        self.checked_key(key, element, method)
    }

    /// The default operator class of each type is accepted, and so are those for patterns, which
    /// sort the same here. Under another method the class changes nothing, since such an index is
    /// not searched.
    pub(super) fn checked_key(
        &mut self,
        key: Expr,
        element: &ast::IndexElement,
        method: &str,
    ) -> Result<Expr> {
        let key = self.resolve_unknown(key)?;
        element
            .collation
            .as_ref()
            .map(|collation| self.check_collation(key.ty, collation))
            .transpose()?;
        if let Some(class) =
            element.operator_class.as_ref().filter(|_| matches!(method, "btree" | "hash"))
        {
            let ty = class.name.strip_suffix("_ops").and_then(|name| {
                crate::types::Type::builtin(name.trim_end_matches("_pattern"))
                    .or_else(|| crate::types::Type::builtin(&format!("any{name}")))
            });
            let ty = ty.ok_or_else(|| {
                error!(
                    UNDEFINED_OBJECT,
                    "operator class \"{class}\" does not exist for access method \"btree\""
                )
            })?;
            if ty != key.ty.info().ty
                && !(ty == crate::types::Type::INET && key.ty.category() == ty.category())
                && !(ty.is_collatable() && key.ty.is_collatable())
            {
                bail!(
                    DATATYPE_MISMATCH,
                    "operator class \"{class}\" does not accept data type {}",
                    self.type_text(key.ty)
                );
            }
        }
        Ok(key)
    }
}
