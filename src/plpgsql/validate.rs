//! Checking a quoted body when its routine is created.

use super::frame::Frame;
use super::{CallSite, Prepared, isolated};
use crate::catalog::Routine;
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::plan::bind::Bindings;
use crate::sql::ast::procedural::Action;
use crate::sql::ast::{Dml, Statement};
use crate::types::{Field, Type};

/// PL/pgSQL is only parsed. The statements of an SQL function are planned too, unless they need
/// actual types for that.
pub fn validate(cx: &mut Context, routine: &Routine) -> Result<()> {
    let declared: Vec<Type> =
        routine.identity().into_iter().filter(|ty| ty.is_polymorphic()).collect();
    let plain: Vec<Type> = declared
        .iter()
        .map(|&ty| if ty == Type::ANYENUM { Type::ANYELEMENT } else { ty })
        .collect();
    let samples: Vec<_> = declared.iter().copied().map(Bindings::sample).collect();
    let bindings = Bindings::infer(&plain, &samples).unwrap_or_default();
    let row = (routine.result == Type::TRIGGER).then_some(Type::RECORD);

    isolated(cx, Some(routine), |cx| {
        let prepared = Prepared::new(cx, CallSite { bindings, row, ..CallSite::of(routine) })?;
        if prepared.is_procedural || !declared.is_empty() {
            return Ok(());
        }

        let frame = Frame::new(&prepared, Vec::new(), None);
        let mut columns = None;
        for step in &prepared.program.body.steps {
            let (Action::Perform(fragment) | Action::Yield(fragment)) = &step.action else {
                continue;
            };
            let Statement::Dml(dml) = &fragment.statement else {
                columns = None;
                continue;
            };
            let compiled =
                frame.plan(cx, fragment, false)?.expect("it is planned").compiled.clone();
            let fields: Vec<_> =
                compiled.query.columns.iter().map(|column| column.field.clone()).collect();
            let returns_rows = !fields.is_empty() || matches!(dml, Dml::Query(_));
            columns = returns_rows.then_some(fields);
        }
        frame.check_result(cx, columns.as_deref())
    })
}

impl Frame<'_> {
    /// `columns` are those of an SQL function's last statement, if that returns rows.
    pub fn check_result(&self, cx: &Context, columns: Option<&[Field]>) -> Result<()> {
        let result = self.prepared.result;
        match columns {
            _ if result == Type::VOID => Ok(()),
            Some(columns) => self.check_columns(cx, columns).map(drop),
            None => bail!(
                INVALID_FUNCTION_DEFINITION,
                "return type mismatch in function declared to return {}",
                result.name(cx)
            ),
        }
    }
}
