//! The FROM clause: tables, views, subqueries, functions and joins.

use std::sync::Arc;

use super::scope::Source;
use super::{Binder, Clause, column_name};
use crate::catalog::resolved::*;
use crate::catalog::{Expr, Name, Op, Relation, RelationKind, Spelling};
use crate::error::{Result, bail, error};
use crate::sql::ast::{self, ExprKind, JoinCondition};
use crate::txn::LockMode;
use crate::types::{Field, Type};

fn rename(item: &mut FromItem, alias: &ast::Alias) -> Result<()> {
    let (available, given) = (item.columns.len(), alias.columns.len());
    if given > available {
        bail!(
            INVALID_COLUMN_REFERENCE,
            "table \"{}\" has {available} columns available but {given} columns specified",
            alias.name
        );
    }
    (item.alias, item.alias_count) = (Some(alias.name.clone()), given);
    item.columns
        .iter_mut()
        .zip(&alias.columns)
        .for_each(|(column, name)| column.name = name.clone());
    Ok(())
}

impl Binder<'_> {
    /// Also adds them to the scope.
    pub(super) fn items(&mut self, items: &[ast::FromItem]) -> Result<Vec<FromItem>> {
        items.iter().map(|item| self.item(item)).collect()
    }

    pub(super) fn item(&mut self, item: &ast::FromItem) -> Result<FromItem> {
        self.count_source()?;
        let (mut own_name, mut relation) = (None, None);
        let (mut item, alias) = match item {
            ast::FromItem::Table { name, alias } => {
                let item;
                (item, relation) = self.table(name).map_err(|error| error.at(name.offset))?;
                own_name = Some(name.name.clone());
                (item, alias.as_ref())
            }
            ast::FromItem::Subquery { lateral, query, alias } => {
                let hidden = if *lateral { 0 } else { self.level().sources.len() };
                let query = self.within(Clause::plain("FROM"), |binder| {
                    binder.hiding(0..hidden, |binder| binder.query(query))
                })?;
                let columns = self.copies(&query.targets);
                (
                    self.new_item(
                        ItemKind::Subquery { is_lateral: *lateral, query: Box::new(query) },
                        columns,
                    ),
                    Some(alias),
                )
            }
            ast::FromItem::Functions { functions, with_ordinality, alias } => {
                (self.functions(functions, *with_ordinality, alias.as_ref())?, alias.as_ref())
            }
            ast::FromItem::Join(join) => (self.join(join)?, join.alias.as_ref()),
        };
        if let Some(alias) = alias {
            rename(&mut item, alias)?;
        }
        self.add_source(Source::of_item(
            &item,
            item.alias.clone().or(own_name),
            relation.as_ref(),
        ))?;
        Ok(item)
    }

    fn new_item(&mut self, kind: ItemKind, columns: Vec<Output>) -> FromItem {
        let columns = columns
            .into_iter()
            .map(|Output { name, expr }| ItemColumn { name, expr, position: None })
            .collect();
        FromItem { id: self.new_column(), kind, alias: None, alias_count: 0, columns }
    }

    /// A new column for each result of a query.
    pub(super) fn copies(&mut self, results: &[Output]) -> Vec<Output> {
        results
            .iter()
            .map(|own| self.merged_column(own.name.clone(), std::slice::from_ref(&own.expr)))
            .collect()
    }

    pub(super) fn new_output(&mut self, Field { name, ty, typmod }: Field) -> Output {
        Output { name, expr: Expr::column(self.new_column(), ty, typmod) }
    }

    fn table(&mut self, name: &ast::QualifiedName) -> Result<(FromItem, Option<Arc<Relation>>)> {
        if name.schema.is_none() {
            if let Some((id, columns)) = self.common_table(&name.name)? {
                return Ok((self.new_item(ItemKind::Cte(id), columns), None));
            }
            if let Some(call) = self.transition_table(&name.name)? {
                let fields = self.row_fields(&call)?.to_vec();
                let columns = fields.iter().map(|field| self.new_output(field.clone())).collect();
                let calls = vec![TableFunction {
                    call,
                    width: fields.len(),
                    result: FunctionResult::Record(fields),
                }];
                let item =
                    self.new_item(ItemKind::Functions { calls, has_ordinality: false }, columns);
                return Ok((FromItem { alias: Some(name.name.clone()), ..item }, None));
            }
        }
        let relation = self.session.open_relation(name, LockMode::AccessShare)?;
        if matches!(relation.kind, RelationKind::Index(_) | RelationKind::Composite) {
            bail!(WRONG_OBJECT_TYPE, "cannot read {} \"{}\"", relation.kind_name(), relation.name);
        }
        Ok((self.relation_item(&relation, name.is_only), Some(relation)))
    }

    pub(super) fn relation_item(&mut self, relation: &Relation, is_only: bool) -> FromItem {
        let mut columns = Vec::with_capacity(relation.columns.len());
        for (position, column) in relation.live_columns() {
            let Output { name, expr } = self.new_output(column.field.clone());
            columns.push(ItemColumn { name, expr, position: Some(position) });
        }
        let system_count = if relation.has_system_columns() { SYSTEM_COLUMNS.len() } else { 0 };
        let system = (0..system_count).map(|_| self.new_column()).collect();
        FromItem {
            columns,
            ..self.new_item(ItemKind::Table { oid: relation.oid, is_only, system }, Vec::new())
        }
    }

    fn functions(
        &mut self,
        functions: &[ast::TableFunction],
        has_ordinality: bool,
        alias: Option<&ast::Alias>,
    ) -> Result<FromItem> {
        let all: Vec<ast::TableFunction> = functions.iter().flat_map(split_unnest).collect();
        let (mut calls, mut columns, mut positions) = (Vec::new(), Vec::new(), Vec::new());
        for function in &all {
            let mut call = self.table_call(&function.call)?;
            let spread = self
                .spread_fields(&call, &function.column_definitions)
                .map_err(|error| error.at(function.call.offset))?;
            let composite = self.session.search_path().catalog.relation_of_type(call.ty).cloned();
            let (fields, result) = match (spread, composite) {
                (None, _) => {
                    let own_name = call
                        .callee()
                        .and_then(|callee| callee.columns.first())
                        .map(|own| own.name.clone());
                    let name = own_name
                        .or(alias.filter(|_| all.len() == 1).map(|alias| alias.name.clone()))
                        .or_else(|| column_name(&function.call));
                    let field =
                        Field { name: name.unwrap_or_default(), ty: call.ty, typmod: call.typmod };
                    (vec![field], FunctionResult::Scalar)
                }
                (Some(fields), Some(relation)) => {
                    positions.resize(columns.len(), None);
                    positions.extend(relation.live_columns().map(|(position, _)| Some(position)));
                    (fields, FunctionResult::Composite)
                }
                (Some(fields), None) if function.column_definitions.is_empty() => {
                    (fields.clone(), FunctionResult::Record(fields))
                }
                (Some(fields), None) => {
                    // The function learns from a last argument what columns are wanted of it.
                    if matches!(call.op, Op::Call(_)) {
                        let nulls = fields.iter().map(|field| Expr::null(field.ty)).collect();
                        let wanted =
                            Expr::new(Op::Row(fields.as_slice().into()), nulls, Type::RECORD);
                        call.args.push(wanted.spelled(Spelling::Omitted));
                    }
                    (fields.clone(), FunctionResult::Defined(fields))
                }
            };
            calls.push(TableFunction { call, result, width: fields.len() });
            columns.extend(fields.into_iter().map(|field| self.new_output(field)));
        }
        if has_ordinality {
            columns.push(self.new_output(Field::new("ordinality", Type::INT8)));
        }
        let mut item = self.new_item(ItemKind::Functions { calls, has_ordinality }, columns);
        item.columns
            .iter_mut()
            .zip(positions)
            .for_each(|(column, position)| column.position = position);
        Ok(FromItem { alias: column_name(&functions[0].call), ..item })
    }

    fn table_call(&mut self, call: &ast::Expr) -> Result<Expr> {
        let earlier = std::mem::take(&mut self.level().derived);
        let bound =
            self.expr_in(call, Clause { allows_sets: true, ..Clause::plain("functions in FROM") })?;
        match &mut std::mem::replace(&mut self.level().derived, earlier)[..] {
            [] => self.resolve_unknown(bound),
            [(id, Derived::Set(set))] if bound.as_column() == Some(*id) => Ok(set.take()),
            _ => bail!(
                FEATURE_NOT_SUPPORTED,
                "set-returning functions must appear at top level of FROM"
            ),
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
                bail!(
                    SYNTAX_ERROR,
                    "a column definition list is required for functions returning \"record\""
                )
            }
            (Some(Err(_)), _) => {
                let field = |(name, ty): &(ast::Located, ast::TypeName)| {
                    self.resolve_type(ty).map(|(ty, typmod)| Field {
                        name: name.name.clone(),
                        ty,
                        typmod,
                    })
                };
                definitions.iter().map(field).collect::<Result<_>>().map(Some)
            }
            _ => bail!(
                SYNTAX_ERROR,
                "a column definition list is only allowed for functions returning \"record\""
            ),
        }
    }

    fn join(&mut self, join: &ast::Join) -> Result<FromItem> {
        let ast::Join { kind, left, right, condition, alias } = join;
        let first = self.level().sources.len();
        let outer_rival = self.level().first_rival;
        self.level().first_rival = if alias.is_some() { first } else { outer_rival };
        let sides = [self.item(left)?, self.item(right)?];
        let [mut left_columns, mut right_columns] = sides
            .each_ref()
            .map(|side| side.columns.iter().map(ItemColumn::output).collect::<Vec<_>>());
        let shared: Vec<Name> = match condition {
            JoinCondition::Natural => left_columns
                .iter()
                .map(|column| column.name.clone())
                .filter(|name| right_columns.iter().any(|other| other.name == *name))
                .collect(),
            JoinCondition::Using { columns, .. } => columns.clone(),
            JoinCondition::Cross | JoinCondition::On(_) => Vec::new(),
        };
        let (mut on, mut columns) = (Vec::new(), Vec::<Output>::new());
        for name in &shared {
            if columns.iter().any(|column| column.name == *name) {
                bail!(
                    DUPLICATE_COLUMN,
                    "column name \"{name}\" appears more than once in USING clause"
                );
            }
            let (left, right) = (
                take_shared(&mut left_columns, name, "left")?,
                take_shared(&mut right_columns, name, "right")?,
            );
            let (mut pair, ty) =
                self.unify(vec![left.expr.clone(), right.expr.clone()], "JOIN/USING")?;
            on.push(self.operator("=", vec![left.expr, right.expr])?);
            let expr = match kind {
                JoinKind::Full => Expr::new(Op::Coalesce, pair, ty),
                JoinKind::Right => pair[1].take(),
                JoinKind::Inner | JoinKind::Left => pair[0].take(),
            };
            columns.push(Output { name: name.clone(), expr });
        }
        if let JoinCondition::On(condition) = condition {
            on.push(self.hiding(0..first, |binder| {
                binder.condition(condition, Clause::plain("JOIN/ON"))
            })?);
        }

        self.level().sources[first..].iter_mut().for_each(|source| source.needs_qualifier = true);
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
        let [left, right] = sides;
        let join = Join { kind: *kind, left, right, on, using: shared };
        Ok(self.new_item(
            ItemKind::Join(Box::new(join)),
            [columns, left_columns, right_columns].concat(),
        ))
    }
}

fn take_shared(columns: &mut Vec<Output>, name: &str, side: &str) -> Result<Output> {
    match <[_; 1]>::try_from(
        columns.extract_if(.., |column| column.name == name).collect::<Vec<_>>(),
    ) {
        Ok([only]) => Ok(only),
        Err(none) if none.is_empty() => Err(error!(
            UNDEFINED_COLUMN,
            "column \"{name}\" specified in USING clause does not exist in {side} table"
        )),
        Err(_) => Err(error!(
            AMBIGUOUS_COLUMN,
            "common column name \"{name}\" appears more than once in {side} table"
        )),
    }
}

/// In FROM, `unnest(a, b)` means `ROWS FROM (unnest(a), unnest(b))`, and never a function that a
/// user has defined.
fn split_unnest(function: &ast::TableFunction) -> Vec<ast::TableFunction> {
    match &function.call.kind {
        ExprKind::Function(call)
            if call.name.name == "unnest"
                && call.arguments.len() > 1
                && call.name.schema.as_ref().is_none_or(|schema| schema == "pg_catalog") =>
        {
            let single = |argument: &ast::Expr| {
                ExprKind::Function(Box::new(ast::FunctionCall {
                    name: ast::QualifiedName::builtin("unnest", call.name.offset),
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
