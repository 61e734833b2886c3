//! What a function's body can ask of the session that calls it.
//!
//! [`Host`] has the few things that many bodies need. The rest is in one small trait for each
//! subject, which a body asks the host for. The executor's `Context` implements them all.

use std::net::SocketAddr;

use super::Fold;
use crate::catalog::{Expr, NameResolver};
use crate::error::{Error, Result};
use crate::settings::Settings;
use crate::txn::Transaction;
use crate::types::{Oid, Type, Value};

/// The session that calls a function.
pub trait Host: NameResolver {
    fn settings(&self) -> &Settings;
    fn txn(&mut self) -> &mut Transaction;
    /// When the client's statement began, as a timestamp.
    fn statement_start(&self) -> i64;
    /// Sends a notice or a warning to the client.
    fn notice(&mut self, notice: Error);

    fn sequences(&mut self) -> &mut dyn SequenceHost;
    fn session(&mut self) -> &mut dyn SessionHost;
    fn routines(&mut self) -> &mut dyn RoutineHost;
    fn admin(&mut self) -> &mut dyn AdminHost;
}

/// Sequences. Each method checks the user's privileges.
pub trait SequenceHost {
    fn sequence(&mut self, request: SequenceRequest) -> Result<i64>;
    /// The last value that any session took. `None` until the sequence is first used.
    fn last_value(&mut self, sequence: Oid) -> Result<Option<i64>>;
}

/// The session's connection, settings, notifications and cursors.
pub trait SessionHost {
    fn pid(&self) -> i32;
    /// The client's address. `None` on a Unix socket.
    fn client(&self) -> Option<SocketAddr>;
    /// Does what SHOW does.
    fn show_setting(&self, name: &str) -> Result<String>;
    /// Does what SET does, or RESET for `None`.
    fn set_setting(&mut self, name: &str, value: Option<&str>, is_local: bool) -> Result<()>;
    /// Gives the name by which another transaction can take this one's snapshot.
    fn export_snapshot(&mut self) -> Result<String>;
    fn notify(&mut self, channel: &str, payload: &str) -> Result<()>;
    /// The channels that the session listens on.
    fn channels(&self) -> Vec<String>;
    /// The member of `table`'s family and the row there that a cursor stands on.
    fn cursor_row(&self, cursor: &str, table: Oid) -> Result<[Value; 2]>;
}

/// Runs code that users have defined.
pub trait RoutineHost {
    /// The results of a user's routine. `call` has the actual types.
    fn call_routine(&mut self, routine: Oid, call: &Expr, args: &[Value]) -> Result<Vec<Value>>;
    /// The same for a function of an aggregate, which the aggregate's owner has to be allowed to
    /// call, and not its user.
    fn call_step(&mut self, routine: Oid, call: &Expr, args: &[Value]) -> Result<Vec<Value>>;
    /// The initial state of a user's aggregate.
    fn start_fold(&mut self, aggregate: Oid, call: &Expr) -> Result<Fold>;
    /// Checks the constraints of all domains in a value, and applies their modifiers.
    fn constrain(&mut self, ty: Type, value: Value) -> Result<Value>;
    /// The number of triggers that are running.
    fn trigger_depth(&self) -> usize;
}

/// The server as a whole: other sessions, following and dumps.
pub trait AdminHost {
    /// When the server started, as a timestamp.
    fn server_start(&self) -> i64;
    /// Cancels another session's statement, or ends the session. False if there is no such session.
    fn signal(&mut self, pid: i32, terminate: bool) -> Result<bool>;
    fn stop_following(&mut self, is_forced: bool) -> Result<()>;
    /// The rows of a view of `pg_catalog`.
    fn system_rows(&mut self, view: &str) -> Result<Vec<Vec<Value>>>;
    fn dump(&mut self, request: DumpRequest<'_>) -> Result<Vec<Value>>;
}

#[derive(Debug, Clone, Copy)]
pub enum SequenceRequest {
    Next(Oid),
    /// For a row that is being written to the sequence's table, which is all the privilege that it
    /// needs.
    NextIdentity(Oid),
    Current(Oid),
    Last,
    Set {
        sequence: Oid,
        value: i64,
        is_called: bool,
    },
}

#[derive(Debug, Clone, Copy)]
pub enum DumpRequest<'a> {
    Script,
    Snapshot,
    RowVersion { table: Oid, row: u64 },
    Record(&'a str),
}
