//! The cursors of PL/pgSQL. A variable holds the name of one of the session's cursors.

use super::frame::Frame;
use super::loops::Body;
use super::steps::Flow;
use crate::catalog::Name;
use crate::error::{Result, bail};
use crate::executor::cursor::{Cursor, Scroll};
use crate::executor::{Context, Planned, cursor};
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

    /// Runs OPEN, and returns the cursor's name, which is made up if the variable is null.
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
        let name = self.cursor_name(slot)?;

        let prepared = self.prepared;
        let cursor = match (query, &prepared.program.variables[slot].cursor) {
            (CursorQuery::Bound(arguments), Some(bound)) => {
                let values: Vec<_> = arguments
                    .iter()
                    .map(|argument| self.evaluate(cx, argument))
                    .collect::<Result<_>>()?;
                for (&parameter, value) in bound.parameters.iter().zip(values) {
                    self.assign(cx, parameter, value)?;
                }
                let planned = self.planned(cx, &bound.query, true)?;
                Some(self.start_cursor(cx, &bound.query.statement, planned, bound.scroll)?)
            }
            (CursorQuery::Given { source, scroll }, _) => {
                self.with_statements(cx, source, true, |frame, cx, statement, planned| {
                    frame.start_cursor(cx, statement, planned, *scroll)
                })?
            }
            (CursorQuery::Bound(_), None) => None,
        };
        let Some(cursor) = cursor else {
            bail!(INVALID_CURSOR_DEFINITION, "cannot open empty query as cursor")
        };
        cx.session.cursors.add(&name, cursor)?;
        Ok(name)
    }

    fn start_cursor(
        &self,
        cx: &mut Context,
        statement: &Statement,
        planned: Option<Planned>,
        scrolls: Option<bool>,
    ) -> Result<Cursor> {
        let (Statement::Dml(Dml::Query(_)), Some(planned)) = (statement, planned) else {
            bail!(INVALID_CURSOR_DEFINITION, "cannot open {} query as cursor", statement.tag())
        };
        let running = self.running(cx, planned)?;
        Ok(Cursor::new(cx, running, scrolls))
    }

    /// Runs FETCH or MOVE. The value of `count` replaces the number in `direction`.
    pub fn fetch(
        &mut self,
        cx: &mut Context,
        slot: Slot,
        direction: FetchDirection,
        count: Option<&Fragment>,
        into: &[Target],
    ) -> Result<()> {
        use FetchDirection::*;
        let name = self.cursor_name(slot)?;
        let count = count.map(|count| self.evaluate_as(cx, count, Type::INT4)).transpose()?;
        let direction = match (count, direction) {
            (None, _) => direction,
            (Some(Value::Null), _) => {
                bail!(NULL_VALUE_NOT_ALLOWED, "relative or absolute cursor position is null")
            }
            (Some(count), Forward(_)) => Forward(count.int()),
            (Some(count), Backward(_)) => Backward(count.int()),
            (Some(count), Absolute(_)) => Absolute(count.int()),
            (Some(count), Relative(_)) => Relative(count.int()),
        };

        let mut row = None;
        let count = cursor::fetch(cx, &name, direction, |fetched| row = Some(fetched))?;
        self.count_rows(count);
        let fields = cx.session.cursors.get(&name)?.fields.as_slice().into();
        self.assign_row(cx, into, &fields, row)
    }

    /// Runs `FOR row IN cursor`.
    pub fn cursor_loop(
        &mut self,
        cx: &mut Context,
        row: Slot,
        slot: Slot,
        query: &CursorQuery,
        body: Body<'_>,
    ) -> Result<Flow> {
        let had_name = !self.values[slot].is_null();
        let name = self.open_cursor(cx, slot, query)?;
        let into = [Target { slot: row, field: None }];
        let fields = cx.session.cursors.get(&name)?.fields.as_slice().into();

        // A COMMIT in the body would close the cursor, so its rows are read first.
        let mut held = None;
        if cx.statement.may_commit {
            let mut rows = Vec::new();
            cursor::fetch(cx, &name, FetchDirection::Forward(i64::MAX), |row| rows.push(row))?;
            held = Some(Scroll::stored(rows));
        }

        let flow = self.iterate(cx, body, true, |frame, cx| {
            let mut next = None;
            if let Some(held) = &mut held {
                next = held.step(cx, true)?;
            } else {
                cursor::fetch(cx, &name, FetchDirection::Forward(1), |row| next = Some(row))?;
            }
            if next.is_none() {
                return Ok(false);
            }
            frame.assign_row(cx, &into, &fields, next)?;
            Ok(true)
        })?;

        // The body, or a COMMIT in it, may have closed it already.
        _ = cx.session.cursors.close(Some(&name));
        self.values[slot] = had_name.then_some(name).into();
        Ok(flow)
    }
}
