//! Faults while a data folder of release 1 is upgraded.

use std::process::Command;
use std::sync::{Arc, LazyLock};

use rand::RngExt;
use rand::rngs::StdRng;

use super::disk::{Fault, SimulatedDisk};
use super::{open, require};
use crate::error::Result;
use crate::mvcc::{Cursor, Mode, Store, StoreOptions};
use crate::storage::{Disk, KeyRange, TreeId};

/// An upgrade makes fewer changes to the disk than this.
const MAX_STEPS: u64 = 60;

/// The names and the bytes of a sample's files.
pub struct Sample(Vec<(String, Vec<u8>)>);

pub static SMALL: LazyLock<Sample> = LazyLock::new(|| Sample::unpack("1.tar.xz"));

#[derive(PartialEq)]
struct Stored {
    format_version: u64,
    /// The rows of the catalogs of all databases.
    rows: Vec<(TreeId, Vec<u8>)>,
}

fn stored(disk: &SimulatedDisk) -> Result<Stored> {
    let store = Store::open(StoreOptions {
        disk: Some(Arc::new(disk.clone())),
        cache_size_bytes: 1 << 20,
        checkpoint_after_bytes: u64::MAX,
        mode: Mode::Inspection,
    })?;
    let mut rows = Vec::new();
    for (tree, _) in store.trees_of(None).into_iter().filter(|(tree, _)| tree.file == 1) {
        let snapshot = store.snapshot();
        let mut cursor = Cursor::new(
            &mut store.read_position(tree, snapshot.lsn),
            snapshot,
            None,
            KeyRange::default(),
            false,
        )?;
        while let Some(row) = cursor.advance()? {
            rows.push((tree, row.value.to_vec()));
        }
    }
    Ok(Stored { format_version: store.format_version()?, rows })
}

impl Sample {
    pub fn unpack(name: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let archive = format!("{}/compat-tests/formats/{name}", env!("CARGO_MANIFEST_DIR"));
        assert!(
            Command::new("tar")
                .args(["-xf", &archive, "-C"])
                .arg(folder.path())
                .status()
                .unwrap()
                .success()
        );
        let mut files = Vec::new();
        for entry in std::fs::read_dir(folder.path()).unwrap().map(Result::unwrap) {
            files.push((
                entry.file_name().into_string().unwrap(),
                std::fs::read(entry.path()).unwrap(),
            ));
        }
        files.sort();
        Self(files)
    }

    fn copy_to(&self, disk: SimulatedDisk) -> Result<SimulatedDisk> {
        for (name, bytes) in &self.0 {
            let file = disk.open(name)?;
            file.write(0, bytes)?;
            file.sync()?;
        }
        Ok(disk)
    }

    /// Puts the sample on an empty disk, and opens it until no fault gets in the way. Each crash
    /// must leave the catalog wholly as it was, or wholly as an undisturbed upgrade leaves it.
    pub fn upgrade(&self, empty: SimulatedDisk, random: &mut StdRng) -> Result<SimulatedDisk> {
        let undisturbed = self.copy_to(SimulatedDisk::new(None))?;
        let before = stored(&undisturbed)?;
        open(&undisturbed)?;
        let after = stored(&undisturbed)?;
        require(before.format_version == 1 && before.rows != after.rows, "nothing was upgraded")?;

        let mut disk = self.copy_to(empty)?;
        loop {
            let fault =
                [Fault::Stop, Fault::Stop, Fault::Full, Fault::Error][random.random_range(0..4)];
            disk.schedule(Some((random.random_range(0..MAX_STEPS), fault)));
            let opened = open(&disk);
            let has_failed = disk.has_failed();
            disk = disk.crash(random.random_ratio(3, 4), random);
            let found = stored(&disk)?;
            if !has_failed {
                opened?;
                require(found == after, "a finished upgrade is lost")?;
                return Ok(disk);
            }
            require(found.rows == before.rows || found == after, "an upgrade is half there")?;
        }
    }
}
