//! Ranges.

use super::{Call, Table};
use crate::catalog::FunctionProperties;
use crate::error::{Result, bail};
use crate::types::Value;
use crate::types::range::{Cut, RANGES, Span, from_span, new, span};

type Bounds = (Cut, Cut);

fn contains(outer: &Value, inner: Span) -> Value {
    inner
        .is_none_or(|inner| {
            span(outer).is_some_and(|outer| outer.0 <= inner.0 && inner.1 <= outer.1)
        })
        .into()
}

fn point(value: &Value) -> Span {
    Some((Cut::lower(value.clone(), true), Cut::upper(value.clone(), true)))
}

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
    type Test = fn(Bounds, Bounds) -> bool;
    type Combination = fn(Span, Span) -> Result<Span>;
    type Property = fn(Bounds) -> bool;
    let tests: [(&str, Test); 6] = [
        ("&&", |a, b| a.0 < b.1 && b.0 < a.1),
        ("<<", |a, b| a.1 <= b.0),
        (">>", |a, b| b.1 <= a.0),
        ("&<", |a, b| a.1 <= b.1),
        ("&>", |a, b| a.0 >= b.0),
        ("-|- range_adjacent", |a, b| a.1 == b.0 || b.1 == a.0),
    ];
    let combinations: [(&str, Combination); 4] =
        [("+", union), ("*", intersection), ("- range_minus", difference), ("range_merge", merged)];
    let properties: [(&str, Property); 4] = [
        ("lower_inc", |r| r.0.is_after() == Some(false)),
        ("upper_inc", |r| r.1.is_after() == Some(true)),
        ("lower_inf", |r| r.0 == Cut::First),
        ("upper_inf", |r| r.1 == Cut::Last),
    ];
    let construct = |call: &mut Call<'_>, args: &[Value]| {
        let flags = match args[2].non_null().map(Value::text) {
            Some(flags @ ("[)" | "[]" | "(]" | "()")) => flags,
            Some(_) => bail!(SYNTAX_ERROR, "invalid range bound flags"),
            None => bail!(DATA_EXCEPTION, "range constructor flags argument must not be null"),
        };
        new(
            Cut::lower(args[0].clone(), flags.starts_with('[')),
            Cut::upper(args[1].clone(), flags.ends_with(']')),
            call.expr.ty,
        )
    };
    let builtin = RANGES.iter().map(|(range, element)| {
        format!("{0}({1}, {1}, text = '[)') {0}", range.info().name, element.info().name)
    });
    // The binder gives a call of the last one the type of the defined range that it names.
    for signature in builtin.chain(["range_constructor(any, any, text = '[)') any".to_owned()]) {
        table.stable(signature, construct).immutable().called_on_null();
    }
    for (names, test) in tests {
        table.function(format!("{names}(anyrange, anyrange) bool"), move |args| {
            Ok(span(&args[0]).zip(span(&args[1])).is_some_and(|(a, b)| test(a, b)).into())
        });
    }
    for (names, combine) in combinations {
        table
            .stable(format!("{names}(anyrange, anyrange) anyrange"), move |call, args| {
                Ok(from_span(combine(span(&args[0]), span(&args[1]))?, call.expr.ty))
            })
            .immutable();
    }
    for (name, holds) in properties {
        table.function(format!("{name}(anyrange) bool"), move |args| {
            Ok(span(&args[0]).is_some_and(holds).into())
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
    table.function("isempty(anyrange) bool", |args| Ok(span(&args[0]).is_none().into()));
    table.function("lower(anyrange) anyelement", |args| {
        Ok(span(&args[0]).and_then(|range| range.0.value().cloned()).into())
    });
    table.function("upper(anyrange) anyelement", |args| {
        Ok(span(&args[0]).and_then(|range| range.1.value().cloned()).into())
    });
    table.aggregate(
        "range_intersect_agg(anyrange) anyrange",
        super::aggregate::gather(|call, ranges, _| {
            Ok(from_span(
                ranges.iter().map(span).try_fold(Some((Cut::First, Cut::Last)), intersection)?,
                call.expr.ty,
            ))
        }),
    );

    table.declare("range_constructor", FunctionProperties::RANGE_CONSTRUCTOR);
}
