//! The functions of the extensions that CREATE EXTENSION can install, a file to each.
//!
//! They are always in the table. Each entry carries the OID of its extension, and the binder finds
//! it only in a database where that is installed. A new extension needs a file here, a line in
//! [`register`], and its name and version in [`crate::catalog::EXTENSIONS`].

mod citext;
mod hstore;
mod pgcrypto;
mod uuid_ossp;

use super::Table;
use crate::catalog::{CITEXT, HSTORE, PGCRYPTO, UUID_OSSP};

pub fn register(table: &mut Table) {
    table.register_in(UUID_OSSP, uuid_ossp::register);
    table.register_in(PGCRYPTO, pgcrypto::register);
    table.register_in(CITEXT, citext::register);
    table.register_in(HSTORE, hstore::register);
}
