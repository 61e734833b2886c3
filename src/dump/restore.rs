//! `hyrax restore`: running the steps of a dump, in one transaction with a savepoint around each.
//!
//! The database may already hold objects. One that the dump has too is kept, and the rows are added
//! to it, unless `--clean` drops it first. Its *guards* are its foreign keys and triggers, and
//! default privileges. They would refuse or change what is restored, so they are dropped at the
//! start and made again at the end.
//!
//! The order of the steps follows the recorded dependencies. A step that fails for want of
//! something that has no recorded dependency is postponed, and tried again later.

use std::path::PathBuf;

use foldhash::{HashMap, HashSet};
use indicatif::ProgressBar;

use super::file::{Damage, Reader};
use super::format::Version;
use super::load::Loader;
use super::rows::Batches;
use super::search_path::SearchPaths;
use super::{Report, chain, connect, progress, release_1, script};
use crate::client::{Address, Client};
use crate::commands::dump::script::{Action, Load, Step};
use crate::error::{Error, Result, SqlState};
use crate::sql::quote_literal;

/// What becomes of a row whose key a table already has.
#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum OnConflict {
    Error,
    Skip,
    Update,
}

#[derive(Clone, Copy)]
pub struct RestoreOptions {
    /// First drop the objects that the dump has too.
    pub cleans: bool,
    pub on_conflict: OnConflict,
    /// Leave out what fails, and report it.
    pub skips_errors: bool,
}

/// Drops what the steps have defined, the last first.
async fn undo(client: &mut Client, steps: &[&Step]) -> Result<()> {
    for step in steps.iter().rev() {
        let Some(drop) = drop_statement(step) else { continue };
        let drop = match drop.strip_prefix("DROP SEQUENCE ") {
            // It may have gone with the column that owns it.
            Some(name) => format!("DROP SEQUENCE IF EXISTS {name}"),
            None => drop.to_owned(),
        };
        match client.execute(&drop).await {
            Err(error) if error.code == SqlState::DEPENDENT_OBJECTS_STILL_EXIST => {
                let hint = "The dump does not have those objects, so they are not dropped for it.";
                return Err(error.hint(hint));
            }
            outcome => outcome?,
        };
    }
    Ok(())
}

/// The statement that undoes a step. There is none for what stays, or goes with its whole object.
fn drop_statement(step: &Step) -> Option<&str> {
    match &step.action {
        Action::Define { drop, .. } if !drop.is_empty() => Some(drop),
        _ => None,
    }
}

/// What the database held before the restore, and is to keep.
struct Present {
    by_key: HashMap<String, Step>,
    /// The guards, which are to be made again. Making a foreign key checks all rows against it.
    set_aside: Vec<Step>,
}

/// Begins the transaction, and drops what `steps` replace, and the guards that would get in their
/// way.
async fn make_room(client: &mut Client, steps: &[Step], cleans: bool) -> Result<Present> {
    client.execute("BEGIN").await?;
    let mut present = script(client).await?;
    client
        .execute("SET LOCAL ddl_transaction_mode = transactional; SET LOCAL search_path = public")
        .await?;

    let wholes: HashSet<&str> = steps.iter().map(|step| step.whole.as_str()).collect();
    let is_replaced = |step: &&Step| {
        cleans
            && step.key == step.whole
            && drop_statement(step).is_some()
            && wholes.contains(step.key.as_str())
    };
    let replaced: HashSet<String> =
        present.iter().filter(is_replaced).map(|step| step.key.clone()).collect();
    let is_set_aside = |step: &Step| {
        matches!(step.action, Action::Define { is_guard: true, .. })
            && (wholes.contains(step.whole.as_str()) || step.whole == step.key || cleans)
    };
    let undone: Vec<&Step> = present
        .iter()
        .filter(|step| replaced.contains(&step.whole) || is_set_aside(step))
        .collect();
    undo(client, &undone).await?;

    present.retain(|step| !replaced.contains(&step.whole));
    Ok(Present {
        set_aside: present.iter().filter(|step| is_set_aside(step)).cloned().collect(),
        by_key: present.into_iter().map(|step| (step.key.clone(), step)).collect(),
    })
}

/// A restore that is under way.
struct Restore<'a> {
    client: Client,
    files: &'a [Reader],
    options: RestoreOptions,
    present: &'a Present,
    paths: SearchPaths,
    bar: ProgressBar,
    /// Steps that may work once others have.
    postponed: Vec<&'a Step>,
    /// The objects that could not be made. Their parts are not tried.
    lost: HashSet<&'a str>,
    faults: Vec<Error>,
    tables: u64,
    rows_written: u64,
    /// The rows that were left out because their key was already there.
    rows_skipped: u64,
}

/// A function's ON CONFLICT can need an index on which it has no recorded dependency.
fn awaits_index(step: &Step, error: &Error) -> bool {
    (step.whole.starts_with("FUNCTION ") || step.whole.starts_with("PROCEDURE "))
        && [SqlState::INVALID_COLUMN_REFERENCE, SqlState::UNDEFINED_OBJECT].contains(&error.code)
}

/// A materialized view can read another through a function, and so with no recorded dependency.
fn awaits_refresh(step: &Step, error: &Error) -> bool {
    matches!(step.action, Action::Refresh(_))
        && error.code == SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
}

impl<'a> Restore<'a> {
    async fn run(&mut self, steps: &[&'a Step]) -> Result<()> {
        let builds_index =
            |step: &&Step| step.key.starts_with("INDEX ") || step.key.starts_with("ALTER INDEX ");
        let last_index = steps.iter().rposition(builds_index);
        let last_refresh = steps.iter().rposition(|step| matches!(step.action, Action::Refresh(_)));

        for (place, &step) in steps.iter().enumerate() {
            if !self.lost.contains(step.whole.as_str())
                && let Err(error) = self.attempt(step).await?
            {
                let indexes_follow = last_index.is_some_and(|last| place < last);
                if self.may_work_later(step, &error, indexes_follow) {
                    self.postponed.push(step);
                } else {
                    self.give_up(step, error)?;
                }
            }
            if last_index == Some(place) || last_refresh == Some(place) {
                self.retry().await?;
            }
        }

        for step in &self.present.set_aside {
            // This fails even with `skips_errors`, since what the database had must not be lost.
            self.attempt(step).await?.map_err(|error| nothing_restored(step, error))?;
        }
        Ok(())
    }

    /// Whether a step has failed for want of something that is still to come.
    fn may_work_later(&self, step: &Step, error: &Error, indexes_follow: bool) -> bool {
        let awaits_postponed_function = !self.postponed.is_empty()
            && error.code == SqlState::UNDEFINED_FUNCTION
            && !step.key.starts_with("TABLE ");
        awaits_refresh(step, error)
            || (indexes_follow && (awaits_index(step, error) || awaits_postponed_function))
    }

    /// Tries the postponed steps for as long as that gets any of them done.
    async fn retry(&mut self) -> Result<()> {
        while !self.postponed.is_empty() {
            let count = self.postponed.len();
            let mut failed = Vec::new();
            for step in std::mem::take(&mut self.postponed) {
                if let Err(error) = self.attempt(step).await? {
                    failed.push((step, error));
                }
            }
            if failed.len() == count {
                for (step, error) in failed {
                    self.give_up(step, error)?;
                }
                return Ok(());
            }
            self.postponed = failed.into_iter().map(|(step, _)| step).collect();
        }
        Ok(())
    }

    /// Fails the restore or, with `skips_errors`, notes that a step is left out.
    fn give_up(&mut self, step: &'a Step, mut error: Error) -> Result<()> {
        if !self.options.skips_errors {
            error.hint.get_or_insert(
                "--skip-errors restores all that it can, and lists the rest.".to_owned(),
            );
            return Err(nothing_restored(step, error));
        }
        if !self.lost.contains(step.whole.as_str()) {
            self.faults.push(error.during(&step.key));
        }
        if step.key == step.whole {
            self.lost.insert(&step.whole);
        }
        Ok(())
    }

    /// Does all of a step or none of it. The outer error is one after which the transaction cannot
    /// go on.
    async fn attempt(&mut self, step: &Step) -> Result<Result<()>> {
        self.bar.set_message(step.key.escape_debug().to_string());
        // A refresh shows what policies show to the view's owner. Anything else is to fail if they
        // would hide rows.
        let row_security = matches!(step.action, Action::Refresh(_));
        let path = self.paths.of(step);
        let start = format!(
            "SAVEPOINT step; \
             SET LOCAL search_path = {path}; SET LOCAL row_security = {row_security}"
        );
        self.client.execute(&start).await?;

        let Err(error) = self.perform(step).await else {
            self.client.execute("RELEASE step").await?;
            return Ok(Ok(()));
        };
        match self.client.execute("ROLLBACK TO step; RELEASE step").await {
            Ok(_) => Ok(Err(error)),
            Err(_) => Err(nothing_restored(step, error)),
        }
    }

    async fn perform(&mut self, step: &Step) -> Result<()> {
        let last = self.files.last().expect("a chain has a file");
        let existing = self.present.by_key.get(&step.key);
        let statement = match &step.action {
            Action::Define { create, .. } => {
                release_1::check_statement(create)?;
                create.clone()
            }
            Action::Refresh(view) => format!("REFRESH MATERIALIZED VIEW {view}"),
            Action::Position { sequence, is_rising, state } => {
                let (value, is_called) =
                    state.ok_or_else(|| last.damage("a sequence has no state"))?;
                let mut call = format!(
                    "SELECT pg_catalog.setval({}, {value}, {is_called})",
                    quote_literal(sequence)
                );
                // A sequence that was already there is never set back.
                if existing.is_some() {
                    let behind = if *is_rising { "<" } else { ">" };
                    call += &format!(
                        " FROM {sequence} WHERE last_value {behind} {value} \
                         OR last_value = {value} AND NOT is_called"
                    );
                }
                call
            }
            Action::Load(load) => {
                return self.load(step, load, existing.and_then(Step::load)).await;
            }
        };
        self.client.execute(&statement).await?;
        Ok(())
    }

    async fn load(&mut self, step: &Step, load: &Load, existing: Option<&Load>) -> Result<()> {
        let loader = Loader::new(load, existing, self.options.on_conflict);
        let batches = Batches::new(self.files, load);
        if self.options.skips_errors {
            let salvaged = loader.salvage(&mut self.client, batches, &self.bar).await?;
            self.rows_written += salvaged.written;
            self.rows_skipped += salvaged.read - salvaged.written - salvaged.refused;
            self.faults.extend(salvaged.faults.into_iter().map(|fault| fault.during(&step.key)));
        } else {
            let before = self.bar.position();
            let count =
                |batch: &Vec<u8>| self.bar.inc(memchr::memchr_iter(b'\n', batch).count() as u64);
            let written =
                loader.write(&mut self.client, batches.map(|batch| batch.inspect(count))).await?;
            self.rows_written += written;
            self.rows_skipped += self.bar.position() - before - written;
        }
        self.tables += 1;
        Ok(())
    }
}

fn nothing_restored(step: &Step, error: Error) -> Error {
    error.during(format_args!("nothing was restored, because {} failed", step.key))
}

/// Restores a chain of dumps, oldest first, into the database at `address`.
pub async fn restore(
    address: &Address,
    paths: &[PathBuf],
    options: RestoreOptions,
) -> Result<Report> {
    let on_damage = if options.skips_errors { Damage::Tolerate } else { Damage::Refuse };
    let files = chain::open(paths, on_damage)?;
    restore_files(address, &files, options).await
}

pub(super) async fn restore_files(
    address: &Address,
    files: &[Reader],
    options: RestoreOptions,
) -> Result<Report> {
    let last = files.last().expect("a chain has a file");
    let mut steps = last.steps.clone();
    let mut warnings = release_1::repair(&mut steps);
    if last.version == Version::V1 && last.header.follows.is_some() {
        warnings.push(release_1::CHAIN_WARNING.to_owned());
    }

    let mut client = connect(address, "hyrax restore").await?;
    let present = make_room(&mut client, &steps, options.cleans).await?;
    let is_present = |step: &Step| {
        present.by_key.contains_key(&step.whole) || present.by_key.contains_key(&step.key)
    };
    let missing: Vec<&Step> = steps
        .iter()
        .filter(|step| !matches!(step.action, Action::Define { .. }) || !is_present(step))
        .collect();

    let mut restore = Restore {
        client,
        files,
        options,
        present: &present,
        paths: SearchPaths::new(steps.iter().chain(present.by_key.values())),
        bar: progress(),
        postponed: Vec::new(),
        lost: HashSet::default(),
        faults: files.iter().filter_map(|file| file.tolerated.clone()).collect(),
        tables: 0,
        rows_written: 0,
        rows_skipped: 0,
    };
    restore.run(&missing).await?;
    restore.client.execute("COMMIT").await?;

    let Restore { tables, rows_written, rows_skipped, faults, bar, .. } = restore;
    let summary = format!(
        "Restored {rows_written} rows of {tables} tables from {} files, \
         skipped {rows_skipped} rows, {:.1?}",
        files.len(),
        bar.elapsed()
    );
    Ok(Report { summary, warnings, faults })
}
