//! Writing a dump.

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

/// The catalog is not read through a snapshot, so the schema counts only if it is the same before
/// and after that is taken. The locks then keep it so, and block no writer.
async fn begin(client: &mut Client) -> Result<(Vec<Step>, Lsn)> {
    for _ in 0..MAX_ATTEMPTS {
        let steps = script(client).await?;
        let locks: String = loads(&steps)
            .map(|load| format!("LOCK TABLE ONLY {} IN ACCESS SHARE MODE;", load.table))
            .collect();
        match client
            .values(&format!(
                "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {locks} SELECT \
                 pg_catalog.hyrax_snapshot_lsn()"
            ))
            .await
        {
            Ok([lsn]) if script(client).await? == steps => {
                return Ok((steps, Lsn(lsn.parse().map_err(Error::internal)?)));
            }
            Err(error)
                if ![
                    SqlState::UNDEFINED_TABLE,
                    SqlState::INVALID_SCHEMA_NAME,
                    SqlState::DEADLOCK_DETECTED,
                ]
                .contains(&error.code) =>
            {
                return Err(error);
            }
            _ => client.execute("ROLLBACK").await?,
        };
    }
    bail!(OBJECT_IN_USE, "the schema changed during each of {MAX_ATTEMPTS} attempts to read it")
}

/// Only the database that a dump was taken of has a record of it, and so the same history up to its
/// LSN.
async fn open_earlier(client: &mut Client, path: &Path, output: &Path) -> Result<Reader> {
    let earlier = Reader::open(path, Damage::Refuse)?;
    if path.canonicalize().ok() == output.canonicalize().ok() {
        bail!(INVALID_PARAMETER_VALUE, "the increment would replace the dump that it needs");
    }
    if client
        .query(&format!(
            "SELECT FROM pg_catalog.hyrax_dumps WHERE id = {}",
            quote_literal(&earlier.header.id)
        ))
        .await?
        .is_empty()
    {
        let error = error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "what has changed since \"{}\" cannot be known: this database has no record of that \
             dump",
            earlier.name()
        );
        return Err(error.hint("Take a full dump, without --since."));
    }
    Ok(earlier)
}

/// With `since`, only the rows that were written later. The others are read too, for the digest.
async fn copy_table(
    client: &mut Client,
    writer: &mut Writer,
    load: &Load,
    since: Option<Lsn>,
    bar: &ProgressBar,
) -> Result<()> {
    let (mut ids, mut batch) = (RoaringTreemap::new(), Vec::new());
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

/// Its last value, and whether that has been given out.
pub(super) async fn sequence_state(client: &mut Client, sequence: &str) -> Result<(i64, bool)> {
    let [last, is_called] =
        client.values(&format!("SELECT last_value, is_called FROM {sequence}")).await?;
    Ok((last.parse().map_err(Error::internal)?, is_called == "t"))
}

pub async fn dump(
    address: &Address,
    output: &Path,
    since: Option<&Path>,
    compression: Compression,
) -> Result<Report> {
    let (client, bar) = (&mut connect(address, "hyrax dump").await?, progress());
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
    // Another version may print a value otherwise, and release 1's dumps may lack commits from
    // before their LSN.
    let earlier = earlier.filter(|earlier| earlier.header.server == header.server);
    let mut writer = Writer::create(output, compression, &header, &steps)?;
    for load in loads(&steps) {
        bar.set_message(load.table.escape_debug().to_string());
        let base = earlier
            .as_ref()
            .filter(|earlier| earlier.load(load.file).is_some_and(|old| load.continues(old)));
        copy_table(client, &mut writer, load, base.map(|base| base.header.lsn), &bar).await?;
    }
    let (rows, Header { id, follows, .. }) = (bar.position(), header);
    let (bytes, file) = (writer.finish(rows)?, std::path::absolute(output)?.display().to_string());
    let kind = if follows.is_some() { "Incremental" } else { "Full" };
    let mut summary = format!(
        "{kind} dump {id} at LSN {}: {rows} rows of {} tables, {} in {file}, {:.1?}",
        lsn.0,
        loads(&steps).count(),
        HumanBytes(bytes),
        bar.elapsed()
    );
    let record = quote_literal(
        &PastDump { id, follows, lsn, file, rows, bytes, finished_at: 0 }.into_json(),
    );
    if let Err(error) =
        client.execute(&format!("COMMIT; SELECT pg_catalog.hyrax_record_dump({record})")).await
    {
        summary +=
            &format!("\nThe server could not record it, so no increment can follow it: {error}");
    }
    Ok(Report { summary, warnings: Vec::new(), faults: Vec::new() })
}
