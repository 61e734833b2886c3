//! The definitions of indexes.

use super::{Expr, Name};
use crate::storage::Lsn;
use crate::types::Oid;
use crate::types::key::SortOrder;

/// What an index has beyond any relation. Its expressions read a row of `table`.
#[derive(Debug, Clone, PartialEq)]
pub struct Index {
    pub table: Oid,
    pub keys: Vec<(Expr, SortOrder)>,
    /// The positions of the columns of INCLUDE.
    pub included: Vec<usize>,
    pub predicate: Option<Expr>,
    pub is_unique: bool,
    pub nulls_not_distinct: bool,
    pub method: Name,
    /// For each key, the operator class if one was named.
    pub classes: Vec<Option<Name>>,
    /// For each key of an exclusion constraint, the test by which two rows conflict. It reads their
    /// values as columns 0 and 1.
    pub exclusions: Vec<Expr>,
    /// It holds the rows as of this commit, so older snapshots cannot use it.
    pub built_at: Lsn,
    pub layout: IndexLayout,
}

/// What the tree of an index holds. It is recorded apart from the method, since a later release may
/// build more for that. Keys are encoded as `types/key.rs` says, with text in the order of its
/// bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IndexLayout {
    /// An entry for each row, under all its keys.
    AllKeys,
    /// Of an exclusion constraint: an entry for each row, under the keys that are tested for
    /// equality.
    EqualityKeys,
    /// Nothing. The index is only recorded.
    Empty,
}

impl IndexLayout {
    /// The layout that this release builds for a new index.
    pub fn of(method: &str, is_exclusion: bool) -> Self {
        match method {
            _ if is_exclusion => Self::EqualityKeys,
            "btree" | "hash" => Self::AllKeys,
            _ => Self::Empty,
        }
    }
}

/// The OID and the name of each access method.
pub const INDEX_METHODS: [(u32, &str); 6] =
    [(403, "btree"), (405, "hash"), (783, "gist"), (2742, "gin"), (4000, "spgist"), (3580, "brin")];

impl Index {
    pub fn new(table: Oid, keys: Vec<(Expr, SortOrder)>) -> Self {
        Self {
            table,
            classes: vec![None; keys.len()],
            keys,
            included: Vec::new(),
            predicate: None,
            is_unique: false,
            nulls_not_distinct: false,
            method: "btree".into(),
            exclusions: Vec::new(),
            built_at: Lsn(0),
            layout: IndexLayout::AllKeys,
        }
    }

    /// Whether it has an entry for each row under all its keys.
    pub fn is_searchable(&self) -> bool {
        self.layout == IndexLayout::AllKeys
    }

    /// Its keys and its predicate.
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.keys.iter().map(|(key, _)| key).chain(&self.predicate)
    }

    /// The positions of its columns, if it has only plain ones and covers all rows.
    pub fn plain_columns(&self) -> Option<Vec<usize>> {
        if self.predicate.is_some() {
            return None;
        }
        self.keys.iter().map(|(key, _)| key.as_column().map(|id| id.index())).collect()
    }

    /// Whether it reads or includes the column at this position.
    pub fn uses(&self, position: usize) -> bool {
        self.included.contains(&position)
            || self.expressions().any(|expr| expr.uses_position(position))
    }
}
