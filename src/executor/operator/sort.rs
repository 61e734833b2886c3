//! Sorting. Rows with equal keys stay in the order in which they came.

use super::sorter::Sorter;
use super::{Boxed, Operator, Run};
use crate::catalog::{ColumnId, Expr};
use crate::error::Result;
use crate::executor::Context;
use crate::storage::Key;
use crate::types::key::{self, SortOrder};

/// Bytes that sort as the current row does.
pub fn sort_key<'p>(
    keys: &'p [(Expr, SortOrder)],
    run: &mut Run<'p>,
    cx: &mut Context,
) -> Result<Key> {
    let mut bytes = Key::new();
    for (expr, order) in keys {
        key::append(&run.eval(expr, cx)?, *order, &mut bytes);
    }
    Ok(bytes)
}

pub struct Sort<'p> {
    input: Boxed<'p>,
    keys: &'p [(Expr, SortOrder)],
    columns: &'p [ColumnId],
    /// `None` until the input has been read.
    sorter: Option<Sorter>,
}

impl<'p> Sort<'p> {
    pub fn new(input: Boxed<'p>, keys: &'p [(Expr, SortOrder)], columns: &'p [ColumnId]) -> Self {
        Self { input, keys, columns, sorter: None }
    }
}

impl<'p> Operator<'p> for Sort<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.sorter = None;
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let sorter = match &mut self.sorter {
            Some(sorter) => sorter,
            None => {
                let sorter = self.sorter.insert(Sorter::default());
                while self.input.next(run, cx)? {
                    sorter.push(sort_key(self.keys, run, cx)?, run.save(self.columns), cx)?;
                }
                sorter
            }
        };
        let row = sorter.pop(cx)?.map(|(_, row)| row);
        Ok(run.restore_next(self.columns, row))
    }
}
