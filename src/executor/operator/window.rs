//! Window functions. The input comes sorted, and one partition at a time is held in memory.

use std::ops::Range;

use super::aggregate::{AggregateState, input_of};
use super::frame::Peers;
use super::{Boxed, Budget, Operator, Run};
use crate::catalog::{AggregateCall, ColumnId, FrameBound, FrameUnits, FunctionKind};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::executor::eval::Values;
use crate::functions::{WindowFunction, window_function};
use crate::plan::Window;
use crate::types::Value;

/// An input row, with all that the window evaluates of it.
struct Row {
    columns: Values,
    partition: Values,
    order: Values,
    /// For each call. `None` if an aggregate passes the row over.
    args: Vec<Option<Values>>,
}

pub struct WindowAggregate<'p> {
    input: Boxed<'p>,
    window: &'p Window,
    columns: &'p [ColumnId],
    /// The `n` of the frame's `n PRECEDING` or `n FOLLOWING`, for its start and its end.
    offsets: [Value; 2],
    /// The current partition.
    rows: Vec<Row>,
    peers: Peers,
    position: usize,
    /// The first row of the next partition.
    upcoming: Option<Row>,
    has_started: bool,
    /// For each aggregate, its state and the rows that are in it, as long as they are one run.
    running: Vec<Option<(AggregateState, Range<usize>)>>,
}

impl<'p> WindowAggregate<'p> {
    pub fn new(input: Boxed<'p>, window: &'p Window, columns: &'p [ColumnId]) -> Self {
        let offsets = Default::default();
        Self {
            input,
            window,
            columns,
            offsets,
            rows: Vec::new(),
            peers: Peers::default(),
            position: 0,
            upcoming: None,
            has_started: false,
            running: Vec::new(),
        }
    }

    fn read(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<Option<Row>> {
        if !self.input.next(run, cx)? {
            return Ok(None);
        }
        let Window { partition, order, calls, .. } = self.window;
        let args_of = |(_, call): &'p (_, AggregateCall)| match call.callee().kind {
            FunctionKind::Window => run.eval_all(&call.call.args, cx).map(Some),
            _ => input_of(call, run, cx),
        };
        let args = calls.iter().map(args_of).collect::<Result<_>>()?;
        Ok(Some(Row {
            columns: run.save(self.columns),
            partition: run.eval_all(partition, cx)?,
            order: run.eval_all(order.iter().map(|(key, _)| key), cx)?,
            args,
        }))
    }

    fn read_partition(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        if !self.has_started {
            self.has_started = true;
            self.upcoming = self.read(run, cx)?;
        }
        self.rows = Vec::new();
        self.peers = Peers::default();
        self.position = 0;
        self.running = self.window.calls.iter().map(|_| None).collect();

        let mut budget = Budget::default();
        while let Some(row) = self
            .upcoming
            .take_if(|row| self.rows.first().is_none_or(|first| first.partition == row.partition))
        {
            if self.rows.last().is_none_or(|last| last.order != row.order) {
                self.peers.starts.push(self.rows.len());
            }
            self.peers.group_of.push(self.peers.starts.len() - 1);
            self.peers.keys.extend(row.order.first().cloned());
            budget.add(size_of::<Row>() + row.args.len() * size_of::<Values>())?;
            budget.charge(&row.columns)?;
            // The input may go on from the columns of its last row, which the rows given since have
            // overwritten.
            run.restore(self.columns, row.columns.iter().cloned());
            self.rows.push(row);
            self.upcoming = self.read(run, cx)?;
        }
        Ok(())
    }

    /// Computes an aggregate over the current row's frame.
    fn aggregate(
        &mut self,
        index: usize,
        call: &'p AggregateCall,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Value> {
        let [first, second, third] =
            self.peers.frame(self.window, &self.offsets, self.position, cx)?;
        // A frame that has only grown at its end needs only its new rows.
        let reusable = self.running[index]
            .take()
            .filter(|(_, done)| done.start == first.start && done.end <= first.end);
        let (mut state, done) =
            reusable.unwrap_or_else(|| (AggregateState::new(call), first.start..first.start));
        let is_one_run = second.is_empty() && third.is_empty() && !first.is_empty();
        for row in (done.end..first.end).chain(second).chain(third) {
            cx.step(1)?;
            if let Some(args) = &self.rows[row].args[index] {
                state.add(call, args, cx)?;
            }
        }
        let value = state.finish(call, run, cx)?;
        self.running[index] = is_one_run.then_some((state, first));
        Ok(value)
    }

    /// Computes a function that exists only as a window function, for the current row.
    fn rank_or_value(
        &self,
        index: usize,
        function: WindowFunction,
        cx: &mut Context,
    ) -> Result<Value> {
        use WindowFunction::*;
        let row = self.position;
        let count = self.rows.len();
        let peers = self.peers.of(row);
        let argument = |row: usize, position: usize| {
            self.rows[row].args[index]
                .as_ref()
                .and_then(|args| args.get(position))
                .cloned()
                .unwrap_or_default()
        };
        let number = |row, position| argument(row, position).non_null().map(Value::int);
        let mut frame = || {
            self.peers
                .frame(self.window, &self.offsets, row, cx)
                .map(|runs| runs.into_iter().flatten())
        };
        Ok(match function {
            RowNumber => (row + 1).into(),
            Rank => (peers.start + 1).into(),
            DenseRank => (self.peers.group_of[row] + 1).into(),
            PercentRank => (peers.start as f64 / (count - 1).max(1) as f64).into(),
            CumulativeDistribution => (peers.end as f64 / count as f64).into(),
            Tile => match number(0, 0) {
                Some(..=0) => bail!(
                    INVALID_ARGUMENT_FOR_NTILE_FUNCTION,
                    "argument of ntile must be greater than zero"
                ),
                Some(buckets) => bucket_of(row, count, buckets as usize).into(),
                None => Value::Null,
            },
            Lag | Lead => {
                let Some(distance) = number(row, 1) else { return Ok(Value::Null) };
                let other = row as i64 + if function == Lag { -distance } else { distance };
                let is_in_partition = (0..count as i64).contains(&other);
                if is_in_partition { argument(other as usize, 0) } else { argument(row, 2) }
            }
            FirstValue => frame()?.next().map(|row| argument(row, 0)).into(),
            LastValue => frame()?.next_back().map(|row| argument(row, 0)).into(),
            NthValue => match number(row, 1) {
                Some(..=0) => {
                    bail!(
                        INVALID_ARGUMENT_FOR_NTH_VALUE_FUNCTION,
                        "argument of nth_value must be greater than zero"
                    )
                }
                Some(position) => {
                    frame()?.nth(position as usize - 1).map(|row| argument(row, 0)).into()
                }
                None => Value::Null,
            },
        })
    }
}

/// `ntile`, counted from 1. The first buckets each take one of the rows that are left over.
fn bucket_of(row: usize, row_count: usize, buckets: usize) -> usize {
    let size = row_count / buckets;
    let extra = row_count % buckets;
    if row < extra * (size + 1) { 1 + row / (size + 1) } else { 1 + (row - extra) / size }
}

impl<'p> Operator<'p> for WindowAggregate<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        let frame = &self.window.frame;
        let bounds = [(&frame.start, "starting"), (&frame.end, "ending")];
        for ((bound, name), slot) in bounds.into_iter().zip(&mut self.offsets) {
            let FrameBound::Offset { distance, .. } = bound else { continue };
            *slot = match run.eval(distance, cx)? {
                Value::Null => {
                    bail!(NULL_VALUE_NOT_ALLOWED, "frame {name} offset must not be null")
                }
                Value::Int(..0) if frame.units != FrameUnits::Range => {
                    bail!(
                        INVALID_PRECEDING_OR_FOLLOWING_SIZE,
                        "frame {name} offset must not be negative"
                    )
                }
                value => value,
            };
        }

        self.rows = Vec::new();
        self.position = 0;
        self.upcoming = None;
        self.has_started = false;
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        if self.position == self.rows.len() {
            self.read_partition(run, cx)?;
        }
        let Some(row) = self.rows.get_mut(self.position) else { return Ok(false) };
        run.restore(self.columns, std::mem::take(&mut row.columns));
        for (index, (id, call)) in self.window.calls.iter().enumerate() {
            run.registers[id.index()] = match window_function(call.callee()) {
                Some(function) => self.rank_or_value(index, function, cx)?,
                None => self.aggregate(index, call, run, cx)?,
            };
        }
        self.position += 1;
        Ok(true)
    }
}
