//! UNION ALL, INTERSECT and EXCEPT.
//!
//! A union reads its inputs in turn. The other two count the rows of their second input in a hash
//! table, and then keep or drop each row of the first.

use foldhash::HashMap;

use super::distinct::Seen;
use super::{Boxed, Budget, Operator, Run};
use crate::catalog::ColumnId;
use crate::error::Result;
use crate::executor::Context;
use crate::executor::eval::Values;
use crate::plan::SetOperator;

pub struct SetOperation<'p> {
    inputs: Vec<Boxed<'p>>,
    operator: SetOperator,
    all: bool,
    columns: &'p [ColumnId],
    /// For each input, its columns that go into `columns`.
    sources: &'p [Vec<ColumnId>],
    current: usize,
    /// For INTERSECT and EXCEPT: how often each row is in the second input, less the matches so
    /// far.
    counts: HashMap<Values, u64>,
    seen: Seen,
}

impl<'p> SetOperation<'p> {
    pub fn new(
        inputs: Vec<Boxed<'p>>,
        operator: SetOperator,
        all: bool,
        columns: &'p [ColumnId],
        sources: &'p [Vec<ColumnId>],
    ) -> Self {
        Self {
            inputs,
            operator,
            all,
            columns,
            sources,
            current: 0,
            counts: HashMap::default(),
            seen: Seen::default(),
        }
    }

    /// Whether a row of the first input is in the result. With ALL, each match is used up.
    fn keeps(&mut self, row: &Values) -> Result<bool> {
        let is_matched = match self.counts.get_mut(row) {
            Some(count) if *count > 0 => {
                if self.all {
                    *count -= 1;
                }
                true
            }
            _ => false,
        };
        Ok(is_matched == (self.operator == SetOperator::Intersect)
            && (self.all || self.seen.is_new(row.clone())?))
    }
}

impl<'p> Operator<'p> for SetOperation<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.current = 0;
        self.seen = Seen::default();
        self.counts.clear();
        if self.operator != SetOperator::Union {
            let mut budget = Budget::default();
            self.inputs[1].open(run, cx)?;
            while self.inputs[1].next(run, cx)? {
                let row = run.save(&self.sources[1]);
                budget.charge(&row)?;
                *self.counts.entry(row).or_default() += 1;
            }
        }
        self.inputs[0].open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let is_union = self.operator == SetOperator::Union;
        loop {
            if self.inputs[self.current].next(run, cx)? {
                let row = run.save(&self.sources[self.current]);
                if is_union || self.keeps(&row)? {
                    run.restore(self.columns, row);
                    return Ok(true);
                }
            } else if is_union && self.current + 1 < self.inputs.len() {
                self.current += 1;
                self.inputs[self.current].open(run, cx)?;
            } else {
                return Ok(false);
            }
        }
    }
}
