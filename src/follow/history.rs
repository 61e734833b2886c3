//! Which local snapshot shows just what a snapshot of the primary shows.
//!
//! The primary's transactions come in the order of their commit records, but become visible there
//! in any order:
//!
//! ```text
//! commit order   a  b  c  d      a snapshot that sees a and b reads before c;
//!                                one that sees a and c equals no point in this history
//! ```
//!
//! A commit with `synchronous_commit = off` is even visible before it is flushed, and so before the
//! stream can bring it. That is ruled out if the stream has brought every transaction that has
//! lately ended.

use std::collections::VecDeque;

use crate::error::{Error, Result};
use crate::storage::Lsn;

const MAX_COMMITS: usize = 200_000;

/// A snapshot of the primary.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Visibility {
    /// The first transaction that had not ended, and none after it had.
    pub(super) end: u64,
    /// The transactions before `end` that had not ended, in order.
    pub(super) running: Vec<u64>,
}

impl Visibility {
    /// From the text of `pg_current_snapshot()`.
    pub fn parse(text: &str) -> Result<Self> {
        let numbers: Vec<u64> = text
            .split([':', ','])
            .skip(1)
            .filter(|part| !part.is_empty())
            .map(str::parse)
            .collect::<Result<_, _>>()
            .map_err(Error::internal)?;
        numbers
            .split_first()
            .map(|(&end, running)| Self { end, running: running.to_vec() })
            .ok_or_else(|| Error::internal("a snapshot has no end"))
    }

    /// Whether it sees a transaction that has committed. The stream leaves out the epoch of its id,
    /// which is within 2^31 of `end`.
    pub fn sees(&self, xid: u32) -> bool {
        let distance = xid.wrapping_sub(self.end as u32) as i32;
        distance < 0
            && self.running.binary_search(&self.end.wrapping_add_signed(distance.into())).is_err()
    }

    fn ended_count(&self) -> u64 {
        self.end - self.running.len() as u64
    }

    /// Whether it sees all that `older` does.
    pub fn covers(&self, older: &Self) -> bool {
        self.end >= older.end
            && self
                .running
                .iter()
                .all(|xid| *xid >= older.end || older.running.binary_search(xid).is_ok())
    }
}

/// A transaction of the primary that has been applied.
struct Applied {
    xid: u32,
    /// The local LSN just before it.
    before: Lsn,
}

/// The order in which the primary's recent transactions were applied.
pub struct History {
    /// The latest transactions that were applied, in order.
    commits: VecDeque<Applied>,
    /// Sees all that came before those, but for `doubtful`.
    base: Visibility,
    /// They were applied too long ago to read before them, and may not be visible on the primary
    /// yet.
    doubtful: Vec<u32>,
    /// All commits that this sees have been applied.
    settled: Visibility,
    /// The follower's own transactions on the primary since then, which changed nothing.
    nudges: Vec<u32>,
    /// The local LSN of the last commit that ingest has made.
    pub last: Lsn,
}

impl History {
    pub fn new(last: Lsn, doubtful: Vec<u32>) -> Self {
        Self {
            commits: VecDeque::new(),
            base: Visibility::default(),
            doubtful,
            settled: Visibility::default(),
            nudges: Vec::new(),
            last,
        }
    }

    /// Notes that the primary's transaction `xid` has become the local commit at `lsn`.
    pub fn push(&mut self, xid: u32, lsn: Lsn) {
        self.commits.push_back(Applied { xid, before: self.last });
        self.last = lsn;
        if self.commits.len() > MAX_COMMITS {
            self.doubtful.extend(self.commits.pop_front().map(|commit| commit.xid));
        }
    }

    /// The earliest LSN that [`Self::boundary`] can give.
    pub fn floor(&self) -> Lsn {
        self.commits.front().map_or(self.last, |commit| commit.before)
    }

    /// Forgets what all snapshots from `base` on see, and adds it to `forgotten`.
    pub fn trim(&mut self, base: Visibility, forgotten: &mut Vec<u32>) {
        forgotten.extend(self.doubtful.extract_if(.., |xid| base.sees(*xid)));
        while let Some(commit) = self.commits.pop_front_if(|commit| base.sees(commit.xid)) {
            forgotten.push(commit.xid);
        }
        self.base = base;
    }

    /// Notes a transaction that the follower made on the primary only to have the log flushed.
    pub fn note_nudge(&mut self, xid: u32) {
        self.nudges.push(xid);
    }

    /// Notes that all commits which `seen` sees have been applied.
    pub fn settle(&mut self, seen: &Visibility) {
        if seen.covers(&self.settled) {
            self.nudges.retain(|xid| !seen.sees(*xid));
            self.settled.clone_from(seen);
        }
    }

    /// Whether each transaction that has ended for `seen` is known. One that was rolled back or
    /// changed no published table is not, since it looks like a commit that is yet to come.
    pub fn accounts_for(&self, seen: &Visibility) -> bool {
        if self.settled.covers(seen) {
            return true;
        }
        let known = self.commits.iter().map(|commit| &commit.xid).chain(&self.nudges);
        let known_count = known.filter(|xid| seen.sees(**xid) && !self.settled.sees(**xid)).count();
        seen.covers(&self.settled)
            && seen.ended_count() - self.settled.ended_count() == known_count as u64
    }

    /// Whether a snapshot sees all that has been applied.
    pub fn sees_all(&self, seen: &Visibility) -> bool {
        self.boundary(seen).is_some() && self.commits.iter().all(|commit| seen.sees(commit.xid))
    }

    /// The local snapshot that equals `seen`, if one does. All that `seen` sees must have been
    /// applied.
    pub fn boundary(&self, seen: &Visibility) -> Option<Lsn> {
        let mut unseen = self.commits.iter().skip_while(|commit| seen.sees(commit.xid));
        let boundary = unseen.next().map_or(self.last, |commit| commit.before);
        let sees_older = seen.covers(&self.base) && self.doubtful.iter().all(|&xid| seen.sees(xid));
        let sees_later = unseen.any(|commit| seen.sees(commit.xid));
        (sees_older && !sees_later).then_some(boundary)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ended_transactions_are_accounted_for() {
        let seeing = |end: u64, running: &[u64]| Visibility { end, running: running.to_vec() };
        let mut history = History::new(Lsn(10), Vec::new());
        assert!(!history.accounts_for(&seeing(100, &[98])));
        history.settle(&seeing(100, &[98]));
        assert!(history.accounts_for(&seeing(99, &[97, 98])));
        history.push(101, Lsn(11));
        assert!(history.accounts_for(&seeing(102, &[98, 100])));
        assert!(!history.accounts_for(&seeing(102, &[98])));
        assert!(!history.accounts_for(&seeing(102, &[100])));
        history.note_nudge(100);
        history.push(98, Lsn(12));
        assert!(history.accounts_for(&seeing(102, &[])));
        assert!(!history.accounts_for(&seeing(103, &[])));
    }

    #[test]
    fn boundaries_across_an_epoch() {
        let wrap = 1_u64 << 32;
        let mut history = History::new(Lsn(10), Vec::new());
        for (xid, lsn) in [(u32::MAX, 11), (4, 12), (3, 13)] {
            history.push(xid, Lsn(lsn));
        }
        let seeing = |end: u64, running: &[u64]| Visibility { end, running: running.to_vec() };
        assert_eq!(history.boundary(&seeing(wrap + 5, &[])), Some(Lsn(13)));
        assert_eq!(history.boundary(&seeing(wrap + 5, &[wrap + 3])), Some(Lsn(12)));
        assert_eq!(history.boundary(&seeing(wrap - 1, &[])), Some(Lsn(10)));
        assert_eq!(history.boundary(&seeing(wrap + 4, &[])), None);
        assert_eq!(history.boundary(&seeing(wrap + 5, &[wrap - 1])), None);
        history.trim(seeing(wrap + 3, &[]), &mut Vec::new());
        assert_eq!((history.floor(), history.boundary(&seeing(wrap - 1, &[]))), (Lsn(11), None));
    }
}
