//! Proving a dump by restoring it into an empty server, and comparing that with what the dump saw.

use std::path::{Path, PathBuf};
use std::time::Instant;

use foldhash::HashSet;

use super::file::{Damage, Reader};
use super::restore::{OnConflict, RestoreOptions, restore_files};
use super::take::sequence_state;
use super::{Report, chain, connect, rows, script};
use crate::client::{Address, Client};
use crate::commands::dump::script::{Action, Step};
use crate::error::{Error, Result, error};

/// The files that a restore of `output` takes. `source` has a record of where the earlier ones were
/// written.
async fn find_chain(source: &Address, output: &Path, since: Option<&Path>) -> Result<Vec<PathBuf>> {
    let Some(since) = since else { return Ok(vec![output.to_owned()]) };
    let recorded = connect(source, "hyrax dump")
        .await?
        .query("SELECT file FROM pg_catalog.hyrax_dumps")
        .await?;
    let mut known: Vec<PathBuf> =
        recorded.into_iter().flatten().flatten().map(PathBuf::from).collect();
    known.push(since.to_owned());
    let mut paths = chain::ending_in(since, &known)?;
    paths.push(output.to_owned());
    Ok(paths)
}

/// The steps that define something, each with its SQL. The server prints that in a form which is
/// the same after a restore.
fn definitions(steps: &[Step]) -> impl Iterator<Item = (&Step, &str)> {
    steps.iter().filter_map(|step| match &step.action {
        Action::Define { create, .. } => Some((step, create.as_str())),
        _ => None,
    })
}

/// Lists the definitions that differ. `initial` is what the scratch server had before the restore.
fn compare_schemas(dumped: &[Step], restored: &[Step], initial: &[Step]) -> Vec<Error> {
    let texts = |steps| definitions(steps).map(|(_, text)| text).collect::<HashSet<&str>>();
    let dumped_texts = texts(dumped);
    let restored_texts = texts(restored);
    let initial_texts = texts(initial);
    // A restore leaves a role or a schema that exists as it is.
    let initial_keys: HashSet<&str> = initial.iter().map(|step| step.key.as_str()).collect();

    let mut faults = Vec::new();
    let mut differing = HashSet::default();
    for (step, text) in definitions(dumped) {
        if !restored_texts.contains(text) && !initial_keys.contains(step.whole.as_str()) {
            differing.insert(&step.key);
            faults
                .push(error!(DATA_CORRUPTED, "{}: it is not restored as it was dumped", step.key));
        }
    }
    for (step, text) in definitions(restored) {
        if !dumped_texts.contains(text)
            && !initial_texts.contains(text)
            && !differing.contains(&step.key)
        {
            faults.push(error!(DATA_CORRUPTED, "{}: it is restored, but was not dumped", step.key));
        }
    }
    faults
}

/// Lists the tables and sequences whose contents differ from what the dump saw.
async fn compare_contents(client: &mut Client, dump: &Reader) -> Result<Vec<Error>> {
    let mut faults = Vec::new();
    for step in &dump.steps {
        let difference = match &step.action {
            Action::Load(load) => {
                let dumped =
                    dump.digest(load.file).ok_or_else(|| dump.damage("a table has no digest"))?;
                rows::fetch(client, load, None, |_, _| Ok(())).await?.difference_from(dumped)
            }
            Action::Position { sequence, state, .. } => {
                let restored = sequence_state(client, sequence).await?;
                (*state != Some(restored)).then(|| "it has another value".to_owned())
            }
            Action::Define { .. } | Action::Refresh(_) => None,
        };
        if let Some(difference) = difference {
            faults.push(error!(DATA_CORRUPTED, "{}: {difference}", step.key));
        }
    }
    Ok(faults)
}

/// Restores `output`, which has just been dumped from `source`, and reports what comes back
/// otherwise. `scratch` is an empty server that nobody else uses.
pub async fn verify(
    source: &Address,
    output: &Path,
    since: Option<&Path>,
    scratch: &Address,
) -> Result<Report> {
    let start = Instant::now();
    let files = chain::open(&find_chain(source, output, since).await?, Damage::Refuse)?;
    let dump = files.last().expect("a chain has a file");
    let client = &mut connect(scratch, "hyrax dump").await?;
    let initial = script(client).await?;

    let options =
        RestoreOptions { cleans: false, on_conflict: OnConflict::Error, skips_errors: true };
    let Report { mut faults, warnings, .. } = restore_files(scratch, &files, options).await?;
    // What was left out would only be found again.
    if faults.is_empty() {
        faults = compare_schemas(&dump.steps, &script(client).await?, &initial);
        faults.extend(compare_contents(client, dump).await?);
    }

    let verdict = if faults.is_empty() { "Verified" } else { "Not verified" };
    let summary = format!(
        "{verdict} by a restore of {} files into a scratch server, {:.1?}",
        files.len(),
        start.elapsed()
    );
    Ok(Report { summary, warnings, faults })
}
