//! The version of the catalog, and the rows that are behind it.

use super::store::{objects_tree, oid_of};
use super::{Object, format};
use crate::error::Result;
use crate::storage::{KeyRange, TreeId};
use crate::txn::Transaction;
use crate::types::Oid;

/// The one key of [`TreeId::CATALOG_VERSION`].
const VERSION_KEY: &[u8] = b"catalog";

/// Whether every catalog row has been brought to this release's format.
pub fn is_upgraded(txn: &Transaction) -> Result<bool> {
    let found = txn.get(&txn.latest(), TreeId::CATALOG_VERSION, VERSION_KEY, |version, _| {
        version == [format::VERSION]
    })?;
    Ok(found == Some(true))
}

/// Records that every catalog row has this release's format.
pub fn set_version(txn: &mut Transaction) {
    txn.write_untracked(TreeId::CATALOG_VERSION, VERSION_KEY, Some(&[format::VERSION]), 0);
}

/// The row of an object, as an earlier release wrote it.
pub struct OutdatedRow {
    pub oid: Oid,
    /// Whether it is of a routine whose standard body is still text.
    pub has_unbound_body: bool,
    tree: TreeId,
}

impl OutdatedRow {
    /// Writes the object in this release's format. Takes no lock, since no session exists yet.
    pub fn replace(&self, txn: &mut Transaction, object: &Object) -> Result<()> {
        txn.write_untracked(
            self.tree,
            &self.oid.0.to_be_bytes(),
            Some(&format::encode(object)?),
            0,
        );
        Ok(())
    }
}

/// The rows of a database that an earlier release wrote.
pub fn outdated_rows(txn: &Transaction, database: Oid) -> Result<Vec<OutdatedRow>> {
    let tree = objects_tree(database);
    let mut rows = txn.scan(&txn.latest(), tree, KeyRange::default(), false)?;
    let mut outdated = Vec::new();
    while let Some(row) = rows.advance()? {
        if format::is_outdated(row.value) {
            outdated.push(OutdatedRow {
                oid: oid_of(row.key)?,
                has_unbound_body: format::has_unbound_body(row.value),
                tree,
            });
        }
    }
    Ok(outdated)
}
