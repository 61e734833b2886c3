//! The bytes of blocks and of the block file, which released data folders hold and which never
//! change, and folding against a model.

use std::collections::BTreeMap;
use std::sync::Arc;

use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use redb::{ReadableDatabase, ReadableTable, TableDefinition};

use super::block::{BLOCK_BYTES, Block, BlockBuilder};
use super::block_file::{FILE_NAME, verify_checksum, with_checksum};
use super::{
    BlockStore, Edit, Entry, IterChanges, KeyRange, Lsn, OsDisk, Run, RunCursor, RunWriter, TreeId,
};
use crate::types::testing::{config, damage, hex, tree_key};

const ENTRIES: [Entry<'static>; 2] = [
    Entry { key: b"a", value: b"xy", lsn: Lsn(1) },
    Entry { key: b"b", value: b"", lsn: Lsn(300) },
];
const BLOCK: &str = "0161 027879 01  0162 00 ac02  0000 0600  0200";

fn block_of<'a>(entries: impl IntoIterator<Item = Entry<'a>>) -> Block {
    let mut builder = BlockBuilder::default();
    for entry in entries {
        builder.push(entry);
    }
    builder.build().unwrap()
}

#[test]
fn a_block_has_these_bytes() {
    assert_eq!(block_of(ENTRIES).bytes(), hex(BLOCK));
}

#[test]
fn a_checkpoint_stores_these_values() {
    let folder = tempfile::tempdir().unwrap();
    let disk = Arc::new(OsDisk::lock(folder.path()).unwrap());
    let (store, _) = BlockStore::open(disk, 1 << 20, false).unwrap();
    let mut checkpoint = store.begin_checkpoint().unwrap();
    let mut writer = RunWriter::default();
    for entry in ENTRIES {
        writer.push(entry, &mut checkpoint).unwrap();
    }
    let run = writer.finish(&mut checkpoint).unwrap();
    checkpoint.put_run(TreeId { database: 5, file: 7 }, &run, Lsn(300)).unwrap();
    checkpoint.commit(Lsn(301)).unwrap();
    drop((run, store));

    let database = redb::Database::open(folder.path().join(FILE_NAME)).unwrap();
    let read = database.begin_read().unwrap();
    let meta = read.open_table(TableDefinition::<&str, &[u8]>::new("hyrax")).unwrap();
    let runs = read.open_table(TableDefinition::<u64, &[u8]>::new("runs")).unwrap();
    let blocks = read.open_table(TableDefinition::<u64, &[u8]>::new("blocks")).unwrap();
    let ids = read.open_table(TableDefinition::<u64, ()>::new("ids")).unwrap();
    assert_eq!(meta.get("format_version").unwrap().unwrap().value(), hex("0200000000000000"));
    assert_eq!(meta.get("state").unwrap().unwrap().value(), hex("ad02 01 01 0ed24ca9"));
    assert_eq!(runs.get(5 << 32 | 7).unwrap().unwrap().value(), hex("ac02 00 02 00 0161 aa10e179"));
    assert_eq!(blocks.get(0).unwrap().unwrap().value(), hex(&format!("{BLOCK} 022a8847")));
    assert!(ids.get(0).unwrap().is_some());
}

/// What a run should hold: the value and the LSN of each key.
type Model = BTreeMap<Vec<u8>, (Vec<u8>, Lsn)>;

/// The changes of one checkpoint. No value is a deletion.
type Edits = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

fn edits() -> impl Strategy<Value = Edits> {
    // Large values give a run of few keys many blocks, and some are larger than a block.
    let length = prop_oneof![8 => 0..4_usize, 8 => 1000..6000_usize, 1 => Just(BLOCK_BYTES + 1)];
    let value = (any::<u8>(), length).prop_map(|(byte, length)| vec![byte; length]);
    btree_map(tree_key(), option::weighted(0.7, value), 0..40)
}

fn fold(store: &BlockStore, run: &Run, edits: &Edits, lsn: Lsn) -> Arc<Run> {
    let edits = edits.iter().map(|(key, value)| Edit { key, value: value.as_deref(), lsn });
    Arc::new(run.fold(IterChanges::new(edits), &mut store.begin_checkpoint().unwrap()).unwrap())
}

fn assert_scan(run: &Arc<Run>, model: &Model, range: &KeyRange) {
    for backward in [false, true] {
        let mut expected: Vec<_> = model.iter().filter(|(key, _)| range.contains(key)).collect();
        if backward {
            expected.reverse();
        }
        let mut cursor = RunCursor::new(run.clone(), range, backward, None);
        for (key, (value, lsn)) in expected {
            cursor.fill(range).unwrap();
            let entry = cursor.take().unwrap();
            assert_eq!((entry.key, entry.value, entry.lsn), (&key[..], &value[..], *lsn));
        }
        cursor.fill(range).unwrap();
        assert!(cursor.take().is_none());
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_block_finds_the_place_of_any_key(
        entries in btree_map(tree_key(), any::<u64>(), 1..60),
        probes in vec(tree_key(), 10),
    ) {
        let stored = entries.iter().map(|(key, &lsn)| Entry { key, value: key, lsn: Lsn(lsn) });
        let block = Block::new(block_of(stored).bytes());
        prop_assert_eq!(block.count(), entries.len());
        for (index, (key, &lsn)) in entries.iter().enumerate() {
            let entry = block.entry(index);
            prop_assert_eq!((entry.key, entry.value, entry.lsn), (&key[..], &key[..], Lsn(lsn)));
        }
        for probe in probes.iter().chain(entries.keys()) {
            prop_assert_eq!(block.rank(probe), entries.keys().filter(|key| *key < probe).count());
        }
    }

    #[test]
    fn a_checksum_refuses_a_damaged_or_misplaced_value(key: u64, damage in damage()) {
        let body = hex(BLOCK);
        let mut value = with_checksum(key, &body);
        prop_assert_eq!(verify_checksum(key, &value), Some(&body[..]));
        prop_assert_eq!(verify_checksum(key ^ 1, &value), None);
        damage.apply(&mut value);
        prop_assert_eq!(verify_checksum(key, &value), None);
    }

    #[test]
    fn a_folded_run_reads_as_a_map_with_the_same_changes(
        checkpoints in vec(edits(), 1..5),
        probes in vec((tree_key(), option::of(tree_key())), 4),
    ) {
        let store = BlockStore::default();
        let mut run = Arc::new(Run::default());
        let mut model = Model::new();
        for (edits, lsn) in checkpoints.iter().zip((1..).map(Lsn)) {
            run = fold(&store, &run, edits, lsn);
            for (key, value) in edits {
                match value {
                    Some(value) => model.insert(key.clone(), (value.clone(), lsn)),
                    None => model.remove(key),
                };
            }

            prop_assert_eq!(run.entry_count(), model.len() as u64);
            for listed in &run.blocks {
                let block = listed.handle.load().unwrap();
                prop_assert!(block.bytes().len() <= BLOCK_BYTES || block.count() == 1);
            }
            assert_scan(&run, &model, &KeyRange::default());
            for (start, end) in &probes {
                let end = end.as_deref().map(Into::into);
                assert_scan(&run, &model, &KeyRange { start: start[..].into(), end });
            }
            let mut open = None;
            for key in edits.keys().chain(probes.iter().map(|(start, _)| start)) {
                let found = run.get(key, &mut open, |entry| (entry.value.to_vec(), entry.lsn));
                prop_assert_eq!(found, Ok(model.get(key).cloned()));
            }
        }
    }

    /// The second block is a neighbour, which takes in what is left of the first if that is little.
    #[test]
    fn one_change_replaces_at_most_two_blocks(edits in edits(), key in tree_key()) {
        let store = BlockStore::default();
        let old = fold(&store, &Run::default(), &edits, Lsn(1));
        let new = fold(&store, &old, &Edits::from([(key, None)]), Lsn(2));
        let is_shared = |id| new.handles().any(|(other, _)| other == id);
        prop_assert!(old.handles().filter(|(id, _)| !is_shared(*id)).count() <= 2);
    }

    #[test]
    fn a_damaged_list_of_blocks_is_an_error_or_no_longer(edits in edits(), damage in damage()) {
        let run = fold(&BlockStore::default(), &Run::default(), &edits, Lsn(1));
        let handles = run.handles().collect();
        let mut list = Vec::new();
        run.encode(&mut list);
        let decoded = Run::decode(&list, &handles, Lsn(0)).unwrap();
        let mut again = Vec::new();
        decoded.encode(&mut again);
        prop_assert_eq!(&again, &list);

        prop_assume!(!list.is_empty());
        damage.apply(&mut list);
        if let Ok(other) = Run::decode(&list, &handles, Lsn(0)) {
            again.clear();
            other.encode(&mut again);
            prop_assert!(again.len() <= list.len());
        }
    }
}
