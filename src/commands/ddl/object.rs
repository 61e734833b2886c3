//! What can be done to an object of any kind: finding it by name, renaming it, moving it and
//! commenting on it.

use std::sync::Arc;

use super::if_exists::unless_missing;
use super::locking::{
    lock_and_refresh, lock_exclusive, lock_shared, lock_to_edit, open_checked, open_for_ddl,
};
use super::naming::claim_name;
use super::store::{edit_relation, store_object};
use super::{check_kind, constraint, database, ownership, policy, role, trigger};
use crate::catalog::{
    Address, EXTENSIONS, Name, NameResolver, Object, PLPGSQL, Part, RelationKind, SearchPath,
};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::{Context, find_routine};
use crate::plan::bind::Binder;
use crate::sql::ast::{self, ObjectChange, ObjectKind, ObjectName};
use crate::txn::LockMode;
use crate::types::{Defined, Env, Oid, Type};

/// Finds a whole object, and takes no lock.
pub fn identify(cx: &Context, object: &ObjectName) -> Result<Oid> {
    let (ObjectName { kind, name, .. }, bare) = (object, &object.name.name);
    match kind {
        _ if kind.is_relation() => {
            name.schema.as_ref().map(|schema| cx.search_path().schema(schema)).transpose()?;
            cx.search_path()
                .find_relation(name)?
                .map(|relation| relation.oid)
                .ok_or_else(|| SearchPath::missing_relation(name))
        }
        _ if kind.is_routine() => find_routine(cx, object),
        ObjectKind::Schema => cx.search_path().schema(bare),
        ObjectKind::Database => cx.catalog.database_named(bare).map(|database| database.oid),
        ObjectKind::Extension => {
            let found = EXTENSIONS
                .iter()
                .find(|known| known.name == bare && cx.catalog.object(known.oid).is_some());
            found
                .map(|known| known.oid)
                .ok_or_else(|| error!(UNDEFINED_OBJECT, "extension \"{bare}\" does not exist"))
        }
        _ => {
            let ty = Binder::type_named(cx, &ast::TypeName::plain(name.clone()))?.0;
            let is_own = ty.arrayed().is_none()
                && cx.catalog.relation_of_type(ty).is_none_or(|relation| {
                    ty.is(Defined::Domain) || matches!(relation.kind, RelationKind::Composite)
                });
            let is_wanted = is_own && (*kind == ObjectKind::Type || ty.is(Defined::Domain));
            ty.object().filter(|_| is_wanted).ok_or_else(|| {
                error!(
                    WRONG_OBJECT_TYPE,
                    "\"{name}\" is not a {} that can be changed by itself",
                    kind.words()
                )
            })
        }
    }
}

/// Finds and locks an object that the user owns, or a part of one. `mode` is for a relation.
pub fn find(cx: &mut Context, object: &ObjectName, mode: LockMode) -> Result<Address> {
    find_checked(cx, object, mode, &|cx, oid| cx.catalog.require_owner(cx.user(), oid))
}

pub fn find_checked(
    cx: &mut Context,
    object: &ObjectName,
    mode: LockMode,
    check: &dyn Fn(&Context, Oid) -> Result<()>,
) -> Result<Address> {
    let (ObjectName { kind, name, owner, .. }, bare) = (object, &object.name.name);
    if let Some(owner) = owner {
        let oid = if owner.kind.is_relation() {
            open_for_ddl(cx, &owner.name, mode)?.oid
        } else {
            find(cx, owner, mode)?.0
        };
        let part = match (kind, lock_shared(cx, oid)?) {
            (ObjectKind::Column, Object::Relation(table)) => {
                Part::Column(table.column_named(bare)?)
            }
            (ObjectKind::Trigger, Object::Relation(table)) => {
                Part::Trigger(trigger::named(&table, bare)?.oid)
            }
            (ObjectKind::Policy, Object::Relation(table)) => {
                Part::Policy(policy::named(&table, bare)?.oid)
            }
            (_, owner) => Part::Constraint(constraint::named(&owner, bare)?.oid),
        };
        return Ok(Address(oid, part));
    }
    let oid = identify(cx, object)?;
    // An extension has no owner of its own.
    check(cx, if *kind == ObjectKind::Extension { cx.database() } else { oid })?;
    if kind.is_relation() {
        // The table before its index, in the order that every other statement takes them.
        let table = cx.catalog.relation(oid)?.index().map(|index| index.table);
        table.map(|table| lock_and_refresh(cx, cx.relation_tag(table), mode)).transpose()?;
        return open_checked(cx, name, mode, check).map(|relation| Address::whole(relation.oid));
    }
    if oid == PLPGSQL || *kind == ObjectKind::Schema && cx.catalog.is_system_schema(oid) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{name}\" is a part of the system");
    }
    if *kind == ObjectKind::Database { lock_to_edit(cx, oid) } else { lock_exclusive(cx, oid) }
        .map(|_| Address::whole(oid))
}

/// As messages call it.
pub fn describe(cx: &Context, Address(oid, part): Address) -> String {
    let Some(object) = cx.catalog.object(oid) else { return format!("object {oid}") };
    let shown = cx.search_path().display(oid).unwrap_or_default();
    let whole = match object {
        Object::Schema(_) | Object::Extension(_) | Object::Role(_) | Object::Database(_) => {
            format!("{} {}", object.kind_name(), object.name())
        }
        Object::DefaultGrants(_) => {
            format!("default privileges of role {}", cx.catalog.role_name(object.owner()))
        }
        Object::Relation(relation) => format!("{} {shown}", relation.kind_name()),
        Object::Type(_) => format!("type {shown}"),
        Object::Routine(_) => {
            format!("function {}", cx.object_name(Type::REGPROCEDURE, oid).unwrap_or_default())
        }
    };
    let column =
        |position: usize| object.relation().map_or("", |table| &table.columns[position].field.name);
    match part {
        Part::Whole => whole,
        Part::Policy(own) => format!(
            "policy {} on {whole}",
            object
                .relation()
                .iter()
                .flat_map(|table| &table.policies)
                .find(|known| known.oid == own)
                .map_or("", |known| &known.name)
        ),
        Part::Column(position) => format!("column {} of {whole}", column(position)),
        Part::Default(position) => {
            format!("default value for column {} of {whole}", column(position))
        }
        Part::Constraint(own) => format!(
            "constraint {} on {whole}",
            object
                .constraints()
                .iter()
                .find(|known| known.oid == own)
                .map_or("", |known| &known.name)
        ),
        Part::Trigger(own) => format!(
            "trigger {} on {whole}",
            object
                .relation()
                .iter()
                .flat_map(|table| &table.triggers)
                .find(|known| known.oid == own)
                .map_or("", |known| &known.name)
        ),
    }
}

pub fn alter(
    cx: &mut Context,
    name: &ObjectName,
    if_exists: bool,
    change: &ObjectChange,
) -> Result<()> {
    match (name.kind, change) {
        (ObjectKind::Database, ObjectChange::Rename(new)) => {
            return database::rename(cx, &name.name.name, new);
        }
        (
            ObjectKind::Database | ObjectKind::Schema | ObjectKind::Trigger | ObjectKind::Policy,
            ObjectChange::SetSchema(_),
        )
        | (
            ObjectKind::Trigger | ObjectKind::Policy | ObjectKind::Extension,
            ObjectChange::Owner(_),
        )
        | (ObjectKind::Extension, ObjectChange::Rename(_)) => {
            bail!(SYNTAX_ERROR, "a {} cannot be changed in this way", name.kind.words())
        }
        _ => {}
    }
    let mode = if name.kind == ObjectKind::Index {
        LockMode::ShareUpdateExclusive
    } else {
        LockMode::AccessExclusive
    };
    let Some(Address(oid, part)) = unless_missing(cx, if_exists, |cx| find(cx, name, mode))? else {
        return Ok(());
    };
    let object = lock_shared(cx, oid)?;
    if let Some(relation) = object.relation().filter(|_| name.kind.is_relation()) {
        // ALTER TABLE takes any relation but a type, and ALTER INDEX renames any.
        let is_lenient = name.kind == ObjectKind::Table
            || name.kind == ObjectKind::Index && matches!(change, ObjectChange::Rename(_));
        if !is_lenient || matches!(relation.kind, RelationKind::Composite) {
            check_kind(relation, name.kind)?;
        }
    }
    match (change, part) {
        (ObjectChange::Owner(role), _) => ownership::change(cx, oid, role),
        (ObjectChange::Rename(new), Part::Policy(own)) => policy::rename(cx, oid, own, new),
        (ObjectChange::Rename(new), Part::Trigger(_)) => {
            trigger::rename(cx, oid, &name.name.name, new)
        }
        (ObjectChange::Rename(new), _) => rename(cx, object, new),
        (ObjectChange::SetSchema(schema), _) => set_schema(cx, object, schema),
    }
}

/// A key's constraint has the name of its index.
pub fn rename(cx: &mut Context, mut object: Object, name: &Name) -> Result<()> {
    let oid = object.oid();
    *object.name_mut() = name.clone();
    claim_name(cx, &object)?;
    if let Some(index) = object.relation().and_then(|relation| relation.index())
        && cx.catalog.relation(index.table)?.key_of(oid).is_some()
    {
        constraint::check_name_is_free(&lock_shared(cx, index.table)?, name)?;
        edit_relation(cx, index.table, |table| {
            table
                .constraints
                .iter_mut()
                .filter(|key| key.index() == Some(oid))
                .for_each(|key| key.name = name.clone())
        })?;
    }
    store_object(cx, object)
}

/// A table takes its indexes and sequences along.
fn set_schema(cx: &mut Context, object: Object, name: &str) -> Result<()> {
    let (schema, oid) = (cx.search_path().find_schema(name), object.oid());
    if name == "pg_temp"
        || schema
            .into_iter()
            .chain([object.schema()])
            .any(|own| cx.catalog.schema(own).is_some_and(|own| own.is_temporary()))
    {
        bail!(FEATURE_NOT_SUPPORTED, "cannot move objects into or out of temporary schemas");
    }
    if let Some(part) = object.relation().filter(|relation| ownership::table_of(relation).is_some())
    {
        let code = if part.index().is_some() {
            SqlState::WRONG_OBJECT_TYPE
        } else {
            SqlState::FEATURE_NOT_SUPPORTED
        };
        return Err(Error::new(
            code,
            format!("cannot move \"{}\" to another schema than that of its table", part.name),
        ));
    }
    let schema = cx.search_path().schema(name)?;
    let parts = cx
        .catalog
        .dependents(oid)
        .filter(|part| ownership::table_of(part) == Some(oid))
        .map(|part| part.oid);
    for moved in
        [oid].into_iter().chain(parts).filter(|_| schema != object.schema()).collect::<Vec<_>>()
    {
        let mut moved = lock_exclusive(cx, moved)?;
        moved.set_schema(schema);
        claim_name(cx, &moved).and_then(|()| store_object(cx, moved))?;
    }
    Ok(())
}

pub fn comment(cx: &mut Context, name: &ObjectName, text: Option<String>) -> Result<()> {
    if name.kind == ObjectKind::Role {
        return role::comment(cx, &name.name.name, text);
    }
    let Address(oid, part) = find(cx, name, LockMode::ShareUpdateExclusive)?;
    let mut object = lock_shared(cx, oid)?;
    object
        .relation()
        .filter(|_| name.kind.is_relation())
        .map(|relation| check_kind(relation, name.kind))
        .transpose()?;
    let slot = match (part, &mut object) {
        (Part::Column(position), Object::Relation(table)) => {
            Some(&mut Arc::make_mut(table).columns[position].comment)
        }
        (Part::Trigger(own), Object::Relation(table)) => Arc::make_mut(table)
            .triggers
            .iter_mut()
            .find(|known| known.oid == own)
            .map(|known| &mut known.comment),
        (Part::Policy(own), Object::Relation(table)) => Arc::make_mut(table)
            .policies
            .iter_mut()
            .find(|known| known.oid == own)
            .map(|known| &mut known.comment),
        (Part::Constraint(own), object) => object
            .constraints_mut()
            .into_iter()
            .flatten()
            .find(|known| known.oid == own)
            .map(|known| &mut known.comment),
        (_, object) => Some(object.comment_mut()),
    };
    *slot.expect("it was just found") = text;
    store_object(cx, object)
}
