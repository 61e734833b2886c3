//! Serializable snapshot isolation.
//!
//! When one transaction reads keys that an overlapping one writes, the reader comes first in any
//! serial order: an edge `reader -> writer`. Every cycle among snapshot transactions holds two such
//! edges in a row, `a -> pivot -> c`, where `c` is the first of the three to commit (and, if `a`
//! only reads, commits before `a` begins). One member of each such triple is failed, the pivot
//! where possible, because its retry cannot meet the same fate.
//!
//! ```text
//! T1: read a          write b            commit         T2 read b, so T2 -> T1
//! T2:         read b           write a           40001  T1 read a, so T1 -> T2
//! ```
//!
//! Here T1 is both `a` and `c`. Its commit *dooms* the pivot T2, which fails at its next step.
//!
//! A *member* is a serializable transaction that is running, or that has committed and overlaps one
//! that is running. To *prepare* is to pass the last check, at COMMIT or at PREPARE TRANSACTION.
//!
//! Keys belong to trees, and DDL ends trees while the reads of committed members still count. The
//! writes that those reads must meet then go to another tree, so the reads are transferred to the
//! whole of the table's current one.
//!
//! Moments are ticks of a clock of this module's own, since a transaction that only reads has no
//! LSN.

use std::collections::{BTreeMap, BTreeSet};

use super::key_set::KeySet;
use crate::error::{Error, Result, error};
use crate::storage::{KeyRange, Lsn, TreeId};

/// The moment of what has not happened.
const NEVER: u64 = u64::MAX;
/// Stands for all committed transactions that were merged to bound memory.
const SUMMARY: u64 = 0;
const MAX_COMMITTED: usize = 512;

struct Member {
    snapshot: Lsn,
    /// This and the next two are moments.
    began: u64,
    /// When it passed its last check. From then on it cannot be failed.
    prepared: u64,
    committed: u64,
    commit_lsn: Lsn,
    is_read_only: bool,
    /// Another member has chosen it to fail.
    is_doomed: bool,
    reads: KeySet,
    writes: KeySet,
    /// Those with an edge to this one.
    readers: BTreeSet<u64>,
    /// The earliest `prepared` of those to which this one has an edge.
    first_writer_prepared: u64,
}

/// A member's id is the moment at which it began.
#[derive(Default)]
pub struct Serializable {
    members: BTreeMap<u64, Member>,
    clock: u64,
    /// Deferrable transactions that wait to learn whether their snapshot is safe, and whether it
    /// still may be.
    watchers: BTreeMap<u64, bool>,
}

fn failure(reason: &str) -> Error {
    error!(
        SERIALIZATION_FAILURE,
        "could not serialize access due to read/write dependencies among transactions"
    )
    .detail(format!("Reason code: Canceled on identification as a pivot, during {reason}."))
    .hint("The transaction might succeed if retried.")
}

impl Serializable {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn member(&mut self, id: u64) -> &mut Member {
        self.members.get_mut(&id).expect("a member stays until it ends")
    }

    /// Adds a member, and returns its id.
    pub fn begin(&mut self, snapshot: Lsn, is_read_only: bool) -> u64 {
        let began = self.tick();
        let member = Member {
            snapshot,
            began,
            prepared: NEVER,
            committed: NEVER,
            commit_lsn: Lsn(NEVER),
            is_read_only,
            is_doomed: false,
            reads: KeySet::default(),
            writes: KeySet::default(),
            readers: BTreeSet::new(),
            first_writer_prepared: NEVER,
        };
        self.members.insert(began, member);
        began
    }

    /// Makes a member that imported a snapshot as old as the one that took it.
    pub fn backdate(&mut self, id: u64, source: u64) {
        self.member(id).began = self.member(source).began;
    }

    /// Takes in a transaction that was prepared before a restart. What it read is lost, so it
    /// counts as a pivot.
    pub fn recover(&mut self, writes: KeySet) -> u64 {
        let id = self.begin(Lsn(0), false);
        let member = self.member(id);
        member.prepared = id;
        member.first_writer_prepared = 0;
        member.writes = writes;
        id
    }

    /// Records a read, with an edge to each member whose write there it does not see.
    pub fn read(&mut self, id: u64, tree: TreeId, range: &KeyRange) -> Result<()> {
        let reader = self.member(id);
        if reader.is_doomed {
            return Err(failure("conflict out checking"));
        }
        reader.reads.add(tree, range.clone());
        let snapshot = reader.snapshot;
        let is_writer =
            |other: &Member| other.commit_lsn > snapshot && other.writes.overlaps(tree, range);
        for writer in self.others(id, is_writer) {
            self.add_edge(id, writer, id)?;
        }
        Ok(())
    }

    /// Records a write, with an edge from each overlapping member that has read there. `replaced`
    /// is the LSN of the version that is overwritten, if that is known.
    pub fn write(&mut self, id: u64, tree: TreeId, range: KeyRange, replaced: Lsn) -> Result<()> {
        if self.member(id).is_doomed {
            return Err(failure("conflict in checking"));
        }
        let began = self.member(id).began;
        // Whoever read an earlier version already has an edge to the writer of a version between.
        let read_earlier =
            |other: &Member| other.snapshot < replaced && other.reads.has_exactly(tree, &range);
        let readers = self.others(id, |other| {
            other.committed > began && other.reads.overlaps(tree, &range) && !read_earlier(other)
        });
        self.member(id).writes.add(tree, range);
        for reader in readers {
            self.add_edge(reader, id, id)?;
        }
        Ok(())
    }

    /// Whoever has read any of `from` has now also read all of `to`.
    pub fn transfer_reads(&mut self, from: TreeId, to: TreeId) {
        for member in self.members.values_mut().filter(|member| member.reads.has_keys_of(from)) {
            member.reads.add(to, KeyRange::default());
        }
    }

    /// Returns the other members that `accept` picks. Doomed ones never count, since they will
    /// fail.
    fn others(&self, id: u64, accept: impl Fn(&Member) -> bool) -> Vec<u64> {
        self.members
            .iter()
            .filter(|&(&other, member)| other != id && !member.is_doomed && accept(member))
            .map(|(&other, _)| other)
            .collect()
    }

    /// Returns those with an edge to `member` that are still members and not doomed.
    fn readers_of<'a>(&'a self, member: &'a Member) -> impl Iterator<Item = (u64, &'a Member)> {
        let readers = member.readers.iter().filter_map(|&id| Some((id, self.members.get(&id)?)));
        readers.filter(|(_, reader)| !reader.is_doomed)
    }

    /// `acting` is the one of the two whose step this is, and which an error fails.
    fn add_edge(&mut self, reader_id: u64, writer_id: u64, acting: u64) -> Result<()> {
        let (reader, writer) = (&self.members[&reader_id], &self.members[&writer_id]);
        // Whether `first -> pivot -> last` is dangerous, where `last` was prepared at `moment`.
        let is_dangerous = |first: &Member, pivot: &Member, moment: u64| {
            moment != NEVER
                && moment <= first.committed
                && moment <= pivot.committed
                && (!first.is_read_only || moment <= first.began)
        };
        let is_writer_pivot = is_dangerous(reader, writer, writer.first_writer_prepared);
        let is_reader_pivot =
            self.readers_of(reader).any(|(_, first)| is_dangerous(first, reader, writer.prepared));

        let prepared = writer.prepared;
        if is_writer_pivot || is_reader_pivot {
            if writer_id == acting {
                return Err(failure("write"));
            }
            if prepared != NEVER {
                return Err(failure("read"));
            }
            self.member(writer_id).is_doomed = true;
        }

        self.member(writer_id).readers.insert(reader_id);
        let reader = self.member(reader_id);
        reader.first_writer_prepared = reader.first_writer_prepared.min(prepared);
        Ok(())
    }

    /// The last check. This transaction is about to be the first of its triples to commit, so their
    /// pivots are failed.
    pub fn prepare(&mut self, id: u64) -> Result<()> {
        let member = &self.members[&id];
        let may_be_first = |(first_id, first): (u64, &Member)| {
            first_id == id || (first.committed == NEVER && !first.is_read_only)
        };
        let pivots: Vec<u64> = self
            .readers_of(member)
            .filter(|(_, pivot)| {
                pivot.committed == NEVER && self.readers_of(pivot).any(may_be_first)
            })
            .map(|(pivot_id, _)| pivot_id)
            .collect();
        // A pivot that is prepared cannot be failed, so this one is instead.
        if member.is_doomed || pivots.iter().any(|pivot| self.members[pivot].prepared != NEVER) {
            return Err(failure("commit attempt"));
        }

        let readers = member.readers.clone();
        let now = self.tick();
        for pivot in pivots {
            self.member(pivot).is_doomed = true;
        }
        for reader in readers {
            if let Some(reader) = self.members.get_mut(&reader) {
                reader.first_writer_prepared = reader.first_writer_prepared.min(now);
            }
        }
        self.member(id).prepared = now;
        Ok(())
    }

    /// From now on, a member whose snapshot has `lsn` sees this one's writes.
    pub fn set_commit_lsn(&mut self, id: u64, lsn: Lsn) {
        self.member(id).commit_lsn = lsn;
    }

    /// Notes a commit or a rollback.
    pub fn end(&mut self, id: u64, is_committed: bool) {
        let now = self.tick();
        let member = self.member(id);
        if is_committed {
            assert!(member.prepared != NEVER, "a member passes its last check before it commits");
            member.committed = now;
            member.is_read_only |= member.writes.is_empty();
            // A watched snapshot is unsafe if this writer has an edge to one that came before it.
            let moment = if member.is_read_only { NEVER } else { member.first_writer_prepared };
            for (&began, is_safe) in &mut self.watchers {
                *is_safe &= moment > began;
            }
        } else {
            self.members.remove(&id);
        }
        self.forget_old_members();
    }

    /// Drops the committed members that overlap no running one, and bounds the number of the rest.
    fn forget_old_members(&mut self) {
        let running = self.members.values().filter(|member| member.committed == NEVER);
        let oldest_running = running.map(|member| member.began).min();
        self.members
            .retain(|_, member| oldest_running.is_some_and(|began| member.committed >= began));

        let mut committed = self
            .members
            .iter()
            .filter(|&(&id, member)| id != SUMMARY && member.committed != NEVER)
            .map(|(&id, _)| id);
        if let Some(oldest) = committed.next()
            && committed.count() >= MAX_COMMITTED
        {
            self.summarize(oldest);
        }
    }

    /// Merges a committed member into the summary, which errs on the side of conflict in every
    /// field.
    fn summarize(&mut self, id: u64) {
        let mut merged = self.members.remove(&id).expect("the caller found it");
        if let Some(mut summary) = self.members.remove(&SUMMARY) {
            summary.reads.absorb(merged.reads);
            summary.writes.absorb(merged.writes);
            summary.snapshot = summary.snapshot.max(merged.snapshot);
            summary.prepared = summary.prepared.min(merged.prepared);
            summary.committed = summary.committed.max(merged.committed);
            summary.commit_lsn = summary.commit_lsn.max(merged.commit_lsn);
            summary.first_writer_prepared =
                summary.first_writer_prepared.min(merged.first_writer_prepared);
            merged = summary;
        }
        merged.is_read_only = false;
        self.members.insert(SUMMARY, merged);
        for member in self.members.values_mut() {
            if member.readers.remove(&id) {
                member.readers.insert(SUMMARY);
            }
        }
    }

    /// Starts to watch a snapshot that is taken now. Returns the watch, and the writers whose ends
    /// decide on it.
    pub fn watch(&mut self) -> (u64, Vec<u64>) {
        let began = self.tick();
        self.watchers.insert(began, true);
        (began, self.others(began, |member| member.committed == NEVER && !member.is_read_only))
    }

    /// Whether reading from the watched snapshot can be part of no cycle.
    pub fn unwatch(&mut self, watch: u64) -> bool {
        self.watchers.remove(&watch) == Some(true)
    }
}
