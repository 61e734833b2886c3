//! Keeping the session here like its twin on the primary.
//!
//! Any statement there can call a function that takes another role, makes a temporary table or
//! changes a setting. So the primary is asked about the session after each transaction that it has
//! run.

use std::sync::LazyLock;
use std::time::Duration;

use super::{Block, Router};
use crate::client::Row;
use crate::error::{Result, error};
use crate::pgwire_handler::Connection;
use crate::session::Session;
use crate::sql::{quote_identifier, split_identifiers};

/// The answer to a query depends on these, and the session here takes them on.
const SHARED_SETTINGS: [&str; 14] = [
    "client_encoding",
    "search_path",
    "TimeZone",
    "DateStyle",
    "IntervalStyle",
    "extra_float_digits",
    "bytea_output",
    "standard_conforming_strings",
    "array_nulls",
    "transform_null_equals",
    "statement_timeout",
    "default_transaction_isolation",
    "default_transaction_read_only",
    "application_name",
];
/// Hyrax has only these values.
const FIXED_SETTINGS: [(&str, &str); 2] =
    [("quote_all_identifiers", "off"), ("timezone_abbreviations", "Default")];
/// The client is told the primary's values. By the version it words the catalog queries that the
/// primary will run.
const REPORTED_SETTINGS: [&str; 4] =
    ["server_version", "server_encoding", "is_superuser", "session_authorization"];
const FORMAT_LOCALES: [&str; 3] = ["lc_time", "lc_numeric", "lc_monetary"];
const IDLE_TIMEOUTS: [&str; 2] = ["idle_session_timeout", "idle_in_transaction_session_timeout"];

fn asked_settings() -> impl Iterator<Item = &'static str> {
    let fixed = FIXED_SETTINGS.map(|(name, _)| name);
    SHARED_SETTINGS
        .into_iter()
        .chain(fixed)
        .chain(REPORTED_SETTINGS)
        .chain(FORMAT_LOCALES)
        .chain(IDLE_TIMEOUTS)
}

pub static STATE_QUERY: LazyLock<String> = LazyLock::new(|| {
    let settings: String =
        asked_settings().map(|name| format!(", pg_catalog.current_setting('{name}')")).collect();
    format!("SELECT current_user, pg_catalog.pg_my_temp_schema(){settings}")
});

/// The answer to [`STATE_QUERY`].
#[derive(PartialEq)]
pub struct SessionState {
    current_user: String,
    has_temporary_schema: bool,
    /// In the order of [`asked_settings`].
    settings: Vec<String>,
}

impl SessionState {
    pub fn parse(rows: Vec<Row>) -> Result<Self> {
        let mut values = rows.into_iter().flatten().flatten();
        let (Some(current_user), Some(schema)) = (values.next(), values.next()) else {
            return Err(error!(PROTOCOL_VIOLATION, "the primary did not describe the session"));
        };
        Ok(Self { current_user, has_temporary_schema: schema != "0", settings: values.collect() })
    }

    fn setting(&self, name: &str) -> &str {
        let position = asked_settings().position(|asked| asked == name);
        position.and_then(|position| self.settings.get(position)).map_or("", String::as_str)
    }

    pub fn is_superuser(&self) -> bool {
        self.setting("is_superuser") == "on"
    }

    /// Whether `to_char` and the like may follow another locale there than `C`.
    pub fn has_locale_formats(&self) -> bool {
        FORMAT_LOCALES
            .iter()
            .any(|name| !matches!(self.setting(name), "C" | "POSIX" | "C.UTF-8" | "C.utf8"))
    }

    /// Whether a session here can be like it.
    fn is_imitable(&self, user: &str) -> bool {
        let server = self.setting("server_encoding");
        let client = self.setting("client_encoding");
        // With SQL_ASCII on either side, the client gets the primary's own bytes.
        let is_text_alike = server == "UTF8"
            || client == "UTF8"
            || client == server
            || ![server, client].contains(&"SQL_ASCII");
        // The values came in the client's encoding, and were read as UTF-8.
        let is_garbled =
            self.settings.iter().any(|value| value.contains(char::REPLACEMENT_CHARACTER));
        self.current_user == user
            && self.setting("session_authorization") == user
            && !self.has_temporary_schema
            && FIXED_SETTINGS.iter().all(|(name, value)| self.setting(name) == *value)
            && is_text_alike
            && !is_garbled
    }

    /// How long the primary lets the session idle.
    fn idle_limit(&self) -> Option<Duration> {
        let limit = |name: &&str| {
            let text = self.setting(name);
            let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
            let unit_milliseconds = match unit {
                "ms" => 1,
                "s" => 1000,
                "min" => 60_000,
                "h" => 3_600_000,
                _ => 86_400_000,
            };
            Some(Duration::from_millis(number.parse::<u64>().ok()?.checked_mul(unit_milliseconds)?))
        };
        IDLE_TIMEOUTS.iter().filter_map(limit).min()
    }
}

/// Spells out `$user` in the search path of a session that runs under a stand-in, whose own name it
/// would otherwise mean.
pub fn resolve_user_schema(session: &mut Session) -> Result<()> {
    let Some(user) = session.primary_role().cloned() else { return Ok(()) };
    let schemas =
        split_identifiers(session.settings().text("search_path"), ',').unwrap_or_default();
    let resolved: Vec<_> = schemas
        .iter()
        .map(|schema| quote_identifier(if schema == "$user" { &user } else { schema }))
        .collect();
    session.set_setting("search_path", &resolved.join(", "))
}

impl Router {
    /// The settings for a new connection to the primary: those that the client gave, and those that
    /// its session has changed by now.
    pub(super) fn startup_settings<'a>(
        &'a self,
        connection: Option<&'a Connection>,
    ) -> Vec<(&'a str, &'a str)> {
        let mut all: Vec<_> =
            self.settings.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        if let Some(connection) = connection {
            let settings = connection.session.settings();
            for name in SHARED_SETTINGS {
                if settings.find(name) != settings.defaults().find(name) {
                    all.push((name, settings.text(name)));
                }
            }
        }
        all
    }

    /// Gives the session here the settings that it has there, or pins it to the primary if that
    /// fails.
    pub(super) fn imitate(&mut self, session: &mut Session, state: SessionState) {
        self.is_pinned = !state.is_imitable(&self.address.user);
        for name in SHARED_SETTINGS {
            let value = state.setting(name);
            self.is_pinned |=
                session.settings().text(name) != value && session.set_setting(name, value).is_err();
        }
        self.is_pinned |= resolve_user_schema(session).is_err();
        session.keep_settings();
        self.idle_limit = state.idle_limit();
        self.state = Some(state);
    }

    /// Asks the primary about the session, between transactions.
    pub(super) async fn renew_state(&mut self, connection: &mut Connection) {
        let was_known = self.state.is_some();
        match self.ask(connection, &STATE_QUERY).await.and_then(SessionState::parse) {
            Ok(state) if !self.is_pinned && self.state.as_ref() == Some(&state) => {}
            Ok(state) => {
                self.is_irreplaceable |= was_known && self.state.as_ref() != Some(&state);
                self.imitate(&mut connection.session, state);
            }
            // The client's own request has succeeded, so this is no error of its.
            Err(_) => {
                self.is_pinned = true;
                self.is_irreplaceable = true;
            }
        }
        if !was_known {
            self.report_primary(connection);
        }
    }

    /// Tells the client the primary's version and the like, in place of Hyrax's.
    pub(super) fn report_primary(&self, connection: &mut Connection) {
        let Some(state) = &self.state else { return };
        for name in REPORTED_SETTINGS {
            connection.output.frame(b'S', format!("{name}\0{}\0", state.setting(name)).as_bytes());
        }
    }

    /// Sends the primary an empty query now and then. It does not see the requests that are
    /// answered here, and must not take the session for idle.
    pub(super) async fn keep_alive(&mut self, connection: &mut Connection) {
        let is_due = self.idle_limit.is_some_and(|limit| self.last_contact.elapsed() > limit / 10);
        if is_due && self.upstream.is_some() && !matches!(self.block, Block::Primary(_)) {
            // A broken connection is noticed while the next request is awaited.
            _ = self.ask(connection, "").await;
        }
    }
}
