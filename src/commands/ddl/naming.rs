//! The schema and the name of a new object: choosing them, and making sure that they are free.

use super::locking::{lock_and_refresh, lock_shared};
use super::temporary;
use crate::catalog::{
    Constraint, Name, NameResolver, Object, Persistence, Privileges, Relation, RelationKind,
    SHARED, name_tag,
};
use crate::error::{Result, bail, error};
use crate::executor::Context;
use crate::sql::ast::QualifiedName;
use crate::txn::LockMode;
use crate::types::Oid;

pub const MAX_NAME_BYTES: usize = 63;

/// Makes sure that the user may create an object, and that its name is free and stays so.
pub fn claim_name(cx: &mut Context, object: &Object) -> Result<()> {
    let schema = object.schema();
    let name = object.name();
    match object {
        Object::Role(_) | Object::Database(_) | Object::Extension(_) => {}
        Object::Schema(_) => cx.require(cx.database(), Privileges::CREATE)?,
        _ => cx.require(schema, Privileges::CREATE)?,
    }
    check_name_is_free(cx, object)?;

    match object {
        Object::Schema(_) if name.starts_with("pg_") => {
            return Err(error!(RESERVED_NAME, "unacceptable schema name \"{name}\"")
                .detail("The prefix \"pg_\" is reserved for system schemas."));
        }
        Object::Schema(_) | Object::Role(_) | Object::Database(_) => {}
        Object::Relation(_) if cx.catalog.is_system_schema(schema) => bail!(
            INSUFFICIENT_PRIVILEGE,
            "permission denied to create \"{}.{name}\"",
            cx.catalog.schema_name(schema)
        ),
        _ => {
            lock_shared(cx, schema)?;
        }
    }

    let database = if object.is_shared() { SHARED } else { cx.database() };
    lock_and_refresh(cx, name_tag(database, schema, name), LockMode::Exclusive)?;
    // Whoever held the lock may have taken the name.
    check_name_is_free(cx, object)
}

fn check_name_is_free(cx: &Context, object: &Object) -> Result<()> {
    for other in cx.catalog.named(object.schema(), object.name()) {
        check_can_share_name(object, other)?;
    }
    Ok(())
}

/// Relations, types and routines have separate names, but most relations are also types.
fn check_can_share_name(new: &Object, other: &Object) -> Result<()> {
    let name = new.name();
    match (new, other) {
        (Object::Schema(_), _) => bail!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists"),
        (Object::Role(_), _) => bail!(DUPLICATE_OBJECT, "role \"{name}\" already exists"),
        (Object::Database(_), _) => bail!(DUPLICATE_DATABASE, "database \"{name}\" already exists"),
        (Object::Routine(new), Object::Routine(other)) if new.identity() == other.identity() => {
            bail!(DUPLICATE_FUNCTION, "function \"{name}\" already exists with same argument types")
        }
        (Object::Relation(new), Object::Relation(other))
            if !matches!(new.kind, RelationKind::Composite) || other.row_type.is_none() =>
        {
            bail!(DUPLICATE_TABLE, "relation \"{name}\" already exists")
        }
        _ if new.ty().is_some() && other.ty().is_some() => {
            bail!(DUPLICATE_OBJECT, "type \"{name}\" already exists")
        }
        _ => Ok(()),
    }
}

/// The schema in which a new type or routine goes.
pub fn creation_schema(cx: &mut Context, name: &QualifiedName) -> Result<Oid> {
    creation_place(cx, name, Persistence::Permanent).map(|(schema, _)| schema)
}

/// The schema in which a new relation goes, and the persistence that this gives it.
pub fn creation_place(
    cx: &mut Context,
    name: &QualifiedName,
    persistence: Persistence,
) -> Result<(Oid, Persistence)> {
    let path = cx.search_path();
    path.check_database(name)?;
    let wanted = match (name.schema.as_deref(), path.names.first()) {
        (None, Some(first)) if first == "pg_temp" => Some("pg_temp"),
        (given, _) => given,
    };
    let names_temporary =
        wanted.is_some_and(|wanted| wanted == "pg_temp" || wanted == cx.session.temporary_schema);

    let schema = match wanted {
        _ if names_temporary && persistence == Persistence::Unlogged => {
            bail!(
                INVALID_TABLE_DEFINITION,
                "only temporary relations may be created in temporary schemas"
            )
        }
        _ if names_temporary || wanted.is_none() && persistence == Persistence::Temporary => {
            return Ok((temporary::ensure_schema(cx)?, Persistence::Temporary));
        }
        Some(schema) => path.schema(schema).map_err(|error| error.at(name.offset))?,
        None => path.listed().next().ok_or_else(|| {
            error!(INVALID_SCHEMA_NAME, "no schema has been selected to create in")
        })?,
    };
    if persistence == Persistence::Temporary
        || path.catalog.schema(schema).is_some_and(|schema| schema.is_temporary())
    {
        bail!(INVALID_TABLE_DEFINITION, "cannot create temporary relation in non-temporary schema");
    }
    Ok((schema, persistence))
}

/// As [`choose_name`], for a constraint, an index or a sequence of a table.
pub fn choose_name_for(cx: &Context, table: &Relation, columns: &[Name], label: &str) -> Name {
    choose_name(cx, table.schema, &table.name, columns, label, &table.constraints)
}

/// Makes up the name `owner_columns_label`, with a number after it if a relation of the schema or
/// one of the constraints `taken` has it.
pub fn choose_name(
    cx: &Context,
    schema: Oid,
    owner: &str,
    columns: &[Name],
    label: &str,
    taken: &[Constraint],
) -> Name {
    let is_free = |name: &Name| {
        taken.iter().all(|constraint| constraint.name != *name)
            && cx.catalog.relation_in(schema, name).is_none()
    };
    let mut name = join_name(owner, columns, label);
    let mut number = 0;
    while !is_free(&name) {
        number += 1;
        name = join_name(owner, columns, &format!("{label}{number}"));
    }
    name
}

/// Joins the parts with underscores. The longer of the first two is cut until the name fits.
fn join_name(owner: &str, columns: &[Name], label: &str) -> Name {
    let joined = columns.join("_");
    let mut first = owner;
    let mut middle = joined.as_str();
    let underscores = if columns.is_empty() { 1 } else { 2 };
    while first.len() + middle.len() + label.len() + underscores > MAX_NAME_BYTES {
        let longer = if first.len() > middle.len() { &mut first } else { &mut middle };
        *longer = &longer[..longer.floor_char_boundary(longer.len() - 1)];
    }
    let parts: Vec<&str> =
        [first, middle, label].into_iter().filter(|part| !part.is_empty()).collect();
    Name::from(parts.join("_"))
}
