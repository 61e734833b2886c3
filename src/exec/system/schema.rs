//! The catalogs that describe databases, schemas, relations and types.

use super::{NULL, Rows, SystemRelation, letter, row};
use crate::catalog::{self, ConstraintKind, Generation, PG_CATALOG, Relation, RelationKind, SUPERUSER};
use crate::error::Result;
use crate::exec::Context;
use crate::types::{Oid, Type, Value, builtin_types};

const HEAP: u32 = 2;
const BTREE: u32 = 403;
const UTF8: i64 = 6;
const DEFAULT_TABLESPACE: u32 = 1663;
const DEFAULT_COLLATION: u32 = 100;

pub static RELATIONS: &[SystemRelation] = &[
    SystemRelation {
        oid: 1262,
        name: "pg_database",
        columns: "oid oid, datname name, datdba oid, encoding int4, datlocprovider char, datistemplate bool,
            datallowconn bool, datconnlimit int4, dattablespace oid, datcollate text, datctype text, daticulocale text,
            datacl _text",
        rows: |cx| {
            let describe = |database: catalog::Database| {
                row![
                    database.oid,
                    database.name,
                    SUPERUSER,
                    UTF8,
                    letter(b'c'),
                    false,
                    true,
                    -1,
                    DEFAULT_TABLESPACE,
                    "C.UTF-8",
                    "C.UTF-8",
                    NULL,
                    NULL
                ]
            };
            Ok(catalog::databases(&cx.txn)?.into_iter().map(describe).collect())
        },
    },
    SystemRelation {
        oid: 2615,
        name: "pg_namespace",
        columns: "oid oid, nspname name, nspowner oid, nspacl _text",
        rows: |cx| {
            Ok(cx.catalog.schemas().map(|schema| row![schema.oid, schema.name.clone(), SUPERUSER, NULL]).collect())
        },
    },
    SystemRelation {
        oid: 2601,
        name: "pg_am",
        columns: "oid oid, amname name, amtype char",
        rows: |_| Ok(vec![row![HEAP, "heap", letter(b't')], row![BTREE, "btree", letter(b'i')]]),
    },
    SystemRelation {
        oid: 1259,
        name: "pg_class",
        columns: "oid oid, relname name, relnamespace oid, reltype oid, reloftype oid, relowner oid, relam oid,
            relfilenode oid, reltablespace oid, reltuples float4, reltoastrelid oid, relhasindex bool,
            relpersistence char, relkind char, relnatts int2, relchecks int2, relhasrules bool, relhastriggers bool,
            relhassubclass bool, relrowsecurity bool, relforcerowsecurity bool, relispopulated bool,
            relispartition bool, relacl _text, reloptions _text",
        rows: |cx| Ok(cx.catalog.relations().map(|relation| class(cx, relation)).collect()),
    },
    SystemRelation {
        oid: 1249,
        name: "pg_attribute",
        columns: "attrelid oid, attname name, atttypid oid, attlen int2, attnum int2, attndims int4, atttypmod int4,
            attnotnull bool, atthasdef bool, attidentity char, attgenerated char, attisdropped bool, attislocal bool,
            attinhcount int4, attcollation oid",
        rows: |cx| Ok(cx.catalog.relations().flat_map(|relation| attributes(relation)).collect()),
    },
    SystemRelation {
        oid: 1247,
        name: "pg_type",
        columns: "oid oid, typname name, typnamespace oid, typowner oid, typlen int2, typtype char, typcategory char,
            typispreferred bool, typisdefined bool, typdelim char, typrelid oid, typelem oid, typarray oid,
            typnotnull bool, typbasetype oid, typtypmod int4, typndims int4, typcollation oid, typdefault text",
        rows: types,
    },
];

fn class(cx: &Context, relation: &Relation) -> Vec<Value> {
    let (kind, method) = match relation.kind {
        RelationKind::Table { .. } | RelationKind::System { is_view: false } => (b'r', HEAP),
        RelationKind::Index(_) => (b'i', BTREE),
        RelationKind::MaterializedView { .. } => (b'm', HEAP),
        RelationKind::Composite => (b'c', 0),
        RelationKind::Sequence(_) => (b'S', 0),
        RelationKind::View(_) | RelationKind::System { is_view: true } => (b'v', 0),
    };
    let rows = if relation.is_table() { cx.txn.size_of(cx.catalog.tree(relation)) as f32 } else { -1.0 };
    let checks =
        relation.constraints.iter().filter(|constraint| matches!(constraint.kind, ConstraintKind::Check(_))).count();
    row![
        relation.oid,
        relation.name.clone(),
        relation.schema,
        relation.row_type.map_or(0, |ty| ty.0),
        0,
        SUPERUSER,
        method,
        relation.file,
        0,
        f64::from(rows),
        0,
        cx.catalog.indexes(relation.oid).next().is_some(),
        letter(b"put"[relation.persistence as usize]),
        letter(kind),
        relation.columns.len(),
        checks,
        kind == b'v',
        false,
        false,
        false,
        false,
        true,
        false,
        NULL,
        NULL
    ]
}

fn collation(ty: Type) -> u32 {
    if ty.is_collatable() { DEFAULT_COLLATION } else { 0 }
}

fn attributes(relation: &Relation) -> impl Iterator<Item = Vec<Value>> {
    relation.columns.iter().zip(1..).map(|(column, number): (_, i64)| {
        let (field, ty) = (&column.field, column.field.ty);
        let name =
            if column.is_dropped { format!("........pg.dropped.{number}........").into() } else { field.name.clone() };
        let (identity, generated) = match column.generation {
            Generation::Plain => (0, 0),
            Generation::Identity { always } => (if always { b'a' } else { b'd' }, 0),
            Generation::Stored => (0, b's'),
        };
        row![
            relation.oid,
            name,
            if column.is_dropped { 0 } else { ty.0 },
            i64::from(ty.info().length),
            number,
            i64::from(ty.element().is_some()),
            field.modifier,
            column.is_not_null,
            column.default.is_some() && identity == 0,
            letter(identity),
            letter(generated),
            column.is_dropped,
            true,
            0,
            collation(ty)
        ]
    })
}

fn types(cx: &mut Context) -> Result<Rows> {
    let builtin = builtin_types().iter().map(|info| (info.ty, info.name, PG_CATALOG, Oid(0)));
    let of_rows = cx
        .catalog
        .relations()
        .filter_map(|relation| Some((relation.row_type?, relation.name.as_str(), relation.schema, relation.oid)));
    let describe = |ty: Type, name: String, schema: Oid, relation: Oid| {
        let category = ty.category() as u8;
        let kind = match category {
            b'C' => b'c',
            b'P' | b'X' => b'p',
            _ => b'b',
        };
        let [element, array] = [ty.element(), ty.array()].map(|other| other.map_or(0, |other| other.0));
        row![
            ty.0,
            name,
            schema,
            SUPERUSER,
            i64::from(ty.info().length),
            letter(kind),
            letter(category),
            ty.info().is_preferred,
            true,
            letter(b','),
            relation,
            element,
            array,
            false,
            0,
            -1,
            0,
            collation(ty),
            NULL
        ]
    };
    let with_array = |(ty, name, schema, relation): (Type, &str, Oid, Oid)| {
        [describe(ty, name.to_owned(), schema, relation)]
            .into_iter()
            .chain(ty.array().map(|array| describe(array, format!("_{name}"), schema, Oid(0))))
    };
    Ok(builtin.chain(of_rows).flat_map(with_array).collect())
}
