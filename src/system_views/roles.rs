//! Roles and databases, with their settings and default privileges.

use std::collections::BTreeSet;

use super::definitions::is_private;
use super::row_builder::{RowBuilder, acl, array, assignments, row};
use super::types::UTF8;
use super::{Lifetime, Source};
use crate::catalog::{DEFAULT_GRANTS, Object, Role, SUPERUSER};
use crate::error::Result;
use crate::executor::Context;
use crate::types::{Oid, Type, Value};

pub const SOURCES: &[Source] = &[
    Source::new(&["pg_authid", "pg_roles"], Lifetime::Catalog, roles),
    Source::new(&["pg_shadow", "pg_user"], Lifetime::Catalog, users),
    Source::new(&["pg_group"], Lifetime::Catalog, pg_group),
    Source::new(&["pg_auth_members"], Lifetime::Catalog, pg_auth_members),
    Source::new(&["pg_database"], Lifetime::Catalog, pg_database),
    Source::new(&["pg_db_role_setting"], Lifetime::Catalog, pg_db_role_setting),
    Source::new(&["pg_default_acl"], Lifetime::Catalog, pg_default_acl),
    Source::new(&["pg_tablespace"], Lifetime::Catalog, pg_tablespace),
];

const DEFAULT_TABLESPACE: u32 = 1663;
const GLOBAL_TABLESPACE: u32 = 1664;

fn settings_of(role: &Role) -> Value {
    assignments(role.settings.iter().map(|(name, value)| (name.as_str(), value.as_str())))
}

/// Only the relations that are closed to other users show a password's verifier.
fn shown_password<'a>(relation: &str, role: &'a Role) -> Option<&'a str> {
    if is_private(relation) { role.verifier.as_deref() } else { Some("********") }
}

fn roles(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for role in cx.catalog.roles() {
        row!(
            builder,
            oid = role.oid,
            rolname = &role.name,
            rolsuper = role.is_superuser,
            rolinherit = role.inherits,
            rolcreaterole = role.creates_roles,
            rolcreatedb = role.creates_databases,
            rolcanlogin = role.can_log_in,
            rolreplication = role.replicates,
            rolbypassrls = role.bypasses_policies,
            rolconnlimit = role.connection_limit,
            rolpassword = shown_password(builder.name(), role),
            rolvaliduntil = role.valid_until,
            rolconfig = settings_of(role)
        );
    }
    Ok(())
}

/// A user is a role that can log in.
fn users(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for role in cx.catalog.roles().filter(|role| role.can_log_in) {
        row!(
            builder,
            usename = &role.name,
            usesysid = role.oid,
            usecreatedb = role.creates_databases,
            usesuper = role.is_superuser,
            userepl = role.replicates,
            usebypassrls = role.bypasses_policies,
            passwd = shown_password(builder.name(), role),
            valuntil = role.valid_until,
            useconfig = settings_of(role)
        );
    }
    Ok(())
}

/// A group is a role that cannot log in.
fn pg_group(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for group in cx.catalog.roles().filter(|role| !role.can_log_in) {
        let members = cx
            .catalog
            .roles()
            .filter(|role| role.member_of.iter().any(|membership| membership.role == group.oid));
        row!(
            builder,
            groname = &group.name,
            grosysid = group.oid,
            grolist = array(Type::OID, members.map(|member| member.oid))
        );
    }
    Ok(())
}

fn pg_auth_members(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for member in cx.catalog.roles() {
        for membership in &member.member_of {
            row!(
                builder,
                roleid = membership.role,
                member = member.oid,
                grantor = membership.grantor,
                admin_option = membership.is_admin
            );
        }
    }
    Ok(())
}

fn pg_database(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for database in cx.catalog.databases() {
        row!(
            builder,
            oid = database.oid,
            datname = &database.name,
            datdba = database.access.owner,
            encoding = UTF8,
            datlocprovider = 'c',
            datistemplate = database.is_template,
            datallowconn = database.allows_connections,
            datconnlimit = database.connection_limit,
            dattablespace = DEFAULT_TABLESPACE,
            datcollate = "C.UTF-8",
            datctype = "C.UTF-8",
            datacl = acl(&cx.catalog, database.access.grants.as_deref())
        );
    }
    Ok(())
}

/// A zero for the database or for the role means all of them.
fn pg_db_role_setting(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for role in cx.catalog.roles().filter(|role| !role.settings.is_empty()) {
        row!(builder, setrole = role.oid, setconfig = settings_of(role));
    }
    for database in cx.catalog.databases() {
        let roles: BTreeSet<Oid> = database.settings.iter().map(|(role, ..)| *role).collect();
        for role in roles {
            let settings = database
                .settings
                .iter()
                .filter(|(for_role, ..)| *for_role == role)
                .map(|(_, name, value)| (name.as_str(), value.as_str()));
            row!(
                builder,
                setdatabase = database.oid,
                setrole = role,
                setconfig = assignments(settings)
            );
        }
    }
    Ok(())
}

fn pg_default_acl(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for object in cx.catalog.members(DEFAULT_GRANTS) {
        if let Object::DefaultGrants(defaults) = object {
            row!(
                builder,
                oid = defaults.oid,
                defaclrole = defaults.access.owner,
                defaclnamespace = defaults.within,
                defaclobjtype = defaults.name.chars().next(),
                defaclacl = acl(&cx.catalog, defaults.access.grants.as_deref())
            );
        }
    }
    Ok(())
}

fn pg_tablespace(_: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    row!(builder, oid = DEFAULT_TABLESPACE, spcname = "pg_default", spcowner = SUPERUSER);
    row!(builder, oid = GLOBAL_TABLESPACE, spcname = "pg_global", spcowner = SUPERUSER);
    Ok(())
}
