//! What a statement writes: a table, the table under a view, or a view that has triggers.

use std::sync::Arc;

use super::Binder;
use super::scope::{Source, SourceColumn};
use super::security::Layer;
use crate::catalog::*;
use crate::error::{Error, Result, bail, check_stack_depth, error};
use crate::sql::ast;
use crate::txn::LockMode;
use crate::types::{NO_MODIFIER, Type};

pub struct Target {
    /// The relation that the statement names, which `source` and `positions` describe.
    pub named: Arc<Relation>,
    pub source: Source,
    positions: Vec<Option<usize>>,
    pub table: Arc<Relation>,
    pub scan: Scan,
    /// The rows that the statement can see.
    pub rows: Plan,
    /// By position in `table`.
    pub defaults: Vec<Option<Expr>>,
    /// The table comes first.
    pub layers: Vec<Layer>,
    checks: Vec<RowCheck>,
}

impl Target {
    pub fn modify(&self, actions: Vec<Action>, recheck: Vec<Recheck>) -> Modify {
        let old_row = self
            .scan
            .columns
            .iter()
            .filter(|_| actions[0].is_matched)
            .map(|&(position, id)| Expr { op: Op::Column(id), ..self.table.column_expr(position) });
        let instead_of = self.table.is_view().then(|| old_row.collect());
        Modify {
            checks: self.checks.clone(),
            instead_of,
            ..Modify::new(self.scan.mark(LockStrength::NoKeyUpdate, LockWait::Block), actions, recheck)
        }
    }

    /// The position in `table` of a column of the named relation.
    pub fn position(&self, name: &str) -> Result<usize> {
        self.positions[self.named.column_named(name)?].ok_or_else(|| {
            error!(FEATURE_NOT_SUPPORTED, "cannot write column \"{name}\" of view \"{}\"", self.named.name)
        })
    }

    pub fn default(&self, position: usize) -> Expr {
        self.defaults[position].clone().unwrap_or_else(|| Expr::null(self.table.columns[position].field.ty))
    }
}

impl Binder<'_> {
    /// `event` is `None` for MERGE.
    pub(super) fn target(
        &mut self,
        ast::TargetTable { name, alias }: &ast::TargetTable,
        event: Option<TriggerEvent>,
    ) -> Result<Target> {
        let relation = self.open(name, LockMode::RowExclusive)?;
        if relation.is_view() || relation.has_row_security {
            self.referenced.get_or_insert_default();
        }
        if event.is_none() && !relation.is_table() {
            bail!(FEATURE_NOT_SUPPORTED, "cannot execute MERGE on relation \"{}\"", relation.name);
        }
        self.target_of(
            relation,
            alias.as_ref().unwrap_or(&name.name),
            !name.is_only,
            event.unwrap_or(TriggerEvent::Update),
            false,
        )
    }

    /// `is_checked` says that a view above has CASCADED CHECK OPTION.
    fn target_of(
        &mut self,
        named: Arc<Relation>,
        alias: &Name,
        inherits: bool,
        event: TriggerEvent,
        is_checked: bool,
    ) -> Result<Target> {
        match &named.kind {
            RelationKind::Table { .. } => {}
            RelationKind::View(_) if named.has_trigger(TriggerTiming::InsteadOf, event) => {}
            RelationKind::View(query) => return self.through_view(&named, query, alias, event, is_checked),
            RelationKind::System { .. } => {
                self.session.search_path().catalog.require(self.checker(), named.oid, Privileges::UPDATE)?;
                return Err(Error::unsupported("writing to a system catalog"));
            }
            _ => bail!(WRONG_OBJECT_TYPE, "cannot change {} \"{}\"", named.kind_name(), named.name),
        }
        let (mut scan, source) = self.scan(&named, alias, inherits);
        let mut rows = Node::Scan(Box::new(scan.clone())).over([]);
        if named.is_view() {
            self.expand_views(&mut rows, &mut Vec::new())?;
            rows = rows.computing(vec![(*scan.row_id.insert(self.new_column()), Expr::constant(0, Type::TID))]);
        }
        let defaults = named
            .columns
            .iter()
            .map(|column| self.session.search_path().catalog.default_of(column).filter(|_| !column.is_dropped))
            .collect();
        let positions: Vec<_> = (0..named.columns.len()).map(Some).collect();
        Ok(Target {
            layers: vec![Layer {
                user: self.checker(),
                relation: named.clone(),
                positions: positions.clone(),
                reads: None,
            }],
            positions,
            table: named.clone(),
            named,
            source,
            scan,
            rows,
            defaults,
            checks: Vec::new(),
        })
    }

    fn through_view(
        &mut self,
        view: &Arc<Relation>,
        query: &Query,
        alias: &Name,
        event: TriggerEvent,
        is_checked: bool,
    ) -> Result<Target> {
        check_stack_depth()?;
        self.count_source()?;
        let definition = self.definition_of(query).projection();
        let is_writable = |projection: &Projection| {
            event == TriggerEvent::Delete || (0..view.columns.len()).any(|column| projection.position(column).is_some())
        };
        let Some(mut projection) = definition.filter(is_writable) else {
            let verb = ["insert into", "delete from", "update"][event as usize];
            return Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot {verb} view \"{}\"", view.name)
                .hint(format!("To enable it, provide an INSTEAD OF {} trigger.", event.word())));
        };
        let below = self.session.open_oid(projection.scan.relation, LockMode::RowExclusive)?;
        self.locks.push((below.oid, LockMode::RowExclusive));
        let option = view.option("check_option");
        let inner = self.inside_view(view, |binder| {
            binder.target_of(below, alias, projection.scan.inherits, event, is_checked || option == Some("cascaded"))
        })?;
        let positions: Vec<_> =
            (0..view.columns.len()).map(|column| inner.positions[projection.position(column)?]).collect();
        let scanned = |id: ColumnId| match projection.scan.columns.iter().find(|(_, own)| *own == id) {
            Some(&(position, _)) if position < TABLE_OID => inner
                .source
                .columns
                .iter()
                .find(|column| column.origin == Some((inner.named.oid, position)))
                .map(|column| column.expr.clone()),
            Some((position, _)) => inner
                .scan
                .columns
                .iter()
                .find(|(own, _)| own == position)
                .map(|(_, id)| Expr::column(*id, Type::OID, NO_MODIFIER)),
            None => inner
                .scan
                .row_id
                .filter(|_| projection.scan.row_id == Some(id))
                .map(|id| Expr::column(id, Type::TID, NO_MODIFIER)),
        };
        for expr in projection.columns.iter_mut().chain(&mut projection.conditions) {
            let mut reads = Vec::new();
            Node::Filter(vec![expr.clone()]).over([]).visit_nodes(&mut |node| reads.extend(node.read()));
            self.inside_view(view, |binder| {
                binder.need_reads(&reads);
                binder.expand_in(expr, &mut vec![view.oid])
            })?;
            expr.substitute(&scanned);
        }
        let Target { mut defaults, mut checks, mut layers, rows, .. } = inner;
        layers.last_mut().into_iter().for_each(|below| {
            below.reads = Some(projection.scan.columns.iter().map(|(position, _)| *position).collect())
        });
        layers.push(Layer { user: self.checker(), relation: view.clone(), positions: positions.clone(), reads: None });
        let rows = rows.filtered(projection.conditions.clone());
        for (column, position) in view.columns.iter().zip(&positions).filter(|(column, _)| column.default.is_some()) {
            position.iter().for_each(|&position| defaults[position] = column.default.clone());
        }
        checks.extend(projection.conditions.iter().filter(|_| is_checked || option.is_some()).map(|condition| {
            RowCheck { stage: Stage::InView, name: Some(view.name.clone()), condition: condition.clone() }
        }));
        let column = |(position, expr): (usize, Expr)| SourceColumn {
            name: view.columns[position].field.name.clone(),
            expr,
            origin: Some((view.oid, position)),
        };
        let source = Source {
            name: Some(alias.clone()),
            relation: Some(view.clone()),
            columns: projection.columns.into_iter().enumerate().map(column).collect(),
            ..Source::default()
        };
        Ok(Target {
            named: view.clone(),
            source,
            positions,
            rows: if view.is_barrier() { rows.behind_barrier() } else { rows },
            layers,
            defaults,
            checks,
            ..inner
        })
    }

    /// The test that a row of the target is the one that a cursor stands on.
    pub(super) fn current_of(&mut self, target: &Target, cursor: &Name) -> Result<Vec<Expr>> {
        if target.named.is_view() {
            bail!(FEATURE_NOT_SUPPORTED, "WHERE CURRENT OF on a view is not implemented");
        }
        let cursor = self
            .variable(std::slice::from_ref(cursor))?
            .unwrap_or_else(|| Expr::constant(cursor.clone(), Type::REFCURSOR));
        let parts = [
            ("hyrax_cursor_tid", target.scan.row_id, Type::TID),
            ("hyrax_cursor_oid", target.scan.member(), Type::OID),
        ];
        let test = |(function, id, ty): (&'static str, Option<ColumnId>, Type)| {
            let wanted = self.builtin(function, vec![cursor.clone(), Expr::constant(target.table.oid, Type::OID)])?;
            self.operator("=", vec![Expr::column(id.expect("a table has system columns"), ty, NO_MODIFIER), wanted])
        };
        parts.into_iter().map(test).collect()
    }
}
