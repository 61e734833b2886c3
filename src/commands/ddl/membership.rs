//! Making roles members of others: GRANT and REVOKE of a role, and IN ROLE, ROLE and ADMIN.

use super::locking::{lock_and_refresh, lock_shared};
use super::role::{lock, manages_roles, save};
use crate::catalog::{DATABASE_OWNER, Membership, ROLES, Role, SHARED, name_tag};
use crate::error::{Error, Result, SqlState, bail};
use crate::executor::Context;
use crate::sql::ast::{GrantChange, RoleName, RoleOption};
use crate::txn::LockMode;
use crate::types::Oid;

/// GRANT or REVOKE of roles.
pub fn grant(cx: &mut Context, roles: &[RoleName], change: &GrantChange) -> Result<()> {
    let grantor = match &change.grantor {
        Some(grantor) => cx.role_oid(grantor)?,
        None => cx.user(),
    };
    if grantor != cx.user() && change.is_grant {
        cx.require_superuser("set grantor")?;
    }
    for role in roles {
        for member in &change.grantees {
            let membership =
                Membership { role: cx.role_oid(role)?, grantor, is_admin: change.is_option };
            change_membership(cx, membership, cx.role_oid(member)?, change.is_grant)?;
        }
    }
    Ok(())
}

/// Applies the options IN ROLE, ROLE and ADMIN of a role that has been saved.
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

/// For REVOKE, `wanted.is_admin` says that only the admin option goes.
fn change_membership(
    cx: &mut Context,
    wanted: Membership,
    member: Oid,
    is_grant: bool,
) -> Result<()> {
    // One lock for all memberships, so that two grants cannot close a circle between them.
    lock_and_refresh(cx, name_tag(SHARED, ROLES, ""), LockMode::Exclusive)?;
    let name = lock_shared(cx, wanted.role)?.name().clone();
    let mut member = lock(cx, member)?;
    if cx.catalog.is_superuser(wanted.role) {
        cx.require_superuser("alter superusers")?;
    }
    if !manages_roles(cx) && !cx.catalog.is_admin(cx.user(), wanted.role) {
        bail!(INSUFFICIENT_PRIVILEGE, "must have admin option on role \"{name}\"");
    }

    if is_grant {
        join(cx, &mut member, wanted, &name)?;
    } else {
        leave(cx, &mut member, wanted, &name);
    }
    save(cx, member)
}

fn join(cx: &mut Context, member: &mut Role, wanted: Membership, role_name: &str) -> Result<()> {
    if [wanted.role, member.oid].contains(&DATABASE_OWNER) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "role \"pg_database_owner\" cannot have explicit members or be one"
        );
    }
    match member.member_of.iter_mut().find(|held| held.role == wanted.role) {
        None if cx.catalog.roles_of(wanted.role, false).contains(&member.oid) => bail!(
            INVALID_GRANT_OPERATION,
            "role \"{role_name}\" is a member of role \"{}\"",
            member.name
        ),
        None => member.member_of.push(wanted),
        Some(held) if wanted.is_admin && !held.is_admin => *held = wanted,
        Some(_) => cx.report(Error::notice(format!(
            "role \"{}\" is already a member of role \"{role_name}\"",
            member.name
        ))),
    }
    Ok(())
}

fn leave(cx: &mut Context, member: &mut Role, revoked: Membership, role_name: &str) {
    match member.member_of.iter().position(|held| held.role == revoked.role) {
        None => cx.warn(
            SqlState::WARNING,
            format!("role \"{}\" is not a member of role \"{role_name}\"", member.name),
        ),
        Some(position) if revoked.is_admin => member.member_of[position].is_admin = false,
        Some(position) => {
            member.member_of.remove(position);
        }
    }
}

/// Ends all memberships in a role that is being dropped.
pub fn remove_all_members(cx: &mut Context, role: Oid) -> Result<()> {
    let members: Vec<Oid> = cx
        .catalog
        .roles()
        .filter(|other| other.member_of.iter().any(|held| held.role == role))
        .map(|other| other.oid)
        .collect();
    for member in members {
        let mut member = lock(cx, member)?;
        member.member_of.retain(|held| held.role != role);
        save(cx, member)?;
    }
    Ok(())
}
