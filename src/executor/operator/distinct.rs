//! DISTINCT and DISTINCT ON: keeps the first row of each group, in the order of the input.

use foldhash::HashSet;

use super::sorter::Sorter;
use super::{Boxed, Budget, Operator, Run};
use crate::catalog::{ColumnId, Expr};
use crate::error::Result;
use crate::executor::Context;
use crate::executor::eval::Values;
use crate::types::{Value, key};

/// The distinct rows that have come so far.
#[derive(Default)]
pub struct Seen {
    rows: HashSet<Values>,
    budget: Budget,
}

impl Seen {
    /// Notes a row, and tells whether it came for the first time.
    pub fn is_new(&mut self, row: Values) -> Result<bool> {
        if self.rows.contains(&row) {
            return Ok(false);
        }
        self.budget.charge(&row)?;
        Ok(self.rows.insert(row))
    }
}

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
        let mut by_key = Sorter::default();
        let mut number = 0;
        while self.input.next(run, cx)? {
            let keys = run.eval_all(self.keys, cx)?;
            if !self.seen.rows.contains(&keys) {
                number += 1;
                let mut row = run.save(self.columns);
                row.push(Value::Int(number));
                by_key.push(key::encode(&keys), row, cx)?;
            }
        }

        let mut by_number = Sorter::default();
        while let Some((key, mut first)) = by_key.pop(cx)? {
            while by_key.pop_with_key(&key, cx)?.is_some() {}
            by_number.push(key::encode(&first.pop()), first, cx)?;
        }
        Ok(by_number)
    }
}

impl<'p> Operator<'p> for Distinct<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.seen = Seen::default();
        self.rest = None;
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        if self.rest.is_none() && super::is_spent(&self.seen.budget, cx) {
            self.rest = Some(self.sort_rest(run, cx)?);
        }
        if let Some(rest) = &mut self.rest {
            let row = rest.pop(cx)?.map(|(_, row)| row);
            return Ok(run.restore_next(self.columns, row));
        }
        while self.input.next(run, cx)? {
            if self.seen.is_new(run.eval_all(self.keys, cx)?)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
