//! CREATE, ALTER and DROP DATABASE.

use std::time::Duration;

use crate::catalog::{Database, Name, SUPERUSER_NAME, databases, name_tag, put_database};
use crate::error::{Error, Result, bail, error};
use crate::exec::Context;
use crate::exec::context::database_tag;
use crate::sql::ast::{NamedOption, OptionValue};
use crate::txn::LockMode;
use crate::types::Oid;
use crate::types::encoding::Encoding;

/// Locks the name, whether it is taken or not.
fn find(cx: &mut Context, name: &str) -> Result<Option<Database>> {
    cx.txn.lock(name_tag(Oid(0), Oid(0), name), LockMode::Exclusive, true)?;
    Ok(databases(&cx.txn)?.into_iter().find(|database| database.name == name))
}

pub fn named(cx: &mut Context, name: &str) -> Result<Database> {
    find(cx, name)?.ok_or_else(|| error!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist"))
}

fn claim(cx: &mut Context, name: &str) -> Result<()> {
    find(cx, name)?.map_or(Ok(()), |_| Err(error!(DUPLICATE_DATABASE, "database \"{name}\" already exists")))
}

pub fn create(cx: &mut Context, name: &Name, options: &[NamedOption]) -> Result<()> {
    for option in options.iter().filter(|option| option.value != OptionValue::Absent) {
        let text = option.text()?;
        let is_default = match option.name.as_str() {
            "template" => matches!(text, "template0" | "template1"),
            "owner" => text == SUPERUSER_NAME,
            "encoding" => Encoding::named(text) == Some(Encoding::UTF8),
            "locale" | "lc_collate" | "lc_ctype" => matches!(text, "C" | "POSIX" | "C.UTF-8" | "C.utf8"),
            "locale_provider" => text == "libc",
            "tablespace" => text == "pg_default",
            "connection_limit" => text == "-1",
            "allow_connections" => option.boolean()?,
            "is_template" => !option.boolean()?,
            "strategy" => true,
            other => bail!(SYNTAX_ERROR, "option \"{other}\" not recognized"),
        };
        if !is_default {
            return Err(Error::unsupported(format!("CREATE DATABASE with {} \"{text}\"", option.name.to_uppercase())));
        }
    }
    claim(cx, name)?;
    let oid = cx.new_oid()?;
    put_database(&mut cx.txn, oid, Some(&Database { oid, name: name.clone(), comment: None }))
}

/// Keeps new sessions out, and gives those that are there a few seconds to go.
fn vacate(cx: &mut Context, database: &Database, force: bool) -> Result<()> {
    cx.txn.lock(database_tag(database.oid), LockMode::Exclusive, true)?;
    let is_prepared_in = cx.txn.engine.list_prepared().iter().any(|prepared| prepared.database == database.oid.0);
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
        sessions.iter().filter(|_| force).for_each(|backend| backend.interrupt.terminate());
        cx.txn.interrupt().sleep(Duration::from_millis(10))?;
    }
    bail!(OBJECT_IN_USE, "database \"{}\" is being accessed by other users", database.name)
}

pub fn drop(cx: &mut Context, name: &str, if_exists: bool, force: bool) -> Result<()> {
    let database = match named(cx, name) {
        Err(error) if if_exists && error.code == crate::error::SqlState::INVALID_CATALOG_NAME => return cx.skip(error),
        database => database?,
    };
    if database.oid == cx.database() {
        bail!(OBJECT_IN_USE, "cannot drop the currently open database");
    }
    vacate(cx, &database, force)?;
    cx.instance.forget_catalog(database.oid);
    put_database(&mut cx.txn, database.oid, None)
}

pub fn rename(cx: &mut Context, name: &str, new: &Name) -> Result<()> {
    let database = named(cx, name)?;
    claim(cx, new)?;
    if database.oid == cx.database() {
        bail!(FEATURE_NOT_SUPPORTED, "current database cannot be renamed");
    }
    vacate(cx, &database, false)?;
    put_database(&mut cx.txn, database.oid, Some(&Database { name: new.clone(), ..database }))
}

pub fn comment(cx: &mut Context, name: &str, comment: Option<String>) -> Result<()> {
    let database = named(cx, name)?;
    put_database(&mut cx.txn, database.oid, Some(&Database { comment, ..database }))
}
