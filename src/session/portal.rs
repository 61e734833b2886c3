//! A portal is a statement with values for its parameters, and how far it has been run.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{BlockState, Prepared, Session};
use crate::commands::copy;
use crate::commands::copy::Copying;
use crate::error::{Result, bail, error};
use crate::executor::{Compiled, Running, cursor};
use crate::runtime::Budget;
use crate::sql::ast::{Dml, FetchDirection, Statement, TransactionStatement};
use crate::types::{Env, Value};

/// What a named portal is charged to the session's memory, beside its parameters.
const PORTAL_BYTES: usize = 1024;

pub struct Portal {
    pub prepared: Arc<Prepared>,
    /// Whether to send each column in binary. One entry stands for all, and none for text.
    pub formats: Vec<bool>,
    pub parameters: Vec<Value>,
    pub(super) plan: Option<Arc<Compiled>>,
    pub(super) progress: Progress,
    /// Counts up in a session, so that ROLLBACK TO can close the portals that came later.
    pub(super) number: u64,
    budget: Budget,
    /// Of the transaction that opened it.
    pub(super) generation: u64,
}

pub(super) enum Progress {
    Unstarted,
    Streaming(Running),
    /// The statement has run. With no tag, it is `SELECT` and the number of rows fetched.
    Stored {
        rows: VecDeque<Vec<Value>>,
        tag: Option<String>,
    },
    /// It stands for one of the session's cursors, which the protocol can also name.
    Cursor(crate::catalog::Name),
    Finished,
}

/// What starting a portal has led to.
pub enum Outcome {
    /// The query had no statement.
    Empty,
    /// With the command tag.
    Done(String),
    /// The rows are to be had from [`Session::fetch`].
    Rows,
    /// The front end is to exchange the data with its client.
    Copy(Copying),
}

/// Why [`Session::fetch`] has stopped.
pub enum Fetched {
    /// The sink asked for a pause.
    Paused,
    /// As many rows as were wanted.
    Suspended,
    /// With the command tag.
    Done(String),
}

/// Takes a result's rows, one at a time.
pub trait RowSink {
    /// Takes a row, whose values `env` can print. False asks for a pause.
    fn row<'a>(
        &mut self,
        env: &impl Env,
        values: impl ExactSizeIterator<Item = &'a Value>,
    ) -> Result<bool>;
}

impl Session {
    /// Plans the statement and takes its locks. [`Session::enter`] must have been called.
    pub fn open(&mut self, prepared: Arc<Prepared>, formats: Vec<bool>) -> Result<Portal> {
        self.cx.statement.span = prepared.span.clone();
        self.check_not_failed(prepared.statement.as_ref())?;
        let plan = self.plan(&prepared)?;
        Ok(self.portal(plan, prepared, formats))
    }

    pub(super) fn portal(
        &mut self,
        plan: Option<Arc<Compiled>>,
        prepared: Arc<Prepared>,
        formats: Vec<bool>,
    ) -> Portal {
        self.portal_count += 1;
        Portal {
            prepared,
            formats,
            parameters: Vec::new(),
            plan,
            progress: Progress::Unstarted,
            budget: Budget::default(),
            number: self.portal_count - 1,
            generation: self.generation,
        }
    }

    /// Keeps a portal under a name. Only the unnamed one may replace another.
    pub fn add_portal(&mut self, name: &str, mut portal: Portal) -> Result<()> {
        if !name.is_empty() {
            portal.budget.charge(&portal.parameters)?;
            portal.budget.add(PORTAL_BYTES)?;
            portal.budget.report()?;
            if self.portals.contains_key(name) || self.cx.session.cursors.get(name).is_ok() {
                bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already exists");
            }
        }
        self.portals.insert(name.to_owned(), portal);
        Ok(())
    }

    /// Lends out a portal, or one that stands for the cursor of this name. It is to be given back
    /// with [`Session::return_portal`].
    pub fn take_portal(&mut self, name: &str) -> Result<Portal> {
        if let Ok(cursor) = self.cx.session.cursors.get(name) {
            let prepared = Arc::new(Prepared::new(cursor.text.clone(), None));
            let portal = self.open(prepared, vec![cursor.is_binary])?;
            return Ok(Portal { progress: Progress::Cursor(name.into()), ..portal });
        }
        self.portals
            .remove(name)
            .ok_or_else(|| error!(INVALID_CURSOR_NAME, "portal \"{name}\" does not exist"))
    }

    /// Keeps the portal for a later Execute, unless its transaction has ended.
    pub fn return_portal(&mut self, name: &str, mut portal: Portal) {
        if let Progress::Streaming(running) = &mut portal.progress {
            running.suspend(&self.cx);
        }
        if portal.generation == self.generation && !matches!(portal.progress, Progress::Cursor(_)) {
            self.portals.insert(name.to_owned(), portal);
        }
    }

    pub fn has_portal(&self, name: &str) -> bool {
        self.portals.contains_key(name)
    }

    /// Closes the portal, or else the cursor, of this name. There need not be one.
    pub fn close_portal(&mut self, name: &str) {
        if self.portals.remove(name).is_none() && !name.is_empty() {
            _ = self.cx.session.cursors.close(Some(name));
        }
    }

    /// The columns of a portal's result.
    pub fn describe_portal(&self, portal: &Portal) -> Result<Option<Vec<super::Column>>> {
        match &portal.progress {
            Progress::Cursor(name) => {
                Ok(Some(self.plain_columns(self.cx.session.cursors.get(name)?.fields.clone())))
            }
            _ => self.describe(&portal.prepared),
        }
    }

    /// Runs the statement, or for a query gets it ready to give rows.
    pub async fn start(&mut self, portal: &mut Portal) -> Result<Outcome> {
        let prepared = portal.prepared.clone();
        let Some(statement) = &prepared.statement else {
            return Ok(if matches!(portal.progress, Progress::Cursor(_)) {
                Outcome::Rows
            } else {
                Outcome::Empty
            });
        };
        self.check_not_failed(Some(statement))?;
        match portal.progress {
            Progress::Unstarted => portal.progress = Progress::Finished,
            Progress::Finished => bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "portal cannot be run"),
            _ => return Ok(Outcome::Rows),
        }

        self.cx.backend.counts.queries.add(1);
        if self.admit(&prepared, statement)? {
            return Ok(Outcome::Done(statement.tag().to_owned()));
        }
        // DDL of this session may have come between Bind and Execute.
        if portal.plan.as_ref().is_some_and(|plan| !plan.is_of(&self.cx)) {
            portal.plan = self.plan(&prepared)?;
        }
        let may_violate_locks = matches!(statement, Statement::Dml(_))
            && portal.plan.as_ref().is_some_and(|plan| plan.may_violate_locks);
        if !may_violate_locks
            && !matches!(statement, Statement::Transaction(TransactionStatement::Commit { .. }))
        {
            self.cx.txn.await_commit_dependency().await?;
        }
        if self.cx.txn.is_on_follower {
            Box::pin(self.cx.admit_on_follower(statement, portal.plan.as_deref())).await?;
        }

        let parameters = std::mem::take(&mut portal.parameters);
        self.cx.statement.may_commit = self.state == BlockState::Started
            && matches!(statement, Statement::Dml(Dml::Call(_)) | Statement::Do { .. });
        let outcome = match (statement, portal.plan.clone()) {
            (Statement::Dml(dml), Some(plan)) => {
                self.start_dml(portal, dml, plan, parameters).await
            }
            (Statement::Transaction(control), _) => {
                self.control(control).await.map(|tag| Outcome::Done(tag.to_owned()))
            }
            (Statement::Copy(copying), _) => copy::start(&mut self.cx, copying).map(Outcome::Copy),
            (Statement::Execute(execute), _) => {
                let (inner, (plan, parameters)) = self.resolve_execute(execute)?;
                self.start_dml(portal, inner.dml().expect("it has a plan"), plan, parameters).await
            }
            (_, plan) => self.start_utility(portal, statement, plan.map(|plan| (plan, parameters))),
        };
        self.cx.statement.may_commit = false;
        let outcome = outcome?;

        // What may not be in a block commits at once, even if more comes before Sync.
        if statement.refused_in_block().is_some() {
            self.end_implicit().await?;
        }
        Ok(outcome)
    }

    /// To be called after each Execute, since whatever comes before Sync now joins a block.
    pub fn continue_implicit(&mut self) {
        if self.state == BlockState::Started {
            self.state = BlockState::InTransactionImplicit;
        }
    }

    async fn start_dml(
        &mut self,
        portal: &mut Portal,
        dml: &Dml,
        plan: Arc<Compiled>,
        parameters: Vec<Value>,
    ) -> Result<Outcome> {
        let is_query = matches!(dml, Dml::Query(_));
        let returns_rows = is_query || !plan.query.columns.is_empty();
        if !plan.modifies {
            portal.progress = Progress::Streaming(Running::start(&mut self.cx, plan, parameters)?);
            return Ok(Outcome::Rows);
        }

        // A write is done in full, with its constraints checked, before any of its rows is sent.
        let mut rows = VecDeque::<Vec<Value>>::new();
        let count = Running::complete(&mut self.cx, plan, parameters, |row| {
            if returns_rows {
                rows.push_back(row.values().cloned().collect());
            }
            rows.back().map_or(Ok(()), |row| portal.budget.charge(row))
        })
        .await?;
        let tag = match dml {
            Dml::Call(_) => dml.tag().to_owned(),
            Dml::Insert(_) => format!("INSERT 0 {count}"),
            _ => format!("{} {count}", dml.tag()),
        };
        if !returns_rows {
            return Ok(Outcome::Done(tag));
        }
        portal.progress = Progress::Stored { rows, tag: (!is_query).then_some(tag) };
        Ok(Outcome::Rows)
    }

    /// Gives rows to the sink until `count`, which it keeps up, reaches `limit`.
    pub fn fetch(
        &mut self,
        portal: &mut Portal,
        count: &mut u64,
        limit: u64,
        sink: &mut impl RowSink,
    ) -> Result<Fetched> {
        let mut wants_more = true;
        if let Progress::Streaming(running) = &mut portal.progress {
            running.pull(&mut self.cx, |cx, row| {
                wants_more = sink.row(cx, row.values())?;
                *count += 1;
                Ok(wants_more && *count < limit)
            })?;
        } else {
            while wants_more
                && *count < limit
                && let Some(row) = self.next_row(&mut portal.progress)?
            {
                wants_more = sink.row(&self.cx, row.iter())?;
                *count += 1;
            }
        }
        if *count >= limit {
            return Ok(Fetched::Suspended);
        }
        if !wants_more {
            return Ok(Fetched::Paused);
        }

        if let Progress::Streaming(_) = portal.progress {
            portal.progress = Progress::Stored { rows: VecDeque::new(), tag: None };
        }
        Ok(Fetched::Done(match &portal.progress {
            Progress::Stored { tag: Some(tag), .. } => tag.clone(),
            _ => format!("SELECT {count}"),
        }))
    }

    /// The next row of a cursor or of a stored result.
    fn next_row(&mut self, progress: &mut Progress) -> Result<Option<Vec<Value>>> {
        match progress {
            Progress::Cursor(name) => {
                let mut next = None;
                cursor::fetch(&mut self.cx, name, FetchDirection::Forward(1), |row| {
                    next = Some(row)
                })?;
                Ok(next)
            }
            Progress::Stored { rows, .. } => Ok(rows.pop_front()),
            _ => Ok(None),
        }
    }
}
