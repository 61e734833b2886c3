//! The keys of indexes and of partitioned tables, which the catalogs describe in the same way.

use super::row_builder::{RowBuilder, row, vector};
use super::types::collation_oid;
use super::{Lifetime, Source};
use crate::catalog::deparse::Reference;
use crate::catalog::{Bound, Expr, Name, Partitioning, Relation, operator_class};
use crate::executor::Context;
use crate::sql::ast::PartitionStrategy;
use crate::types::{Oid, Type, Value};

pub const SOURCES: &[Source] = &[
    Source::per_relation(&["pg_index"], Lifetime::Catalog, pg_index),
    Source::per_relation(&["pg_partitioned_table"], Lifetime::Catalog, pg_partitioned_table),
];

/// The number of a key's column, or zero for an expression.
pub fn key_number(key: &Expr) -> usize {
    match key.as_column() {
        Some(id) if key.args.is_empty() => id.index() + 1,
        _ => 0,
    }
}

fn key_collations<'a>(table: &Relation, keys: impl Iterator<Item = &'a Expr>) -> Value {
    let collations = keys.map(|key| {
        let given = key.as_column().and_then(|id| table.columns[id.index()].collation.as_deref());
        collation_oid(key.ty, given)
    });
    vector(Type::OID, collations)
}

/// The OID of the operator class that a key names, or else of its type's default one.
fn operator_class_oid(method: &str, name: Option<&Name>, ty: Type) -> u32 {
    operator_class::classes_of(method)
        .find(|class| name.is_some_and(|name| name == class.name))
        .or_else(|| operator_class::default_class(method, ty))
        .map_or(0, |class| class.oid)
}

fn pg_index(cx: &Context, builder: &mut RowBuilder, relation: &Relation) {
    let Some(index) = relation.index() else { return };
    let Some(table) = cx.catalog.find_relation(index.table) else { return };
    let oid = relation.oid;

    let keys = || index.keys.iter().map(|(key, _)| key);
    let included_numbers = index.included.iter().map(|position| position + 1);
    let classes = keys()
        .zip(&index.classes)
        .map(|(key, name)| operator_class_oid(&index.method, name.as_ref(), key.ty));
    let order_bits = index
        .keys
        .iter()
        .map(|(_, order)| i64::from(order.descending) + 2 * i64::from(order.nulls_first));
    let has_expressions = keys().any(|key| key_number(key) == 0);
    // The index of a partitioned table is valid once every partition has its part of it.
    let is_valid = !table.is_partitioned()
        || cx.catalog.children(oid).count() == cx.catalog.children(table.oid).count();

    row!(
        builder,
        indexrelid = oid,
        indrelid = table.oid,
        indnatts = index.keys.len() + index.included.len(),
        indnkeyatts = index.keys.len(),
        indisunique = index.is_unique,
        indnullsnotdistinct = index.nulls_not_distinct,
        indisprimary = table.primary_index() == Some(oid),
        indisexclusion = !index.exclusions.is_empty(),
        indimmediate = table.key_of(oid).is_none_or(|key| !key.timing.deferrable),
        indisclustered = table.clustered_on == Some(oid),
        indisreplident = table.replica_index == Some(oid),
        indisvalid = is_valid,
        indisready = true,
        indislive = true,
        indkey = vector(Type::INT2, keys().map(key_number).chain(included_numbers)),
        indcollation = key_collations(table, keys()),
        indclass = vector(Type::OID, classes),
        indoption = vector(Type::INT2, order_bits),
        indexprs = has_expressions.then(|| Reference::IndexKeys.to(oid, 0)),
        indpred = index.predicate.as_ref().map(|_| Reference::IndexPredicate.to(oid, 0))
    );
}

fn pg_partitioned_table(cx: &Context, builder: &mut RowBuilder, table: &Relation) {
    let Some(Partitioning { strategy, keys }) = &table.partitioning else { return };
    let (letter, method) = match strategy {
        PartitionStrategy::List => ('l', "btree"),
        PartitionStrategy::Range => ('r', "btree"),
        PartitionStrategy::Hash => ('h', "hash"),
    };
    let default_partition =
        cx.catalog.children(table.oid).find(|child| matches!(child.bound, Some(Bound::Default)));
    let classes = keys.iter().map(|key| operator_class_oid(method, None, key.ty));
    let has_expressions = keys.iter().any(|key| key_number(key) == 0);

    row!(
        builder,
        partrelid = table.oid,
        partstrat = letter,
        partnatts = keys.len(),
        partdefid = default_partition.map_or(Oid(0), |child| child.oid),
        partattrs = vector(Type::INT2, keys.iter().map(key_number)),
        partclass = vector(Type::OID, classes),
        partcollation = key_collations(table, keys.iter()),
        partexprs = has_expressions.then(|| Reference::PartitionKeys.to(table.oid, 0))
    );
}
