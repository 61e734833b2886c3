//! `information_schema`, the SQL standard's description of a database.
//!
//! PostgreSQL defines its views in SQL over `pg_catalog`. Here they are computed from the catalog,
//! like any other system relation. They differ from `pg_catalog` in three ways:
//! - A user sees only the objects that the user owns or has some privilege on. So nearly all of
//!   them are cached by session.
//! - An object is named by three columns with a common prefix, as `table_catalog`, `table_schema`
//!   and `table_name`, and not by its OID.
//! - A truth value is the text `YES` or `NO`.
//!
//! `objects` has the schemas, tables, views, sequences and triggers, `columns` has all that has a
//! data type, and `constraints` and `privileges` have those. This file holds what they share.

use super::row_builder::RowBuilder;
use crate::catalog::{Object, Privileges, Relation};
use crate::executor::Context;

pub mod columns;
pub mod constraints;
pub mod objects;
pub mod privileges;

fn yes_or_no(holds: bool) -> &'static str {
    if holds { "YES" } else { "NO" }
}

/// Whether the user has the rights of an object's owner.
fn owns(cx: &Context, object: &Object) -> bool {
    cx.catalog.acts_as(cx.user(), object.owner())
}

/// Whether the user may see an object. Other sessions' temporary objects are hidden from everyone.
fn is_shown(cx: &Context, object: &Object) -> bool {
    let is_of_other_session = cx
        .catalog
        .schema(object.schema())
        .is_some_and(|schema| schema.is_temporary() && schema.name != cx.session.temporary_schema);
    if is_of_other_session {
        return false;
    }
    owns(cx, object)
        || cx.catalog.require_columns(cx.user(), object.oid(), Privileges::all(), &[]).is_ok()
}

fn shown_objects(cx: &Context) -> impl Iterator<Item = &Object> {
    cx.catalog.objects().filter(|object| is_shown(cx, object))
}

/// The relations that the user may see and whose `relkind` is one of the letters of `kinds`.
fn shown_relations<'a>(
    cx: &'a Context,
    kinds: &'a str,
) -> impl Iterator<Item = (&'a Object, &'a Relation)> {
    shown_objects(cx).filter_map(|object| {
        let relation: &Relation = object.relation()?;
        kinds.contains(relation.kind_letter(&cx.catalog)).then_some((object, relation))
    })
}

/// The name that tells a routine from its overloads.
fn specific_name(routine: &Object) -> String {
    format!("{}_{}", routine.name(), routine.oid())
}

/// Names an object in the three columns that have this prefix.
fn identify(cx: &Context, builder: &mut RowBuilder, prefix: &str, object: &Object) {
    let schema = cx.catalog.schema_name(object.schema());
    if prefix == "specific" {
        builder.identify(prefix, schema, &specific_name(object));
    } else {
        builder.identify(prefix, schema, object.name());
    }
}

/// Starts a row with the name of an object.
fn start_row(cx: &Context, builder: &mut RowBuilder, prefix: &str, object: &Object) {
    builder.start_row();
    identify(cx, builder, prefix, object);
}
