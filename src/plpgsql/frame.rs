//! One call in progress: its variables, and running SQL that reads them.

use std::cell::RefCell;
use std::sync::Arc;

use super::Prepared;
use super::convert::convert;
use crate::catalog::{Definition, Expr, Name};
use crate::commands::utility;
use crate::error::{Error, Result, bail, error};
use crate::executor::cursor::Scroll;
use crate::executor::operator::Run;
use crate::executor::{Compiled, Context, Inputs, Planned, Running};
use crate::plan::Node;
use crate::plan::bind::{Binder, Variable, Variables};
use crate::sql::ast::procedural::{Fragment, Precedence, Scope, Slot, Source};
use crate::sql::ast::{self, Dml};
use crate::types::{Field, Type, Value};

pub struct Frame<'a> {
    pub prepared: &'a Prepared,
    pub values: Vec<Value>,
    /// The type of what each variable holds now.
    pub types: Vec<Type>,
    pub results: Vec<Value>,
    pub results_bytes: usize,
    pub result_fields: Option<Arc<[Field]>>,
    pub ignores_result: bool,
    pub row_count: u64,
    /// The error that is being handled.
    pub caught: Option<Error>,
}

/// What a plan assumes of a variable whose type can change.
#[derive(PartialEq)]
pub struct Shape(Slot, Type, Option<Arc<[Field]>>);

/// A fragment's plan.
pub struct Statement {
    pub compiled: Arc<Compiled>,
    shapes: Vec<Shape>,
    /// Set if it is only an expression, which can be evaluated without a snapshot or operators.
    expression: Option<Expr>,
}

pub struct Rows {
    /// `None` if the statement returns no rows.
    pub fields: Option<Arc<[Field]>>,
    pub scroll: Scroll,
    /// Set if the statement has run to its end.
    pub count: Option<u64>,
}

/// The variables as one statement sees them.
struct Names<'a> {
    frame: &'a Frame<'a>,
    scope: Scope,
    /// A dynamic statement sees only these, as `$1` and so on. They follow the variables.
    arguments: Option<&'a [(Value, Type)]>,
    shapes: RefCell<Vec<Shape>>,
}

impl Names<'_> {
    fn describe(&self, slot: Slot) -> Variable {
        let Shape(_, ty, fields) = self.frame.shape(slot);
        self.shapes
            .borrow_mut()
            .extend(self.frame.is_dynamic(slot).then(|| self.frame.shape(slot)));
        Variable { slot, field: Field { ty, ..self.frame.prepared.fields[slot].clone() }, fields }
    }
}

fn anonymous_fields(value: &Value, ty: Type) -> Option<Arc<[Field]>> {
    if let (Value::Record(record), Type::RECORD) = (value, ty) {
        Some(record.fields.clone())
    } else {
        None
    }
}

impl Variables for Names<'_> {
    fn find(&self, parts: &[Name]) -> Result<Option<(Variable, usize)>> {
        if let Some(arguments) = self.arguments {
            let index = parts[0]
                .strip_prefix('$')
                .and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
            return Ok(index.and_then(|index| {
                let (value, ty) = arguments.get(index)?;
                Some((
                    Variable {
                        slot: self.frame.values.len() + index,
                        field: Field::new("", *ty),
                        fields: anonymous_fields(value, *ty),
                    },
                    1,
                ))
            }));
        }
        let found = self
            .frame
            .prepared
            .program
            .find(self.scope, parts, |slot| self.frame.types[slot].is_record());
        match found.map(|(slot, used)| (self.describe(slot), used)) {
            Some((Variable { field, fields: None, .. }, used))
                if field.ty == Type::RECORD && used < parts.len() =>
            {
                Err(unassigned(&field.name))
            }
            found => Ok(found),
        }
    }

    fn table(&self, name: &str) -> Option<Variable> {
        self.frame
            .prepared
            .tables
            .iter()
            .find(|(own, _)| own == name)
            .map(|(_, slot)| self.describe(*slot))
    }

    fn precedence(&self) -> Precedence {
        self.frame.prepared.program.precedence
    }
}

pub fn unassigned(name: &str) -> Error {
    error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "record \"{name}\" is not assigned yet")
        .detail("The tuple structure of a not-yet-assigned record is indeterminate.")
}

impl Statement {
    pub fn new(compiled: Compiled, is_query: bool, shapes: Vec<Shape>) -> Self {
        let expression = if is_query { as_expression(&compiled) } else { None };
        Self { compiled: Arc::new(compiled), shapes, expression }
    }
}

fn as_expression(compiled: &Compiled) -> Option<Expr> {
    let plan = &compiled.query.plan;
    let (Node::Project(columns), [result]) = (&plan.node, &compiled.query.columns[..]) else {
        return None;
    };
    let is_one_row = matches!(&plan.inputs[0].node, Node::Values { columns, rows } if columns.is_empty() && rows.len() == 1);
    Some(&columns[0])
        .filter(|(id, value)| {
            is_one_row && columns.len() == 1 && *id == result.id && !value.has_subquery()
        })
        .map(|(_, value)| value.clone())
}

impl<'a> Frame<'a> {
    /// `values` are those of the first variables.
    pub fn new(
        prepared: &'a Prepared,
        mut values: Vec<Value>,
        listed: Option<Arc<[Field]>>,
    ) -> Self {
        values.resize(prepared.fields.len(), Value::Null);
        let (types, result_fields) = (
            prepared.fields.iter().map(|field| field.ty).collect(),
            prepared.result_fields.clone().or(listed),
        );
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

    pub fn is_dynamic(&self, slot: Slot) -> bool {
        matches!(self.prepared.fields[slot].ty, Type::RECORD | Type::UNKNOWN)
    }

    fn shape(&self, slot: Slot) -> Shape {
        Shape(slot, self.types[slot], anonymous_fields(&self.values[slot], self.types[slot]))
    }

    fn compile(
        &self,
        cx: &mut Context,
        dml: &Dml,
        scope: Scope,
        arguments: Option<&[(Value, Type)]>,
        is_cursor: bool,
    ) -> Result<Statement> {
        let names = Names { frame: self, scope, arguments, shapes: RefCell::default() };
        let compiled = Compiled::new(
            cx,
            dml,
            Inputs { variables: Some(&names), is_cursor, ..Inputs::default() },
        )?;
        Ok(Statement::new(compiled, matches!(dml, Dml::Query(_)), names.shapes.into_inner()))
    }

    pub fn bind(&self, cx: &mut Context, dml: &Dml, scope: Scope) -> Result<Definition> {
        let names = Names { frame: self, scope, arguments: None, shapes: RefCell::default() };
        Binder::new(cx).with_variables(Some(&names)).statement(dml)
    }

    /// The plan of a fragment's planned part, with its locks taken.
    pub fn plan(
        &self,
        cx: &mut Context,
        fragment: &Fragment,
        is_cursor: bool,
    ) -> Result<Option<Arc<Statement>>> {
        let Some(dml) = fragment.statement.planned() else { return Ok(None) };
        self.cached(cx, fragment.number, |cx| {
            self.compile(cx, dml, fragment.scope, None, is_cursor)
        })
        .map(Some)
    }

    /// The plan of the body's statement with this number, which is made if there is none that still
    /// holds.
    pub fn cached(
        &self,
        cx: &mut Context,
        number: usize,
        compile: impl FnOnce(&mut Context) -> Result<Statement>,
    ) -> Result<Arc<Statement>> {
        let slot = &self.prepared.statements[number];
        let known = slot
            .lock()
            .clone()
            .filter(|known| known.shapes.iter().all(|shape| *shape == self.shape(shape.0)));
        if let Some(known) = known
            && if known.expression.is_some() {
                known.compiled.is_of(cx)
            } else {
                known.compiled.lock_if_valid(cx)?
            }
        {
            return Ok(known);
        }
        let statement = Arc::new(compile(cx)?);
        Ok(slot.lock().insert(statement).clone())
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

    pub fn evaluate_expression(
        &mut self,
        cx: &mut Context,
        statement: &Statement,
    ) -> Result<Option<(Value, Type)>> {
        let Some(expression) = &statement.expression else { return Ok(None) };
        statement.compiled.denial.clone().map_or(Ok(()), Err)?;
        let mut run = Run::new(Vec::new(), std::mem::take(&mut self.values), None);
        let value = run.eval(expression, cx);
        self.values = run.parameters;
        Ok(Some((value?, expression.ty)))
    }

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
        self.evaluate(cx, fragment)
            .and_then(|(value, from)| convert(cx, value, from, &Field::new("", ty)))
    }

    pub fn holds(&mut self, cx: &mut Context, condition: &Fragment) -> Result<bool> {
        self.evaluate_as(cx, condition, Type::BOOL).map(|value| value.is_true())
    }

    pub fn start_static(&mut self, cx: &mut Context, fragment: &Fragment) -> Result<Rows> {
        let planned = self
            .plan(cx, fragment, false)?
            .map(|statement| (statement.compiled.clone(), self.values.clone()));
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
                let planned = self
                    .plan(cx, fragment, is_cursor)?
                    .map(|statement| (statement.compiled.clone(), self.values.clone()));
                cx.note_start(&fragment.statement, &fragment.text);
                return run(self, cx, &fragment.statement, planned).map(Some);
            }
        };
        let Value::Text(text) = self.evaluate_as(cx, text, Type::TEXT)? else {
            bail!(NULL_VALUE_NOT_ALLOWED, "query string argument of EXECUTE is null")
        };
        let arguments: Vec<_> =
            arguments.iter().map(|argument| self.evaluate(cx, argument)).collect::<Result<_>>()?;
        let (parameters, mut last): (Vec<Value>, _) = (
            self.values.iter().chain(arguments.iter().map(|(value, _)| value)).cloned().collect(),
            None,
        );
        for (statement, span) in crate::sql::parse_spanned(&text)? {
            let plan = statement
                .planned()
                .map(|dml| self.compile(cx, dml, None, Some(&arguments), is_cursor))
                .transpose()?;
            cx.note_start(&statement, &text[span]);
            last = Some(run(
                self,
                cx,
                &statement,
                plan.map(|plan| (plan.compiled, parameters.clone())),
            )?);
        }
        Ok(last)
    }

    pub fn start(&mut self, cx: &mut Context, source: &Source) -> Result<Rows> {
        let is_dynamic = matches!(source, Source::Dynamic { .. });
        let may_commit = std::mem::replace(&mut cx.statement.may_commit, false);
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

    pub fn running(&self, cx: &mut Context, (compiled, parameters): Planned) -> Result<Running> {
        // A plain expression of a volatile routine has no view to lend, and yet all queries of this
        // call share one.
        if self.prepared.is_read_only && cx.statement.view.is_none() {
            cx.statement.view = Some(cx.txn.next_view()?);
        }
        match cx.statement.view.clone().filter(|_| self.prepared.is_read_only) {
            Some(view) => Running::start_in(cx, compiled, parameters, view, None),
            None => Running::start(cx, compiled, parameters),
        }
    }

    /// `tag` is its command tag.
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
            rows.extend(fields.as_ref().map(|_| row.values().cloned().collect()));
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
                let (fields, text) =
                    (utility::fields(cx, statement).map(Into::into), cx.txn.statement.clone());
                let answer = utility::run(cx, statement, &text, planned)?;
                let count = answer
                    .tag
                    .rsplit(' ')
                    .next()
                    .and_then(|count| count.parse().ok())
                    .unwrap_or(answer.rows.len() as u64);
                Ok(Rows { fields, scroll: Scroll::stored(answer.rows), count: Some(count) })
            }
        }
    }
}
