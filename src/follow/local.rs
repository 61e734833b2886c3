//! Running the follower's own SQL on this server.

use std::sync::Arc;

use super::primary::Definition;
use crate::client::FAITHFUL_SETTINGS;
use crate::error::{Error, Result};
use crate::instance::Instance;
use crate::session::{Collector, InternalSession, Session};

const MAX_RESULT_BYTES: usize = 1 << 20;

/// A session that may write in the followed database, and that reads values as the primary writes
/// them.
pub fn open(instance: &Arc<Instance>, database: &str) -> Result<InternalSession> {
    let mut session = InternalSession::open(instance.clone(), database)?;
    let cx = session.context();
    let overrides = [
        ("search_path", ""),
        ("lock_timeout", "200ms"),
        ("session_memory_limit", "0"),
        ("statement_time_limit", "0"),
        ("default_transaction_isolation", "read committed"),
    ];
    for (name, value) in FAITHFUL_SETTINGS.into_iter().chain(overrides) {
        cx.settings.set(name, Some(value), false)?;
    }
    cx.session.is_ingest = true;
    cx.keep_settings();
    Ok(session)
}

/// Runs the statements of `text`, and returns whether any gave a row.
pub async fn run(session: &mut Session, text: &str) -> Result<bool> {
    let mut collector = Collector::new(MAX_RESULT_BYTES);
    let outcome = session.run(&text.into(), &[], true, &mut collector).await;
    drop(session.take_notices());
    session.conclude(outcome).await?;
    Ok(collector.answers.iter().any(|answer| !answer.rows.is_empty()))
}

/// Runs a statement within a transaction that goes on if it fails. Returns its error, if any.
pub async fn attempt(session: &mut Session, text: &str) -> Result<Option<Error>> {
    run(session, "SAVEPOINT attempt").await?;
    let failure = run(session, text).await.err();
    let end =
        if failure.is_some() { "ROLLBACK TO attempt; RELEASE attempt" } else { "RELEASE attempt" };
    run(session, end).await?;
    Ok(failure)
}

/// Creates an empty copy of a table, with its schema and its types but no indexes, within the open
/// transaction.
pub async fn create_table(session: &mut Session, definition: &Definition) -> Result<()> {
    let Definition { name, schema, columns, prerequisites, .. } = definition;
    for schema in prerequisites.iter().map(|needed| &needed.schema).chain([schema]) {
        let create = format!(
            "CREATE SCHEMA IF NOT EXISTS {schema}; GRANT USAGE ON SCHEMA {schema} TO PUBLIC"
        );
        run(session, &create).await?;
    }
    // Another table may have brought it.
    for needed in prerequisites {
        attempt(session, &needed.create).await?;
    }
    let columns: Vec<&str> = columns.iter().map(|column| column.text.as_str()).collect();
    run(session, &format!("CREATE TABLE {name} ({})", columns.join(", "))).await.map(drop)
}
