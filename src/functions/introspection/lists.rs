//! Functions that list settings, extensions, keywords and options.

use super::records;
use crate::catalog::EXTENSIONS;
use crate::error::Result;
use crate::functions::{Call, Rows, Table, facts};
use crate::sql::{Reservation, needs_as, reservation};
use crate::types::Value;

pub fn register(table: &mut Table) {
    table.set(
        "pg_options_to_table(options_array text[]) {option_name text, option_value text}",
        options,
    );
    table.set(
        "pg_available_extensions() {name name, default_version text, comment text}",
        extensions,
    );
    table.set(
        "pg_get_keywords() {word text, catcode char, barelabel bool, catdesc text, baredesc text}",
        keywords,
    );

    let settings = "pg_show_all_settings() {name text, setting text, unit text, category text, \
                    short_desc text, extra_desc text, context text, vartype text, source text, \
                    min_val text, max_val text, enumvals text[], boot_val text, reset_val text, \
                    sourcefile text, sourceline int4, pending_restart bool}";
    table.set(settings, |call, _| {
        call.host.admin().system_rows("pg_settings").and_then(|all| records(call, all.into_iter()))
    });
}

/// Splits each `name=value` in an array.
fn options(call: &mut Call<'_>, args: &[Value]) -> Result<Rows> {
    let split = |item: &Value| match item.text().split_once('=') {
        Some((name, value)) => vec![name.into(), value.into()],
        None => vec![item.clone(), Value::Null],
    };
    records(call, args[0].array().items.iter().filter_map(Value::non_null).map(split))
}

fn extensions(call: &mut Call<'_>, _: &[Value]) -> Result<Rows> {
    let rows = EXTENSIONS.iter().map(|extension| {
        vec![extension.name.into(), extension.version.into(), extension.description.into()]
    });
    records(call, rows)
}

fn keywords(call: &mut Call<'_>, _: &[Value]) -> Result<Rows> {
    records(call, facts::keywords().map(keyword_row))
}

fn keyword_row(word: &str) -> Vec<Value> {
    let (code, category) = match reservation(word) {
        Reservation::Free => ('U', "unreserved"),
        Reservation::ColumnName => ('C', "unreserved (cannot be function or type name)"),
        Reservation::FunctionName => ('T', "reserved (can be function or type name)"),
        Reservation::Reserved => ('R', "reserved"),
    };
    let is_bare = !needs_as(word);
    let label = if is_bare { "can be bare label" } else { "requires AS" };
    vec![word.into(), code.into(), is_bare.into(), category.into(), label.into()]
}
