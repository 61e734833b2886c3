//! Making a changed copy of a `jsonb` value.

use super::{place, subscript_of};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail};
use crate::functions::Table;
use crate::runtime::check_size;
use crate::types::Value;
use crate::types::json::Json;
use crate::types::nesting::check_json;

/// What to do at the end of a path.
#[derive(Clone, Copy, PartialEq)]
enum Edit<'a> {
    Delete,
    Replace(&'a Json),
    /// Also adds the last step if it is missing.
    Set(&'a Json),
    Insert {
        new: &'a Json,
        is_after: bool,
    },
    /// Also adds the steps before it, and pads arrays with nulls.
    Assign(&'a Json),
}

impl Edit<'_> {
    /// For an insertion that has reached its last step: whether it goes after what is there.
    fn inserts_after(self, rest: &[Value]) -> Option<bool> {
        match (self, rest) {
            (Self::Insert { is_after, .. }, []) => Some(is_after),
            _ => None,
        }
    }
}

/// A copy of `target` with the edit made at the end of `path`.
fn edited(target: &Json, path: &[Value], edit: Edit<'_>) -> Result<Json> {
    crate::runtime::check_stack_depth()?;
    let Some((step, rest)) = path.split_first() else { return Ok(target.clone()) };
    let Some(step) = step.non_null().map(Value::text) else {
        bail!(NULL_VALUE_NOT_ALLOWED, "path element is null")
    };
    match target {
        Json::Object(_) if edit.inserts_after(rest).is_some() && target.get(step).is_some() => {
            bail!(INVALID_PARAMETER_VALUE, "cannot replace existing key")
        }
        Json::Object(pairs) => {
            let others = pairs.iter().filter(|(key, _)| key != step).cloned();
            let new = successor(target.get(step), rest, edit)?;
            Ok(Json::object(others.chain(new.map(|value| (step.into(), value)))))
        }
        Json::Array(items) => edited_array(items.to_vec(), step, rest, edit),
        _ if matches!(edit, Edit::Assign(_)) => {
            bail!(INVALID_PARAMETER_VALUE, "cannot replace existing key")
        }
        _ => Ok(target.clone()),
    }
}

/// What is to stand where `old` does, with `rest` of the path to go. `None` for nothing.
fn successor(old: Option<&Json>, rest: &[Value], edit: Edit<'_>) -> Result<Option<Json>> {
    let Some(next) = rest.first() else {
        return Ok(match edit {
            Edit::Delete => None,
            Edit::Replace(new) => old.map(|_| new.clone()),
            Edit::Set(new) | Edit::Assign(new) | Edit::Insert { new, .. } => Some(new.clone()),
        });
    };
    match (old, edit) {
        (Some(old), _) => edited(old, rest, edit).map(Some),
        (None, Edit::Assign(_)) => {
            let empty = empty_container(subscript_of(next.text()).is_some());
            edited(&empty, rest, edit).map(Some)
        }
        (None, _) => Ok(None),
    }
}

fn empty_container(is_array: bool) -> Json {
    if is_array { Json::Array([].into()) } else { Json::object([]) }
}

fn edited_array(mut items: Vec<Json>, step: &str, rest: &[Value], edit: Edit<'_>) -> Result<Json> {
    let Some(subscript) = subscript_of(step) else {
        bail!(INVALID_TEXT_REPRESENTATION, "path element is not an integer: \"{step}\"")
    };
    let found = place(subscript, items.len());
    let new = successor(found.map(|index| &items[index]), rest, edit)?;
    let replaced = match (found, edit.inserts_after(rest), edit) {
        (Some(index), Some(is_after), _) => {
            let gap = index + usize::from(is_after);
            gap..gap
        }
        (Some(index), None, _) => index..index + 1,
        (None, _, Edit::Assign(_)) if subscript < 0 => {
            bail!(INVALID_PARAMETER_VALUE, "path element is out of range: {subscript}")
        }
        (None, _, Edit::Assign(_)) => {
            check_size(subscript as usize * size_of::<Json>())?;
            items.resize(subscript as usize, Json::Null);
            items.len()..items.len()
        }
        (None, ..) if subscript < 0 => 0..0,
        (None, ..) => items.len()..items.len(),
    };
    items.splice(replaced, new);
    Ok(Json::Array(items.into()))
}

/// The result as a value, unless it has grown beyond what one may hold.
fn checked(json: Json) -> Result<Value> {
    check_json(&json)?;
    Ok(json.into())
}

/// Edits `args[0]` at the path `args[1]`.
fn edit_path(args: &[Value], edit: Edit<'_>) -> Result<Value> {
    if args[1].array().dimensions.len() > 1 {
        bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
    }
    if args[0].json().is_scalar() {
        bail!(INVALID_PARAMETER_VALUE, "cannot set or delete a path in a scalar");
    }
    if matches!(edit, Edit::Delete | Edit::Replace(_)) && args[0].json().children().next().is_none()
    {
        return Ok(args[0].clone());
    }
    checked(edited(args[0].json(), &args[1].array().items, edit)?)
}

/// `old[path] = new`. A null `old` becomes an array if the first subscript is an integer.
pub fn assign_subscripts(old: &Value, path: &[Value], new: &Value) -> Result<Value> {
    if path.contains(&Value::Null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "jsonb subscript in assignment must not be null");
    }
    let empty = empty_container(matches!(path.first(), Some(Value::Int(_))));
    let as_text = |step: &Value| match step {
        Value::Int(number) => number.to_string().into(),
        text => text.clone(),
    };
    let path: Vec<Value> = path.iter().map(as_text).collect();
    let target = old.non_null().map_or(&empty, Value::json);
    let new = new.non_null().map_or(&Json::Null, Value::json);
    checked(edited(target, &path, Edit::Assign(new))?)
}

/// An object without these keys, or an array without these strings.
fn without_keys(target: &Value, keys: &[Value]) -> Result<Value> {
    let is_kept =
        |name: &str| !keys.iter().filter_map(Value::non_null).any(|key| key.text() == name);
    match target.json() {
        Json::Object(pairs) => {
            Ok(Json::object(pairs.iter().filter(|(key, _)| is_kept(key)).cloned()).into())
        }
        Json::Array(items) => {
            let kept =
                items.iter().filter(|item| !matches!(item, Json::String(text) if !is_kept(text)));
            Ok(Json::Array(kept.cloned().collect()).into())
        }
        _ => bail!(INVALID_PARAMETER_VALUE, "cannot delete from scalar"),
    }
}

fn set(args: &[Value], new: &Json) -> Result<Value> {
    edit_path(args, if args[3].bool() { Edit::Set(new) } else { Edit::Replace(new) })
}

/// As [`set`], but the last argument says what a null replacement means.
fn set_lax(args: &[Value]) -> Result<Value> {
    if [0, 1, 3].iter().any(|&index| args[index].is_null()) {
        return Ok(Value::Null);
    }
    match (args[2].non_null(), args[4].non_null().map(Value::text)) {
        (Some(new), Some(_)) => set(args, new.json()),
        (_, Some("use_json_null")) => set(args, &Json::Null),
        (_, Some("delete_key")) => edit_path(args, Edit::Delete),
        (_, Some("return_target")) => Ok(args[0].clone()),
        (_, Some("raise_exception")) => {
            bail!(NULL_VALUE_NOT_ALLOWED, "JSON value must not be null")
        }
        _ => bail!(
            INVALID_PARAMETER_VALUE,
            "null_value_treatment must be \"delete_key\", \"return_target\", \"use_json_null\", \
             or \"raise_exception\""
        ),
    }
}

fn without_item(target: &Json, subscript: i64) -> Result<Value> {
    if !matches!(target, Json::Array(_)) {
        let kind = target.type_name();
        bail!(INVALID_PARAMETER_VALUE, "cannot delete from {kind} using integer index");
    }
    edited(target, &[subscript.to_string().into()], Edit::Delete).map(Value::from)
}

/// Merges two objects. Otherwise it joins arrays, and takes any other value for an array of one.
fn concatenate(left: &Json, right: &Json) -> Result<Value> {
    let items = |json: &Json| match json {
        Json::Array(items) => items.to_vec(),
        other => vec![other.clone()],
    };
    checked(match (left, right) {
        (Json::Object(left), Json::Object(right)) => {
            Json::object(left.iter().chain(right.iter()).cloned())
        }
        _ => Json::Array([items(left), items(right)].concat().into()),
    })
}

pub fn register(table: &mut Table) {
    const SET: &str =
        "jsonb_in jsonb, path text[], replacement jsonb, create_if_missing bool = true";
    table.function("|| jsonb_concat(jsonb, jsonb) jsonb", |args| {
        concatenate(args[0].json(), args[1].json())
    });
    table.function("- jsonb_delete(jsonb, text) jsonb", |args| without_keys(&args[0], &args[1..]));
    table.function("-(jsonb, text[]) jsonb", |args| without_keys(&args[0], &args[1].array().items));
    table.function("- jsonb_delete(jsonb, int4) jsonb", |args| {
        without_item(args[0].json(), args[1].int())
    });
    table.function("#- jsonb_delete_path(jsonb, text[]) jsonb", |args| {
        edit_path(args, Edit::Delete)
    });
    table.function(format!("jsonb_set({SET}) jsonb"), |args| set(args, args[2].json()));
    table.function("jsonb_insert(jsonb, text[], jsonb, insert_after bool = false) jsonb", |args| {
        edit_path(args, Edit::Insert { new: args[2].json(), is_after: args[3].bool() })
    });
    let lax = format!("jsonb_set_lax({SET}, null_value_treatment text = use_json_null) jsonb");
    table.function(lax, set_lax).called_on_null();

    table.declare("||", FunctionProperties::CONCATENATES | FunctionProperties::ENCODING_PROOF);
}
