//! The columns that operators and plans define, read and provide.

use super::{JoinKind, Node, Plan, Recheck};
use crate::catalog::{ColumnId, ColumnSet};

impl Node {
    /// Adds the columns to which this operator gives values.
    pub fn add_defined(&self, ids: &mut ColumnSet) {
        let second = |(_, id): &(usize, ColumnId)| *id;
        match self {
            Self::Scan(scan) => ids.extend(scan.ids()),
            Self::Values { columns, .. }
            | Self::SetOperation { columns, .. }
            | Self::CteScan { columns, .. } => ids.extend(columns),
            Self::Functions { calls, ordinality } => {
                ids.extend(calls.iter().flat_map(|call| &call.columns));
                ids.extend(ordinality);
            }
            Self::Project(columns) => ids.extend(columns.iter().map(|(id, _)| id)),
            Self::Aggregate(aggregate) => {
                ids.extend(aggregate.keys.iter().map(|(id, _)| id));
                ids.extend(aggregate.calls.iter().map(|(id, _)| id));
                ids.extend(aggregate.set_number);
            }
            Self::Window(window) => ids.extend(window.calls.iter().map(|(id, _)| id)),
            Self::Cte { table, .. } => _ = ids.insert(*table),
            Self::Recursive { table, columns, .. } => {
                ids.extend(columns);
                ids.insert(*table);
            }
            // It puts in the newest version of each row that it locks.
            Self::LockRows { marks, recheck } => {
                ids.extend(marks.iter().flat_map(|mark| &mark.columns).map(second));
                for step in recheck {
                    match step {
                        Recheck::Require(_) => {}
                        Recheck::Project(id, _) => _ = ids.insert(*id),
                        Recheck::NullUnless(_, nulled) => ids.extend(nulled),
                    }
                }
            }
            Self::Modify(modify) => {
                ids.extend(modify.target.columns.iter().map(second));
                if let Some(clause) = &modify.on_conflict {
                    ids.extend(clause.excluded.iter().map(second));
                }
                if !modify.reads_target() {
                    ids.insert(modify.target.row_id);
                }
            }
            Self::Append { .. }
            | Self::Filter(_)
            | Self::Join { .. }
            | Self::Sort(_)
            | Self::Distinct(_)
            | Self::Limit { .. } => {}
        }
    }

    /// Adds the columns that this operator reads other than through its expressions.
    pub fn add_read(&self, ids: &mut ColumnSet) {
        match self {
            Self::SetOperation { sources, .. } | Self::Recursive { sources, .. } => {
                ids.extend(sources.iter().flatten())
            }
            Self::Cte { sources, .. } => ids.extend(sources),
            Self::CteScan { table, .. } => _ = ids.insert(*table),
            Self::LockRows { marks, .. } => {
                for mark in marks {
                    ids.extend(mark.member);
                    ids.insert(mark.row_id);
                }
            }
            Self::Modify(modify) => {
                if modify.reads_target() {
                    ids.extend(modify.target.member);
                    ids.insert(modify.target.row_id);
                }
            }
            Self::Scan(_)
            | Self::Values { .. }
            | Self::Functions { .. }
            | Self::Append { .. }
            | Self::Filter(_)
            | Self::Project(_)
            | Self::Join { .. }
            | Self::Aggregate(_)
            | Self::Window(_)
            | Self::Sort(_)
            | Self::Distinct(_)
            | Self::Limit { .. } => {}
        }
    }
}

impl Plan {
    /// The columns that it defines or passes on.
    pub fn provided(&self) -> ColumnSet {
        let mut ids = ColumnSet::new();
        self.add_provided(&mut ids);
        ids
    }

    fn add_provided(&self, ids: &mut ColumnSet) {
        let passed_on = match self.node {
            Node::Aggregate(_) | Node::SetOperation { .. } | Node::Recursive { .. } => &[],
            Node::Join { kind: JoinKind::Semi | JoinKind::Anti, .. } => &self.inputs[..1],
            Node::Cte { .. } => &self.inputs[1..],
            _ => &self.inputs[..],
        };
        for input in passed_on {
            input.add_provided(ids);
        }
        self.node.add_defined(ids);
    }

    /// The columns that it reads from outside.
    pub fn free_columns(&self) -> ColumnSet {
        let mut defined = ColumnSet::new();
        let mut read = ColumnSet::new();
        self.visit_nodes(&mut |node| {
            node.add_defined(&mut defined);
            node.add_read(&mut read);
        });
        self.visit_exprs(&mut |expr| read.extend(expr.as_column()));
        &read - &defined
    }
}
