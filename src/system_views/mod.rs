//! The relations of `pg_catalog` and `information_schema`, which clients query to learn the schema
//! and what the server is doing.
//!
//! None of them is stored. Each is an entry in the catalog with PostgreSQL's OID and columns (see
//! [`definitions`]), and a scan of it asks this module for its rows. Joins, filters and sorts are
//! left to the ordinary planner and executor.
//!
//! # Sources
//!
//! A [`Source`] is a function that computes the rows of a *family*: one relation, or several that
//! show the same things in different columns, as `pg_stat_activity` and `pg_stat_ssl` do. It gives
//! values by the names of their columns:
//!
//! ```text
//! row!(builder, pid = backend.pid, state = activity.state, ssl = tls.is_some());
//! ```
//!
//! A scan of `pg_stat_activity` keeps `pid` and `state` of that row, and a scan of `pg_stat_ssl`
//! keeps `pid` and `ssl`. A name that no relation of the family has is refused; [`row_builder`]
//! says how. A relation that has no source is empty.
//!
//! # Caching
//!
//! Clients send many catalog queries, and most look up one OID or name. So the rows of a relation
//! are kept for all sessions, for as long as the source's [`Lifetime`] allows, with a hash index
//! for each column that has been searched. The exceptions are `reltuples` and `relpages` of
//! `pg_class`, which change while the catalog stays, and so are computed when they are read.
//!
//! # Files
//!
//! | File | Relations |
//! |---|---|
//! | `classes`, `attributes`, `indexes` | schemas and relations; columns; indexes, partitions |
//! | `constraints` | constraints, triggers and policies |
//! | `types` | types, casts, collations and operator classes |
//! | `routines` | functions, operators, languages and extensions |
//! | `roles` | roles, databases and their settings |
//! | `dependencies` | `pg_depend` and comments |
//! | `views` | `pg_tables` and the other views that put the catalog into words |
//! | `environment` | the session's settings, cursors and prepared statements; time zones |
//! | `activity`, `pg_stat` | what is going on now; how much work has been done |
//! | `information_schema/` | the SQL standard's views |

use std::sync::Arc;

use row_builder::RowBuilder;

use crate::catalog::{NameResolver, Relation, Sequence, class};
use crate::error::Result;
use crate::executor::Context;
use crate::executor::handlers::SystemViewHandler;
use crate::instance::{SystemRows, SystemRowsKey};
use crate::types::Value;

mod activity;
mod attributes;
mod classes;
mod constraints;
mod definitions;
mod dependencies;
mod environment;
mod indexes;
mod information_schema;
mod pg_stat;
mod roles;
mod routines;
mod row_builder;
#[cfg(test)]
mod tests;
mod types;
mod views;

pub use constraints::command_of;
pub use definitions::relations;

/// How the rows of a family of relations are computed.
struct Source {
    family: &'static [&'static str],
    lifetime: Lifetime,
    fill: Fill,
}

/// How long computed rows stay true.
#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    /// Until the catalog changes.
    Catalog,
    /// Until the catalog changes, and only for sessions with the same user, temporary schema,
    /// search path and styles of output.
    Session,
    /// Only for the scan that asked for them.
    Moment,
}

enum Fill {
    /// Adds all the rows.
    Whole(fn(&mut Context, &mut RowBuilder) -> Result<()>),
    /// Adds the rows that describe one relation. It is called for each relation of the database.
    PerRelation(fn(&Context, &mut RowBuilder, &Relation)),
}

impl Source {
    const fn new(
        family: &'static [&'static str],
        lifetime: Lifetime,
        fill: fn(&mut Context, &mut RowBuilder) -> Result<()>,
    ) -> Self {
        Self { family, lifetime, fill: Fill::Whole(fill) }
    }

    const fn per_relation(
        family: &'static [&'static str],
        lifetime: Lifetime,
        fill: fn(&Context, &mut RowBuilder, &Relation),
    ) -> Self {
        Self { family, lifetime, fill: Fill::PerRelation(fill) }
    }
}

fn sources() -> impl Iterator<Item = &'static Source> {
    const OF_EACH_FILE: &[&[Source]] = &[
        activity::SOURCES,
        attributes::SOURCES,
        classes::SOURCES,
        constraints::SOURCES,
        dependencies::SOURCES,
        environment::SOURCES,
        indexes::SOURCES,
        information_schema::columns::SOURCES,
        information_schema::constraints::SOURCES,
        information_schema::objects::SOURCES,
        information_schema::privileges::SOURCES,
        pg_stat::SOURCES,
        roles::SOURCES,
        routines::SOURCES,
        types::SOURCES,
        views::SOURCES,
    ];
    OF_EACH_FILE.iter().copied().flatten()
}

/// Calls `fill` for each relation of the database. There may be very many, so it can be cancelled.
fn each_relation(
    cx: &Context,
    builder: &mut RowBuilder,
    fill: fn(&Context, &mut RowBuilder, &Relation),
) -> Result<()> {
    for relation in cx.catalog.relations() {
        cx.txn.interrupt().check()?;
        fill(cx, builder, relation);
    }
    Ok(())
}

/// The rows of a system relation, from the cache if they are still true.
fn system_rows(cx: &mut Context, relation: &Arc<Relation>) -> Result<Arc<SystemRows>> {
    let Some(source) = sources().find(|source| source.family.contains(&relation.name.as_str()))
    else {
        return Ok(Arc::new(SystemRows::new(Vec::new(), relation.columns.len())));
    };
    let key = cache_key(cx, source.lifetime);
    if let Some(rows) = cx.instance.system_rows.get(relation.oid, &key) {
        return Ok(rows);
    }

    let database = cx.backend.database.name.clone();
    let mut builder = RowBuilder::new(relation.clone(), source.family, database);
    match source.fill {
        Fill::Whole(fill) => fill(cx, &mut builder)?,
        Fill::PerRelation(fill) => each_relation(cx, &mut builder, fill)?,
    }
    let rows = builder.finish()?;

    if source.lifetime != Lifetime::Moment {
        cx.instance.system_rows.insert(relation.oid, key, rows.clone());
    }
    Ok(rows)
}

/// All that rows of this lifetime depend on.
fn cache_key(cx: &Context, lifetime: Lifetime) -> SystemRowsKey {
    let session = (lifetime == Lifetime::Session).then(|| {
        let temporary_schema = cx.search_path().find_schema("pg_temp").unwrap_or_default();
        let styles = ["DateStyle", "TimeZone", "IntervalStyle"]
            .map(|name| cx.settings.find(name).unwrap_or_default())
            .concat();
        (cx.user(), temporary_schema, cx.settings.search_path.clone(), styles)
    });
    (cx.database(), cx.catalog.version, session)
}

/// The one row that a SELECT from a sequence gives.
fn sequence_row(
    cx: &mut Context,
    relation: &Arc<Relation>,
    sequence: &Sequence,
) -> Result<Arc<SystemRows>> {
    let state = cx.instance.counters.state(&mut cx.txn, cx.catalog.tree(relation), sequence)?;
    let mut builder = RowBuilder::new(relation.clone(), &[], cx.backend.database.name.clone());
    builder.start_row();
    builder.set("last_value", state.last.into());
    builder.set("log_cnt", 0.into());
    builder.set("is_called", state.is_called.into());
    builder.finish()
}

/// Plugs this module into the executor.
pub struct Handler;

impl SystemViewHandler for Handler {
    fn rows(&self, cx: &mut Context, relation: &Arc<Relation>) -> Result<Arc<SystemRows>> {
        match relation.sequence() {
            Some(sequence) => sequence_row(cx, relation, sequence),
            None => system_rows(cx, relation),
        }
    }

    fn live_value(
        &self,
        cx: &Context,
        relation: &Relation,
        position: usize,
        row: &[Value],
    ) -> Option<Value> {
        if relation.oid != class::RELATION {
            return None;
        }
        classes::size_estimate(cx, &relation.columns.get(position)?.field.name, row[0].oid())
    }
}
