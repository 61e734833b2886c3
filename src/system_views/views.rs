//! The views of `pg_catalog` that put the catalog into words.
//!
//! Those that print SQL last only for a session, since a name is qualified or not by the search
//! path, and a constant is printed in the session's styles.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::classes::has_triggers;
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
    Source::per_relation(&["pg_tables"], Lifetime::Catalog, pg_tables),
    Source::per_relation(&["pg_views"], Lifetime::Session, pg_views),
    Source::per_relation(&["pg_matviews"], Lifetime::Session, pg_matviews),
    Source::per_relation(&["pg_indexes"], Lifetime::Session, pg_indexes),
    Source::per_relation(&["pg_policies"], Lifetime::Session, pg_policies),
    Source::new(&["pg_sequences"], Lifetime::Moment, pg_sequences),
];

fn pg_tables(cx: &Context, builder: &mut RowBuilder, table: &Relation) {
    if matches!(table.kind_letter(&cx.catalog), 'r' | 'p') {
        row!(
            builder,
            schemaname = cx.catalog.schema_name(table.schema),
            tablename = &table.name,
            tableowner = cx.catalog.role_name(table.access.owner),
            hasindexes = cx.catalog.indexes(table.oid).next().is_some(),
            hasrules = false,
            hastriggers = has_triggers(&cx.catalog, table),
            rowsecurity = table.has_row_security
        );
    }
}

fn pg_views(cx: &Context, builder: &mut RowBuilder, view: &Relation) {
    if view.kind_letter(&cx.catalog) == 'v' {
        row!(
            builder,
            schemaname = cx.catalog.schema_name(view.schema),
            viewname = &view.name,
            viewowner = cx.catalog.role_name(view.access.owner),
            definition = Deparser::view(cx, false, view)
        );
    }
}

fn pg_matviews(cx: &Context, builder: &mut RowBuilder, view: &Relation) {
    if let RelationKind::MaterializedView { is_populated, .. } = view.kind {
        row!(
            builder,
            schemaname = cx.catalog.schema_name(view.schema),
            matviewname = &view.name,
            matviewowner = cx.catalog.role_name(view.access.owner),
            hasindexes = cx.catalog.indexes(view.oid).next().is_some(),
            ispopulated = is_populated,
            definition = Deparser::view(cx, false, view)
        );
    }
}

fn pg_indexes(cx: &Context, builder: &mut RowBuilder, relation: &Relation) {
    if let Some(table) = relation.index().and_then(|index| cx.catalog.find_relation(index.table)) {
        row!(
            builder,
            schemaname = cx.catalog.schema_name(table.schema),
            tablename = &table.name,
            indexname = &relation.name,
            indexdef = index_definition(cx, false, relation, 0)
        );
    }
}

fn pg_policies(cx: &Context, builder: &mut RowBuilder, table: &Relation) {
    let role_name = |role| match role {
        EVERYONE => "public".into(),
        _ => cx.catalog.role_name(role),
    };
    for policy in &table.policies {
        let roles: BTreeSet<Name> = policy.roles.iter().copied().map(role_name).collect();
        let text =
            |clause: Reference| clause.text(cx, false, cx.catalog.object(table.oid)?, policy.oid);
        row!(
            builder,
            schemaname = cx.catalog.schema_name(table.schema),
            tablename = &table.name,
            policyname = &policy.name,
            permissive = if policy.is_permissive { "PERMISSIVE" } else { "RESTRICTIVE" },
            roles = array(Type::NAME, roles),
            cmd = command_of(policy).1,
            qual = text(Reference::PolicyUsing),
            with_check = text(Reference::PolicyCheck)
        );
    }
}

fn pg_sequences(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let catalog = Arc::clone(&cx.catalog);
    for relation in catalog.relations() {
        let Some(sequence) = relation.sequence() else { continue };
        row!(
            builder,
            schemaname = catalog.schema_name(relation.schema),
            sequencename = &relation.name,
            sequenceowner = catalog.role_name(relation.access.owner),
            data_type = sequence.ty,
            start_value = sequence.start,
            min_value = sequence.least,
            max_value = sequence.most,
            increment_by = sequence.increment,
            cycle = sequence.cycles,
            cache_size = sequence.cache
        );
        if catalog.allows(cx.user(), relation.oid, Privileges::SELECT | Privileges::USAGE) {
            more!(builder, last_value = cx.last_value(relation.oid)?);
        }
    }
    Ok(())
}
