//! Run-time settings: the names that SET and SHOW take, and the server's own flags.
//!
//! A setting is kept as the text that SHOW gives. One that the server reads often is also parsed,
//! when it is set, into a field of [`Values`]. A name with a dot needs no definition, and holds any
//! text.
//!
//! A session's [`Settings`] are three versions of the values:
//!
//! ```text
//!                            defaults    lasting    current
//! at the start               64MB        64MB       64MB
//! SET work_mem = '1MB'       64MB        1MB        1MB
//! SET LOCAL work_mem = '2MB' 64MB        1MB        2MB
//! COMMIT                     64MB        1MB        1MB
//! RESET work_mem             64MB        64MB       64MB
//! ```
//!
//! Each version is shared, and copied when it is changed. So a transaction or a savepoint saves the
//! settings by cloning three pointers, and a rollback puts the clone back.
//!
//! | File | Holds |
//! |---|---|
//! | `definitions` | The table of settings |
//! | `definition` | What one line of it says |
//! | `values` | One version of the values |
//! | `parse` | Checks a value, and works out its meaning |
//! | `keepalive` | The `tcp_` settings, which act on a socket |

mod definition;
mod definitions;
mod keepalive;
mod parse;
mod values;

use std::ops::Deref;
use std::sync::Arc;

pub use definition::{Definition, Kind, Scope};
pub use definitions::{DEFINITIONS, VERSION, find as definition, nearest};
pub use keepalive::Keepalive;
pub use parse::number;
use values::IDENTITY_SETTINGS;
pub use values::{Identity, TransactionDefaults, Values};

use crate::error::{Error, Result, bail, error};
use crate::sql::quote_identifier;

/// The error for a name that is no setting, with a hint if it is nearly one.
pub fn unknown(name: &str) -> Error {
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
        ("search_path", _) => {
            let schemas: Vec<_> = items.iter().map(|item| quote_identifier(item)).collect();
            Ok(schemas.join(", "))
        }
        ("DateStyle", _) | (_, [_]) => Ok(items.join(", ")),
        _ => bail!(INVALID_PARAMETER_VALUE, "SET {name} takes only one argument"),
    }
}

/// The settings of one session. It dereferences to the values in effect.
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
        let values = Arc::new(Values::default());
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
        let text = text.or(defaults.find(name)).unwrap_or("");
        Arc::make_mut(&mut self.current).assign(name, text)?;
        if !is_local {
            Arc::make_mut(&mut self.lasting).assign(name, self.current.get(name)?)?;
        }
        Ok(())
    }

    /// RESET ALL, which leaves the session's user and role as they are.
    pub fn reset_all(&mut self) {
        for values in [&mut self.current, &mut self.lasting] {
            let old = std::mem::replace(values, self.defaults.clone());
            if old.identity != values.identity {
                let texts = IDENTITY_SETTINGS.map(|name| old.find(name).unwrap_or_default());
                Arc::make_mut(values).identify(old.identity, texts);
            }
        }
    }

    /// Changes the session's user or role. `texts` are what `session_authorization`, `role` and
    /// `is_superuser` are to show.
    pub fn set_identity(&mut self, identity: Identity, texts: [&str; 3], is_local: bool) {
        Arc::make_mut(&mut self.current).identify(identity, texts);
        if !is_local {
            Arc::make_mut(&mut self.lasting).identify(identity, texts);
        }
    }

    /// Makes the values what RESET goes back to.
    pub fn make_default(&mut self) {
        self.defaults = self.current.clone();
        self.lasting = self.current.clone();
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

/// Fails if the setting cannot be changed from the scope `asker`.
pub fn check_scope(name: &str, asker: Scope) -> Result<()> {
    let Some(Definition { name, scope, .. }) = definitions::find(name) else { return Ok(()) };
    if *scope > asker {
        let until = if *scope == Scope::Server { " without restarting the server" } else { "" };
        bail!(CANT_CHANGE_RUNTIME_PARAM, "parameter \"{name}\" cannot be changed{until}");
    }
    Ok(())
}
