//! One call in progress: its variables, and running SQL that reads them.

use std::sync::Arc;

use super::Prepared;
use super::convert::convert;
use super::statement::Statement;
use crate::commands::utility;
use crate::error::{Error, Result, bail};
use crate::executor::cursor::Scroll;
use crate::executor::operator::Run;
use crate::executor::{Compiled, Context, Planned, Running};
use crate::sql::ast::procedural::{Fragment, Slot, Source};
use crate::sql::ast::{self, Dml};
use crate::types::{Field, Type, Value};

pub struct Frame<'a> {
    pub prepared: &'a Prepared,
    /// The value of each variable, by slot.
    pub values: Vec<Value>,
    /// The type of what each variable holds now.
    pub types: Vec<Type>,
    pub results: Vec<Value>,
    pub results_bytes: usize,
    pub result_fields: Option<Arc<[Field]>>,
    /// Set for a trigger whose returned row has no effect.
    pub ignores_result: bool,
    /// ROW_COUNT of GET DIAGNOSTICS.
    pub row_count: u64,
    /// The error that is being handled.
    pub caught: Option<Error>,
}

/// The result of a statement, which may still be running.
pub struct Rows {
    /// `None` if the statement returns no rows.
    pub fields: Option<Arc<[Field]>>,
    pub scroll: Scroll,
    /// Set if the statement has run to its end.
    pub count: Option<u64>,
}

impl<'a> Frame<'a> {
    /// `values` are those of the first variables. `listed` is the call's column definition list.
    pub fn new(
        prepared: &'a Prepared,
        mut values: Vec<Value>,
        listed: Option<Arc<[Field]>>,
    ) -> Self {
        values.resize(prepared.fields.len(), Value::Null);
        let types = prepared.fields.iter().map(|field| field.ty).collect();
        let result_fields = prepared.result_fields.clone().or(listed);
        Self {
            prepared,
            values,
            types,
            results: Vec::new(),
            results_bytes: 0,
            result_fields,
            ignores_result: false,
            row_count: 0,
            caught: None,
        }
    }

    /// Whether a variable takes the type of each value that it is given.
    pub fn is_dynamic(&self, slot: Slot) -> bool {
        matches!(self.prepared.fields[slot].ty, Type::RECORD | Type::UNKNOWN)
    }

    /// `None` unless the fragment is only an expression.
    pub fn evaluate_directly(
        &mut self,
        cx: &mut Context,
        fragment: &Fragment,
    ) -> Result<Option<(Value, Type)>> {
        let Some(statement) = self.plan(cx, fragment, false)? else { return Ok(None) };
        self.evaluate_expression(cx, &statement)
    }

    /// `None` unless the statement is only an expression.
    pub fn evaluate_expression(
        &mut self,
        cx: &mut Context,
        statement: &Statement,
    ) -> Result<Option<(Value, Type)>> {
        let Some(expression) = &statement.expression else { return Ok(None) };
        if let Some(denial) = &statement.compiled.denial {
            return Err(denial.clone());
        }

        // The run borrows the variables as its parameters, which saves copying them.
        let mut run = Run::new(Vec::new(), std::mem::take(&mut self.values), None);
        let value = run.eval(expression, cx);
        self.values = run.parameters;
        Ok(Some((value?, expression.ty)))
    }

    /// Returns a fragment's one value, which is null if it is a query that finds no row.
    pub fn evaluate(&mut self, cx: &mut Context, fragment: &Fragment) -> Result<(Value, Type)> {
        if let Some(result) = self.evaluate_directly(cx, fragment)? {
            return Ok(result);
        }
        let Rows { fields, mut scroll, .. } = self.start_static(cx, fragment)?;
        let [field] = fields.as_deref().unwrap_or_default() else {
            bail!(SYNTAX_ERROR, "query \"{}\" did not return exactly one column", fragment.text)
        };
        match (scroll.step(cx, true)?, scroll.step(cx, true)?) {
            (row, None) => Ok((row.and_then(|mut row| row.pop()).into(), field.ty)),
            _ => bail!(CARDINALITY_VIOLATION, "query returned more than one row"),
        }
    }

    pub fn evaluate_as(
        &mut self,
        cx: &mut Context,
        fragment: &Fragment,
        ty: Type,
    ) -> Result<Value> {
        let (value, from) = self.evaluate(cx, fragment)?;
        convert(cx, value, from, &Field::new("", ty))
    }

    pub fn holds(&mut self, cx: &mut Context, condition: &Fragment) -> Result<bool> {
        self.evaluate_as(cx, condition, Type::BOOL).map(|value| value.is_true())
    }

    /// Starts a statement that is written out in the body.
    pub fn start_static(&mut self, cx: &mut Context, fragment: &Fragment) -> Result<Rows> {
        let planned = self.planned(cx, fragment, false)?;
        cx.note_start(&fragment.statement, &fragment.text);
        self.start_statement(cx, &fragment.statement, planned)
    }

    /// Hands over each statement of a source in turn, with its plan, and returns what came of the
    /// last.
    pub fn with_statements<T>(
        &mut self,
        cx: &mut Context,
        source: &Source,
        is_cursor: bool,
        mut run: impl FnMut(&Self, &mut Context, &ast::Statement, Option<Planned>) -> Result<T>,
    ) -> Result<Option<T>> {
        let (text, arguments) = match source {
            Source::Dynamic { text, arguments } => (text, arguments),
            Source::Static(fragment) => {
                let planned = self.planned(cx, fragment, is_cursor)?;
                cx.note_start(&fragment.statement, &fragment.text);
                return run(self, cx, &fragment.statement, planned).map(Some);
            }
        };

        let Value::Text(text) = self.evaluate_as(cx, text, Type::TEXT)? else {
            bail!(NULL_VALUE_NOT_ALLOWED, "query string argument of EXECUTE is null")
        };
        let arguments: Vec<_> =
            arguments.iter().map(|argument| self.evaluate(cx, argument)).collect::<Result<_>>()?;
        let argument_values = arguments.iter().map(|(value, _)| value);
        let parameters: Vec<Value> = self.values.iter().chain(argument_values).cloned().collect();

        let mut last = None;
        for (statement, span) in crate::sql::parse_spanned(&text)? {
            let mut planned = None;
            if let Some(dml) = statement.planned() {
                let plan = self.compile(cx, dml, None, Some(&arguments), is_cursor)?;
                planned = Some((plan.compiled, parameters.clone()));
            }
            cx.note_start(&statement, &text[span]);
            last = Some(run(self, cx, &statement, planned)?);
        }
        Ok(last)
    }

    /// Starts a statement of the body, or runs the text of an EXECUTE, which may not commit.
    pub fn start(&mut self, cx: &mut Context, source: &Source) -> Result<Rows> {
        let is_dynamic = matches!(source, Source::Dynamic { .. });
        let may_commit = cx.statement.may_commit;
        cx.statement.may_commit = may_commit && !is_dynamic;
        let rows = self.with_statements(cx, source, false, |frame, cx, statement, planned| {
            // A later statement of the text must find this one done.
            let mut rows = frame.start_statement(cx, statement, planned)?;
            if is_dynamic {
                rows.scroll.read_all(cx)?;
            }
            Ok(rows)
        });
        cx.statement.may_commit = may_commit;
        Ok(rows?.unwrap_or(Rows {
            fields: None,
            scroll: Scroll::stored(Vec::new()),
            count: Some(0),
        }))
    }

    /// Starts a plan with the snapshot that the routine's volatility calls for.
    pub fn running(&self, cx: &mut Context, (compiled, parameters): Planned) -> Result<Running> {
        // A plain expression of a volatile routine has no view to lend, and yet all queries of this
        // call share one.
        if self.prepared.is_read_only && cx.statement.view.is_none() {
            cx.statement.view = Some(cx.txn.next_view()?);
        }
        if self.prepared.is_read_only
            && let Some(view) = cx.statement.view.clone()
        {
            return Running::start_in(cx, compiled, parameters, view, None);
        }
        Running::start(cx, compiled, parameters)
    }

    /// Starts a query, or runs a write to its end. `tag` is its command tag.
    pub fn start_planned(
        &self,
        cx: &mut Context,
        tag: &str,
        is_query: bool,
        planned: Planned,
    ) -> Result<Rows> {
        let Compiled { query, modifies, writing_command, .. } = &*planned.0;
        let modifies = *modifies;
        if self.prepared.is_read_only && (!is_query || modifies || writing_command.is_some()) {
            bail!(FEATURE_NOT_SUPPORTED, "{tag} is not allowed in a non-volatile function");
        }

        let fields = (is_query || !query.columns.is_empty())
            .then(|| query.columns.iter().map(|column| column.field.clone()).collect());
        let mut running = self.running(cx, planned)?;
        if !modifies {
            return Ok(Rows { fields, scroll: Scroll::new(running, 1), count: None });
        }

        let mut rows = Vec::new();
        running.pull(cx, |_, row| {
            if fields.is_some() {
                rows.push(row.values().cloned().collect());
            }
            Ok(true)
        })?;
        Ok(Rows { fields, scroll: Scroll::stored(rows), count: Some(running.row_count) })
    }

    fn start_statement(
        &self,
        cx: &mut Context,
        statement: &ast::Statement,
        planned: Option<Planned>,
    ) -> Result<Rows> {
        match (statement, planned) {
            (ast::Statement::Dml(dml), Some(planned)) => {
                self.start_planned(cx, dml.tag(), matches!(dml, Dml::Query(_)), planned)
            }
            _ if self.prepared.is_read_only => {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "{} is not allowed in a non-volatile function",
                    statement.tag()
                )
            }
            (ast::Statement::Transaction(_) | ast::Statement::Copy(_), _) => {
                bail!(FEATURE_NOT_SUPPORTED, "{} is not allowed in a function", statement.tag())
            }
            _ if statement.refused_in_block().is_some() => {
                bail!(
                    ACTIVE_SQL_TRANSACTION,
                    "{} cannot be executed from a function",
                    statement.tag()
                )
            }
            (_, planned) => {
                let fields = utility::fields(cx, statement).map(Into::into);
                let text = cx.txn.statement.clone();
                let answer = utility::run(cx, statement, &text, planned)?;
                // A tag such as `SELECT 3` ends in the count of rows.
                let tag_count = answer.tag.rsplit(' ').next().and_then(|word| word.parse().ok());
                let count = tag_count.unwrap_or(answer.rows.len() as u64);
                Ok(Rows { fields, scroll: Scroll::stored(answer.rows), count: Some(count) })
            }
        }
    }
}
