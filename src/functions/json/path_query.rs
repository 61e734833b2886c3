//! `jsonb_path_query` and the other functions and operators that evaluate a path.

use std::cell::RefCell;
use std::rc::Rc;

use super::path::{Found, Search, is_suppressible};
use crate::error::{Result, bail};
use crate::functions::{Call, Table, rows};
use crate::types::Value;
use crate::types::json::path::{Item, Path};
use crate::types::json::{Json, path};
use crate::types::nesting::check_json;

/// The same path is mostly given again for each row.
fn parsed(text: &str) -> Result<Rc<Path>> {
    thread_local!(static LAST: RefCell<Option<(String, Rc<Path>)>> = RefCell::default());
    LAST.with_borrow_mut(|last| match last {
        Some((known, path)) if known == text => Ok(path.clone()),
        _ => Ok(last.insert((text.to_owned(), Rc::new(path::parse(text)?))).1.clone()),
    })
}

/// The arguments are the target, the path and, unless it is an operator's call, the variables and
/// `silent`.
fn search(
    call: &mut Call<'_>,
    args: &[Value],
    uses_zone: bool,
    run: impl FnOnce(&mut Search<'_, '_>, &Item) -> Result<()>,
) -> Result<()> {
    let path = parsed(args[1].text())?;
    let variables = args.get(2).map(Value::json);
    if variables.is_some_and(|variables| !matches!(variables, Json::Object(_))) {
        bail!(INVALID_PARAMETER_VALUE, "\"vars\" argument is not an object");
    }
    let mut search = Search::new(call, args[0].json(), variables, path.is_strict, uses_zone);
    match run(&mut search, &path.item) {
        Err(error) if is_suppressible(&error) && is_silent(args) => Ok(()),
        outcome => outcome,
    }
}

/// The operators are always silent.
fn is_silent(args: &[Value]) -> bool {
    args.get(3).is_none_or(Value::is_true)
}

fn query(call: &mut Call<'_>, args: &[Value], uses_zone: bool) -> Result<Vec<Json>> {
    let mut found = Vec::new();
    search(call, args, uses_zone, |search, item| search.find(item, &mut found))?;
    Ok(found.into_iter().map(Found::into_json).collect())
}

/// Null if an error was suppressed.
fn exists(call: &mut Call<'_>, args: &[Value], uses_zone: bool) -> Result<Value> {
    let mut result = None;
    search(call, args, uses_zone, |search, item| {
        result = Some(search.exists(item)?);
        Ok(())
    })?;
    Ok(result.into())
}

/// The result of a path that is a predicate.
fn matches(call: &mut Call<'_>, args: &[Value], uses_zone: bool) -> Result<Value> {
    match query(call, args, uses_zone)?[..] {
        [Json::Bool(holds)] => Ok(holds.into()),
        [Json::Null] => Ok(Value::Null),
        _ if is_silent(args) => Ok(Value::Null),
        _ => bail!(SINGLETON_SQL_JSON_ITEM_REQUIRED, "single boolean result is expected"),
    }
}

pub fn register(table: &mut Table) {
    table.stable("@?(jsonb, jsonpath) bool", |call, args| exists(call, args, false)).immutable();
    table.stable("@@(jsonb, jsonpath) bool", |call, args| matches(call, args, false)).immutable();
    for (suffix, uses_zone) in [("", false), ("_tz", true)] {
        let signature = |name: &str, result: &str| {
            format!(
                "jsonb_path_{name}{suffix}(target jsonb, path jsonpath, vars jsonb = '{{}}', \
                 silent bool = false) {result}"
            )
        };
        table
            .stable(signature("exists", "bool"), move |call, args| exists(call, args, uses_zone))
            .immutable_if(!uses_zone);
        table
            .stable(signature("match", "bool"), move |call, args| matches(call, args, uses_zone))
            .immutable_if(!uses_zone);
        table.set(signature("query", "jsonb"), move |call, args| {
            rows(query(call, args, uses_zone)?.into_iter().map(Value::from))
        });
        table
            .stable(signature("query_array", "jsonb"), move |call, args| {
                let found = Json::Array(query(call, args, uses_zone)?.into());
                check_json(&found)?;
                Ok(found.into())
            })
            .immutable_if(!uses_zone);
        table
            .stable(signature("query_first", "jsonb"), move |call, args| {
                Ok(query(call, args, uses_zone)?.into_iter().next().into())
            })
            .immutable_if(!uses_zone);
    }
}
