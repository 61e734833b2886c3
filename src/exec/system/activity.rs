//! The views of what is going on: sessions, locks, prepared transactions and settings.

use super::{NULL, Rows, SystemRelation, row};
use crate::catalog::{self, SUPERUSER, SUPERUSER_NAME};
use crate::error::Result;
use crate::exec::{Activity, Context};
use crate::functions::Host;
use crate::settings::DEFINITIONS;
use crate::txn::{Listed, Lockable};
use crate::types::Value;
use crate::types::datetime::timestamp_of;

pub static RELATIONS: &[SystemRelation] = &[
    SystemRelation {
        oid: 12_000,
        name: "pg_locks",
        columns: "locktype text, database oid, relation oid, page int4, tuple int2, virtualxid text, transactionid xid,
            classid oid, objid oid, objsubid int2, virtualtransaction text, pid int4, mode text, granted bool,
            fastpath bool, waitstart timestamptz",
        rows: |cx| Ok(cx.txn.engine.locks.list().into_iter().map(lock).collect()),
    },
    SystemRelation {
        oid: 12_001,
        name: "hyrax_lock_waits",
        columns:
            "waiting_pid int4, waiting_mode text, waiting_since timestamptz, waiting_statement text, locktype text,
            database oid, relation oid, target text, blocking_pid int4, blocking_mode text, blocking_granted bool,
            blocking_statement text",
        rows: lock_waits,
    },
    SystemRelation {
        oid: 12_002,
        name: "pg_stat_activity",
        columns:
            "datid oid, datname name, pid int4, leader_pid int4, usesysid oid, usename name, application_name text,
            client_addr text, client_hostname text, client_port int4, backend_start timestamptz,
            xact_start timestamptz, query_start timestamptz, state_change timestamptz, wait_event_type text,
            wait_event text, state text, backend_xid xid, backend_xmin xid, query_id int8, query text,
            backend_type text",
        rows: sessions,
    },
    SystemRelation {
        oid: 12_003,
        name: "pg_prepared_xacts",
        columns: "transaction xid, gid text, prepared timestamptz, owner name, database name",
        rows: |cx| {
            let databases = catalog::databases(&cx.txn)?;
            let name_of =
                |oid| databases.iter().find(|database| database.oid.0 == oid).map(|database| database.name.clone());
            Ok(cx
                .txn
                .engine
                .list_prepared()
                .into_iter()
                .map(|info| row![info.number, info.name, info.prepared_at_micros, info.owner, name_of(info.database)])
                .collect())
        },
    },
    SystemRelation {
        oid: 12_004,
        name: "pg_settings",
        columns: "name text, setting text, short_desc text, boot_val text",
        rows: |cx| {
            DEFINITIONS
                .iter()
                .map(|setting| {
                    Ok(row![setting.name, cx.show_setting(setting.name)?, setting.description, setting.default])
                })
                .collect()
        },
    },
];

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

fn lock(Listed { tag, claim, is_fast_path, waiting_since }: Listed) -> Vec<Value> {
    let ((kind, relation), pid) = (classify(tag.object), Some(claim.locker.pid).filter(|&pid| pid != 0));
    // A row id is shown in two parts, since `tuple` is a smallint.
    let (page, tuple) = if let Lockable::Row { row, .. } = tag.object {
        Some(((row >> 15) as i32, (row & 0x7FFF) as i32))
    } else {
        None
    }
    .unzip();
    let (class, object, part) = match tag.object {
        Lockable::Advisory { key, is_pair } => {
            (Some((key >> 32) as u32), Some(key as u32), Some(1 + i64::from(is_pair)))
        }
        Lockable::Object(oid) => (None, Some(oid), None),
        _ => (None, None, None),
    };
    row![
        kind,
        tag.database,
        relation,
        page,
        tuple,
        NULL,
        NULL,
        class,
        object,
        part,
        format!("{}/0", claim.locker.pid),
        pid,
        claim.mode.to_string(),
        waiting_since.is_none(),
        is_fast_path,
        waiting_since.map(timestamp_of)
    ]
}

fn lock_waits(cx: &mut Context) -> Result<Rows> {
    let mut rows = Vec::new();
    for (Listed { tag, claim, waiting_since, .. }, blockers) in cx.txn.engine.locks.waits(|_| true) {
        let (kind, relation) = classify(tag.object);
        rows.extend(blockers.into_iter().map(|(blocker, is_granted)| {
            row![
                claim.locker.pid,
                claim.mode.to_string(),
                waiting_since.map(timestamp_of),
                &*claim.statement,
                kind,
                tag.database,
                relation,
                tag.to_string(),
                blocker.locker.pid,
                blocker.mode.to_string(),
                is_granted,
                &*blocker.statement
            ]
        }));
    }
    Ok(rows)
}

fn sessions(cx: &mut Context) -> Result<Rows> {
    let waits: std::collections::BTreeMap<i32, Lockable> = cx
        .txn
        .engine
        .locks
        .waits(|_| true)
        .into_iter()
        .map(|(waiter, _)| (waiter.claim.locker.pid, waiter.tag.object))
        .collect();
    let backends = cx.instance.backends.read();
    Ok(backends
        .values()
        .map(|backend| {
            let Activity { state, query, application_name, transaction_start, query_start, state_change } =
                backend.activity.lock().clone();
            let idle = (state != "active").then_some(("Client", "ClientRead"));
            let (wait_type, wait) =
                waits.get(&backend.pid).map(|&object| ("Lock", classify(object).0)).or(idle).unzip();
            let (address, port) =
                backend.client.map(|client| (client.ip().to_string(), u32::from(client.port()))).unzip();
            row![
                backend.database.oid,
                backend.database.name.clone(),
                backend.pid,
                NULL,
                SUPERUSER,
                SUPERUSER_NAME,
                application_name,
                address,
                NULL,
                port,
                backend.started_at,
                transaction_start,
                query_start,
                state_change,
                wait_type,
                wait,
                state,
                NULL,
                NULL,
                NULL,
                &*query,
                "client backend"
            ]
        })
        .collect())
}
