//! The names of trees, and the one list of those that are reserved.

/// Names one ordered map: a table, an index, or one of the reserved trees below.
///
/// The file numbers of tables and indexes are OIDs from 16,384 on, so the small ones are free for
/// the server's own state. Data folders hold them, so none ever changes its meaning.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TreeId {
    /// The OID of a database, or 0 for what all databases share.
    pub database: u32,
    pub file: u32,
}

impl TreeId {
    /// No tree has this id. It names the counter of OIDs as a sequence's id names its counter.
    pub const OID_COUNTER: Self = Self { database: 0, file: 0 };

    /// The objects of a database's catalog, by their OIDs.
    pub const fn catalog(database: u32) -> Self {
        Self { database, file: 1 }
    }

    /// The transactions that have been prepared and not finished, by their names.
    pub const PREPARED_TRANSACTIONS: Self = Self { database: 0, file: 2 };

    /// A database's counters of sequences and of row ids, by their file numbers.
    pub const fn counters(database: u32) -> Self {
        Self { database, file: 3 }
    }

    /// The dumps that have been taken, by the database, the time and the id.
    pub const PAST_DUMPS: Self = Self { database: 0, file: 4 };

    /// What a follower knows of its primary.
    pub const FOLLOWER_LEDGER: Self = Self { database: 0, file: 5 };

    /// The format that all catalog rows of all databases have reached. Release 1 left it empty.
    pub const CATALOG_VERSION: Self = Self { database: 0, file: 6 };
}
