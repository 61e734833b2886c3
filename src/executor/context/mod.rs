//! [`Context`]: all the state that running SQL can use or change, in parts by how long each lives.
//!
//! | Part | Lives as long as | Holds |
//! |---|---|---|
//! | `instance`, `handlers` | the server | the engine, and what sessions share |
//! | `backend`, `catalog`, `settings`, `session` | the session | cursors and caches |
//! | `txn`, `transaction` | the transaction | writes and locks; what waits for the commit |
//! | `statement` | the statement | its snapshot, its AFTER queue, the calls in progress |
//!
//! A function that needs one part takes that part. The methods of `Context` are those that must
//! keep several parts in step, and all are in this folder: modules above add functions, never
//! methods.
//!
//! | Files | Hold |
//! |---|---|
//! | this one | the start and end of a session, a transaction and a savepoint |
//! | `state`, `after` | the parts; the queue of constraint checks and AFTER triggers |
//! | `identity`, `restricted` | whose privileges count; running an owner's code safely |
//! | `planning` | what the planner asks for: locked relations and samples |
//! | `host`, `admin`, `routines`, `sequences`, `session` | what built-in functions ask for |
//! | `logging`, `following` | the audit and slow logs; reading a copy of a primary |

mod admin;
pub mod after;
mod following;
mod host;
mod identity;
mod logging;
mod planning;
mod restricted;
mod routines;
mod sequences;
mod session;
mod state;

use std::net::SocketAddr;
use std::sync::Arc;

use after::AfterQueue;
pub use state::{CallFrame, RowWait, StatementInfo};
use state::{ModuleCache, Pending, SessionState, StatementState, TransactionState};

use super::handlers::Handlers;
use crate::catalog::{Name, SHARED, SUPERUSER, SessionCatalog};
use crate::error::{Error, Result, Severity, SqlState, bail, error};
use crate::instance::{Backend, Instance, Notification};
use crate::runtime::give_up_worker;
use crate::settings::Settings;
use crate::txn::{Characteristics, Interrupt, LockMode, LockTag, Lockable, Savepoint, Transaction};
use crate::types::{Oid, datetime};

const MAX_PENDING_NOTICES: usize = 10_000;

pub struct Context {
    pub instance: Arc<Instance>,
    /// The way up to the modules above the executor.
    pub handlers: &'static Handlers,
    /// What other sessions can see of this one.
    pub backend: Arc<Backend>,
    /// The engine's transaction: its snapshots, writes and locks.
    pub txn: Transaction,
    /// The schema as this session sees it, with its own uncommitted DDL.
    pub catalog: SessionCatalog,
    pub settings: Settings,
    pub session: SessionState,
    pub transaction: TransactionState,
    pub statement: StatementState,
}

/// A savepoint.
#[derive(Clone)]
pub struct SubTransaction {
    savepoint: Savepoint,
    settings: Settings,
    characteristics: Characteristics,
    pending: Pending,
    notification_count: usize,
    cursor_count: u64,
}

/// Names the lock on a database, which a session takes while it connects.
pub fn database_tag(database: Oid) -> LockTag {
    LockTag { database: 0, object: Lockable::Object(database.0) }
}

impl Context {
    /// The user has proved who it is. `given` are the settings that the client sent at start-up.
    pub fn connect(
        instance: Arc<Instance>,
        handlers: &'static Handlers,
        user: &str,
        database: &str,
        given: &[(String, String)],
        client: Option<SocketAddr>,
    ) -> Result<Self> {
        let mut cx = Self::open(instance, handlers, user, database, client)?;
        cx.admit(given)?;
        cx.session.committed_settings = cx.settings.clone();
        Ok(cx)
    }

    /// For the server's own work, which no rule of access bars.
    pub fn of_superuser(
        instance: Arc<Instance>,
        handlers: &'static Handlers,
        database: &str,
    ) -> Result<Self> {
        let user = instance.superuser()?.name.clone();
        let mut cx = Self::open(instance, handlers, &user, database, None)?;
        cx.statement.definer = Some(SUPERUSER);
        Ok(cx)
    }

    fn open(
        instance: Arc<Instance>,
        handlers: &'static Handlers,
        user: &str,
        database: &str,
        client: Option<SocketAddr>,
    ) -> Result<Self> {
        let pid = Backend::next_pid();
        let interrupt = Arc::<Interrupt>::default();
        let mut txn = Transaction::new(instance.engine.clone(), pid, interrupt.clone());
        let shared = instance.catalog(SHARED, &txn)?;
        let user = shared
            .role_named(user)
            .map_err(|error| {
                Error::new(SqlState::INVALID_AUTHORIZATION_SPECIFICATION, &error.message)
            })?
            .clone();
        let oid = shared.database_named(database)?.oid;

        // DROP DATABASE holds this lock while it looks for sessions.
        txn.lock(database_tag(oid), LockMode::AccessShare, true)?;
        let catalog = instance.catalog(oid, &txn)?;
        let found = catalog.find_database(oid).filter(|found| found.name == database).cloned();
        let database = found.ok_or_else(|| {
            error!(INVALID_CATALOG_NAME, "database \"{database}\" does not exist")
        })?;

        let backend = Backend::register(&instance, pid, interrupt, user, database, client)?;
        txn.rollback();
        Ok(Self::assemble(instance, handlers, backend, txn, catalog))
    }

    /// For another thread that reads for this session's statement, under its locks.
    pub fn helper(&self) -> Result<Self> {
        let mut txn = Transaction::new(
            self.txn.engine.clone(),
            self.backend.pid,
            self.backend.interrupt.clone(),
        );
        txn.id = self.txn.id;
        let catalog = self.instance.catalog(self.database(), &txn)?;
        let mut helper = Self::assemble(
            self.instance.clone(),
            self.handlers,
            self.backend.clone(),
            txn,
            catalog,
        );
        helper.session.is_helper = true;
        helper.settings = self.settings.clone();
        helper.transaction.started_at = self.transaction.started_at;
        helper.statement.started_at = self.statement.started_at;
        Ok(helper)
    }

    fn assemble(
        instance: Arc<Instance>,
        handlers: &'static Handlers,
        backend: Arc<Backend>,
        txn: Transaction,
        catalog: SessionCatalog,
    ) -> Self {
        Self {
            session: SessionState::new(
                instance.temporary_schema(backend.pid),
                instance.settings.clone(),
            ),
            transaction: TransactionState::default(),
            statement: StatementState::default(),
            settings: instance.settings.clone(),
            instance,
            handlers,
            backend,
            catalog,
            txn,
        }
    }

    /// To be called for the rows that an operator handles. It fails if the statement is cancelled.
    #[inline]
    pub fn step(&mut self, rows: usize) -> Result<()> {
        if self.statement.inline_rows > 0 {
            self.statement.inline_rows = self.statement.inline_rows.saturating_sub(rows);
            if self.statement.inline_rows == 0 {
                give_up_worker();
            }
        }
        self.txn.interrupt().check()
    }

    pub fn database(&self) -> Oid {
        self.catalog.database
    }

    /// Queues a notice for the client, unless `client_min_messages` hides it or too many are
    /// queued.
    pub fn report(&mut self, notice: Error) {
        let threshold = match self.settings.find("client_min_messages") {
            Some("error") => Severity::Error,
            Some("warning") => Severity::Warning,
            Some("notice" | "info") => Severity::Notice,
            Some("log") => Severity::Log,
            _ => Severity::Debug,
        };
        let is_wanted = notice.severity >= threshold || notice.severity == Severity::Info;
        if is_wanted && self.session.notices.len() < MAX_PENDING_NOTICES {
            self.session.notices.push(notice);
        }
    }

    pub fn warn(&mut self, code: SqlState, message: impl Into<String>) {
        self.report(Error::new(code, message).severity(Severity::Warning));
    }

    /// Starts a statement's clock, its timeouts and its memory limit.
    pub fn begin_statement(&mut self, text: &Arc<str>) {
        self.statement.started_at = datetime::clock();
        self.statement.span = None;
        self.txn.set_identity(crate::txn::Identity {
            login_role: self.backend.user.oid.0,
            current_role: self.user().0,
            is_superuser: self.is_superuser(),
        });
        self.txn.statement = text.clone();
        self.txn.lock_timeout = self.settings.lock_timeout;
        self.backend.interrupt.rearm(self.settings.statement_timeout());
        self.backend.meter.set_limit(self.settings.memory_limit_bytes);
    }

    /// Begins a transaction, at the time of the statement. Follows [`Self::begin_statement`].
    pub fn begin(&mut self) {
        self.txn.begin();
        self.txn.is_on_follower = self.follower().is_some();
        self.transaction.started_at = self.statement.started_at;
        self.txn.characteristics = self.default_characteristics();
    }

    /// Leaves the calls that a panic has cut short.
    pub fn unwind(&mut self) {
        self.statement.leave_calls();
        self.session.routine_cache = ModuleCache::default();
        self.session.cursors.close_uncommitted();
    }

    /// Sets a savepoint.
    pub fn mark(&mut self) -> SubTransaction {
        SubTransaction {
            savepoint: self.txn.savepoint(),
            settings: self.settings.clone(),
            characteristics: self.txn.characteristics,
            pending: self.transaction.pending.clone(),
            notification_count: self.transaction.notifications.len(),
            cursor_count: self.session.cursors.opened_count(),
        }
    }

    pub fn rollback_to(&mut self, mark: &SubTransaction) {
        self.txn.rollback_to(mark.savepoint);
        self.settings = mark.settings.clone();
        self.transaction.pending = mark.pending.clone();
        self.release(mark);
        self.transaction.notifications.truncate(mark.notification_count);
        self.session.cursors.close_since(mark.cursor_count);
        self.statement.after = AfterQueue::default();
        self.catalog.invalidate();
    }

    /// READ ONLY that was set after a savepoint ends with it.
    pub fn release(&mut self, mark: &SubTransaction) {
        self.txn.characteristics = mark.characteristics;
    }

    /// At a commit: ends what SET LOCAL did, and makes the rest what a rollback will restore.
    pub fn keep_settings(&mut self) {
        self.settings.commit();
        if !self.settings.is_same(&self.session.committed_settings) {
            self.session.committed_settings = self.settings.clone();
        }
    }

    pub fn rollback(&mut self) {
        self.backend.counts.rollbacks.add(1);
        self.abandon();
    }

    /// Rolls back without counting it in the statistics.
    pub fn abandon(&mut self) {
        self.txn.rollback();
        self.settings = self.session.committed_settings.clone();
        self.end_transaction();
    }

    /// Clears what belonged to the transaction, once it has committed or rolled back.
    pub fn end_transaction(&mut self) {
        self.session.cursors.close_uncommitted();
        self.release_boundary(false);
        self.catalog.invalidate();
        self.statement.after = AfterQueue::default();
        self.transaction.notifications.clear();
        self.transaction.pending = Pending::default();
        self.transaction.has_used_temporary = false;
        self.transaction.savepoint_depth = 0;
    }

    /// LISTEN or UNLISTEN, where no channel is `*`.
    pub fn listen(&mut self, channel: Option<Name>, is_on: bool) {
        self.transaction.pending.listens.push((channel, is_on));
    }

    /// NOTIFY. It is delivered at the commit, and only once however often the transaction sends it.
    pub fn queue_notification(&mut self, channel: &str, payload: &str) -> Result<()> {
        match (channel.len(), payload.len()) {
            (0, _) => bail!(INVALID_PARAMETER_VALUE, "channel name cannot be empty"),
            (64.., _) => bail!(INVALID_PARAMETER_VALUE, "channel name too long"),
            (_, 8000..) => bail!(INVALID_PARAMETER_VALUE, "payload string too long"),
            _ => self.transaction.notifications.insert(Notification {
                sender: self.backend.pid,
                channel: channel.into(),
                payload: payload.into(),
            }),
        };
        Ok(())
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        if self.session.is_helper {
            return;
        }
        let mut backends = self.instance.backends.write();
        backends.remove(&self.backend.pid);
        self.instance
            .totals
            .lock()
            .entry(self.database())
            .or_default()
            .absorb(&self.backend.counts, &self.catalog);
    }
}
