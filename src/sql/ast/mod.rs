//! The syntax tree. It says what was written, and knows nothing of the catalog.
//!
//! The parser leaves the binder few cases to handle:
//!
//! | Written | Parsed as |
//! |---|---|
//! | `Foo`, `"Foo"` | `foo`, `Foo`, both cut to 63 bytes |
//! | `-1` | the literal -1 |
//! | `date '2020-01-01'`, `CAST(x AS t)`, `x::t` | a cast |
//! | `double precision` | the type `pg_catalog.float8` |
//! | `a != b`, `a NOT ILIKE b` | the operators `<>`, `!~~*` |
//! | `a LIKE b ESCAPE c` | `a ~~ pg_catalog.like_escape(b, c)` |
//! | `a SIMILAR TO b` | `a ~ pg_catalog.similar_to_escape(b)` |
//! | `EXTRACT(year FROM x)` | `pg_catalog.extract('year', x)` |
//! | `x AT TIME ZONE z` | `pg_catalog.timezone(z, x)` |
//! | `TABLE t` | `SELECT * FROM t` |
//!
//! Every `offset` counts bytes from the start of the query text, for an error to point at. The
//! height of a tree is bounded, so cloning and dropping one cannot overflow the stack.
//!
//! [`Statement`] is the root. `dml`, `query` and `expr` have what is planned. `ddl`, `object` and
//! `access` have what changes the catalog. `procedural` has the bodies of routines.

mod access;
mod ddl;
mod dml;
mod expr;
mod object;
pub mod procedural;
mod query;
mod statement;

use std::fmt::{self, Display};

pub use access::*;
pub use ddl::*;
pub use dml::*;
pub use expr::*;
pub use object::*;
pub use query::*;
pub use statement::*;

use crate::error::{Result, error};

/// A name, case-folded unless it was quoted, and at most 63 bytes long.
pub type Ident = smol_str::SmolStr;

/// The name of a table, type, function or other member of a schema.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct QualifiedName {
    /// The first of three parts. It has to name the current database.
    pub database: Option<Ident>,
    pub schema: Option<Ident>,
    pub name: Ident,
    /// Written after ONLY, which leaves a table's children out.
    pub is_only: bool,
    pub offset: u32,
}

impl QualifiedName {
    /// A name with no schema, which the search path is to find.
    pub fn bare(name: impl Into<Ident>, offset: u32) -> Self {
        Self { database: None, schema: None, name: name.into(), is_only: false, offset }
    }

    /// A member of `pg_catalog`, whatever the search path is.
    pub fn builtin(name: &'static str, offset: u32) -> Self {
        Self {
            database: None,
            schema: Some(Ident::new_static("pg_catalog")),
            name: Ident::new_static(name),
            is_only: false,
            offset,
        }
    }
}

/// The parts joined by dots and unquoted, as error messages show them.
impl Display for QualifiedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for qualifier in self.database.iter().chain(&self.schema) {
            write!(f, "{qualifier}.")?;
        }
        f.write_str(&self.name)
    }
}

/// A name that an error may have to point at.
#[derive(Clone)]
pub struct Located {
    pub name: Ident,
    pub offset: u32,
}

#[derive(Clone)]
pub struct TypeName {
    /// The standard's spellings are already resolved: `integer` is `pg_catalog.int4`.
    pub name: QualifiedName,
    /// `(10, 2)` of `numeric(10, 2)`. Bare `char` and `bit` have `[1]`, except in a typed literal.
    /// An interval has the mask of its fields (see `interval_fields`) and then, if given, its
    /// precision.
    pub typmods: Vec<i32>,
    /// Bounds and the number of dimensions mean nothing in a type, so they are not kept.
    pub is_array: bool,
    /// `table.column%TYPE`, where the name is that of the column.
    pub is_of_column: bool,
}

impl TypeName {
    /// A type with no modifiers, which is not an array.
    pub fn plain(name: QualifiedName) -> Self {
        Self { name, typmods: Vec::new(), is_array: false, is_of_column: false }
    }
}

/// One entry of an option list such as `(FORMAT csv, HEADER)`.
#[derive(Clone)]
pub struct NamedOption {
    pub name: Ident,
    pub value: OptionValue,
    pub offset: u32,
}

#[derive(Debug, Clone, PartialEq)]
pub enum OptionValue {
    Absent,
    /// A word, a string or a number.
    Text(String),
    Star,
    List(Vec<Ident>),
}

impl NamedOption {
    /// The value as a switch, which is on when only named.
    pub fn boolean(&self) -> Result<bool> {
        let is_one_of =
            |text: &str, words: [&str; 3]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
        match &self.value {
            OptionValue::Absent => Ok(true),
            OptionValue::Text(text) if is_one_of(text, ["true", "on", "1"]) => Ok(true),
            OptionValue::Text(text) if is_one_of(text, ["false", "off", "0"]) => Ok(false),
            _ => Err(error!(SYNTAX_ERROR, "{} requires a Boolean value", self.name)),
        }
    }

    /// The value of an option that must have one.
    pub fn text(&self) -> Result<&str> {
        match &self.value {
            OptionValue::Text(text) => Ok(text),
            _ => Err(error!(SYNTAX_ERROR, "{} requires a parameter", self.name)),
        }
    }
}
