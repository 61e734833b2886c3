//! Copying tables, while the stream stands still.
//!
//! Each is copied in a snapshot of its own that sees all that has been applied. The stream later
//! brings some transactions that this snapshot saw too, and for that table they are skipped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ingest::Ingest;
use super::ledger::{self, Copied, Source};
use super::local;
use super::primary::{Definition, POSITION, Position, ask_json, server_start};
use super::state::Setback;
use crate::client::Client;
use crate::commands::copy;
use crate::commands::copy::Copying;
use crate::error::{Error, Result, SqlState, bail};
use crate::sql::ast::Statement;
use crate::sql::quote_identifier;
use crate::types::{Env, Type};

const BATCH_BYTES: usize = 256 << 10;

impl Ingest {
    pub async fn copy_tables(&mut self) -> Result<()> {
        let follower = self.follower.clone();
        let (outdated, missing) = follower.state.lock().arrears();
        // All at once and first, so that a type which they share can be replaced.
        if !outdated.is_empty() {
            self.drop_tables(&outdated).await?;
        }
        for oid in missing {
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
        oids.iter().for_each(|&oid| ledger::delete_table(&mut self.session.context().txn, oid));
        self.commit_own().await?;
        let mut state = self.follower.state.lock();
        state.tables.retain(|oid, _| !oids.contains(oid));
        state.renew_mirrors();
        Ok(())
    }

    async fn copy_table(&mut self, oid: u32) -> Result<()> {
        let follower = self.follower.clone();
        let Some(name) = follower
            .state
            .lock()
            .publication
            .get(&oid)
            .map(|published| published.definition.name.clone())
        else {
            return Ok(());
        };
        let client = &mut follower.primary.connect(false).await?;
        // The lock comes before the snapshot, which TRUNCATE and rewrites do not respect.
        let begin = format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL lock_timeout = '1s'; LOCK \
             {name} IN ACCESS SHARE MODE"
        );
        let [snapshot, flushed, inserted] =
            client.values(&format!("{begin}; SELECT {POSITION}")).await?;
        let (at, current) = (
            Position::parse(&snapshot, &flushed, &inserted)?,
            follower.primary.describe(client, oid).await?.remove(&oid),
        );
        let source = Source {
            server_start: server_start(client).await?,
            partitions: ask_json(
                client,
                include_str!("sql/partitions.sql"),
                "oid",
                &oid.to_string(),
            )
            .await?,
        };
        if follower.verdict_on(&source.server_start) != Some(Ok(())) {
            bail!(CONNECTION_FAILURE, "the primary has been restarted");
        }
        let sees_all = follower.state.lock().history.sees_all(&at.seen);
        let Some(definition) = current
            .map(|published| published.definition)
            .filter(|definition| {
                sees_all && definition.name == name && definition.obstacle.is_none()
            })
            .filter(|definition| !follower.state.lock().has_outdated_type(definition))
        else {
            bail!(LOCK_NOT_AVAILABLE, "the primary was in the middle of a change")
        };
        self.run("BEGIN").await?;
        local::create_table(&mut self.session, &definition).await?;
        let rows = self.copy_rows(client, oid, &definition).await?;
        for index in &definition.indexes {
            self.attempt(&index.replacen(" ON ONLY ", " ON ", 1)).await?.inspect(|error| {
                tracing::warn!(index, problem = error.message, "an index is left out")
            });
        }
        let local = self.session.context().object_oid(Type::REGCLASS, &name)?;
        let copied = Copied { local, definition, at, fault: None, source };
        ledger::put_table(&mut self.session.context().txn, oid, &copied);
        self.note_applied(self.applied);
        self.commit_own().await?;
        tracing::info!(table = name, rows, "copied");
        let mut state = follower.state.lock();
        let table = state.tables.entry(oid).or_default();
        (table.applied_lsn, table.copied, table.since, table.setback) =
            (copied.at.flushed, Some(Arc::new(copied)), None, None);
        Ok(())
    }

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
        let (name, list, only) = (
            &definition.name,
            sent.collect::<Vec<_>>().join(", "),
            if definition.is_partitioned { "" } else { "ONLY" },
        );
        let (cx, parsed) =
            (self.session.context(), crate::sql::parse(&format!("COPY {name} FROM STDIN"))?);
        let [Statement::Copy(statement)] = &parsed[..] else {
            return Err(Error::internal("a table has a strange name"));
        };
        let Copying::In(mut load) = copy::start(cx, statement)? else {
            return Err(Error::internal("a load takes no rows"));
        };
        let (mut batch, mut count) = (Vec::new(), 0);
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
        load.feed(cx, &batch).and_then(|()| load.finish(cx))
    }
}
