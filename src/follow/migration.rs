//! Stopping: making the copy a database of its own, and telling what that leaves behind.
//!
//! The same steps give the list beforehand. They are then rehearsed on empty tables in a scratch
//! instance, so that a definition which Hyrax cannot take is found without holding up the copy.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::Deserialize;

use super::ingest::Ingest;
use super::ledger::{self, Copied, Link};
use super::primary::ask_json;
use super::{Follower, local};
use crate::error::{Result, SqlState};
use crate::instance::following::LeftBehind;
use crate::mvcc::Mode;
use crate::session::{Session, open_instance};
use crate::settings::{Scope, Settings};

/// Something that is carried over.
#[derive(Deserialize)]
struct Step {
    kind: String,
    name: String,
    /// A query that has a row if it is here already.
    presence: Option<String>,
    statement: Option<String>,
    /// Gives the statement, if that has to be asked of the primary by itself.
    query: Option<String>,
}

/// Something that is not carried over, unless it comes with something else.
#[derive(Deserialize)]
struct Remainder {
    kind: String,
    name: String,
    presence: Option<String>,
    reason: String,
}

/// What stopping has to do, and what is known so far to be left behind.
#[derive(Default)]
struct Migration {
    copies: Vec<Arc<Copied>>,
    steps: Vec<Step>,
    remainders: Vec<Remainder>,
    left: Vec<LeftBehind>,
}

async fn is_present(session: &mut Session, presence: Option<&str>) -> Result<bool> {
    match presence {
        Some(query) => local::run(session, query).await,
        None => Ok(false),
    }
}

impl Migration {
    /// Works out the steps. If it is forced, a primary that cannot be asked is no error.
    async fn plan(follower: &Follower, is_forced: bool) -> Result<Self> {
        let mut migration = Self::default();
        let mut copied = Vec::new();
        let mut missing = Vec::new();
        {
            let state = follower.state.lock();
            for (oid, published) in state.publication.iter() {
                if let Some(copy) = state.sound_copy(published) {
                    migration.copies.push(copy.clone());
                    copied.push(oid.to_string());
                    continue;
                }
                let reason = if state.tables.get(oid).is_some_and(|table| table.copied.is_some()) {
                    "its copy is out of date"
                } else {
                    state
                        .copy_problem(published)
                        .map_or("it has not been copied yet", String::as_str)
                };
                migration.leave("table", &published.definition.name, reason);
                missing.push(oid.to_string());
            }
        }

        let database = &follower.primary.address.database;
        match migration.ask_primary(follower, &copied.join(","), &missing.join(",")).await {
            Err(error) if is_forced => {
                migration.steps.clear();
                let reason = format!(
                    "only rows and indexes are kept, since the primary cannot be asked: {error}"
                );
                migration.leave("definitions", database, &reason);
            }
            Ok(()) if follower.is_astray() => {
                let reason = "the primary does not continue the copy, so its sequences may not \
                              fit the rows here";
                migration.leave("changes", database, reason);
            }
            outcome => outcome?,
        }
        Ok(migration)
    }

    /// `copied` and `missing` are lists of the primary's OIDs, with commas between.
    async fn ask_primary(
        &mut self,
        follower: &Follower,
        copied: &str,
        missing: &str,
    ) -> Result<()> {
        let client = &mut follower.primary.connect(false).await?;
        follower.check_identity(client).await?;
        let copied = format!("'{{{copied}}}'");
        let missing = format!("'{{{missing}}}'");
        self.steps = ask_json(client, include_str!("sql/carried.sql"), "oid[]", &copied).await?;
        let both = format!("{copied}, {missing}");
        self.remainders =
            ask_json(client, include_str!("sql/uncarried.sql"), "oid[], oid[]", &both).await?;
        for Step { kind, name, statement, query, .. } in &mut self.steps {
            let Some(query) = query else { continue };
            match client.values(query).await {
                Ok([text]) => *statement = Some(text),
                Err(error) if error.code.as_str().starts_with("42") => self.left.push(LeftBehind {
                    kind: kind.clone(),
                    name: name.clone(),
                    reason: error.message.clone(),
                }),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn leave(&mut self, kind: &str, name: &str, reason: &str) {
        self.left.push(LeftBehind {
            kind: kind.to_owned(),
            name: name.to_owned(),
            reason: reason.to_owned(),
        });
    }

    /// Takes the steps within the open transaction, and returns all that is left behind.
    async fn apply(self, session: &mut Session) -> Result<Vec<LeftBehind>> {
        let mut left = self.left;
        for Step { kind, name, presence, statement, .. } in self.steps {
            let Some(statement) = statement else { continue };
            if is_present(session, presence.as_deref()).await? {
                continue;
            }
            match local::attempt(session, &statement).await? {
                None => {}
                // Another try could succeed, and after the stop there is none.
                Some(error) if matches!(&error.code.as_str()[..2], "40" | "53" | "57" | "58") => {
                    return Err(error);
                }
                Some(error) if error.code == SqlState::LOCK_NOT_AVAILABLE => return Err(error),
                Some(error) => left.push(LeftBehind { kind, name, reason: error.message.clone() }),
            }
        }
        for Remainder { kind, name, presence, reason } in self.remainders {
            let is_listed = presence.is_some()
                && left.iter().any(|other| other.kind == kind && other.name == name);
            if !is_listed && !is_present(session, presence.as_deref()).await? {
                left.push(LeftBehind { kind, name, reason });
            }
        }
        Ok(left)
    }
}

/// What stopping now would leave behind.
pub async fn rehearse(follower: &Follower, mut settings: Settings) -> Result<Vec<LeftBehind>> {
    let migration = Migration::plan(follower, true).await?;
    settings.set_default("log_audit", "off", Scope::Server)?;
    let session = &mut local::open(&open_instance(None, settings, Mode::Normal)?, "postgres")?;
    local::run(session, "BEGIN").await?;
    for copied in &migration.copies {
        local::create_table(session, &copied.definition).await?;
    }
    migration.apply(session).await
}

impl Ingest {
    /// Makes the copy a database of its own, and drops the slot.
    pub async fn stop(&mut self, is_forced: bool) -> Result<Vec<LeftBehind>> {
        let outcome = self.migrate(is_forced).await;
        self.session.abort();
        let mut left = outcome?;
        let follower = self.follower.clone();
        follower.is_stopped.store(true, Relaxed);
        let dropped =
            async { self.drop_slot(&mut follower.primary.connect(true).await?).await }.await;
        if let Err(error) = dropped {
            let reason = format!("it has to be dropped on the primary by hand: {error}");
            left.push(LeftBehind { kind: "slot".to_owned(), name: self.link.slot.clone(), reason });
        }
        tracing::info!("no longer following the primary");
        Ok(left)
    }

    async fn migrate(&mut self, is_forced: bool) -> Result<Vec<LeftBehind>> {
        let migration = Migration::plan(&self.follower, is_forced).await?;
        self.run("BEGIN; SET LOCAL lock_timeout = '1min'").await?;
        let left = migration.apply(&mut self.session).await?;
        ledger::put_link(
            &mut self.session.context().txn,
            &Link { is_stopped: true, ..self.link.clone() },
        );
        self.commit_own().await?;
        Ok(left)
    }
}
