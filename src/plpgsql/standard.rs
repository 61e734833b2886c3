//! Standard SQL bodies: `RETURN ...` and `BEGIN ATOMIC ... END`. They are bound once, when their
//! routine is made.

use std::sync::Arc;

use super::frame::Frame;
use super::{Prepared, Situation, isolated};
use crate::catalog::{Routine, StandardBody};
use crate::error::{Result, bail};
use crate::executor::{Compiled, Context};
use crate::plan::bind::Bindings;
use crate::plan::rewrite;
use crate::sql::ast::Statement;
use crate::sql::ast::procedural::Action;
use crate::types::Type;

/// The routine has the text of its body as its source. It is in the catalog, so that the body can
/// call it.
pub fn bind_body(cx: &mut Context, routine: &Routine, checks_result: bool) -> Result<StandardBody> {
    let (source, bindings) = (&routine.source, Bindings::default());
    let prepared = Prepared::new(
        cx,
        Situation { routine: Some(routine), source, bindings, row: None, tables: [None, None] },
    )?;
    let (frame, mut statements, mut columns) =
        (Frame::new(&prepared, Vec::new(), None), Vec::new(), None);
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
    let is_return = source.get(..6).is_some_and(|word| word.eq_ignore_ascii_case("return"));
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
    pub fn run_standard(&mut self, cx: &mut Context, body: &StandardBody) -> Result<()> {
        for (number, definition) in body.statements.iter().enumerate() {
            let (tag, is_query) = (definition.query.body.tag(), definition.query.body.is_query());
            let statement = self.cached(cx, number, |cx| {
                Ok(super::Statement::new(
                    Compiled::of_definition(cx, definition)?,
                    is_query,
                    Vec::new(),
                ))
            })?;
            let gives_result =
                number + 1 == body.statements.len() && self.prepared.result != Type::VOID;
            if gives_result && let Some(result) = self.evaluate_expression(cx, &statement)? {
                self.yield_value(cx, result)?;
                continue;
            }
            let mut rows = self.start_planned(
                cx,
                tag,
                is_query,
                (statement.compiled.clone(), self.values.clone()),
            )?;
            if gives_result {
                self.return_rows(cx, rows)?;
            } else {
                while rows.scroll.step(cx, true)?.is_some() {}
            }
        }
        Ok(())
    }
}
