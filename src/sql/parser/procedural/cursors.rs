//! The statements of PL/pgSQL that open a cursor and move it.

use super::Body;
use crate::error::{Result, bail, error};
use crate::sql::ast::procedural::{Action, CursorQuery, Fragment, Slot};
use crate::sql::ast::{FetchDirection, Ident};

impl Body<'_> {
    pub(super) fn cursor_variable(&mut self) -> Result<Slot> {
        let parts = self.path()?;
        self.whole_variable(&parts)
            .ok_or_else(|| error!(SYNTAX_ERROR, "\"{}\" is not a known variable", parts.join(".")))
    }

    /// The arguments of a bound cursor, by position or by name, in the order of its parameters.
    pub(super) fn cursor_arguments(&mut self, cursor: Slot) -> Result<CursorQuery> {
        let variables = &self.program.variables;
        let name = variables[cursor].name.clone();
        let names: Vec<Ident> = variables[cursor]
            .cursor
            .iter()
            .flat_map(|cursor| &cursor.parameters)
            .map(|&slot| variables[slot].name.clone())
            .collect();
        let mut given: Vec<(Option<usize>, Fragment)> = Vec::new();
        while self.eat(if given.is_empty() { "(" } else { "," }) {
            let mut position = Some(given.len());
            if matches!(self.word_at(1), ":=" | "=>") {
                position = names.iter().position(|name| *name == self.peek().text);
                self.at += 2;
            }
            given.push((position, self.expression(&[",", ")"])?));
        }
        if !given.is_empty() {
            self.expect(")")?;
        }
        given.sort_by_key(|(position, _)| *position);
        if !given.iter().map(|(position, _)| *position).eq((0..names.len()).map(Some)) {
            bail!(
                SYNTAX_ERROR,
                "cursor \"{name}\" needs exactly one value for each of its {} parameters",
                names.len()
            );
        }
        Ok(CursorQuery::Bound(given.into_iter().map(|(_, value)| value).collect()))
    }

    pub(super) fn open(&mut self) -> Result<Action> {
        let cursor = self.cursor_variable()?;
        if self.program.variables[cursor].cursor.is_some() {
            return Ok(Action::Open { cursor, query: self.cursor_arguments(cursor)? });
        }
        let scroll = self.eat_one_of(&[("scroll", true), ("no scroll", false)]);
        self.expect("for")?;
        Ok(Action::Open {
            cursor,
            query: CursorQuery::Given { source: self.query_source(";")?, scroll },
        })
    }

    /// FETCH, or without targets MOVE.
    pub(super) fn fetch(&mut self, has_targets: bool) -> Result<Action> {
        use FetchDirection::*;
        let fixed = [
            ("next", Forward(1)),
            ("prior", Backward(1)),
            ("first", Absolute(1)),
            ("last", Absolute(-1)),
            ("all", Forward(i64::MAX)),
            ("forward all", Forward(i64::MAX)),
            ("backward all", Backward(i64::MAX)),
        ];
        let counted = [
            ("absolute", Absolute(1)),
            ("relative", Relative(1)),
            ("forward", Forward(1)),
            ("backward", Backward(1)),
        ];
        let (direction, may_count) = match self.eat_one_of(&fixed) {
            Some(direction) => (direction, false),
            None => (self.eat_one_of(&counted).unwrap_or(Forward(1)), true),
        };
        let is_at_cursor =
            matches!(self.word(), "from" | "in") || matches!(self.word_at(1), "into" | ";");
        let count =
            if may_count && !is_at_cursor { Some(self.expression(&["from", "in"])?) } else { None };
        self.eat_any(&["from", "in"]);
        let cursor = self.cursor_variable()?;
        if has_targets
            && matches!(direction, Forward(rows) | Backward(rows) if rows > 1 || count.is_some())
        {
            bail!(FEATURE_NOT_SUPPORTED, "FETCH statement cannot return multiple rows");
        }
        let into = if has_targets {
            self.expect("into")?;
            self.comma_list(Self::target)?
        } else {
            Vec::new()
        };
        Ok(Action::Fetch { cursor, direction, count, into })
    }
}
