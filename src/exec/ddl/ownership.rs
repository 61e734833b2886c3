//! OWNER TO, REASSIGN OWNED and DROP OWNED.

use std::sync::Arc;

use super::{database, grant};
use crate::catalog::{Address, Grant, Object, Privileges, Relation};
use crate::error::{Result, SqlState, bail};
use crate::exec::Context;
use crate::sql::ast::RoleName;
use crate::types::Oid;

/// A role that the user may act for.
pub fn own_role(cx: &Context, name: &RoleName) -> Result<Oid> {
    let role = cx.role_oid(name)?;
    if !cx.catalog.is_member(cx.user(), role) {
        bail!(INSUFFICIENT_PRIVILEGE, "must be member of role \"{}\"", cx.catalog.role_name(role));
    }
    Ok(role)
}

/// The table of an index, or of a sequence that belongs to a column.
pub fn table_of(relation: &Relation) -> Option<Oid> {
    relation.index().map(|index| index.table).or_else(|| Some(relation.sequence()?.owner?.0))
}

fn all_grants(object: &mut Object, mut change: impl FnMut(&mut Vec<Grant>) -> Result<()>) -> Result<()> {
    if let Object::Relation(table) = object {
        Arc::make_mut(table).columns.iter_mut().try_for_each(|column| change(&mut column.grants))?;
    }
    object.access_mut().and_then(|access| access.grants.as_mut()).map_or(Ok(()), change)
}

/// The user owns the object, and has locked it.
pub fn change(cx: &mut Context, oid: Oid, name: &RoleName) -> Result<()> {
    let object = cx.lock_object(oid, false)?;
    if cx.role_oid(name)? == object.owner() {
        return Ok(());
    }
    let heir = own_role(cx, name)?;
    match &object {
        Object::Relation(index) if index.index().is_some() => {
            cx.warn(SqlState::WRONG_OBJECT_TYPE, format!("cannot change owner of index \"{}\"", index.name));
            return Ok(());
        }
        Object::Relation(sequence) if table_of(sequence).is_some() => {
            bail!(FEATURE_NOT_SUPPORTED, "cannot change owner of sequence \"{}\"", sequence.name)
        }
        _ if cx.is_superuser() => {}
        Object::Database(_) => database::require_creator(cx)?,
        Object::Schema(_) => cx.require(cx.database(), Privileges::CREATE)?,
        _ => cx.catalog.require(heir, object.schema(), Privileges::CREATE)?,
    }
    hand_over(cx, oid, heir)
}

/// A table takes its indexes and sequences along.
fn hand_over(cx: &mut Context, oid: Oid, heir: Oid) -> Result<()> {
    let parts: Vec<Oid> =
        cx.catalog.dependents(oid).filter(|part| table_of(part) == Some(oid)).map(|part| part.oid).collect();
    for oid in [oid].into_iter().chain(parts) {
        let mut object = cx.lock_to_edit(oid)?;
        let old = object.owner();
        let replaced = |role| if role == old { heir } else { role };
        all_grants(&mut object, |grants| {
            std::mem::take(grants).into_iter().for_each(|grant| {
                Grant { grantee: replaced(grant.grantee), grantor: replaced(grant.grantor), ..grant }.add_to(grants)
            });
            Ok(())
        })?;
        object.access_mut().into_iter().for_each(|access| access.owner = heir);
        cx.store(object)?;
    }
    Ok(())
}

/// The objects that refer to a role.
fn belongings(cx: &mut Context, name: &RoleName) -> Result<(Oid, Vec<Object>)> {
    let role = own_role(cx, name)?;
    if role < Oid::FIRST_USER {
        bail!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "the objects of role {} are required by the database system",
            cx.catalog.role_name(role)
        );
    }
    Ok((role, cx.catalog.dependent_objects(role).cloned().collect()))
}

pub fn reassign(cx: &mut Context, role: &RoleName, heir: &RoleName) -> Result<()> {
    let ((role, objects), heir) = (belongings(cx, role)?, own_role(cx, heir)?);
    let mut owned =
        objects.iter().filter(|object| object.owner() == role && !matches!(object, Object::DefaultGrants(_)));
    owned.try_for_each(|object| hand_over(cx, object.oid(), heir))
}

/// Also revokes what they were granted.
pub fn drop_owned(cx: &mut Context, roles: &[RoleName], cascade: bool) -> Result<()> {
    let mut doomed = Vec::new();
    for role in roles {
        let (role, objects) = belongings(cx, role)?;
        for object in objects {
            let (oid, owner) = (object.oid(), object.owner());
            if owner == role {
                doomed.extend((!object.is_shared()).then_some(Address::whole(oid)));
                continue;
            }
            let mut object = cx.lock_to_edit(oid)?;
            all_grants(&mut object, |grants| {
                grants
                    .clone()
                    .into_iter()
                    .filter(|grant| grant.grantee == role)
                    .try_for_each(|held| grant::revoke(&cx.catalog, grants, owner, held, false, true))
            })?;
            if let Object::Relation(table) = &mut object {
                Arc::make_mut(table).policies.retain_mut(|policy| {
                    policy.roles.retain(|own| *own != role);
                    !policy.roles.is_empty()
                });
            }
            let is_void = matches!(&object, Object::DefaultGrants(own) if *object.grants() == if own.within == Oid(0) { Grant::defaults(own.kind(), owner) } else { Vec::new() });
            if is_void { cx.catalog.put(&mut cx.txn, oid, None)? } else { cx.store(object)? }
        }
    }
    super::drop::remove(cx, doomed, cascade)
}
