//! A scan of a table that has children becomes a scan of each, with its own choice of index.

use super::access::partition_probe;
use super::{Optimizer, RequiredProperties};
use crate::catalog::*;
use crate::error::Result;
use crate::plan::{Node, Plan, PlanProperties, Scan};
use crate::txn::LockMode;

impl Optimizer<'_> {
    pub(super) fn scan_family(
        &mut self,
        scan: &Scan,
        table: &Relation,
        conditions: Vec<Expr>,
    ) -> Result<Plan> {
        let mut keys: Vec<Expr> =
            table.partitioning.iter().flat_map(|partitioning| partitioning.keys.clone()).collect();
        keys.iter_mut().try_for_each(|key| self.in_terms_of(scan, key))?;
        let mut probe = partition_probe(table.oid, keys, &conditions, scan);
        let known = probe
            .as_ref()
            .and_then(|probe| probe.spans(|value| value.as_constant().cloned().ok_or(())).ok());
        let catalog = self.session.search_path().catalog;
        let mut candidates: Vec<_> = if table.is_partitioned() {
            catalog.children(table.oid).map(|child| child.oid).collect()
        } else {
            catalog.family(table.oid)
        };
        if let Some(spans) = known {
            let possible = catalog.partitions_in(table, &spans);
            candidates.retain(|candidate| possible.contains(candidate));
            probe = None;
        }
        let (mut members, mut inputs, mut properties) =
            (Vec::new(), Vec::new(), PlanProperties::default());
        for oid in candidates {
            let Some(member) = self.session.open_member(oid)? else { continue };
            let positions = member.positions_of(table);
            let mut columns: Vec<_> = scan
                .columns
                .iter()
                .map(|&(position, id)| {
                    (positions.get(position).copied().flatten().unwrap_or(position), id)
                })
                .collect();
            columns.sort_unstable();
            self.origins
                .extend(columns.iter().map(|&(position, id)| (id, (member.clone(), position))));
            let own =
                Scan { relation: oid, inherits: member.is_partitioned(), columns, ..scan.clone() };
            let input = self.access(
                Node::Scan(Box::new(own)).over([]),
                conditions.clone(),
                &mut RequiredProperties::default(),
            )?;
            (properties.rows, properties.cost) =
                (properties.rows + input.properties.rows, properties.cost + input.properties.cost);
            self.locks.push((oid, LockMode::AccessShare));
            members.push(oid);
            inputs.push(input);
        }
        if inputs.is_empty() {
            let columns = scan.columns.iter().map(|(_, id)| *id).chain(scan.row_id).collect();
            return Ok(Node::Values { columns, rows: Vec::new() }.over([]));
        }
        Ok(Plan {
            node: Node::Append { table: table.oid, members, pruning: probe },
            inputs,
            properties,
        })
    }
}
