//! The audit log and the log of slow statements. Neither shows a string or a parameter of a
//! statement.

use std::fmt::Display;
use std::time::Duration;

use crate::error::{Error, SqlState};
use crate::executor::Context;
use crate::sql::Redacted;
use crate::sql::ast::Statement;
use crate::types::datetime;

/// For statements that can come often. DDL is logged whole, or its end could hide behind a long
/// beginning.
const MAX_EXCERPT_BYTES: usize = 1000;

impl Context {
    /// Writes to the audit log, if that is on.
    pub fn audit(&self, event: &'static str, what: impl Display) {
        self.audit_with(event, what, None);
    }

    fn audit_with(&self, event: &'static str, what: impl Display, statement: Option<&str>) {
        if self.settings.logs_audit {
            let user = self.backend.user.name.as_str();
            let database = self.backend.database.name.as_str();
            let client = self.backend.client.map(tracing::field::display);
            tracing::info!(
                target: "audit",
                event,
                pid = self.backend.pid,
                user,
                database,
                client,
                what = what.to_string().as_str(),
                statement
            );
        }
    }

    /// To be called before a statement of a client or of a routine runs. `source` is the text of it
    /// alone.
    pub fn note_start(&self, statement: &Statement, source: &str) {
        if let Statement::Ddl(ddl) = statement {
            self.audit("ddl", format_args!("{}: {}", ddl.tag(), Redacted(source)));
        }
    }

    /// The client's running statement, without the others of its message.
    pub fn statement_source(&self) -> &str {
        let message = &*self.txn.statement;
        self.statement.span.clone().and_then(|span| message.get(span)).unwrap_or(message)
    }

    fn excerpt(&self) -> String {
        format!("{:.MAX_EXCERPT_BYTES$}", Redacted(self.statement_source()))
    }

    /// To be called when a statement has ended, in whichever way.
    pub fn note_end(&self, failure: Option<&Error>) {
        match failure {
            Some(error) if error.code == SqlState::DEADLOCK_DETECTED => {
                self.backend.counts.deadlocks.add(1)
            }
            Some(error) if error.code == SqlState::INSUFFICIENT_PRIVILEGE => {
                self.audit_with("refusal", error, Some(&self.excerpt()))
            }
            _ => {}
        }

        let Some(threshold) = self.settings.logs_slower_than else { return };
        let taken =
            Duration::from_micros((datetime::clock() - self.statement.started_at).max(0) as u64);
        if taken >= threshold && self.backend.activity.lock().state == "active" {
            let statement = self.excerpt();
            tracing::warn!(
                target: "slow",
                milliseconds = taken.as_millis() as u64,
                pid = self.backend.pid,
                user = self.backend.user.name.as_str(),
                statement = statement.as_str()
            );
        }
    }
}
