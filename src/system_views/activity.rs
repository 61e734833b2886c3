//! The views of what is going on: sessions, locks and prepared transactions.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::row_builder::{RowBuilder, more, row};
use super::{Lifetime, Source};
use crate::catalog::READ_ALL_STATS;
use crate::error::Result;
use crate::executor::Context;
use crate::instance::Activity;
use crate::instance::statistics::{Event, Totals};
use crate::txn::{Listed, Lockable};
use crate::types::datetime::timestamp_of;
use crate::types::system::lsn;
use crate::types::{Oid, Type};

pub const SOURCES: &[Source] = &[
    ("pg_locks", Lifetime::Moment, |cx, builder| {
        cx.txn.engine.locks.list().into_iter().for_each(|listed| lock(builder, listed));
        Ok(())
    }),
    ("hyrax_lock_waits", Lifetime::Moment, lock_waits),
    ("hyrax_sessions", Lifetime::Moment, usage),
    ("hyrax_follow", Lifetime::Moment, following),
    ("hyrax_follow_left_behind", Lifetime::Moment, left_behind),
    ("hyrax_dumps", Lifetime::Moment, |cx, builder| {
        let changed = cx.instance.last_change(cx.database());
        for (_, dump) in cx.instance.past_dumps(&cx.txn, cx.database())? {
            row!(builder, id: dump.id, follows: dump.follows, lsn: lsn(dump.lsn.0), finished_at: dump.finished_at, rows: dump.rows as i64, bytes: dump.bytes as i64);
            more!(builder, file: may_watch(cx, None).then_some(dump.file), changed_since: changed > dump.lsn);
        }
        Ok(())
    }),
    ("pg_stat_activity pg_stat_ssl pg_stat_gssapi", Lifetime::Moment, sessions),
    ("pg_prepared_xacts", Lifetime::Moment, |cx, builder| {
        for info in cx.txn.engine.list_prepared() {
            row!(builder, transaction: info.number, gid: info.name.as_str(), prepared: info.prepared_at_micros, owner: cx.owner_of_prepared(&info).map(|role| &role.name), database: cx.catalog.find_database(Oid(info.database)).map(|own| &own.name));
        }
        Ok(())
    }),
];

const HIDDEN: &str = "<insufficient privilege>";

/// Whether the user may see what a session is doing.
fn may_watch(cx: &Context, user: Option<Oid>) -> bool {
    user.into_iter().chain([READ_ALL_STATS]).any(|role| cx.catalog.acts_as(cx.user(), role))
}

/// The kind of lock, and the relation that it concerns.
fn classify(object: Lockable) -> (&'static str, Option<u32>) {
    match object {
        Lockable::Relation(oid) => ("relation", Some(oid)),
        Lockable::Row { relation, .. } => ("tuple", Some(relation)),
        Lockable::Key { index, .. } => ("key", Some(index)),
        Lockable::Object(_) | Lockable::Name(_) => ("object", None),
        Lockable::Advisory { .. } => ("advisory", None),
        Lockable::Transaction(_) => ("transactionid", None),
    }
}

fn lock(builder: &mut RowBuilder, Listed { tag, claim, is_fast_path, waiting_since }: Listed) {
    let ((kind, relation), pid) = (classify(tag.object), claim.locker.pid);
    row!(builder, locktype: kind, database: tag.database, relation: relation, virtualtransaction: format!("{pid}/0"), pid: Some(pid).filter(|&pid| pid != 0), mode: claim.mode.to_string());
    more!(builder, granted: waiting_since.is_none(), fastpath: is_fast_path, waitstart: waiting_since.map(timestamp_of));
    match tag.object {
        // A row id is shown in two parts, since `tuple` is a smallint.
        Lockable::Row { row, .. } => {
            more!(builder, page: (row >> 15) as i32, tuple: (row & 0x7FFF) as i32)
        }
        Lockable::Advisory { key, is_pair } => {
            more!(builder, classid: (key >> 32) as u32, objid: key as u32, objsubid: 1 + i64::from(is_pair))
        }
        Lockable::Object(oid) => more!(builder, objid: oid),
        _ => {}
    }
}

fn lock_waits(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let shown = |pid: i32, text: &str| {
        if may_watch(cx, cx.instance.backends.read().get(&pid).map(|own| own.user.oid)) {
            text
        } else {
            HIDDEN
        }
        .to_owned()
    };
    for (Listed { tag, claim, waiting_since, .. }, blockers) in cx.txn.engine.locks.waits(|_| true)
    {
        let ((kind, relation), pid) = (classify(tag.object), claim.locker.pid);
        for (blocker, is_granted) in blockers {
            row!(builder, waiting_pid: pid, waiting_mode: claim.mode.to_string(), waiting_since: waiting_since.map(timestamp_of), waiting_statement: shown(pid, &claim.statement));
            more!(builder, locktype: kind, database: tag.database, relation: relation, target: tag.to_string(), blocking_pid: blocker.locker.pid, blocking_mode: blocker.mode.to_string());
            more!(builder, blocking_granted: is_granted, blocking_statement: shown(blocker.locker.pid, &blocker.statement));
        }
    }
    Ok(())
}

fn sessions(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let waits: BTreeMap<i32, Lockable> = cx
        .txn
        .engine
        .locks
        .waits(|_| true)
        .into_iter()
        .map(|(waiter, _)| (waiter.claim.locker.pid, waiter.tag.object))
        .collect();
    let backends: Vec<_> = cx.instance.backends.read().values().cloned().collect();
    for backend in backends {
        let Activity {
            state,
            query,
            application_name,
            transaction_start,
            query_start,
            state_change,
        } = backend.activity.lock().clone();
        row!(builder, datid: backend.database.oid, datname: &backend.database.name, pid: backend.pid, usesysid: backend.user.oid, usename: &backend.user.name, application_name: application_name, query: HIDDEN);
        if may_watch(cx, Some(backend.user.oid)) {
            let idle = (state != "active").then_some(("Client", "ClientRead"));
            let (wait_type, wait) = waits
                .get(&backend.pid)
                .map(|&object| ("Lock", classify(object).0))
                .or(idle)
                .unzip();
            more!(builder, client_addr: backend.client.map(|client| Type::INET.parse(&client.ip().to_string(), cx)).transpose()?, client_port: backend.client.map_or(-1, |client| i32::from(client.port())));
            more!(builder, backend_start: backend.started_at, xact_start: transaction_start, query_start: query_start, state_change: state_change, wait_event_type: wait_type, wait_event: wait);
            more!(builder, state: state, query: &*query, backend_type: "client backend", ssl: backend.tls.get().is_some(), version: backend.tls.get().map(|tls| tls.0.as_str()), cipher: backend.tls.get().map(|tls| tls.1.as_str()), gss_authenticated: false, encrypted: false);
        }
    }
    Ok(())
}

fn usage(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let backends: Vec<_> = cx.instance.backends.read().values().cloned().collect();
    for backend in backends {
        row!(builder, pid: backend.pid, usename: &backend.user.name, datname: &backend.database.name);
        if may_watch(cx, Some(backend.user.oid)) {
            let mut totals = Totals::default();
            totals.add(&backend.counts);
            more!(builder, commits: totals.commits as i64, rollbacks: totals.rollbacks as i64, queries: backend.counts.queries.get() as i64);
            more!(builder, rows_read: totals.sum(&[Event::Read]) as i64, rows_written: totals.sum(&[Event::Insert, Event::Update, Event::Delete]) as i64);
            more!(builder, memory_bytes: backend.meter.used_bytes() + backend.counts.transaction_bytes.load(Relaxed), last_activity: backend.activity.lock().state_change);
        }
    }
    Ok(())
}

/// With no tables there is one row for the connection.
fn following(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let Some(all) = cx.instance.follower().map(|follower| follower.status()) else {
        return Ok(());
    };
    for table in all.tables.iter().map(Some).chain(all.tables.is_empty().then_some(None)) {
        // An error can quote a row.
        let problem = table
            .and_then(|table| table.problem.as_deref())
            .or(all.problem.as_deref())
            .map(|text| if may_watch(cx, None) { text } else { HIDDEN });
        row!(builder, problem: problem, connected: all.is_connected, lag_bytes: all.lag_bytes as i64, lag_seconds: all.lag_seconds);
        more!(builder, read_waits: all.read_waits as i64, read_wait_seconds: all.read_wait_seconds, routed: all.routed as i64);
        if let Some(own) = table {
            more!(builder, table_name: own.name.as_str(), state: own.state, rows_copied: own.rows_copied as i64, changes: own.changes as i64, changes_per_second: own.changes_per_second);
            more!(builder, applied_lsn: lsn(own.applied_lsn), safe_lsn: own.safe_lsn.map(lsn));
        }
    }
    Ok(())
}

/// It asks the primary with the follower's own rights.
fn left_behind(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let Some(follower) = cx.instance.follower().cloned() else {
        return Ok(());
    };
    cx.require_superuser("list what stopping would leave behind")?;
    for left in follower.left_behind(cx.instance.settings.clone(), &cx.backend.interrupt)? {
        row!(builder, kind: left.kind, name: left.name, reason: left.reason);
    }
    Ok(())
}
