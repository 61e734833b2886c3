//! The parts of a [`super::Context`] that live as long as a session, a transaction and a statement.

use std::any::Any;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use indexmap::IndexSet;
use parking_lot::Mutex;

use super::after::{AfterQueue, Check, ConstraintModes};
use crate::catalog::Name;
use crate::error::Error;
use crate::executor::Compiled;
use crate::executor::cursor::Cursors;
use crate::instance::Notification;
use crate::instance::following::Opaque;
use crate::settings::Settings;
use crate::txn::{LockMode, LockTag, View};
use crate::types::{Oid, Type};

/// What lasts from one transaction to the next.
pub struct SessionState {
    /// Those that are yet to be sent.
    pub notices: Vec<Error>,
    /// What `pg_prepared_statements` shows.
    pub prepared_statements: BTreeMap<String, StatementInfo>,
    pub cursors: Cursors,
    /// The tables of the session's suspended statements, with repetition.
    pub open_tables: Arc<Mutex<Vec<Oid>>>,
    pub sequences: SequenceValues,
    /// The name that the session's temporary schema has, or would have.
    pub temporary_schema: String,
    /// The settings that a rollback restores.
    pub(super) committed_settings: Settings,

    /// The plans that foreign keys' actions run.
    pub key_plans: HashMap<(Oid, bool), Arc<Compiled>>,
    /// `modify` keeps the tables that were lately written here.
    pub writer_cache: ModuleCache,
    /// `plpgsql` keeps the bodies that it has parsed here.
    pub routine_cache: ModuleCache,
    /// A buffer for the row that is being written.
    pub spare_row: Vec<u8>,

    /// Whether this only stands in for a session, on a thread that helps with its statement.
    pub(super) is_helper: bool,
    /// Whether it is the session that applies what a primary sends.
    pub is_ingest: bool,
    /// Whether definitions are being printed for a dump.
    pub is_dumping: bool,
    /// Who the user is on the primary, if the session runs under a stand-in for that role.
    pub primary_role: Option<Name>,
}

impl SessionState {
    pub(super) fn new(temporary_schema: String, settings: Settings) -> Self {
        Self {
            notices: Vec::new(),
            prepared_statements: BTreeMap::new(),
            cursors: Cursors::default(),
            open_tables: Arc::default(),
            sequences: SequenceValues::default(),
            temporary_schema,
            committed_settings: settings,
            key_plans: HashMap::default(),
            writer_cache: ModuleCache::default(),
            routine_cache: ModuleCache::default(),
            spare_row: Vec::new(),
            is_helper: false,
            is_ingest: false,
            is_dumping: false,
            primary_role: None,
        }
    }
}

pub struct StatementInfo {
    pub text: Arc<str>,
    pub parameters: Vec<Type>,
    pub prepared_at: i64,
    pub is_from_sql: bool,
}

/// What `currval` and `lastval` give. A rollback does not change it.
#[derive(Default)]
pub struct SequenceValues {
    pub current: HashMap<Oid, i64>,
    pub last_used: Option<Oid>,
}

/// A place for a cache of a module above the executor, whose type cannot be named here.
#[derive(Default)]
pub struct ModuleCache(Option<Box<dyn Any + Send>>);

impl ModuleCache {
    pub fn get<T: Any + Default + Send>(&mut self) -> &mut T {
        let cache = self.0.get_or_insert_with(|| Box::new(T::default()));
        cache.downcast_mut().expect("a cache has one owner, and so one type")
    }
}

/// What SQL adds to the engine's transaction.
#[derive(Default)]
pub struct TransactionState {
    /// What `now()` gives.
    pub started_at: i64,
    pub savepoint_depth: usize,
    pub pending: Pending,
    /// Those that the commit will deliver.
    pub notifications: IndexSet<Notification>,
    pub has_used_temporary: bool,
    /// In a database that follows a primary: set together with the boundary of the request at hand.
    pub(super) tables_in_step: Option<Opaque>,
}

/// What waits for the commit.
#[derive(Clone, Default)]
pub struct Pending {
    pub deferred: imbl::Vector<Check>,
    pub modes: ConstraintModes,
    /// LISTEN and UNLISTEN, where no channel is `*`.
    pub listens: Vec<(Option<Name>, bool)>,
    /// A new database whose source may have temporary objects.
    pub clone_to_sweep: Option<Name>,
}

/// What belongs to the running statement. A routine sets its caller's aside while its own run.
#[derive(Default)]
pub struct StatementState {
    pub started_at: i64,
    /// Where in its message the statement is, if that may hold several.
    pub span: Option<Range<usize>>,
    /// What the statement sees, for the functions that see the same.
    pub view: Option<View>,
    pub after: AfterQueue,
    pub row_wait: RowWait,
    /// How many more rows it may handle on its connection's own thread. Zero if it is not there.
    pub inline_rows: usize,

    /// The owner whose privileges count for now, in place of the session's own.
    pub definer: Option<Oid>,
    /// Whether a security-restricted operation is running.
    pub is_restricted: bool,
    /// Whether a procedure that is called now may end the transaction.
    pub may_commit: bool,
    /// The PL/pgSQL calls in progress, innermost last.
    pub call_stack: Vec<CallFrame>,
    pub trigger_depth: usize,
}

impl StatementState {
    /// Forgets what the calls in progress had set.
    pub(super) fn leave_calls(&mut self) {
        self.view = None;
        self.row_wait = RowWait::default();
        self.definer = None;
        self.is_restricted = false;
        self.may_commit = false;
        self.call_stack.clear();
        self.trigger_depth = 0;
    }
}

/// Where a PL/pgSQL call stands, for the CONTEXT of messages.
pub struct CallFrame {
    pub signature: Arc<str>,
    pub line: u32,
    /// The kind of its current statement.
    pub step_name: &'static str,
}

/// How the statement's first row lock is waited for. Moving a waiter to a thread of its own costs
/// more than a short statement does, so one that has done nothing yet stops instead, and is run
/// again once its task has the lock.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum RowWait {
    #[default]
    Blocks,
    MayYield,
    Yielded(LockTag, LockMode),
    /// With the count of the transaction's locks from before.
    Taken(usize),
}
