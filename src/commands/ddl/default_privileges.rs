//! ALTER DEFAULT PRIVILEGES, and the privileges that a new object starts with.
//!
//! One set of defaults is stored for each owner, kind of object and schema. That for all schemas
//! replaces the built-in defaults, and that for one schema adds to it.

use std::sync::Arc;

use super::locking::lock_and_refresh;
use super::store::{new_oid, store_object};
use super::{grant, ownership};
use crate::catalog::{
    Access, Catalog, DEFAULT_GRANTS, DefaultGrants, Grant, Name, NameResolver, Object, Privileges,
    name_tag,
};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::sql::ast::{GrantChange, Privilege, RoleName};
use crate::txn::LockMode;
use crate::types::Oid;

/// Stands for the schema of defaults that were given without IN SCHEMA.
const ALL_SCHEMAS: Oid = Oid(0);

/// What holds while no set of defaults is stored.
pub fn implied_grants(kind: char, owner: Oid, within: Oid) -> Vec<Grant> {
    if within == ALL_SCHEMAS { Grant::defaults(kind, owner) } else { Vec::new() }
}

fn stored_defaults(
    catalog: &Catalog,
    kind: char,
    owner: Oid,
    within: Oid,
) -> Option<&Arc<DefaultGrants>> {
    catalog.members(DEFAULT_GRANTS).find_map(|object| match object {
        Object::DefaultGrants(defaults)
            if defaults.kind() == kind
                && (defaults.access.owner, defaults.within) == (owner, within) =>
        {
            Some(defaults)
        }
        _ => None,
    })
}

fn sorted(mut grants: Vec<Grant>) -> Vec<Grant> {
    grants.sort_by_key(|grant| (grant.grantee, grant.grantor));
    grants
}

/// What a new object starts with. `None` for the built-in defaults of its kind.
pub fn initial_grants(catalog: &Catalog, object: &Object, owner: Oid) -> Option<Vec<Grant>> {
    if object.relation().is_some_and(|relation| relation.index().is_some()) {
        return None;
    }
    let kind = object.privilege_kind();
    let stored = |within| stored_defaults(catalog, kind, owner, within)?.access.grants.clone();

    let mut grants = stored(ALL_SCHEMAS).unwrap_or_else(|| Grant::defaults(kind, owner));
    for grant in stored(object.schema()).unwrap_or_default() {
        grant.add_to(&mut grants);
    }
    let grants = sorted(grants);
    (grants != Grant::defaults(kind, owner)).then_some(grants)
}

/// `letter` is the kind of object as `pg_default_acl` shows it.
pub fn alter(
    cx: &mut Context,
    owners: &[RoleName],
    schemas: &[Name],
    letter: char,
    privileges: &[Privilege],
    change: &GrantChange,
) -> Result<()> {
    let kind = privilege_kind(letter);
    let (held, columns) =
        grant::resolve(privileges, Privileges::of_kind(kind).0, "this kind of object")?;
    if !columns.is_empty() || kind == 'n' && !schemas.is_empty() {
        bail!(
            INVALID_GRANT_OPERATION,
            "default privileges cannot be set for columns, or for schemas IN SCHEMA"
        );
    }
    let schemas = if schemas.is_empty() {
        vec![ALL_SCHEMAS]
    } else {
        schemas.iter().map(|name| cx.search_path().schema(name)).collect::<Result<_>>()?
    };
    let owners = if owners.is_empty() { &[RoleName::Current] } else { owners };

    lock_and_refresh(cx, name_tag(cx.database(), DEFAULT_GRANTS, ""), LockMode::Exclusive)?;
    for owner in owners {
        for &within in &schemas {
            let owner = ownership::require_membership(cx, owner)?;
            alter_one(cx, owner, within, letter, held, change)?;
        }
    }
    Ok(())
}

fn privilege_kind(letter: char) -> char {
    if letter == 'S' { 's' } else { letter }
}

/// Changes one set of defaults, and removes it if it then says nothing.
fn alter_one(
    cx: &mut Context,
    owner: Oid,
    within: Oid,
    letter: char,
    held: Privileges,
    change: &GrantChange,
) -> Result<()> {
    let kind = privilege_kind(letter);
    let old = stored_defaults(&cx.catalog, kind, owner, within).cloned();
    let implied = implied_grants(kind, owner, within);
    let mut grants =
        old.as_ref().and_then(|old| old.access.grants.clone()).unwrap_or_else(|| implied.clone());
    for grantee in &change.grantees {
        let grantee = cx.grantee_oid(grantee)?;
        let wanted = Grant { grantee, grantor: owner, held, passable: Privileges::empty() };
        grant::apply(&cx.catalog, &mut grants, owner, wanted, change)?;
    }

    let oid = match old {
        Some(old) => old.oid,
        None => new_oid(cx)?,
    };
    let grants = sorted(grants);
    if grants == implied {
        return cx.catalog.put(&mut cx.txn, oid, None);
    }
    let defaults = DefaultGrants {
        oid,
        name: letter.to_string().into(),
        within,
        access: Access { owner, grants: Some(grants) },
        comment: None,
    };
    store_object(cx, Object::DefaultGrants(Arc::new(defaults)))
}
