//! CREATE EXTENSION. The extensions are built in, so this only makes one's names known in a schema.

use std::sync::Arc;

use super::if_exists::skip_or_fail;
use super::locking::{lock_and_refresh, object_tag};
use super::naming::{claim_name, creation_schema};
use super::store::store_object;
use crate::catalog::{EXTENSIONS, Object, Privileges};
use crate::error::{Result, bail, error};
use crate::executor::Context;
use crate::sql::ast::{self, QualifiedName};
use crate::txn::LockMode;

pub fn create(cx: &mut Context, create: &ast::CreateExtension) -> Result<()> {
    let ast::CreateExtension { name, if_not_exists, options } = create;
    let Some(available) = EXTENSIONS.iter().find(|known| known.name == name) else {
        let names: Vec<&str> = EXTENSIONS.iter().map(|known| known.name).collect();
        return Err(error!(FEATURE_NOT_SUPPORTED, "extension \"{name}\" is not available")
            .hint(format!("The extensions are {}.", names.join(", "))));
    };

    // Its OID is fixed, so two sessions that install it wait for each other on that.
    if cx.catalog.object(available.oid).is_none() {
        lock_and_refresh(cx, object_tag(cx, available.oid), LockMode::AccessExclusive)?;
    }
    if cx.catalog.object(available.oid).is_some() {
        let error = error!(DUPLICATE_OBJECT, "extension \"{name}\" already exists");
        return skip_or_fail(cx, *if_not_exists, error);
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
    claim_name(cx, &extension)?;
    store_object(cx, extension)
}
