//! The calls that the executor makes to the modules above it.
//!
//! SQL calls routines, and routines run SQL. That is the backend's one true cycle, and it goes
//! through [`RoutineHandler`]. The other traits let a plan write rows and read computed relations
//! without the executor knowing how. `session` puts the four together.

use std::sync::Arc;

use super::Context;
use super::operator::Boxed;
use crate::catalog::{Expr, Relation, Routine, StandardBody, Trigger, TriggerEvent};
use crate::error::Result;
use crate::functions::DumpRequest;
use crate::instance::SystemRows;
use crate::plan::Plan;
use crate::types::{Oid, Value};

pub struct Handlers {
    pub routines: &'static dyn RoutineHandler,
    pub writes: &'static dyn WriteHandler,
    pub system_views: &'static dyn SystemViewHandler,
    pub dumps: &'static dyn DumpHandler,
}

/// Runs and checks the bodies of users' routines. `plpgsql` implements it.
pub trait RoutineHandler: Sync {
    /// The results of one call. `call` has the actual types. The caller has checked the privilege.
    fn call(
        &self,
        cx: &mut Context,
        routine: Oid,
        call: &Expr,
        args: &[Value],
    ) -> Result<Vec<Value>>;
    /// The row that the trigger's function returns, or null.
    fn call_trigger(&self, cx: &mut Context, call: TriggerCall<'_>) -> Result<Value>;
    /// DO.
    fn run_block(&self, cx: &mut Context, language: &str, source: &str) -> Result<()>;
    /// Checks a quoted body when its routine is created.
    fn validate(&self, cx: &mut Context, routine: &Routine) -> Result<()>;
    /// Resolves the names in a standard SQL body.
    fn bind(
        &self,
        cx: &mut Context,
        routine: &Routine,
        binding: BodyBinding,
    ) -> Result<StandardBody>;
}

/// Why a standard SQL body is being bound.
#[derive(Clone, Copy)]
pub enum BodyBinding {
    Create {
        checks_result: bool,
    },
    /// Release 1 kept it as text.
    Upgrade,
}

pub struct TriggerCall<'a> {
    pub trigger: &'a Trigger,
    pub table: &'a Relation,
    pub event: TriggerEvent,
    /// OLD and NEW.
    pub rows: [Value; 2],
    /// The old and the new rows of the whole statement, as arrays.
    pub transition: Option<[Value; 2]>,
}

/// Locks and writes rows. `modify` implements it.
pub trait WriteHandler: Sync {
    /// The operator of a `Modify` or `LockRows` node.
    fn build<'p>(&self, cx: &mut Context, plan: &'p Plan, input: Boxed<'p>) -> Result<Boxed<'p>>;
    /// Runs the constraint checks and AFTER triggers that the statement has queued.
    fn finish_statement(&self, cx: &mut Context) -> Result<()>;
}

/// Computes the relations that have no stored rows. `system_views` implements it.
pub trait SystemViewHandler: Sync {
    /// The rows of a system relation, or the one row of a sequence.
    fn rows(&self, cx: &mut Context, relation: &Arc<Relation>) -> Result<Arc<SystemRows>>;
    /// The present value of a column that changes while the rest of its row stays.
    fn live_value(
        &self,
        cx: &Context,
        relation: &Relation,
        position: usize,
        row: &[Value],
    ) -> Option<Value>;
}

/// Answers the functions that `hyrax dump` calls. `commands::dump` implements it.
pub trait DumpHandler: Sync {
    fn serve(&self, cx: &mut Context, request: DumpRequest<'_>) -> Result<Vec<Value>>;
}
