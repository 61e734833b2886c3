//! The bytes of records and segments, which released data folders hold and which never change, and
//! what recovery makes of damage.

use std::path::PathBuf;
use std::sync::Arc;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use tempfile::TempDir;

use super::{Change, Durability, Log, Record, changes, replay};
use crate::error::Result;
use crate::storage::{Lsn, OsDisk, TreeId};
use crate::types::testing::{Damage, config, damage, hex, integer, short_bytes};

/// Commits 1 and 2 in one frame, commit 3 in another, and the empty frame of an idle log.
const SEGMENT: &str = "
    48595241584c4f47 01000000
    0100000000000000 0500000000000000 62a32cf8 4d7dccfe  0161 026263
    0300000000000000 0200000000000000 ff861d12 56aaa0c9  0164
    0400000000000000 0000000000000000 00000000 aca36643";
const RECORDS: [&[u8]; 3] = [b"a", b"bc", b"d"];
/// Where the second frame of [`SEGMENT`] ends.
const END_OF_COMMITS: usize = 67;

fn decode(record: &[u8]) -> Result<Vec<Change<'_>>> {
    changes(record).collect()
}

fn encode(changes: &[Change<'_>]) -> Vec<u8> {
    let mut record = Record::default();
    for &change in changes {
        record.push(change);
    }
    record.0
}

#[test]
fn changes_have_these_bytes() {
    let tree = TreeId { database: 5, file: 16_385 };
    for (change, bytes) in [
        (Change::Open { tree, growth: -2 }, "01 05 818001 03"),
        (Change::Write { key: b"k", value: Some(b"vw") }, "02 016b 027677"),
        (Change::Write { key: b"k", value: Some(b"") }, "02 016b 00"),
        (Change::Write { key: b"k", value: None }, "03 016b"),
        (Change::DropTree(tree), "04 05 818001"),
        (Change::DropDatabase(5), "05 05"),
        (Change::CloneDatabase { source: 1, copy: 16_385 }, "06 01 818001"),
        (Change::Install { tree, list: b"l" }, "07 05 818001 016c"),
        (Change::Freeze(tree), "08 05 818001"),
        (Change::Replace(tree), "09 05 818001"),
    ] {
        assert_eq!(encode(&[change]), hex(bytes));
        assert_eq!(decode(&hex(bytes)), Ok(vec![change]));
    }
    assert!(decode(&hex("0a")).is_err());
}

/// A data folder that holds only a log.
struct Folder {
    folder: TempDir,
    disk: Arc<OsDisk>,
}

impl Folder {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { disk: Arc::new(OsDisk::lock(folder.path()).unwrap()), folder }
    }

    fn first_segment(&self) -> PathBuf {
        self.folder.path().join("0000000000000001.log")
    }

    /// A log that flushes only when it is waited for.
    fn start_log(&self) -> Arc<Log> {
        Log::start(Some(self.disk.clone()), Lsn(0), false).unwrap()
    }
}

fn recover(segment: &[u8]) -> Result<Vec<Vec<u8>>> {
    let folder = Folder::new();
    std::fs::write(folder.first_segment(), segment).unwrap();
    let mut records = Vec::new();
    replay(&*folder.disk, Lsn(0), |lsn, record| {
        records.push(record.to_vec());
        assert_eq!(lsn.0, records.len() as u64);
        Ok(())
    })?;
    Ok(records)
}

#[test]
fn a_segment_has_these_bytes() {
    let folder = Folder::new();
    let log = folder.start_log();
    log.append(Lsn(1), RECORDS[0], Durability::Immediate);
    log.append(Lsn(2), RECORDS[1], Durability::Immediate);
    pollster::block_on(log.flushed(Lsn(2))).unwrap();
    log.append(Lsn(3), RECORDS[2], Durability::Immediate);
    pollster::block_on(log.flushed(Lsn(3))).unwrap();

    let file = std::fs::read(folder.first_segment()).unwrap();
    let (frames, rest) = file.split_at(hex(SEGMENT).len());
    assert_eq!(frames, hex(SEGMENT));
    assert!(rest.iter().all(|&byte| byte == 0));
    assert_eq!(recover(&hex(SEGMENT)).unwrap(), RECORDS);
}

#[test]
fn only_deferred_commits_are_published_before_they_are_durable() {
    let folder = Folder::new();
    let log = folder.start_log();
    log.append(Lsn(1), b"a", Durability::Deferred);
    assert_eq!((log.durable(), log.published()), (Lsn(0), Lsn(1)));
    log.append(Lsn(2), b"b", Durability::Immediate);
    log.append(Lsn(3), b"c", Durability::Deferred);
    assert_eq!((log.durable(), log.published()), (Lsn(0), Lsn(1)));
    pollster::block_on(log.flushed(Lsn(2))).unwrap();
    assert_eq!((log.durable(), log.published()), (Lsn(3), Lsn(3)));
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_record_reads_back_and_a_damaged_one_is_an_error_or_another_record(
        database: u32,
        file: u32,
        growth in integer(),
        writes in vec((short_bytes(), option::of(short_bytes())), 0..5),
        damage in damage(),
    ) {
        let tree = TreeId { database, file };
        let mut written = vec![Change::Freeze(tree), Change::Open { tree, growth }];
        for (key, value) in &writes {
            written.push(Change::Write { key, value: value.as_deref() });
        }
        let mut record = encode(&written);
        prop_assert_eq!(decode(&record), Ok(written));

        damage.apply(&mut record);
        if let Ok(other) = decode(&record) {
            let again = encode(&other);
            prop_assert_eq!(decode(&again), Ok(other));
        }
    }

    #[test]
    fn a_torn_end_is_cut_off_and_other_damage_is_an_error(damage in damage()) {
        let mut segment = hex(SEGMENT);
        damage.apply(&mut segment);
        let has_all_commits = segment.starts_with(&hex(SEGMENT)[..END_OF_COMMITS]);
        let recovered = recover(&segment);
        match damage {
            _ if has_all_commits => prop_assert_eq!(recovered.unwrap(), RECORDS),
            Damage::Flip { .. } => prop_assert!(recovered.is_err()),
            Damage::Truncate { .. } => {
                let recovered = recovered.unwrap();
                prop_assert!(recovered.is_empty() || recovered == RECORDS[..2]);
            }
        }
    }
}
