//! Which words can be names, and how to write a name that cannot stand bare.

use std::borrow::Cow;

use crate::types::truncate_name;

/// What a word may name without quotes. These are the four classes of keyword in PostgreSQL's
/// manual.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reservation {
    /// An unreserved keyword, or no keyword at all.
    Free,
    /// May name a column or a table, but not a function or a type.
    ColumnName,
    /// May name a function or a type, but not a column or a table.
    FunctionName,
    Reserved,
}

/// The class of a word in lower case.
#[rustfmt::skip]
pub fn reservation(word: &str) -> Reservation {
    match word {
        "all" | "analyse" | "analyze" | "and" | "any" | "array" | "as" | "asc" | "asymmetric"
        | "both" | "case" | "cast" | "check" | "collate" | "column" | "constraint" | "create"
        | "current_catalog" | "current_date" | "current_role" | "current_time"
        | "current_timestamp" | "current_user" | "default" | "deferrable" | "desc" | "distinct"
        | "do" | "else" | "end" | "except" | "false" | "fetch" | "for" | "foreign" | "from"
        | "grant" | "group" | "having" | "in" | "initially" | "intersect" | "into" | "lateral"
        | "leading" | "limit" | "localtime" | "localtimestamp" | "not" | "null" | "offset" | "on"
        | "only" | "or" | "order" | "placing" | "primary" | "references" | "returning" | "select"
        | "session_user" | "some" | "symmetric" | "table" | "then" | "to" | "trailing" | "true"
        | "union" | "unique" | "user" | "using" | "variadic" | "when" | "where" | "window"
        | "with"
            => Reservation::Reserved,

        "authorization" | "binary" | "collation" | "concurrently" | "cross" | "current_schema"
        | "freeze" | "full" | "ilike" | "inner" | "is" | "isnull" | "join" | "left" | "like"
        | "natural" | "notnull" | "outer" | "overlaps" | "right" | "similar" | "tablesample"
        | "verbose"
            => Reservation::FunctionName,

        "between" | "bigint" | "bit" | "boolean" | "char" | "character" | "coalesce" | "dec"
        | "decimal" | "exists" | "extract" | "float" | "greatest" | "grouping" | "inout" | "int"
        | "integer" | "interval" | "least" | "national" | "nchar" | "none" | "normalize"
        | "nullif" | "numeric" | "out" | "overlay" | "position" | "precision" | "real" | "row"
        | "setof" | "smallint" | "substring" | "time" | "timestamp" | "treat" | "trim" | "values"
        | "varchar" | "xmlattributes" | "xmlconcat" | "xmlelement" | "xmlexists" | "xmlforest"
        | "xmlnamespaces" | "xmlparse" | "xmlpi" | "xmlroot" | "xmlserialize" | "xmltable"
            => Reservation::ColumnName,

        _ => Reservation::Free,
    }
}

/// Whether a select item needs AS before this word to take it as its label.
#[rustfmt::skip]
pub fn needs_as(word: &str) -> bool {
    matches!(word,
        "array" | "as" | "char" | "character" | "create" | "day" | "except" | "fetch" | "filter"
        | "for" | "from" | "grant" | "group" | "having" | "hour" | "intersect" | "into" | "isnull"
        | "limit" | "minute" | "month" | "notnull" | "offset" | "on" | "order" | "over"
        | "overlaps" | "precision" | "returning" | "second" | "to" | "union" | "varying" | "where"
        | "window" | "with" | "within" | "without" | "year")
}

/// Writes a name so that it reads back as the same name, with quotes only if it needs them.
pub fn quote_identifier(name: &str) -> Cow<'_, str> {
    let is_plain = name.starts_with(|c: char| c.is_ascii_lowercase() || c == '_')
        && name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_');
    if is_plain && reservation(name) == Reservation::Free {
        return name.into();
    }
    format!("\"{}\"", name.replace('"', "\"\"")).into()
}

/// Writes a string so that it reads back the same, whatever `standard_conforming_strings` is.
pub fn quote_literal(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    format!("{prefix}'{}'", text.replace('\'', "''").replace('\\', "\\\\"))
}

/// Reads names written as in SQL with `separator` between them, such as a search path. `None` if
/// malformed.
pub fn split_identifiers(text: &str, separator: char) -> Option<Vec<String>> {
    let mut names = Vec::new();
    let mut rest = text.trim_start();
    while !rest.is_empty() {
        let mut name = String::new();
        if rest.starts_with('"') {
            while let Some(quoted) = rest.strip_prefix('"') {
                let (part, after) = quoted.split_once('"')?;
                name.push_str(part);
                if after.starts_with('"') {
                    name.push('"');
                }
                rest = after;
            }
        } else {
            let end =
                rest.find(|c: char| c == separator || c.is_whitespace()).unwrap_or(rest.len());
            if end == 0 {
                return None;
            }
            name = rest[..end].to_ascii_lowercase();
            rest = &rest[end..];
        }
        names.push(truncate_name(&name).to_owned());
        rest = rest.trim_start();
        if !rest.is_empty() {
            rest = rest.strip_prefix(separator)?.trim_start();
            if rest.is_empty() {
                return None;
            }
        }
    }
    Some(names)
}
