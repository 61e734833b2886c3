//! Following a change to the columns of a relation into the values and expressions of its row type.
//!
//! A record carries its fields with it, so each that is stored has to be written anew: in columns,
//! index keys, partition bounds and the constants of definitions. A change that one of them could
//! not follow is refused.

use std::sync::Arc;

use indexmap::IndexSet;

use super::locking::{lock_children, lock_exclusive};
use super::object::describe;
use super::store::{load_relation, save_relation, store_object};
use super::{index_build, rows};
use crate::catalog::{
    Address, Bound, Column, Constant, Edge, Expr, Object, Op, PartitionStrategy, Relation,
};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::txn::LockMode;
use crate::types::{Field, Oid, Record, Type, Value};

/// Whether `outer` is `inner`, or has it as an element, a field or a base type at any depth.
fn holds(cx: &Context, outer: Type, inner: Type) -> bool {
    cx.catalog.type_holds(outer, &|part| part == inner)
}

/// The objects that could hold a value of a type. A table is among those of its own row type, for
/// its checks, triggers and policies.
pub fn users(cx: &Context, ty: Type) -> Vec<Object> {
    let passes_it_on = |object: &Object| match object {
        Object::Routine(routine) => {
            holds(cx, routine.result, ty)
                || routine.parameters.iter().any(|parameter| holds(cx, parameter.ty, ty))
        }
        _ => object.ty().is_some_and(|defined| holds(cx, defined, ty)),
    };
    let mut found = IndexSet::<Oid>::from_iter(ty.object());
    let mut next = 0;
    while let Some(&oid) = found.get_index(next) {
        if cx.catalog.object(oid).is_some_and(passes_it_on) {
            found.extend(cx.catalog.dependent_objects(oid).map(Object::oid));
        }
        next += 1;
    }
    found.into_iter().filter_map(|oid| cx.catalog.object(oid).cloned()).collect()
}

/// The positions of the stored columns that hold a type.
pub fn columns_holding(cx: &Context, table: &Relation, ty: Type) -> Vec<usize> {
    if !table.is_stored() {
        return Vec::new();
    }
    let holding = table.live_columns().filter(|(_, column)| holds(cx, column.field.ty, ty));
    holding.map(|(position, _)| position).collect()
}

/// Refuses a relation whose row type any column stores. It guards the changes that stored records
/// could not follow.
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

/// Refuses a relation whose row type a definition builds or an index holds. Those records could not
/// follow the change of a column's type.
pub fn check_not_built(cx: &Context, relation: &Relation) -> Result<()> {
    let Some(ty) = relation.row_type else { return Ok(()) };
    for mut user in users(cx, ty) {
        // The table's own indexes are built again with it.
        let mut is_stuck = user.relation().is_some_and(|other| {
            let is_foreign_index = other.index().is_some_and(|index| index.table != relation.oid);
            (other.partitioning.is_some() || is_foreign_index) && is_keyed_by(cx, other, ty)
        });
        user.rewrite_exprs(&mut |expr| {
            is_stuck |= match &expr.op {
                Op::Row(_) => expr.ty == ty,
                Op::Constant(Constant(value)) => !value.is_null() && holds(cx, expr.ty, ty),
                _ => false,
            }
        });
        if is_stuck {
            let kind = relation.kind_name();
            let user = describe(cx, Address::whole(user.oid()));
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot alter {kind} \"{}\" because {user} uses its row type",
                relation.name
            );
        }
    }
    Ok(())
}

/// Whether the keys or the predicate of an index, or the keys of a partitioned table, work with
/// values of a type.
fn is_keyed_by(cx: &Context, relation: &Relation, ty: Type) -> bool {
    let has_it = |expr: &Expr| expr.any(&mut |part| holds(cx, part.ty, ty));
    relation.index().is_some_and(|index| index.expressions().any(has_it))
        || relation
            .partitioning
            .as_ref()
            .is_some_and(|partitioning| partitioning.keys.iter().any(has_it))
}

/// The new fields of a row type, and where each was before.
struct Conversion {
    ty: Type,
    fields: Arc<[Field]>,
    /// For each field, its position in the old row type. `None` if it is new.
    sources: Vec<Option<usize>>,
}

impl Conversion {
    /// Converts a value of type `ty`, with all records of the changed type that it holds.
    fn value(&self, ty: Type, value: &Value) -> Result<Value> {
        match (value, ty.element().or(ty.subtype())) {
            (Value::Array(array), Some(item)) => {
                array.map(array.element, |inner| self.value(item, inner))
            }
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
                    .map(|(field, inner)| self.value(field.ty, inner))
                    .collect::<Result<_>>()?;
                Ok(Record { fields: record.fields.clone(), values }.into())
            }
            _ => Ok(value.clone()),
        }
    }

    /// Converts the values of a partition's bound.
    fn bound(&self, keys: &[Expr], bound: &mut Bound) -> Result<()> {
        match bound {
            Bound::List(values) => {
                for value in values {
                    *value = self.value(keys[0].ty, value)?;
                }
            }
            Bound::Range(lower, upper) => {
                for (edge, key) in lower.iter_mut().zip(keys).chain(upper.iter_mut().zip(keys)) {
                    if let Edge::At(value) = edge {
                        *value = self.value(key.ty, value)?;
                    }
                }
            }
            Bound::Default | Bound::Hash { .. } => {}
        }
        Ok(())
    }

    /// Converts one node of an expression, but not its arguments. Returns whether it was affected.
    fn node(&self, expr: &mut Expr) -> bool {
        match &mut expr.op {
            Op::Row(fields) if expr.ty == self.ty => {
                let argument = |(source, field): (&Option<usize>, &Field)| match source {
                    Some(place) => expr.args[*place].clone(),
                    None => Expr::null(field.ty),
                };
                let args = self.sources.iter().zip(self.fields.iter()).map(argument).collect();
                *fields = self.fields.clone();
                expr.args = args;
            }
            Op::Field(selection) | Op::SetField(_, selection)
                if expr.args[0].ty.base() == self.ty =>
            {
                // A column that is in use is dropped only after its users, and never changes its
                // type.
                let Some(index) =
                    self.sources.iter().position(|source| *source == Some(selection.index))
                else {
                    return false;
                };
                selection.index = index;
                selection.name = self.fields[index].name.clone();
                if let Op::SetField(fields, _) = &mut expr.op {
                    *fields = self.fields.clone();
                }
            }
            Op::Constant(Constant(value)) if expr.ty.is_user_defined() => {
                match self.value(expr.ty, value) {
                    Ok(new) if !new.is_identical(value) => *value = new,
                    _ => return false,
                }
            }
            _ => return false,
        }
        true
    }
}

/// Converts all that holds a relation's row type, after the relation was saved in place of `old`.
pub fn follow(cx: &mut Context, old: &Relation) -> Result<()> {
    let new = cx.catalog.relation(old.oid)?.clone();
    let Some(ty) = old.row_type else { return Ok(()) };
    if old.fields() == new.fields() {
        return Ok(());
    }

    let sources = new
        .live_columns()
        .map(|(position, _)| old.live_columns().position(|(before, _)| before == position))
        .collect();
    let conversion = Conversion { ty, fields: new.fields(), sources };
    let mut keys = new.partitioning.iter().flat_map(|partitioning| &partitioning.keys);
    if new.columns.len() > old.columns.len() && keys.any(Expr::has_table_row) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "cannot add a column to \"{}\", whose partition key is its whole row",
            new.name
        );
    }

    follow_in_definitions(cx, &conversion)?;
    follow_in_bounds(cx, &conversion, old)?;
    let rewritten = follow_in_columns(cx, &conversion)?;

    // After a change of type the rows have yet to be converted, which builds the indexes too.
    let is_retyped = |(position, column): (usize, &Column)| {
        old.columns.get(position).is_some_and(|before| before.field.ty != column.field.ty)
    };
    if !new.live_columns().any(is_retyped) {
        for user in users(cx, ty).iter().filter_map(Object::relation) {
            if user.index().is_some_and(|index| !rewritten.contains(&index.table))
                && is_keyed_by(cx, user, ty)
            {
                index_build::rebuild_index(cx, user.oid)?;
            }
        }
    }
    Ok(())
}

fn follow_in_definitions(cx: &mut Context, conversion: &Conversion) -> Result<()> {
    for mut user in users(cx, conversion.ty) {
        let oid = user.oid();
        let mut is_changed = false;
        user.rewrite_exprs(&mut |expr| is_changed |= conversion.node(expr));
        // That was a trial, so that only the objects that change are locked.
        if is_changed {
            let mut user = lock_exclusive(cx, oid)?;
            user.rewrite_exprs(&mut |expr| _ = conversion.node(expr));
            store_object(cx, user)?;
        }
    }
    Ok(())
}

/// Rows stay in their partitions, so the change must not be one that could move them.
fn follow_in_bounds(cx: &mut Context, conversion: &Conversion, old: &Relation) -> Result<()> {
    let loses_field = conversion.sources.iter().flatten().count() < old.live_columns().count();
    let gains_field = conversion.sources.contains(&None);
    for table in users(cx, conversion.ty).iter().filter_map(Object::relation) {
        let Some(partitioning) = &table.partitioning else { continue };
        if !partitioning.keys.iter().any(|key| holds(cx, key.ty, conversion.ty)) {
            continue;
        }
        for partition in lock_children(cx, table.oid, LockMode::AccessExclusive)? {
            if loses_field || gains_field && partitioning.strategy == PartitionStrategy::Hash {
                let kind = old.kind_name();
                let name = &old.name;
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "cannot alter {kind} \"{name}\" because \"{}\" is partitioned by it",
                    table.name
                );
            }
            let mut partition = load_relation(cx, partition)?;
            if let Some(bound) = &mut partition.bound {
                conversion.bound(&partitioning.keys, bound)?;
            }
            save_relation(cx, partition)?;
        }
    }
    Ok(())
}

/// Returns the tables that it has rewritten.
fn follow_in_columns(cx: &mut Context, conversion: &Conversion) -> Result<Vec<Oid>> {
    let mut rewritten = Vec::new();
    for table in users(cx, conversion.ty).iter().filter_map(Object::relation) {
        let positions = columns_holding(cx, table, conversion.ty);
        if !positions.is_empty() {
            lock_exclusive(cx, table.oid)?;
            rows::rewrite(cx, table.oid, |_, row| {
                for &position in &positions {
                    row[position] =
                        conversion.value(table.columns[position].field.ty, &row[position])?;
                }
                Ok(())
            })?;
            rows::freeze(cx, table.oid)?;
            rewritten.push(table.oid);
        }
    }
    Ok(rewritten)
}
