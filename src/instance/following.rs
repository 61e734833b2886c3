//! The hook by which `follow`, far above, has a say in the sessions of the database that it copies.
//!
//! A session calls [`FollowHook`] only in a transaction that is marked `is_on_follower`, or to
//! learn whether it should be. A server that follows no primary has no hook, and so makes no call.
//!
//! | When | Call | Kept in |
//! |---|---|---|
//! | a statement is planned | `inspect_plan` | the plan |
//! | it is about to run | `admit`, then `await_boundary` if it may read a table | the transaction |
//! | a plan starts | `check_read`, for each stored table | |
//! | a result is described | `column_origin` | |

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;

use super::Instance;
use crate::catalog::{Catalog, Relation};
use crate::error::Result;
use crate::plan::Plan;
use crate::settings::Settings;
use crate::sql::ast::Statement;
use crate::txn::{Interrupt, Transaction};
use crate::types::Oid;

/// A value of the hook's own, which the backend keeps for it and does not look into.
pub type Opaque = Arc<dyn Any + Send + Sync>;

#[async_trait]
pub trait FollowHook: Send + Sync {
    /// The database that holds the copy. `None` once the server has stopped following.
    fn database(&self) -> Option<Oid>;

    /// Notes what a plan relies on, before the optimizer folds any of it away.
    fn inspect_plan(&self, plan: &Plan, catalog: &Catalog) -> Opaque;

    /// Refuses a statement that only the primary could run. Otherwise tells whether it may read
    /// tables that its own plan does not show.
    fn admit(&self, statement: &Statement) -> Result<bool>;

    /// Gives the transaction a *boundary*, unless it has one: the local snapshot at which it reads
    /// the copy. Returns the list of the tables that are in step with the primary.
    async fn await_boundary(&self, txn: &mut Transaction, settings: &Settings) -> Result<Opaque>;

    /// Fails unless `table` is in step at the transaction's boundary, and the role `user` may read
    /// it on the primary. `in_step` is what `await_boundary` returned for this request.
    fn check_read(
        &self,
        table: &Relation,
        user: &str,
        txn: &Transaction,
        in_step: Option<&Opaque>,
    ) -> Result<()>;

    /// The table's OID and the column's position on the primary, if the table is in step.
    fn column_origin(&self, table: Oid, position: usize) -> Option<(Oid, usize)>;

    fn status(&self) -> Status;

    /// Makes the copy a database of its own. Blocks until that is done.
    fn stop(&self, is_forced: bool, interrupt: &Interrupt) -> Result<Vec<LeftBehind>>;

    /// What `stop` would return now. `settings` are the server's.
    fn left_behind(
        self: Arc<Self>,
        settings: Settings,
        interrupt: &Interrupt,
    ) -> Result<Vec<LeftBehind>>;
}

impl Instance {
    /// The hook, while the server follows a primary.
    pub fn follower(&self) -> Option<&Arc<dyn FollowHook>> {
        self.follow_hook.get().filter(|hook| hook.database().is_some())
    }
}

/// What the view `hyrax_follow` and the metrics show.
#[derive(Default)]
pub struct Status {
    pub tables: Vec<TableStatus>,
    pub is_connected: bool,
    pub problem: Option<String>,
    pub lag_bytes: u64,
    pub lag_seconds: f64,
    pub read_waits: u64,
    pub read_wait_seconds: f64,
    pub routed: u64,
}

pub struct TableStatus {
    pub name: String,
    pub state: &'static str,
    pub problem: Option<String>,
    pub rows_copied: u64,
    pub changes: u64,
    pub changes_per_second: f64,
    /// Where in the primary's log the table last changed.
    pub applied_lsn: u64,
    /// Up to where in that log the copy lacks no change.
    pub safe_lsn: Option<u64>,
}

/// Something of the primary that the database lacks once it has stopped following.
pub struct LeftBehind {
    pub kind: String,
    pub name: String,
    pub reason: String,
}
