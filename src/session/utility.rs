//! The statements that are neither planned nor about transactions. Those that change the session's
//! own statements and portals are run here, and the others by `commands`.

use std::sync::Arc;

use super::portal::Progress;
use super::{BlockState, Outcome, Portal, Prepared, Session};
use crate::commands::utility::Answer;
use crate::commands::{ddl, utility};
use crate::error::{Error, Result, SqlState, bail};
use crate::executor::{Planned, evaluate_row};
use crate::functions::SessionHost;
use crate::plan::bind::{Binder, Clause};
use crate::runtime::leave_worker;
use crate::sql::ast::{DeclareCursor, Discard, Execute, Set, Statement};
use crate::types::Field;

impl Session {
    /// Runs the statement, and leaves its rows in the portal if it has any.
    pub(super) fn start_utility(
        &mut self,
        portal: &mut Portal,
        statement: &Statement,
        planned: Option<Planned>,
    ) -> Result<Outcome> {
        let has_rows = utility::fields(&self.cx, statement).is_some();
        let Answer { tag, rows } = self.utility(&portal.prepared, statement, planned)?;
        if let (Statement::Fetch(fetch), []) = (statement, &portal.formats[..]) {
            portal.formats.push(self.cx.session.cursors.get(&fetch.cursor)?.is_binary);
        }
        if !has_rows {
            return Ok(Outcome::Done(tag));
        }
        portal.progress = Progress::Stored { rows: rows.into(), tag: Some(tag) };
        Ok(Outcome::Rows)
    }

    /// `planned` is the plan of the statement's query, if it has one, as DECLARE and EXPLAIN do.
    pub(super) fn utility(
        &mut self,
        prepared: &Prepared,
        statement: &Statement,
        mut planned: Option<Planned>,
    ) -> Result<Answer> {
        self.cx.note_start(statement, self.cx.statement_source());
        self.check_block(statement)?;
        match statement {
            Statement::Discard(what) => self.discard(*what)?,
            Statement::Prepare { name, parameter_types, statement } => {
                self.cx.catalog.refresh(&self.cx.txn)?;
                let declared = parameter_types
                    .iter()
                    .map(|name| Ok(Binder::type_named(&self.cx, name)?.0))
                    .collect::<Result<_>>()?;
                let inner =
                    Prepared::new(prepared.text.clone(), Some(Statement::Dml(statement.clone())));
                self.prepare(name, inner, declared, true)?;
            }
            Statement::Deallocate(Some(name)) => {
                self.statement(name)?;
                self.close_statement(name);
            }
            Statement::Deallocate(None) => {
                self.statements.retain(|name, _| name.is_empty());
                self.cx.session.prepared_statements.clear();
            }
            Statement::Close(Some(name)) if self.portals.contains_key(name.as_str()) => {
                self.close_portal(name)
            }
            _ => {
                if let Some(execute) = statement.executed() {
                    planned = Some(self.resolve_execute(execute)?.1);
                }
                return utility::run(&mut self.cx, statement, &prepared.text, planned);
            }
        }
        Ok(Answer { tag: statement.tag().to_owned(), rows: Vec::new() })
    }

    /// Refuses, or warns of, a statement whose effect would end with it because it is in no block.
    fn check_block(&mut self, statement: &Statement) -> Result<()> {
        match statement {
            Statement::Lock(_) | Statement::Declare(DeclareCursor { hold: false, .. }) => {
                self.require_block(statement.tag())?
            }
            Statement::Set(Set::Variable { local: true, .. }) => {
                self.warn_outside_block("SET LOCAL")
            }
            Statement::Set(Set::Transaction(_)) => self.warn_outside_block("SET TRANSACTION"),
            Statement::SetConstraints { .. } => self.warn_outside_block(statement.tag()),
            _ => {}
        }
        Ok(())
    }

    fn warn_outside_block(&mut self, command: &str) {
        if self.state == BlockState::Started {
            self.cx.warn(
                SqlState::NO_ACTIVE_SQL_TRANSACTION,
                format!("{command} can only be used in transaction blocks"),
            );
        }
    }

    fn discard(&mut self, what: Discard) -> Result<()> {
        if what == Discard::All {
            self.portals.clear();
            self.cx.session.cursors.close(None)?;
            self.statements.clear();
            self.cx.session.prepared_statements.clear();
            self.cx.set_setting("session_authorization", None, false)?;
            self.cx.settings.reset_all();
            self.cx.listen(None, false);
            self.cx.txn.unlock_session();
        }
        if matches!(what, Discard::All | Discard::Sequences) {
            self.cx.session.sequences = Default::default();
        }
        // A plan is checked at each use, so discarding plans would change nothing.
        if matches!(what, Discard::All | Discard::Temp) {
            leave_worker(|| ddl::discard_temporary(&mut self.cx))
        } else {
            Ok(())
        }
    }

    /// The statement that EXECUTE names, its plan, and the values of its parameters.
    pub(super) fn resolve_execute(
        &mut self,
        Execute { name, arguments }: &Execute,
    ) -> Result<(Arc<Prepared>, Planned)> {
        let prepared = self.statement(name)?;
        if arguments.len() != prepared.parameters.len() {
            bail!(SYNTAX_ERROR, "wrong number of parameters for prepared statement \"{name}\"");
        }

        let mut values = Vec::new();
        for (argument, &ty) in arguments.iter().zip(&prepared.parameters) {
            let mut binder = Binder::new(&mut self.cx);
            let value = binder.row_expr(None, argument, Clause::standalone("EXECUTE parameter"))?;
            let value = binder.assign(value, &Field::new(format!("${}", values.len() + 1), ty))?;
            values.push(leave_worker(|| evaluate_row(&value, &[], &mut self.cx))?);
        }

        match (self.plan(&prepared)?, &prepared.statement) {
            (Some(plan), Some(Statement::Dml(_))) => Ok((prepared, (plan, values))),
            _ => Err(Error::unsupported("EXECUTE of a utility statement")),
        }
    }
}
