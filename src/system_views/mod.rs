//! The relations of `pg_catalog` and `information_schema`. Their rows are computed, and the
//! ordinary planner does the rest.
//!
//! `relations.txt` and `own_relations.txt` give the columns. Each file here fills one family of
//! relations, and one that none fills is empty. Rows that follow from the catalog alone are kept
//! until it changes, with a hash index for each column that has been searched.

use std::sync::Arc;

use row_builder::{RowBuilder, row};

use crate::catalog::{
    Access, Column, EVERYONE, Grant, INFORMATION_SCHEMA, NameResolver, PG_CATALOG, Privileges,
    Relation, RelationKind, SUPERUSER, class,
};
use crate::error::Result;
use crate::executor::Context;
use crate::executor::handlers::SystemViewHandler;
use crate::instance::SystemRows;
use crate::types::{Field, Oid, Type, Value};

mod activity;
mod classes;
mod constraints;
mod dependencies;
mod environment;
mod information_schema;
mod pg_stat;
mod roles;
mod routines;
mod row_builder;
mod types;
mod views;

pub use constraints::command_of;

type Fill = fn(&mut Context, &mut RowBuilder) -> Result<()>;

/// How long rows stay true.
#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Catalog,
    /// They also follow the user or the settings.
    Session,
    Moment,
}

type Source = (&'static str, Lifetime, Fill);

const FAMILIES: &[&[Source]] = &[
    activity::SOURCES,
    classes::SOURCES,
    constraints::SOURCES,
    dependencies::SOURCES,
    environment::SOURCES,
    roles::SOURCES,
    routines::SOURCES,
    information_schema::columns::SOURCES,
    information_schema::constraints::SOURCES,
    information_schema::objects::SOURCES,
    information_schema::privileges::SOURCES,
    pg_stat::SOURCES,
    types::SOURCES,
    views::SOURCES,
];

/// Only superusers may read these.
const PRIVATE: [&str; 13] = [
    "pg_authid",
    "pg_backend_memory_contexts",
    "pg_config",
    "pg_file_settings",
    "pg_hba_file_rules",
    "pg_ident_file_mappings",
    "pg_replication_origin_status",
    "pg_largeobject",
    "pg_shmem_allocations",
    "pg_shadow",
    "pg_statistic",
    "pg_statistic_ext_data",
    "pg_user_mapping",
];

pub fn relations() -> impl Iterator<Item = Relation> {
    include_str!("relations.txt").lines().chain(include_str!("own_relations.txt").lines()).map(
        |line| {
            let words: Vec<&str> = line.split(' ').collect();
            let (oid, schema) = (
                Oid(words[0].parse().expect("a line starts with an OID")),
                if words[1] == "s" { INFORMATION_SCHEMA } else { PG_CATALOG },
            );
            let mut relation = Relation::new(
                oid,
                schema,
                words[2].into(),
                RelationKind::System { is_view: words[1] != "r" },
                [],
            );
            for (name, ty) in words[3..].iter().filter_map(|column| column.split_once(':')) {
                let field = Field::new(
                    name,
                    Type::builtin(ty.trim_end_matches('!')).unwrap_or(Type::RECORD_ARRAY),
                );
                relation
                    .columns
                    .push(Column { is_not_null: ty.ends_with('!'), ..Column::new(field) });
            }
            let mut grants = Grant::defaults('r', SUPERUSER);
            grants.extend((!PRIVATE.contains(&words[2])).then_some(Grant {
                grantee: EVERYONE,
                held: Privileges::SELECT,
                ..grants[0]
            }));
            Relation {
                access: Access { owner: SUPERUSER, grants: Some(grants) },
                replica_identity: b'n',
                ..relation
            }
        },
    )
}

/// The rows of a system relation, or the one row of a sequence.
fn rows(relation: &Arc<Relation>, cx: &mut Context) -> Result<Arc<SystemRows>> {
    let mut builder = RowBuilder::new(relation.clone(), cx.backend.database.name.clone());
    if let Some(sequence) = relation.sequence() {
        let state = cx.instance.counters.state(&mut cx.txn, cx.catalog.tree(relation), sequence)?;
        row!(builder, last_value: state.last, log_cnt: 0, is_called: state.is_called);
    }
    let is_named = |source: &&Source| {
        relation.sequence().is_none() && source.0.split(' ').any(|name| name == relation.name)
    };
    let Some(&(_, lifetime, fill)) = FAMILIES.iter().copied().flatten().find(is_named) else {
        return Ok(builder.finish());
    };
    let styles = || {
        ["DateStyle", "TimeZone", "IntervalStyle"]
            .map(|name| cx.settings.find(name).unwrap_or_default())
            .concat()
    };
    let temporary = || cx.search_path().find_schema("pg_temp").unwrap_or_default();
    let key = (
        cx.database(),
        cx.catalog.version,
        (lifetime == Lifetime::Session)
            .then(|| (cx.user(), temporary(), cx.settings.search_path.clone(), styles())),
    );
    if let Some(rows) = cx.instance.system_rows.get(relation.oid, &key) {
        return Ok(rows);
    }
    let rows = fill(cx, &mut builder).map(|()| builder.finish())?;
    if lifetime != Lifetime::Moment {
        cx.instance.system_rows.insert(relation.oid, key, rows.clone());
    }
    Ok(rows)
}

/// A column that changes while the rest of its row stays, and so is computed when it is read.
fn live_value(relation: &Relation, position: usize, row: &[Value], cx: &Context) -> Option<Value> {
    (relation.oid == class::RELATION)
        .then(|| classes::estimate(&relation.columns.get(position)?.field.name, row[0].oid(), cx))?
}

/// Plugs this module into the executor.
pub struct Handler;

impl SystemViewHandler for Handler {
    fn rows(&self, cx: &mut Context, relation: &Arc<Relation>) -> Result<Arc<SystemRows>> {
        rows(relation, cx)
    }

    fn live_value(
        &self,
        cx: &Context,
        relation: &Relation,
        position: usize,
        row: &[Value],
    ) -> Option<Value> {
        live_value(relation, position, row, cx)
    }
}
