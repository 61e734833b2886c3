//! Checks, keys and foreign keys. NOT NULL is a flag of the column instead.

use super::{Expr, Name};
pub use crate::sql::ast::{ConstraintTiming, KeyAction};
use crate::types::Oid;

/// A constraint of a table or of a domain.
#[derive(Debug, Clone)]
pub struct Constraint {
    pub oid: Oid,
    pub name: Name,
    pub kind: ConstraintKind,
    pub timing: ConstraintTiming,
    /// False after NOT VALID, while old rows may break it.
    pub is_validated: bool,
    /// False for a check that is there only because a parent has it.
    pub is_local: bool,
    /// False for a check that is NO INHERIT.
    pub is_inheritable: bool,
    /// The foreign key of the partitioned table that this is a copy of.
    pub parent: Option<Oid>,
    pub comment: Option<String>,
}

impl Constraint {
    pub fn new(oid: Oid, name: Name, kind: ConstraintKind) -> Self {
        Self {
            oid,
            name,
            kind,
            timing: ConstraintTiming::default(),
            is_validated: true,
            is_local: true,
            is_inheritable: true,
            parent: None,
            comment: None,
        }
    }

    /// The condition of a check.
    pub fn condition(&self) -> Option<&Expr> {
        if let ConstraintKind::Check(condition) = &self.kind { Some(condition) } else { None }
    }

    /// The index that enforces a key or an exclusion constraint.
    pub fn index(&self) -> Option<Oid> {
        if let ConstraintKind::Key { index, .. } = self.kind { Some(index) } else { None }
    }
}

#[derive(Debug, Clone)]
pub enum ConstraintKind {
    Check(Expr),
    /// A primary key, a unique constraint or an exclusion constraint, which its index enforces.
    Key {
        index: Oid,
        is_primary: bool,
    },
    ForeignKey(ForeignKey),
}

#[derive(Debug, Clone, PartialEq)]
pub struct ForeignKey {
    /// The referenced table.
    pub table: Oid,
    /// The unique index of `table`.
    pub index: Oid,
    pub pairs: Vec<KeyPair>,
    pub match_full: bool,
    pub on_update: KeyAction,
    pub on_delete: KeyAction,
    /// What SET NULL and SET DEFAULT set on a delete.
    pub on_delete_columns: Vec<usize>,
}

/// A column of a foreign key and the column that it references, by their positions.
#[derive(Debug, Clone, PartialEq)]
pub struct KeyPair {
    pub column: usize,
    pub referenced: usize,
    /// Of the referencing row: its column as the type of the referenced one.
    pub as_referenced: Expr,
    /// Of the referenced row: its column as the type of the referencing one.
    pub as_referencing: Expr,
}
