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
use crate::sql::ast::{self, ObjectChange, ObjectKind, ObjectName, QualifiedName};
use crate::txn::LockMode;
use crate::types::{Defined, Env, Oid, Type};

/// Finds a whole object, and takes no lock.
pub fn identify(cx: &Context, object: &ObjectName) -> Result<Oid> {
    let ObjectName { kind, name, .. } = object;
    let bare = &object.name.name;
    match kind {
        _ if kind.is_relation() => {
            // A missing schema has an error of its own.
            if let Some(schema) = &name.schema {
                cx.search_path().schema(schema)?;
            }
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
        _ => identify_type(cx, name, *kind),
    }
}

/// An array type and the row type of a table or a view only follow what they are made from.
fn identify_type(cx: &Context, name: &QualifiedName, kind: ObjectKind) -> Result<Oid> {
    let ty = Binder::type_named(cx, &ast::TypeName::plain(name.clone()))?.0;
    let is_domain = ty.is(Defined::Domain);
    let is_row_type = !is_domain
        && cx
            .catalog
            .relation_of_type(ty)
            .is_some_and(|relation| !matches!(relation.kind, RelationKind::Composite));
    let stands_alone = ty.arrayed().is_none() && !is_row_type;
    match ty.object() {
        Some(oid) if stands_alone && (kind == ObjectKind::Type || is_domain) => Ok(oid),
        _ => bail!(
            WRONG_OBJECT_TYPE,
            "\"{name}\" is not a {} that can be changed by itself",
            kind.words()
        ),
    }
}

/// Finds and locks an object that the user owns, or a part of one. `mode` is for a relation.
pub fn find(cx: &mut Context, object: &ObjectName, mode: LockMode) -> Result<Address> {
    find_checked(cx, object, mode, &|cx, oid| cx.catalog.require_owner(cx.user(), oid))
}

/// As [`find`], with `check` in place of the test of ownership. A part still takes ownership.
pub fn find_checked(
    cx: &mut Context,
    object: &ObjectName,
    mode: LockMode,
    check: &dyn Fn(&Context, Oid) -> Result<()>,
) -> Result<Address> {
    let ObjectName { kind, name, owner, .. } = object;
    if let Some(whole) = owner {
        return find_part(cx, whole, *kind, &name.name, mode);
    }

    let oid = identify(cx, object)?;
    // An extension has no owner of its own.
    check(cx, if *kind == ObjectKind::Extension { cx.database() } else { oid })?;
    if kind.is_relation() {
        // The table before its index, in the order that every other statement takes them.
        if let Some(index) = cx.catalog.relation(oid)?.index() {
            lock_and_refresh(cx, cx.relation_tag(index.table), mode)?;
        }
        return Ok(Address::whole(open_checked(cx, name, mode, check)?.oid));
    }

    if oid == PLPGSQL || *kind == ObjectKind::Schema && cx.catalog.is_system_schema(oid) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{name}\" is a part of the system");
    }
    if *kind == ObjectKind::Database {
        lock_to_edit(cx, oid)?;
    } else {
        lock_exclusive(cx, oid)?;
    }
    Ok(Address::whole(oid))
}

/// Locks a table or a domain, and finds a column, trigger, policy or constraint of it.
fn find_part(
    cx: &mut Context,
    whole: &ObjectName,
    kind: ObjectKind,
    name: &str,
    mode: LockMode,
) -> Result<Address> {
    let oid = if whole.kind.is_relation() {
        open_for_ddl(cx, &whole.name, mode)?.oid
    } else {
        find(cx, whole, mode)?.0
    };
    let part = match (kind, lock_shared(cx, oid)?) {
        (ObjectKind::Column, Object::Relation(table)) => Part::Column(table.column_named(name)?),
        (ObjectKind::Trigger, Object::Relation(table)) => {
            Part::Trigger(trigger::named(&table, name)?.oid)
        }
        (ObjectKind::Policy, Object::Relation(table)) => {
            Part::Policy(policy::named(&table, name)?.oid)
        }
        (_, object) => Part::Constraint(constraint::named(&object, name)?.oid),
    };
    Ok(Address(oid, part))
}

/// An object or a part as messages call it, such as "column a of table t".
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

    let table = object.relation();
    let column = |position: usize| table.map_or("", |table| &table.columns[position].field.name);
    match part {
        Part::Whole => whole,
        Part::Column(position) => format!("column {} of {whole}", column(position)),
        Part::Default(position) => {
            format!("default value for column {} of {whole}", column(position))
        }
        Part::Constraint(oid) => {
            let found = object.constraints().iter().find(|constraint| constraint.oid == oid);
            format!("constraint {} on {whole}", found.map_or("", |constraint| &constraint.name))
        }
        Part::Policy(oid) => {
            let found =
                table.and_then(|table| table.policies.iter().find(|policy| policy.oid == oid));
            format!("policy {} on {whole}", found.map_or("", |policy| &policy.name))
        }
        Part::Trigger(oid) => {
            let found =
                table.and_then(|table| table.triggers.iter().find(|trigger| trigger.oid == oid));
            format!("trigger {} on {whole}", found.map_or("", |trigger| &trigger.name))
        }
    }
}

/// RENAME TO, SET SCHEMA and OWNER TO.
pub fn alter(
    cx: &mut Context,
    name: &ObjectName,
    if_exists: bool,
    change: &ObjectChange,
) -> Result<()> {
    if let (ObjectKind::Database, ObjectChange::Rename(new)) = (name.kind, change) {
        return database::rename(cx, &name.name.name, new);
    }
    if !can_change(name.kind, change) {
        bail!(SYNTAX_ERROR, "a {} cannot be changed in this way", name.kind.words());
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
    if name.kind.is_relation()
        && let Some(relation) = object.relation()
    {
        // ALTER TABLE takes any relation but a type, and ALTER INDEX renames any.
        let takes_any_relation = name.kind == ObjectKind::Table
            || name.kind == ObjectKind::Index && matches!(change, ObjectChange::Rename(_));
        if !takes_any_relation || matches!(relation.kind, RelationKind::Composite) {
            check_kind(relation, name.kind)?;
        }
    }

    match (change, part) {
        (ObjectChange::Owner(role), _) => ownership::change(cx, oid, role),
        (ObjectChange::Rename(new), Part::Policy(policy)) => policy::rename(cx, oid, policy, new),
        (ObjectChange::Rename(new), Part::Trigger(_)) => {
            trigger::rename(cx, oid, &name.name.name, new)
        }
        (ObjectChange::Rename(new), _) => rename(cx, object, new),
        (ObjectChange::SetSchema(schema), _) => set_schema(cx, object, schema),
    }
}

fn can_change(kind: ObjectKind, change: &ObjectChange) -> bool {
    use ObjectKind::{Database, Extension, Policy, Schema, Trigger};
    match change {
        ObjectChange::SetSchema(_) => !matches!(kind, Database | Schema | Trigger | Policy),
        ObjectChange::Owner(_) => !matches!(kind, Trigger | Policy | Extension),
        ObjectChange::Rename(_) => kind != Extension,
    }
}

/// Renames a whole object that is locked. The constraint of an index is renamed with it.
pub fn rename(cx: &mut Context, mut object: Object, name: &Name) -> Result<()> {
    let oid = object.oid();
    *object.name_mut() = name.clone();
    claim_name(cx, &object)?;
    if let Some(index) = object.relation().and_then(|relation| relation.index())
        && cx.catalog.relation(index.table)?.key_of(oid).is_some()
    {
        constraint::check_name_is_free(&lock_shared(cx, index.table)?, name)?;
        edit_relation(cx, index.table, |table| {
            for key in table.constraints.iter_mut().filter(|key| key.index() == Some(oid)) {
                key.name = name.clone();
            }
        })?;
    }
    store_object(cx, object)
}

/// A table takes its indexes and sequences along.
fn set_schema(cx: &mut Context, object: Object, name: &str) -> Result<()> {
    let is_temporary = |oid| cx.catalog.schema(oid).is_some_and(|schema| schema.is_temporary());
    if name == "pg_temp"
        || cx.search_path().find_schema(name).is_some_and(is_temporary)
        || is_temporary(object.schema())
    {
        bail!(FEATURE_NOT_SUPPORTED, "cannot move objects into or out of temporary schemas");
    }
    if let Some(relation) = object.relation()
        && ownership::table_of(relation).is_some()
    {
        let code = if relation.index().is_some() {
            SqlState::WRONG_OBJECT_TYPE
        } else {
            SqlState::FEATURE_NOT_SUPPORTED
        };
        let message =
            format!("cannot move \"{}\" to another schema than that of its table", relation.name);
        return Err(Error::new(code, message));
    }

    let schema = cx.search_path().schema(name)?;
    if schema == object.schema() {
        return Ok(());
    }
    for oid in ownership::with_its_parts(cx, object.oid()) {
        let mut moved = lock_exclusive(cx, oid)?;
        moved.set_schema(schema);
        claim_name(cx, &moved)?;
        store_object(cx, moved)?;
    }
    Ok(())
}

/// COMMENT ON. No text removes the comment.
pub fn comment(cx: &mut Context, name: &ObjectName, text: Option<String>) -> Result<()> {
    if name.kind == ObjectKind::Role {
        return role::comment(cx, &name.name.name, text);
    }
    let Address(oid, part) = find(cx, name, LockMode::ShareUpdateExclusive)?;
    let mut object = lock_shared(cx, oid)?;
    if name.kind.is_relation()
        && let Some(relation) = object.relation()
    {
        check_kind(relation, name.kind)?;
    }
    *comment_mut(&mut object, part).expect("it was just found") = text;
    store_object(cx, object)
}

fn comment_mut(object: &mut Object, part: Part) -> Option<&mut Option<String>> {
    Some(match (part, object) {
        (Part::Column(position), Object::Relation(table)) => {
            &mut Arc::make_mut(table).columns[position].comment
        }
        (Part::Trigger(oid), Object::Relation(table)) => {
            let triggers = &mut Arc::make_mut(table).triggers;
            &mut triggers.iter_mut().find(|trigger| trigger.oid == oid)?.comment
        }
        (Part::Policy(oid), Object::Relation(table)) => {
            let policies = &mut Arc::make_mut(table).policies;
            &mut policies.iter_mut().find(|policy| policy.oid == oid)?.comment
        }
        (Part::Constraint(oid), object) => {
            let constraints = object.constraints_mut()?;
            &mut constraints.iter_mut().find(|constraint| constraint.oid == oid)?.comment
        }
        (_, object) => object.comment_mut(),
    })
}
