//! The locks that DDL takes on objects.
//!
//! While a statement waits for a lock, its holder may change or drop the object. So every function
//! here refreshes the session's catalog once it has the lock, and what was read before must be read
//! again.

use indexmap::IndexSet;

use crate::catalog::{NameResolver, Object, Relation, SHARED, SearchPath};
use crate::error::{Result, bail, error};
use crate::executor::Context;
use crate::modify::has_pending_checks;
use crate::runtime::check_stack_depth;
use crate::sql::ast::QualifiedName;
use crate::txn::{LockMode, LockTag, Lockable};
use crate::types::Oid;

/// Locks, and brings the catalog up to date with whoever held the lock.
pub fn lock_and_refresh(cx: &mut Context, tag: LockTag, mode: LockMode) -> Result<()> {
    cx.txn.lock(tag, mode, true)?;
    cx.catalog.refresh(&cx.txn).map(drop)
}

/// What is locked to lock an object. That of a relation is the one that queries lock.
pub fn object_tag(cx: &Context, oid: Oid) -> LockTag {
    if cx.catalog.find_relation(oid).is_some() {
        return cx.relation_tag(oid);
    }
    let is_shared = cx.catalog.object(oid).is_some_and(Object::is_shared);
    let database = if is_shared { SHARED } else { cx.database() };
    LockTag { database: database.0, object: Lockable::Object(oid.0) }
}

/// Locks an object against everyone, and returns it as it then is.
pub fn lock_exclusive(cx: &mut Context, oid: Oid) -> Result<Object> {
    lock_in_mode(cx, oid, LockMode::AccessExclusive)
}

/// Takes the weakest lock, which keeps an object from being dropped, and returns the object.
pub fn lock_shared(cx: &mut Context, oid: Oid) -> Result<Object> {
    lock_in_mode(cx, oid, LockMode::AccessShare)
}

/// Locks an object against other changes, but not against those who only use it.
pub fn lock_to_edit(cx: &mut Context, oid: Oid) -> Result<Object> {
    lock_in_mode(cx, oid, LockMode::ShareUpdateExclusive)
}

fn lock_in_mode(cx: &mut Context, oid: Oid, mode: LockMode) -> Result<Object> {
    lock_and_refresh(cx, object_tag(cx, oid), mode)?;
    cx.catalog
        .object(oid)
        .cloned()
        .ok_or_else(|| error!(UNDEFINED_OBJECT, "object {oid} was concurrently dropped"))
}

/// Locks the children of a table. Each is locked before its own are listed, so none can be
/// added unseen.
pub fn lock_children(cx: &mut Context, table: Oid, mode: LockMode) -> Result<Vec<Oid>> {
    check_stack_depth()?;
    let listed: Vec<Oid> = cx.catalog.children(table).map(|child| child.oid).collect();
    for child in listed {
        lock_and_refresh(cx, cx.relation_tag(child), mode)?;
    }
    Ok(cx.catalog.children(table).map(|child| child.oid).collect())
}

/// Locks all descendants of a table that the caller has locked. Returns the table and then them.
pub fn lock_family(cx: &mut Context, table: Oid, mode: LockMode) -> Result<Vec<Oid>> {
    let mut members = IndexSet::from([table]);
    let mut next = 0;
    while let Some(&member) = members.get_index(next) {
        members.extend(lock_children(cx, member, mode)?);
        next += 1;
    }
    Ok(members.into_iter().collect())
}

/// Finds and locks a relation that the user owns, and returns a copy of it.
pub fn open_for_ddl(cx: &mut Context, name: &QualifiedName, mode: LockMode) -> Result<Relation> {
    open_checked(cx, name, mode, |cx, oid| cx.catalog.require_owner(cx.user(), oid))
}

/// Finds and locks a relation that passes `check`. The check also comes before the lock, so that a
/// role without rights cannot hold others up.
pub fn open_checked(
    cx: &mut Context,
    name: &QualifiedName,
    mode: LockMode,
    check: impl Fn(&Context, Oid) -> Result<()>,
) -> Result<Relation> {
    if let Some(relation) = cx.search_path().find_relation(name)? {
        check(cx, relation.oid)?;
    }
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

/// Refuses a relation that this session is still using, from which no lock keeps it.
pub fn check_unused(cx: &Context, relation: &Relation, command: &str) -> Result<()> {
    if cx.session.open_tables.lock().contains(&relation.oid) {
        bail!(
            OBJECT_IN_USE,
            "cannot {command} \"{}\" because it is being used by active queries in this session",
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
