//! BEGIN, COMMIT, savepoints, and the transactions that consist of one recorded statement.

use std::sync::Arc;

use super::{BlockState, Prepared, Savepoint, Session, Work};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::sql::ast::{Discard, Statement, TransactionStatement};

fn refused_in_block(name: &str) -> Error {
    error!(ACTIVE_SQL_TRANSACTION, "{name} cannot run inside a transaction block")
}

impl Session {
    fn end(&mut self) {
        (self.state, self.work, self.generation) =
            (BlockState::Default, Work::None, self.generation + 1);
        self.savepoints.clear();
    }

    pub(super) async fn commit(&mut self) -> Result<()> {
        self.portals.clear();
        let outcome = crate::commands::transaction::commit(&mut self.cx).await;
        self.end();
        outcome
    }

    pub(super) fn rollback(&mut self) {
        self.portals.clear();
        self.cx.rollback();
        self.end();
    }

    pub(super) fn rollback_to(&mut self, index: usize) {
        self.savepoints.truncate(index + 1);
        let savepoint = &self.savepoints[index];
        self.portals.retain(|_, portal| portal.number < savepoint.first_portal);
        self.cx.rollback_to(&savepoint.mark);
        self.cx.transaction.savepoint_depth = index + 1;
    }

    pub(super) fn check_not_failed(&self, statement: Option<&Statement>) -> Result<()> {
        use TransactionStatement::{Commit, Prepare, Rollback, RollbackTo};
        if self.state == BlockState::Failed
            && !matches!(
                statement,
                None | Some(Statement::Transaction(
                    Commit { .. } | Rollback { .. } | RollbackTo(_) | Prepare(_)
                ))
            )
        {
            bail!(
                IN_FAILED_SQL_TRANSACTION,
                "current transaction is aborted, commands ignored until end of transaction block"
            );
        }
        Ok(())
    }

    pub(super) fn require_block(&self, command: &str) -> Result<()> {
        if self.state == BlockState::Started {
            bail!(NO_ACTIVE_SQL_TRANSACTION, "{command} can only be used in transaction blocks");
        }
        Ok(())
    }

    /// Counts a statement as the transaction's work. True if it has been recorded and is not to be
    /// run now.
    pub(super) fn admit(
        &mut self,
        prepared: &Arc<Prepared>,
        statement: &Statement,
    ) -> Result<bool> {
        let refusal = statement.refused_in_block();
        let is_no_work = matches!(
            statement,
            Statement::Set(_)
                | Statement::Reset(_)
                | Statement::Show(_)
                | Statement::Transaction(_)
        );
        let can_be_recorded = self.state == BlockState::InTransaction
            && !matches!(statement, Statement::Transaction(_) | Statement::Discard(Discard::All));
        let is_deferred = self.cx.settings.defers_ddl
            && matches!(statement, Statement::Ddl(ddl) if ddl.has_fixed_tag());
        match (&self.work, refusal) {
            (_, None) if is_no_work => {}
            (Work::SingleStatement(recorded), _) => {
                let name = recorded.statement.as_ref().map_or("", Statement::tag);
                return Err(error!(
                    ACTIVE_SQL_TRANSACTION,
                    "{name} must be the only statement of its transaction"
                )
                .hint("Commit the transaction to run it, then go on in a new one."));
            }
            (Work::None, _)
                if can_be_recorded
                    && self.savepoints.is_empty()
                    && (refusal.is_some() || is_deferred) =>
            {
                self.cx.txn.require_writable(statement.tag()).or_else(|error| {
                    if matches!(statement, Statement::Ddl(_)) { Err(error) } else { Ok(()) }
                })?;
                self.work = Work::SingleStatement(prepared.clone());
                return Ok(true);
            }
            _ if can_be_recorded && (refusal.is_some() || is_deferred) => {
                return Err(refused_in_block(refusal.unwrap_or(statement.tag())).hint(
                    "It can be the only statement of a transaction, and then runs at COMMIT.",
                ));
            }
            (_, Some(name)) if self.state != BlockState::Started => {
                return Err(refused_in_block(name));
            }
            (Work::Writes, _) => {}
            _ => {
                self.work = if self.cx.txn.has_writes()
                    || matches!(statement.tag(), "INSERT" | "UPDATE" | "DELETE" | "MERGE")
                {
                    Work::Writes
                } else {
                    Work::Reads
                }
            }
        }
        Ok(false)
    }

    fn warn_if_no_block(&mut self) {
        if !matches!(self.state, BlockState::InTransaction | BlockState::Failed) {
            self.cx
                .warn(SqlState::NO_ACTIVE_SQL_TRANSACTION, "there is no transaction in progress");
        }
    }

    /// Returns the command tag.
    pub(super) async fn control(
        &mut self,
        statement: &TransactionStatement,
    ) -> Result<&'static str> {
        use TransactionStatement::*;
        let (is_explicit, is_failed) = (
            matches!(self.state, BlockState::InTransaction | BlockState::Failed),
            self.state == BlockState::Failed,
        );
        match statement {
            Begin { modes, is_start: _ } => {
                if is_explicit {
                    self.cx.warn(
                        SqlState::ACTIVE_SQL_TRANSACTION,
                        "there is already a transaction in progress",
                    );
                }
                self.state = BlockState::InTransaction;
                crate::commands::set::set_modes(&mut self.cx, "", *modes)?;
            }
            Commit { chain: true }
            | Rollback { chain: true }
            | Savepoint(_)
            | Release(_)
            | RollbackTo(_)
                if !is_explicit =>
            {
                let name = match statement {
                    Release(_) => "RELEASE SAVEPOINT".to_owned(),
                    RollbackTo(_) => "ROLLBACK TO SAVEPOINT".to_owned(),
                    Savepoint(_) => "SAVEPOINT".to_owned(),
                    _ => format!("{} AND CHAIN", statement.tag()),
                };
                bail!(NO_ACTIVE_SQL_TRANSACTION, "{name} can only be used in transaction blocks");
            }
            Commit { chain } | Rollback { chain } => {
                self.warn_if_no_block();
                let characteristics = self.cx.txn.characteristics;
                if is_failed || matches!(statement, Rollback { .. }) {
                    self.rollback()
                } else {
                    self.commit_block().await?
                }
                if *chain {
                    self.cx.begin();
                    (self.state, self.cx.txn.characteristics) =
                        (BlockState::InTransaction, characteristics);
                }
                return Ok(if is_failed { "ROLLBACK" } else { statement.tag() });
            }
            Savepoint(_) | Prepare(_) if matches!(self.work, Work::SingleStatement(_)) => bail!(
                ACTIVE_SQL_TRANSACTION,
                "{} cannot follow a statement that must be alone in its transaction",
                statement.tag()
            ),
            Savepoint(name) => {
                self.savepoints.push(super::Savepoint {
                    name: name.clone(),
                    mark: self.cx.mark(),
                    first_portal: self.portal_count,
                });
                self.cx.transaction.savepoint_depth = self.savepoints.len();
            }
            Release(name) => {
                let (index, super::Savepoint { mark, .. }) = self.savepoint_named(name)?;
                self.cx.release(&mark.clone());
                self.savepoints.truncate(index);
                self.cx.transaction.savepoint_depth = index;
            }
            RollbackTo(name) => {
                self.rollback_to(self.savepoint_named(name)?.0);
                self.state = BlockState::InTransaction;
            }
            Prepare(_) if is_failed || self.state == BlockState::Started => {
                self.warn_if_no_block();
                self.rollback();
                return Ok("ROLLBACK");
            }
            Prepare(name) => {
                self.portals.clear();
                let outcome = crate::commands::transaction::prepare(&mut self.cx, name).await;
                self.end();
                outcome?;
            }
            CommitPrepared(name) | RollbackPrepared(name) => {
                self.cx.txn.require_writable(statement.tag())?;
                self.cx.catalog.refresh(&self.cx.txn)?;
                let all = self.cx.instance.engine.list_prepared();
                if let Some(prepared) = all.iter().find(|prepared| prepared.name == *name)
                    && self
                        .cx
                        .owner_of_prepared(prepared)
                        .is_none_or(|owner| owner.oid != self.cx.user())
                {
                    self.cx.require_superuser("finish another user's prepared transaction")?;
                }
                self.cx
                    .instance
                    .engine
                    .finish_prepared(
                        name,
                        self.cx.database().0,
                        matches!(statement, CommitPrepared(_)),
                    )
                    .await?;
            }
        }
        Ok(statement.tag())
    }

    fn savepoint_named(&self, name: &str) -> Result<(usize, &Savepoint)> {
        let found =
            self.savepoints.iter().enumerate().rfind(|(_, savepoint)| savepoint.name == name);
        found.ok_or_else(|| {
            error!(INVALID_SAVEPOINT_SPECIFICATION, "savepoint \"{name}\" does not exist")
        })
    }

    async fn commit_block(&mut self) -> Result<()> {
        let Work::SingleStatement(recorded) = std::mem::take(&mut self.work) else {
            return self.commit().await;
        };
        // The block holds nothing but settings, which the statement should see and which commit
        // with it.
        self.state = BlockState::Started;
        self.cx.txn.statement = recorded.text.clone();
        self.cx.statement.span = recorded.span.clone();
        let planned = self.plan(&recorded).map(|plan| plan.map(|plan| (plan, Vec::new())));
        let outcome = planned.and_then(|planned| {
            recorded
                .statement
                .as_ref()
                .map(|statement| self.utility(&recorded, statement, planned))
                .transpose()
        });
        outcome.map_err(|mut error| {
            error.offset_bytes = None;
            self.rollback();
            error
        })?;
        self.commit().await
    }
}
