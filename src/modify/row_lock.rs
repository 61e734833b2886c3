//! Locking a row, and learning what has become of it since a snapshot.

use super::{key_columns, read_row};
use crate::catalog::{Relation, RowId};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Context, RowWait};
use crate::mvcc::Version;
use crate::plan::{LockStrength, LockWait};
use crate::txn::{Acquired, LockMode, LockTag, Lockable, View};

pub enum Locked {
    Unchanged(Vec<u8>),
    /// Another transaction has committed this version since the snapshot.
    Changed(Vec<u8>),
    /// Deleted by another transaction, or skipped because it is locked.
    Gone,
    /// Written by this statement or a later one of its transaction.
    ChangedBySelf,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Lock,
    Write,
    /// ON CONFLICT found the row outside any snapshot.
    Upsert,
}

pub fn concurrent(change: &str) -> Error {
    error!(SERIALIZATION_FAILURE, "could not serialize access due to concurrent {change}")
}

/// Whether the transaction has one snapshot, and the version is not in it.
pub fn is_beyond_snapshot(cx: &Context, version: Version) -> bool {
    matches!((version, cx.txn.fixed_lsn()), (Version::Committed(lsn), Some(snapshot)) if lsn > snapshot)
}

pub fn lock_row(
    cx: &mut Context,
    table: &Relation,
    id: RowId,
    strength: LockStrength,
    wait: LockWait,
    view: &View,
    purpose: Purpose,
) -> Result<Locked> {
    let (tree, key, lock_count) = (cx.catalog.tree(table), id.key(), cx.txn.lock_count());
    let mode =
        [LockMode::ForKeyShare, LockMode::ForShare, LockMode::ForNoKeyUpdate, LockMode::ForUpdate]
            [strength as usize];
    let tag = LockTag {
        database: tree.database,
        object: Lockable::Row { relation: table.oid.0, row: id.0 },
    };
    let is_fixed = cx.txn.fixed_lsn().is_some();
    // A version that the snapshot lacks fails the statement at once, whoever holds the row now.
    let is_doomed = is_fixed
        && strength != LockStrength::KeyShare
        && purpose != Purpose::Upsert
        && cx.txn.get(&cx.txn.latest(), tree, &key, |_, version| {
            matches!(version, Version::Committed(_)) && !view.sees(version)
        })? == Some(true);
    let row_wait = std::mem::take(&mut cx.statement.row_wait);
    let lock_count = if let RowWait::Taken(count) = row_wait { count } else { lock_count };
    let may_block = wait == LockWait::Block && row_wait != RowWait::MayYield;
    if !is_doomed
        && !cx.txn.is_new_tree(tree)
        && cx.txn.lock(tag, mode, may_block)? == Acquired::Refused
    {
        if wait == LockWait::Block {
            cx.statement.row_wait = RowWait::Yielded(tag, mode);
            return Err(Error::internal("a statement yielded to a caller that did not expect it"));
        }
        if wait == LockWait::NoWait {
            bail!(
                LOCK_NOT_AVAILABLE,
                "could not obtain lock on row in relation \"{}\"",
                table.name
            );
        }
        return Ok(Locked::Gone);
    }
    let Some((row, version)) =
        cx.txn.get_locked(tree, &key, |row, version| (row.to_vec(), version))?
    else {
        if cx.txn.own_stamp(tree, &key)?.is_some() {
            return Ok(Locked::ChangedBySelf);
        }
        cx.txn.release_locks_from(lock_count);
        if table.bound.is_some() && purpose != Purpose::Upsert && cx.instance.has_moved(tree, id) {
            bail!(
                SERIALIZATION_FAILURE,
                "tuple to be locked was already moved to another partition due to concurrent \
                 update"
            );
        }
        return if is_fixed {
            Err(concurrent(if purpose == Purpose::Lock { "update" } else { "delete" }))
        } else {
            Ok(Locked::Gone)
        };
    };
    match version {
        // A foreign key's action sees more than its transaction does, but may not write what that
        // cannot see.
        _ if purpose == Purpose::Write && is_beyond_snapshot(cx, version) => {
            Err(concurrent("update"))
        }
        _ if view.sees(version) => Ok(Locked::Unchanged(row)),
        Version::Own(_) => Ok(Locked::ChangedBySelf),
        _ if strength == LockStrength::KeyShare && has_same_keys(cx, table, id, view, &row)? => {
            Ok(Locked::Unchanged(row))
        }
        _ if is_fixed => Err(concurrent("update")),
        Version::Committed(_) => Ok(Locked::Changed(row)),
    }
}

fn has_same_keys(
    cx: &Context,
    table: &Relation,
    id: RowId,
    view: &View,
    newest: &[u8],
) -> Result<bool> {
    let (old, new) = (
        cx.txn
            .get(view, cx.catalog.tree(table), &id.key(), |row, _| read_row(table, row))?
            .transpose()?,
        read_row(table, newest)?,
    );
    Ok(old.is_some_and(|old| {
        key_columns(cx, table)
            .into_iter()
            .all(|position| old[position].is_identical(&new[position]))
    }))
}
