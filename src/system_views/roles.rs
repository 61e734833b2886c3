//! What all databases share: roles, the databases themselves, and their settings.

use std::collections::BTreeSet;

use super::row_builder::{RowBuilder, acl, array, assignments, more, row};
use super::types::UTF8;
use super::{Lifetime, Source};
use crate::catalog::{DEFAULT_GRANTS, Object, Role, SUPERUSER};
use crate::error::Result;
use crate::executor::Context;
use crate::types::{Oid, Type, Value};

pub const SOURCES: &[Source] = &[
    ("pg_authid pg_roles pg_shadow pg_user pg_group", Lifetime::Catalog, roles),
    ("pg_auth_members", Lifetime::Catalog, |cx, builder| {
        for role in cx.catalog.roles() {
            role.member_of.iter().for_each(
                |own| row!(builder, roleid: own.role, member: role.oid, grantor: own.grantor, admin_option: own.is_admin),
            );
        }
        Ok(())
    }),
    ("pg_database", Lifetime::Catalog, |cx, builder| {
        for own in cx.catalog.databases() {
            row!(builder, oid: own.oid, datname: &own.name, datdba: own.access.owner, encoding: UTF8, datlocprovider: 'c', datistemplate: own.is_template, datallowconn: own.allows_connections);
            more!(builder, datconnlimit: own.connection_limit, dattablespace: DEFAULT_TABLESPACE, datcollate: "C.UTF-8", datctype: "C.UTF-8", datacl: acl(&cx.catalog, own.access.grants.as_deref()));
        }
        Ok(())
    }),
    ("pg_db_role_setting", Lifetime::Catalog, |cx, builder| {
        cx.catalog
            .roles()
            .filter(|role| !role.settings.is_empty())
            .for_each(|role| row!(builder, setrole: role.oid, setconfig: settings_of(role)));
        for database in cx.catalog.databases() {
            for role in database.settings.iter().map(|own| own.0).collect::<BTreeSet<Oid>>() {
                let own = database
                    .settings
                    .iter()
                    .filter(|own| own.0 == role)
                    .map(|(_, name, value)| (name.as_str(), value.as_str()));
                row!(builder, setdatabase: database.oid, setrole: role, setconfig: assignments(own));
            }
        }
        Ok(())
    }),
    ("pg_default_acl", Lifetime::Catalog, |cx, builder| {
        for object in cx.catalog.members(DEFAULT_GRANTS) {
            if let Object::DefaultGrants(own) = object {
                row!(builder, oid: own.oid, defaclrole: own.access.owner, defaclnamespace: own.within, defaclobjtype: own.name.chars().next(), defaclacl: acl(&cx.catalog, own.access.grants.as_deref()));
            }
        }
        Ok(())
    }),
    ("pg_tablespace", Lifetime::Catalog, |_, builder| {
        [(DEFAULT_TABLESPACE, "pg_default"), (1664, "pg_global")]
            .into_iter()
            .for_each(|(oid, name)| row!(builder, oid: oid, spcname: name, spcowner: SUPERUSER));
        Ok(())
    }),
];

const DEFAULT_TABLESPACE: u32 = 1663;

fn settings_of(role: &Role) -> Value {
    assignments(role.settings.iter().map(|(name, value)| (name.as_str(), value.as_str())))
}

fn roles(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let (shows_password, logs_in) = (
        super::PRIVATE.contains(&builder.name()),
        match builder.name() {
            "pg_shadow" | "pg_user" => Some(true),
            name => (name == "pg_group").then_some(false),
        },
    );
    for role in
        cx.catalog.roles().filter(|role| logs_in.is_none_or(|wanted| wanted == role.can_log_in))
    {
        let password = if shows_password { role.verifier.as_deref() } else { Some("********") };
        row!(builder, oid: role.oid, rolname: &role.name, rolsuper: role.is_superuser, rolinherit: role.inherits, rolcreaterole: role.creates_roles, rolcreatedb: role.creates_databases);
        more!(builder, rolcanlogin: role.can_log_in, rolreplication: role.replicates, rolbypassrls: role.bypasses_policies, rolconnlimit: role.connection_limit);
        more!(builder, rolpassword: password, rolvaliduntil: role.valid_until, rolconfig: settings_of(role), passwd: password, valuntil: role.valid_until, useconfig: settings_of(role));
        more!(builder, usename: &role.name, usesysid: role.oid, usecreatedb: role.creates_databases, usesuper: role.is_superuser, userepl: role.replicates, usebypassrls: role.bypasses_policies);
        let members = cx.catalog.roles().filter(|other| {
            logs_in == Some(false) && other.member_of.iter().any(|own| own.role == role.oid)
        });
        more!(builder, groname: &role.name, grosysid: role.oid, grolist: array(Type::OID, members.map(|member| member.oid)));
    }
    Ok(())
}
