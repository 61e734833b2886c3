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
use super::filter::Filter;
use crate::error::Result;
use crate::storage::{Edit, Key, KeyRange, Lsn};

#[derive(Clone)]
pub struct Stamped {
    pub stamp: u64,
    /// `None` is a deletion.
    pub value: Option<Arc<[u8]>>,
}

type Newest<'a, 'map> = &'a mut dyn Iterator<Item = Edit<'map>>;

/// Oldest first, never empty.
type Chain = SmallVec<[Stamped; 1]>;

fn visible(chain: &Chain, at: u64) -> Option<&Stamped> {
    chain.iter().rev().find(|version| version.stamp <= at)
}

impl Stamped {
    pub(super) fn new(stamp: u64, value: Option<&[u8]>) -> Self {
        // Index entries have no value, and share one allocation.
        Self {
            stamp,
            value: value.map(|value| if value.is_empty() { Arc::default() } else { value.into() }),
        }
    }
}

#[derive(Default)]
pub struct Memtable {
    map: RwLock<AppendMap<Chain>>,
    /// Only of committed versions, once there are many.
    filter: OnceLock<Filter>,
}

const MIN_FILTERED: usize = 512;

impl Memtable {
    pub fn is_empty(&self) -> bool {
        self.filter.get().is_none() && self.map.read().is_empty()
    }

    /// That of the newest versions. It takes time to find.
    pub fn size_bytes(&self) -> u64 {
        self.with_newest(|rows| {
            rows.map(|Edit { key, value, .. }| (key.len() + value.map_or(0, <[u8]>::len)) as u64)
                .sum()
        })
    }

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
        if map.len() >= MIN_FILTERED {
            self.filter.get_or_init(|| Filter::of(map.iter().map(|(key, _)| &key[..]))).add(key);
        }
        let chain = map.entry(key);
        let mut kept = 0;
        for index in 0..chain.len() {
            let (begin, end) =
                (chain[index].stamp, chain.get(index + 1).map_or(lsn.0, |next| next.stamp));
            let first_reader = readers.get(readers.partition_point(|reader| reader.0 < begin));
            if first_reader.is_none_or(|reader| reader.0 < end) {
                chain.swap(kept, index);
                kept += 1;
            }
        }
        chain.truncate(kept);
        chain.push(Stamped::new(lsn.0, value));
    }

    /// Adds a version to a transaction's buffer.
    pub fn write(&self, key: &[u8], value: Option<&[u8]>, command: u64) {
        let mut map = self.map.write();
        let chain = map.entry(key);
        if chain.last().is_some_and(|last| last.stamp == command) {
            chain.pop();
        }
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

    /// The least key and the greatest.
    pub(super) fn bounds(&self) -> Option<(Key, Key)> {
        let map = self.map.read();
        let mut keys = map.iter().map(|(key, _)| key);
        let first = keys.next()?;
        Some((first.clone(), keys.next_back().unwrap_or(first).clone()))
    }

    pub(super) fn for_each_chain(
        &self,
        mut visit: impl FnMut(&[u8], &[Stamped]) -> Result<()>,
    ) -> Result<()> {
        self.map.read().iter().try_for_each(|(key, chain)| visit(key, chain))
    }

    /// Lends the newest version of every key, in key order.
    pub fn with_newest<T>(&self, read: impl FnOnce(Newest<'_, '_>) -> T) -> T {
        let map = self.map.read();
        let newest = map.iter().filter_map(|(key, chain)| {
            chain.last().map(|last| Edit {
                key,
                value: last.value.as_deref(),
                lsn: Lsn(last.stamp),
            })
        });
        read(&mut { newest })
    }

    /// Copies up to `count` visible versions from one end of `range`, beyond `after` if that is
    /// given.
    pub(super) fn copy(
        &self,
        range: &KeyRange,
        after: Option<&[u8]>,
        backward: bool,
        at: u64,
        count: usize,
        out: &mut VecDeque<(Key, Stamped)>,
    ) {
        let (start, end) = (
            Bound::Included(&range.start[..]),
            range.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded),
        );
        let map = self.map.read();
        let copy = |(key, chain): (&Key, &Chain)| {
            Some((Key::from_slice(key), visible(chain, at)?.clone()))
        };
        if backward {
            out.extend(
                map.range(start, after.map_or(end, Bound::Excluded))
                    .rev()
                    .filter_map(copy)
                    .take(count),
            );
        } else {
            // Looking for the far end too would double the cost of a short probe.
            let onward = map.range(after.map_or(start, Bound::Excluded), Bound::Unbounded);
            out.extend(
                onward
                    .take_while(|(key, _)| range.end.as_ref().is_none_or(|end| *key < end))
                    .filter_map(copy)
                    .take(count),
            );
        }
    }
}
