//! Reads the signatures with which built-ins are registered.
//!
//! A signature is `names(parameter, ...) result`, where
//! - `names` are separated by spaces, and an operator is a name like any other;
//! - a parameter is `[variadic] [name] type [= default]`;
//! - a result is a type, or `{name type, ...}` for a record.
//!
//! Signatures are part of the source, so a bad one panics when the table is built.

use crate::catalog::Name;
use crate::types::{Field, Type};

/// The parts of a signature.
pub struct Signature {
    pub names: Vec<Name>,
    pub parameters: Vec<Type>,
    /// Empty for a parameter that has no name.
    pub parameter_names: Vec<Name>,
    /// Those of the last parameters.
    pub defaults: Vec<String>,
    pub is_variadic: bool,
    pub result: Type,
    pub columns: Vec<Field>,
}

pub fn parse(text: &str) -> Signature {
    let (names, rest) = text.split_once('(').expect("a signature has parameters");
    let (parameters, result) = rest.rsplit_once(") ").expect("a signature has a result");
    let columns = result_columns(result);
    let mut signature = Signature {
        names: names.split(' ').map(Name::new).collect(),
        parameters: Vec::new(),
        parameter_names: Vec::new(),
        defaults: Vec::new(),
        is_variadic: parameters.contains("variadic "),
        result: match &columns[..] {
            [] => type_named(result),
            [only] => only.ty,
            _ => Type::RECORD,
        },
        columns,
    };
    for parameter in parameters.split(", ").filter(|parameter| !parameter.is_empty()) {
        signature.add_parameter(parameter);
    }
    signature
}

impl Signature {
    fn add_parameter(&mut self, text: &str) {
        let mut declaration = text.trim_start_matches("variadic ");
        if let Some((head, default)) = declaration.split_once(" = ") {
            declaration = head;
            self.defaults.push(default.trim_matches('\'').to_owned());
        }
        let (name, ty) = declaration.split_once(' ').unwrap_or(("", declaration));
        self.parameters.push(type_named(ty));
        self.parameter_names.push(name.into());
    }
}

/// The columns of a result that is written in braces. Any other has none.
fn result_columns(result: &str) -> Vec<Field> {
    let Some(fields) = result.strip_prefix('{') else { return Vec::new() };
    fields
        .trim_end_matches('}')
        .split(", ")
        .filter_map(|field| field.split_once(' '))
        .map(|(name, ty)| Field::new(name, type_named(ty)))
        .collect()
}

fn type_named(name: &str) -> Type {
    let ty = match name.strip_suffix("[]") {
        Some(element) => Type::builtin(element).and_then(|element| element.array()),
        None => Type::builtin(name),
    };
    ty.unwrap_or_else(|| panic!("a signature names the unknown type {name:?}"))
}
