//! Tables, indexes, sequences and views.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Expr, Name, Query, SequenceState};
use crate::error::{Result, error};
pub use crate::sql::ast::{ConstraintTiming, KeyAction, OnCommit, Persistence};
use crate::storage::Lsn;
use crate::types::key::SortOrder;
use crate::types::{Field, Oid, Type, Value};

/// A row's key in its table. It stays the same when the row is updated.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct RowId(pub u64);

impl RowId {
    pub fn key(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    /// From a table's key or an index's, which both end in it.
    #[inline]
    pub fn from_key(key: &[u8]) -> Self {
        Self(u64::from_be_bytes(*key.last_chunk().expect("a key ends in a row id")))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Relation {
    pub oid: Oid,
    pub schema: Oid,
    pub name: Name,
    pub kind: RelationKind,
    pub persistence: Persistence,
    /// Names its tree, or a sequence's counter. TRUNCATE and RESTART take a new one, which makes them transactional.
    pub file: u32,
    pub row_type: Option<Type>,
    /// A dropped column keeps its place.
    pub columns: Vec<Column>,
    pub constraints: Vec<Constraint>,
    pub comment: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum RelationKind {
    Table {
        on_commit: OnCommit,
    },
    Index(Index),
    Sequence(Sequence),
    View(Query),
    /// Its rows are computed. PostgreSQL has it as a view or as a table.
    System {
        is_view: bool,
    },
}

/// In the expressions of a table and its indexes, a column's id is its position.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Column {
    pub field: Field,
    pub is_not_null: bool,
    pub is_dropped: bool,
    pub default: Option<Expr>,
    pub generation: Generation,
    /// Its value in rows that were written before it was added.
    pub missing: Value,
    pub comment: Option<String>,
}

/// What a column's default stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Generation {
    Plain,
    Identity {
        always: bool,
    },
    /// Computed from the row's other columns at each write.
    Stored,
}

impl Column {
    pub fn new(field: Field) -> Self {
        Self {
            field,
            is_not_null: false,
            is_dropped: false,
            default: None,
            generation: Generation::Plain,
            missing: Value::Null,
            comment: None,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Constraint {
    pub oid: Oid,
    pub name: Name,
    pub kind: ConstraintKind,
    pub timing: ConstraintTiming,
    /// False after NOT VALID, while old rows may break it.
    pub is_validated: bool,
    pub comment: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum ConstraintKind {
    Check(Expr),
    /// A primary key or a unique constraint, which its index enforces.
    Key {
        index: Oid,
        is_primary: bool,
    },
    ForeignKey(ForeignKey),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ForeignKey {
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

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct KeyPair {
    pub column: usize,
    pub referenced: usize,
    /// Of the referencing row: its column as the type of the referenced one.
    pub as_referenced: Expr,
    /// Of the referenced row: its column as the type of the referencing one.
    pub as_referencing: Expr,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Index {
    pub table: Oid,
    pub keys: Vec<(Expr, SortOrder)>,
    pub included: Vec<usize>,
    pub predicate: Option<Expr>,
    pub is_unique: bool,
    pub nulls_not_distinct: bool,
    pub built_at: Lsn,
}

impl Index {
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.keys.iter().map(|(key, _)| key).chain(&self.predicate)
    }

    /// The positions of its columns, if it has only plain ones and covers all rows.
    pub fn plain_columns(&self) -> Option<Vec<usize>> {
        self.keys
            .iter()
            .map(|(key, _)| key.as_column().filter(|_| self.predicate.is_none()).map(|id| id.index()))
            .collect()
    }

    pub fn uses(&self, position: usize) -> bool {
        self.included.contains(&position) || self.expressions().any(|expr| expr.uses_position(position))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sequence {
    pub ty: Type,
    pub start: i64,
    pub increment: i64,
    pub least: i64,
    pub most: i64,
    pub cache: i64,
    pub cycles: bool,
    /// Where its counter stands until it is first used.
    pub initial: SequenceState,
    /// A table and the position of a column.
    pub owner: Option<(Oid, usize)>,
}

impl Relation {
    pub fn new(oid: Oid, schema: Oid, name: Name, kind: RelationKind, fields: impl IntoIterator<Item = Field>) -> Self {
        let columns = fields.into_iter().map(Column::new).collect();
        Self {
            oid,
            schema,
            name,
            kind,
            persistence: Persistence::Permanent,
            file: oid.0,
            row_type: None,
            columns,
            constraints: Vec::new(),
            comment: None,
        }
    }

    pub fn is_table(&self) -> bool {
        matches!(self.kind, RelationKind::Table { .. })
    }

    pub fn is_temporary(&self) -> bool {
        self.persistence == Persistence::Temporary
    }

    pub fn index(&self) -> Option<&Index> {
        if let RelationKind::Index(index) = &self.kind { Some(index) } else { None }
    }

    pub fn sequence(&self) -> Option<&Sequence> {
        if let RelationKind::Sequence(sequence) = &self.kind { Some(sequence) } else { None }
    }

    /// As messages call it.
    pub fn kind_name(&self) -> &'static str {
        match self.kind {
            RelationKind::Table { .. } | RelationKind::System { is_view: false } => "table",
            RelationKind::Index(_) => "index",
            RelationKind::Sequence(_) => "sequence",
            RelationKind::View(_) | RelationKind::System { is_view: true } => "view",
        }
    }

    pub fn live_columns(&self) -> impl Iterator<Item = (usize, &Column)> + Clone {
        self.columns.iter().enumerate().filter(|(_, column)| !column.is_dropped)
    }

    pub fn fields(&self) -> Arc<[Field]> {
        self.live_columns().map(|(_, column)| column.field.clone()).collect()
    }

    pub fn find_column(&self, name: &str) -> Option<usize> {
        self.live_columns().find(|(_, column)| column.field.name == name).map(|(position, _)| position)
    }

    pub fn column_named(&self, name: &str) -> Result<usize> {
        self.find_column(name)
            .ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", self.name))
    }

    pub fn constraint_named(&self, name: &str) -> Option<&Constraint> {
        self.constraints.iter().find(|constraint| constraint.name == name)
    }

    /// The constraint that an index enforces.
    pub fn key_of(&self, index: Oid) -> Option<&Constraint> {
        self.constraints
            .iter()
            .find(|constraint| matches!(constraint.kind, ConstraintKind::Key { index: own, .. } if own == index))
    }

    pub fn primary_index(&self) -> Option<Oid> {
        self.constraints.iter().find_map(|constraint| match constraint.kind {
            ConstraintKind::Key { index, is_primary: true } => Some(index),
            _ => None,
        })
    }

    pub fn foreign_keys(&self) -> impl Iterator<Item = (&Constraint, &ForeignKey)> {
        self.constraints.iter().filter_map(|constraint| {
            if let ConstraintKind::ForeignKey(key) = &constraint.kind { Some((constraint, key)) } else { None }
        })
    }

    /// The objects that this one cannot outlive unchanged. A row type counts under its own OID.
    pub(super) fn references(&self) -> Vec<Oid> {
        let mut targets = vec![self.schema];
        for (_, column) in self.live_columns() {
            let ty = column.field.ty;
            targets.extend(ty.is_user_defined().then(|| Oid(ty.element().unwrap_or(ty).0)));
            targets.extend(column.default.iter().flat_map(Expr::named_relations));
        }
        targets.extend(self.foreign_keys().flat_map(|(_, key)| [key.table, key.index]));
        match &self.kind {
            RelationKind::Index(index) => targets.push(index.table),
            RelationKind::Sequence(sequence) => targets.extend(sequence.owner.map(|(table, _)| table)),
            RelationKind::View(query) => targets.extend(query.reads.iter().map(|(relation, _)| *relation)),
            RelationKind::Table { .. } | RelationKind::System { .. } => {}
        }
        targets
    }
}
