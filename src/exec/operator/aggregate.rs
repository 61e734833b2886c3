//! Grouping by hash. Groups come out in the order in which they first appeared.

use indexmap::IndexMap;

use super::sort::sort_key;
use super::{Boxed, Budget, Operator, Run};
use crate::catalog::{Aggregate, AggregateCall};
use crate::error::Result;
use crate::exec::Context;
use crate::exec::eval::Values;
use crate::functions::{Accumulator, Body, Call};
use crate::storage::Key;
use crate::types::Value;

/// One aggregate of one group.
pub struct State {
    accumulator: Box<dyn Accumulator>,
    /// With DISTINCT or ORDER BY the inputs wait here, with their sort keys.
    held: Vec<(Key, Values)>,
}

fn direct_count(call: &AggregateCall) -> usize {
    if let Body::Aggregate { direct_count, .. } = call.callee().body { direct_count.unwrap_or(0) } else { 0 }
}

/// What the current row gives an aggregate, if anything.
pub fn input_of<'p>(call: &'p AggregateCall, run: &mut Run<'p>, cx: &mut Context) -> Result<Option<Values>> {
    if !run.test(&call.filter, cx)? {
        return Ok(None);
    }
    let args = run.eval_all(&call.call.args[direct_count(call)..], cx)?;
    Ok(Some(args).filter(|args| !(call.callee().is_strict && args.iter().any(Value::is_null))))
}

impl State {
    pub fn new(call: &AggregateCall) -> Self {
        let Body::Aggregate { start, .. } = &call.callee().0.body else { unreachable!("the binder checked the kind") };
        Self { accumulator: start(), held: Vec::new() }
    }

    pub fn add(&mut self, call: &AggregateCall, args: &[Value], cx: &mut Context) -> Result<()> {
        self.accumulator.add(&mut Call { host: cx, expr: &call.call }, args)
    }

    pub fn finish<'p>(&mut self, call: &'p AggregateCall, run: &mut Run<'p>, cx: &mut Context) -> Result<Value> {
        let mut held = std::mem::take(&mut self.held);
        held.sort_by(|a, b| a.0.cmp(&b.0));
        held.dedup_by(|a, b| call.distinct && a.0 == b.0);
        held.iter().try_for_each(|(_, args)| self.add(call, args, cx))?;
        let direct = run.eval_all(&call.call.args[..direct_count(call)], cx)?;
        self.accumulator.finish(&mut Call { host: cx, expr: &call.call }, &direct)
    }
}

/// By the number of the grouping set and the keys, of which those outside the set are null.
type Groups = IndexMap<(usize, Values), Vec<State>, foldhash::fast::RandomState>;

pub struct Grouping<'p> {
    input: Boxed<'p>,
    aggregate: &'p Aggregate,
    results: Option<indexmap::map::IntoIter<(usize, Values), Vec<State>>>,
}

impl<'p> Grouping<'p> {
    pub fn new(input: Boxed<'p>, aggregate: &'p Aggregate) -> Self {
        Self { input, aggregate, results: None }
    }

    fn group(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<Groups> {
        let Aggregate { keys, sets, calls, .. } = self.aggregate;
        let start = || calls.iter().map(|(_, call)| State::new(call)).collect::<Vec<_>>();
        let (mut groups, mut budget, mut chosen) = (Groups::default(), Budget::default(), Vec::new());
        // An empty set has its one group even if there are no rows.
        groups.extend(
            (0..sets.len())
                .filter(|&set| sets[set].is_empty())
                .map(|set| ((set, Values::from_elem(Value::Null, keys.len())), start())),
        );
        chosen.extend(0..groups.len());
        while self.input.next(run, cx)? {
            if !keys.is_empty() {
                let mut values = run.eval_all(keys.iter().map(|(_, key)| key), cx)?;
                chosen.clear();
                for (number, set) in sets.iter().enumerate() {
                    let masked = |(index, value): (usize, &Value)| {
                        if set.contains(&index) { value.clone() } else { Value::Null }
                    };
                    let key = if sets.len() == 1 {
                        std::mem::take(&mut values)
                    } else {
                        values.iter().enumerate().map(masked).collect()
                    };
                    let entry = groups.entry((number, key));
                    chosen.push(entry.index());
                    if let indexmap::map::Entry::Vacant(new) = entry {
                        budget.0 += calls.len() * 128;
                        budget.charge(&new.key().1)?;
                        new.insert(start());
                    }
                }
            }
            for (index, (_, call)) in calls.iter().enumerate() {
                let Some(args) = input_of(call, run, cx)? else { continue };
                for &group in &chosen {
                    if call.order.is_empty() {
                        groups[group][index].add(call, &args, cx)?;
                    } else {
                        budget.charge(&args)?;
                        groups[group][index].held.push((sort_key(&call.order, run, cx)?, args.clone()));
                    }
                }
            }
        }
        Ok(groups)
    }
}

impl<'p> Operator<'p> for Grouping<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.results = None;
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        if self.results.is_none() {
            self.results = Some(self.group(run, cx)?.into_iter());
        }
        let Some(((set, keys), states)) = self.results.as_mut().and_then(Iterator::next) else { return Ok(false) };
        self.aggregate.keys.iter().zip(keys).for_each(|((id, _), key)| run.set(*id, key));
        run.restore(self.aggregate.set_number.as_slice(), [(set + 1).into()]);
        for ((id, call), mut state) in self.aggregate.calls.iter().zip(states) {
            run.registers[id.index()] = state.finish(call, run, cx)?;
        }
        Ok(true)
    }
}
