//! Requests and replies as JSON. No number passes through a float on either way.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value as Json, json};

use crate::error::{Error, Result, bail, error};
use crate::runtime::leave_worker;
use crate::session::{Answer, Argument, BlockState, Collector, Session};
use crate::types::Type;

const MAX_RESULT_BYTES: usize = 64 << 20;
const MAX_ARRAY_DIMENSIONS: usize = 6;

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

fn text_of(value: &RawValue) -> Result<Option<String>> {
    match value.get() {
        "null" => Ok(None),
        quoted if quoted.starts_with('"') => serde_json::from_str(quoted)
            .map_err(|cause| error!(INVALID_TEXT_REPRESENTATION, "invalid string: {cause}")),
        other => Ok(Some(other.to_owned())),
    }
}

fn array_text(value: &RawValue, depth: usize) -> Option<String> {
    let items: Vec<&RawValue> = serde_json::from_str(
        Some(value.get()).filter(|text| text.starts_with('[') && depth < MAX_ARRAY_DIMENSIONS)?,
    )
    .ok()?;
    let quoted = |text: String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    let item = |item: &RawValue| {
        array_text(item, depth + 1)
            .or_else(|| Some(text_of(item).ok()?.map_or("NULL".to_owned(), quoted)))
    };
    Some(format!("{{{}}}", items.into_iter().map(item).collect::<Option<Vec<_>>>()?.join(",")))
}

fn parse(body: &[u8]) -> Result<Vec<(Arc<str>, Vec<Argument>)>> {
    let request: Request<'_> = serde_json::from_slice(body)
        .map_err(|cause| error!(PROTOCOL_VIOLATION, "invalid request: {cause}"))?;
    let statement = |Request { sql, params, statements }| {
        let Some(sql) = sql.filter(|_| statements.is_empty()) else {
            bail!(
                PROTOCOL_VIOLATION,
                "invalid request: give either \"sql\" or a list of \"statements\" that each have \
                 it"
            )
        };
        let argument =
            |value| Ok(Argument { text: text_of(value)?, array_text: array_text(value, 0) });
        Ok((sql, params.into_iter().map(argument).collect::<Result<_>>()?))
    };
    let is_list =
        request.sql.is_none() && request.params.is_empty() && !request.statements.is_empty();
    if is_list { request.statements } else { vec![request] }.into_iter().map(statement).collect()
}

/// An error or a notice. A field that it lacks is left out.
pub fn report(error: &Error, query: &str) -> Json {
    let mut fields = json!({
        "severity": error.severity.name(), "code": error.code.as_str(), "message": error.message, "detail": error.detail, "hint": error.hint,
        "position": error.position_in(query), "context": error.context, "schema": error.schema, "table": error.table, "column": error.column,
        "data_type": error.data_type, "constraint": error.constraint,
    });
    fields
        .as_object_mut()
        .into_iter()
        .for_each(|fields| fields.retain(|_, value| !value.is_null()));
    fields
}

#[derive(Serialize)]
#[serde(untagged)]
enum Cell {
    Bool(bool),
    Raw(Box<RawValue>),
    Text(Option<String>),
}

/// Many readers of JSON would round an `int8` or a `numeric`, so those are strings.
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
struct Outcome {
    command: String,
    columns: Vec<Json>,
    rows: Vec<Vec<Cell>>,
}

#[derive(Serialize)]
struct Reply {
    #[serde(skip_serializing_if = "Option::is_none")]
    results: Option<Vec<Outcome>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Json>,
    notices: Vec<Json>,
    status: char,
}

fn outcome(session: &Session, Answer { columns, rows, tag }: Answer) -> Outcome {
    let fields: Vec<_> = columns.into_iter().flatten().map(|column| column.field).collect();
    Outcome {
        command: tag,
        columns: fields
            .iter()
            .map(|field| json!({ "name": *field.name, "type": field.ty.name(session.env()), "type_oid": field.ty.0 }))
            .collect(),
        rows: rows
            .into_iter()
            .map(|row| fields.iter().zip(row).map(|(field, text)| cell(field.ty, text)).collect())
            .collect(),
    }
}

/// Runs a request, and returns the reply with the error that it tells of.
pub async fn answer(
    session: &mut Session,
    body: &[u8],
    allows_control: bool,
) -> (String, Option<Error>) {
    let (mut collector, mut current) =
        (Collector { allows_control, ..Collector::new(MAX_RESULT_BYTES) }, None);
    let work = async {
        let statements =
            if body.len() < 4096 { parse(body) } else { leave_worker(|| parse(body)) }?;
        for (index, (sql, arguments)) in statements.iter().enumerate() {
            current = Some((index, sql.clone()));
            session.run(sql, arguments, statements.len() == 1, &mut collector).await?;
        }
        current = None;
        Ok(())
    };
    let worked = work.await;
    let failure = session.conclude(worked).await.err();
    let error = failure.as_ref().map(|error| {
        let mut fields = report(error, current.as_ref().map_or("", |(_, sql)| sql));
        current.iter().for_each(|(index, _)| fields["statement"] = (*index).into());
        fields
    });
    let status = match session.state() {
        BlockState::InTransaction => 'T',
        BlockState::Failed => 'E',
        _ => 'I',
    };
    let notices = session.take_notices().map(|notice| report(&notice, "")).collect();
    let is_large = MAX_RESULT_BYTES - collector.room_bytes > 64 << 10;
    let write = || {
        let results = error.is_none().then(|| {
            collector.answers.into_iter().map(|answer| outcome(session, answer)).collect()
        });
        serde_json::to_string(&Reply { results, error, notices, status }).expect("plain data")
    };
    (if is_large { leave_worker(write) } else { write() }, failure)
}
