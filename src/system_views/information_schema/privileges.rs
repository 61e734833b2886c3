//! Roles and privileges.
//!
//! Each view of privileges has a twin named `role_..._grants`, which leaves out what the user holds
//! only through PUBLIC.

use super::{identify, shown_objects, shown_relations, yes_or_no};
use crate::catalog::{DATABASE_OWNER, EVERYONE, Grant, Membership, Object, Privileges, SUPERUSER};
use crate::error::Result;
use crate::executor::Context;
use crate::system_views::row_builder::{RowBuilder, more, row};
use crate::system_views::{Lifetime, Source};
use crate::types::Defined;

pub const SOURCES: &[Source] = &[
    Source::new(&["enabled_roles"], Lifetime::Session, enabled_roles),
    Source::new(
        &["applicable_roles", "administrable_role_authorizations"],
        Lifetime::Session,
        memberships,
    ),
    Source::new(&["table_privileges", "role_table_grants"], Lifetime::Session, on_tables),
    Source::new(&["column_privileges", "role_column_grants"], Lifetime::Session, on_columns),
    Source::new(&["routine_privileges", "role_routine_grants"], Lifetime::Session, on_routines),
    Source::new(&["udt_privileges", "role_udt_grants"], Lifetime::Session, on_composite_types),
    Source::new(
        &["usage_privileges", "role_usage_grants"],
        Lifetime::Session,
        on_sequences_and_domains,
    ),
];

fn enabled_roles(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for role in cx.catalog.roles().filter(|role| cx.catalog.acts_as(cx.user(), role.oid)) {
        row!(builder, role_name = &role.name);
    }
    Ok(())
}

fn memberships(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let wants_all = builder.name() == "applicable_roles";
    let database_owner = cx.catalog.object(cx.database()).map(Object::owner);
    for member in cx.catalog.roles().filter(|role| cx.catalog.acts_as(cx.user(), role.oid)) {
        // The owner of the database is a member of `pg_database_owner` without any GRANT.
        let implied = (database_owner == Some(member.oid)).then_some(Membership {
            role: DATABASE_OWNER,
            grantor: SUPERUSER,
            is_admin: false,
        });
        for membership in member.member_of.iter().chain(&implied) {
            if wants_all || membership.is_admin {
                row!(
                    builder,
                    grantee = &member.name,
                    role_name = cx.catalog.role_name(membership.role),
                    is_grantable = yes_or_no(membership.is_admin)
                );
            }
        }
    }
    Ok(())
}

fn on_tables(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for table in shown_objects(cx).filter(|object| matches!(object.kind_name(), "table" | "view")) {
        add_grants(
            cx,
            builder,
            table,
            &table.grants(),
            Privileges::all(),
            &|builder, privilege| {
                identify(cx, builder, "table", table);
                more!(builder, with_hierarchy = yes_or_no(privilege == Privileges::SELECT));
            },
        );
    }
    Ok(())
}

/// A privilege on a table counts as one on each of its columns.
fn on_columns(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, table) in shown_relations(cx, "rpv") {
        for (_, column) in table.live_columns() {
            let mut grants = object.grants().into_owned();
            for grant in &column.grants {
                grant.add_to(&mut grants);
            }
            add_grants(cx, builder, object, &grants, Privileges::OF_COLUMN, &|builder, _| {
                identify(cx, builder, "table", object);
                more!(builder, column_name = &column.field.name);
            });
        }
    }
    Ok(())
}

fn on_routines(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for routine in shown_objects(cx).filter(|object| object.privilege_kind() == 'f') {
        add_grants(cx, builder, routine, &routine.grants(), Privileges::all(), &|builder, _| {
            identify(cx, builder, "specific", routine);
            identify(cx, builder, "routine", routine);
        });
    }
    Ok(())
}

fn on_composite_types(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for object in shown_objects(cx) {
        if object.privilege_kind() == 'T' && object.relation().is_some() {
            add_grants(cx, builder, object, &object.grants(), Privileges::all(), &|builder, _| {
                identify(cx, builder, "udt", object);
                more!(builder, privilege_type = "TYPE USAGE");
            });
        }
    }
    Ok(())
}

fn on_sequences_and_domains(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for object in shown_objects(cx) {
        let (kind, wanted) = if object.privilege_kind() == 's' {
            ("SEQUENCE", Privileges::USAGE)
        } else if object.ty().is_some_and(|ty| ty.is(Defined::Domain)) {
            ("DOMAIN", Privileges::all())
        } else {
            continue;
        };
        add_grants(cx, builder, object, &object.grants(), wanted, &|builder, _| {
            identify(cx, builder, "object", object);
            more!(builder, object_type = kind);
        });
    }
    Ok(())
}

/// Adds a row for each of the `wanted` privileges that the user has been granted or has granted.
/// `complete` then gives the columns that say what the privilege is on.
fn add_grants(
    cx: &Context,
    builder: &mut RowBuilder,
    object: &Object,
    grants: &[Grant],
    wanted: Privileges,
    complete: &dyn Fn(&mut RowBuilder, Privileges),
) {
    let shows_public = !builder.name().starts_with("role_");
    let is_user = |role| cx.catalog.acts_as(cx.user(), role);
    for grant in grants {
        let is_public = grant.grantee == EVERYONE;
        let is_shown =
            (shows_public && is_public) || is_user(grant.grantor) || is_user(grant.grantee);
        if !is_shown {
            continue;
        }
        let grantee = if is_public { "PUBLIC".into() } else { cx.catalog.role_name(grant.grantee) };
        let is_owner = cx.catalog.acts_as(grant.grantee, object.owner());
        for (word, privilege) in (grant.held & wanted).iter_names() {
            row!(
                builder,
                grantor = cx.catalog.role_name(grant.grantor),
                grantee = &grantee,
                privilege_type = word,
                is_grantable = yes_or_no(is_owner || grant.passable.contains(privilege))
            );
            complete(builder, privilege);
        }
    }
}
