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
    Source::new(
        &[
            "pg_stat_all_tables",
            "pg_stat_user_tables",
            "pg_stat_sys_tables",
            "pg_statio_all_tables",
            "pg_statio_user_tables",
            "pg_statio_sys_tables",
        ],
        Lifetime::Moment,
        tables,
    ),
    Source::new(
        &["pg_stat_xact_all_tables", "pg_stat_xact_user_tables", "pg_stat_xact_sys_tables"],
        Lifetime::Moment,
        tables_in_transaction,
    ),
    Source::new(
        &[
            "pg_stat_all_indexes",
            "pg_stat_user_indexes",
            "pg_statio_all_indexes",
            "pg_statio_user_indexes",
        ],
        Lifetime::Moment,
        indexes,
    ),
    Source::per_relation(
        &["pg_statio_all_sequences", "pg_statio_user_sequences"],
        Lifetime::Catalog,
        sequences,
    ),
    Source::new(&["pg_stat_database"], Lifetime::Moment, pg_stat_database),
    Source::new(&["pg_stat_database_conflicts"], Lifetime::Moment, pg_stat_database_conflicts),
    Source::new(&["pg_stat_bgwriter"], Lifetime::Moment, pg_stat_bgwriter),
    Source::new(&["pg_stat_wal"], Lifetime::Moment, pg_stat_wal),
    Source::new(&["pg_stats"], Lifetime::Moment, pg_stats),
];

/// Starts a row with the columns that name a relation.
fn start_row(cx: &Context, builder: &mut RowBuilder, relation: &Relation) {
    row!(
        builder,
        relid = relation.oid,
        schemaname = cx.catalog.schema_name(relation.schema),
        relname = &relation.name
    );
}

fn sum<'a>(tallies: impl IntoIterator<Item = &'a Tally>, event: Event) -> i64 {
    tallies.into_iter().map(|tally| tally[event as usize] as i64).sum()
}

fn tables(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let tallies = cx.instance.totals(cx.database()).relations;
    for table in cx.catalog.relations() {
        if lists_table(cx, builder.name(), table) {
            add_table(cx, builder, table, &tallies);
            let rows =
                if table.is_stored() { cx.txn.size_of(cx.catalog.tree(table)) as i64 } else { 0 };
            more!(
                builder,
                n_live_tup = rows,
                n_dead_tup = 0,
                vacuum_count = 0,
                autovacuum_count = 0
            );
        }
    }
    Ok(())
}

fn tables_in_transaction(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let tallies = cx.backend.counts.of_transaction(cx.txn.id);
    for table in cx.catalog.relations() {
        if lists_table(cx, builder.name(), table) {
            add_table(cx, builder, table, &tallies);
        }
    }
    Ok(())
}

/// Whether a view of all tables, of users' tables or of system tables has a row for a relation.
fn lists_table(cx: &Context, view: &str, relation: &Relation) -> bool {
    let is_excluded = if cx.catalog.is_system_schema(relation.schema) {
        view.contains("_user_")
    } else {
        view.contains("_sys_")
    };
    !is_excluded && matches!(relation.kind_letter(&cx.catalog), 'r' | 'p' | 'm')
}

fn add_table(
    cx: &Context,
    builder: &mut RowBuilder,
    table: &Relation,
    tallies: &HashMap<Oid, Tally>,
) {
    let tally = tallies.get(&table.oid);
    start_row(cx, builder, table);
    more!(
        builder,
        seq_scan = sum(tally, Event::Scan),
        seq_tup_read = sum(tally, Event::Read),
        n_tup_ins = sum(tally, Event::Insert),
        n_tup_upd = sum(tally, Event::Update),
        n_tup_del = sum(tally, Event::Delete),
        n_tup_hot_upd = 0
    );

    let indexes: Vec<Oid> = cx.catalog.indexes(table.oid).map(|(index, _)| index.oid).collect();
    if !indexes.is_empty() {
        let total = |event| sum(indexes.iter().filter_map(|oid| tallies.get(oid)), event);
        more!(builder, idx_scan = total(Event::Scan), idx_tup_fetch = total(Event::Read));
    }
}

fn indexes(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let tallies = cx.instance.totals(cx.database()).relations;
    for relation in cx.catalog.relations() {
        let Some(index) = relation.index() else { continue };
        let Some(table) = cx.catalog.find_relation(index.table) else { continue };
        if table.is_partitioned() {
            continue;
        }
        let tally = tallies.get(&relation.oid);
        start_row(cx, builder, table);
        more!(
            builder,
            indexrelid = relation.oid,
            indexrelname = &relation.name,
            idx_scan = sum(tally, Event::Scan),
            idx_tup_read = sum(tally, Event::Read),
            idx_tup_fetch = sum(tally, Event::Read)
        );
    }
    Ok(())
}

fn sequences(cx: &Context, builder: &mut RowBuilder, relation: &Relation) {
    if relation.sequence().is_some() {
        start_row(cx, builder, relation);
    }
}

fn pg_stat_database(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for database in cx.catalog.databases() {
        let totals = cx.instance.totals(database.oid);
        let catalog = cx.instance.catalog(database.oid, &cx.txn)?;
        let is_index =
            |oid| catalog.find_relation(oid).is_some_and(|found| found.index().is_some());
        let of_indexes =
            totals.relations.iter().filter(|(oid, _)| is_index(**oid)).map(|(_, tally)| tally);
        let total = |event| sum(totals.relations.values(), event);
        let connections = cx
            .instance
            .backends
            .read()
            .values()
            .filter(|backend| backend.database.oid == database.oid)
            .count();
        row!(
            builder,
            datid = database.oid,
            datname = &database.name,
            numbackends = connections,
            xact_commit = totals.commits as i64,
            xact_rollback = totals.rollbacks as i64,
            deadlocks = totals.deadlocks as i64,
            sessions = totals.sessions as i64,
            tup_returned = total(Event::Read),
            tup_fetched = sum(of_indexes, Event::Read),
            tup_inserted = total(Event::Insert),
            tup_updated = total(Event::Update),
            tup_deleted = total(Event::Delete),
            conflicts = 0,
            stats_reset = cx.instance.started_at
        );
    }
    Ok(())
}

fn pg_stat_database_conflicts(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for database in cx.catalog.databases() {
        row!(
            builder,
            datid = database.oid,
            datname = &database.name,
            confl_tablespace = 0,
            confl_lock = 0,
            confl_snapshot = 0,
            confl_bufferpin = 0,
            confl_deadlock = 0
        );
    }
    Ok(())
}

fn pg_stat_bgwriter(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let work = cx.txn.engine.store.work();
    row!(
        builder,
        checkpoints_timed = 0,
        checkpoints_req = work.checkpoints as i64,
        stats_reset = cx.instance.started_at
    );
    Ok(())
}

fn pg_stat_wal(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let log = cx.txn.engine.store.work().log;
    row!(
        builder,
        wal_records = log.records as i64,
        wal_fpi = 0,
        wal_bytes = Numeric::from(log.bytes as i64),
        wal_buffers_full = 0,
        wal_write = log.flushes as i64,
        wal_sync = log.flushes as i64,
        stats_reset = cx.instance.started_at
    );
    Ok(())
}

/// What the planner knows of each column.
fn pg_stats(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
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
                row!(
                    builder,
                    schemaname = cx.catalog.schema_name(table.schema),
                    tablename = &table.name,
                    attname = &column.field.name,
                    inherited = false,
                    null_frac = f64::from(null_share as f32),
                    avg_width = width_bytes,
                    n_distinct = f64::from(distinct.round() as f32)
                );
            }
        }
    }
    Ok(())
}
