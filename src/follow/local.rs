//! Running the follower's own SQL here.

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
    let own = [
        ("search_path", ""),
        ("lock_timeout", "200ms"),
        ("session_memory_limit", "0"),
        ("statement_time_limit", "0"),
        ("default_transaction_isolation", "read committed"),
    ];
    FAITHFUL_SETTINGS
        .into_iter()
        .chain(own)
        .try_for_each(|(name, value)| cx.settings.set(name, Some(value), false))?;
    cx.session.is_ingest = true;
    cx.keep_settings();
    Ok(session)
}

/// Returns whether there were any rows.
pub async fn run(session: &mut Session, text: &str) -> Result<bool> {
    let mut collector = Collector::new(MAX_RESULT_BYTES);
    let outcome = session.run(&text.into(), &[], true, &mut collector).await;
    drop(session.take_notices());
    session.conclude(outcome).await?;
    Ok(collector.answers.iter().any(|answer| !answer.rows.is_empty()))
}

/// Within a transaction that goes on if the statement fails.
pub async fn attempt(session: &mut Session, text: &str) -> Result<Option<Error>> {
    run(session, "SAVEPOINT attempt").await?;
    let failure = run(session, text).await.err();
    run(
        session,
        if failure.is_some() { "ROLLBACK TO attempt; RELEASE attempt" } else { "RELEASE attempt" },
    )
    .await?;
    Ok(failure)
}

/// Within a transaction. It has no indexes yet.
pub async fn create_table(session: &mut Session, definition: &Definition) -> Result<()> {
    let Definition { name, schema, columns, prerequisites, .. } = definition;
    for schema in prerequisites.iter().map(|needed| &needed.schema).chain([schema]) {
        run(
            session,
            &format!(
                "CREATE SCHEMA IF NOT EXISTS {schema}; GRANT USAGE ON SCHEMA {schema} TO PUBLIC"
            ),
        )
        .await?;
    }
    // Another table may have brought it.
    for needed in prerequisites {
        attempt(session, &needed.create).await?;
    }
    let columns: Vec<&str> = columns.iter().map(|column| column.text.as_str()).collect();
    run(session, &format!("CREATE TABLE {name} ({})", columns.join(", "))).await.map(drop)
}
