//! Defining an index, for CREATE INDEX or for a constraint.
//!
//! The index of a partitioned table has no entries. It is the parent of one index in each
//! partition.

use std::sync::Arc;

use super::if_exists::note_skipped;
use super::locking::{check_unused, lock_and_refresh, lock_children, open_for_ddl};
use super::naming::choose_name_for;
use super::store::{edit_relation, load_relation, new_relation};
use super::{constraint, index_build, options};
use crate::catalog::{
    Column, ColumnId, ConstraintTiming, Expr, INDEX_METHODS, Index, IndexLayout, Name, Relation,
    RelationKind,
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
    /// Those of the keys, and then of the included columns.
    pub column_names: Vec<Name>,
    pub options: Vec<NamedOption>,
    /// If it is to enforce a constraint, whether that is the primary key, and its timing.
    pub key: Option<(bool, ConstraintTiming)>,
}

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

/// CONCURRENTLY builds under the same lock as without, so writers wait for the build.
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
    match draft(cx, &table, create, &[]).and_then(|draft| add(cx, draft, create.table.is_only)) {
        Err(error) if create.if_not_exists && error.code == SqlState::DUPLICATE_TABLE => {
            note_skipped(cx, error)
        }
        added => added.map(drop),
    }
}

/// `operators` are those of an exclusion constraint.
pub fn draft(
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
    let lacking = match method {
        "btree" => None,
        _ if !INDEX_METHODS.iter().any(|(_, known)| *known == method) => {
            bail!(UNDEFINED_OBJECT, "access method \"{method}\" does not exist")
        }
        _ if *unique => Some("unique indexes"),
        _ if elements
            .iter()
            .any(|element| element.descending.is_some() || element.nulls_first.is_some()) =>
        {
            Some("ASC/DESC and NULLS options")
        }
        "hash" | "spgist" if elements.len() > 1 => Some("multicolumn indexes"),
        "hash" | "gin" | "brin" if !include.is_empty() => Some("included columns"),
        "gin" | "brin" if !operators.is_empty() => Some("exclusion constraints"),
        _ => None,
    };
    if let Some(feature) = lacking {
        bail!(FEATURE_NOT_SUPPORTED, "access method \"{method}\" does not support {feature}");
    }
    if method != "btree" && operators.is_empty() {
        cx.report(Error::notice(if method == "hash" {
            "a hash index is stored as a btree".to_owned()
        } else {
            format!("a {method} index is recorded, but speeds up no query")
        }));
    }
    let mut binder = Binder::new(cx);
    let key = |element: &ast::IndexElement| {
        Ok((
            binder.index_key(table, element, method)?,
            SortOrder::new(element.descending == Some(true), element.nulls_first),
        ))
    };
    let keys: Vec<(Expr, SortOrder)> = elements.iter().map(key).collect::<Result<_>>()?;
    let predicate = predicate
        .as_ref()
        .map(|predicate| {
            binder.row_condition(table, predicate, Clause::standalone("index predicate"))
        })
        .transpose()?;
    let exclusions = keys
        .iter()
        .zip(operators)
        .map(|((key, _), operator)| exclusion_test(cx, key, &operator.name))
        .collect::<Result<_>>()?;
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

pub fn check_keys(cx: &Context, index: &Index) -> Result<()> {
    if !index.expressions().all(Expr::is_immutable) {
        bail!(INVALID_OBJECT_DEFINITION, "functions in index expression must be marked IMMUTABLE");
    }
    index
        .keys
        .iter()
        .filter(|_| index.is_searchable())
        .try_for_each(|(key, _)| check_ordered(cx, key))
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

pub fn add(
    cx: &mut Context,
    IndexDefinition { name, index, column_names: given, options, key }: IndexDefinition,
    is_only: bool,
) -> Result<Oid> {
    let table = load_relation(cx, index.table)?;
    if given.len() > MAX_KEYS {
        bail!(TOO_MANY_COLUMNS, "cannot use more than {MAX_KEYS} columns in an index");
    }
    check_keys(cx, &index)?;
    if let Some(partitioning) = &table.partitioning {
        let is_covered = |part: &Expr| {
            part.as_column().is_some() && index.keys.iter().any(|(key, _)| key == part)
        };
        if !index.exclusions.is_empty() {
            return Err(Error::unsupported("an exclusion constraint on a partitioned table"));
        }
        if index.is_unique && !partitioning.keys.iter().all(is_covered) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "unique constraint on partitioned table must include all partitioning columns"
            );
        }
    }
    let mut names: Vec<Name> = Vec::new();
    for name in given {
        let numbered = (1..).map(|number| format!("{name}{number}").into());
        names.push(
            [name.clone()]
                .into_iter()
                .chain(numbered)
                .find(|name| !names.contains(name))
                .expect("some number is free"),
        );
    }
    let name = name.unwrap_or_else(|| match key {
        Some((true, _)) => choose_name_for(cx, &table, &[], "pkey"),
        Some(_) => {
            choose_name_for(cx, &table, &names, if index.is_unique { "key" } else { "excl" })
        }
        None => choose_name_for(cx, &table, &names, "idx"),
    });
    let columns = column_types(&table, &index)
        .into_iter()
        .zip(names)
        .map(|((ty, typmod), name)| Column::new(Field { name, ty, typmod }))
        .collect();
    let mut relation = Relation {
        columns,
        ..new_relation(cx, table.schema, name, table.persistence, RelationKind::Index(index))?
    };
    options::set(cx, &mut relation, &options)?;
    let relation = index_build::build(cx, &table, relation)?;
    key.map(|key| constraint::add_key(cx, relation.oid, key, is_only)).transpose()?;
    let partitions = if table.is_partitioned() && !is_only {
        lock_children(cx, table.oid, LockMode::Share)?
    } else {
        Vec::new()
    };
    partitions
        .into_iter()
        .try_for_each(|partition| clone_to_partition(cx, &relation, partition))
        .map(|()| relation.oid)
}

/// An index like `model` on another table that has its columns.
fn draft_like(cx: &Context, model: &Relation, target: Oid) -> Result<IndexDefinition> {
    let mut index = model.index().expect("it is an index").clone();
    let (source, table) = (cx.catalog.relation(index.table)?, cx.catalog.relation(target)?);
    let layout = Layout::new(table, source);
    index
        .keys
        .iter_mut()
        .map(|(key, _)| key)
        .chain(&mut index.predicate)
        .for_each(|expr| *expr = table.adopt(source, expr));
    index.included.iter_mut().for_each(|position| *position = layout.position(*position));
    let key =
        source.key_of(model.oid).map(|key| (source.primary_index() == Some(model.oid), key.timing));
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

pub fn copy(cx: &mut Context, model: &Relation, target: Oid) -> Result<Oid> {
    add(cx, draft_like(cx, model, target)?, false)
}

/// Whether a partition's index can serve as its part of `parent`.
fn can_serve(cx: &Context, parent: &Relation, own: &Relation, index: &Index) -> Result<bool> {
    let wanted = draft_like(cx, parent, index.table)?;
    Ok(Index { built_at: Default::default(), ..index.clone() } == wanted.index
        && (wanted.key.is_none() || cx.catalog.relation(index.table)?.key_of(own.oid).is_some()))
}

fn link(cx: &mut Context, parent: Oid, own: Oid) -> Result<()> {
    lock_and_refresh(cx, cx.relation_tag(own), LockMode::ShareUpdateExclusive)?;
    edit_relation(cx, own, |own| own.parents = vec![parent])
}

/// Gives a partition its part of an index. An equal one that it already has will do.
pub fn clone_to_partition(cx: &mut Context, parent: &Relation, partition: Oid) -> Result<()> {
    let is_fit = |(own, index): &(&Arc<Relation>, &Index)| {
        own.parents.is_empty() && can_serve(cx, parent, own, index).unwrap_or(false)
    };
    let existing = cx.catalog.indexes(partition).find(is_fit).map(|(own, _)| own.oid);
    let own = existing.map_or_else(|| copy(cx, parent, partition), Ok)?;
    link(cx, parent.oid, own)
}

/// ALTER INDEX ... ATTACH PARTITION.
pub fn attach(cx: &mut Context, parent: &Relation, name: &QualifiedName) -> Result<()> {
    let own = open_for_ddl(cx, name, LockMode::AccessExclusive)?;
    let (Some(above), Some(index)) = (parent.index(), own.index()) else {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "\"{}\" and \"{}\" must both be indexes",
            parent.name,
            own.name
        )
    };
    if own.parents == [parent.oid] {
        return Ok(());
    }
    let refusal =
        format!("cannot attach index \"{}\" as a partition of index \"{}\"", own.name, parent.name);
    let is_taken = !own.parents.is_empty()
        || cx.catalog.indexes(index.table).any(|(other, _)| other.parents == [parent.oid]);
    if is_taken || cx.catalog.relation(index.table)?.partition_parent() != Some(above.table) {
        bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "{refusal}");
    }
    if can_serve(cx, parent, &own, index)? {
        link(cx, parent.oid, own.oid)
    } else {
        Err(error!(INVALID_OBJECT_DEFINITION, "{refusal}")
            .detail("The index definitions do not match."))
    }
}
