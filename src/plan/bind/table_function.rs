//! Functions in a FROM clause, and the columns that their results are spread over.

use super::{Binder, Clause, column_name};
use crate::catalog::resolved::{Derived, FromItem, FunctionResult, ItemKind, TableFunction};
use crate::catalog::{Expr, Name, Op, Spelling};
use crate::error::{Result, bail};
use crate::sql::ast::{self, ExprKind};
use crate::types::{Field, Type};

/// In FROM, `unnest(a, b)` means `ROWS FROM (unnest(a), unnest(b))`, and never a function that a
/// user has defined.
fn split_unnest(function: &ast::TableFunction) -> Vec<ast::TableFunction> {
    let ExprKind::Function(call) = &function.call.kind else { return vec![function.clone()] };
    let is_unnest = call.name.name == "unnest"
        && call.name.schema.as_ref().is_none_or(|schema| schema == "pg_catalog");
    if !is_unnest || call.arguments.len() <= 1 {
        return vec![function.clone()];
    }

    let single = |argument: &ast::Expr| {
        let kind = ExprKind::Function(Box::new(ast::FunctionCall {
            name: ast::QualifiedName::builtin("unnest", call.name.offset),
            arguments: vec![argument.clone()],
            ..(**call).clone()
        }));
        let call = ast::Expr { kind, offset: function.call.offset };
        ast::TableFunction { call, ..function.clone() }
    };
    call.arguments.iter().map(single).collect()
}

/// The one column of a function that returns no record. It is named after the function's OUT
/// parameter, or else the item's alias, or else the function.
fn scalar_field(call: &Expr, written: &ast::Expr, alias: Option<&ast::Alias>) -> Field {
    let parameter = call.callee().and_then(|callee| callee.columns.first());
    let name = match (parameter, alias) {
        (Some(parameter), _) => parameter.name.clone(),
        (None, Some(alias)) => alias.name.clone(),
        (None, None) => column_name(written).unwrap_or_default(),
    };
    Field { name, ty: call.ty, typmod: call.typmod }
}

/// A function that returns `record` learns from a last argument what columns are wanted of it.
fn pass_wanted_columns(call: &mut Expr, fields: &[Field]) {
    if matches!(call.op, Op::Call(_)) {
        let nulls = fields.iter().map(|field| Expr::null(field.ty)).collect();
        let wanted = Expr::new(Op::Row(fields.into()), nulls, Type::RECORD);
        call.args.push(wanted.spelled(Spelling::Omitted));
    }
}

impl Binder<'_> {
    /// Binds one function, or those of `ROWS FROM`, as one item.
    pub(super) fn functions(
        &mut self,
        functions: &[ast::TableFunction],
        has_ordinality: bool,
        alias: Option<&ast::Alias>,
    ) -> Result<FromItem> {
        let all: Vec<ast::TableFunction> = functions.iter().flat_map(split_unnest).collect();
        let column_alias = if all.len() == 1 { alias } else { None };
        let mut calls = Vec::new();
        let mut columns = Vec::new();
        // For each column that is a field of a composite type, its position there.
        let mut positions = Vec::new();
        for function in &all {
            let mut call = self.table_call(&function.call)?;
            let spread = self
                .spread_fields(&call, &function.column_definitions)
                .map_err(|error| error.at(function.call.offset))?;
            let composite = self.session.search_path().catalog.relation_of_type(call.ty);
            let (fields, result) = match (spread, composite) {
                (None, _) => {
                    let field = scalar_field(&call, &function.call, column_alias);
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
                    pass_wanted_columns(&mut call, &fields);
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
        for (column, position) in item.columns.iter_mut().zip(positions) {
            column.position = position;
        }
        Ok(FromItem { alias: column_name(&functions[0].call), ..item })
    }

    /// The item for a trigger's transition table, if this is the name of one.
    pub(super) fn transition_item(&mut self, name: &Name) -> Result<Option<FromItem>> {
        let Some(call) = self.transition_table(name)? else { return Ok(None) };
        let fields = self.row_fields(&call)?.to_vec();
        let columns = fields.iter().map(|field| self.new_output(field.clone())).collect();
        let width = fields.len();
        let calls = vec![TableFunction { call, width, result: FunctionResult::Record(fields) }];
        let item = self.new_item(ItemKind::Functions { calls, has_ordinality: false }, columns);
        Ok(Some(FromItem { alias: Some(name.clone()), ..item }))
    }

    /// Binds the call itself, which stays in its item and is not derived even if it returns a set.
    fn table_call(&mut self, call: &ast::Expr) -> Result<Expr> {
        let earlier = std::mem::take(&mut self.level().derived);
        let bound =
            self.expr_in(call, Clause { allows_sets: true, ..Clause::plain("functions in FROM") })?;
        let mut derived = std::mem::replace(&mut self.level().derived, earlier);
        match &mut derived[..] {
            [] => self.resolve_unknown(bound),
            [(id, Derived::Set(set))] if bound.as_column() == Some(*id) => Ok(set.take()),
            _ => bail!(
                FEATURE_NOT_SUPPORTED,
                "set-returning functions must appear at top level of FROM"
            ),
        }
    }

    /// The fields of the record that a call returns, if it returns one. They are those of the
    /// column definition list if the call does not tell them.
    fn spread_fields(
        &mut self,
        call: &Expr,
        definitions: &[(ast::Located, ast::TypeName)],
    ) -> Result<Option<Vec<Field>>> {
        let told = if call.ty.is_record() { Some(self.row_fields(call)) } else { None };
        match (told, definitions) {
            (None, []) => Ok(None),
            (Some(Ok(fields)), []) => Ok(Some(fields.to_vec())),
            (Some(Err(_)), []) => bail!(
                SYNTAX_ERROR,
                "a column definition list is required for functions returning \"record\""
            ),
            (Some(Err(_)), _) => {
                let mut fields = Vec::new();
                for (name, ty) in definitions {
                    let (ty, typmod) = self.resolve_type(ty)?;
                    fields.push(Field { name: name.name.clone(), ty, typmod });
                }
                Ok(Some(fields))
            }
            _ => bail!(
                SYNTAX_ERROR,
                "a column definition list is only allowed for functions returning \"record\""
            ),
        }
    }
}
