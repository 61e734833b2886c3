//! CREATE, ALTER and DROP ROLE, and the settings that a role's sessions start with.

use std::sync::Arc;

use super::if_exists::unless_missing;
use super::locking::{lock_exclusive, lock_to_edit};
use super::naming::claim_name;
use super::object::describe;
use super::store::{new_oid, store_object};
use super::{database, membership, object};
use crate::catalog::{Address, EVERYONE, Name, Object, Role, SUPERUSER, Verifier};
use crate::commands::set::setting_text;
use crate::error::{Error, Result, bail, error};
use crate::executor::Context;
use crate::settings::{canonical_name, needs_superuser};
use crate::sql::ast::{RoleName, RoleOption, RoleSwitch, SetValue};
use crate::types::{Oid, Type};

pub fn save(cx: &mut Context, role: Role) -> Result<()> {
    store_object(cx, Object::Role(Arc::new(role)))
}

pub fn lock(cx: &mut Context, oid: Oid) -> Result<Role> {
    let Object::Role(role) = lock_to_edit(cx, oid)? else { unreachable!("the OID is a role's") };
    Ok(Arc::unwrap_or_clone(role))
}

pub fn manages_roles(cx: &Context) -> bool {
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

pub fn create(cx: &mut Context, name: &Name, options: &[RoleOption]) -> Result<()> {
    let mut role = Role::new(new_oid(cx)?, name.clone());
    require_manager(cx, &role, "create").and_then(|()| check_not_reserved(name))?;
    options.iter().try_for_each(|option| configure(cx, &mut role, option))?;
    let (oid, object) = (role.oid, Object::Role(Arc::new(role)));
    claim_name(cx, &object)
        .and_then(|()| store_object(cx, object))
        .and_then(|()| membership::add_members(cx, oid, options))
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
    save(cx, role).and_then(|()| membership::add_members(cx, oid, options))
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
    lock_exclusive(cx, oid)?;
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
