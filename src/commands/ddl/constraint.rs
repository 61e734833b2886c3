//! Adding, changing and dropping a table's constraints, and checking its rows against them.

use std::sync::Arc;

use super::if_exists::unless_missing;
use super::index::{self, IndexDefinition};
use super::inherit::Inherited;
use super::locking::{lock_children, lock_exclusive, lock_shared};
use super::naming::choose_name_for;
use super::ownership::lock_owned_children;
use super::rows::for_each_row;
use super::store::{edit_relation, load_relation, new_oid, save_relation};
use super::{alter_column, foreign_key, object, repeated};
use crate::catalog::{
    Address, Constraint, ConstraintKind, ConstraintTiming, Index, Name, Object, Part, Relation,
};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Context, evaluate_row};
use crate::modify::{check_reference, on_table};
use crate::plan::Planning;
use crate::plan::bind::{Binder, Clause};
use crate::sql::ast::{self, AlterAction};
use crate::txn::LockMode;
use crate::types::{Oid, Value};

/// Finds a constraint of a table or a domain.
pub fn named<'a>(owner: &'a Object, name: &str) -> Result<&'a Constraint> {
    let found = owner.constraints().iter().find(|constraint| constraint.name == name);
    found.ok_or_else(|| {
        error!(
            UNDEFINED_OBJECT,
            "constraint \"{name}\" of relation \"{}\" does not exist",
            owner.name()
        )
    })
}

pub fn check_name_is_free(owner: &Object, name: &str) -> Result<()> {
    if named(owner, name).is_ok() {
        bail!(
            DUPLICATE_OBJECT,
            "constraint \"{name}\" for relation \"{}\" already exists",
            owner.name()
        );
    }
    Ok(())
}

/// The order in which the constraints of one statement are added. Foreign keys come last, so that
/// one can refer to a key of its own table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pass {
    Check,
    PrimaryKey,
    OtherIndexed,
    ForeignKey,
}

impl Pass {
    pub fn of(constraint: &ast::TableConstraint) -> Self {
        match &constraint.kind {
            ast::ConstraintKind::Check { .. } => Self::Check,
            ast::ConstraintKind::Key(key) if key.primary => Self::PrimaryKey,
            ast::ConstraintKind::ForeignKey(_) => Self::ForeignKey,
            _ => Self::OtherIndexed,
        }
    }
}

/// A primary key, unique or exclusion constraint, apart from the index that enforces it.
#[derive(Clone, Copy)]
pub struct KeyConstraint {
    pub is_primary: bool,
    pub timing: ConstraintTiming,
}

/// Adds a constraint of any kind to a table, and unless `is_only` to those that inherit it.
pub fn add(
    cx: &mut Context,
    oid: Oid,
    definition: &ast::TableConstraint,
    is_only: bool,
) -> Result<()> {
    let ast::TableConstraint { name, kind, timing, not_valid, offset } = definition;
    let table = cx.catalog.relation(oid)?.clone();
    let as_key = |is_primary| KeyConstraint { is_primary, timing: *timing };
    match kind {
        ast::ConstraintKind::Check { condition, no_inherit } => {
            let check = bind_check(cx, &table, definition, condition)?;
            let leaves_out_children = if *no_inherit {
                table.is_partitioned()
            } else {
                is_only && cx.catalog.children(oid).next().is_some()
            };
            if leaves_out_children {
                bail!(INVALID_TABLE_DEFINITION, "constraint must be added to child tables too");
            }
            add_check(cx, oid, Constraint { is_inheritable: !no_inherit, ..check })
        }
        ast::ConstraintKind::ForeignKey(key) => {
            if table.is_partitioned() && (is_only || *not_valid) {
                bail!(
                    WRONG_OBJECT_TYPE,
                    "cannot use ONLY or NOT VALID for foreign key on partitioned table \"{}\"",
                    table.name
                );
            }
            let kind = ConstraintKind::ForeignKey(foreign_key::bind(cx, &table, key)?);
            let constraint = new_constraint(cx, &table, definition, &key.columns, "fkey", kind)?;
            foreign_key::add(cx, oid, constraint)
        }
        ast::ConstraintKind::UsingIndex { primary, index } => {
            let index = usable_index(cx, &table, index)?;
            if let Some(name) = name
                && *name != index.name
            {
                object::rename(cx, Object::Relation(index.clone()), name)?;
            }
            add_key(cx, index.oid, as_key(*primary), is_only)
        }
        ast::ConstraintKind::Key(key) => {
            let mut index = index_for_key(&table, key).map_err(|error| error.at(*offset))?;
            index.name = name.clone();
            index.key = Some(as_key(key.primary));
            index::add(cx, index, is_only).map(drop)
        }
        ast::ConstraintKind::Exclusion(index, operators) => {
            let mut index = index::bind(cx, &table, index, operators)?;
            index.name = name.clone();
            index.key = Some(as_key(false));
            index::add(cx, index, is_only).map(drop)
        }
    }
}

/// `columns` and `label` make up its name, if the definition has none.
fn new_constraint(
    cx: &mut Context,
    table: &Relation,
    definition: &ast::TableConstraint,
    columns: &[Name],
    label: &str,
    kind: ConstraintKind,
) -> Result<Constraint> {
    let name =
        definition.name.clone().unwrap_or_else(|| choose_name_for(cx, table, columns, label));
    Ok(Constraint {
        timing: definition.timing,
        is_validated: !definition.not_valid,
        ..Constraint::new(new_oid(cx)?, name, kind)
    })
}

fn bind_check(
    cx: &mut Context,
    table: &Arc<Relation>,
    definition: &ast::TableConstraint,
    condition: &ast::Expr,
) -> Result<Constraint> {
    let clause = Clause::standalone("check constraint");
    let condition = Binder::new(cx).row_condition(table, condition, clause)?;
    let used = table.expand_rows(&condition).columns();
    let names: Vec<Name> =
        used.iter().map(|id| table.columns[id.index()].field.name.clone()).collect();
    // A check is named after a column only if it reads no other.
    let named_after = if names.len() == 1 { &names[..] } else { &[] };
    new_constraint(cx, table, definition, named_after, "check", ConstraintKind::Check(condition))
}

fn index_for_key(table: &Relation, key: &ast::KeyDefinition) -> Result<IndexDefinition> {
    let ast::KeyDefinition { primary, columns, include, nulls_not_distinct, storage_options } = key;
    if let Some(twice) = repeated(columns) {
        bail!(
            DUPLICATE_COLUMN,
            "column \"{twice}\" appears twice in {} constraint",
            if *primary { "primary key" } else { "unique" }
        );
    }
    let keys = index::positions(table, columns)?
        .into_iter()
        .map(|position| (table.column_expr(position), Default::default()))
        .collect();
    let index = Index {
        included: index::positions(table, include)?,
        is_unique: true,
        nulls_not_distinct: *nulls_not_distinct,
        ..Index::new(table.oid, keys)
    };
    Ok(IndexDefinition {
        name: None,
        index,
        column_names: [&columns[..], include].concat(),
        options: storage_options.clone(),
        key: None,
    })
}

/// Finds and locks the index that USING INDEX names.
fn usable_index(cx: &mut Context, table: &Relation, name: &str) -> Result<Arc<Relation>> {
    if table.is_partitioned() {
        return Err(Error::unsupported("ADD CONSTRAINT USING INDEX on a partitioned table"));
    }
    let relation = cx
        .catalog
        .relation_in(table.schema, name)
        .ok_or_else(|| error!(UNDEFINED_OBJECT, "index \"{name}\" does not exist"))?;
    let is_plain = |index: &Index| {
        index.is_unique
            && index.plain_columns().is_some()
            && index.keys.iter().all(|(_, order)| *order == Default::default())
    };
    match relation.index() {
        Some(index) if index.table != table.oid || table.key_of(relation.oid).is_some() => {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "index \"{name}\" belongs to another table or constraint"
            )
        }
        Some(index) if is_plain(index) => cx.open_oid(relation.oid, LockMode::AccessExclusive),
        _ => bail!(WRONG_OBJECT_TYPE, "\"{name}\" is not a plain unique index"),
    }
}

/// Adds the constraint that an index enforces.
pub fn add_key(
    cx: &mut Context,
    index: Oid,
    KeyConstraint { is_primary, timing }: KeyConstraint,
    is_only: bool,
) -> Result<()> {
    let relation = load_relation(cx, index)?;
    let definition = relation.index().expect("a key has an index");
    let table = load_relation(cx, definition.table)?;
    if is_primary && table.primary_index().is_some() {
        bail!(
            INVALID_TABLE_DEFINITION,
            "multiple primary keys for table \"{}\" are not allowed",
            table.name
        );
    }
    check_name_is_free(&lock_exclusive(cx, table.oid)?, &relation.name)?;

    if is_primary {
        for position in definition.plain_columns().unwrap_or_default() {
            let column = &table.columns[position].field.name;
            alter_column::set_not_null(cx, table.oid, column, is_only)?;
        }
    }

    let kind = ConstraintKind::Key { index, is_primary };
    let key = Constraint { timing, ..Constraint::new(new_oid(cx)?, relation.name.clone(), kind) };
    edit_relation(cx, table.oid, |table| table.constraints.push(key))
}

/// A check of `source` as `target` inherits it.
pub fn copy_of_check(
    cx: &mut Context,
    source: &Relation,
    check: &Constraint,
    target: &Relation,
) -> Result<Constraint> {
    let kind =
        ConstraintKind::Check(target.adopt(source, check.condition().expect("it is a check")));
    Ok(Constraint { oid: new_oid(cx)?, kind, is_local: false, comment: None, ..check.clone() })
}

/// Adds a check to a table and its descendants. One that a table both inherits and declares is
/// there once.
pub fn add_check(cx: &mut Context, oid: Oid, check: Constraint) -> Result<()> {
    let mut table = load_relation(cx, oid)?;
    let name = &check.name;
    let is_partition = table.bound.is_some();
    let can_merge = |other: &&mut Constraint| {
        other.name == *name
            && other.condition() == check.condition()
            && !(other.is_local && check.is_local)
    };
    if let Some(existing) = table.constraints.iter_mut().find(can_merge) {
        let is_weaker = check.is_validated && !existing.is_validated;
        if !existing.is_inheritable || !check.is_inheritable || is_weaker {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "constraint \"{name}\" conflicts with another on relation \"{}\"",
                table.name
            );
        }
        existing.is_local = (existing.is_local || check.is_local) && !is_partition;
        cx.report(Error::notice(format!(
            "merging constraint \"{name}\" with inherited definition"
        )));
        return save_relation(cx, table).map(drop);
    }

    check_name_is_free(&lock_exclusive(cx, oid)?, name)?;
    if check.is_validated {
        validate(cx, &table, &check)?;
    }
    table.constraints.push(check.clone());
    let table = save_relation(cx, table)?;

    if check.is_inheritable {
        for child in lock_owned_children(cx, oid)? {
            let copy = copy_of_check(cx, &table, &check, &load_relation(cx, child)?)?;
            add_check(cx, child, copy)?;
        }
    }
    Ok(())
}

/// Tests the table's rows against a constraint, but not those of its children.
pub fn validate(cx: &mut Context, table: &Relation, constraint: &Constraint) -> Result<()> {
    let name = &constraint.name;
    match &constraint.kind {
        ConstraintKind::Key { .. } => Ok(()),
        ConstraintKind::ForeignKey(key) => for_each_row(cx, table, |cx, _, row| {
            check_reference(cx, table, constraint, key, &row, false)
        }),
        ConstraintKind::Check(condition) => for_each_row(cx, table, |cx, _, row| {
            if !matches!(evaluate_row(condition, &row, cx)?, Value::Bool(false)) {
                return Ok(());
            }
            let error = error!(
                CHECK_VIOLATION,
                "check constraint \"{name}\" of relation \"{}\" is violated by some row",
                table.name
            );
            Err(on_table(error, cx, table).constraint(name))
        }),
    }
}

/// Changes a constraint, and its copies in the tables below.
fn change_all(
    cx: &mut Context,
    table: &Relation,
    constraint: &Constraint,
    mode: LockMode,
    change: &dyn Fn(&mut Context, &Relation, &mut Constraint) -> Result<()>,
) -> Result<()> {
    let mut changed = constraint.clone();
    change(cx, table, &mut changed)?;
    edit_relation(cx, table.oid, |table| {
        if let Some(slot) = table.constraints.iter_mut().find(|other| other.oid == changed.oid) {
            *slot = changed;
        }
    })?;

    let is_copy = |other: &&Constraint| {
        other.parent == Some(constraint.oid)
            || is_inheritable_check(constraint) && other.name == constraint.name
    };
    for child in lock_children(cx, table.oid, mode)? {
        let child = load_relation(cx, child)?;
        if let Some(copy) = child.constraints.iter().find(is_copy) {
            change_all(cx, &child, copy, mode, change)?;
        }
    }
    Ok(())
}

/// The actions of ALTER TABLE that name a constraint which exists.
pub fn alter(
    cx: &mut Context,
    table: &Relation,
    name: &str,
    action: &AlterAction,
    is_only: bool,
) -> Result<()> {
    let owner = lock_shared(cx, table.oid)?;
    let if_exists = matches!(action, AlterAction::DropConstraint { if_exists: true, .. });
    let Some(constraint) = unless_missing(cx, if_exists, |_| named(&owner, name))? else {
        return Ok(());
    };

    match (action, &constraint.kind) {
        (AlterAction::DropConstraint { cascade, .. }, _) => {
            remove(cx, table, constraint, is_only, *cascade)
        }
        (AlterAction::RenameConstraint { to, .. }, _) => rename(cx, table, constraint, to, is_only),
        (AlterAction::AlterConstraint(..), _) if constraint.parent.is_some() => bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot alter constraint \"{name}\" on relation \"{}\"",
            table.name
        ),
        (AlterAction::AlterConstraint(_, timing), ConstraintKind::ForeignKey(_)) => {
            change_all(cx, table, constraint, LockMode::AccessExclusive, &|_, _, key| {
                key.timing = *timing;
                Ok(())
            })
        }
        (
            AlterAction::ValidateConstraint(_),
            ConstraintKind::Check(_) | ConstraintKind::ForeignKey(_),
        ) => change_all(cx, table, constraint, LockMode::ShareUpdateExclusive, &mark_validated),
        _ => bail!(
            WRONG_OBJECT_TYPE,
            "constraint \"{name}\" of relation \"{}\" is not a foreign key constraint",
            table.name
        ),
    }
}

fn mark_validated(cx: &mut Context, table: &Relation, constraint: &mut Constraint) -> Result<()> {
    if constraint.is_validated {
        return Ok(());
    }
    constraint.is_validated = true;
    validate(cx, table, constraint)
}

/// Whether children have a copy of it under the same name.
pub fn is_inheritable_check(constraint: &Constraint) -> bool {
    constraint.is_inheritable && constraint.condition().is_some()
}

fn remove(
    cx: &mut Context,
    table: &Relation,
    constraint: &Constraint,
    is_only: bool,
    cascade: bool,
) -> Result<()> {
    let name = &constraint.name;
    if is_inheritable_check(constraint) {
        return Inherited::Check(name).remove(cx, table, is_only, cascade);
    }

    let index = constraint.index().and_then(|index| cx.catalog.find_relation(index));
    if constraint.parent.is_some() || index.is_some_and(|index| !index.parents.is_empty()) {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot drop inherited constraint \"{name}\" of relation \"{}\"",
            table.name
        );
    }
    super::drop::remove(cx, vec![Address(table.oid, Part::Constraint(constraint.oid))], cascade)
}

fn rename(
    cx: &mut Context,
    table: &Relation,
    constraint: &Constraint,
    to: &Name,
    is_only: bool,
) -> Result<()> {
    // A key follows the name of its index.
    if let ConstraintKind::Key { index, .. } = constraint.kind {
        let index = lock_exclusive(cx, index)?;
        return object::rename(cx, index, to);
    }

    let from = &constraint.name;
    let members = if is_inheritable_check(constraint) {
        Inherited::Check(from).holders(cx, table.oid, is_only, "rename")?
    } else {
        vec![table.oid]
    };
    for member in members {
        check_name_is_free(&lock_exclusive(cx, member)?, to)?;
        edit_relation(cx, member, |member| {
            for copy in member.constraints.iter_mut().filter(|other| other.name == *from) {
                copy.name = to.clone();
            }
        })?;
    }
    Ok(())
}
