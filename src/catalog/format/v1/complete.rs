//! Filling in what version 1 did not record, and only the rest of the catalog can tell.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::catalog::resolved::{FromItem, FunctionResult, NodeMut};
use crate::catalog::{Callee, Catalog, Constant, Expr, Object, Op, Relation};
use crate::types::{Field, Record, Type, Value};

/// To be called for each object that was read from version 1, once all are in the catalog.
pub fn complete(object: &mut Object, catalog: &Catalog) {
    // A call kept the defaults that its routine had when the call was made.
    let mut called = BTreeSet::new();
    object.rewrite_exprs(&mut |expr| called.extend(expr.callee().and_then(Callee::routine)));
    for routine in called.into_iter().filter_map(|oid| catalog.routine(oid).ok()) {
        object.follow_routine(routine);
    }
    object.rewrite_exprs(&mut |expr| complete_expr(expr, catalog));
    if let Object::Relation(relation) = object {
        super::table_row::follow_rows(Arc::make_mut(relation), catalog);
    }
    for definition in object.definitions_mut() {
        Arc::make_mut(definition).query.walk_mut(&mut |node| {
            if let NodeMut::Item(item) = node {
                complete_functions(item, catalog);
            }
        });
    }
}

/// Where each of the fields that a relation once had is now, if it is still there with the same
/// type.
fn positions_now(relation: &Relation, fields: &[Field]) -> Vec<Option<usize>> {
    let in_order: Vec<usize> = relation.live_columns().map(|(position, _)| position).collect();
    // A dropped column keeps its name.
    let by_name: Option<Vec<usize>> = fields
        .iter()
        .map(|field| relation.columns.iter().position(|column| column.field.name == field.name))
        .collect();
    let positions = match by_name {
        Some(by_name) if by_name.is_sorted() && !relation.fields().starts_with(fields) => by_name,
        _ => in_order,
    };
    let position = |(index, field): (usize, &Field)| {
        let column = &relation.columns[*positions.get(index)?];
        (!column.is_dropped && column.field.ty == field.ty).then_some(positions[index])
    };
    fields.iter().enumerate().map(position).collect()
}

/// For each column that a relation has now, its place among the fields that it once had.
fn sources(relation: &Relation, fields: &[Field]) -> Vec<Option<usize>> {
    let positions = positions_now(relation, fields);
    relation
        .live_columns()
        .map(|(position, _)| positions.iter().position(|now| *now == Some(position)))
        .collect()
}

/// Finds the positions of the columns that functions in FROM take from composite types.
fn complete_functions(item: &mut FromItem, catalog: &Catalog) {
    let mut positions = Vec::new();
    for (function, columns) in item.functions() {
        let fields: Vec<Field> = columns.iter().map(|column| column.output().field()).collect();
        match (&function.result, catalog.relation_of_type(function.call.ty)) {
            (FunctionResult::Composite, Some(relation)) => {
                positions.extend(positions_now(relation, &fields))
            }
            _ => positions.resize(positions.len() + fields.len(), None),
        }
    }
    for (column, position) in item.columns.iter_mut().zip(positions) {
        column.position = position;
    }
}

/// An outline kept the fields that a type had when it was made, and no selection had a name or a
/// position.
fn complete_expr(expr: &mut Expr, catalog: &Catalog) {
    match &mut expr.op {
        Op::Field(_) => complete_selection(expr, catalog),
        Op::Row(fields) => {
            let Some(relation) =
                catalog.relation_of_type(expr.ty).filter(|relation| relation.fields() != *fields)
            else {
                return;
            };
            let value = |(source, field): (Option<usize>, &Field)| match source {
                Some(place) => expr.args[place].clone(),
                None => Expr::null(field.ty),
            };
            expr.args = sources(relation, fields)
                .into_iter()
                .zip(relation.fields().iter())
                .map(value)
                .collect();
            *fields = relation.fields();
        }
        Op::Constant(Constant(value)) if expr.ty.is_user_defined() => {
            *value = reshaped(expr.ty, value, catalog)
        }
        _ => {}
    }
}

fn complete_selection(expr: &mut Expr, catalog: &Catalog) {
    let Op::Field(selection) = &mut expr.op else { return };
    let record = &expr.args[0];
    if let Some(relation) = catalog.relation_of_type(record.ty) {
        match relation.live_columns().nth(selection.index) {
            Some((position, column)) if column.field.ty == expr.ty => {
                selection.name = column.field.name.clone();
                selection.position = Some(position);
            }
            // Release 1 let a field that was in use be dropped, and gave null for it.
            _ => *expr = Expr::null(expr.ty),
        }
        return;
    }

    let system = catalog.relations().find(|relation| relation.row_type == Some(record.ty));
    let field = match (system, &record.op) {
        (Some(relation), _) => relation.fields().get(selection.index).cloned(),
        (None, Op::Call(callee)) => callee.columns.get(selection.index).cloned(),
        (None, _) => None,
    };
    if let Some(field) = field {
        selection.name = field.name;
    }
}

/// A constant with each record in it given the fields that its type has now.
fn reshaped(ty: Type, value: &Value, catalog: &Catalog) -> Value {
    match (value, ty.element(), catalog.relation_of_type(ty)) {
        (Value::Array(array), Some(element), _) => array
            .map(array.element, |item| Ok(reshaped(element, item, catalog)))
            .unwrap_or_else(|_| value.clone()),
        (Value::Record(record), _, Some(relation)) => {
            let fields = relation.fields();
            let field = |(source, field): (Option<usize>, &Field)| match source {
                Some(place) => reshaped(field.ty, &record.values[place], catalog),
                None => Value::Null,
            };
            let values = sources(relation, &record.fields)
                .into_iter()
                .zip(fields.iter())
                .map(field)
                .collect();
            Record { fields, values }.into()
        }
        _ => value.clone(),
    }
}
