//! CREATE, ALTER and DROP DATABASE.
//!
//! A new database is a clone of its template: it shares the template's blocks, and nothing is
//! copied.

use std::sync::Arc;
use std::time::Duration;

use super::if_exists::skip_or_fail;
use super::locking::{lock_and_refresh, lock_shared, lock_to_edit, object_tag};
use super::naming::claim_name;
use super::ownership;
use super::store::{new_oid, store_object};
use crate::catalog::{DATABASES, Database, Name, Object, SHARED, name_tag};
use crate::error::{Error, Result, SqlState, bail};
use crate::executor::{Context, database_tag};
use crate::functions::AdminHost;
use crate::sql::ast::{NamedOption, OptionValue, RoleName};
use crate::txn::LockMode;
use crate::types::Oid;
use crate::types::encoding::Encoding;

/// How often and at what interval a database is looked at, until its sessions have gone.
const VACATE_ATTEMPTS: u32 = 500;
const VACATE_INTERVAL: Duration = Duration::from_millis(10);

/// Finds a database that the user owns, and locks its name.
fn open(cx: &mut Context, name: &str) -> Result<Arc<Database>> {
    lock_and_refresh(cx, name_tag(SHARED, DATABASES, name), LockMode::Exclusive)?;
    let database = cx.catalog.database_named(name)?.clone();
    cx.catalog.require_owner(cx.user(), database.oid)?;
    Ok(database)
}

/// Locks a database against other changes, changes it, and stores it.
pub fn edit(cx: &mut Context, oid: Oid, change: impl FnOnce(&mut Database)) -> Result<()> {
    let Object::Database(mut database) = lock_to_edit(cx, oid)? else {
        unreachable!("the OID is a database's")
    };
    change(Arc::make_mut(&mut database));
    store_object(cx, Object::Database(database))
}

/// Refuses a user who may not create databases.
pub fn require_creator(cx: &Context) -> Result<()> {
    if !cx.is_superuser() && !cx.catalog.role(cx.user()).is_some_and(|user| user.creates_databases)
    {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to create database");
    }
    Ok(())
}

/// Applies one of the options that CREATE and ALTER DATABASE have in common.
fn configure(database: &mut Database, option: &NamedOption) -> Result<()> {
    match option.name.as_str() {
        "allow_connections" => database.allows_connections = option.boolean()?,
        "is_template" => {
            database.is_template = option.value != OptionValue::Absent && option.boolean()?
        }
        "connection_limit" => {
            let text = option.text().unwrap_or("-1");
            database.connection_limit = match text.parse() {
                Ok(limit @ -1..) => limit,
                _ => bail!(INVALID_PARAMETER_VALUE, "invalid connection limit: {text}"),
            };
        }
        other => bail!(SYNTAX_ERROR, "option \"{other}\" not recognized"),
    }
    Ok(())
}

pub fn create(cx: &mut Context, name: &Name, options: &[NamedOption]) -> Result<()> {
    require_creator(cx)?;
    let mut database = Database::new(new_oid(cx)?, name.clone(), cx.user());
    let mut template = "template1";
    for option in options.iter().filter(|option| option.value != OptionValue::Absent) {
        let text = option.text()?;
        match option.name.as_str() {
            "template" => template = text,
            "owner" => {
                database.access.owner =
                    ownership::require_membership(cx, &RoleName::Named(text.into()))?
            }
            name => match supports_fixed_option(name, text) {
                Some(true) => {}
                Some(false) => {
                    let feature =
                        format!("CREATE DATABASE with {} \"{text}\"", name.to_uppercase());
                    return Err(Error::unsupported(feature));
                }
                None => configure(&mut database, option)?,
            },
        }
    }

    let source = find_template(cx, template)?;
    let oid = database.oid;
    let object = Object::Database(Arc::new(database));
    claim_name(cx, &object)?;
    lock_shared(cx, source)?;
    // The copy will refer to the roles that its source does.
    let roles: Vec<Oid> = cx.catalog.roles().map(|role| role.oid).collect();
    for role in roles {
        lock_and_refresh(cx, object_tag(cx, role), LockMode::AccessShare)?;
    }

    cx.instance.counters.settle(&cx.instance.engine, |id| id.database == source.0)?;
    cx.txn.clone_database(source.0, oid.0);
    if has_temporary_objects(cx, source)? {
        cx.transaction.pending.clone_to_sweep = Some(name.clone());
    }
    store_object(cx, object)
}

/// For an option on which all databases agree, whether this value asks for what they have. `None`
/// for any other option.
fn supports_fixed_option(name: &str, value: &str) -> Option<bool> {
    Some(match name {
        "encoding" => Encoding::named(value) == Some(Encoding::UTF8),
        "locale" | "lc_collate" | "lc_ctype" => {
            matches!(value, "C" | "POSIX" | "C.UTF-8" | "C.utf8")
        }
        "locale_provider" => value == "libc",
        "tablespace" => value == "pg_default",
        "strategy" => true,
        "icu_locale" | "collation_version" | "oid" => false,
        _ => return None,
    })
}

/// A database that is not marked as a template may be copied only by its owner.
fn find_template(cx: &Context, name: &str) -> Result<Oid> {
    let Ok(source) = cx.catalog.database_named(name) else {
        bail!(INVALID_CATALOG_NAME, "template database \"{name}\" does not exist")
    };
    if !source.is_template && cx.catalog.require_owner(cx.user(), source.oid).is_err() {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to copy database \"{name}\"");
    }
    Ok(source.oid)
}

/// Whether live sessions have any. The catalog of a database without sessions is not loaded.
fn has_temporary_objects(cx: &Context, database: Oid) -> Result<bool> {
    let has_sessions =
        cx.instance.backends.read().values().any(|backend| backend.database.oid == database);
    Ok(has_sessions
        && cx.instance.catalog(database, &cx.txn)?.schemas().any(|schema| schema.is_temporary()))
}

pub fn alter(cx: &mut Context, name: &str, options: &[NamedOption]) -> Result<()> {
    let oid = open(cx, name)?.oid;
    let mut outcome = Ok(());
    edit(cx, oid, |database| {
        outcome = options.iter().try_for_each(|option| configure(database, option))
    })?;
    if oid == cx.database()
        && cx.catalog.find_database(oid).is_some_and(|database| !database.allows_connections)
    {
        bail!(INVALID_PARAMETER_VALUE, "cannot disallow connections for current database");
    }
    outcome
}

/// Keeps new sessions out, and gives those that are there a few seconds to go.
fn vacate(cx: &mut Context, database: &Database, force: bool) -> Result<()> {
    cx.txn.lock(database_tag(database.oid), LockMode::AccessExclusive, true)?;
    let is_prepared_in =
        cx.txn.engine.list_prepared().iter().any(|prepared| prepared.database == database.oid.0);
    // A prepared transaction does not go by itself.
    let attempts = if is_prepared_in { 0 } else { VACATE_ATTEMPTS };
    for _ in 0..attempts {
        let sessions: Vec<_> = cx
            .instance
            .backends
            .read()
            .values()
            .filter(|backend| backend.database.oid == database.oid)
            .cloned()
            .collect();
        if sessions.is_empty() {
            return Ok(());
        }
        if force {
            for session in &sessions {
                cx.signal(session.pid, true)?;
            }
        }
        cx.txn.interrupt().sleep(VACATE_INTERVAL)?;
    }
    bail!(OBJECT_IN_USE, "database \"{}\" is being accessed by other users", database.name)
}

pub fn drop(cx: &mut Context, name: &str, if_exists: bool, force: bool) -> Result<()> {
    let database = match open(cx, name) {
        Err(error) if error.code == SqlState::INVALID_CATALOG_NAME => {
            return skip_or_fail(cx, if_exists, error);
        }
        database => database?,
    };
    if database.oid == cx.database() {
        bail!(OBJECT_IN_USE, "cannot drop the currently open database");
    }
    if database.is_template {
        bail!(WRONG_OBJECT_TYPE, "cannot drop a template database");
    }
    vacate(cx, &database, force)?;
    cx.instance.forget_catalog(database.oid);
    cx.txn.drop_database(database.oid.0);
    cx.catalog.put(&mut cx.txn, database.oid, None)
}

pub fn rename(cx: &mut Context, name: &str, new: &Name) -> Result<()> {
    let database = open(cx, name)?;
    require_creator(cx)?;
    let renamed = Database { name: new.clone(), ..Database::clone(&database) };
    claim_name(cx, &Object::Database(Arc::new(renamed)))?;
    if database.oid == cx.database() {
        bail!(FEATURE_NOT_SUPPORTED, "current database cannot be renamed");
    }
    vacate(cx, &database, false)?;
    edit(cx, database.oid, |database| database.name = new.clone())
}
