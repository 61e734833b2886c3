//! Which tables of the copy may be read, and by whom.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::dialect::Dialect;
use super::traits::Traits;
use crate::storage::Lsn;
use crate::types::Oid;

/// A table whose copy is in step with the primary.
pub struct Mirrored {
    /// Its OID there.
    pub primary_oid: Oid,
    /// The numbers that its columns have there, which count from 1 and skip dropped columns.
    pub column_numbers: Vec<usize>,
    /// The roles that may read all of it there.
    pub readers: HashSet<String>,
    /// The first local snapshot in which it is whole.
    pub since: Lsn,
}

/// What readers know of the copy and the primary at one moment. A change makes a new one.
#[derive(Default)]
pub struct Mirrors {
    /// By their local OIDs.
    pub tables: HashMap<Oid, Mirrored>,
    /// Whether a column has a collation that does not sort by code point.
    pub has_collations: bool,
    pub dialect: Arc<Dialect>,
}

impl Mirrors {
    /// Whether a query might mean something else to the primary.
    pub fn may_differ(&self, traits: &Traits) -> bool {
        self.has_collations && traits.orders_text || self.dialect.may_change(traits)
    }
}
