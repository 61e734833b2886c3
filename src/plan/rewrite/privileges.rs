//! The privileges that a statement needs.
//!
//! What a view reads is checked as its owner, unless it is `security_invoker`. So a write through
//! views needs a privilege at each of them, each time of another role.

use std::sync::Arc;

use super::Rewriter;
use super::target::Target;
use crate::catalog::{ColumnId, Privileges, Relation, SUPERUSER};
use crate::error::{Result, bail};
use crate::plan::{Modify, Plan, Write};
use crate::types::Oid;

/// One of the relations that a write goes through, from the named view down to the table.
pub struct Layer {
    /// The role that needs the privileges on it.
    pub user: Oid,
    pub relation: Arc<Relation>,
    /// For each of its columns, the position in the table.
    pub positions: Vec<Option<usize>>,
    /// The columns that the view above reads of it.
    pub reads: Option<Vec<usize>>,
}

/// If the rows with this id come to be locked, the role needs UPDATE on the relation.
#[derive(Clone, Copy)]
pub struct Lockable {
    row_id: ColumnId,
    user: Oid,
    relation: Oid,
}

impl Rewriter<'_> {
    /// The role whose privileges count for the relations that are being rewritten.
    pub(super) fn effective_user(&self) -> Oid {
        self.owner.unwrap_or_else(|| self.session.search_path().user)
    }

    /// Notes a denial unless the role has the privilege on the relation, or on these columns of it.
    pub(super) fn need(
        &mut self,
        user: Oid,
        relation: Oid,
        privilege: Privileges,
        positions: &[usize],
    ) {
        if self.denial.is_none() && user != SUPERUSER {
            self.denial =
                self.catalog().require_columns(user, relation, privilege, positions).err();
        }
    }

    /// Rewrites what a view holds, with the privileges that count there.
    pub(super) fn inside_view<T>(
        &mut self,
        view: &Relation,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if self.open_views.contains(&view.oid) {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "infinite recursion detected in rules for relation \"{}\"",
                view.name
            );
        }
        let outer =
            std::mem::replace(&mut self.owner, (!view.is_invoker()).then_some(view.access.owner));
        self.open_views.push(view.oid);
        let outcome = work(self);
        self.open_views.pop();
        self.owner = outer;
        outcome
    }

    /// Notes who needs UPDATE on which relation if these rows come to be locked.
    pub(super) fn note_lockable(&mut self, relation: Oid, row_ids: &[ColumnId]) {
        let user = self.effective_user();
        if user != SUPERUSER {
            self.lockable.extend(row_ids.iter().map(|&row_id| Lockable { row_id, user, relation }));
        }
    }

    /// Requires the privilege to lock the rows of a scan, and applies the policies for that.
    pub(super) fn secure_lock(
        &mut self,
        plan: &mut Plan,
        row_id: ColumnId,
        table: &Arc<Relation>,
    ) -> Result<()> {
        // A copy, since a policy may read further tables.
        let mut lockable = self.lockable.clone();
        lockable.retain(|lockable| lockable.row_id == row_id);
        for Lockable { user, relation, .. } in lockable {
            self.need(user, relation, Privileges::UPDATE, &[]);
            if relation == table.oid {
                self.apply_lock_policies(plan, row_id, user, table)?;
            }
        }
        Ok(())
    }

    /// Requires a privilege at each layer, on the columns that lead to these of the table.
    pub(super) fn need_to_write(
        &mut self,
        target: &Target,
        privilege: Privileges,
        positions: &[usize],
    ) {
        for layer in target.layers.iter().filter(|layer| layer.user != SUPERUSER) {
            let is_written = |column: &usize| {
                layer.positions[*column].is_some_and(|position| positions.contains(&position))
            };
            let columns: Vec<usize> = (0..layer.positions.len()).filter(is_written).collect();
            self.need(layer.user, layer.relation.oid, privilege, &columns);
        }
    }

    /// Applies the rules that depend on all of a writing statement, so it is called last. If the
    /// statement reads its target, the rules for reading hold too.
    pub(super) fn secure_write(
        &mut self,
        target: &Target,
        input: &mut Plan,
        modify: &mut Modify,
    ) -> Result<()> {
        let reads = modify.is_merge
            || modify.on_conflict.as_ref().is_some_and(|clause| !clause.arbiters.is_empty())
            || !self.scope.item(target.item).read.is_empty();
        if reads {
            for layer in &target.layers {
                if let Some(positions) = &layer.reads {
                    self.need(layer.user, layer.relation.oid, Privileges::SELECT, positions);
                }
            }
        }
        if modify.actions.iter().any(|action| action.write == Write::Delete) {
            self.need_to_write(target, Privileges::DELETE, &[]);
        }
        self.apply_write_policies(target, input, modify, reads)
    }
}
