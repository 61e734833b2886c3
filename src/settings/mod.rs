//! Run-time settings. A session's values are two shared maps, so that a transaction can save and
//! restore them by copying two pointers.

mod definitions;
mod keepalive;
mod parse;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

pub use definitions::{DEFINITIONS, Definition, Kind, Scope, VERSION, find as definition, nearest};
pub use keepalive::Keepalive;
pub use parse::number;

use crate::error::{Result, bail, error};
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
    statement_timeout: Option<Duration>,
    pub lock_timeout: Option<Duration>,
    pub idle_in_transaction_timeout: Option<Duration>,
    pub idle_session_timeout: Option<Duration>,
    pub keepalive: Keepalive,
    pub defers_ddl: bool,
    pub commits_synchronously: bool,
    /// Turns foreign keys and ordinary triggers off.
    pub is_replication_role_replica: bool,
    work_memory_bytes: usize,
    /// Zero for none.
    pub memory_limit_bytes: usize,
    time_limit: Option<Duration>,
    pub logs_slower_than: Option<Duration>,
    pub logs_audit: bool,
    /// The level, and whether read-only and deferrable.
    pub transaction_defaults: (&'static str, bool, bool),
}

/// The OIDs of the roles that `session_authorization` and `role` name.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Identity {
    pub session: Oid,
    pub role: Option<Oid>,
}

const IDENTITY_SETTINGS: [&str; 3] = ["session_authorization", "role", "is_superuser"];

impl Values {
    fn identify(&mut self, identity: Identity, texts: [&str; 3]) {
        self.identity = identity;
        self.texts.extend(
            IDENTITY_SETTINGS
                .into_iter()
                .zip(texts)
                .map(|(name, text)| (name.to_owned(), text.to_owned())),
        );
    }

    pub fn statement_timeout(&self) -> Option<Duration> {
        self.statement_timeout.into_iter().chain(self.time_limit).min()
    }

    /// Under a limit, several sorts must fit at once.
    pub fn spill_after_bytes(&self) -> usize {
        if self.memory_limit_bytes == 0 {
            self.work_memory_bytes
        } else {
            self.work_memory_bytes.min(self.memory_limit_bytes / 8)
        }
    }

    /// A setting that the server defines.
    pub fn text(&self, name: &str) -> &str {
        self.find(name).expect("the server asks only for what it defines")
    }

    /// The items of a setting that is a list.
    pub fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        self.text(name).split(',').map(str::trim).filter(|item| !item.is_empty())
    }

    pub fn is_given(&self, name: &str) -> bool {
        self.texts.contains_key(&name.to_ascii_lowercase())
    }

    pub fn find(&self, name: &str) -> Option<&str> {
        self.texts
            .get(&name.to_ascii_lowercase())
            .map(String::as_str)
            .or_else(|| Some(definitions::find(name)?.default))
    }

    pub fn get(&self, name: &str) -> Result<&str> {
        self.find(name).ok_or_else(|| unknown(name))
    }

    /// A setting that is a number, in its base unit.
    pub fn number(&self, name: &str) -> i64 {
        let value = definitions::find(name)
            .zip(self.find(name))
            .and_then(|(definition, text)| parse::number(definition, text));
        value.expect("the server asks only for numbers that it defines")
    }

    fn assign(&mut self, name: &str, text: &str) -> Result<()> {
        let text = match definitions::find(name) {
            Some(definition) => parse::interpret(definition, text, self)?,
            None if name.contains('.') => text.to_owned(),
            None => return Err(unknown(name)),
        };
        self.texts.insert(name.to_ascii_lowercase(), text);
        Ok(())
    }
}

pub fn unknown(name: &str) -> crate::error::Error {
    let mut error = error!(UNDEFINED_OBJECT, "unrecognized configuration parameter \"{name}\"");
    error.hint = nearest(name).map(|right| format!("Perhaps you meant \"{right}\"."));
    error
}

/// The name as SHOW spells it.
pub fn canonical_name(name: &str) -> &str {
    definitions::find(name).map_or(name, |definition| definition.name)
}

/// Joins the items of `SET name = a, b` into one value.
pub fn join_items(name: &str, items: &[String]) -> Result<String> {
    match (canonical_name(name), items) {
        ("search_path", _) => Ok(items
            .iter()
            .map(|item| crate::sql::quote_identifier(item))
            .collect::<Vec<_>>()
            .join(", ")),
        ("DateStyle", _) | (_, [_]) => Ok(items.join(", ")),
        _ => bail!(INVALID_PARAMETER_VALUE, "SET {name} takes only one argument"),
    }
}

#[derive(Debug, Clone)]
pub struct Settings {
    current: Arc<Values>,
    /// What remains when the transaction commits: `current` without SET LOCAL.
    lasting: Arc<Values>,
    /// What RESET goes back to.
    defaults: Arc<Values>,
}

impl Default for Settings {
    fn default() -> Self {
        let values = Arc::new(Values {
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
            transaction_defaults: ("read committed", false, false),
        });
        Self { current: values.clone(), lasting: values.clone(), defaults: values }
    }
}

impl Deref for Settings {
    type Target = Values;

    fn deref(&self) -> &Values {
        &self.current
    }
}

impl Settings {
    /// Gives a setting the value that it starts with. `scope` is who asks: the server's flags, or a
    /// client's start-up.
    pub fn set_default(&mut self, name: &str, text: &str, scope: Scope) -> Result<()> {
        check_scope(name, scope)?;
        Arc::make_mut(&mut self.defaults).assign(name, text)?;
        self.reset_all();
        Ok(())
    }

    /// SET, or with no text RESET.
    pub fn set(&mut self, name: &str, text: Option<&str>, is_local: bool) -> Result<()> {
        check_scope(name, Scope::Session)?;
        let defaults = self.defaults.clone();
        Arc::make_mut(&mut self.current)
            .assign(name, text.or(defaults.find(name)).unwrap_or(""))?;
        if !is_local {
            Arc::make_mut(&mut self.lasting).assign(name, self.current.get(name)?)?;
        }
        Ok(())
    }

    /// The session stays who it is.
    pub fn reset_all(&mut self) {
        for values in [&mut self.current, &mut self.lasting] {
            let old = std::mem::replace(values, self.defaults.clone());
            if old.identity != values.identity {
                Arc::make_mut(values).identify(
                    old.identity,
                    IDENTITY_SETTINGS.map(|name| old.find(name).unwrap_or_default()),
                );
            }
        }
    }

    /// `texts` are what `session_authorization`, `role` and `is_superuser` are to show.
    pub fn set_identity(&mut self, identity: Identity, texts: [&str; 3], is_local: bool) {
        Arc::make_mut(&mut self.current).identify(identity, texts);
        if !is_local {
            Arc::make_mut(&mut self.lasting).identify(identity, texts);
        }
    }

    /// Makes the values what RESET goes back to.
    pub fn make_default(&mut self) {
        (self.defaults, self.lasting) = (self.current.clone(), self.current.clone());
    }

    pub fn defaults(&self) -> &Values {
        &self.defaults
    }

    /// Ends the effect of SET LOCAL.
    pub fn commit(&mut self) {
        if !Arc::ptr_eq(&self.current, &self.lasting) {
            self.current = self.lasting.clone();
        }
    }

    /// True only if nothing has been set since `other` was copied from this.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.current, &other.current)
    }
}

pub fn needs_superuser(name: &str) -> bool {
    definitions::find(name).is_some_and(|definition| definition.is_privileged)
}

pub fn check_scope(name: &str, asker: Scope) -> Result<()> {
    match definitions::find(name) {
        Some(definition) if definition.scope > asker => {
            let until = if definition.scope == Scope::Server {
                " without restarting the server"
            } else {
                ""
            };
            bail!(
                CANT_CHANGE_RUNTIME_PARAM,
                "parameter \"{}\" cannot be changed{until}",
                definition.name
            )
        }
        _ => Ok(()),
    }
}
