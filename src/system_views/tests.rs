//! That wrong names of relations and columns are refused.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::definitions::{is_column_name, relations};
use super::row_builder::{RowBuilder, row};
use super::sources;
use crate::error::SqlState;
use crate::types::Value;

fn builder_of(name: &str) -> RowBuilder {
    let relation = relations().find(|relation| relation.name == name).unwrap();
    let source = sources().find(|source| source.family.contains(&name)).unwrap();
    RowBuilder::new(Arc::new(relation), source.family, "postgres".into())
}

fn assert_refused(builder: RowBuilder, column: &str) {
    let error = builder.finish().err().expect("the column is refused");
    assert_eq!(error.code, SqlState::INTERNAL_ERROR);
    assert!(error.message.contains(column), "{}", error.message);
}

#[test]
fn each_name_in_a_family_is_a_relation_with_no_other_source() {
    let mut unclaimed: BTreeSet<_> = relations().map(|relation| relation.name).collect();
    for &name in sources().flat_map(|source| source.family) {
        assert!(unclaimed.remove(name), "{name}");
    }
}

#[test]
fn the_compile_time_check_knows_the_columns_and_nothing_else() {
    for relation in relations() {
        for column in &relation.columns {
            assert!(is_column_name(&column.field.name), "{}", column.field.name);
        }
    }
    for name in ["relnam", "relnames", "renlame", "pg_class", "int4", ""] {
        assert!(!is_column_name(name), "{name}");
    }
}

#[test]
fn a_column_of_another_relation_of_the_family_is_passed_over() {
    let mut builder = builder_of("pg_stat_gssapi");
    row!(builder, pid = 7, ssl = true);
    let rows = builder.finish().unwrap();
    assert_eq!(*rows.all[0], [7.into(), Value::Null, Value::Null, Value::Null]);
}

#[test]
fn a_column_from_outside_the_family_is_refused() {
    for name in ["pg_roles", "pg_namespace"] {
        let mut builder = builder_of(name);
        row!(builder, oid = 1, relname = "t");
        assert_refused(builder, "relname");
    }
}

#[test]
fn a_misspelt_name_is_refused_outside_the_macros_too() {
    let mut builder = builder_of("tables");
    builder.start_row();
    builder.set("table_typ", "VIEW".into());
    assert_refused(builder, "table_typ");

    let mut builder = builder_of("tables");
    builder.start_row();
    builder.identify("tabel", "public", "t");
    assert_refused(builder, "tabel_catalog");
}
