//! The members of a table's family, one after another.

use super::{Boxed, Operator, Run};
use crate::error::Result;
use crate::executor::Context;
use crate::plan::IndexCondition;
use crate::types::Oid;

pub struct Append<'p> {
    pub table: Oid,
    pub members: &'p [Oid],
    pub pruning: Option<&'p IndexCondition>,
    pub inputs: Vec<Boxed<'p>>,
    /// The inputs that are yet to be read, last first. The very last is open.
    pub pending: Vec<usize>,
}

impl<'p> Operator<'p> for Append<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        let spans =
            self.pruning.map(|pruning| pruning.spans(|value| run.eval(value, cx))).transpose()?;
        let possible = spans
            .map(|spans| {
                cx.catalog.relation(self.table).map(|table| cx.catalog.partitions_in(table, &spans))
            })
            .transpose()?;
        self.pending = (0..self.inputs.len())
            .rev()
            .filter(|&index| {
                possible.as_ref().is_none_or(|possible| possible.contains(&self.members[index]))
            })
            .collect();
        self.pending.last().map_or(Ok(()), |&index| self.inputs[index].open(run, cx))
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        while let Some(&index) = self.pending.last() {
            if self.inputs[index].next(run, cx)? {
                return Ok(true);
            }
            self.pending.pop();
            self.pending.last().map(|&index| self.inputs[index].open(run, cx)).transpose()?;
        }
        Ok(false)
    }
}
