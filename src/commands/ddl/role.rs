//! Roles, their members, and the settings that sessions start with.

use std::sync::Arc;

use super::object::describe;
use super::saving::{
    claim_name, lock_fresh, lock_object, lock_to_edit, new_oid, store_object, unless_missing,
};
use super::{database, object};
use crate::catalog::{
    Address, DATABASE_OWNER, EVERYONE, Membership, Name, Object, ROLES, Role, SHARED, SUPERUSER,
    Verifier, name_tag,
};
use crate::commands::utility::setting_text;
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::Context;
use crate::settings::{canonical_name, needs_superuser};
use crate::sql::ast::{GrantChange, RoleName, RoleOption, RoleSwitch, SetValue};
use crate::txn::LockMode;
use crate::types::{Oid, Type};

fn save(cx: &mut Context, role: Role) -> Result<()> {
    store_object(cx, Object::Role(Arc::new(role)))
}

fn lock(cx: &mut Context, oid: Oid) -> Result<Role> {
    let Object::Role(role) = lock_to_edit(cx, oid)? else { unreachable!("the OID is a role's") };
    Ok(Arc::unwrap_or_clone(role))
}

fn manages_roles(cx: &Context) -> bool {
    cx.is_superuser() || cx.catalog.role(cx.user()).is_some_and(|user| user.creates_roles)
}

fn require_manager(cx: &Context, role: &Role, verb: &str) -> Result<()> {
    if role.is_superuser || role.replicates && verb != "drop" {
        cx.require_superuser(&format!("{verb} superusers or replication users"))?;
    }
    if manages_roles(cx) {
        Ok(())
    } else {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to {verb} role")
    }
}

fn check_not_reserved(name: &str) -> Result<()> {
    if name.starts_with("pg_") {
        return Err(error!(RESERVED_NAME, "role name \"{name}\" is reserved")
            .detail("Role names starting with \"pg_\" are reserved."));
    }
    Ok(())
}

fn configure(cx: &mut Context, role: &mut Role, option: &RoleOption) -> Result<()> {
    match option {
        RoleOption::Switch(switch, is_on) => {
            let (slot, is_powerful) = match switch {
                RoleSwitch::Superuser => (&mut role.is_superuser, true),
                RoleSwitch::Replication => (&mut role.replicates, true),
                RoleSwitch::BypassPolicies => (&mut role.bypasses_policies, true),
                RoleSwitch::CreateDatabase => (&mut role.creates_databases, false),
                RoleSwitch::CreateRole => (&mut role.creates_roles, false),
                RoleSwitch::Inherit => (&mut role.inherits, false),
                RoleSwitch::Login => (&mut role.can_log_in, false),
            };
            if std::mem::replace(slot, *is_on) != *is_on && is_powerful {
                cx.require_superuser("change SUPERUSER, REPLICATION or BYPASSRLS")?;
            }
        }
        RoleOption::ConnectionLimit(limit @ -1..) => role.connection_limit = *limit,
        RoleOption::ConnectionLimit(limit) => {
            bail!(INVALID_PARAMETER_VALUE, "invalid connection limit: {limit}")
        }
        RoleOption::Password(password) => {
            role.verifier = password
                .as_deref()
                .filter(|text| !text.is_empty())
                .map(Verifier::of_password)
                .transpose()?
                .map(|verifier| verifier.to_string())
        }
        RoleOption::ValidUntil(text) => {
            role.valid_until = Some(Type::TIMESTAMPTZ.parse(text, cx)?.int())
        }
        RoleOption::MemberOf(_) | RoleOption::Members(_) | RoleOption::Admins(_) => {}
    }
    Ok(())
}

fn add_members(cx: &mut Context, role: Oid, options: &[RoleOption]) -> Result<()> {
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

pub fn create(cx: &mut Context, name: &Name, options: &[RoleOption]) -> Result<()> {
    let mut role = Role::new(new_oid(cx)?, name.clone());
    require_manager(cx, &role, "create").and_then(|()| check_not_reserved(name))?;
    options.iter().try_for_each(|option| configure(cx, &mut role, option))?;
    let (oid, object) = (role.oid, Object::Role(Arc::new(role)));
    claim_name(cx, &object)
        .and_then(|()| store_object(cx, object))
        .and_then(|()| add_members(cx, oid, options))
}

pub fn alter(cx: &mut Context, name: &RoleName, options: &[RoleOption]) -> Result<()> {
    let mut role = cx.role_oid(name).and_then(|oid| lock(cx, oid))?;
    check_not_reserved(&role.name)?;
    if role.oid != cx.user() || !matches!(options, [RoleOption::Password(_)]) {
        require_manager(cx, &role, "alter")?;
    }
    options.iter().try_for_each(|option| configure(cx, &mut role, option))?;
    if role.oid == SUPERUSER && !role.is_superuser {
        bail!(FEATURE_NOT_SUPPORTED, "the first superuser must stay a superuser");
    }
    let oid = role.oid;
    save(cx, role).and_then(|()| add_members(cx, oid, options))
}

pub fn rename(cx: &mut Context, from: &Name, to: &Name) -> Result<()> {
    let role = cx.catalog.role_named(from).map(|role| role.oid).and_then(|oid| lock(cx, oid))?;
    if [cx.user(), cx.settings.identity.session].contains(&role.oid) {
        bail!(FEATURE_NOT_SUPPORTED, "session user cannot be renamed");
    }
    check_not_reserved(from)
        .and(check_not_reserved(to))
        .and_then(|()| require_manager(cx, &role, "rename"))?;
    object::rename(cx, Object::Role(Arc::new(role)), to)
}

pub fn comment(cx: &mut Context, name: &str, comment: Option<String>) -> Result<()> {
    let role = cx.catalog.role_named(name).map(|role| role.oid).and_then(|oid| lock(cx, oid))?;
    require_manager(cx, &role, "comment on").and_then(|()| save(cx, Role { comment, ..role }))
}

pub fn drop(cx: &mut Context, name: &RoleName, if_exists: bool) -> Result<()> {
    if !matches!(name, RoleName::Named(_)) {
        bail!(INVALID_PARAMETER_VALUE, "cannot use special role specifier in DROP ROLE");
    }
    let Some(oid) = unless_missing(cx, if_exists, |cx| cx.role_oid(name))? else { return Ok(()) };
    let role = lock(cx, oid)?;
    require_manager(cx, &role, "drop")?;
    if [cx.user(), cx.settings.identity.session].contains(&oid) {
        bail!(OBJECT_IN_USE, "current user cannot be dropped");
    }
    if oid < Oid::FIRST_USER {
        bail!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "cannot drop role {} because it is required by the database system",
            role.name
        );
    }
    lock_object(cx, oid, true)?;
    let use_of = |object: &Object| {
        format!(
            "{} {}",
            if object.owner() == oid { "owner of" } else { "privileges for" },
            describe(cx, Address::whole(object.oid()))
        )
    };
    let mut uses: Vec<String> = cx.catalog.dependent_objects(oid).take(100).map(use_of).collect();
    for database in cx.catalog.databases().filter(|other| other.oid != cx.database()) {
        let count = cx
            .instance
            .catalog(database.oid, &cx.txn)?
            .dependent_objects(oid)
            .filter(|object| !object.is_shared())
            .count();
        uses.extend((count > 0).then(|| {
            format!(
                "{count} object{} in database {}",
                if count == 1 { "" } else { "s" },
                database.name
            )
        }));
    }
    if !uses.is_empty() {
        return Err(error!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "role \"{}\" cannot be dropped because some objects depend on it", role.name
        )
        .detail(uses.join("\n")));
    }
    let members: Vec<Oid> = cx
        .catalog
        .roles()
        .filter(|other| other.member_of.iter().any(|own| own.role == oid))
        .map(|other| other.oid)
        .collect();
    for member in members {
        let mut member = lock(cx, member)?;
        member.member_of.retain(|own| own.role != oid);
        save(cx, member)?;
    }
    let databases: Vec<Oid> = cx
        .catalog
        .databases()
        .filter(|database| database.settings.iter().any(|own| own.0 == oid))
        .map(|database| database.oid)
        .collect();
    databases.into_iter().try_for_each(|database| {
        database::edit(cx, database, |own| own.settings.retain(|own| own.0 != oid))
    })?;
    cx.catalog.put(&mut cx.txn, oid, None)
}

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

fn change_membership(
    cx: &mut Context,
    wanted: Membership,
    member: Oid,
    is_grant: bool,
) -> Result<()> {
    // One lock for all memberships, so that two grants cannot close a circle between them.
    lock_fresh(cx, name_tag(SHARED, ROLES, ""), LockMode::Exclusive)?;
    let (name, mut member) =
        (lock_object(cx, wanted.role, false)?.name().clone(), lock(cx, member)?);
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

/// ALTER ROLE or ALTER DATABASE with SET or RESET. With no `name`, RESET ALL.
pub fn set_initial(
    cx: &mut Context,
    role: Option<&RoleName>,
    database: Option<&str>,
    name: Option<&str>,
    value: &SetValue,
) -> Result<()> {
    let (role, name) =
        (role.map_or(Ok(EVERYONE), |role| cx.grantee_oid(role))?, name.map(canonical_name));
    let text = name.map(|name| setting_text(cx, name, value)).transpose()?.flatten();
    if let Some(name) = name {
        cx.check_may_set(name)
            .and_then(|()| cx.settings.clone().set(name, text.as_deref(), true))?;
    }
    let is_superuser = cx.is_superuser();
    let is_replaced =
        |own: &str| name.map_or(is_superuser || !needs_superuser(own), |name| name == own);
    let new = name.map(str::to_owned).zip(text);
    if role != EVERYONE {
        let mut own = lock(cx, role)?;
        check_not_reserved(&own.name)?;
        if role != cx.user() {
            require_manager(cx, &own, "alter")?;
        }
        if database.is_none() {
            own.settings.retain(|(own, _)| !is_replaced(own));
            own.settings.extend(new);
            return save(cx, own);
        }
    }
    let database = cx
        .catalog
        .database_named(
            database.ok_or_else(|| Error::unsupported("ALTER ROLE ALL without IN DATABASE"))?,
        )?
        .oid;
    if role == EVERYONE {
        cx.catalog.require_owner(cx.user(), database)?;
    }
    database::edit(cx, database, |own| {
        own.settings.retain(|(whose, own, _)| *whose != role || !is_replaced(own));
        own.settings.extend(new.map(|(name, text)| (role, name, text)));
    })
}
