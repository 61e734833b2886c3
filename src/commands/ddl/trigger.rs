//! Defining triggers. Each partition has a copy of those that its parent has for each row.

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
use crate::sql::ast::{self, ObjectKind, ObjectName};
use crate::txn::LockMode;
use crate::types::{Oid, Type};

pub fn named<'a>(table: &'a Relation, name: &str) -> Result<&'a Trigger> {
    table.triggers.iter().find(|own| own.name == name).ok_or_else(|| {
        error!(UNDEFINED_OBJECT, "trigger \"{name}\" for table \"{}\" does not exist", table.name)
    })
}

fn check_fits(table: &Relation, create: &ast::CreateTrigger) -> Result<()> {
    use TriggerEvent::*;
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
    let (is_instead, has_transition) =
        (*timing == TriggerTiming::InsteadOf, old_table.is_some() || new_table.is_some());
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
    let refusals = [
        (*is_for_row && events.contains(&Truncate), "TRUNCATE FOR EACH ROW"),
        (
            is_instead && (!is_for_row || condition.is_some() || !columns.is_empty()),
            "INSTEAD OF for a statement, with WHEN or with a column list",
        ),
        (create.or_replace && create.constraint.is_some(), "CREATE OR REPLACE CONSTRAINT TRIGGER"),
        (
            has_transition && *is_for_row && (table.is_partitioned() || !table.parents.is_empty()),
            "a row trigger with transition tables on a partitioned table or a child",
        ),
        (
            has_transition
                && *timing == TriggerTiming::After
                && (events.len() > 1 || events.contains(&Truncate) || !columns.is_empty()),
            "a transition table for several events, for TRUNCATE or with a column list",
        ),
    ];
    refusals.into_iter().try_for_each(|(applies, feature)| {
        if applies { Err(Error::unsupported(feature)) } else { Ok(()) }
    })?;
    if has_transition && *timing != TriggerTiming::After
        || old_table.is_some() && events.contains(&Insert)
        || new_table.is_some() && events.contains(&Delete)
    {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "a transition table needs an AFTER trigger whose event has such rows"
        );
    }
    Ok(())
}

fn bind_condition(
    cx: &mut Context,
    table: &Arc<Relation>,
    create: &ast::CreateTrigger,
    condition: &ast::Expr,
) -> Result<Expr> {
    let bound = Binder::new(cx).trigger_condition(table, condition)?;
    for id in table.expand_rows(&bound).columns() {
        let (is_new, column) = (id.index() % 2 == 1, &table.columns[id.index() / 2]);
        let is_pending = is_new
            && create.timing == TriggerTiming::Before
            && column.generation == Generation::Stored;
        if !create.is_for_row
            || is_pending
            || create.events.contains(if is_new {
                &TriggerEvent::Delete
            } else {
                &TriggerEvent::Insert
            })
        {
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
    check_fits(&table, create)?;
    let condition =
        condition.map(|condition| bind_condition(cx, &table, create, &condition)).transpose()?;
    let routine = find_routine(
        cx,
        &ObjectName {
            parameters: Some(Vec::new()),
            ..ObjectName::new(ObjectKind::Function, function.clone())
        },
    )?;
    cx.require(routine, Privileges::EXECUTE)?;
    if cx.catalog.routine(routine)?.result != Type::TRIGGER {
        bail!(INVALID_OBJECT_DEFINITION, "function {function} must return type trigger");
    }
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

fn taken(table: &Relation, name: &str) -> Error {
    error!(DUPLICATE_OBJECT, "trigger \"{name}\" for relation \"{}\" already exists", table.name)
}

fn add(cx: &mut Context, oid: Oid, mut trigger: Trigger, or_replace: bool) -> Result<()> {
    let mut table = load_relation(cx, oid)?;
    match table.triggers.binary_search_by(|own| own.name.cmp(&trigger.name)) {
        Err(place) => table.triggers.insert(place, trigger.clone()),
        Ok(place) => {
            let old = &table.triggers[place];
            if old.constraint.is_some() && old.parent.is_none()
                || old.parent != trigger.parent && trigger.parent.is_none()
                || !or_replace
            {
                return Err(taken(&table, &trigger.name));
            }
            (trigger.oid, trigger.comment) = (old.oid, old.comment.clone());
            table.triggers[place] = trigger.clone();
        }
    }
    let table = save_relation(cx, table)?;
    for partition in if table.is_partitioned() && trigger.is_for_row {
        lock_children(cx, oid, LockMode::ShareRowExclusive)?
    } else {
        Vec::new()
    } {
        cx.require(partition, Privileges::TRIGGER)?;
        copy_for(cx, &table, &trigger, partition)
            .and_then(|copy| add(cx, partition, copy, or_replace))?;
    }
    Ok(())
}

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

pub fn clone_to_partition(
    cx: &mut Context,
    parent: &Relation,
    trigger: &Trigger,
    partition: Oid,
) -> Result<()> {
    if trigger.is_for_row {
        copy_for(cx, parent, trigger, partition).and_then(|copy| add(cx, partition, copy, false))
    } else {
        Ok(())
    }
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
    let chosen: Vec<Option<Oid>> =
        table.triggers.iter().filter(|own| is_chosen(own)).map(|own| Some(own.oid)).collect();
    table.triggers.iter_mut().filter(|own| is_chosen(own)).for_each(change);
    table.triggers.sort_by(|a, b| a.name.cmp(&b.name));
    if let Some(pair) = table.triggers.windows(2).find(|pair| pair[0].name == pair[1].name) {
        return Err(taken(&table, &pair[0].name));
    }
    let partitions = if save_relation(cx, table)?.is_partitioned() && !is_only {
        lock_children(cx, oid, LockMode::ShareRowExclusive)?
    } else {
        Vec::new()
    };
    partitions.into_iter().try_for_each(|partition| {
        change_all(cx, partition, &|own| chosen.contains(&own.parent), false, change)
    })
}

pub fn rename(cx: &mut Context, table: Oid, from: &str, to: &Name) -> Result<()> {
    if named(cx.catalog.relation(table)?, from)?.parent.is_some() {
        bail!(FEATURE_NOT_SUPPORTED, "cannot rename trigger \"{from}\" on a partition");
    }
    change_all(cx, table, &|own| own.name == from, false, &|own| own.name = to.clone())
}

pub fn switch(
    cx: &mut Context,
    table: &Relation,
    name: Option<&str>,
    includes_keys: bool,
    state: TriggerState,
    is_only: bool,
) -> Result<()> {
    name.map(|name| named(table, name)).transpose()?;
    if includes_keys
        && (table.foreign_keys().next().is_some()
            || cx.catalog.referencing(table.oid).next().is_some())
    {
        cx.require_superuser("switch the triggers of foreign keys")?;
    }
    change_all(cx, table.oid, &|own| name.is_none_or(|name| own.name == name), is_only, &|own| {
        own.state = state
    })?;
    let members = if table.is_partitioned() && !is_only {
        cx.catalog.family(table.oid)
    } else {
        vec![table.oid]
    };
    members.into_iter().filter(|_| includes_keys).try_for_each(|member| {
        edit_relation(cx, member, |member| member.enforces_keys = state != TriggerState::Disabled)
    })
}
