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
    named(owner, name).map_or(Ok(()), |_| {
        Err(error!(
            DUPLICATE_OBJECT,
            "constraint \"{name}\" for relation \"{}\" already exists",
            owner.name()
        ))
    })
}

/// The order in which the constraints of one statement are added.
pub fn turn(constraint: &ast::TableConstraint) -> u8 {
    match &constraint.kind {
        ast::ConstraintKind::Check { .. } => 0,
        ast::ConstraintKind::Key(key) if key.primary => 1,
        ast::ConstraintKind::ForeignKey(_) => 3,
        _ => 2,
    }
}

pub fn add(
    cx: &mut Context,
    oid: Oid,
    definition: &ast::TableConstraint,
    is_only: bool,
) -> Result<()> {
    let ast::TableConstraint { name, kind, timing, not_valid, offset } = definition;
    let table = cx.catalog.relation(oid)?.clone();
    let new = |cx: &mut Context, columns: &[Name], label, kind| -> Result<Constraint> {
        let name = name.clone().unwrap_or_else(|| choose_name_for(cx, &table, columns, label));
        Ok(Constraint {
            timing: *timing,
            is_validated: !not_valid,
            ..Constraint::new(new_oid(cx)?, name, kind)
        })
    };
    let (mut draft, is_primary) = match kind {
        ast::ConstraintKind::Check { condition, no_inherit } => {
            let condition = Binder::new(cx).row_condition(
                &table,
                condition,
                Clause::standalone("check constraint"),
            )?;
            let used: Vec<Name> = table
                .expand_rows(&condition)
                .columns()
                .iter()
                .map(|id| table.columns[id.index()].field.name.clone())
                .collect();
            let check = new(
                cx,
                if used.len() == 1 { &used } else { &[] },
                "check",
                ConstraintKind::Check(condition),
            )?;
            if if *no_inherit {
                table.is_partitioned()
            } else {
                is_only && cx.catalog.children(oid).next().is_some()
            } {
                bail!(INVALID_TABLE_DEFINITION, "constraint must be added to child tables too");
            }
            return add_check(cx, oid, Constraint { is_inheritable: !no_inherit, ..check });
        }
        ast::ConstraintKind::ForeignKey(definition) => {
            if table.is_partitioned() && (is_only || *not_valid) {
                bail!(
                    WRONG_OBJECT_TYPE,
                    "cannot use ONLY or NOT VALID for foreign key on partitioned table \"{}\"",
                    table.name
                );
            }
            let key = ConstraintKind::ForeignKey(foreign_key::bind(cx, &table, definition)?);
            return new(cx, &definition.columns, "fkey", key)
                .and_then(|key| foreign_key::add(cx, oid, key));
        }
        ast::ConstraintKind::UsingIndex { primary, index } => {
            let index = usable_index(cx, &table, index)?;
            let name = name.clone().unwrap_or_else(|| index.name.clone());
            if name != index.name {
                object::rename(cx, Object::Relation(index.clone()), &name)?;
            }
            return add_key(cx, index.oid, (*primary, *timing), is_only);
        }
        ast::ConstraintKind::Key(key) => {
            (draft_of_key(&table, key).map_err(|error| error.at(*offset))?, key.primary)
        }
        ast::ConstraintKind::Exclusion(index, operators) => {
            (index::draft(cx, &table, index, operators)?, false)
        }
    };
    (draft.name, draft.key) = (name.clone(), Some((is_primary, *timing)));
    index::add(cx, draft, is_only).map(drop)
}

fn draft_of_key(table: &Relation, key: &ast::KeyDefinition) -> Result<IndexDefinition> {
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
    (is_primary, timing): (bool, ConstraintTiming),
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
    for position in definition.plain_columns().filter(|_| is_primary).unwrap_or_default() {
        alter_column::set_not_null(cx, table.oid, &table.columns[position].field.name, is_only)?;
    }
    let key = Constraint {
        timing,
        ..Constraint::new(
            new_oid(cx)?,
            relation.name.clone(),
            ConstraintKind::Key { index, is_primary },
        )
    };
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

/// A check that a table both inherits and declares is there once.
pub fn add_check(cx: &mut Context, oid: Oid, check: Constraint) -> Result<()> {
    let (mut table, name) = (load_relation(cx, oid)?, &check.name);
    let is_partition = table.bound.is_some();
    if let Some(own) = table.constraints.iter_mut().find(|own| {
        own.name == *name
            && own.condition() == check.condition()
            && !(own.is_local && check.is_local)
    }) {
        if !own.is_inheritable || !check.is_inheritable || check.is_validated && !own.is_validated {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "constraint \"{name}\" conflicts with another on relation \"{}\"",
                table.name
            );
        }
        own.is_local = (own.is_local || check.is_local) && !is_partition;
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
    for child in if check.is_inheritable { lock_owned_children(cx, oid)? } else { Vec::new() } {
        copy_of_check(cx, &table, &check, &load_relation(cx, child)?)
            .and_then(|copy| add_check(cx, child, copy))?;
    }
    Ok(())
}

/// Checks the table's own rows.
pub fn validate(cx: &mut Context, table: &Relation, constraint: &Constraint) -> Result<()> {
    let name = &constraint.name;
    match &constraint.kind {
        ConstraintKind::Key { .. } => Ok(()),
        ConstraintKind::ForeignKey(key) => for_each_row(cx, table, |cx, _, row| {
            check_reference(cx, table, constraint, key, &row, false)
        }),
        ConstraintKind::Check(condition) => {
            for_each_row(cx, table, |cx, _, row| match evaluate_row(condition, &row, cx)? {
                Value::Bool(false) => Err(on_table(
                    error!(
                        CHECK_VIOLATION,
                        "check constraint \"{name}\" of relation \"{}\" is violated by some row",
                        table.name
                    ),
                    cx,
                    table,
                )
                .constraint(name)),
                _ => Ok(()),
            })
        }
    }
}

/// Changes a constraint, and its copies in the tables below.
fn change_all(
    cx: &mut Context,
    table: &Relation,
    own: &Constraint,
    mode: LockMode,
    change: &dyn Fn(&mut Context, &Relation, &mut Constraint) -> Result<()>,
) -> Result<()> {
    let mut changed = own.clone();
    change(cx, table, &mut changed)?;
    edit_relation(cx, table.oid, |table| {
        table
            .constraints
            .iter_mut()
            .filter(|known| known.oid == own.oid)
            .for_each(|known| *known = changed.clone())
    })?;
    for child in lock_children(cx, table.oid, mode)? {
        let child = load_relation(cx, child)?;
        let is_copy = |other: &&Constraint| {
            other.parent == Some(own.oid)
                || own.is_inheritable && own.condition().is_some() && other.name == own.name
        };
        child
            .constraints
            .iter()
            .find(is_copy)
            .map(|copy| change_all(cx, &child, copy, mode, change))
            .transpose()?;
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
    let Some(own) = unless_missing(cx, if_exists, |_| named(&owner, name))? else { return Ok(()) };
    let is_heirloom = own.is_inheritable && own.condition().is_some();
    let is_copy = own.parent.is_some()
        || own
            .index()
            .and_then(|index| cx.catalog.find_relation(index))
            .is_some_and(|index| !index.parents.is_empty());
    match (action, &own.kind) {
        (AlterAction::DropConstraint { cascade, .. }, _) if is_heirloom => {
            Inherited::Check(name).remove(cx, table, is_only, *cascade)
        }
        (AlterAction::DropConstraint { .. }, _) if is_copy => bail!(
            INVALID_TABLE_DEFINITION,
            "cannot drop inherited constraint \"{name}\" of relation \"{}\"",
            table.name
        ),
        (AlterAction::DropConstraint { cascade, .. }, _) => {
            super::drop::remove(cx, vec![Address(table.oid, Part::Constraint(own.oid))], *cascade)
        }
        (AlterAction::RenameConstraint { to, .. }, ConstraintKind::Key { index, .. }) => {
            lock_exclusive(cx, *index).and_then(|index| object::rename(cx, index, to))
        }
        (AlterAction::RenameConstraint { to, .. }, _) => {
            for member in if is_heirloom {
                Inherited::Check(name).holders(cx, table.oid, is_only, "rename")?
            } else {
                vec![table.oid]
            } {
                check_name_is_free(&lock_exclusive(cx, member)?, to)?;
                edit_relation(cx, member, |member| {
                    member
                        .constraints
                        .iter_mut()
                        .filter(|own| own.name == name)
                        .for_each(|own| own.name = to.clone())
                })?;
            }
            Ok(())
        }
        (AlterAction::AlterConstraint(..), _) if own.parent.is_some() => {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "cannot alter constraint \"{name}\" on relation \"{}\"",
                table.name
            )
        }
        (AlterAction::AlterConstraint(_, timing), ConstraintKind::ForeignKey(_)) => {
            change_all(cx, table, own, LockMode::AccessExclusive, &|_, _, own| {
                own.timing = *timing;
                Ok(())
            })
        }
        (
            AlterAction::ValidateConstraint(_),
            ConstraintKind::Check(_) | ConstraintKind::ForeignKey(_),
        ) => change_all(cx, table, own, LockMode::ShareUpdateExclusive, &|cx, table, own| {
            if std::mem::replace(&mut own.is_validated, true) {
                Ok(())
            } else {
                validate(cx, table, own)
            }
        }),
        _ => bail!(
            WRONG_OBJECT_TYPE,
            "constraint \"{name}\" of relation \"{}\" is not a foreign key constraint",
            table.name
        ),
    }
}
