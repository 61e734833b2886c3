//! Statements that change the schema.

use super::{Expr, Ident, IntoTable, Located, NamedOption, QualifiedName, Query, TypeName};

#[derive(Debug, Clone)]
pub enum Ddl {
    CreateDatabase {
        name: Ident,
        options: Vec<NamedOption>,
    },
    AlterDatabase {
        name: Ident,
        action: AlterOwned,
    },
    DropDatabase {
        name: Ident,
        if_exists: bool,
        force: bool,
    },
    CreateSchema(CreateSchema),
    AlterSchema {
        name: Ident,
        action: AlterOwned,
    },
    DropSchema {
        names: Vec<Ident>,
        if_exists: bool,
        cascade: bool,
    },
    CreateTable(CreateTable),
    CreateTableAs(CreateTableAs),
    CreateIndex(CreateIndex),
    CreateSequence(CreateSequence),
    CreateView(CreateView),
    Alter(AlterRelation),
    Drop(DropRelations),
    Truncate {
        tables: Vec<QualifiedName>,
        restart_identity: bool,
        cascade: bool,
    },
    /// `text` is `None` to remove the comment.
    Comment {
        target: CommentTarget,
        text: Option<String>,
    },
}

impl Ddl {
    /// The command tag. CREATE TABLE AS answers `SELECT n` instead when it runs its query.
    pub fn tag(&self) -> &'static str {
        match self {
            Self::CreateDatabase { .. } => "CREATE DATABASE",
            Self::AlterDatabase { .. } => "ALTER DATABASE",
            Self::DropDatabase { .. } => "DROP DATABASE",
            Self::CreateSchema(_) => "CREATE SCHEMA",
            Self::AlterSchema { .. } => "ALTER SCHEMA",
            Self::DropSchema { .. } => "DROP SCHEMA",
            Self::CreateTable(_) => "CREATE TABLE",
            Self::CreateTableAs(_) => "CREATE TABLE AS",
            Self::CreateIndex(_) => "CREATE INDEX",
            Self::CreateSequence(_) => "CREATE SEQUENCE",
            Self::CreateView(_) => "CREATE VIEW",
            Self::Alter(alter) => match alter.kind {
                ObjectKind::Table => "ALTER TABLE",
                ObjectKind::Index => "ALTER INDEX",
                ObjectKind::Sequence => "ALTER SEQUENCE",
                ObjectKind::View => "ALTER VIEW",
            },
            Self::Drop(drop) => match drop.kind {
                ObjectKind::Table => "DROP TABLE",
                ObjectKind::Index => "DROP INDEX",
                ObjectKind::Sequence => "DROP SEQUENCE",
                ObjectKind::View => "DROP VIEW",
            },
            Self::Truncate { .. } => "TRUNCATE TABLE",
            Self::Comment { .. } => "COMMENT",
        }
    }

    /// Whether [`Self::tag`] is the tag that running the statement gives.
    pub fn has_fixed_tag(&self) -> bool {
        !matches!(self, Self::CreateTableAs(CreateTableAs { with_data: true, .. }))
    }

    pub(super) fn refused_in_block(&self) -> Option<&'static str> {
        match self {
            Self::CreateDatabase { .. } | Self::DropDatabase { .. } => Some(self.tag()),
            Self::CreateIndex(CreateIndex { concurrently: true, .. }) => Some("CREATE INDEX CONCURRENTLY"),
            Self::Drop(DropRelations { concurrently: true, .. }) => Some("DROP INDEX CONCURRENTLY"),
            _ => None,
        }
    }
}

/// The kind of relation that a statement names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ObjectKind {
    Table,
    Index,
    Sequence,
    View,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Persistence {
    Permanent,
    Unlogged,
    Temporary,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum OnCommit {
    PreserveRows,
    DeleteRows,
    Drop,
}

#[derive(Debug, Clone)]
pub enum RoleName {
    Named(Ident),
    /// CURRENT_USER, CURRENT_ROLE or SESSION_USER.
    Current,
}

/// What can be altered of a database or a schema.
#[derive(Debug, Clone)]
pub enum AlterOwned {
    Rename(Ident),
    Owner(RoleName),
}

#[derive(Debug, Clone)]
pub struct CreateSchema {
    /// `None` names the schema after its owner.
    pub name: Option<Ident>,
    pub owner: Option<RoleName>,
    pub if_not_exists: bool,
    pub elements: Vec<Ddl>,
}

#[derive(Debug, Clone)]
pub struct CreateTable {
    pub name: QualifiedName,
    pub persistence: Persistence,
    pub if_not_exists: bool,
    pub elements: Vec<TableElement>,
    pub storage_options: Vec<NamedOption>,
    pub on_commit: Option<OnCommit>,
}

/// A key, check or reference written in a column's definition follows that column as a constraint of its own.
#[derive(Debug, Clone)]
pub enum TableElement {
    Column(Box<ColumnDefinition>),
    Constraint(Box<TableConstraint>),
    Like(QualifiedName, LikeOptions),
}

#[derive(Debug, Clone, Copy, Default)]
pub struct LikeOptions {
    pub comments: bool,
    pub constraints: bool,
    pub defaults: bool,
    pub generated: bool,
    pub identity: bool,
    pub indexes: bool,
}

#[derive(Debug, Clone)]
pub struct ColumnDefinition {
    pub name: Ident,
    pub type_name: TypeName,
    pub collation: Option<QualifiedName>,
    /// Each with its offset, in the order written, since they may contradict each other.
    pub properties: Vec<(ColumnProperty, u32)>,
}

#[derive(Debug, Clone)]
pub enum ColumnProperty {
    Null,
    NotNull,
    Default(Expr),
    Identity(IdentityDefinition),
    Generated(Expr),
}

#[derive(Debug, Clone)]
pub struct IdentityDefinition {
    pub always: bool,
    pub options: Vec<SequenceOption>,
}

#[derive(Debug, Clone)]
pub struct TableConstraint {
    pub name: Option<Ident>,
    pub kind: ConstraintKind,
    pub timing: ConstraintTiming,
    pub not_valid: bool,
    pub offset: u32,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ConstraintTiming {
    pub deferrable: bool,
    pub initially_deferred: bool,
}

#[derive(Debug, Clone)]
pub enum ConstraintKind {
    Check { condition: Expr, no_inherit: bool },
    Key(KeyDefinition),
    ForeignKey(ForeignKeyDefinition),
}

/// A primary key or a unique constraint.
#[derive(Debug, Clone)]
pub struct KeyDefinition {
    pub primary: bool,
    pub columns: Vec<Ident>,
    pub include: Vec<Ident>,
    pub nulls_not_distinct: bool,
    pub storage_options: Vec<NamedOption>,
}

#[derive(Debug, Clone)]
pub struct ForeignKeyDefinition {
    pub columns: Vec<Ident>,
    pub referenced_table: QualifiedName,
    /// Empty for the primary key.
    pub referenced_columns: Vec<Ident>,
    pub match_full: bool,
    pub on_update: KeyAction,
    pub on_delete: KeyAction,
    /// The columns of `ON DELETE SET NULL (a, b)`. Empty for all.
    pub on_delete_columns: Vec<Ident>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum KeyAction {
    NoAction,
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
}

#[derive(Debug, Clone)]
pub struct CreateTableAs {
    pub table: IntoTable,
    pub if_not_exists: bool,
    pub columns: Vec<Ident>,
    pub storage_options: Vec<NamedOption>,
    pub on_commit: Option<OnCommit>,
    pub query: Box<Query>,
    pub with_data: bool,
}

#[derive(Debug, Clone)]
pub struct CreateIndex {
    pub name: Option<Ident>,
    pub table: QualifiedName,
    pub unique: bool,
    pub concurrently: bool,
    pub if_not_exists: bool,
    pub method: Option<Ident>,
    pub elements: Vec<IndexElement>,
    pub include: Vec<Ident>,
    pub nulls_not_distinct: bool,
    pub storage_options: Vec<NamedOption>,
    pub predicate: Option<Expr>,
}

#[derive(Debug, Clone)]
pub struct IndexElement {
    /// A plain column is a column reference.
    pub expr: Expr,
    pub collation: Option<QualifiedName>,
    pub operator_class: Option<QualifiedName>,
    pub descending: Option<bool>,
    pub nulls_first: Option<bool>,
}

#[derive(Debug, Clone)]
pub struct CreateSequence {
    pub name: QualifiedName,
    pub persistence: Persistence,
    pub if_not_exists: bool,
    pub options: Vec<SequenceOption>,
}

/// The parser has checked that no option is given twice.
#[derive(Debug, Clone)]
pub enum SequenceOption {
    As(TypeName),
    Increment(i64),
    MinValue(Option<i64>),
    MaxValue(Option<i64>),
    Start(i64),
    Restart(Option<i64>),
    Cache(i64),
    Cycle(bool),
    /// A table and its column, or `None` for OWNED BY NONE.
    OwnedBy(Option<(QualifiedName, Ident)>),
    /// SEQUENCE NAME, for an identity column.
    Name(QualifiedName),
}

/// A recursive view is given as a view of a recursive query.
#[derive(Debug, Clone)]
pub struct CreateView {
    pub name: QualifiedName,
    pub persistence: Persistence,
    pub or_replace: bool,
    pub columns: Vec<Ident>,
    /// WITH CHECK OPTION is the option `check_option`.
    pub options: Vec<NamedOption>,
    pub query: Box<Query>,
}

#[derive(Debug, Clone)]
pub struct DropRelations {
    pub kind: ObjectKind,
    pub names: Vec<QualifiedName>,
    pub if_exists: bool,
    pub cascade: bool,
    pub concurrently: bool,
}

#[derive(Debug, Clone)]
pub struct AlterRelation {
    pub kind: ObjectKind,
    pub name: QualifiedName,
    pub if_exists: bool,
    pub actions: Vec<AlterAction>,
}

#[derive(Debug, Clone)]
pub enum AlterAction {
    /// The column comes with the constraints written in its definition.
    AddColumn {
        column: Box<ColumnDefinition>,
        constraints: Vec<TableConstraint>,
        if_not_exists: bool,
    },
    DropColumn {
        name: Ident,
        if_exists: bool,
        cascade: bool,
    },
    AlterColumn(Located, ColumnChange),
    AddConstraint(Box<TableConstraint>),
    DropConstraint {
        name: Ident,
        if_exists: bool,
        cascade: bool,
    },
    AlterConstraint(Ident, ConstraintTiming),
    ValidateConstraint(Ident),
    Rename(Ident),
    RenameColumn {
        from: Ident,
        to: Ident,
    },
    RenameConstraint {
        from: Ident,
        to: Ident,
    },
    Owner(RoleName),
    SetOptions(Vec<NamedOption>),
    ResetOptions(Vec<NamedOption>),
    Sequence(Vec<SequenceOption>),
}

#[derive(Debug, Clone)]
pub enum ColumnChange {
    /// `None` drops the default.
    Default(Option<Expr>),
    NotNull(bool),
    /// SET STATISTICS, STORAGE or COMPRESSION, or a planner option.
    TuningHint,
}

#[derive(Debug, Clone)]
pub enum CommentTarget {
    Database(Ident),
    Schema(Ident),
    Relation(ObjectKind, QualifiedName),
    Column(QualifiedName, Ident),
    Constraint(QualifiedName, Ident),
}
