//! The way from a built-in's body or a call to the code that users have defined.

use super::Context;
use crate::catalog::{Expr, Privileges};
use crate::error::Result;
use crate::functions::{Fold, RoutineHost};
use crate::types::{Oid, Type, Value};

impl RoutineHost for Context {
    fn call_routine(&mut self, routine: Oid, call: &Expr, args: &[Value]) -> Result<Vec<Value>> {
        if self.catalog.routine(routine)?.access.grants.is_some() {
            self.require(routine, Privileges::EXECUTE)?;
        }
        self.handlers.routines.call(self, routine, call, args)
    }

    fn call_step(&mut self, routine: Oid, call: &Expr, args: &[Value]) -> Result<Vec<Value>> {
        self.handlers.routines.call(self, routine, call, args)
    }

    fn start_fold(&mut self, aggregate: Oid, call: &Expr) -> Result<Fold> {
        crate::executor::user_aggregate::start_fold(self, aggregate, call)
    }

    fn constrain(&mut self, ty: Type, value: Value) -> Result<Value> {
        crate::executor::check_domains(self, ty, value, true)
    }

    fn trigger_depth(&self) -> usize {
        self.statement.trigger_depth
    }
}
