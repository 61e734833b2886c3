//! An ordered map that appends cheaply, since row ids and loaded index keys come in rising order.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::storage::{Key, serial_distance};

#[derive(Default)]
pub struct AppendMap<T> {
    tree: BTreeMap<Key, T>,
    /// In order, and beyond all of `tree`.
    tail: Vec<(Key, T)>,
}

/// No more is copied at once when the tail grows or is settled, since readers wait meanwhile.
const MAX_IN_TAIL: usize = 1 << 17;

impl<T: Default> AppendMap<T> {
    pub fn is_empty(&self) -> bool {
        self.tail.is_empty() && self.tree.is_empty()
    }

    pub fn len(&self) -> usize {
        self.tail.len() + self.tree.len()
    }

    /// `None` if the key belongs before the tail.
    fn place_in_tail(&self, key: &[u8]) -> Option<Result<usize, usize>> {
        let (first, last) = self.tail.first().zip(self.tail.last())?;
        if key > &last.0[..] {
            return Some(Err(self.tail.len()));
        }
        if let Some(guess) = serial_distance(&first.0, key)
            && self.tail.get(guess).is_some_and(|(own, _)| own[..] == *key)
        {
            return Some(Ok(guess));
        }
        (key >= &first.0[..]).then(|| self.tail.binary_search_by(|(own, _)| own[..].cmp(key)))
    }

    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.place_in_tail(key)
            .map_or_else(|| self.tree.get(key), |place| Some(&self.tail[place.ok()?].1))
    }

    pub fn entry(&mut self, key: &[u8]) -> &mut T {
        let place = self.place_in_tail(key).or_else(|| {
            (self.tail.is_empty()
                && self.tree.last_key_value().is_none_or(|(last, _)| key > &last[..]))
            .then_some(Err(0))
        });
        match place {
            Some(Ok(place)) => &mut self.tail[place].1,
            Some(Err(place)) => {
                // Keys that come nearly in order, as those of concurrent commits do, move few
                // others.
                const MAX_MOVED: usize = 16;
                let is_far = self.tail.len() - place > MAX_MOVED;
                if is_far || self.tail.len() == MAX_IN_TAIL {
                    self.tree.extend(self.tail.drain(..));
                    return self.tree.entry(Key::from_slice(key)).or_default();
                }
                self.tail.insert(place, (Key::from_slice(key), T::default()));
                &mut self.tail[place].1
            }
            None => self.tree.entry(Key::from_slice(key)).or_default(),
        }
    }

    pub fn remove(&mut self, key: &[u8]) {
        match self.place_in_tail(key) {
            Some(place) => _ = place.map(|place| self.tail.remove(place)),
            None => _ = self.tree.remove(key),
        }
    }

    pub fn range<'a>(
        &'a self,
        start: Bound<&[u8]>,
        end: Bound<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = (&'a Key, &'a T)> + use<'a, T> {
        let rank = |key: &[u8], is_past: bool| match self.place_in_tail(key) {
            Some(Ok(place)) => place + usize::from(is_past),
            Some(Err(place)) => place,
            None => 0,
        };
        let place = |bound, unbounded, is_end: bool| match bound {
            Bound::Included(key) => rank(key, is_end),
            Bound::Excluded(key) => rank(key, !is_end),
            Bound::Unbounded => unbounded,
        };
        let tail = self
            .tail
            .get(place(start, 0, false)..place(end, self.tail.len(), true))
            .unwrap_or_default();
        self.tree.range::<[u8], _>((start, end)).chain(tail.iter().map(|(key, value)| (key, value)))
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&Key, &T)> {
        self.range(Bound::Unbounded, Bound::Unbounded)
    }
}
