//! Writing a dump.

use std::path::Path;

use indicatif::{HumanBytes, ProgressBar};
use roaring::RoaringTreemap;

use super::file::{Compression, Header, Reader, Writer};
use super::rows::split_id;
use super::{connect, progress, script};
use crate::client::{Address, Client};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::exec::dumps::PastDump;
use crate::exec::script::{Action, Load, Step};
use crate::sql::quote_literal;
use crate::storage::Lsn;

const BATCH_BYTES: usize = 1 << 20;
const MOST_ATTEMPTS: usize = 50;

fn loads(steps: &[Step]) -> impl Iterator<Item = &Load> {
    steps.iter().filter_map(|step| if let Action::Load(load) = &step.action { Some(load) } else { None })
}

/// The catalog is not read through a snapshot, so the schema counts only if it is the same before and after that is
/// taken. The locks then keep it so, and block no writer.
async fn begin(client: &mut Client) -> Result<(Vec<Step>, Lsn)> {
    for _ in 0..MOST_ATTEMPTS {
        let steps = script(client).await?;
        let locks: String =
            loads(&steps).map(|load| format!("LOCK TABLE ONLY {} IN ACCESS SHARE MODE;", load.table)).collect();
        match client
            .values(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {locks} SELECT hyrax_snapshot_lsn()"))
            .await
        {
            Ok([lsn]) if script(client).await? == steps => {
                return Ok((steps, Lsn(lsn.parse().map_err(Error::internal)?)));
            }
            Err(error)
                if ![SqlState::UNDEFINED_TABLE, SqlState::INVALID_SCHEMA_NAME, SqlState::DEADLOCK_DETECTED]
                    .contains(&error.code) =>
            {
                return Err(error);
            }
            _ => client.execute("ROLLBACK").await?,
        };
    }
    bail!(OBJECT_IN_USE, "the schema changed during each of {MOST_ATTEMPTS} attempts to read it")
}

/// Only the database that a dump was taken of has a record of it, and so the same history up to its LSN.
async fn open_earlier(client: &mut Client, path: &Path, output: &Path) -> Result<Reader> {
    let earlier = Reader::open(path)?;
    if path.canonicalize().ok() == output.canonicalize().ok() {
        bail!(INVALID_PARAMETER_VALUE, "the increment would replace the dump that it needs");
    }
    if client
        .query(&format!("SELECT FROM hyrax_dumps WHERE id = {}", quote_literal(&earlier.header.id)))
        .await?
        .is_empty()
    {
        let error = error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "what has changed since \"{}\" cannot be known: this database has no record of that dump",
            earlier.name()
        );
        return Err(error.hint("Take a full dump, without --since."));
    }
    Ok(earlier)
}

/// With `since`, only the rows that were written later.
async fn copy_table(
    client: &mut Client,
    writer: &mut Writer,
    load: &Load,
    since: Option<Lsn>,
    bar: &ProgressBar,
) -> Result<()> {
    let (table, mut ids, mut batch) = (&load.table, RoaringTreemap::new(), Vec::new());
    let columns: String = load.columns.iter().map(|column| format!(", {}", column.name)).collect();
    let condition = since.map(|lsn| format!(" WHERE hyrax_row_lsn(tableoid, ctid) > {}", lsn.0)).unwrap_or_default();
    let mut note = |line: &[u8]| {
        split_id(line).map(|(id, _)| _ = ids.insert(id)).ok_or_else(|| Error::internal("a row has no id"))
    };
    let take = |line: &[u8]| {
        batch.extend_from_slice(line);
        if batch.len() >= BATCH_BYTES {
            writer.rows(load.file, &std::mem::take(&mut batch))?;
        }
        bar.inc(1);
        note(line)
    };
    client
        .copy_out(&format!("COPY (SELECT hyrax_row_id(ctid){columns} FROM ONLY {table}{condition}) TO STDOUT"), take)
        .await?;
    if since.is_some() {
        client.copy_out(&format!("COPY (SELECT hyrax_row_id(ctid) FROM ONLY {table}) TO STDOUT"), note).await?;
    }
    if !batch.is_empty() {
        writer.rows(load.file, &batch)?;
    }
    writer.ids(load.file, ids)
}

/// Returns a report.
pub async fn dump(address: &Address, output: &Path, since: Option<&Path>, compression: Compression) -> Result<String> {
    let (client, bar) = (&mut connect(address, "").await?, progress());
    let (mut steps, lsn) = begin(client).await?;
    let earlier = match since {
        Some(path) => Some(open_earlier(client, path, output).await?),
        None => None,
    };
    for step in &mut steps {
        if let Action::Position { sequence, state, .. } = &mut step.action {
            let [last, is_called] = client.values(&format!("SELECT last_value, is_called FROM {sequence}")).await?;
            *state = Some((last.parse().map_err(Error::internal)?, is_called == "t"));
        }
    }
    let follows = earlier.as_ref().map(|earlier| earlier.header.id.clone());
    let header =
        Header { id: format!("{:032x}", rand::random::<u128>()), follows, lsn, database: address.database.clone() };
    let mut writer = Writer::create(output, compression, &header, &steps)?;
    for load in loads(&steps) {
        bar.set_message(load.table.escape_debug().to_string());
        let base = earlier.as_ref().filter(|earlier| earlier.load(load.file).is_some_and(|old| load.continues(old)));
        copy_table(client, &mut writer, load, base.map(|base| base.header.lsn), &bar).await?;
    }
    let (rows, Header { id, follows, .. }) = (bar.position(), header);
    let (bytes, file) = (writer.finish(rows)?, std::path::absolute(output)?.display().to_string());
    let kind = if follows.is_some() { "Incremental" } else { "Full" };
    let report = format!(
        "{kind} dump {id} at LSN {}: {rows} rows of {} tables, {} in {file}, {:.1?}",
        lsn.0,
        loads(&steps).count(),
        HumanBytes(bytes),
        bar.elapsed()
    );
    let record = serde_json::to_string(&PastDump { id, follows, lsn, file, rows, bytes, finished_at: 0 })
        .map_err(Error::internal)?;
    let recorded = client.execute(&format!("COMMIT; SELECT hyrax_record_dump({})", quote_literal(&record))).await;
    Ok(report
        + &recorded
            .err()
            .map(|error| format!("\nThe server could not record it, so no increment can follow it: {error}"))
            .unwrap_or_default())
}
