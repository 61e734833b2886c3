//! Counters that no rollback turns back: sequences and OIDs.
//!
//! Each is logged some way ahead of its use, so that most values cost no write, and a crash skips
//! values but never repeats one.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Relation, Sequence};
use crate::error::{Result, bail};
use crate::storage::{KeyRange, Lsn, TreeId};
use crate::txn::{Engine, Transaction};
use crate::types::row::{RowReader, encode};
use crate::types::{OID_BLOCK, Oid, Type};
use crate::wal::Durability;

const LOGGED_AHEAD: i64 = 32;

/// Where a sequence stands, as `last_value` and `is_called` show it.
#[derive(Debug, Clone, Copy)]
pub struct SequenceState {
    pub last: i64,
    /// False if `last` is yet to be given out.
    pub is_called: bool,
}

struct Counter {
    state: SequenceState,
    /// How many more values the log already covers, and since when.
    covered: i64,
    logged_at: Lsn,
}

/// The counters that this server has used, by the database and the file of each sequence.
#[derive(Default)]
pub struct Counters(Mutex<HashMap<TreeId, Counter>>);

/// The tree and the key under which a counter is stored.
fn place(id: TreeId) -> (TreeId, [u8; 4]) {
    (TreeId::counters(id.database), id.file.to_be_bytes())
}

/// Stores a counter outside any transaction, without waiting for the disk.
fn log(engine: &Engine, id: TreeId, state: SequenceState) -> Result<Lsn> {
    let (tree, key) = place(id);
    engine.write_autonomously(
        tree,
        &key,
        Some(&encode(&[state.last.into(), state.is_called.into()])),
        Durability::Deferred,
    )
}

impl Counters {
    /// Runs `act` on a counter, which is first loaded if need be. The transaction will not be
    /// acknowledged before what the counter has logged is durable.
    fn with<T>(
        &self,
        txn: &mut Transaction,
        id: TreeId,
        initial: SequenceState,
        act: impl FnOnce(&mut Counter, &Engine) -> Result<T>,
    ) -> Result<T> {
        let mut counters = self.0.lock();
        let counter = match counters.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let (tree, key) = place(id);
                let stored = txn
                    .get(&txn.latest(), tree, &key, |row, _| RowReader::new(row).read_all())?
                    .transpose()?;
                let state = stored.map_or(initial, |row| SequenceState {
                    last: row[0].int(),
                    is_called: row[1].bool(),
                });
                unknown.insert(Counter { state, covered: 0, logged_at: Lsn(0) })
            }
        };
        let result = act(counter, &txn.engine)?;
        txn.depend_on(counter.logged_at);
        Ok(result)
    }

    /// Where a sequence stands now.
    pub fn state(
        &self,
        txn: &mut Transaction,
        id: TreeId,
        sequence: &Sequence,
    ) -> Result<SequenceState> {
        self.with(txn, id, sequence.initial, |counter, _| Ok(counter.state))
    }

    /// Moves a sequence, as `setval` does.
    pub fn set(&self, txn: &mut Transaction, id: TreeId, state: SequenceState) -> Result<()> {
        self.with(txn, id, state, |counter, engine| {
            *counter = Counter { state, covered: 0, logged_at: log(engine, id, state)? };
            Ok(())
        })
    }

    /// Takes a sequence's next value. `name` is for the error when it has run out.
    pub fn next(
        &self,
        txn: &mut Transaction,
        id: TreeId,
        name: &str,
        sequence: &Sequence,
    ) -> Result<i64> {
        let &Sequence { increment, least, most, .. } = sequence;
        self.with(txn, id, sequence.initial, |counter, engine| {
            let step = if counter.state.is_called { increment } else { 0 };
            let next = counter.state.last.checked_add(step);
            let last = match next.filter(|next| (least..=most).contains(next)) {
                Some(next) => next,
                None if sequence.cycles => {
                    counter.covered = 0;
                    if increment > 0 { least } else { most }
                }
                None if increment > 0 => bail!(
                    SEQUENCE_GENERATOR_LIMIT_EXCEEDED,
                    "nextval: reached maximum value of sequence \"{name}\" ({most})"
                ),
                None => bail!(
                    SEQUENCE_GENERATOR_LIMIT_EXCEEDED,
                    "nextval: reached minimum value of sequence \"{name}\" ({least})"
                ),
            };
            if counter.covered == 0 {
                let ahead =
                    last.saturating_add(increment.saturating_mul(LOGGED_AHEAD)).clamp(least, most);
                counter.logged_at =
                    log(engine, id, SequenceState { last: ahead, is_called: true })?;
                counter.covered = LOGGED_AHEAD + 1;
            }
            counter.state = SequenceState { last, is_called: true };
            counter.covered -= 1;
            Ok(last)
        })
    }

    /// The next OID, and how often the OIDs have wrapped around before it. The rest of its block is
    /// kept for its types.
    ///
    /// The counter itself only rises, so it tells both.
    pub fn next_oid(&self, txn: &mut Transaction) -> Result<(Oid, i64)> {
        let first = i64::from(Oid::FIRST_USER.0) + 1;
        // The last block is left out, so that no OID is the greatest number.
        let lap_length = (1 << 32) - i64::from(Oid::FIRST_USER.0 + OID_BLOCK);
        let initial = SequenceState { last: first, is_called: false };
        let oids = Sequence {
            ty: Type::INT8,
            start: first,
            increment: OID_BLOCK.into(),
            least: first,
            most: i64::MAX,
            cache: 1,
            cycles: false,
            initial,
            owner: None,
        };
        let distance = self.next(txn, TreeId::OID_COUNTER, "object identifiers", &oids)? - first;
        Ok((Oid((first + distance % lap_length) as u32), distance / lap_length))
    }

    /// Deletes the counters whose files are no longer in use, so that a new sequence with such a
    /// file starts afresh. One is left behind in memory by each dropped sequence, and in the store
    /// by each whose creation was rolled back.
    pub fn forget_unused(
        &self,
        txn: &Transaction,
        databases: &[Oid],
        is_used: impl Fn(u32) -> bool,
    ) -> Result<()> {
        self.0
            .lock()
            .retain(|&id, _| id == TreeId::OID_COUNTER || is_used(id.database) && is_used(id.file));
        let mut last_deletion = Lsn(0);
        for database in databases {
            let tree = TreeId::counters(database.0);
            let mut rows = txn.scan(&txn.latest(), tree, KeyRange::default(), false)?;
            while let Some(row) = rows.advance()? {
                if row.key.first_chunk().is_some_and(|file| !is_used(u32::from_be_bytes(*file))) {
                    last_deletion =
                        txn.engine.write_autonomously(tree, row.key, None, Durability::Deferred)?;
                }
            }
        }
        pollster::block_on(txn.engine.store.acknowledged(last_deletion, Durability::Deferred))
    }

    /// Deletes a sequence's counter when the transaction commits.
    pub fn discard(&self, txn: &mut Transaction, database: Oid, sequence: &Relation) {
        let (tree, key) = place(TreeId { database: database.0, file: sequence.file });
        txn.write_untracked(tree, &key, None, 0);
    }

    /// Logs the exact states, so that a clean restart or a clone skips no values.
    pub fn settle(&self, engine: &Engine, is_wanted: impl Fn(TreeId) -> bool) -> Result<()> {
        for (&id, counter) in self.0.lock().iter_mut() {
            if counter.covered > 0 && (id == TreeId::OID_COUNTER || is_wanted(id)) {
                counter.logged_at = log(engine, id, counter.state)?;
                counter.covered = 0;
            }
        }
        Ok(())
    }
}
