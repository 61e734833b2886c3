//! Index keys as statements write them, and the indexes that ON CONFLICT means by them.

use std::sync::Arc;

use super::{Binder, Clause};
use crate::catalog::{ConstraintKind, Expr, Index, Relation};
use crate::error::{Result, bail, error};
use crate::sql::ast;
use crate::types::Oid;

impl Binder<'_> {
    /// The unique indexes whose conflicts the clause handles.
    pub(super) fn arbiters(&mut self, table: &Arc<Relation>, wanted: Option<&ast::ConflictTarget>) -> Result<Vec<Oid>> {
        let catalog = self.session.search_path().catalog.clone();
        let unique = catalog.indexes(table.oid).filter(|(_, index)| index.is_unique);
        let arbiters: Vec<Oid> = match wanted {
            None => Vec::new(),
            Some(ast::ConflictTarget::Constraint(name)) => match table
                .constraint_named(&name.name)
                .map(|constraint| &constraint.kind)
            {
                Some(ConstraintKind::Key { index, .. }) => vec![*index],
                Some(_) => bail!(WRONG_OBJECT_TYPE, "constraint in ON CONFLICT clause has no associated index"),
                None => {
                    bail!(UNDEFINED_OBJECT, "constraint \"{}\" for table \"{}\" does not exist", name.name, table.name)
                }
            },
            Some(ast::ConflictTarget::Index { elements, predicate }) => {
                let clause = Clause::standalone("index expression");
                if elements.iter().any(|element| element.descending.is_some() || element.nulls_first.is_some()) {
                    bail!(INVALID_COLUMN_REFERENCE, "ASC, DESC and NULLS are not allowed in ON CONFLICT clause");
                }
                let keys: Vec<Expr> =
                    elements.iter().map(|element| self.index_key(table, element, "btree")).collect::<Result<_>>()?;
                let predicate =
                    predicate.as_ref().map(|predicate| self.row_condition(table, predicate, clause)).transpose()?;
                let stated = predicate.as_ref().map_or(&[][..], Expr::conjuncts);
                let is_match = |index: &Index| {
                    index.keys.iter().all(|(key, _)| keys.contains(key))
                        && keys.iter().all(|key| index.keys.iter().any(|(own, _)| own == key))
                        && index
                            .predicate
                            .iter()
                            .flat_map(Expr::conjuncts)
                            .all(|needed| crate::plan::optimize::implies(stated, needed))
                };
                let found: Vec<Oid> =
                    unique.filter(|(_, index)| is_match(index)).map(|(relation, _)| relation.oid).collect();
                if found.is_empty() {
                    bail!(
                        INVALID_COLUMN_REFERENCE,
                        "there is no unique or exclusion constraint matching the ON CONFLICT specification"
                    );
                }
                found
            }
        };
        if table.constraints.iter().any(|key| {
            key.timing.deferrable && key.index().is_some_and(|index| arbiters.is_empty() || arbiters.contains(&index))
        }) {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "ON CONFLICT does not support deferrable unique constraints/exclusion constraints as arbiters"
            );
        }
        Ok(arbiters)
    }

    /// The default operator class of each type is accepted, and so are those for patterns, which sort the same here.
    /// Under another method the class changes nothing, since such an index is not searched.
    pub fn index_key(&mut self, table: &Arc<Relation>, element: &ast::IndexElement, method: &str) -> Result<Expr> {
        let key = self.row_expr(Some(table), &element.expr, Clause::standalone("index expression"))?;
        let key = self.resolve_unknown(key)?;
        element.collation.as_ref().map(|collation| self.check_collation(key.ty, collation)).transpose()?;
        if let Some(class) = element.operator_class.as_ref().filter(|_| matches!(method, "btree" | "hash")) {
            let ty = class.name.strip_suffix("_ops").and_then(|name| {
                crate::types::Type::builtin(name.trim_end_matches("_pattern"))
                    .or_else(|| crate::types::Type::builtin(&format!("any{name}")))
            });
            let ty = ty.ok_or_else(|| {
                error!(UNDEFINED_OBJECT, "operator class \"{class}\" does not exist for access method \"btree\"")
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
