//! Reading a relation whose rows are computed.

use std::sync::Arc;

use super::selection::system_value;
use super::{Operator, Run};
use crate::catalog::{CTID, Relation, XMIN};
use crate::error::Result;
use crate::executor::Context;
use crate::instance::SystemRows;
use crate::plan::Scan;

/// A system relation or a sequence.
pub struct Computed<'p> {
    scan: &'p Scan,
    relation: Arc<Relation>,
    /// They stay the same for the whole statement.
    rows: Option<Arc<SystemRows>>,
    /// The numbers of the rows that are yet to be read.
    places: std::vec::IntoIter<u32>,
}

impl<'p> Computed<'p> {
    pub fn new(scan: &'p Scan, relation: Arc<Relation>) -> Self {
        Self { scan, relation, rows: None, places: Vec::new().into_iter() }
    }
}

impl<'p> Operator<'p> for Computed<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        let rows = match self.rows.take() {
            Some(rows) => rows,
            None => cx.handlers.system_views.rows(cx, &self.relation)?,
        };

        let mut places = Vec::new();
        if let Some(index) = &self.scan.index {
            for condition in &index.conditions {
                // Such a relation has no indexes, so the condition names a column in place of one.
                let position = condition.index.0 as usize;
                for span in condition.spans(|value| run.eval(value, cx))? {
                    places.extend(rows.find(position, &span.prefix[0]));
                }
            }
            places.sort_unstable();
            places.dedup();
        } else {
            places.extend(0..rows.all.len() as u32);
        }

        self.rows = Some(rows);
        self.places = places.into_iter();
        Ok(())
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        cx.txn.interrupt().check()?;
        let (Some(rows), Some(place)) = (&self.rows, self.places.next()) else { return Ok(false) };
        let row = &rows.all[place as usize];
        for &(position, id) in &self.scan.columns {
            let value = match row.get(position) {
                Some(value) => cx
                    .handlers
                    .system_views
                    .live_value(cx, &self.relation, position, row)
                    .unwrap_or_else(|| value.clone()),
                None if position == CTID => place.into(),
                None if position == XMIN => {
                    system_value(position, &self.relation, &crate::types::row::encode(row))
                }
                None => system_value(position, &self.relation, &[]),
            };
            run.set(id, value);
        }
        Ok(true)
    }
}
