//! Making roles members of others: GRANT and REVOKE of a role, and IN ROLE, ROLE and ADMIN.

use super::locking::{lock_and_refresh, lock_shared};
use super::role::{lock, manages_roles, save};
use crate::catalog::{DATABASE_OWNER, Membership, ROLES, SHARED, name_tag};
use crate::error::{Error, Result, SqlState, bail};
use crate::executor::Context;
use crate::sql::ast::{GrantChange, RoleName, RoleOption};
use crate::txn::LockMode;
use crate::types::Oid;

pub fn grant(cx: &mut Context, roles: &[RoleName], change: &GrantChange) -> Result<()> {
    let grantor = change.grantor.as_ref().map_or(Ok(cx.user()), |grantor| cx.role_oid(grantor))?;
    if grantor != cx.user() && change.is_grant {
        cx.require_superuser("set grantor")?;
    }
    for (role, member) in
        roles.iter().flat_map(|role| change.grantees.iter().map(move |member| (role, member)))
    {
        change_membership(
            cx,
            Membership { role: cx.role_oid(role)?, grantor, is_admin: change.is_option },
            cx.role_oid(member)?,
            change.is_grant,
        )?;
    }
    Ok(())
}

pub fn add_members(cx: &mut Context, role: Oid, options: &[RoleOption]) -> Result<()> {
    for option in options {
        let (RoleOption::MemberOf(others)
        | RoleOption::Members(others)
        | RoleOption::Admins(others)) = option
        else {
            continue;
        };
        for other in others {
            let (role, member) = if let RoleOption::MemberOf(_) = option {
                (cx.role_oid(other)?, role)
            } else {
                (role, cx.role_oid(other)?)
            };
            change_membership(
                cx,
                Membership {
                    role,
                    grantor: cx.user(),
                    is_admin: matches!(option, RoleOption::Admins(_)),
                },
                member,
                true,
            )?;
        }
    }
    Ok(())
}

fn change_membership(
    cx: &mut Context,
    wanted: Membership,
    member: Oid,
    is_grant: bool,
) -> Result<()> {
    // One lock for all memberships, so that two grants cannot close a circle between them.
    lock_and_refresh(cx, name_tag(SHARED, ROLES, ""), LockMode::Exclusive)?;
    let (name, mut member) = (lock_shared(cx, wanted.role)?.name().clone(), lock(cx, member)?);
    if cx.catalog.is_superuser(wanted.role) {
        cx.require_superuser("alter superusers")?;
    }
    if !manages_roles(cx) && !cx.catalog.is_admin(cx.user(), wanted.role) {
        bail!(INSUFFICIENT_PRIVILEGE, "must have admin option on role \"{name}\"");
    }
    match (member.member_of.iter().position(|own| own.role == wanted.role), is_grant) {
        (_, true) if [wanted.role, member.oid].contains(&DATABASE_OWNER) => {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "role \"pg_database_owner\" cannot have explicit members or be one"
            )
        }
        (None, true) if cx.catalog.roles_of(wanted.role, false).contains(&member.oid) => {
            bail!(
                INVALID_GRANT_OPERATION,
                "role \"{name}\" is a member of role \"{}\"",
                member.name
            )
        }
        (None, true) => member.member_of.push(wanted),
        (Some(place), true) if wanted.is_admin && !member.member_of[place].is_admin => {
            member.member_of[place] = wanted
        }
        (Some(_), true) => cx.report(Error::notice(format!(
            "role \"{}\" is already a member of role \"{name}\"",
            member.name
        ))),
        (None, false) => cx.warn(
            SqlState::WARNING,
            format!("role \"{}\" is not a member of role \"{name}\"", member.name),
        ),
        (Some(place), false) if wanted.is_admin => member.member_of[place].is_admin = false,
        (Some(place), false) => _ = member.member_of.remove(place),
    }
    save(cx, member)
}
