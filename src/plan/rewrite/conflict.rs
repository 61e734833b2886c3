//! ON CONFLICT, and its arbiters: the indexes whose conflicts it handles.

use super::Rewriter;
use super::scope::Item;
use super::target::Target;
use crate::catalog::resolved::{self, Arbiter, ConflictUpdate};
use crate::catalog::{Column, ColumnId, Constraint, Expr, Op, Privileges, Relation};
use crate::error::{Result, bail};
use crate::plan::optimize::implies;
use crate::plan::{Action, OnConflict, Write};
use crate::types::Oid;

/// Makes each column with an id in `pairs` the other one of its pair.
fn renumber(expr: &mut Expr, pairs: &[(ColumnId, ColumnId)]) {
    expr.rewrite(&mut |part| {
        if let Op::Column(id) = &mut part.op
            && let Some((_, new)) = pairs.iter().find(|(old, _)| old == id)
        {
            *id = *new;
        }
    });
}

impl Rewriter<'_> {
    pub(super) fn on_conflict(
        &mut self,
        target: &Target,
        clause: &resolved::OnConflict,
    ) -> Result<OnConflict> {
        let arbiters =
            if self.only_checks { Vec::new() } else { self.arbiters(target, &clause.arbiter)? };

        // A conflict reveals that a key exists, so its columns count as read.
        let mut are_unique = true;
        for &arbiter in &arbiters {
            let index = self.catalog().relation(arbiter)?.index().expect("an arbiter is an index");
            are_unique &= index.is_unique;
            let used = |(position, _): (usize, &Column)| {
                index.expressions().any(|expr| expr.uses_position(position)).then_some(position)
            };
            let positions: Vec<usize> = target.table.live_columns().filter_map(used).collect();
            self.need(target.layers[0].user, target.table.oid, Privileges::SELECT, &positions);
        }

        let Some(ConflictUpdate { excluded: item, assignments, filter }) = &clause.update else {
            let action = Action { is_matched: true, condition: None, write: Write::Nothing };
            return Ok(OnConflict { arbiters, excluded: Vec::new(), action });
        };
        if !are_unique {
            bail!(
                WRONG_OBJECT_TYPE,
                "ON CONFLICT DO UPDATE not supported with exclusion constraints"
            );
        }

        // EXCLUDED has the columns of the target, under new ids.
        let excluded: Vec<_> = target
            .scan
            .columns
            .iter()
            .map(|&(position, _)| (position, self.new_column()))
            .collect();
        let pairs: Vec<_> =
            target.scan.columns.iter().zip(&excluded).map(|(old, new)| (old.1, new.1)).collect();
        let mut columns = target.columns.clone();
        for column in &mut columns {
            renumber(&mut column.expr, &pairs);
        }
        let entry = Item { is_guarded: true, columns, ..Item::default() };
        self.scope.declare_relation(item, &target.named, entry);
        let write = self.update(target, assignments)?;
        let condition = self.optional(filter)?;
        Ok(OnConflict { arbiters, excluded, action: Action { is_matched: true, condition, write } })
    }

    /// The unique indexes whose conflicts the clause handles. Empty for all.
    fn arbiters(&mut self, target: &Target, arbiter: &Arbiter) -> Result<Vec<Oid>> {
        let table = &target.table;
        let arbiters = match arbiter {
            Arbiter::Any => Vec::new(),
            Arbiter::Constraint { oid, table: _ } => {
                let constraint = table.constraints.iter().find(|constraint| constraint.oid == *oid);
                let Some(index) = constraint.and_then(Constraint::index) else {
                    bail!(
                        UNDEFINED_OBJECT,
                        "the constraint in ON CONFLICT is not one of table \"{}\"",
                        table.name
                    );
                };
                vec![index]
            }
            Arbiter::Keys { keys, predicate } => {
                let mut keys = self.exprs(keys)?;
                let mut predicate = self.optional(predicate)?;
                // In the expressions of an index, a column's id is its position.
                let pairs: Vec<_> = target
                    .scan
                    .columns
                    .iter()
                    .map(|&(position, id)| (id, ColumnId(position as u32)))
                    .collect();
                for expr in keys.iter_mut().chain(&mut predicate) {
                    renumber(expr, &pairs);
                }
                let stated = predicate.as_ref().map_or(&[][..], Expr::conjuncts);
                self.matching_indexes(table, &keys, stated)?
            }
        };

        let is_arbiter = |index: Oid| arbiters.is_empty() || arbiters.contains(&index);
        if table
            .constraints
            .iter()
            .any(|key| key.timing.deferrable && key.index().is_some_and(is_arbiter))
        {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "ON CONFLICT does not support deferrable unique constraints/exclusion constraints \
                 as arbiters"
            );
        }
        Ok(arbiters)
    }

    /// The unique indexes that have just these keys, and whose predicate follows from `stated`.
    fn matching_indexes(
        &self,
        table: &Relation,
        keys: &[Expr],
        stated: &[Expr],
    ) -> Result<Vec<Oid>> {
        let mut found = Vec::new();
        for (relation, index) in
            self.catalog().indexes(table.oid).filter(|(_, index)| index.is_unique)
        {
            let indexed: Vec<Expr> =
                index.keys.iter().map(|(key, _)| table.expand_rows(key)).collect();
            let predicate = index.predicate.as_ref().map(|predicate| table.expand_rows(predicate));
            if indexed.iter().all(|key| keys.contains(key))
                && keys.iter().all(|key| indexed.contains(key))
                && predicate.iter().flat_map(Expr::conjuncts).all(|needed| implies(stated, needed))
            {
                found.push(relation.oid);
            }
        }
        if found.is_empty() {
            bail!(
                INVALID_COLUMN_REFERENCE,
                "there is no unique or exclusion constraint matching the ON CONFLICT specification"
            );
        }
        Ok(found)
    }
}
