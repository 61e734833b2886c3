//! Finding and ending cycles of waiters.
//!
//! Only a new wait can close a cycle, so each new waiter looks for one. A cycle in which somebody
//! waits only because of the order of a queue is ended by changing that order. Any other is a
//! deadlock, and its youngest transaction gets an error.

use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashSet;

use super::table::{Blocker, Table};
use super::{Claim, LockTag, Locker};
use crate::error::{Error, error};

/// Reordering one queue can close a cycle through another. After this many tries it counts as a
/// deadlock.
const MAX_REORDERINGS: usize = 64;

/// An edge of the waits-for graph.
struct Edge {
    tag: LockTag,
    waiter: Claim,
    blocker: Claim,
    /// False if the blocker is only ahead in the queue.
    is_held: bool,
}

impl Table {
    /// Ends every cycle that the wait of `newcomer` has closed.
    pub(super) fn resolve_deadlocks(&mut self, newcomer: u64) {
        let mut suspects = vec![newcomer];
        let mut reorderings = 0;
        while let Some(&suspect) = suspects.last() {
            let Some(any_cycle) = self.cycle_through(suspect, false) else {
                suspects.pop();
                continue;
            };
            // No reordering helps against a cycle of holders, so such a one comes first.
            let cycle = self.cycle_through(suspect, true).unwrap_or(any_cycle);
            let queued: Vec<&Edge> = cycle.iter().filter(|edge| !edge.is_held).collect();
            if queued.is_empty() || reorderings == MAX_REORDERINGS {
                self.fail_youngest(cycle);
                continue;
            }
            // Taking the edges in turn keeps two reorderings from undoing each other for ever.
            let edge = queued[queued.len() - 1 - reorderings % queued.len()];
            self.overtake(edge);
            suspects.push(edge.waiter.locker.id);
            reorderings += 1;
        }
    }

    fn fail_youngest(&mut self, mut cycle: Vec<Edge>) {
        let birth = |&index: &usize| cycle[index].waiter.locker.birth.load(SeqCst);
        let youngest = (0..cycle.len()).max_by_key(birth).expect("a cycle has an edge");
        cycle.rotate_left(youngest);
        let victim = &cycle[0].waiter.locker;
        self.victims.insert(victim.id, report(victim, &cycle));
        self.stop_waiting(victim.id);
        victim.interrupt.wake();
    }

    /// Moves an edge's waiter to just ahead of its blocker.
    fn overtake(&mut self, edge: &Edge) {
        let queue = &mut self.locks.get_mut(&edge.tag).expect("a waiter is in a queue").queue;
        let position =
            |claim: &Claim| queue.iter().position(|queued| queued.locker.id == claim.locker.id);
        if let (Some(ahead), Some(behind)) = (position(&edge.blocker), position(&edge.waiter)) {
            queue.make_contiguous()[ahead..=behind].rotate_right(1);
        }
        self.grant_waiters(edge.tag);
    }

    /// A depth-first search, with its own stack because a chain of waiters can be long.
    fn cycle_through(&self, start: u64, only_held: bool) -> Option<Vec<Edge>> {
        let mut seen = HashSet::default();
        let mut stack = vec![self.wait_of(start)?];
        let mut path: Vec<Edge> = Vec::new();
        while let Some((tag, waiter, blockers)) = stack.last_mut() {
            let is_new = |blocker: &Blocker<'_>| {
                (blocker.is_granted || !only_held) && seen.insert(blocker.claim.locker.id)
            };
            let Some(Blocker { claim: blocker, is_granted: is_held }) = blockers.find(is_new)
            else {
                stack.pop();
                path.pop();
                continue;
            };
            let edge =
                Edge { tag: *tag, waiter: waiter.clone(), blocker: blocker.clone(), is_held };
            if blocker.locker.id == start {
                path.push(edge);
                return Some(path);
            }
            if let Some(wait) = self.wait_of(blocker.locker.id) {
                path.push(edge);
                stack.push(wait);
            }
        }
        None
    }
}

/// A statement can hold anything, a password too, so those of other roles are hidden as in
/// `pg_stat_activity`.
fn shown_statement<'a>(reader: &Locker, claim: &'a Claim) -> &'a str {
    let identity = *reader.identity.lock();
    let author = claim.locker.identity.lock().login_role;
    if claim.locker.id == reader.id || identity.is_superuser || identity.current_role == author {
        &claim.statement
    } else {
        "<insufficient privilege>"
    }
}

/// The victim's error, which describes the cycle from its own wait on.
fn report(victim: &Locker, cycle: &[Edge]) -> Error {
    let describe = |Edge { tag, waiter, blocker, is_held }: &Edge| {
        let (waiting, blocking) = (waiter.locker.pid, blocker.locker.pid);
        let verb = if *is_held { "took" } else { "asked first for" };
        format!(
            "Process {waiting} waits for {} on {tag}; blocked by process {blocking}.\n\
             Process {waiting} waits in: {}\n\
             Process {blocking} {verb} the lock in: {}",
            waiter.mode,
            shown_statement(victim, waiter),
            shown_statement(victim, blocker)
        )
    };
    let edges: Vec<String> = cycle.iter().map(describe).collect();
    error!(DEADLOCK_DETECTED, "deadlock detected").detail(edges.join("\n"))
}
