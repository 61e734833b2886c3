//! The statements that run in one go, and that a routine can run as well as a client.

use std::sync::Arc;

use super::{ddl, explain, set};
use crate::error::{Error, Result};
use crate::executor::{Context, Planned, cursor};
use crate::functions::SessionHost;
use crate::modify::set_constraints;
use crate::runtime::leave_worker;
use crate::settings::{DEFINITIONS, canonical_name};
use crate::sql::ast::{Ddl, Statement};
use crate::types::{Field, Type, Value};

/// The command tag of a statement, and the rows that it returns.
pub struct Answer {
    pub tag: String,
    pub rows: Vec<Vec<Value>>,
}

/// The columns of the statement's result. `None` if it has none.
pub fn fields(cx: &Context, statement: &Statement) -> Option<Vec<Field>> {
    let texts = |names: &[&str]| names.iter().map(|&name| Field::new(name, Type::TEXT)).collect();
    match statement {
        Statement::Explain { options, .. } => {
            let ty = if explain::is_json(options) { Type::JSON } else { Type::TEXT };
            Some(vec![Field::new("QUERY PLAN", ty)])
        }
        Statement::Show(Some(name)) => Some(texts(&[canonical_name(name)])),
        Statement::Show(None) => Some(texts(&["name", "setting", "description"])),
        Statement::Fetch(fetch) if !fetch.is_move => {
            cx.session.cursors.get(&fetch.cursor).ok().map(|cursor| cursor.fields.clone())
        }
        _ => None,
    }
}

/// Runs a statement. `text` is the query string that it came from, and `planned` the plan of the
/// query that it holds, if any.
pub fn run(
    cx: &mut Context,
    statement: &Statement,
    text: &Arc<str>,
    planned: Option<Planned>,
) -> Result<Answer> {
    cx.check_statement_unrestricted(statement)?;
    let mut tag = statement.tag().to_owned();
    let mut rows = Vec::new();
    match (statement, planned) {
        (Statement::Ddl(definition), planned) => {
            tag = leave_worker(|| ddl::execute(cx, definition, planned))?
        }
        (Statement::Maintenance(maintenance), _) => {
            leave_worker(|| ddl::maintain(cx, maintenance))?
        }
        (Statement::Lock(lock), _) => ddl::lock_tables(cx, lock)?,
        (Statement::Set(statement), _) => set::run(cx, statement)?,
        (Statement::Reset(Some(name)), _) => cx.set_setting(name, None, false)?,
        (Statement::Reset(None), _) => cx.settings.reset_all(),
        (Statement::SetConstraints { names, deferred }, _) => {
            leave_worker(|| set_constraints(cx, names, *deferred))?
        }
        (Statement::Listen(channel), _) => cx.listen(Some(channel.clone()), true),
        (Statement::Unlisten(channel), _) => cx.listen(channel.clone(), false),
        (Statement::Notify { channel, payload }, _) => cx.queue_notification(channel, payload)?,
        (Statement::Do { language, source }, _) => {
            cx.handlers.routines.run_block(cx, language, source)?
        }
        (Statement::Declare(declaration), Some(planned)) => {
            cursor::declare(cx, declaration, text, planned)?
        }
        (Statement::Close(name), _) => cx.session.cursors.close(name.as_deref())?,
        (Statement::Fetch(fetch), _) => {
            let count = cursor::fetch(cx, &fetch.cursor, fetch.direction, |row| {
                if !fetch.is_move {
                    rows.push(row);
                }
            })?;
            tag = format!("{tag} {count}");
        }
        (Statement::Explain { options, statement }, Some(planned)) => {
            let may_run = !is_create_table_as(statement);
            let lines = explain::explain(cx, options, planned, may_run)?;
            rows = lines.into_iter().map(|line| vec![line.into()]).collect();
        }
        (Statement::Explain { statement, .. }, None) => {
            return Err(Error::unsupported(format!("EXPLAIN of {}", statement.tag())));
        }
        (Statement::Show(Some(name)), _) => rows.push(vec![cx.show_setting(name)?.into()]),
        (Statement::Show(None), _) => rows = show_all(cx)?,
        _ => return Err(Error::unsupported(tag)),
    }
    Ok(Answer { tag, rows })
}

fn is_create_table_as(statement: &Statement) -> bool {
    matches!(statement, Statement::Ddl(ddl) if matches!(**ddl, Ddl::CreateTableAs(_)))
}

fn show_all(cx: &Context) -> Result<Vec<Vec<Value>>> {
    let mut rows = Vec::new();
    for setting in DEFINITIONS.iter().filter(|setting| cx.may_see_setting(setting.name)) {
        let value = cx.show_setting(setting.name)?;
        rows.push(vec![setting.name.into(), value.into(), setting.description.into()]);
    }
    Ok(rows)
}
