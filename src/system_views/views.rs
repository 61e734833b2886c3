//! The views of `pg_catalog` that put the catalog into words.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::classes::{each_relation, has_triggers};
use super::constraints::command_of;
use super::row_builder::{RowBuilder, array, more, row};
use super::{Lifetime, Source};
use crate::catalog::deparse::{Deparser, Reference, index_definition};
use crate::catalog::{EVERYONE, Name, Privileges, Relation, RelationKind};
use crate::error::Result;
use crate::executor::Context;
use crate::functions::SequenceHost;
use crate::types::Type;

pub const SOURCES: &[Source] = &[
    ("pg_tables", Lifetime::Catalog, |cx, builder| of_kinds(cx, builder, "rp")),
    ("pg_views", Lifetime::Session, |cx, builder| of_kinds(cx, builder, "v")),
    ("pg_matviews", Lifetime::Session, |cx, builder| of_kinds(cx, builder, "m")),
    ("pg_indexes", Lifetime::Session, |cx, builder| each_relation(cx, builder, index)),
    ("pg_policies", Lifetime::Session, |cx, builder| each_relation(cx, builder, policies)),
    ("pg_sequences", Lifetime::Moment, |cx, builder| {
        let catalog = Arc::clone(&cx.catalog);
        for (relation, own) in
            catalog.relations().filter_map(|relation| Some((relation, relation.sequence()?)))
        {
            row!(builder, schemaname: catalog.schema_name(relation.schema), sequencename: &relation.name, sequenceowner: catalog.role_name(relation.access.owner), data_type: own.ty);
            more!(builder, start_value: own.start, min_value: own.least, max_value: own.most, increment_by: own.increment, cycle: own.cycles, cache_size: own.cache);
            if catalog.allows(cx.user(), relation.oid, Privileges::SELECT | Privileges::USAGE) {
                more!(builder, last_value: cx.last_value(relation.oid)?);
            }
        }
        Ok(())
    }),
];

fn of_kinds(cx: &Context, builder: &mut RowBuilder, kinds: &str) -> Result<()> {
    each_relation(cx, builder, |cx, builder, relation| {
        if kinds.contains(relation.kind_letter(&cx.catalog)) {
            let (name, owner) = (&relation.name, &cx.catalog.role_name(relation.access.owner));
            row!(builder, schemaname: cx.catalog.schema_name(relation.schema), tablename: name, tableowner: owner, viewname: name, viewowner: owner, matviewname: name, matviewowner: owner);
            more!(builder, hasindexes: cx.catalog.indexes(relation.oid).next().is_some(), hasrules: false, hastriggers: has_triggers(&cx.catalog, relation), rowsecurity: relation.has_row_security);
            more!(builder, ispopulated: matches!(relation.kind, RelationKind::MaterializedView { is_populated: true, .. }), definition: Deparser::view(cx, false, relation));
        }
    })
}

fn index(cx: &Context, builder: &mut RowBuilder, relation: &Relation) {
    if let Some(table) = relation.index().and_then(|index| cx.catalog.find_relation(index.table)) {
        row!(builder, schemaname: cx.catalog.schema_name(table.schema), tablename: &table.name, indexname: &relation.name, indexdef: index_definition(cx, false, relation, 0));
    }
}

fn policies(cx: &Context, builder: &mut RowBuilder, table: &Relation) {
    for own in &table.policies {
        let roles: BTreeSet<Name> = own
            .roles
            .iter()
            .map(
                |&role| if role == EVERYONE { "public".into() } else { cx.catalog.role_name(role) },
            )
            .collect();
        let text = |kind: Reference| kind.text(cx, false, cx.catalog.object(table.oid)?, own.oid);
        row!(builder, schemaname: cx.catalog.schema_name(table.schema), tablename: &table.name, policyname: &own.name, permissive: if own.is_permissive { "PERMISSIVE" } else { "RESTRICTIVE" });
        more!(builder, roles: array(Type::NAME, roles), cmd: command_of(own).1, qual: text(Reference::PolicyUsing), with_check: text(Reference::PolicyCheck));
    }
}
