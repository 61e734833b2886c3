//! Making, renaming, enabling and disabling triggers.
//!
//! A table keeps its triggers sorted by name, which is the order in which they fire. Each partition
//! has a copy of its parent's row triggers.

use std::sync::Arc;

use super::locking::{lock_children, open_checked};
use super::repeated;
use super::store::{edit_relation, load_relation, new_oid, save_relation};
use crate::catalog::{
    Expr, Generation, Name, Privileges, Relation, Trigger, TriggerEvent, TriggerState,
    TriggerTiming,
};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Context, find_routine};
use crate::modify::Layout;
use crate::plan::bind::Binder;
use crate::sql::ast::{self, ObjectKind, ObjectName, QualifiedName};
use crate::txn::LockMode;
use crate::types::{Oid, Type};

pub fn named<'a>(table: &'a Relation, name: &str) -> Result<&'a Trigger> {
    table.triggers.iter().find(|trigger| trigger.name == name).ok_or_else(|| {
        error!(UNDEFINED_OBJECT, "trigger \"{name}\" for table \"{}\" does not exist", table.name)
    })
}

/// Refuses a combination of clauses that no trigger, or none on this relation, can have.
fn check_clauses(table: &Relation, create: &ast::CreateTrigger) -> Result<()> {
    use TriggerEvent::Truncate;
    let ast::CreateTrigger {
        timing,
        events,
        columns,
        is_for_row,
        condition,
        old_table,
        new_table,
        ..
    } = create;
    let is_instead = *timing == TriggerTiming::InsteadOf;
    let has_transition = old_table.is_some() || new_table.is_some();
    let suits_kind = if table.is_view() {
        (is_instead || !is_for_row) && !events.contains(&Truncate) && !has_transition
    } else {
        table.is_table() && !is_instead
    };
    if !suits_kind {
        bail!(
            WRONG_OBJECT_TYPE,
            "{} \"{}\" cannot have this kind of trigger",
            table.kind_name(),
            table.name
        );
    }

    if *is_for_row && events.contains(&Truncate) {
        return Err(Error::unsupported("TRUNCATE FOR EACH ROW"));
    }
    if is_instead && (!is_for_row || condition.is_some() || !columns.is_empty()) {
        return Err(Error::unsupported(
            "INSTEAD OF for a statement, with WHEN or with a column list",
        ));
    }
    if create.or_replace && create.constraint.is_some() {
        return Err(Error::unsupported("CREATE OR REPLACE CONSTRAINT TRIGGER"));
    }
    if has_transition {
        check_transition_tables(table, create)?;
    }
    Ok(())
}

fn check_transition_tables(table: &Relation, create: &ast::CreateTrigger) -> Result<()> {
    let events = &create.events;
    if create.is_for_row && (table.is_partitioned() || !table.parents.is_empty()) {
        return Err(Error::unsupported(
            "a row trigger with transition tables on a partitioned table or a child",
        ));
    }
    let is_after = create.timing == TriggerTiming::After;
    let is_plain =
        events.len() <= 1 && !events.contains(&TriggerEvent::Truncate) && create.columns.is_empty();
    if is_after && !is_plain {
        return Err(Error::unsupported(
            "a transition table for several events, for TRUNCATE or with a column list",
        ));
    }
    if !is_after
        || create.old_table.is_some() && events.contains(&TriggerEvent::Insert)
        || create.new_table.is_some() && events.contains(&TriggerEvent::Delete)
    {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "a transition table needs an AFTER trigger whose event has such rows"
        );
    }
    Ok(())
}

/// Binds WHEN. The column at position `p` is column `2p` of the result in OLD, and `2p + 1` in NEW.
fn bind_condition(
    cx: &mut Context,
    table: &Arc<Relation>,
    create: &ast::CreateTrigger,
    condition: &ast::Expr,
) -> Result<Expr> {
    let bound = Binder::new(cx).trigger_condition(table, condition)?;
    for id in table.expand_rows(&bound).columns() {
        let is_new = id.index() % 2 == 1;
        let column = &table.columns[id.index() / 2];
        // A generated column is computed after the BEFORE triggers.
        let is_pending = is_new
            && create.timing == TriggerTiming::Before
            && column.generation == Generation::Stored;
        let event_without_row = if is_new { TriggerEvent::Delete } else { TriggerEvent::Insert };
        if !create.is_for_row || is_pending || create.events.contains(&event_without_row) {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "this trigger's WHEN condition cannot reference {}.{}",
                if is_new { "NEW" } else { "OLD" },
                column.field.name
            );
        }
    }
    Ok(bound)
}

pub fn create(cx: &mut Context, create: &ast::CreateTrigger) -> Result<()> {
    let ast::CreateTrigger {
        name,
        or_replace,
        table,
        timing,
        events,
        columns,
        constraint,
        old_table,
        new_table,
        is_for_row,
        condition,
        function,
        arguments,
    } = create.clone();
    let table = Arc::new(open_checked(cx, &table, LockMode::ShareRowExclusive, |cx, oid| {
        cx.require(oid, Privileges::TRIGGER)
    })?);
    check_clauses(&table, create)?;
    let condition =
        condition.map(|condition| bind_condition(cx, &table, create, &condition)).transpose()?;
    let routine = find_trigger_function(cx, &function)?;
    if let Some(twice) = repeated(&columns) {
        bail!(DUPLICATE_COLUMN, "column \"{twice}\" specified more than once");
    }
    let columns = columns.iter().map(|name| table.column_named(name)).collect::<Result<_>>()?;

    let trigger = Trigger {
        oid: new_oid(cx)?,
        name,
        timing,
        events,
        columns,
        is_for_row,
        condition,
        routine,
        arguments,
        old_table,
        new_table,
        constraint,
        state: TriggerState::Origin,
        parent: None,
        comment: None,
    };
    add(cx, table.oid, trigger, or_replace)
}

fn find_trigger_function(cx: &Context, name: &QualifiedName) -> Result<Oid> {
    let without_parameters = ObjectName {
        parameters: Some(Vec::new()),
        ..ObjectName::new(ObjectKind::Function, name.clone())
    };
    let routine = find_routine(cx, &without_parameters)?;
    cx.require(routine, Privileges::EXECUTE)?;
    if cx.catalog.routine(routine)?.result != Type::TRIGGER {
        bail!(INVALID_OBJECT_DEFINITION, "function {name} must return type trigger");
    }
    Ok(routine)
}

fn name_taken(table: &Relation, name: &str) -> Error {
    error!(DUPLICATE_OBJECT, "trigger \"{name}\" for relation \"{}\" already exists", table.name)
}

/// Adds a trigger to a table, and a copy to each partition if it is for each row.
fn add(cx: &mut Context, oid: Oid, mut trigger: Trigger, or_replace: bool) -> Result<()> {
    let mut table = load_relation(cx, oid)?;
    match table.triggers.binary_search_by(|other| other.name.cmp(&trigger.name)) {
        Err(place) => table.triggers.insert(place, trigger.clone()),
        Ok(place) => {
            let old = &table.triggers[place];
            let is_constraint = old.constraint.is_some() && old.parent.is_none();
            // A partition's copy is replaced only through its parent.
            let is_copy = old.parent.is_some() && trigger.parent.is_none();
            if !or_replace || is_constraint || is_copy {
                return Err(name_taken(&table, &trigger.name));
            }
            trigger.oid = old.oid;
            trigger.comment = old.comment.clone();
            table.triggers[place] = trigger.clone();
        }
    }
    let table = save_relation(cx, table)?;

    if table.is_partitioned() && trigger.is_for_row {
        for partition in lock_children(cx, oid, LockMode::ShareRowExclusive)? {
            cx.require(partition, Privileges::TRIGGER)?;
            let copy = copy_for(cx, &table, &trigger, partition)?;
            add(cx, partition, copy, or_replace)?;
        }
    }
    Ok(())
}

/// A trigger of `parent` as a partition needs it, whose columns may be in other positions.
fn copy_for(
    cx: &mut Context,
    parent: &Relation,
    trigger: &Trigger,
    partition: Oid,
) -> Result<Trigger> {
    let layout = Layout::new(cx.catalog.relation(partition)?, parent);
    let columns = trigger.columns.iter().map(|&position| layout.position(position)).collect();
    let mut condition = trigger
        .condition
        .as_ref()
        .map(|condition| condition.with_positions(|id| layout.position(id / 2) * 2 + id % 2));
    if let Some(condition) = &mut condition {
        cx.catalog.relation(partition)?.adopt_rows(condition);
    }
    Ok(Trigger {
        oid: new_oid(cx)?,
        columns,
        condition,
        parent: Some(trigger.oid),
        comment: None,
        ..trigger.clone()
    })
}

/// Gives a new partition its copy of a trigger, if that is for each row.
pub fn clone_to_partition(
    cx: &mut Context,
    parent: &Relation,
    trigger: &Trigger,
    partition: Oid,
) -> Result<()> {
    if !trigger.is_for_row {
        return Ok(());
    }
    let copy = copy_for(cx, parent, trigger, partition)?;
    add(cx, partition, copy, false)
}

/// Changes some of a table's triggers, and unless `is_only` their copies.
fn change_all(
    cx: &mut Context,
    oid: Oid,
    is_chosen: &dyn Fn(&Trigger) -> bool,
    is_only: bool,
    change: &dyn Fn(&mut Trigger),
) -> Result<()> {
    let mut table = load_relation(cx, oid)?;
    let mut chosen = Vec::new();
    for trigger in table.triggers.iter_mut().filter(|trigger| is_chosen(trigger)) {
        chosen.push(trigger.oid);
        change(trigger);
    }
    table.triggers.sort_by(|a, b| a.name.cmp(&b.name));
    if let Some(pair) = table.triggers.windows(2).find(|pair| pair[0].name == pair[1].name) {
        return Err(name_taken(&table, &pair[0].name));
    }
    let table = save_relation(cx, table)?;

    if table.is_partitioned() && !is_only {
        let is_copy = |trigger: &Trigger| trigger.parent.is_some_and(|oid| chosen.contains(&oid));
        for partition in lock_children(cx, oid, LockMode::ShareRowExclusive)? {
            change_all(cx, partition, &is_copy, false, change)?;
        }
    }
    Ok(())
}

pub fn rename(cx: &mut Context, table: Oid, from: &str, to: &Name) -> Result<()> {
    if named(cx.catalog.relation(table)?, from)?.parent.is_some() {
        bail!(FEATURE_NOT_SUPPORTED, "cannot rename trigger \"{from}\" on a partition");
    }
    change_all(cx, table, &|trigger| trigger.name == from, false, &|trigger| {
        trigger.name = to.clone()
    })
}

/// ENABLE or DISABLE TRIGGER, for one or for all. `includes_keys` also switches the checks of
/// foreign keys, which are triggers in PostgreSQL.
pub fn switch(
    cx: &mut Context,
    table: &Relation,
    name: Option<&str>,
    includes_keys: bool,
    state: TriggerState,
    is_only: bool,
) -> Result<()> {
    if let Some(name) = name {
        named(table, name)?;
    }
    if includes_keys
        && (table.foreign_keys().next().is_some()
            || cx.catalog.referencing(table.oid).next().is_some())
    {
        cx.require_superuser("switch the triggers of foreign keys")?;
    }

    let is_chosen = |trigger: &Trigger| name.is_none_or(|name| trigger.name == name);
    change_all(cx, table.oid, &is_chosen, is_only, &|trigger| trigger.state = state)?;

    if includes_keys {
        let members = if table.is_partitioned() && !is_only {
            cx.catalog.family(table.oid)
        } else {
            vec![table.oid]
        };
        let is_enabled = state != TriggerState::Disabled;
        for member in members {
            edit_relation(cx, member, |member| member.enforces_keys = is_enabled)?;
        }
    }
    Ok(())
}
