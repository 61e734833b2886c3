//! Preparing a body: parsing it, and finding the types of its variables and its result.

use std::sync::Arc;

use parking_lot::Mutex;

use super::statement::Statement;
use crate::catalog::{Language, Name, NameResolver, Routine, StandardBody, Volatility};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::plan::bind::{Binder, Bindings};
use crate::sql::ast::procedural::{Heading, Program, Slot, VariableType};
use crate::sql::{parse_procedural, parse_sql_body};
use crate::types::{Category, Env, Field, Type};

/// A parsed body, which a session's calls with the same types share.
pub struct Prepared {
    /// How the CONTEXT of messages names the routine.
    pub signature: Arc<str>,
    pub program: Program,
    /// If set, it is what runs, and the program has only the variables.
    pub standard: Option<StandardBody>,
    /// Whether the language is PL/pgSQL, and not SQL.
    pub is_procedural: bool,
    /// It sees what its caller sees, and may change nothing.
    pub is_read_only: bool,
    /// For each variable. One of type `record` or `unknown` takes the type of each value.
    pub fields: Vec<Field>,
    /// The variable FOUND, which only PL/pgSQL has.
    pub found: Slot,
    pub result: Type,
    pub returns_set: bool,
    /// The variables of OUT and INOUT parameters.
    pub outputs: Vec<Slot>,
    /// Those of a result that is a record, where they are known.
    pub result_fields: Option<Arc<[Field]>>,
    /// A trigger's transition tables. Each is a variable that holds an array of rows.
    pub tables: Vec<(Name, Slot)>,
    /// The plan of each statement that has run, by its number.
    pub statements: Vec<Mutex<Option<Arc<Statement>>>>,
}

/// What a body is prepared for.
#[derive(Default)]
pub struct CallSite<'a> {
    /// `None` for a DO block.
    pub routine: Option<&'a Routine>,
    pub source: &'a str,
    /// The actual types of polymorphic parameters.
    pub bindings: Bindings,
    /// The row type of the table, if it is a trigger's function.
    pub row: Option<Type>,
    /// The names of a trigger's OLD TABLE and NEW TABLE.
    pub tables: [Option<Name>; 2],
}

impl<'a> CallSite<'a> {
    pub fn of(routine: &'a Routine) -> Self {
        Self { routine: Some(routine), source: &routine.source, ..Self::default() }
    }
}

/// In the order in which [`super::call_trigger`] gives their values.
const TRIGGER_VARIABLES: [(&str, Type); 10] = [
    ("tg_name", Type::NAME),
    ("tg_when", Type::TEXT),
    ("tg_level", Type::TEXT),
    ("tg_op", Type::TEXT),
    ("tg_relid", Type::OID),
    ("tg_relname", Type::NAME),
    ("tg_table_name", Type::NAME),
    ("tg_table_schema", Type::NAME),
    ("tg_nargs", Type::INT4),
    ("tg_argv", TEXT_ARRAY),
];
const TEXT_ARRAY: Type = Type::of(1009);

/// The variables that a body has without declaring them. They take the first slots.
#[derive(Default)]
struct Predeclared {
    /// The names and the type of each.
    variables: Vec<(Vec<Name>, Type)>,
    outputs: Vec<Slot>,
    tables: Vec<(Name, Slot)>,
}

impl Predeclared {
    fn add(&mut self, name: &str, ty: Type) {
        self.variables.push((vec![name.into()], ty));
    }

    /// Each is known as `$n`, and by its name if it has one. In SQL, outputs are no variables.
    fn add_parameters(&mut self, routine: &Routine, bindings: &Bindings) -> Result<()> {
        let is_procedural = routine.language == Language::Procedural;
        for parameter in &routine.parameters {
            if !is_procedural && !parameter.mode.is_input() {
                continue;
            }
            let slot = self.variables.len();
            if is_procedural && parameter.mode.is_output() {
                self.outputs.push(slot);
            }
            let mut names: Vec<Name> = vec![format!("${}", slot + 1).into()];
            if !parameter.name.is_empty() {
                names.push(parameter.name.clone());
            }
            self.variables.push((names, bindings.resolve(parameter.ty)?));
        }
        Ok(())
    }

    fn add_trigger_variables(&mut self, row: Type, tables: [Option<Name>; 2]) {
        self.add("old", row);
        self.add("new", row);
        for (name, ty) in TRIGGER_VARIABLES {
            self.add(name, ty);
        }
        for table in tables {
            if let Some(name) = table {
                self.tables.push((name, self.variables.len()));
            }
            self.variables.push((Vec::new(), row.array().unwrap_or(row)));
        }
    }
}

impl Prepared {
    pub fn new(cx: &mut Context, site: CallSite<'_>) -> Result<Self> {
        let CallSite { routine, source, bindings, row, tables } = site;
        let is_procedural = routine.is_none_or(|routine| routine.language == Language::Procedural);
        let returns_set = routine.is_some_and(|routine| routine.returns_set);

        let mut predeclared = Predeclared::default();
        if let Some(routine) = routine {
            predeclared.add_parameters(routine, &bindings)?;
        }
        let result = match (row, routine) {
            (Some(row), _) => row,
            (None, Some(routine)) => bindings.resolve(routine.result)?,
            (None, None) => Type::VOID,
        };
        if let Some(row) = row {
            predeclared.add_trigger_variables(row, tables);
        }
        let found = predeclared.variables.len();
        if is_procedural {
            predeclared.add("found", Type::BOOL);
        }
        if routine.is_some_and(|routine| routine.result.is_polymorphic()) {
            predeclared.add("$0", result);
        }

        let heading = Heading {
            given: predeclared.variables.iter().map(|(names, _)| names.clone()).collect(),
            name: routine.map_or("inline_code_block".into(), |routine| routine.name.clone()),
            returns_set,
            has_outputs: !predeclared.outputs.is_empty(),
            is_void: result == Type::VOID,
        };
        let program = if is_procedural {
            parse_procedural(source, &heading)?
        } else {
            parse_sql_body(source, &heading)?
        };
        let fields = variable_fields(cx, &program, &predeclared)?;

        let standard = match routine.map(|routine| &routine.language) {
            Some(Language::Standard(body)) => Some(body.clone()),
            _ => None,
        };
        let statement_count =
            standard.as_ref().map_or(program.fragment_count, |body| body.statements.len());
        let signature = routine.and_then(|routine| cx.object_name(Type::REGPROCEDURE, routine.oid));
        Ok(Self {
            standard,
            signature: signature.unwrap_or(heading.name.into()).into(),
            is_read_only: routine.is_some_and(|routine| routine.volatility != Volatility::Volatile),
            result_fields: result_fields(cx, routine, &bindings, result)?,
            statements: (0..statement_count).map(|_| Mutex::default()).collect(),
            tables: predeclared.tables,
            outputs: predeclared.outputs,
            program,
            is_procedural,
            fields,
            found,
            result,
            returns_set,
        })
    }
}

/// Resolves the type of each variable.
fn variable_fields(
    cx: &Context,
    program: &Program,
    predeclared: &Predeclared,
) -> Result<Vec<Field>> {
    let mut fields: Vec<Field> = Vec::new();
    for variable in &program.variables {
        let (ty, typmod) = match &variable.ty {
            VariableType::Given => {
                let given = predeclared.variables.get(fields.len());
                (given.map_or(Type::UNKNOWN, |(_, ty)| *ty), -1)
            }
            VariableType::Like(slot) => (fields[*slot].ty, fields[*slot].typmod),
            VariableType::Named(name) => Binder::type_named(cx, name)?,
            VariableType::RowOf(table) => {
                match cx.search_path().find_relation(table)?.and_then(|table| table.row_type) {
                    Some(ty) => (ty, -1),
                    None => bail!(UNDEFINED_TABLE, "relation \"{table}\" does not exist"),
                }
            }
        };
        if ty.category() == Category::Pseudo
            && !matches!(ty, Type::RECORD | Type::VOID)
            && !matches!(variable.ty, VariableType::Given)
        {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "variable \"{}\" has pseudo-type {}",
                variable.name,
                ty.name(cx)
            );
        }
        fields.push(Field { name: variable.name.clone(), ty, typmod });
    }
    Ok(fields)
}

/// The fields of a result that is a row: the output parameters, or those of its composite type.
fn result_fields(
    cx: &Context,
    routine: Option<&Routine>,
    bindings: &Bindings,
    result: Type,
) -> Result<Option<Arc<[Field]>>> {
    let outputs = routine.map(Routine::outputs).unwrap_or_default();
    if result != Type::RECORD || outputs.is_empty() {
        return Ok(cx.row_type(result));
    }
    let resolve = |field: Field| Ok(Field { ty: bindings.resolve(field.ty)?, ..field });
    outputs.into_iter().map(resolve).collect::<Result<_>>().map(Some)
}
