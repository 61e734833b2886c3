//! Statements, and the utility statements among them.

use super::{Ddl, Dml, Expr, Ident, NamedOption, QualifiedName, TypeName};

pub enum Statement {
    Dml(Dml),
    Ddl(Box<Ddl>),
    Transaction(TransactionStatement),
    Set(Set),
    /// `None` for RESET ALL.
    Reset(Option<String>),
    /// `None` for SHOW ALL.
    Show(Option<String>),
    /// `names` is empty for ALL.
    SetConstraints {
        names: Vec<QualifiedName>,
        deferred: bool,
    },
    /// Running it gives 0A000, since there is no configuration file to change.
    AlterSystem,
    Discard(Discard),
    Listen(Ident),
    /// `None` for `UNLISTEN *`.
    Unlisten(Option<Ident>),
    Notify {
        channel: Ident,
        payload: String,
    },
    Lock(Lock),
    Prepare {
        name: Ident,
        parameter_types: Vec<TypeName>,
        statement: Dml,
    },
    Execute(Execute),
    /// `None` for DEALLOCATE ALL.
    Deallocate(Option<Ident>),
    Declare(DeclareCursor),
    Fetch(Fetch),
    /// `None` for CLOSE ALL.
    Close(Option<Ident>),
    /// The old spelling `EXPLAIN ANALYZE VERBOSE` gives the options `analyze` and `verbose`.
    Explain {
        options: Vec<NamedOption>,
        statement: Box<Statement>,
    },
    Copy(Box<Copy>),
    Maintenance(Maintenance),
    Do {
        language: String,
        source: String,
    },
    /// A statement of PostgreSQL that Hyrax lacks, named as in `CREATE RULE`. Running it gives
    /// 0A000.
    Unsupported(String),
}

impl Statement {
    /// The command tag, without a row count.
    pub fn tag(&self) -> &str {
        match self {
            Self::Dml(dml) => dml.tag(),
            Self::Ddl(ddl) => ddl.tag(),
            Self::Transaction(statement) => statement.tag(),
            Self::Set(_) => "SET",
            Self::Reset(_) => "RESET",
            Self::Show(_) => "SHOW",
            Self::SetConstraints { .. } => "SET CONSTRAINTS",
            Self::AlterSystem => "ALTER SYSTEM",
            Self::Discard(Discard::All) => "DISCARD ALL",
            Self::Discard(Discard::Plans) => "DISCARD PLANS",
            Self::Discard(Discard::Sequences) => "DISCARD SEQUENCES",
            Self::Discard(Discard::Temp) => "DISCARD TEMP",
            Self::Listen(_) => "LISTEN",
            Self::Unlisten(_) => "UNLISTEN",
            Self::Notify { .. } => "NOTIFY",
            Self::Lock(_) => "LOCK TABLE",
            Self::Prepare { .. } => "PREPARE",
            Self::Execute(_) => "EXECUTE",
            Self::Deallocate(Some(_)) => "DEALLOCATE",
            Self::Deallocate(None) => "DEALLOCATE ALL",
            Self::Declare(_) => "DECLARE CURSOR",
            Self::Fetch(Fetch { is_move: false, .. }) => "FETCH",
            Self::Fetch(Fetch { is_move: true, .. }) => "MOVE",
            Self::Close(Some(_)) => "CLOSE CURSOR",
            Self::Close(None) => "CLOSE CURSOR ALL",
            Self::Explain { .. } => "EXPLAIN",
            Self::Copy(_) => "COPY",
            Self::Do { .. } => "DO",
            Self::Maintenance(Maintenance::Vacuum { .. }) => "VACUUM",
            Self::Maintenance(Maintenance::Analyze { .. }) => "ANALYZE",
            Self::Maintenance(Maintenance::Checkpoint) => "CHECKPOINT",
            Self::Maintenance(Maintenance::Reindex { .. }) => "REINDEX",
            Self::Unsupported(name) => name,
        }
    }

    /// The part that is planned, and that may have parameters.
    pub fn planned(&self) -> Option<&Dml> {
        match self {
            Self::Dml(dml) => Some(dml),
            Self::Declare(cursor) => Some(&cursor.query),
            Self::Explain { statement, .. } => statement.planned(),
            Self::Ddl(ddl) if let Ddl::CreateTableAs(create) = &**ddl => create.query.planned(),
            _ => None,
        }
    }

    /// The EXECUTE that gives it its plan.
    pub fn executed(&self) -> Option<&Execute> {
        match self {
            Self::Execute(execute) => Some(execute),
            Self::Explain { statement, .. } => statement.executed(),
            Self::Ddl(ddl) if let Ddl::CreateTableAs(create) = &**ddl => create.query.executed(),
            _ => None,
        }
    }

    /// If PostgreSQL refuses the statement inside a transaction block, the name by which its error
    /// calls it.
    pub fn refused_in_block(&self) -> Option<&'static str> {
        match self {
            Self::Ddl(ddl) => ddl.refused_in_block(),
            Self::AlterSystem => Some("ALTER SYSTEM"),
            Self::Discard(Discard::All) => Some("DISCARD ALL"),
            Self::Transaction(TransactionStatement::CommitPrepared(_)) => Some("COMMIT PREPARED"),
            Self::Transaction(TransactionStatement::RollbackPrepared(_)) => {
                Some("ROLLBACK PREPARED")
            }
            Self::Maintenance(Maintenance::Vacuum { .. }) => Some("VACUUM"),
            Self::Maintenance(Maintenance::Reindex { concurrently: true, .. }) => {
                Some("REINDEX CONCURRENTLY")
            }
            _ => None,
        }
    }
}

pub enum TransactionStatement {
    /// `is_start` tells START TRANSACTION from BEGIN, which differ only in their tags.
    Begin {
        modes: TransactionModes,
        is_start: bool,
    },
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(Ident),
    Release(Ident),
    RollbackTo(Ident),
    Prepare(String),
    CommitPrepared(String),
    RollbackPrepared(String),
}

impl TransactionStatement {
    pub fn tag(&self) -> &'static str {
        match self {
            Self::Begin { is_start: false, .. } => "BEGIN",
            Self::Begin { is_start: true, .. } => "START TRANSACTION",
            Self::Commit { .. } => "COMMIT",
            Self::Rollback { .. } | Self::RollbackTo(_) => "ROLLBACK",
            Self::Savepoint(_) => "SAVEPOINT",
            Self::Release(_) => "RELEASE",
            Self::Prepare(_) => "PREPARE TRANSACTION",
            Self::CommitPrepared(_) => "COMMIT PREPARED",
            Self::RollbackPrepared(_) => "ROLLBACK PREPARED",
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct TransactionModes {
    /// In the words of the setting `transaction_isolation`, such as `repeatable read`.
    pub isolation: Option<&'static str>,
    pub read_only: Option<bool>,
    pub deferrable: Option<bool>,
}

pub enum Set {
    /// Also SET TIME ZONE (`timezone`), NAMES (`client_encoding`), SCHEMA (`search_path`), ROLE
    /// (`role`) and SESSION AUTHORIZATION (`session_authorization`). SHOW and RESET name those in
    /// the same way.
    Variable {
        name: String,
        value: SetValue,
        local: bool,
    },
    Transaction(TransactionModes),
    SessionCharacteristics(TransactionModes),
    TransactionSnapshot(String),
}

#[derive(Debug, Clone, PartialEq)]
pub enum SetValue {
    Default,
    /// `FROM CURRENT`.
    Current,
    /// Words, strings and numbers. `SET TIME ZONE INTERVAL '1 hour'` gives the one item `INTERVAL
    /// '1 hour'`.
    List(Vec<String>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Discard {
    All,
    Plans,
    Sequences,
    Temp,
}

pub struct Lock {
    pub tables: Vec<QualifiedName>,
    pub mode: TableLockMode,
    pub nowait: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TableLockMode {
    AccessShare,
    RowShare,
    RowExclusive,
    ShareUpdateExclusive,
    Share,
    ShareRowExclusive,
    Exclusive,
    AccessExclusive,
}

pub struct Execute {
    pub name: Ident,
    pub arguments: Vec<Expr>,
}

pub struct DeclareCursor {
    pub name: Ident,
    pub binary: bool,
    /// `None` if neither SCROLL nor NO SCROLL is given.
    pub scroll: Option<bool>,
    pub hold: bool,
    /// Always a query.
    pub query: Dml,
}

pub struct Fetch {
    pub cursor: Ident,
    pub direction: FetchDirection,
    pub is_move: bool,
}

/// Counts may be zero or negative. ALL is `i64::MAX`, FIRST is `Absolute(1)` and LAST is
/// `Absolute(-1)`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FetchDirection {
    Forward(i64),
    Backward(i64),
    Absolute(i64),
    Relative(i64),
}

pub struct Copy {
    pub subject: CopySubject,
    pub is_from: bool,
    pub endpoint: CopyEndpoint,
    /// The old spellings are given as the new ones: `CSV` is `format csv`.
    pub options: Vec<NamedOption>,
    pub filter: Option<Expr>,
}

pub enum CopySubject {
    Table { name: QualifiedName, columns: Vec<Ident> },
    Query(Dml),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum CopyEndpoint {
    /// STDIN or STDOUT.
    Client,
    File(String),
    Program(String),
}

pub enum Maintenance {
    /// Each table comes with the columns that were named for it.
    Vacuum {
        options: Vec<NamedOption>,
        tables: Vec<(QualifiedName, Vec<Ident>)>,
    },
    Analyze {
        options: Vec<NamedOption>,
        tables: Vec<(QualifiedName, Vec<Ident>)>,
    },
    Checkpoint,
    Reindex {
        target: ReindexTarget,
        concurrently: bool,
    },
}

pub enum ReindexTarget {
    Index(QualifiedName),
    Table(QualifiedName),
}
