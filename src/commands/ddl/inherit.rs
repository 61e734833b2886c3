//! Inheritance: what a child takes from its parents, and what it must have in order to get one.

use super::locking::lock_family;
use super::ownership::lock_owned_family;
use super::store::{edit_relation, save_relation};
use super::{check_kind, column, constraint, partition};
use crate::catalog::{Address, Column, Constraint, Expr, Generation, Name, Part, Relation};
use crate::error::{Error, Result, bail};
use crate::executor::Context;
use crate::sql::ast::ObjectKind;
use crate::txn::LockMode;
use crate::types::Oid;

/// Refuses to merge two columns of different types or collations.
pub fn check_same_type(column: &Column, other: &Column) -> Result<()> {
    if column.field != other.field {
        bail!(DATATYPE_MISMATCH, "inherited column \"{}\" has a type conflict", column.field.name);
    }
    if column.collation != other.collation {
        bail!(
            COLLATION_MISMATCH,
            "inherited column \"{}\" has a collation conflict",
            column.field.name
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
    let inherited = &mut table.columns[position];
    cx.report(Error::notice(format!(
        "merging column \"{}\" with inherited definition",
        column.field.name
    )));
    check_same_type(inherited, &column)?;
    inherited.is_local = column.is_local;
    inherited.is_not_null |= column.is_not_null;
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

/// Refuses a parent that this table cannot have.
pub fn check_parent(parent: &Relation, child: &Relation, is_partition: bool) -> Result<()> {
    check_kind(parent, ObjectKind::Table)?;
    check_kind(child, ObjectKind::Table)?;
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
        conflicts.extend(inherit_columns(cx, table, parent)?);
        inherit_checks(cx, table, parent)?;
    }
    Ok(conflicts)
}

/// Returns the columns to which an earlier parent has given another default.
fn inherit_columns(cx: &mut Context, table: &mut Relation, parent: &Relation) -> Result<Vec<Name>> {
    let earlier_count = table.columns.len();
    let mut positions = Vec::new();
    for (_, column) in parent.live_columns() {
        positions.push(merge(cx, table, bare_copy(column))?);
    }

    // A generation expression can be carried over only once all columns are there.
    let mut conflicts = Vec::new();
    for ((_, column), position) in parent.live_columns().zip(positions) {
        let (default, generation) = inherited_default(table, parent, column);
        let copy = &mut table.columns[position];
        if position < earlier_count && copy.generation != generation {
            bail!(
                DATATYPE_MISMATCH,
                "inherited column \"{}\" has a generation conflict",
                copy.field.name
            );
        }
        if copy.default.is_none() {
            copy.default = default;
        } else if default.is_some() && default != copy.default {
            conflicts.push(copy.field.name.clone());
        }
        copy.generation = generation;
    }
    Ok(conflicts)
}

fn inherit_checks(cx: &mut Context, table: &mut Relation, parent: &Relation) -> Result<()> {
    for check in checks(parent) {
        let copy = constraint::copy_of_check(cx, parent, check, table)?;
        match table.constraint_named(&check.name) {
            None => table.constraints.push(Constraint { is_validated: true, ..copy }),
            Some(earlier) if earlier.condition() == copy.condition() => {}
            Some(_) => bail!(
                DUPLICATE_OBJECT,
                "check constraint name \"{}\" appears multiple times \
                 but with different expressions",
                check.name
            ),
        }
    }
    Ok(())
}

/// The default or generation expression of a parent's column, as a child gets it. An identity is
/// not inherited.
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
    parent.constraints.iter().filter(|check| constraint::is_inheritable_check(check))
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
    for trigger in &child.triggers {
        if trigger.is_for_row && (trigger.old_table.is_some() || trigger.new_table.is_some()) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "trigger \"{}\" prevents table \"{}\" from becoming a child",
                trigger.name,
                child.name
            );
        }
    }

    // A partition has what it inherits from its parent alone, and so loses it when that does.
    for (_, column) in parent.live_columns() {
        let position = matching_column(&child, parent, column)?;
        child.columns[position].is_local &= !is_partition;
    }
    for check in checks(parent) {
        matching_check(&mut child, parent, check)?.is_local &= !is_partition;
    }
    child.parents.push(parent.oid);
    save_relation(cx, child).map(drop)
}

/// The position of the column that a child must have for one of its parent.
fn matching_column(child: &Relation, parent: &Relation, column: &Column) -> Result<usize> {
    let name = &column.field.name;
    let Some(position) = child.find_column(name) else {
        bail!(DATATYPE_MISMATCH, "child table is missing column \"{name}\"")
    };
    let found = &child.columns[position];
    check_same_type(found, column)?;
    if column.is_not_null && !found.is_not_null {
        bail!(DATATYPE_MISMATCH, "column \"{name}\" in child table must be marked NOT NULL");
    }
    if column.generation == Generation::Stored
        && inherited_default(child, parent, column) != (found.default.clone(), found.generation)
    {
        bail!(
            DATATYPE_MISMATCH,
            "column \"{name}\" in child table must be generated as in its parent"
        );
    }
    Ok(position)
}

/// The check that a child must have for one of its parent.
fn matching_check<'a>(
    child: &'a mut Relation,
    parent: &Relation,
    check: &Constraint,
) -> Result<&'a mut Constraint> {
    let name = &check.name;
    let condition = check.condition().map(|condition| child.adopt(parent, condition));
    let Some(found) = child.constraints.iter_mut().find(|other| other.name == *name) else {
        bail!(DATATYPE_MISMATCH, "child table is missing constraint \"{name}\"")
    };
    if found.condition() != condition.as_ref() {
        bail!(
            DATATYPE_MISMATCH,
            "child table has different definition for check constraint \"{name}\""
        );
    }
    if !found.is_inheritable || check.is_validated && !found.is_validated {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "constraint \"{name}\" conflicts with a weaker constraint on the child table"
        );
    }
    Ok(found)
}

/// Takes a parent from a table. What the table had only from this parent becomes its own.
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

    let unlinked = child.clone();
    for column in &mut child.columns {
        column.is_local |= !Inherited::Column(&column.field.name).is_inherited(cx, &unlinked);
    }
    for constraint in &mut child.constraints {
        constraint.is_local |= !Inherited::Check(&constraint.name).is_inherited(cx, &unlinked);
    }
    save_relation(cx, child).map(drop)
}

/// What children inherit, by its name.
#[derive(Clone, Copy)]
pub enum Inherited<'a> {
    Column(&'a str),
    Check(&'a str),
}

impl<'a> Inherited<'a> {
    fn name(self) -> &'a str {
        let (Self::Column(name) | Self::Check(name)) = self;
        name
    }

    fn kind(self) -> &'static str {
        match self {
            Self::Column(_) => "column",
            Self::Check(_) => "constraint",
        }
    }

    /// Its address in a table, and whether the table has it in its own right.
    fn find(self, table: &Relation) -> Option<(Address, bool)> {
        match self {
            Self::Column(name) => {
                let position = table.find_column(name)?;
                Some((Address(table.oid, Part::Column(position)), table.columns[position].is_local))
            }
            Self::Check(name) => {
                let check = checks(table).find(|check| check.name == name)?;
                Some((Address(table.oid, Part::Constraint(check.oid)), check.is_local))
            }
        }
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
        let name = self.name();
        let kind = self.kind();
        let family = lock_owned_family(cx, table)?;
        if is_only && family.len() > 1 {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot {verb} inherited {kind} \"{name}\" without its child tables"
            );
        }
        for &member in &family {
            let sources = self.sources(cx, cx.catalog.relation(member)?);
            if sources.iter().any(|source| !family.contains(source)) {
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
        let name = self.name();
        if self.is_inherited(cx, table) {
            bail!(INVALID_TABLE_DEFINITION, "cannot drop inherited {} \"{name}\"", self.kind());
        }
        let family = lock_family(cx, table.oid, LockMode::AccessExclusive)?;
        if is_only && table.is_partitioned() && family.len() > 1 {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot drop \"{name}\" from only the partitioned table when partitions exist"
            );
        }

        let mut dropped = Vec::from_iter(self.find(table).map(|(address, _)| address));
        let mut next = 0;
        while let Some(&Address(parent, part)) = dropped.get(next) {
            next += 1;
            cx.catalog.require_owner(cx.user(), parent)?;
            if let Part::Column(position) = part {
                partition::check_not_in_key(cx.catalog.relation(parent)?, position, "drop")?;
            }
            let children: Vec<_> = cx.catalog.children(parent).cloned().collect();
            for child in children {
                let Some((address, is_local)) = self.find(&child) else { continue };
                if is_only {
                    self.make_local(cx, address)?;
                    continue;
                }
                let loses_it = |source: &Oid| dropped.iter().any(|address| address.0 == *source);
                let is_orphaned = self.sources(cx, &child).iter().all(loses_it);
                if !is_local && is_orphaned && !dropped.contains(&address) {
                    dropped.push(address);
                }
            }
        }
        super::drop::remove(cx, dropped, cascade)
    }

    /// Lets a child keep it in its own right.
    fn make_local(self, cx: &mut Context, Address(child, part): Address) -> Result<()> {
        edit_relation(cx, child, |child| match part {
            Part::Column(position) => child.columns[position].is_local = true,
            _ => {
                for check in &mut child.constraints {
                    check.is_local |= check.name == self.name();
                }
            }
        })
    }
}
