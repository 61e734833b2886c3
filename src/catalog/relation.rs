//! Relations: tables, indexes, sequences, views and composite types, and their columns.

use std::sync::Arc;

use super::{
    Access, Bound, ColumnId, Constraint, ConstraintKind, Definition, Expr, ForeignKey, Grant,
    Index, Name, Partitioning, Policy, SequenceState, Trigger, TriggerEvent, TriggerTiming,
};
use crate::error::{Result, error};
pub use crate::sql::ast::{OnCommit, Persistence};
use crate::types::scalar::parse_bool;
use crate::types::{Field, Oid, Type, Value};

/// A row's key in its table. It stays the same when the row is updated.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct RowId(pub u64);

impl RowId {
    /// The key of the row in its table's tree.
    pub fn key(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    /// The row that a table's key or an index's key is of. Both end in the id.
    #[inline]
    pub fn from_key(key: &[u8]) -> Self {
        Self(u64::from_be_bytes(*key.last_chunk().expect("a key ends in a row id")))
    }
}

/// A row of `pg_class`, with all the parts that belong to it.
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
    /// The composite type of its rows, for the kinds that have one.
    pub row_type: Option<Type>,
    /// A dropped column keeps its place.
    pub columns: Vec<Column>,
    pub constraints: Vec<Constraint>,
    /// In the order of their names, in which they fire.
    pub triggers: Vec<Trigger>,
    /// The tables that it inherits from, or the one table or index that it is a partition of.
    pub parents: Vec<Oid>,
    /// If it is a partition, the rows that it holds.
    pub bound: Option<Bound>,
    /// If it is partitioned, how its rows are shared out.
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

/// A column of a relation. In the expressions of a table and its indexes, a column's id is its
/// position.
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

/// The options of a sequence. Its counter is kept apart, in [`super::Counters`].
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
    /// The table and the position of the column that it is OWNED BY.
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

    /// The query of a view or a materialized view.
    pub fn query(&self) -> Option<&Definition> {
        if let RelationKind::View(query) | RelationKind::MaterializedView { query, .. } = &self.kind
        {
            Some(query)
        } else {
            None
        }
    }

    /// The value of a storage parameter or of a view's option.
    pub fn option(&self, name: &str) -> Option<&str> {
        self.options.iter().find(|(option, _)| option == name).map(|(_, value)| value.as_str())
    }

    /// Whether a view reads with the privileges of its user, and not of its owner.
    pub fn is_invoker(&self) -> bool {
        self.option("security_invoker").and_then(parse_bool) == Some(true)
    }

    /// Whether a view is a security barrier: its own conditions must run before its user's.
    pub fn is_barrier(&self) -> bool {
        self.option("security_barrier").and_then(parse_bool) == Some(true)
    }

    /// A column, as the table's own expressions refer to it.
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

    /// Its `relkind` in `pg_class`.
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

    /// What messages call its kind.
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

    /// The columns that have not been dropped, each with its position.
    pub fn live_columns(&self) -> impl Iterator<Item = (usize, &Column)> + Clone {
        self.columns.iter().enumerate().filter(|(_, column)| !column.is_dropped)
    }

    /// The fields of its row type, which are its live columns.
    pub fn fields(&self) -> Arc<[Field]> {
        self.live_columns().map(|(_, column)| column.field.clone()).collect()
    }

    /// The position of the live column with this name.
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

    /// The index of its primary key.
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
