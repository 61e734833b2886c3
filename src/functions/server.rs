//! Functions about the server as a whole: its version, its log, other sessions, and dumps.

use std::env::consts::{ARCH, OS};

use super::{Call, DumpRequest, Table, rows};
use crate::catalog::FunctionProperties;
use crate::error::{Result, Severity, bail, error};
use crate::settings::VERSION;
use crate::types::Value;
use crate::types::system::lsn;

pub fn register(table: &mut Table) {
    register_status(table);
    register_replication(table);
    register_dumps(table);
    for (name, terminate) in [("pg_cancel_backend", false), ("pg_terminate_backend", true)] {
        table
            .stable(format!("{name}(pid int4) bool"), move |call, args| {
                signal(call, args[0].int() as i32, terminate)
            })
            .volatile();
    }
}

fn signal(call: &mut Call<'_>, pid: i32, terminate: bool) -> Result<Value> {
    let is_sent = call.host.admin().signal(pid, terminate)?;
    if !is_sent {
        let warning = error!(WARNING, "PID {pid} is not a PostgreSQL backend process");
        call.host.notice(warning.severity(Severity::Warning));
    }
    // The session may have signalled itself.
    call.host.txn().interrupt().check()?;
    Ok(is_sent.into())
}

fn register_status(table: &mut Table) {
    table
        .function("version() text", |_| {
            Ok(format!("PostgreSQL {VERSION} on {ARCH}-{OS}, 64-bit").into())
        })
        .with(FunctionProperties::SERVER_SPECIFIC);
    table.stable("pg_postmaster_start_time pg_conf_load_time() timestamptz", |call, _| {
        Ok(call.host.admin().server_start().into())
    });
    table.function("pg_jit_available() bool", |_| Ok(false.into()));
    // Counts are always current, so there is nothing to flush or to forget.
    table
        .function("pg_stat_clear_snapshot pg_stat_force_next_flush() void", |_| Ok(Value::VOID))
        .volatile();
}

/// Positions in the log, recovery and following.
fn register_replication(table: &mut Table) {
    table.stable("pg_is_in_recovery() bool", |call, _| {
        Ok((call.host.settings().get("in_hot_standby")? == "on").into())
    });
    table
        .stable(
            "pg_current_wal_lsn pg_current_wal_insert_lsn pg_current_wal_flush_lsn() pg_lsn",
            |call, _| Ok(lsn(call.host.txn().engine.store.published().0)),
        )
        .volatile();
    table
        .function("pg_last_wal_receive_lsn pg_last_wal_replay_lsn() pg_lsn", |_| Ok(Value::Null))
        .volatile();
    table.function("pg_last_xact_replay_timestamp() timestamptz", |_| Ok(Value::Null)).volatile();
    table
        .function("pg_is_wal_replay_paused() bool", |_| {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "recovery is not in progress")
        })
        .volatile();
    table
        .stable("hyrax_stop_following(force bool = false) void", |call, args| {
            call.host.admin().stop_following(args[0].bool())?;
            Ok(Value::VOID)
        })
        .volatile();
}

/// What `hyrax dump` and `hyrax restore` call. `docs/backup.md` describes them.
fn register_dumps(table: &mut Table) {
    fn one(call: &mut Call<'_>, request: DumpRequest<'_>) -> Result<Value> {
        Ok(call.host.admin().dump(request)?.pop().into())
    }
    table
        .set("hyrax_script() text", |call, _| rows(call.host.admin().dump(DumpRequest::Script)?))
        .volatile();
    table.stable("hyrax_snapshot_lsn() int8", |call, _| one(call, DumpRequest::Snapshot));
    table.function("hyrax_row_id(tid) int8", |args| Ok(args[0].clone()));
    table.stable("hyrax_row_lsn(oid, tid) int8", |call, args| {
        one(call, DumpRequest::RowVersion { table: args[0].oid(), row: args[1].int() as u64 })
    });
    table
        .stable("hyrax_record_dump(text) void", |call, args| {
            one(call, DumpRequest::Record(args[0].text()))
        })
        .volatile();
}
