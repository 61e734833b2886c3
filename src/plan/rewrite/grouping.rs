//! GROUP BY, grouping sets, and the rule that a grouped query uses only what is grouped or
//! aggregated.

use std::ops::Range;

use super::Rewriter;
use super::scope::Item;
use super::select::{Calls, apply_sets};
use crate::catalog::resolved::{Group, Select};
use crate::catalog::{ColumnId, ColumnSet, Expr, Op};
use crate::error::{Result, bail};
use crate::plan::{Aggregate, Node, Plan};
use crate::types::{Array, NO_TYPMOD, Oid, Type};

const MAX_GROUPING_SETS: usize = 4096;

/// Grouping sets, each as places in the list of keys.
type Sets = Vec<Vec<usize>>;

pub struct Grouping {
    keys: Vec<(ColumnId, Expr)>,
    sets: Sets,
    /// The places in the scope of the items that are grouped.
    items: Range<usize>,
}

/// Each set of the one list joined with each of the other.
fn product(left: &Sets, right: &Sets) -> Result<Sets> {
    if left.len() * right.len() > MAX_GROUPING_SETS {
        bail!(
            STATEMENT_TOO_COMPLEX,
            "too many grouping sets present (maximum {MAX_GROUPING_SETS})"
        );
    }
    Ok(left
        .iter()
        .flat_map(|left| right.iter().map(move |right| [&left[..], right].concat()))
        .collect())
}

impl Rewriter<'_> {
    pub(super) fn group_by(&mut self, select: &Select, items: Range<usize>) -> Result<Grouping> {
        let mut grouping = Grouping { keys: Vec::new(), sets: vec![Vec::new()], items };
        for group in &select.groups {
            let sets = self.group(group, &mut grouping.keys)?;
            grouping.sets = product(&grouping.sets, &sets)?;
        }
        for set in &mut grouping.sets {
            set.sort_unstable();
            set.dedup();
        }
        if select.has_distinct_groups {
            let mut seen = std::collections::BTreeSet::new();
            grouping.sets.retain(|set| seen.insert(set.clone()));
        }
        Ok(grouping)
    }

    /// The grouping sets that one item of GROUP BY stands for.
    fn group(&mut self, group: &Group, keys: &mut Vec<(ColumnId, Expr)>) -> Result<Sets> {
        let mut units = |units: &[Vec<Expr>]| {
            units.iter().map(|unit| self.group_keys(unit, keys)).collect::<Result<Sets>>()
        };
        match group {
            Group::Keys(unit) => units(std::slice::from_ref(unit)),
            Group::Rollup(all) => {
                let units = units(all)?;
                Ok((0..=units.len()).rev().map(|count| units[..count].concat()).collect())
            }
            Group::Cube(all) => {
                let mut sets = vec![Vec::new()];
                for unit in units(all)? {
                    sets = product(&sets, &vec![unit, Vec::new()])?;
                }
                Ok(sets)
            }
            Group::Sets(groups) => {
                let mut sets = Sets::new();
                for group in groups {
                    sets.extend(self.group(group, keys)?);
                }
                Ok(sets)
            }
        }
    }

    /// The places of some expressions in `keys`, which gains those that are new.
    fn group_keys(
        &mut self,
        unit: &[Expr],
        keys: &mut Vec<(ColumnId, Expr)>,
    ) -> Result<Vec<usize>> {
        let mut places = Vec::new();
        for key in self.exprs(unit)? {
            let place = keys.iter().position(|(_, known)| *known == key).unwrap_or(keys.len());
            if place == keys.len() {
                keys.push((self.new_column(), key));
            }
            places.push(place);
        }
        Ok(places)
    }

    /// Puts the aggregation over `input`, and makes the expressions that come after it read its
    /// columns.
    pub(super) fn aggregate<'e>(
        &mut self,
        mut input: Plan,
        mut grouping: Grouping,
        calls: &mut Calls,
        later: impl Iterator<Item = &'e mut Expr>,
    ) -> Result<Plan> {
        // A set-returning call in a key has to run before the grouping.
        let key_columns: ColumnSet =
            grouping.keys.iter().flat_map(|(_, key)| key.columns()).collect();
        let in_keys = calls.sets.extract_if(.., |(id, _)| key_columns.contains(id)).collect();
        input = apply_sets(input, in_keys);

        let ungrouped = input.provided();
        for expr in later {
            self.regroup(expr, &mut grouping, &ungrouped)?;
        }
        for window in &mut calls.windows {
            for expr in window.exprs_mut() {
                self.regroup(expr, &mut grouping, &ungrouped)?;
            }
        }
        for (_, call) in &mut calls.sets {
            self.regroup(call, &mut grouping, &ungrouped)?;
        }
        // The arguments before WITHIN GROUP are computed once for each group.
        for (_, call) in &mut calls.aggregates {
            let count = call.direct_count();
            for direct in &mut call.call.args[..count] {
                self.regroup(direct, &mut grouping, &ungrouped)?;
            }
        }

        let mut set_number = None;
        let mut masks = Vec::new();
        for (id, operands) in &calls.groupings {
            let number = *set_number.get_or_insert_with(|| self.new_column());
            masks.push((*id, grouping.mask(operands, number)?));
        }
        let calls = std::mem::take(&mut calls.aggregates);
        let aggregate = Aggregate {
            keys: grouping.keys,
            sets: grouping.sets,
            set_number,
            calls,
            is_sorted: false,
        };
        Ok(Node::Aggregate(Box::new(aggregate)).over([input]).computing(masks))
    }

    /// Makes an expression read the keys' columns in place of the `ungrouped` ones.
    fn regroup(
        &mut self,
        expr: &mut Expr,
        grouping: &mut Grouping,
        ungrouped: &ColumnSet,
    ) -> Result<()> {
        grouping.replace_keys(expr);
        for &id in expr.columns().intersection(ungrouped) {
            // A subquery passes on the columns of its own items, which come before it.
            let found = self.scope.items[grouping.items.clone()].iter().rev().find_map(|item| {
                let column =
                    item.columns.iter().find(|column| column.expr.as_column() == Some(id))?;
                Some((item, column.clone()))
            });
            let Some((item, column)) = found else {
                bail!(
                    GROUPING_ERROR,
                    "a whole row must appear in the GROUP BY clause or be used in an aggregate \
                     function"
                );
            };
            let key = match grouping.keys.iter().find(|(_, key)| key.op == Op::Column(id)) {
                Some((key, _)) => *key,
                // A column that a grouped primary key determines becomes one more key.
                None => {
                    let Some(primary_key) = self.determining_key(item, grouping) else {
                        bail!(
                            GROUPING_ERROR,
                            "column \"{}.{}\" must appear in the GROUP BY clause or be used in an \
                             aggregate function",
                            item.name,
                            column.name
                        );
                    };
                    if !self.relied_keys.contains(&primary_key) {
                        self.relied_keys.push(primary_key);
                    }
                    let key = self.new_column();
                    for set in &mut grouping.sets {
                        set.push(grouping.keys.len());
                    }
                    grouping.keys.push((key, column.expr.clone()));
                    key
                }
            };
            expr.substitute(&|used| {
                (used == id).then(|| Expr::column(key, column.expr.ty, column.expr.typmod))
            });
        }
        Ok(())
    }

    /// The item's table and its primary key, if that is in every grouping set and so settles all
    /// its other columns.
    fn determining_key(&self, item: &Item, grouping: &Grouping) -> Option<(Oid, Oid)> {
        let table = item.relation.as_ref()?;
        let index = table.primary_index()?;
        for position in self.catalog().find_relation(index)?.index()?.plain_columns()? {
            let column = item.columns.iter().find(|column| column.position() == Some(position))?;
            let is_column = |&key: &usize| grouping.keys[key].1 == column.expr;
            if !grouping.sets.iter().all(|set| set.iter().any(is_column)) {
                return None;
            }
        }
        Some((table.oid, table.key_of(index)?.oid))
    }
}

impl Grouping {
    /// Replaces each part that is a key with that key's column.
    fn replace_keys(&self, expr: &mut Expr) {
        match self.keys.iter().find(|(_, key)| key == expr && key.as_constant().is_none()) {
            Some((id, _)) => *expr = Expr::column(*id, expr.ty, expr.typmod),
            None => {
                for arg in &mut expr.args {
                    self.replace_keys(arg);
                }
            }
        }
    }

    /// The value of `GROUPING(operands)`: a look-up by the number of the row's set.
    fn mask(&self, operands: &[Expr], set_number: ColumnId) -> Result<Expr> {
        let positions: Option<Vec<usize>> = operands
            .iter()
            .map(|operand| self.keys.iter().position(|(_, key)| key == operand))
            .collect();
        let Some(positions) = positions else {
            bail!(
                GROUPING_ERROR,
                "arguments to GROUPING must be grouping expressions of the associated query level"
            )
        };
        let masks = self.sets.iter().map(|set| {
            positions
                .iter()
                .fold(0, |mask, position| mask << 1 | i64::from(!set.contains(position)))
                .into()
        });
        let ty = Type::INT4.array().expect("it has an array type");
        let table = Expr::constant(Array::list(Type::INT4, masks.collect()), ty);
        Ok(Expr::new(
            Op::Subscript { slice_bounds: None },
            vec![table, Expr::column(set_number, Type::INT4, NO_TYPMOD)],
            Type::INT4,
        ))
    }
}
