//! Everything that a statement can use or change in its session, and how that commits or rolls back
//! as one.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;
use indexmap::IndexSet;

use super::cursor::Cursor;
use super::routine::Routines;
use super::write::{AfterQueue, Check, ConstraintModes, KeyPlans, Roots, RowWait};
use super::{Backend, Instance, Notification};
use crate::catalog::{Name, SHARED, SUPERUSER, SessionCatalog};
use crate::error::{Error, Result, Severity, SqlState, bail, error};
use crate::settings::Settings;
use crate::storage::leave_worker;
use crate::txn::{
    Characteristics, Interrupt, LockMode, LockTag, Lockable, PreparedInfo, Savepoint, Transaction,
    View,
};
use crate::types::{Oid, Type, datetime};
use crate::wal::Durability;

const MAX_PENDING_NOTICES: usize = 10_000;

pub struct Context {
    pub instance: Arc<Instance>,
    pub backend: Arc<Backend>,
    pub txn: Transaction,
    pub catalog: SessionCatalog,
    pub settings: Settings,
    /// Those that are yet to be sent.
    pub notices: Vec<Error>,
    pub transaction_start: i64,
    pub statement_start: i64,
    /// Where in its message the running statement is, if that may hold several.
    pub statement_span: Option<std::ops::Range<usize>>,
    pub savepoint_depth: usize,
    /// The owner whose privileges count for now, in place of the session's own.
    pub(super) definer: Option<Oid>,
    /// Whether a security-restricted operation is running.
    pub(super) is_restricted: bool,
    /// What `pg_prepared_statements` shows.
    pub statements: BTreeMap<String, StatementInfo>,
    pub(super) temporary_schema: String,
    /// What `currval` and `lastval` give.
    pub(super) sequence_values: HashMap<Oid, i64>,
    pub(super) last_sequence: Option<Oid>,
    pub(super) key_plans: KeyPlans,
    pub(super) roots: Roots,
    /// A buffer for the row that is being written.
    pub(super) spare_row: Vec<u8>,
    pub(super) row_wait: RowWait,
    /// How many more rows the running statement may handle on its connection's own thread. Zero if
    /// it is not there.
    pub(super) inline_rows: usize,
    pub(super) after: AfterQueue,
    /// What the running statement sees, for the functions that see the same.
    pub(super) view: Option<View>,
    /// Whether a procedure that is called now may end the transaction.
    pub may_commit: bool,
    pub(super) routines: Routines,
    pub(super) cursors: HashMap<Name, Cursor>,
    pub(super) cursor_count: u64,
    pub(super) pending: Pending,
    /// The tables of the session's open cursors, with repetition.
    pub(super) open_tables: Arc<parking_lot::Mutex<Vec<Oid>>>,
    pub(super) has_used_temporary: bool,
    is_helper: bool,
    /// Whether it is the session that applies what a primary sends.
    pub is_ingest: bool,
    /// Whether definitions are being printed for a dump.
    pub is_dumping: bool,
    /// Who the user is on the primary, if the session runs under a stand-in for that role.
    pub primary_role: Option<Name>,
    /// Set together with the boundary of the request at hand.
    pub(super) mirrors: Option<Arc<super::replica::Mirrors>>,
    notifications: IndexSet<Notification>,
    /// The settings that a rollback restores.
    committed_settings: Settings,
}

/// What waits for the commit.
#[derive(Clone, Default)]
pub(super) struct Pending {
    pub deferred: imbl::Vector<Check>,
    pub modes: ConstraintModes,
    /// LISTEN and UNLISTEN, where no channel is `*`.
    listens: Vec<(Option<Name>, bool)>,
    /// A new database whose source may have temporary objects.
    pub clone_to_sweep: Option<Name>,
}

pub struct StatementInfo {
    pub text: Arc<str>,
    pub parameters: Vec<Type>,
    pub prepared_at: i64,
    pub is_from_sql: bool,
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

pub fn database_tag(database: Oid) -> LockTag {
    LockTag { database: 0, object: Lockable::Object(database.0) }
}

impl Context {
    /// The user has proved who it is. `given` are the settings that the client sent at start-up.
    pub fn connect(
        instance: Arc<Instance>,
        user: &str,
        database: &str,
        given: &[(String, String)],
        client: Option<SocketAddr>,
    ) -> Result<Self> {
        let mut cx = Self::open(instance, user, database, client)?;
        cx.admit(given)?;
        cx.committed_settings = cx.settings.clone();
        cx.sweep_orphans();
        cx.backend.meter.set_limit(cx.settings.memory_limit_bytes);
        Ok(cx)
    }

    /// For the server's own work, which no rule of access bars.
    pub fn of_superuser(instance: Arc<Instance>, database: &str) -> Result<Self> {
        let user = instance.superuser()?.name.clone();
        let mut cx = Self::open(instance, &user, database, None)?;
        cx.definer = Some(SUPERUSER);
        Ok(cx)
    }

    fn open(
        instance: Arc<Instance>,
        user: &str,
        database: &str,
        client: Option<SocketAddr>,
    ) -> Result<Self> {
        let (pid, interrupt) = (Backend::next_pid(), Arc::<Interrupt>::default());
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
        Ok(Self::assemble(instance, backend, txn, catalog))
    }

    /// For another thread that reads for this session's statement, under its locks.
    pub(super) fn helper(&self) -> Result<Self> {
        let mut txn = Transaction::new(
            self.txn.engine.clone(),
            self.backend.pid,
            self.backend.interrupt.clone(),
        );
        txn.id = self.txn.id;
        let catalog = self.instance.catalog(self.database(), &txn)?;
        let mut helper = Self::assemble(self.instance.clone(), self.backend.clone(), txn, catalog);
        (helper.is_helper, helper.settings) = (true, self.settings.clone());
        (helper.transaction_start, helper.statement_start) =
            (self.transaction_start, self.statement_start);
        Ok(helper)
    }

    fn assemble(
        instance: Arc<Instance>,
        backend: Arc<Backend>,
        txn: Transaction,
        catalog: SessionCatalog,
    ) -> Self {
        let (settings, temporary_schema) =
            (instance.settings.clone(), instance.temporary_schema(backend.pid));
        Self {
            is_helper: false,
            is_ingest: false,
            is_dumping: false,
            primary_role: None,
            mirrors: None,
            definer: None,
            is_restricted: false,
            statements: BTreeMap::new(),
            instance,
            backend,
            txn,
            catalog,
            committed_settings: settings.clone(),
            settings,
            notices: Vec::new(),
            transaction_start: 0,
            statement_start: 0,
            statement_span: None,
            savepoint_depth: 0,
            temporary_schema,
            sequence_values: HashMap::default(),
            last_sequence: None,
            key_plans: KeyPlans::default(),
            roots: Roots::default(),
            spare_row: Vec::new(),
            row_wait: RowWait::Blocks,
            inline_rows: 0,
            after: AfterQueue::default(),
            view: None,
            may_commit: false,
            routines: Routines::default(),
            cursors: HashMap::default(),
            cursor_count: 0,
            pending: Pending::default(),
            open_tables: Arc::default(),
            has_used_temporary: false,
            notifications: IndexSet::new(),
        }
    }

    pub fn database(&self) -> Oid {
        self.catalog.database
    }

    pub fn report(&mut self, notice: Error) {
        let least = match self.settings.find("client_min_messages") {
            Some("error") => Severity::Error,
            Some("warning") => Severity::Warning,
            Some("notice" | "info") => Severity::Notice,
            Some("log") => Severity::Log,
            _ => Severity::Debug,
        };
        let is_wanted = notice.severity >= least || notice.severity == Severity::Info;
        self.notices
            .extend(Some(notice).filter(|_| is_wanted && self.notices.len() < MAX_PENDING_NOTICES));
    }

    pub fn warn(&mut self, code: SqlState, message: impl Into<String>) {
        self.report(Error::new(code, message).severity(Severity::Warning));
    }

    pub fn begin_statement(&mut self, text: &Arc<str>) {
        self.statement_start = datetime::clock();
        self.statement_span = None;
        self.txn.set_identity(crate::txn::Identity {
            login_role: self.backend.user.oid.0,
            current_role: self.user().0,
            is_superuser: self.is_superuser(),
        });
        (self.txn.statement, self.txn.lock_timeout) = (text.clone(), self.settings.lock_timeout);
        self.backend.interrupt.rearm(self.settings.statement_timeout());
        self.backend.meter.set_limit(self.settings.memory_limit_bytes);
    }

    /// Follows [`Self::begin_statement`].
    pub fn begin(&mut self) {
        self.txn.begin();
        self.txn.is_on_follower = self.replica().is_some();
        (self.transaction_start, self.txn.characteristics) =
            (self.statement_start, self.default_characteristics());
    }

    /// Leaves the calls that a panic has cut short.
    pub fn unwind(&mut self) {
        (self.definer, self.view, self.may_commit) = (None, None, false);
        self.is_restricted = false;
        (self.routines, self.row_wait) = Default::default();
        self.cursors.retain(|_, cursor| cursor.is_kept);
    }

    pub fn mark(&mut self) -> SubTransaction {
        SubTransaction {
            savepoint: self.txn.savepoint(),
            settings: self.settings.clone(),
            characteristics: self.txn.characteristics,
            pending: self.pending.clone(),
            notification_count: self.notifications.len(),
            cursor_count: self.cursor_count,
        }
    }

    pub fn rollback_to(&mut self, mark: &SubTransaction) {
        self.txn.rollback_to(mark.savepoint);
        (self.settings, self.pending) = (mark.settings.clone(), mark.pending.clone());
        self.release(mark);
        self.notifications.truncate(mark.notification_count);
        self.cursors.retain(|_, cursor| cursor.number < mark.cursor_count);
        self.after = AfterQueue::default();
        self.catalog.invalidate();
    }

    /// READ ONLY that was set after a savepoint ends with it.
    pub fn release(&mut self, mark: &SubTransaction) {
        self.txn.characteristics = mark.characteristics;
    }

    fn before_commit(&mut self) -> Result<()> {
        if !self.pending.deferred.is_empty() {
            leave_worker(|| super::write::run_deferred(self))?;
        }
        self.cursors.retain(|_, cursor| cursor.is_held);
        if self.has_used_temporary { super::ddl::end_temporary_tables(self) } else { Ok(()) }
    }

    /// After an error the transaction is rolled back. A session that has been terminated commits
    /// nothing.
    pub async fn commit(&mut self) -> Result<()> {
        if !self.pending.deferred.is_empty() {
            self.txn.settle().await.inspect_err(|_| self.rollback())?;
        }
        self.before_commit().inspect_err(|_| self.rollback())?;
        let instance = (!self.notifications.is_empty()).then(|| self.instance.clone());
        let _in_order = match &instance {
            Some(instance) => Some(instance.notifying.lock().await),
            None => None,
        };
        self.backend.interrupt.check_terminated().inspect_err(|_| self.rollback())?;
        self.txn.durability = if self.settings.commits_synchronously {
            Durability::Immediate
        } else {
            Durability::Deferred
        };
        self.txn.commit().await.inspect_err(|_| self.rollback())?;
        for (channel, is_on) in self.pending.listens.drain(..) {
            let channels = &mut self.backend.mailbox.lock().channels;
            channels.retain(|listened| channel.as_ref().is_some_and(|channel| channel != listened));
            channels.extend(channel.filter(|_| is_on));
        }
        if let Some(instance) = &instance {
            let backends = instance.backends.read();
            backends
                .values()
                .filter(|other| other.database.oid == self.database())
                .for_each(|other| other.deliver(self.notifications.iter()));
        }
        self.cursors.values_mut().for_each(|cursor| cursor.is_kept = true);
        if let Some(name) = self.pending.clone_to_sweep.take() {
            self.sweep_clone(&name);
        }
        self.backend.counts.commits.add(1);
        self.keep_settings();
        self.end();
        Ok(())
    }

    /// PREPARE TRANSACTION. After an error the transaction is rolled back.
    pub async fn prepare(&mut self, name: &str) -> Result<()> {
        let refusal = match (
            self.has_used_temporary,
            self.notifications.is_empty() && self.pending.listens.is_empty(),
        ) {
            (true, _) => Err(error!(
                FEATURE_NOT_SUPPORTED,
                "cannot PREPARE a transaction that has operated on temporary objects"
            )),
            (_, false) => Err(error!(
                FEATURE_NOT_SUPPORTED,
                "cannot PREPARE a transaction that has executed LISTEN, UNLISTEN, or NOTIFY"
            )),
            _ => self.before_commit().and_then(|()| self.backend.interrupt.check_terminated()),
        };
        refusal.inspect_err(|_| self.rollback())?;
        let (number, database) = (self.txn.id.0 as u32, self.database().0);
        let info = PreparedInfo {
            name: name.to_owned(),
            number,
            database,
            owner: self.catalog.role_name(self.user()).into(),
            owner_oid: Some(self.user().0),
            prepared_at_micros: datetime::clock(),
        };
        self.txn
            .prepare(info, self.settings.number("max_prepared_transactions") as usize)
            .await
            .inspect_err(|_| self.rollback())?;
        self.keep_settings();
        self.end();
        Ok(())
    }

    pub fn keep_settings(&mut self) {
        self.settings.commit();
        if !self.settings.is_same(&self.committed_settings) {
            self.committed_settings = self.settings.clone();
        }
    }

    pub fn rollback(&mut self) {
        self.backend.counts.rollbacks.add(1);
        self.abandon();
    }

    pub fn abandon(&mut self) {
        self.txn.rollback();
        self.settings = self.committed_settings.clone();
        self.end();
    }

    fn end(&mut self) {
        self.cursors.retain(|_, cursor| cursor.is_kept);
        self.end_reading(false);
        self.catalog.invalidate();
        self.after = AfterQueue::default();
        self.notifications.clear();
        (self.pending, self.has_used_temporary, self.savepoint_depth) =
            (Pending::default(), false, 0);
    }

    /// LISTEN or UNLISTEN, where no channel is `*`.
    pub fn listen(&mut self, channel: Option<Name>, is_on: bool) {
        self.pending.listens.push((channel, is_on));
    }

    pub fn queue_notification(&mut self, channel: &str, payload: &str) -> Result<()> {
        match (channel.len(), payload.len()) {
            (0, _) => bail!(INVALID_PARAMETER_VALUE, "channel name cannot be empty"),
            (64.., _) => bail!(INVALID_PARAMETER_VALUE, "channel name too long"),
            (_, 8000..) => bail!(INVALID_PARAMETER_VALUE, "payload string too long"),
            _ => self.notifications.insert(Notification {
                sender: self.backend.pid,
                channel: channel.into(),
                payload: payload.into(),
            }),
        };
        Ok(())
    }

    pub fn forget_sequences(&mut self) {
        (self.sequence_values, self.last_sequence) = (HashMap::default(), None);
    }

    /// Rolls back, and drops the session's temporary objects.
    pub async fn disconnect(&mut self) -> Result<()> {
        self.abandon();
        self.txn.unlock_session();
        self.drop_temporary_schemas().await
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        if self.is_helper {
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
