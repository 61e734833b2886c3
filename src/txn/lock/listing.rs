//! What the system views and functions show of the locks.

use std::time::SystemTime;

use super::{Claim, LockManager, LockTag};

/// A claim as the system views show it.
pub struct Listed {
    pub tag: LockTag,
    pub claim: Claim,
    pub is_fast_path: bool,
    /// `None` if it is granted.
    pub waiting_since: Option<SystemTime>,
}

impl Listed {
    fn in_table(tag: LockTag, claim: &Claim, waiting_since: Option<SystemTime>) -> Self {
        Self { tag, claim: claim.clone(), is_fast_path: false, waiting_since }
    }
}

impl LockManager {
    /// How many claims have had to wait since the start.
    pub fn wait_count(&self) -> u64 {
        self.table.lock().wait_count
    }

    /// Returns every claim, granted or waiting, except those that are only in a batch.
    pub fn list(&self) -> Vec<Listed> {
        let table = self.table.lock();
        let mut listed = Vec::new();
        for locker in table.lockers.values() {
            for weak in locker.weak.lock().iter() {
                let claim = Claim::new(locker.clone(), weak.mode, weak.statement.clone());
                listed.push(Listed {
                    tag: weak.tag,
                    claim,
                    is_fast_path: true,
                    waiting_since: None,
                });
            }
        }
        for (&tag, lock) in &table.locks {
            for claim in &lock.granted {
                listed.push(Listed::in_table(tag, claim, None));
            }
            for claim in &lock.queue {
                let since = table.waiting.get(&claim.locker.id).map(|waiting| waiting.since);
                listed.push(Listed::in_table(tag, claim, since));
            }
        }
        listed
    }

    /// Returns each waiting claim of the chosen processes, with the claims in its way and whether
    /// each of those is granted.
    pub fn waits(&self, is_chosen: impl Fn(i32) -> bool) -> Vec<(Listed, Vec<(Claim, bool)>)> {
        let table = self.table.lock();
        let mut waits = Vec::new();
        for (id, waiting) in &table.waiting {
            if table.lockers.get(id).is_some_and(|locker| is_chosen(locker.pid))
                && let Some((tag, claim, blockers)) = table.wait_of(*id)
            {
                let blockers = blockers.map(|blocker| (blocker.claim.clone(), blocker.is_granted));
                waits.push((Listed::in_table(tag, claim, Some(waiting.since)), blockers.collect()));
            }
        }
        waits
    }
}
