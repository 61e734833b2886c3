//! Roles and privileges.

use super::{name, relations, shown, yes_or_no};
use crate::catalog::{
    DATABASE_OWNER, EVERYONE, Grant, Membership, Name, Object, Privileges, SUPERUSER,
};
use crate::error::Result;
use crate::executor::Context;
use crate::system_views::row_builder::{RowBuilder, more, row};
use crate::system_views::{Lifetime, Source};
use crate::types::Defined;

pub const SOURCES: &[Source] = &[
    ("enabled_roles", Lifetime::Session, |cx, builder| {
        cx.catalog
            .roles()
            .filter(|role| cx.catalog.acts_as(cx.user(), role.oid))
            .for_each(|role| row!(builder, role_name: &role.name));
        Ok(())
    }),
    ("applicable_roles administrable_role_authorizations", Lifetime::Session, |cx, builder| {
        let wants_all = builder.name() == "applicable_roles";
        for member in cx.catalog.roles().filter(|role| cx.catalog.acts_as(cx.user(), role.oid)) {
            let implied = cx
                .catalog
                .object(cx.database())
                .filter(|database| database.owner() == member.oid)
                .map(|_| Membership { role: DATABASE_OWNER, grantor: SUPERUSER, is_admin: false });
            for own in
                member.member_of.iter().chain(&implied).filter(|own| wants_all || own.is_admin)
            {
                row!(builder, grantee: &member.name, role_name: cx.catalog.role_name(own.role), is_grantable: yes_or_no(own.is_admin));
            }
        }
        Ok(())
    }),
    ("table_privileges role_table_grants", Lifetime::Session, |cx, builder| {
        of_objects(cx, builder, |object| matches!(object.kind_name(), "table" | "view"))
    }),
    ("routine_privileges role_routine_grants", Lifetime::Session, |cx, builder| {
        of_objects(cx, builder, |object| object.privilege_kind() == 'f')
    }),
    ("udt_privileges role_udt_grants", Lifetime::Session, |cx, builder| {
        of_objects(cx, builder, |object| {
            object.privilege_kind() == 'T' && object.relation().is_some()
        })
    }),
    ("usage_privileges role_usage_grants", Lifetime::Session, |cx, builder| {
        of_objects(cx, builder, |object| {
            object.privilege_kind() == 's' || object.ty().is_some_and(|ty| ty.is(Defined::Domain))
        })
    }),
    ("column_privileges role_column_grants", Lifetime::Session, |cx, builder| {
        for (object, table) in relations(cx, "rpv") {
            for (_, column) in table.live_columns() {
                let mut grants = object.grants().into_owned();
                column.grants.iter().for_each(|grant| grant.add_to(&mut grants));
                add(cx, builder, object, &grants, Privileges::OF_COLUMN, Some(&column.field.name));
            }
        }
        Ok(())
    }),
];

fn of_objects(
    cx: &Context,
    builder: &mut RowBuilder,
    is_wanted: fn(&Object) -> bool,
) -> Result<()> {
    for object in shown(cx).filter(|object| is_wanted(object)) {
        add(
            cx,
            builder,
            object,
            &object.grants(),
            if object.privilege_kind() == 's' { Privileges::USAGE } else { Privileges::all() },
            None,
        );
    }
    Ok(())
}

fn add(
    cx: &Context,
    builder: &mut RowBuilder,
    object: &Object,
    grants: &[Grant],
    wanted: Privileges,
    column: Option<&Name>,
) {
    let shows_public = !builder.name().starts_with("role_");
    let concerns_user = |grant: &&Grant| {
        shows_public && grant.grantee == EVERYONE
            || [grant.grantor, grant.grantee]
                .iter()
                .any(|&role| cx.catalog.acts_as(cx.user(), role))
    };
    for grant in grants.iter().filter(concerns_user) {
        for (word, privilege) in (grant.held & wanted).iter_names() {
            row!(builder, grantor: cx.catalog.role_name(grant.grantor), grantee: if grant.grantee == EVERYONE { "PUBLIC".into() } else { cx.catalog.role_name(grant.grantee) }, column_name: column);
            ["table", "specific", "routine", "udt", "object"]
                .into_iter()
                .for_each(|prefix| name(cx, builder, prefix, object));
            more!(builder, privilege_type: if builder.name().contains("udt") { "TYPE USAGE" } else { word }, object_type: if object.privilege_kind() == 's' { "SEQUENCE" } else { "DOMAIN" });
            more!(builder, is_grantable: yes_or_no(grant.passable.contains(privilege) || cx.catalog.acts_as(grant.grantee, object.owner())), with_hierarchy: yes_or_no(privilege == Privileges::SELECT));
        }
    }
}
