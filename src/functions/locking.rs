//! Advisory locks, and the functions that tell who blocks whom.

use super::{Call, Table};
use crate::error::{Result, Severity, error};
use crate::txn::{Acquired, LockMode, LockTag, Lockable};
use crate::types::{Array, Type, Value};

/// The lock that one `int8` or two `int4` name. The two forms never name the same lock.
fn advisory_tag(call: &Call<'_>, args: &[Value]) -> LockTag {
    let key = match args {
        [high, low] => u64::from(high.int() as u32) << 32 | u64::from(low.int() as u32),
        _ => args[0].int() as u64,
    };
    LockTag {
        database: call.host.search_path().catalog.database.0,
        object: Lockable::Advisory { key, is_pair: args.len() == 2 },
    }
}

/// The processes in the way of `pid`, among those whose lock is on something that `is_counted`
/// accepts.
fn blockers(call: &mut Call<'_>, pid: &Value, is_counted: impl Fn(Lockable) -> bool) -> Vec<Value> {
    let waits = call.host.txn().engine.locks.waits(|waiter| i64::from(waiter) == pid.int());
    let counted = waits.into_iter().filter(|(waiter, _)| is_counted(waiter.tag.object));
    let mut pids: Vec<Value> = counted
        .flat_map(|(_, blockers)| blockers)
        .map(|(claim, _)| claim.locker.pid.into())
        .collect();
    pids.sort();
    pids.dedup();
    pids
}

pub fn register(table: &mut Table) {
    for (suffix, mode) in [("", LockMode::Exclusive), ("_shared", LockMode::Share)] {
        for key in ["int8", "int4, int4"] {
            register_advisory(table, &format!("{suffix}({key})"), mode);
        }
    }
    table
        .stable("pg_advisory_unlock_all() void", |call, _| {
            call.host.txn().unlock_session();
            Ok(Value::VOID)
        })
        .volatile();
    register_blockers(table);
}

/// The functions of one mode and one form of key. `ending` follows the name, as `_shared(int8)`.
fn register_advisory(table: &mut Table, ending: &str, mode: LockMode) {
    for (prefix, may_wait, result) in [("pg", true, "void"), ("pg_try", false, "bool")] {
        let answer = move |is_granted: bool| if may_wait { Value::VOID } else { is_granted.into() };
        table
            .stable(format!("{prefix}_advisory_lock{ending} {result}"), move |call, args| {
                let tag = advisory_tag(call, args);
                call.host.txn().lock_for_session(tag, mode, may_wait).map(answer)
            })
            .volatile();
        table
            .stable(format!("{prefix}_advisory_xact_lock{ending} {result}"), move |call, args| {
                let tag = advisory_tag(call, args);
                Ok(answer(call.host.txn().lock(tag, mode, may_wait)? != Acquired::Refused))
            })
            .volatile();
    }
    table
        .stable(format!("pg_advisory_unlock{ending} bool"), move |call, args| {
            unlock(call, args, mode)
        })
        .volatile();
}

fn unlock(call: &mut Call<'_>, args: &[Value], mode: LockMode) -> Result<Value> {
    let tag = advisory_tag(call, args);
    let was_held = call.host.txn().unlock_for_session(tag, mode);
    if !was_held {
        let warning = error!(WARNING, "you don't own a lock of type {mode}");
        call.host.notice(warning.severity(Severity::Warning));
    }
    Ok(was_held.into())
}

fn register_blockers(table: &mut Table) {
    let functions = [("pg_blocking_pids", false), ("pg_safe_snapshot_blocking_pids", true)];
    for (name, for_snapshot) in functions {
        let is_counted = move |object| matches!(object, Lockable::Transaction(_)) == for_snapshot;
        table
            .stable(format!("{name}(int4) int4[]"), move |call, args| {
                Ok(Array::list(Type::INT4, blockers(call, &args[0], is_counted)).into())
            })
            .volatile();
    }
    table
        .stable("pg_isolation_test_session_is_blocked(int4, int4[]) bool", |call, args| {
            let pids = blockers(call, &args[0], |_| true);
            Ok(pids.iter().any(|pid| args[1].array().items.contains(pid)).into())
        })
        .volatile();
}
