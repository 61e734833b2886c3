//! The privileges that a statement needs, and the policies that restrict its rows.
//!
//! What a view reads is checked as its owner.

use std::sync::Arc;

use super::Rewriter;
use super::scope::{Item, scanned_columns};
use super::target::Target;
use crate::catalog::*;
use crate::error::{Error, Result, bail, error};
use crate::plan::{Modify, Node, Plan, Recheck, RowCheck, Scan, Stage, Write};
use crate::types::{Oid, Type};

/// One of the relations that a write goes through, from the named view down to the table.
pub struct Layer {
    pub user: Oid,
    pub relation: Arc<Relation>,
    /// For each of its columns, the position in the table.
    pub positions: Vec<Option<usize>>,
    /// The columns that the view above reads of it.
    pub reads: Option<Vec<usize>>,
}

/// A test that all rows or just some must pass, with the name of its policy if that is restrictive.
type Test = (Option<Name>, Expr);

impl Rewriter<'_> {
    /// The role whose privileges count for the relations that are being rewritten.
    pub(super) fn checker(&self) -> Oid {
        self.owner.unwrap_or_else(|| self.session.search_path().user)
    }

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
        let user = self.checker();
        if user != SUPERUSER {
            self.lockable.extend(row_ids.iter().map(|&id| (id, user, relation)));
        }
    }

    /// The privilege to lock the rows of a scan. They must also pass the policies for updates.
    pub(super) fn secure_lock(
        &mut self,
        plan: &mut Plan,
        row_id: ColumnId,
        table: &Arc<Relation>,
    ) -> Result<()> {
        for (_, user, relation) in
            self.lockable.clone().into_iter().filter(|(id, ..)| *id == row_id)
        {
            self.need(user, relation, Privileges::UPDATE, &[]);
            if relation == table.oid && self.is_restricted(user, table) {
                self.restrict_scan(plan, row_id, |own, scan| {
                    own.conditions(user, table, scan, &[Privileges::UPDATE])
                })?;
            }
        }
        Ok(())
    }

    fn is_restricted(&mut self, user: Oid, table: &Relation) -> bool {
        let is_restricted = !self.only_checks && self.catalog().restricts_rows(user, table);
        if is_restricted && !self.session.settings().applies_policies {
            self.denial.get_or_insert(error!(
                INSUFFICIENT_PRIVILEGE,
                "query would be affected by row-level security policy for table \"{}\"", table.name
            ));
        }
        is_restricted
    }

    /// A scan that gives only the rows that policies let the user read.
    pub(super) fn secured_scan(&mut self, scan: Scan, table: &Arc<Relation>) -> Result<Plan> {
        let user = self.checker();
        if !self.is_restricted(user, table) {
            return Ok(Node::Scan(Box::new(scan)).over([]));
        }
        let conditions = self.conditions(user, table, &scan, &[Privileges::SELECT])?;
        Ok(Node::Scan(Box::new(scan)).over([]).filtered(conditions).behind_barrier())
    }

    fn restrict_scan(
        &mut self,
        plan: &mut Plan,
        row_id: ColumnId,
        mut conditions: impl FnMut(&mut Self, &Scan) -> Result<Vec<Expr>>,
    ) -> Result<()> {
        let mut outcome = Ok(());
        plan.rewrite_nodes(&mut |plan| {
            if let Node::Scan(scan) = &plan.node
                && scan.row_id == Some(row_id)
            {
                outcome = conditions(self, scan)
                    .map(|conditions| *plan = plan.take().filtered(conditions).behind_barrier());
            }
        });
        outcome
    }

    fn conditions(
        &mut self,
        user: Oid,
        table: &Arc<Relation>,
        scan: &Scan,
        commands: &[Privileges],
    ) -> Result<Vec<Expr>> {
        let tests = commands
            .iter()
            .map(|&command| self.tests(user, table, scan, command, false))
            .collect::<Result<Vec<_>>>()?;
        Ok(tests.into_iter().flatten().map(|(_, condition)| condition).collect())
    }

    /// One of the permissive policies must hold, and all of the restrictive ones.
    fn tests(
        &mut self,
        user: Oid,
        table: &Arc<Relation>,
        scan: &Scan,
        command: Privileges,
        is_for_new_row: bool,
    ) -> Result<Vec<Test>> {
        if self.open_policies.contains(&table.oid) {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "infinite recursion detected in policy for relation \"{}\"",
                table.name
            );
        }
        let roles = self.catalog().roles_of(user, true);
        let applies = |policy: &&Policy| {
            policy.commands.contains(command)
                && policy.roles.iter().any(|role| *role == EVERYONE || roles.contains(role))
        };
        let (mut permissive, mut tests) = (Vec::new(), Vec::new());
        for policy in table.policies.iter().filter(applies) {
            let Some(query) =
                policy.check.as_ref().filter(|_| is_for_new_row).or(policy.using.as_ref())
            else {
                continue;
            };
            let outer = self.owner.replace(user);
            self.open_policies.push(table.oid);
            let condition = self.policy_condition(query, table, scan)?;
            self.open_policies.pop();
            self.owner = outer;
            if policy.is_permissive {
                permissive.push(condition)
            } else {
                tests.push((Some(policy.name.clone()), condition))
            }
        }
        tests.insert(
            0,
            (
                None,
                if permissive.is_empty() {
                    Expr::constant(false, Type::BOOL)
                } else {
                    Expr::junction(Op::Or, permissive)
                },
            ),
        );
        Ok(tests)
    }

    /// It takes no privilege to read the table's own columns in it.
    fn policy_condition(
        &mut self,
        definition: &Definition,
        table: &Arc<Relation>,
        scan: &Scan,
    ) -> Result<Expr> {
        let Some(resolved::Projection { item, filter: Some(condition), .. }) =
            definition.projection()
        else {
            return Err(Error::internal("a policy that is not a filter"));
        };
        // A view that led here may be read again by the policy, as another role.
        let outer_views = std::mem::take(&mut self.open_views);
        let condition = self.within(definition, |own| {
            own.scope.declare_relation(
                item,
                table,
                Item { columns: scanned_columns(table, scan), ..Item::default() },
            );
            own.expr(condition)
        });
        self.open_views = outer_views;
        condition
    }

    /// `positions` are those in the table.
    pub(super) fn need_to_write(
        &mut self,
        target: &Target,
        privilege: Privileges,
        positions: &[usize],
    ) {
        for layer in target.layers.iter().filter(|layer| layer.user != SUPERUSER) {
            let own: Vec<usize> = (0..layer.positions.len())
                .filter(|&column| {
                    layer.positions[column].is_some_and(|position| positions.contains(&position))
                })
                .collect();
            self.need(layer.user, layer.relation.oid, privilege, &own);
        }
    }

    /// To be called when all of a writing statement has been rewritten. If it reads its target, the
    /// rules for reading hold too.
    pub(super) fn secure_write(
        &mut self,
        target: &Target,
        input: &mut Plan,
        modify: &mut Modify,
    ) -> Result<()> {
        let reads = modify.is_merge
            || modify.on_conflict.as_ref().is_some_and(|clause| !clause.arbiters.is_empty())
            || !self.scope.item(target.item).read.is_empty();
        for layer in target.layers.iter().filter(|_| reads) {
            layer.reads.iter().for_each(|positions| {
                self.need(layer.user, layer.relation.oid, Privileges::SELECT, positions)
            });
        }
        if modify.actions.iter().any(|action| action.write == Write::Delete) {
            self.need_to_write(target, Privileges::DELETE, &[]);
        }
        let (user, table) = (target.layers[0].user, &target.table);
        if !self.is_restricted(user, table) {
            return Ok(());
        }
        let (mut filtering, mut checking) =
            (Vec::from_iter(reads.then_some(Privileges::SELECT)), Vec::new());
        for action in
            modify.actions.iter().chain(modify.on_conflict.iter().map(|clause| &clause.action))
        {
            let (command, stage) = match action.write {
                Write::Nothing => continue,
                Write::Insert(_) => (Privileges::INSERT, Stage::Inserted),
                Write::Update(_) => (Privileges::UPDATE, Stage::Updated),
                Write::Delete => (Privileges::DELETE, Stage::ToDelete),
            };
            if command != Privileges::DELETE {
                checking.push((stage, command, true));
                checking.extend(
                    (reads && !(modify.is_merge && stage == Stage::Inserted)).then_some((
                        stage,
                        Privileges::SELECT,
                        false,
                    )),
                );
            }
            // MERGE and ON CONFLICT fail on a row that they may not change, where the others pass
            // over it.
            match stage {
                Stage::Inserted => {}
                _ if !modify.is_merge && modify.on_conflict.is_none() => filtering.push(command),
                Stage::Updated => checking.extend([
                    (Stage::ToUpdate, command, false),
                    (Stage::ToUpdate, Privileges::SELECT, false),
                ]),
                _ => checking.push((stage, command, false)),
            }
        }
        for (stage, command, is_for_new_row) in checking {
            let tests = self.tests(user, table, &target.scan, command, is_for_new_row)?;
            modify.checks.extend(tests.into_iter().map(|(name, condition)| RowCheck {
                stage,
                name,
                condition,
            }));
        }
        self.restrict_scan(input, modify.target.row_id, |own, scan| {
            let conditions = own.conditions(user, table, scan, &filtering)?;
            modify.recheck.splice(0..0, conditions.iter().cloned().map(Recheck::Require));
            Ok(conditions)
        })
    }
}
