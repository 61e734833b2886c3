//! The columns of relations, and their defaults.

use std::borrow::Cow;

use super::row_builder::{RowBuilder, acl, array_or_null, more, row};
use super::types::{Layout, collation_oid};
use super::{Lifetime, Source};
use crate::catalog::deparse::Reference;
use crate::catalog::{Catalog, Column, Generation, Name, Relation, RelationKind, class};
use crate::executor::Context;
use crate::types::{Field, Type};

pub const SOURCES: &[Source] = &[
    Source::per_relation(&["pg_attribute"], Lifetime::Catalog, pg_attribute),
    Source::per_relation(&["pg_attrdef"], Lifetime::Catalog, pg_attrdef),
];

/// The names, types and numbers of the columns that every table has in PostgreSQL.
const SYSTEM_COLUMNS: [(&str, Type, i64); 6] = [
    ("tableoid", Type::OID, -6),
    ("cmax", Type::CID, -5),
    ("xmax", Type::XID, -4),
    ("cmin", Type::CID, -3),
    ("xmin", Type::XID, -2),
    ("ctid", Type::TID, -1),
];

/// The columns that a relation shows. An index has one for each key and each included column.
pub fn columns_of<'a>(catalog: &Catalog, relation: &'a Relation) -> Cow<'a, [Column]> {
    let Some(index) = relation.index() else { return Cow::Borrowed(&relation.columns) };
    let Some(table) = catalog.find_relation(index.table) else {
        return Cow::Borrowed(&relation.columns);
    };

    let keys = index.keys.iter().map(|(key, _)| key.clone());
    let included = index.included.iter().map(|&position| table.column_expr(position));
    let mut columns = Vec::new();
    for key in keys.chain(included) {
        let table_column = key.as_column().map(|id| &table.columns[id.index()]);
        let stem = match (table_column, key.callee()) {
            (Some(column), _) => column.field.name.as_str(),
            (None, Some(function)) if !function.is_operator() => function.name.as_str(),
            _ => "expr",
        };
        let field = Field { name: unused_name(stem, &columns), ty: key.ty, typmod: key.typmod };
        let collation = table_column.and_then(|column| column.collation.clone());
        columns.push(Column { collation, ..Column::new(field) });
    }
    Cow::Owned(columns)
}

/// The first of `stem`, `stem1`, `stem2` and so on that none of the columns has.
fn unused_name(stem: &str, columns: &[Column]) -> Name {
    let mut name = Name::from(stem);
    let mut number = 0;
    while columns.iter().any(|column| column.field.name == name) {
        number += 1;
        name = format!("{stem}{number}").into();
    }
    name
}

/// Whether a column has a row in `pg_attrdef`. The default of an identity column is not shown.
pub fn has_default(column: &Column) -> bool {
    column.default.is_some() && !matches!(column.generation, Generation::Identity { .. })
}

fn pg_attribute(cx: &Context, builder: &mut RowBuilder, relation: &Relation) {
    if relation.is_stored() || matches!(relation.kind, RelationKind::System { is_view: false }) {
        for (name, ty, number) in SYSTEM_COLUMNS {
            start_attribute(builder, relation, name, ty, number);
        }
    }

    let mut parents = Vec::new();
    if relation.is_table() {
        parents.extend(relation.parents.iter().filter_map(|&oid| cx.catalog.find_relation(oid)));
    }
    for (column, number) in columns_of(&cx.catalog, relation).iter().zip(1..) {
        let Field { name, ty, typmod } = &column.field;
        start_attribute(builder, relation, name, *ty, number);
        more!(builder, attnotnull = column.is_not_null || relation.sequence().is_some());
        if column.is_dropped {
            more!(
                builder,
                attname = format!("........pg.dropped.{number}........"),
                atttypid = 0,
                attisdropped = true
            );
            continue;
        }

        let grants = (!column.grants.is_empty()).then_some(&column.grants[..]);
        // `attmissingval` is an array of one item, which cannot itself be an array.
        let missing = if ty.element().is_none() { column.missing.non_null() } else { None };
        more!(
            builder,
            attstattarget = -1,
            atttypmod = *typmod,
            attndims = i64::from(ty.arrayed().is_some()),
            atthasdef = has_default(column),
            attislocal = column.is_local,
            attinhcount = parents.iter().filter(|table| table.find_column(name).is_some()).count(),
            attcollation = collation_oid(*ty, column.collation.as_deref()),
            attacl = acl(&cx.catalog, grants),
            atthasmissing = !column.missing.is_null(),
            attmissingval = array_or_null(*ty, missing.cloned())
        );
        match column.generation {
            Generation::Plain => {}
            Generation::Identity { always: true } => more!(builder, attidentity = 'a'),
            Generation::Identity { always: false } => more!(builder, attidentity = 'd'),
            Generation::Stored => more!(builder, attgenerated = 's'),
        }
    }
}

/// Adds a row of `pg_attribute` that is complete for a system column.
fn start_attribute(
    builder: &mut RowBuilder,
    relation: &Relation,
    name: &str,
    ty: Type,
    number: i64,
) {
    let layout = Layout::of(ty);
    row!(
        builder,
        attrelid = relation.oid,
        attname = name,
        atttypid = ty,
        attnum = number,
        attlen = layout.length,
        attbyval = layout.is_by_value(),
        attalign = layout.alignment,
        attstorage = layout.storage,
        attcacheoff = -1,
        atttypmod = -1,
        attislocal = true,
        attnotnull = true
    );
}

fn pg_attrdef(_: &Context, builder: &mut RowBuilder, table: &Relation) {
    for (position, _) in table.live_columns().filter(|(_, column)| has_default(column)) {
        row!(
            builder,
            oid = class::default_of(table.oid, position),
            adrelid = table.oid,
            adnum = position + 1,
            adbin = Reference::Default.to(table.oid, position as u32)
        );
    }
}
