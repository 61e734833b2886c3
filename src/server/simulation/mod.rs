//! The whole engine over a disk that fails, against a model. One seed decides everything.
//!
//! A *schedule* is several lives of a server on one simulated disk (`disk`). In each life, random
//! statements change both the database and the model (`model`), until a fault strikes. Then the
//! process or the machine dies, and the next life recovers, perhaps through more crashes.
//!
//! What it finds must be one of the *possible* states: that of the last commit which was
//! acknowledged as durable, or that of a later one. So no acknowledged commit is lost, and none is
//! half there. The engine runs with no threads of its own, so a seed replays exactly.
//!
//! `upgrade` does the same to the upgrade of an old data folder, and `unreadable` spoils single
//! rows of the catalog. `SIMULATION_SEEDS=0..100000` chooses the seeds.

mod disk;
mod model;
mod unreadable;
mod upgrade;

use std::sync::Arc;

use disk::{Fault, SimulatedDisk};
use model::{Model, Tables};
use pollster::block_on;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::error::{Error, Result, SqlState};
use crate::instance::Instance;
use crate::mvcc::Mode;
use crate::session::{Collector, Session, open_instance, verify};
use crate::settings::{Scope, Settings};

const LIVES: usize = 3;
const STEPS_PER_LIFE: usize = 14;
/// One schedule in so many starts from a data folder of release 1.
const UPGRADE_EVERY: u64 = 8;

fn open(disk: &SimulatedDisk) -> Result<Arc<Instance>> {
    let mut settings = Settings::default();
    // Both are small, so that a few rows reach checkpoints and the disk.
    settings.set_default("checkpoint_size", "32kB", Scope::Server)?;
    settings.set_default("cache_size", "64kB", Scope::Server)?;
    open_instance(Some(Arc::new(disk.clone())), settings, Mode::Unthreaded)
}

fn connect(instance: &Arc<Instance>, database: &str) -> Result<Session> {
    Session::connect(instance.clone(), "postgres", database, &[], None)
}

fn query(session: &mut Session, text: &str) -> Result<Vec<Vec<String>>> {
    let mut collector = Collector::new(usize::MAX);
    let outcome = block_on(session.run(&text.into(), &[], true, &mut collector));
    block_on(session.conclude(outcome))?;
    let rows = collector.answers.pop().unwrap().rows;
    Ok(rows.into_iter().map(|row| row.into_iter().flatten().collect()).collect())
}

fn read_tables(session: &mut Session) -> Result<Tables> {
    let mut tables = Tables::new();
    for name in ["t0", "t1", "t2"] {
        let rows = match query(session, &format!("SELECT k, v FROM {name} WHERE length(pad) = v")) {
            Err(error) if error.code == SqlState::UNDEFINED_TABLE => continue,
            rows => rows?,
        };
        let pairs = rows.iter().map(|row| (row[0].parse().unwrap(), row[1].parse().unwrap()));
        tables.insert(name.to_owned(), pairs.collect());
    }
    Ok(tables)
}

/// What the server holds, in the form of the model.
fn read(instance: &Arc<Instance>) -> Result<Model> {
    let mut session = connect(instance, "postgres")?;
    let copy = match connect(instance, "copy") {
        Err(error) if error.code == SqlState::INVALID_CATALOG_NAME => None,
        copy => Some(read_tables(&mut copy?)?),
    };
    let prepared = query(
        &mut session,
        "SELECT split_part(gid, ' ', 1), split_part(gid, ' ', 2) FROM pg_prepared_xacts",
    )?;
    Ok(Model {
        tables: read_tables(&mut session)?,
        copy,
        prepared: prepared.first().map(|row| (row[0].clone(), row[1].parse().unwrap())),
    })
}

fn require(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::internal(otherwise)) }
}

struct Schedule {
    random: StdRng,
    disk: SimulatedDisk,
    /// The states that a crash may leave: the last that was acknowledged as durable, and those
    /// since.
    possible: Vec<Model>,
    last_serial: i64,
}

impl Schedule {
    /// Crashes, and opens the server again until that succeeds. Then checks what it holds.
    fn recover(&mut self) -> Result<Arc<Instance>> {
        let instance = loop {
            self.disk = self.disk.crash(self.random.random_ratio(3, 4), &mut self.random);
            let crashes_again = self.random.random_ratio(1, 3);
            let fault = crashes_again.then(|| (self.random.random_range(0..12), Fault::Stop));
            self.disk.schedule(fault);
            let opened = open(&self.disk);
            if !self.disk.has_failed() {
                break opened?;
            }
        };
        self.disk.schedule(None);
        let found = read(&instance)?;
        require(
            self.possible.contains(&found),
            "an acknowledged commit is lost, or one is half there",
        )?;
        self.possible = vec![found];
        verify(&instance)?;
        Ok(instance)
    }

    /// Runs the statements of one life. It returns early when a fault has struck.
    fn work(&mut self, instance: &Arc<Instance>) -> Result<()> {
        let fault =
            [Fault::Stop, Fault::Stop, Fault::Full, Fault::Error][self.random.random_range(0..4)];
        let horizon = 1 << self.random.random_range(3..10);
        self.disk.schedule(Some((self.random.random_range(0..horizon), fault)));
        let mut session = connect(instance, "postgres")?;
        for _ in 0..STEPS_PER_LIFE {
            let before = self.possible.last().unwrap().clone();
            let mut after = before.clone();
            let takes_serial = self.random.random_ratio(1, 5);
            let text = if takes_serial {
                "CREATE SEQUENCE IF NOT EXISTS s; SELECT nextval('s')".to_owned()
            } else {
                after.step(&mut self.random)
            };
            let is_change = after != before;
            self.possible.push(after);
            let rows = match query(&mut session, &text) {
                Err(error) if self.disk.has_failed() => {
                    require(
                        fault != Fault::Full || error.code == SqlState::DISK_FULL,
                        "a full disk gave another error",
                    )?;
                    return require(
                        fault == Fault::Stop || read(instance)? == before,
                        "reads changed after a failed write",
                    );
                }
                rows => rows.map_err(|error| error.during(&text))?,
            };
            if takes_serial {
                let serial = rows[0][0].parse().unwrap();
                require(serial > self.last_serial, "a sequence repeated a value")?;
                self.last_serial = serial;
            } else if is_change && !text.contains("synchronous_commit") {
                // This commit is durable, and so are all before it.
                self.possible.drain(..self.possible.len() - 1);
            }
        }
        Ok(())
    }
}

/// Runs the schedule of one seed. Returns a checksum of all that the disk was asked to do.
fn run(seed: u64, unsynced_suffix: Option<&'static str>) -> Result<u64> {
    let mut schedule = Schedule {
        random: StdRng::seed_from_u64(seed),
        disk: SimulatedDisk::new(unsynced_suffix),
        possible: vec![Model::default()],
        last_serial: 0,
    };
    if seed % UPGRADE_EVERY == UPGRADE_EVERY - 1 {
        schedule.disk = upgrade::SMALL.upgrade(schedule.disk, &mut schedule.random)?;
    }
    let mut instance = schedule.recover()?;
    for _ in 0..LIVES {
        schedule.work(&instance)?;
        instance = schedule.recover()?;
    }
    Ok(schedule.disk.trace())
}

fn on_large_stack(work: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new()
        .stack_size(crate::runtime::STACK_BYTES)
        .spawn(work)
        .unwrap()
        .join()
        .unwrap();
}

#[test]
fn no_schedule_of_faults_loses_or_splits_a_commit() {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or("0..200".to_owned());
    let (first, end) = seeds
        .split_once("..")
        .map(|(first, end)| (first.parse().unwrap(), end.parse().unwrap()))
        .unwrap();
    on_large_stack(move || {
        for seed in first..end {
            run(seed, None).unwrap_or_else(|error| panic!("seed {seed}: {error:?}"));
        }
    });
}

/// In these a clone leaves two memtables, and the fold of the second reads what that of the first
/// has written.
#[test]
fn a_checkpoint_reads_its_own_blocks_past_the_cache() {
    on_large_stack(|| {
        for seed in [3665, 6829, 10387] {
            run(seed, None).unwrap();
        }
    });
}

#[test]
fn an_upgrade_of_several_databases_is_one_commit() {
    on_large_stack(|| {
        for name in ["1.objects.tar.xz", "1.unfinished.tar.xz"] {
            let sample = upgrade::Sample::unpack(name);
            for seed in 0..3 {
                let outcome =
                    sample.upgrade(SimulatedDisk::new(None), &mut StdRng::seed_from_u64(seed));
                outcome.unwrap_or_else(|error| panic!("{name}, seed {seed}: {error:?}"));
            }
        }
    });
}

#[test]
fn a_seed_replays() {
    on_large_stack(|| {
        for seed in 0..5 {
            assert_eq!(run(seed, None).unwrap(), run(seed, None).unwrap());
        }
    });
}

#[test]
fn a_removed_sync_is_caught() {
    on_large_stack(|| {
        for suffix in [".log", ".redb"] {
            assert!((0..20).any(|seed| run(seed, Some(suffix)).is_err()));
        }
    });
}
