//! CREATE SCHEMA, with the statements that it may hold.

use std::sync::Arc;

use super::if_exists::note_skipped;
use super::naming::claim_name;
use super::store::{new_oid, store_object};
use super::{default_privileges, ownership};
use crate::catalog::{Access, Object, Schema};
use crate::error::{Result, SqlState, bail};
use crate::executor::Context;
use crate::functions::SessionHost;
use crate::sql::ast::Ddl;
use crate::sql::{ast, quote_identifier};

pub fn create(cx: &mut Context, create: &ast::CreateSchema) -> Result<()> {
    let ast::CreateSchema { name, owner, if_not_exists, elements } = create;
    let owner =
        ownership::require_membership(cx, owner.as_ref().unwrap_or(&ast::RoleName::Current))?;
    if *if_not_exists && !elements.is_empty() {
        bail!(FEATURE_NOT_SUPPORTED, "CREATE SCHEMA IF NOT EXISTS cannot include schema elements");
    }
    let name = name.clone().unwrap_or_else(|| cx.catalog.role_name(owner));
    let mut schema = Object::Schema(Arc::new(Schema::new(new_oid(cx)?, name.clone())));
    let grants = default_privileges::initial_grants(&cx.catalog, &schema, owner);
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
