//! An ordered map that appends cheaply, since row ids and loaded index keys come in rising order.
//!
//! The greatest keys are in a sorted vector, the *tail*, and the others in a B-tree. A key that
//! would have to go deep into the tail moves the whole tail to the B-tree.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::storage::{Key, serial_distance};

/// No more is copied at once when the tail grows or is moved, since readers wait meanwhile.
const MAX_IN_TAIL: usize = 1 << 17;
/// Keys that come nearly in order, as those of concurrent commits do, shift few others.
const MAX_SHIFTED: usize = 16;

#[derive(Default)]
pub struct AppendMap<T> {
    tree: BTreeMap<Key, T>,
    /// In order, and above all of `tree`.
    tail: Vec<(Key, T)>,
}

impl<T: Default> AppendMap<T> {
    pub fn is_empty(&self) -> bool {
        self.tail.is_empty() && self.tree.is_empty()
    }

    pub fn len(&self) -> usize {
        self.tail.len() + self.tree.len()
    }

    /// Answers as a binary search does, or with `None` if the tail is empty or the key is below it.
    fn search_tail(&self, key: &[u8]) -> Option<Result<usize, usize>> {
        let ((first, _), (last, _)) = self.tail.first().zip(self.tail.last())?;
        if key > &last[..] {
            return Some(Err(self.tail.len()));
        }
        if let Some(guess) = serial_distance(first, key)
            && self.tail.get(guess).is_some_and(|(other, _)| other[..] == *key)
        {
            return Some(Ok(guess));
        }
        (key >= &first[..]).then(|| self.tail.binary_search_by(|(other, _)| other[..].cmp(key)))
    }

    pub fn get(&self, key: &[u8]) -> Option<&T> {
        match self.search_tail(key) {
            Some(Ok(index)) => Some(&self.tail[index].1),
            Some(Err(_)) => None,
            None => self.tree.get(key),
        }
    }

    /// Returns the key's value, which starts as the default.
    pub fn entry(&mut self, key: &[u8]) -> &mut T {
        let index = match self.search_tail(key) {
            Some(Ok(index)) => return &mut self.tail[index].1,
            Some(Err(index)) => index,
            None if self.tail.is_empty() && self.is_above_tree(key) => 0,
            None => return self.tree.entry(Key::from_slice(key)).or_default(),
        };
        if self.tail.len() - index > MAX_SHIFTED || self.tail.len() == MAX_IN_TAIL {
            self.tree.extend(self.tail.drain(..));
            return self.tree.entry(Key::from_slice(key)).or_default();
        }
        self.tail.insert(index, (Key::from_slice(key), T::default()));
        &mut self.tail[index].1
    }

    fn is_above_tree(&self, key: &[u8]) -> bool {
        self.tree.last_key_value().is_none_or(|(last, _)| key > &last[..])
    }

    pub fn remove(&mut self, key: &[u8]) {
        match self.search_tail(key) {
            Some(Ok(index)) => _ = self.tail.remove(index),
            Some(Err(_)) => {}
            None => _ = self.tree.remove(key),
        }
    }

    /// Counts the tail's keys that are below `key`, and if `is_included` also `key` itself.
    fn rank_in_tail(&self, key: &[u8], is_included: bool) -> usize {
        match self.search_tail(key) {
            Some(Ok(index)) => index + usize::from(is_included),
            Some(Err(index)) => index,
            None => 0,
        }
    }

    pub fn range<'a>(
        &'a self,
        start: Bound<&[u8]>,
        end: Bound<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = (&'a Key, &'a T)> + use<'a, T> {
        let from = match start {
            Bound::Included(key) => self.rank_in_tail(key, false),
            Bound::Excluded(key) => self.rank_in_tail(key, true),
            Bound::Unbounded => 0,
        };
        let to = match end {
            Bound::Included(key) => self.rank_in_tail(key, true),
            Bound::Excluded(key) => self.rank_in_tail(key, false),
            Bound::Unbounded => self.tail.len(),
        };
        let tail = self.tail.get(from..to).unwrap_or_default();
        self.tree.range::<[u8], _>((start, end)).chain(tail.iter().map(|(key, value)| (key, value)))
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&Key, &T)> {
        self.range(Bound::Unbounded, Bound::Unbounded)
    }
}
