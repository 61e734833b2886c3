//! Locking a row, and learning what has become of it since a snapshot.

use crate::catalog::{Relation, RowId};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Context, RowWait, read_row};
use crate::mvcc::Version;
use crate::plan::{LockStrength, LockWait};
use crate::txn::{Acquired, LockMode, LockTag, Lockable, View};

/// What has become of a row since the statement's snapshot.
pub enum Locked {
    Unchanged(Vec<u8>),
    /// Another transaction has committed this version since the snapshot.
    Changed(Vec<u8>),
    /// Deleted by another transaction, or skipped because it is locked.
    Gone,
    /// Written by this statement or a later one of its transaction.
    ChangedBySelf,
}

/// Why a row is locked, which decides the errors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Lock,
    Write,
    /// ON CONFLICT found the row outside any snapshot.
    Upsert,
}

/// `change` is "update" or "delete".
pub fn concurrent_change(change: &str) -> Error {
    error!(SERIALIZATION_FAILURE, "could not serialize access due to concurrent {change}")
}

/// Whether the transaction has one snapshot, and the version is not in it.
pub fn is_beyond_snapshot(cx: &Context, version: Version) -> bool {
    match (version, cx.txn.fixed_lsn()) {
        (Version::Committed(lsn), Some(snapshot)) => lsn > snapshot,
        _ => false,
    }
}

/// Locks a row that `view` sees, and returns its newest version. In a transaction with one
/// snapshot, a version that the snapshot lacks is a serialization failure.
pub fn lock_row(
    cx: &mut Context,
    table: &Relation,
    id: RowId,
    strength: LockStrength,
    wait: LockWait,
    view: &View,
    purpose: Purpose,
) -> Result<Locked> {
    let tree = cx.catalog.tree(table);
    let key = id.key();
    let has_fixed_snapshot = cx.txn.fixed_lsn().is_some();

    // A version that the snapshot lacks fails the statement at once, whoever holds the row now.
    let is_doomed = has_fixed_snapshot
        && strength != LockStrength::KeyShare
        && purpose != Purpose::Upsert
        && cx.txn.get(&cx.txn.latest(), tree, &key, |_, version| {
            matches!(version, Version::Committed(_)) && !view.sees(version)
        })? == Some(true);
    let row_wait = std::mem::take(&mut cx.statement.row_wait);
    let lock_count = match row_wait {
        RowWait::Taken(count) => count,
        _ => cx.txn.lock_count(),
    };
    // No other transaction can see a tree that this one has made.
    let needs_lock = !is_doomed && !cx.txn.is_new_tree(tree);
    if needs_lock {
        let object = Lockable::Row { relation: table.oid.0, row: id.0 };
        let tag = LockTag { database: tree.database, object };
        if !acquire(cx, table, tag, mode_of(strength), wait, row_wait)? {
            return Ok(Locked::Gone);
        }
    }

    let Some((row, version)) =
        cx.txn.get_locked(tree, &key, |row, version| (row.to_vec(), version))?
    else {
        if cx.txn.own_stamp(tree, &key)?.is_some() {
            return Ok(Locked::ChangedBySelf);
        }
        cx.txn.release_locks_from(lock_count);
        return deleted_by_another(cx, table, id, purpose);
    };
    match version {
        // A foreign key's action sees more than its transaction does, but may not write what that
        // cannot see.
        _ if purpose == Purpose::Write && is_beyond_snapshot(cx, version) => {
            Err(concurrent_change("update"))
        }
        _ if view.sees(version) => Ok(Locked::Unchanged(row)),
        Version::Own(_) => Ok(Locked::ChangedBySelf),
        _ if strength == LockStrength::KeyShare && has_same_keys(cx, table, id, view, &row)? => {
            Ok(Locked::Unchanged(row))
        }
        _ if has_fixed_snapshot => Err(concurrent_change("update")),
        Version::Committed(_) => Ok(Locked::Changed(row)),
    }
}

fn mode_of(strength: LockStrength) -> LockMode {
    match strength {
        LockStrength::KeyShare => LockMode::ForKeyShare,
        LockStrength::Share => LockMode::ForShare,
        LockStrength::NoKeyUpdate => LockMode::ForNoKeyUpdate,
        LockStrength::Update => LockMode::ForUpdate,
    }
}

/// False if SKIP LOCKED passes over the row.
fn acquire(
    cx: &mut Context,
    table: &Relation,
    tag: LockTag,
    mode: LockMode,
    wait: LockWait,
    row_wait: RowWait,
) -> Result<bool> {
    let may_block = wait == LockWait::Block && row_wait != RowWait::MayYield;
    if cx.txn.lock(tag, mode, may_block)? != Acquired::Refused {
        return Ok(true);
    }
    if wait == LockWait::Block {
        // The error only unwinds the plan. The statement's task sees `Yielded`, waits for the lock
        // without a thread, and runs the statement again.
        cx.statement.row_wait = RowWait::Yielded(tag, mode);
        return Err(Error::internal("a statement yielded to a caller that did not expect it"));
    }
    if wait == LockWait::NoWait {
        bail!(LOCK_NOT_AVAILABLE, "could not obtain lock on row in relation \"{}\"", table.name);
    }
    Ok(false)
}

/// The outcome for a row that a commit since the snapshot has taken out of its table.
fn deleted_by_another(
    cx: &Context,
    table: &Relation,
    id: RowId,
    purpose: Purpose,
) -> Result<Locked> {
    if table.bound.is_some()
        && purpose != Purpose::Upsert
        && cx.instance.has_moved(cx.catalog.tree(table), id)
    {
        bail!(
            SERIALIZATION_FAILURE,
            "tuple to be locked was already moved to another partition due to concurrent update"
        );
    }
    if cx.txn.fixed_lsn().is_some() {
        return Err(concurrent_change(if purpose == Purpose::Lock { "update" } else { "delete" }));
    }
    Ok(Locked::Gone)
}

/// Whether the newest version has the keys of the one that `view` sees. FOR KEY SHARE does not
/// mind any other change.
fn has_same_keys(
    cx: &Context,
    table: &Relation,
    id: RowId,
    view: &View,
    newest: &[u8],
) -> Result<bool> {
    let tree = cx.catalog.tree(table);
    let old = cx.txn.get(view, tree, &id.key(), |row, _| read_row(table, row))?.transpose()?;
    let new = read_row(table, newest)?;
    let Some(old) = old else { return Ok(false) };
    Ok(key_columns(cx, table).into_iter().all(|key| old[key].is_identical(&new[key])))
}

/// The positions of the columns that a foreign key could refer to.
fn key_columns(cx: &Context, table: &Relation) -> Vec<usize> {
    cx.catalog
        .indexes(table.oid)
        .filter(|(_, index)| index.is_unique)
        .filter_map(|(_, index)| index.plain_columns())
        .flatten()
        .collect()
}
