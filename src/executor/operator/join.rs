//! Joins of every kind.
//!
//! For each left row, the candidates come from one of three places:
//!
//! - If the right side reads the left row, it is run again (a nested loop).
//! - Otherwise its rows are read once into a table, by hash if there are keys (a hash join).
//! - If that table outgrows its memory, both sides are sorted on disk into 256 partitions by the
//!   hash of their keys, and joined one partition at a time (a Grace hash join).

use super::keys::Keys;
use super::sorter::Sorter;
use super::{Boxed, Budget, Operator, OuterValues, Run};
use crate::catalog::Expr;
use crate::error::Result;
use crate::executor::Context;
use crate::executor::eval::Values;
use crate::plan::{JoinKind, Plan};
use crate::types::Value;
use crate::types::key::{self, Key};

/// Ends a chain of rows.
const END: u32 = u32::MAX;

pub fn build<'p>(
    plan: &'p Plan,
    kind: JoinKind,
    on: &'p [Expr],
    keys: &'p [(Expr, Expr)],
    left: Boxed<'p>,
    right: Boxed<'p>,
) -> Boxed<'p> {
    let (left_plan, right_plan) = (&plan.inputs[0], &plan.inputs[1]);
    let is_lateral =
        right_plan.properties.outer.iter().any(|id| left_plan.properties.outputs.contains(id));
    let table = (!is_lateral).then(BuildTable::default);
    Box::new(Join {
        kind,
        on,
        keys,
        left,
        right,
        left_plan,
        right_plan,
        table,
        partitions: None,
        step: Step::NextLeft,
        is_filled: false,
    })
}

/// The rows of the right side. Without join keys, all have the same empty key.
#[derive(Default)]
struct BuildTable {
    outer_values: OuterValues,
    budget: Budget,
    /// All rows, one after another.
    values: Vec<Value>,
    keys: Keys,
    /// The first and the last row with each key.
    chains: Vec<(u32, u32)>,
    /// For each row, the next with its key.
    links: Vec<u32>,
    is_matched: Vec<bool>,
    /// The next row to try for the current left row.
    candidate: u32,
}

/// Where `next` goes on from.
#[derive(Clone, Copy)]
enum Step {
    NextLeft,
    Matching {
        has_match: bool,
    },
    /// A right or full join's rows that no left row matched, from this one on.
    Unmatched(usize),
    NextPartition,
}

struct Join<'p> {
    kind: JoinKind,
    on: &'p [Expr],
    keys: &'p [(Expr, Expr)],
    left: Boxed<'p>,
    right: Boxed<'p>,
    left_plan: &'p Plan,
    right_plan: &'p Plan,
    /// `None` for a nested loop.
    table: Option<BuildTable>,
    /// Set once the join has spilled.
    partitions: Option<Box<Partitions>>,
    step: Step,
    /// Whether the table is known to be good for this run.
    is_filled: bool,
}

#[derive(Default)]
struct Partitions {
    left: Sorter,
    right: Sorter,
    current: Key,
}

fn partition_of(key: &[Value]) -> Key {
    Key::from_slice(&[crc32fast::hash(&key::encode(key)) as u8])
}

impl BuildTable {
    /// Adds the current row.
    fn insert<'p>(&mut self, join: &Join<'p>, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        const BYTES_PER_KEY: usize = 24;
        let row = self.links.len() as u32;
        let start = self.values.len();
        self.keys.load(join.keys.iter().map(|(_, key)| key), run, cx)?;

        // If only the presence of a key counts, one row for each is enough.
        let is_set = matches!(join.kind, JoinKind::Semi | JoinKind::Anti) && join.on.is_empty();
        match self.keys.find() {
            Some(_) if is_set => return Ok(()),
            Some(number) => {
                let (_, last) = &mut self.chains[number];
                self.links[*last as usize] = row;
                *last = row;
            }
            // A null matches nothing, but an outer join still emits its row.
            None if self.keys.current.iter().any(Value::is_null) => {}
            None => {
                let key_bytes: usize = self.keys.current.iter().map(Value::size_bytes).sum();
                self.budget.add(BYTES_PER_KEY + key_bytes)?;
                self.keys.add();
                self.chains.push((row, row));
            }
        }

        self.values.extend(
            join.right_plan.properties.outputs.iter().map(|id| run.registers[id.index()].clone()),
        );
        self.links.push(END);
        self.is_matched.push(false);
        let row_bytes: usize = self.values[start..].iter().map(Value::size_bytes).sum();
        self.budget.add(size_of::<u64>() + row_bytes)
    }

    fn restore<'p>(&self, row: usize, plan: &Plan, run: &mut Run<'p>) {
        let columns = &plan.properties.outputs;
        for (id, value) in columns.iter().zip(&self.values[row * columns.len()..]) {
            run.registers[id.index()].assign(value);
        }
    }
}

impl<'p> Join<'p> {
    fn left_key(&self, run: &mut Run<'p>, cx: &mut Context) -> Result<Values> {
        run.eval_all(self.keys.iter().map(|(key, _)| key), cx)
    }

    fn right_key(&self, run: &mut Run<'p>, cx: &mut Context) -> Result<Values> {
        run.eval_all(self.keys.iter().map(|(_, key)| key), cx)
    }

    /// Not done before a left row needs it. False if the rows went into partitions instead.
    fn fill_table(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        self.is_filled = true;
        if self.partitions.is_some()
            || self
                .table
                .as_mut()
                .is_none_or(|table| table.outer_values.renew(self.right_plan, run))
        {
            return Ok(true);
        }

        let mut table = BuildTable::default();
        self.right.open(run, cx)?;
        while self.right.next(run, cx)? {
            table.insert(self, run, cx)?;
            if super::is_spent(&table.budget, cx) && !self.keys.is_empty() {
                self.partition_right(&table, run, cx)?;
                return Ok(false);
            }
        }
        self.table =
            self.table.take().map(|old| BuildTable { outer_values: old.outer_values, ..table });
        Ok(true)
    }

    /// `table` has the rows so far. The last of them is restored last, which is where the right
    /// side goes on from.
    fn partition_right(
        &mut self,
        table: &BuildTable,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<()> {
        let mut partitions = Box::<Partitions>::default();
        let mut held = 0..table.links.len();
        loop {
            if let Some(row) = held.next() {
                table.restore(row, self.right_plan, run);
            } else if !self.right.next(run, cx)? {
                break;
            }
            let partition = partition_of(&self.right_key(run, cx)?);
            partitions.right.push(partition, run.save(&self.right_plan.properties.outputs), cx)?;
        }
        self.partitions = Some(partitions);
        self.table = Some(BuildTable::default());
        Ok(())
    }

    /// Spills the current left row and all that follow.
    fn partition_left(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        loop {
            let partition = partition_of(&self.left_key(run, cx)?);
            let row = run.save(&self.left_plan.properties.outputs);
            self.partitions.get_or_insert_default().left.push(partition, row, cx)?;
            if !self.left.next(run, cx)? {
                return Ok(());
            }
        }
    }

    /// Fills the table from the next partition that either side has rows in. False if there is
    /// none.
    fn load_next_partition(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let Some(mut partitions) = self.partitions.take() else { return Ok(false) };
        let left = partitions.left.peek_key()?;
        let right = partitions.right.peek_key()?;
        let Some(next) = left.into_iter().chain(right).min().cloned() else { return Ok(false) };
        let mut table = BuildTable::default();
        while let Some(row) = partitions.right.pop_with_key(&next, cx)? {
            run.restore(&self.right_plan.properties.outputs, row);
            table.insert(self, run, cx)?;
        }
        partitions.current = next;
        self.partitions = Some(partitions);
        self.table = Some(table);
        Ok(true)
    }

    /// False at the end of the left rows, or of those in the current partition.
    fn next_left(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let has_row = match &mut self.partitions {
            Some(partitions) => {
                let row = partitions.left.pop_with_key(&partitions.current, cx)?;
                run.restore_next(&self.left_plan.properties.outputs, row)
            }
            None => self.left.next(run, cx)?,
        };

        let needs_table = has_row || self.kind.keeps_right();
        if needs_table && !self.is_filled && !self.fill_table(run, cx)? {
            // The right side has spilled, so the left must too. The partitions come next.
            if has_row {
                self.partition_left(run, cx)?;
            }
            return Ok(false);
        }
        if !has_row {
            return Ok(false);
        }

        match &mut self.table {
            Some(table) => {
                table.keys.load(self.keys.iter().map(|(key, _)| key), run, cx)?;
                table.candidate = table.keys.find().map_or(END, |number| table.chains[number].0);
            }
            None => self.right.open(run, cx)?,
        }
        Ok(true)
    }

    /// Makes the next right row that joins the left row current. False if there is none.
    fn next_match(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let Some(table) = &mut self.table else {
            while self.right.next(run, cx)? {
                if run.test(self.on, cx)? {
                    return Ok(true);
                }
            }
            return Ok(false);
        };
        while table.candidate != END {
            cx.step(1)?;
            let row = table.candidate as usize;
            table.candidate = table.links[row];
            table.restore(row, self.right_plan, run);
            if run.test(self.on, cx)? {
                table.is_matched[row] = true;
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl<'p> Operator<'p> for Join<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.step = Step::NextLeft;
        self.partitions = None;
        self.is_filled = false;
        if self.kind.keeps_right()
            && let Some(table) = &mut self.table
        {
            table.is_matched.fill(false);
        }
        self.left.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        loop {
            let step = self.step;
            match step {
                Step::NextLeft if self.next_left(run, cx)? => {
                    self.step = Step::Matching { has_match: false }
                }
                Step::NextLeft if self.kind.keeps_right() => self.step = Step::Unmatched(0),
                Step::NextLeft => self.step = Step::NextPartition,
                Step::NextPartition if self.load_next_partition(run, cx)? => {
                    self.step = Step::NextLeft
                }
                Step::NextPartition => return Ok(false),
                Step::Matching { has_match } => {
                    let is_found = self.next_match(run, cx)?;
                    let wants_more =
                        is_found && !matches!(self.kind, JoinKind::Semi | JoinKind::Anti);
                    self.step = if wants_more {
                        Step::Matching { has_match: true }
                    } else {
                        Step::NextLeft
                    };
                    if is_found && self.kind != JoinKind::Anti {
                        return Ok(true);
                    }
                    let keeps_unmatched =
                        !matches!(self.kind, JoinKind::Inner | JoinKind::Semi | JoinKind::Right);
                    if !is_found && !has_match && keeps_unmatched {
                        run.clear(&self.right_plan.properties.outputs);
                        return Ok(true);
                    }
                }
                Step::Unmatched(from) => {
                    let table = self.table.as_ref().expect("a full join is never lateral");
                    let Some(row) = (from..table.links.len()).find(|&row| !table.is_matched[row])
                    else {
                        self.step = Step::NextPartition;
                        continue;
                    };
                    self.step = Step::Unmatched(row + 1);
                    run.clear(&self.left_plan.properties.outputs);
                    table.restore(row, self.right_plan, run);
                    return Ok(true);
                }
            }
        }
    }
}
