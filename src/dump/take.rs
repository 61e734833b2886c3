//! `hyrax dump`: reading one snapshot of a database, and writing it to a file.

use std::path::Path;

use indicatif::{HumanBytes, ProgressBar};
use roaring::RoaringTreemap;

use super::file::{Compression, Damage, Reader, Writer};
use super::format::Header;
use super::rows::{self, Line};
use super::{Report, connect, progress, script};
use crate::client::{Address, Client};
use crate::commands::dump::script::{Action, Load, Step};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::instance::PastDump;
use crate::sql::quote_literal;
use crate::storage::Lsn;

const BATCH_BYTES: usize = 1 << 20;
const MAX_ATTEMPTS: usize = 50;

fn loads(steps: &[Step]) -> impl Iterator<Item = &Load> {
    steps.iter().filter_map(Step::load)
}

/// Begins the dump's transaction. Returns the schema and the LSN of the snapshot.
///
/// The catalog is not read through a snapshot, so the schema counts only if it is the same before
/// and after that is taken. The locks then keep it so, and block no writer.
async fn begin(client: &mut Client) -> Result<(Vec<Step>, Lsn)> {
    for _ in 0..MAX_ATTEMPTS {
        let steps = script(client).await?;
        let locks: String = loads(&steps)
            .map(|load| format!("LOCK TABLE ONLY {} IN ACCESS SHARE MODE;", load.table))
            .collect();
        let start = format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {locks} \
             SELECT pg_catalog.hyrax_snapshot_lsn()"
        );
        match client.values(&start).await {
            Ok([lsn]) if script(client).await? == steps => {
                return Ok((steps, Lsn(lsn.parse().map_err(Error::internal)?)));
            }
            Err(error) if !is_from_concurrent_ddl(&error) => return Err(error),
            _ => client.execute("ROLLBACK").await?,
        };
    }
    bail!(OBJECT_IN_USE, "the schema changed during each of {MAX_ATTEMPTS} attempts to read it")
}

/// Whether the tables could not be locked because another session was changing the schema.
fn is_from_concurrent_ddl(error: &Error) -> bool {
    [SqlState::UNDEFINED_TABLE, SqlState::INVALID_SCHEMA_NAME, SqlState::DEADLOCK_DETECTED]
        .contains(&error.code)
}

/// Opens the dump that an increment is to follow, and checks that it was taken of this database.
/// Only that database has a record of it, and so the same history up to its LSN.
async fn open_earlier(client: &mut Client, path: &Path, output: &Path) -> Result<Reader> {
    let earlier = Reader::open(path, Damage::Refuse)?;
    if path.canonicalize().ok() == output.canonicalize().ok() {
        bail!(INVALID_PARAMETER_VALUE, "the increment would replace the dump that it needs");
    }
    let id = quote_literal(&earlier.header.id);
    let query = format!("SELECT FROM pg_catalog.hyrax_dumps WHERE id = {id}");
    if client.query(&query).await?.is_empty() {
        let error = error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "what has changed since \"{}\" cannot be known: \
             this database has no record of that dump",
            earlier.name()
        );
        return Err(error.hint("Take a full dump, without --since."));
    }
    Ok(earlier)
}

/// Writes a table to the dump. With `since`, it writes only the rows that have changed after that.
/// The others are read too, for the digest.
async fn copy_table(
    client: &mut Client,
    writer: &mut Writer,
    load: &Load,
    since: Option<Lsn>,
    bar: &ProgressBar,
) -> Result<()> {
    let mut ids = RoaringTreemap::new();
    let mut batch = Vec::new();
    let take = |line: Line<'_>, is_changed: bool| {
        ids.insert(line.id);
        if is_changed {
            batch.extend_from_slice(line.whole);
            bar.inc(1);
        }
        if batch.len() >= BATCH_BYTES {
            writer.rows(load.file, &std::mem::take(&mut batch))?;
        }
        Ok(())
    };
    let digest = rows::fetch(client, load, since, take).await?;
    if !batch.is_empty() {
        writer.rows(load.file, &batch)?;
    }
    writer.end_table(load.file, ids, digest)
}

/// The last value of a sequence, and whether that has been given out.
pub(super) async fn sequence_state(client: &mut Client, sequence: &str) -> Result<(i64, bool)> {
    let [last, is_called] =
        client.values(&format!("SELECT last_value, is_called FROM {sequence}")).await?;
    Ok((last.parse().map_err(Error::internal)?, is_called == "t"))
}

/// Dumps the database at `address` to `output`. With `since`, the dump is an increment to that one.
pub async fn dump(
    address: &Address,
    output: &Path,
    since: Option<&Path>,
    compression: Compression,
) -> Result<Report> {
    let client = &mut connect(address, "hyrax dump").await?;
    let bar = progress();
    let (mut steps, lsn) = begin(client).await?;
    let earlier = match since {
        Some(path) => Some(open_earlier(client, path, output).await?),
        None => None,
    };
    for step in &mut steps {
        if let Action::Position { sequence, state, .. } = &mut step.action {
            *state = Some(sequence_state(client, sequence).await?);
        }
    }

    let [server] = client.values("SHOW server_version").await?;
    let header = Header {
        id: format!("{:032x}", rand::random::<u128>()),
        follows: earlier.as_ref().map(|earlier| earlier.header.id.clone()),
        lsn,
        database: address.database.clone(),
        server: Some(server),
    };
    let mut writer = Writer::create(output, compression, &header, &steps)?;
    for load in loads(&steps) {
        bar.set_message(load.table.escape_debug().to_string());
        let since = earlier.as_ref().and_then(|earlier| covered_until(earlier, &header, load));
        copy_table(client, &mut writer, load, since, &bar).await?;
    }
    let rows = bar.position();
    let bytes = writer.finish(rows)?;

    let Header { id, follows, .. } = header;
    let file = std::path::absolute(output)?.display().to_string();
    let kind = if follows.is_some() { "Incremental" } else { "Full" };
    let mut summary = format!(
        "{kind} dump {id} at LSN {}: {rows} rows of {} tables, {} in {file}, {:.1?}",
        lsn.0,
        loads(&steps).count(),
        HumanBytes(bytes),
        bar.elapsed()
    );
    let past = PastDump { id, follows, lsn, file, rows, bytes, finished_at: 0 };
    if let Err(error) = commit_and_record(client, past).await {
        summary +=
            &format!("\nThe server could not record it, so no increment can follow it: {error}");
    }
    Ok(Report { summary, warnings: Vec::new(), faults: Vec::new() })
}

/// The LSN up to which an earlier dump has a table's rows, if the new dump can rely on them.
fn covered_until(earlier: &Reader, new: &Header, load: &Load) -> Option<Lsn> {
    // Another version may print a value otherwise, and release 1's dumps may lack commits from
    // before their LSN.
    if earlier.header.server != new.server {
        return None;
    }
    load.continues(earlier.load(load.file)?).then_some(earlier.header.lsn)
}

/// Ends the dump's transaction, and adds the dump to the database's `hyrax_dumps`.
async fn commit_and_record(client: &mut Client, dump: PastDump) -> Result<()> {
    let record = quote_literal(&dump.into_json());
    client.execute(&format!("COMMIT; SELECT pg_catalog.hyrax_record_dump({record})")).await?;
    Ok(())
}
