//! Ranges.

use super::Table;
use crate::error::{Result, bail};
use crate::types::Value;
use crate::types::range::{Cut, RANGES, Span, from_span, new, span};

type Bounds = (Cut, Cut);

fn contains(outer: &Value, inner: Span) -> Value {
    inner.is_none_or(|inner| span(outer).is_some_and(|outer| outer.0 <= inner.0 && inner.1 <= outer.1)).into()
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
        (Some(a), Some(b)) => Ok(Some(if a.0 < b.0 { (a.0, a.1.min(b.0)) } else { (a.0.max(b.1), a.1) })),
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
    for (ty, element) in RANGES {
        let (range, element) = (ty.info().name, element.info().name);
        table
            .function(format!("{range}({element}, {element}, text = '[)') {range}"), move |args| {
                let flags = match args[2].non_null().map(Value::text) {
                    Some(flags @ ("[)" | "[]" | "(]" | "()")) => flags,
                    Some(_) => bail!(SYNTAX_ERROR, "invalid range bound flags"),
                    None => bail!(DATA_EXCEPTION, "range constructor flags argument must not be null"),
                };
                new(
                    Cut::lower(args[0].clone(), flags.starts_with('[')),
                    Cut::upper(args[1].clone(), flags.ends_with(']')),
                    ty,
                )
            })
            .lenient();
        for (names, test) in tests {
            table.function(format!("{names}({range}, {range}) bool"), move |args| {
                Ok(span(&args[0]).zip(span(&args[1])).is_some_and(|(a, b)| test(a, b)).into())
            });
        }
        for (names, combine) in combinations {
            table.function(format!("{names}({range}, {range}) {range}"), move |args| {
                Ok(from_span(combine(span(&args[0]), span(&args[1]))?, ty))
            });
        }
        for (name, holds) in properties {
            table.function(format!("{name}({range}) bool"), move |args| Ok(span(&args[0]).is_some_and(holds).into()));
        }
        table.function(format!("@> range_contains({range}, {range}) bool"), |args| {
            Ok(contains(&args[0], span(&args[1])))
        });
        table.function(format!("<@ range_contained_by({range}, {range}) bool"), |args| {
            Ok(contains(&args[1], span(&args[0])))
        });
        table.function(format!("@>({range}, {element}) bool"), |args| Ok(contains(&args[0], point(&args[1]))));
        table.function(format!("<@({element}, {range}) bool"), |args| Ok(contains(&args[1], point(&args[0]))));
        table.function(format!("isempty({range}) bool"), |args| Ok(span(&args[0]).is_none().into()));
        table.function(format!("lower({range}) {element}"), |args| {
            Ok(span(&args[0]).and_then(|range| range.0.value().cloned()).into())
        });
        table.function(format!("upper({range}) {element}"), |args| {
            Ok(span(&args[0]).and_then(|range| range.1.value().cloned()).into())
        });
        table.aggregate(
            format!("range_intersect_agg({range}) {range}"),
            super::aggregate::reduce(move |a, b| Ok(from_span(intersection(span(a), span(b))?, ty))),
        );
    }
}
