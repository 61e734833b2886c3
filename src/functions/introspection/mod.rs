//! Functions that tell about the catalog, which `psql`, drivers and other tools call.
//!
//! They read the catalog as the calling statement sees it. For an object that is not there, most
//! give null and no error, as PostgreSQL's do.
//!
//! - `names` finds objects by name, and tells their names and comments.
//! - `definitions` gives the SQL that defines an object.
//! - `relations` tells about partitions and about which views can be written to.
//! - `privileges` tells who may do what, and `sizes` how large things are.
//! - `lists` has the sets of settings, extensions, keywords and options.
//! - `information_schema` has the helpers that live in that schema.

mod definitions;
mod information_schema;
mod lists;
mod names;
mod privileges;
mod relations;
mod sizes;

use std::sync::Arc;

use super::{Call, Rows, Table, rows};
use crate::catalog::{Catalog, INFORMATION_SCHEMA, Relation};
use crate::error::{Error, Result};
use crate::types::{Field, Record, Value};

pub fn register(table: &mut Table) {
    names::register(table);
    relations::register(table);
    definitions::register(table);
    privileges::register(table);
    sizes::register(table);
    lists::register(table);
    table.register_in(INFORMATION_SCHEMA, information_schema::register);

    table
        .function("plpgsql_call_handler() internal", |_| {
            Err(Error::unsupported("a direct call of a language's handler"))
        })
        .volatile();
    table.function("pg_tablespace_location(oid) text", |_| Ok("".into()));
}

fn catalog<'a>(call: &'a Call<'_>) -> &'a Catalog {
    call.host.search_path().catalog
}

fn relation<'a>(call: &'a Call<'_>, oid: &Value) -> Option<&'a Arc<Relation>> {
    catalog(call).find_relation(oid.oid())
}

/// The rows of a function whose signature lists its columns.
fn records(call: &Call<'_>, all: impl Iterator<Item = Vec<Value>>) -> Result<Rows> {
    let fields: Arc<[Field]> =
        call.expr.callee().iter().flat_map(|callee| callee.columns.clone()).collect();
    rows(all.map(|values| Record { fields: fields.clone(), values }.into()).collect::<Vec<Value>>())
}
