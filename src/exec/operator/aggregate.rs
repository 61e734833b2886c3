//! Grouping by hash. Once memory is full, the rows of further groups are sorted on disk and aggregated one group at a time.

use indexmap::IndexMap;
use indexmap::map::Entry;

use super::sort::sort_key;
use super::sorter::Sorter;
use super::{Boxed, Budget, Operator, Run};
use crate::catalog::{Aggregate, AggregateCall, ColumnId};
use crate::error::Result;
use crate::exec::Context;
use crate::exec::eval::Values;
use crate::functions::{Accumulator, AggregateKind, Body, Call};
use crate::storage::Key;
use crate::types::{Value, key};

/// One aggregate of one group.
pub struct State {
    accumulator: Box<dyn Accumulator>,
    /// With DISTINCT or ORDER BY the inputs wait here, with their sort keys.
    held: Vec<(Key, Values)>,
}

/// What the current row gives an aggregate, if anything.
pub fn input_of<'p>(call: &'p AggregateCall, run: &mut Run<'p>, cx: &mut Context) -> Result<Option<Values>> {
    if !run.test(&call.filter, cx)? {
        return Ok(None);
    }
    let args = run.eval_all(&call.call.args[call.direct_count()..], cx)?;
    Ok(Some(args).filter(|args| !(call.callee().is_strict && args.iter().any(Value::is_null))))
}

impl State {
    pub fn new(call: &AggregateCall) -> Self {
        let Body::Aggregate { start, .. } = &call.callee().body else { unreachable!("the binder checked the kind") };
        Self { accumulator: start(), held: Vec::new() }
    }

    pub fn add(&mut self, call: &AggregateCall, args: &[Value], cx: &mut Context) -> Result<()> {
        self.accumulator.add(&mut Call { host: cx, expr: &call.call }, args)
    }

    pub fn finish<'p>(&mut self, call: &'p AggregateCall, run: &mut Run<'p>, cx: &mut Context) -> Result<Value> {
        let mut held = std::mem::take(&mut self.held);
        held.sort_by(|a, b| a.0.cmp(&b.0));
        held.dedup_by(|a, b| call.distinct && a.0 == b.0);
        let direct = run.eval_all(&call.call.args[..call.direct_count()], cx)?;
        if call.kind() == AggregateKind::Hypothetical {
            let (mut made, mut previous) = (Key::new(), None);
            direct.iter().zip(&call.order).for_each(|(value, (_, order))| key::append(value, *order, &mut made));
            for (key, _) in &held {
                self.add(call, &[(key.cmp(&made) as i64).into(), (previous.replace(key) != Some(key)).into()], cx)?;
            }
        } else {
            held.iter().try_for_each(|(_, args)| self.add(call, args, cx))?;
        }
        self.accumulator.finish(&mut Call { host: cx, expr: &call.call }, &direct)
    }
}

/// The number of the grouping set and the keys, of which those outside the set are null.
type GroupKey = (usize, Values);

pub struct Grouping<'p> {
    input: Boxed<'p>,
    aggregate: &'p Aggregate,
    input_columns: &'p [ColumnId],
    results: Option<indexmap::map::IntoIter<GroupKey, Vec<State>>>,
    /// The rows of groups that came after memory was full, by group.
    overflow: Sorter,
}

impl<'p> Grouping<'p> {
    pub fn new(input: Boxed<'p>, aggregate: &'p Aggregate, input_columns: &'p [ColumnId]) -> Self {
        Self { input, aggregate, input_columns, results: None, overflow: Sorter::default() }
    }

    fn new_states(&self) -> Vec<State> {
        self.aggregate.calls.iter().map(|(_, call)| State::new(call)).collect()
    }

    fn key_of_row(&self, set: usize, run: &mut Run<'p>, cx: &mut Context) -> Result<GroupKey> {
        let Aggregate { keys, sets, .. } = self.aggregate;
        let value = |(index, (_, key)): (usize, &'p (_, _))| {
            if sets[set].contains(&index) { run.eval(key, cx) } else { Ok(Value::Null) }
        };
        Ok((set, keys.iter().enumerate().map(value).collect::<Result<_>>()?))
    }

    fn add_row(&self, states: &mut [State], budget: &mut Budget, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        for ((_, call), state) in self.aggregate.calls.iter().zip(states) {
            match input_of(call, run, cx)? {
                Some(args) if call.order.is_empty() => {
                    if state.accumulator.keeps_inputs() {
                        budget.add(args.iter().map(Value::size_bytes).sum())?;
                    }
                    state.add(call, &args, cx)?
                }
                Some(args) => {
                    budget.charge(&args).and(sort_key(&call.order, run, cx).map(|key| state.held.push((key, args))))?
                }
                None => {}
            }
        }
        Ok(())
    }

    fn group(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<indexmap::map::IntoIter<GroupKey, Vec<State>>> {
        const BYTES_PER_STATE: usize = 128;
        let Aggregate { keys, sets, calls, .. } = self.aggregate;
        let (mut groups, mut budget) = (IndexMap::<_, _, foldhash::fast::RandomState>::default(), Budget::default());
        // An empty set has its one group even if there are no rows.
        groups.extend(
            (0..sets.len())
                .filter(|&set| sets[set].is_empty())
                .map(|set| ((set, Values::from_elem(Value::Null, keys.len())), self.new_states())),
        );
        while self.input.next(run, cx)? {
            for set in 0..sets.len() {
                if keys.is_empty() {
                    self.add_row(&mut groups[set], &mut budget, run, cx)?;
                    continue;
                }
                let states = match groups.entry(self.key_of_row(set, run, cx)?) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) if super::is_spent(&budget, cx) => {
                        let row = new
                            .key()
                            .1
                            .iter()
                            .cloned()
                            .chain([set.into()])
                            .chain(run.save(self.input_columns))
                            .collect::<Values>();
                        self.overflow.push(key::encode(&row[..=keys.len()]), row, cx)?;
                        continue;
                    }
                    Entry::Vacant(new) => {
                        budget.add(calls.len() * BYTES_PER_STATE)?;
                        budget.charge(&new.key().1)?;
                        new.insert(self.new_states())
                    }
                };
                self.add_row(states, &mut budget, run, cx)?;
            }
        }
        Ok(groups.into_iter())
    }

    fn next_spilled_group(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<Option<(GroupKey, Vec<State>)>> {
        let Some(group) = self.overflow.peek_key()?.cloned() else { return Ok(None) };
        let (mut states, mut budget, mut key, width) =
            (self.new_states(), Budget::default(), GroupKey::default(), self.aggregate.keys.len());
        while let Some(mut row) = self.overflow.pop_with_key(&group, cx)? {
            run.restore(self.input_columns, row.drain(width + 1..));
            key = (row.pop().map_or(0, |set| set.int() as usize), row);
            self.add_row(&mut states, &mut budget, run, cx)?;
        }
        Ok(Some((key, states)))
    }
}

impl<'p> Operator<'p> for Grouping<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        (self.results, self.overflow) = (None, Sorter::default());
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        if self.results.is_none() {
            self.results = Some(self.group(run, cx)?);
        }
        let group = self
            .results
            .as_mut()
            .and_then(Iterator::next)
            .map_or_else(|| self.next_spilled_group(run, cx), |group| Ok(Some(group)))?;
        let Some(((set, keys), states)) = group else { return Ok(false) };
        self.aggregate.keys.iter().zip(keys).for_each(|((id, _), key)| run.set(*id, key));
        run.restore(self.aggregate.set_number.as_slice(), [(set + 1).into()]);
        for ((id, call), mut state) in self.aggregate.calls.iter().zip(states) {
            run.registers[id.index()] = state.finish(call, run, cx)?;
        }
        Ok(true)
    }
}
