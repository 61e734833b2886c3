//! Partition keys and bounds, and attaching and detaching partitions.

use std::sync::Arc;

use indexmap::IndexSet;

use super::locking::{lock_and_refresh, lock_family, open_for_ddl};
use super::rows::for_each_row;
use super::store::edit_relation;
use super::{column, foreign_key, index, inherit, trigger};
use crate::catalog::{Address, Bound, Edge, Expr, Generation, Part, Partitioning, Relation};
use crate::error::{Result, bail, error};
use crate::executor::{Context, evaluate_row};
use crate::modify::{TableWriter, on_table};
use crate::plan::bind::Binder;
use crate::sql::ast::{self, PartitionStrategy, QualifiedName};
use crate::txn::LockMode;
use crate::types::{Category, Field, Oid, Value};

/// Resolves PARTITION BY.
pub fn bind_key(
    cx: &mut Context,
    table: &Relation,
    strategy: PartitionStrategy,
    elements: &[ast::IndexElement],
) -> Result<Partitioning> {
    if strategy == PartitionStrategy::List && elements.len() > 1 {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "cannot use \"list\" partition strategy with more than one column"
        );
    }

    let table = Arc::new(table.clone());
    let mut keys = Vec::new();
    for element in elements {
        let key = Binder::new(cx).index_key(&table, element, "btree")?;
        let columns = table.expand_rows(&key).columns();
        let uses_generated =
            columns.iter().any(|id| table.columns[id.index()].generation == Generation::Stored);
        if !key.is_immutable() || columns.is_empty() || uses_generated {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "a partition key must be immutable, and use columns but no generated one"
            );
        }
        if key.ty.category() == Category::Pseudo {
            bail!(
                INVALID_TABLE_DEFINITION,
                "a partition key cannot have pseudo-type {}",
                key.ty.name(cx)
            );
        }
        index::check_ordered(cx, &key)?;
        keys.push(key);
    }
    Ok(Partitioning { strategy, keys })
}

/// Refuses to change a column that the table's partition key reads.
pub fn check_not_in_key(table: &Relation, position: usize, verb: &str) -> Result<()> {
    let mut keys = table.partitioning.iter().flat_map(|partitioning| &partitioning.keys);
    if keys.any(|key| key.uses_position(position)) {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot {verb} column \"{}\" \
             because it is part of the partition key of relation \"{}\"",
            table.columns[position].field.name,
            table.name
        );
    }
    Ok(())
}

fn bind_value(cx: &mut Context, key: &Expr, value: &ast::Expr) -> Result<Value> {
    let field = Field { name: "partition key".into(), ty: key.ty, typmod: key.typmod };
    let bound = column::bind_value(cx, &field, value, "partition bound expression")?;
    evaluate_row(&bound, &[], cx)
}

/// Resolves the FROM or the TO of a range partition.
fn bind_edges(cx: &mut Context, keys: &[Expr], values: &[ast::Expr]) -> Result<Vec<Edge>> {
    if values.len() != keys.len() {
        bail!(
            INVALID_TABLE_DEFINITION,
            "FROM and TO must specify exactly one value per partitioning column"
        );
    }
    let mut edges = Vec::new();
    for (key, value) in keys.iter().zip(values) {
        let edge = match &value.kind {
            ast::ExprKind::Column(name) if name[..] == ["minvalue"] => Edge::Least,
            ast::ExprKind::Column(name) if name[..] == ["maxvalue"] => Edge::Most,
            _ => Edge::At(bind_value(cx, key, value)?),
        };
        match (edges.last(), &edge) {
            (_, Edge::At(Value::Null)) => {
                bail!(INVALID_OBJECT_DEFINITION, "cannot specify NULL in range bound")
            }
            (Some(last @ (Edge::Least | Edge::Most)), _) if *last != edge => {
                bail!(
                    DATATYPE_MISMATCH,
                    "every bound following MINVALUE or MAXVALUE must be the same"
                )
            }
            _ => edges.push(edge),
        }
    }
    Ok(edges)
}

fn bind_bound(
    cx: &mut Context,
    Partitioning { strategy, keys }: &Partitioning,
    bound: &ast::PartitionBound,
) -> Result<Bound> {
    use PartitionStrategy as Strategy;
    use ast::PartitionBound as Given;
    Ok(match (strategy, bound) {
        (Strategy::List | Strategy::Range, Given::Default) => Bound::Default,
        (Strategy::List, Given::List(values)) => {
            let values: IndexSet<Value> = values
                .iter()
                .map(|value| bind_value(cx, &keys[0], value))
                .collect::<Result<_>>()?;
            Bound::List(values.into_iter().collect())
        }
        (Strategy::Range, Given::Range(lower, upper)) => {
            match (bind_edges(cx, keys, lower)?, bind_edges(cx, keys, upper)?) {
                (lower, upper) if lower < upper => Bound::Range(lower, upper),
                _ => bail!(INVALID_OBJECT_DEFINITION, "empty range bound specified for partition"),
            }
        }
        (Strategy::Hash, &Given::Hash { modulus, remainder })
            if (0..modulus).contains(&remainder) =>
        {
            Bound::Hash { modulus: modulus as u32, remainder: remainder as u32 }
        }
        _ => bail!(
            INVALID_TABLE_DEFINITION,
            "invalid bound specification for a {} partition",
            format!("{strategy:?}").to_lowercase()
        ),
    })
}

/// Makes a child of `parent` a partition, with its share of the parent's indexes, foreign keys and
/// triggers.
pub fn join(
    cx: &mut Context,
    parent: &Relation,
    oid: Oid,
    bound: &ast::PartitionBound,
) -> Result<()> {
    let partitioning = parent.partitioning.as_ref().expect("the parent has been checked");
    let bound = bind_bound(cx, partitioning, bound)?;
    let default_partition = check_against_siblings(cx, parent, oid, &bound)?;
    edit_relation(cx, oid, |table| table.bound = Some(bound))?;

    check_rows_in_bounds(cx, oid, "partition constraint of relation")?;
    // It may hold rows that now belong in the new partition.
    if let Some(default) = default_partition {
        check_rows_in_bounds(cx, default, "updated partition constraint for default partition")?;
    }

    let indexes: Vec<_> = cx.catalog.indexes(parent.oid).map(|(index, _)| index.clone()).collect();
    for index in indexes {
        index::clone_to_partition(cx, &index, oid)?;
    }
    for (key, _) in parent.foreign_keys() {
        foreign_key::clone_to_partition(cx, parent, key, oid)?;
    }
    for trigger in &parent.triggers {
        trigger::clone_to_partition(cx, parent, trigger, oid)?;
    }
    Ok(())
}

/// Refuses a bound that clashes with that of another partition. Returns the default partition.
fn check_against_siblings(
    cx: &Context,
    parent: &Relation,
    oid: Oid,
    bound: &Bound,
) -> Result<Option<Oid>> {
    let mut default_partition = None;
    for sibling in cx.catalog.children(parent.oid) {
        let Some(other) = &sibling.bound else { continue };
        if let (Bound::Hash { modulus: a, .. }, Bound::Hash { modulus: b, .. }) = (bound, other)
            && a.max(b) % a.min(b) != 0
        {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "every hash partition modulus must be a factor of the next larger modulus"
            );
        }
        if bound.overlaps(other) {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "partition \"{}\" would overlap partition \"{}\"",
                cx.catalog.relation(oid)?.name,
                sibling.name
            );
        }
        if matches!(other, Bound::Default) {
            default_partition = Some(sibling.oid);
        }
    }
    Ok(default_partition)
}

/// Locks a partition and those below it, and tests their rows. `subject` begins the error.
fn check_rows_in_bounds(cx: &mut Context, partition: Oid, subject: &str) -> Result<()> {
    lock_and_refresh(cx, cx.relation_tag(partition), LockMode::AccessExclusive)?;
    for member in lock_family(cx, partition, LockMode::AccessExclusive)? {
        let writer = TableWriter::new(cx, cx.catalog.relation(member)?.clone());
        let table = &writer.table;
        for_each_row(cx, table, |cx, _, row| {
            if writer.is_within_bound(cx, &row)? {
                return Ok(());
            }
            let error =
                error!(CHECK_VIOLATION, "{subject} \"{}\" is violated by some row", table.name);
            Err(on_table(error, cx, table))
        })?;
    }
    Ok(())
}

/// ATTACH PARTITION.
pub fn attach(
    cx: &mut Context,
    parent: &Relation,
    name: &QualifiedName,
    bound: &ast::PartitionBound,
) -> Result<()> {
    let child = open_for_ddl(cx, name, LockMode::AccessExclusive)?;
    if !child.parents.is_empty()
        || !child.is_partitioned() && cx.catalog.children(child.oid).next().is_some()
    {
        bail!(
            WRONG_OBJECT_TYPE,
            "\"{}\" is already a partition, or takes part in inheritance",
            child.name
        );
    }
    if let Some((_, extra)) = child.live_columns().find(|(_, column)| {
        parent.is_partitioned() && parent.find_column(&column.field.name).is_none()
    }) {
        bail!(
            DATATYPE_MISMATCH,
            "table \"{}\" contains column \"{}\" not found in parent \"{}\"",
            child.name,
            extra.field.name,
            parent.name
        );
    }
    let oid = child.oid;
    inherit::link(cx, parent, child, true)?;
    join(cx, parent, oid, bound)
}

/// DETACH PARTITION. The table keeps its indexes and foreign keys, and loses the parent's triggers.
pub fn detach(cx: &mut Context, parent: &Relation, name: &QualifiedName) -> Result<()> {
    if !parent.is_partitioned() {
        bail!(INVALID_OBJECT_DEFINITION, "table \"{}\" is not partitioned", parent.name);
    }
    let child = open_for_ddl(cx, name, LockMode::AccessExclusive)?;
    let oid = child.oid;
    let trigger_copies = child
        .triggers
        .iter()
        .filter(|trigger| trigger.parent.is_some())
        .map(|trigger| Address(oid, Part::Trigger(trigger.oid)))
        .collect();

    inherit::unlink(cx, parent, Relation { bound: None, ..child })?;
    edit_relation(cx, oid, |table| {
        for constraint in &mut table.constraints {
            constraint.parent = None;
        }
    })?;
    super::drop::remove(cx, trigger_copies, false)?;
    let indexes: Vec<Oid> = cx.catalog.indexes(oid).map(|(index, _)| index.oid).collect();
    for index in indexes {
        edit_relation(cx, index, |index| index.parents.clear())?;
    }

    // Foreign keys to the tables above can no longer count on its rows.
    let above: Vec<Oid> =
        cx.catalog.ancestors(parent).map(|above| above.oid).chain([parent.oid]).collect();
    above.into_iter().try_for_each(|table| foreign_key::validate_referencing(cx, table))
}
