//! The statements that are neither planned nor about transactions.

use std::sync::Arc;

use super::portal::Progress;
use super::{Outcome, Portal, Prepared, Session, State};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::exec::{Compiled, ddl, evaluate_row, explain};
use crate::functions::Host;
use crate::plan::bind::{Binder, Clause};
use crate::settings::{DEFINITIONS, join_items};
use crate::sql::ast::{Discard, Execute, Set, SetValue, Statement};
use crate::storage::leave_worker;
use crate::types::{Field, Value};

impl Session {
    /// Returns the command tag.
    pub(super) fn utility(&mut self, prepared: &Prepared, statement: &Statement) -> Result<String> {
        let cx = &mut self.cx;
        match statement {
            Statement::Ddl(definition) => return leave_worker(|| ddl::execute(cx, definition)),
            Statement::Maintenance(maintenance) => leave_worker(|| ddl::maintain(cx, maintenance))?,
            Statement::Lock(lock) => {
                self.require_block("LOCK TABLE").and_then(|()| ddl::lock_tables(&mut self.cx, lock))?
            }
            Statement::Set(set) => self.set(set)?,
            Statement::Reset(Some(name)) => cx.set_setting(name, None, false)?,
            Statement::Reset(None) => cx.settings.reset_all(),
            Statement::SetConstraints { names, deferred } => {
                self.warn_outside_block("SET CONSTRAINTS");
                leave_worker(|| self.cx.set_constraints(names, *deferred))?;
            }
            Statement::Discard(what) => self.discard(*what)?,
            Statement::Listen(channel) => cx.listen(Some(channel.clone()), true),
            Statement::Unlisten(channel) => cx.listen(channel.clone(), false),
            Statement::Notify { channel, payload } => cx.queue_notification(channel, payload)?,
            Statement::Prepare { name, parameter_types, statement } => {
                let declared =
                    parameter_types.iter().map(|name| Ok(Binder::type_named(cx, name)?.0)).collect::<Result<_>>()?;
                self.prepare(
                    name,
                    Prepared::new(prepared.text.clone(), Some(Statement::Dml(statement.clone()))),
                    declared,
                )?;
            }
            Statement::Deallocate(Some(name)) => self.statement(name).map(|_| self.close_statement(name))?,
            Statement::Deallocate(None) => self.statements.retain(|name, _| name.is_empty()),
            Statement::Close(Some(name)) => self
                .portals
                .remove(name.as_str())
                .map(drop)
                .ok_or_else(|| error!(INVALID_CURSOR_NAME, "cursor \"{name}\" does not exist"))?,
            Statement::Close(None) => self.portals.clear(),
            _ => return Err(Error::unsupported(statement.tag())),
        }
        Ok(statement.tag().to_owned())
    }

    fn warn_outside_block(&mut self, command: &str) {
        if self.state == State::Started {
            self.cx
                .warn(SqlState::NO_ACTIVE_SQL_TRANSACTION, format!("{command} can only be used in transaction blocks"));
        }
    }

    fn set(&mut self, set: &Set) -> Result<()> {
        match set {
            Set::Variable { name, value, local } => {
                if *local {
                    self.warn_outside_block("SET LOCAL");
                }
                let text = match value {
                    SetValue::Default => None,
                    SetValue::Current => Some(self.cx.show_setting(name)?),
                    SetValue::List(items) => Some(join_items(name, items)?),
                };
                self.cx.set_setting(name, text.as_deref(), *local)
            }
            Set::Transaction(modes) => {
                self.warn_outside_block("SET TRANSACTION");
                self.set_modes("", *modes)
            }
            Set::SessionCharacteristics(modes) => self.set_modes("default_", *modes),
            Set::TransactionSnapshot(name) => self.cx.txn.import_snapshot(name, self.cx.catalog.database.0),
        }
    }

    fn discard(&mut self, what: Discard) -> Result<()> {
        if what == Discard::All {
            self.portals.clear();
            self.statements.clear();
            self.cx.settings.reset_all();
            self.cx.listen(None, false);
            self.cx.txn.unlock_session();
        }
        if matches!(what, Discard::All | Discard::Sequences) {
            self.cx.forget_sequences();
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
    ) -> Result<(Arc<Prepared>, Arc<Compiled>, Vec<Value>)> {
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
        let plan = self.plan(&prepared)?.filter(|_| matches!(prepared.statement, Some(Statement::Dml(_))));
        Ok((prepared, plan.ok_or_else(|| Error::unsupported("EXECUTE of a utility statement"))?, values))
    }

    /// EXPLAIN, SHOW and FETCH, whose rows are made at once.
    pub(super) fn report(
        &mut self,
        portal: &mut Portal,
        statement: &Statement,
        plan: Option<Arc<Compiled>>,
        parameters: Vec<Value>,
    ) -> Result<Outcome> {
        let mut tag = statement.tag().to_owned();
        let rows = match statement {
            Statement::Explain { options, statement } => {
                let (plan, parameters) = match (&**statement, plan) {
                    (Statement::Execute(execute), _) => {
                        self.resolve_execute(execute).map(|(_, plan, parameters)| (plan, parameters))?
                    }
                    (_, Some(plan)) => (plan, parameters),
                    _ => return Err(Error::unsupported(format!("EXPLAIN of {}", statement.tag()))),
                };
                explain::explain(&mut self.cx, options, plan, parameters)?
                    .into_iter()
                    .map(|line| vec![line.into()])
                    .collect()
            }
            Statement::Fetch(fetch) => {
                let (rows, count, formats) = self.fetch_cursor(fetch)?;
                tag = format!("{tag} {count}");
                if fetch.is_move {
                    return Ok(Outcome::Done(tag));
                }
                portal.formats = if portal.formats.is_empty() { formats } else { std::mem::take(&mut portal.formats) };
                rows
            }
            Statement::Show(Some(name)) => vec![vec![self.cx.show_setting(name)?.into()]],
            _ => DEFINITIONS
                .iter()
                .map(|setting| {
                    Ok(vec![
                        setting.name.into(),
                        self.cx.show_setting(setting.name)?.into(),
                        setting.description.into(),
                    ])
                })
                .collect::<Result<_>>()?,
        };
        portal.progress = Progress::Stored { rows: rows.into(), tag: Some(tag) };
        Ok(Outcome::Rows)
    }
}
