//! The relations that a definition names, and all that it depends on.

use std::collections::BTreeSet;

use super::walk::Node;
use super::{Arbiter, Assignment, Body, Definition, ItemColumn, MergeAction, OnConflict};
use crate::catalog::{Address, Part};
use crate::types::Oid;

impl Body {
    /// The relation that it writes, and what it assigns there.
    fn writes(&self) -> Option<(Oid, Vec<&Assignment>)> {
        let mut all = Vec::new();
        let table = match self {
            Self::Insert(insert) => {
                let update = insert.on_conflict.as_ref().and_then(|clause| clause.update.as_ref());
                all.extend(
                    insert.rows[0]
                        .iter()
                        .chain(update.into_iter().flat_map(|update| &update.assignments)),
                );
                &insert.table
            }
            Self::Change(change) => {
                all.extend(change.assignments.iter().flatten());
                &change.table
            }
            Self::Merge(merge) => {
                for clause in &merge.clauses {
                    if let MergeAction::Update(row) | MergeAction::Insert { row, .. } =
                        &clause.action
                    {
                        all.extend(row);
                    }
                }
                &merge.table
            }
            Self::Select(_) | Self::Values(_) | Self::SetOperation { .. } | Self::Call(_) => {
                return None;
            }
        };
        Some((table.relation()?, all))
    }
}

impl Definition {
    /// The tables and views that it names.
    pub fn relations(&self) -> BTreeSet<Oid> {
        let mut relations = BTreeSet::new();
        self.query.walk(&mut |node| {
            if let Node::Item(item) = node {
                relations.extend(item.relation());
            }
        });
        relations
    }

    /// All that it needs in order to keep its meaning. A whole row needs none of its columns.
    pub fn needs(&self) -> Vec<Address> {
        let read = self.query.read_ids();
        let columns_read = |relation: Oid, columns: &[ItemColumn], needs: &mut Vec<Address>| {
            for column in columns {
                if let Some(position) = column.position
                    && column.expr.as_column().is_some_and(|id| read.contains(&id))
                {
                    needs.push(Address(relation, Part::Column(position)));
                }
            }
        };
        let mut needs: Vec<Address> = self
            .relied_keys
            .iter()
            .map(|&(table, key)| Address(table, Part::Constraint(key)))
            .collect();
        self.query.walk(&mut |node| match node {
            Node::Expr(expr) => needs.extend(expr.own_needs()),
            Node::Item(item) => {
                if let Some(relation) = item.relation() {
                    needs.push(Address::whole(relation));
                    columns_read(relation, &item.columns, &mut needs);
                }
                for (function, columns) in item.functions() {
                    if let Some(relation) = function.call.ty.base().object() {
                        columns_read(relation, columns, &mut needs);
                    }
                }
            }
            Node::Query(query) => {
                if let Some((table, assignments)) = query.body.writes() {
                    needs.extend(
                        assignments
                            .iter()
                            .map(|assignment| Address(table, Part::Column(assignment.position))),
                    );
                }
                if let Body::Insert(insert) = &query.body
                    && let Some(OnConflict { arbiter: Arbiter::Constraint { table, oid }, .. }) =
                        insert.on_conflict
                {
                    needs.push(Address(table, Part::Constraint(oid)));
                }
            }
        });
        needs
    }
}
