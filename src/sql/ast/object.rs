//! Naming objects of any kind, and the definitions of types, routines and triggers.

use super::{
    ConstraintTiming, Expr, Ident, NamedOption, QualifiedName, SetValue, TableConstraint, TypeName,
};

/// Makes [`ObjectKind`] of a list of its variants, each with its keywords.
macro_rules! kinds {
    ($($kind:ident $words:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum ObjectKind {
            $($kind,)*
        }

        impl ObjectKind {
            pub const ALL: &[Self] = &[$(Self::$kind),*];

            /// As statements and messages call it.
            pub fn words(self) -> String {
                self.alter_tag()["ALTER ".len()..].to_lowercase()
            }

            pub fn alter_tag(self) -> &'static str {
                match self { $(Self::$kind => concat!("ALTER ", $words),)* }
            }

            pub fn drop_tag(self) -> &'static str {
                match self { $(Self::$kind => concat!("DROP ", $words),)* }
            }
        }
    };
}

kinds! {
    Table "TABLE",
    Index "INDEX",
    Sequence "SEQUENCE",
    View "VIEW",
    MaterializedView "MATERIALIZED VIEW",
    Type "TYPE",
    Domain "DOMAIN",
    Function "FUNCTION",
    Procedure "PROCEDURE",
    Routine "ROUTINE",
    Aggregate "AGGREGATE",
    Trigger "TRIGGER",
    Policy "POLICY",
    Role "ROLE",
    Extension "EXTENSION",
    Schema "SCHEMA",
    Database "DATABASE",
    Column "COLUMN",
    Constraint "CONSTRAINT",
}

impl ObjectKind {
    pub fn is_relation(self) -> bool {
        matches!(
            self,
            Self::Table | Self::Index | Self::Sequence | Self::View | Self::MaterializedView
        )
    }

    pub fn is_routine(self) -> bool {
        matches!(self, Self::Function | Self::Procedure | Self::Routine | Self::Aggregate)
    }
}

/// An object as DROP, ALTER, COMMENT and GRANT name it.
#[derive(Clone)]
pub struct ObjectName {
    pub kind: ObjectKind,
    pub name: QualifiedName,
    /// Of a routine, unless its name alone is to find it.
    pub parameters: Option<Vec<RoutineParameter>>,
    /// What a column, a constraint, a trigger or a policy is on.
    pub owner: Option<Box<ObjectName>>,
}

impl ObjectName {
    pub fn new(kind: ObjectKind, name: QualifiedName) -> Self {
        Self { kind, name, parameters: None, owner: None }
    }
}

pub enum TypeDefinition {
    Enum(Vec<String>),
    Composite(Vec<super::ColumnDefinition>),
    Range(Vec<DefinitionItem>),
    /// The column is named `value`.
    Domain(Box<super::ColumnDefinition>, Vec<TableConstraint>),
}

/// `name = value` in the definition of a range or an aggregate. The value is a name or a type
/// unless it is a `text`.
pub struct DefinitionItem {
    pub name: Ident,
    pub value: Option<TypeName>,
    pub text: Option<String>,
}

pub enum TypeChange {
    /// The neighbour comes with whether the new label goes after it.
    AddLabel {
        label: String,
        if_not_exists: bool,
        neighbour: Option<(bool, String)>,
    },
    RenameLabel {
        from: String,
        to: String,
    },
    /// Changes the constraints of a domain, or the attributes of a composite type.
    Members(Vec<super::AlterAction>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ParameterMode {
    In,
    Out,
    InOut,
    Variadic,
    /// A column of RETURNS TABLE.
    Table,
}

impl ParameterMode {
    pub fn is_input(self) -> bool {
        matches!(self, Self::In | Self::InOut | Self::Variadic)
    }

    pub fn is_output(self) -> bool {
        matches!(self, Self::Out | Self::InOut | Self::Table)
    }
}

#[derive(Clone)]
pub struct RoutineParameter {
    /// Empty if it has none.
    pub name: Ident,
    pub mode: ParameterMode,
    pub type_name: TypeName,
    pub default: Option<Expr>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

pub struct CreateRoutine {
    pub name: QualifiedName,
    pub or_replace: bool,
    pub is_procedure: bool,
    pub parameters: Vec<RoutineParameter>,
    pub result: Option<TypeName>,
    pub returns_set: bool,
    pub options: Vec<RoutineOption>,
}

/// The parser has checked that none but a setting is given twice.
#[derive(Clone)]
pub enum RoutineOption {
    Language(String),
    Source(String),
    /// `RETURN ...` or `BEGIN ATOMIC ... END`, as written.
    StandardBody(String),
    Volatility(Volatility),
    Strict(bool),
    SecurityDefiner(bool),
    Leakproof(bool),
    Parallel(&'static str),
    Cost(f64),
    Rows(f64),
    /// With no name, RESET ALL.
    Setting(Option<String>, SetValue),
}

pub struct CreateAggregate {
    pub name: QualifiedName,
    pub or_replace: bool,
    /// `None` in the old syntax, which has the item `basetype`.
    pub parameters: Option<Vec<RoutineParameter>>,
    pub items: Vec<DefinitionItem>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TriggerTiming {
    Before,
    After,
    InsteadOf,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum TriggerEvent {
    Insert,
    Delete,
    Update,
    Truncate,
}

impl TriggerTiming {
    pub fn words(self) -> &'static str {
        match self {
            Self::Before => "BEFORE",
            Self::After => "AFTER",
            Self::InsteadOf => "INSTEAD OF",
        }
    }
}

impl TriggerEvent {
    pub fn word(self) -> &'static str {
        match self {
            Self::Insert => "INSERT",
            Self::Delete => "DELETE",
            Self::Update => "UPDATE",
            Self::Truncate => "TRUNCATE",
        }
    }
}

/// Under which `session_replication_role` a trigger fires.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TriggerState {
    Origin,
    Disabled,
    Replica,
    Always,
}

#[derive(Clone)]
pub struct CreateTrigger {
    pub name: Ident,
    pub or_replace: bool,
    pub table: QualifiedName,
    pub timing: TriggerTiming,
    pub events: Vec<TriggerEvent>,
    /// Those of `UPDATE OF`.
    pub columns: Vec<Ident>,
    /// Present for a constraint trigger.
    pub constraint: Option<ConstraintTiming>,
    /// The transition table of `REFERENCING OLD TABLE`.
    pub old_table: Option<Ident>,
    pub new_table: Option<Ident>,
    pub is_for_row: bool,
    pub condition: Option<Expr>,
    pub function: QualifiedName,
    pub arguments: Vec<String>,
}

pub struct CreateExtension {
    pub name: Ident,
    pub if_not_exists: bool,
    pub options: Vec<NamedOption>,
}
