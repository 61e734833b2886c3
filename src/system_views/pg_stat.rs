//! The views of how much work has been done. What Hyrax does not count is null, and what it never
//! does is zero.

use foldhash::HashMap;

use super::row_builder::{RowBuilder, more, row};
use super::{Lifetime, Source};
use crate::catalog::Relation;
use crate::error::Result;
use crate::executor::Context;
use crate::instance::statistics::{Event, Tally};
use crate::plan::Planning;
use crate::types::{Numeric, Oid};

pub const SOURCES: &[Source] = &[
    (
        "pg_stat_all_tables pg_stat_user_tables pg_stat_sys_tables pg_statio_all_tables \
         pg_statio_user_tables pg_statio_sys_tables",
        Lifetime::Moment,
        |cx, builder| tables(cx, builder, &cx.instance.totals(cx.database()).relations),
    ),
    (
        "pg_stat_xact_all_tables pg_stat_xact_user_tables pg_stat_xact_sys_tables",
        Lifetime::Moment,
        |cx, builder| tables(cx, builder, &cx.backend.counts.of_transaction(cx.txn.id)),
    ),
    (
        "pg_stat_all_indexes pg_stat_user_indexes pg_statio_all_indexes pg_statio_user_indexes",
        Lifetime::Moment,
        indexes,
    ),
    ("pg_statio_all_sequences pg_statio_user_sequences", Lifetime::Catalog, |cx, builder| {
        cx.catalog
            .relations()
            .filter(|own| own.sequence().is_some())
            .for_each(|own| identify(cx, builder, own));
        Ok(())
    }),
    ("pg_stat_database pg_stat_database_conflicts", Lifetime::Moment, databases),
    ("pg_stat_bgwriter pg_stat_wal", Lifetime::Moment, |cx, builder| {
        let work = cx.txn.engine.store.work();
        row!(builder, checkpoints_timed: 0, checkpoints_req: work.checkpoints as i64, stats_reset: cx.instance.started_at, wal_fpi: 0, wal_buffers_full: 0);
        more!(builder, wal_records: work.log.records as i64, wal_bytes: Numeric::from(work.log.bytes as i64), wal_write: work.log.flushes as i64, wal_sync: work.log.flushes as i64);
        Ok(())
    }),
    ("pg_stats", Lifetime::Moment, samples),
];

fn identify(cx: &Context, builder: &mut RowBuilder, relation: &Relation) {
    row!(builder, relid: relation.oid, schemaname: cx.catalog.schema_name(relation.schema), relname: &relation.name);
}

fn sum<'a>(tallies: impl IntoIterator<Item = &'a Tally>, event: Event) -> i64 {
    tallies.into_iter().map(|tally| tally[event as usize] as i64).sum()
}

fn tables(cx: &Context, builder: &mut RowBuilder, tallies: &HashMap<Oid, Tally>) -> Result<()> {
    let excluded = if builder.name().contains("_user_") {
        Some(true)
    } else {
        builder.name().contains("_sys_").then_some(false)
    };
    for table in cx.catalog.relations().filter(|table| {
        "rpm".contains(table.kind_letter(&cx.catalog))
            && excluded != Some(cx.catalog.is_system_schema(table.schema))
    }) {
        let (own, indexes) = (
            tallies.get(&table.oid),
            cx.catalog
                .indexes(table.oid)
                .map(|(index, _)| tallies.get(&index.oid))
                .collect::<Vec<_>>(),
        );
        let by_index =
            |event| (!indexes.is_empty()).then(|| sum(indexes.iter().copied().flatten(), event));
        identify(cx, builder, table);
        more!(builder, seq_scan: sum(own, Event::Scan), seq_tup_read: sum(own, Event::Read), idx_scan: by_index(Event::Scan), idx_tup_fetch: by_index(Event::Read));
        more!(builder, n_tup_ins: sum(own, Event::Insert), n_tup_upd: sum(own, Event::Update), n_tup_del: sum(own, Event::Delete), n_tup_hot_upd: 0, n_dead_tup: 0);
        more!(builder, n_live_tup: if table.is_stored() { cx.txn.size_of(cx.catalog.tree(table)) as i64 } else { 0 }, vacuum_count: 0, autovacuum_count: 0);
    }
    Ok(())
}

fn indexes(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let tallies = cx.instance.totals(cx.database()).relations;
    for (index, table) in cx.catalog.relations().filter_map(|index| {
        Some((
            index,
            cx.catalog
                .find_relation(index.index()?.table)
                .filter(|table| !table.is_partitioned())?,
        ))
    }) {
        let own = tallies.get(&index.oid);
        identify(cx, builder, table);
        more!(builder, indexrelid: index.oid, indexrelname: &index.name, idx_scan: sum(own, Event::Scan), idx_tup_read: sum(own, Event::Read), idx_tup_fetch: sum(own, Event::Read));
    }
    Ok(())
}

fn databases(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for database in cx.catalog.databases() {
        let (totals, catalog) =
            (cx.instance.totals(database.oid), cx.instance.catalog(database.oid, &cx.txn)?);
        let by_index = totals
            .relations
            .iter()
            .filter(|(oid, _)| {
                catalog.find_relation(**oid).is_some_and(|own| own.index().is_some())
            })
            .map(|(_, tally)| tally);
        let all = |event| sum(totals.relations.values(), event);
        row!(builder, datid: database.oid, datname: &database.name, numbackends: cx.instance.backends.read().values().filter(|own| own.database.oid == database.oid).count());
        more!(builder, xact_commit: totals.commits as i64, xact_rollback: totals.rollbacks as i64, deadlocks: totals.deadlocks as i64, sessions: totals.sessions as i64);
        more!(builder, tup_returned: all(Event::Read), tup_fetched: sum(by_index, Event::Read), tup_inserted: all(Event::Insert), tup_updated: all(Event::Update), tup_deleted: all(Event::Delete));
        more!(builder, conflicts: 0, confl_tablespace: 0, confl_lock: 0, confl_snapshot: 0, confl_bufferpin: 0, confl_deadlock: 0, stats_reset: cx.instance.started_at);
    }
    Ok(())
}

/// What the planner knows of each column.
fn samples(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let tables: Vec<_> = cx
        .catalog
        .relations()
        .filter(|table| table.is_stored() && !table.is_temporary() && cx.may_see_rows(table))
        .cloned()
        .collect();
    for table in tables {
        let sample = cx.sample(&table)?;
        for (position, column) in table.live_columns() {
            if let Some((null_share, width_bytes, distinct)) = sample.summary(position) {
                row!(builder, schemaname: cx.catalog.schema_name(table.schema), tablename: &table.name, attname: &column.field.name, inherited: false);
                more!(builder, null_frac: f64::from(null_share as f32), avg_width: width_bytes, n_distinct: f64::from(distinct.round() as f32));
            }
        }
    }
    Ok(())
}
