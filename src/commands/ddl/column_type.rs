//! ALTER COLUMN ... TYPE.
//!
//! For the table and each descendant, the columns get their new types, the checks and indexes that
//! use them are printed and bound again, and the rows are converted. The rows stay as they are if
//! every stored value is already right, as when a `varchar` gets longer. Foreign keys are bound
//! again last, when both their sides have changed.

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
    Address, Callee, Column, Constraint, ConstraintKind, Expr, Function, Generation, Index,
    KeyPair, Object, Op, Part, Relation, RelationKind,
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

/// The change of one column.
struct Change {
    /// Has the name, and the new type and collation.
    column: Column,
    /// The new value, from the old row of the table that the statement names.
    value: Expr,
}

/// Makes all of a statement's changes of type at once, since a constraint may hold only for the old
/// types or the new.
pub fn alter(cx: &mut Context, oid: Oid, actions: &[AlterAction], is_only: bool) -> Result<()> {
    let root = cx.catalog.relation(oid)?.clone();
    let mut changes = Vec::<Change>::new();
    let mut family = Vec::new();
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
        changes.push(bind_change(cx, &root, position, to, collation.as_ref(), using.as_ref())?);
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

fn bind_change(
    cx: &mut Context,
    table: &Arc<Relation>,
    position: usize,
    to: &ast::TypeName,
    collation: Option<&QualifiedName>,
    using: Option<&ast::Expr>,
) -> Result<Change> {
    let old = &table.columns[position];
    if using.is_some() && old.generation == Generation::Stored {
        bail!(
            INVALID_COLUMN_DEFINITION,
            "cannot specify USING when altering type of generated column"
        );
    }
    let column = column::declared(cx, &old.field.name, to, collation)?;
    column::check_type(cx, table, &column.field)?;

    let source = match using {
        Some(using) => Binder::new(cx).row_expr(
            Some(table),
            using,
            Clause::standalone("transform expression"),
        )?,
        None if table.is_stored() => table.column_expr(position),
        // Without rows, no cast has to exist.
        None => Expr::null(column.field.ty),
    };
    let value = convert(cx, table.expand_rows(&source), &column.field, "column")
        .map_err(|error| error.hint("You might need to specify a USING expression."))?;
    Ok(Change { column, value })
}

/// Casts as an assignment does. `subject` begins the error.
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
    let from = call.args[0].ty;
    let to = call.ty;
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

/// Refuses a column that is used by anything that could not follow its change.
fn check_dependents(cx: &Context, table: &Relation, position: usize) -> Result<()> {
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
            _ => {
                selects_it || dependent.relation().is_none_or(|relation| relation.query().is_some())
            }
        };
        for dependency in dependent.dependencies() {
            if dependency.target == column && is_fixed(dependency.part) {
                let user = describe(cx, Address(dependent.oid(), dependency.part));
                let name = &table.columns[position].field.name;
                return Err(error!(
                    FEATURE_NOT_SUPPORTED,
                    "cannot alter type of a column used by a view, a trigger or a generated column"
                )
                .detail(format!("{user} depends on column \"{name}\"")));
            }
        }
    }
    row_type::check_not_stored(cx, table)?;
    row_type::check_not_built(cx, table)
}

/// Makes the changes in one member of the family of `root`, where the columns are at `positions`.
/// Returns whether any values change.
fn change_table(
    cx: &mut Context,
    old: &Relation,
    root: &Relation,
    changes: &[Change],
    positions: &[usize],
) -> Result<bool> {
    let mut table = old.clone();
    let mut new_values = Vec::new();
    for (change, &position) in changes.iter().zip(positions) {
        check_dependents(cx, old, position)?;
        change_column(cx, &mut table.columns[position], &change.column)?;
        let value = old.adopt(root, &change.value);
        if !keeps_values(cx, &value, position) {
            new_values.push((position, value));
        }
    }

    let rebinder = Rebinder { old, new: Arc::new(table.clone()), positions };
    rebinder.rebind_checks(cx, &mut table)?;
    let table = save_relation(cx, table)?;
    rebind_domain_checks(cx, table.oid, positions)?;
    let expression_indexes = rebinder.rebind_indexes(cx)?;

    if new_values.is_empty() || !table.is_stored() {
        // The same values may give another key or predicate under another type.
        for index in expression_indexes {
            index_build::rebuild(cx, &table, index)?;
        }
    } else {
        convert_rows(cx, old.oid, &new_values)?;
    }

    let table = load_relation(cx, old.oid)?;
    for &(position, _) in &new_values {
        if table.columns[position].is_not_null {
            alter_column::check_no_nulls(cx, &table, position)?;
        }
    }
    for check in &table.constraints {
        if check.is_validated && check.condition().is_some_and(|expr| rebinder.affects(expr)) {
            constraint::validate(cx, &table, check)?;
        }
    }
    Ok(!new_values.is_empty())
}

/// Gives a column, its default and its identity sequence the type of `new`.
fn change_column(cx: &mut Context, column: &mut Column, new: &Column) -> Result<()> {
    column.field = new.field.clone();
    column.collation = new.collation.clone();
    if let Some(sequence) = column.identity_sequence() {
        let type_name = ast::TypeName::plain(QualifiedName::builtin(new.field.ty.info().name, 0));
        sequence::alter(cx, sequence, &[SequenceOption::As(type_name)])?;
    }
    if let Some(default) = &mut column.default {
        *default = convert(cx, default.as_written().clone(), &new.field, "default for column")?;
    }
    Ok(())
}

/// Rewrites a table, with an expression for the new value at each changed position.
fn convert_rows(cx: &mut Context, table: Oid, new_values: &[(usize, Expr)]) -> Result<()> {
    rows::rewrite(cx, table, |cx, row| {
        // All of them are computed from the old row.
        let values: Vec<Value> = new_values
            .iter()
            .map(|(_, value)| evaluate_row(value, row, cx))
            .collect::<Result<_>>()?;
        for ((position, _), value) in new_values.iter().zip(values) {
            row[*position] = value;
        }
        Ok(())
    })?;
    // Where PostgreSQL would not rewrite, older snapshots must go on seeing the rows.
    if new_values.iter().all(|(position, value)| is_binary_coercion(cx, value, *position)) {
        rows::freeze(cx, table)?;
    }
    Ok(())
}

/// Prints expressions for the old table and binds the text for the new, which picks operators and
/// casts for the new types.
struct Rebinder<'a> {
    old: &'a Relation,
    new: Arc<Relation>,
    /// Those of the changed columns.
    positions: &'a [usize],
}

impl Rebinder<'_> {
    fn affects(&self, expr: &Expr) -> bool {
        self.positions.iter().any(|&position| expr.uses_position(position))
    }

    fn rebind(&self, cx: &mut Context, expr: &mut Expr) -> Result<()> {
        if self.affects(expr) {
            let written = parse_expr(&Deparser::for_table(cx, false, self.old).text(expr))?;
            *expr = Binder::new(cx)
                .row_expr(Some(&self.new), &written, Clause::standalone("constraint"))
                .map_err(Error::unplaced)?;
        }
        Ok(())
    }

    fn rebind_checks(&self, cx: &mut Context, table: &mut Relation) -> Result<()> {
        for constraint in &mut table.constraints {
            let ConstraintKind::Check(condition) = &mut constraint.kind else { continue };
            self.rebind(cx, condition)?;
            if condition.ty.base() != Type::BOOL {
                bail!(
                    DATATYPE_MISMATCH,
                    "argument of CHECK must be type boolean, not type {}",
                    condition.ty.name(cx)
                );
            }
        }
        Ok(())
    }

    /// Binds and saves the indexes that use a changed column. Returns those that have more than
    /// plain columns.
    fn rebind_indexes(&self, cx: &mut Context) -> Result<Vec<Oid>> {
        let affected: Vec<(Oid, Index)> = cx
            .catalog
            .indexes(self.old.oid)
            .filter(|(_, index)| self.positions.iter().any(|&position| index.uses(position)))
            .map(|(relation, index)| (relation.oid, index.clone()))
            .collect();

        let mut expression_indexes = Vec::new();
        for (oid, mut index) in affected {
            self.rebind_index(cx, &mut index)?;
            if index.plain_columns().is_none() {
                expression_indexes.push(oid);
            }
            lock_exclusive(cx, oid)?;
            edit_relation(cx, oid, |relation| {
                let types = index::column_types(&self.new, &index);
                for (column, (ty, typmod)) in relation.columns.iter_mut().zip(types) {
                    column.field.ty = ty;
                    column.field.typmod = typmod;
                }
                relation.kind = RelationKind::Index(index);
            })?;
        }
        Ok(expression_indexes)
    }

    fn rebind_index(&self, cx: &mut Context, index: &mut Index) -> Result<()> {
        for expr in index.keys.iter_mut().map(|(key, _)| key).chain(&mut index.predicate) {
            self.rebind(cx, expr)?;
        }
        for (test, (key, _)) in index.exclusions.iter_mut().zip(&index.keys) {
            let operator = test.callee().map(|callee| callee.name.clone()).unwrap_or_default();
            *test = index::exclusion_test(cx, key, &operator)?;
        }
        index::check_keys(cx, index)
    }
}

/// Binds again the checks of domains that read a changed column as a field of their value.
fn rebind_domain_checks(cx: &mut Context, changed: Oid, positions: &[usize]) -> Result<()> {
    let is_changed = |target| {
        positions.iter().any(|&position| target == Address(changed, Part::Column(position)))
    };
    let mut checks = IndexSet::new();
    for domain in
        cx.catalog.dependent_objects(changed).filter(|object| matches!(object, Object::Type(_)))
    {
        for needed in domain.dependencies().into_iter().filter(|needed| is_changed(needed.target)) {
            if let Part::Constraint(check) = needed.part {
                checks.insert((domain.oid(), check));
            }
        }
    }
    checks.into_iter().try_for_each(|(domain, check)| domain::rebind_check(cx, domain, check))
}

/// Binds again the foreign keys from and to the changed columns, and tests them if values changed.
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
        for (place, constraint) in table.constraints.iter().enumerate() {
            let ConstraintKind::ForeignKey(mut key) = constraint.kind.clone() else { continue };
            let is_changed = |pair: &KeyPair| {
                oid == changed && positions.contains(&pair.column)
                    || key.table == changed && positions.contains(&pair.referenced)
            };
            if !key.pairs.iter().any(is_changed) {
                continue;
            }

            let parent = cx.open_oid(key.table, LockMode::ShareRowExclusive)?;
            for pair in &mut key.pairs {
                *pair = foreign_key::pair(cx, &table, pair.column, &parent, pair.referenced)?;
            }
            let rebound =
                Constraint { kind: ConstraintKind::ForeignKey(key), ..constraint.clone() };
            if is_rewritten && constraint.is_validated {
                constraint::validate(cx, &table, &rebound)?;
            }
            edit_relation(cx, oid, |table| table.constraints[place] = rebound)?;
        }
    }
    Ok(())
}
