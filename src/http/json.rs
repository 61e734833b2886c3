//! Requests and replies as JSON. No number passes through a float on either way.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value as Json, json};

use crate::error::{Error, Result, bail, error};
use crate::runtime::leave_worker;
use crate::session::{Answer, Argument, BlockState, Collector, Session};
use crate::types::{Field, Type};

const MAX_RESULT_BYTES: usize = 64 << 20;
const MAX_ARRAY_DIMENSIONS: usize = 6;
/// From these sizes on, parsing a request or writing a reply would keep the worker's other
/// connections waiting.
const LARGE_REQUEST_BYTES: usize = 4096;
const LARGE_RESULT_BYTES: usize = 64 << 10;

/// One statement, or several.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request<'a> {
    sql: Option<Arc<str>>,
    #[serde(default, borrow)]
    params: Vec<&'a RawValue>,
    #[serde(default, borrow)]
    statements: Vec<Request<'a>>,
}

struct Statement {
    sql: Arc<str>,
    arguments: Vec<Argument>,
}

/// A parameter as the text of a value: a string without its quotes, and other JSON as it is.
fn text_of(value: &RawValue) -> Result<Option<String>> {
    match value.get() {
        "null" => Ok(None),
        quoted if quoted.starts_with('"') => serde_json::from_str(quoted)
            .map_err(|cause| error!(INVALID_TEXT_REPRESENTATION, "invalid string: {cause}")),
        other => Ok(Some(other.to_owned())),
    }
}

/// A JSON array as the text of an SQL array, which is used if the parameter turns out to be one.
fn array_text(value: &RawValue, depth: usize) -> Option<String> {
    if !value.get().starts_with('[') || depth >= MAX_ARRAY_DIMENSIONS {
        return None;
    }
    let quoted = |text: String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    let mut texts = Vec::new();
    for item in serde_json::from_str::<Vec<&RawValue>>(value.get()).ok()? {
        texts.push(match array_text(item, depth + 1) {
            Some(nested) => nested,
            None => text_of(item).ok()?.map_or("NULL".to_owned(), quoted),
        });
    }
    Some(format!("{{{}}}", texts.join(",")))
}

fn parse(body: &[u8]) -> Result<Vec<Statement>> {
    let request: Request<'_> = serde_json::from_slice(body)
        .map_err(|cause| error!(PROTOCOL_VIOLATION, "invalid request: {cause}"))?;
    let is_list =
        request.sql.is_none() && request.params.is_empty() && !request.statements.is_empty();
    let requests = if is_list { request.statements } else { vec![request] };
    requests.into_iter().map(to_statement).collect()
}

fn to_statement(request: Request<'_>) -> Result<Statement> {
    let sql = match request.sql {
        Some(sql) if request.statements.is_empty() => sql,
        _ => bail!(
            PROTOCOL_VIOLATION,
            "invalid request: give either \"sql\" or a list of \"statements\" that each have it"
        ),
    };
    let mut arguments = Vec::new();
    for value in request.params {
        arguments.push(Argument { text: text_of(value)?, array_text: array_text(value, 0) });
    }
    Ok(Statement { sql, arguments })
}

/// An error or a notice. A field that it lacks is left out.
pub fn report(error: &Error, query: &str) -> Json {
    let mut fields = json!({
        "severity": error.severity.name(),
        "code": error.code.as_str(),
        "message": error.message,
        "detail": error.detail,
        "hint": error.hint,
        "position": error.position_in(query),
        "context": error.context,
        "schema": error.schema,
        "table": error.table,
        "column": error.column,
        "data_type": error.data_type,
        "constraint": error.constraint,
    });
    if let Json::Object(fields) = &mut fields {
        fields.retain(|_, value| !value.is_null());
    }
    fields
}

#[derive(Serialize)]
#[serde(untagged)]
enum Cell {
    Bool(bool),
    Raw(Box<RawValue>),
    Text(Option<String>),
}

/// A value as JSON. Many readers would round an `int8` or a `numeric`, so those are strings. So are
/// NaN and the infinities, which JSON lacks.
fn cell(ty: Type, text: Option<String>) -> Cell {
    match (ty, text) {
        (Type::BOOL, Some(text)) => Cell::Bool(text == "t"),
        (
            Type::INT2 | Type::INT4 | Type::FLOAT4 | Type::FLOAT8 | Type::JSON | Type::JSONB,
            Some(text),
        ) => RawValue::from_string(text.clone()).map_or(Cell::Text(Some(text)), Cell::Raw),
        (_, text) => Cell::Text(text),
    }
}

#[derive(Serialize)]
struct StatementResult {
    command: String,
    columns: Vec<Json>,
    rows: Vec<Vec<Cell>>,
}

#[derive(Serialize)]
struct Reply {
    #[serde(skip_serializing_if = "Option::is_none")]
    results: Option<Vec<StatementResult>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Json>,
    notices: Vec<Json>,
    status: char,
}

fn statement_result(session: &Session, Answer { columns, rows, tag }: Answer) -> StatementResult {
    let fields: Vec<Field> = columns.into_iter().flatten().map(|column| column.field).collect();
    let describe = |field: &Field| {
        let type_name = field.ty.name(session.env());
        json!({ "name": *field.name, "type": type_name, "type_oid": field.ty.0 })
    };
    let cells = |row: Vec<Option<String>>| {
        fields.iter().zip(row).map(|(field, text)| cell(field.ty, text)).collect()
    };
    StatementResult {
        command: tag,
        columns: fields.iter().map(describe).collect(),
        rows: rows.into_iter().map(cells).collect(),
    }
}

/// Runs a request, and returns the reply with the error that it tells of. `allows_control` says
/// whether its statements may begin and end transactions.
pub async fn answer(
    session: &mut Session,
    body: &[u8],
    allows_control: bool,
) -> (String, Option<Error>) {
    let mut collector = Collector { allows_control, ..Collector::new(MAX_RESULT_BYTES) };
    // The index and the text of the statement that is running, to which an error belongs.
    let mut current = None;
    let work = async {
        let is_large = body.len() >= LARGE_REQUEST_BYTES;
        let statements = if is_large { leave_worker(|| parse(body))? } else { parse(body)? };
        for (index, Statement { sql, arguments }) in statements.iter().enumerate() {
            current = Some((index, sql.clone()));
            session.run(sql, arguments, statements.len() == 1, &mut collector).await?;
        }
        current = None;
        Ok(())
    };
    let outcome = work.await;
    let failure = session.conclude(outcome).await.err();

    let error = failure.as_ref().map(|error| match &current {
        Some((index, sql)) => {
            let mut fields = report(error, sql);
            fields["statement"] = (*index).into();
            fields
        }
        None => report(error, ""),
    });
    let status = match session.state() {
        BlockState::InTransaction => 'T',
        BlockState::Failed => 'E',
        _ => 'I',
    };
    let notices = session.take_notices().map(|notice| report(&notice, "")).collect();
    let is_large = MAX_RESULT_BYTES - collector.room_bytes > LARGE_RESULT_BYTES;
    let write = || {
        let results = error.is_none().then(|| {
            collector.answers.into_iter().map(|answer| statement_result(session, answer)).collect()
        });
        serde_json::to_string(&Reply { results, error, notices, status }).expect("plain data")
    };
    let reply = if is_large { leave_worker(write) } else { write() };
    (reply, failure)
}
