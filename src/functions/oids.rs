//! The OIDs of the built-ins that PostgreSQL lacks, or has only in an extension. The others are in
//! `facts.txt`.
//!
//! Stored definitions name a built-in by its OID, so `oids.txt` only grows: no line is ever changed
//! or taken out. Each has the OID, that of the extension or schema that the built-in belongs to or
//! else 0, the name, and the parameter types. PostgreSQL's own objects have no OIDs from 6,400 to
//! 9,999.

use super::Table;
use crate::catalog::Function;
use crate::types::Oid;

const LIST: &str = include_str!("oids.txt");

/// What follows the OID in its line.
fn signature(function: &Function) -> String {
    let mut text = format!("{} {}", function.object.unwrap_or_default(), function.name);
    for parameter in &function.parameters {
        text += &format!(" {}", parameter.0);
    }
    text
}

/// The OID and the signature of each line.
fn lines() -> impl Iterator<Item = (Oid, &'static str)> {
    LIST.lines().map(|line| {
        let (oid, signature) = line.split_once(' ').expect("a line has a signature");
        (Oid(oid.parse().expect("a line starts with an OID")), signature)
    })
}

/// Gives an OID to each entry that has none yet.
pub fn apply(table: &mut Table) {
    let listed: foldhash::HashMap<&str, Oid> =
        lines().map(|(oid, signature)| (signature, oid)).collect();
    let mut last = listed.values().map(|oid| oid.0).max().unwrap_or_default();
    let mut missing = String::new();
    for function in table.by_name.values_mut().flatten().filter(|function| function.oid == Oid(0)) {
        let signature = signature(function);
        match listed.get(signature.as_str()) {
            Some(&oid) => function.oid = oid,
            None => {
                last += 1;
                missing += &format!("{last} {signature}\n");
            }
        }
    }
    assert!(missing.is_empty(), "src/functions/oids.txt needs these lines:\n{missing}");
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::functions::{all, with_oid};

    #[test]
    fn no_two_built_ins_share_an_oid() {
        for function in all() {
            assert!(
                std::ptr::eq(function, with_oid(function.oid).unwrap()),
                "{}",
                signature(function)
            );
        }
    }

    #[test]
    fn each_listed_oid_still_names_its_built_in() {
        for (oid, listed) in lines() {
            assert_eq!(with_oid(oid).map(signature).as_deref(), Some(listed));
        }
    }

    #[test]
    fn the_lines_of_release_1_are_unchanged() {
        let released: Vec<&str> = LIST.lines().take(250).collect();
        assert_eq!(crc32fast::hash(released.join("\n").as_bytes()), 0x928b_dbd0);
    }
}
