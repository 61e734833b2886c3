//! Keeps the first row of each group, in the order of the input.

use super::simple::Seen;
use super::sorter::Sorter;
use super::{Boxed, Operator, Run};
use crate::catalog::{ColumnId, Expr};
use crate::error::Result;
use crate::executor::Context;
use crate::types::{Value, key};

pub struct Distinct<'p> {
    input: Boxed<'p>,
    keys: &'p [Expr],
    columns: &'p [ColumnId],
    seen: Seen,
    /// Once `seen` is full: all the rows that are yet to be given.
    rest: Option<Sorter>,
}

impl<'p> Distinct<'p> {
    pub fn new(input: Boxed<'p>, keys: &'p [Expr], columns: &'p [ColumnId]) -> Self {
        Self { input, keys, columns, seen: Seen::default(), rest: None }
    }

    /// Sorts the rest of the input by key to find each group's first row, and those back into their
    /// order.
    fn sort_rest(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<Sorter> {
        let (mut by_key, mut by_number, mut number) = (Sorter::default(), Sorter::default(), 0);
        while self.input.next(run, cx)? {
            let keys = run.eval_all(self.keys, cx)?;
            if !self.seen.0.contains(&keys) {
                number += 1;
                by_key.push(
                    key::encode(&keys),
                    run.save(self.columns).into_iter().chain([Value::Int(number)]).collect(),
                    cx,
                )?;
            }
        }
        while let Some((key, mut first)) = by_key.pop(cx)? {
            while by_key.pop_with_key(&key, cx)?.is_some() {}
            by_number.push(key::encode(&first.pop()), first, cx)?;
        }
        Ok(by_number)
    }
}

impl<'p> Operator<'p> for Distinct<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        (self.seen, self.rest) = (Seen::default(), None);
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        if self.rest.is_none() && super::is_spent(&self.seen.1, cx) {
            self.rest = Some(self.sort_rest(run, cx)?);
        }
        if let Some(rest) = &mut self.rest {
            return Ok(rest.pop(cx)?.map(|(_, row)| run.restore(self.columns, row)).is_some());
        }
        while self.input.next(run, cx)? {
            if self.seen.is_new(run.eval_all(self.keys, cx)?)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
