//! Reading a table's partitions or children, one after another.

use super::{Boxed, Operator, Run};
use crate::error::Result;
use crate::executor::Context;
use crate::plan::IndexCondition;
use crate::types::Oid;

pub struct Append<'p> {
    pub table: Oid,
    /// The table that each input reads.
    pub members: &'p [Oid],
    /// A condition on the partition key whose values are known only at run time.
    pub pruning: Option<&'p IndexCondition>,
    pub inputs: Vec<Boxed<'p>>,
    /// The inputs that are yet to be read, last first. The very last is open.
    pub pending: Vec<usize>,
}

impl<'p> Append<'p> {
    fn open_next_input(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        match self.pending.last() {
            Some(&index) => self.inputs[index].open(run, cx),
            None => Ok(()),
        }
    }
}

impl<'p> Operator<'p> for Append<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.pending = (0..self.inputs.len()).rev().collect();
        if let Some(pruning) = self.pruning {
            let spans = pruning.spans(|value| run.eval(value, cx))?;
            let table = cx.catalog.relation(self.table)?;
            let possible = cx.catalog.partitions_in(table, &spans);
            self.pending.retain(|&index| possible.contains(&self.members[index]));
        }
        self.open_next_input(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        while let Some(&index) = self.pending.last() {
            if self.inputs[index].next(run, cx)? {
                return Ok(true);
            }
            self.pending.pop();
            self.open_next_input(run, cx)?;
        }
        Ok(false)
    }
}
