//! CREATE INDEX, and building an index from its table. That of a partitioned table is empty, and
//! has one in each partition.

use std::sync::Arc;

use super::rows::for_each_stored;
use super::saving::{
    check_unused, edit_relation, load_relation, lock_children, lock_fresh, name_for, new_relation,
    note_skipped, open_for_ddl, replace_tree, save_relation,
};
use super::{constraint, options};
use crate::catalog::{
    Column, ColumnId, ColumnSet, ConstraintTiming, Expr, INDEX_METHODS, Index, IndexLayout, Name,
    Relation, RelationKind, RowId,
};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::operator::{Sorter, load};
use crate::executor::{Context, read_row};
use crate::modify::{IndexWriter, Layout, on_table};
use crate::plan::bind::{Binder, Clause, column_name};
use crate::sql::ast::{self, NamedOption, QualifiedName};
use crate::txn::LockMode;
use crate::types::key::SortOrder;
use crate::types::{Field, Oid, Type, Value};

const MAX_KEYS: usize = 32;

/// An index that is yet to be made.
pub struct Draft {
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
) -> Result<Draft> {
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
    Ok(Draft {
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
    Draft { name, index, column_names: given, options, key }: Draft,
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
        Some((true, _)) => name_for(cx, &table, &[], "pkey"),
        Some(_) => name_for(cx, &table, &names, if index.is_unique { "key" } else { "excl" }),
        None => name_for(cx, &table, &names, "idx"),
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
    let relation = build(cx, &table, relation)?;
    key.map(|key| constraint::add_key(cx, relation.oid, key, is_only)).transpose()?;
    let partitions = if table.is_partitioned() && !is_only {
        lock_children(cx, table.oid, LockMode::Share)?
    } else {
        Vec::new()
    };
    partitions
        .into_iter()
        .try_for_each(|partition| extend_to(cx, &relation, partition))
        .map(|()| relation.oid)
}

/// An index like `model` on another table that has its columns.
fn draft_like(cx: &Context, model: &Relation, target: Oid) -> Result<Draft> {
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
    Ok(Draft {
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
    lock_fresh(cx, cx.relation_tag(own), LockMode::ShareUpdateExclusive)?;
    edit_relation(cx, own, |own| own.parents = vec![parent])
}

/// Gives a partition its part of an index. An equal one that it already has will do.
pub fn extend_to(cx: &mut Context, parent: &Relation, partition: Oid) -> Result<()> {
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

/// Saves an index whose tree is new, and fills it.
fn build(cx: &mut Context, table: &Relation, mut relation: Relation) -> Result<Arc<Relation>> {
    if let RelationKind::Index(index) = &mut relation.kind
        && !cx.txn.is_new_tree(cx.catalog.tree(table))
    {
        index.built_at = cx.txn.engine.store.published();
    }
    let relation = save_relation(cx, relation)?;
    cx.maintain_as(cx.owner_of(table.oid), |cx| fill(cx, table, relation))
}

fn fill(cx: &mut Context, table: &Relation, relation: Arc<Relation>) -> Result<Arc<Relation>> {
    let writer = IndexWriter::new(cx, table, relation.clone());
    cx.txn.begin_index(writer.tree);
    let mut entries = Sorter::with_capacity(cx.txn.size_of(cx.catalog.tree(table)) as usize, cx);
    let excludes = relation.index().is_some_and(|index| !index.exclusions.is_empty());
    let failure = |cx: &mut Context, row: &[Value]| {
        let (name, key) = (&relation.name, writer.describe(cx, table, row));
        let error = match excludes {
            true => error!(EXCLUSION_VIOLATION, "could not create exclusion constraint \"{name}\"")
                .detail(format!("Key {key} conflicts with another key.")),
            false => error!(UNIQUE_VIOLATION, "could not create unique index \"{name}\"")
                .detail(format!("Key {key} is duplicated.")),
        };
        on_table(error, cx, table).constraint(name)
    };
    let parts = relation
        .index()
        .into_iter()
        .flat_map(|index| index.keys.iter().map(|(key, _)| key).chain(&index.predicate));
    let used: ColumnSet = parts.flat_map(|part| table.expand_rows(part).columns()).collect();
    let columns: Vec<_> = used.into_iter().map(|id| (id.index(), id)).collect();
    let mut row = vec![Value::Null; table.columns.len()];
    for_each_stored(cx, table, |cx, id, stored| {
        load(table, &columns, stored, &mut row)?;
        match writer.entry(cx, &row)? {
            Some(entry)
                if excludes
                    && entry.is_exclusive
                    && writer.holder(cx, table, &row, &entry.key, None)?.is_some() =>
            {
                return Err(failure(cx, &row));
            }
            Some(entry) if excludes => writer.write(cx, entry.key, id, true)?,
            Some(mut entry) => {
                entry.key.extend_from_slice(&id.key());
                entry.key.push(entry.is_exclusive.into());
                entries.push_key(entry.key, cx)?
            }
            None => {}
        }
        Ok(())
    })?;
    while let Some(mut key) = entries.pop_key(cx)? {
        let (is_exclusive, id) = (key.pop() == Some(1), RowId::from_key(&key));
        key.truncate(key.len() - id.key().len());
        // No key is the start of another.
        if is_exclusive && entries.peek_key()?.is_some_and(|next| next.starts_with(&key)) {
            let row = cx
                .txn
                .get(&cx.txn.latest(), cx.catalog.tree(table), &id.key(), |row, _| {
                    read_row(table, row)
                })?
                .transpose()?;
            return Err(failure(cx, &row.unwrap_or_default()));
        }
        writer.write(cx, key, id, true)?;
    }
    cx.txn.finish_index(writer.tree);
    Ok(relation)
}

/// To be called for any relation whose tree is to be dropped. If it is an index, later writes to
/// its table can no longer be told apart by its keys.
pub fn retire(cx: &Context, relation: &Relation) {
    if let Some(table) = relation.index().and_then(|index| cx.catalog.find_relation(index.table)) {
        cx.txn.transfer_reads(cx.catalog.tree(relation), cx.catalog.tree(table));
    }
}

pub fn rebuild(cx: &mut Context, table: &Relation, index: Oid) -> Result<()> {
    cx.txn.lock(cx.relation_tag(index), LockMode::AccessExclusive, true)?;
    let mut relation = load_relation(cx, index)?;
    retire(cx, &relation);
    replace_tree(cx, &mut relation)?;
    build(cx, table, relation).map(drop)
}

/// The caller holds the table exclusively.
pub fn rebuild_all(cx: &mut Context, table: &Relation) -> Result<()> {
    let indexes: Vec<Oid> =
        cx.catalog.indexes(table.oid).map(|(relation, _)| relation.oid).collect();
    indexes.into_iter().try_for_each(|index| rebuild(cx, table, index))
}
