//! Tables, indexes, sequences and views.

use std::sync::Arc;

use super::{
    Access, Bound, ColumnId, Definition, Expr, Grant, Name, Partitioning, Policy, SequenceState,
    Trigger, TriggerEvent, TriggerTiming,
};
use crate::error::{Result, error};
pub use crate::sql::ast::{ConstraintTiming, KeyAction, OnCommit, Persistence};
use crate::storage::Lsn;
use crate::types::key::SortOrder;
use crate::types::scalar::parse_bool;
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

#[derive(Debug, Clone)]
pub struct Relation {
    pub oid: Oid,
    pub schema: Oid,
    pub name: Name,
    pub kind: RelationKind,
    pub persistence: Persistence,
    /// Names its tree, or a sequence's counter. TRUNCATE and RESTART take a new one, which makes
    /// them transactional.
    pub file: u32,
    pub row_type: Option<Type>,
    /// A dropped column keeps its place.
    pub columns: Vec<Column>,
    pub constraints: Vec<Constraint>,
    /// In the order of their names, in which they fire.
    pub triggers: Vec<Trigger>,
    /// The tables that it inherits from, or the one table or index that it is a partition of.
    pub parents: Vec<Oid>,
    pub bound: Option<Bound>,
    pub partitioning: Option<Partitioning>,
    /// Storage parameters and the options of a view.
    pub options: Vec<(Name, String)>,
    pub access: Access,
    pub policies: Vec<Policy>,
    pub has_row_security: bool,
    /// Whether the policies hold for its owner too.
    pub forces_policies: bool,
    /// False after DISABLE TRIGGER ALL.
    pub enforces_keys: bool,
    /// These three are only recorded, the first as `pg_class` has it.
    pub replica_identity: u8,
    pub replica_index: Option<Oid>,
    pub clustered_on: Option<Oid>,
    pub comment: Option<String>,
}

#[derive(Debug, Clone)]
pub enum RelationKind {
    Table {
        on_commit: OnCommit,
    },
    Index(Index),
    Sequence(Sequence),
    View(Arc<Definition>),
    MaterializedView {
        query: Arc<Definition>,
        is_populated: bool,
    },
    /// A composite type.
    Composite,
    /// Its rows are computed. PostgreSQL has it as a view or as a table.
    System {
        is_view: bool,
    },
}

/// In the expressions of a table and its indexes, a column's id is its position.
#[derive(Debug, Clone)]
pub struct Column {
    pub field: Field,
    pub is_not_null: bool,
    pub is_dropped: bool,
    pub default: Option<Expr>,
    pub generation: Generation,
    /// Its value in rows that were written before it was added.
    pub missing: Value,
    /// False if it is there only because a parent has it.
    pub is_local: bool,
    pub collation: Option<Name>,
    pub grants: Vec<Grant>,
    pub comment: Option<String>,
}

/// What a column's default stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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
            is_local: true,
            collation: None,
            grants: Vec::new(),
            comment: None,
        }
    }
}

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

    pub fn condition(&self) -> Option<&Expr> {
        if let ConstraintKind::Check(condition) = &self.kind { Some(condition) } else { None }
    }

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

#[derive(Debug, Clone, PartialEq)]
pub struct KeyPair {
    pub column: usize,
    pub referenced: usize,
    /// Of the referencing row: its column as the type of the referenced one.
    pub as_referenced: Expr,
    /// Of the referenced row: its column as the type of the referencing one.
    pub as_referencing: Expr,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Index {
    pub table: Oid,
    pub keys: Vec<(Expr, SortOrder)>,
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
    /// That of a new index.
    pub fn of(method: &str, is_exclusion: bool) -> Self {
        match method {
            _ if is_exclusion => Self::EqualityKeys,
            "btree" | "hash" => Self::AllKeys,
            _ => Self::Empty,
        }
    }
}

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

    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.keys.iter().map(|(key, _)| key).chain(&self.predicate)
    }

    /// The positions of its columns, if it has only plain ones and covers all rows.
    pub fn plain_columns(&self) -> Option<Vec<usize>> {
        self.keys
            .iter()
            .map(|(key, _)| {
                key.as_column().filter(|_| self.predicate.is_none()).map(|id| id.index())
            })
            .collect()
    }

    pub fn uses(&self, position: usize) -> bool {
        self.included.contains(&position)
            || self.expressions().any(|expr| expr.uses_position(position))
    }
}

#[derive(Debug, Clone)]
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
    pub fn new(
        oid: Oid,
        schema: Oid,
        name: Name,
        kind: RelationKind,
        fields: impl IntoIterator<Item = Field>,
    ) -> Self {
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
            triggers: Vec::new(),
            parents: Vec::new(),
            bound: None,
            partitioning: None,
            options: Vec::new(),
            access: Access::default(),
            policies: Vec::new(),
            has_row_security: false,
            forces_policies: false,
            enforces_keys: true,
            replica_identity: b'd',
            replica_index: None,
            clustered_on: None,
            comment: None,
        }
    }

    pub fn is_table(&self) -> bool {
        matches!(self.kind, RelationKind::Table { .. })
    }

    /// Whether it has a tree of rows.
    pub fn is_stored(&self) -> bool {
        matches!(self.kind, RelationKind::Table { .. } | RelationKind::MaterializedView { .. })
    }

    pub fn has_system_columns(&self) -> bool {
        self.is_stored() || matches!(self.kind, RelationKind::System { is_view: false })
    }

    pub fn is_view(&self) -> bool {
        matches!(self.kind, RelationKind::View(_))
    }

    pub fn query(&self) -> Option<&Definition> {
        if let RelationKind::View(query) | RelationKind::MaterializedView { query, .. } = &self.kind
        {
            Some(query)
        } else {
            None
        }
    }

    pub fn option(&self, name: &str) -> Option<&str> {
        self.options.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    /// Whether a view reads with the privileges of its user, and not of its owner.
    pub fn is_invoker(&self) -> bool {
        self.option("security_invoker").and_then(parse_bool) == Some(true)
    }

    pub fn is_barrier(&self) -> bool {
        self.option("security_barrier").and_then(parse_bool) == Some(true)
    }

    pub fn column_expr(&self, position: usize) -> Expr {
        Expr::column(
            ColumnId(position as u32),
            self.columns[position].field.ty,
            self.columns[position].field.typmod,
        )
    }

    pub fn has_trigger(&self, timing: TriggerTiming, event: TriggerEvent) -> bool {
        self.triggers
            .iter()
            .any(|trigger| trigger.timing == timing && trigger.events.contains(&event))
    }

    /// As `pg_class` has it.
    pub fn kind_letter(&self, catalog: &super::Catalog) -> char {
        match &self.kind {
            RelationKind::Table { .. } if self.is_partitioned() => 'p',
            RelationKind::Table { .. } | RelationKind::System { is_view: false } => 'r',
            RelationKind::Index(index)
                if catalog
                    .find_relation(index.table)
                    .is_some_and(|table| table.is_partitioned()) =>
            {
                'I'
            }
            RelationKind::Index(_) => 'i',
            RelationKind::Sequence(_) => 'S',
            RelationKind::View(_) | RelationKind::System { is_view: true } => 'v',
            RelationKind::MaterializedView { .. } => 'm',
            RelationKind::Composite => 'c',
        }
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
            RelationKind::MaterializedView { .. } => "materialized view",
            RelationKind::Composite => "type",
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
        self.live_columns()
            .find(|(_, column)| column.field.name == name)
            .map(|(position, _)| position)
    }

    pub fn column_named(&self, name: &str) -> Result<usize> {
        self.find_column(name).ok_or_else(|| {
            error!(
                UNDEFINED_COLUMN,
                "column \"{name}\" of relation \"{}\" does not exist", self.name
            )
        })
    }

    pub fn constraint_named(&self, name: &str) -> Option<&Constraint> {
        self.constraints.iter().find(|constraint| constraint.name == name)
    }

    /// The constraint that an index enforces.
    pub fn key_of(&self, index: Oid) -> Option<&Constraint> {
        self.constraints.iter().find(|constraint| constraint.index() == Some(index))
    }

    pub fn primary_index(&self) -> Option<Oid> {
        self.constraints.iter().find_map(|constraint| match constraint.kind {
            ConstraintKind::Key { index, is_primary: true } => Some(index),
            _ => None,
        })
    }

    pub fn foreign_keys(&self) -> impl Iterator<Item = (&Constraint, &ForeignKey)> {
        self.constraints.iter().filter_map(|constraint| {
            if let ConstraintKind::ForeignKey(key) = &constraint.kind {
                Some((constraint, key))
            } else {
                None
            }
        })
    }
}
