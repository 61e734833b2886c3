//! The FROM clause: tables, views, subqueries, functions and joins.

use std::ops::Range;
use std::sync::Arc;

use super::locking::row_ids;
use super::query::ids;
use super::scope::{Item, Output, scanned_columns};
use super::{Rewriter, Unprojected};
use crate::catalog::resolved::{self, FromItem, FunctionResult, ItemColumn, ItemKind, Join};
use crate::catalog::{CTID, Definition, Expr, Name, Privileges, Relation, RelationKind, TABLE_OID};
use crate::error::{Result, bail};
use crate::plan::{JoinKind, Node, Plan, Query, ResultColumn, Scan, TableCall};
use crate::runtime::check_stack_depth;
use crate::txn::LockMode;
use crate::types::{Field, Type};

impl Rewriter<'_> {
    /// Joins the items to `first`, and adds them to the scope.
    pub(super) fn items(&mut self, first: Option<Plan>, items: &[FromItem]) -> Result<Plan> {
        let mut joined = first;
        for item in items {
            let right = self.item(item)?;
            joined = Some(match joined {
                Some(left) => Plan::join(JoinKind::Inner, left, right, Vec::new()),
                None => right,
            });
        }
        Ok(joined.unwrap_or_else(Plan::unit))
    }

    pub(super) fn item(&mut self, item: &FromItem) -> Result<Plan> {
        check_stack_depth()?;
        let Unprojected { plan, outputs: mut columns } = match &item.kind {
            ItemKind::Table { oid, is_only, system: _ } => {
                let relation = self.open(*oid, LockMode::AccessShare)?;
                return self.relation(item, &relation, !is_only);
            }
            ItemKind::Cte(id) => self.cte_scan(*id, &item.columns)?,
            ItemKind::Subquery { query, is_lateral: _ } => {
                let inner = self.query(query)?;
                let Query { plan, columns, .. } = self.project(inner);
                Unprojected { plan, outputs: columns.into_iter().map(Output::from).collect() }
            }
            ItemKind::Functions { has_ordinality, calls: _ } => {
                return self.functions(item, *has_ordinality);
            }
            ItemKind::Join(join) => return self.join(item, join),
        };

        for (column, declared) in columns.iter_mut().zip(&item.columns) {
            column.name = declared.name.clone();
        }
        let name = match (&item.alias, &plan.node) {
            (None, Node::CteScan { name, .. }) => name.clone(),
            (alias, _) => alias.clone().unwrap_or_default(),
        };
        let row_ids = row_ids(&plan);
        self.scope.declare(item, Item { name, columns, row_ids, ..Item::default() });
        Ok(plan)
    }

    fn relation(
        &mut self,
        item: &FromItem,
        relation: &Arc<Relation>,
        inherits: bool,
    ) -> Result<Plan> {
        self.need(self.effective_user(), relation.oid, Privileges::SELECT, &[]);
        let Unprojected { plan, outputs: columns } = match &relation.kind {
            RelationKind::View(definition) if !self.only_checks => {
                self.view(relation, definition)?
            }
            _ => {
                let scan =
                    self.scan(relation, item.alias.as_ref().unwrap_or(&relation.name), inherits);
                let outputs = scanned_columns(relation, &scan);
                Unprojected { plan: self.secured_scan(scan, relation)?, outputs }
            }
        };
        let row_ids = row_ids(&plan);
        self.note_lockable(relation.oid, &row_ids);
        let entry = Item { is_guarded: true, columns, row_ids, ..Item::default() };
        self.scope.declare_relation(item, relation, entry);
        Ok(plan)
    }

    /// A scan of all columns. The optimizer drops those that nothing reads.
    pub(super) fn scan(&mut self, relation: &Relation, alias: &Name, inherits: bool) -> Scan {
        let mut columns: Vec<_> =
            relation.live_columns().map(|(position, _)| (position, self.new_column())).collect();
        if relation.has_system_columns() {
            columns.extend((TABLE_OID..=CTID).map(|position| (position, self.new_column())));
        }
        // The `ctid` of a stored table is its row id.
        let row_id = if relation.is_stored() { columns.pop().map(|(_, id)| id) } else { None };
        Scan {
            relation: relation.oid,
            alias: alias.clone(),
            inherits,
            columns,
            row_id,
            index: None,
        }
    }

    /// The rows of a view, with one column of the plan for each of its own.
    pub(super) fn view(&mut self, view: &Relation, definition: &Definition) -> Result<Unprojected> {
        let inner = self.inside_view(view, |rewriter| {
            rewriter.within(definition, |rewriter| rewriter.query(&definition.query))
        })?;
        let Query { plan, columns, .. } = self.project(inner);
        let output = |(position, column): (usize, ResultColumn)| Output {
            name: view.columns[position].field.name.clone(),
            expr: column.expr(),
            origin: Some((view.oid, position)),
        };
        let outputs = columns.into_iter().enumerate().map(output).collect();
        let plan = if view.is_barrier() { plan.behind_barrier() } else { plan };
        Ok(Unprojected { plan, outputs })
    }

    fn functions(&mut self, item: &FromItem, has_ordinality: bool) -> Result<Plan> {
        let mut calls = Vec::new();
        let mut columns = Vec::<Output>::new();
        // For each column that the item was bound with, its place in `columns`.
        let mut places = Vec::new();
        for (function, declared) in item.functions() {
            let call = self.expr(&function.call)?;
            let first = columns.len();
            let spread = match &function.result {
                // The type may have gained and lost columns since.
                FunctionResult::Composite => {
                    let relation = self.catalog().relation_of_type(call.ty).cloned();
                    let live: Vec<_> =
                        relation.iter().flat_map(|relation| relation.live_columns()).collect();
                    for ItemColumn { position, .. } in declared {
                        let place = live.iter().position(|(now, _)| Some(*now) == *position);
                        places.push(place.map(|place| first + place));
                    }
                    let fields: Vec<Field> =
                        live.iter().map(|(_, column)| column.field.clone()).collect();
                    columns.extend(fields.iter().map(|field| self.new_output(field.clone())));
                    Some(fields)
                }
                result => {
                    columns.extend(
                        declared.iter().map(|column| self.new_output(column.output().field())),
                    );
                    places.extend((first..columns.len()).map(Some));
                    match result {
                        FunctionResult::Record(fields) | FunctionResult::Defined(fields) => {
                            Some(fields.clone())
                        }
                        _ => None,
                    }
                }
            };
            calls.push(TableCall { call, columns: ids(&columns[first..]), spread });
        }

        let mut ordinality = None;
        if has_ordinality {
            places.push(Some(columns.len()));
            columns.push(self.new_output(Field::new("", Type::INT8)));
            ordinality = columns[columns.len() - 1].expr.as_column();
        }
        // The whole row of a named type has the names that the type gives it, and any other has
        // those of the item.
        if has_ordinality || calls.len() > 1 {
            for (declared, place) in item.columns.iter().zip(&places) {
                if let Some(place) = *place {
                    columns[place].name = declared.name.clone();
                }
            }
        }
        let name = item.alias.clone().unwrap_or_default();
        self.scope.declare_at(item, Item { name, columns, ..Item::default() }, places.into_iter());
        Ok(Node::Functions { calls, ordinality }.over([Plan::unit()]))
    }

    pub(super) fn new_output(&mut self, Field { name, ty, typmod }: Field) -> Output {
        Output { name, expr: Expr::column(self.new_column(), ty, typmod), origin: None }
    }

    /// Adds a column by which the given items can tell their own rows from those that an outer join
    /// fills with nulls.
    fn mark_presence(&mut self, plan: Plan, items: Range<usize>) -> Plan {
        let presence = self.new_column();
        for item in &mut self.scope.items[items] {
            item.presence.get_or_insert(presence);
        }
        plan.computing(vec![(presence, Expr::constant(true, Type::BOOL))])
    }

    fn join(&mut self, item: &FromItem, join: &Join) -> Result<Plan> {
        let first = self.scope.items.len();
        let mut left = self.item(&join.left)?;
        let middle = self.scope.items.len();
        let mut right = self.item(&join.right)?;
        let end = self.scope.items.len();

        let is_left_nullable =
            matches!(join.kind, resolved::JoinKind::Right | resolved::JoinKind::Full);
        let is_right_nullable =
            matches!(join.kind, resolved::JoinKind::Left | resolved::JoinKind::Full);
        if is_left_nullable && !right.free_columns().is_disjoint(&left.provided()) {
            bail!(
                INVALID_COLUMN_REFERENCE,
                "the combining JOIN type must be INNER or LEFT for a LATERAL reference"
            );
        }
        let on = self.exprs(&join.on)?;
        if is_left_nullable {
            left = self.mark_presence(left, first..middle);
        }
        if is_right_nullable {
            right = self.mark_presence(right, middle..end);
        }

        let plan = match join.kind {
            resolved::JoinKind::Inner => Plan::join(JoinKind::Inner, left, right, on),
            resolved::JoinKind::Left => Plan::join(JoinKind::Left, left, right, on),
            resolved::JoinKind::Right => Plan::join(JoinKind::Left, right, left, on),
            resolved::JoinKind::Full => Plan::join(JoinKind::Full, left, right, on),
        };
        // Without an alias, nothing can name the join itself.
        if item.alias.is_some() {
            let joined = Some(item.columns.iter().map(ItemColumn::output).collect());
            self.scope.declare(item, Item { joined, row_ids: row_ids(&plan), ..Item::default() });
        }
        Ok(plan)
    }
}
