//! CREATE, ALTER and DROP DATABASE.

use std::sync::Arc;
use std::time::Duration;

use super::if_exists::note_skipped;
use super::locking::{lock_and_refresh, lock_shared, lock_to_edit, object_tag};
use super::naming::claim_name;
use super::ownership;
use super::store::{new_oid, store_object};
use crate::catalog::{DATABASES, Database, Name, Object, SHARED, name_tag};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Context, database_tag};
use crate::functions::AdminHost;
use crate::sql::ast::{NamedOption, OptionValue, RoleName};
use crate::txn::LockMode;
use crate::types::Oid;
use crate::types::encoding::Encoding;

/// Finds a database that the user owns, and locks its name.
fn open(cx: &mut Context, name: &str) -> Result<Arc<Database>> {
    lock_and_refresh(cx, name_tag(SHARED, DATABASES, name), LockMode::Exclusive)?;
    let database = cx.catalog.database_named(name)?.clone();
    cx.catalog.require_owner(cx.user(), database.oid).map(|()| database)
}

pub fn edit(cx: &mut Context, oid: Oid, change: impl FnOnce(&mut Database)) -> Result<()> {
    let Object::Database(mut database) = lock_to_edit(cx, oid)? else {
        unreachable!("the OID is a database's")
    };
    change(Arc::make_mut(&mut database));
    store_object(cx, Object::Database(database))
}

pub fn require_creator(cx: &Context) -> Result<()> {
    if !cx.is_superuser() && !cx.catalog.role(cx.user()).is_some_and(|user| user.creates_databases)
    {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to create database");
    }
    Ok(())
}

fn configure(database: &mut Database, option: &NamedOption) -> Result<()> {
    match option.name.as_str() {
        "allow_connections" => database.allows_connections = option.boolean()?,
        "is_template" => {
            database.is_template = option.value != OptionValue::Absent && option.boolean()?
        }
        "connection_limit" => {
            let text = option.text().unwrap_or("-1");
            database.connection_limit =
                text.parse().ok().filter(|limit| *limit >= -1).ok_or_else(|| {
                    error!(INVALID_PARAMETER_VALUE, "invalid connection limit: {text}")
                })?;
        }
        other => bail!(SYNTAX_ERROR, "option \"{other}\" not recognized"),
    }
    Ok(())
}

pub fn create(cx: &mut Context, name: &Name, options: &[NamedOption]) -> Result<()> {
    require_creator(cx)?;
    let (mut database, mut template) =
        (Database::new(new_oid(cx)?, name.clone(), cx.user()), "template1");
    for option in options.iter().filter(|option| option.value != OptionValue::Absent) {
        let text = option.text()?;
        let is_supported = match option.name.as_str() {
            "template" => {
                template = text;
                true
            }
            "owner" => ownership::require_membership(cx, &RoleName::Named(text.into()))
                .map(|owner| database.access.owner = owner)
                .map(|()| true)?,
            "encoding" => Encoding::named(text) == Some(Encoding::UTF8),
            "locale" | "lc_collate" | "lc_ctype" => {
                matches!(text, "C" | "POSIX" | "C.UTF-8" | "C.utf8")
            }
            "locale_provider" => text == "libc",
            "tablespace" => text == "pg_default",
            "strategy" => true,
            "icu_locale" | "collation_version" | "oid" => false,
            _ => configure(&mut database, option).map(|()| true)?,
        };
        if !is_supported {
            return Err(Error::unsupported(format!(
                "CREATE DATABASE with {} \"{text}\"",
                option.name.to_uppercase()
            )));
        }
    }
    let source = cx
        .catalog
        .database_named(template)
        .map_err(|_| {
            error!(INVALID_CATALOG_NAME, "template database \"{template}\" does not exist")
        })?
        .clone();
    if !source.is_template && cx.catalog.require_owner(cx.user(), source.oid).is_err() {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to copy database \"{template}\"");
    }
    let (oid, object) = (database.oid, Object::Database(Arc::new(database)));
    claim_name(cx, &object)?;
    lock_shared(cx, source.oid)?;
    // The copy will refer to the roles that its source does.
    let roles: Vec<Oid> = cx.catalog.roles().map(|role| role.oid).collect();
    roles
        .into_iter()
        .try_for_each(|role| lock_and_refresh(cx, object_tag(cx, role), LockMode::AccessShare))?;
    cx.instance.counters.settle(&cx.instance.engine, |id| id.database == source.oid.0)?;
    cx.txn.clone_database(source.oid.0, oid.0);
    if has_temporary_objects(cx, source.oid)? {
        cx.transaction.pending.clone_to_sweep = Some(name.clone());
    }
    store_object(cx, object)
}

/// Those of live sessions. The catalog of a database that has none is not loaded for this.
fn has_temporary_objects(cx: &Context, database: Oid) -> Result<bool> {
    let has_sessions =
        cx.instance.backends.read().values().any(|backend| backend.database.oid == database);
    Ok(has_sessions
        && cx.instance.catalog(database, &cx.txn)?.schemas().any(|schema| schema.is_temporary()))
}

pub fn alter(cx: &mut Context, name: &str, options: &[NamedOption]) -> Result<()> {
    let (oid, mut outcome) = (open(cx, name)?.oid, Ok(()));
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
    for _ in 0..if is_prepared_in { 0 } else { 500 } {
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
        sessions
            .iter()
            .filter(|_| force)
            .try_for_each(|backend| cx.signal(backend.pid, true).map(|_| ()))?;
        cx.txn.interrupt().sleep(Duration::from_millis(10))?;
    }
    bail!(OBJECT_IN_USE, "database \"{}\" is being accessed by other users", database.name)
}

pub fn drop(cx: &mut Context, name: &str, if_exists: bool, force: bool) -> Result<()> {
    let database = match open(cx, name) {
        Err(error) if if_exists && error.code == crate::error::SqlState::INVALID_CATALOG_NAME => {
            return note_skipped(cx, error);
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
    claim_name(
        cx,
        &Object::Database(Arc::new(Database { name: new.clone(), ..Database::clone(&database) })),
    )?;
    if database.oid == cx.database() {
        bail!(FEATURE_NOT_SUPPORTED, "current database cannot be renamed");
    }
    vacate(cx, &database, false).and_then(|()| edit(cx, database.oid, |own| own.name = new.clone()))
}
