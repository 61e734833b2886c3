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

/// Makes sure that an object's name is free, and stays so.
pub fn claim_name(cx: &mut Context, object: &Object) -> Result<()> {
    let (schema, name) = (object.schema(), object.name());
    let clash = |other: &Object| match (object, other) {
        (Object::Schema(_), _) => {
            Some(error!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists"))
        }
        (Object::Role(_), _) => Some(error!(DUPLICATE_OBJECT, "role \"{name}\" already exists")),
        (Object::Database(_), _) => {
            Some(error!(DUPLICATE_DATABASE, "database \"{name}\" already exists"))
        }
        (Object::Routine(own), Object::Routine(other)) if own.identity() == other.identity() => {
            Some(error!(
                DUPLICATE_FUNCTION,
                "function \"{name}\" already exists with same argument types"
            ))
        }
        (Object::Relation(own), Object::Relation(other))
            if !matches!(own.kind, RelationKind::Composite) || other.row_type.is_none() =>
        {
            Some(error!(DUPLICATE_TABLE, "relation \"{name}\" already exists"))
        }
        _ => object
            .ty()
            .and(other.ty())
            .map(|_| error!(DUPLICATE_OBJECT, "type \"{name}\" already exists")),
    };
    let check = |cx: &Context| cx.catalog.named(schema, name).find_map(clash).map_or(Ok(()), Err);
    match object {
        Object::Role(_) | Object::Database(_) | Object::Extension(_) => {}
        Object::Schema(_) => cx.require(cx.database(), Privileges::CREATE)?,
        _ => cx.require(schema, Privileges::CREATE)?,
    }
    check(cx)?;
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
        _ => _ = lock_shared(cx, schema)?,
    }
    lock_and_refresh(
        cx,
        name_tag(if object.is_shared() { SHARED } else { cx.database() }, schema, name),
        LockMode::Exclusive,
    )?;
    check(cx)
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
    let wanted = name.schema.as_deref().or(path
        .names
        .first()
        .map(String::as_str)
        .filter(|first| *first == "pg_temp"));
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

pub fn choose_name_for(cx: &Context, table: &Relation, columns: &[Name], label: &str) -> Name {
    choose_name(cx, (table.schema, &table.name), columns, label, &table.constraints)
}

/// `owner_columns_label`, cut to fit and numbered if it is taken.
pub fn choose_name(
    cx: &Context,
    (schema, owner): (Oid, &str),
    columns: &[Name],
    label: &str,
    taken: &[Constraint],
) -> Name {
    let candidate = |number: u32| {
        let (label, middle) = (
            if number == 0 { label.to_owned() } else { format!("{label}{number}") },
            columns.join("_"),
        );
        let (mut head, mut middle) = (owner, middle.as_str());
        while head.len() + middle.len() + usize::from(!columns.is_empty()) + 1 + label.len() > 63 {
            let longer = if head.len() > middle.len() { &mut head } else { &mut middle };
            *longer = &longer[..longer.floor_char_boundary(longer.len() - 1)];
        }
        Name::from(
            [head, middle, &label]
                .into_iter()
                .filter(|part| !part.is_empty())
                .collect::<Vec<_>>()
                .join("_"),
        )
    };
    let is_free = |name: &Name| {
        taken.iter().all(|constraint| constraint.name != *name)
            && cx.catalog.relation_in(schema, name).is_none()
    };
    (0..).map(candidate).find(is_free).expect("some number is free")
}
