//! Bringing the catalog that an earlier release wrote to this release's format, when its folder is opened.
//!
//! The rows of all databases and the new version are one commit, so a crash leaves all of the upgrade or none.

use std::sync::Arc;

use super::Instance;
use crate::catalog::{self, SHARED};
use crate::error::Result;
use crate::txn::Transaction;
use crate::types::Oid;

/// The thread that opens a folder may have a small stack, and definitions are walked recursively.
const STACK_BYTES: usize = 64 << 20;

impl Instance {
    pub(super) fn upgrade(self: &Arc<Self>) -> Result<()> {
        let mut txn = self.own_transaction();
        if catalog::is_upgraded(&txn)? {
            return Ok(());
        }
        stacker::grow(STACK_BYTES, || -> Result<()> {
            self.upgrade_database(&mut txn, SHARED)?;
            self.shared_catalog()?.databases().try_for_each(|database| self.upgrade_database(&mut txn, database.oid))
        })?;
        // A prepared transaction may yet commit rows of the old format. They can be read, and a later start converts them.
        if self.engine.list_prepared().is_empty() {
            catalog::set_version(&mut txn);
        }
        pollster::block_on(txn.commit())
    }

    fn upgrade_database(self: &Arc<Self>, txn: &mut Transaction, database: Oid) -> Result<()> {
        let rows = catalog::outdated_rows(txn, database)?;
        if rows.is_empty() {
            return Ok(());
        }
        let catalog = self.catalog(database, &self.own_transaction())?;
        for row in rows {
            // One that cannot be read is kept as it is.
            if let (Some(object), Ok(())) = (catalog.object(row.oid), catalog.require_readable(row.oid)) {
                row.replace(txn, object)?;
            }
        }
        self.forget_catalog(database);
        Ok(())
    }
}
