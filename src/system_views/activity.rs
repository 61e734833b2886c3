//! The views of what is going on: sessions, locks, prepared transactions, dumps and following.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::row_builder::{RowBuilder, more, row};
use super::{Lifetime, Source};
use crate::catalog::READ_ALL_STATS;
use crate::error::Result;
use crate::executor::Context;
use crate::instance::statistics::{Event, Totals};
use crate::txn::{Listed, Lockable};
use crate::types::datetime::timestamp_of;
use crate::types::system::lsn;
use crate::types::{Oid, Type};

pub const SOURCES: &[Source] = &[
    Source::new(&["pg_locks"], Lifetime::Moment, pg_locks),
    Source::new(&["hyrax_lock_waits"], Lifetime::Moment, hyrax_lock_waits),
    Source::new(&["pg_stat_activity", "pg_stat_ssl", "pg_stat_gssapi"], Lifetime::Moment, sessions),
    Source::new(&["hyrax_sessions"], Lifetime::Moment, hyrax_sessions),
    Source::new(&["pg_prepared_xacts"], Lifetime::Moment, pg_prepared_xacts),
    Source::new(&["hyrax_dumps"], Lifetime::Moment, hyrax_dumps),
    Source::new(&["hyrax_follow"], Lifetime::Moment, hyrax_follow),
    Source::new(&["hyrax_follow_left_behind"], Lifetime::Moment, hyrax_follow_left_behind),
];

/// Stands for a text that the user may not see.
const HIDDEN: &str = "<insufficient privilege>";

/// Whether the user may see what any session is doing.
fn may_watch_all(cx: &Context) -> bool {
    cx.catalog.acts_as(cx.user(), READ_ALL_STATS)
}

/// Whether the user may see what the sessions of a role are doing.
fn may_watch(cx: &Context, role: Oid) -> bool {
    cx.catalog.acts_as(cx.user(), role) || may_watch_all(cx)
}

/// The value of `locktype`.
fn lock_type(object: Lockable) -> &'static str {
    match object {
        Lockable::Relation(_) => "relation",
        Lockable::Row { .. } => "tuple",
        Lockable::Key { .. } => "key",
        Lockable::Object(_) | Lockable::Name(_) => "object",
        Lockable::Advisory { .. } => "advisory",
        Lockable::Transaction(_) => "transactionid",
    }
}

/// The table or index that a lock concerns.
fn locked_relation(object: Lockable) -> Option<u32> {
    match object {
        Lockable::Relation(relation) | Lockable::Row { relation, .. } => Some(relation),
        Lockable::Key { index, .. } => Some(index),
        _ => None,
    }
}

fn pg_locks(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for Listed { tag, claim, is_fast_path, waiting_since } in cx.txn.engine.locks.list() {
        let pid = claim.locker.pid;
        row!(
            builder,
            locktype = lock_type(tag.object),
            database = tag.database,
            relation = locked_relation(tag.object),
            virtualtransaction = format!("{pid}/0"),
            pid = (pid != 0).then_some(pid),
            mode = claim.mode.to_string(),
            granted = waiting_since.is_none(),
            fastpath = is_fast_path,
            waitstart = waiting_since.map(timestamp_of)
        );
        match tag.object {
            // A row id is shown in two parts, since `tuple` is a smallint.
            Lockable::Row { row, .. } => {
                more!(builder, page = (row >> 15) as i32, tuple = (row & 0x7FFF) as i32);
            }
            Lockable::Advisory { key, is_pair } => {
                more!(
                    builder,
                    classid = (key >> 32) as u32,
                    objid = key as u32,
                    objsubid = 1 + i64::from(is_pair)
                );
            }
            Lockable::Object(oid) => more!(builder, objid = oid),
            _ => {}
        }
    }
    Ok(())
}

/// Has a row for each pair of a waiting session and one that it waits for.
fn hyrax_lock_waits(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let shown_statement = |pid: i32, text: &str| {
        let role = cx.instance.backends.read().get(&pid).map(|backend| backend.user.oid);
        let is_shown = role.map_or_else(|| may_watch_all(cx), |role| may_watch(cx, role));
        String::from(if is_shown { text } else { HIDDEN })
    };
    for (waiter, blockers) in cx.txn.engine.locks.waits(|_| true) {
        let Listed { tag, claim, waiting_since, .. } = waiter;
        for (blocker, is_granted) in blockers {
            row!(
                builder,
                waiting_pid = claim.locker.pid,
                waiting_mode = claim.mode.to_string(),
                waiting_since = waiting_since.map(timestamp_of),
                waiting_statement = shown_statement(claim.locker.pid, &claim.statement),
                locktype = lock_type(tag.object),
                database = tag.database,
                relation = locked_relation(tag.object),
                target = tag.to_string(),
                blocking_pid = blocker.locker.pid,
                blocking_mode = blocker.mode.to_string(),
                blocking_granted = is_granted,
                blocking_statement = shown_statement(blocker.locker.pid, &blocker.statement)
            );
        }
    }
    Ok(())
}

fn sessions(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let mut awaited_by_pid = BTreeMap::new();
    for (waiter, _) in cx.txn.engine.locks.waits(|_| true) {
        awaited_by_pid.insert(waiter.claim.locker.pid, waiter.tag.object);
    }

    let backends: Vec<_> = cx.instance.backends.read().values().cloned().collect();
    for backend in backends {
        let activity = backend.activity.lock().clone();
        row!(
            builder,
            datid = backend.database.oid,
            datname = &backend.database.name,
            pid = backend.pid,
            usesysid = backend.user.oid,
            usename = &backend.user.name,
            application_name = activity.application_name,
            query = HIDDEN
        );
        if !may_watch(cx, backend.user.oid) {
            continue;
        }

        let tls = backend.tls.get();
        more!(
            builder,
            backend_start = backend.started_at,
            xact_start = activity.transaction_start,
            query_start = activity.query_start,
            state_change = activity.state_change,
            state = activity.state,
            query = &*activity.query,
            backend_type = "client backend",
            ssl = tls.is_some(),
            version = tls.map(|(version, _)| version.as_str()),
            cipher = tls.map(|(_, cipher)| cipher.as_str()),
            gss_authenticated = false,
            encrypted = false
        );
        match backend.client {
            Some(address) => more!(
                builder,
                client_addr = Type::INET.parse(&address.ip().to_string(), cx)?,
                client_port = i32::from(address.port())
            ),
            None => more!(builder, client_port = -1),
        }
        if let Some(&object) = awaited_by_pid.get(&backend.pid) {
            more!(builder, wait_event_type = "Lock", wait_event = lock_type(object));
        } else if activity.state != "active" {
            more!(builder, wait_event_type = "Client", wait_event = "ClientRead");
        }
    }
    Ok(())
}

fn hyrax_sessions(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let backends: Vec<_> = cx.instance.backends.read().values().cloned().collect();
    for backend in backends {
        row!(
            builder,
            pid = backend.pid,
            usename = &backend.user.name,
            datname = &backend.database.name
        );
        if may_watch(cx, backend.user.oid) {
            let mut totals = Totals::default();
            totals.add(&backend.counts);
            let transaction_bytes = backend.counts.transaction_bytes.load(Relaxed);
            more!(
                builder,
                commits = totals.commits as i64,
                rollbacks = totals.rollbacks as i64,
                queries = backend.counts.queries.get() as i64,
                rows_read = totals.sum(&[Event::Read]) as i64,
                rows_written = totals.sum(&[Event::Insert, Event::Update, Event::Delete]) as i64,
                memory_bytes = backend.meter.used_bytes() + transaction_bytes,
                last_activity = backend.activity.lock().state_change
            );
        }
    }
    Ok(())
}

fn pg_prepared_xacts(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for prepared in cx.txn.engine.list_prepared() {
        let database = cx.catalog.find_database(Oid(prepared.database));
        row!(
            builder,
            transaction = prepared.number,
            gid = prepared.name.as_str(),
            prepared = prepared.prepared_at_micros,
            owner = cx.owner_of_prepared(&prepared).map(|role| &role.name),
            database = database.map(|database| &database.name)
        );
    }
    Ok(())
}

fn hyrax_dumps(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let last_change = cx.instance.last_change(cx.database());
    for (_, dump) in cx.instance.past_dumps(&cx.txn, cx.database())? {
        row!(
            builder,
            id = dump.id,
            follows = dump.follows,
            lsn = lsn(dump.lsn.0),
            finished_at = dump.finished_at,
            rows = dump.rows as i64,
            bytes = dump.bytes as i64,
            file = may_watch_all(cx).then_some(dump.file),
            changed_since = last_change > dump.lsn
        );
    }
    Ok(())
}

/// Has a row for each followed table. With no tables, it has one for the connection alone.
fn hyrax_follow(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let Some(follower) = cx.instance.follower() else { return Ok(()) };
    let status = follower.status();
    let start_row = |builder: &mut RowBuilder, problem_of_table: Option<&str>| {
        let problem = problem_of_table.or(status.problem.as_deref());
        // An error can quote a row, so not everyone may read it.
        let problem = problem.map(|text| if may_watch_all(cx) { text } else { HIDDEN });
        row!(
            builder,
            problem = problem,
            connected = status.is_connected,
            lag_bytes = status.lag_bytes as i64,
            lag_seconds = status.lag_seconds,
            read_waits = status.read_waits as i64,
            read_wait_seconds = status.read_wait_seconds,
            routed = status.routed as i64
        );
    };

    if status.tables.is_empty() {
        start_row(builder, None);
    }
    for table in &status.tables {
        start_row(builder, table.problem.as_deref());
        more!(
            builder,
            table_name = table.name.as_str(),
            state = table.state,
            rows_copied = table.rows_copied as i64,
            changes = table.changes as i64,
            changes_per_second = table.changes_per_second,
            applied_lsn = lsn(table.applied_lsn),
            safe_lsn = table.safe_lsn.map(lsn)
        );
    }
    Ok(())
}

/// Only a superuser may read it, since it asks the primary with the follower's own rights.
fn hyrax_follow_left_behind(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let Some(follower) = cx.instance.follower().cloned() else { return Ok(()) };
    cx.require_superuser("list what stopping would leave behind")?;
    for object in follower.left_behind(cx.instance.settings.clone(), &cx.backend.interrupt)? {
        row!(builder, kind = object.kind, name = object.name, reason = object.reason);
    }
    Ok(())
}
