//! Inheritance: what a child takes from its parents, and what it must have in order to get one.

use super::locking::lock_family;
use super::ownership::lock_owned_family;
use super::store::{edit_relation, save_relation};
use super::{check_kind, column, constraint, partition};
use crate::catalog::{Address, Column, Constraint, Expr, Generation, Name, Part, Relation};
use crate::error::{Error, Result, bail, error};
use crate::executor::Context;
use crate::sql::ast::ObjectKind;
use crate::txn::LockMode;
use crate::types::Oid;

pub fn check_same_type(own: &Column, other: &Column) -> Result<()> {
    if own.field != other.field {
        bail!(DATATYPE_MISMATCH, "inherited column \"{}\" has a type conflict", own.field.name);
    }
    if own.collation != other.collation {
        bail!(
            COLLATION_MISMATCH,
            "inherited column \"{}\" has a collation conflict",
            own.field.name
        );
    }
    Ok(())
}

/// Adds a column to a new table, or merges it with an inherited one of its name. Returns its
/// position.
pub fn merge(cx: &mut Context, table: &mut Relation, column: Column) -> Result<usize> {
    let Some(position) =
        table.find_column(&column.field.name).filter(|&position| !table.columns[position].is_local)
    else {
        return column::push(cx, table, column);
    };
    let own = &mut table.columns[position];
    cx.report(Error::notice(format!(
        "merging column \"{}\" with inherited definition",
        column.field.name
    )));
    check_same_type(own, &column)?;
    (own.is_local, own.is_not_null) = (column.is_local, own.is_not_null || column.is_not_null);
    Ok(position)
}

/// A parent's column as a child gets it, but for its default.
pub fn bare_copy(column: &Column) -> Column {
    Column {
        is_local: false,
        is_not_null: column.is_not_null,
        collation: column.collation.clone(),
        ..Column::new(column.field.clone())
    }
}

pub fn check_parent(parent: &Relation, child: &Relation, is_partition: bool) -> Result<()> {
    check_kind(parent, ObjectKind::Table).and(check_kind(child, ObjectKind::Table))?;
    let name = &parent.name;
    match (is_partition, parent.is_partitioned()) {
        (true, false) => bail!(INVALID_OBJECT_DEFINITION, "\"{name}\" is not partitioned"),
        (false, true) => {
            bail!(WRONG_OBJECT_TYPE, "cannot inherit from partitioned table \"{name}\"")
        }
        (false, _) if parent.bound.is_some() => {
            bail!(WRONG_OBJECT_TYPE, "cannot inherit from partition \"{name}\"")
        }
        _ if parent.is_temporary() && !child.is_temporary() => {
            bail!(WRONG_OBJECT_TYPE, "cannot inherit from temporary relation \"{name}\"")
        }
        (true, _) if child.is_temporary() != parent.is_temporary() => {
            bail!(
                WRONG_OBJECT_TYPE,
                "a temporary relation cannot be a partition of permanent relation \"{name}\""
            )
        }
        _ if child.parents.contains(&parent.oid) => {
            bail!(DUPLICATE_TABLE, "relation \"{name}\" would be inherited from more than once")
        }
        _ => Ok(()),
    }
}

/// Gives a new table the columns and checks of its parents. Returns the columns on whose defaults
/// they disagree.
pub fn from_parents(
    cx: &mut Context,
    table: &mut Relation,
    parents: &[Relation],
    is_partition: bool,
) -> Result<Vec<Name>> {
    let mut conflicts = Vec::new();
    for parent in parents {
        check_parent(parent, table, is_partition)?;
        table.parents.push(parent.oid);
        let known = table.columns.len();
        let positions: Vec<usize> = parent
            .live_columns()
            .map(|(_, column)| merge(cx, table, bare_copy(column)))
            .collect::<Result<_>>()?;
        for ((_, column), position) in parent.live_columns().zip(positions) {
            let (default, generation) = inherited_default(table, parent, column);
            let own = &mut table.columns[position];
            if position < known && own.generation != generation {
                bail!(
                    DATATYPE_MISMATCH,
                    "inherited column \"{}\" has a generation conflict",
                    own.field.name
                );
            }
            conflicts.extend(
                own.default
                    .as_ref()
                    .zip(default.as_ref())
                    .filter(|(own, other)| own != other)
                    .map(|_| own.field.name.clone()),
            );
            (own.default, own.generation) = (own.default.take().or(default), generation);
        }
        for check in checks(parent) {
            let copy = constraint::copy_of_check(cx, parent, check, table)?;
            match table.constraint_named(&check.name) {
                None => table.constraints.push(Constraint { is_validated: true, ..copy }),
                Some(own) if own.condition() == copy.condition() => {}
                Some(_) => bail!(
                    DUPLICATE_OBJECT,
                    "check constraint name \"{}\" appears multiple times but with different \
                     expressions",
                    check.name
                ),
            }
        }
    }
    Ok(conflicts)
}

/// An identity is not inherited.
pub fn inherited_default(
    child: &Relation,
    parent: &Relation,
    column: &Column,
) -> (Option<Expr>, Generation) {
    match column.generation {
        Generation::Identity { .. } => (None, Generation::Plain),
        generation => {
            (column.default.as_ref().map(|default| child.adopt(parent, default)), generation)
        }
    }
}

fn checks(parent: &Relation) -> impl Iterator<Item = &Constraint> {
    parent
        .constraints
        .iter()
        .filter(|constraint| constraint.is_inheritable && constraint.condition().is_some())
}

/// Makes a table that exists a child of `parent`.
pub fn link(
    cx: &mut Context,
    parent: &Relation,
    mut child: Relation,
    is_partition: bool,
) -> Result<()> {
    check_parent(parent, &child, is_partition)?;
    if lock_family(cx, child.oid, LockMode::AccessShare)?.contains(&parent.oid) {
        bail!(DUPLICATE_TABLE, "circular inheritance not allowed");
    }
    if let Some(trigger) = child.triggers.iter().find(|trigger| {
        trigger.is_for_row && (trigger.old_table.is_some() || trigger.new_table.is_some())
    }) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "trigger \"{}\" prevents table \"{}\" from becoming a child",
            trigger.name,
            child.name
        );
    }
    for (_, column) in parent.live_columns() {
        let name = &column.field.name;
        let position = child
            .find_column(name)
            .ok_or_else(|| error!(DATATYPE_MISMATCH, "child table is missing column \"{name}\""))?;
        let own = &child.columns[position];
        check_same_type(own, column)?;
        if column.is_not_null && !own.is_not_null {
            bail!(DATATYPE_MISMATCH, "column \"{name}\" in child table must be marked NOT NULL");
        }
        if column.generation == Generation::Stored
            && inherited_default(&child, parent, column) != (own.default.clone(), own.generation)
        {
            bail!(
                DATATYPE_MISMATCH,
                "column \"{name}\" in child table must be generated as in its parent"
            );
        }
        child.columns[position].is_local &= !is_partition;
    }
    for check in checks(parent) {
        let (name, condition) =
            (&check.name, check.condition().map(|condition| child.adopt(parent, condition)));
        match child.constraints.iter_mut().find(|own| own.name == *name) {
            None => bail!(DATATYPE_MISMATCH, "child table is missing constraint \"{name}\""),
            Some(own) if own.condition() != condition.as_ref() => {
                bail!(
                    DATATYPE_MISMATCH,
                    "child table has different definition for check constraint \"{name}\""
                )
            }
            Some(own) if !own.is_inheritable || check.is_validated && !own.is_validated => bail!(
                INVALID_OBJECT_DEFINITION,
                "constraint \"{name}\" conflicts with a weaker constraint on the child table"
            ),
            Some(own) => own.is_local &= !is_partition,
        }
    }
    child.parents.push(parent.oid);
    save_relation(cx, child).map(drop)
}

/// What the child had only from this parent becomes its own.
pub fn unlink(cx: &mut Context, parent: &Relation, mut child: Relation) -> Result<()> {
    if !child.parents.contains(&parent.oid) {
        bail!(
            UNDEFINED_TABLE,
            "relation \"{}\" is not a parent of relation \"{}\"",
            parent.name,
            child.name
        );
    }
    child.parents.retain(|&oid| oid != parent.oid);
    let before = child.clone();
    child.columns.iter_mut().for_each(|own| {
        own.is_local |= !Inherited::Column(&own.field.name).is_inherited(cx, &before)
    });
    child
        .constraints
        .iter_mut()
        .for_each(|own| own.is_local |= !Inherited::Check(&own.name).is_inherited(cx, &before));
    save_relation(cx, child).map(drop)
}

/// What children inherit, by its name.
#[derive(Clone, Copy)]
pub enum Inherited<'a> {
    Column(&'a str),
    Check(&'a str),
}

impl Inherited<'_> {
    /// Its address in a table, and whether the table has it in its own right.
    fn find(self, table: &Relation) -> Option<(Address, bool)> {
        match self {
            Self::Column(name) => table
                .find_column(name)
                .map(|position| (Part::Column(position), table.columns[position].is_local)),
            Self::Check(name) => checks(table)
                .find(|check| check.name == name)
                .map(|check| (Part::Constraint(check.oid), check.is_local)),
        }
        .map(|(part, is_local)| (Address(table.oid, part), is_local))
    }

    /// The parents that give it to a table.
    pub fn sources(self, cx: &Context, table: &Relation) -> Vec<Oid> {
        table
            .parents
            .iter()
            .copied()
            .filter(|&parent| {
                cx.catalog.find_relation(parent).is_some_and(|parent| self.find(parent).is_some())
            })
            .collect()
    }

    pub fn is_inherited(self, cx: &Context, table: &Relation) -> bool {
        !self.sources(cx, table).is_empty()
    }

    /// The tables that a change to it must reach. None of them may have it from anywhere else.
    pub fn holders(
        self,
        cx: &mut Context,
        table: Oid,
        is_only: bool,
        verb: &str,
    ) -> Result<Vec<Oid>> {
        let ((Self::Column(name), kind) | (Self::Check(name), kind)) =
            (self, if let Self::Column(_) = self { "column" } else { "constraint" });
        let family = lock_owned_family(cx, table)?;
        if is_only && family.len() > 1 {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot {verb} inherited {kind} \"{name}\" without its child tables"
            );
        }
        for &member in &family {
            if self
                .sources(cx, cx.catalog.relation(member)?)
                .iter()
                .any(|source| !family.contains(source))
            {
                bail!(INVALID_TABLE_DEFINITION, "cannot {verb} inherited {kind} \"{name}\"");
            }
        }
        Ok(family)
    }

    /// Drops it from a table, and from the children that have no other reason to keep it.
    pub fn remove(
        self,
        cx: &mut Context,
        table: &Relation,
        is_only: bool,
        cascade: bool,
    ) -> Result<()> {
        let (Self::Column(name) | Self::Check(name)) = self;
        if self.is_inherited(cx, table) {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot drop inherited {} \"{name}\"",
                if let Self::Column(_) = self { "column" } else { "constraint" }
            );
        }
        let family = lock_family(cx, table.oid, LockMode::AccessExclusive)?;
        if is_only && table.is_partitioned() && family.len() > 1 {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot drop \"{name}\" from only the partitioned table when partitions exist"
            );
        }
        let (mut doomed, mut next) =
            (Vec::from_iter(self.find(table).map(|(address, _)| address)), 0);
        while let Some(&Address(parent, part)) = doomed.get(next) {
            next += 1;
            cx.catalog.require_owner(cx.user(), parent)?;
            if let Part::Column(position) = part {
                partition::check_not_in_key(cx.catalog.relation(parent)?, position, "drop")?;
            }
            for child in cx.catalog.children(parent).cloned().collect::<Vec<_>>() {
                let is_orphaned = self
                    .sources(cx, &child)
                    .iter()
                    .all(|source| doomed.iter().any(|address| address.0 == *source));
                match self.find(&child) {
                    Some((Address(_, part), _)) if is_only => {
                        edit_relation(cx, child.oid, |child| match part {
                            Part::Column(position) => child.columns[position].is_local = true,
                            _ => child
                                .constraints
                                .iter_mut()
                                .filter(|own| own.name == name)
                                .for_each(|own| own.is_local = true),
                        })?
                    }
                    Some((address, false)) if is_orphaned && !doomed.contains(&address) => {
                        doomed.push(address)
                    }
                    _ => {}
                }
            }
        }
        super::drop::remove(cx, doomed, cascade)
    }
}
