//! Naming, locking and saving objects.

use std::collections::BTreeSet;
use std::sync::Arc;

use indexmap::IndexSet;

use super::grant::initial_grants;
use super::ownership::table_of;
use super::reshape;
use crate::catalog::{
    Access, Constraint, Name, Object, Persistence, Privileges, Relation, RelationKind, SHARED,
    SUPERUSER, Schema, SearchPath, name_tag,
};
use crate::error::{Error, Result, Severity, SqlState, bail, error};
use crate::executor::Context;
use crate::functions::Host;
use crate::modify::has_pending_checks;
use crate::runtime::check_stack_depth;
use crate::sql::ast::QualifiedName;
use crate::txn::{LockMode, LockTag, Lockable};
use crate::types::{Defined, Oid, Type};

/// Turns the error that IF EXISTS or IF NOT EXISTS forestalls into a notice.
pub(super) fn note_skipped(cx: &mut Context, mut error: Error) -> Result<()> {
    error.message += ", skipping";
    cx.report(error.unplaced().severity(Severity::Notice));
    Ok(())
}

/// `None` if the object is missing and `if_exists` excuses that.
pub(super) fn unless_missing<T>(
    cx: &mut Context,
    if_exists: bool,
    find: impl FnOnce(&mut Context) -> Result<T>,
) -> Result<Option<T>> {
    const MISSING: [SqlState; 5] = [
        SqlState::UNDEFINED_TABLE,
        SqlState::UNDEFINED_OBJECT,
        SqlState::UNDEFINED_COLUMN,
        SqlState::UNDEFINED_FUNCTION,
        SqlState::INVALID_SCHEMA_NAME,
    ];
    match find(cx) {
        Err(error) if if_exists && MISSING.contains(&error.code) => {
            note_skipped(cx, error).map(|()| None)
        }
        found => found.map(Some),
    }
}

pub(super) fn new_oid(cx: &mut Context) -> Result<Oid> {
    cx.instance.new_oid(&mut cx.txn)
}

pub(super) fn load_relation(cx: &Context, oid: Oid) -> Result<Relation> {
    cx.catalog.relation(oid).map(|relation| Relation::clone(relation))
}

/// Gives an object that has no owner yet the owner and the privileges that are its due.
fn stamp(cx: &Context, object: &mut Object) {
    let old = cx.catalog.object(object.oid()).and_then(Object::access);
    let table = object
        .relation()
        .filter(|_| old.is_none())
        .and_then(|relation| cx.catalog.object(table_of(relation)?));
    if table.is_none() && object.access().is_none_or(|access| access.owner != Oid(0)) {
        return;
    }
    let owner = table.map_or(cx.user(), Object::owner);
    let access = old
        .cloned()
        .unwrap_or_else(|| Access { owner, grants: initial_grants(&cx.catalog, object, owner) });
    if let Object::Relation(relation) = object {
        Arc::make_mut(relation).columns.iter_mut().for_each(|column| column.grants.clear());
    }
    object.access_mut().into_iter().for_each(|own| *own = access.clone());
}

pub(super) fn store_object(cx: &mut Context, mut object: Object) -> Result<()> {
    stamp(cx, &mut object);
    let oid = object.oid();
    let needs = |object: &Object| -> BTreeSet<Oid> {
        object.dependencies().iter().map(|needed| needed.target.0).collect()
    };
    let old = cx.catalog.object(oid).cloned();
    for needed in &needs(&object) - &old.as_ref().map(needs).unwrap_or_default() {
        if needed != oid
            && cx.catalog.object(needed).is_some()
            && lock_object(cx, needed, false)?.privilege_kind() == 'T'
        {
            cx.require(needed, Privileges::USAGE)?;
        }
    }
    cx.catalog.put(&mut cx.txn, oid, Some(object))?;
    old.as_ref().and_then(Object::relation).map_or(Ok(()), |old| reshape::follow(cx, old))
}

pub(super) fn save_relation(cx: &mut Context, relation: Relation) -> Result<Arc<Relation>> {
    let oid = relation.oid;
    store_object(cx, Object::Relation(Arc::new(relation)))
        .and_then(|()| cx.catalog.relation(oid).cloned())
}

pub(super) fn edit_relation(
    cx: &mut Context,
    oid: Oid,
    change: impl FnOnce(&mut Relation),
) -> Result<()> {
    let mut relation = load_relation(cx, oid)?;
    change(&mut relation);
    save_relation(cx, relation).map(drop)
}

/// Locks, and brings the catalog up to date with whoever held the lock.
pub(super) fn lock_fresh(cx: &mut Context, tag: LockTag, mode: LockMode) -> Result<()> {
    cx.txn.lock(tag, mode, true)?;
    cx.catalog.refresh(&cx.txn).map(drop)
}

pub(super) fn object_tag(cx: &Context, oid: Oid) -> LockTag {
    match cx.catalog.find_relation(oid) {
        Some(_) => cx.relation_tag(oid),
        None => LockTag {
            database: if cx.catalog.object(oid).is_some_and(Object::is_shared) {
                SHARED.0
            } else {
                cx.database().0
            },
            object: Lockable::Object(oid.0),
        },
    }
}

pub(super) fn lock_object(cx: &mut Context, oid: Oid, is_exclusive: bool) -> Result<Object> {
    lock_in_mode(
        cx,
        oid,
        if is_exclusive { LockMode::AccessExclusive } else { LockMode::AccessShare },
    )
}

/// For a change that those who use the object need not wait for.
pub(super) fn lock_to_edit(cx: &mut Context, oid: Oid) -> Result<Object> {
    lock_in_mode(cx, oid, LockMode::ShareUpdateExclusive)
}

pub(super) fn lock_in_mode(cx: &mut Context, oid: Oid, mode: LockMode) -> Result<Object> {
    lock_fresh(cx, object_tag(cx, oid), mode)?;
    cx.catalog
        .object(oid)
        .cloned()
        .ok_or_else(|| error!(UNDEFINED_OBJECT, "object {oid} was concurrently dropped"))
}

/// Locks the children of a table. Each is locked before its own are listed, so none can be
/// added unseen.
pub(super) fn lock_children(cx: &mut Context, table: Oid, mode: LockMode) -> Result<Vec<Oid>> {
    check_stack_depth()?;
    let listed: Vec<Oid> = cx.catalog.children(table).map(|child| child.oid).collect();
    listed.iter().try_for_each(|&child| lock_fresh(cx, cx.relation_tag(child), mode))?;
    Ok(cx.catalog.children(table).map(|child| child.oid).collect())
}

/// The table and all below it.
pub(super) fn lock_family(cx: &mut Context, table: Oid, mode: LockMode) -> Result<Vec<Oid>> {
    let (mut members, mut next) = (IndexSet::from([table]), 0);
    while let Some(&member) = members.get_index(next) {
        members.extend(lock_children(cx, member, mode)?);
        next += 1;
    }
    Ok(members.into_iter().collect())
}

/// Makes sure that an object's name is free, and stays so.
pub(super) fn claim_name(cx: &mut Context, object: &Object) -> Result<()> {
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
        _ => _ = lock_object(cx, schema, false)?,
    }
    lock_fresh(
        cx,
        name_tag(if object.is_shared() { SHARED } else { cx.database() }, schema, name),
        LockMode::Exclusive,
    )?;
    check(cx)
}

/// The schema in which a new type or routine goes.
pub(super) fn creation_schema(cx: &mut Context, name: &QualifiedName) -> Result<Oid> {
    creation_place(cx, name, Persistence::Permanent).map(|(schema, _)| schema)
}

/// The schema in which a new relation goes, and the persistence that this gives it.
pub(super) fn creation_place(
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
            return Ok((temporary_schema(cx)?, Persistence::Temporary));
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

pub(super) fn temporary_schema(cx: &mut Context) -> Result<Oid> {
    cx.check_unrestricted("create temporary objects")?;
    cx.require(cx.database(), Privileges::TEMPORARY)?;
    cx.transaction.has_used_temporary = true;
    if let Some(schema) = cx.catalog.schema_named(&cx.session.temporary_schema) {
        return Ok(schema.oid);
    }
    let oid = new_oid(cx)?;
    store_object(
        cx,
        Object::Schema(Arc::new(Schema {
            access: Access { owner: SUPERUSER, grants: None },
            ..Schema::new(oid, cx.session.temporary_schema.as_str().into())
        })),
    )
    .map(|()| oid)
}

/// A relation that is named and locked but not yet saved. `None` if it exists and may be
/// skipped.
pub(super) fn begin_relation(
    cx: &mut Context,
    name: &QualifiedName,
    persistence: Persistence,
    if_not_exists: bool,
    kind: RelationKind,
) -> Result<Option<Relation>> {
    let (schema, persistence) = creation_place(cx, name, persistence)?;
    match new_relation(cx, schema, name.name.clone(), persistence, kind) {
        Err(error) if if_not_exists && error.code == SqlState::DUPLICATE_TABLE => {
            note_skipped(cx, error).map(|()| None)
        }
        relation => relation.map(Some),
    }
}

pub(super) fn new_relation(
    cx: &mut Context,
    schema: Oid,
    name: Name,
    persistence: Persistence,
    kind: RelationKind,
) -> Result<Relation> {
    let oid = new_oid(cx)?;
    let row_type = (!matches!(kind, RelationKind::Index(_) | RelationKind::Sequence(_)))
        .then(|| Type::defined(Defined::Row, oid));
    let relation = Relation { persistence, row_type, ..Relation::new(oid, schema, name, kind, []) };
    claim_name(cx, &Object::Relation(Arc::new(relation.clone())))?;
    cx.txn.lock(cx.relation_tag(oid), LockMode::AccessExclusive, true)?;
    cx.txn.create_tree(cx.catalog.tree(&relation));
    Ok(relation)
}

/// Gives a table or an index an empty tree.
pub(super) fn replace_tree(cx: &mut Context, relation: &mut Relation) -> Result<()> {
    cx.txn.drop_tree(cx.catalog.tree(relation))?;
    relation.file = new_oid(cx)?.0;
    cx.txn.create_tree(cx.catalog.tree(relation));
    Ok(())
}

/// For a statement that only the owner may run.
pub(super) fn open_for_ddl(
    cx: &mut Context,
    name: &QualifiedName,
    mode: LockMode,
) -> Result<Relation> {
    open_checked(cx, name, mode, |cx, oid| cx.catalog.require_owner(cx.user(), oid))
}

/// The check also comes before the lock, so that one who has no right cannot hold others up.
pub(super) fn open_checked(
    cx: &mut Context,
    name: &QualifiedName,
    mode: LockMode,
    check: impl Fn(&Context, Oid) -> Result<()>,
) -> Result<Relation> {
    cx.search_path().find_relation(name)?.map(|relation| check(cx, relation.oid)).transpose()?;
    let relation =
        cx.find_locked(name, mode, true)?.ok_or_else(|| SearchPath::missing_relation(name))?;
    check(cx, relation.oid)?;
    if cx.catalog.is_system_schema(relation.schema) {
        bail!(
            INSUFFICIENT_PRIVILEGE,
            "permission denied: \"{}\" is a system catalog",
            relation.name
        );
    }
    Ok(Relation::clone(&relation))
}

pub(super) fn check_unused(cx: &Context, relation: &Relation, command: &str) -> Result<()> {
    if cx.session.open_tables.lock().contains(&relation.oid) {
        bail!(
            OBJECT_IN_USE,
            "cannot {command} \"{}\" because it is being used by active queries in this \
                 session",
            relation.name
        );
    }
    if has_pending_checks(cx, relation.oid) {
        bail!(
            OBJECT_IN_USE,
            "cannot {command} \"{}\" because it has pending trigger events",
            relation.name
        );
    }
    Ok(())
}

pub(super) fn name_for(cx: &Context, table: &Relation, columns: &[Name], label: &str) -> Name {
    choose_name(cx, (table.schema, &table.name), columns, label, &table.constraints)
}

/// `owner_columns_label`, cut to fit and numbered if it is taken.
pub(super) fn choose_name(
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
