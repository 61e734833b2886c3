//! What a front end needs of a session besides running statements: its settings, the messages that
//! wait for its client, its interrupt, and the data of a COPY.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{CopyIn, CopyOut, Session};
use crate::error::{Error, Result};
use crate::functions::SessionHost;
use crate::instance::Notification;
use crate::runtime::Meter;
use crate::settings::Settings;
use crate::txn::Interrupt;
use crate::types::Env;

/// What a client quotes in a cancel request.
pub struct CancelKey {
    pub pid: i32,
    pub secret: i32,
}

impl Session {
    pub fn settings(&self) -> &Settings {
        &self.cx.settings
    }

    /// What every session of this server starts with.
    pub fn server_settings(&self) -> &Settings {
        &self.cx.instance.settings
    }

    /// As SHOW.
    pub fn show_setting(&self, name: &str) -> Result<String> {
        self.cx.show_setting(name)
    }

    /// As SET. A rollback undoes it, unless [`Session::keep_settings`] comes first.
    pub fn set_setting(&mut self, name: &str, value: &str) -> Result<()> {
        self.cx.set_setting(name, Some(value), false)
    }

    /// Makes the present settings those that a rollback restores.
    pub fn keep_settings(&mut self) {
        self.cx.keep_settings();
    }

    /// Makes the present settings those that RESET restores too, as if they had come at start-up.
    pub fn keep_settings_as_defaults(&mut self) {
        self.cx.settings.make_default();
        self.cx.keep_settings();
    }

    /// Shows the present `application_name` in `pg_stat_activity`.
    pub fn publish_application_name(&self) {
        let name = self.cx.settings.find("application_name").unwrap_or_default();
        self.cx.backend.activity.lock().application_name = name.to_owned();
    }

    /// What it takes to read and print values, and to name their types, as this session does.
    pub fn env(&self) -> &impl Env {
        &self.cx
    }

    /// Notes how the client got in, for `pg_stat_ssl` and the audit log. `tls` is the version and
    /// the cipher.
    pub fn note_login(&self, method: impl std::fmt::Debug, tls: Option<&(String, String)>) {
        if let Some(tls) = tls {
            _ = self.cx.backend.tls.set(tls.clone());
        }
        let transport = if tls.is_some() { " over TLS" } else { "" };
        self.cx.audit("login", format_args!("by {method:?}{transport}"));
    }

    /// Notes for the server's log that the statement at hand has succeeded.
    pub fn note_success(&mut self) {
        self.cx.note_end(None);
    }

    pub fn cancel_key(&self) -> CancelKey {
        CancelKey { pid: self.cx.backend.pid, secret: self.cx.backend.secret }
    }

    /// How others cancel the session's statement, end the session, or tell it of a notification.
    pub fn interrupt(&self) -> &Arc<Interrupt> {
        &self.cx.backend.interrupt
    }

    /// Counts the session's memory. A front end runs all its work for the session under this.
    pub fn meter(&self) -> Arc<Meter> {
        self.cx.backend.meter.clone()
    }

    /// The notices and warnings that are yet to be sent.
    pub fn take_notices(&mut self) -> std::vec::Drain<'_, Error> {
        self.cx.session.notices.drain(..)
    }

    /// The notifications that have come on the channels to which the session listens.
    pub fn take_notifications(&self) -> VecDeque<Notification> {
        self.cx.backend.take_notifications()
    }

    /// Gives a COPY FROM more bytes, which need not end with a row.
    pub fn feed_copy(&mut self, copy: &mut CopyIn, bytes: &[u8]) -> Result<()> {
        copy.feed(&mut self.cx, bytes)
    }

    /// Ends a COPY FROM, and returns its count of rows.
    pub fn finish_copy(&mut self, copy: &mut CopyIn) -> Result<u64> {
        copy.finish(&mut self.cx)
    }

    /// Gives the rows of a COPY TO to `send` until that returns false. Returns the count of rows
    /// once all are sent.
    pub fn pull_copy(
        &mut self,
        copy: &mut CopyOut,
        send: impl FnMut(&[u8]) -> bool,
    ) -> Result<Option<u64>> {
        copy.pull(&mut self.cx, send)?;
        Ok(copy.running.is_done.then_some(copy.running.row_count))
    }
}
