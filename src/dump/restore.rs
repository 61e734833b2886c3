//! Restoring a dump and its increments, in one transaction.

use std::path::PathBuf;

use foldhash::HashSet;
use indicatif::ProgressBar;

use super::file::Reader;
use super::{connect, progress, rows, script};
use crate::client::{Address, Client};
use crate::error::{Result, SqlState, bail};
use crate::exec::script::{Action, Load, Step};
use crate::sql::quote_literal;

/// What becomes of a row whose key a table already has.
#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum OnConflict {
    Error,
    Skip,
    Update,
}

fn open_chain(paths: &[PathBuf]) -> Result<Vec<Reader>> {
    let mut files: Vec<Reader> = Vec::new();
    for path in paths {
        let file = Reader::open(path)?;
        match (&file.header.follows, files.last()) {
            (None, Some(_)) => {
                bail!(INVALID_PARAMETER_VALUE, "\"{}\" is a full dump, and can only come first", file.name())
            }
            (Some(id), before) if before.is_none_or(|before| before.header.id != *id) => {
                bail!(
                    INVALID_PARAMETER_VALUE,
                    "\"{}\" is an increment to the dump {id}, which must come right before it",
                    file.name()
                )
            }
            _ => files.push(file),
        }
    }
    Ok(files)
}

/// Steps that drop what their objects are, or just their guards, come last first.
async fn undo(client: &mut Client, steps: &[&Step]) -> Result<()> {
    for step in steps.iter().rev() {
        if let Action::Define { drop, .. } = &step.action
            && !drop.is_empty()
        {
            // A sequence goes with the column that owns it.
            let drop = drop
                .strip_prefix("DROP SEQUENCE ")
                .map_or(drop.clone(), |name| format!("DROP SEQUENCE IF EXISTS {name}"));
            client.execute(&drop).await.map_err(|mut error| {
                if error.code == SqlState::DEPENDENT_OBJECTS_STILL_EXIST {
                    error.hint =
                        Some("The dump does not have those objects, so they are not dropped for it.".to_owned());
                }
                error
            })?;
        }
    }
    Ok(())
}

/// Returns how many rows were written. `existing` is the table as the database had it.
async fn load_rows(
    client: &mut Client,
    files: &[Reader],
    load: &Load,
    existing: Option<&Load>,
    on_conflict: OnConflict,
    bar: &ProgressBar,
) -> Result<u64> {
    let mut read = rows::reader(files, load)?;
    let fill = |out: &mut Vec<u8>| read(out).inspect(|_| bar.inc(memchr::memchr_iter(b'\n', out).count() as u64));
    let (table, names) =
        (&load.table, load.columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>().join(", "));
    let list = if names.is_empty() { String::new() } else { format!("({names})") };
    let Some(existing) = existing.filter(|_| on_conflict != OnConflict::Error && !names.is_empty()) else {
        return client.copy_in(&format!("COPY {table} {list} FROM STDIN"), fill).await;
    };
    client
        .execute(&format!("CREATE TEMPORARY TABLE restored AS SELECT {names} FROM ONLY {table} WITH NO DATA"))
        .await?;
    client.copy_in("COPY pg_temp.restored FROM STDIN", fill).await?;
    let updated = load.columns.iter().filter(|column| column.is_updatable && !existing.key.contains(&column.name));
    let changes: Vec<String> = updated.map(|column| format!("{0} = excluded.{0}", column.name)).collect();
    let action = match on_conflict {
        OnConflict::Update if !existing.key.is_empty() && !changes.is_empty() => {
            format!("({}) DO UPDATE SET {}", existing.key.join(", "), changes.join(", "))
        }
        _ => "DO NOTHING".to_owned(),
    };
    let count = client
        .execute(&format!(
            "INSERT INTO {table} {list} OVERRIDING SYSTEM VALUE TABLE pg_temp.restored ON CONFLICT {action}"
        ))
        .await?;
    client.execute("DROP TABLE pg_temp.restored").await.map(|_| count)
}

/// Returns a report.
pub async fn restore(address: &Address, paths: &[PathBuf], cleans: bool, on_conflict: OnConflict) -> Result<String> {
    let (files, bar) = (open_chain(paths)?, progress());
    let steps = &files.last().expect("a file is required").steps;
    let client = &mut connect(address, "public").await?;
    client.execute("BEGIN; SET LOCAL search_path = ''").await?;
    let mut present = script(client).await?;
    client.execute("RESET search_path").await?;

    let wholes: HashSet<&str> = steps.iter().map(|step| step.whole.as_str()).collect();
    let droppable = present.iter().filter(|step| {
        step.key == step.whole && matches!(&step.action, Action::Define { drop, .. } if !drop.is_empty())
    });
    let replaced: HashSet<String> =
        droppable.map(|step| step.key.clone()).filter(|key| cleans && wholes.contains(key.as_str())).collect();
    // Foreign keys, triggers and default privileges are set aside meanwhile. Adding the keys again checks all rows.
    let is_guard = |step: &Step| matches!(step.action, Action::Define { is_guard: true, .. });
    let is_set_aside =
        |step: &Step| is_guard(step) && (wholes.contains(step.whole.as_str()) || step.whole == step.key || cleans);
    undo(
        client,
        &present.iter().filter(|step| replaced.contains(&step.whole) || is_set_aside(step)).collect::<Vec<_>>(),
    )
    .await?;
    present.retain(|step| !replaced.contains(&step.whole));
    let keys: HashSet<&str> = present.iter().map(|step| step.key.as_str()).collect();

    let (mut written, mut tables) = (0, 0);
    let missing = steps.iter().filter(|step| {
        !matches!(step.action, Action::Define { .. })
            || !keys.contains(step.whole.as_str()) && !keys.contains(step.key.as_str())
    });
    for step in missing.chain(present.iter().filter(|step| is_set_aside(step))) {
        bar.set_message(step.key.escape_debug().to_string());
        let existing =
            keys.contains(step.key.as_str()).then(|| present.iter().find(|other| other.key == step.key)).flatten();
        let outcome = match &step.action {
            Action::Define { create, .. } => client.execute(create).await,
            Action::Refresh(view) => client.execute(&format!("REFRESH MATERIALIZED VIEW {view}")).await,
            Action::Position { sequence, is_rising, state } => {
                let (last, is_called) = state.ok_or_else(|| files[0].damage("a sequence has no state"))?;
                // One that was there never goes back.
                let ahead = format!(
                    " FROM {sequence} WHERE last_value {} {last} OR last_value = {last} AND NOT is_called",
                    if *is_rising { "<" } else { ">" }
                );
                client
                    .execute(&format!(
                        "SELECT setval({}, {last}, {is_called}){}",
                        quote_literal(sequence),
                        existing.map_or("", |_| &ahead)
                    ))
                    .await
            }
            Action::Load(load) => {
                tables += 1;
                let existing =
                    existing.and_then(|step| if let Action::Load(load) = &step.action { Some(load) } else { None });
                load_rows(client, &files, load, existing, on_conflict, &bar).await.inspect(|count| written += count)
            }
        };
        outcome.map_err(|error| error.during(format_args!("nothing was restored, because {} failed", step.key)))?;
    }
    client.execute("COMMIT").await?;
    let skipped = bar.position() - written;
    Ok(format!(
        "Restored {written} rows of {tables} tables from {} files, skipped {skipped} rows, {:.1?}",
        files.len(),
        bar.elapsed()
    ))
}
