//! The statements that are neither planned nor about transactions.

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
use crate::sql::ast::{Discard, Execute, Set, Statement};
use crate::types::Field;

impl Session {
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

    pub(super) fn utility(
        &mut self,
        prepared: &Prepared,
        statement: &Statement,
        planned: Option<Planned>,
    ) -> Result<Answer> {
        self.cx.note_start(statement, self.cx.statement_source());
        match statement {
            Statement::Lock(_)
            | Statement::Declare(crate::sql::ast::DeclareCursor { hold: false, .. }) => {
                self.require_block(statement.tag())?
            }
            Statement::Set(Set::Variable { local: true, .. }) => {
                self.warn_outside_block("SET LOCAL")
            }
            Statement::Set(Set::Transaction(_)) => self.warn_outside_block("SET TRANSACTION"),
            Statement::SetConstraints { .. } => self.warn_outside_block(statement.tag()),
            _ => {}
        }
        match statement {
            Statement::Discard(what) => self.discard(*what)?,
            Statement::Prepare { name, parameter_types, statement } => {
                self.cx.catalog.refresh(&self.cx.txn)?;
                let declared = parameter_types
                    .iter()
                    .map(|name| Ok(Binder::type_named(&self.cx, name)?.0))
                    .collect::<Result<_>>()?;
                self.prepare(
                    name,
                    Prepared::new(prepared.text.clone(), Some(Statement::Dml(statement.clone()))),
                    declared,
                    true,
                )?;
            }
            Statement::Deallocate(Some(name)) => {
                self.statement(name).map(|_| self.close_statement(name))?
            }
            Statement::Deallocate(None) => {
                self.statements.retain(|name, _| name.is_empty());
                self.cx.session.prepared_statements.clear();
            }
            Statement::Close(Some(name)) if self.portals.contains_key(name.as_str()) => {
                self.close_portal(name)
            }
            _ => {
                let executed = statement
                    .executed()
                    .map(|execute| self.resolve_execute(execute))
                    .transpose()?;
                return utility::run(
                    &mut self.cx,
                    statement,
                    &prepared.text,
                    executed.map(|(_, planned)| planned).or(planned),
                );
            }
        }
        Ok(Answer { tag: statement.tag().to_owned(), rows: Vec::new() })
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
        let plan =
            self.plan(&prepared)?.filter(|_| matches!(prepared.statement, Some(Statement::Dml(_))));
        Ok((
            prepared,
            (plan.ok_or_else(|| Error::unsupported("EXECUTE of a utility statement"))?, values),
        ))
    }
}
