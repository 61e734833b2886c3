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
use crate::types::Oid;

/// How much was read and found sound.
#[derive(Default)]
pub struct Verified {
    pub databases: u64,
    pub tables: u64,
    pub indexes: u64,
    pub rows: u64,
}

fn count_entries(txn: &Transaction, view: &View, tree: TreeId) -> Result<u64> {
    let mut entries = txn.scan(view, tree, KeyRange::default(), false)?;
    let mut count = 0;
    while entries.advance()?.is_some() {
        count += 1;
    }
    Ok(count)
}

/// An index is right if it has the entry of each row, and no more entries than that.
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
        let id = RowId::from_key(stored.key);
        let row = read_row(table, stored.value)?;
        for (index, count) in &mut indexes {
            let Some(mut key) = index.entry(cx, &row)?.map(|entry| entry.key) else { continue };
            key.extend_from_slice(&id.key());
            if cx.txn.get(view, index.tree, &key, |_, _| ())?.is_none() {
                return Err(disagreement(index, format!("It lacks row {}.", id.0)));
            }
            *count += 1;
        }
        verified.rows += 1;
    }

    for (index, wanted) in &indexes {
        let found = count_entries(&cx.txn, view, index.tree)?;
        if found != *wanted {
            return Err(disagreement(index, format!("It has {found} entries for {wanted} rows.")));
        }
    }
    verified.tables += 1;
    verified.indexes += indexes.len() as u64;
    Ok(())
}

/// Reads every database, and fails at the first damage. No session may change anything meanwhile.
pub fn verify(instance: &Arc<Instance>, handlers: &'static Handlers) -> Result<Verified> {
    let txn = instance.own_transaction();
    let mut verified = Verified::default();
    let shared = instance.catalog(SHARED, &txn)?;
    let view = txn.latest();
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

    // The trees of the catalog and of counters are no tables. It is enough that they can be read.
    for (tree, _) in instance.engine.store.trees_of(None) {
        if tree.file < Oid::FIRST_USER.0 {
            count_entries(&txn, &view, tree)?;
        }
    }
    Ok(verified)
}
