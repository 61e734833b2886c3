//! The choice between reading a whole table and probing its indexes.
//!
//! Every condition is checked again on the rows that a probe finds, so a probe only has to find
//! enough.

use std::sync::Arc;

use super::estimate::{cost_per_row, item_count, sort_cost};
use super::{Optimizer, RequiredProperties};
use crate::catalog::{Comparison, FunctionProperties, *};
use crate::error::Result;
use crate::functions::like_prefix;
use crate::plan::{IndexCondition, IndexScan, KeyMatch, Node, Plan, Scan};
use crate::txn::Horizon;
use crate::types::key::SortOrder;
use crate::types::{Oid, Type, Value};

const PROBE_COST: f64 = 5.0;
const FETCH_COST: f64 = 4.0;

/// An index, with its expressions in terms of the scan's columns.
struct Usable {
    oid: Oid,
    keys: Vec<(Expr, SortOrder)>,
    predicate: Vec<Expr>,
    is_unique: bool,
    horizon: Horizon,
}

struct Path {
    scan: IndexScan,
    /// How many rows the probes find.
    rows: f64,
    cost: f64,
    is_sorted: bool,
    horizon: Horizon,
}

/// Whether `needed` must hold when all of `known` do. It knows of repetition, of narrower ranges
/// and of strictness.
pub fn implies(known: &[Expr], needed: &Expr) -> bool {
    let is_implied_by = |fact: &Expr| match (bound_on(fact), bound_on(needed), &needed.op) {
        _ if fact == needed => true,
        (Some((key, given, value)), Some((needed_key, wanted, limit)), _) if key == needed_key => {
            use Comparison::*;
            match (given, wanted) {
                (Equal, _) => wanted.holds(value.cmp(limit)),
                (Less, Less | LessOrEqual | NotEqual) | (LessOrEqual, LessOrEqual) => {
                    value <= limit
                }
                (LessOrEqual, Less | NotEqual) => value < limit,
                (Greater, Greater | GreaterOrEqual | NotEqual)
                | (GreaterOrEqual, GreaterOrEqual) => value >= limit,
                (GreaterOrEqual, Greater | NotEqual) => value > limit,
                _ => false,
            }
        }
        (_, _, Op::Not) if needed.args[0].op == Op::IsNull => {
            fact.as_comparison().is_some_and(|(_, left, right)| {
                [left, right].contains(&needed.args[0].args[0].unlabelled())
            })
        }
        _ => false,
    };
    known.iter().any(is_implied_by)
        || needed.op == Op::Or
            && needed
                .args
                .iter()
                .any(|branch| branch.conjuncts().iter().all(|part| implies(known, part)))
}

fn bound_on(condition: &Expr) -> Option<(&Expr, Comparison, &Value)> {
    let (comparison, left, right) = condition.as_comparison()?;
    match (left.as_constant(), right.as_constant()) {
        (_, Some(value)) => Some((left, comparison, value.non_null()?)),
        (value, None) => Some((right, comparison.mirrored(), value?.non_null()?)),
    }
}

/// What one condition says about one key.
enum Restriction {
    Match(KeyMatch),
    Bounds(Option<(Expr, bool)>, Option<(Expr, bool)>),
}

fn restriction(condition: &Expr, key: &Expr, own: &ColumnSet) -> Option<Restriction> {
    let is_fixed = |value: &Expr| {
        value.as_constant().is_some() || value.columns().is_disjoint(own) && !value.is_volatile()
    };
    let is_key = |side: &Expr| side.unlabelled() == key.unlabelled();
    if let Some((comparison, left, right)) = condition.as_comparison() {
        let (comparison, value) = if is_key(left) {
            (comparison, right)
        } else {
            (comparison.mirrored(), Some(left).filter(|_| is_key(right))?)
        };
        let value = Some(value).filter(|value| is_fixed(value))?.clone();
        return Some(match comparison {
            Comparison::Equal => Restriction::Match(KeyMatch::Equal(value)),
            Comparison::Less | Comparison::LessOrEqual => {
                Restriction::Bounds(None, Some((value, comparison == Comparison::LessOrEqual)))
            }
            Comparison::Greater | Comparison::GreaterOrEqual => {
                Restriction::Bounds(Some((value, comparison == Comparison::GreaterOrEqual)), None)
            }
            Comparison::NotEqual => return None,
        });
    }
    match (&condition.op, &condition.args[..]) {
        _ if is_key(condition) => {
            Some(Restriction::Match(KeyMatch::Equal(Expr::constant(true, Type::BOOL))))
        }
        (Op::IsNull, [operand]) if is_key(operand) => Some(Restriction::Match(KeyMatch::Null)),
        (Op::ScalarArrayOp { operator, is_all: false }, [operand, array])
            if operator.comparison() == Some(Comparison::Equal)
                && is_key(operand)
                && is_fixed(array) =>
        {
            Some(Restriction::Match(KeyMatch::AnyOf(array.clone())))
        }
        (Op::Call(callee), [operand, pattern])
            if callee.has(FunctionProperties::LIKE)
                && matches!(operand.ty, Type::TEXT | Type::NAME)
                && is_key(operand) =>
        {
            let prefix = like_prefix(pattern.as_constant()?.non_null()?.text());
            let last = prefix.chars().next_back()?;
            let after = (last..=char::MAX)
                .nth(1)
                .map(|next| format!("{}{next}", &prefix[..prefix.len() - last.len_utf8()]));
            Some(Restriction::Bounds(
                Some((Expr::constant(prefix, Type::TEXT), true)),
                after.map(|after| (Expr::constant(after, Type::TEXT), false)),
            ))
        }
        _ => None,
    }
}

/// What the conditions say of a partition key, if anything.
pub fn partition_probe(
    table: Oid,
    keys: Vec<Expr>,
    conditions: &[Expr],
    scan: &Scan,
) -> Option<IndexCondition> {
    let (probe, used) = Usable::plain(table, keys)
        .probe(conditions, &scan.columns.iter().map(|(_, id)| *id).chain(scan.row_id).collect());
    (!used.is_empty() && !used.iter().any(Expr::has_subquery)).then_some(probe)
}

impl Usable {
    /// Stands for a table's own keys.
    fn plain(oid: Oid, keys: Vec<Expr>) -> Self {
        Self {
            oid,
            keys: keys.into_iter().map(|key| (key, SortOrder::default())).collect(),
            predicate: Vec::new(),
            is_unique: true,
            horizon: Horizon::default(),
        }
    }

    /// The narrowest probe for the conditions, and those of them that it uses.
    fn probe(&self, conditions: &[Expr], own: &ColumnSet) -> (IndexCondition, Vec<Expr>) {
        let (mut probe, mut used) = (
            IndexCondition { index: self.oid, prefix: Vec::new(), lower: None, upper: None },
            Vec::new(),
        );
        for (key, _) in &self.keys {
            let mut found: Vec<_> = conditions
                .iter()
                .filter_map(|condition| Some((restriction(condition, key, own)?, condition)))
                .collect();
            // A second list would multiply the probes.
            let has_list = probe.prefix.iter().any(|key| matches!(key, KeyMatch::AnyOf(_)));
            found.retain(|(restriction, _)| {
                !has_list || !matches!(restriction, Restriction::Match(KeyMatch::AnyOf(_)))
            });
            found.sort_by_key(|(restriction, _)| {
                (
                    matches!(restriction, Restriction::Bounds(..)),
                    matches!(restriction, Restriction::Match(KeyMatch::AnyOf(_))),
                )
            });
            let matched = probe.prefix.len();
            for (restriction, condition) in found {
                match restriction {
                    _ if probe.prefix.len() > matched => continue,
                    Restriction::Match(key) => probe.prefix.push(key),
                    Restriction::Bounds(lower, upper)
                        if lower.is_some() && probe.lower.is_some()
                            || upper.is_some() && probe.upper.is_some() =>
                    {
                        continue;
                    }
                    Restriction::Bounds(lower, upper) => {
                        (probe.lower, probe.upper) = (probe.lower.or(lower), probe.upper.or(upper))
                    }
                }
                used.push(condition.clone());
            }
            if probe.prefix.len() == matched {
                break;
            }
        }
        (probe, used)
    }

    /// Whether to read backward, if either direction gives the order.
    fn direction(&self, probe: &IndexCondition, wanted: &[(Expr, SortOrder)]) -> Option<bool> {
        let is_constant = |index: usize| {
            probe.prefix.get(index).is_some_and(|key| !matches!(key, KeyMatch::AnyOf(_)))
        };
        let (constant, varying): (Vec<_>, Vec<_>) =
            self.keys.iter().enumerate().partition(|(index, _)| is_constant(*index));
        let wanted: Vec<_> = wanted
            .iter()
            .filter(|(key, _)| {
                constant.iter().all(|(_, (own, _))| own.unlabelled() != key.unlabelled())
            })
            .collect();
        [false, true].into_iter().filter(|_| wanted.len() <= varying.len()).find(|&backward| {
            wanted.iter().zip(&varying).all(|((key, order), (_, (own, stored)))| {
                key.unlabelled() == own.unlabelled()
                    && *order == if backward { stored.reversed() } else { *stored }
            })
        })
    }
}

impl Optimizer<'_> {
    pub(super) fn access(
        &mut self,
        mut plan: Plan,
        conditions: Vec<Expr>,
        required: &mut RequiredProperties,
    ) -> Result<Plan> {
        let Node::Scan(scan) = &mut plan.node else { unreachable!("the caller matched a scan") };
        let table = self.session.search_path().catalog.relation(scan.relation)?.clone();
        if scan.inherits
            && (table.is_partitioned()
                || self.session.search_path().catalog.children(table.oid).next().is_some())
        {
            return self.scan_family(scan, &table, conditions);
        }
        let total = self.table_rows(&table);
        (plan.properties.rows, plan.properties.cost) = (total, total);
        let indexes = if conditions.is_empty() && required.order.is_empty() {
            Vec::new()
        } else {
            self.usable_indexes(&table, scan)?
        };
        let own: ColumnSet = scan.columns.iter().map(|(_, id)| *id).chain(scan.row_id).collect();

        let mut paths = Vec::new();
        if matches!(table.kind, RelationKind::System { .. }) {
            paths.extend(self.system_paths(&table, scan, &conditions, &own, total)?);
        }
        if let Some(row_id) = scan.row_id
            && !conditions.is_empty()
        {
            let by_id = Usable::plain(table.oid, vec![Expr::column(row_id, Type::TID, -1)]);
            let is_exact = |path: &Path| {
                path.scan.conditions[0].prefix.iter().any(|key| *key != KeyMatch::Null)
            };
            paths.extend(self.single_path(&by_id, &conditions, &own, &[], total)?.filter(is_exact));
        }
        for index in &indexes {
            paths.extend(self.single_path(index, &conditions, &own, &required.order, total)?);
            if paths.last().is_some_and(|path: &Path| path.scan.is_unique) {
                paths.drain(..paths.len() - 1);
                break;
            }
        }
        let is_settled = paths.first().is_some_and(|path| path.scan.is_unique);
        for condition in conditions.iter().filter(|condition| condition.op == Op::Or && !is_settled)
        {
            paths.extend(self.union_path(&indexes, condition, &own, total)?);
        }
        let kept = if is_settled { 1.0 } else { (total * self.selectivity(&conditions)?).max(1.0) };
        let full_cost =
            |cost: f64, rows: f64, is_sorted: bool| match cost + rows * cost_per_row(&conditions) {
                cost if is_sorted || required.order.is_empty() => {
                    PROBE_COST + cost * (required.row_limit.unwrap_or(kept) / kept).min(1.0)
                }
                cost => PROBE_COST + cost + sort_cost(kept),
            };
        // Under SERIALIZABLE, reading a whole table conflicts with every write to it, however small
        // the table is.
        let whole = full_cost(total.max(1000.0), total, false);
        let costed =
            paths.into_iter().map(|path| (full_cost(path.cost, path.rows, path.is_sorted), path));
        if let Some((_, path)) =
            costed.filter(|(cost, _)| *cost < whole).min_by(|a, b| a.0.total_cmp(&b.0))
        {
            (plan.properties.rows, plan.properties.cost, required.is_sorted) =
                (path.rows, path.cost, path.is_sorted);
            self.validity.needed = self.validity.needed.max(path.horizon);
            scan.index = Some(path.scan);
        }
        let mut plan = self.filter(plan, conditions)?;
        plan.properties.rows = kept;
        Ok(plan)
    }

    /// A system relation can be searched for given values of any column of OIDs or names.
    fn system_paths(
        &mut self,
        table: &Relation,
        scan: &Scan,
        conditions: &[Expr],
        own: &ColumnSet,
        total: f64,
    ) -> Result<Vec<Path>> {
        let mut paths = Vec::new();
        for &(position, id) in &scan.columns {
            let Some(column) = table
                .columns
                .get(position)
                .filter(|column| matches!(column.field.ty, Type::OID | Type::NAME | Type::REGPROC))
            else {
                continue;
            };
            let hashed = Usable {
                is_unique: false,
                ..Usable::plain(Oid(position as u32), vec![Expr::column(id, column.field.ty, -1)])
            };
            let is_exact = |path: &Path| {
                path.scan.conditions[0].prefix.iter().any(|key| *key != KeyMatch::Null)
            };
            paths.extend(self.single_path(&hashed, conditions, own, &[], total)?.filter(is_exact));
        }
        Ok(paths)
    }

    fn usable_indexes(&mut self, table: &Arc<Relation>, scan: &Scan) -> Result<Vec<Usable>> {
        let view = self.session.horizon();
        let catalog = self.session.search_path().catalog;
        let mut indexes = Vec::new();
        for (relation, index) in
            catalog.indexes(table.oid).filter(|(_, index)| index.is_searchable())
        {
            let horizon = self.session.index_horizon(relation, index);
            if !view.has_reached(horizon) {
                self.validity.passed_over.push(horizon);
                continue;
            }
            let is_unique = index.is_unique
                && table.key_of(relation.oid).is_none_or(|key| !key.timing.deferrable);
            let predicate = index.predicate.iter().flat_map(Expr::conjuncts).cloned().collect();
            indexes.push(Usable {
                oid: relation.oid,
                keys: index.keys.clone(),
                predicate,
                is_unique,
                horizon,
            });
        }
        for expr in indexes
            .iter_mut()
            .flat_map(|index| index.keys.iter_mut().map(|(key, _)| key).chain(&mut index.predicate))
        {
            self.in_terms_of(scan, expr)?;
        }
        Ok(indexes)
    }

    /// For an expression over a table's row. A column that the query does not read becomes one that
    /// matches nothing.
    pub(super) fn in_terms_of(&mut self, scan: &Scan, expr: &mut Expr) -> Result<()> {
        let table = self.session.search_path().catalog.relation(scan.relation)?;
        *expr = table.expand_rows(expr).with_positions(|position| {
            scan.columns
                .iter()
                .find(|(own, _)| *own == position)
                .map_or(u32::MAX as usize, |(_, id)| id.index())
        });
        self.fold(expr)
    }

    fn single_path(
        &mut self,
        index: &Usable,
        conditions: &[Expr],
        own: &ColumnSet,
        order: &[(Expr, SortOrder)],
        total: f64,
    ) -> Result<Option<Path>> {
        if !index.predicate.iter().all(|needed| implies(conditions, needed)) {
            return Ok(None);
        }
        let (probe, used) = index.probe(conditions, own);
        let direction = index.direction(&probe, order).filter(|_| !order.is_empty());
        if used.is_empty() && direction.is_none() && index.predicate.is_empty() {
            return Ok(None);
        }
        let probe_count: f64 = probe
            .prefix
            .iter()
            .map(|key| if let KeyMatch::AnyOf(array) = key { item_count(array) } else { 1.0 })
            .product();
        let finds_one_each = index.is_unique
            && probe.prefix.len() == index.keys.len()
            && !probe.prefix.contains(&KeyMatch::Null);
        let is_unique =
            finds_one_each && probe.prefix.iter().all(|key| matches!(key, KeyMatch::Equal(_)));
        let rows = if finds_one_each {
            probe_count
        } else {
            (total * self.selectivity(&used)? * self.selectivity(&index.predicate)?).max(1.0)
        };
        let scan =
            IndexScan { conditions: vec![probe], backward: direction == Some(true), is_unique };
        let is_sorted = direction.is_some() || is_unique && !order.is_empty();
        Ok(Some(Path {
            scan,
            rows,
            cost: probe_count * PROBE_COST + rows * FETCH_COST,
            is_sorted,
            horizon: index.horizon,
        }))
    }

    /// One probe for each branch of an OR, if each has an index.
    fn union_path(
        &mut self,
        indexes: &[Usable],
        condition: &Expr,
        own: &ColumnSet,
        total: f64,
    ) -> Result<Option<Path>> {
        let scan = IndexScan { conditions: Vec::new(), backward: false, is_unique: false };
        let mut union =
            Path { scan, rows: 0.0, cost: 0.0, is_sorted: false, horizon: Horizon::default() };
        for branch in &condition.args {
            let paths = indexes
                .iter()
                .map(|index| self.single_path(index, branch.conjuncts(), own, &[], total))
                .collect::<Result<Vec<_>>>()?;
            let Some(best) = paths.into_iter().flatten().min_by(|a, b| a.cost.total_cmp(&b.cost))
            else {
                return Ok(None);
            };
            union.scan.conditions.extend(best.scan.conditions);
            (union.rows, union.cost, union.horizon) =
                (union.rows + best.rows, union.cost + best.cost, union.horizon.max(best.horizon));
        }
        Ok(Some(union))
    }
}
