//! An ordered map from keys to chains of versions.
//!
//! It serves twice: for recent commits, stamped with LSNs, and as a transaction's buffer, stamped
//! with command numbers.

use std::collections::VecDeque;
use std::ops::Bound;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use smallvec::SmallVec;

use super::append_map::AppendMap;
use super::filter::BloomFilter;
use crate::error::Result;
use crate::storage::{Edit, Key, KeyRange, Lsn};

/// A smaller memtable is searched quickly enough, and not worth a filter's memory.
const MIN_FILTERED_KEYS: usize = 512;

/// One version of a key.
#[derive(Clone)]
pub struct Stamped {
    /// An LSN or a command number.
    pub stamp: u64,
    /// `None` is a deletion.
    pub value: Option<Arc<[u8]>>,
}

impl Stamped {
    pub(super) fn new(stamp: u64, value: Option<&[u8]>) -> Self {
        // Index entries have an empty value, and share one allocation.
        let value = value.map(|value| if value.is_empty() { Arc::default() } else { value.into() });
        Self { stamp, value }
    }
}

/// The versions of a key. Oldest first, never empty.
type Chain = SmallVec<[Stamped; 1]>;

fn visible(chain: &Chain, at: u64) -> Option<&Stamped> {
    chain.iter().rev().find(|version| version.stamp <= at)
}

/// Drops the versions that none of `readers` sees, once a version at `next` follows the last.
#[inline]
fn prune(chain: &mut Chain, next: Lsn, readers: &[Lsn]) {
    let mut kept_count = 0;
    for index in 0..chain.len() {
        let begin = chain[index].stamp;
        let end = chain.get(index + 1).map_or(next.0, |newer| newer.stamp);
        let first_reader = readers.get(readers.partition_point(|reader| reader.0 < begin));
        // A version that is newer than all readers may yet get one.
        if first_reader.is_none_or(|reader| reader.0 < end) {
            chain.swap(kept_count, index);
            kept_count += 1;
        }
    }
    chain.truncate(kept_count);
}

#[derive(Default)]
pub struct Memtable {
    map: RwLock<AppendMap<Chain>>,
    /// Only of committed versions, once there are many.
    filter: OnceLock<BloomFilter>,
}

impl Memtable {
    pub fn is_empty(&self) -> bool {
        self.filter.get().is_none() && self.map.read().is_empty()
    }

    /// Adds up the keys and their newest values, which takes time.
    pub fn size_bytes(&self) -> u64 {
        let size_bytes = |edit: Edit<'_>| edit.key.len() + edit.value.map_or(0, <[u8]>::len);
        self.with_newest(|edits| edits.map(size_bytes).sum::<usize>()) as u64
    }

    /// Returns the key's newest version with a stamp up to `at`.
    #[inline]
    pub fn get(&self, key: &[u8], at: u64) -> Option<Stamped> {
        if self.filter.get().is_some_and(|filter| !filter.may_hold(key)) {
            return None;
        }
        visible(self.map.read().get(key)?, at).cloned()
    }

    /// Adds a committed version, and drops the key's versions that nobody can see. `readers` holds
    /// the LSNs of the open snapshots in order, and last the least LSN of any future one.
    pub fn commit(&self, key: &[u8], value: Option<&[u8]>, lsn: Lsn, readers: &[Lsn]) {
        let mut map = self.map.write();
        if map.len() >= MIN_FILTERED_KEYS {
            let build = || BloomFilter::of(map.iter().map(|(key, _)| &key[..]));
            self.filter.get_or_init(build).add(key);
        }
        let chain = map.entry(key);
        debug_assert!(chain.last().is_none_or(|last| last.stamp <= lsn.0), "a chain's LSNs rise");
        prune(chain, lsn, readers);
        chain.push(Stamped::new(lsn.0, value));
    }

    /// Adds a version to a transaction's buffer. It replaces one of the same command.
    pub fn write(&self, key: &[u8], value: Option<&[u8]>, command: u64) {
        let mut map = self.map.write();
        let chain = map.entry(key);
        if chain.last().is_some_and(|last| last.stamp == command) {
            chain.pop();
        }
        debug_assert!(chain.last().is_none_or(|last| last.stamp < command), "commands rise");
        chain.push(Stamped::new(command, value));
    }

    /// Takes back the key's versions from `command` on.
    pub fn undo(&self, key: &[u8], command: u64) {
        let mut map = self.map.write();
        let chain = map.entry(key);
        chain.truncate(chain.partition_point(|version| version.stamp < command));
        if chain.is_empty() {
            map.remove(key);
        }
    }

    /// Returns the least key and the greatest.
    pub(super) fn bounds(&self) -> Option<(Key, Key)> {
        let map = self.map.read();
        let mut keys = map.iter().map(|(key, _)| key);
        let first = keys.next()?;
        Some((first.clone(), keys.next_back().unwrap_or(first).clone()))
    }

    /// Lends each key with its versions, oldest first.
    pub(super) fn for_each_chain(
        &self,
        mut visit: impl FnMut(&[u8], &[Stamped]) -> Result<()>,
    ) -> Result<()> {
        self.map.read().iter().try_for_each(|(key, chain)| visit(key, chain))
    }

    /// Lends the newest version of every key, in key order. Writers wait meanwhile.
    pub fn with_newest<T>(&self, read: impl FnOnce(Edits<'_, '_>) -> T) -> T {
        let map = self.map.read();
        let mut newest = map.iter().filter_map(|(key, chain)| {
            let Stamped { stamp, value } = chain.last()?;
            Some(Edit { key, value: value.as_deref(), lsn: Lsn(*stamp) })
        });
        read(&mut newest)
    }

    /// Copies up to `count` of the versions visible `at` from one end of `range`, which is not
    /// empty. If `after` is given, it goes on beyond that key.
    pub(super) fn copy(
        &self,
        range: &KeyRange,
        after: Option<&[u8]>,
        backward: bool,
        at: u64,
        count: usize,
        out: &mut VecDeque<(Key, Stamped)>,
    ) {
        let start = Bound::Included(&range.start[..]);
        let copy = |(key, chain): (&Key, &Chain)| {
            Some((Key::from_slice(key), visible(chain, at)?.clone()))
        };
        let map = self.map.read();
        if backward {
            let end = after.or(range.end.as_deref()).map_or(Bound::Unbounded, Bound::Excluded);
            out.extend(map.range(start, end).rev().filter_map(copy).take(count));
        } else {
            // Looking for the far end too would double the cost of a short probe.
            let in_range = map
                .range(after.map_or(start, Bound::Excluded), Bound::Unbounded)
                .take_while(|(key, _)| range.end.as_ref().is_none_or(|end| *key < end));
            out.extend(in_range.filter_map(copy).take(count));
        }
    }
}

type Edits<'a, 'map> = &'a mut dyn Iterator<Item = Edit<'map>>;
