//! What is known of a function or an operator without running it: its entry, as in `pg_proc`.
//!
//! Expressions point at entries, so entries live here. The code behind them lives a layer up, in
//! `functions`, which also makes the entries of the built-ins and hands them down as [`Builtins`].

use std::cmp::Ordering;
use std::sync::OnceLock;

use super::{Catalog, Expr, FunctionProperties, INFORMATION_SCHEMA, Name, Object, PG_CATALOG};
use crate::error::Result;
pub use crate::sql::ast::Volatility;
use crate::types::{Field, Oid, Type, Value};

/// The entry of one overload of a function or an operator.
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
    pub kind: FunctionKind,
    pub properties: FunctionProperties,
    /// Where `functions` keeps a built-in's body. A user's routine has none there.
    pub body_index: Option<usize>,
}

/// The value of an argument that a call leaves out.
pub enum DefaultValue {
    /// A built-in's, which is read as the parameter's type when the call is bound.
    Text(String),
    Bound(Expr),
}

/// How a function is called.
///
/// Three kinds need nothing of the session, and are what queries spend their time in. The entry has
/// all that it takes to compute them, so the evaluator looks no body up.
#[derive(Clone, Copy)]
pub enum FunctionKind {
    /// Gives one value for one row.
    Scalar,
    /// A scalar that is pure, with two arguments that it reads in place.
    Binary(&'static BinaryOperation),
    /// A scalar that compares by the order of [`Value`], so an index or a hash table can stand in
    /// for it.
    Comparison(Comparison),
    /// A scalar that returns its argument under another type.
    Identity,
    /// Gives any number of values for one row.
    Set,
    Aggregate(AggregateKind),
    Window,
}

pub type BinaryOperation = dyn Fn(&Value, &Value) -> Result<Value> + Send + Sync;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AggregateKind {
    Plain,
    /// Takes WITHIN GROUP, after this many direct arguments.
    Ordered(usize),
    /// Its direct arguments make a row. For each real row it is given -1, 0 or 1, as that sorts
    /// before, with or after the made one, and whether it is the first with its key.
    Hypothetical,
}

impl Function {
    /// A strict and immutable one with no parameters.
    pub fn new(name: Name, result: Type, kind: FunctionKind) -> Self {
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
            kind,
            properties: FunctionProperties::empty(),
            body_index: None,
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
        if let FunctionKind::Comparison(comparison) = self.kind { Some(comparison) } else { None }
    }

    /// Whether it has at least one of these properties.
    pub fn has(&self, properties: FunctionProperties) -> bool {
        self.properties.intersects(properties)
    }

    pub fn returns_set(&self) -> bool {
        matches!(self.kind, FunctionKind::Set)
    }
}

/// One of the six operators that test the order of two values.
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

/// The table of built-in functions and operators.
pub trait Builtins: Sync {
    /// The overloads of a name.
    fn named(&self, name: &str) -> &'static [Function];
    fn with_oid(&self, oid: Oid) -> Option<&'static Function>;
}

/// A static, because a stored call is decoded with no catalog at hand. [`Catalog::builtin`] sets
/// it.
pub(super) static BUILTINS: OnceLock<&'static dyn Builtins> = OnceLock::new();

pub(super) fn builtins() -> &'static dyn Builtins {
    *BUILTINS.get().expect("every catalog starts from Catalog::builtin")
}
