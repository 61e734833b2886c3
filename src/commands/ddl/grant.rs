//! GRANT and REVOKE of privileges on objects and columns.

use std::sync::Arc;

use super::locking::lock_to_edit;
use super::store::store_object;
use super::{check_kind, object};
use crate::catalog::{
    Catalog, EVERYONE, Grant, Name, NameResolver, Object, PUBLIC, Privileges, RelationKind,
};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::Context;
use crate::sql::ast::{GrantChange, GrantObjects, ObjectKind, ObjectName, Privilege};
use crate::types::Oid;

/// The privileges on a whole object, and those on each named column.
pub fn resolve<'a>(
    privileges: &'a [Privilege],
    all: Privileges,
    kind_name: &str,
) -> Result<(Privileges, Vec<(&'a Name, Privileges)>)> {
    let (mut whole, mut columns) = (Privileges::empty(), Vec::new());
    for Privilege { name, columns: names } in privileges {
        let (possible, subject) =
            if names.is_empty() { (all, kind_name) } else { (Privileges::OF_COLUMN, "column") };
        let wanted = name.as_ref().map_or(Ok(possible), |name| {
            Privileges::named(name)
                .ok_or_else(|| error!(SYNTAX_ERROR, "unrecognized privilege type \"{name}\""))
        })?;
        if !possible.contains(wanted) || !names.is_empty() && !all.contains(Privileges::OF_COLUMN) {
            bail!(
                INVALID_GRANT_OPERATION,
                "invalid privilege type {} for {subject}",
                name.as_deref().unwrap_or("all").to_uppercase()
            );
        }
        whole |= if names.is_empty() { wanted } else { Privileges::empty() };
        columns.extend(names.iter().map(|name| (name, wanted)));
    }
    Ok((whole, columns))
}

fn find_all(cx: &mut Context, objects: &GrantObjects) -> Result<Vec<Oid>> {
    let (kind, schemas) = match objects {
        GrantObjects::Named(names) => return names.iter().map(|name| find_one(cx, name)).collect(),
        GrantObjects::InSchemas(kind, schemas) => (*kind, schemas),
    };
    let is_wanted = |object: &&Object| match object {
        Object::Relation(relation) => {
            relation.index().is_none()
                && kind.is_relation()
                && object.privilege_kind() == if kind == ObjectKind::Sequence { 's' } else { 'r' }
        }
        Object::Routine(routine) => {
            kind == ObjectKind::Routine
                || kind
                    == if routine.is_procedure() {
                        ObjectKind::Procedure
                    } else {
                        ObjectKind::Function
                    }
        }
        _ => false,
    };
    let schemas =
        schemas.iter().map(|name| cx.search_path().schema(name)).collect::<Result<Vec<_>>>()?;
    schemas.iter().try_for_each(|&schema| cx.require(schema, Privileges::USAGE))?;
    Ok(schemas
        .into_iter()
        .flat_map(|schema| cx.catalog.members(schema))
        .filter(is_wanted)
        .map(Object::oid)
        .collect())
}

fn find_one(cx: &mut Context, name: &ObjectName) -> Result<Oid> {
    let oid = object::identify(cx, name)?;
    match cx.catalog.find_relation(oid) {
        Some(relation)
            if name.kind.is_relation()
                && (name.kind == ObjectKind::Sequence
                    || relation.index().is_some()
                    || matches!(relation.kind, RelationKind::Composite)) =>
        {
            check_kind(relation, name.kind).map(|()| oid)
        }
        _ => Ok(oid),
    }
}

/// The role in whose name the user grants, and which of `wanted` that role may pass on.
fn choose_grantor(
    cx: &Context,
    object: &Object,
    grants: &[Grant],
    wanted: Privileges,
) -> (Oid, Privileges) {
    if cx.catalog.acts_as(cx.user(), object.owner()) {
        return (object.owner(), wanted);
    }
    let whole = object.grants();
    let passable = |role: Oid| {
        whole
            .iter()
            .chain(grants)
            .filter(|grant| grant.grantee == role)
            .fold(Privileges::empty(), |all, grant| all | grant.passable)
            & wanted
    };
    let roles = cx.catalog.roles_of(cx.user(), true).into_iter().rev();
    roles
        .map(|role| (role, passable(role)))
        .max_by_key(|(_, passable)| passable.bits().count_ones())
        .unwrap_or((cx.user(), Privileges::empty()))
}

/// Grants or revokes `wanted.held` in one list.
pub fn apply(
    catalog: &Catalog,
    grants: &mut Vec<Grant>,
    owner: Oid,
    wanted: Grant,
    change: &GrantChange,
) -> Result<()> {
    if !change.is_grant {
        return revoke(catalog, grants, owner, wanted, change.is_option, change.cascade);
    }
    if change.is_option && wanted.grantee == EVERYONE {
        bail!(INVALID_GRANT_OPERATION, "grant options can only be granted to roles");
    }
    if change.is_option
        && wanted.grantor != owner
        && grants.iter().any(|grant| grant.grantee == wanted.grantor)
    {
        let mut without = grants.clone();
        for &held in grants.iter().filter(|grant| grant.grantee == wanted.grantee) {
            revoke(catalog, &mut without, owner, held, false, true)?;
        }
        if !passable_by(catalog, &without, owner, wanted.grantor)
            .contains(passable_by(catalog, grants, owner, wanted.grantor) & wanted.held)
        {
            bail!(
                INVALID_GRANT_OPERATION,
                "grant options cannot be granted back to your own grantor"
            );
        }
    }
    Grant { passable: if change.is_option { wanted.held } else { Privileges::empty() }, ..wanted }
        .add_to(grants);
    Ok(())
}

fn passable_by(catalog: &Catalog, grants: &[Grant], owner: Oid, role: Oid) -> Privileges {
    let roles = catalog.roles_of(role, true);
    let start = if roles.contains(&owner) { Privileges::all() } else { Privileges::empty() };
    grants
        .iter()
        .filter(|grant| roles.contains(&grant.grantee))
        .fold(start, |all, grant| all | grant.passable)
}

/// What the grantee has passed on goes too, once it has no other right to it.
pub fn revoke(
    catalog: &Catalog,
    grants: &mut Vec<Grant>,
    owner: Oid,
    taken: Grant,
    is_option: bool,
    cascade: bool,
) -> Result<()> {
    let mut pending = vec![(taken, is_option)];
    while let Some((taken, is_option)) = pending.pop() {
        let Some(grant) = grants
            .iter_mut()
            .find(|own| (own.grantee, own.grantor) == (taken.grantee, taken.grantor))
        else {
            continue;
        };
        let options = grant.passable & taken.held;
        grant.passable -= taken.held;
        grant.held -= if is_option { Privileges::empty() } else { taken.held };
        grants.retain(|grant| !grant.held.is_empty());
        let lost = options - passable_by(catalog, grants, owner, taken.grantee);
        pending.extend(
            grants
                .iter()
                .filter(|grant| grant.grantor == taken.grantee && grant.held.intersects(lost))
                .map(|grant| (Grant { held: lost, ..*grant }, false)),
        );
        if !pending.is_empty() && !cascade {
            return Err(error!(DEPENDENT_OBJECTS_STILL_EXIST, "dependent privileges exist")
                .hint("Use CASCADE to revoke them too."));
        }
    }
    Ok(())
}

pub fn change(
    cx: &mut Context,
    privileges: &[Privilege],
    objects: &GrantObjects,
    change: &GrantChange,
) -> Result<()> {
    if change
        .grantor
        .as_ref()
        .map(|grantor| cx.role_oid(grantor))
        .transpose()?
        .is_some_and(|grantor| grantor != cx.user())
    {
        bail!(FEATURE_NOT_SUPPORTED, "grantor must be current user");
    }
    let (oids, grantees) = (
        find_all(cx, objects)?,
        change.grantees.iter().map(|role| cx.grantee_oid(role)).collect::<Result<Vec<_>>>()?,
    );
    for oid in oids {
        if oid < Oid::FIRST_USER && oid != PUBLIC && cx.catalog.find_database(oid).is_none() {
            return Err(Error::unsupported("a change of the privileges on a built-in object"));
        }
        let mut object = lock_to_edit(cx, oid)?;
        let (whole, named) = resolve(
            privileges,
            Privileges::of_kind(object.privilege_kind()).0,
            object.kind_name(),
        )?;
        let mut parts: Vec<(Option<usize>, Privileges, bool)> =
            Vec::from_iter((!whole.is_empty()).then_some((None, whole, true)));
        if let Some(table) = object.relation() {
            let granted = table
                .live_columns()
                .filter(|(_, column)| !change.is_grant && !column.grants.is_empty());
            parts.extend(
                granted.map(|(position, _)| (Some(position), whole & Privileges::OF_COLUMN, false)),
            );
            for (name, wanted) in named {
                parts.push((Some(table.column_named(name)?), wanted, true));
            }
        }
        for (column, wanted, is_named) in parts {
            let mut grants = column.zip(object.relation()).map_or_else(
                || object.grants().into_owned(),
                |(position, table)| table.columns[position].grants.clone(),
            );
            let (grantor, held) = choose_grantor(cx, &object, &grants, wanted);
            if held.is_empty()
                && is_named
                && cx.catalog.privileges(cx.user(), &object, column).0.is_empty()
            {
                return Err(object.denied());
            }
            if is_named && (held.is_empty() || held != wanted && privileges[0].name.is_some()) {
                let (code, verb) = if change.is_grant {
                    (SqlState::PRIVILEGE_NOT_GRANTED, "were granted")
                } else {
                    (SqlState::PRIVILEGE_NOT_REVOKED, "could be revoked")
                };
                cx.warn(
                    code,
                    format!(
                        "{} privileges {verb} for \"{}\"",
                        if held.is_empty() { "no" } else { "not all" },
                        object.name()
                    ),
                );
            }
            grantees.iter().try_for_each(|&grantee| {
                apply(
                    &cx.catalog,
                    &mut grants,
                    object.owner(),
                    Grant { grantee, grantor, held, passable: Privileges::empty() },
                    change,
                )
            })?;
            match (column, &mut object) {
                (Some(position), Object::Relation(table)) => {
                    Arc::make_mut(table).columns[position].grants = grants
                }
                (_, object) => object
                    .access_mut()
                    .into_iter()
                    .for_each(|access| access.grants = Some(grants.clone())),
            }
        }
        store_object(cx, object)?;
    }
    Ok(())
}
