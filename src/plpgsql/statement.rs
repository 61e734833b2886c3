//! Planning the SQL in a body: showing the variables to the binder, and keeping plans for reuse.

use std::cell::RefCell;
use std::sync::Arc;

use super::frame::Frame;
use crate::catalog::{Definition, Expr, Name};
use crate::error::{Error, Result, error};
use crate::executor::{Compiled, Context, Inputs, Planned};
use crate::plan::Node;
use crate::plan::bind::{Binder, Variable, Variables};
use crate::sql::ast::Dml;
use crate::sql::ast::procedural::{Fragment, Precedence, Scope, Slot};
use crate::types::{Field, Type, Value};

/// What a plan assumes of a variable whose type can change.
#[derive(PartialEq)]
pub struct Shape {
    slot: Slot,
    ty: Type,
    fields: Option<Arc<[Field]>>,
}

/// A fragment's plan.
pub struct Statement {
    pub compiled: Arc<Compiled>,
    shapes: Vec<Shape>,
    /// Set if it is only an expression, which can be evaluated without a snapshot or operators.
    pub expression: Option<Expr>,
}

impl Statement {
    pub fn new(compiled: Compiled, is_query: bool, shapes: Vec<Shape>) -> Self {
        let expression = if is_query { as_expression(&compiled) } else { None };
        Self { compiled: Arc::new(compiled), shapes, expression }
    }
}

/// Finds the expression of a plan for `SELECT expression`, with no FROM and no subquery.
fn as_expression(compiled: &Compiled) -> Option<Expr> {
    let plan = &compiled.query.plan;
    let (Node::Project(columns), [result]) = (&plan.node, &compiled.query.columns[..]) else {
        return None;
    };
    let Node::Values { columns: input_columns, rows } = &plan.inputs[0].node else {
        return None;
    };
    let [(id, value)] = &columns[..] else { return None };
    let is_one_row = input_columns.is_empty() && rows.len() == 1;
    (is_one_row && *id == result.id && !value.has_subquery()).then(|| value.clone())
}

/// The variables as one statement sees them.
struct Names<'a> {
    frame: &'a Frame<'a>,
    scope: Scope,
    /// A dynamic statement sees only these, as `$1` and so on. They follow the variables.
    arguments: Option<&'a [(Value, Type)]>,
    /// Those of the dynamic variables that the statement has turned out to read.
    shapes: RefCell<Vec<Shape>>,
}

impl Names<'_> {
    fn argument(&self, arguments: &[(Value, Type)], name: &str) -> Option<Variable> {
        let index = name.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1)?;
        let (value, ty) = arguments.get(index)?;
        Some(Variable {
            slot: self.frame.values.len() + index,
            field: Field::new("", *ty),
            fields: anonymous_fields(value, *ty),
        })
    }

    fn describe(&self, slot: Slot) -> Variable {
        let Shape { ty, fields, .. } = self.frame.shape(slot);
        if self.frame.is_dynamic(slot) {
            self.shapes.borrow_mut().push(self.frame.shape(slot));
        }
        Variable { slot, field: Field { ty, ..self.frame.prepared.fields[slot].clone() }, fields }
    }
}

impl Variables for Names<'_> {
    fn find(&self, parts: &[Name]) -> Result<Option<(Variable, usize)>> {
        if let Some(arguments) = self.arguments {
            return Ok(self.argument(arguments, &parts[0]).map(|variable| (variable, 1)));
        }
        let is_record = |slot: Slot| self.frame.types[slot].is_record();
        let found = self.frame.prepared.program.find(self.scope, parts, is_record);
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
        let (_, slot) = self.frame.prepared.tables.iter().find(|(table, _)| table == name)?;
        Some(self.describe(*slot))
    }

    fn precedence(&self) -> Precedence {
        self.frame.prepared.program.precedence
    }
}

fn anonymous_fields(value: &Value, ty: Type) -> Option<Arc<[Field]>> {
    if let (Value::Record(record), Type::RECORD) = (value, ty) {
        Some(record.fields.clone())
    } else {
        None
    }
}

pub fn unassigned(name: &str) -> Error {
    error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "record \"{name}\" is not assigned yet")
        .detail("The tuple structure of a not-yet-assigned record is indeterminate.")
}

impl Frame<'_> {
    fn shape(&self, slot: Slot) -> Shape {
        let ty = self.types[slot];
        Shape { slot, ty, fields: anonymous_fields(&self.values[slot], ty) }
    }

    /// Plans a statement anew. `arguments` are those of EXECUTE ... USING.
    pub fn compile(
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

    /// Resolves a statement's names without planning it.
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
        let known = slot.lock().clone();
        if let Some(known) = known
            && known.shapes.iter().all(|shape| *shape == self.shape(shape.slot))
        {
            // An expression reads no table, and so needs neither locks nor a fresh catalog.
            let is_valid = if known.expression.is_some() {
                known.compiled.is_of(cx)
            } else {
                known.compiled.lock_if_valid(cx)?
            };
            if is_valid {
                return Ok(known);
            }
        }
        let statement = Arc::new(compile(cx)?);
        Ok(slot.lock().insert(statement).clone())
    }

    /// As [`Self::plan`], with the variables' present values as its parameters.
    pub fn planned(
        &self,
        cx: &mut Context,
        fragment: &Fragment,
        is_cursor: bool,
    ) -> Result<Option<Planned>> {
        let statement = self.plan(cx, fragment, is_cursor)?;
        Ok(statement.map(|statement| (statement.compiled.clone(), self.values.clone())))
    }
}
