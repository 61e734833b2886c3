//! GROUP BY and aggregates.
//!
//! Groups are found by hash. Once memory is full, the rows of further groups are sorted on disk and
//! aggregated one group at a time. An input that is sorted by the keys needs only one open group.

use super::keys::Keys;
use super::sort::sort_key;
use super::sorter::Sorter;
use super::{Boxed, Budget, Operator, Run, is_spent, parallel};
use crate::catalog::{AggregateCall, AggregateKind};
use crate::error::Result;
use crate::executor::Context;
use crate::executor::eval::Values;
use crate::functions::{Accumulator, Call, start_aggregate};
use crate::plan::{Aggregate, Plan};
use crate::storage::Key;
use crate::types::{Value, key};

/// One aggregate of one group.
pub struct AggregateState {
    accumulator: Box<dyn Accumulator>,
    /// With DISTINCT or ORDER BY the inputs wait here, with their sort keys.
    held: Vec<(Key, Values)>,
    /// Whether it just takes in each value that is not null.
    is_plain: bool,
}

/// Evaluates an aggregate's arguments for the current row. `None` if its FILTER rejects the row, or
/// it is strict and an argument is null.
pub fn input_of<'p>(
    call: &'p AggregateCall,
    run: &mut Run<'p>,
    cx: &mut Context,
) -> Result<Option<Values>> {
    if !run.test(&call.filter, cx)? {
        return Ok(None);
    }
    let args = run.eval_all(&call.call.args[call.direct_count()..], cx)?;
    let is_skipped = call.callee().is_strict && args.iter().any(Value::is_null);
    Ok(if is_skipped { None } else { Some(args) })
}

impl AggregateState {
    pub fn new(call: &AggregateCall) -> Self {
        let accumulator = start_aggregate(call.callee());
        let is_plain = call.order.is_empty()
            && call.filter.is_none()
            && call.callee().is_strict
            && !accumulator.keeps_inputs();
        Self { accumulator, held: Vec::new(), is_plain }
    }

    /// Takes in the current row for an aggregate of any kind. Kept out of the plain ones' loop.
    #[inline(never)]
    fn add_any<'p>(
        &mut self,
        call: &'p AggregateCall,
        budget: &mut Budget,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<()> {
        let Some(args) = input_of(call, run, cx)? else { return Ok(()) };
        if !call.order.is_empty() {
            // An error in the sort key gives way to one of the budget.
            let charged = budget.charge(&args);
            let key = sort_key(&call.order, run, cx);
            charged?;
            self.held.push((key?, args));
            return Ok(());
        }
        if self.accumulator.keeps_inputs() {
            budget.add(args.iter().map(Value::size_bytes).sum())?;
        }
        self.add(call, &args, cx)
    }

    pub fn add(&mut self, call: &AggregateCall, args: &[Value], cx: &mut Context) -> Result<()> {
        self.accumulator.add(&mut Call { host: cx, expr: &call.call }, args)
    }

    /// Returns the aggregate's result for the rows so far.
    pub fn finish<'p>(
        &mut self,
        call: &'p AggregateCall,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Value> {
        let mut held = std::mem::take(&mut self.held);
        held.sort_by(|a, b| a.0.cmp(&b.0));
        held.dedup_by(|a, b| call.distinct && a.0 == b.0);

        let direct = run.eval_all(&call.call.args[..call.direct_count()], cx)?;
        if call.kind() == AggregateKind::Hypothetical {
            self.add_comparisons(call, &direct, &held, cx)?;
        } else {
            for (_, args) in &held {
                self.add(call, args, cx)?;
            }
        }
        self.accumulator.finish(&mut Call { host: cx, expr: &call.call }, &direct)
    }

    /// Feeds an aggregate such as `rank(x) WITHIN GROUP (...)`. For each row it learns how that
    /// compares with the hypothetical row, and whether it starts a new group of peers.
    fn add_comparisons(
        &mut self,
        call: &AggregateCall,
        hypothetical: &[Value],
        sorted: &[(Key, Values)],
        cx: &mut Context,
    ) -> Result<()> {
        let mut hypothetical_key = Key::new();
        for (value, (_, order)) in hypothetical.iter().zip(&call.order) {
            key::append(value, *order, &mut hypothetical_key);
        }

        let mut previous = None;
        for (key, _) in sorted {
            let sign = key.cmp(&hypothetical_key) as i64;
            let starts_peers = previous != Some(key);
            previous = Some(key);
            self.add(call, &[sign.into(), starts_peers.into()], cx)?;
        }
        Ok(())
    }
}

/// The groups that are in memory. With several grouping sets a key ends in the number of its set,
/// and is null outside that.
#[derive(Default)]
pub struct Groups {
    keys: Keys,
    /// Those of each group, one after another.
    states: Vec<AggregateState>,
    budget: Budget,
}

impl Groups {
    pub fn new(aggregate: &Aggregate) -> Result<Self> {
        let mut groups = Self::default();
        // An empty set has its one group even if there are no rows.
        for set in (0..aggregate.sets.len()).filter(|&set| aggregate.sets[set].is_empty()) {
            groups.keys.current = vec![Value::Null; aggregate.keys.len()];
            if aggregate.sets.len() > 1 {
                groups.keys.current.push(set.into());
            }
            groups.add(aggregate)?;
        }
        Ok(groups)
    }

    /// Starts a group for the current key, and returns its number.
    fn add(&mut self, aggregate: &Aggregate) -> Result<usize> {
        const BYTES_PER_STATE: usize = 128;
        const BYTES_PER_GROUP: usize = 16;
        let key_bytes: usize = self.keys.current.iter().map(Value::size_bytes).sum();
        self.budget.add(aggregate.calls.len() * BYTES_PER_STATE + key_bytes + BYTES_PER_GROUP)?;
        self.states.extend(aggregate.calls.iter().map(|(_, call)| AggregateState::new(call)));
        Ok(self.keys.add())
    }

    /// Adds the current row to its group in one set. False if that would be a new group, for which
    /// there is no room.
    #[inline]
    pub fn take_row<'p>(
        &mut self,
        aggregate: &'p Aggregate,
        set: usize,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<bool> {
        let number = if aggregate.keys.is_empty() {
            set
        } else {
            load_key(&mut self.keys, aggregate, set, run, cx)?;
            match self.keys.find() {
                Some(number) => number,
                None if is_spent(&self.budget, cx) => return Ok(false),
                None => self.add(aggregate)?,
            }
        };
        let states = &mut self.states[number * aggregate.calls.len()..];
        add_row(aggregate, states, &mut self.budget, run, cx)?;
        Ok(true)
    }

    /// Takes in the groups of later rows.
    pub fn merge(
        &mut self,
        aggregate: &Aggregate,
        mut later: Self,
        cx: &mut Context,
    ) -> Result<()> {
        let mut states = std::mem::take(&mut later.states).into_iter();
        for number in 0..later.keys.count() {
            self.keys.current = later.keys.get(number).to_vec();
            let target = match self.keys.find() {
                Some(target) => target,
                None => self.add(aggregate)?,
            };
            let targets = &mut self.states[target * aggregate.calls.len()..];
            for (((_, call), state), other) in aggregate.calls.iter().zip(targets).zip(&mut states)
            {
                if call.order.is_empty() {
                    let partial = other.accumulator.partial().unwrap_or_default();
                    state.accumulator.merge(&mut Call { host: cx, expr: &call.call }, &partial)?;
                }
                for (_, args) in &other.held {
                    self.budget.charge(args)?;
                }
                state.held.extend(other.held);
            }
        }
        Ok(())
    }
}

/// Whether its groups can be made in parts.
pub fn is_mergeable(aggregate: &Aggregate) -> bool {
    aggregate.sets.len() == 1
        && aggregate.calls.iter().all(|(_, call)| {
            !call.order.is_empty() || AggregateState::new(call).accumulator.partial().is_some()
        })
}

/// Makes the current row's key in one grouping set the current key.
#[inline]
fn load_key<'p>(
    keys: &mut Keys,
    aggregate: &'p Aggregate,
    set: usize,
    run: &mut Run<'p>,
    cx: &mut Context,
) -> Result<()> {
    if aggregate.sets.len() == 1 {
        return keys.load(aggregate.keys.iter().map(|(_, key)| key), run, cx);
    }
    keys.current.clear();
    for (index, (_, key)) in aggregate.keys.iter().enumerate() {
        keys.current.push(if aggregate.sets[set].contains(&index) {
            run.eval(key, cx)?
        } else {
            Value::Null
        });
    }
    keys.current.push(set.into());
    Ok(())
}

/// Adds the current row to each aggregate of one group.
#[inline]
fn add_row<'p>(
    aggregate: &'p Aggregate,
    states: &mut [AggregateState],
    budget: &mut Budget,
    run: &mut Run<'p>,
    cx: &mut Context,
) -> Result<()> {
    for ((_, call), state) in aggregate.calls.iter().zip(states) {
        match &call.call.args[..] {
            [] if state.is_plain => state.add(call, &[], cx)?,
            [only] if state.is_plain => match run.peek(only) {
                Some(Value::Null) => {}
                Some(value) => state.add(call, std::slice::from_ref(value), cx)?,
                None => match run.eval(only, cx)? {
                    Value::Null => {}
                    value => state.add(call, &[value], cx)?,
                },
            },
            _ => state.add_any(call, budget, run, cx)?,
        }
    }
    Ok(())
}

pub struct Grouping<'p> {
    input: Boxed<'p>,
    aggregate: &'p Aggregate,
    input_plan: &'p Plan,
    /// `None` until the input has been read. With the number of groups that have been emitted.
    groups: Option<(Groups, usize)>,
    /// The rows of groups that came after memory was full, by group.
    overflow: Sorter,
    /// If the input is sorted: the group that its last row belongs to.
    open_group: Option<(Vec<Value>, Vec<AggregateState>)>,
}

impl<'p> Grouping<'p> {
    pub fn new(input: Boxed<'p>, aggregate: &'p Aggregate, input_plan: &'p Plan) -> Self {
        Self {
            input,
            aggregate,
            input_plan,
            groups: None,
            overflow: Sorter::default(),
            open_group: None,
        }
    }

    fn new_states(&self) -> Vec<AggregateState> {
        self.aggregate.calls.iter().map(|(_, call)| AggregateState::new(call)).collect()
    }

    /// Reads the whole input.
    fn group(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<Groups> {
        if let Some(groups) = parallel::group(self.aggregate, self.input_plan, run, cx)? {
            return Ok(groups);
        }
        let mut groups = Groups::new(self.aggregate)?;
        while self.input.next(run, cx)? {
            for set in 0..self.aggregate.sets.len() {
                if !groups.take_row(self.aggregate, set, run, cx)? {
                    let key = groups.keys.current.iter().cloned();
                    let row = key.chain(run.save(&self.input_plan.properties.outputs)).collect();
                    self.overflow.push(key::encode(&groups.keys.current), row, cx)?;
                }
            }
        }
        Ok(groups)
    }

    /// Makes a finished group the current row.
    fn emit_group(
        &self,
        key: &[Value],
        states: &mut [AggregateState],
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<bool> {
        for ((id, _), value) in self.aggregate.keys.iter().zip(key) {
            run.set(*id, value.clone());
        }
        if let Some(id) = self.aggregate.set_number {
            let set = key.get(self.aggregate.keys.len()).map_or(0, Value::int);
            run.set(id, (set + 1).into());
        }
        for ((id, call), state) in self.aggregate.calls.iter().zip(states) {
            run.registers[id.index()] = state.finish(call, run, cx)?;
        }
        Ok(true)
    }

    /// Aggregates the next group on disk. Each of its rows is the key and then the input's columns.
    fn next_spilled(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let Some(group) = self.overflow.peek_key()?.cloned() else { return Ok(false) };
        let columns = &self.input_plan.properties.outputs;
        let mut states = self.new_states();
        let mut budget = Budget::default();
        let mut key = Values::new();
        while let Some(row) = self.overflow.pop_with_key(&group, cx)? {
            key = row;
            run.restore(columns, key.drain(key.len() - columns.len()..));
            add_row(self.aggregate, &mut states, &mut budget, run, cx)?;
        }
        self.emit_group(&key, &mut states, run, cx)
    }

    /// Here `groups` stays empty, and only marks the end of the input.
    fn next_sorted(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let mut keys = Keys::default();
        let mut budget = Budget::default();
        while self.groups.is_none() && self.input.next(run, cx)? {
            load_key(&mut keys, self.aggregate, 0, run, cx)?;
            let ended = self.open_group.take_if(|(key, _)| *key != keys.current);
            if self.open_group.is_none() {
                self.open_group = Some((keys.current.clone(), self.new_states()));
            }
            if let Some((_, states)) = &mut self.open_group {
                add_row(self.aggregate, states, &mut budget, run, cx)?;
            }
            if let Some((key, mut states)) = ended {
                return self.emit_group(&key, &mut states, run, cx);
            }
        }

        self.groups = Some(Default::default());
        let Some((key, mut states)) = self.open_group.take() else { return Ok(false) };
        self.emit_group(&key, &mut states, run, cx)
    }
}

impl<'p> Operator<'p> for Grouping<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.groups = None;
        self.overflow = Sorter::default();
        self.open_group = None;
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        if self.aggregate.is_sorted {
            return self.next_sorted(run, cx);
        }

        let (mut groups, emitted) = match self.groups.take() {
            Some(progress) => progress,
            None => (self.group(run, cx)?, 0),
        };
        let has_row = if emitted < groups.keys.count() {
            let states = &mut groups.states[emitted * self.aggregate.calls.len()..];
            self.emit_group(groups.keys.get(emitted), states, run, cx)?
        } else {
            self.next_spilled(run, cx)?
        };
        self.groups = Some((groups, emitted + 1));
        Ok(has_row)
    }
}
