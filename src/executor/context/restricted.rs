//! Security-restricted operations: upkeep that runs an owner's code in the session of someone who
//! did not ask for it.
//!
//! A superuser who refreshes a view or rebuilds an index calls the functions that its owner chose.
//! They run with the owner's privileges. That alone is not enough: a changed `search_path`, a
//! temporary table that hides a real one or a deferred trigger would all act later, with the
//! privileges of the session. So the code may leave nothing behind.

use crate::catalog::Object;
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::sql::ast::Statement;
use crate::types::Oid;

impl Context {
    pub fn owner_of(&self, object: Oid) -> Oid {
        self.catalog.object(object).map_or(self.user(), Object::owner)
    }

    /// Does work as a security-restricted operation.
    pub fn maintain_as<T>(
        &mut self,
        owner: Oid,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let settings = self.settings.clone();
        let characteristics = self.txn.characteristics;
        let constraint_modes = self.transaction.pending.modes.clone();
        let first_cursor = self.session.cursors.opened_count();
        // Set aside, so that the owner's SET CONSTRAINTS cannot run the session's own.
        let waiting = std::mem::take(&mut self.transaction.pending.deferred);
        let was_restricted = std::mem::replace(&mut self.statement.is_restricted, true);

        let outcome = self.as_owner(owner, work);

        self.statement.is_restricted = was_restricted;
        self.settings = settings;
        self.txn.characteristics = characteristics;
        self.transaction.pending.modes = constraint_modes;
        self.session.cursors.close_since(first_cursor);
        self.transaction.pending.deferred = waiting;
        outcome
    }

    /// For DDL that checks or rewrites the rows of an owner's table. This can only ever lower the
    /// privileges: the expression may be the user's own, as when a domain that the table uses gets
    /// a constraint.
    pub fn scan_as<T>(
        &mut self,
        owner: Oid,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if self.user() != owner && self.catalog.acts_as(self.user(), owner) {
            self.maintain_as(owner, work)
        } else {
            work(self)
        }
    }

    /// `action` follows the word "cannot".
    pub fn check_unrestricted(&self, action: &str) -> Result<()> {
        if self.statement.is_restricted {
            bail!(INSUFFICIENT_PRIVILEGE, "cannot {action} within security-restricted operation");
        }
        Ok(())
    }

    /// Refuses the statements whose effect on the session could not be undone.
    pub fn check_statement_unrestricted(&self, statement: &Statement) -> Result<()> {
        let action = match statement {
            Statement::Declare(cursor) if cursor.hold => "create a cursor WITH HOLD",
            Statement::Close(_) => "execute CLOSE",
            Statement::Listen(_) => "execute LISTEN",
            Statement::Unlisten(_) => "execute UNLISTEN",
            Statement::Prepare { .. } => "execute PREPARE",
            Statement::Deallocate(_) => "execute DEALLOCATE",
            Statement::Discard(_) => "execute DISCARD",
            _ => return Ok(()),
        };
        self.check_unrestricted(action)
    }
}
