//! Writing objects to the catalog, and starting new relations.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::default_privileges::initial_grants;
use super::if_exists::note_skipped;
use super::locking::lock_shared;
use super::naming::{claim_name, creation_place};
use super::ownership::table_of;
use super::row_type;
use crate::catalog::{Access, Name, Object, Persistence, Privileges, Relation, RelationKind};
use crate::error::{Result, SqlState};
use crate::executor::Context;
use crate::sql::ast::QualifiedName;
use crate::txn::LockMode;
use crate::types::{Defined, Oid, Type};

pub fn new_oid(cx: &mut Context) -> Result<Oid> {
    cx.instance.new_oid(&mut cx.txn)
}

/// A copy of a relation, to be changed and saved. The caller has locked it.
pub fn load_relation(cx: &Context, oid: Oid) -> Result<Relation> {
    cx.catalog.relation(oid).map(|relation| Relation::clone(relation))
}

/// Gives an object that has no owner yet its owner and privileges. One that replaces another keeps
/// those of the old one, and a new index or owned sequence gets the owner of its table.
fn assign_owner(cx: &Context, object: &mut Object) {
    let old = cx.catalog.object(object.oid()).and_then(Object::access);
    let table = match object.relation() {
        Some(relation) if old.is_none() => {
            table_of(relation).and_then(|oid| cx.catalog.object(oid))
        }
        _ => None,
    };
    let lacks_owner = object.access().is_some_and(|access| access.owner == Oid(0));
    if table.is_none() && !lacks_owner {
        return;
    }

    let owner = table.map_or(cx.user(), Object::owner);
    let access = match old {
        Some(old) => old.clone(),
        None => Access { owner, grants: initial_grants(&cx.catalog, object, owner) },
    };
    if let Object::Relation(relation) = object {
        for column in &mut Arc::make_mut(relation).columns {
            column.grants.clear();
        }
    }
    if let Some(slot) = object.access_mut() {
        *slot = access;
    }
}

/// Writes a new or changed object to the catalog. If the columns of a relation have changed, so do
/// all values of its row type.
pub fn store_object(cx: &mut Context, mut object: Object) -> Result<()> {
    assign_owner(cx, &mut object);
    let oid = object.oid();
    let old = cx.catalog.object(oid).cloned();
    lock_new_dependencies(cx, &object, old.as_ref())?;
    cx.catalog.put(&mut cx.txn, oid, Some(object))?;
    if let Some(old) = old.as_ref().and_then(Object::relation) {
        row_type::follow(cx, old)?;
    }
    Ok(())
}

/// Keeps what an object has come to refer to from being dropped. A type also takes USAGE.
fn lock_new_dependencies(cx: &mut Context, object: &Object, old: Option<&Object>) -> Result<()> {
    let targets = |object: &Object| -> BTreeSet<Oid> {
        object.dependencies().iter().map(|dependency| dependency.target.0).collect()
    };
    let old_targets = old.map(targets).unwrap_or_default();
    for &target in targets(object).difference(&old_targets) {
        if target == object.oid() || cx.catalog.object(target).is_none() {
            continue;
        }
        let is_type = lock_shared(cx, target)?.privilege_kind() == 'T';
        if is_type {
            cx.require(target, Privileges::USAGE)?;
        }
    }
    Ok(())
}

/// Stores a relation, and returns it as the catalog then has it.
pub fn save_relation(cx: &mut Context, relation: Relation) -> Result<Arc<Relation>> {
    let oid = relation.oid;
    store_object(cx, Object::Relation(Arc::new(relation)))?;
    cx.catalog.relation(oid).cloned()
}

/// Changes a relation that the caller has locked, and stores it.
pub fn edit_relation(cx: &mut Context, oid: Oid, change: impl FnOnce(&mut Relation)) -> Result<()> {
    let mut relation = load_relation(cx, oid)?;
    change(&mut relation);
    save_relation(cx, relation).map(drop)
}

/// As [`new_relation`], for a name as the statement has it. `None` if IF NOT EXISTS skips it.
pub fn begin_relation(
    cx: &mut Context,
    name: &QualifiedName,
    persistence: Persistence,
    if_not_exists: bool,
    kind: RelationKind,
) -> Result<Option<Relation>> {
    let (schema, persistence) = creation_place(cx, name, persistence)?;
    match new_relation(cx, schema, name.name.clone(), persistence, kind) {
        Err(error) if if_not_exists && error.code == SqlState::DUPLICATE_TABLE => {
            note_skipped(cx, error);
            Ok(None)
        }
        relation => relation.map(Some),
    }
}

/// A relation without columns that is named, locked and has an empty tree, but is not yet saved.
pub fn new_relation(
    cx: &mut Context,
    schema: Oid,
    name: Name,
    persistence: Persistence,
    kind: RelationKind,
) -> Result<Relation> {
    let oid = new_oid(cx)?;
    let row_type = match kind {
        RelationKind::Index(_) | RelationKind::Sequence(_) => None,
        _ => Some(Type::defined(Defined::Row, oid)),
    };
    let relation = Relation { persistence, row_type, ..Relation::new(oid, schema, name, kind, []) };
    claim_name(cx, &Object::Relation(Arc::new(relation.clone())))?;
    cx.txn.lock(cx.relation_tag(oid), LockMode::AccessExclusive, true)?;
    cx.txn.create_tree(cx.catalog.tree(&relation));
    Ok(relation)
}

/// Gives a table or an index an empty tree.
pub fn replace_tree(cx: &mut Context, relation: &mut Relation) -> Result<()> {
    cx.txn.drop_tree(cx.catalog.tree(relation))?;
    relation.file = new_oid(cx)?.0;
    cx.txn.create_tree(cx.catalog.tree(relation));
    Ok(())
}
