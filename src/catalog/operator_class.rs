//! PostgreSQL's operator classes and families, for the types that Hyrax has.
//!
//! They are names for clients to see and for definitions to print: an index always orders by
//! [`crate::types::Value`]. `scripts/catalog_facts.py` writes `operator_classes.txt`.

use std::sync::LazyLock;

use super::INDEX_METHODS;
use crate::types::Type;

/// A row of `pg_opclass`.
pub struct OperatorClass {
    pub oid: u32,
    pub method: u32,
    pub name: &'static str,
    pub ty: Type,
    pub family: u32,
    pub is_default: bool,
}

/// The words of each line of one kind.
fn lines(kind: &'static str) -> impl Iterator<Item = Vec<&'static str>> {
    include_str!("operator_classes.txt")
        .lines()
        .filter_map(move |line| line.strip_prefix(kind))
        .map(|line| line.split_ascii_whitespace().collect())
}

fn number(word: &str) -> u32 {
    word.parse().expect("the file has a number here")
}

pub fn classes() -> &'static [OperatorClass] {
    static ALL: LazyLock<Vec<OperatorClass>> = LazyLock::new(|| {
        lines("class")
            .map(|words| OperatorClass {
                oid: number(words[0]),
                method: number(words[1]),
                name: words[2],
                ty: Type::of(number(words[3])),
                family: number(words[4]),
                is_default: words[5] == "t",
            })
            .collect()
    });
    &ALL
}

pub fn classes_of(method: &str) -> impl Iterator<Item = &'static OperatorClass> {
    let method = INDEX_METHODS.iter().find(|(_, name)| *name == method).map(|(oid, _)| *oid);
    classes().iter().filter(move |class| Some(class.method) == method)
}

/// The class that an index of this method uses for a key that names none.
pub fn default_class(method: &str, ty: Type) -> Option<&'static OperatorClass> {
    let ty = match ty.info().ty {
        Type::VARCHAR | Type::CITEXT => Type::TEXT,
        Type::CIDR => Type::INET,
        _ if ty.subtype().is_some() => Type::ANYRANGE,
        ty => ty,
    };
    classes_of(method).find(|class| class.is_default && class.ty == ty)
}

/// Each family's OID, that of its method, and its name.
pub fn families() -> impl Iterator<Item = (u32, u32, &'static str)> {
    lines("family").map(|words| (number(words[0]), number(words[1]), words[2]))
}
