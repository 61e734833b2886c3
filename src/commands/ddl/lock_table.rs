//! LOCK TABLE.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::catalog::{NameResolver, Privileges, Relation, SearchPath};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::plan::Planning;
use crate::sql::ast::{Lock, TableLockMode};
use crate::txn::{Acquired, LockMode};
use crate::types::Oid;

/// Takes the locks, which last until the transaction ends.
pub fn lock_tables(cx: &mut Context, lock: &Lock) -> Result<()> {
    let mode = lock_mode(lock.mode);
    let waits = !lock.nowait;
    for name in &lock.tables {
        if let Some(relation) = cx.search_path().find_relation(name)? {
            cx.require(relation.oid, sufficient_privileges(mode))?;
        }
        let relation =
            cx.find_locked(name, mode, waits)?.ok_or_else(|| SearchPath::missing_relation(name))?;
        if relation.index().is_some() || relation.sequence().is_some() {
            bail!(WRONG_OBJECT_TYPE, "cannot lock relation \"{}\"", name.name);
        }
        lock_below(cx, relation, mode, waits, name.is_only)?;
    }
    Ok(())
}

fn lock_mode(mode: TableLockMode) -> LockMode {
    match mode {
        TableLockMode::AccessShare => LockMode::AccessShare,
        TableLockMode::RowShare => LockMode::RowShare,
        TableLockMode::RowExclusive => LockMode::RowExclusive,
        TableLockMode::ShareUpdateExclusive => LockMode::ShareUpdateExclusive,
        TableLockMode::Share => LockMode::Share,
        TableLockMode::ShareRowExclusive => LockMode::ShareRowExclusive,
        TableLockMode::Exclusive => LockMode::Exclusive,
        TableLockMode::AccessExclusive => LockMode::AccessExclusive,
    }
}

/// Any one of these allows a lock in this mode.
fn sufficient_privileges(mode: LockMode) -> Privileges {
    let writing = Privileges::UPDATE | Privileges::DELETE | Privileges::TRUNCATE;
    match mode {
        LockMode::AccessShare => Privileges::SELECT,
        LockMode::RowExclusive => Privileges::INSERT | writing,
        _ => writing,
    }
}

/// Locks all that a view reads and all that inherits from a table, at any depth.
fn lock_below(
    cx: &mut Context,
    top: Arc<Relation>,
    mode: LockMode,
    waits: bool,
    is_only: bool,
) -> Result<()> {
    let mut queue = VecDeque::from([top]);
    while let Some(relation) = queue.pop_front() {
        let mut below: Vec<Oid> = Vec::new();
        if !is_only {
            below.extend(cx.catalog.children(relation.oid).map(|child| child.oid));
        }
        if relation.is_view()
            && let Some(query) = relation.query()
        {
            below.extend(query.relations());
        }

        for oid in below {
            if relation.is_view() {
                let role = if relation.is_invoker() { cx.user() } else { relation.access.owner };
                cx.catalog.require(role, oid, sufficient_privileges(mode))?;
            }
            match cx.txn.lock(cx.relation_tag(oid), mode, waits)? {
                Acquired::Refused => bail!(
                    LOCK_NOT_AVAILABLE,
                    "could not obtain lock on relation \"{}\"",
                    cx.catalog.relation(oid)?.name
                ),
                Acquired::AlreadyHeld => {}
                _ => queue.push_back(cx.open_oid(oid, mode)?),
            }
        }
    }
    Ok(())
}
