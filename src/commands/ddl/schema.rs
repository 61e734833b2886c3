//! CREATE SCHEMA, with the statements that it may hold.

use std::sync::Arc;

use super::if_exists::skip_or_fail;
use super::naming::claim_name;
use super::store::{new_oid, store_object};
use super::{default_privileges, ownership};
use crate::catalog::{Access, Object, Schema};
use crate::error::{Result, SqlState, bail};
use crate::executor::Context;
use crate::functions::SessionHost;
use crate::sql::ast::{self, Ddl};
use crate::sql::quote_identifier;
use crate::types::Oid;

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
    if let Some(access) = schema.access_mut() {
        *access = Access { owner, grants };
    }
    match claim_name(cx, &schema) {
        Err(error) if error.code == SqlState::DUPLICATE_SCHEMA => {
            return skip_or_fail(cx, *if_not_exists, error);
        }
        claimed => claimed?,
    }
    store_object(cx, schema)?;
    create_elements(cx, &name, owner, elements)
}

/// Runs the statements as the schema's owner, with the schema first on the search path.
fn create_elements(cx: &mut Context, schema: &str, owner: Oid, elements: &[Ddl]) -> Result<()> {
    let ordered = in_order_of_kind(schema, elements)?;
    let outer_settings = cx.settings.clone();
    let path = format!("{}, {}", quote_identifier(schema), cx.show_setting("search_path")?);
    cx.set_setting("search_path", (!elements.is_empty()).then_some(&path), true)?;
    let outcome = cx.as_owner(owner, |cx| {
        for element in ordered {
            super::execute(cx, element, None)?;
        }
        Ok(())
    });
    cx.settings = outer_settings;
    outcome
}

/// Sorts the statements so that each kind comes after those that it can refer to.
fn in_order_of_kind<'a>(schema: &str, elements: &'a [Ddl]) -> Result<Vec<&'a Ddl>> {
    let mut ranked = Vec::new();
    for element in elements {
        let (rank, given_schema) = match element {
            Ddl::CreateSequence(create) => (0, &create.name.schema),
            Ddl::CreateTable(create) => (1, &create.name.schema),
            Ddl::CreateView(create) => (2, &create.name.schema),
            Ddl::CreateIndex(create) => (3, &create.table.schema),
            Ddl::CreateTrigger(create) => (4, &create.table.schema),
            Ddl::Access(_) => (5, &None),
            _ => bail!(SYNTAX_ERROR, "{} cannot be a part of CREATE SCHEMA", element.tag()),
        };
        if let Some(other) = given_schema
            && other != schema
        {
            bail!(
                INVALID_SCHEMA_DEFINITION,
                "CREATE specifies a schema ({other}) \
                 different from the one being created ({schema})"
            );
        }
        ranked.push((rank, element));
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    Ok(ranked.into_iter().map(|(_, element)| element).collect())
}
