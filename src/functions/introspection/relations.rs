//! Functions about relations: which can be written to, and how partitions hang together.

use std::sync::Arc;

use super::{catalog, records, relation};
use crate::catalog::{Catalog, Definition, Persistence, Relation, TriggerEvent};
use crate::error::Result;
use crate::functions::{Call, Rows, Table, rows};
use crate::types::{Oid, Value};

pub fn register(table: &mut Table) {
    table.stable("pg_relation_is_updatable(regclass, bool) int4", writable_events);
    table.stable("pg_column_is_updatable(regclass, int2, bool) bool", is_column_updatable);
    table.stable("pg_relation_is_publishable(regclass) bool", |call, args| {
        let Some(relation) = relation(call, &args[0]) else { return Ok(Value::Null) };
        Ok((relation.is_table() && relation.persistence == Persistence::Permanent).into())
    });

    table.stable("pg_partition_root(regclass) regclass", |call, args| {
        Ok(lineage(call, &args[0]).pop().into())
    });
    table.set("pg_partition_ancestors(partitionid regclass) {relid regclass}", |call, args| {
        rows(lineage(call, &args[0]).into_iter().map(Value::from))
    });
    let tree = "pg_partition_tree(rootrelid regclass) \
                {relid regclass, parentrelid regclass, isleaf bool, level int4}";
    table.set(tree, partition_tree);
}

/// The kinds of writes that a relation allows, as PostgreSQL's bit mask.
fn writable_events(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let Some(relation) = relation(call, &args[0]) else { return Ok(Value::Int(0)) };
    let bit = |event| match event {
        TriggerEvent::Update => 4,
        TriggerEvent::Insert => 8,
        TriggerEvent::Delete => 16,
        TriggerEvent::Truncate => 0,
    };
    let events = catalog(call).writable_events(relation, args[1].bool());
    Ok(Value::Int(events.into_iter().map(bit).sum()))
}

fn is_column_updatable(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let Some(relation) = relation(call, &args[0]) else { return Ok(false.into()) };
    let Ok(position) = usize::try_from(args[1].int() - 1) else { return Ok(false.into()) };
    // A view's column can be written only if it is a column of the table underneath.
    if let Some(view) = relation.query().and_then(Definition::projection)
        && (position >= relation.columns.len() || view.position(position).is_none())
    {
        return Ok(false.into());
    }
    let events = catalog(call).writable_events(relation, args[2].bool());
    Ok(events.contains(&TriggerEvent::Update).into())
}

/// Whether it is a partitioned table or a partitioned index.
fn is_partitioned(catalog: &Catalog, relation: &Relation) -> bool {
    matches!(relation.kind_letter(catalog), 'p' | 'I')
}

/// The relation and those above it, nearest first. Empty unless it takes part in partitioning.
fn lineage(call: &Call<'_>, oid: &Value) -> Vec<Oid> {
    let catalog = catalog(call);
    let Some(relation) = relation(call, oid) else { return Vec::new() };
    if !is_partitioned(catalog, relation) && catalog.ancestors(relation).next().is_none() {
        return Vec::new();
    }
    [relation].into_iter().chain(catalog.ancestors(relation)).map(|member| member.oid).collect()
}

fn partition_tree(call: &mut Call<'_>, args: &[Value]) -> Result<Rows> {
    let catalog = catalog(call);
    let depth = lineage(call, &args[0]).len();
    if depth == 0 {
        return rows([]);
    }
    let row = |member: &Arc<Relation>| {
        let is_leaf = !is_partitioned(catalog, member);
        let level = catalog.ancestors(member).count() + 1 - depth;
        vec![
            member.oid.into(),
            member.parents.first().copied().into(),
            is_leaf.into(),
            level.into(),
        ]
    };
    let family = catalog.family(args[0].oid());
    records(call, family.into_iter().filter_map(|oid| catalog.find_relation(oid)).map(row))
}
