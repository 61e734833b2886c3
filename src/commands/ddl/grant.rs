//! GRANT and REVOKE of privileges on objects and columns.
//!
//! Each object, and each column of a table, has an access control list. An entry says what one
//! grantor has given one grantee, and which of that the grantee may pass on. So the entries form
//! chains from the owner, and to revoke a grant option cuts off all that hangs on it.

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

/// Splits a list of privileges into those on the whole object and those on each named column. `all`
/// has the privileges that exist for this kind of object.
pub fn resolve<'a>(
    privileges: &'a [Privilege],
    all: Privileges,
    kind_name: &str,
) -> Result<(Privileges, Vec<(&'a Name, Privileges)>)> {
    let mut whole = Privileges::empty();
    let mut columns = Vec::new();
    for Privilege { name, columns: names } in privileges {
        let (possible, subject) =
            if names.is_empty() { (all, kind_name) } else { (Privileges::OF_COLUMN, "column") };
        let wanted = match name {
            Some(name) => Privileges::named(name)
                .ok_or_else(|| error!(SYNTAX_ERROR, "unrecognized privilege type \"{name}\""))?,
            None => possible,
        };
        if !possible.contains(wanted) || !names.is_empty() && !all.contains(Privileges::OF_COLUMN) {
            bail!(
                INVALID_GRANT_OPERATION,
                "invalid privilege type {} for {subject}",
                name.as_deref().unwrap_or("all").to_uppercase()
            );
        }
        if names.is_empty() {
            whole |= wanted;
        }
        columns.extend(names.iter().map(|name| (name, wanted)));
    }
    Ok((whole, columns))
}

fn find_all(cx: &mut Context, objects: &GrantObjects) -> Result<Vec<Oid>> {
    let (kind, schemas) = match objects {
        GrantObjects::Named(names) => return names.iter().map(|name| find_one(cx, name)).collect(),
        GrantObjects::InSchemas(kind, schemas) => (*kind, schemas),
    };
    let schemas =
        schemas.iter().map(|name| cx.search_path().schema(name)).collect::<Result<Vec<_>>>()?;
    schemas.iter().try_for_each(|&schema| cx.require(schema, Privileges::USAGE))?;
    Ok(schemas
        .into_iter()
        .flat_map(|schema| cx.catalog.members(schema))
        .filter(|object| is_among_all(object, kind))
        .map(Object::oid)
        .collect())
}

/// Whether ALL TABLES, ALL FUNCTIONS or the like takes in an object.
fn is_among_all(object: &Object, kind: ObjectKind) -> bool {
    match object {
        Object::Relation(relation) if kind.is_relation() && relation.index().is_none() => {
            let wanted = if kind == ObjectKind::Sequence { 's' } else { 'r' };
            object.privilege_kind() == wanted
        }
        Object::Routine(routine) if routine.is_procedure() => {
            matches!(kind, ObjectKind::Routine | ObjectKind::Procedure)
        }
        Object::Routine(_) => matches!(kind, ObjectKind::Routine | ObjectKind::Function),
        _ => false,
    }
}

fn find_one(cx: &mut Context, name: &ObjectName) -> Result<Oid> {
    let oid = object::identify(cx, name)?;
    if name.kind.is_relation()
        && let Some(relation) = cx.catalog.find_relation(oid)
    {
        // ON TABLE also takes views and sequences.
        let has_no_privileges =
            relation.index().is_some() || matches!(relation.kind, RelationKind::Composite);
        if name.kind == ObjectKind::Sequence || has_no_privileges {
            check_kind(relation, name.kind)?;
        }
    }
    Ok(oid)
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
    mut wanted: Grant,
    change: &GrantChange,
) -> Result<()> {
    if !change.is_grant {
        return revoke(catalog, grants, owner, wanted, change.is_option, change.cascade);
    }
    if change.is_option {
        if wanted.grantee == EVERYONE {
            bail!(INVALID_GRANT_OPERATION, "grant options can only be granted to roles");
        }
        check_not_circular(catalog, grants, owner, wanted)?;
        wanted.passable = wanted.held;
    }
    wanted.add_to(grants);
    Ok(())
}

/// Refuses a grant option that the grantor would not have without the grantee. Two roles could
/// otherwise keep each other's rights alive after the owner has revoked them.
fn check_not_circular(
    catalog: &Catalog,
    grants: &[Grant],
    owner: Oid,
    wanted: Grant,
) -> Result<()> {
    if wanted.grantor == owner || !grants.iter().any(|grant| grant.grantee == wanted.grantor) {
        return Ok(());
    }
    let mut without_grantee = grants.to_vec();
    for &held in grants.iter().filter(|grant| grant.grantee == wanted.grantee) {
        revoke(catalog, &mut without_grantee, owner, held, false, true)?;
    }
    let needed = passable_by(catalog, grants, owner, wanted.grantor) & wanted.held;
    if !passable_by(catalog, &without_grantee, owner, wanted.grantor).contains(needed) {
        bail!(INVALID_GRANT_OPERATION, "grant options cannot be granted back to your own grantor");
    }
    Ok(())
}

/// The privileges that a role may grant, by itself or through the roles that it inherits from.
fn passable_by(catalog: &Catalog, grants: &[Grant], owner: Oid, role: Oid) -> Privileges {
    let roles = catalog.roles_of(role, true);
    let start = if roles.contains(&owner) { Privileges::all() } else { Privileges::empty() };
    grants
        .iter()
        .filter(|grant| roles.contains(&grant.grantee))
        .fold(start, |all, grant| all | grant.passable)
}

/// Takes privileges out of one list, or with `is_option` only their grant options. What the grantee
/// has passed on goes too, once it has no other right to it.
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
            .find(|grant| (grant.grantee, grant.grantor) == (taken.grantee, taken.grantor))
        else {
            continue;
        };
        let options = grant.passable & taken.held;
        grant.passable -= taken.held;
        if !is_option {
            grant.held -= taken.held;
        }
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

/// Runs GRANT or REVOKE.
pub fn change(
    cx: &mut Context,
    privileges: &[Privilege],
    objects: &GrantObjects,
    change: &GrantChange,
) -> Result<()> {
    if let Some(grantor) = &change.grantor
        && cx.role_oid(grantor)? != cx.user()
    {
        bail!(FEATURE_NOT_SUPPORTED, "grantor must be current user");
    }
    let oids = find_all(cx, objects)?;
    let grantees: Vec<Oid> =
        change.grantees.iter().map(|role| cx.grantee_oid(role)).collect::<Result<_>>()?;

    for oid in oids {
        if oid < Oid::FIRST_USER && oid != PUBLIC && cx.catalog.find_database(oid).is_none() {
            return Err(Error::unsupported("a change of the privileges on a built-in object"));
        }
        let mut object = lock_to_edit(cx, oid)?;
        for target in targets(&object, privileges, change.is_grant)? {
            let mut grants = target.grants(&object);
            let (grantor, held) = choose_grantor(cx, &object, &grants, target.wanted);
            // ALL asks only for as much as the grantor can give.
            let is_partial = held != target.wanted && privileges[0].name.is_some();
            if target.is_named && (held.is_empty() || is_partial) {
                report_shortfall(cx, &object, target.column, held, change.is_grant)?;
            }
            for &grantee in &grantees {
                let wanted = Grant { grantee, grantor, held, passable: Privileges::empty() };
                apply(&cx.catalog, &mut grants, object.owner(), wanted, change)?;
            }
            target.set_grants(&mut object, grants);
        }
        store_object(cx, object)?;
    }
    Ok(())
}

/// One list that a statement changes: that of an object, or that of one of its columns.
struct Target {
    column: Option<usize>,
    wanted: Privileges,
    /// False for a column that is reached only because REVOKE names its table.
    is_named: bool,
}

impl Target {
    fn grants(&self, object: &Object) -> Vec<Grant> {
        match (self.column, object.relation()) {
            (Some(position), Some(table)) => table.columns[position].grants.clone(),
            _ => object.grants().into_owned(),
        }
    }

    fn set_grants(&self, object: &mut Object, grants: Vec<Grant>) {
        if let (Some(position), Object::Relation(table)) = (self.column, &mut *object) {
            Arc::make_mut(table).columns[position].grants = grants;
        } else if let Some(access) = object.access_mut() {
            access.grants = Some(grants);
        }
    }
}

fn targets(object: &Object, privileges: &[Privilege], is_grant: bool) -> Result<Vec<Target>> {
    let all = Privileges::of_kind(object.privilege_kind()).0;
    let (whole, by_column) = resolve(privileges, all, object.kind_name())?;
    let mut targets = Vec::new();
    if !whole.is_empty() {
        targets.push(Target { column: None, wanted: whole, is_named: true });
    }
    let Some(table) = object.relation() else { return Ok(targets) };

    for (position, column) in table.live_columns() {
        if !is_grant && !column.grants.is_empty() {
            let wanted = whole & Privileges::OF_COLUMN;
            targets.push(Target { column: Some(position), wanted, is_named: false });
        }
    }
    for (name, wanted) in by_column {
        targets.push(Target { column: Some(table.column_named(name)?), wanted, is_named: true });
    }
    Ok(targets)
}

/// The user can pass on only `held`, which is less than it asked for. That is an error if it has no
/// privilege on the object at all, and otherwise a warning.
fn report_shortfall(
    cx: &mut Context,
    object: &Object,
    column: Option<usize>,
    held: Privileges,
    is_grant: bool,
) -> Result<()> {
    if held.is_empty() && cx.catalog.privileges(cx.user(), object, column).0.is_empty() {
        return Err(object.denied());
    }
    let (code, verb) = if is_grant {
        (SqlState::PRIVILEGE_NOT_GRANTED, "were granted")
    } else {
        (SqlState::PRIVILEGE_NOT_REVOKED, "could be revoked")
    };
    let amount = if held.is_empty() { "no" } else { "not all" };
    cx.warn(code, format!("{amount} privileges {verb} for \"{}\"", object.name()));
    Ok(())
}
