//! What ownership allows, and OWNER TO, REASSIGN OWNED and DROP OWNED.

use std::sync::Arc;

use super::locking::{lock_children, lock_family, lock_shared, lock_to_edit};
use super::store::store_object;
use super::{database, default_privileges, grant};
use crate::catalog::{Address, Grant, Object, Privileges, Relation};
use crate::error::{Result, SqlState, bail};
use crate::executor::Context;
use crate::sql::ast::RoleName;
use crate::txn::LockMode;
use crate::types::Oid;

/// Finds a role, and refuses it unless the user is a member.
pub fn require_membership(cx: &Context, name: &RoleName) -> Result<Oid> {
    let role = cx.role_oid(name)?;
    if !cx.catalog.is_member(cx.user(), role) {
        bail!(INSUFFICIENT_PRIVILEGE, "must be member of role \"{}\"", cx.catalog.role_name(role));
    }
    Ok(role)
}

/// Locks the children of a table whose change reaches them. The user has to own each.
pub fn lock_owned_children(cx: &mut Context, table: Oid) -> Result<Vec<Oid>> {
    let children = lock_children(cx, table, LockMode::AccessExclusive)?;
    require_owner_of_all(cx, &children)?;
    Ok(children)
}

/// As [`lock_owned_children`], for the table and all below it.
pub fn lock_owned_family(cx: &mut Context, table: Oid) -> Result<Vec<Oid>> {
    let family = lock_family(cx, table, LockMode::AccessExclusive)?;
    require_owner_of_all(cx, &family)?;
    Ok(family)
}

fn require_owner_of_all(cx: &Context, tables: &[Oid]) -> Result<()> {
    tables.iter().try_for_each(|&table| cx.catalog.require_owner(cx.user(), table))
}

/// The table of an index, or of a sequence that belongs to a column.
pub fn table_of(relation: &Relation) -> Option<Oid> {
    relation.index().map(|index| index.table).or_else(|| Some(relation.sequence()?.owner?.0))
}

/// An object, and if it is a table then its indexes and sequences, which share its owner and
/// schema.
pub fn with_its_parts(cx: &Context, oid: Oid) -> Vec<Oid> {
    let parts = cx.catalog.dependents(oid).filter(|part| table_of(part) == Some(oid));
    [oid].into_iter().chain(parts.map(|part| part.oid)).collect()
}

/// Calls `change` with the grants on each column of an object, and then with those on the whole.
fn change_all_grants(
    object: &mut Object,
    mut change: impl FnMut(&mut Vec<Grant>) -> Result<()>,
) -> Result<()> {
    if let Object::Relation(table) = object {
        for column in &mut Arc::make_mut(table).columns {
            change(&mut column.grants)?;
        }
    }
    if let Some(grants) = object.access_mut().and_then(|access| access.grants.as_mut()) {
        change(grants)?;
    }
    Ok(())
}

/// OWNER TO, for an object that the user owns and has locked.
pub fn change(cx: &mut Context, oid: Oid, name: &RoleName) -> Result<()> {
    let object = lock_shared(cx, oid)?;
    if cx.role_oid(name)? == object.owner() {
        return Ok(());
    }
    let new_owner = require_membership(cx, name)?;
    match &object {
        Object::Relation(index) if index.index().is_some() => {
            cx.warn(
                SqlState::WRONG_OBJECT_TYPE,
                format!("cannot change owner of index \"{}\"", index.name),
            );
            return Ok(());
        }
        Object::Relation(sequence) if table_of(sequence).is_some() => {
            bail!(FEATURE_NOT_SUPPORTED, "cannot change owner of sequence \"{}\"", sequence.name)
        }
        _ => check_may_give(cx, &object, new_owner)?,
    }
    hand_over(cx, oid, new_owner)
}

/// An object may go only to a role that could have been made its owner from the start.
fn check_may_give(cx: &Context, object: &Object, new_owner: Oid) -> Result<()> {
    match object {
        _ if cx.is_superuser() => Ok(()),
        Object::Database(_) => database::require_creator(cx),
        Object::Schema(_) => cx.require(cx.database(), Privileges::CREATE),
        _ => cx.catalog.require(new_owner, object.schema(), Privileges::CREATE),
    }
}

/// The new owner also takes the place of the old one in all grants.
fn hand_over(cx: &mut Context, oid: Oid, new_owner: Oid) -> Result<()> {
    for oid in with_its_parts(cx, oid) {
        let mut object = lock_to_edit(cx, oid)?;
        let old_owner = object.owner();
        let replace = |role| if role == old_owner { new_owner } else { role };
        change_all_grants(&mut object, |grants| {
            for mut grant in std::mem::take(grants) {
                grant.grantee = replace(grant.grantee);
                grant.grantor = replace(grant.grantor);
                grant.add_to(grants);
            }
            Ok(())
        })?;
        if let Some(access) = object.access_mut() {
            access.owner = new_owner;
        }
        store_object(cx, object)?;
    }
    Ok(())
}

/// A role whose privileges the user has. Mere membership is not enough.
fn inherited_role(cx: &Context, name: &RoleName, verb: &str) -> Result<Oid> {
    let role = cx.role_oid(name)?;
    if !cx.catalog.acts_as(cx.user(), role) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to {verb} objects");
    }
    Ok(role)
}

/// The objects that refer to a role.
fn dependents_of_role(cx: &Context, role: Oid) -> Result<Vec<Object>> {
    if role < Oid::FIRST_USER {
        bail!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "the objects of role {} are required by the database system",
            cx.catalog.role_name(role)
        );
    }
    Ok(cx.catalog.dependent_objects(role).cloned().collect())
}

/// REASSIGN OWNED, for one role.
pub fn reassign(cx: &mut Context, role: &RoleName, new_owner: &RoleName) -> Result<()> {
    let role = inherited_role(cx, role, "reassign")?;
    let new_owner = inherited_role(cx, new_owner, "reassign")?;
    for listed in dependents_of_role(cx, role)? {
        if listed.owner() != role || role == new_owner || matches!(listed, Object::DefaultGrants(_))
        {
            continue;
        }
        // It may have changed hands while the lock was awaited.
        let object = lock_to_edit(cx, listed.oid())?;
        if object.owner() != role {
            continue;
        }
        // As in PostgreSQL, relations and types go over whatever the new owner may do in their
        // schema.
        if !matches!(object, Object::Relation(_) | Object::Type(_)) {
            check_may_give(cx, &object, new_owner)?;
        }
        hand_over(cx, object.oid(), new_owner)?;
    }
    Ok(())
}

/// DROP OWNED. It also takes the roles out of privileges and policies, as far as the user could
/// have done that one by one.
pub fn drop_owned(cx: &mut Context, roles: &[RoleName], cascade: bool) -> Result<()> {
    let mut dropped = Vec::new();
    for role in roles {
        let role = inherited_role(cx, role, "drop")?;
        for object in dependents_of_role(cx, role)? {
            let oid = object.oid();
            let owner = object.owner();
            if owner == role {
                if !object.is_shared() {
                    dropped.push(Address::whole(oid));
                }
                continue;
            }
            let mut object = lock_to_edit(cx, oid)?;
            revoke_from(cx, &mut object, role)?;
            if let Object::Relation(table) = &mut object {
                remove_from_policies(cx, Arc::make_mut(table), role);
            }
            if grants_nothing_new(&object) {
                cx.catalog.put(&mut cx.txn, oid, None)?
            } else {
                store_object(cx, object)?
            }
        }
    }
    super::drop::remove(cx, dropped, cascade)
}

fn revoke_from(cx: &mut Context, object: &mut Object, role: Oid) -> Result<()> {
    let user = cx.user();
    let owner = object.owner();
    // As in PostgreSQL, a role can always decline what others' future objects would grant it.
    let revokes_all = cx.catalog.acts_as(user, owner) || matches!(object, Object::DefaultGrants(_));
    let mut is_any_left = false;
    change_all_grants(object, |grants| {
        for held in grants.clone().into_iter().filter(|grant| grant.grantee == role) {
            if revokes_all || cx.catalog.acts_as(user, held.grantor) {
                grant::revoke(&cx.catalog, grants, owner, held, false, true)?;
            } else {
                is_any_left = true;
            }
        }
        Ok(())
    })?;
    if is_any_left {
        cx.warn(
            SqlState::PRIVILEGE_NOT_REVOKED,
            format!("no privileges could be revoked for \"{}\"", object.name()),
        );
    }
    Ok(())
}

/// A policy that is left with no role goes. Only the table's owner may do this, since a policy can
/// also restrict.
fn remove_from_policies(cx: &mut Context, table: &mut Relation, role: Oid) {
    if cx.catalog.acts_as(cx.user(), table.access.owner) {
        table.policies.retain_mut(|policy| {
            policy.roles.retain(|other| *other != role);
            !policy.roles.is_empty()
        });
        return;
    }
    for policy in table.policies.iter().filter(|policy| policy.roles.contains(&role)) {
        let message = format!(
            "role \"{}\" could not be removed from policy \"{}\" for table \"{}\"",
            cx.catalog.role_name(role),
            policy.name,
            table.name
        );
        cx.warn(SqlState::PRIVILEGE_NOT_REVOKED, message);
    }
}

/// Whether it is a set of default privileges that says only what would hold without it.
fn grants_nothing_new(object: &Object) -> bool {
    let Object::DefaultGrants(defaults) = object else { return false };
    *object.grants()
        == default_privileges::implied_grants(defaults.kind(), object.owner(), defaults.within)
}
