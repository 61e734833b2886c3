//! Copying tables, while the stream stands still.
//!
//! Each is copied in a snapshot of its own that sees all that has been applied. The stream later
//! brings some transactions that this snapshot saw too, and for that table they are skipped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ingest::Ingest;
use super::ledger::{self, Copied, Source};
use super::primary::{Definition, POSITION, Position, Published, ask_json, server_start};
use super::state::{Backlog, Setback};
use super::{Follower, local};
use crate::client::Client;
use crate::commands::copy;
use crate::commands::copy::Copying;
use crate::error::{Error, Result, SqlState, bail};
use crate::sql::ast::Statement;
use crate::sql::quote_identifier;
use crate::types::{Env, Type};

const BATCH_BYTES: usize = 256 << 10;

/// A table on the primary, as the transaction that copies it sees it.
struct Original {
    definition: Definition,
    at: Position,
    source: Source,
}

impl Follower {
    /// Begins the transaction on the primary in which a table is copied. Fails with 55P03 if a
    /// later attempt may do better.
    async fn open_original(&self, client: &mut Client, oid: u32, name: &str) -> Result<Original> {
        // The lock comes before the snapshot, which TRUNCATE and rewrites do not respect.
        let begin = format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL lock_timeout = '1s'; \
             LOCK {name} IN ACCESS SHARE MODE; SELECT {POSITION}"
        );
        let [snapshot, flushed, inserted] = client.values(&begin).await?;
        let at = Position::parse(&snapshot, &flushed, &inserted)?;
        let current = self.primary.describe(client, oid).await?.remove(&oid);
        let server_start = server_start(client).await?;
        let query = include_str!("sql/partitions.sql");
        let partitions = ask_json(client, query, "oid", &oid.to_string()).await?;
        if self.verdict_on(&server_start) != Some(Ok(())) {
            bail!(CONNECTION_FAILURE, "the primary has been restarted");
        }

        let state = self.state.lock();
        if let Some(Published { definition, .. }) = current
            && state.history.sees_all(&at.seen)
            && definition.name == name
            && definition.obstacle.is_none()
            && !state.has_outdated_type(&definition)
        {
            return Ok(Original { definition, at, source: Source { server_start, partitions } });
        }
        bail!(LOCK_NOT_AVAILABLE, "the primary was in the middle of a change")
    }
}

impl Ingest {
    /// Works off the backlog. A table that cannot be copied is tried again later.
    pub async fn copy_tables(&mut self) -> Result<()> {
        let follower = self.follower.clone();
        let Backlog { to_drop, to_copy } = follower.state.lock().backlog();
        // All at once and first, so that a type which they share can be replaced.
        if !to_drop.is_empty() {
            self.drop_tables(&to_drop).await?;
        }
        for oid in to_copy {
            let Err(error) = self.copy_table(oid).await else { continue };
            self.session.abort();
            if matches!(&error.code.as_str()[..2], "08" | "57") {
                return Err(error);
            }
            let is_passing = error.code == SqlState::LOCK_NOT_AVAILABLE;
            let retry = Instant::now() + Duration::from_secs(if is_passing { 1 } else { 60 });
            tracing::warn!(
                table = oid,
                problem = error.message,
                "could not copy a table, whose queries are routed"
            );
            follower.state.lock().tables.entry(oid).or_default().setback =
                Some(Setback { problem: error.message.clone(), is_passing, retry });
        }
        Ok(())
    }

    /// Drops copies, and those of their types that no other copy needs.
    async fn drop_tables(&mut self, oids: &[u32]) -> Result<()> {
        let copies: Vec<Arc<Copied>> = oids
            .iter()
            .filter_map(|oid| self.follower.state.lock().tables.get(oid)?.copied.clone())
            .collect();
        self.run("BEGIN").await?;
        for copied in &copies {
            let drop = format!("DROP TABLE IF EXISTS {}", copied.definition.name);
            // A reader must not hold up all other tables for as long as it likes.
            while let Some(error) = self.attempt(&drop).await? {
                if error.code != SqlState::LOCK_NOT_AVAILABLE {
                    return Err(error);
                }
                let holders = format!(
                    "FROM pg_locks WHERE relation = {} AND pid <> pg_backend_pid()",
                    copied.local
                );
                self.run(&format!("SELECT pg_terminate_backend(pid) {holders}")).await?;
            }
        }
        for needed in copies.iter().flat_map(|copied| copied.definition.prerequisites.iter().rev())
        {
            self.attempt(&format!("DROP TYPE {}", needed.name)).await?;
        }
        for &oid in oids {
            ledger::delete_table(&mut self.session.context().txn, oid);
        }
        self.commit_own().await?;
        let mut state = self.follower.state.lock();
        state.tables.retain(|oid, _| !oids.contains(oid));
        state.renew_mirrors();
        Ok(())
    }

    async fn copy_table(&mut self, oid: u32) -> Result<()> {
        let follower = self.follower.clone();
        let publication = follower.state.lock().publication.clone();
        let Some(published) = publication.get(&oid) else { return Ok(()) };
        let name = &published.definition.name;
        let client = &mut follower.primary.connect(false).await?;
        let Original { definition, at, source } = follower.open_original(client, oid, name).await?;

        self.run("BEGIN").await?;
        local::create_table(&mut self.session, &definition).await?;
        let rows = self.copy_rows(client, oid, &definition).await?;
        for index in &definition.indexes {
            if let Some(error) = self.attempt(&index.replacen(" ON ONLY ", " ON ", 1)).await? {
                tracing::warn!(index, problem = error.message, "an index is left out");
            }
        }
        let local = self.session.env().object_oid(Type::REGCLASS, name)?;
        let copied = Copied { local, definition, at, fault: None, source };
        ledger::put_table(&mut self.session.context().txn, oid, &copied);
        self.note_applied(self.applied);
        self.commit_own().await?;
        tracing::info!(table = name, rows, "copied");

        let mut state = follower.state.lock();
        let table = state.tables.entry(oid).or_default();
        table.applied_lsn = copied.at.flushed;
        table.copied = Some(Arc::new(copied));
        table.since = None;
        table.setback = None;
        Ok(())
    }

    /// Loads the table's rows from the primary, and returns their count.
    async fn copy_rows(
        &mut self,
        client: &mut Client,
        oid: u32,
        definition: &Definition,
    ) -> Result<u64> {
        let sent = definition
            .columns
            .iter()
            .filter(|column| !column.is_generated)
            .map(|column| quote_identifier(&column.name));
        let list = sent.collect::<Vec<_>>().join(", ");
        let name = &definition.name;
        let only = if definition.is_partitioned { "" } else { "ONLY" };

        let cx = self.session.context();
        let parsed = crate::sql::parse(&format!("COPY {name} FROM STDIN"))?;
        let [Statement::Copy(statement)] = &parsed[..] else {
            return Err(Error::internal("a table has a strange name"));
        };
        let Copying::In(mut load) = copy::start(cx, statement)? else {
            return Err(Error::internal("a load takes no rows"));
        };

        let mut batch = Vec::new();
        let mut count = 0;
        let take = |line: &[u8]| {
            // COPY would take this character for a byte-order mark.
            if count == 0 && line.starts_with("\u{FEFF}".as_bytes()) {
                batch.push(b'\\');
            }
            batch.extend_from_slice(line);
            count += 1;
            if batch.len() >= BATCH_BYTES {
                self.follower.state.lock().tables.entry(oid).or_default().rows_copied = count;
                load.feed(cx, &std::mem::take(&mut batch))?;
            }
            Ok(())
        };
        client
            .copy_out(&format!("COPY (SELECT {list} FROM {only} {name}) TO STDOUT"), take)
            .await?;
        self.follower.state.lock().tables.entry(oid).or_default().rows_copied = count;
        load.feed(cx, &batch)?;
        load.finish(cx)
    }
}
