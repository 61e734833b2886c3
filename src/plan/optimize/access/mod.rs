//! The choice of an access path: reading a whole table, or parts of its indexes.
//!
//! Each index that a condition narrows, or that gives the wanted order, offers one path. So do row
//! ids, and an OR whose branches each have an index. The cheapest is taken if it beats reading all.
//! Every condition is checked again on the rows that an index finds, so it only has to find enough.
//!
//! `matching` tells what one index can do, and `inheritance` plans a table that has children.

mod inheritance;
mod matching;

use matching::UsableIndex;

use super::estimate::{cost_per_row, item_count, sort_cost};
use super::ordering::RequiredProperties;
use super::{Optimizer, implies};
use crate::catalog::{ColumnSet, Expr, Op, Relation, RelationKind};
use crate::error::Result;
use crate::plan::{IndexScan, KeyMatch, Node, Plan, Scan};
use crate::txn::Horizon;
use crate::types::key::SortOrder;
use crate::types::{NO_TYPMOD, Oid, Type};

/// The cost of finding one place in an index.
const SEEK_COST: f64 = 5.0;
/// The cost of reading one row that an index has found.
const FETCH_COST: f64 = 4.0;
/// Reading a whole table costs at least this. Under SERIALIZABLE it conflicts with every write to
/// the table, however small that is.
const MIN_FULL_SCAN_COST: f64 = 1000.0;

/// One way to find the rows of a scan without reading all.
struct Path {
    scan: IndexScan,
    /// How many rows it finds, before the conditions are checked.
    rows: f64,
    cost: f64,
    /// Whether it gives the order that is wanted.
    is_sorted: bool,
    horizon: Horizon,
}

/// What the paths of one scan are sought for.
#[derive(Clone, Copy)]
struct Request<'a> {
    conditions: &'a [Expr],
    order: &'a [(Expr, SortOrder)],
    /// The columns that the scan defines.
    scanned: &'a ColumnSet,
    table_rows: f64,
}

impl Optimizer<'_> {
    /// The best plan for the rows of a scan that meet `conditions`.
    pub(super) fn plan_scan(
        &mut self,
        mut plan: Plan,
        conditions: Vec<Expr>,
        required: &mut RequiredProperties,
    ) -> Result<Plan> {
        let Node::Scan(scan) = &mut plan.node else { unreachable!("the caller matched a scan") };
        let catalog = self.session.search_path().catalog;
        let table = catalog.relation(scan.relation)?.clone();
        if scan.inherits && (table.is_partitioned() || catalog.children(table.oid).next().is_some())
        {
            return self.plan_hierarchy(scan, &table, conditions);
        }

        let table_rows = self.table_rows(&table);
        let scanned = &scan.ids().collect();
        let request =
            Request { conditions: &conditions, order: &required.order, scanned, table_rows };
        let paths = self.paths(&table, scan, request)?;
        let kept_rows = if finds_one_row(&paths) {
            1.0
        } else {
            (table_rows * self.selectivity(&conditions)?).max(1.0)
        };

        plan.properties.rows = table_rows;
        plan.properties.cost = table_rows;
        if let Some(path) = cheapest(paths, request, kept_rows, required.row_limit) {
            plan.properties.rows = path.rows;
            plan.properties.cost = path.cost;
            required.is_sorted = path.is_sorted;
            self.validity.needed = self.validity.needed.max(path.horizon);
            scan.index = Some(path.scan);
        }
        let mut plan = self.filter(plan, conditions)?;
        plan.properties.rows = kept_rows;
        Ok(plan)
    }

    /// The paths that are worth comparing. The search ends at one that finds just one row.
    fn paths(&mut self, table: &Relation, scan: &Scan, request: Request<'_>) -> Result<Vec<Path>> {
        let mut paths = Vec::new();
        if request.conditions.is_empty() && request.order.is_empty() {
            return Ok(paths);
        }
        let indexes = self.usable_indexes(table, scan)?;

        if matches!(table.kind, RelationKind::System { .. }) {
            paths.extend(self.system_paths(table, scan, request)?);
        }
        if let Some(row_id) = scan.row_id
            && !request.conditions.is_empty()
        {
            let key = Expr::column(row_id, Type::TID, NO_TYPMOD);
            paths.extend(self.lookup_path(&UsableIndex::plain(table.oid, vec![key]), request)?);
        }
        for index in &indexes {
            paths.extend(self.index_path(index, request)?);
            if paths.last().is_some_and(|path| path.scan.is_unique) {
                paths.drain(..paths.len() - 1);
                break;
            }
        }
        if !finds_one_row(&paths) {
            for condition in request.conditions.iter().filter(|condition| condition.op == Op::Or) {
                paths.extend(self.union_path(&indexes, &condition.args, request)?);
            }
        }
        Ok(paths)
    }

    /// The indexes of a table that this statement can search.
    fn usable_indexes(&mut self, table: &Relation, scan: &Scan) -> Result<Vec<UsableIndex>> {
        let view = self.session.horizon();
        let catalog = self.session.search_path().catalog;
        let mut indexes = Vec::new();
        for (relation, index) in catalog.indexes(table.oid) {
            if !index.is_searchable() {
                continue;
            }
            let horizon = self.session.index_horizon(relation, index);
            if !view.has_reached(horizon) {
                self.validity.passed_over.push(horizon);
                continue;
            }
            // A deferrable key may hold duplicates for a while.
            let is_unique = index.is_unique
                && table.key_of(relation.oid).is_none_or(|key| !key.timing.deferrable);
            let keys = index.keys.clone();
            let predicate = index.predicate.iter().flat_map(Expr::conjuncts).cloned().collect();
            indexes.push(UsableIndex { oid: relation.oid, keys, predicate, is_unique, horizon });
        }

        for index in &mut indexes {
            for expr in index.keys.iter_mut().map(|(key, _)| key).chain(&mut index.predicate) {
                self.in_terms_of(scan, expr)?;
            }
        }
        Ok(indexes)
    }

    /// Makes an expression over a table's row read the columns of a scan. A column that the query
    /// does not read becomes one that matches nothing.
    fn in_terms_of(&mut self, scan: &Scan, expr: &mut Expr) -> Result<()> {
        let table = self.session.search_path().catalog.relation(scan.relation)?;
        *expr = table.expand_rows(expr).with_positions(|position| {
            let column = scan.columns.iter().find(|(scanned, _)| *scanned == position);
            column.map_or(u32::MAX as usize, |(_, id)| id.index())
        });
        self.fold(expr)
    }

    /// A system relation can be searched for given values of any column of OIDs or names.
    fn system_paths(
        &mut self,
        table: &Relation,
        scan: &Scan,
        request: Request<'_>,
    ) -> Result<Vec<Path>> {
        let mut paths = Vec::new();
        for &(position, id) in &scan.columns {
            let Some(column) = table.columns.get(position) else { continue };
            if matches!(column.field.ty, Type::OID | Type::NAME | Type::REGPROC) {
                let keys = vec![Expr::column(id, column.field.ty, NO_TYPMOD)];
                let mut index = UsableIndex::plain(Oid(position as u32), keys);
                index.is_unique = false;
                paths.extend(self.lookup_path(&index, request)?);
            }
        }
        Ok(paths)
    }

    /// The path through something that can find given values, but not nulls, ranges or an order.
    fn lookup_path(&mut self, index: &UsableIndex, request: Request<'_>) -> Result<Option<Path>> {
        let path = self.index_path(index, Request { order: &[], ..request })?;
        Ok(path
            .filter(|path| path.scan.conditions[0].prefix.iter().any(|key| *key != KeyMatch::Null)))
    }

    /// The path through one index, if that can serve and is of any help.
    fn index_path(&mut self, index: &UsableIndex, request: Request<'_>) -> Result<Option<Path>> {
        let Request { conditions, order, scanned, table_rows } = request;
        if !index.predicate.iter().all(|needed| implies(conditions, needed)) {
            return Ok(None);
        }
        let (condition, used) = index.narrow(conditions, scanned);
        let direction = if order.is_empty() { None } else { index.direction(&condition, order) };
        if used.is_empty() && direction.is_none() && index.predicate.is_empty() {
            return Ok(None);
        }

        let prefix = &condition.prefix;
        let seeks: f64 = prefix
            .iter()
            .map(|key| if let KeyMatch::AnyOf(array) = key { item_count(array) } else { 1.0 })
            .product();
        let finds_one_each = index.is_unique
            && prefix.len() == index.keys.len()
            && !prefix.contains(&KeyMatch::Null);
        let is_unique =
            finds_one_each && prefix.iter().all(|key| matches!(key, KeyMatch::Equal(_)));
        let rows = if finds_one_each {
            seeks
        } else {
            (table_rows * self.selectivity(&used)? * self.selectivity(&index.predicate)?).max(1.0)
        };

        let backward = direction == Some(true);
        Ok(Some(Path {
            scan: IndexScan { conditions: vec![condition], backward, is_unique },
            rows,
            cost: seeks * SEEK_COST + rows * FETCH_COST,
            is_sorted: direction.is_some() || is_unique && !order.is_empty(),
            horizon: index.horizon,
        }))
    }

    /// The cheapest index for each branch of an OR, if each has one.
    fn union_path(
        &mut self,
        indexes: &[UsableIndex],
        branches: &[Expr],
        request: Request<'_>,
    ) -> Result<Option<Path>> {
        let scan = IndexScan { conditions: Vec::new(), backward: false, is_unique: false };
        let mut union =
            Path { scan, rows: 0.0, cost: 0.0, is_sorted: false, horizon: Horizon::default() };
        for branch in branches {
            let request = Request { conditions: branch.conjuncts(), order: &[], ..request };
            let mut paths = Vec::new();
            for index in indexes {
                paths.extend(self.index_path(index, request)?);
            }
            let Some(best) = paths.into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost)) else {
                return Ok(None);
            };
            union.scan.conditions.extend(best.scan.conditions);
            union.rows += best.rows;
            union.cost += best.cost;
            union.horizon = union.horizon.max(best.horizon);
        }
        Ok(Some(union))
    }
}

/// Whether the search for paths ended at one that finds at most one row.
fn finds_one_row(paths: &[Path]) -> bool {
    paths.first().is_some_and(|path| path.scan.is_unique)
}

/// The path that costs least, with the filter and the sort that it would need above it. There is
/// none if reading the whole table is as cheap. `kept_rows` are those that meet the conditions.
fn cheapest(
    paths: Vec<Path>,
    request: Request<'_>,
    kept_rows: f64,
    row_limit: Option<f64>,
) -> Option<Path> {
    let total_cost = |reading_cost: f64, rows: f64, is_sorted: bool| {
        let cost = reading_cost + rows * cost_per_row(request.conditions);
        if is_sorted || request.order.is_empty() {
            // The rows flow, so a limit stops the scan early.
            SEEK_COST + cost * (row_limit.unwrap_or(kept_rows) / kept_rows).min(1.0)
        } else {
            SEEK_COST + cost + sort_cost(kept_rows)
        }
    };
    let table_rows = request.table_rows;
    let full_scan_cost = total_cost(table_rows.max(MIN_FULL_SCAN_COST), table_rows, false);
    paths
        .into_iter()
        .map(|path| (total_cost(path.cost, path.rows, path.is_sorted), path))
        .filter(|(cost, _)| *cost < full_scan_cost)
        .min_by(|(a, _), (b, _)| a.total_cmp(b))
        .map(|(_, path)| path)
}
