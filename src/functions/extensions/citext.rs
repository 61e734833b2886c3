//! The extension `citext`: text that is compared without regard to case.
//!
//! Its values already order that way, so comparisons need no code. The functions that match
//! patterns have those of `text` do the work.

use crate::catalog::{Comparison, FunctionProperties};
use crate::error::Result;
use crate::functions::Coercion::{Assignment, Implicit};
use crate::functions::aggregate::reduce;
use crate::functions::{self, Call, Table};
use crate::types::text::of_type;
use crate::types::{Type, Value};

pub fn register(table: &mut Table) {
    register_ordering(table);
    register_casts(table);
    register_matching(table);
}

fn register_ordering(table: &mut Table) {
    for (name, comparison) in Comparison::ALL {
        table.comparison(format!("{name}(citext, citext) bool"), comparison);
    }
    table.aggregate("min(citext) citext", reduce(|least, next| Ok(next.min(least).clone())));
    table.aggregate("max(citext) citext", reduce(|greatest, next| Ok(greatest.max(next).clone())));

    table.declare("= <>", FunctionProperties::ENCODING_PROOF);
    table.declare("min", FunctionProperties::MIN | FunctionProperties::ORDERS_ARGUMENTS);
    table.declare("max", FunctionProperties::MAX | FunctionProperties::ORDERS_ARGUMENTS);
}

fn register_casts(table: &mut Table) {
    let others = [(Type::TEXT, Implicit), (Type::VARCHAR, Implicit), (Type::BPCHAR, Assignment)];
    for (other, context) in others {
        table.cast(Type::CITEXT, other, context, move |value| Ok(of_type(value.text(), other)));
        table.cast(other, Type::CITEXT, Assignment, move |value| {
            let text = value.text();
            let unpadded = if other == Type::BPCHAR { text.trim_end_matches(' ') } else { text };
            Ok(of_type(unpadded, Type::CITEXT))
        });
    }
}

fn register_matching(table: &mut Table) {
    let operators = [("~~ ~~*", "~~*"), ("!~~ !~~*", "!~~*"), ("~ ~*", "~*"), ("!~ !~*", "!~*")];
    for pattern in ["citext", "text"] {
        for (names, target) in operators {
            delegate(table, &format!("{names}(citext, {pattern}) bool"), target, |_| {});
        }
    }
    let ignore_case: Adapt = |args| args.push("i".into());
    delegate(table, "regexp_match(citext, citext) text[]", "regexp_match", ignore_case);
    delegate(table, "regexp_replace(citext, citext, text) text", "regexp_replace", ignore_case);
    delegate(table, "strpos(citext, citext) int4", "strpos", |args| {
        for arg in args {
            *arg = arg.text().to_lowercase().into();
        }
    });
    // With the flag `q` the pattern is plain text. The replacement has to be escaped.
    delegate(table, "replace(citext, citext, citext) text", "regexp_replace", |args| {
        args[2] = args[2].text().replace('\\', "\\\\").into();
        args.push("giq".into());
    });

    table.declare("~~", FunctionProperties::LIKE);
    table.declare("!~~", FunctionProperties::NOT_LIKE);
    table.declare("~~* !~~*", FunctionProperties::FOLDS_CASE);
    table.declare("~ !~ ~* !~*", FunctionProperties::TAKES_REGEX);
    table.declare(
        "regexp_match regexp_replace",
        FunctionProperties::TAKES_REGEX | FunctionProperties::EXTRACTS_MATCH,
    );
}

/// Turns a call's arguments into those of the function that does the work.
type Adapt = fn(&mut Vec<Value>);

/// Registers a function whose work is done by the function `target` of `text`.
fn delegate(table: &mut Table, signature: &str, target: &'static str, adapt: Adapt) {
    table
        .stable(signature, move |call, args| {
            let mut args = args.to_vec();
            adapt(&mut args);
            call_for_text(call, target, &args)
        })
        .immutable();
}

/// Calls the overload that takes `int4` for the integers in `args` and `text` for all else.
fn call_for_text(call: &mut Call<'_>, name: &str, args: &[Value]) -> Result<Value> {
    let type_of = |arg: &Value| if let Value::Int(_) = arg { Type::INT4 } else { Type::TEXT };
    let overload = functions::named(name)
        .iter()
        .find(|function| function.parameters.iter().copied().eq(args.iter().map(type_of)))
        .expect("it has a form for text");
    functions::call(overload, call, args)
}
