//! DROP with its dependencies, TRUNCATE, and the end of temporary tables.

use std::sync::Arc;

use super::{check_kind, index, kind_name, sequence};
use crate::catalog::*;
use crate::error::{Error, Result, SqlState, bail, error};
use crate::exec::Context;
use crate::functions::Host;
use crate::sql::ast::{self, ObjectKind, QualifiedName, SequenceOption};
use crate::txn::LockMode;
use crate::types::Oid;

pub fn relations(cx: &mut Context, drop: &ast::DropRelations) -> Result<()> {
    let ast::DropRelations { kind, names, if_exists, cascade, concurrently: _ } = drop;
    let mut doomed = Vec::new();
    for name in names {
        // The table before its index, in the order that every other statement takes them.
        let table =
            cx.search_path().find_relation(name)?.and_then(|relation| relation.index()).map(|index| index.table);
        table.map(|table| cx.lock_fresh(cx.relation_tag(table), LockMode::AccessExclusive)).transpose()?;
        match cx.open_for_ddl(name, LockMode::AccessExclusive) {
            Ok(relation) => doomed.push(check_kind(&relation, *kind).map(|()| relation.oid)?),
            Err(error) if error.code != SqlState::UNDEFINED_TABLE => return Err(error),
            Err(_) => {
                let code =
                    if *kind == ObjectKind::Index { SqlState::UNDEFINED_OBJECT } else { SqlState::UNDEFINED_TABLE };
                let error = Error::new(code, format!("{} \"{}\" does not exist", kind_name(*kind), name.name));
                if *if_exists { cx.skip(error)? } else { return Err(error) }
            }
        }
    }
    for relation in doomed.iter().filter_map(|&oid| cx.catalog.find_relation(oid)) {
        if let Some(table) = relation
            .index()
            .and_then(|index| cx.catalog.find_relation(index.table))
            .filter(|table| table.key_of(relation.oid).is_some())
        {
            bail!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "cannot drop index {0} because constraint {0} on table {1} requires it",
                relation.name,
                table.name
            );
        }
    }
    remove(cx, doomed, *cascade)
}

pub fn still_needed(subject: &str, dependent: &Relation) -> Error {
    error!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop {subject} because other objects depend on it")
        .detail(format!("{} {} depends on {subject}", dependent.kind_name(), dependent.name))
        .hint("Use DROP ... CASCADE to drop the dependent objects too.")
}

/// Drops relations with their indexes and sequences and, if `cascade` allows, with all that refers to them.
pub fn remove(cx: &mut Context, mut doomed: Vec<Oid>, cascade: bool) -> Result<()> {
    let (mut next, mut losses) = (0, Vec::<(Arc<Relation>, Arc<Relation>)>::new());
    let mut removed = Vec::new();
    while let Some(&oid) = doomed.get(next) {
        next += 1;
        cx.lock_fresh(cx.relation_tag(oid), LockMode::AccessExclusive)?;
        let Some(relation) = cx.catalog.find_relation(oid).cloned() else { continue };
        cx.check_unused(&relation, "DROP TABLE")?;
        // Writers of a referenced table must learn that the key is gone.
        relation
            .foreign_keys()
            .try_for_each(|(_, key)| cx.lock_fresh(cx.relation_tag(key.table), LockMode::AccessExclusive))?;
        for dependent in cx
            .catalog
            .dependents(oid)
            .chain(cx.catalog.dependents(Oid(oid.0 + 1)))
            .filter(|dependent| !doomed.contains(&dependent.oid))
            .cloned()
            .collect::<Vec<_>>()
        {
            doomed.extend((!dependent.is_table()).then_some(dependent.oid));
            if matches!(dependent.kind, RelationKind::Table { .. } | RelationKind::View(_)) {
                losses.push((relation.clone(), dependent));
            }
        }
        removed.push(relation);
    }
    for (relation, dependent) in
        losses.iter().filter(|(_, dependent)| !dependent.is_table() || !doomed.contains(&dependent.oid))
    {
        if !cascade {
            return Err(still_needed(&format!("{} {}", relation.kind_name(), relation.name), dependent));
        }
        cx.report(Error::notice(format!(
            "drop cascades to {} {}",
            if dependent.is_table() { "a constraint or default of table" } else { "view" },
            dependent.name
        )));
        cx.lock_fresh(cx.relation_tag(dependent.oid), LockMode::AccessExclusive)?;
        let Some(mut table) = cx
            .catalog
            .find_relation(dependent.oid)
            .filter(|table| table.is_table())
            .map(|table| Relation::clone(table))
        else {
            continue;
        };
        table.constraints.retain(
            |constraint| !matches!(&constraint.kind, ConstraintKind::ForeignKey(key) if doomed.contains(&key.index)),
        );
        for column in table
            .columns
            .iter_mut()
            .filter(|column| column.default.iter().flat_map(Expr::named_relations).any(|oid| doomed.contains(&oid)))
        {
            (column.default, column.generation) = (None, Generation::Plain);
        }
        cx.save(table)?;
    }
    for relation in removed {
        match relation.kind {
            RelationKind::Sequence(_) => cx.instance.counters.discard(&mut cx.txn, cx.catalog.database, &relation),
            _ => cx.txn.drop_tree(cx.catalog.tree(&relation))?,
        }
        cx.catalog.put(&mut cx.txn, relation.oid, None)?;
    }
    Ok(())
}

fn remove_schema(cx: &mut Context, schema: Oid) -> Result<()> {
    remove(cx, cx.catalog.dependents(schema).map(|member| member.oid).collect(), true)?;
    cx.catalog.put(&mut cx.txn, schema, None)
}

pub fn schemas(cx: &mut Context, names: &[Name], if_exists: bool, cascade: bool) -> Result<()> {
    for name in names {
        match cx.lock_schema(name) {
            Err(error) if if_exists && error.code == SqlState::INVALID_SCHEMA_NAME => cx.skip(error)?,
            Err(error) => return Err(error),
            Ok(schema) => {
                cx.catalog
                    .dependents(schema.oid)
                    .next()
                    .filter(|_| !cascade)
                    .map_or(Ok(()), |member| Err(still_needed(&format!("schema {name}"), member)))?;
                remove_schema(cx, schema.oid)?;
            }
        }
    }
    Ok(())
}

/// Drops the session's temporary schema, and those that a crash has left behind.
pub fn discard_temporary(cx: &mut Context) -> Result<()> {
    cx.catalog.refresh(&cx.txn)?;
    let is_stale = |schema: &Schema| {
        schema.name == cx.temporary_schema || !schema.name.ends_with(&format!("_{}", cx.instance.started_at))
    };
    let stale: Vec<Oid> = cx
        .catalog
        .schemas()
        .filter(|schema| schema.is_temporary() && is_stale(schema))
        .map(|schema| schema.oid)
        .collect();
    stale.into_iter().try_for_each(|schema| remove_schema(cx, schema))
}

/// Does what ON COMMIT asks.
pub fn end_temporary_tables(cx: &mut Context) -> Result<()> {
    let Some(schema) = cx.search_path().find_schema("pg_temp") else { return Ok(()) };
    let with_action = |cx: &Context, wanted| -> Vec<Oid> {
        cx.catalog
            .dependents(schema)
            .filter(|table| matches!(table.kind, RelationKind::Table { on_commit } if on_commit == wanted))
            .map(|table| table.oid)
            .collect()
    };
    remove(cx, with_action(cx, OnCommit::Drop), true)?;
    with_action(cx, OnCommit::DeleteRows).into_iter().try_for_each(|table| empty(cx, table))
}

fn empty(cx: &mut Context, table: Oid) -> Result<()> {
    let mut table = Relation::clone(cx.catalog.relation(table)?);
    cx.replace_tree(&mut table)?;
    cx.save(table).and_then(|table| index::rebuild_all(cx, &table))
}

pub fn truncate(cx: &mut Context, names: &[QualifiedName], restart_identity: bool, cascade: bool) -> Result<()> {
    let open = |name| {
        cx.open_for_ddl(name, LockMode::AccessExclusive)
            .and_then(|table| check_kind(&table, ObjectKind::Table).map(|()| table.oid))
    };
    let (mut tables, mut next) = (names.iter().map(open).collect::<Result<Vec<Oid>>>()?, 0);
    while let Some(&table) = tables.get(next) {
        let outside =
            cx.catalog.referencing(table).map(|(child, ..)| child.clone()).find(|child| !tables.contains(&child.oid));
        match outside {
            None => next += 1,
            Some(child) if cascade => {
                cx.lock_fresh(cx.relation_tag(child.oid), LockMode::AccessExclusive)?;
                cx.report(Error::notice(format!("truncate cascades to table \"{}\"", child.name)));
                tables.push(child.oid);
            }
            Some(child) => {
                let detail = format!("Table \"{}\" references \"{}\".", child.name, cx.catalog.relation(table)?.name);
                return Err(error!(
                    FEATURE_NOT_SUPPORTED,
                    "cannot truncate a table referenced in a foreign key constraint"
                )
                .detail(detail));
            }
        }
    }
    for table in tables {
        cx.check_unused(cx.catalog.relation(table)?, "TRUNCATE")?;
        empty(cx, table)?;
        for owned in cx
            .catalog
            .dependents(table)
            .filter(|owned| restart_identity && owned.sequence().is_some())
            .map(|owned| owned.oid)
            .collect::<Vec<_>>()
        {
            cx.lock_fresh(cx.relation_tag(owned), LockMode::AccessExclusive)?;
            let mut owned = Relation::clone(cx.catalog.relation(owned)?);
            sequence::alter(cx, &mut owned, &[SequenceOption::Restart(None)])?;
            cx.save(owned)?;
        }
    }
    Ok(())
}
