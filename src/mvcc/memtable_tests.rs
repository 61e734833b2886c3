//! The memtable, in both its roles, and the map under it, against models that forget nothing.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::Index;

use super::Memtable;
use super::append_map::AppendMap;
use crate::storage::{Key, KeyRange, Lsn};
use crate::types::testing::{config, short_bytes, tree_key};

/// A key, and its new value unless it is deleted.
pub type Write = (Vec<u8>, Option<Vec<u8>>);

/// Half of the keys are one of three, which so get long chains of versions.
pub fn write() -> impl Strategy<Value = Write> {
    let key = prop_oneof![tree_key(), (0..3_u8).prop_map(|byte| vec![byte])];
    (key, option::weighted(0.8, short_bytes()))
}

pub fn key_range() -> impl Strategy<Value = KeyRange> {
    (tree_key(), option::of(tree_key()))
        .prop_map(|(start, end)| KeyRange { start: start.into(), end: end.map(Key::from) })
        .prop_filter("the range is empty", |range| !range.is_empty())
}

/// Every write with its stamp, oldest first.
#[derive(Default)]
pub struct History(pub Vec<(u64, Write)>);

impl History {
    /// The stamp and the value of each key's newest version up to `at`.
    pub fn at(&self, at: u64) -> BTreeMap<Vec<u8>, (u64, Option<Vec<u8>>)> {
        let visible = self.0.iter().filter(|(stamp, _)| *stamp <= at);
        visible.map(|(stamp, (key, value))| (key.clone(), (*stamp, value.clone()))).collect()
    }
}

fn assert_reads(memtable: &Memtable, history: &History, at: u64, range: &KeyRange) {
    let expected = history.at(at);
    for (_, (key, _)) in &history.0 {
        let found = memtable.get(key, at);
        let found = found.map(|version| (version.stamp, version.value.as_deref().map(Vec::from)));
        assert_eq!(found.as_ref(), expected.get(key));
    }
    for backward in [false, true] {
        // In small steps, each of which goes on behind the last, as a cursor does.
        let mut copied = VecDeque::<(Key, _)>::new();
        loop {
            let last = copied.back().map(|(key, _)| key.clone());
            let count = copied.len();
            memtable.copy(range, last.as_deref(), backward, at, 7, &mut copied);
            if copied.len() == count {
                break;
            }
        }
        let mut found: Vec<_> = copied.iter().map(|(key, found)| (&key[..], found.stamp)).collect();
        if backward {
            found.reverse();
        }
        let in_range = expected.iter().filter(|(key, _)| range.contains(key));
        assert!(in_range.map(|(key, (stamp, _))| (&key[..], *stamp)).eq(found));
    }
}

#[derive(Debug, Clone)]
pub enum Step {
    Write(Write),
    /// Opens a snapshot, or sets a savepoint.
    Mark,
    /// Closes one of the snapshots, or rolls back to one of the savepoints.
    Unmark(Index),
    /// Moves the versions to blocks, where there are any.
    Flush,
}

pub fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        12 => write().prop_map(Step::Write),
        3 => Just(Step::Mark),
        1 => any::<Index>().prop_map(Step::Unmark),
        2 => Just(Step::Flush),
    ];
    vec(step, 0..60)
}

#[test]
fn the_filter_of_a_large_memtable_hides_no_key() {
    let memtable = Memtable::default();
    for id in 1..2000_u64 {
        memtable.commit(&(3 * id).to_be_bytes(), Some(b""), Lsn(id), &[Lsn(id - 1)]);
    }
    for id in 1..6000_u64 {
        assert_eq!(memtable.get(&id.to_be_bytes(), u64::MAX).is_some(), id % 3 == 0);
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn commits_keep_just_the_versions_that_snapshots_see(steps in steps(), range in key_range()) {
        let memtable = Memtable::default();
        let mut history = History::default();
        let mut snapshots = Vec::new();
        for step in steps {
            let published = Lsn(history.0.len() as u64);
            match step {
                Step::Write((key, value)) => {
                    let readers = [&snapshots[..], &[published]].concat();
                    memtable.commit(&key, value.as_deref(), Lsn(published.0 + 1), &readers);
                    memtable.for_each_chain(|other, versions| {
                        assert!(other != key || versions.len() <= readers.len() + 1);
                        Ok(())
                    })?;
                    history.0.push((published.0 + 1, (key, value)));
                }
                Step::Mark => snapshots.push(published),
                Step::Unmark(which) if !snapshots.is_empty() => {
                    snapshots.remove(which.index(snapshots.len()));
                }
                Step::Unmark(_) | Step::Flush => {}
            }
        }
        for at in snapshots.iter().map(|lsn| lsn.0).chain([u64::MAX]) {
            assert_reads(&memtable, &history, at, &range);
        }
    }

    #[test]
    fn a_buffer_shows_each_command_its_own_past(steps in steps(), range in key_range()) {
        let memtable = Memtable::default();
        let mut history = History::default();
        let mut command = 1;
        for step in steps {
            match step {
                Step::Write((key, value)) => {
                    memtable.write(&key, value.as_deref(), command);
                    history.0.push((command, (key, value)));
                }
                Step::Mark => command += 1,
                Step::Unmark(which) => {
                    let savepoint = 1 + which.index(command as usize) as u64;
                    while let Some((_, (key, _))) = history.0.pop_if(|last| last.0 >= savepoint) {
                        memtable.undo(&key, savepoint);
                    }
                }
                Step::Flush => {}
            }
        }
        prop_assert_eq!(memtable.is_empty(), history.0.is_empty());
        for at in 0..=command {
            assert_reads(&memtable, &history, at, &range);
        }
    }

    /// Most keys come nearly in order, and some from far behind, so both parts of the map are used.
    #[test]
    fn the_map_behaves_as_a_btree(
        steps in vec((prop_oneof![20 => 0..4_u64, 1 => 0..100_u64], 0..5), 0..80),
    ) {
        let mut map = AppendMap::<u64>::default();
        let mut model = BTreeMap::<Key, u64>::new();
        for (step, (lag, action)) in (0_u64..).zip(steps) {
            let key = Key::from_slice(&(2 * step).saturating_sub(lag).to_be_bytes());
            prop_assert_eq!(map.get(&key), model.get(&key));
            let bound = if step % 2 == 0 { Bound::Included } else { Bound::Excluded }(&key[..]);
            for (start, end) in [(bound, Bound::Unbounded), (Bound::Unbounded, bound)] {
                let expected = model.range::<[u8], _>((start, end));
                prop_assert!(map.range(start, end).rev().eq(expected.rev()));
            }
            if action == 0 {
                map.remove(&key);
                model.remove(&key);
            } else {
                *map.entry(&key) += step;
                *model.entry(key).or_default() += step;
            }
        }
        prop_assert!(map.iter().eq(&model));
    }
}
