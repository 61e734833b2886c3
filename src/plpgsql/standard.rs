//! Standard SQL bodies: `RETURN ...` and `BEGIN ATOMIC ... END`. They are bound once, when their
//! routine is made.

use std::sync::Arc;

use super::frame::Frame;
use super::{CallSite, Prepared, isolated};
use crate::catalog::{Routine, StandardBody};
use crate::error::{Result, bail};
use crate::executor::{Compiled, Context};
use crate::plan::rewrite;
use crate::sql::ast::Statement;
use crate::sql::ast::procedural::Action;
use crate::types::Type;

/// The routine has the text of its body as its source. It is in the catalog, so that the body can
/// call it.
pub fn bind_body(cx: &mut Context, routine: &Routine, checks_result: bool) -> Result<StandardBody> {
    let prepared = Prepared::new(cx, CallSite::of(routine))?;
    let frame = Frame::new(&prepared, Vec::new(), None);

    let mut statements = Vec::new();
    let mut columns = None;
    for step in &prepared.program.body.steps {
        let (Action::Perform(fragment) | Action::Yield(fragment)) = &step.action else { continue };
        let Statement::Dml(dml) = &fragment.statement else {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "{} is not yet supported in unquoted SQL function body",
                fragment.statement.tag()
            );
        };
        let mut definition = frame.bind(cx, dml, fragment.scope)?;
        let results = rewrite::check(cx, &mut definition)?;
        let has_result = definition.query.body.is_query() || !results.is_empty();
        columns =
            has_result.then(|| results.into_iter().map(|column| column.field).collect::<Vec<_>>());
        statements.push(Arc::new(definition));
    }
    if checks_result {
        frame.check_result(cx, columns.as_deref())?;
    }

    let first_word = routine.source.get(.."return".len());
    let is_return = first_word.is_some_and(|word| word.eq_ignore_ascii_case("return"));
    Ok(StandardBody { is_return, statements })
}

/// For a body that release 1 kept as text. Its names are looked up as its next call would have, by
/// its owner.
pub fn bind_kept_body(cx: &mut Context, routine: &Routine) -> Result<StandardBody> {
    cx.as_owner(routine.access.owner, |cx| {
        isolated(cx, Some(routine), |cx| bind_body(cx, routine, false))
    })
}

impl Frame<'_> {
    /// Runs the statements in turn. The last gives the result.
    pub fn run_standard(&mut self, cx: &mut Context, body: &StandardBody) -> Result<()> {
        for (number, definition) in body.statements.iter().enumerate() {
            let tag = definition.query.body.tag();
            let is_query = definition.query.body.is_query();
            let statement = self.cached(cx, number, |cx| {
                let compiled = Compiled::of_definition(cx, definition)?;
                Ok(super::statement::Statement::new(compiled, is_query, Vec::new()))
            })?;
            let gives_result =
                number + 1 == body.statements.len() && self.prepared.result != Type::VOID;
            if gives_result && let Some(result) = self.evaluate_expression(cx, &statement)? {
                self.yield_value(cx, result)?;
                continue;
            }

            let planned = (statement.compiled.clone(), self.values.clone());
            let mut rows = self.start_planned(cx, tag, is_query, planned)?;
            if gives_result {
                self.return_rows(cx, rows)?;
            } else {
                while rows.scroll.step(cx, true)?.is_some() {}
            }
        }
        Ok(())
    }
}
