//! The keys that a serializable transaction has read or written, in bounded memory.

use std::collections::BTreeMap;
use std::ops::Bound;

use foldhash::HashMap;

use crate::storage::{Key, KeyRange, TreeId};

const MAX_RANGES: usize = 8192;

/// Disjoint ranges, as a map from start to end.
type Ranges = BTreeMap<Key, Option<Key>>;

/// A set of keys. It may come to hold more keys than were added, and never fewer.
#[derive(Default)]
pub struct KeySet {
    trees: HashMap<TreeId, Ranges>,
    range_count: usize,
}

/// Returns the start and the end of the last of `ranges` that overlaps `range`.
fn last_overlap<'a>(ranges: &'a Ranges, range: &KeyRange) -> Option<(&'a Key, &'a Option<Key>)> {
    let limit = range.end.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
    let (start, end) = ranges.range::<Key, _>((Bound::Unbounded, limit)).next_back()?;
    end.as_ref().is_none_or(|end| *end > range.start).then_some((start, end))
}

impl KeySet {
    pub fn is_empty(&self) -> bool {
        self.trees.is_empty()
    }

    pub fn has_keys_of(&self, tree: TreeId) -> bool {
        self.trees.contains_key(&tree)
    }

    pub fn overlaps(&self, tree: TreeId, range: &KeyRange) -> bool {
        self.trees.get(&tree).is_some_and(|ranges| last_overlap(ranges, range).is_some())
    }

    /// Whether the range is there as it was added, and not as part of a wider one.
    pub fn has_exactly(&self, tree: TreeId, range: &KeyRange) -> bool {
        self.trees.get(&tree).and_then(|ranges| ranges.get(&range.start)) == Some(&range.end)
    }

    /// Adds a range, which swallows those that it overlaps.
    pub fn add(&mut self, tree: TreeId, mut range: KeyRange) {
        let ranges = self.trees.entry(tree).or_default();
        while let Some((start, end)) = last_overlap(ranges, &range) {
            let (start, end) = (start.clone(), end.clone());
            ranges.remove(&start);
            self.range_count -= 1;
            range = KeyRange {
                start: range.start.min(start),
                end: range.end.zip(end).map(|(a, b)| a.max(b)),
            };
        }
        ranges.insert(range.start, range.end);
        self.range_count += 1;
        if self.range_count > MAX_RANGES + self.trees.len() {
            self.coarsen();
        }
    }

    /// Adds all keys of another set.
    pub fn absorb(&mut self, other: KeySet) {
        for (tree, ranges) in other.trees {
            for (start, end) in ranges {
                self.add(tree, KeyRange { start, end });
            }
        }
    }

    /// Halves the number of ranges, by joining each with its neighbour and the gap between them.
    fn coarsen(&mut self) {
        for ranges in self.trees.values_mut() {
            let mut old = std::mem::take(ranges).into_iter();
            while let Some((start, end)) = old.next() {
                ranges.insert(start, old.next().map_or(end, |(_, neighbour_end)| neighbour_end));
            }
        }
        self.range_count = self.trees.values().map(BTreeMap::len).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coarsening_bounds_memory_and_loses_no_key() {
        let tree = TreeId { database: 1, file: 1 };
        let key = |number: u32| KeyRange::prefix(&number.to_be_bytes());
        let mut set = KeySet::default();
        for number in 0..100 {
            set.add(tree, key(2 * number));
        }
        assert!(!set.overlaps(tree, &key(51)));
        for number in 100..50_000 {
            set.add(tree, key(2 * number));
        }
        assert!(set.range_count <= MAX_RANGES + 1);
        assert!((0..50_000).all(|number| set.overlaps(tree, &key(2 * number))));
        assert!(!set.overlaps(tree, &key(200_000)));
    }
}
