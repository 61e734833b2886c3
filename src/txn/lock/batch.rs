//! The row and key locks of a transaction that has very many, as ranges of numbers.
//!
//! This is no lock escalation: a batch blocks just what its single claims would. Whoever is about
//! to wait for one of them first *exposes* it, by putting a claim for it into the shared table. So
//! queues and the search for deadlocks know nothing of batches.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::table::Table;
use super::{Claim, LockManager, LockMode, LockTag, Lockable, Locker};

/// A set of numbers, as a map from the first of each range to its last.
#[derive(Default)]
struct Ranges(BTreeMap<u64, u64>);

impl Ranges {
    fn contains(&self, number: u64) -> bool {
        self.0.range(..=number).next_back().is_some_and(|(_, &last)| number <= last)
    }

    fn insert(&mut self, number: u64) {
        match self.0.range_mut(..=number).next_back() {
            Some((_, last)) if number <= last.saturating_add(1) => *last = number.max(*last),
            _ => _ = self.0.insert(number, number),
        }
    }

    fn into_numbers(self) -> impl Iterator<Item = u64> {
        self.0.into_iter().flat_map(|(first, last)| first..=last)
    }
}

/// One locker's claims in one mode on the rows of one table, or on the keys of one index.
pub(super) struct Batch {
    claim: Claim,
    /// Tells a locker's batches apart, so that a rollback to a savepoint can free only some.
    serial: usize,
    numbers: Ranges,
    /// Those of its locks that are in the shared table too.
    exposed: Vec<LockTag>,
}

/// The batches of each table or index, under the tag of its row or key with the number zero.
pub(super) type Batches = HashMap<LockTag, Vec<Batch>>;

impl LockTag {
    /// The id of a row or the hash of a key. Only tags that have one can be batched.
    pub fn number(self) -> Option<u64> {
        match self.object {
            Lockable::Row { row: number, .. } | Lockable::Key { hash: number, .. } => Some(number),
            _ => None,
        }
    }

    fn with_number(mut self, new: u64) -> Self {
        if let Lockable::Row { row: number, .. } | Lockable::Key { hash: number, .. } =
            &mut self.object
        {
            *number = new;
        }
        self
    }
}

/// What the batches mean for a new claim.
pub(super) enum Batched {
    AlreadyHeld,
    Blocking,
    Neither,
}

impl Table {
    /// If the claim `may_queue`, this also exposes what blocks it.
    pub(super) fn consult_batches(
        &mut self,
        tag: LockTag,
        claim: &Claim,
        may_queue: bool,
    ) -> Batched {
        let Some(number) = tag.number() else { return Batched::Neither };
        let Some(batches) = self.batches.get_mut(&tag.with_number(0)) else {
            return Batched::Neither;
        };
        let mut found = Batched::Neither;
        for batch in batches.iter_mut().filter(|batch| batch.numbers.contains(number)) {
            if batch.claim.is(&claim.locker, claim.mode, false) {
                return Batched::AlreadyHeld;
            }
            if !batch.claim.blocks(claim) {
                continue;
            }
            found = Batched::Blocking;
            if may_queue {
                let lock = self.locks.entry(tag).or_default();
                if !lock.is_held(&batch.claim.locker, batch.claim.mode, false) {
                    lock.granted.push(batch.claim.clone());
                    batch.exposed.push(tag);
                }
            }
        }
        found
    }

    /// Moves a granted claim to a batch. Returns false if it is on no row or key, or if somebody
    /// waits there.
    fn move_to_batch(
        &mut self,
        tag: LockTag,
        locker: &Locker,
        mode: LockMode,
        serial: usize,
    ) -> bool {
        let Some((number, lock)) = tag.number().zip(self.locks.get_mut(&tag)) else { return false };
        if !lock.queue.is_empty() {
            return false;
        }
        let Some(held) = lock.granted.iter().position(|held| held.is(locker, mode, false)) else {
            return false;
        };
        let claim = lock.granted.swap_remove(held);
        if lock.granted.is_empty() {
            self.locks.remove(&tag);
        }

        let batches = self.batches.entry(tag.with_number(0)).or_default();
        let is_match =
            |batch: &Batch| batch.serial == serial && batch.claim.is(locker, mode, false);
        let index = batches.iter().position(is_match).unwrap_or(batches.len());
        if index == batches.len() {
            batches.push(Batch { claim, serial, numbers: Ranges::default(), exposed: Vec::new() });
        }
        batches[index].numbers.insert(number);
        true
    }

    /// Removes a locker's batches with this serial number, and returns each with its key.
    fn take_batches(&mut self, locker: &Locker, serial: usize) -> Vec<(LockTag, Batch)> {
        let is_match =
            |batch: &mut Batch| batch.claim.locker.id == locker.id && batch.serial == serial;
        let mut taken = Vec::new();
        self.batches.retain(|&tag, batches| {
            taken.extend(batches.extract_if(.., is_match).map(|batch| (tag, batch)));
            !batches.is_empty()
        });
        taken
    }
}

impl LockManager {
    /// Moves each row or key lock that nobody waits for to the batch `serial`, and out of `claims`.
    pub fn batch(&self, locker: &Locker, serial: usize, claims: &mut Vec<(LockTag, LockMode)>) {
        let mut table = self.table.lock();
        claims.retain(|&(tag, mode)| !table.move_to_batch(tag, locker, mode, serial));
    }

    /// Gives up all locks of a batch.
    pub fn release_batch(&self, locker: &Locker, serial: usize) {
        let mut table = self.table.lock();
        let taken = table.take_batches(locker, serial);
        for (_, batch) in &taken {
            for &tag in &batch.exposed {
                table.release(tag, locker, batch.claim.mode, false);
            }
        }
        // Freeing the ranges takes a while, so `taken` outlives the lock.
        drop(table);
    }

    /// Turns a batch into single claims again, and returns those.
    pub fn unbatch(&self, locker: &Locker, serial: usize) -> Vec<(LockTag, LockMode)> {
        let mut table = self.table.lock();
        let mut claims = Vec::new();
        for (relation, Batch { claim, numbers, .. }) in table.take_batches(locker, serial) {
            for number in numbers.into_numbers() {
                let tag = relation.with_number(number);
                let lock = table.locks.entry(tag).or_default();
                if !lock.is_held(locker, claim.mode, false) {
                    lock.granted.push(claim.clone());
                }
                claims.push((tag, claim.mode));
            }
        }
        claims
    }
}
