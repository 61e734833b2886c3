//! DROP, with all that depends on what is dropped.

use std::collections::VecDeque;
use std::sync::Arc;

use indexmap::IndexMap;

use super::if_exists::unless_missing;
use super::locking::{check_unused, lock_and_refresh, lock_exclusive, object_tag};
use super::object::{self, describe};
use super::store::store_object;
use super::{check_kind, index_build, sequence};
use crate::catalog::{Address, Column, ConstraintKind, Generation, Object, Part, RelationKind};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::Context;
use crate::plan::Planning;
use crate::sql::ast::{self, ObjectKind};
use crate::txn::LockMode;
use crate::types::{Field, Oid, Type};

pub fn objects(cx: &mut Context, drop: &ast::DropObjects) -> Result<()> {
    let ast::DropObjects { objects, if_exists, cascade, concurrently } = drop;
    if *concurrently && (objects.len() > 1 || *cascade) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "DROP INDEX CONCURRENTLY does not support CASCADE or dropping multiple objects"
        );
    }
    let mut roots = Vec::new();
    for name in objects {
        let reworded = |error: Error| match error.code {
            SqlState::UNDEFINED_TABLE if name.kind.is_relation() => {
                let code = if name.kind == ObjectKind::Index {
                    SqlState::UNDEFINED_OBJECT
                } else {
                    error.code
                };
                Error::new(
                    code,
                    format!("{} \"{}\" does not exist", name.kind.words(), name.name.name),
                )
            }
            _ => error,
        };
        let found = unless_missing(cx, *if_exists, |cx| {
            object::find_checked(cx, name, LockMode::AccessExclusive, &require_dropper)
                .map_err(reworded)
        })?;
        if let Some(Address(oid, _)) = found.filter(|_| name.kind.is_relation()) {
            check_kind(cx.catalog.relation(oid)?, name.kind)?;
        }
        if let Some(routine) = found
            .and_then(|found| cx.catalog.find_routine(found.0))
            .filter(|own| name.kind == ObjectKind::Function && own.kind_name() == "aggregate")
        {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is an aggregate function", routine.name);
        }
        roots.extend(found);
    }
    for &root in &roots {
        if let Some(owner) = owner_of(cx, root).filter(|owner| !roots.contains(owner)) {
            bail!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "cannot drop {} because {} requires it",
                describe(cx, root),
                describe(cx, owner)
            );
        }
    }
    remove(cx, roots, *cascade)
}

/// The owner of a schema may drop what is in it.
fn require_dropper(cx: &Context, oid: Oid) -> Result<()> {
    let schema = cx.catalog.object(oid).and_then(|object| cx.catalog.schema(object.schema()));
    if schema.is_some_and(|schema| cx.catalog.acts_as(cx.user(), schema.access.owner)) {
        Ok(())
    } else {
        cx.catalog.require_owner(cx.user(), oid)
    }
}

/// That of which an object is only the means, so that it cannot be dropped by itself.
fn owner_of(cx: &Context, Address(oid, part): Address) -> Option<Address> {
    let relation = cx.catalog.find_relation(oid)?;
    match (&relation.kind, part) {
        (_, Part::Trigger(own)) => Some(Address(
            relation.partition_parent()?,
            Part::Trigger(relation.triggers.iter().find(|known| known.oid == own)?.parent?),
        )),
        (RelationKind::Index(_), _) if !relation.parents.is_empty() => {
            Some(Address::whole(relation.parents[0]))
        }
        (RelationKind::Index(index), _) => Some(Address(
            index.table,
            Part::Constraint(cx.catalog.find_relation(index.table)?.key_of(oid)?.oid),
        )),
        (RelationKind::Sequence(_), _) => sequence::identity_column(cx, relation)
            .map(|(table, position)| Address(table, Part::Column(position))),
        _ => None,
    }
}

#[derive(Default)]
struct DropSet {
    parts: IndexMap<Oid, Vec<Part>>,
    /// Those that go in any case.
    automatic: VecDeque<Address>,
    /// Those that go only with CASCADE, each with what it needs.
    blocking: VecDeque<(Address, Address)>,
}

impl DropSet {
    fn covers(&self, other: Address) -> bool {
        self.parts
            .get(&other.0)
            .is_some_and(|parts| parts.iter().any(|&part| Address(other.0, part).covers(other)))
    }

    fn add(&mut self, cx: &mut Context, address: Address) -> Result<()> {
        let Address(oid, part) = address;
        if self.covers(address) {
            return Ok(());
        }
        let parent = cx
            .catalog
            .find_relation(oid)
            .and_then(|table| table.partition_parent())
            .filter(|_| part == Part::Whole);
        let table = cx
            .catalog
            .find_relation(oid)
            .and_then(|relation| relation.index())
            .map(|index| index.table);
        parent.into_iter().chain(table).chain([oid]).try_for_each(|oid| {
            lock_and_refresh(cx, object_tag(cx, oid), LockMode::AccessExclusive)
        })?;
        let Some(object) = cx.catalog.object(oid).cloned() else { return Ok(()) };
        self.parts.entry(oid).or_default().push(part);
        for constraint in object
            .constraints()
            .iter()
            .filter(|own| address.covers(Address(oid, Part::Constraint(own.oid))))
        {
            self.automatic.extend(constraint.index().map(Address::whole));
            // Writers of a referenced table must learn that the key is gone.
            if let ConstraintKind::ForeignKey(key) = &constraint.kind {
                let referenced = cx.open_oid(key.table, LockMode::AccessExclusive)?;
                if part != Part::Whole {
                    check_unused(cx, &referenced, "ALTER TABLE")?;
                }
            }
        }
        if let Some(relation) = object.relation().filter(|_| part == Part::Whole) {
            check_unused(cx, relation, "DROP TABLE")?;
            let keys =
                cx.catalog.ancestors(relation).flat_map(|above| cx.catalog.referencing(above.oid));
            self.blocking.extend(
                keys.map(|(table, key, _)| {
                    (Address(table.oid, Part::Constraint(key.oid)), address)
                }),
            );
        }
        for dependent in cx.catalog.dependent_objects(oid) {
            for needed in
                dependent.dependencies().into_iter().filter(|needed| address.covers(needed.target))
            {
                let own = Address(dependent.oid(), needed.part);
                if needed.is_automatic {
                    self.automatic.push_back(own)
                } else {
                    self.blocking.push_back((own, address))
                }
            }
        }
        Ok(())
    }
}

pub fn remove(cx: &mut Context, roots: Vec<Address>, cascade: bool) -> Result<()> {
    let mut losses = remove_quietly(cx, roots, cascade)?;
    match losses.len() {
        0 => {}
        1 => cx.report(Error::notice(losses.remove(0))),
        count => cx.report(
            Error::notice(format!("drop cascades to {count} other objects"))
                .detail(losses.join("\n")),
        ),
    }
    Ok(())
}

/// Returns a line for each object that CASCADE has taken.
pub fn remove_quietly(cx: &mut Context, roots: Vec<Address>, cascade: bool) -> Result<Vec<String>> {
    let (mut doomed, mut losses) =
        (DropSet { automatic: roots.into(), ..DropSet::default() }, Vec::new());
    loop {
        while let Some(address) = doomed.automatic.pop_front() {
            doomed.add(cx, address)?;
        }
        match doomed.blocking.pop_front() {
            None => break,
            Some((dependent, _)) if doomed.covers(dependent) => {}
            Some((dependent, _)) if cascade => {
                losses.push(format!("drop cascades to {}", describe(cx, dependent)));
                doomed.automatic.push_back(dependent);
            }
            Some((dependent, needed)) => {
                let (dependent, needed) = (describe(cx, dependent), describe(cx, needed));
                return Err(error!(
                    DEPENDENT_OBJECTS_STILL_EXIST,
                    "cannot drop {needed} because other objects depend on it"
                )
                .detail(format!("{dependent} depends on {needed}"))
                .hint("Use DROP ... CASCADE to drop the dependent objects too."));
            }
        }
    }
    let (wholes, parts): (Vec<_>, Vec<_>) =
        doomed.parts.into_iter().partition(|(_, parts)| parts.contains(&Part::Whole));
    for (oid, _) in wholes {
        match cx.catalog.find_relation(oid).cloned() {
            Some(relation) if relation.sequence().is_some() => {
                cx.instance.counters.discard(&mut cx.txn, cx.catalog.database, &relation)
            }
            Some(relation) => {
                index_build::retire(cx, &relation);
                cx.txn.drop_tree(cx.catalog.tree(&relation))?
            }
            None => {}
        }
        cx.catalog.put(&mut cx.txn, oid, None)?;
    }
    for (oid, parts) in parts {
        let mut object = lock_exclusive(cx, oid)?;
        parts.into_iter().for_each(|part| remove_part(&mut object, part));
        store_object(cx, object)?;
    }
    Ok(losses)
}

fn remove_part(object: &mut Object, part: Part) {
    match (part, object) {
        (Part::Constraint(oid), object) => {
            object.constraints_mut().into_iter().for_each(|all| all.retain(|own| own.oid != oid))
        }
        (Part::Trigger(oid), Object::Relation(table)) => {
            Arc::make_mut(table).triggers.retain(|own| own.oid != oid)
        }
        (Part::Policy(oid), Object::Relation(table)) => {
            Arc::make_mut(table).policies.retain(|own| own.oid != oid)
        }
        (Part::Column(position), Object::Relation(table)) => {
            let column = &mut Arc::make_mut(table).columns[position];
            *column = Column {
                is_dropped: true,
                ..Column::new(Field::new(column.field.name.clone(), Type::INT4))
            };
        }
        (Part::Default(position), Object::Relation(table)) => {
            let column = &mut Arc::make_mut(table).columns[position];
            (column.default, column.generation) = (None, Generation::Plain);
        }
        _ => unreachable!("only a relation has such parts"),
    }
}
