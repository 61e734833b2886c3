//! Counts in Prometheus's text format.

use axum::http::header;
use axum::response::IntoResponse;

use super::access::Caller;
use crate::error::Result;
use crate::instance::Instance;
use crate::instance::following::{Status, TableStatus};
use crate::runtime::leave_worker;

pub async fn show(caller: Caller) -> Result<impl IntoResponse> {
    caller.require_login()?;
    let instance = &caller.authenticator.instance;
    let mut page = Page::default();
    page.add_server(instance);
    if let Some(follower) = instance.follower() {
        page.add_following(&follower.status());
    }
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], page.text))
}

/// The text of a response, while it is written.
#[derive(Default)]
struct Page {
    text: String,
}

impl Page {
    /// Starts a metric. By Prometheus's convention, the name of a counter ends in `_total`.
    fn declare(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP hyrax_{name} {help}\n# TYPE hyrax_{name} {kind}\n");
    }

    /// Adds a metric that has one value.
    fn add(&mut self, name: &str, value: f64, help: &str) {
        self.declare(name, help);
        self.text += &format!("hyrax_{name} {value}\n");
    }

    fn add_count(&mut self, name: &str, count: u64, help: &str) {
        self.add(name, count as f64, help);
    }

    /// Adds a metric that has a value for each followed table of which `measure` gives one.
    fn add_by_table(
        &mut self,
        name: &str,
        tables: &[TableStatus],
        measure: fn(&TableStatus) -> Option<u64>,
        help: &str,
    ) {
        self.declare(name, help);
        for table in tables {
            let Some(value) = measure(table) else { continue };
            let label = table.name.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            self.text += &format!("hyrax_{name}{{table=\"{label}\"}} {}\n", value as f64);
        }
    }

    fn add_server(&mut self, instance: &Instance) {
        let [commits, aborts, deadlocks] = leave_worker(|| instance.outcomes());
        let work = instance.engine.store.work();
        let lock_waits = instance.engine.locks.wait_count();
        self.add_count("connections", instance.session_count() as u64, "Open sessions.");
        self.add_count("commits_total", commits, "Transactions that committed.");
        self.add_count("aborts_total", aborts, "Transactions that rolled back.");
        self.add_count("lock_waits_total", lock_waits, "Requests for a lock that had to wait.");
        self.add_count("deadlocks_total", deadlocks, "Statements that failed to end a deadlock.");
        self.add_count("log_flushes_total", work.log.flushes, "Syncs of the log.");
        self.add_count("log_bytes_total", work.log.bytes, "Bytes of commit records.");
        self.add_count("cache_hits_total", work.cache_hits, "Blocks that were found in the cache.");
        self.add_count(
            "cache_misses_total",
            work.cache_misses,
            "Blocks that were read from the disk.",
        );
        self.add_count("checkpoints_total", work.checkpoints, "Checkpoints that were begun.");
    }

    fn add_following(&mut self, status: &Status) {
        self.add_count(
            "follow_connected",
            status.is_connected.into(),
            "Whether the primary's changes are streaming in.",
        );
        self.add_count(
            "follow_lag_bytes",
            status.lag_bytes,
            "How much of the primary's log is yet to be applied.",
        );
        self.add(
            "follow_lag_seconds",
            status.lag_seconds,
            "How long ago all that the primary had was applied.",
        );
        self.add_count(
            "follow_read_waits_total",
            status.read_waits,
            "Exact reads that waited for changes.",
        );
        self.add(
            "follow_read_wait_seconds_total",
            status.read_wait_seconds,
            "How long they waited.",
        );
        self.add_count("follow_routed_total", status.routed, "Requests that went to the primary.");

        self.add_by_table(
            "follow_applied_lsn",
            &status.tables,
            |table| Some(table.applied_lsn),
            "Where in the primary's log the table last changed.",
        );
        self.add_by_table(
            "follow_safe_lsn",
            &status.tables,
            |table| table.safe_lsn,
            "Up to where the table lacks no change.",
        );
        self.add_by_table(
            "follow_changes_total",
            &status.tables,
            |table| Some(table.changes),
            "Rows that were changed.",
        );
    }
}
