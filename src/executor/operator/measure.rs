//! Counting and timing what each operator does, for EXPLAIN ANALYZE.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Boxed, Operator, Run, address};
use crate::error::Result;
use crate::executor::Context;
use crate::plan::Plan;

/// What EXPLAIN ANALYZE shows of one operator.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    pub loops: u64,
    pub rows: u64,
    pub time: Duration,
}

/// The totals of a statement's operators, by the address of each plan node.
#[derive(Clone, Default)]
pub struct Measurements(Arc<Mutex<HashMap<usize, Arc<Mutex<Totals>>>>>);

impl Measurements {
    pub fn of(&self, plan: &Plan) -> Arc<Mutex<Totals>> {
        self.0.lock().entry(address(plan)).or_default().clone()
    }
}

/// Wraps an operator. Its time includes that of its inputs.
pub struct Measured<'p> {
    operator: Boxed<'p>,
    totals: Arc<Mutex<Totals>>,
}

impl<'p> Measured<'p> {
    pub fn new(operator: Boxed<'p>, totals: Arc<Mutex<Totals>>) -> Self {
        Self { operator, totals }
    }

    fn add(&self, loops: u64, rows: u64, since: Instant) {
        let mut totals = self.totals.lock();
        totals.loops += loops;
        totals.rows += rows;
        totals.time += since.elapsed();
    }
}

impl<'p> Operator<'p> for Measured<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        let start = Instant::now();
        self.operator.open(run, cx)?;
        self.add(1, 0, start);
        Ok(())
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let start = Instant::now();
        let has_row = self.operator.next(run, cx)?;
        self.add(0, has_row.into(), start);
        Ok(has_row)
    }
}
