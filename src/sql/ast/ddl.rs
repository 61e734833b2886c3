//! Statements that change the schema.

use super::*;

pub enum Ddl {
    CreateDatabase {
        name: Ident,
        options: Vec<NamedOption>,
    },
    DropDatabase {
        name: Ident,
        if_exists: bool,
        force: bool,
    },
    AlterDatabase {
        name: Ident,
        options: Vec<NamedOption>,
    },
    Access(AccessStatement),
    CreateSchema(CreateSchema),
    CreateTable(CreateTable),
    CreateTableAs(CreateTableAs),
    CreateIndex(CreateIndex),
    CreateSequence(CreateSequence),
    CreateView(CreateView),
    Alter(AlterRelation),
    CreateType(QualifiedName, TypeDefinition),
    AlterType(ObjectName, TypeChange),
    CreateRoutine(CreateRoutine),
    AlterRoutine(ObjectName, Vec<RoutineOption>),
    CreateAggregate(CreateAggregate),
    CreateTrigger(CreateTrigger),
    CreateExtension(CreateExtension),
    Refresh {
        view: QualifiedName,
        concurrently: bool,
        with_data: bool,
    },
    AlterObject {
        object: ObjectName,
        if_exists: bool,
        change: ObjectChange,
    },
    Drop(DropObjects),
    Truncate {
        tables: Vec<QualifiedName>,
        restart_identity: bool,
        cascade: bool,
    },
    /// `text` is `None` to remove the comment.
    Comment {
        object: ObjectName,
        text: Option<String>,
    },
}

impl Ddl {
    /// The command tag. CREATE TABLE AS answers `SELECT n` instead when it runs its query.
    pub fn tag(&self) -> &'static str {
        match self {
            Self::CreateDatabase { .. } => "CREATE DATABASE",
            Self::DropDatabase { .. } => "DROP DATABASE",
            Self::AlterDatabase { .. } => "ALTER DATABASE",
            Self::Access(statement) => statement.tag(),
            Self::CreateSchema(_) => "CREATE SCHEMA",
            Self::CreateTable(_) => "CREATE TABLE",
            Self::CreateTableAs(_) => "CREATE TABLE AS",
            Self::CreateIndex(_) => "CREATE INDEX",
            Self::CreateSequence(_) => "CREATE SEQUENCE",
            Self::CreateView(CreateView { materialized: Some(_), .. }) => {
                "CREATE MATERIALIZED VIEW"
            }
            Self::CreateView(_) => "CREATE VIEW",
            Self::CreateType(_, TypeDefinition::Domain(..)) => "CREATE DOMAIN",
            Self::CreateType(..) => "CREATE TYPE",
            Self::CreateRoutine(CreateRoutine { is_procedure: true, .. }) => "CREATE PROCEDURE",
            Self::CreateRoutine(_) => "CREATE FUNCTION",
            Self::CreateAggregate(_) => "CREATE AGGREGATE",
            Self::CreateTrigger(_) => "CREATE TRIGGER",
            Self::CreateExtension(_) => "CREATE EXTENSION",
            Self::Refresh { .. } => "REFRESH MATERIALIZED VIEW",
            Self::Alter(AlterRelation { object, .. })
            | Self::AlterObject { object, .. }
            | Self::AlterType(object, _)
            | Self::AlterRoutine(object, _) => object.kind.alter_tag(),
            Self::Drop(drop) => drop.objects[0].kind.drop_tag(),
            Self::Truncate { .. } => "TRUNCATE TABLE",
            Self::Comment { .. } => "COMMENT",
        }
    }

    /// Whether [`Self::tag`] is the tag that running the statement gives.
    pub fn has_fixed_tag(&self) -> bool {
        !matches!(
            self,
            Self::CreateTableAs(CreateTableAs { with_data: true, .. })
                | Self::CreateView(CreateView {
                    materialized: Some(Materialized { with_data: true, .. }),
                    ..
                })
        )
    }

    pub(super) fn refused_in_block(&self) -> Option<&'static str> {
        match self {
            Self::CreateDatabase { .. } | Self::DropDatabase { .. } => Some(self.tag()),
            Self::CreateIndex(CreateIndex { concurrently: true, .. }) => {
                Some("CREATE INDEX CONCURRENTLY")
            }
            Self::Drop(DropObjects { concurrently: true, .. }) => Some("DROP INDEX CONCURRENTLY"),
            Self::Alter(alter)
                if matches!(alter.actions[0], AlterAction::Detach { concurrently: true, .. }) =>
            {
                Some("ALTER TABLE ... DETACH CONCURRENTLY")
            }
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Persistence {
    Permanent,
    Unlogged,
    Temporary,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OnCommit {
    PreserveRows,
    DeleteRows,
    Drop,
}

/// What can be altered of any object.
pub enum ObjectChange {
    Rename(Ident),
    SetSchema(Ident),
    Owner(RoleName),
}

pub struct CreateSchema {
    /// `None` names the schema after its owner.
    pub name: Option<Ident>,
    pub owner: Option<RoleName>,
    pub if_not_exists: bool,
    pub elements: Vec<Ddl>,
}

#[derive(Clone)]
pub struct CreateTable {
    pub name: QualifiedName,
    pub persistence: Persistence,
    pub if_not_exists: bool,
    pub elements: Vec<TableElement>,
    /// Those of INHERITS, or with a `bound` the one of PARTITION OF.
    pub parents: Vec<QualifiedName>,
    pub bound: Option<PartitionBound>,
    pub partition_by: Option<(PartitionStrategy, Vec<IndexElement>)>,
    pub storage_options: Vec<NamedOption>,
    pub on_commit: Option<OnCommit>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PartitionStrategy {
    List,
    Range,
    Hash,
}

#[derive(Clone)]
pub enum PartitionBound {
    Default,
    List(Vec<Expr>),
    /// MINVALUE and MAXVALUE are column references.
    Range(Vec<Expr>, Vec<Expr>),
    Hash {
        modulus: i32,
        remainder: i32,
    },
}

/// A key, check or reference written in a column's definition follows that column as a constraint
/// of its own.
#[derive(Clone)]
pub enum TableElement {
    Column(Box<ColumnDefinition>),
    Constraint(Box<TableConstraint>),
    Like(QualifiedName, LikeOptions),
}

/// What `LIKE t INCLUDING ...` copies besides the columns.
#[derive(Debug, Clone, Copy, Default)]
pub struct LikeOptions {
    pub comments: bool,
    pub constraints: bool,
    pub defaults: bool,
    pub generated: bool,
    pub identity: bool,
    pub indexes: bool,
}

#[derive(Clone)]
pub struct ColumnDefinition {
    pub name: Ident,
    /// A partition takes it from its parent.
    pub type_name: Option<TypeName>,
    pub collation: Option<QualifiedName>,
    /// Each with its offset, in the order written, since they may contradict each other.
    pub properties: Vec<(ColumnProperty, u32)>,
}

#[derive(Clone)]
pub enum ColumnProperty {
    Null,
    NotNull,
    Default(Expr),
    Identity(IdentityDefinition),
    Generated(Expr),
}

#[derive(Clone)]
pub struct IdentityDefinition {
    pub always: bool,
    pub options: Vec<SequenceOption>,
}

#[derive(Clone)]
pub struct TableConstraint {
    pub name: Option<Ident>,
    pub kind: ConstraintKind,
    pub timing: ConstraintTiming,
    pub not_valid: bool,
    pub offset: u32,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ConstraintTiming {
    pub deferrable: bool,
    pub initially_deferred: bool,
}

#[derive(Clone)]
pub enum ConstraintKind {
    Check {
        condition: Expr,
        no_inherit: bool,
    },
    Key(KeyDefinition),
    /// A key made of an index that exists.
    UsingIndex {
        primary: bool,
        index: Ident,
    },
    /// The index, and the operator of each of its keys.
    Exclusion(Box<CreateIndex>, Vec<Operator>),
    ForeignKey(ForeignKeyDefinition),
}

/// A primary key or a unique constraint.
#[derive(Clone)]
pub struct KeyDefinition {
    pub primary: bool,
    pub columns: Vec<Ident>,
    pub include: Vec<Ident>,
    pub nulls_not_distinct: bool,
    pub storage_options: Vec<NamedOption>,
}

#[derive(Clone)]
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

/// What a foreign key does when the row that it refers to changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyAction {
    NoAction,
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
}

impl KeyAction {
    pub fn words(self) -> &'static str {
        match self {
            Self::NoAction => "NO ACTION",
            Self::Restrict => "RESTRICT",
            Self::Cascade => "CASCADE",
            Self::SetNull => "SET NULL",
            Self::SetDefault => "SET DEFAULT",
        }
    }
}

pub struct CreateTableAs {
    pub table: IntoTable,
    pub if_not_exists: bool,
    pub columns: Vec<Ident>,
    pub storage_options: Vec<NamedOption>,
    pub on_commit: Option<OnCommit>,
    /// A query or an EXECUTE.
    pub query: Box<Statement>,
    pub with_data: bool,
}

#[derive(Clone)]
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

#[derive(Clone)]
pub struct IndexElement {
    /// A plain column is a column reference.
    pub expr: Expr,
    pub collation: Option<QualifiedName>,
    pub operator_class: Option<QualifiedName>,
    pub descending: Option<bool>,
    pub nulls_first: Option<bool>,
}

#[derive(Clone)]
pub struct CreateSequence {
    pub name: QualifiedName,
    pub persistence: Persistence,
    pub if_not_exists: bool,
    pub options: Vec<SequenceOption>,
}

/// The parser has checked that no option is given twice.
#[derive(Clone)]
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
pub struct CreateView {
    pub name: QualifiedName,
    pub persistence: Persistence,
    pub or_replace: bool,
    pub columns: Vec<Ident>,
    /// WITH CHECK OPTION is the option `check_option`.
    pub options: Vec<NamedOption>,
    pub query: Box<Query>,
    pub materialized: Option<Materialized>,
}

#[derive(Debug, Clone, Copy)]
pub struct Materialized {
    pub if_not_exists: bool,
    pub with_data: bool,
}

pub struct DropObjects {
    pub objects: Vec<ObjectName>,
    pub if_exists: bool,
    pub cascade: bool,
    pub concurrently: bool,
}

/// ALTER of a table, an index, a sequence or a view.
pub struct AlterRelation {
    pub object: ObjectName,
    pub if_exists: bool,
    pub actions: Vec<AlterAction>,
}

#[derive(Clone)]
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
    SetPersistence(Persistence),
    Inherit(QualifiedName),
    /// `NO INHERIT`.
    Disinherit(QualifiedName),
    /// An index has no bound.
    Attach(QualifiedName, Option<PartitionBound>),
    Detach {
        partition: QualifiedName,
        concurrently: bool,
    },
    /// ENABLE or DISABLE TRIGGER. With no name it covers all triggers, and with `includes_keys` the
    /// table's part in foreign keys too.
    SwitchTriggers {
        name: Option<Ident>,
        includes_keys: bool,
        state: TriggerState,
    },
    /// The letter that `pg_class.relreplident` has, and the index if it names one.
    ReplicaIdentity(u8, Option<Ident>),
    ClusterOn(Option<Ident>),
    RowSecurity(bool),
    ForceRowSecurity(bool),
}

#[derive(Clone)]
pub enum ColumnChange {
    /// `None` drops the default.
    Default(Option<Expr>),
    NotNull(bool),
    Type {
        to: TypeName,
        collation: Option<QualifiedName>,
        using: Option<Expr>,
    },
    AddIdentity(IdentityDefinition),
    SetIdentity {
        always: Option<bool>,
        options: Vec<SequenceOption>,
    },
    DropIdentity {
        if_exists: bool,
    },
    DropExpression {
        if_exists: bool,
    },
    /// SET STATISTICS, STORAGE or COMPRESSION, or a planner option.
    TuningHint,
}
