//! The one table of built-in functions, operators and casts.
//!
//! Each family has a file with a `register` function. An entry is a signature, written much as in
//! SQL, and a body:
//!
//! ```text
//! table.function("repeat(text, int4) text", |args| ...);
//! table.function("|| textcat(text, text) text", |args| ...);
//! ```
//!
//! An entry is strict and immutable unless it says otherwise, so most bodies never see a null.
//!
//! What the planner or a follower may assume of it is declared as its
//! [`crate::catalog::FunctionProperties`].
//!
//! The entries are [`Function`]s, which the catalog and the planner read. The bodies stay here, and
//! [`call()`] finds one by the index in its entry. A body reaches the session through [`Host`].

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
mod routine;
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

pub fn all() -> impl Iterator<Item = &'static Function> {
    TABLE.by_name.values().flatten()
}

pub fn with_oid(oid: Oid) -> Option<&'static Function> {
    static BY_OID: LazyLock<foldhash::HashMap<Oid, &Function>> =
        LazyLock::new(|| all().map(|function| (function.oid, function)).collect());
    BY_OID.get(&oid).copied()
}

/// Each with its two types, and where it may be applied.
pub fn casts() -> impl Iterator<Item = (Type, Type, &'static Function, Coercion)> {
    TABLE.casts.keys().filter_map(|&(from, to)| {
        cast(from, to).map(|(function, context)| (from, to, function, context))
    })
}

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

fn rows(values: impl IntoIterator<Item = Value, IntoIter: Send + 'static>) -> Result<Rows> {
    Ok(Box::new(values.into_iter().map(Ok)))
}
