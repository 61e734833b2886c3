//! Parsed statements, with their parameters, their result columns and their cached plans.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::reuse::{Known, MAX_TEXT_BYTES};
use super::{BlockState, Session};
use crate::commands::utility;
use crate::error::{Result, bail, error};
use crate::executor::{Compiled, Context, Inputs, StatementInfo};
use crate::runtime::{Budget, leave_worker};
use crate::sql::ast::{Dml, Statement};
use crate::types::{Field, Oid, Type};

/// Parsing and planning a longer text could keep other connections waiting.
const SHORT_TEXT_BYTES: usize = 1000;

/// A column of a result, as a client is told of it.
#[derive(Debug, Clone)]
pub struct Column {
    pub field: Field,
    /// The table and the position, if it is a table's column unchanged.
    pub origin: Option<(Oid, usize)>,
}

/// A parsed statement. It is planned again whenever its last plan no longer holds.
pub struct Prepared {
    /// The whole query string that it was part of, into which its errors point.
    pub text: Arc<str>,
    /// Its place in that text. `None` if it has all of it.
    pub(super) span: Option<Range<usize>>,
    /// `None` for an empty query.
    pub statement: Option<Statement>,
    pub parameters: Vec<Type>,
    plan: Mutex<Option<Arc<Compiled>>>,
    budget: Budget,
}

/// Parses or plans `text`, away from the worker if that could take long.
fn sized<T>(text: &str, work: impl FnOnce() -> T) -> T {
    if text.len() > SHORT_TEXT_BYTES { leave_worker(work) } else { work() }
}

impl Prepared {
    pub(super) fn new(text: Arc<str>, statement: Option<Statement>) -> Self {
        Self {
            text,
            span: None,
            statement,
            parameters: Vec::new(),
            plan: Mutex::default(),
            budget: Budget::default(),
        }
    }

    /// The statements of a simple query.
    pub fn parse_all(text: &Arc<str>) -> Result<Vec<Arc<Self>>> {
        let parsed = sized(text, || crate::sql::parse_spanned(text))?;
        let prepared = |(statement, span)| Self {
            span: Some(span),
            ..Self::new(text.clone(), Some(statement))
        };
        Ok(parsed.into_iter().map(prepared).map(Arc::new).collect())
    }

    pub(super) fn last_plan(&self) -> Option<Arc<Compiled>> {
        self.plan.lock().clone()
    }

    /// The part that is planned.
    pub(super) fn dml(&self) -> Option<&Dml> {
        self.statement.as_ref()?.planned()
    }

    pub(super) fn compile(
        &self,
        cx: &mut Context,
        dml: &Dml,
        parameters: &[Type],
        infers_parameters: bool,
    ) -> Result<Compiled> {
        let is_cursor = matches!(self.statement, Some(Statement::Declare(_)));
        sized(&self.text, || {
            Compiled::new(
                cx,
                dml,
                Inputs { parameters, infers_parameters, variables: None, is_cursor },
            )
        })
    }
}

impl Session {
    /// The Parse message. A declared type of zero is to be inferred.
    pub fn parse(&mut self, name: &str, text: Arc<str>, declared: &[Oid]) -> Result<()> {
        self.enter(&text, BlockState::Started);
        if name.is_empty() {
            self.close_statement(name);
        }
        if !name.is_empty() || text.len() > MAX_TEXT_BYTES || self.state == BlockState::Failed {
            return self.parse_anew(name, text, declared);
        }

        // No query has a zero byte, so this is no template's text.
        let key = format!("{text}\0{declared:?}");
        let is_worth_keeping = match self.reusable.get(&key) {
            Some(Known::Ready(prepared)) => {
                let prepared = prepared.clone();
                if self.is_current(&prepared)? {
                    self.statements.insert(String::new(), prepared);
                    return Ok(());
                }
                true
            }
            Some(_) => !crate::sql::has_string(&text),
            None => false,
        };
        self.parse_anew(name, text, declared)?;
        let prepared = self.statement(name)?;
        if is_worth_keeping && prepared.last_plan().is_some_and(|plan| plan.is_short) {
            self.reusable.put(key, Known::Ready(prepared));
        } else {
            self.reusable.put(key, Known::Once);
        }
        Ok(())
    }

    fn parse_anew(&mut self, name: &str, text: Arc<str>, declared: &[Oid]) -> Result<()> {
        let mut parsed = sized(&text, || crate::sql::parse(&text))?;
        if parsed.len() > 1 {
            bail!(SYNTAX_ERROR, "cannot insert multiple commands into a prepared statement");
        }

        if declared.iter().any(|&oid| oid >= Oid::FIRST_USER) {
            self.cx.catalog.refresh(&self.cx.txn)?;
        }
        let resolve = |&oid: &Oid| {
            let ty =
                if oid.0 == 0 { Some(Type::UNKNOWN) } else { self.cx.catalog.type_with_oid(oid) };
            ty.ok_or_else(|| {
                error!(
                    FEATURE_NOT_SUPPORTED,
                    "a parameter of the type with OID {oid} is not supported"
                )
            })
        };
        let declared = declared.iter().map(resolve).collect::<Result<_>>()?;
        self.prepare(name, Prepared::new(text, parsed.pop()), declared, false)
    }

    /// Plans a statement for the first time, which settles the types of its parameters.
    pub(super) fn infer(&mut self, prepared: &mut Prepared, declared: Vec<Type>) -> Result<()> {
        self.check_not_failed(prepared.statement.as_ref())?;
        let Some(dml) = prepared.dml() else {
            prepared.parameters = declared;
            return Ok(());
        };
        let plan = prepared.compile(&mut self.cx, dml, &declared, true)?;
        prepared.parameters = plan.parameters.clone();
        prepared.plan = Mutex::new(Some(Arc::new(plan)));
        Ok(())
    }

    /// Plans a statement and keeps it under `name`. `is_from_sql` tells PREPARE from the Parse
    /// message.
    pub(super) fn prepare(
        &mut self,
        name: &str,
        mut prepared: Prepared,
        declared: Vec<Type>,
        is_from_sql: bool,
    ) -> Result<()> {
        self.infer(&mut prepared, declared)?;
        if self.statements.contains_key(name) {
            bail!(DUPLICATE_PREPARED_STATEMENT, "prepared statement \"{name}\" already exists");
        }
        if !name.is_empty() {
            // A guess at the size of its syntax tree and its plan.
            prepared.budget.add(4096 + if is_from_sql { 0 } else { 16 * prepared.text.len() })?;
            prepared.budget.report()?;
            let info = StatementInfo {
                text: prepared.text.clone(),
                parameters: prepared.parameters.clone(),
                prepared_at: self.cx.statement.started_at,
                is_from_sql,
            };
            self.cx.session.prepared_statements.insert(name.to_owned(), info);
        }
        self.statements.insert(name.to_owned(), Arc::new(prepared));
        Ok(())
    }

    /// The statement that was prepared under this name.
    pub fn statement(&self, name: &str) -> Result<Arc<Prepared>> {
        self.statements.get(name).cloned().ok_or_else(|| match name {
            "" => error!(INVALID_SQL_STATEMENT_NAME, "unnamed prepared statement does not exist"),
            _ => error!(INVALID_SQL_STATEMENT_NAME, "prepared statement \"{name}\" does not exist"),
        })
    }

    pub fn close_statement(&mut self, name: &str) {
        self.statements.remove(name);
        self.cx.session.prepared_statements.remove(name);
    }

    /// A plan that is good now, with its locks taken. `None` if the statement has no planned part.
    pub(super) fn plan(&mut self, prepared: &Prepared) -> Result<Option<Arc<Compiled>>> {
        let Some(dml) = prepared.dml() else { return Ok(None) };
        let cached = prepared.last_plan();
        if let Some(cached) = &cached
            && cached.lock_if_valid(&mut self.cx)?
        {
            return Ok(Some(cached.clone()));
        }

        let plan = Arc::new(prepared.compile(&mut self.cx, dml, &prepared.parameters, false)?);
        let fields = |plan: &Compiled| {
            plan.query.columns.iter().map(|column| column.field.clone()).collect::<Vec<_>>()
        };
        if cached.is_some_and(|old| fields(&old) != fields(&plan)) {
            bail!(FEATURE_NOT_SUPPORTED, "cached plan must not change result type");
        }
        Ok(Some(prepared.plan.lock().insert(plan).clone()))
    }

    /// Describes a column to the client, which is told the base of a domain.
    fn column(&self, field: &Field, origin: Option<(Oid, usize)>) -> Column {
        let typmod = if field.ty.is_user_defined() {
            field.typmod.max(self.cx.catalog.base_typmod(field.ty))
        } else {
            field.typmod
        };
        // A client of a follower looks such a table up in the primary's catalog.
        let origin = match (origin, self.cx.follower()) {
            (Some((table, position)), Some(follower))
                if self.cx.settings.text("follow_routing") == "on" =>
            {
                follower.column_origin(table, position)
            }
            _ => origin,
        };
        Column { field: Field { name: field.name.clone(), ty: field.ty.base(), typmod }, origin }
    }

    /// Describes columns that are no table's.
    pub(super) fn plain_columns(&self, fields: Vec<Field>) -> Vec<Column> {
        fields.iter().map(|field| self.column(field, None)).collect()
    }

    /// The columns of the statement's last plan.
    fn planned_columns(&self, prepared: &Prepared) -> Option<Vec<Column>> {
        let plan = prepared.plan.lock();
        let columns = plan.as_ref()?.query.columns.iter();
        Some(columns.map(|column| self.column(&column.field, column.origin)).collect())
    }

    /// The columns of the result. `None` if the statement returns no rows.
    pub fn describe(&self, prepared: &Prepared) -> Result<Option<Vec<Column>>> {
        let columns = match &prepared.statement {
            None => None,
            Some(Statement::Dml(Dml::Query(_))) => self.planned_columns(prepared),
            Some(Statement::Dml(_)) => {
                self.planned_columns(prepared).filter(|columns| !columns.is_empty())
            }
            Some(Statement::Execute(execute)) => match self.statements.get(execute.name.as_str()) {
                Some(inner) if inner.dml().is_some() => self.describe(inner)?,
                _ => None,
            },
            Some(statement) => {
                utility::fields(&self.cx, statement).map(|fields| self.plain_columns(fields))
            }
        };
        if columns.is_some() {
            self.check_not_failed(prepared.statement.as_ref())?;
        }
        Ok(columns)
    }
}
