//! Reading all that is stored, and comparing each index with its table.

use std::sync::Arc;

use crate::catalog::{Relation, RowId, SHARED};
use crate::error::{Result, error};
use crate::executor::handlers::Handlers;
use crate::executor::{Context, read_row};
use crate::instance::Instance;
use crate::modify::IndexWriter;
use crate::storage::{KeyRange, TreeId};
use crate::txn::{Transaction, View};

#[derive(Default)]
pub struct Verified {
    pub databases: u64,
    pub tables: u64,
    pub indexes: u64,
    pub rows: u64,
}

fn count_entries(txn: &Transaction, view: &View, tree: TreeId) -> Result<u64> {
    let (mut entries, mut count) = (txn.scan(view, tree, KeyRange::default(), false)?, 0);
    while entries.advance()?.is_some() {
        count += 1;
    }
    Ok(count)
}

fn verify_table(
    cx: &mut Context,
    view: &View,
    table: &Relation,
    verified: &mut Verified,
) -> Result<()> {
    let mut indexes: Vec<_> = cx
        .catalog
        .indexes(table.oid)
        .map(|(index, _)| (IndexWriter::new(cx, table, index.clone()), 0))
        .collect();
    let disagreement = |index: &IndexWriter, detail: String| {
        error!(INDEX_CORRUPTED, "index \"{}\" disagrees with its table", index.relation.name)
            .detail(detail)
            .hint("REINDEX builds it anew.")
    };
    let mut rows = cx.txn.scan(view, cx.catalog.tree(table), KeyRange::default(), false)?;
    while let Some(stored) = rows.advance()? {
        let (id, row) = (RowId::from_key(stored.key), read_row(table, stored.value)?);
        for (index, count) in &mut indexes {
            let Some(mut key) = index.entry(cx, &row)?.map(|entry| entry.key) else { continue };
            key.extend_from_slice(&id.key());
            cx.txn
                .get(view, index.tree, &key, |_, _| *count += 1)?
                .ok_or_else(|| disagreement(index, format!("It lacks row {}.", id.0)))?;
        }
        verified.rows += 1;
    }
    for (index, wanted) in &indexes {
        let found = count_entries(&cx.txn, view, index.tree)?;
        if found != *wanted {
            return Err(disagreement(index, format!("It has {found} entries for {wanted} rows.")));
        }
    }
    (verified.tables, verified.indexes) =
        (verified.tables + 1, verified.indexes + indexes.len() as u64);
    Ok(())
}

/// For an instance that no session changes meanwhile.
pub fn verify(instance: &Arc<Instance>, handlers: &'static Handlers) -> Result<Verified> {
    let (txn, mut verified) = (instance.own_transaction(), Verified::default());
    let (shared, view) = (instance.catalog(SHARED, &txn)?, txn.latest());
    for database in shared.databases() {
        let cx = &mut Context::of_superuser(instance.clone(), handlers, &database.name)?;
        cx.catalog.require_all_readable()?;
        for table in Arc::clone(&cx.catalog).relations().filter(|relation| relation.is_stored()) {
            let place = format!("table \"{}\" of database \"{}\"", table.name, database.name);
            cx.as_owner(table.access.owner, |cx| verify_table(cx, &view, table, &mut verified))
                .map_err(|error| error.during(place))?;
        }
        verified.databases += 1;
    }
    // The trees of the catalog and of counters are no tables.
    let own_trees = instance
        .engine
        .store
        .trees_of(None)
        .into_iter()
        .filter(|(id, _)| id.file < crate::types::Oid::FIRST_USER.0);
    own_trees
        .map(|(id, _)| count_entries(&txn, &view, id))
        .try_for_each(|count| count.map(drop))
        .map(|()| verified)
}
