//! A scan of a table that has children becomes a scan of each, with its own choice of index.
//!
//! Partitions that the conditions rule out are pruned: now if the conditions compare the partition
//! key with constants, and otherwise each time that the plan runs.

use super::matching::UsableIndex;
use crate::catalog::{Expr, Relation};
use crate::error::Result;
use crate::plan::optimize::Optimizer;
use crate::plan::optimize::ordering::RequiredProperties;
use crate::plan::{IndexCondition, Node, Plan, PlanProperties, Scan};
use crate::txn::LockMode;

/// The same scan of one table of the hierarchy, whose columns may be at other positions.
fn scan_of_member(scan: &Scan, table: &Relation, member: &Relation) -> Scan {
    let positions = member.positions_of(table);
    let mut columns = scan.columns.clone();
    for (position, _) in &mut columns {
        *position = positions.get(*position).copied().flatten().unwrap_or(*position);
    }
    columns.sort_unstable();
    Scan { relation: member.oid, inherits: member.is_partitioned(), columns, ..scan.clone() }
}

impl Optimizer<'_> {
    pub(super) fn plan_hierarchy(
        &mut self,
        scan: &Scan,
        table: &Relation,
        conditions: Vec<Expr>,
    ) -> Result<Plan> {
        let mut pruning = self.partition_condition(scan, table, &conditions)?;
        let catalog = self.session.search_path().catalog;
        let mut candidates: Vec<_> = if table.is_partitioned() {
            catalog.children(table.oid).map(|child| child.oid).collect()
        } else {
            catalog.family(table.oid)
        };
        if let Some(condition) = &pruning
            && let Ok(spans) = condition.spans(|value| value.as_constant().cloned().ok_or(()))
        {
            let possible = catalog.partitions_in(table, &spans);
            candidates.retain(|candidate| possible.contains(candidate));
            pruning = None;
        }

        let mut members = Vec::new();
        let mut inputs = Vec::new();
        let mut properties = PlanProperties::default();
        for oid in candidates {
            let Some(member) = self.session.open_member(oid)? else { continue };
            let scan = scan_of_member(scan, table, &member);
            self.note_origins(&member, &scan.columns);
            let input = Node::Scan(Box::new(scan)).over([]);
            let input =
                self.plan_scan(input, conditions.clone(), &mut RequiredProperties::default())?;
            properties.rows += input.properties.rows;
            properties.cost += input.properties.cost;
            self.locks.push((oid, LockMode::AccessShare));
            members.push(oid);
            inputs.push(input);
        }

        if inputs.is_empty() {
            return Ok(Node::Values { columns: scan.ids().collect(), rows: Vec::new() }.over([]));
        }
        Ok(Plan { node: Node::Append { table: table.oid, members, pruning }, inputs, properties })
    }

    /// What the conditions say of the table's partition key, if anything.
    fn partition_condition(
        &mut self,
        scan: &Scan,
        table: &Relation,
        conditions: &[Expr],
    ) -> Result<Option<IndexCondition>> {
        let Some(partitioning) = &table.partitioning else { return Ok(None) };
        let mut keys = partitioning.keys.clone();
        for key in &mut keys {
            self.in_terms_of(scan, key)?;
        }
        let (condition, used) =
            UsableIndex::plain(table.oid, keys).narrow(conditions, &scan.ids().collect());
        Ok((!used.is_empty() && !used.iter().any(Expr::has_subquery)).then_some(condition))
    }
}
