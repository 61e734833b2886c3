//! Which rows of a partition are in a row's window frame.

use std::ops::Range;

use crate::catalog::{Callee, Expr, Frame, FrameBound, FrameExclusion, FrameUnits, Op};
use crate::error::Result;
use crate::executor::Context;
use crate::functions;
use crate::functions::Call;
use crate::plan::Window;
use crate::types::Value;

/// The order of one partition. Rows with equal sort keys are *peers*.
#[derive(Default)]
pub struct Peers {
    /// For each row, the number of its group of peers.
    pub group_of: Vec<usize>,
    /// Where each group starts.
    pub starts: Vec<usize>,
    /// For each row, its first sort key.
    pub keys: Vec<Value>,
}

impl Peers {
    pub fn row_count(&self) -> usize {
        self.group_of.len()
    }

    fn start_of(&self, group: usize) -> usize {
        self.starts.get(group).copied().unwrap_or(self.row_count())
    }

    /// Returns a row's peers, itself included.
    pub fn of(&self, row: usize) -> Range<usize> {
        self.start_of(self.group_of[row])..self.start_of(self.group_of[row] + 1)
    }

    /// The frame as up to three runs of rows. `distances` are the values of its two bounds.
    pub fn frame(
        &self,
        window: &Window,
        distances: &[Value; 2],
        row: usize,
        cx: &mut Context,
    ) -> Result<[Range<usize>; 3]> {
        let Frame { start, end, exclusion, .. } = &window.frame;
        let start = self.edge(window, start, &distances[0], false, row, cx)?;
        let end = self.edge(window, end, &distances[1], true, row, cx)?;

        // EXCLUDE cuts a hole in the frame, of which EXCLUDE TIES keeps the row itself.
        let (excluded, kept) = match exclusion {
            FrameExclusion::NoOthers => (end..end, 0..0),
            FrameExclusion::CurrentRow => (row..row + 1, 0..0),
            FrameExclusion::Group => (self.of(row), 0..0),
            FrameExclusion::Ties => (self.of(row), row..row + 1),
        };
        Ok([0..excluded.start, kept, excluded.end..end]
            .map(|part| part.start.max(start)..part.end.min(end)))
    }

    /// The first row in the frame, or with `is_end` the first after it.
    fn edge(
        &self,
        window: &Window,
        bound: &FrameBound,
        distance: &Value,
        is_end: bool,
        row: usize,
        cx: &mut Context,
    ) -> Result<usize> {
        // Counts rows or groups from `from`, without leaving the partition.
        let moved = |from: usize| {
            let step = match bound {
                FrameBound::Offset { precedes: true, .. } => -distance.int(),
                FrameBound::Offset { .. } => distance.int(),
                _ => 0,
            };
            let target = (from as i64 + i64::from(is_end)).saturating_add(step);
            target.clamp(0, self.row_count() as i64) as usize
        };
        Ok(match (bound, window.frame.units) {
            (FrameBound::Unbounded, _) if is_end => self.row_count(),
            (FrameBound::Unbounded, _) => 0,
            (&FrameBound::Offset { precedes, in_range: Some(ref in_range), .. }, _)
                if !self.keys[row].is_null() =>
            {
                let offset = [self.keys[row].clone(), distance.clone(), precedes.into()];
                self.search(window, in_range, offset, is_end, cx)?
            }
            (_, FrameUnits::Rows) => moved(row),
            (_, FrameUnits::Groups) => self.start_of(moved(self.group_of[row])),
            (_, FrameUnits::Range) => self.start_of(self.group_of[row] + usize::from(is_end)),
        })
    }

    /// Bisects for the edge of a RANGE frame.
    fn search(
        &self,
        window: &Window,
        in_range: &Callee,
        [base, distance, precedes]: [Value; 3],
        is_end: bool,
        cx: &mut Context,
    ) -> Result<usize> {
        let (key, order) = &window.order[0];
        let expr = Expr::boolean(Op::Call(in_range.clone()), vec![Expr::null(key.ty)]);
        // As in PostgreSQL: `in_range(value, base, offset, subtracts, is_at_most)`.
        let mut args = [
            Value::Null,
            base,
            distance,
            (precedes.bool() != order.descending).into(),
            (is_end != order.descending).into(),
        ];

        let (mut low, mut high) = (0, self.row_count());
        while low < high {
            let middle = (low + high) / 2;
            args[0] = self.keys[middle].clone();
            let holds = functions::call(in_range, &mut Call { host: cx, expr: &expr }, &args)?;
            let is_before_edge = match holds {
                Value::Null => order.nulls_first,
                holds => holds.bool() == is_end,
            };
            if is_before_edge { low = middle + 1 } else { high = middle }
        }
        Ok(low)
    }
}
