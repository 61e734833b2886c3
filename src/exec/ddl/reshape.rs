//! Following a change to the columns of a relation into the values and expressions of its row type.
//!
//! A record carries its fields with it, so those that other tables store are written anew.

use std::sync::Arc;

use indexmap::IndexSet;

use super::{index, rows};
use crate::catalog::{Column, Constant, Expr, Object, Op, Relation, Spelling};
use crate::error::{Result, bail};
use crate::exec::Context;
use crate::plan::Planning;
use crate::txn::LockMode;
use crate::types::{Field, Oid, Record, Type, Value};

/// The objects that could hold a value of a type.
pub fn users(cx: &Context, ty: Type) -> Vec<Object> {
    let (mut found, mut next) = (IndexSet::<Oid>::from_iter(ty.object()), 0);
    while let Some(&oid) = found.get_index(next) {
        if cx.catalog.object(oid).and_then(Object::ty).is_some_and(|own| cx.catalog.type_holds(own, &|part| part == ty))
        {
            found.extend(cx.catalog.dependent_objects(oid).map(Object::oid));
        }
        next += 1;
    }
    found.into_iter().skip(1).filter_map(|oid| cx.catalog.object(oid).cloned()).collect()
}

/// The positions of the stored columns that hold a type.
pub fn columns_holding(cx: &Context, table: &Relation, ty: Type) -> Vec<usize> {
    let holding = table
        .live_columns()
        .filter(|(_, column)| table.is_stored() && cx.catalog.type_holds(column.field.ty, &|part| part == ty));
    holding.map(|(position, _)| position).collect()
}

/// For a change that stored records could not follow.
pub fn check_not_stored(cx: &Context, relation: &Relation) -> Result<()> {
    let Some(ty) = relation.row_type else { return Ok(()) };
    for table in users(cx, ty).iter().filter_map(Object::relation) {
        if let Some(&position) = columns_holding(cx, table, ty).first() {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot alter {} \"{}\" because column \"{}.{}\" uses it",
                relation.kind_name(),
                relation.name,
                table.name,
                table.columns[position].field.name
            );
        }
    }
    Ok(())
}

struct Shape {
    ty: Type,
    fields: Arc<[Field]>,
    /// For each field, its place in the old shape.
    sources: Vec<Option<usize>>,
}

impl Shape {
    fn value(&self, ty: Type, value: &Value) -> Result<Value> {
        match (value, ty.element().or(ty.subtype())) {
            (Value::Array(array), Some(item)) => array.map(array.element, |own| self.value(item, own)),
            (Value::Record(record), _) if ty.base() == self.ty => {
                let values = self
                    .sources
                    .iter()
                    .map(|source| source.and_then(|place| record.values.get(place).cloned()).into())
                    .collect();
                Ok(Record { fields: self.fields.clone(), values }.into())
            }
            (Value::Record(record), _) => {
                let values = record
                    .fields
                    .iter()
                    .zip(&record.values)
                    .map(|(field, own)| self.value(field.ty, own))
                    .collect::<Result<_>>()?;
                Ok(Record { fields: record.fields.clone(), values }.into())
            }
            _ => Ok(value.clone()),
        }
    }

    /// Changes this one node. False if it has nothing to do with the type.
    fn node(&self, expr: &mut Expr) -> bool {
        match &mut expr.op {
            Op::Row(fields) if expr.ty == self.ty => {
                let argument = |(source, field): (&Option<usize>, &Field)| match source.map(|place| &expr.args[place]) {
                    None => Expr::null(field.ty),
                    Some(old) if old.ty == field.ty => old.clone(),
                    Some(old) => [Type::TEXT, field.ty].into_iter().fold(old.clone(), |value, ty| {
                        Expr::new(Op::Reparse, vec![value], ty).spelled(Spelling::ExplicitCast)
                    }),
                };
                (*fields, expr.args) =
                    (self.fields.clone(), self.sources.iter().zip(self.fields.iter()).map(argument).collect());
            }
            Op::Field(selection) | Op::SetField(_, selection) if expr.args[0].ty.base() == self.ty => {
                // A column that is in use is dropped only after its users, and never changes its type.
                let Some(index) = self.sources.iter().position(|source| *source == Some(selection.index)) else {
                    return false;
                };
                (selection.index, selection.name) = (index, self.fields[index].name.clone());
                if let Op::SetField(fields, _) = &mut expr.op {
                    *fields = self.fields.clone();
                }
            }
            Op::Constant(Constant(value)) if expr.ty.is_user_defined() => match self.value(expr.ty, value) {
                Ok(new) if !new.is_identical(value) => *value = new,
                _ => return false,
            },
            _ => return false,
        }
        true
    }
}

/// To be called when a relation has been saved in place of `old`.
pub fn follow(cx: &mut Context, old: &Relation) -> Result<()> {
    let new = cx.catalog.relation(old.oid)?.clone();
    let Some(ty) = old.row_type.filter(|_| old.fields() != new.fields()) else { return Ok(()) };
    let sources =
        new.live_columns().map(|(position, _)| old.live_columns().position(|(own, _)| own == position)).collect();
    let shape = Shape { ty, fields: new.fields(), sources };
    let mut keys = new.partitioning.iter().flat_map(|partitioning| &partitioning.keys);
    if new.columns.len() > old.columns.len() && keys.any(Expr::has_table_row) {
        bail!(FEATURE_NOT_SUPPORTED, "cannot add a column to \"{}\", whose partition key is its whole row", new.name);
    }
    for mut user in users(cx, ty) {
        let (oid, mut is_changed) = (user.oid(), false);
        user.rewrite_exprs(&mut |expr| is_changed |= shape.node(expr));
        if is_changed {
            let mut user = cx.lock_object(oid, true)?;
            user.rewrite_exprs(&mut |expr| _ = shape.node(expr));
            cx.store(user)?;
        }
    }
    for table in users(cx, ty).iter().filter_map(Object::relation) {
        let positions = columns_holding(cx, table, ty);
        if !positions.is_empty() {
            cx.lock_object(table.oid, true)?;
            rows::rewrite(cx, table.oid, |_, row| {
                positions.iter().try_for_each(|&position| {
                    shape.value(table.columns[position].field.ty, &row[position]).map(|new| row[position] = new)
                })
            })?;
            rows::freeze(cx, table.oid)?;
        }
    }
    // After a change of type the rows have yet to be converted, which builds the indexes too.
    let is_retyped = |(position, column): (usize, &Column)| {
        old.columns.get(position).is_some_and(|own| own.field.ty != column.field.ty)
    };
    if !new.live_columns().any(is_retyped) {
        let is_own_row = |expr: &Expr| expr.any(&mut |part| part.ty == ty && part.has_table_row());
        for index in users(cx, ty).iter().filter_map(Object::relation) {
            if index.index().is_some_and(|index| index.expressions().any(is_own_row)) {
                rebuild_index(cx, index.oid)?;
            }
        }
    }
    Ok(())
}

/// For an index over whole rows, whose entries all change when the rows gain or lose a column.
pub fn rebuild_index(cx: &mut Context, oid: Oid) -> Result<()> {
    let table = cx.catalog.relation(oid)?.index().expect("it is an index").table;
    let table = cx.open_oid(table, LockMode::AccessExclusive)?;
    index::rebuild(cx, &table, oid)
}
