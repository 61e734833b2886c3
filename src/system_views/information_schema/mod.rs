//! `information_schema`. It shows a user only the objects that the user owns or has some privilege
//! on.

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

fn owns(cx: &Context, object: &Object) -> bool {
    cx.catalog.acts_as(cx.user(), object.owner())
}

fn is_shown(cx: &Context, object: &Object) -> bool {
    let is_foreign = cx
        .catalog
        .schema(object.schema())
        .is_some_and(|schema| schema.is_temporary() && schema.name != cx.session.temporary_schema);
    !is_foreign
        && (owns(cx, object)
            || cx.catalog.require_columns(cx.user(), object.oid(), Privileges::all(), &[]).is_ok())
}

fn shown(cx: &Context) -> impl Iterator<Item = &Object> {
    cx.catalog.objects().filter(|object| is_shown(cx, object))
}

/// `kinds` are letters of `pg_class`.
fn relations<'a>(
    cx: &'a Context,
    kinds: &'a str,
) -> impl Iterator<Item = (&'a Object, &'a Relation)> {
    shown(cx).filter_map(|object| {
        Some((
            object,
            &**object
                .relation()
                .filter(|relation| kinds.contains(relation.kind_letter(&cx.catalog)))?,
        ))
    })
}

fn name(cx: &Context, builder: &mut RowBuilder, prefix: &str, object: &Object) {
    let name = if prefix == "specific" {
        format!("{}_{}", object.name(), object.oid()).into()
    } else {
        object.name().clone()
    };
    builder.identify(prefix, cx.catalog.schema_name(object.schema()), &name);
}

/// Starts a row with the name of an object.
fn begin(cx: &Context, builder: &mut RowBuilder, prefix: &str, object: &Object) {
    builder.add([]);
    name(cx, builder, prefix, object);
}
