//! One version of the values of all settings.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Keepalive, definitions, parse, unknown};
use crate::error::Result;
use crate::types::{Oid, Styles};

/// The text of every setting that has been given one, and the meanings of those that the server
/// reads often.
#[derive(Debug, Clone)]
pub struct Values {
    /// By name in lower case.
    texts: BTreeMap<String, String>,
    pub identity: Identity,
    /// False if a query that policies would restrict is to fail instead.
    pub applies_policies: bool,
    pub styles: Styles,
    pub search_path: Arc<[String]>,
    pub(super) statement_timeout: Option<Duration>,
    pub lock_timeout: Option<Duration>,
    pub idle_in_transaction_timeout: Option<Duration>,
    pub idle_session_timeout: Option<Duration>,
    pub keepalive: Keepalive,
    pub defers_ddl: bool,
    pub commits_synchronously: bool,
    /// Turns foreign keys and ordinary triggers off.
    pub is_replication_role_replica: bool,
    pub(super) work_memory_bytes: usize,
    /// Zero for none.
    pub memory_limit_bytes: usize,
    pub(super) time_limit: Option<Duration>,
    pub logs_slower_than: Option<Duration>,
    pub logs_audit: bool,
    pub transaction_defaults: TransactionDefaults,
}

/// The `default_transaction_` settings.
#[derive(Debug, Clone, Copy)]
pub struct TransactionDefaults {
    pub isolation: &'static str,
    pub is_read_only: bool,
    pub is_deferrable: bool,
}

/// The OIDs of the roles that `session_authorization` and `role` name.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Identity {
    pub session: Oid,
    pub role: Option<Oid>,
}

pub(super) const IDENTITY_SETTINGS: [&str; 3] = ["session_authorization", "role", "is_superuser"];

impl Values {
    pub(super) fn identify(&mut self, identity: Identity, texts: [&str; 3]) {
        self.identity = identity;
        for (name, text) in IDENTITY_SETTINGS.into_iter().zip(texts) {
            self.texts.insert(name.to_owned(), text.to_owned());
        }
    }

    /// The shorter of the session's own timeout and the limit that a superuser set.
    pub fn statement_timeout(&self) -> Option<Duration> {
        self.statement_timeout.into_iter().chain(self.time_limit).min()
    }

    /// How much one sort or hash table may hold. Under a memory limit, several must fit at once.
    pub fn spill_after_bytes(&self) -> usize {
        if self.memory_limit_bytes == 0 {
            self.work_memory_bytes
        } else {
            self.work_memory_bytes.min(self.memory_limit_bytes / 8)
        }
    }

    /// The value of a setting that the server defines. Any other name is a bug.
    pub fn text(&self, name: &str) -> &str {
        self.find(name).expect("the server asks only for what it defines")
    }

    /// The items of a setting that is a list.
    pub fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        self.text(name).split(',').map(str::trim).filter(|item| !item.is_empty())
    }

    /// Whether the setting has been given a value, even its default.
    pub fn is_given(&self, name: &str) -> bool {
        self.texts.contains_key(&name.to_ascii_lowercase())
    }

    /// The value that was given, or else the default. `None` if there is no such setting.
    pub fn find(&self, name: &str) -> Option<&str> {
        self.texts
            .get(&name.to_ascii_lowercase())
            .map(String::as_str)
            .or_else(|| Some(definitions::find(name)?.default))
    }

    /// As [`Self::find`], for a name that a client gave.
    pub fn get(&self, name: &str) -> Result<&str> {
        self.find(name).ok_or_else(|| unknown(name))
    }

    /// The value of a setting that is a number, in its base unit.
    pub fn number(&self, name: &str) -> i64 {
        let value = definitions::find(name)
            .zip(self.find(name))
            .and_then(|(definition, text)| parse::number(definition, text));
        value.expect("the server asks only for numbers that it defines")
    }

    pub(super) fn assign(&mut self, name: &str, text: &str) -> Result<()> {
        let text = match definitions::find(name) {
            Some(definition) => parse::interpret(definition, text, self)?,
            None if name.contains('.') => text.to_owned(),
            None => return Err(unknown(name)),
        };
        self.texts.insert(name.to_ascii_lowercase(), text);
        Ok(())
    }
}

/// The fields must agree with the defaults in the table of settings.
impl Default for Values {
    fn default() -> Self {
        Self {
            texts: BTreeMap::new(),
            identity: Identity::default(),
            applies_policies: true,
            styles: Styles::default(),
            search_path: ["$user".to_owned(), "public".to_owned()].into(),
            statement_timeout: None,
            lock_timeout: None,
            idle_in_transaction_timeout: None,
            idle_session_timeout: None,
            keepalive: Keepalive::default(),
            defers_ddl: false,
            commits_synchronously: true,
            is_replication_role_replica: false,
            work_memory_bytes: 64 << 20,
            memory_limit_bytes: 0,
            time_limit: None,
            logs_slower_than: None,
            logs_audit: true,
            transaction_defaults: TransactionDefaults {
                isolation: "read committed",
                is_read_only: false,
                is_deferrable: false,
            },
        }
    }
}
