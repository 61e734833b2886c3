//! Functions, procedures and aggregates that users define.

use std::sync::Arc;

use super::{Access, Callee, Catalog, Definition, Expr, Name, Object, Volatility};
use crate::error::{Result, error};
pub use crate::sql::ast::ParameterMode;
use crate::types::{Field, Oid, Type};

/// A row of `pg_proc` that a user has made.
#[derive(Debug, Clone)]
pub struct Routine {
    pub oid: Oid,
    pub schema: Oid,
    pub name: Name,
    pub kind: RoutineKind,
    pub parameters: Vec<Parameter>,
    pub result: Type,
    pub returns_set: bool,
    pub language: Language,
    /// The text of a quoted body.
    pub source: String,
    pub volatility: Volatility,
    pub is_strict: bool,
    pub is_security_definer: bool,
    pub is_leakproof: bool,
    /// `safe`, `restricted` or `unsafe`. Like the cost and the rows, it is only recorded.
    pub parallel: Name,
    pub cost: Option<f64>,
    pub rows: Option<f64>,
    /// The settings that are in force while it runs.
    pub settings: Vec<(String, String)>,
    pub access: Access,
    pub comment: Option<String>,
}

#[derive(Debug, Clone)]
pub enum RoutineKind {
    Function,
    Procedure,
    Aggregate(Box<AggregateSteps>),
}

/// What a routine's body is written in: quoted SQL, standard SQL or PL/pgSQL.
#[derive(Debug, Clone, PartialEq)]
pub enum Language {
    Sql,
    Standard(StandardBody),
    Procedural,
}

/// A body of `RETURN` or `BEGIN ATOMIC`. Its routine has no source.
#[derive(Debug, Clone, PartialEq)]
pub struct StandardBody {
    /// If so, its one statement selects the value.
    pub is_return: bool,
    /// They read the routine's inputs as parameters.
    pub statements: Vec<Arc<Definition>>,
}

/// How an aggregate folds its rows: `transition` takes each into a value of type `state`, and
/// `finish` makes the result of that.
#[derive(Debug, Clone)]
pub struct AggregateSteps {
    pub transition: Callee,
    pub state: Type,
    pub initial: Option<String>,
    pub finish: Option<Callee>,
    /// Whether `finish` also takes a null of each input's type.
    pub finish_takes_inputs: bool,
}

#[derive(Debug, Clone)]
pub struct Parameter {
    /// Empty if it has none.
    pub name: Name,
    pub ty: Type,
    pub mode: ParameterMode,
    pub default: Option<Expr>,
}

impl Routine {
    /// A routine in SQL with no body, and each property at its default.
    pub fn new(
        oid: Oid,
        schema: Oid,
        name: Name,
        kind: RoutineKind,
        parameters: Vec<Parameter>,
        result: Type,
    ) -> Self {
        Self {
            oid,
            schema,
            name,
            kind,
            parameters,
            result,
            returns_set: false,
            language: Language::Sql,
            source: String::new(),
            volatility: Volatility::Volatile,
            is_strict: false,
            is_security_definer: false,
            is_leakproof: false,
            parallel: "unsafe".into(),
            cost: None,
            rows: None,
            settings: Vec::new(),
            access: Access::default(),
            comment: None,
        }
    }

    pub fn is_procedure(&self) -> bool {
        matches!(self.kind, RoutineKind::Procedure)
    }

    pub fn kind_name(&self) -> &'static str {
        match self.kind {
            RoutineKind::Function => "function",
            RoutineKind::Procedure => "procedure",
            RoutineKind::Aggregate(_) => "aggregate",
        }
    }

    /// The types that tell it from its overloads.
    pub fn identity(&self) -> Vec<Type> {
        self.parameters
            .iter()
            .filter(|parameter| parameter.mode.is_input())
            .map(|parameter| parameter.ty)
            .collect()
    }

    /// The parameters that a call gives values for. CALL also gives some for a procedure's outputs.
    pub fn passed(&self) -> impl Iterator<Item = &Parameter> + Clone {
        self.parameters.iter().filter(|parameter| parameter.mode.is_input() || self.is_procedure())
    }

    /// Its output parameters, as the fields of its result.
    pub fn outputs(&self) -> Vec<Field> {
        let outputs =
            self.parameters.iter().filter(|parameter| parameter.mode.is_output()).zip(1..);
        let name = |given: &Name, number: u32| {
            if given.is_empty() { format!("column{number}").into() } else { given.clone() }
        };
        outputs
            .map(|(parameter, number)| Field::new(name(&parameter.name, number), parameter.ty))
            .collect()
    }
}

impl Catalog {
    pub fn find_routine(&self, oid: Oid) -> Option<&Arc<Routine>> {
        if let Object::Routine(routine) = self.object(oid)? { Some(routine) } else { None }
    }

    /// The routine with this OID. Fails if there is none, or if its row cannot be read.
    pub fn routine(&self, oid: Oid) -> Result<&Arc<Routine>> {
        self.require_readable(oid)?;
        self.find_routine(oid)
            .ok_or_else(|| error!(UNDEFINED_FUNCTION, "function with OID {oid} does not exist"))
    }

    pub fn routines(&self) -> impl Iterator<Item = &Arc<Routine>> {
        self.objects().filter_map(|object| {
            if let Object::Routine(routine) = object { Some(routine) } else { None }
        })
    }

    /// The overloads of a name in a schema.
    pub fn routines_in(
        &self,
        schema: Oid,
        name: &str,
    ) -> impl Iterator<Item = &Arc<Routine>> + use<'_> {
        self.named(schema, name).filter_map(|object| {
            if let Object::Routine(routine) = object { Some(routine) } else { None }
        })
    }
}

impl Language {
    pub fn name(&self) -> &'static str {
        if *self == Self::Procedural { "plpgsql" } else { "sql" }
    }
}
