//! Schemas and relations: `pg_class`, and what it takes to describe sequences and views.

use super::attributes::columns_of;
use super::row_builder::{RowBuilder, acl, assignments, row};
use super::{Lifetime, Source};
use crate::catalog::deparse::Reference;
use crate::catalog::{
    Catalog, Constraint, ConstraintKind, INDEX_METHODS, Relation, RelationKind, class,
};
use crate::error::Result;
use crate::executor::Context;
use crate::sql::ast::Persistence;
use crate::types::{Oid, Value};

pub const SOURCES: &[Source] = &[
    Source::new(&["pg_namespace"], Lifetime::Catalog, pg_namespace),
    Source::per_relation(&["pg_class"], Lifetime::Catalog, pg_class),
    Source::per_relation(&["pg_inherits"], Lifetime::Catalog, pg_inherits),
    Source::per_relation(&["pg_sequence"], Lifetime::Catalog, pg_sequence),
    Source::per_relation(&["pg_rewrite"], Lifetime::Catalog, pg_rewrite),
];

/// The OID of the access method of tables.
pub const HEAP: u32 = 2;

/// The OIDs of the system tables that are the same in every database, such as `pg_authid`.
const SHARED_CATALOGS: [u32; 11] =
    [1213, 1214, 1260, 1261, 1262, 2396, 2964, 3592, 6000, 6100, 6243];

/// The size of PostgreSQL's pages, in which `relpages` counts.
const PAGE_BYTES: u64 = 8192;

fn pg_namespace(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for schema in cx.catalog.schemas() {
        row!(
            builder,
            oid = schema.oid,
            nspname = &schema.name,
            nspowner = schema.access.owner,
            nspacl = acl(&cx.catalog, schema.access.grants.as_deref())
        );
    }
    Ok(())
}

/// Whether PostgreSQL would have triggers on a table. There, triggers enforce foreign keys and
/// deferrable constraints, and clients look for those only where `relhastriggers` is set.
pub fn has_triggers(catalog: &Catalog, table: &Relation) -> bool {
    let needs_trigger = |constraint: &Constraint| {
        constraint.timing.deferrable || matches!(constraint.kind, ConstraintKind::ForeignKey(_))
    };
    let is_referenced = |oid| catalog.referencing(oid).next().is_some();
    !table.triggers.is_empty()
        || table.constraints.iter().any(needs_trigger)
        || is_referenced(table.oid)
        || catalog.ancestors(table).any(|ancestor| is_referenced(ancestor.oid))
}

fn pg_class(cx: &Context, builder: &mut RowBuilder, relation: &Relation) {
    let catalog = &cx.catalog;
    let kind = relation.kind_letter(catalog);
    let index_method = relation
        .index()
        .and_then(|index| INDEX_METHODS.iter().find(|(_, name)| *name == index.method));
    let method = match index_method {
        Some(&(oid, _)) => oid,
        None if matches!(kind, 'r' | 'm') => HEAP,
        None => 0,
    };
    let persistence = match relation.persistence {
        Persistence::Permanent => 'p',
        Persistence::Unlogged => 'u',
        Persistence::Temporary => 't',
    };
    let is_unpopulated =
        matches!(relation.kind, RelationKind::MaterializedView { is_populated: false, .. });
    let is_partition_of_index = relation.index().is_some() && !relation.parents.is_empty();
    // The privileges on a composite type are shown in `pg_type`.
    let grants = if kind == 'c' { None } else { relation.access.grants.as_deref() };
    let options = relation.options.iter().map(|(name, value)| (name.as_str(), value.as_str()));

    row!(
        builder,
        oid = relation.oid,
        relname = &relation.name,
        relnamespace = relation.schema,
        reltype = relation.row_type.map_or(0, |ty| ty.0),
        relowner = relation.access.owner,
        relam = method,
        relkind = kind,
        relfilenode = if matches!(kind, 'r' | 'm' | 'i' | 'S') { relation.file } else { 0 },
        relisshared = SHARED_CATALOGS.contains(&relation.oid.0),
        relpersistence = persistence,
        relnatts = columns_of(catalog, relation).len(),
        relhasindex = catalog.indexes(relation.oid).next().is_some(),
        relhasrules = matches!(kind, 'v' | 'm'),
        relhastriggers = has_triggers(catalog, relation),
        relchecks = relation.constraints.iter().filter_map(Constraint::condition).count(),
        relhassubclass = catalog.children(relation.oid).next().is_some(),
        relrowsecurity = relation.has_row_security,
        relforcerowsecurity = relation.forces_policies,
        relispopulated = !is_unpopulated,
        relreplident =
            if relation.is_stored() { char::from(relation.replica_identity) } else { 'n' },
        relispartition = relation.bound.is_some() || is_partition_of_index,
        relacl = acl(catalog, grants),
        relpartbound = relation.bound.as_ref().map(|_| Reference::Bound.to(relation.oid, 0)),
        reloptions = assignments(options)
    );
}

/// The present value of `reltuples` or `relpages` for a relation, and `None` for any other column.
pub fn size_estimate(cx: &Context, column: &str, oid: Oid) -> Option<Value> {
    let tree = || {
        cx.catalog
            .find_relation(oid)
            .filter(|relation| relation.is_stored() || relation.index().is_some())
            .map(|relation| cx.catalog.tree(relation))
    };
    match column {
        "reltuples" => {
            let rows = tree().map_or(-1.0, |tree| f64::from(cx.txn.size_of(tree) as f32));
            Some(rows.into())
        }
        "relpages" => {
            let bytes = tree().map_or(0, |tree| cx.txn.engine.store.tree(tree).size_bytes());
            Some((bytes.div_ceil(PAGE_BYTES) as i64).into())
        }
        _ => None,
    }
}

fn pg_inherits(_: &Context, builder: &mut RowBuilder, relation: &Relation) {
    for (&parent, number) in relation.parents.iter().zip(1..) {
        row!(builder, inhrelid = relation.oid, inhparent = parent, inhseqno = number);
    }
}

fn pg_sequence(_: &Context, builder: &mut RowBuilder, relation: &Relation) {
    let Some(sequence) = relation.sequence() else { return };
    row!(
        builder,
        seqrelid = relation.oid,
        seqtypid = sequence.ty,
        seqstart = sequence.start,
        seqincrement = sequence.increment,
        seqmax = sequence.most,
        seqmin = sequence.least,
        seqcache = sequence.cache,
        seqcycle = sequence.cycles
    );
}

/// Hyrax has no rules. But PostgreSQL keeps a view's query as one, and clients look for it there.
fn pg_rewrite(_: &Context, builder: &mut RowBuilder, view: &Relation) {
    if view.query().is_some() {
        row!(
            builder,
            oid = class::rule_of(view.oid),
            rulename = "_RETURN",
            ev_class = view.oid,
            ev_type = '1',
            ev_enabled = 'O',
            is_instead = true,
            ev_qual = "<>",
            ev_action = Reference::Body.to(view.oid, 0)
        );
    }
}
