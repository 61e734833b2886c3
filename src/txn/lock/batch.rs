//! The row and key locks of a transaction that has very many, as ranges of numbers. They block just
//! what single claims would: whoever is about to wait for one first puts a claim for it into the
//! shared table.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{Claim, LockManager, LockMode, LockTag, Lockable, Locker, Table};

/// From the first of each range to its last.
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
}

pub(super) struct Batch {
    claim: Claim,
    /// Tells a locker's batches apart.
    serial: usize,
    numbers: Ranges,
    /// Those that are in the shared table too.
    exposed: Vec<LockTag>,
}

/// By the tag of their relation with the number zero.
pub(super) type Batches = HashMap<LockTag, Vec<Batch>>;

impl LockTag {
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

pub(super) enum Batched {
    Own,
    Blocking,
    Neither,
}

impl Table {
    /// If the claim `may_queue`, what blocks it is then in the shared table.
    pub(super) fn consult_batches(
        &mut self,
        tag: LockTag,
        claim: &Claim,
        may_queue: bool,
    ) -> Batched {
        let Some((number, batches)) = tag.number().zip(self.batches.get_mut(&tag.with_number(0)))
        else {
            return Batched::Neither;
        };
        let mut found = Batched::Neither;
        for batch in batches.iter_mut().filter(|batch| batch.numbers.contains(number)) {
            if batch.claim.is(&claim.locker, claim.mode, false) {
                return Batched::Own;
            }
            if batch.claim.blocks(claim) {
                found = Batched::Blocking;
                if may_queue {
                    let granted = &mut self.locks.entry(tag).or_default().granted;
                    if !granted
                        .iter()
                        .any(|held| held.is(&batch.claim.locker, batch.claim.mode, false))
                    {
                        granted.push(batch.claim.clone());
                        batch.exposed.push(tag);
                    }
                }
            }
        }
        found
    }

    fn take_batches(&mut self, locker: &Locker, serial: usize) -> Vec<(LockTag, Batch)> {
        let mut taken = Vec::new();
        self.batches.retain(|&tag, batches| {
            taken.extend(
                batches
                    .extract_if(.., |batch| {
                        batch.claim.locker.id == locker.id && batch.serial == serial
                    })
                    .map(|batch| (tag, batch)),
            );
            !batches.is_empty()
        });
        taken
    }
}

impl LockManager {
    /// Moves each row or key lock that nobody waits for to the batch `serial`, and out of `claims`.
    pub fn batch(&self, locker: &Locker, serial: usize, claims: &mut Vec<(LockTag, LockMode)>) {
        let table = &mut *self.table.lock();
        claims.retain(|&(tag, mode)| {
            let Some((number, lock)) = tag.number().zip(table.locks.get_mut(&tag)) else {
                return true;
            };
            let Some(position) = lock.granted.iter().position(|held| held.is(locker, mode, false))
            else {
                return true;
            };
            if !lock.queue.is_empty() {
                return true;
            }
            let claim = lock.granted.swap_remove(position);
            if lock.granted.is_empty() {
                table.locks.remove(&tag);
            }
            let batches = table.batches.entry(tag.with_number(0)).or_default();
            let position = batches
                .iter()
                .position(|batch| batch.serial == serial && batch.claim.is(locker, mode, false))
                .unwrap_or_else(|| {
                    batches.push(Batch {
                        claim,
                        serial,
                        numbers: Ranges::default(),
                        exposed: Vec::new(),
                    });
                    batches.len() - 1
                });
            batches[position].numbers.insert(number);
            false
        });
    }

    pub fn release_batch(&self, locker: &Locker, serial: usize) {
        let mut table = self.table.lock();
        let taken = table.take_batches(locker, serial);
        for (_, batch) in &taken {
            batch
                .exposed
                .iter()
                .for_each(|&tag| table.release(tag, locker, batch.claim.mode, false));
        }
        // Freeing the ranges takes a while.
        drop(table);
    }

    /// Turns a batch into single claims again, and returns those.
    pub fn unbatch(&self, locker: &Locker, serial: usize) -> Vec<(LockTag, LockMode)> {
        let (mut table, mut claims) = (self.table.lock(), Vec::new());
        for (relation, Batch { claim, numbers, .. }) in table.take_batches(locker, serial) {
            for tag in numbers
                .0
                .into_iter()
                .flat_map(|(first, last)| first..=last)
                .map(|number| relation.with_number(number))
            {
                let granted = &mut table.locks.entry(tag).or_default().granted;
                if !granted.iter().any(|held| held.is(locker, claim.mode, false)) {
                    granted.push(claim.clone());
                }
                claims.push((tag, claim.mode));
            }
        }
        claims
    }
}
