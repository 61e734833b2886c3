//! The work that writes leave for the end of their statement or transaction: constraint checks and
//! AFTER triggers. `modify` adds to these queues and runs them.

use std::collections::VecDeque;
use std::sync::Arc;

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

#[derive(Clone)]
pub struct Check {
    /// The table that has the constraint or the trigger.
    pub table: Oid,
    pub constraint: Oid,
    pub work: Work,
}

#[derive(Clone)]
pub enum Work {
    Unique(RowId),
    /// A trigger for a statement has no rows.
    Trigger {
        event: TriggerEvent,
        rows: [Value; 2],
        transition: Option<Arc<Transition>>,
    },
    /// The row has a new value in a foreign key.
    Referencing(RowId),
    /// A row of the table that a foreign key refers to has lost its key. With no `new` it was
    /// deleted.
    Referenced {
        old: Arc<[Value]>,
        new: Option<Arc<[Value]>>,
    },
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
pub struct Transition(Mutex<([Vec<Value>; 2], usize)>, std::sync::OnceLock<[Value; 2]>);

impl Transition {
    pub fn add(&self, table: &Relation, rows: Rows<'_>) -> Result<()> {
        let (lists, size_bytes) = &mut *self.0.lock();
        for (list, record) in
            lists.iter_mut().zip(records(table, rows)).filter(|(_, record)| !record.is_null())
        {
            *size_bytes += record.size_bytes();
            list.push(record);
        }
        check_size(*size_bytes)
    }

    pub fn is_closed(&self) -> bool {
        self.1.get().is_some()
    }

    /// No rows are added once a trigger has seen them.
    pub fn close(&self) -> [Value; 2] {
        self.1
            .get_or_init(|| {
                std::mem::take(&mut self.0.lock().0)
                    .map(|rows| Array::list(Type::RECORD, rows).into())
            })
            .clone()
    }
}

/// The old row and the new one.
pub type Rows<'a> = [Option<&'a [Value]>; 2];

pub fn records(table: &Relation, rows: Rows<'_>) -> [Value; 2] {
    rows.map(|row| {
        row.map(|row| Record {
            fields: table.fields(),
            values: table.live_columns().map(|(position, _)| row[position].clone()).collect(),
        })
        .into()
    })
}
