//! Firing triggers. Those that run AFTER wait in the statement's queue of checks.

use std::sync::Arc;

use crate::catalog::{Name, Relation, Trigger, TriggerEvent, TriggerState, TriggerTiming};
use crate::error::Result;
use crate::executor::after::{Check, Rows, Transition, Work, records};
use crate::executor::handlers::TriggerCall;
use crate::executor::{Context, evaluate_row};
use crate::types::Value;

/// One kind of change to one table.
#[derive(Clone, Copy)]
pub struct Event<'a> {
    pub table: &'a Relation,
    pub kind: TriggerEvent,
    /// The names of the columns that an UPDATE sets.
    pub updated: &'a [Name],
}

impl<'a> Event<'a> {
    /// The table's enabled triggers of this kind, in the order in which they fire.
    fn triggers(
        self,
        cx: &Context,
        timing: TriggerTiming,
        is_for_row: bool,
    ) -> impl Iterator<Item = &'a Trigger> + use<'a> {
        let role = if cx.settings.is_replication_role_replica {
            TriggerState::Replica
        } else {
            TriggerState::Origin
        };
        let is_set = move |position: &usize| {
            self.updated.contains(&self.table.columns[*position].field.name)
        };
        self.table.triggers.iter().filter(move |trigger| {
            (trigger.timing, trigger.is_for_row) == (timing, is_for_row)
                && trigger.events.contains(&self.kind)
                && [role, TriggerState::Always].contains(&trigger.state)
                && (self.kind != TriggerEvent::Update
                    || trigger.columns.is_empty()
                    || trigger.columns.iter().any(is_set))
        })
    }

    /// Tests WHEN, whose columns are those of OLD and NEW by turns.
    fn meets_condition(self, cx: &mut Context, trigger: &Trigger, rows: Rows<'_>) -> Result<bool> {
        let Some(condition) = &trigger.condition else { return Ok(true) };
        let both: Vec<Value> = (0..self.table.columns.len())
            .flat_map(|position| rows.map(|row| row.map(|row| row[position].clone()).into()))
            .collect();
        Ok(evaluate_row(condition, &both, cx)?.is_true())
    }

    /// Fires the BEFORE STATEMENT triggers.
    pub fn before_statement(self, cx: &mut Context) -> Result<()> {
        for trigger in self.triggers(cx, TriggerTiming::Before, false) {
            if self.meets_condition(cx, trigger, [None, None])? {
                let call = TriggerCall {
                    trigger,
                    table: self.table,
                    event: self.kind,
                    rows: Default::default(),
                    transition: None,
                };
                cx.handlers.routines.call_trigger(cx, call)?;
            }
        }
        Ok(())
    }

    /// Runs the BEFORE or INSTEAD OF triggers, which may change the new row. False if one of them
    /// says to skip it.
    pub fn intercept(
        self,
        cx: &mut Context,
        timing: TriggerTiming,
        old: Option<&[Value]>,
        mut new: Option<&mut Vec<Value>>,
    ) -> Result<bool> {
        for trigger in self.triggers(cx, timing, true) {
            let rows = [old, new.as_deref().map(Vec::as_slice)];
            if !self.meets_condition(cx, trigger, rows)? {
                continue;
            }
            let call = TriggerCall {
                trigger,
                table: self.table,
                event: self.kind,
                rows: records(self.table, rows),
                transition: None,
            };
            let Value::Record(returned) = cx.handlers.routines.call_trigger(cx, call)? else {
                return Ok(false);
            };
            if let Some(new) = &mut new {
                for ((position, _), value) in self.table.live_columns().zip(&returned.values) {
                    new[position] = value.clone();
                }
            }
        }
        Ok(true)
    }

    /// Queues the AFTER triggers. With no rows, it is the statement that has ended.
    pub fn queue_after(
        self,
        cx: &mut Context,
        rows: Rows<'_>,
        transition: Option<&Arc<Transition>>,
    ) -> Result<()> {
        for trigger in self.triggers(cx, TriggerTiming::After, rows != [None, None]) {
            if self.meets_condition(cx, trigger, rows)? {
                let work = Work::Trigger {
                    event: self.kind,
                    rows: records(self.table, rows),
                    transition: transition.cloned(),
                };
                cx.statement.after.checks.push_back(Check {
                    table: self.table.oid,
                    constraint: trigger.oid,
                    work,
                });
            }
        }
        Ok(())
    }
}
