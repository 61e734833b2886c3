//! ALTER DEFAULT PRIVILEGES, and the privileges that a new object starts with.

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

fn stored_defaults(
    catalog: &Catalog,
    kind: char,
    owner: Oid,
    within: Oid,
) -> Option<&Arc<DefaultGrants>> {
    catalog.members(DEFAULT_GRANTS).find_map(|object| match object {
        Object::DefaultGrants(own)
            if own.kind() == kind && (own.access.owner, own.within) == (owner, within) =>
        {
            Some(own)
        }
        _ => None,
    })
}

fn sorted(mut grants: Vec<Grant>) -> Vec<Grant> {
    grants.sort_by_key(|grant| (grant.grantee, grant.grantor));
    grants
}

/// What a new object starts with. `None` for the defaults of its kind.
pub fn initial_grants(catalog: &Catalog, object: &Object, owner: Oid) -> Option<Vec<Grant>> {
    let kind = Some(object.privilege_kind())
        .filter(|_| object.relation().is_none_or(|relation| relation.index().is_none()))?;
    let stored = |within| {
        stored_defaults(catalog, kind, owner, within).and_then(|own| own.access.grants.clone())
    };
    let mut grants = stored(Oid(0)).unwrap_or_else(|| Grant::defaults(kind, owner));
    stored(object.schema()).into_iter().flatten().for_each(|grant| grant.add_to(&mut grants));
    Some(sorted(grants)).filter(|grants| *grants != Grant::defaults(kind, owner))
}

pub fn alter(
    cx: &mut Context,
    owners: &[RoleName],
    schemas: &[Name],
    letter: char,
    privileges: &[Privilege],
    change: &GrantChange,
) -> Result<()> {
    let kind = if letter == 'S' { 's' } else { letter };
    let (held, columns) =
        grant::resolve(privileges, Privileges::of_kind(kind).0, "this kind of object")?;
    if !columns.is_empty() || kind == 'n' && !schemas.is_empty() {
        bail!(
            INVALID_GRANT_OPERATION,
            "default privileges cannot be set for columns, or for schemas IN SCHEMA"
        );
    }
    let schemas = if schemas.is_empty() {
        vec![Oid(0)]
    } else {
        schemas.iter().map(|name| cx.search_path().schema(name)).collect::<Result<_>>()?
    };
    lock_and_refresh(cx, name_tag(cx.database(), DEFAULT_GRANTS, ""), LockMode::Exclusive)?;
    for (owner, &within) in (if owners.is_empty() { &[RoleName::Current] } else { owners })
        .iter()
        .flat_map(|owner| schemas.iter().map(move |schema| (owner, schema)))
    {
        let owner = ownership::require_membership(cx, owner)?;
        let (old, plain) = (
            stored_defaults(&cx.catalog, kind, owner, within).cloned(),
            if within == Oid(0) { Grant::defaults(kind, owner) } else { Vec::new() },
        );
        let mut grants =
            old.as_ref().and_then(|old| old.access.grants.clone()).unwrap_or_else(|| plain.clone());
        for grantee in &change.grantees {
            grant::apply(
                &cx.catalog,
                &mut grants,
                owner,
                Grant {
                    grantee: cx.grantee_oid(grantee)?,
                    grantor: owner,
                    held,
                    passable: Privileges::empty(),
                },
                change,
            )?;
        }
        let oid = old.map_or_else(|| new_oid(cx), |old| Ok(old.oid))?;
        match sorted(grants) {
            grants if grants == plain => cx.catalog.put(&mut cx.txn, oid, None)?,
            grants => store_object(
                cx,
                Object::DefaultGrants(Arc::new(DefaultGrants {
                    oid,
                    name: letter.to_string().into(),
                    within,
                    access: Access { owner, grants: Some(grants) },
                    comment: None,
                })),
            )?,
        }
    }
    Ok(())
}
