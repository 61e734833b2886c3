//! Row-level security: the policies that restrict which rows a statement reads and writes.
//!
//! The conditions of policies are put right above a table's scan, behind a barrier, so that no
//! function of the user's is tried on a hidden row.

use std::sync::Arc;

use super::Rewriter;
use super::scope::{Item, scanned_columns};
use super::target::Target;
use crate::catalog::{
    ColumnId, Definition, EVERYONE, Expr, Name, Op, Policy, Privileges, Relation, resolved,
};
use crate::error::{Error, Result, bail, error};
use crate::plan::{Modify, Node, Plan, Recheck, RowCheck, Scan, Stage, Write};
use crate::types::{Oid, Type};

/// A condition that a row must meet, with the name of its policy if that is restrictive.
type Test = (Option<Name>, Expr);

/// Which of a policy's two conditions is meant.
#[derive(Clone, Copy)]
enum PolicyClause {
    Using,
    /// USING stands in for it where a policy has none.
    WithCheck,
}

/// Whose policies apply to a write, by the commands that they are for.
struct WriteRules {
    /// A row that fails these is passed over.
    filters: Vec<Privileges>,
    /// A row that fails one of these makes the statement fail.
    checks: Vec<(Stage, Privileges, PolicyClause)>,
}

impl WriteRules {
    fn of(modify: &Modify, reads: bool) -> Self {
        use PolicyClause::{Using, WithCheck};

        let mut filters = Vec::new();
        let mut checks = Vec::new();
        if reads {
            filters.push(Privileges::SELECT);
        }
        // MERGE and ON CONFLICT fail on a row that they may not change, where the others pass over
        // it.
        let passes_over = !modify.is_merge && modify.on_conflict.is_none();
        let conflict_action = modify.on_conflict.iter().map(|clause| &clause.action);
        for action in modify.actions.iter().chain(conflict_action) {
            match action.write {
                Write::Nothing => {}
                Write::Insert(_) => {
                    checks.push((Stage::Inserted, Privileges::INSERT, WithCheck));
                    if reads && !modify.is_merge {
                        checks.push((Stage::Inserted, Privileges::SELECT, Using));
                    }
                }
                Write::Update(_) => {
                    checks.push((Stage::Updated, Privileges::UPDATE, WithCheck));
                    if reads {
                        checks.push((Stage::Updated, Privileges::SELECT, Using));
                    }
                    if passes_over {
                        filters.push(Privileges::UPDATE);
                    } else {
                        checks.push((Stage::ToUpdate, Privileges::UPDATE, Using));
                        checks.push((Stage::ToUpdate, Privileges::SELECT, Using));
                    }
                }
                Write::Delete if passes_over => filters.push(Privileges::DELETE),
                Write::Delete => checks.push((Stage::ToDelete, Privileges::DELETE, Using)),
            }
        }
        Self { filters, checks }
    }
}

impl Rewriter<'_> {
    /// Whether policies apply to this role. If so, and `row_security` is off, the statement is
    /// denied.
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
        let user = self.effective_user();
        if !self.is_restricted(user, table) {
            return Ok(Node::Scan(Box::new(scan)).over([]));
        }
        let conditions = self.conditions(user, table, &scan, &[Privileges::SELECT])?;
        Ok(Node::Scan(Box::new(scan)).over([]).filtered(conditions).behind_barrier())
    }

    /// Lets the scan with this row id give only rows that policies let the user update, as locking
    /// them requires.
    pub(super) fn apply_lock_policies(
        &mut self,
        plan: &mut Plan,
        row_id: ColumnId,
        user: Oid,
        table: &Arc<Relation>,
    ) -> Result<()> {
        if !self.is_restricted(user, table) {
            return Ok(());
        }
        self.restrict_scan(plan, row_id, |rewriter, scan| {
            rewriter.conditions(user, table, scan, &[Privileges::UPDATE])
        })
    }

    /// Finds the scan with this row id, and puts conditions and a barrier above it.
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

    /// The USING conditions of the policies for each of the commands.
    fn conditions(
        &mut self,
        user: Oid,
        table: &Arc<Relation>,
        scan: &Scan,
        commands: &[Privileges],
    ) -> Result<Vec<Expr>> {
        let mut conditions = Vec::new();
        for &command in commands {
            let tests = self.tests(user, table, scan, command, PolicyClause::Using)?;
            conditions.extend(tests.into_iter().map(|(_, condition)| condition));
        }
        Ok(conditions)
    }

    /// One of the permissive policies must hold, and all of the restrictive ones.
    fn tests(
        &mut self,
        user: Oid,
        table: &Arc<Relation>,
        scan: &Scan,
        command: Privileges,
        clause: PolicyClause,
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
        let mut permissive = Vec::new();
        let mut tests = Vec::new();
        for policy in table.policies.iter().filter(applies) {
            let definition = match clause {
                PolicyClause::Using => policy.using.as_ref(),
                PolicyClause::WithCheck => policy.check.as_ref().or(policy.using.as_ref()),
            };
            let Some(definition) = definition else { continue };
            let outer = self.owner.replace(user);
            self.open_policies.push(table.oid);
            let condition = self.policy_condition(definition, table, scan)?;
            self.open_policies.pop();
            self.owner = outer;
            if policy.is_permissive {
                permissive.push(condition)
            } else {
                tests.push((Some(policy.name.clone()), condition))
            }
        }

        let any_permits = if permissive.is_empty() {
            Expr::constant(false, Type::BOOL)
        } else {
            Expr::junction(Op::Or, permissive)
        };
        tests.insert(0, (None, any_permits));
        Ok(tests)
    }

    /// One policy's condition on the rows of a scan. It takes no privilege to read their columns.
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
        let condition = self.within(definition, |rewriter| {
            rewriter.scope.declare_relation(
                item,
                table,
                Item { columns: scanned_columns(table, scan), ..Item::default() },
            );
            rewriter.expr(condition)
        });
        self.open_views = outer_views;
        condition
    }

    /// Makes a write leave out the rows that policies hide from it, and fail on a row that they
    /// forbid. `reads` is whether the statement reads its target.
    pub(super) fn apply_write_policies(
        &mut self,
        target: &Target,
        input: &mut Plan,
        modify: &mut Modify,
        reads: bool,
    ) -> Result<()> {
        let user = target.layers[0].user;
        let table = &target.table;
        if !self.is_restricted(user, table) {
            return Ok(());
        }

        let WriteRules { filters, checks } = WriteRules::of(modify, reads);
        for (stage, command, clause) in checks {
            for (name, condition) in self.tests(user, table, &target.scan, command, clause)? {
                modify.checks.push(RowCheck { stage, name, condition });
            }
        }
        self.restrict_scan(input, modify.target.row_id, |rewriter, scan| {
            let conditions = rewriter.conditions(user, table, scan, &filters)?;
            modify.recheck.splice(0..0, conditions.iter().cloned().map(Recheck::Require));
            Ok(conditions)
        })
    }
}
