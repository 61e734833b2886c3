//! The audit log and the log of slow statements. Neither shows a string or a parameter of a statement.

use std::fmt::Display;
use std::time::Duration;

use super::Context;
use crate::error::{Error, SqlState};
use crate::sql::Redacted;
use crate::types::datetime;

impl Context {
    pub fn audit(&self, event: &'static str, what: impl Display) {
        if self.settings.logs_audit {
            let (user, database) = (self.backend.user.name.as_str(), self.backend.database.name.as_str());
            let client = self.backend.client.map(tracing::field::display);
            tracing::info!(target: "audit", event, pid = self.backend.pid, user, database, client, what = what.to_string().as_str());
        }
    }

    /// To be called when a statement has ended, in whichever way.
    pub fn note_end(&self, failure: Option<&Error>) {
        match failure {
            Some(error) if error.code == SqlState::DEADLOCK_DETECTED => self.backend.counts.deadlocks.add(1),
            Some(error) if error.code == SqlState::INSUFFICIENT_PRIVILEGE => self.audit("refusal", error),
            _ => {}
        }
        let Some(least) = self.settings.logs_slower_than else { return };
        let taken = Duration::from_micros((datetime::clock() - self.statement_start).max(0) as u64);
        if taken >= least && self.backend.activity.lock().state == "active" {
            let (user, statement) = (self.backend.user.name.as_str(), Redacted(&self.txn.statement).to_string());
            tracing::warn!(target: "slow", milliseconds = taken.as_millis() as u64, pid = self.backend.pid, user, statement = statement.as_str());
        }
    }
}
