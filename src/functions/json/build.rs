//! Making JSON of SQL values. It is written as text, and for `jsonb` then parsed.

use super::{open, tree, typed};
use crate::error::{Result, bail};
use crate::functions::aggregate::gather;
use crate::functions::{Call, Table};
use crate::runtime::check_stack_depth;
use crate::types::array::Dimension;
use crate::types::datetime::{DateStyle, offset_text, timestamp_text};
use crate::types::json::{Json, Parts, quote};
use crate::types::{Category, Env, Type, Value};

fn quoted(text: &str) -> String {
    let mut out = String::new();
    quote(text, &mut out);
    out
}

/// Dates and times are in the form of ISO 8601, whatever DateStyle says.
fn plain_text(value: &Value, ty: Type, env: &dyn Env) -> Result<String> {
    let zone = &env.styles().zone;
    Ok(match (value, ty) {
        (Value::Bool(value), _) => value.to_string(),
        (&Value::Int(date), Type::DATE) => crate::types::datetime::date_text(date, DateStyle::ISO),
        (&Value::Int(time), Type::TIMESTAMP) => {
            timestamp_text(time, None, DateStyle::ISO).replacen(' ', "T", 1)
        }
        (&Value::Int(time), Type::TIMESTAMPTZ) => {
            let text = timestamp_text(time, Some(zone), DateStyle::ISO).replacen(' ', "T", 1);
            let offset = zone.offset_at(time);
            // The offset always shows its minutes here.
            match text.rsplit_once(&offset_text(offset, false)) {
                Some((local, era)) => [local, &offset_text(offset, true), era].concat(),
                None => text,
            }
        }
        _ => ty.to_text(value, env)?,
    })
}

fn render_array(
    element: Type,
    dimensions: &[Dimension],
    items: &[Value],
    separator: &str,
    env: &dyn Env,
) -> Result<String> {
    let stride = dimensions.first().map_or(1, |dimension| items.len() / dimension.length as usize);
    let part = |part: &[Value]| {
        if dimensions.len() > 1 {
            render_array(element, &dimensions[1..], part, ",", env)
        } else {
            render(&part[0], element, ",", env)
        }
    };
    Ok(format!("[{}]", items.chunks(stride).map(part).collect::<Result<Vec<_>>>()?.join(separator)))
}

/// Writes an SQL value as JSON. `separator` stands between the parts of the outermost level.
fn render(value: &Value, ty: Type, separator: &str, env: &dyn Env) -> Result<String> {
    check_stack_depth()?;
    let ty = ty.base();
    Ok(match value {
        Value::Null => "null".to_owned(),
        Value::Array(array) if ty.element().is_some() => {
            render_array(array.element, &array.dimensions, &array.items, separator, env)?
        }
        Value::Record(record) => {
            let pairs = record.fields.iter().zip(&record.values).map(|(field, value)| {
                Ok(format!("{}:{}", quoted(&field.name), render(value, field.ty, ",", env)?))
            });
            format!("{{{}}}", pairs.collect::<Result<Vec<_>>>()?.join(separator))
        }
        _ => {
            let text = plain_text(value, ty, env)?;
            // `oid` and the `reg` types are strings, and so are NaN and the infinities.
            let is_number = ty.category() == Category::Numeric
                && !ty.info().name.starts_with(['o', 'r'])
                && text.ends_with(|last: char| last.is_ascii_digit());
            if is_number || matches!(ty, Type::BOOL | Type::JSON | Type::JSONB) {
                text
            } else {
                quoted(&text)
            }
        }
    })
}

fn key_text(value: &Value, ty: Type, env: &dyn Env) -> Result<String> {
    match value {
        Value::Null => bail!(INVALID_PARAMETER_VALUE, "field name must not be null"),
        _ if ty.element().is_some() || ty.is_record() || matches!(ty, Type::JSON | Type::JSONB) => {
            bail!(
                INVALID_PARAMETER_VALUE,
                "key value must be scalar, not array, composite, or json"
            )
        }
        _ => plain_text(value, ty, env).map(|text| quoted(&text)),
    }
}

/// Makes an object of keys and values in turn, whose types `type_of` gives.
fn object(
    call: &Call<'_>,
    parts: &[Value],
    type_of: impl Fn(usize) -> Type,
    padding: &str,
) -> Result<Value> {
    if !parts.len().is_multiple_of(2) {
        bail!(INVALID_PARAMETER_VALUE, "argument list must have even number of elements");
    }
    let pair = |at: usize| {
        Ok(format!(
            "{} : {}",
            key_text(&parts[at], type_of(at), call.host)?,
            render(&parts[at + 1], type_of(at + 1), ",", call.host)?
        ))
    };
    let pairs = (0..parts.len()).step_by(2).map(pair).collect::<Result<Vec<_>>>()?;
    typed(format!("{{{padding}{}{padding}}}", pairs.join(", ")), call.expr.ty)
}

fn array(
    call: &Call<'_>,
    items: &[Value],
    type_of: impl Fn(usize) -> Type,
    separator: &str,
) -> Result<Value> {
    let items =
        items.iter().enumerate().map(|(index, item)| render(item, type_of(index), ",", call.host));
    typed(format!("[{}]", items.collect::<Result<Vec<_>>>()?.join(separator)), call.expr.ty)
}

/// `json_object`, of one array that has keys and values in turn, or of an array of each.
fn object_of_texts(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let lengths = |index: usize| {
        args.get(index).map(|list| {
            list.array().dimensions.iter().map(|dimension| dimension.length).collect::<Vec<_>>()
        })
    };
    let parts: Vec<Value> = match (lengths(0).unwrap_or_default().as_slice(), lengths(1)) {
        ([] | [_, 2], None) => args[0].array().items.clone(),
        ([length], None) if length % 2 == 0 => args[0].array().items.clone(),
        (of_keys @ ([] | [_]), Some(of_values)) if of_keys == of_values => {
            let pairs = args[0].array().items.iter().zip(&args[1].array().items);
            pairs.flat_map(|(key, value)| [key.clone(), value.clone()]).collect()
        }
        _ => bail!(ARRAY_SUBSCRIPT_ERROR, "the arrays do not form pairs of keys and values"),
    };
    if parts.iter().step_by(2).any(Value::is_null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "null value not allowed for object key");
    }
    object(call, &parts, |_| Type::TEXT, "")
}

/// The text of a value without the fields, at any depth, that are null.
fn without_nulls(value: &Value) -> Result<String> {
    let is_kept =
        |value: &Value| !matches!(open(value), Ok(Parts::Scalar)) || tree(value) != Ok(Json::Null);
    Ok(match open(value)? {
        Parts::Scalar => {
            if let Value::Text(text) = value {
                text.trim().to_owned()
            } else {
                value.json().to_text()
            }
        }
        Parts::Array(items) => {
            format!("[{}]", items.iter().map(without_nulls).collect::<Result<Vec<_>>>()?.join(","))
        }
        Parts::Object(pairs) => {
            let kept = pairs
                .iter()
                .filter(|(_, value)| is_kept(value))
                .map(|(key, value)| Ok(format!("{}:{}", quoted(key), without_nulls(value)?)));
            format!("{{{}}}", kept.collect::<Result<Vec<_>>>()?.join(","))
        }
    })
}

/// `to_json` and its like. A second argument that is true puts each part on a line of its own.
fn convert(call: &mut Call<'_>, args: &[Value], ty: Type) -> Result<Value> {
    let separator = if args.get(1).is_some_and(Value::is_true) { ",\n " } else { "," };
    typed(render(&args[0], call.type_of(0), separator, call.host)?, ty)
}

fn aggregate_array(call: &mut Call<'_>, items: &[Value], _: &[Value]) -> Result<Value> {
    let ty = call.type_of(0);
    let separator = if ty.is_record() || ty.element().is_some() { ", \n " } else { ", " };
    array(call, items, |_| ty, separator)
}

fn aggregate_object(call: &mut Call<'_>, parts: &[Value], _: &[Value]) -> Result<Value> {
    object(call, parts, |index| call.type_of(index % 2), " ")
}

/// Registers the functions that make `ty`, which is `json` or `jsonb`.
pub fn register(table: &mut Table, ty: Type) {
    let json = ty.info().name;
    let to_json = move |call: &mut Call<'_>, args: &[Value]| convert(call, args, ty);
    table.stable(format!("to_{json}(anyelement) {json}"), to_json);
    if ty == Type::JSON {
        table.stable("row_to_json(record, bool = false) json", to_json);
        table.stable("array_to_json(anyarray, bool = false) json", to_json);
    }
    for parameters in ["", "variadic any"] {
        table
            .stable(format!("{json}_build_object({parameters}) {json}"), |call, args| {
                object(call, args, |index| call.type_of(index), "")
            })
            .called_on_null();
        table
            .stable(format!("{json}_build_array({parameters}) {json}"), |call, args| {
                array(call, args, |index| call.type_of(index), ", ")
            })
            .called_on_null();
    }
    for parameters in ["text[]", "text[], text[]"] {
        table.stable(format!("{json}_object({parameters}) {json}"), object_of_texts).immutable();
    }
    table.function(format!("{json}_strip_nulls({json}) {json}"), move |args| {
        typed(without_nulls(&args[0])?, ty)
    });
    table
        .aggregate(format!("{json}_agg(anyelement) {json}"), gather(aggregate_array))
        .called_on_null();
    table
        .aggregate(format!("{json}_object_agg(any, any) {json}"), gather(aggregate_object))
        .called_on_null();
}
