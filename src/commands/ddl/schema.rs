//! Schemas, the session's temporary one among them, and the extensions that can be put into them.

use std::sync::Arc;

use super::drop::remove_quietly;
use super::saving::{
    claim_name, creation_schema, lock_fresh, new_oid, note_skipped, object_tag, store_object,
};
use super::{grant, ownership, rows};
use crate::catalog::{
    Access, Address, EXTENSIONS, Object, OnCommit, Privileges, RelationKind, Schema,
};
use crate::error::{Result, SqlState, bail, error};
use crate::executor::Context;
use crate::functions::Host;
use crate::sql::ast::{self, Ddl, QualifiedName};
use crate::sql::quote_identifier;
use crate::txn::LockMode;
use crate::types::Oid;

pub fn create(cx: &mut Context, create: &ast::CreateSchema) -> Result<()> {
    let ast::CreateSchema { name, owner, if_not_exists, elements } = create;
    let owner = ownership::own_role(cx, owner.as_ref().unwrap_or(&ast::RoleName::Current))?;
    if *if_not_exists && !elements.is_empty() {
        bail!(FEATURE_NOT_SUPPORTED, "CREATE SCHEMA IF NOT EXISTS cannot include schema elements");
    }
    let name = name.clone().unwrap_or_else(|| cx.catalog.role_name(owner));
    let mut schema = Object::Schema(Arc::new(Schema::new(new_oid(cx)?, name.clone())));
    let grants = grant::initial_grants(&cx.catalog, &schema, owner);
    schema
        .access_mut()
        .into_iter()
        .for_each(|access| *access = Access { owner, grants: grants.clone() });
    match claim_name(cx, &schema) {
        Err(error) if *if_not_exists && error.code == SqlState::DUPLICATE_SCHEMA => {
            return note_skipped(cx, error);
        }
        claimed => claimed.and_then(|()| store_object(cx, schema))?,
    }
    let mut ordered = Vec::new();
    for element in elements {
        let (turn, own) = match element {
            Ddl::CreateSequence(create) => (0, &create.name),
            Ddl::CreateTable(create) => (1, &create.name),
            Ddl::CreateView(create) => (2, &create.name),
            Ddl::CreateIndex(create) => (3, &create.table),
            Ddl::CreateTrigger(create) => (4, &create.table),
            Ddl::Access(_) => {
                ordered.push((5, element));
                continue;
            }
            _ => bail!(SYNTAX_ERROR, "{} cannot be a part of CREATE SCHEMA", element.tag()),
        };
        if let Some(other) = own.schema.as_ref().filter(|own| **own != name) {
            bail!(
                INVALID_SCHEMA_DEFINITION,
                "CREATE specifies a schema ({other}) different from the one being created ({name})"
            );
        }
        ordered.push((turn, element));
    }
    ordered.sort_by_key(|(turn, _)| *turn);
    let outer = cx.settings.clone();
    cx.set_setting(
        "search_path",
        Some(&format!("{}, {}", quote_identifier(&name), cx.show_setting("search_path")?))
            .filter(|_| !elements.is_empty())
            .map(String::as_str),
        true,
    )?;
    let outcome = cx.as_owner(owner, |cx| {
        ordered.into_iter().try_for_each(|(_, element)| super::execute(cx, element, None).map(drop))
    });
    cx.settings = outer;
    outcome
}

pub fn create_extension(cx: &mut Context, create: &ast::CreateExtension) -> Result<()> {
    let ast::CreateExtension { name, if_not_exists, options } = create;
    let Some(available) = EXTENSIONS.iter().find(|known| known.name == name) else {
        let names: Vec<&str> = EXTENSIONS.iter().map(|known| known.name).collect();
        return Err(error!(FEATURE_NOT_SUPPORTED, "extension \"{name}\" is not available")
            .hint(format!("The extensions are {}.", names.join(", "))));
    };
    if cx.catalog.object(available.oid).is_none() {
        lock_fresh(cx, object_tag(cx, available.oid), LockMode::AccessExclusive)?;
    }
    if cx.catalog.object(available.oid).is_some() {
        let error = error!(DUPLICATE_OBJECT, "extension \"{name}\" already exists");
        return if *if_not_exists { note_skipped(cx, error) } else { Err(error) };
    }
    cx.require(cx.database(), Privileges::CREATE)?;
    let mut place = QualifiedName::bare(name.clone(), 0);
    for option in options {
        match option.name.as_str() {
            "schema" => place.schema = Some(option.text()?.into()),
            "version" if option.text()? != available.version => {
                bail!(
                    INVALID_PARAMETER_VALUE,
                    "extension \"{name}\" has no version \"{}\"",
                    option.text()?
                )
            }
            // None needs another, so CASCADE has nothing to do.
            _ => {}
        }
    }
    let schema = creation_schema(cx, &place)?;
    // It would go with this session, and take along the columns of everyone who had come to use it.
    if cx.catalog.schema(schema).is_some_and(|schema| schema.is_temporary()) {
        bail!(INVALID_SCHEMA_NAME, "cannot install an extension into a temporary schema");
    }
    let extension = Object::Extension(Arc::new(available.in_schema(schema)));
    claim_name(cx, &extension).and_then(|()| store_object(cx, extension))
}

/// Drops the session's temporary schema, and those that a crash or a clone has left behind.
pub fn discard_temporary(cx: &mut Context) -> Result<()> {
    cx.catalog.refresh(&cx.txn)?;
    let live: Vec<String> = cx
        .instance
        .backends
        .read()
        .values()
        .filter(|other| other.database.oid == cx.database() && other.pid != cx.backend.pid)
        .map(|other| cx.instance.temporary_schema(other.pid))
        .collect();
    let is_stale = |schema: &Schema| !live.iter().any(|name| *name == schema.name);
    let stale = cx
        .catalog
        .schemas()
        .filter(|schema| schema.is_temporary() && is_stale(schema))
        .map(|schema| Address::whole(schema.oid))
        .collect();
    remove_quietly(cx, stale, true).map(drop)
}

/// Does what ON COMMIT asks.
pub fn end_temporary_tables(cx: &mut Context) -> Result<()> {
    let Some(schema) = cx.search_path().find_schema("pg_temp") else { return Ok(()) };
    let with_action = |cx: &Context, wanted| -> Vec<Oid> {
        cx.catalog
            .dependents(schema)
            .filter(|table| matches!(table.kind, RelationKind::Table { on_commit } if on_commit == wanted))
            .map(|table| table.oid)
            .collect()
    };
    remove_quietly(
        cx,
        with_action(cx, OnCommit::Drop).into_iter().map(Address::whole).collect(),
        true,
    )?;
    let emptied = with_action(cx, OnCommit::DeleteRows);
    if emptied
        .iter()
        .flat_map(|&table| cx.catalog.referencing(table))
        .any(|(other, ..)| !emptied.contains(&other.oid))
    {
        bail!(FEATURE_NOT_SUPPORTED, "unsupported ON COMMIT and foreign key combination");
    }
    emptied.into_iter().try_for_each(|table| rows::discard(cx, table))
}
