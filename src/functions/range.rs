//! The functions and operators of ranges.
//!
//! A range is worked on as a [`Span`]: a lower and an upper [`Cut`], or `None` if it is empty. A
//! cut lies between values, so comparing cuts takes care of inclusive, exclusive and missing
//! bounds.

use super::aggregate::gather;
use super::{Call, Table};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail};
use crate::types::Value;
use crate::types::range::{Cut, RANGES, Span, from_span, new, span};

/// The cuts of a range that is not empty.
type Bounds = (Cut, Cut);

fn contains(outer: &Value, inner: Span) -> Value {
    let Some(inner) = inner else { return true.into() };
    span(outer).is_some_and(|outer| outer.0 <= inner.0 && inner.1 <= outer.1).into()
}

/// The span that holds just this value.
fn point(value: &Value) -> Span {
    Some((Cut::lower(value.clone(), true), Cut::upper(value.clone(), true)))
}

/// The smallest span that holds both.
fn merged(a: Span, b: Span) -> Result<Span> {
    Ok(a.into_iter().chain(b).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))))
}

fn union(a: Span, b: Span) -> Result<Span> {
    match (&a, &b) {
        (Some(a), Some(b)) if a.1 < b.0 || b.1 < a.0 => {
            bail!(DATA_EXCEPTION, "result of range union would not be contiguous")
        }
        _ => merged(a, b),
    }
}

fn intersection(a: Span, b: Span) -> Result<Span> {
    Ok(a.zip(b).map(|(a, b)| (a.0.max(b.0), a.1.min(b.1))))
}

fn difference(a: Span, b: Span) -> Result<Span> {
    match (a, b) {
        (Some(a), Some(b)) if a.0 < b.0 && b.1 < a.1 => {
            bail!(DATA_EXCEPTION, "result of range difference would not be contiguous")
        }
        (Some(a), Some(b)) => {
            Ok(Some(if a.0 < b.0 { (a.0, a.1.min(b.0)) } else { (a.0.max(b.1), a.1) }))
        }
        (a, _) => Ok(a),
    }
}

pub fn register(table: &mut Table) {
    register_constructors(table);
    register_tests(table);
    register_combinations(table);
    register_bounds(table);
}

/// Makes a range of two bounds, and a text such as `[)` that says which are inclusive.
fn construct(call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
    let flags = match args[2].non_null().map(Value::text) {
        Some(flags @ ("[)" | "[]" | "(]" | "()")) => flags,
        Some(_) => bail!(SYNTAX_ERROR, "invalid range bound flags"),
        None => bail!(DATA_EXCEPTION, "range constructor flags argument must not be null"),
    };
    let lower = Cut::lower(args[0].clone(), flags.starts_with('['));
    let upper = Cut::upper(args[1].clone(), flags.ends_with(']'));
    new(lower, upper, call.expr.ty)
}

fn register_constructors(table: &mut Table) {
    let builtin = RANGES.iter().map(|(range, element)| {
        format!("{0}({1}, {1}, text = '[)') {0}", range.info().name, element.info().name)
    });
    // The binder gives a call of the last one the type of the defined range that it names.
    for signature in builtin.chain(["range_constructor(any, any, text = '[)') any".to_owned()]) {
        table.stable(signature, construct).immutable().called_on_null();
    }

    table.declare("range_constructor", FunctionProperties::RANGE_CONSTRUCTOR);
}

fn register_tests(table: &mut Table) {
    type Test = fn(Bounds, Bounds) -> bool;
    let tests: [(&str, Test); 6] = [
        ("&&", |a, b| a.0 < b.1 && b.0 < a.1),
        ("<<", |a, b| a.1 <= b.0),
        (">>", |a, b| b.1 <= a.0),
        ("&<", |a, b| a.1 <= b.1),
        ("&>", |a, b| a.0 >= b.0),
        ("-|- range_adjacent", |a, b| a.1 == b.0 || b.1 == a.0),
    ];
    for (names, test) in tests {
        table.function(format!("{names}(anyrange, anyrange) bool"), move |args| {
            Ok(span(&args[0]).zip(span(&args[1])).is_some_and(|(a, b)| test(a, b)).into())
        });
    }
    table.function("@> range_contains(anyrange, anyrange) bool", |args| {
        Ok(contains(&args[0], span(&args[1])))
    });
    table.function("<@ range_contained_by(anyrange, anyrange) bool", |args| {
        Ok(contains(&args[1], span(&args[0])))
    });
    table.function("@> range_contains_elem(anyrange, anyelement) bool", |args| {
        Ok(contains(&args[0], point(&args[1])))
    });
    table.function("<@ elem_contained_by_range(anyelement, anyrange) bool", |args| {
        Ok(contains(&args[1], point(&args[0])))
    });
}

fn register_combinations(table: &mut Table) {
    type Combination = fn(Span, Span) -> Result<Span>;
    let combinations: [(&str, Combination); 4] =
        [("+", union), ("*", intersection), ("- range_minus", difference), ("range_merge", merged)];
    for (names, combine) in combinations {
        table
            .stable(format!("{names}(anyrange, anyrange) anyrange"), move |call, args| {
                Ok(from_span(combine(span(&args[0]), span(&args[1]))?, call.expr.ty))
            })
            .immutable();
    }
    table.aggregate("range_intersect_agg(anyrange) anyrange", gather(intersect_all));
}

fn intersect_all(call: &mut Call<'_>, ranges: &[Value], _: &[Value]) -> Result<Value> {
    let everything = Some((Cut::First, Cut::Last));
    let common = ranges.iter().map(span).try_fold(everything, intersection)?;
    Ok(from_span(common, call.expr.ty))
}

fn register_bounds(table: &mut Table) {
    type Property = fn(Bounds) -> bool;
    let properties: [(&str, Property); 4] = [
        ("lower_inc", |r| r.0.is_after() == Some(false)),
        ("upper_inc", |r| r.1.is_after() == Some(true)),
        ("lower_inf", |r| r.0 == Cut::First),
        ("upper_inf", |r| r.1 == Cut::Last),
    ];
    for (name, holds) in properties {
        table.function(format!("{name}(anyrange) bool"), move |args| {
            Ok(span(&args[0]).is_some_and(holds).into())
        });
    }
    table.function("isempty(anyrange) bool", |args| Ok(span(&args[0]).is_none().into()));
    table.function("lower(anyrange) anyelement", |args| {
        Ok(span(&args[0]).and_then(|range| range.0.value().cloned()).into())
    });
    table.function("upper(anyrange) anyelement", |args| {
        Ok(span(&args[0]).and_then(|range| range.1.value().cloned()).into())
    });
}
