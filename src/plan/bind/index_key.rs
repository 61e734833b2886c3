//! Index keys as statements write them.

use std::sync::Arc;

use super::{Binder, Clause};
use crate::catalog::{Expr, Relation};
use crate::error::{Result, bail};
use crate::sql::ast;
use crate::types::Type;

impl Binder<'_> {
    /// Binds one key of an index on `table` that uses the access method `method`.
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

    /// Checks that a key suits its collation and its operator class. Under a method other than
    /// these two the class changes nothing, since such an index is not searched.
    pub(super) fn checked_key(
        &mut self,
        key: Expr,
        element: &ast::IndexElement,
        method: &str,
    ) -> Result<Expr> {
        let key = self.resolve_unknown(key)?;
        if let Some(collation) = &element.collation {
            self.check_collation(key.ty, collation)?;
        }
        if let Some(class) = &element.operator_class
            && matches!(method, "btree" | "hash")
        {
            self.check_operator_class(key.ty, class)?;
        }
        Ok(key)
    }

    /// The default operator class of each type is accepted, and so are those for patterns, which
    /// sort the same here.
    fn check_operator_class(&self, key: Type, class: &ast::QualifiedName) -> Result<()> {
        let class_type = class.name.strip_suffix("_ops").and_then(|name| {
            Type::builtin(name.trim_end_matches("_pattern"))
                .or_else(|| Type::builtin(&format!("any{name}")))
        });
        let Some(class_type) = class_type else {
            bail!(
                UNDEFINED_OBJECT,
                "operator class \"{class}\" does not exist for access method \"btree\""
            );
        };
        let is_accepted = class_type == key.info().ty
            || class_type == Type::INET && key.category() == class_type.category()
            || class_type.is_collatable() && key.is_collatable();
        if !is_accepted {
            bail!(
                DATATYPE_MISMATCH,
                "operator class \"{class}\" does not accept data type {}",
                self.type_text(key)
            );
        }
        Ok(())
    }
}
