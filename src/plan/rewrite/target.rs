//! What a statement writes: a table, the table under a view, or a view that has triggers.

use std::sync::Arc;

use super::privileges::Layer;
use super::scope::{Item, Output, scanned_columns};
use super::{Rewriter, Unprojected};
use crate::catalog::resolved::{FromItem, ItemKind, Projection};
use crate::catalog::{
    ColumnId, Definition, Expr, Name, Op, Privileges, Relation, RelationKind, TriggerEvent,
    TriggerTiming,
};
use crate::error::{Error, Result, bail, error};
use crate::plan::{
    Action, LockStrength, LockWait, Modify, Node, Plan, Recheck, RowCheck, Scan, Stage,
};
use crate::txn::LockMode;
use crate::types::{NO_TYPMOD, Type};

pub struct Target {
    /// The relation that the statement names, which `columns` and `positions` describe.
    pub named: Arc<Relation>,
    pub columns: Vec<Output>,
    /// For each of its columns, the position in `table`.
    positions: Vec<Option<usize>>,
    /// The id of the statement's item for it.
    pub item: ColumnId,
    /// The relation that is written: `named`, or what lies under its views.
    pub table: Arc<Relation>,
    pub scan: Scan,
    /// The rows that the statement can see.
    pub rows: Plan,
    /// By position in `table`.
    pub defaults: Vec<Option<Expr>>,
    /// The relations that the write goes through, from `table` up to `named`.
    pub layers: Vec<Layer>,
    /// The conditions of views WITH CHECK OPTION.
    checks: Vec<RowCheck>,
    /// ON CONFLICT finds its row without `rows`, so it has to test that the views show that row.
    pub conflict_checks: Vec<RowCheck>,
}

/// What holds for all the relations that a write goes through.
#[derive(Clone, Copy)]
struct Request<'a> {
    item: ColumnId,
    alias: &'a Name,
    event: TriggerEvent,
    /// Whether a view above has CASCADED CHECK OPTION.
    is_checked: bool,
}

impl Target {
    pub fn modify(&self, actions: Vec<Action>, recheck: Vec<Recheck>) -> Modify {
        let mut instead_of = None;
        if self.table.is_view() {
            let columns = if actions[0].is_matched { &self.scan.columns[..] } else { &[] };
            let old_value = |&(position, id): &(usize, ColumnId)| Expr {
                op: Op::Column(id),
                ..self.table.column_expr(position)
            };
            instead_of = Some(columns.iter().map(old_value).collect());
        }
        let mark = self.scan.mark(LockStrength::NoKeyUpdate, LockWait::Block);
        Modify { checks: self.checks.clone(), instead_of, ..Modify::new(mark, actions, recheck) }
    }

    /// The position in `table` of a column of the named relation.
    pub fn position(&self, named: usize) -> Result<usize> {
        self.positions[named].ok_or_else(|| {
            let column = &self.named.columns[named].field.name;
            let relation = &self.named.name;
            error!(FEATURE_NOT_SUPPORTED, "cannot write column \"{column}\" of view \"{relation}\"")
        })
    }

    /// The value that a column of the named relation has before the write.
    pub fn old(&self, named: usize) -> Expr {
        let column = self.columns.iter().find(|column| column.position() == Some(named));
        column.expect("a column that can be written is there").expr.clone()
    }

    pub fn default(&self, position: usize) -> Expr {
        self.defaults[position]
            .clone()
            .unwrap_or_else(|| Expr::null(self.table.columns[position].field.ty))
    }
}

impl Rewriter<'_> {
    /// Opens what a statement writes, and adds it to the scope.
    pub(super) fn target(&mut self, item: &FromItem, event: TriggerEvent) -> Result<Target> {
        let ItemKind::Table { oid, is_only, .. } = item.kind else {
            unreachable!("only a relation is written")
        };
        let named = self.open(oid, LockMode::RowExclusive)?;
        let alias = item.alias.as_ref().unwrap_or(&named.name);
        let request = Request { item: item.id, alias, event, is_checked: false };
        let target = self.target_of(&named, !is_only, request)?;
        let columns = target.columns.clone();
        let entry = Item { is_guarded: true, columns, ..Item::default() };
        self.scope.declare_relation(item, &named, entry);
        Ok(target)
    }

    fn target_of(
        &mut self,
        named: &Arc<Relation>,
        inherits: bool,
        request: Request<'_>,
    ) -> Result<Target> {
        match &named.kind {
            RelationKind::Table { .. } => {}
            RelationKind::View(_)
                if self.only_checks
                    || named.has_trigger(TriggerTiming::InsteadOf, request.event) => {}
            RelationKind::View(definition) => return self.through_view(named, definition, request),
            RelationKind::System { .. } => {
                self.catalog().require(self.effective_user(), named.oid, Privileges::UPDATE)?;
                return Err(Error::unsupported("writing to a system catalog"));
            }
            _ => bail!(WRONG_OBJECT_TYPE, "cannot change {} \"{}\"", named.kind_name(), named.name),
        }

        let mut scan = self.scan(named, request.alias, inherits);
        let columns = scanned_columns(named, &scan);
        let mut rows = Node::Scan(Box::new(scan.clone())).over([]);
        // The triggers of a view get its own rows, which have no ids.
        if let RelationKind::View(definition) = &named.kind {
            let row_id = *scan.row_id.insert(self.new_column());
            if !self.only_checks {
                let Unprojected { plan, outputs } = self.view(named, definition)?;
                let pairs = scan.columns.iter().zip(outputs);
                rows = plan.computing(pairs.map(|(&(_, id), output)| (id, output.expr)).collect());
            }
            rows = rows.computing(vec![(row_id, Expr::constant(0, Type::TID))]);
        }

        let mut defaults = Vec::new();
        let mut positions = Vec::new();
        for (position, column) in named.columns.iter().enumerate() {
            defaults.push(if column.is_dropped { None } else { self.catalog().default_of(column) });
            positions.push((!column.is_dropped).then_some(position));
        }
        Ok(Target {
            layers: vec![Layer {
                user: self.effective_user(),
                relation: named.clone(),
                positions: positions.clone(),
                reads: None,
            }],
            named: named.clone(),
            columns,
            positions,
            item: request.item,
            table: named.clone(),
            scan,
            rows,
            defaults,
            checks: Vec::new(),
            conflict_checks: Vec::new(),
        })
    }

    /// The target for a view that is simple enough for its writes to go to the relation below it.
    fn through_view(
        &mut self,
        view: &Arc<Relation>,
        definition: &Definition,
        request: Request<'_>,
    ) -> Result<Target> {
        let event = request.event;
        let is_writable = |projection: &Projection<'_>| {
            event == TriggerEvent::Delete || projection.has_own_column()
        };
        let Some(projection) = definition.projection().filter(is_writable) else {
            let verb = match event {
                TriggerEvent::Insert => "insert into",
                TriggerEvent::Delete => "delete from",
                _ => "update",
            };
            return Err(error!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "cannot {verb} view \"{}\"", view.name
            )
            .hint(format!("To enable it, provide an INSTEAD OF {} trigger.", event.word())));
        };
        let option = view.option("check_option");
        let below =
            Request { is_checked: request.is_checked || option == Some("cascaded"), ..request };
        let (mut target, condition) = self.inside_view(view, |rewriter| {
            rewriter.within(definition, |rewriter| rewriter.below_view(&projection, below))
        })?;

        for (position, output) in target.columns.iter_mut().enumerate() {
            output.name = view.columns[position].field.name.clone();
            output.origin = Some((view.oid, position));
        }
        for (column, position) in view.columns.iter().zip(&target.positions) {
            if let (Some(default), Some(position)) = (&column.default, position) {
                target.defaults[*position] = Some(default.clone());
            }
        }

        if let Some(condition) = condition {
            let check = |stage| RowCheck {
                stage,
                name: Some(view.name.clone()),
                condition: condition.clone(),
            };
            if request.is_checked || option.is_some() {
                target.checks.push(check(Stage::InView));
            }
            target.conflict_checks.push(check(Stage::Conflicting));
            target.rows = target.rows.filtered(vec![condition]);
        }
        if view.is_barrier() {
            target.rows = target.rows.behind_barrier();
        }

        let positions = target.positions.clone();
        target.layers.push(Layer {
            user: self.effective_user(),
            relation: view.clone(),
            positions,
            reads: None,
        });
        Ok(Target { named: view.clone(), ..target })
    }

    /// The target below a view, but with the view's columns, and the view's condition on its rows.
    fn below_view(
        &mut self,
        projection: &Projection<'_>,
        request: Request<'_>,
    ) -> Result<(Target, Option<Expr>)> {
        let below = self.open(projection.relation, LockMode::RowExclusive)?;
        let mut target = self.target_of(&below, !projection.is_only, request)?;
        let columns = std::mem::take(&mut target.columns);
        self.scope.declare_relation(projection.item, &below, Item { columns, ..Item::default() });
        target.columns = self.outputs(projection.targets)?;
        let condition = self.exprs(projection.filter)?.pop();
        target.positions = (0..target.columns.len())
            .map(|place| target.positions[projection.position(place)?])
            .collect();
        let layer = target.layers.last_mut().expect("a target has a layer");
        layer.reads = Some(self.scope.item(projection.item.id).read.iter().copied().collect());
        Ok((target, condition))
    }

    /// The test that a row of the target is the one that a cursor stands on.
    pub(super) fn current_of(&mut self, target: &Target, cursor: &Expr) -> Result<Vec<Expr>> {
        let cursor = self.expr(cursor)?;
        let parts = [
            ("hyrax_cursor_tid", target.scan.row_id, Type::TID),
            ("hyrax_cursor_oid", target.scan.member(), Type::OID),
        ];
        let mut binder = self.binder();
        let mut tests = Vec::new();
        for (function, id, ty) in parts {
            let table = Expr::constant(target.table.oid, Type::OID);
            let wanted = binder.builtin(function, vec![cursor.clone(), table])?;
            let column = Expr::column(id.expect("a table has system columns"), ty, NO_TYPMOD);
            tests.push(binder.operator("=", vec![column, wanted])?);
        }
        Ok(tests)
    }
}
