//! A session's calls of the [`FollowHook`], in a database that follows a primary.

use std::sync::Arc;

use super::Context;
use crate::catalog::Privileges;
use crate::error::{Result, SqlState, bail};
use crate::executor::Compiled;
use crate::instance::following::{FollowHook, LeftBehind};
use crate::sql::ast::Statement;
use crate::txn::Isolation;
use crate::types::Oid;

impl Context {
    /// The hook, if this session is a client of the followed database.
    pub fn follower(&self) -> Option<&Arc<dyn FollowHook>> {
        let hook = self.instance.follow_hook.get()?;
        (!self.session.is_ingest && hook.database() == Some(self.database())).then_some(hook)
    }

    /// The hook of a transaction that `is_on_follower`, which stays so if following stops.
    pub fn transaction_hook(&self) -> &dyn FollowHook {
        &**self.instance.follow_hook.get().expect("the transaction began on a follower")
    }

    /// Refuses what only the primary could run, and gives what may read the copy a boundary.
    pub async fn admit_on_follower(
        &mut self,
        statement: &Statement,
        plan: Option<&Compiled>,
    ) -> Result<()> {
        let mut may_read = self.transaction_hook().admit(statement)?;
        if let Some(plan) = plan {
            if let Some(command) = plan.writing_command {
                self.txn.require_writable(command)?;
            }
            may_read |= self.stored_tables(plan).next().is_some();
        }
        if may_read { self.await_boundary().await } else { Ok(()) }
    }

    /// Makes sure that the request at hand has a boundary to read at.
    pub async fn await_boundary(&mut self) -> Result<()> {
        if self.transaction.tables_in_step.is_none()
            && let Some(hook) = self.follower().cloned()
        {
            let tables = hook.await_boundary(&mut self.txn, &self.settings).await?;
            self.transaction.tables_in_step = Some(tables);
        }
        Ok(())
    }

    /// Ends a request. Only a block at REPEATABLE READ keeps its boundary for the next.
    pub fn release_boundary(&mut self, is_in_block: bool) {
        self.transaction.tables_in_step = None;
        if !is_in_block || self.txn.characteristics.isolation < Isolation::RepeatableRead {
            self.txn.boundary = None;
        }
    }

    /// The relations of a plan that have stored rows, as views and system catalogs have not.
    pub fn stored_tables<'a>(&'a self, plan: &'a Compiled) -> impl Iterator<Item = Oid> + 'a {
        plan.locks.iter().map(|(oid, _)| *oid).filter(|&oid| {
            self.catalog.find_relation(oid).is_some_and(|relation| relation.is_stored())
        })
    }

    /// Fails unless the plan may run on the copy. For stored tables, the primary's privileges stand
    /// in for the local ones.
    pub fn check_reads_on_follower(&self, plan: &Compiled) -> Result<()> {
        let user = match &self.session.primary_role {
            Some(role) => role.clone(),
            None => self.catalog.role_name(self.user()),
        };
        let in_step = self.transaction.tables_in_step.as_ref();
        for (oid, _) in &plan.locks {
            let table = self.catalog.relation(*oid)?;
            if table.is_stored() {
                self.transaction_hook().check_read(table, &user, &self.txn, in_step)?;
            } else {
                self.require(*oid, Privileges::SELECT)?;
            }
        }
        Ok(())
    }

    /// `hyrax_stop_following()`.
    pub fn stop_following(&mut self, is_forced: bool) -> Result<()> {
        self.require_superuser("stop following")?;
        let Some(hook) = self.instance.follower() else {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "this server follows no primary")
        };
        for LeftBehind { kind, name, reason } in hook.stop(is_forced, &self.backend.interrupt)? {
            self.warn(SqlState::WARNING, format!("{kind} {name} is left behind: {reason}"));
        }
        Ok(())
    }
}
