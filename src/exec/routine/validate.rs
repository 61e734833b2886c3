//! Checking a body when its routine is created.

use super::frame::Frame;
use super::{Prepared, Situation, isolated};
use crate::catalog::{Language, Routine};
use crate::error::{Result, bail};
use crate::exec::Context;
use crate::plan::bind::Bindings;
use crate::sql::ast::procedural::Action;
use crate::sql::ast::{Dml, Statement};
use crate::types::{Oid, Type};

/// PL/pgSQL is only parsed. The statements of an SQL function are planned too, unless they need actual types for that.
/// Returns the objects that those use.
pub fn validate(cx: &mut Context, routine: &Routine) -> Result<Vec<Oid>> {
    let declared: Vec<Type> = routine.identity().into_iter().filter(|ty| ty.is_polymorphic()).collect();
    let plain: Vec<Type> = declared.iter().map(|&ty| if ty == Type::ANYENUM { Type::ANYELEMENT } else { ty }).collect();
    let bindings = Bindings::infer(&plain, &declared.iter().copied().map(Bindings::sample).collect::<Vec<_>>())
        .unwrap_or_default();
    let row = (routine.result == Type::TRIGGER).then_some(Type::RECORD);
    isolated(cx, Some(routine), |cx| {
        let prepared = Prepared::new(
            cx,
            Situation { routine: Some(routine), source: &routine.source, bindings, row, tables: [None, None] },
        )?;
        if prepared.is_procedural || !declared.is_empty() {
            return Ok(Vec::new());
        }
        let (frame, mut uses, mut columns) = (Frame::new(&prepared, Vec::new(), None), Vec::new(), None);
        for step in &prepared.program.body.steps {
            let (Action::Perform(fragment) | Action::Yield(fragment)) = &step.action else { continue };
            let Statement::Dml(dml) = &fragment.statement else {
                if routine.language != Language::Sql {
                    bail!(
                        FEATURE_NOT_SUPPORTED,
                        "{} is not yet supported in unquoted SQL function body",
                        fragment.statement.tag()
                    );
                }
                columns = None;
                continue;
            };
            let compiled = frame.plan(cx, fragment, false)?.expect("it is planned").compiled.clone();
            uses.extend(compiled.uses.iter().copied().filter(|&oid| oid != routine.oid));
            let fields: Vec<_> = compiled.query.columns.iter().map(|column| column.field.clone()).collect();
            columns = Some(fields).filter(|fields| !fields.is_empty() || matches!(dml, Dml::Query(_)));
        }
        match columns {
            _ if routine.result == Type::VOID => Ok(uses),
            Some(columns) => frame.check_columns(cx, &columns).map(|_| uses),
            None => bail!(
                INVALID_FUNCTION_DEFINITION,
                "return type mismatch in function declared to return {}",
                routine.result.name(cx)
            ),
        }
    })
}
