//! Counts in Prometheus's text format.

use axum::http::header;
use axum::response::IntoResponse;

use super::access::Caller;
use crate::error::Result;
use crate::storage::leave_worker;

pub async fn show(caller: Caller) -> Result<impl IntoResponse> {
    caller.require_login()?;
    let instance = &caller.gate.instance;
    let ([commits, aborts, deadlocks], work) = (leave_worker(|| instance.outcomes()), instance.engine.store.work());
    let all = [
        ("connections", instance.session_count() as u64, "Open sessions."),
        ("commits_total", commits, "Transactions that committed."),
        ("aborts_total", aborts, "Transactions that rolled back."),
        ("lock_waits_total", instance.engine.locks.wait_count(), "Requests for a lock that had to wait."),
        ("deadlocks_total", deadlocks, "Statements that failed to end a deadlock."),
        ("log_flushes_total", work.log.flushes, "Syncs of the log."),
        ("log_bytes_total", work.log.bytes, "Bytes of commit records."),
        ("cache_hits_total", work.cache.0, "Blocks that were found in the cache."),
        ("cache_misses_total", work.cache.1, "Blocks that were read from the disk."),
        ("checkpoints_total", work.checkpoints, "Checkpoints that were begun."),
    ];
    let family = |(name, value, help): (&str, u64, &str)| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        format!("# HELP hyrax_{name} {help}\n# TYPE hyrax_{name} {kind}\nhyrax_{name} {value}\n")
    };
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], all.map(family).concat()))
}
