//! ON CONFLICT.

use std::sync::Arc;

use super::scope::Source;
use super::{Binder, Clause};
use crate::catalog::resolved::{Arbiter, ConflictUpdate, OnConflict};
use crate::catalog::{ConstraintKind, Definition, Relation};
use crate::error::{Result, bail};
use crate::sql::ast;
use crate::txn::LockMode;

impl Binder<'_> {
    pub(super) fn on_conflict(
        &mut self,
        relation: &Arc<Relation>,
        clause: &ast::OnConflict,
    ) -> Result<OnConflict> {
        let arbiter = match &clause.target {
            None => Arbiter::Any,
            Some(ast::ConflictTarget::Constraint(name)) => {
                self.arbiter_constraint(relation, &name.name)?
            }
            Some(ast::ConflictTarget::Index { elements, predicate }) => {
                self.arbiter_keys(elements, predicate.as_ref())?
            }
        };
        let ast::ConflictAction::Update { assignments, filter } = &clause.action else {
            return Ok(OnConflict { arbiter, update: None });
        };
        if clause.target.is_none() {
            bail!(
                SYNTAX_ERROR,
                "ON CONFLICT DO UPDATE requires inference specification or constraint name"
            );
        }

        let excluded = self.target_as(relation.clone(), Some("excluded".into()), false);
        self.level().sources.push(Source { system: Vec::new(), ..excluded.source });
        let assignments = self.assignments(relation, assignments)?;
        let filter = self.filter(filter.as_ref())?;
        self.level().sources.pop();
        let update = ConflictUpdate { excluded: excluded.item, assignments, filter };
        Ok(OnConflict { arbiter, update: Some(update) })
    }

    /// `ON CONSTRAINT name`. Through a view, it is a constraint of the table below.
    fn arbiter_constraint(&mut self, relation: &Arc<Relation>, name: &str) -> Result<Arbiter> {
        let mut table = relation.clone();
        while table.is_view()
            && let Some(projection) = table.query().and_then(Definition::projection)
        {
            self.count_source()?;
            table = self.session.open_oid(projection.relation, LockMode::RowExclusive)?;
        }
        match table.constraint_named(name) {
            Some(key) if matches!(key.kind, ConstraintKind::Key { .. }) => {
                Ok(Arbiter::Constraint { table: table.oid, oid: key.oid })
            }
            Some(_) => {
                bail!(WRONG_OBJECT_TYPE, "constraint in ON CONFLICT clause has no associated index")
            }
            None => bail!(
                UNDEFINED_OBJECT,
                "constraint \"{name}\" for table \"{}\" does not exist",
                table.name
            ),
        }
    }

    /// `(keys) WHERE predicate`. It is the rewriter that finds the indexes which match.
    fn arbiter_keys(
        &mut self,
        elements: &[ast::IndexElement],
        predicate: Option<&ast::Expr>,
    ) -> Result<Arbiter> {
        let clause = Clause::standalone("index expression");
        let mut keys = Vec::new();
        for element in elements {
            if element.descending.is_some() || element.nulls_first.is_some() {
                bail!(
                    INVALID_COLUMN_REFERENCE,
                    "ASC, DESC and NULLS are not allowed in ON CONFLICT clause"
                );
            }
            // A key is never a routine's variable of the same name.
            let variables = self.variables.take();
            let key = self.expr_in(&element.expr, clause);
            self.variables = variables;
            keys.push(self.checked_key(key?, element, "btree")?);
        }
        let predicate = predicate.map(|expr| self.condition(expr, clause)).transpose()?;
        Ok(Arbiter::Keys { keys, predicate })
    }
}
