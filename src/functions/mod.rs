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

mod aggregate;
pub mod array;
mod bits;
mod bytes;
mod callee;
mod compare;
mod date_arithmetic;
mod date_fields;
mod enumeration;
mod extensions;
pub mod facts;
mod float;
mod format;
mod formatting;
mod hstore;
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
mod session;
mod statistics;
mod string;
mod table;
mod unicode;
mod window;

use std::cmp::Ordering;
use std::net::SocketAddr;
use std::sync::LazyLock;

pub use callee::{Callee, Fold, Shape, Signature};
pub use pattern::like_prefix;
use table::Table;
pub use window::WindowFunction;

use crate::catalog::{Catalog, Expr, INFORMATION_SCHEMA, Name, Object, PG_CATALOG, SearchPath};
use crate::error::{Error, Result};
use crate::settings::Settings;
pub use crate::sql::ast::Volatility;
use crate::txn::Transaction;
use crate::types::{Env, Field, Oid, Type, Value};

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
    families.into_iter().for_each(|register| register(&mut table));
    table
});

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
    let &(name, position, context) = TABLE.casts.get(&(from, to))?;
    Some((&named(name)[position], context))
}

/// Where a cast may be applied. Each allows those before it too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coercion {
    Implicit,
    Assignment,
    Explicit,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    pub const ALL: [(&str, Self); 6] = [
        ("=", Self::Equal),
        ("<>", Self::NotEqual),
        ("<", Self::Less),
        ("<=", Self::LessOrEqual),
        (">", Self::Greater),
        (">=", Self::GreaterOrEqual),
    ];

    #[inline]
    pub fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::LessOrEqual => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::GreaterOrEqual => order.is_ge(),
        }
    }

    /// The same test with the sides swapped.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            symmetric => symmetric,
        }
    }
}

pub struct Function {
    /// Never changes, since stored definitions name a built-in by it.
    pub oid: Oid,
    /// Of an operator: the function that does the same.
    pub implementation: Oid,
    pub name: Name,
    /// The routine that it stands in for, or the extension or the schema that it belongs to.
    pub object: Option<Oid>,
    pub parameters: Vec<Type>,
    /// Empty where a parameter has no name.
    pub parameter_names: Vec<Name>,
    /// Those of the last parameters.
    pub defaults: Vec<DefaultValue>,
    /// Whether the last parameter repeats. Unless it is `any`, it is an array that gathers the
    /// arguments.
    pub is_variadic: bool,
    pub result: Type,
    /// The fields of a result that is a record.
    pub columns: Vec<Field>,
    pub volatility: Volatility,
    /// A null argument makes the result null, or for an aggregate makes the row count for nothing.
    pub is_strict: bool,
    pub body: Body,
}

pub enum DefaultValue {
    Text(String),
    Bound(Expr),
}

pub type Rows = Box<dyn Iterator<Item = Result<Value>> + Send>;
type Hosted<T> = Box<dyn Fn(&mut Call<'_>, &[Value]) -> Result<T> + Send + Sync>;

type Binary = Box<dyn Fn(&Value, &Value) -> Result<Value> + Send + Sync>;

pub enum Body {
    Scalar(Hosted<Value>),
    /// Pure, with two arguments that it reads in place.
    Binary(Binary),
    /// Compares by the order of [`Value`], so an index or a hash table can stand in for it.
    Comparison(Comparison),
    /// Returns its argument under another type.
    Identity,
    Set(Hosted<Rows>),

    Aggregate {
        start: Box<dyn Fn() -> Box<dyn Accumulator> + Send + Sync>,
        kind: AggregateKind,
    },
    Window(WindowFunction),
}

impl Function {
    /// A strict and immutable one with no parameters.
    fn new(name: Name, result: Type, body: Body) -> Self {
        Self {
            oid: Oid(0),
            implementation: Oid(0),
            name,
            object: None,
            parameters: Vec::new(),
            parameter_names: Vec::new(),
            defaults: Vec::new(),
            is_variadic: false,
            result,
            columns: Vec::new(),
            volatility: Volatility::Immutable,
            is_strict: true,
            body,
        }
    }

    /// The schema of one that is built in. `None` if its extension has not been created.
    pub fn home(&self, catalog: &Catalog) -> Option<Oid> {
        match self.object {
            Some(INFORMATION_SCHEMA) => Some(INFORMATION_SCHEMA),
            Some(extension) => catalog.object(extension).map(Object::schema),
            None => Some(PG_CATALOG),
        }
    }

    pub fn is_operator(&self) -> bool {
        self.oid < Oid::FIRST_USER
            && !self.name.starts_with(|first: char| first.is_alphabetic() || first == '_')
    }

    #[inline]
    pub fn comparison(&self) -> Option<Comparison> {
        if let Body::Comparison(comparison) = self.body { Some(comparison) } else { None }
    }

    pub fn returns_set(&self) -> bool {
        matches!(self.body, Body::Set(_))
    }

    /// Calls a function that gives one value for one row.
    #[inline]
    pub fn call(&self, call: &mut Call<'_>, args: &[Value]) -> Result<Value> {
        match &self.body {
            _ if self.is_strict && args.iter().any(Value::is_null) => Ok(Value::Null),
            Body::Scalar(body) => body(call, args),
            Body::Binary(body) => body(&args[0], &args[1]),
            Body::Comparison(comparison) => {
                Ok(Value::Bool(comparison.holds(args[0].cmp(&args[1]))))
            }
            Body::Identity => Ok(args[0].clone()),
            Body::Set(_) | Body::Aggregate { .. } | Body::Window(_) => {
                Err(Error::internal(format!("{} was called as a scalar", self.name)))
            }
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AggregateKind {
    Plain,
    /// Takes WITHIN GROUP, after this many direct arguments.
    Ordered(usize),
    /// Its direct arguments make a row. For each real row it is given -1, 0 or 1, as that sorts
    /// before, with or after the made one, and whether it is the first with its key.
    Hypothetical,
}

pub trait Accumulator: Send {
    fn add(&mut self, call: &mut Call<'_>, args: &[Value]) -> Result<()>;
    fn keeps_inputs(&self) -> bool {
        false
    }

    /// All that it knows, if [`Self::merge`] can take that in.
    fn partial(&self) -> Option<Vec<Value>> {
        None
    }

    /// Adds what another has made of later rows.
    fn merge(&mut self, call: &mut Call<'_>, partial: &[Value]) -> Result<()> {
        partial.chunks(1).try_for_each(|value| self.add(call, value))
    }

    /// The result so far. `direct` holds the arguments before WITHIN GROUP.
    fn finish(&self, call: &mut Call<'_>, direct: &[Value]) -> Result<Value>;
}

pub struct Call<'a> {
    pub host: &'a mut dyn Host,
    /// The call itself, which has the actual types of a polymorphic function.
    pub expr: &'a Expr,
}

impl Call<'_> {
    pub fn type_of(&self, argument: usize) -> Type {
        let last = self.expr.args.len() - 1;
        let ty = self.expr.args[argument.min(last)].ty;
        if argument >= last && matches!(self.expr.op, crate::catalog::Op::SpreadCall(_)) {
            ty.element().unwrap_or(ty).base()
        } else {
            ty.base()
        }
    }
}

/// What functions can ask of the session that calls them.
pub trait Host: Env {
    fn settings(&self) -> &Settings;
    fn txn(&mut self) -> &mut Transaction;
    fn search_path(&self) -> SearchPath<'_>;
    fn pid(&self) -> i32;
    fn statement_start(&self) -> i64;
    fn server_start(&self) -> i64;
    fn notice(&mut self, notice: Error);
    fn show_setting(&self, name: &str) -> Result<String>;
    fn set_setting(&mut self, name: &str, value: Option<&str>, is_local: bool) -> Result<()>;
    fn sequence(&mut self, request: SequenceRequest) -> Result<i64>;
    fn export_snapshot(&mut self) -> Result<String>;
    /// False if there is no such session.
    fn signal(&mut self, pid: i32, terminate: bool) -> Result<bool>;
    fn client(&self) -> Option<SocketAddr>;
    /// `None` until the sequence is first used.
    fn last_value(&mut self, sequence: Oid) -> Result<Option<i64>>;
    fn notify(&mut self, channel: &str, payload: &str) -> Result<()>;
    fn channels(&self) -> Vec<String>;
    /// The results of a user's routine. `call` has the actual types.
    fn call_routine(&mut self, routine: Oid, call: &Expr, args: &[Value]) -> Result<Vec<Value>>;
    /// The same for a function of an aggregate, which the aggregate's owner has to be allowed to
    /// call, and not its user.
    fn call_step(&mut self, routine: Oid, call: &Expr, args: &[Value]) -> Result<Vec<Value>>;
    fn start_fold(&mut self, aggregate: Oid, call: &Expr) -> Result<Fold>;
    /// Checks the constraints of all domains in a value, and applies their modifiers.
    fn constrain(&mut self, ty: Type, value: Value) -> Result<Value>;
    /// The member of `table`'s family and the row there that a cursor stands on.
    fn cursor_row(&self, cursor: &str, table: Oid) -> Result<[Value; 2]>;
    fn stop_following(&mut self, is_forced: bool) -> Result<()>;
    fn trigger_depth(&self) -> usize;
    /// Whether definitions are being printed for a dump.
    fn is_dumping(&self) -> bool;
    /// The rows of a view of `pg_catalog`.
    fn system_rows(&mut self, view: &str) -> Result<Vec<Vec<Value>>>;
    fn dump(&mut self, request: DumpRequest<'_>) -> Result<Vec<Value>>;
}

#[derive(Debug, Clone, Copy)]
pub enum SequenceRequest {
    Next(Oid),
    /// For a row that is being written to the sequence's table, which is all the privilege that it
    /// needs.
    NextIdentity(Oid),
    Current(Oid),
    Last,
    Set {
        sequence: Oid,
        value: i64,
        is_called: bool,
    },
}

#[derive(Debug, Clone, Copy)]
pub enum DumpRequest<'a> {
    Script,
    Snapshot,
    RowVersion { table: Oid, row: u64 },
    Record(&'a str),
}

fn rows(values: impl IntoIterator<Item = Value, IntoIter: Send + 'static>) -> Result<Rows> {
    Ok(Box::new(values.into_iter().map(Ok)))
}
