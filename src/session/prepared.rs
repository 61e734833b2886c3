//! Parsed statements, with their parameters, their result columns and their cached plans.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Session, State};
use crate::error::{Result, bail, error};
use crate::exec::Compiled;
use crate::settings::canonical_name;
use crate::sql::ast::{Dml, Statement};
use crate::storage::leave_worker;
use crate::types::{Field, Oid, Type};

/// Parsing and planning a longer text could keep other connections waiting.
const SHORT_TEXT_BYTES: usize = 1000;

#[derive(Debug, Clone)]
pub struct Column {
    pub field: Field,
    /// The table and the position, if it is a table's column unchanged.
    pub origin: Option<(Oid, usize)>,
}

pub struct Prepared {
    /// The whole query string that it was part of, into which its errors point.
    pub text: Arc<str>,
    /// `None` for an empty query.
    pub statement: Option<Statement>,
    pub parameters: Vec<Type>,
    plan: Mutex<Option<Arc<Compiled>>>,
}

fn sized<T>(text: &str, work: impl FnOnce() -> T) -> T {
    if text.len() > SHORT_TEXT_BYTES { leave_worker(work) } else { work() }
}

impl Prepared {
    pub(super) fn new(text: Arc<str>, statement: Option<Statement>) -> Self {
        Self { text, statement, parameters: Vec::new(), plan: Mutex::default() }
    }

    /// The statements of a simple query.
    pub fn parse_all(text: &Arc<str>) -> Result<Vec<Arc<Self>>> {
        let parsed = sized(text, || crate::sql::parse(text))?;
        Ok(parsed.into_iter().map(|statement| Arc::new(Self::new(text.clone(), Some(statement)))).collect())
    }

    /// The part that is planned.
    pub(super) fn dml(&self) -> Option<&Dml> {
        let statement = self.statement.as_ref()?;
        match if let Statement::Explain { statement, .. } = statement { statement } else { statement } {
            Statement::Dml(dml) => Some(dml),
            Statement::Declare(cursor) => Some(&cursor.query),
            _ => None,
        }
    }
}

pub(super) fn columns_of(compiled: &Compiled) -> Vec<Column> {
    compiled.query.columns.iter().map(|column| Column { field: column.field.clone(), origin: column.origin }).collect()
}

pub(super) fn text_columns(names: &[&str]) -> Vec<Column> {
    names.iter().map(|&name| Column { field: Field::new(name, Type::TEXT), origin: None }).collect()
}

impl Session {
    /// The Parse message. A declared type of zero is to be inferred.
    pub fn parse(&mut self, name: &str, text: Arc<str>, declared: &[Type]) -> Result<()> {
        self.enter(&text, State::Started);
        if name.is_empty() {
            self.close_statement(name);
        }
        let mut parsed = sized(&text, || crate::sql::parse(&text))?;
        if parsed.len() > 1 {
            bail!(SYNTAX_ERROR, "cannot insert multiple commands into a prepared statement");
        }
        let declared: Vec<Type> = declared.iter().map(|&ty| if ty.0 == 0 { Type::UNKNOWN } else { ty }).collect();
        self.prepare(name, Prepared::new(text, parsed.pop()), declared)
    }

    pub(super) fn prepare(&mut self, name: &str, mut prepared: Prepared, declared: Vec<Type>) -> Result<()> {
        self.check_not_failed(prepared.statement.as_ref())?;
        if let Some(ty) = declared.iter().find(|ty| !ty.is_builtin() && !ty.is_user_defined()) {
            bail!(FEATURE_NOT_SUPPORTED, "a parameter of the type with OID {} is not supported", ty.0);
        }
        let plan = prepared
            .dml()
            .map(|dml| sized(&prepared.text, || Compiled::new(&mut self.cx, dml, &declared, true)))
            .transpose()?;
        prepared.parameters = plan.as_ref().map_or(declared, |plan| plan.parameters.clone());
        prepared.plan = Mutex::new(plan.map(Arc::new));
        if self.statements.contains_key(name) {
            bail!(DUPLICATE_PREPARED_STATEMENT, "prepared statement \"{name}\" already exists");
        }
        self.statements.insert(name.to_owned(), Arc::new(prepared));
        Ok(())
    }

    pub fn statement(&self, name: &str) -> Result<Arc<Prepared>> {
        self.statements.get(name).cloned().ok_or_else(|| match name {
            "" => error!(INVALID_SQL_STATEMENT_NAME, "unnamed prepared statement does not exist"),
            _ => error!(INVALID_SQL_STATEMENT_NAME, "prepared statement \"{name}\" does not exist"),
        })
    }

    pub fn close_statement(&mut self, name: &str) {
        self.statements.remove(name);
    }

    /// A plan that is good now, with its locks taken.
    pub(super) fn plan(&mut self, prepared: &Prepared) -> Result<Option<Arc<Compiled>>> {
        let (Some(dml), cached) = (prepared.dml(), prepared.plan.lock().clone()) else { return Ok(None) };
        if let Some(cached) = &cached
            && cached.lock_if_valid(&mut self.cx)?
        {
            return Ok(Some(cached.clone()));
        }
        let plan = Arc::new(sized(&prepared.text, || Compiled::new(&mut self.cx, dml, &prepared.parameters, false))?);
        let fields = |plan: &Compiled| plan.query.columns.iter().map(|column| column.field.clone()).collect::<Vec<_>>();
        if cached.is_some_and(|old| fields(&old) != fields(&plan)) {
            bail!(FEATURE_NOT_SUPPORTED, "cached plan must not change result type");
        }
        Ok(Some(prepared.plan.lock().insert(plan).clone()))
    }

    /// The columns of the result. `None` if the statement returns no rows.
    pub fn describe(&self, prepared: &Prepared) -> Result<Option<Vec<Column>>> {
        let planned = || prepared.plan.lock().as_deref().map(columns_of);
        let columns = match &prepared.statement {
            Some(Statement::Dml(dml)) => {
                planned().filter(|columns| matches!(dml, Dml::Query(_)) || !columns.is_empty())
            }
            Some(Statement::Explain { .. }) => Some(text_columns(&["QUERY PLAN"])),
            Some(Statement::Show(Some(name))) => Some(text_columns(&[canonical_name(name)])),
            Some(Statement::Show(None)) => Some(text_columns(&["name", "setting", "description"])),
            Some(Statement::Execute(execute)) => self
                .statements
                .get(execute.name.as_str())
                .filter(|inner| inner.dml().is_some())
                .map_or(Ok(None), |inner| self.describe(inner))?,
            Some(Statement::Fetch(fetch)) if !fetch.is_move => {
                self.portals.get(fetch.cursor.as_str()).and_then(|cursor| cursor.plan.as_deref()).map(columns_of)
            }
            _ => None,
        };
        columns.as_ref().map(|_| self.check_not_failed(prepared.statement.as_ref())).transpose().map(|_| columns)
    }
}
