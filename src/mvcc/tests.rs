//! A whole store against a model: checkpoints and spills must change nothing that a reader sees.

use std::sync::Arc;

use proptest::prelude::*;

use super::memtable_tests::{History, Step, key_range, steps};
use super::{Cursor, Mode, OwnWrites, Snapshot, Store, StoreOptions, Version};
use crate::storage::{KeyRange, TreeId};
use crate::types::testing::config;
use crate::wal::{Change, Durability, Record};

const TREE: TreeId = TreeId { database: 1, file: 100 };

/// A key, the stamp of its version, and its value.
type Row = (Vec<u8>, u64, Vec<u8>);

fn store() -> Store {
    let options = StoreOptions {
        disk: None,
        cache_size_bytes: 0,
        checkpoint_after_bytes: 1 << 30,
        mode: Mode::Unthreaded,
    };
    Store::open(options).unwrap()
}

fn expected_rows(history: &History, at: u64, range: &KeyRange) -> Vec<Row> {
    let in_range = history.at(at).into_iter().filter(|(key, _)| range.contains(key));
    in_range.filter_map(|(key, (stamp, value))| Some((key, stamp, value?))).collect()
}

/// Scans in both directions, which must agree.
fn scan(
    store: &Store,
    snapshot: &Arc<Snapshot>,
    own_writes: Option<(&OwnWrites, u64)>,
    range: &KeyRange,
) -> Vec<Row> {
    let [forward, backward] = [false, true].map(|backward| {
        let position = &mut store.read_position(TREE, snapshot.lsn);
        let mut cursor =
            Cursor::new(position, snapshot.clone(), own_writes, range.clone(), backward).unwrap();
        let mut rows = Vec::new();
        while let Some(row) = cursor.advance().unwrap() {
            let stamp = match row.version {
                Version::Committed(lsn) => lsn.0,
                Version::Own(command) => command,
            };
            rows.push((row.key.to_vec(), stamp, row.value.to_vec()));
        }
        rows
    });
    assert!(forward.iter().eq(backward.iter().rev()));
    forward
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_snapshot_sees_the_same_across_checkpoints(steps in steps(), range in key_range()) {
        let store = store();
        let mut history = History::default();
        let mut snapshots = Vec::new();
        for step in steps {
            match step {
                Step::Write((key, value)) => {
                    let mut record = Record::default();
                    record.push(Change::Open { tree: TREE, growth: 0 });
                    record.push(Change::Write { key: &key, value: value.as_deref() });
                    let lsn = store.commit(&record.0, Durability::Immediate)?;
                    history.0.push((lsn.0, (key, value)));
                }
                Step::Mark => snapshots.push(store.snapshot()),
                Step::Unmark(which) if !snapshots.is_empty() => {
                    snapshots.remove(which.index(snapshots.len()));
                }
                Step::Unmark(_) => {}
                Step::Flush => store.checkpoint()?,
            }
        }

        snapshots.push(store.snapshot());
        for snapshot in &snapshots {
            let at = snapshot.lsn;
            prop_assert_eq!(
                scan(&store, snapshot, None, &range),
                expected_rows(&history, at.0, &range)
            );
            let mut position = store.read_position(TREE, at);
            for (key, (_, value)) in history.at(at.0) {
                prop_assert_eq!(position.get(&key, at, |value, _| value.to_vec())?, value);
            }
        }
    }

    #[test]
    fn a_transaction_reads_and_commits_the_same_across_spills(
        steps in steps(),
        range in key_range(),
    ) {
        let store = store();
        let mut writes = OwnWrites::default();
        let mut history = History::default();
        let mut command = 1;
        for step in steps {
            match step {
                Step::Write((key, value)) => {
                    if !store.append(&mut writes, &key, value.as_deref(), command)? {
                        writes.spilled.close();
                        writes.recent.write(&key, value.as_deref(), command);
                    }
                    history.0.push((command, (key, value)));
                }
                Step::Mark => command += 1,
                Step::Unmark(which) => {
                    let savepoint = 1 + which.index(command as usize) as u64;
                    while let Some((_, (key, _))) = history.0.pop_if(|last| last.0 >= savepoint) {
                        writes.recent.undo(&key, savepoint);
                    }
                    writes.spilled.undo(savepoint);
                }
                Step::Flush => store.spill(&mut writes)?,
            }
        }

        for at in 0..=command {
            prop_assert_eq!(
                scan(&store, &store.snapshot(), Some((&writes, at)), &range),
                expected_rows(&history, at, &range)
            );
        }

        let lsn = store.commit_spilled(Record::default(), vec![(TREE, &mut writes)])?;
        let mut expected = expected_rows(&history, command, &range);
        for (_, stamp, _) in &mut expected {
            *stamp = lsn.0;
        }
        prop_assert_eq!(scan(&store, &store.snapshot(), None, &range), expected);
    }
}
