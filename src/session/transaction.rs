//! BEGIN, COMMIT, savepoints, and the transactions that consist of one recorded statement.
//!
//! Some statements, such as CREATE DATABASE, cannot be part of a larger transaction. If one is the
//! first work of a block, it is *recorded* and not run. COMMIT then runs it, and the block takes no
//! other work meanwhile.

use std::sync::Arc;

use super::{BlockState, Prepared, Savepoint, Session, Work};
use crate::catalog::Name;
use crate::commands;
use crate::error::{Error, Result, SqlState, bail, error};
use crate::sql::ast::{Discard, Statement, TransactionStatement};

fn refused_in_block(name: &str) -> Error {
    error!(ACTIVE_SQL_TRANSACTION, "{name} cannot run inside a transaction block")
}

impl Session {
    fn end(&mut self) {
        self.state = BlockState::Default;
        self.work = Work::None;
        self.generation += 1;
        self.savepoints.clear();
    }

    pub(super) async fn commit(&mut self) -> Result<()> {
        self.portals.clear();
        let outcome = commands::transaction::commit(&mut self.cx).await;
        self.end();
        outcome
    }

    pub(super) fn rollback(&mut self) {
        self.portals.clear();
        self.cx.rollback();
        self.end();
    }

    /// Rolls back to the savepoint at `index`, which stays.
    pub(super) fn rollback_to(&mut self, index: usize) {
        self.savepoints.truncate(index + 1);
        let savepoint = &self.savepoints[index];
        self.portals.retain(|_, portal| portal.number < savepoint.first_portal);
        self.cx.rollback_to(&savepoint.subtransaction);
        self.cx.transaction.savepoint_depth = index + 1;
    }

    /// In a failed block, refuses all but the statements that can end the failure.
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

    /// Refuses a command that would have no effect as a transaction of its own.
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
        if is_no_work && refusal.is_none() {
            return Ok(false);
        }
        if let Work::SingleStatement(recorded) = &self.work {
            let name = recorded.statement.as_ref().map_or("", Statement::tag);
            return Err(error!(
                ACTIVE_SQL_TRANSACTION,
                "{name} must be the only statement of its transaction"
            )
            .hint("Commit the transaction to run it, then go on in a new one."));
        }

        let can_be_recorded = self.state == BlockState::InTransaction
            && !matches!(statement, Statement::Transaction(_) | Statement::Discard(Discard::All));
        let is_deferred = self.cx.settings.defers_ddl
            && matches!(statement, Statement::Ddl(ddl) if ddl.has_fixed_tag());
        if can_be_recorded && (refusal.is_some() || is_deferred) {
            self.record(prepared, statement)?;
            return Ok(true);
        }
        if let Some(name) = refusal
            && self.state != BlockState::Started
        {
            return Err(refused_in_block(name));
        }

        let writes = matches!(self.work, Work::Writes)
            || self.cx.txn.has_writes()
            || matches!(statement.tag(), "INSERT" | "UPDATE" | "DELETE" | "MERGE");
        self.work = if writes { Work::Writes } else { Work::Reads };
        Ok(false)
    }

    /// Keeps a statement for COMMIT to run, if the block has done nothing else.
    fn record(&mut self, prepared: &Arc<Prepared>, statement: &Statement) -> Result<()> {
        if !matches!(self.work, Work::None) || !self.savepoints.is_empty() {
            let name = statement.refused_in_block().unwrap_or(statement.tag());
            return Err(refused_in_block(name)
                .hint("It can be the only statement of a transaction, and then runs at COMMIT."));
        }
        if let Statement::Ddl(_) = statement {
            self.cx.txn.require_writable(statement.tag())?;
        }
        self.work = Work::SingleStatement(prepared.clone());
        Ok(())
    }

    fn is_in_explicit_block(&self) -> bool {
        matches!(self.state, BlockState::InTransaction | BlockState::Failed)
    }

    fn warn_if_no_block(&mut self) {
        if !self.is_in_explicit_block() {
            self.cx
                .warn(SqlState::NO_ACTIVE_SQL_TRANSACTION, "there is no transaction in progress");
        }
    }

    /// Runs a statement about the transaction, and returns the command tag.
    pub(super) async fn control(
        &mut self,
        statement: &TransactionStatement,
    ) -> Result<&'static str> {
        use TransactionStatement::*;
        self.check_control(statement)?;
        let is_failed = self.state == BlockState::Failed;
        match statement {
            Begin { modes, is_start: _ } => {
                if self.is_in_explicit_block() {
                    self.cx.warn(
                        SqlState::ACTIVE_SQL_TRANSACTION,
                        "there is already a transaction in progress",
                    );
                }
                self.state = BlockState::InTransaction;
                commands::set::set_modes(&mut self.cx, "", *modes)?;
            }
            Commit { chain } | Rollback { chain } => {
                self.warn_if_no_block();
                let characteristics = self.cx.txn.characteristics;
                if is_failed || matches!(statement, Rollback { .. }) {
                    self.rollback();
                } else {
                    self.commit_block().await?;
                }
                if *chain {
                    self.cx.begin();
                    self.cx.txn.characteristics = characteristics;
                    self.state = BlockState::InTransaction;
                }
                if is_failed {
                    return Ok("ROLLBACK");
                }
            }
            Savepoint(name) => self.add_savepoint(name),
            Release(name) => self.release(self.savepoint_named(name)?),
            RollbackTo(name) => {
                self.rollback_to(self.savepoint_named(name)?);
                self.state = BlockState::InTransaction;
            }
            Prepare(_) if is_failed || self.state == BlockState::Started => {
                self.warn_if_no_block();
                self.rollback();
                return Ok("ROLLBACK");
            }
            Prepare(name) => {
                self.portals.clear();
                let outcome = commands::transaction::prepare(&mut self.cx, name).await;
                self.end();
                outcome?;
            }
            CommitPrepared(name) | RollbackPrepared(name) => {
                self.cx.txn.require_writable(statement.tag())?;
                self.finish_prepared(name, matches!(statement, CommitPrepared(_))).await?;
            }
        }
        Ok(statement.tag())
    }

    /// Refuses a statement about the transaction that does not fit its state.
    fn check_control(&self, statement: &TransactionStatement) -> Result<()> {
        use TransactionStatement::*;
        let needs_block = match statement {
            Commit { chain: true } => Some("COMMIT AND CHAIN"),
            Rollback { chain: true } => Some("ROLLBACK AND CHAIN"),
            Savepoint(_) => Some("SAVEPOINT"),
            Release(_) => Some("RELEASE SAVEPOINT"),
            RollbackTo(_) => Some("ROLLBACK TO SAVEPOINT"),
            _ => None,
        };
        if let Some(name) = needs_block
            && !self.is_in_explicit_block()
        {
            bail!(NO_ACTIVE_SQL_TRANSACTION, "{name} can only be used in transaction blocks");
        }
        if matches!((statement, &self.work), (Savepoint(_) | Prepare(_), Work::SingleStatement(_)))
        {
            bail!(
                ACTIVE_SQL_TRANSACTION,
                "{} cannot follow a statement that must be alone in its transaction",
                statement.tag()
            );
        }
        Ok(())
    }

    /// COMMIT PREPARED or ROLLBACK PREPARED, which are for the owner or a superuser.
    async fn finish_prepared(&mut self, name: &str, commits: bool) -> Result<()> {
        let cx = &mut self.cx;
        cx.catalog.refresh(&cx.txn)?;
        let all = cx.instance.engine.list_prepared();
        if let Some(prepared) = all.iter().find(|prepared| prepared.name == name)
            && cx.owner_of_prepared(prepared).is_none_or(|owner| owner.oid != cx.user())
        {
            cx.require_superuser("finish another user's prepared transaction")?;
        }
        let database = cx.database();
        cx.instance.engine.finish_prepared(name, database.0, commits).await
    }

    fn add_savepoint(&mut self, name: &Name) {
        self.savepoints.push(Savepoint {
            name: name.clone(),
            subtransaction: self.cx.mark(),
            first_portal: self.portal_count,
        });
        self.cx.transaction.savepoint_depth = self.savepoints.len();
    }

    /// Forgets the savepoint at `index` and all later ones, and keeps their work.
    fn release(&mut self, index: usize) {
        self.cx.release(&self.savepoints[index].subtransaction);
        self.savepoints.truncate(index);
        self.cx.transaction.savepoint_depth = index;
    }

    /// The index of the latest savepoint with this name.
    fn savepoint_named(&self, name: &str) -> Result<usize> {
        let index = self.savepoints.iter().rposition(|savepoint| savepoint.name == name);
        index.ok_or_else(|| {
            error!(INVALID_SAVEPOINT_SPECIFICATION, "savepoint \"{name}\" does not exist")
        })
    }

    /// COMMIT, which first runs the recorded statement if there is one.
    async fn commit_block(&mut self) -> Result<()> {
        if let Work::SingleStatement(recorded) = std::mem::take(&mut self.work)
            && let Err(mut error) = self.run_recorded(&recorded)
        {
            // The position would be taken for one in the text of the COMMIT.
            error.offset_bytes = None;
            self.rollback();
            return Err(error);
        }
        self.commit().await
    }

    fn run_recorded(&mut self, recorded: &Prepared) -> Result<()> {
        // The block holds nothing but settings, which the statement should see and which commit
        // with it.
        self.state = BlockState::Started;
        self.cx.txn.statement = recorded.text.clone();
        self.cx.statement.span = recorded.span.clone();
        let planned = self.plan(recorded)?.map(|plan| (plan, Vec::new()));
        if let Some(statement) = &recorded.statement {
            self.utility(recorded, statement, planned)?;
        }
        Ok(())
    }
}
