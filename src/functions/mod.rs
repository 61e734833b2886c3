//! The built-in functions, operators and casts, which all live in one table.
//!
//! # Declaring
//!
//! Built-ins come in families, such as strings or ranges. Each has a file or a folder with a
//! `register` function. An entry is a signature, written much as in SQL, and a body:
//!
//! ```text
//! table.function("reverse(text) text", |args| ...);
//! table.function("|| textcat(text, text) text", |args| ...);
//! table.stable("set_config(text, text, bool) text", set_config).called_on_null().volatile();
//! ```
//!
//! An operator is a function with a symbol for a name, so the second line makes two entries with
//! one body. An entry is strict unless it says otherwise, so most bodies never see a null. The
//! binder has cast each argument to its parameter's type, so a body takes `args[0].text()` without
//! a check.
//!
//! What the planner or a follower may assume of a built-in is declared with it, as its
//! [`crate::catalog::FunctionProperties`].
//!
//! Stored views and defaults name a built-in by its OID, so that must never change. `facts.txt` has
//! the OIDs of those that PostgreSQL has too, and `oids.txt` those of the others. If a new entry is
//! in neither, building the table panics and prints the line to add.
//!
//! # Finding
//!
//! The table is built on first use and never changes. Its entries are [`Function`]s: plain data,
//! which the catalog and the planner read through [`builtins`]. [`named`] gives the overloads of a
//! name in the order of their registration, and the binder chooses among them by the arguments'
//! types. [`cast`] finds a cast by its two types.
//!
//! # Calling
//!
//! The bodies stay here, and an entry holds the index of its body. The executor uses [`call()`],
//! [`call_set`] or [`start_aggregate`], as the entry's kind says. A body that needs more than its
//! arguments gets a [`Call`], with the actual types of the call and the session as a [`Host`]. A
//! user's routine has an entry too, but no body: the same three functions hand it to the host.
//!
//! # Files
//!
//! - `table` and `signature` register, `facts` and `oids` give the OIDs, and `call`, `host` and
//!   `routine` call.
//! - `extensions` has the families that CREATE EXTENSION makes visible.
//! - Each of the others is a family, or code that several share.

mod aggregate;
pub mod array;
mod bits;
mod bytes;
mod call;
mod compare;
mod date_arithmetic;
mod date_fields;
mod enumeration;
mod extensions;
pub mod facts;
mod float;
mod format;
mod formatting;
mod host;
mod integer;
mod introspection;
pub mod json;
mod locking;
mod network;
mod numeric;
mod numeric_powers;
mod oids;
mod pattern;
mod range;
mod regex;
mod regex_syntax;
mod routine;
mod sequence;
mod server;
mod session;
mod signature;
mod statistics;
mod string;
mod table;
mod unicode;
mod uuid;
mod window;

use std::sync::LazyLock;

use call::Body;
pub use call::{Accumulator, Call, Rows, call, call_set, start_aggregate, window_function};
pub use host::{
    AdminHost, DumpRequest, Host, RoutineHost, SequenceHost, SequenceRequest, SessionHost,
};
pub use pattern::like_prefix;
pub use routine::Fold;
use table::Table;
pub use window::WindowFunction;

use crate::catalog::{Builtins, Function};
use crate::error::Result;
use crate::types::{Oid, Type, Value};

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let mut table = Table::default();
    let families = [
        compare::register,
        integer::register,
        float::register,
        numeric::register,
        string::register,
        pattern::register,
        date_arithmetic::register,
        date_fields::register,
        array::register,
        aggregate::register,
        window::register,
        session::register,
        sequence::register,
        server::register,
        bytes::register,
        bits::register,
        json::register,
        network::register,
        range::register,
        formatting::register,
        unicode::register,
        format::register,
        numeric_powers::register,
        regex::register,
        statistics::register,
        locking::register,
        enumeration::register,
        extensions::register,
        introspection::register,
        // These two give OIDs to all that came before.
        facts::apply,
        oids::apply,
    ];
    for register in families {
        table.family_start = table.bodies.len();
        register(&mut table);
    }
    table
});

/// The entries of all built-ins, as [`crate::catalog::Catalog::builtin`] takes them.
pub fn builtins() -> &'static dyn Builtins {
    struct Registered;

    impl Builtins for Registered {
        fn named(&self, name: &str) -> &'static [Function] {
            named(name)
        }

        fn with_oid(&self, oid: Oid) -> Option<&'static Function> {
            with_oid(oid)
        }
    }

    &Registered
}

/// The overloads of a function or an operator.
pub fn named(name: &str) -> &'static [Function] {
    TABLE.by_name.get(name).map_or(&[], Vec::as_slice)
}

/// All entries, in no particular order.
pub fn all() -> impl Iterator<Item = &'static Function> {
    TABLE.by_name.values().flatten()
}

/// The function or operator that has this OID.
pub fn with_oid(oid: Oid) -> Option<&'static Function> {
    static BY_OID: LazyLock<foldhash::HashMap<Oid, &Function>> =
        LazyLock::new(|| all().map(|function| (function.oid, function)).collect());
    BY_OID.get(&oid).copied()
}

/// All casts, each with its source, its target, its function and where it may be applied.
pub fn casts() -> impl Iterator<Item = (Type, Type, &'static Function, Coercion)> {
    TABLE.casts.keys().filter_map(|&(from, to)| {
        cast(from, to).map(|(function, context)| (from, to, function, context))
    })
}

/// The function that casts between two types, and where it may be applied.
pub fn cast(from: Type, to: Type) -> Option<(&'static Function, Coercion)> {
    let cast = TABLE.casts.get(&(from, to))?;
    Some((&named(cast.name)[cast.overload], cast.context))
}

/// Where a cast may be applied. Each allows those before it too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coercion {
    Implicit,
    Assignment,
    Explicit,
}

/// The result of a set-returning function that cannot fail once it has begun.
fn rows(values: impl IntoIterator<Item = Value, IntoIter: Send + 'static>) -> Result<Rows> {
    Ok(Box::new(values.into_iter().map(Ok)))
}
