//! ALTER COLUMN ... TYPE. Checks and indexes that use the column are printed and bound again.

use std::sync::Arc;

use indexmap::IndexSet;

use super::inherit::Inherited;
use super::locking::lock_exclusive;
use super::object::describe;
use super::store::{edit_relation, load_relation, save_relation};
use super::{
    alter_column, column, constraint, domain, foreign_key, index, index_build, partition, row_type,
    rows, sequence,
};
use crate::catalog::deparse::Deparser;
use crate::catalog::{
    Address, Callee, Column, Constraint, ConstraintKind, Expr, Function, Generation, Object, Op,
    Part, Relation, RelationKind,
};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Context, evaluate_row};
use crate::functions::{self, Coercion};
use crate::plan::Planning;
use crate::plan::bind::{Binder, Clause};
use crate::sql::ast::{self, AlterAction, ColumnChange, QualifiedName, SequenceOption};
use crate::sql::parse_expr;
use crate::txn::LockMode;
use crate::types::{Field, NO_TYPMOD, Oid, Type, Value};

struct Change {
    column: Column,
    /// The new value, from the old row of the table that the statement names.
    value: Expr,
}

/// All of a statement's changes are made at once, since a constraint may hold only for the old
/// types or the new.
pub fn columns(cx: &mut Context, oid: Oid, actions: &[AlterAction], is_only: bool) -> Result<()> {
    let (root, mut changes, mut family) =
        (cx.catalog.relation(oid)?.clone(), Vec::<Change>::new(), Vec::new());
    for action in actions {
        let AlterAction::AlterColumn(
            ast::Located { name, .. },
            ColumnChange::Type { to, collation, using },
        ) = action
        else {
            continue;
        };
        let position = alter_column::position(&root, name)?;
        family = Inherited::Column(name).holders(cx, oid, is_only, "alter")?;
        if changes.iter().any(|earlier| earlier.column.field.name == *name) {
            bail!(FEATURE_NOT_SUPPORTED, "cannot alter type of column \"{name}\" twice");
        }
        if using.is_some() && root.columns[position].generation == Generation::Stored {
            bail!(
                INVALID_COLUMN_DEFINITION,
                "cannot specify USING when altering type of generated column"
            );
        }
        let column = column::declared(cx, name, to, collation.as_ref())?;
        column::check_type(cx, &root, &column.field)?;
        let mut binder = Binder::new(cx);
        let own =
            if root.is_stored() { root.column_expr(position) } else { Expr::null(column.field.ty) };
        let old = using.as_ref().map_or(Ok(own), |using| {
            binder.row_expr(Some(&root), using, Clause::standalone("transform expression"))
        })?;
        let value = convert(cx, root.expand_rows(&old), &column.field, "column")
            .map_err(|error| error.hint("You might need to specify a USING expression."))?;
        changes.push(Change { column, value });
    }
    let before: Vec<Relation> =
        family.iter().map(|&member| load_relation(cx, member)).collect::<Result<_>>()?;
    let mut changed = Vec::new();
    for old in &before {
        let positions: Vec<usize> = changes
            .iter()
            .map(|change| old.column_named(&change.column.field.name))
            .collect::<Result<_>>()?;
        changed.push((change_table(cx, old, &root, &changes, &positions)?, positions));
    }
    for (old, (is_rewritten, positions)) in before.iter().zip(changed) {
        rebind_foreign_keys(cx, old.oid, &positions, is_rewritten)?;
    }
    Ok(())
}

fn convert(cx: &mut Context, value: Expr, field: &Field, subject: &str) -> Result<Expr> {
    let converted =
        Binder::new(cx).try_cast(value, field.ty, field.typmod, Coercion::Assignment)?;
    converted.ok_or_else(|| {
        error!(
            DATATYPE_MISMATCH,
            "{subject} \"{}\" cannot be cast automatically to type {}",
            field.name,
            field.ty.name(cx)
        )
    })
}

/// Whether every stored value is already right, as when a `varchar` gets longer.
fn keeps_values(cx: &Context, value: &Expr, position: usize) -> bool {
    kept_typmod(cx, value, position).is_some()
}

/// If the expression gives the column's values unchanged, a modifier that they are all known to
/// fit.
fn kept_typmod(cx: &Context, value: &Expr, position: usize) -> Option<i32> {
    if let Op::Column(id) = value.op {
        return (id.index() == position)
            .then(|| value.typmod.max(cx.catalog.base_typmod(value.ty)));
    }
    let [operand] = &value.args[..] else { return None };
    let known = kept_typmod(cx, operand, position)?;
    match value.op {
        // A modifier means something else for another type.
        Op::Relabel if operand.ty.base() != value.ty.base() => Some(NO_TYPMOD),
        Op::Relabel => Some(known),
        Op::CoerceTypmod { .. } if value.ty.element().is_none() => {
            let rules = value.ty.info().typmod?;
            (rules.is_widening)(known, value.typmod).then_some(value.typmod)
        }
        Op::CoerceToDomain if accepts_every_value(cx, value.ty) => Some(known),
        Op::Call(_) if is_time_zone_cast(value) && cx.settings.styles.zone.is_always_utc() => {
            Some(known)
        }
        _ => None,
    }
}

/// Whether a call is the cast from `timestamp` to `timestamptz`, or back.
fn is_time_zone_cast(call: &Expr) -> bool {
    let (from, to) = (call.args[0].ty, call.ty);
    let Op::Call(Callee::Builtin(function)) = call.op else { return false };
    matches!(
        (from, to),
        (Type::TIMESTAMP, Type::TIMESTAMPTZ) | (Type::TIMESTAMPTZ, Type::TIMESTAMP)
    ) && is_cast(function, from, to)
}

/// Whether PostgreSQL would keep the values, although the two types are stored differently here.
fn is_binary_coercion(cx: &Context, value: &Expr, position: usize) -> bool {
    let cast = value.unlabelled();
    if cast.op == Op::CoerceToDomain {
        return accepts_every_value(cx, cast.ty) && is_binary_coercion(cx, &cast.args[0], position);
    }
    let (Op::Call(Callee::Builtin(function)), [operand]) = (&cast.op, &cast.args[..]) else {
        return false;
    };
    let is_oid = |ty: Type| ty == Type::OID || ty.info().name.starts_with("reg");
    let are_alike = match (operand.ty, cast.ty) {
        (
            Type::TEXT | Type::VARCHAR | Type::CITEXT,
            Type::TEXT | Type::VARCHAR | Type::CITEXT | Type::BPCHAR,
        ) => true,
        (Type::INT4, other) | (other, Type::INT4) => is_oid(other),
        _ => false,
    };
    are_alike && is_cast(function, operand.ty, cast.ty) && keeps_values(cx, operand, position)
}

fn is_cast(function: &Function, from: Type, to: Type) -> bool {
    functions::cast(from, to).is_some_and(|(cast, _)| std::ptr::eq(cast, function))
}

/// Whether no domain in a type has a constraint.
pub fn accepts_every_value(cx: &Context, ty: Type) -> bool {
    let is_constrained = |part| {
        cx.catalog
            .domain(part)
            .is_some_and(|domain| domain.is_not_null || !domain.constraints.is_empty())
    };
    !cx.catalog.type_holds(ty, &is_constrained)
}

fn check_unshared(cx: &Context, table: &Relation, position: usize) -> Result<()> {
    partition::check_not_in_key(table, position, "alter")?;
    for dependent in cx.catalog.dependent_objects(table.oid) {
        let column = Address(table.oid, Part::Column(position));
        let mut selects_it = false;
        dependent
            .clone()
            .rewrite_exprs(&mut |expr| selects_it |= expr.selected_column() == Some(column));
        // Only the table's own checks and indexes, foreign keys and the checks of domains are bound
        // again.
        let is_fixed = |part| match (dependent, part) {
            (Object::Type(_), Part::Constraint(_)) => false,
            (_, Part::Trigger(_) | Part::Policy(_) | Part::Column(_)) => true,
            _ => selects_it || dependent.relation().is_none_or(|own| own.query().is_some()),
        };
        if let Some(needed) = dependent
            .dependencies()
            .into_iter()
            .find(|needed| needed.target == column && is_fixed(needed.part))
        {
            let user = describe(cx, Address(dependent.oid(), needed.part));
            return Err(error!(
                FEATURE_NOT_SUPPORTED,
                "cannot alter type of a column used by a view, a trigger or a generated column"
            )
            .detail(format!(
                "{user} depends on column \"{}\"",
                table.columns[position].field.name
            )));
        }
    }
    row_type::check_not_stored(cx, table)?;
    row_type::check_not_built(cx, table)
}

/// Returns whether the rows were written anew.
fn change_table(
    cx: &mut Context,
    old: &Relation,
    root: &Relation,
    changes: &[Change],
    positions: &[usize],
) -> Result<bool> {
    let (mut table, mut values) = (old.clone(), Vec::new());
    for (Change { column, value }, &position) in changes.iter().zip(positions) {
        check_unshared(cx, old, position)?;
        let own = &mut table.columns[position];
        (own.field, own.collation) = (column.field.clone(), column.collation.clone());
        if let Some(sequence) = own.identity_sequence() {
            sequence::alter(
                cx,
                sequence,
                &[SequenceOption::As(ast::TypeName::plain(QualifiedName::builtin(
                    column.field.ty.info().name,
                    0,
                )))],
            )?;
        }
        own.default = own
            .default
            .take()
            .map(|default| {
                convert(cx, default.as_written().clone(), &column.field, "default for column")
            })
            .transpose()?;
        let value = old.adopt(root, value);
        if !keeps_values(cx, &value, position) {
            values.push((position, value));
        }
    }
    let retyped = Arc::new(table.clone());
    let is_affected = |expr: &Expr| positions.iter().any(|&position| expr.uses_position(position));
    let rebind = |cx: &mut Context, expr: &mut Expr| -> Result<()> {
        if is_affected(expr) {
            let written = parse_expr(&Deparser::for_table(cx, false, old).text(expr))?;
            *expr = Binder::new(cx)
                .row_expr(Some(&retyped), &written, Clause::standalone("constraint"))
                .map_err(Error::unplaced)?;
        }
        Ok(())
    };
    for constraint in &mut table.constraints {
        if let ConstraintKind::Check(condition) = &mut constraint.kind {
            rebind(cx, condition)?;
            if condition.ty.base() != Type::BOOL {
                bail!(
                    DATATYPE_MISMATCH,
                    "argument of CHECK must be type boolean, not type {}",
                    condition.ty.name(cx)
                );
            }
        }
    }
    let table = save_relation(cx, table)?;
    rebind_domain_checks(cx, table.oid, positions)?;
    let mut indexes = Vec::new();
    for (oid, mut index) in cx
        .catalog
        .indexes(old.oid)
        .filter(|(_, index)| positions.iter().any(|&position| index.uses(position)))
        .map(|(own, index)| (own.oid, index.clone()))
        .collect::<Vec<_>>()
    {
        index
            .keys
            .iter_mut()
            .map(|(key, _)| key)
            .chain(&mut index.predicate)
            .try_for_each(|expr| rebind(cx, expr))?;
        for (test, (key, _)) in index.exclusions.iter_mut().zip(&index.keys) {
            *test = index::exclusion_test(
                cx,
                key,
                &test.callee().map(|callee| callee.name.clone()).unwrap_or_default(),
            )?;
        }
        index::check_keys(cx, &index)?;
        indexes.extend((index.plain_columns().is_none()).then_some(oid));
        lock_exclusive(cx, oid)?;
        edit_relation(cx, oid, |own| {
            own.columns
                .iter_mut()
                .zip(index::column_types(&table, &index))
                .for_each(|(column, ty)| (column.field.ty, column.field.typmod) = ty);
            own.kind = RelationKind::Index(index);
        })?;
    }
    if values.is_empty() || !table.is_stored() {
        indexes.into_iter().try_for_each(|index| index_build::rebuild(cx, &table, index))?;
    } else {
        rows::rewrite(cx, old.oid, |cx, row| {
            let new: Vec<Value> = values
                .iter()
                .map(|(_, value)| evaluate_row(value, row, cx))
                .collect::<Result<_>>()?;
            values.iter().zip(new).for_each(|((position, _), value)| row[*position] = value);
            Ok(())
        })?;
        if values.iter().all(|(position, value)| is_binary_coercion(cx, value, *position)) {
            rows::freeze(cx, old.oid)?;
        }
    }
    let table = load_relation(cx, old.oid)?;
    values
        .iter()
        .filter(|(position, _)| table.columns[*position].is_not_null)
        .try_for_each(|(position, _)| alter_column::check_no_nulls(cx, &table, *position))?;
    let mut checks = table
        .constraints
        .iter()
        .filter(|own| own.is_validated && own.condition().is_some_and(is_affected));
    checks
        .try_for_each(|check| constraint::validate(cx, &table, check))
        .map(|()| !values.is_empty())
}

fn rebind_domain_checks(cx: &mut Context, changed: Oid, positions: &[usize]) -> Result<()> {
    let is_changed = |target| {
        positions.iter().any(|&position| target == Address(changed, Part::Column(position)))
    };
    let mut checks = IndexSet::new();
    for domain in cx.catalog.dependent_objects(changed).filter(|own| matches!(own, Object::Type(_)))
    {
        for needed in domain.dependencies().into_iter().filter(|needed| is_changed(needed.target)) {
            if let Part::Constraint(check) = needed.part {
                checks.insert((domain.oid(), check));
            }
        }
    }
    checks.into_iter().try_for_each(|(domain, check)| domain::rebind_check(cx, domain, check))
}

/// Those from and to the changed columns.
fn rebind_foreign_keys(
    cx: &mut Context,
    changed: Oid,
    positions: &[usize],
    is_rewritten: bool,
) -> Result<()> {
    let tables: IndexSet<Oid> =
        foreign_key::tables_referring_to(cx, changed)?.into_iter().chain([changed]).collect();
    for oid in tables {
        let table = load_relation(cx, oid)?;
        for (place, own) in table.constraints.iter().enumerate() {
            let ConstraintKind::ForeignKey(mut key) = own.kind.clone() else { continue };
            if !key.pairs.iter().any(|pair| {
                oid == changed && positions.contains(&pair.column)
                    || key.table == changed && positions.contains(&pair.referenced)
            }) {
                continue;
            }
            let parent = cx.open_oid(key.table, LockMode::ShareRowExclusive)?;
            key.pairs = key
                .pairs
                .iter()
                .map(|pair| {
                    foreign_key::pair(cx, (&table, pair.column), (&parent, pair.referenced))
                })
                .collect::<Result<_>>()?;
            let rebound = Constraint { kind: ConstraintKind::ForeignKey(key), ..own.clone() };
            if is_rewritten && own.is_validated {
                constraint::validate(cx, &table, &rebound)?;
            }
            edit_relation(cx, oid, |table| table.constraints[place] = rebound)?;
        }
    }
    Ok(())
}
