//! GROUP BY, grouping sets, and the rule that a grouped query uses only what is grouped or aggregated.

use super::scope::SourceColumn;
use super::{Binder, Clause};
use crate::catalog::{Aggregate, ColumnId, ColumnSet, ConstraintKind, Derived, Expr, Group, Node, Op, Plan};
use crate::error::{Result, bail, error};
use crate::sql::ast::{self, ExprKind, GroupItem};
use crate::types::{NO_MODIFIER, Type};

const MAX_GROUPING_SETS: usize = 4096;

type Sets = Vec<Vec<usize>>;

pub struct Grouping {
    keys: Vec<(ColumnId, Expr)>,
    sets: Sets,
}

fn product(left: &Sets, right: &Sets) -> Result<Sets> {
    if left.len() * right.len() > MAX_GROUPING_SETS {
        bail!(STATEMENT_TOO_COMPLEX, "too many grouping sets present (maximum {MAX_GROUPING_SETS})");
    }
    Ok(left.iter().flat_map(|left| right.iter().map(move |right| [&left[..], right].concat())).collect())
}

impl Binder<'_> {
    pub(super) fn grouping(&mut self, operands: &[ast::Expr]) -> Result<Expr> {
        let clause = self.level().clause;
        if !clause.allows_aggregates || operands.len() > 31 {
            bail!(GROUPING_ERROR, "grouping operations are not allowed in {}", clause.name);
        }
        let (operands, id) = (self.list(operands)?, self.new_column());
        self.record_derived(id, || Derived::Grouping(operands.clone()));
        self.level().groupings.push((id, operands));
        Ok(Expr::column(id, Type::INT4, NO_MODIFIER))
    }

    pub(super) fn group_by(
        &mut self,
        items: &[GroupItem],
        is_distinct: bool,
        targets: &mut [SourceColumn],
    ) -> Result<Grouping> {
        let mut grouping = Grouping { keys: Vec::new(), sets: vec![Vec::new()] };
        for item in items {
            let sets = self.group_item(item, targets, &mut grouping.keys)?;
            grouping.sets = product(&grouping.sets, &sets)?;
            if self.recording.is_some() {
                let group = self.outline_group(item, targets, &mut grouping.keys.clone())?;
                self.record(|block| block.groups.push(group));
            }
        }
        for set in &mut grouping.sets {
            set.sort_unstable();
            set.dedup();
        }
        let mut seen = std::collections::BTreeSet::new();
        grouping.sets.retain(|set| !is_distinct || seen.insert(set.clone()));
        Ok(grouping)
    }

    fn group_item(
        &mut self,
        item: &GroupItem,
        targets: &mut [SourceColumn],
        keys: &mut Vec<(ColumnId, Expr)>,
    ) -> Result<Sets> {
        let mut units = |exprs: &[ast::Expr]| {
            exprs.iter().map(|expr| self.group_keys(expr, targets, keys)).collect::<Result<Sets>>()
        };
        match item {
            GroupItem::Empty => Ok(vec![Vec::new()]),
            GroupItem::Expr(expr) => units(std::slice::from_ref(expr)),
            GroupItem::Rollup(exprs) => {
                units(exprs).map(|units| (0..=units.len()).rev().map(|count| units[..count].concat()).collect())
            }
            GroupItem::Cube(exprs) => units(exprs)?
                .into_iter()
                .try_fold(vec![Vec::new()], |sets, unit| product(&sets, &vec![unit, Vec::new()])),
            GroupItem::Sets(items) => {
                Ok(items.iter().map(|item| self.group_item(item, targets, keys)).collect::<Result<Vec<_>>>()?.concat())
            }
        }
    }

    fn outline_group(
        &mut self,
        item: &GroupItem,
        targets: &mut [SourceColumn],
        keys: &mut Vec<(ColumnId, Expr)>,
    ) -> Result<Group> {
        let units = |exprs: &[ast::Expr]| exprs.iter().cloned().map(GroupItem::Expr).collect();
        let (keyword, items) = match item {
            GroupItem::Empty => return Ok(Group::Keys(Vec::new())),
            GroupItem::Expr(expr) => {
                return Ok(Group::Keys(
                    self.group_keys(expr, targets, keys)?.into_iter().map(|place| keys[place].1.clone()).collect(),
                ));
            }
            GroupItem::Rollup(exprs) => ("ROLLUP", units(exprs)),
            GroupItem::Cube(exprs) => ("CUBE", units(exprs)),
            GroupItem::Sets(items) => ("GROUPING SETS ", items.clone()),
        };
        Ok(Group::List(
            keyword.into(),
            items.iter().map(|item| self.outline_group(item, targets, keys)).collect::<Result<_>>()?,
        ))
    }

    /// The positions in `keys` of an expression, or of each in `(a, b)`.
    fn group_keys(
        &mut self,
        expr: &ast::Expr,
        targets: &mut [SourceColumn],
        keys: &mut Vec<(ColumnId, Expr)>,
    ) -> Result<Vec<usize>> {
        let position = match &expr.kind {
            ExprKind::Row { fields, explicit: false } => {
                return Ok(fields
                    .iter()
                    .map(|field| self.group_keys(field, targets, keys))
                    .collect::<Result<Sets>>()?
                    .concat());
            }
            // Unlike in ORDER BY, an input column wins over an output of the same name.
            ExprKind::Column(parts) if parts.len() == 1 && self.own_column(&parts[0])?.is_some() => None,
            _ => self.target_position(expr, targets, "GROUP BY")?,
        };
        let key = match position {
            Some(position) => targets[position].expr.clone(),
            None => self.expr_in(expr, Clause::plain("GROUP BY"))?,
        };
        let (key, level) = (self.ordered(key, "equality")?, self.level());
        let used = key.columns();
        if level.aggregates.iter().any(|(id, _)| used.contains(id)) {
            return Err(error!(GROUPING_ERROR, "aggregate functions are not allowed in GROUP BY").at(expr.offset));
        }
        if level.windows.iter().flat_map(|window| &window.calls).any(|(id, _)| used.contains(id)) {
            return Err(error!(WINDOWING_ERROR, "window functions are not allowed in GROUP BY").at(expr.offset));
        }
        if keys.iter().all(|(_, known)| *known != key) {
            keys.push((self.new_column(), key.clone()));
        }
        Ok(keys.iter().position(|(_, known)| *known == key).into_iter().collect())
    }

    /// Puts the aggregation over `input`, and makes the expressions that come after it read its columns.
    pub(super) fn aggregate<'e>(
        &mut self,
        mut input: Plan,
        mut grouping: Grouping,
        later: impl Iterator<Item = &'e mut Expr>,
    ) -> Result<Plan> {
        let key_columns: ColumnSet = grouping.keys.iter().flat_map(|(_, key)| key.columns()).collect();
        let early_sets = self.level().sets.extract_if(.., |(id, _)| key_columns.contains(id)).collect();
        input = super::select::apply_sets(input, early_sets);
        let (ungrouped, mut windows, mut sets) =
            (input.provided(), std::mem::take(&mut self.level().windows), std::mem::take(&mut self.level().sets));
        for expr in later {
            self.regroup(expr, &mut grouping, &ungrouped)?;
        }
        for window in &mut windows {
            let mut node = Node::Window(Box::new(window.clone()));
            node.exprs_mut().into_iter().try_for_each(|expr| self.regroup(expr, &mut grouping, &ungrouped))?;
            if let Node::Window(regrouped) = node {
                *window = *regrouped;
            }
        }
        sets.iter_mut().try_for_each(|(_, call)| self.regroup(call, &mut grouping, &ungrouped))?;
        (self.level().windows, self.level().sets) = (windows, sets);

        // The arguments before WITHIN GROUP are computed once for each group.
        let mut calls = std::mem::take(&mut self.level().aggregates);
        for (_, call) in &mut calls {
            let count = call.direct_count();
            call.call.args[..count]
                .iter_mut()
                .try_for_each(|direct| self.regroup(direct, &mut grouping, &ungrouped))?;
        }
        let groupings = std::mem::take(&mut self.level().groupings);
        let set_number = (!groupings.is_empty()).then(|| self.new_column());
        let masks = groupings
            .into_iter()
            .zip(set_number.into_iter().cycle())
            .map(|((id, operands), number)| Ok((id, grouping.mask(&operands, number)?)))
            .collect::<Result<_>>()?;
        let aggregate = Aggregate { keys: grouping.keys, sets: grouping.sets, set_number, calls, is_sorted: false };
        Ok(Node::Aggregate(Box::new(aggregate)).over([input]).computing(masks))
    }

    fn regroup(&mut self, expr: &mut Expr, grouping: &mut Grouping, ungrouped: &ColumnSet) -> Result<()> {
        grouping.replace_keys(expr);
        for id in expr.columns().intersection(ungrouped) {
            let sources = self.level().sources.iter().filter(|source| source.name.is_some());
            let found = sources
                .flat_map(|source| source.columns.iter().map(move |column| (source, column)))
                .find(|(_, column)| column.expr.as_column() == Some(*id));
            let Some((source, column)) = found.map(|(source, column)| (source.clone(), column.clone())) else {
                bail!(
                    GROUPING_ERROR,
                    "a whole row must appear in the GROUP BY clause or be used in an aggregate function"
                );
            };
            let is_key = |key: &&(ColumnId, Expr)| key.1.op == Op::Column(*id);
            if grouping.keys.iter().all(|key| !is_key(&key)) {
                if !self.is_determined(&source, grouping) {
                    let table = source.name.unwrap_or_default();
                    bail!(
                        GROUPING_ERROR,
                        "column \"{table}.{}\" must appear in the GROUP BY clause or be used in an aggregate function",
                        column.name
                    );
                }
                if let Some((recording, table)) = self.recording.as_mut().zip(source.relation) {
                    let key = table
                        .constraints
                        .iter()
                        .find(|own| matches!(own.kind, ConstraintKind::Key { is_primary: true, .. }));
                    recording.outline.relied_keys.extend(key.map(|key| (table.oid, key.oid)));
                }
                grouping.sets.iter_mut().for_each(|set| set.push(grouping.keys.len()));
                grouping.keys.push((self.new_column(), column.expr.clone()));
            }
            let key = grouping.keys.iter().find(is_key).map(|(key, _)| Expr { op: Op::Column(*key), ..column.expr });
            expr.substitute(&|used| key.clone().filter(|_| used == *id));
        }
        Ok(())
    }

    /// Whether a table's primary key is in every grouping set, which settles all its other columns.
    fn is_determined(&self, source: &super::Source, grouping: &Grouping) -> bool {
        let primary = source.relation.as_ref().and_then(|table| {
            self.session.search_path().catalog.find_relation(table.primary_index()?)?.index()?.plain_columns()
        });
        let is_grouped = |position: &usize| {
            let column = source.columns.iter().find(|column| column.origin.is_some_and(|origin| origin.1 == *position));
            grouping
                .sets
                .iter()
                .all(|set| set.iter().any(|&key| Some(&grouping.keys[key].1) == column.map(|column| &column.expr)))
        };
        primary.is_some_and(|positions| positions.iter().all(is_grouped))
    }
}

impl Grouping {
    fn replace_keys(&self, expr: &mut Expr) {
        match self.keys.iter().find(|(_, key)| key == expr && key.as_constant().is_none()) {
            Some((id, _)) => *expr = Expr::column(*id, expr.ty, expr.modifier),
            None => expr.args.iter_mut().for_each(|arg| self.replace_keys(arg)),
        }
    }

    /// The value of `GROUPING(operands)`: a look-up by the number of the row's set.
    fn mask(&self, operands: &[Expr], set_number: ColumnId) -> Result<Expr> {
        let positions: Option<Vec<usize>> =
            operands.iter().map(|operand| self.keys.iter().position(|(_, key)| key == operand)).collect();
        let Some(positions) = positions else {
            bail!(GROUPING_ERROR, "arguments to GROUPING must be grouping expressions of the associated query level")
        };
        let masks = self.sets.iter().map(|set| {
            positions.iter().fold(0, |mask, position| mask << 1 | i64::from(!set.contains(position))).into()
        });
        let table = Expr::constant(
            crate::types::Array::list(Type::INT4, masks.collect()),
            super::overload::array_of(Type::INT4)?,
        );
        Ok(Expr::new(
            Op::Subscript { slice_bounds: None },
            vec![table, Expr::column(set_number, Type::INT4, NO_MODIFIER)],
            Type::INT4,
        ))
    }
}
