//! The work that writes leave for the end of their statement or transaction: constraint checks and
//! AFTER triggers. `modify` adds to these queues and runs them.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::catalog::{ConstraintTiming, Relation, RowId, TriggerEvent};
use crate::error::Result;
use crate::runtime::check_size;
use crate::types::{Array, Oid, Record, Type, Value};

/// What is left to do at the end of a statement.
#[derive(Default)]
pub struct AfterQueue {
    pub checks: VecDeque<Check>,
    /// The changes whose BEFORE STATEMENT triggers have fired.
    pub statements: Vec<(Oid, TriggerEvent, Arc<Transition>)>,
}

/// One queued constraint check or AFTER trigger.
#[derive(Clone)]
pub struct Check {
    /// The table that has the constraint or the trigger.
    pub table: Oid,
    pub constraint: Oid,
    pub work: Work,
}

#[derive(Clone)]
pub enum Work {
    /// The row may have the same key as another, under a deferrable constraint.
    Unique(RowId),
    /// A trigger for a statement has no rows.
    Trigger { event: TriggerEvent, rows: [Value; 2], transition: Option<Arc<Transition>> },
    /// The row has a new value in a foreign key.
    Referencing(RowId),
    /// A row of the table that a foreign key refers to has lost its key. With no `new` it was
    /// deleted.
    Referenced { old: Arc<[Value]>, new: Option<Arc<[Value]>> },
}

/// What SET CONSTRAINTS has said, as whether to defer.
#[derive(Clone, Default)]
pub struct ConstraintModes {
    pub all: Option<bool>,
    /// The last for a constraint counts.
    pub named: Vec<(Oid, bool)>,
}

impl ConstraintModes {
    pub fn defers(&self, constraint: Oid, timing: ConstraintTiming) -> bool {
        let named = self
            .named
            .iter()
            .rev()
            .find(|(oid, _)| *oid == constraint)
            .map(|(_, is_deferred)| *is_deferred);
        timing.deferrable && named.or(self.all).unwrap_or(timing.initially_deferred)
    }
}

/// The rows that one statement has changed in one way, old and new.
#[derive(Default)]
pub struct Transition {
    open: Mutex<TransitionRows>,
    /// The same rows as two arrays, once a trigger has seen them.
    closed: OnceLock<[Value; 2]>,
}

#[derive(Default)]
struct TransitionRows {
    lists: [Vec<Value>; 2],
    size_bytes: usize,
}

impl Transition {
    pub fn add(&self, table: &Relation, rows: Rows<'_>) -> Result<()> {
        let TransitionRows { lists, size_bytes } = &mut *self.open.lock();
        for (list, record) in lists.iter_mut().zip(records(table, rows)) {
            if record.is_null() {
                continue;
            }
            *size_bytes += record.size_bytes();
            list.push(record);
        }
        check_size(*size_bytes)
    }

    pub fn is_closed(&self) -> bool {
        self.closed.get().is_some()
    }

    /// Returns the old rows and the new ones as arrays. No rows are added after this.
    pub fn close(&self) -> [Value; 2] {
        let arrays = self.closed.get_or_init(|| {
            let lists = std::mem::take(&mut self.open.lock().lists);
            lists.map(|rows| Array::list(Type::RECORD, rows).into())
        });
        arrays.clone()
    }
}

/// The old row and the new one.
pub type Rows<'a> = [Option<&'a [Value]>; 2];

/// Makes OLD and NEW as a trigger sees them: without dropped columns, and null where there is none.
pub fn records(table: &Relation, rows: Rows<'_>) -> [Value; 2] {
    rows.map(|row| {
        row.map(|row| Record {
            fields: table.fields(),
            values: table.live_columns().map(|(position, _)| row[position].clone()).collect(),
        })
        .into()
    })
}
