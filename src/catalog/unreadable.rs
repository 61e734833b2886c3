//! Objects whose rows cannot be decoded. Each has a placeholder, which can be dropped and is
//! refused for anything else. The rest of its database goes on working.

use super::Catalog;
use super::format::{decode, placeholder};
use crate::error::{Result, error};
use crate::storage::Lsn;
use crate::types::Oid;

impl Catalog {
    /// Takes in a stored row, or a placeholder if the row cannot be decoded.
    pub(super) fn load(&mut self, oid: Oid, is_shared: bool, row: &[u8], lsn: Lsn) {
        let cause = match decode(row) {
            Ok(object) => return self.set(oid, Some(object), lsn),
            Err(cause) => cause,
        };
        let object = placeholder(oid, is_shared, row);
        let mut error = error!(
            DATA_CORRUPTED,
            "the definition of {} \"{}\" cannot be read",
            object.kind_name(),
            object.name()
        )
        .hint("It can only be dropped, or restored from a dump.");
        if let Some(detail) = &cause.detail {
            error = error.detail(detail.clone());
        }
        tracing::warn!(database = self.database.0, oid = oid.0, "{}", error.message);
        self.set(oid, Some(object), lsn);
        self.unreadable.insert(oid, error);
    }

    /// Fails if the object is only a placeholder.
    pub fn require_readable(&self, oid: Oid) -> Result<()> {
        self.unreadable.get(&oid).map_or(Ok(()), |error| Err(error.clone()))
    }

    /// Fails if anything that depends on a table is a placeholder, since a write has to reach the
    /// table's indexes and partitions too.
    pub fn require_writable(&self, table: Oid) -> Result<()> {
        for (&oid, error) in &self.unreadable {
            if self.dependents.contains(&(table, oid)) {
                return Err(error.clone());
            }
        }
        Ok(())
    }

    /// Fails if any object is a placeholder. For work that must leave nothing out.
    pub fn require_all_readable(&self) -> Result<()> {
        self.unreadable.values().next().map_or(Ok(()), |error| Err(error.clone()))
    }
}
