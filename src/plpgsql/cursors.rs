//! The cursors of PL/pgSQL. A variable holds the name of one of the session's cursors.

use super::frame::Frame;
use super::steps::{Body, Flow};
use crate::catalog::Name;
use crate::error::{Result, bail, error};
use crate::executor::cursor::{Cursor, Scroll};
use crate::executor::{Context, cursor};
use crate::sql::ast::procedural::{CursorQuery, Fragment, Slot, Target};
use crate::sql::ast::{Dml, FetchDirection, Statement};
use crate::types::{Type, Value};

impl Frame<'_> {
    pub fn cursor_name(&self, slot: Slot) -> Result<Name> {
        match (&self.values[slot], &self.prepared.fields[slot]) {
            (_, field) if field.ty != Type::REFCURSOR => {
                bail!(
                    DATATYPE_MISMATCH,
                    "variable \"{}\" must be of type cursor or refcursor",
                    field.name
                )
            }
            (Value::Text(name), _) => Ok(name.clone()),
            (_, field) => {
                bail!(NULL_VALUE_NOT_ALLOWED, "cursor variable \"{}\" is null", field.name)
            }
        }
    }

    pub fn open_cursor(
        &mut self,
        cx: &mut Context,
        slot: Slot,
        query: &CursorQuery,
    ) -> Result<Name> {
        if self.values[slot].is_null() {
            self.values[slot] =
                format!("<unnamed portal {}>", cx.session.cursors.opened_count() + 1).into();
        }
        let (name, prepared) = (self.cursor_name(slot)?, self.prepared);
        let open = |frame: &Self, cx: &mut Context, statement: &Statement, planned, scrolls| match (
            statement, planned,
        ) {
            (Statement::Dml(Dml::Query(_)), Some(planned)) => {
                frame.running(cx, planned).map(|running| Cursor::new(cx, running, scrolls))
            }
            _ => Err(error!(
                INVALID_CURSOR_DEFINITION,
                "cannot open {} query as cursor",
                statement.tag()
            )),
        };
        let cursor = match (query, &prepared.program.variables[slot].cursor) {
            (CursorQuery::Bound(arguments), Some(bound)) => {
                let values: Vec<_> = arguments
                    .iter()
                    .map(|argument| self.evaluate(cx, argument))
                    .collect::<Result<_>>()?;
                bound
                    .parameters
                    .iter()
                    .zip(values)
                    .try_for_each(|(&slot, value)| self.assign(cx, slot, value))?;
                let planned = self
                    .plan(cx, &bound.query, true)?
                    .map(|statement| (statement.compiled.clone(), self.values.clone()));
                Some(open(self, cx, &bound.query.statement, planned, bound.scroll)?)
            }
            (CursorQuery::Given { source, scroll }, _) => {
                self.with_statements(cx, source, true, |frame, cx, statement, planned| {
                    open(frame, cx, statement, planned, *scroll)
                })?
            }
            (CursorQuery::Bound(_), None) => None,
        };
        cx.session
            .cursors
            .add(
                &name,
                cursor.ok_or_else(|| {
                    error!(INVALID_CURSOR_DEFINITION, "cannot open empty query as cursor")
                })?,
            )
            .map(|()| name)
    }

    pub fn fetch(
        &mut self,
        cx: &mut Context,
        slot: Slot,
        direction: FetchDirection,
        count: Option<&Fragment>,
        into: &[Target],
    ) -> Result<()> {
        use FetchDirection::*;
        let (name, mut row) = (self.cursor_name(slot)?, None);
        let direction = match (
            count.map(|count| self.evaluate_as(cx, count, Type::INT4)).transpose()?,
            direction,
        ) {
            (None, _) => direction,
            (Some(Value::Null), _) => {
                bail!(NULL_VALUE_NOT_ALLOWED, "relative or absolute cursor position is null")
            }
            (Some(count), Forward(_)) => Forward(count.int()),
            (Some(count), Backward(_)) => Backward(count.int()),
            (Some(count), Absolute(_)) => Absolute(count.int()),
            (Some(count), Relative(_)) => Relative(count.int()),
        };
        cursor::fetch(cx, &name, direction, |fetched| row = Some(fetched))
            .map(|count| self.count_rows(count))?;
        let fields = cx.session.cursors.get(&name)?.fields.as_slice().into();
        self.assign_row(cx, into, &fields, row)
    }

    pub fn cursor_loop(
        &mut self,
        cx: &mut Context,
        row: Slot,
        slot: Slot,
        query: &CursorQuery,
        body: Body<'_>,
    ) -> Result<Flow> {
        let (had_name, name) = (!self.values[slot].is_null(), self.open_cursor(cx, slot, query)?);
        let (into, fields) = (
            [Target { slot: row, field: None }],
            cx.session.cursors.get(&name)?.fields.as_slice().into(),
        );
        // A COMMIT in the body would close the cursor, so its rows are read first.
        let mut held = Vec::new();
        let mut held = cx
            .statement
            .may_commit
            .then(|| {
                cursor::fetch(cx, &name, FetchDirection::Forward(i64::MAX), |row| held.push(row))
            })
            .transpose()?
            .map(|_| Scroll::stored(held));
        let flow = self.rounds(cx, body, true, |frame, cx| {
            let mut next = None;
            match &mut held {
                Some(held) => next = held.step(cx, true)?,
                None => {
                    _ = cursor::fetch(cx, &name, FetchDirection::Forward(1), |row| {
                        next = Some(row)
                    })?
                }
            }
            next.map_or(Ok(false), |next| {
                frame.assign_row(cx, &into, &fields, Some(next)).map(|()| true)
            })
        })?;
        _ = cx.session.cursors.close(Some(&name));
        self.values[slot] = had_name.then_some(name).into();
        Ok(flow)
    }
}
