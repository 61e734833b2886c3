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

pub fn load_relation(cx: &Context, oid: Oid) -> Result<Relation> {
    cx.catalog.relation(oid).map(|relation| Relation::clone(relation))
}

/// Gives an object that has no owner yet the owner and the privileges that are its due.
fn stamp(cx: &Context, object: &mut Object) {
    let old = cx.catalog.object(object.oid()).and_then(Object::access);
    let table = object
        .relation()
        .filter(|_| old.is_none())
        .and_then(|relation| cx.catalog.object(table_of(relation)?));
    if table.is_none() && object.access().is_none_or(|access| access.owner != Oid(0)) {
        return;
    }
    let owner = table.map_or(cx.user(), Object::owner);
    let access = old
        .cloned()
        .unwrap_or_else(|| Access { owner, grants: initial_grants(&cx.catalog, object, owner) });
    if let Object::Relation(relation) = object {
        Arc::make_mut(relation).columns.iter_mut().for_each(|column| column.grants.clear());
    }
    object.access_mut().into_iter().for_each(|own| *own = access.clone());
}

pub fn store_object(cx: &mut Context, mut object: Object) -> Result<()> {
    stamp(cx, &mut object);
    let oid = object.oid();
    let needs = |object: &Object| -> BTreeSet<Oid> {
        object.dependencies().iter().map(|needed| needed.target.0).collect()
    };
    let old = cx.catalog.object(oid).cloned();
    for needed in &needs(&object) - &old.as_ref().map(needs).unwrap_or_default() {
        if needed != oid
            && cx.catalog.object(needed).is_some()
            && lock_shared(cx, needed)?.privilege_kind() == 'T'
        {
            cx.require(needed, Privileges::USAGE)?;
        }
    }
    cx.catalog.put(&mut cx.txn, oid, Some(object))?;
    old.as_ref().and_then(Object::relation).map_or(Ok(()), |old| row_type::follow(cx, old))
}

pub fn save_relation(cx: &mut Context, relation: Relation) -> Result<Arc<Relation>> {
    let oid = relation.oid;
    store_object(cx, Object::Relation(Arc::new(relation)))
        .and_then(|()| cx.catalog.relation(oid).cloned())
}

pub fn edit_relation(cx: &mut Context, oid: Oid, change: impl FnOnce(&mut Relation)) -> Result<()> {
    let mut relation = load_relation(cx, oid)?;
    change(&mut relation);
    save_relation(cx, relation).map(drop)
}

/// A relation that is named and locked but not yet saved. `None` if it exists and may be
/// skipped.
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
            note_skipped(cx, error).map(|()| None)
        }
        relation => relation.map(Some),
    }
}

pub fn new_relation(
    cx: &mut Context,
    schema: Oid,
    name: Name,
    persistence: Persistence,
    kind: RelationKind,
) -> Result<Relation> {
    let oid = new_oid(cx)?;
    let row_type = (!matches!(kind, RelationKind::Index(_) | RelationKind::Sequence(_)))
        .then(|| Type::defined(Defined::Row, oid));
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
