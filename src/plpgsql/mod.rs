//! Running the routines that users define, in PL/pgSQL and in SQL.
//!
//! A body is parsed once for each session, catalog version and set of actual types, into a
//! [`Prepared`]. Each of its statements is planned when it first runs. A call is a [`Frame`]: an
//! array of variables, which are also the parameters of those plans.
//!
//! ```text
//! CREATE FUNCTION f(a int) ... DECLARE n int; BEGIN n := a + 1; DELETE FROM t WHERE x = n; ...
//!
//! variables   0: a    1: found    2: n
//! step 1      SELECT (parameter 0) + 1                only an expression, evaluated in place
//! step 2      DELETE FROM t WHERE x = (parameter 2)   a plan, with locks and a snapshot
//! ```
//!
//! A volatile routine takes a snapshot for each statement. A stable or immutable one reads with its
//! caller's, and may not write. A block with an EXCEPTION clause is a subtransaction. The executor
//! gets here only through [`RoutineHandler`].
//!
//! | Files | Hold |
//! |---|---|
//! | this one | calls, triggers and DO; the session's cache |
//! | `prepare`, `validate` | parsing and typing a body; the checks of CREATE FUNCTION |
//! | `frame`, `statement` | a call's variables; running and planning SQL with them |
//! | `steps`, `loops` | the interpreter |
//! | `convert` | assignment and results |
//! | `cursors`, `raise` | cursors; messages and diagnostics |
//! | `standard` | `BEGIN ATOMIC` and `RETURN` bodies |

mod convert;
mod cursors;
mod frame;
mod loops;
mod prepare;
mod raise;
mod standard;
mod statement;
mod steps;
mod validate;

use std::sync::Arc;

use foldhash::HashMap;
use frame::Frame;
use prepare::{CallSite, Prepared};

use crate::catalog::{Expr, Op, Routine, StandardBody, TriggerTiming, Volatility};
use crate::error::{Error, Result, bail};
use crate::executor::Context;
use crate::executor::handlers::{BodyBinding, RoutineHandler, TriggerCall};
use crate::functions::SessionHost;
use crate::plan::bind::Bindings;
use crate::runtime::{check_stack_depth, leave_worker};
use crate::settings::needs_superuser;
use crate::types::system::vector;
use crate::types::{Array, Oid, Type, Value};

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

    let shares_view = routine.is_some_and(|routine| routine.volatility != Volatility::Volatile);
    let view = if shares_view { cx.statement.view.clone() } else { None };
    let outer_view = std::mem::replace(&mut cx.statement.view, view);
    let outer_may_commit = std::mem::replace(&mut cx.statement.may_commit, may_commit);
    let outer_after = std::mem::take(&mut cx.statement.after);
    let outer_row_wait = std::mem::take(&mut cx.statement.row_wait);
    let outcome = leave_worker(|| match routine.filter(|routine| routine.is_security_definer) {
        Some(routine) => cx.as_owner(routine.access.owner, work),
        None => work(cx),
    });

    cx.statement.view = outer_view;
    cx.statement.may_commit = outer_may_commit;
    cx.statement.after = outer_after;
    cx.statement.row_wait = outer_row_wait;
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

/// Returns the session's prepared body for a key of [`RoutineCache::prepared`], made if need be.
fn prepared(
    cx: &mut Context,
    key: (Oid, Oid, Vec<Type>),
    prepare: impl FnOnce(&mut Context) -> Result<Prepared>,
) -> Result<Arc<Prepared>> {
    if let Some(known) = routine_cache(cx).prepared.get(&key) {
        return Ok(known.clone());
    }
    let prepared = Arc::new(prepare(cx)?);
    Ok(routine_cache(cx).prepared.entry(key).or_insert(prepared).clone())
}

/// Returns the results of one call: its rows, or at most one value.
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
                CallSite { bindings: Bindings::of_call(call), ..CallSite::of(&routine) },
            )
        })?;

        let values = parameter_values(&routine, &prepared, args);
        // The binder passes a column definition list as one more argument.
        let listed = match call.args.get(count).map(|list| &list.op) {
            Some(Op::Row(fields)) => Some(fields.clone()),
            _ => None,
        };
        let mut results = Frame::new(&prepared, values, listed).run(cx)?;
        if routine.is_procedure() && routine.result == Type::VOID {
            results.clear();
        }
        Ok(results)
    })
}

/// The first values of the parameters' variables. Outputs start as null.
fn parameter_values(routine: &Routine, prepared: &Prepared, args: &[Value]) -> Vec<Value> {
    let mut values = Vec::with_capacity(prepared.fields.len());
    let mut args = args.iter();
    for parameter in &routine.parameters {
        if parameter.mode.is_input() {
            values.push(args.next().cloned().into());
            continue;
        }
        if routine.is_procedure() {
            // CALL passes a placeholder for each output.
            args.next();
        }
        if prepared.is_procedural {
            values.push(Value::Null);
        }
    }
    values
}

/// The row that the function returns, or null.
fn call_trigger(cx: &mut Context, call: TriggerCall<'_>) -> Result<Value> {
    let TriggerCall { trigger, table, event, rows, transition } = call;
    let routine = cx.catalog.routine(trigger.routine)?.clone();
    cx.statement.trigger_depth += 1;
    let outcome = isolated(cx, Some(&routine), |cx| {
        let prepared = prepared(cx, (routine.oid, trigger.oid, Vec::new()), |cx| {
            let tables = [trigger.old_table.clone(), trigger.new_table.clone()];
            Prepared::new(cx, CallSite { row: table.row_type, tables, ..CallSite::of(&routine) })
        })?;

        let arguments = if trigger.arguments.is_empty() {
            None
        } else {
            let texts = trigger.arguments.iter().map(|text| text.as_str().into());
            Some(vector(Type::TEXT, texts.collect()))
        };
        let trigger_variables = [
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
        let mut frame = Frame::new(
            &prepared,
            rows.into_iter().chain(trigger_variables).chain(tables).collect(),
            None,
        );
        frame.ignores_result = !trigger.is_for_row || trigger.timing == TriggerTiming::After;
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
        let prepared = Prepared::new(cx, CallSite { source, ..CallSite::default() })?;
        Frame::new(&prepared, Vec::new(), None).run(cx).map(drop)
    })
}
