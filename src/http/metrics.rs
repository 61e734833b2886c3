//! Counts in Prometheus's text format.

use axum::http::header;
use axum::response::IntoResponse;

use super::access::Caller;
use crate::error::Result;
use crate::instance::following::{Status, TableStatus};
use crate::runtime::leave_worker;

pub async fn show(caller: Caller) -> Result<impl IntoResponse> {
    caller.require_login()?;
    let instance = &caller.authenticator.instance;
    let ([commits, aborts, deadlocks], work) =
        (leave_worker(|| instance.outcomes()), instance.engine.store.work());
    let all = [
        ("connections", instance.session_count() as u64, "Open sessions."),
        ("commits_total", commits, "Transactions that committed."),
        ("aborts_total", aborts, "Transactions that rolled back."),
        (
            "lock_waits_total",
            instance.engine.locks.wait_count(),
            "Requests for a lock that had to wait.",
        ),
        ("deadlocks_total", deadlocks, "Statements that failed to end a deadlock."),
        ("log_flushes_total", work.log.flushes, "Syncs of the log."),
        ("log_bytes_total", work.log.bytes, "Bytes of commit records."),
        ("cache_hits_total", work.cache_hits, "Blocks that were found in the cache."),
        ("cache_misses_total", work.cache_misses, "Blocks that were read from the disk."),
        ("checkpoints_total", work.checkpoints, "Checkpoints that were begun."),
    ];
    let following = instance.follower().map(|follower| of_following(&follower.status()));
    let plain = |(name, value, help): (&str, u64, &str)| {
        family(name, help, [(String::new(), value as f64)])
    };
    Ok((
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4")],
        all.map(plain).concat() + &following.unwrap_or_default(),
    ))
}

/// Each sample comes with its labels.
fn family(name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let lines: String = samples
        .into_iter()
        .map(|(labels, value)| format!("hyrax_{name}{labels} {value}\n"))
        .collect();
    format!("# HELP hyrax_{name} {help}\n# TYPE hyrax_{name} {kind}\n{lines}")
}

fn of_following(status: &Status) -> String {
    let whole = [
        (
            "follow_connected",
            f64::from(u8::from(status.is_connected)),
            "Whether the primary's changes are streaming in.",
        ),
        (
            "follow_lag_bytes",
            status.lag_bytes as f64,
            "How much of the primary's log is yet to be applied.",
        ),
        (
            "follow_lag_seconds",
            status.lag_seconds,
            "How long ago all that the primary had was applied.",
        ),
        (
            "follow_read_waits_total",
            status.read_waits as f64,
            "Exact reads that waited for changes.",
        ),
        ("follow_read_wait_seconds_total", status.read_wait_seconds, "How long they waited."),
        ("follow_routed_total", status.routed as f64, "Requests that went to the primary."),
    ];
    type Measure = fn(&TableStatus) -> Option<u64>;
    let by_table: [(&str, Measure, &str); 3] = [
        (
            "follow_applied_lsn",
            |table| Some(table.applied_lsn),
            "Where in the primary's log the table last changed.",
        ),
        ("follow_safe_lsn", |table| table.safe_lsn, "Up to where the table lacks no change."),
        ("follow_changes_total", |table| Some(table.changes), "Rows that were changed."),
    ];
    let label = |table: &TableStatus| {
        format!(
            "{{table=\"{}\"}}",
            table.name.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
        )
    };
    let tables = by_table.map(|(name, measure, help)| {
        family(
            name,
            help,
            status.tables.iter().filter_map(|table| Some((label(table), measure(table)? as f64))),
        )
    });
    whole.map(|(name, value, help)| family(name, help, [(String::new(), value)])).concat()
        + &tables.concat()
}
