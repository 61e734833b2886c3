//! Running the routines that users define.
//!
//! A body is parsed once for each session, catalog version and set of actual types, into a
//! [`Prepared`]. Each of its statements is planned when it first runs. A call is a [`Frame`], whose
//! variables are the parameters of those plans.

mod convert;
mod cursors;
mod frame;
mod raise;
mod standard;
mod steps;
mod validate;

use std::sync::Arc;

use foldhash::HashMap;
use frame::{Frame, Statement};
use parking_lot::Mutex;

use crate::catalog::{Expr, Language, Name, NameResolver, Op, Routine, StandardBody, Volatility};
use crate::error::{Error, Result, bail};
use crate::executor::Context;
use crate::executor::handlers::{BodyBinding, RoutineHandler, TriggerCall};
use crate::functions::SessionHost;
use crate::plan::bind::{Binder, Bindings};
use crate::runtime::{check_stack_depth, leave_worker};
use crate::settings::needs_superuser;
use crate::sql::ast::procedural::{Heading, Program, Slot, VariableType};
use crate::sql::{parse_procedural, parse_sql_body};
use crate::types::{Array, Env, Field, Oid, Type, Value};

/// What a session keeps of the routines that it has run.
#[derive(Default)]
struct RoutineCache {
    catalog_version: u64,
    /// By the routine, the trigger that calls it, and the types of its arguments.
    prepared: HashMap<(Oid, Oid, Vec<Type>), Arc<Prepared>>,
    /// By the two types and the modifier. Each reads the value as column zero.
    conversions: HashMap<(Type, Type, i32), Arc<Expr>>,
}

/// The session's cache, emptied if the catalog has changed.
fn routine_cache(cx: &mut Context) -> &mut RoutineCache {
    let cache = cx.session.routine_cache.get::<RoutineCache>();
    if cache.catalog_version != cx.catalog.version {
        cache.catalog_version = cx.catalog.version;
        cache.prepared.clear();
        cache.conversions.clear();
    }
    cache
}

/// Plugs this module into the executor.
pub struct Handler;

impl RoutineHandler for Handler {
    fn call(
        &self,
        cx: &mut Context,
        routine: Oid,
        expr: &Expr,
        args: &[Value],
    ) -> Result<Vec<Value>> {
        call(cx, routine, expr, args)
    }

    fn call_trigger(&self, cx: &mut Context, call: TriggerCall<'_>) -> Result<Value> {
        call_trigger(cx, call)
    }

    fn run_block(&self, cx: &mut Context, language: &str, source: &str) -> Result<()> {
        run_block(cx, language, source)
    }

    fn validate(&self, cx: &mut Context, routine: &Routine) -> Result<()> {
        validate::validate(cx, routine)
    }

    fn bind(
        &self,
        cx: &mut Context,
        routine: &Routine,
        binding: BodyBinding,
    ) -> Result<StandardBody> {
        match binding {
            BodyBinding::Create { checks_result } => {
                standard::bind_body(cx, routine, checks_result)
            }
            BodyBinding::Upgrade => standard::bind_kept_body(cx, routine),
        }
    }
}

struct Prepared {
    signature: Arc<str>,
    program: Program,
    /// If set, it is what runs, and the program has only the variables.
    standard: Option<StandardBody>,
    is_procedural: bool,
    /// It sees what its caller sees, and may change nothing.
    is_read_only: bool,
    /// For each variable. One of type `record` or `unknown` takes the type of each value.
    fields: Vec<Field>,
    found: Slot,
    result: Type,
    returns_set: bool,
    outputs: Vec<Slot>,
    /// Those of a result that is a record, where they are known.
    result_fields: Option<Arc<[Field]>>,
    tables: Vec<(Name, Slot)>,
    statements: Vec<Mutex<Option<Arc<Statement>>>>,
}

/// What a body is prepared for.
struct Situation<'a> {
    routine: Option<&'a Routine>,
    source: &'a str,
    bindings: Bindings,
    /// The row type of the table, if it is a trigger's function.
    row: Option<Type>,
    tables: [Option<Name>; 2],
}

#[rustfmt::skip]
const TRIGGER_VARIABLES: [(&str, Type); 10] = [
    ("tg_name", Type::NAME), ("tg_when", Type::TEXT), ("tg_level", Type::TEXT), ("tg_op", Type::TEXT), ("tg_relid", Type::OID),
    ("tg_relname", Type::NAME), ("tg_table_name", Type::NAME), ("tg_table_schema", Type::NAME), ("tg_nargs", Type::INT4),
    ("tg_argv", Type::of(1009)),
];

impl Prepared {
    /// The variables that the caller sets come first: the parameters, or those of a trigger.
    fn new(
        cx: &mut Context,
        Situation { routine, source, bindings, row, tables }: Situation<'_>,
    ) -> Result<Self> {
        let is_procedural = routine.is_none_or(|routine| routine.language == Language::Procedural);
        let (mut given, mut outputs): (Vec<(Vec<Name>, Type)>, _) = Default::default();
        for parameter in routine
            .iter()
            .flat_map(|routine| &routine.parameters)
            .filter(|parameter| is_procedural || parameter.mode.is_input())
        {
            let names = [format!("${}", given.len() + 1).into(), parameter.name.clone()];
            Vec::extend(
                &mut outputs,
                (is_procedural && parameter.mode.is_output()).then_some(given.len()),
            );
            given.push((
                names.into_iter().filter(|name| !name.is_empty()).collect(),
                bindings.resolve(parameter.ty)?,
            ));
        }
        let result = row.map_or_else(
            || routine.map_or(Ok(Type::VOID), |routine| bindings.resolve(routine.result)),
            Ok,
        )?;
        let mut named_tables = Vec::new();
        if let Some(row) = row {
            given.extend(
                [("old", row), ("new", row)]
                    .into_iter()
                    .chain(TRIGGER_VARIABLES)
                    .map(|(name, ty)| (vec![name.into()], ty)),
            );
            for table in tables {
                named_tables.extend(table.map(|name| (name, given.len())));
                given.push((Vec::new(), row.array().unwrap_or(row)));
            }
        }
        let found = given.len();
        given.extend(is_procedural.then(|| (vec!["found".into()], Type::BOOL)));
        given.extend(
            routine
                .filter(|routine| routine.result.is_polymorphic())
                .map(|_| (vec!["$0".into()], result)),
        );
        let returns_set = routine.is_some_and(|routine| routine.returns_set);
        let name = routine.map_or("inline_code_block".into(), |routine| routine.name.clone());
        let heading = Heading {
            given: given.iter().map(|(names, _)| names.clone()).collect(),
            name,
            returns_set,
            has_outputs: !outputs.is_empty(),
            is_void: result == Type::VOID,
        };
        let program = if is_procedural {
            parse_procedural(source, &heading)
        } else {
            parse_sql_body(source, &heading)
        }?;
        let mut fields: Vec<Field> = Vec::new();
        for variable in &program.variables {
            let (ty, typmod) = match &variable.ty {
                VariableType::Given => {
                    (given.get(fields.len()).map_or(Type::UNKNOWN, |(_, ty)| *ty), -1)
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
            if ty.category() == crate::types::Category::Pseudo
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
        let declared = routine
            .map(Routine::outputs)
            .filter(|outputs| result == Type::RECORD && !outputs.is_empty());
        let resolve = |outputs: Vec<Field>| {
            outputs
                .into_iter()
                .map(|field| Ok(Field { ty: bindings.resolve(field.ty)?, ..field }))
                .collect::<Result<_>>()
        };
        let standard = match routine.map(|routine| &routine.language) {
            Some(Language::Standard(body)) => Some(body.clone()),
            _ => None,
        };
        let statement_count =
            standard.as_ref().map_or(program.fragment_count, |body| body.statements.len());
        Ok(Self {
            standard,
            signature: routine
                .and_then(|routine| cx.object_name(Type::REGPROCEDURE, routine.oid))
                .unwrap_or(heading.name.into())
                .into(),
            is_read_only: routine.is_some_and(|routine| routine.volatility != Volatility::Volatile),
            result_fields: declared.map(resolve).transpose()?.or_else(|| cx.row_type(result)),
            statements: (0..statement_count).map(|_| Mutex::default()).collect(),
            tables: named_tables,
            program,
            is_procedural,
            fields,
            found,
            result,
            returns_set,
            outputs,
        })
    }
}

/// Runs a body apart from the statement that calls it, and puts back what that statement has in the
/// context.
fn isolated<T>(
    cx: &mut Context,
    routine: Option<&Routine>,
    work: impl FnOnce(&mut Context) -> Result<T>,
) -> Result<T> {
    check_stack_depth()?;
    let settings = routine.map_or(&[][..], |routine| &routine.settings);
    let may_commit = cx.statement.may_commit
        && settings.is_empty()
        && routine.is_none_or(|routine| routine.is_procedure() && !routine.is_security_definer);
    let mut outer_settings = Vec::new();
    for (name, value) in settings {
        outer_settings.push((name, cx.show_setting(name).ok()));
        set_for_call(cx, name, Some(value))?;
    }
    let view = cx
        .statement
        .view
        .clone()
        .filter(|_| routine.is_some_and(|routine| routine.volatility != Volatility::Volatile));
    let outer = (
        std::mem::replace(&mut cx.statement.view, view),
        std::mem::replace(&mut cx.statement.may_commit, may_commit),
        std::mem::take(&mut cx.statement.after),
        std::mem::take(&mut cx.statement.row_wait),
    );
    let outcome = leave_worker(|| match routine.filter(|routine| routine.is_security_definer) {
        Some(routine) => cx.as_owner(routine.access.owner, work),
        None => work(cx),
    });
    (cx.statement.view, cx.statement.may_commit, cx.statement.after, cx.statement.row_wait) = outer;
    let restored = outer_settings
        .into_iter()
        .rev()
        .try_for_each(|(name, value)| set_for_call(cx, name, value.as_deref()));
    outcome.and_then(|result| restored.map(|()| result)).map_err(Error::unplaced)
}

/// Whoever defined the routine had the right to set it.
fn set_for_call(cx: &mut Context, name: &str, value: Option<&str>) -> Result<()> {
    if needs_superuser(name) {
        cx.settings.set(name, value, true)
    } else {
        cx.set_setting(name, value, true)
    }
}

fn prepared(
    cx: &mut Context,
    key: (Oid, Oid, Vec<Type>),
    situation: impl FnOnce(&mut Context) -> Result<Prepared>,
) -> Result<Arc<Prepared>> {
    if let Some(known) = routine_cache(cx).prepared.get(&key) {
        return Ok(known.clone());
    }
    let prepared = Arc::new(situation(cx)?);
    Ok(routine_cache(cx).prepared.entry(key).or_insert(prepared).clone())
}

fn call(cx: &mut Context, oid: Oid, call: &Expr, args: &[Value]) -> Result<Vec<Value>> {
    let routine = cx.catalog.routine(oid)?.clone();
    let count = routine.passed().count();
    if routine.is_strict && args[..count].iter().any(Value::is_null) {
        return Ok(Vec::new());
    }
    if routine.result == Type::TRIGGER {
        bail!(FEATURE_NOT_SUPPORTED, "trigger functions can only be called as triggers");
    }
    isolated(cx, Some(&routine), |cx| {
        let types = call
            .args
            .iter()
            .zip(routine.passed())
            .filter(|(_, parameter)| parameter.ty.is_polymorphic())
            .map(|(arg, _)| arg.ty);
        let prepared = prepared(cx, (oid, Oid(0), types.collect()), |cx| {
            Prepared::new(
                cx,
                Situation {
                    routine: Some(&routine),
                    source: &routine.source,
                    bindings: Bindings::of_call(call),
                    row: None,
                    tables: [None, None],
                },
            )
        })?;
        let (mut values, mut args) =
            (Vec::with_capacity(prepared.fields.len()), args.iter().cloned());
        for parameter in &routine.parameters {
            let value = if parameter.mode.is_input() || routine.is_procedure() {
                args.next()
            } else {
                None
            };
            values.extend(
                (prepared.is_procedural || parameter.mode.is_input())
                    .then(|| value.filter(|_| parameter.mode.is_input()).into()),
            );
        }
        // The binder passes a column definition list as one more argument.
        let listed = call.args.get(count).and_then(|list| {
            if let Op::Row(fields) = &list.op { Some(fields.clone()) } else { None }
        });
        let mut results = Frame::new(&prepared, values, listed).run(cx)?;
        results.retain(|_| !routine.is_procedure() || routine.result != Type::VOID);
        Ok(results)
    })
}

/// The row that the function returns, or null.
fn call_trigger(cx: &mut Context, call: TriggerCall<'_>) -> Result<Value> {
    let TriggerCall { trigger, table, event, rows, transition } = call;
    let routine = cx.catalog.routine(trigger.routine)?.clone();
    cx.statement.trigger_depth += 1;
    let outcome = isolated(cx, Some(&routine), |cx| {
        let prepared = prepared(cx, (routine.oid, trigger.oid, Vec::new()), |cx| {
            let tables = [trigger.old_table.clone(), trigger.new_table.clone()];
            Prepared::new(
                cx,
                Situation {
                    routine: Some(&routine),
                    source: &routine.source,
                    bindings: Bindings::default(),
                    row: table.row_type,
                    tables,
                },
            )
        })?;
        let arguments = Some(&trigger.arguments).filter(|all| !all.is_empty()).map(|all| {
            crate::types::system::vector(
                Type::TEXT,
                all.iter().map(|text| text.as_str().into()).collect(),
            )
        });
        let facts = [
            trigger.name.clone().into(),
            trigger.timing.words().into(),
            if trigger.is_for_row { "ROW" } else { "STATEMENT" }.into(),
            event.word().into(),
            table.oid.into(),
            table.name.clone().into(),
            table.name.clone().into(),
            cx.catalog.schema_name(table.schema).into(),
            trigger.arguments.len().into(),
            arguments.into(),
        ];
        let tables = transition
            .unwrap_or_else(|| [(); 2].map(|()| Array::list(Type::RECORD, Vec::new()).into()));
        let mut frame =
            Frame::new(&prepared, rows.into_iter().chain(facts).chain(tables).collect(), None);
        frame.ignores_result =
            !trigger.is_for_row || trigger.timing == crate::catalog::TriggerTiming::After;
        frame.run(cx)
    });
    cx.statement.trigger_depth -= 1;
    Ok(outcome?.pop().into())
}

/// DO.
fn run_block(cx: &mut Context, language: &str, source: &str) -> Result<()> {
    match language {
        "plpgsql" => cx.txn.fix_snapshot().and_then(|()| cx.catalog.refresh(&cx.txn))?,
        "sql" | "c" | "internal" => {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "language \"{language}\" does not support inline code execution"
            )
        }
        _ => bail!(UNDEFINED_OBJECT, "language \"{language}\" does not exist"),
    };
    isolated(cx, None, |cx| {
        let prepared = Prepared::new(
            cx,
            Situation {
                routine: None,
                source,
                bindings: Bindings::default(),
                row: None,
                tables: [None, None],
            },
        )?;
        Frame::new(&prepared, Vec::new(), None).run(cx).map(drop)
    })
}
