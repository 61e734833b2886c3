//! Functions, procedures and aggregates that users define, and the triggers that call them.

use std::sync::Arc;

use super::{
    Access, Callee, Catalog, ConstraintTiming, Definition, Expr, Name, Object, Op, Spelling,
    Volatility,
};
use crate::error::{Result, error};
pub use crate::sql::ast::{ParameterMode, TriggerEvent, TriggerState, TriggerTiming};
use crate::types::{Field, Oid, Type};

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
    pub source: String,
    pub volatility: Volatility,
    pub is_strict: bool,
    pub is_security_definer: bool,
    pub is_leakproof: bool,
    /// `safe`, `restricted` or `unsafe`. Like the cost and the rows, it is only recorded.
    pub parallel: Name,
    pub cost: Option<f64>,
    pub rows: Option<f64>,
    /// In force while it runs.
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

    /// Those that a call gives values for. CALL also gives some for a procedure's outputs.
    pub fn passed(&self) -> impl Iterator<Item = &Parameter> + Clone {
        self.parameters.iter().filter(|parameter| parameter.mode.is_input() || self.is_procedure())
    }

    pub fn outputs(&self) -> Vec<Field> {
        let outputs =
            self.parameters.iter().filter(|parameter| parameter.mode.is_output()).zip(1..);
        let name = |own: &Name, number: u32| {
            if own.is_empty() { format!("column{number}").into() } else { own.clone() }
        };
        outputs
            .map(|(parameter, number)| Field::new(name(&parameter.name, number), parameter.ty))
            .collect()
    }
}

impl Object {
    /// Brings its calls of a routine up to date with that routine's volatility and default
    /// arguments.
    pub fn follow_routine(&mut self, routine: &Routine) {
        let callee = Callee::of(routine);
        let keeps_defaults = self.relation().is_some_and(|own| own.index().is_some());
        let old_keys = self.relation().and_then(|table| table.partitioning.clone());
        self.rewrite_exprs(&mut |expr| expr.follow_routine(routine, &callee, keeps_defaults));
        if let (Self::Relation(table), Some(mut partitioning)) = (self, old_keys) {
            for key in &mut partitioning.keys {
                key.rewrite(&mut |expr| expr.follow_routine(routine, &callee, true));
            }
            Arc::make_mut(table).partitioning = Some(partitioning);
        }
    }
}

impl Expr {
    /// Changes this one node. With `keeps_defaults`, rows have been placed by its value. It then
    /// keeps the arguments that it has, and from now on shows them.
    fn follow_routine(&mut self, routine: &Routine, callee: &Callee, keeps_defaults: bool) {
        match &mut self.op {
            Op::Call(own) | Op::SpreadCall(own) if own == callee => *own = callee.clone(),
            _ => return,
        }
        let mut omitted: Vec<(&mut Expr, &Expr)> = Vec::new();
        for (arg, parameter) in self.args.iter_mut().zip(routine.passed()) {
            if let (Spelling::Omitted, Some(default)) = (arg.spelling, &parameter.default) {
                omitted.push((arg, default));
            }
        }
        // The default of a polymorphic parameter may now be of another type.
        let can_follow = omitted
            .iter()
            .all(|(arg, new)| if keeps_defaults { **arg == **new } else { arg.ty == new.ty });
        for (arg, default) in omitted {
            if can_follow {
                *arg = default.clone().spelled(Spelling::Omitted);
            } else {
                arg.spelling = Spelling::Plain;
            }
        }
    }
}

impl Catalog {
    pub fn find_routine(&self, oid: Oid) -> Option<&Arc<Routine>> {
        if let Object::Routine(routine) = self.object(oid)? { Some(routine) } else { None }
    }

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

#[derive(Debug, Clone)]
pub struct Trigger {
    pub oid: Oid,
    pub name: Name,
    pub timing: TriggerTiming,
    pub events: Vec<TriggerEvent>,
    /// Those of UPDATE OF.
    pub columns: Vec<usize>,
    pub is_for_row: bool,
    /// The id of a column of OLD is twice its position, and that of NEW is the next.
    pub condition: Option<Expr>,
    pub routine: Oid,
    pub arguments: Vec<String>,
    pub old_table: Option<Name>,
    pub new_table: Option<Name>,
    /// Set for a constraint trigger.
    pub constraint: Option<ConstraintTiming>,
    pub state: TriggerState,
    /// The trigger of the partitioned table that this is a copy of.
    pub parent: Option<Oid>,
    pub comment: Option<String>,
}

impl Language {
    pub fn name(&self) -> &'static str {
        if *self == Self::Procedural { "plpgsql" } else { "sql" }
    }
}
