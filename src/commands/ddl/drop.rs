//! DROP, with all that depends on what is dropped.
//!
//! First the whole set is found and locked, by following dependencies from the named objects. An
//! automatic dependent, such as an index of a table, always joins the set. Any other, such as a
//! view, joins it with CASCADE and is an error without. Only then is anything removed.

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
use crate::sql::ast::{self, ObjectKind, ObjectName};
use crate::txn::LockMode;
use crate::types::{Field, Oid, Type};

/// Runs a DROP statement.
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
        roots.extend(find_to_drop(cx, name, *if_exists)?);
    }
    for &root in &roots {
        if let Some(required_by) = required_by(cx, root)
            && !roots.contains(&required_by)
        {
            bail!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "cannot drop {} because {} requires it",
                describe(cx, root),
                describe(cx, required_by)
            );
        }
    }
    remove(cx, roots, *cascade)
}

/// Finds and locks an object. `None` if IF EXISTS skips it.
fn find_to_drop(cx: &mut Context, name: &ObjectName, if_exists: bool) -> Result<Option<Address>> {
    let found = unless_missing(cx, if_exists, |cx| {
        object::find_checked(cx, name, LockMode::AccessExclusive, &require_dropper)
            .map_err(|error| name_missing_kind(error, name))
    })?;
    let Some(Address(oid, _)) = found else { return Ok(None) };

    if name.kind.is_relation() {
        check_kind(cx.catalog.relation(oid)?, name.kind)?;
    }
    if name.kind == ObjectKind::Function
        && let Some(routine) = cx.catalog.find_routine(oid)
        && routine.kind_name() == "aggregate"
    {
        bail!(WRONG_OBJECT_TYPE, "\"{}\" is an aggregate function", routine.name);
    }
    Ok(found)
}

/// DROP says that a view or an index is missing where other statements say "relation".
fn name_missing_kind(error: Error, name: &ObjectName) -> Error {
    if error.code != SqlState::UNDEFINED_TABLE || !name.kind.is_relation() {
        return error;
    }
    let code = if name.kind == ObjectKind::Index { SqlState::UNDEFINED_OBJECT } else { error.code };
    Error::new(code, format!("{} \"{}\" does not exist", name.kind.words(), name.name.name))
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

/// What an object or a part only serves, so that it cannot be dropped by itself: the original of a
/// partition's trigger or index, the constraint of an index, or the identity column of a sequence.
fn required_by(cx: &Context, Address(oid, part): Address) -> Option<Address> {
    let relation = cx.catalog.find_relation(oid)?;
    match (&relation.kind, part) {
        (_, Part::Trigger(trigger)) => {
            let trigger = relation.triggers.iter().find(|other| other.oid == trigger)?;
            Some(Address(relation.partition_parent()?, Part::Trigger(trigger.parent?)))
        }
        (RelationKind::Index(_), _) if !relation.parents.is_empty() => {
            Some(Address::whole(relation.parents[0]))
        }
        (RelationKind::Index(index), _) => {
            let key = cx.catalog.find_relation(index.table)?.key_of(oid)?;
            Some(Address(index.table, Part::Constraint(key.oid)))
        }
        (RelationKind::Sequence(_), _) => {
            let (table, position) = sequence::identity_column(cx, relation)?;
            Some(Address(table, Part::Column(position)))
        }
        _ => None,
    }
}

/// All that one statement drops, while it is being found.
#[derive(Default)]
struct DropSet {
    /// What has been found and locked, by object.
    parts: IndexMap<Oid, Vec<Part>>,
    /// Yet to be added: those that go in any case.
    automatic: VecDeque<Address>,
    /// Yet to be added: those that go only with CASCADE.
    blocking: VecDeque<Blocker>,
}

struct Blocker {
    dependent: Address,
    target: Address,
}

impl DropSet {
    fn covers(&self, other: Address) -> bool {
        self.parts
            .get(&other.0)
            .is_some_and(|parts| parts.iter().any(|&part| Address(other.0, part).covers(other)))
    }

    /// Locks an object or a part, adds it, and queues what depends on it.
    fn add(&mut self, cx: &mut Context, address: Address) -> Result<()> {
        let Address(oid, part) = address;
        if self.covers(address) {
            return Ok(());
        }
        lock_to_drop(cx, address)?;
        let Some(object) = cx.catalog.object(oid).cloned() else { return Ok(()) };
        self.parts.entry(oid).or_default().push(part);

        for constraint in object.constraints() {
            if !address.covers(Address(oid, Part::Constraint(constraint.oid))) {
                continue;
            }
            self.automatic.extend(constraint.index().map(Address::whole));
            // Writers of a referenced table must learn that the key is gone.
            if let ConstraintKind::ForeignKey(key) = &constraint.kind {
                let referenced = cx.open_oid(key.table, LockMode::AccessExclusive)?;
                if part != Part::Whole {
                    check_unused(cx, &referenced, "ALTER TABLE")?;
                }
            }
        }

        if part == Part::Whole
            && let Some(relation) = object.relation()
        {
            check_unused(cx, relation, "DROP TABLE")?;
            // A foreign key to a partitioned table relies on the rows of each partition.
            for ancestor in cx.catalog.ancestors(relation) {
                for (table, key, _) in cx.catalog.referencing(ancestor.oid) {
                    let dependent = Address(table.oid, Part::Constraint(key.oid));
                    self.blocking.push_back(Blocker { dependent, target: address });
                }
            }
        }
        self.queue_dependents(cx, address);
        Ok(())
    }

    fn queue_dependents(&mut self, cx: &Context, target: Address) {
        for object in cx.catalog.dependent_objects(target.0) {
            for dependency in object.dependencies() {
                if !target.covers(dependency.target) {
                    continue;
                }
                let dependent = Address(object.oid(), dependency.part);
                if dependency.is_automatic {
                    self.automatic.push_back(dependent);
                } else {
                    self.blocking.push_back(Blocker { dependent, target });
                }
            }
        }
    }

    /// Works off both queues, and returns a line for each object that CASCADE takes.
    fn complete(&mut self, cx: &mut Context, cascade: bool) -> Result<Vec<String>> {
        let mut cascaded = Vec::new();
        loop {
            // These come first, since what goes in any case blocks nothing.
            while let Some(address) = self.automatic.pop_front() {
                self.add(cx, address)?;
            }
            let Some(Blocker { dependent, target }) = self.blocking.pop_front() else {
                return Ok(cascaded);
            };
            if self.covers(dependent) {
                continue;
            }
            if !cascade {
                let dependent = describe(cx, dependent);
                let target = describe(cx, target);
                return Err(error!(
                    DEPENDENT_OBJECTS_STILL_EXIST,
                    "cannot drop {target} because other objects depend on it"
                )
                .detail(format!("{dependent} depends on {target}"))
                .hint("Use DROP ... CASCADE to drop the dependent objects too."));
            }
            cascaded.push(format!("drop cascades to {}", describe(cx, dependent)));
            self.automatic.push_back(dependent);
        }
    }
}

/// Locks the parent before a partition and the table before an index, as queries do.
fn lock_to_drop(cx: &mut Context, Address(oid, part): Address) -> Result<()> {
    let mut oids = Vec::new();
    if let Some(relation) = cx.catalog.find_relation(oid) {
        if part == Part::Whole {
            oids.extend(relation.partition_parent());
        }
        oids.extend(relation.index().map(|index| index.table));
    }
    oids.push(oid);
    for oid in oids {
        lock_and_refresh(cx, object_tag(cx, oid), LockMode::AccessExclusive)?;
    }
    Ok(())
}

/// Drops objects or parts and their dependents, with a notice of what CASCADE has taken.
pub fn remove(cx: &mut Context, roots: Vec<Address>, cascade: bool) -> Result<()> {
    let mut cascaded = remove_quietly(cx, roots, cascade)?;
    match cascaded.len() {
        0 => {}
        1 => cx.report(Error::notice(cascaded.remove(0))),
        count => cx.report(
            Error::notice(format!("drop cascades to {count} other objects"))
                .detail(cascaded.join("\n")),
        ),
    }
    Ok(())
}

/// As [`remove`], but returns the lines of the notice.
pub fn remove_quietly(cx: &mut Context, roots: Vec<Address>, cascade: bool) -> Result<Vec<String>> {
    let mut set = DropSet { automatic: roots.into(), ..DropSet::default() };
    let cascaded = set.complete(cx, cascade)?;

    let (dropped, changed): (Vec<_>, Vec<_>) =
        set.parts.into_iter().partition(|(_, parts)| parts.contains(&Part::Whole));
    for (oid, _) in dropped {
        remove_object(cx, oid)?;
    }
    for (oid, parts) in changed {
        let mut object = lock_exclusive(cx, oid)?;
        for part in parts {
            remove_part(&mut object, part);
        }
        store_object(cx, object)?;
    }
    Ok(cascaded)
}

fn remove_object(cx: &mut Context, oid: Oid) -> Result<()> {
    if let Some(relation) = cx.catalog.find_relation(oid).cloned() {
        if relation.sequence().is_some() {
            cx.instance.counters.discard(&mut cx.txn, cx.catalog.database, &relation);
        } else {
            index_build::retire(cx, &relation);
            cx.txn.drop_tree(cx.catalog.tree(&relation))?;
        }
    }
    cx.catalog.put(&mut cx.txn, oid, None)
}

fn remove_part(object: &mut Object, part: Part) {
    match (part, object) {
        (Part::Constraint(oid), object) => {
            if let Some(constraints) = object.constraints_mut() {
                constraints.retain(|constraint| constraint.oid != oid);
            }
        }
        (Part::Trigger(oid), Object::Relation(table)) => {
            Arc::make_mut(table).triggers.retain(|trigger| trigger.oid != oid)
        }
        (Part::Policy(oid), Object::Relation(table)) => {
            Arc::make_mut(table).policies.retain(|policy| policy.oid != oid)
        }
        (Part::Column(position), Object::Relation(table)) => {
            let column = &mut Arc::make_mut(table).columns[position];
            // Stored rows still have a value in this position.
            *column = Column {
                is_dropped: true,
                ..Column::new(Field::new(column.field.name.clone(), Type::INT4))
            };
        }
        (Part::Default(position), Object::Relation(table)) => {
            let column = &mut Arc::make_mut(table).columns[position];
            column.default = None;
            column.generation = Generation::Plain;
        }
        _ => unreachable!("only a relation has such parts"),
    }
}
