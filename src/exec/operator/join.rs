//! Joins of every kind. For each left row the candidates come either from running the right side again, or from a
//! table of all its rows, by hash if there are keys.

use foldhash::HashMap;

use super::{Boxed, Budget, Operator, Run, Validity};
use crate::catalog::{Expr, JoinKind, Plan};
use crate::error::Result;
use crate::exec::Context;
use crate::exec::eval::Values;
use crate::types::Value;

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
    let is_lateral = right_plan.facts.outer.iter().any(|id| left_plan.facts.outputs.contains(id));
    let table = (!is_lateral).then(Table::default);
    Box::new(Join { kind, on, keys, left, right, left_plan, right_plan, table, step: Step::NextLeft })
}

#[derive(Default)]
struct Table {
    validity: Validity,
    /// All rows, one after another.
    values: Vec<Value>,
    /// The first and the last row with each key.
    chains: HashMap<Values, (u32, u32)>,
    /// For each row, the next with its key.
    links: Vec<u32>,
    is_matched: Vec<bool>,
    candidate: u32,
}

#[derive(Clone, Copy)]
enum Step {
    NextLeft,
    Matching {
        has_match: bool,
    },
    /// A full join's rows that no left row matched, from this one on.
    Unmatched(usize),
}

struct Join<'p> {
    kind: JoinKind,
    on: &'p [Expr],
    keys: &'p [(Expr, Expr)],
    left: Boxed<'p>,
    right: Boxed<'p>,
    left_plan: &'p Plan,
    right_plan: &'p Plan,
    table: Option<Table>,
    step: Step,
}

impl Table {
    fn restore<'p>(&self, row: usize, plan: &Plan, run: &mut Run<'p>) {
        run.restore(&plan.facts.outputs, self.values[row * plan.facts.outputs.len()..].iter().cloned());
    }
}

impl<'p> Join<'p> {
    /// Not done before a left row needs it.
    fn fill_table(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        let Some(table) = &mut self.table else { return Ok(()) };
        if table.validity.renew(self.right_plan, run) {
            return Ok(());
        }
        *table = Table { validity: std::mem::take(&mut table.validity), ..Table::default() };
        let mut budget = Budget::default();
        self.right.open(run, cx)?;
        while self.right.next(run, cx)? {
            let (key, values, row) = (
                run.eval_all(self.keys.iter().map(|(_, key)| key), cx)?,
                run.save(&self.right_plan.facts.outputs),
                table.links.len() as u32,
            );
            budget.charge(&values)?;
            table.values.extend(values);
            table.links.push(END);
            if !key.contains(&Value::Null) {
                table
                    .chains
                    .entry(key)
                    .and_modify(|(_, last)| table.links[std::mem::replace(last, row) as usize] = row)
                    .or_insert((row, row));
            }
        }
        table.is_matched.resize(table.links.len(), false);
        Ok(())
    }

    fn start_candidates(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.fill_table(run, cx)?;
        let Some(table) = &mut self.table else { return self.right.open(run, cx) };
        table.candidate =
            table.chains.get(&run.eval_all(self.keys.iter().map(|(key, _)| key), cx)?).map_or(END, |chain| chain.0);
        Ok(())
    }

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
            cx.txn.interrupt().check()?;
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
        if let Some(table) = self.table.as_mut().filter(|_| self.kind == JoinKind::Full) {
            table.is_matched.fill(false);
        }
        self.left.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        loop {
            match self.step {
                Step::NextLeft if self.left.next(run, cx)? => {
                    self.start_candidates(run, cx)?;
                    self.step = Step::Matching { has_match: false };
                }
                Step::NextLeft if self.kind == JoinKind::Full => {
                    self.fill_table(run, cx)?;
                    self.step = Step::Unmatched(0);
                }
                Step::NextLeft => return Ok(false),
                Step::Matching { has_match } => {
                    let is_found = self.next_match(run, cx)?;
                    let wants_more = is_found && !matches!(self.kind, JoinKind::Semi | JoinKind::Anti);
                    self.step = if wants_more { Step::Matching { has_match: true } } else { Step::NextLeft };
                    if is_found && self.kind != JoinKind::Anti {
                        return Ok(true);
                    }
                    if !is_found && !has_match && !matches!(self.kind, JoinKind::Inner | JoinKind::Semi) {
                        run.clear(&self.right_plan.facts.outputs);
                        return Ok(true);
                    }
                }
                Step::Unmatched(from) => {
                    let table = self.table.as_ref().expect("a full join is never lateral");
                    let Some(row) = (from..table.links.len()).find(|&row| !table.is_matched[row]) else {
                        return Ok(false);
                    };
                    self.step = Step::Unmatched(row + 1);
                    run.clear(&self.left_plan.facts.outputs);
                    table.restore(row, self.right_plan, run);
                    return Ok(true);
                }
            }
        }
    }
}
