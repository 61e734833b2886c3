//! Defining an index, for CREATE INDEX or for a constraint.
//!
//! The index of a partitioned table has no entries. It is the parent of one index in each
//! partition.

use std::sync::Arc;

use super::constraint::KeyConstraint;
use super::if_exists::skip_or_fail;
use super::locking::{check_unused, lock_and_refresh, lock_children, open_for_ddl};
use super::naming::choose_name_for;
use super::store::{edit_relation, load_relation, new_relation};
use super::{constraint, index_build, options};
use crate::catalog::{
    Column, ColumnId, Expr, INDEX_METHODS, Index, IndexLayout, Name, Relation, RelationKind,
};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::Context;
use crate::modify::Layout;
use crate::plan::bind::{Binder, Clause, column_name};
use crate::sql::ast::{self, NamedOption, QualifiedName};
use crate::txn::LockMode;
use crate::types::key::SortOrder;
use crate::types::{Field, Oid, Type};

const MAX_KEYS: usize = 32;

/// An index that is yet to be made.
pub struct IndexDefinition {
    pub name: Option<Name>,
    pub index: Index,
    /// The names of the keys, and then of the included columns.
    pub column_names: Vec<Name>,
    pub options: Vec<NamedOption>,
    /// The constraint that it is to enforce.
    pub key: Option<KeyConstraint>,
}

/// The positions of the columns that a key or an INCLUDE clause names.
pub fn positions(table: &Relation, names: &[Name]) -> Result<Vec<usize>> {
    names
        .iter()
        .map(|name| {
            table.find_column(name).ok_or_else(|| {
                error!(UNDEFINED_COLUMN, "column \"{name}\" named in key does not exist")
            })
        })
        .collect()
}

/// Refuses a key whose type has no order.
pub fn check_ordered(cx: &Context, key: &Expr) -> Result<()> {
    if !key.ty.is_ordered() {
        bail!(
            UNDEFINED_OBJECT,
            "data type {} has no default operator class for access method \"btree\"",
            key.ty.name(cx)
        );
    }
    Ok(())
}

/// CREATE INDEX. CONCURRENTLY builds under the same lock as without, so writers wait for the build.
pub fn create(cx: &mut Context, create: &ast::CreateIndex) -> Result<()> {
    let table = Arc::new(open_for_ddl(cx, &create.table, LockMode::Share)?);
    if !table.is_stored() {
        bail!(WRONG_OBJECT_TYPE, "cannot create index on relation \"{}\"", table.name);
    }
    if create.concurrently && table.is_partitioned() {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "cannot create index on partitioned table \"{}\" concurrently",
            table.name
        );
    }
    check_unused(cx, &table, "CREATE INDEX")?;

    let added =
        bind(cx, &table, create, &[]).and_then(|index| add(cx, index, create.table.is_only));
    match added {
        Err(error) if error.code == SqlState::DUPLICATE_TABLE => {
            skip_or_fail(cx, create.if_not_exists, error)
        }
        added => added.map(drop),
    }
}

/// Resolves the keys and the predicate of an index. `operators` are those of an exclusion
/// constraint.
pub fn bind(
    cx: &mut Context,
    table: &Arc<Relation>,
    create: &ast::CreateIndex,
    operators: &[ast::Operator],
) -> Result<IndexDefinition> {
    let ast::CreateIndex {
        name,
        table: _,
        unique,
        concurrently: _,
        if_not_exists: _,
        method,
        elements,
        include,
        nulls_not_distinct,
        storage_options,
        predicate,
    } = create;
    let method = method.as_deref().unwrap_or("btree");
    check_method(cx, method, create, !operators.is_empty())?;

    let mut binder = Binder::new(cx);
    let mut keys = Vec::new();
    for element in elements {
        let order = SortOrder::new(element.descending == Some(true), element.nulls_first);
        keys.push((binder.index_key(table, element, method)?, order));
    }
    let clause = Clause::standalone("index predicate");
    let predicate = match predicate {
        Some(predicate) => Some(binder.row_condition(table, predicate, clause)?),
        None => None,
    };
    let mut exclusions = Vec::new();
    for ((key, _), operator) in keys.iter().zip(operators) {
        exclusions.push(exclusion_test(cx, key, &operator.name)?);
    }

    let classes = elements
        .iter()
        .map(|element| element.operator_class.as_ref().map(|class| class.name.clone()))
        .collect();
    let index = Index {
        included: positions(table, include)?,
        predicate,
        is_unique: *unique,
        nulls_not_distinct: *nulls_not_distinct,
        method: method.into(),
        layout: IndexLayout::of(method, !operators.is_empty()),
        classes,
        exclusions,
        ..Index::new(table.oid, keys)
    };
    let column_names = elements
        .iter()
        .map(|element| column_name(&element.expr).unwrap_or("expr".into()))
        .chain(include.iter().cloned())
        .collect();
    Ok(IndexDefinition {
        name: name.clone(),
        index,
        column_names,
        options: storage_options.clone(),
        key: None,
    })
}

/// Refuses what the access method cannot do in PostgreSQL, and says what becomes of it here.
fn check_method(
    cx: &mut Context,
    method: &str,
    create: &ast::CreateIndex,
    is_exclusion: bool,
) -> Result<()> {
    if method == "btree" {
        return Ok(());
    }
    if !INDEX_METHODS.iter().any(|(_, known)| *known == method) {
        bail!(UNDEFINED_OBJECT, "access method \"{method}\" does not exist");
    }

    let has_order =
        |element: &ast::IndexElement| element.descending.is_some() || element.nulls_first.is_some();
    let lacking = match method {
        _ if create.unique => Some("unique indexes"),
        _ if create.elements.iter().any(has_order) => Some("ASC/DESC and NULLS options"),
        "hash" | "spgist" if create.elements.len() > 1 => Some("multicolumn indexes"),
        "hash" | "gin" | "brin" if !create.include.is_empty() => Some("included columns"),
        "gin" | "brin" if is_exclusion => Some("exclusion constraints"),
        _ => None,
    };
    if let Some(feature) = lacking {
        bail!(FEATURE_NOT_SUPPORTED, "access method \"{method}\" does not support {feature}");
    }

    if !is_exclusion {
        cx.report(Error::notice(match method {
            "hash" => "a hash index is stored as a btree".to_owned(),
            _ => format!("a {method} index is recorded, but speeds up no query"),
        }));
    }
    Ok(())
}

/// Binds the comparison of two rows' values of one key, which are its columns 0 and 1.
pub fn exclusion_test(cx: &mut Context, key: &Expr, operator: &str) -> Result<Expr> {
    let test = Binder::new(cx).operator(
        operator,
        [0, 1].map(|id| Expr::column(ColumnId(id), key.ty, key.typmod)).into(),
    )?;
    if !matches!(operator, "=" | "<>" | "&&" | "-|-") {
        bail!(WRONG_OBJECT_TYPE, "operator {operator} is not commutative");
    }
    Ok(test)
}

/// Refuses keys that could change while their row does not, or that could not be sorted.
pub fn check_keys(cx: &Context, index: &Index) -> Result<()> {
    if !index.expressions().all(Expr::is_immutable) {
        bail!(INVALID_OBJECT_DEFINITION, "functions in index expression must be marked IMMUTABLE");
    }
    if index.is_searchable() {
        for (key, _) in &index.keys {
            check_ordered(cx, key)?;
        }
    }
    Ok(())
}

/// The types and modifiers of an index's columns.
pub fn column_types(table: &Relation, index: &Index) -> Vec<(Type, i32)> {
    let included = index.included.iter().map(|&position| table.column_expr(position));
    index
        .keys
        .iter()
        .map(|(key, _)| key.clone())
        .chain(included)
        .map(|key| (key.ty, key.typmod))
        .collect()
}

/// Makes and fills an index, and unless `is_only` one like it in each partition.
pub fn add(cx: &mut Context, definition: IndexDefinition, is_only: bool) -> Result<Oid> {
    let IndexDefinition { name, index, column_names, options, key } = definition;
    let table = load_relation(cx, index.table)?;
    if column_names.len() > MAX_KEYS {
        bail!(TOO_MANY_COLUMNS, "cannot use more than {MAX_KEYS} columns in an index");
    }
    check_keys(cx, &index)?;
    if let Some(partitioning) = &table.partitioning {
        check_enforceable_by_partition(&index, &partitioning.keys)?;
    }

    let names = make_distinct(column_names);
    let name = name.unwrap_or_else(|| match key {
        Some(key) if key.is_primary => choose_name_for(cx, &table, &[], "pkey"),
        Some(_) if index.is_unique => choose_name_for(cx, &table, &names, "key"),
        Some(_) => choose_name_for(cx, &table, &names, "excl"),
        None => choose_name_for(cx, &table, &names, "idx"),
    });
    let columns = column_types(&table, &index)
        .into_iter()
        .zip(names)
        .map(|((ty, typmod), name)| Column::new(Field { name, ty, typmod }))
        .collect();
    let mut relation =
        new_relation(cx, table.schema, name, table.persistence, RelationKind::Index(index))?;
    relation.columns = columns;
    options::set(cx, &mut relation, &options)?;

    let relation = index_build::build(cx, &table, relation)?;
    if let Some(key) = key {
        constraint::add_key(cx, relation.oid, key, is_only)?;
    }
    if table.is_partitioned() && !is_only {
        for partition in lock_children(cx, table.oid, LockMode::Share)? {
            clone_to_partition(cx, &relation, partition)?;
        }
    }
    Ok(relation.oid)
}

/// Each partition checks only its own rows, so rows that conflict must be in the same one.
fn check_enforceable_by_partition(index: &Index, partition_keys: &[Expr]) -> Result<()> {
    if !index.exclusions.is_empty() {
        return Err(Error::unsupported("an exclusion constraint on a partitioned table"));
    }
    let is_covered =
        |part: &Expr| part.as_column().is_some() && index.keys.iter().any(|(key, _)| key == part);
    if index.is_unique && !partition_keys.iter().all(is_covered) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "unique constraint on partitioned table must include all partitioning columns"
        );
    }
    Ok(())
}

/// Numbers the names that come more than once.
fn make_distinct(names: Vec<Name>) -> Vec<Name> {
    let mut distinct = Vec::new();
    for name in names {
        let mut candidate = name.clone();
        let mut number = 0;
        while distinct.contains(&candidate) {
            number += 1;
            candidate = format!("{name}{number}").into();
        }
        distinct.push(candidate);
    }
    distinct
}

/// An index like `model` on another table that has its columns.
fn definition_like(cx: &Context, model: &Relation, target: Oid) -> Result<IndexDefinition> {
    let mut index = model.index().expect("it is an index").clone();
    let source = cx.catalog.relation(index.table)?;
    let table = cx.catalog.relation(target)?;
    let layout = Layout::new(table, source);
    for (key, _) in &mut index.keys {
        *key = table.adopt(source, key);
    }
    if let Some(predicate) = &mut index.predicate {
        *predicate = table.adopt(source, predicate);
    }
    for position in &mut index.included {
        *position = layout.position(*position);
    }

    let key = source.key_of(model.oid).map(|key| KeyConstraint {
        is_primary: source.primary_index() == Some(model.oid),
        timing: key.timing,
    });
    let options = options::to_copy(model);
    let column_names = model.columns.iter().map(|column| column.field.name.clone()).collect();
    Ok(IndexDefinition {
        name: None,
        index: Index { table: target, built_at: Default::default(), ..index },
        column_names,
        options,
        key,
    })
}

/// Gives the table `target` an index like `model`, with the constraint that goes with it.
pub fn copy(cx: &mut Context, model: &Relation, target: Oid) -> Result<Oid> {
    add(cx, definition_like(cx, model, target)?, false)
}

/// Whether a partition's index can serve as its part of `parent`.
fn can_serve(cx: &Context, parent: &Relation, child: &Relation, index: &Index) -> Result<bool> {
    let wanted = definition_like(cx, parent, index.table)?;
    Ok(Index { built_at: Default::default(), ..index.clone() } == wanted.index
        && (wanted.key.is_none() || cx.catalog.relation(index.table)?.key_of(child.oid).is_some()))
}

fn link(cx: &mut Context, parent: Oid, child: Oid) -> Result<()> {
    lock_and_refresh(cx, cx.relation_tag(child), LockMode::ShareUpdateExclusive)?;
    edit_relation(cx, child, |child| child.parents = vec![parent])
}

/// Gives a partition its part of an index. An equal one that it already has will do.
pub fn clone_to_partition(cx: &mut Context, parent: &Relation, partition: Oid) -> Result<()> {
    let is_fit = |(child, index): &(&Arc<Relation>, &Index)| {
        child.parents.is_empty() && can_serve(cx, parent, child, index).unwrap_or(false)
    };
    let existing = cx.catalog.indexes(partition).find(is_fit).map(|(child, _)| child.oid);
    let child = match existing {
        Some(existing) => existing,
        None => copy(cx, parent, partition)?,
    };
    link(cx, parent.oid, child)
}

/// ALTER INDEX ... ATTACH PARTITION.
pub fn attach(cx: &mut Context, parent: &Relation, name: &QualifiedName) -> Result<()> {
    let child = open_for_ddl(cx, name, LockMode::AccessExclusive)?;
    let (Some(parent_index), Some(index)) = (parent.index(), child.index()) else {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "\"{}\" and \"{}\" must both be indexes",
            parent.name,
            child.name
        )
    };
    if child.parents == [parent.oid] {
        return Ok(());
    }
    let refusal = format!(
        "cannot attach index \"{}\" as a partition of index \"{}\"",
        child.name, parent.name
    );
    let is_taken = !child.parents.is_empty()
        || cx.catalog.indexes(index.table).any(|(other, _)| other.parents == [parent.oid]);
    if is_taken || cx.catalog.relation(index.table)?.partition_parent() != Some(parent_index.table)
    {
        bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "{refusal}");
    }
    if can_serve(cx, parent, &child, index)? {
        link(cx, parent.oid, child.oid)
    } else {
        Err(error!(INVALID_OBJECT_DEFINITION, "{refusal}")
            .detail("The index definitions do not match."))
    }
}
