//! Schemas and relations, with their columns, indexes and partitions.

use std::borrow::Cow;

use super::row_builder::{RowBuilder, acl, assignments, more, row, some_array, vector};
use super::{Lifetime, Source, types};
use crate::catalog::deparse::Reference;
use crate::catalog::{
    Bound, Catalog, Column, Constraint, ConstraintKind, Expr, Generation, INDEX_METHODS, Name,
    Partitioning, Relation, RelationKind, class, operator_class,
};
use crate::error::Result;
use crate::executor::Context;
use crate::types::{Field, Oid, Type, Value};

pub const SOURCES: &[Source] = &[
    ("pg_namespace", Lifetime::Catalog, |cx, builder| {
        cx.catalog.schemas().for_each(|schema| row!(builder, oid: schema.oid, nspname: &schema.name, nspowner: schema.access.owner, nspacl: acl(&cx.catalog, schema.access.grants.as_deref())));
        Ok(())
    }),
    ("pg_class", Lifetime::Catalog, |cx, builder| each_relation(cx, builder, class)),
    ("pg_attribute", Lifetime::Catalog, |cx, builder| each_relation(cx, builder, attributes)),
    ("pg_attrdef", Lifetime::Catalog, |cx, builder| each_relation(cx, builder, defaults)),
    ("pg_index", Lifetime::Catalog, |cx, builder| each_relation(cx, builder, index)),
    ("pg_inherits", Lifetime::Catalog, |cx, builder| each_relation(cx, builder, parents)),
    ("pg_partitioned_table", Lifetime::Catalog, |cx, builder| {
        each_relation(cx, builder, partitioning)
    }),
    ("pg_sequence", Lifetime::Catalog, |cx, builder| each_relation(cx, builder, sequence)),
    ("pg_rewrite", Lifetime::Catalog, |cx, builder| each_relation(cx, builder, rule)),
];

pub const HEAP: u32 = 2;
const SHARED_CATALOGS: [u32; 11] =
    [1213, 1214, 1260, 1261, 1262, 2396, 2964, 3592, 6000, 6100, 6243];

pub fn each_relation(
    cx: &Context,
    builder: &mut RowBuilder,
    fill: impl Fn(&Context, &mut RowBuilder, &Relation),
) -> Result<()> {
    cx.catalog
        .relations()
        .try_for_each(|relation| cx.txn.interrupt().check().map(|()| fill(cx, builder, relation)))
}

/// In PostgreSQL, triggers enforce foreign keys, and clients look for those only where this is set.
pub fn has_triggers(catalog: &Catalog, table: &Relation) -> bool {
    let is_referenced = |oid| catalog.referencing(oid).next().is_some();
    !table.triggers.is_empty()
        || table
            .constraints
            .iter()
            .any(|own| own.timing.deferrable || matches!(own.kind, ConstraintKind::ForeignKey(_)))
        || is_referenced(table.oid)
        || catalog.ancestors(table).any(|above| is_referenced(above.oid))
}

fn class(cx: &Context, builder: &mut RowBuilder, relation: &Relation) {
    let (catalog, kind) = (&cx.catalog, relation.kind_letter(&cx.catalog));
    let method = relation
        .index()
        .and_then(|index| INDEX_METHODS.iter().find(|(_, name)| *name == index.method))
        .map_or(if matches!(kind, 'r' | 'm') { HEAP } else { 0 }, |(oid, _)| *oid);
    row!(builder, oid: relation.oid, relname: &relation.name, relnamespace: relation.schema, reltype: relation.row_type.map_or(0, |ty| ty.0), relowner: relation.access.owner, relam: method);
    more!(builder, relkind: kind, relfilenode: if matches!(kind, 'r' | 'm' | 'i' | 'S') { relation.file } else { 0 }, relisshared: SHARED_CATALOGS.contains(&relation.oid.0));
    more!(builder, relpersistence: ['p', 'u', 't'][relation.persistence as usize], relnatts: columns_of(catalog, relation).len());
    more!(builder, relhasindex: catalog.indexes(relation.oid).next().is_some(), relhasrules: matches!(kind, 'v' | 'm'), relhastriggers: has_triggers(catalog, relation));
    more!(builder, relchecks: relation.constraints.iter().filter_map(Constraint::condition).count(), relhassubclass: catalog.children(relation.oid).next().is_some());
    more!(builder, relrowsecurity: relation.has_row_security, relforcerowsecurity: relation.forces_policies);
    more!(builder, relispopulated: !matches!(relation.kind, RelationKind::MaterializedView { is_populated: false, .. }));
    more!(builder, relreplident: if relation.is_stored() { char::from(relation.replica_identity) } else { 'n' });
    more!(builder, relispartition: relation.bound.is_some() || relation.index().is_some() && !relation.parents.is_empty());
    more!(builder, relacl: acl(catalog, relation.access.grants.as_deref().filter(|_| kind != 'c')), relpartbound: relation.bound.as_ref().map(|_| Reference::Bound.to(relation.oid, 0)));
    more!(builder, reloptions: assignments(relation.options.iter().map(|(name, value)| (name.as_str(), value.as_str()))));
}

/// `reltuples` or `relpages`.
pub fn estimate(column: &str, oid: Oid, cx: &Context) -> Option<Value> {
    let tree = || {
        cx.catalog
            .find_relation(oid)
            .filter(|relation| relation.is_stored() || relation.index().is_some())
            .map(|relation| cx.catalog.tree(relation))
    };
    match column {
        "reltuples" => {
            Some(tree().map_or(-1.0, |tree| f64::from(cx.txn.size_of(tree) as f32)).into())
        }
        "relpages" => Some(
            (tree().map_or(0, |tree| cx.txn.engine.store.tree(tree).size_bytes().div_ceil(8192))
                as i64)
                .into(),
        ),
        _ => None,
    }
}

/// An index has one for each key and each included column.
fn columns_of<'a>(catalog: &Catalog, relation: &'a Relation) -> Cow<'a, [Column]> {
    let Some((index, table)) =
        relation.index().and_then(|index| Some((index, catalog.find_relation(index.table)?)))
    else {
        return relation.columns.as_slice().into();
    };
    let mut columns: Vec<Column> = Vec::new();
    for key in index
        .keys
        .iter()
        .map(|(key, _)| key.clone())
        .chain(index.included.iter().map(|&position| table.column_expr(position)))
    {
        let own = key.as_column().map(|id| &table.columns[id.index()]);
        let stem = own
            .map(|column| &column.field.name)
            .or(key.callee().filter(|callee| !callee.is_operator()).map(|callee| &callee.name))
            .map_or("expr", Name::as_str);
        let numbered = |number: u32| {
            Name::from(if number == 0 { stem.to_owned() } else { format!("{stem}{number}") })
        };
        let name = (0..)
            .map(numbered)
            .find(|name| columns.iter().all(|other| other.field.name != *name))
            .unwrap_or_default();
        columns.push(Column {
            collation: own.and_then(|column| column.collation.clone()),
            ..Column::new(Field { name, ty: key.ty, typmod: key.typmod })
        });
    }
    columns.into()
}

pub fn has_default(column: &Column) -> bool {
    column.default.is_some() && !matches!(column.generation, Generation::Identity { .. })
}

fn attributes(cx: &Context, builder: &mut RowBuilder, relation: &Relation) {
    let add = |builder: &mut RowBuilder, name: &str, ty: Type, number: i64| {
        let (length, alignment, storage) = types::layout(ty);
        row!(builder, attrelid: relation.oid, attname: name, atttypid: ty, attnum: number, attlen: length, attbyval: matches!(length, 1 | 2 | 4 | 8), attalign: alignment, attstorage: storage);
        more!(builder, attcacheoff: -1, atttypmod: -1, attislocal: true, attnotnull: true);
    };
    let has_rows =
        relation.is_stored() || matches!(relation.kind, RelationKind::System { is_view: false });
    for (name, ty, number) in [
        ("tableoid", Type::OID, -6),
        ("cmax", Type::CID, -5),
        ("xmax", Type::XID, -4),
        ("cmin", Type::CID, -3),
        ("xmin", Type::XID, -2),
        ("ctid", Type::TID, -1),
    ]
    .into_iter()
    .filter(|_| has_rows)
    {
        add(builder, name, ty, number);
    }
    let parents: Vec<_> = relation
        .parents
        .iter()
        .filter(|_| relation.is_table())
        .filter_map(|&parent| cx.catalog.find_relation(parent))
        .collect();
    for (column, number) in columns_of(&cx.catalog, relation).iter().zip(1..) {
        let Field { name, ty, typmod } = &column.field;
        add(builder, name, *ty, number);
        more!(builder, attnotnull: column.is_not_null || relation.sequence().is_some());
        if column.is_dropped {
            more!(builder, attname: format!("........pg.dropped.{number}........"), atttypid: 0, attisdropped: true);
            continue;
        }
        more!(builder, attstattarget: -1, atttypmod: *typmod, attndims: i64::from(ty.arrayed().is_some()), atthasdef: has_default(column), attislocal: column.is_local);
        more!(builder, attinhcount: parents.iter().filter(|parent| parent.find_column(name).is_some()).count(), attcollation: types::collation(*ty, column.collation.as_deref()));
        more!(builder, attacl: acl(&cx.catalog, Some(&column.grants[..]).filter(|grants| !grants.is_empty())), atthasmissing: !column.missing.is_null());
        more!(builder, attmissingval: some_array(*ty, column.missing.non_null().filter(|_| ty.element().is_none()).cloned()));
        match column.generation {
            Generation::Plain => {}
            Generation::Identity { always } => {
                more!(builder, attidentity: if always { 'a' } else { 'd' })
            }
            Generation::Stored => more!(builder, attgenerated: 's'),
        }
    }
}

fn defaults(_: &Context, builder: &mut RowBuilder, table: &Relation) {
    for (position, _) in table.live_columns().filter(|(_, column)| has_default(column)) {
        row!(builder, oid: class::default_of(table.oid, position), adrelid: table.oid, adnum: position + 1, adbin: Reference::Default.to(table.oid, position as u32));
    }
}

/// The number of a key's column, or zero for an expression.
pub fn key_number(key: &Expr) -> usize {
    key.as_column().filter(|_| key.args.is_empty()).map_or(0, |id| id.index() + 1)
}

fn key_collations<'a>(table: &Relation, keys: impl Iterator<Item = &'a Expr>) -> Value {
    vector(
        Type::OID,
        keys.map(|key| {
            types::collation(
                key.ty,
                key.as_column().and_then(|id| table.columns[id.index()].collation.as_deref()),
            )
        }),
    )
}

fn operator_class(method: &str, name: Option<&Name>, ty: Type) -> u32 {
    operator_class::classes_of(method)
        .find(|class| name.is_some_and(|name| name == class.name))
        .or_else(|| operator_class::default_class(method, ty))
        .map_or(0, |class| class.oid)
}

fn index(cx: &Context, builder: &mut RowBuilder, relation: &Relation) {
    let Some((index, table)) =
        relation.index().and_then(|index| Some((index, cx.catalog.find_relation(index.table)?)))
    else {
        return;
    };
    let (oid, keys) = (relation.oid, || index.keys.iter().map(|(key, _)| key));
    row!(builder, indexrelid: oid, indrelid: table.oid, indnatts: index.keys.len() + index.included.len(), indnkeyatts: index.keys.len(), indisunique: index.is_unique);
    more!(builder, indnullsnotdistinct: index.nulls_not_distinct, indisprimary: table.primary_index() == Some(oid), indisexclusion: !index.exclusions.is_empty());
    more!(builder, indimmediate: table.key_of(oid).is_none_or(|key| !key.timing.deferrable), indisclustered: table.clustered_on == Some(oid), indisreplident: table.replica_index == Some(oid));
    more!(builder, indisvalid: !table.is_partitioned() || cx.catalog.children(oid).count() == cx.catalog.children(table.oid).count(), indisready: true, indislive: true);
    more!(builder, indkey: vector(Type::INT2, keys().map(key_number).chain(index.included.iter().map(|position| position + 1))), indcollation: key_collations(table, keys()));
    more!(builder, indclass: vector(Type::OID, keys().zip(&index.classes).map(|(key, name)| operator_class(&index.method, name.as_ref(), key.ty))));
    more!(builder, indoption: vector(Type::INT2, index.keys.iter().map(|(_, order)| i64::from(order.descending) + 2 * i64::from(order.nulls_first))));
    more!(builder, indexprs: keys().any(|key| key_number(key) == 0).then(|| Reference::IndexKeys.to(oid, 0)), indpred: index.predicate.as_ref().map(|_| Reference::IndexPredicate.to(oid, 0)));
}

fn parents(_: &Context, builder: &mut RowBuilder, relation: &Relation) {
    relation
        .parents
        .iter()
        .zip(1..)
        .for_each(|(&parent, number)| row!(builder, inhrelid: relation.oid, inhparent: parent, inhseqno: number));
}

fn partitioning(cx: &Context, builder: &mut RowBuilder, table: &Relation) {
    let Some(Partitioning { strategy, keys }) = &table.partitioning else { return };
    let (letter, default) = (
        ['l', 'r', 'h'][*strategy as usize],
        cx.catalog.children(table.oid).find(|child| matches!(child.bound, Some(Bound::Default))),
    );
    row!(builder, partrelid: table.oid, partstrat: letter, partnatts: keys.len(), partdefid: default.map_or(Oid(0), |child| child.oid), partattrs: vector(Type::INT2, keys.iter().map(key_number)));
    more!(builder, partclass: vector(Type::OID, keys.iter().map(|key| operator_class(if letter == 'h' { "hash" } else { "btree" }, None, key.ty))), partcollation: key_collations(table, keys.iter()));
    more!(builder, partexprs: keys.iter().any(|key| key_number(key) == 0).then(|| Reference::PartitionKeys.to(table.oid, 0)));
}

fn sequence(_: &Context, builder: &mut RowBuilder, relation: &Relation) {
    if let Some(own) = relation.sequence() {
        row!(builder, seqrelid: relation.oid, seqtypid: own.ty, seqstart: own.start, seqincrement: own.increment, seqmax: own.most, seqmin: own.least, seqcache: own.cache, seqcycle: own.cycles);
    }
}

fn rule(_: &Context, builder: &mut RowBuilder, view: &Relation) {
    if view.query().is_some() {
        row!(builder, oid: class::rule_of(view.oid), rulename: "_RETURN", ev_class: view.oid, ev_type: '1', ev_enabled: 'O', is_instead: true, ev_qual: "<>", ev_action: Reference::Body.to(view.oid, 0));
    }
}
