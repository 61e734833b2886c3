//! What a session may do in a database that follows a primary.

use std::sync::Arc;
use std::time::Duration;

use super::Context;
use crate::error::{Error, Result, bail, error};
use crate::executor::Compiled;
use crate::instance::replica::{LeftBehind, Reading, Replica};
use crate::txn::Isolation;
use crate::types::Oid;

impl Context {
    pub fn replica(&self) -> Option<&Arc<dyn Replica>> {
        self.instance.replica.get().filter(|replica| {
            !self.session.is_ingest && replica.database() == Some(self.database())
        })
    }

    pub fn take_reading(&mut self, Reading { snapshot, mirrors }: Reading) {
        (self.txn.boundary, self.transaction.mirrors) = (Some(snapshot), Some(mirrors));
    }

    /// Makes sure that the statement at hand has a boundary to read at.
    pub async fn await_reading(&mut self) -> Result<()> {
        let Some(replica) = self.replica().filter(|_| self.transaction.mirrors.is_none()).cloned()
        else {
            return Ok(());
        };
        if self.txn.characteristics.isolation == Isolation::Serializable {
            return Err(Error::unsupported("SERIALIZABLE in a database that follows a primary")
                .hint("Use REPEATABLE READ, or turn follow_routing on."));
        }
        let (is_exact, interrupt) =
            (self.settings.text("follow_freshness") == "exact", self.backend.interrupt.clone());
        let interrupted = async {
            loop {
                interrupt.park_task(None).await?;
            }
        };
        let reading = tokio::select! {
            reading = replica.reading(is_exact, self.txn.boundary.clone(), self.follow_limit()) => reading,
            error = interrupted => error,
        };
        reading.map(|reading| self.take_reading(reading))
    }

    pub fn follow_limit(&self) -> Duration {
        Duration::from_millis(self.settings.number("follow_max_wait") as u64)
    }

    /// Only REPEATABLE READ keeps its boundary from one request to the next.
    pub fn end_reading(&mut self, keeps_boundary: bool) {
        self.transaction.mirrors = None;
        self.txn.boundary.take_if(|_| {
            !keeps_boundary || self.txn.characteristics.isolation < Isolation::RepeatableRead
        });
    }

    pub fn stored_tables<'a>(&'a self, plan: &'a Compiled) -> impl Iterator<Item = Oid> + 'a {
        plan.locks.iter().map(|(oid, _)| *oid).filter(|&oid| {
            self.catalog.find_relation(oid).is_some_and(|relation| relation.is_stored())
        })
    }

    /// The primary's privileges stand in for the local ones.
    pub fn check_mirrored(&self, plan: &Compiled) -> Result<()> {
        let user = self
            .session
            .primary_role
            .clone()
            .unwrap_or_else(|| self.catalog.role_name(self.user()));
        for (oid, _) in &plan.locks {
            let table = self.catalog.relation(*oid)?;
            if !table.is_stored() {
                self.require(*oid, crate::catalog::Privileges::SELECT)?;
                continue;
            }
            let (mirrors, boundary) =
                self.transaction.mirrors.as_ref().zip(self.txn.boundary.as_ref()).unzip();
            let Some(mirror) = mirrors
                .and_then(|mirrors| mirrors.tables.get(oid))
                .filter(|mirror| boundary.is_some_and(|at| at.lsn >= mirror.since))
            else {
                return Err(error!(
                    OBJECT_NOT_IN_PREREQUISITE_STATE,
                    "table \"{}\" is not in step with the primary", table.name
                )
                .hint("The view hyrax_follow tells why."));
            };
            if !mirror.readers.contains(user.as_str()) {
                bail!(INSUFFICIENT_PRIVILEGE, "permission denied for table {}", table.name);
            }
        }
        Ok(())
    }

    pub fn stop_following(&mut self, is_forced: bool) -> Result<()> {
        self.require_superuser("stop following")?;
        let Some(replica) =
            self.instance.replica.get().filter(|replica| replica.database().is_some()).cloned()
        else {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "this server follows no primary")
        };
        for LeftBehind { kind, name, reason } in replica.stop(is_forced, &self.backend.interrupt)? {
            self.warn(
                crate::error::SqlState::WARNING,
                format!("{kind} {name} is left behind: {reason}"),
            );
        }
        Ok(())
    }
}
