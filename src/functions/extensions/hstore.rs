//! The extension `hstore`: sets of keys with texts for values.
//!
//! A value is held as a `jsonb` object, so the cast to `jsonb` has nothing to do.

use std::sync::Arc;

use crate::catalog::{Comparison, FunctionProperties};
use crate::error::{Result, bail};
use crate::functions::{Call, Coercion, Rows, Table, rows};
use crate::types::hstore::{build, get, key, pairs};
use crate::types::{Array, Field, Record, Type, Value};

pub fn register(table: &mut Table) {
    for (name, comparison) in &Comparison::ALL[..2] {
        table.comparison(format!("{name}(hstore, hstore) bool"), *comparison);
    }
    register_constructors(table);
    register_changes(table);
    register_lookups(table);
    register_conversions(table);

    table.declare("= <>", FunctionProperties::ENCODING_PROOF);
    table.declare("||", FunctionProperties::CONCATENATES | FunctionProperties::ENCODING_PROOF);
}

fn register_lookups(table: &mut Table) {
    table.function("-> fetchval(hstore, text) text", |args| Ok(get(&args[0], &args[1]).into()));
    table.function("-> slice_array(hstore, text[]) text[]", |args| {
        args[1].array().map(Type::TEXT, |key| Ok(get(&args[0], key).into()))
    });
    table.function("? exist(hstore, text) bool", |args| {
        Ok(get(&args[0], &args[1]).is_some().into())
    });
    table.function("defined isdefined(hstore, text) bool", |args| {
        Ok(get(&args[0], &args[1]).is_some_and(|item| !item.is_null()).into())
    });
    table.function("?& exists_all(hstore, text[]) bool", |args| {
        let keys = &args[1].array().items;
        Ok(keys.iter().all(|key| key.is_null() || get(&args[0], key).is_some()).into())
    });
    table.function("?| exists_any(hstore, text[]) bool", |args| {
        Ok(args[1].array().items.iter().any(|key| get(&args[0], key).is_some()).into())
    });
    table.function("@> hs_contains(hstore, hstore) bool", |args| contains(&args[0], &args[1]));
    table.function("<@ hs_contained(hstore, hstore) bool", |args| contains(&args[1], &args[0]));
}

fn register_conversions(table: &mut Table) {
    table
        .function("akeys(hstore) text[]", |args| texts(pairs(&args[0]).map(|(key, _)| key.into())));
    table.function("avals(hstore) text[]", |args| texts(pairs(&args[0]).map(|(_, item)| item)));
    table.function("%% hstore_to_array(hstore) text[]", |args| {
        texts(pairs(&args[0]).flat_map(|(key, item)| [key.into(), item]))
    });
    table.function("%# hstore_to_matrix(hstore) text[]", |args| {
        let lines = pairs(&args[0]).map(|(key, item)| texts([key.into(), item].into_iter()));
        Array::stack(Type::TEXT, &lines.collect::<Result<Vec<_>>>()?).map(Value::from)
    });
    table
        .set("skeys(hstore) text", |_, args| {
            rows(Vec::from_iter(pairs(&args[0]).map(|(key, _)| key.into())))
        })
        .immutable();
    table
        .set("svals(hstore) text", |_, args| {
            rows(Vec::from_iter(pairs(&args[0]).map(|(_, item)| item)))
        })
        .immutable();
    table.set("each(hs hstore) {key text, value text}", |_, args| each(&args[0])).immutable();
    table.identity("hstore_to_jsonb(hstore) jsonb");
    table.relabel(Type::HSTORE, Type::JSONB, Coercion::Explicit);
    table.function("hstore_to_json(hstore) json", |args| Ok(args[0].json().to_text().into()));
    table.cast(Type::HSTORE, Type::JSON, Coercion::Explicit, |value| {
        Ok(value.json().to_text().into())
    });
}

fn register_constructors(table: &mut Table) {
    table.function("hstore(text, text) hstore", from_pair).called_on_null();
    table.function("hstore(text[]) hstore", |args| from_alternating(&args[0]));
    table.function("hstore(text[], text[]) hstore", from_arrays).called_on_null();
    table.stable("hstore(record) hstore", from_record);
}

/// The functions that give a changed copy.
fn register_changes(table: &mut Table) {
    table.function("|| hs_concat(hstore, hstore) hstore", |args| {
        build(pairs(&args[1]).chain(pairs(&args[0])))
    });
    table.function("- delete(hstore, text) hstore", |args| {
        build(pairs(&args[0]).filter(|(key, _)| key != args[1].text()))
    });
    table.function("- delete(hstore, text[]) hstore", |args| {
        build(pairs(&args[0]).filter(|(key, _)| !args[1].array().items.contains(&key.into())))
    });
    table.function("- delete(hstore, hstore) hstore", |args| {
        build(
            pairs(&args[0]).filter(|(key, item)| get(&args[1], &key.into()).as_ref() != Some(item)),
        )
    });
    table.function("slice(hstore, text[]) hstore", |args| {
        let keys = args[1].array().items.iter();
        build(keys.filter_map(|key| get(&args[0], key).map(|item| (key.text().into(), item))))
    });
}

fn texts(items: impl Iterator<Item = Value>) -> Result<Value> {
    Ok(Array::list(Type::TEXT, items.collect()).into())
}

fn contains(whole: &Value, part: &Value) -> Result<Value> {
    Ok(pairs(part).all(|(key, item)| get(whole, &key.into()) == Some(item)).into())
}

/// Takes keys and values in turn.
fn from_alternating(array: &Value) -> Result<Value> {
    let (pairs, []) = array.array().items.as_chunks() else {
        bail!(ARRAY_SUBSCRIPT_ERROR, "array must have even number of elements")
    };
    build(
        pairs
            .iter()
            .map(|[name, item]| Ok((key(name)?, item.clone())))
            .collect::<Result<Vec<_>>>()?,
    )
}

fn from_pair(args: &[Value]) -> Result<Value> {
    if args[0].is_null() {
        return Ok(Value::Null);
    }
    build([(key(&args[0])?, args[1].clone())])
}

/// Takes an array of keys and one of values. If the second is null, so is each value.
fn from_arrays(args: &[Value]) -> Result<Value> {
    if args[0].is_null() {
        return Ok(Value::Null);
    }
    let keys = &args[0].array().items;
    let items = match args[1].non_null() {
        Some(items) => items.array().items.clone(),
        None => vec![Value::Null; keys.len()],
    };
    if keys.len() != items.len() {
        bail!(ARRAY_SUBSCRIPT_ERROR, "arrays must have same bounds");
    }
    let keys = keys.iter().map(key).collect::<Result<Vec<_>>>()?;
    build(keys.into_iter().zip(items))
}

fn from_record(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let Record { fields, values } = args[0].record();
    let mut pairs = Vec::new();
    for (field, value) in fields.iter().zip(values) {
        let text =
            if value.is_null() { Value::Null } else { field.ty.to_text(value, call.host)?.into() };
        pairs.push((field.name.clone(), text));
    }
    build(pairs)
}

fn each(hstore: &Value) -> Result<Rows> {
    let fields: Arc<[Field]> =
        [Field::new("key", Type::TEXT), Field::new("value", Type::TEXT)].into();
    let records = pairs(hstore)
        .map(|(key, item)| Record { fields: fields.clone(), values: vec![key.into(), item] });
    rows(records.map(Value::from).collect::<Vec<_>>())
}
