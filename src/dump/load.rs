//! Writing a dump's rows into one table.
//!
//! Rows are copied straight into the table, unless it may already hold some of their keys. COPY has
//! no ON CONFLICT, so they then go through a temporary table and an INSERT.

use indicatif::ProgressBar;

use super::restore::OnConflict;
use crate::client::Client;
use crate::commands::dump::script::Load;
use crate::error::{Error, Result};

/// How many of one table's refused rows are shown, and how much of each.
const MAX_LISTED_ROWS: u64 = 20;
const MAX_SHOWN_CHARACTERS: usize = 100;

/// The statements that write rows.
pub struct Loader {
    /// Makes the temporary table, if the rows go through one.
    create_staging: Option<String>,
    copy: String,
    /// Moves the rows from the temporary table to their own.
    merge: Option<String>,
}

impl Loader {
    /// `existing` is the table as the database had it before the restore.
    pub fn new(load: &Load, existing: Option<&Load>, on_conflict: OnConflict) -> Self {
        let table = &load.table;
        let names =
            load.columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>().join(", ");
        let list = if names.is_empty() { String::new() } else { format!("({names})") };
        let existing = match existing {
            Some(existing) if on_conflict != OnConflict::Error && !names.is_empty() => existing,
            _ => {
                let copy = format!("COPY {table} {list} FROM STDIN");
                return Self { create_staging: None, copy, merge: None };
            }
        };

        let updated = load
            .columns
            .iter()
            .filter(|column| column.is_updatable && !existing.key.contains(&column.name));
        let changes: Vec<String> =
            updated.map(|column| format!("{0} = excluded.{0}", column.name)).collect();
        let action = match on_conflict {
            OnConflict::Update if !existing.key.is_empty() && !changes.is_empty() => {
                format!("({}) DO UPDATE SET {}", existing.key.join(", "), changes.join(", "))
            }
            _ => "DO NOTHING".to_owned(),
        };
        Self {
            // Functions of the schema find temporary tables first, so this has a name that none of
            // them means.
            create_staging: Some(format!(
                "CREATE TABLE pg_temp.hyrax_restored AS \
                 SELECT {names} FROM ONLY {table} WITH NO DATA"
            )),
            copy: "COPY pg_temp.hyrax_restored FROM STDIN".to_owned(),
            // The alias is for a table that is itself called `excluded`.
            merge: Some(format!(
                "INSERT INTO {table} AS target {list} OVERRIDING SYSTEM VALUE \
                 TABLE pg_temp.hyrax_restored ON CONFLICT {action}"
            )),
        }
    }

    /// Writes all the batches, and returns how many rows the table took.
    pub async fn write(
        &self,
        client: &mut Client,
        mut batches: impl Iterator<Item = Result<Vec<u8>>>,
    ) -> Result<u64> {
        if let Some(create) = &self.create_staging {
            client.execute(create).await?;
        }
        let fill = |out: &mut Vec<u8>| {
            let Some(batch) = batches.next().transpose()? else { return Ok(false) };
            // COPY would take this first character for a byte-order mark.
            if batch.starts_with("\u{FEFF}".as_bytes()) {
                out.push(b'\\');
            }
            out.extend_from_slice(&batch);
            Ok(true)
        };
        let copied = client.copy_in(&self.copy, fill).await?;

        let Some(merge) = &self.merge else { return Ok(copied) };
        let merged = client.execute(merge).await?;
        client.execute("DROP TABLE pg_temp.hyrax_restored").await?;
        Ok(merged)
    }

    /// Writes the lines all or not at all. The outer error is one after which the transaction
    /// cannot go on.
    async fn attempt(&self, client: &mut Client, lines: &[&[u8]]) -> Result<Result<u64>> {
        client.execute("SAVEPOINT lines").await?;
        let outcome = self.write(client, std::iter::once(Ok(lines.concat()))).await;
        let end =
            if outcome.is_ok() { "RELEASE lines" } else { "ROLLBACK TO lines; RELEASE lines" };
        client.execute(end).await?;
        Ok(outcome)
    }

    /// Writes each row that the table takes. A batch that it refuses is halved until the rows at
    /// fault stand alone.
    pub async fn salvage(
        &self,
        client: &mut Client,
        batches: impl Iterator<Item = Result<Vec<u8>>>,
        bar: &ProgressBar,
    ) -> Result<Salvaged> {
        // If even no rows are refused, the fault is the table's, and halving would not help.
        self.attempt(client, &[]).await??;

        let mut salvaged = Salvaged::default();
        for batch in batches {
            let batch = match batch {
                Ok(batch) => batch,
                Err(damage) => {
                    salvaged.faults.push(damage);
                    continue;
                }
            };
            let lines: Vec<&[u8]> = batch.split_inclusive(|&byte| byte == b'\n').collect();
            bar.inc(lines.len() as u64);
            salvaged.read += lines.len() as u64;

            let mut parts = vec![&lines[..]];
            while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
                match (self.attempt(client, part).await?, part) {
                    (Ok(count), _) => salvaged.written += count,
                    (Err(error), _) if is_about_the_server(&error) => return Err(error),
                    (Err(error), [line]) => salvaged.refuse(line, error),
                    (Err(_), _) => {
                        let (first, second) = part.split_at(part.len() / 2);
                        parts.extend([second, first]);
                    }
                }
            }
        }
        if salvaged.refused > MAX_LISTED_ROWS {
            let unlisted = salvaged.refused - MAX_LISTED_ROWS;
            salvaged.faults.push(Error::notice(format!("{unlisted} more rows were refused")));
        }
        Ok(salvaged)
    }
}

/// Whether an error is a deadlock, a lack of resources, an operator's act or a failed disk. Other
/// rows would then fare no better.
fn is_about_the_server(error: &Error) -> bool {
    matches!(&error.code.as_str()[..2], "40" | "53" | "57" | "58")
}

/// How many rows a salvage read, wrote and had refused. The rest had a key that was already there.
#[derive(Default)]
pub struct Salvaged {
    pub read: u64,
    pub written: u64,
    pub refused: u64,
    pub faults: Vec<Error>,
}

impl Salvaged {
    fn refuse(&mut self, line: &[u8], mut error: Error) {
        self.refused += 1;
        if self.refused <= MAX_LISTED_ROWS {
            let text = String::from_utf8_lossy(line);
            let shown: String =
                text.trim_end_matches('\n').chars().take(MAX_SHOWN_CHARACTERS).collect();
            // The context names a line of the batch, and the detail repeats the row at any length.
            error.context = None;
            error.detail = None;
            self.faults.push(error.during(format_args!("the row ({})", shown.replace('\t', ", "))));
        }
    }
}
