//! Making a changed copy of a `jsonb` value.

use super::{place, subscript_of};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail, error};
use crate::functions::Table;
use crate::runtime::check_size;
use crate::types::Value;
use crate::types::json::Json;
use crate::types::nesting::check_json;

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

fn edited(target: &Json, path: &[Value], edit: Edit<'_>) -> Result<Json> {
    crate::runtime::check_stack_depth()?;
    let Some((step, rest)) = path.split_first() else { return Ok(target.clone()) };
    let step = step
        .non_null()
        .ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "path element is null"))?
        .text();
    // What is to stand where `old` does. `None` for nothing.
    let successor = |old: Option<&Json>| match (old, edit, rest.first()) {
        (Some(old), _, Some(_)) => edited(old, rest, edit).map(Some),
        (None, Edit::Assign(_), Some(next)) => edited(
            &if subscript_of(next.text()).is_some() {
                Json::Array([].into())
            } else {
                Json::object([])
            },
            rest,
            edit,
        )
        .map(Some),
        (None, _, Some(_)) | (_, Edit::Delete, _) | (None, Edit::Replace(_), _) => Ok(None),
        (
            _,
            Edit::Replace(new) | Edit::Set(new) | Edit::Assign(new) | Edit::Insert { new, .. },
            None,
        ) => Ok(Some(new.clone())),
    };
    let inserts =
        if let (Edit::Insert { is_after, .. }, []) = (edit, rest) { Some(is_after) } else { None };
    match target {
        Json::Object(_) if inserts.is_some() && target.get(step).is_some() => {
            bail!(INVALID_PARAMETER_VALUE, "cannot replace existing key")
        }
        Json::Object(pairs) => Ok(Json::object(
            pairs
                .iter()
                .filter(|(key, _)| key != step)
                .cloned()
                .chain(successor(target.get(step))?.map(|value| (step.into(), value))),
        )),
        Json::Array(items) => {
            let subscript = subscript_of(step).ok_or_else(|| {
                error!(INVALID_TEXT_REPRESENTATION, "path element is not an integer: \"{step}\"")
            })?;
            let (mut items, found) = (items.to_vec(), place(subscript, items.len()));
            let new = successor(found.map(|index| &items[index]))?;
            let replaced = match (found, inserts, edit) {
                (Some(index), Some(is_after), _) => {
                    index + usize::from(is_after)..index + usize::from(is_after)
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
                (None, ..) => {
                    if subscript < 0 {
                        0..0
                    } else {
                        items.len()..items.len()
                    }
                }
            };
            items.splice(replaced, new);
            Ok(Json::Array(items.into()))
        }
        _ if matches!(edit, Edit::Assign(_)) => {
            bail!(INVALID_PARAMETER_VALUE, "cannot replace existing key")
        }
        _ => Ok(target.clone()),
    }
}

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
    let result = edited(args[0].json(), &args[1].array().items, edit)?;
    check_json(&result).map(|()| result.into())
}

/// `old[path] = new`. A null `old` becomes an array if the first subscript is an integer.
pub fn assign_subscripts(old: &Value, path: &[Value], new: &Value) -> Result<Value> {
    if path.contains(&Value::Null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "jsonb subscript in assignment must not be null");
    }
    let empty = if let Some(Value::Int(_)) = path.first() {
        Json::Array([].into())
    } else {
        Json::object([])
    };
    let path: Vec<Value> =
        path.iter()
            .map(|step| {
                if let Value::Int(number) = step { number.to_string().into() } else { step.clone() }
            })
            .collect();
    let result = edited(
        old.non_null().map_or(&empty, Value::json),
        &path,
        Edit::Assign(new.non_null().map_or(&Json::Null, Value::json)),
    )?;
    check_json(&result).map(|()| result.into())
}

fn without_keys(target: &Value, keys: &[Value]) -> Result<Value> {
    let is_kept =
        |name: &str| !keys.iter().filter_map(Value::non_null).any(|key| key.text() == name);
    match target.json() {
        Json::Object(pairs) => {
            Ok(Json::object(pairs.iter().filter(|(key, _)| is_kept(key)).cloned()).into())
        }
        Json::Array(items) => Ok(Json::Array(
            items
                .iter()
                .filter(|item| !matches!(item, Json::String(text) if !is_kept(text)))
                .cloned()
                .collect(),
        )
        .into()),
        _ => bail!(INVALID_PARAMETER_VALUE, "cannot delete from scalar"),
    }
}

fn set(args: &[Value], new: &Json) -> Result<Value> {
    edit_path(args, if args[3].bool() { Edit::Set(new) } else { Edit::Replace(new) })
}

pub fn register(table: &mut Table) {
    const SET: &str =
        "jsonb_in jsonb, path text[], replacement jsonb, create_if_missing bool = true";
    table.function("|| jsonb_concat(jsonb, jsonb) jsonb", |args| {
        let items = |json: &Json| {
            if let Json::Array(items) = json { items.to_vec() } else { vec![json.clone()] }
        };
        let joined = match (args[0].json(), args[1].json()) {
            (Json::Object(left), Json::Object(right)) => {
                Json::object(left.iter().chain(right.iter()).cloned())
            }
            (left, right) => Json::Array([items(left), items(right)].concat().into()),
        };
        check_json(&joined).map(|()| joined.into())
    });
    table.function("- jsonb_delete(jsonb, text) jsonb", |args| without_keys(&args[0], &args[1..]));
    table.function("-(jsonb, text[]) jsonb", |args| without_keys(&args[0], &args[1].array().items));
    table.function("- jsonb_delete(jsonb, int4) jsonb", |args| match args[0].json() {
        array @ Json::Array(_) => {
            edited(array, &[args[1].int().to_string().into()], Edit::Delete).map(Value::from)
        }
        other => bail!(
            INVALID_PARAMETER_VALUE,
            "cannot delete from {} using integer index",
            other.type_name()
        ),
    });
    table.function("#- jsonb_delete_path(jsonb, text[]) jsonb", |args| {
        edit_path(args, Edit::Delete)
    });
    table.function(format!("jsonb_set({SET}) jsonb"), |args| set(args, args[2].json()));
    table.function("jsonb_insert(jsonb, text[], jsonb, insert_after bool = false) jsonb", |args| {
        edit_path(args, Edit::Insert { new: args[2].json(), is_after: args[3].bool() })
    });
    table
        .function(
            format!("jsonb_set_lax({SET}, null_value_treatment text = use_json_null) jsonb"),
            |args| match (args[2].non_null(), args[4].non_null().map(Value::text)) {
                _ if [0, 1, 3].iter().any(|&index| args[index].is_null()) => Ok(Value::Null),
                (Some(new), Some(_)) => set(args, new.json()),
                (_, Some("use_json_null")) => set(args, &Json::Null),
                (_, Some("delete_key")) => edit_path(args, Edit::Delete),
                (_, Some("return_target")) => Ok(args[0].clone()),
                (_, Some("raise_exception")) => {
                    bail!(NULL_VALUE_NOT_ALLOWED, "JSON value must not be null")
                }
                _ => bail!(
                    INVALID_PARAMETER_VALUE,
                    "null_value_treatment must be \"delete_key\", \"return_target\", \
                     \"use_json_null\", or \"raise_exception\""
                ),
            },
        )
        .called_on_null();

    table.declare("||", FunctionProperties::CONCATENATES | FunctionProperties::ENCODING_PROOF);
}
