//! CREATE, ALTER and DROP ROLE, and the settings that a role's sessions start with.

use std::sync::Arc;

use super::if_exists::unless_missing;
use super::locking::{lock_exclusive, lock_to_edit};
use super::naming::claim_name;
use super::object::describe;
use super::store::{new_oid, store_object};
use super::{database, membership, object};
use crate::catalog::{Address, EVERYONE, Name, Object, Role, SUPERUSER, Verifier};
use crate::commands::set::checked_setting_text;
use crate::error::{Error, Result, bail, error};
use crate::executor::Context;
use crate::settings::{canonical_name, needs_superuser};
use crate::sql::ast::{RoleName, RoleOption, RoleSwitch, SetValue};
use crate::types::{Oid, Type};

/// In the error of DROP ROLE.
const MAX_LISTED_OBJECTS: usize = 100;

pub fn save(cx: &mut Context, role: Role) -> Result<()> {
    store_object(cx, Object::Role(Arc::new(role)))
}

/// Locks a role against other changes, and returns a copy of it.
pub fn lock(cx: &mut Context, oid: Oid) -> Result<Role> {
    let Object::Role(role) = lock_to_edit(cx, oid)? else { unreachable!("the OID is a role's") };
    Ok(Arc::unwrap_or_clone(role))
}

/// Whether the user is a superuser or has CREATEROLE.
pub fn manages_roles(cx: &Context) -> bool {
    cx.is_superuser() || cx.catalog.role(cx.user()).is_some_and(|user| user.creates_roles)
}

/// Refuses a user who may not `verb` this role.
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
            role.verifier = match password.as_deref() {
                None | Some("") => None,
                Some(text) => Some(Verifier::of_password(text)?.to_string()),
            };
        }
        RoleOption::ValidUntil(text) => {
            role.valid_until = Some(Type::TIMESTAMPTZ.parse(text, cx)?.int())
        }
        RoleOption::MemberOf(_) | RoleOption::Members(_) | RoleOption::Admins(_) => {}
    }
    Ok(())
}

pub fn create(cx: &mut Context, name: &Name, options: &[RoleOption]) -> Result<()> {
    let oid = new_oid(cx)?;
    let mut role = Role::new(oid, name.clone());
    require_manager(cx, &role, "create")?;
    check_not_reserved(name)?;
    for option in options {
        configure(cx, &mut role, option)?;
    }

    let object = Object::Role(Arc::new(role));
    claim_name(cx, &object)?;
    store_object(cx, object)?;
    membership::add_members(cx, oid, options)
}

pub fn alter(cx: &mut Context, name: &RoleName, options: &[RoleOption]) -> Result<()> {
    let mut role = lock(cx, cx.role_oid(name)?)?;
    check_not_reserved(&role.name)?;
    // Everyone may change their own password.
    if role.oid != cx.user() || !matches!(options, [RoleOption::Password(_)]) {
        require_manager(cx, &role, "alter")?;
    }
    options.iter().try_for_each(|option| configure(cx, &mut role, option))?;
    if role.oid == SUPERUSER && !role.is_superuser {
        bail!(FEATURE_NOT_SUPPORTED, "the first superuser must stay a superuser");
    }
    let oid = role.oid;
    save(cx, role)?;
    membership::add_members(cx, oid, options)
}

pub fn rename(cx: &mut Context, from: &Name, to: &Name) -> Result<()> {
    let role = lock(cx, cx.catalog.role_named(from)?.oid)?;
    if [cx.user(), cx.settings.identity.session].contains(&role.oid) {
        bail!(FEATURE_NOT_SUPPORTED, "session user cannot be renamed");
    }
    check_not_reserved(from)?;
    check_not_reserved(to)?;
    require_manager(cx, &role, "rename")?;
    object::rename(cx, Object::Role(Arc::new(role)), to)
}

pub fn comment(cx: &mut Context, name: &str, comment: Option<String>) -> Result<()> {
    let role = lock(cx, cx.catalog.role_named(name)?.oid)?;
    require_manager(cx, &role, "comment on")?;
    save(cx, Role { comment, ..role })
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
    let uses = describe_uses(cx, oid)?;
    if !uses.is_empty() {
        let name = &role.name;
        return Err(error!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "role \"{name}\" cannot be dropped because some objects depend on it"
        )
        .detail(uses.join("\n")));
    }
    membership::remove_all_members(cx, oid)?;
    remove_database_settings(cx, oid)?;
    cx.catalog.put(&mut cx.txn, oid, None)
}

/// A line for each object of this database that refers to a role, and for each other database that
/// has any.
fn describe_uses(cx: &Context, role: Oid) -> Result<Vec<String>> {
    let mut uses = Vec::new();
    for object in cx.catalog.dependent_objects(role).take(MAX_LISTED_OBJECTS) {
        let relation = if object.owner() == role { "owner of" } else { "privileges for" };
        uses.push(format!("{relation} {}", describe(cx, Address::whole(object.oid()))));
    }
    for database in cx.catalog.databases().filter(|other| other.oid != cx.database()) {
        let catalog = cx.instance.catalog(database.oid, &cx.txn)?;
        match catalog.dependent_objects(role).filter(|object| !object.is_shared()).count() {
            0 => {}
            1 => uses.push(format!("1 object in database {}", database.name)),
            count => uses.push(format!("{count} objects in database {}", database.name)),
        }
    }
    Ok(uses)
}

/// Removes what ALTER ROLE ... IN DATABASE has set for a role.
fn remove_database_settings(cx: &mut Context, role: Oid) -> Result<()> {
    let databases: Vec<Oid> = cx
        .catalog
        .databases()
        .filter(|database| database.settings.iter().any(|(whose, ..)| *whose == role))
        .map(|database| database.oid)
        .collect();
    for oid in databases {
        database::edit(cx, oid, |database| database.settings.retain(|(whose, ..)| *whose != role))?;
    }
    Ok(())
}

/// ALTER ROLE or ALTER DATABASE with SET or RESET. With no `name`, RESET ALL. A setting for one
/// database is stored with that, also if it is for one role.
pub fn set_initial(
    cx: &mut Context,
    role: Option<&RoleName>,
    database: Option<&str>,
    name: Option<&str>,
    value: &SetValue,
) -> Result<()> {
    let role = match role {
        Some(role) => cx.grantee_oid(role)?,
        None => EVERYONE,
    };
    let name = name.map(canonical_name);
    let mut new = None;
    if let Some(name) = name {
        new = checked_setting_text(cx, name, value)?.map(|text| (name.to_owned(), text));
    }
    let is_superuser = cx.is_superuser();
    let is_replaced = |setting: &str| match name {
        Some(name) => name == setting,
        None => is_superuser || !needs_superuser(setting),
    };

    if role != EVERYONE {
        let mut locked = lock(cx, role)?;
        check_not_reserved(&locked.name)?;
        if role != cx.user() {
            require_manager(cx, &locked, "alter")?;
        }
        if database.is_none() {
            locked.settings.retain(|(setting, _)| !is_replaced(setting));
            locked.settings.extend(new);
            return save(cx, locked);
        }
    }

    let Some(database) = database else {
        return Err(Error::unsupported("ALTER ROLE ALL without IN DATABASE"));
    };
    let database = cx.catalog.database_named(database)?.oid;
    if role == EVERYONE {
        cx.catalog.require_owner(cx.user(), database)?;
    }
    database::edit(cx, database, |database| {
        database.settings.retain(|(whose, setting, _)| *whose != role || !is_replaced(setting));
        database.settings.extend(new.map(|(name, text)| (role, name, text)));
    })
}
