//! The OIDs and names that PostgreSQL gives the built-ins that Hyrax has.
//!
//! `scripts/catalog_facts.py` writes `facts.txt`. A line's first word says what it describes:
//!
//! ```text
//! keyword  WORD
//! type     OID ALIGNMENT STORAGE INPUT OUTPUT RECEIVE SEND
//! operator OID NAME LEFT RIGHT FUNCTION
//! function OID NAME RESULT PARAMETER...
//! ```

use std::collections::HashMap;
use std::sync::LazyLock;

use super::table::leak;
use super::{Body, Call, Table};
use crate::catalog::{Function, FunctionProperties, Volatility};
use crate::error::{Error, Result};
use crate::types::{Category, NO_TYPMOD, Oid, Type, Value};

/// The columns of `pg_type` that mean nothing to Hyrax, but which clients read.
pub struct TypeFacts {
    pub alignment: char,
    pub storage: char,
    /// Its functions of input, output, receiving and sending.
    pub formats: [u32; 4],
}

/// The words of each line of one kind.
fn lines(kind: &'static str) -> impl Iterator<Item = Vec<&'static str>> {
    include_str!("facts.txt")
        .lines()
        .filter_map(move |line| line.strip_prefix(kind))
        .map(|line| line.split_ascii_whitespace().collect())
}

fn number(word: &str) -> u32 {
    word.parse().expect("the file has a number here")
}

/// Leaves out a 0, which stands for the missing operand of a prefix operator.
fn types(words: &[&str]) -> Vec<Type> {
    words.iter().map(|word| Type::of(number(word))).filter(|ty| ty.0 != 0).collect()
}

/// PostgreSQL's keywords, reserved or not.
pub fn keywords() -> impl Iterator<Item = &'static str> {
    lines("keyword").map(|words| words[0])
}

/// The facts of a type that PostgreSQL has too.
pub fn of_type(ty: Type) -> Option<&'static TypeFacts> {
    static ALL: LazyLock<HashMap<u32, TypeFacts>> = LazyLock::new(|| {
        let letter = |word: &str| char::from(word.as_bytes()[0]);
        lines("type")
            .map(|words| {
                let facts = TypeFacts {
                    alignment: letter(words[1]),
                    storage: letter(words[2]),
                    formats: [3, 4, 5, 6].map(|place| number(words[place])),
                };
                (number(words[0]), facts)
            })
            .collect()
    });
    ALL.get(&ty.0)
}

/// Gives the entries their OIDs, and adds the functions that stand behind operators and the formats
/// of types.
pub fn apply(table: &mut Table) {
    let mut operators = number_operators(table);
    for words in lines("function") {
        let oid = Oid(number(words[0]));
        let name = words[1];
        let result = Type::of(number(words[2]));
        let parameters = types(&words[3..]);

        if let Some(function) = table.find_mut(name, &parameters) {
            function.oid = oid;
        } else if let Some((symbol, operands)) = operators.remove(&oid)
            && let Some(operator) = table.find_mut(symbol, &operands)
        {
            let Function { oid: operator_oid, volatility, is_strict, .. } = *operator;
            let inherited = inherited_properties(name, operator);
            let entry = table.new_entry(name.into(), result, call_of(operator_oid));
            let properties = entry.properties | inherited;
            table.insert(Function { oid, parameters, volatility, is_strict, properties, ..entry });
        } else if let Some(body) = format_body(name, &parameters, result) {
            let entry = table.new_entry(name.into(), result, body);
            let volatility = Volatility::Stable;
            table.insert(Function { oid, parameters, volatility, is_strict: true, ..entry });
        }
    }
}

/// Gives the operators their OIDs. Returns the name and the operand types of each, by the OID of
/// the function that stands behind it, as `int4pl` does behind `+`.
fn number_operators(table: &mut Table) -> HashMap<Oid, (&'static str, Vec<Type>)> {
    let mut by_function = HashMap::default();
    for words in lines("operator") {
        let operands = types(&words[2..4]);
        if let Some(operator) = table.find_mut(words[1], &operands) {
            operator.oid = Oid(number(words[0]));
            operator.implementation = Oid(number(words[4]));
            by_function.insert(operator.implementation, (words[1], operands));
        }
    }
    by_function
}

/// The properties of the function `name`, which stands behind `operator`.
fn inherited_properties(name: &str, operator: &Function) -> FunctionProperties {
    let mut properties =
        operator.properties & (FunctionProperties::FOLDS_CASE | FunctionProperties::TAKES_REGEX);
    if ["_lt", "_le", "_gt", "_ge"].iter().any(|ending| name.ends_with(ending)) {
        properties |= FunctionProperties::ORDERS_ARGUMENTS;
    }
    properties
}

/// A body that calls an operator.
fn call_of(operator: Oid) -> Body {
    Body::Scalar(leak(move |call: &mut Call<'_>, args: &[Value]| {
        super::call(super::with_oid(operator).expect("it is in the table"), call, args)
    }))
}

/// The body of a type's input, output, receive or send function, if this is one.
fn format_body(name: &str, parameters: &[Type], result: Type) -> Option<Body> {
    let body: fn(&mut Call<'_>, &[Value]) -> Result<Value> = match (*parameters.first()?, result) {
        (Type::INTERNAL, _) => {
            |_, _| Err(Error::unsupported("a call of a type's receive function"))
        }
        (Type::CSTRING, _) if name.ends_with("in") && result.category() != Category::Pseudo => {
            |call, args| {
                let typmod = args.get(2).map_or(NO_TYPMOD, |typmod| typmod.int() as i32);
                call.expr.ty.parse_with(args[0].text(), typmod, call.host)
            }
        }
        (Type::CSTRING, _) if name.ends_with("in") => {
            |_, _| Err(Error::unsupported("a call of a pseudo-type's input function"))
        }
        (_, Type::CSTRING) => {
            |call, args| call.type_of(0).to_text(&args[0], call.host).map(Value::from)
        }
        (_, Type::BYTEA) if name.ends_with("send") => |call, args| {
            let mut bytes = Vec::new();
            call.type_of(0).send(&args[0], call.host, &mut bytes)?;
            Ok(bytes.into())
        },
        _ => return None,
    };
    Some(Body::Scalar(leak(body)))
}
