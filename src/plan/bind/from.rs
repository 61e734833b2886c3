//! The FROM clause: tables, views, subqueries, functions and joins.

use std::sync::Arc;

use super::outline::targets_of;
use super::scope::{Source, SourceColumn};
use super::{Binder, Clause, column_name};
use crate::catalog::*;
use crate::error::{Result, bail, error};
use crate::sql::ast::{self, ExprKind, FromItem, JoinCondition};
use crate::txn::LockMode;
use crate::types::{Field, Oid, Type};

impl Binder<'_> {
    /// Joins the items to `first`, and adds them to the scope.
    pub(super) fn sources(&mut self, first: Option<Plan>, items: &[FromItem]) -> Result<Plan> {
        let mut joined = first;
        for item in items {
            let right = self.source(item)?;
            joined = Some(match joined {
                Some(left) => Plan::join(JoinKind::Inner, left, right, Vec::new()),
                None => right,
            });
        }
        Ok(joined.unwrap_or_else(Plan::unit))
    }

    /// The last source that it adds has all its columns.
    pub(super) fn source(&mut self, item: &FromItem) -> Result<Plan> {
        self.count_source()?;
        let (plan, mut source, kind, alias) = match item {
            FromItem::Table { name, alias } => {
                let (plan, source) = self
                    .table(name, alias.as_ref().map_or(&name.name, |alias| &alias.name))
                    .map_err(|error| error.at(name.offset))?;
                let kind = source.relation.as_ref().map_or_else(
                    || ItemKind::Common(name.name.clone()),
                    |table| ItemKind::Table { oid: table.oid, is_only: name.is_only },
                );
                (plan, source, kind, alias.as_ref())
            }
            FromItem::Subquery { lateral, query, alias } => {
                let hidden = if *lateral { 0 } else { self.level().sources.len() };
                let Query { plan, columns, .. } = self
                    .within(Clause::plain("FROM"), |binder| binder.hiding(0..hidden, |binder| binder.query(query)))?;
                let source = Source { columns: columns.iter().map(SourceColumn::from).collect(), ..Source::default() };
                (plan, source, ItemKind::Subquery { is_lateral: *lateral, block: self.last_block() }, Some(alias))
            }
            FromItem::Functions { functions, with_ordinality, alias } => {
                let (plan, source) = self.functions(functions, *with_ordinality, alias.as_ref())?;
                let Node::Functions { calls, .. } = &plan.node else { unreachable!("it was just made") };
                let defined = |call: &TableCall| {
                    call.spread.clone().filter(|_| {
                        call.call
                            .args
                            .last()
                            .is_some_and(|last| matches!((&last.op, last.spelling), (Op::Row(_), Spelling::Omitted)))
                    })
                };
                let calls = calls
                    .iter()
                    .filter(|_| self.recording.is_some())
                    .map(|call| (call.call.clone(), defined(call).unwrap_or_default()))
                    .collect();
                (plan, source, ItemKind::Functions { calls, has_ordinality: *with_ordinality }, alias.as_ref())
            }
            FromItem::Join(join) => {
                let (plan, source, kind) = self.join(join)?;
                (plan, source, kind, join.alias.as_ref())
            }
        };
        alias.map(|alias| source.rename(alias)).transpose()?;
        self.record_item(kind, &source, alias);
        source.row_ids = super::locking::row_ids(&plan);
        self.add_source(source).map(|()| plan)
    }

    fn table(&mut self, name: &ast::QualifiedName, alias: &Name) -> Result<(Plan, Source)> {
        if name.schema.is_none()
            && let Some((plan, columns)) = self.common_scan(&name.name)?
        {
            return Ok((plan, Source { name: Some(name.name.clone()), columns, ..Source::default() }));
        }
        if name.schema.is_none()
            && let Some(table) = self.transition_table(&name.name)?
        {
            return Ok(table);
        }
        let relation = self.open(name, LockMode::AccessShare)?;
        if matches!(relation.kind, RelationKind::Index(_) | RelationKind::Composite) {
            bail!(WRONG_OBJECT_TYPE, "cannot read {} \"{}\"", relation.kind_name(), relation.name);
        }
        let (scan, source) = self.scan(&relation, alias, !name.is_only);
        let mut plan = Node::Scan(Box::new(scan)).over([]);
        self.need(self.checker(), relation.oid, Privileges::SELECT, &[]);
        if self.recording.is_none() && relation.is_view() {
            self.expand_views(&mut plan, &mut Vec::new())?;
        } else {
            self.note_lockable(relation.oid, &plan);
            self.secure_scan(&mut plan, &relation)?;
        }
        Ok((plan, source))
    }

    pub(super) fn scan(&mut self, relation: &Arc<Relation>, alias: &Name, inherits: bool) -> (Scan, Source) {
        let mut columns: Vec<_> = relation.live_columns().map(|(position, _)| (position, self.new_column())).collect();
        let mut source = Source::of_relation(relation, alias.clone(), columns.iter().copied());
        if relation.is_stored() || matches!(relation.kind, RelationKind::System { is_view: false }) {
            columns.extend((TABLE_OID..).zip(*source.system.insert([(); 4].map(|()| self.new_column()))));
        }
        let row_id = columns.pop_if(|_| relation.is_stored()).map(|(_, id)| id);
        (Scan { relation: relation.oid, alias: alias.clone(), inherits, columns, row_id, index: None }, source)
    }

    /// A view's query, with ids of its own in this statement.
    pub fn definition_of(&mut self, view: &Query) -> Query {
        self.column_count += view.column_count;
        view.shifted(self.column_count - view.column_count)
    }

    /// Locks what a plan scans, and replaces scans of views with their definitions. `open` lists the views being expanded.
    pub fn expand_views(&mut self, plan: &mut Plan, open: &mut Vec<Oid>) -> Result<()> {
        let mut outcome = Ok(());
        plan.rewrite_nodes(&mut |plan| {
            if outcome.is_ok() {
                outcome = self.expand_view(plan, open);
            }
        });
        outcome
    }

    /// For the stored plan of a view, which reads `reads`.
    pub fn expand_definition(
        &mut self,
        plan: &mut Plan,
        reads: &[(Oid, Vec<usize>)],
        open: &mut Vec<Oid>,
    ) -> Result<()> {
        self.need_reads(reads);
        let mut locked = Vec::new();
        plan.visit_nodes(&mut |node| {
            if let Node::LockRows { marks, .. } = node {
                locked.extend(marks.iter().map(|mark| mark.table))
            }
        });
        locked.into_iter().for_each(|table| self.need(self.checker(), table, Privileges::UPDATE, &[]));
        self.expand_views(plan, open)
    }

    pub(super) fn expand_in(&mut self, expr: &mut Expr, open: &mut Vec<Oid>) -> Result<()> {
        let mut holder = Node::Filter(vec![expr.take()]).over([]);
        self.expand_views(&mut holder, open).map(|()| *expr = holder.node.exprs_mut()[0].take())
    }

    fn expand_view(&mut self, plan: &mut Plan, open: &mut Vec<Oid>) -> Result<()> {
        let Node::Scan(scan) = &plan.node else { return Ok(()) };
        self.count_source()?;
        let relation = self.session.open_oid(scan.relation, LockMode::AccessShare)?;
        self.locks.push((relation.oid, LockMode::AccessShare));
        let RelationKind::View(view) = &relation.kind else {
            self.note_lockable(relation.oid, plan);
            return self.secure_scan(plan, &relation);
        };
        if open.contains(&relation.oid) {
            bail!(INVALID_OBJECT_DEFINITION, "infinite recursion detected in rules for relation \"{}\"", relation.name);
        }
        let Query { plan: mut definition, columns, .. } = self.definition_of(view);
        open.push(relation.oid);
        self.inside_view(&relation, |binder| binder.expand_definition(&mut definition, &view.reads, open))?;
        open.pop();
        if relation.is_barrier() {
            definition = definition.behind_barrier();
        }
        self.note_lockable(relation.oid, &definition);
        let copy = |&(position, id): &(usize, ColumnId)| (id, columns[position].expr());
        *plan = definition.computing(scan.columns.iter().map(copy).collect());
        Ok(())
    }

    fn functions(
        &mut self,
        functions: &[ast::TableFunction],
        with_ordinality: bool,
        alias: Option<&ast::Alias>,
    ) -> Result<(Plan, Source)> {
        let mut source = Source { name: column_name(&functions[0].call), ..Source::default() };
        let mut calls = Vec::new();
        for function in functions.iter().flat_map(split_unnest) {
            let mut call = self.table_call(&function.call)?;
            let spread = self
                .spread_fields(&call, &function.column_definitions)
                .map_err(|error| error.at(function.call.offset))?;
            // The function learns from a last argument what columns are wanted of it.
            if let (Op::Call(_), Some(fields), [_, ..]) = (&call.op, &spread, &function.column_definitions[..]) {
                call.args.push(
                    Expr::new(
                        Op::Row(fields.as_slice().into()),
                        fields.iter().map(|field| Expr::null(field.ty)).collect(),
                        Type::RECORD,
                    )
                    .spelled(Spelling::Omitted),
                );
            }
            let own_name = if let Op::Call(callee) = &call.op {
                callee.columns.first().map(|column| column.name.clone())
            } else {
                None
            };
            let is_alone = functions.len() == 1 && split_unnest(&functions[0]).len() == 1;
            let name = own_name
                .or(alias.filter(|_| is_alone).map(|alias| alias.name.clone()))
                .or_else(|| column_name(&function.call));
            source.row_type = Some(call.ty.base()).filter(|ty| is_alone && !with_ordinality && ty.is_record());
            source.is_scalar = is_alone && spread.is_none() && !with_ordinality;
            let fields = spread.clone().unwrap_or_else(|| {
                vec![Field { name: name.unwrap_or_default(), ty: call.ty, modifier: call.modifier }]
            });
            calls.push(TableCall {
                call,
                columns: fields.into_iter().map(|field| self.add_column(&mut source, field)).collect(),
                spread,
            });
        }
        let ordinality = with_ordinality.then(|| self.add_column(&mut source, Field::new("ordinality", Type::INT8)));
        Ok((Node::Functions { calls, ordinality }.over([Plan::unit()]), source))
    }

    pub(super) fn add_column(&mut self, source: &mut Source, Field { name, ty, modifier }: Field) -> ColumnId {
        let id = self.new_column();
        source.columns.push(SourceColumn { name, expr: Expr::column(id, ty, modifier), origin: None });
        id
    }

    fn table_call(&mut self, call: &ast::Expr) -> Result<Expr> {
        let bound = self.expr_in(call, Clause { allows_sets: true, ..Clause::plain("functions in FROM") })?;
        match &mut std::mem::take(&mut self.level().sets)[..] {
            [] => self.resolve_unknown(bound),
            [(id, set)] if bound.as_column() == Some(*id) => Ok(set.take()),
            _ => bail!(FEATURE_NOT_SUPPORTED, "set-returning functions must appear at top level of FROM"),
        }
    }

    fn spread_fields(
        &mut self,
        call: &Expr,
        definitions: &[(ast::Located, ast::TypeName)],
    ) -> Result<Option<Vec<Field>>> {
        match (call.ty.is_record().then(|| self.row_fields(call)), definitions) {
            (None, []) => Ok(None),
            (Some(Ok(fields)), []) => Ok(Some(fields.to_vec())),
            (Some(Err(_)), []) => {
                bail!(SYNTAX_ERROR, "a column definition list is required for functions returning \"record\"")
            }
            (Some(Err(_)), _) => {
                let field = |(name, ty): &(ast::Located, ast::TypeName)| {
                    self.resolve_type(ty).map(|(ty, modifier)| Field { name: name.name.clone(), ty, modifier })
                };
                definitions.iter().map(field).collect::<Result<_>>().map(Some)
            }
            _ => bail!(SYNTAX_ERROR, "a column definition list is only allowed for functions returning \"record\""),
        }
    }

    fn join(&mut self, join: &ast::Join) -> Result<(Plan, Source, ItemKind)> {
        let ast::Join { kind, left, right, condition, alias } = join;
        let first = self.level().sources.len();
        let outer_rival = self.level().first_rival;
        self.level().first_rival = if alias.is_some() { first } else { outer_rival };
        let mut left = self.source(left)?;
        let middle = self.level().sources.len();
        let mut right = self.source(right)?;
        let end = self.level().sources.len();
        let (fills_left, fills_right) = (
            matches!(kind, ast::JoinKind::Right | ast::JoinKind::Full),
            matches!(kind, ast::JoinKind::Left | ast::JoinKind::Full),
        );
        if fills_left && !right.free_columns().is_disjoint(&left.provided()) {
            bail!(INVALID_COLUMN_REFERENCE, "the combining JOIN type must be INNER or LEFT for a LATERAL reference");
        }

        let [mut left_columns, mut right_columns] =
            [middle, end].map(|end| self.level().sources[end - 1].columns.clone());
        let shared: Vec<Name> = match condition {
            JoinCondition::Natural => left_columns
                .iter()
                .map(|column| column.name.clone())
                .filter(|name| right_columns.iter().any(|other| other.name == *name))
                .collect(),
            JoinCondition::Using { columns, .. } => columns.clone(),
            JoinCondition::Cross | JoinCondition::On(_) => Vec::new(),
        };
        let (mut on, mut columns) = (Vec::new(), Vec::<SourceColumn>::new());
        for name in &shared {
            if columns.iter().any(|column| column.name == *name) {
                bail!(DUPLICATE_COLUMN, "column name \"{name}\" appears more than once in USING clause");
            }
            let (left, right) =
                (take_shared(&mut left_columns, name, "left")?, take_shared(&mut right_columns, name, "right")?);
            self.note_read(&left);
            self.note_read(&right);
            let (mut pair, ty) = self.unify(vec![left.expr.clone(), right.expr.clone()], "JOIN/USING")?;
            on.push(self.operator("=", vec![left.expr, right.expr])?);
            columns.push(match kind {
                ast::JoinKind::Full => SourceColumn { expr: Expr::new(Op::Coalesce, pair, ty), origin: None, ..left },
                ast::JoinKind::Right => SourceColumn { expr: pair[1].take(), ..right },
                _ => SourceColumn { expr: pair[0].take(), ..left },
            });
        }
        if let JoinCondition::On(condition) = condition {
            on.push(self.hiding(0..first, |binder| binder.condition(condition, Clause::plain("JOIN/ON")))?);
        }

        for (plan, sources, is_filled) in
            [(&mut left, first..middle, fills_left), (&mut right, middle..end, fills_right)]
        {
            let presence = is_filled.then(|| self.new_column());
            *plan =
                plan.take().computing(presence.map(|id| (id, Expr::constant(true, Type::BOOL))).into_iter().collect());
            for source in &mut self.level().sources[sources] {
                (source.needs_qualifier, source.presence) = (true, source.presence.or(presence));
            }
        }
        if let JoinCondition::Using { alias: Some(name), .. } = condition {
            self.add_source(Source {
                name: Some(name.clone()),
                columns: columns.clone(),
                needs_qualifier: true,
                ..Source::default()
            })?;
        }
        if alias.is_some() {
            self.level().sources.truncate(first);
        }
        self.level().first_rival = outer_rival;
        let outlined = ItemKind::Join {
            kind: *kind,
            sides: Vec::new(),
            on: on.iter().filter(|_| self.recording.is_some()).cloned().collect(),
            using: targets_of(&columns),
        };
        let plan = match kind {
            ast::JoinKind::Inner => Plan::join(JoinKind::Inner, left, right, on),
            ast::JoinKind::Left => Plan::join(JoinKind::Left, left, right, on),
            ast::JoinKind::Right => Plan::join(JoinKind::Left, right, left, on),
            ast::JoinKind::Full => Plan::join(JoinKind::Full, left, right, on),
        };
        Ok((plan, Source { columns: [columns, left_columns, right_columns].concat(), ..Source::default() }, outlined))
    }
}

fn take_shared(columns: &mut Vec<SourceColumn>, name: &str, side: &str) -> Result<SourceColumn> {
    match <[_; 1]>::try_from(columns.extract_if(.., |column| column.name == name).collect::<Vec<_>>()) {
        Ok([only]) => Ok(only),
        Err(none) if none.is_empty() => {
            Err(error!(UNDEFINED_COLUMN, "column \"{name}\" specified in USING clause does not exist in {side} table"))
        }
        Err(_) => Err(error!(AMBIGUOUS_COLUMN, "common column name \"{name}\" appears more than once in {side} table")),
    }
}

/// In FROM, `unnest(a, b)` means `ROWS FROM (unnest(a), unnest(b))`.
fn split_unnest(function: &ast::TableFunction) -> Vec<ast::TableFunction> {
    match &function.call.kind {
        ExprKind::Function(call) if call.name.name == "unnest" && call.arguments.len() > 1 => {
            let single = |argument: &ast::Expr| {
                ExprKind::Function(Box::new(ast::FunctionCall {
                    arguments: vec![argument.clone()],
                    ..(**call).clone()
                }))
            };
            call.arguments
                .iter()
                .map(|argument| ast::TableFunction {
                    call: ast::Expr { kind: single(argument), offset: function.call.offset },
                    ..function.clone()
                })
                .collect()
        }
        _ => vec![function.clone()],
    }
}
