//! Sorting. Rows with equal keys stay in the order in which they came.

use super::{Boxed, Budget, Operator, Run};
use crate::catalog::{ColumnId, Expr};
use crate::error::Result;
use crate::exec::Context;
use crate::storage::Key;
use crate::types::Value;
use crate::types::key::{self, SortOrder};

/// Bytes that sort as the current row does.
pub fn sort_key<'p>(keys: &'p [(Expr, SortOrder)], run: &mut Run<'p>, cx: &mut Context) -> Result<Key> {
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
    /// All rows, one after another.
    values: Vec<Value>,
    /// The key of each row, and where it starts in `values`. `None` until the input has been read.
    order: Option<std::vec::IntoIter<(Key, usize)>>,
}

impl<'p> Sort<'p> {
    pub fn new(input: Boxed<'p>, keys: &'p [(Expr, SortOrder)], columns: &'p [ColumnId]) -> Self {
        Self { input, keys, columns, values: Vec::new(), order: None }
    }
}

impl<'p> Operator<'p> for Sort<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.values.clear();
        self.order = None;
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        if self.order.is_none() {
            let (mut order, mut budget) = (Vec::new(), Budget::default());
            while self.input.next(run, cx)? {
                let (key, start) = (sort_key(self.keys, run, cx)?, self.values.len());
                self.values.extend(run.save(self.columns));
                budget.0 += key.len();
                budget.charge(&self.values[start..])?;
                order.push((key, start));
            }
            order.sort_unstable();
            self.order = Some(order.into_iter());
        }
        cx.txn.interrupt().check()?;
        let Some((_, start)) = self.order.as_mut().and_then(Iterator::next) else { return Ok(false) };
        run.restore(self.columns, self.values[start..].iter_mut().map(std::mem::take));
        Ok(true)
    }
}
