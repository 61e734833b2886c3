//! What can be locked, in which modes, and which modes conflict.

use std::fmt;

/// Names one thing that can be locked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct LockTag {
    pub database: u32,
    pub object: Lockable,
}

impl LockTag {
    pub fn is_relation(self) -> bool {
        matches!(self.object, Lockable::Relation(_))
    }

    pub fn is_row(self) -> bool {
        matches!(self.object, Lockable::Row { .. })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lockable {
    Relation(u32),
    Row {
        relation: u32,
        row: u64,
    },
    /// A value of a unique index, held by whoever adds or removes it.
    Key {
        index: u32,
        hash: u64,
    },
    /// A schema or a database, by its OID.
    Object(u32),
    /// The hash of a name in the catalog, held by whoever takes the name or frees it.
    Name(u128),
    /// `is_pair` tells two 32-bit keys from one of 64 bits.
    Advisory {
        key: u64,
        is_pair: bool,
    },
    /// Held by a serializable transaction, so that a deferrable one can wait for its end.
    Transaction(u64),
}

impl Lockable {
    /// Whether a request waits behind earlier requests that conflict with it. As in PostgreSQL, one
    /// for a row does not.
    pub(super) fn is_fair(self) -> bool {
        !matches!(self, Self::Row { .. })
    }
}

impl fmt::Display for LockTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let database = self.database;
        match self.object {
            Lockable::Relation(oid) => write!(f, "relation {oid} of database {database}"),
            Lockable::Row { relation, row } => {
                write!(f, "row {row} of relation {relation} of database {database}")
            }
            Lockable::Key { index, .. } => {
                write!(f, "a key of index {index} of database {database}")
            }
            Lockable::Object(oid) => write!(f, "object {oid} of database {database}"),
            Lockable::Name(_) => write!(f, "a name in database {database}"),
            Lockable::Advisory { key, is_pair } => {
                let (high, low) = (key >> 32, key as u32);
                let key_count = if is_pair { 2 } else { 1 };
                write!(f, "advisory lock [{database},{high},{low},{key_count}]")
            }
            Lockable::Transaction(id) => write!(f, "serializable transaction {id}"),
        }
    }
}

/// The eight modes of tables, then the four of rows. Other things are locked in `Share` or
/// `Exclusive`. The order matters to [`LockMode::conflicts_with`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LockMode {
    AccessShare,
    RowShare,
    RowExclusive,
    ShareUpdateExclusive,
    Share,
    ShareRowExclusive,
    Exclusive,
    AccessExclusive,
    ForKeyShare,
    ForShare,
    ForNoKeyUpdate,
    ForUpdate,
}

impl LockMode {
    /// Both modes are of tables, or both are of rows.
    pub fn conflicts_with(self, other: Self) -> bool {
        use LockMode::*;
        match self {
            AccessShare => other == AccessExclusive,
            RowShare => other >= Exclusive,
            RowExclusive => other >= Share,
            ShareUpdateExclusive => other >= ShareUpdateExclusive,
            Share => other >= RowExclusive && other != Share,
            ShareRowExclusive => other >= RowExclusive,
            Exclusive => other >= RowShare,
            AccessExclusive | ForUpdate => true,
            ForKeyShare => other == ForUpdate,
            ForShare => other >= ForNoKeyUpdate,
            ForNoKeyUpdate => other >= ForShare,
        }
    }

    /// The table modes that queries and DML take. They never conflict with each other.
    pub(super) fn is_weak(self) -> bool {
        self <= Self::RowExclusive
    }

    /// The table modes that conflict with a weak one.
    pub(super) fn is_strong(self) -> bool {
        self >= Self::Share
    }
}

impl fmt::Display for LockMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?}Lock")
    }
}
