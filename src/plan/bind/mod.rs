//! The binder turns a syntax tree into a [resolved query](crate::catalog::resolved): the same
//! statement, with each name looked up, each type known, and each implicit cast written out.
//!
//! It expands no view and checks no table's privileges, so its result can be stored. Each syntax
//! node is taken apart in full, so no clause goes unnoticed.
//!
//! # Names
//!
//! Each query that is being bound has a [`Level`], which lists the [`Source`]s of its FROM clause.
//! A name is looked for from the innermost level outward:
//!
//! ```text
//! SELECT a FROM t WHERE EXISTS (SELECT FROM u WHERE k = a)
//!
//! level 0    t: a = #0      `a` is not in level 1, and so is found here
//! level 1    u: k = #6      `k` is found here
//! ```
//!
//! Ids are unique in a statement, so the result need not say which level a column came from. A call
//! of an aggregate, a window function or a set-returning function is *derived*: it is moved to a
//! list of the level that computes it, and a new column stands in its place.
//!
//! # Types
//!
//! Types are resolved as chapter 10 of PostgreSQL's manual describes. A string literal or a
//! parameter has the type `unknown` until its use gives it one.
//!
//! # Files
//!
//! | Files | Job |
//! |---|---|
//! | `scope`, `variable` | What a name refers to |
//! | `query`, `select`, `from`, `table_function`, `join`, `grouping`, `window`, `cte` | Queries |
//! | `dml`, `assignment`, `conflict` | The statements that write |
//! | `expr`, `sublink`, `operator`, `call`, `aggregate`, `indirection` | Expressions |
//! | `coerce`, `overload` | Casts, and the choice among functions or operators of one name |
//! | `naming`, `index_key` | The names of result columns; the keys of indexes |

mod aggregate;
mod assignment;
mod call;
mod coerce;
mod conflict;
mod cte;
mod dml;
mod expr;
mod from;
mod grouping;
mod index_key;
mod indirection;
mod join;
mod naming;
mod operator;
mod overload;
mod query;
mod scope;
mod select;
mod sublink;
mod table_function;
mod variable;
mod window;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use coerce::can_coerce;
pub use naming::column_name;
pub use overload::Bindings;
use scope::{Level, Source};
pub use variable::{Variable, Variables};

use super::Planning;
use crate::catalog::{ColumnId, Definition, Expr, Relation, RowImage};
use crate::error::{Error, Result, bail, error};
use crate::functions::Coercion;
use crate::sql::ast;
use crate::types::{Field, Type};

/// Plans are walked recursively, and each table or set operation can add a level.
pub(super) const MAX_SOURCES: usize = 2000;
/// BETWEEN and some other forms repeat an operand, so nesting them could make a tree of any size
/// from a short text.
pub(super) const MAX_NODES: usize = 5_000_000;

pub(super) fn too_many_sources() -> Error {
    error!(
        STATEMENT_TOO_COMPLEX,
        "a statement can have at most {MAX_SOURCES} tables and subqueries"
    )
}

pub(super) fn too_complex() -> Error {
    error!(STATEMENT_TOO_COMPLEX, "the statement's expressions have more than {MAX_NODES} parts")
}

/// Binds one statement, or some expressions that stand alone.
pub struct Binder<'a> {
    pub session: &'a mut dyn Planning,
    /// The types of `$1`, `$2` and so on. One is `unknown` until it has been inferred.
    pub parameters: Vec<Type>,
    /// Whether a parameter beyond those declared comes into being by use.
    infers_parameters: bool,
    column_count: u32,
    /// One for each query that is being bound, outermost first.
    levels: Vec<Level>,
    /// The CTEs that a name can refer to, innermost last.
    ctes: Vec<cte::VisibleCte>,
    /// The fields of columns that hold anonymous records.
    record_columns: BTreeMap<ColumnId, Arc<[Field]>>,
    variables: Option<&'a dyn Variables>,
    /// The fields of variables that hold anonymous records, by slot.
    record_variables: BTreeMap<u32, Arc<[Field]>>,
    source_count: usize,
    node_count: usize,
}

/// Where an expression stands, which decides what it may hold.
#[derive(Debug, Clone, Copy, Default)]
pub struct Clause {
    name: &'static str,
    allows_aggregates: bool,
    allows_windows: bool,
    allows_sets: bool,
    refuses_subqueries: bool,
}

impl Clause {
    const SELECT: Self = Self {
        name: "SELECT",
        allows_aggregates: true,
        allows_windows: true,
        allows_sets: true,
        refuses_subqueries: false,
    };

    /// A clause that allows subqueries, but no aggregate, window or set-returning function.
    pub const fn plain(name: &'static str) -> Self {
        Self {
            name,
            allows_aggregates: false,
            allows_windows: false,
            allows_sets: false,
            refuses_subqueries: false,
        }
    }

    /// An expression that is evaluated on one row alone, as those in a table's definition are.
    pub const fn standalone(name: &'static str) -> Self {
        Self { refuses_subqueries: true, ..Self::plain(name) }
    }
}

impl<'a> Binder<'a> {
    pub fn new(session: &'a mut dyn Planning) -> Self {
        Self {
            session,
            parameters: Vec::new(),
            infers_parameters: false,
            column_count: 0,
            levels: Vec::new(),
            ctes: Vec::new(),
            record_columns: Default::default(),
            variables: None,
            record_variables: Default::default(),
            source_count: 0,
            node_count: 0,
        }
    }

    pub fn with_parameters(self, declared: &[Type], infers_parameters: bool) -> Self {
        Self { parameters: declared.to_vec(), infers_parameters, ..self }
    }

    pub fn with_variables(self, variables: Option<&'a dyn Variables>) -> Self {
        Self { variables, ..self }
    }

    /// Binds a statement. Fails if that leaves the type of a parameter unknown.
    pub fn statement(&mut self, statement: &ast::Dml) -> Result<Definition> {
        let query = self.dml(statement)?;
        if let Some(position) = self.parameters.iter().position(|&ty| ty == Type::UNKNOWN) {
            bail!(
                INDETERMINATE_DATATYPE,
                "could not determine data type of parameter ${}",
                position + 1
            );
        }
        Ok(Definition { query, id_count: self.column_count, relied_keys: Vec::new() })
    }

    /// Binds the query of a view.
    pub fn view(mut self, query: &ast::Query) -> Result<Definition> {
        let query = self.query(query)?;
        if query.with.iter().flat_map(|with| &with.ctes).any(|cte| !cte.query.body.is_query()) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "views must not contain data-modifying statements in WITH"
            );
        }
        Ok(Definition { query, id_count: self.column_count, relied_keys: Vec::new() })
    }

    /// Binds an expression over one row of `table`, in which a column's id is its position.
    pub fn row_expr(
        &mut self,
        table: Option<&Arc<Relation>>,
        expr: &ast::Expr,
        clause: Clause,
    ) -> Result<Expr> {
        self.nested(|binder| {
            if let Some(table) = table {
                let source = Source::of_row(table, table.name.clone(), RowImage::Only);
                binder.level().sources.push(source);
            }
            binder.expr_in(expr, clause)
        })
    }

    /// Binds a trigger's WHEN, which reads the old row and the new one.
    pub fn trigger_condition(&mut self, table: &Arc<Relation>, expr: &ast::Expr) -> Result<Expr> {
        self.nested(|binder| {
            for (name, image) in [("old", RowImage::Old), ("new", RowImage::New)] {
                binder.level().sources.push(Source::of_row(table, name.into(), image));
            }
            binder.condition(expr, Clause::standalone("trigger WHEN condition"))
        })
    }

    /// As [`Self::row_expr`], for an expression that must be a boolean.
    pub fn row_condition(
        &mut self,
        table: &Arc<Relation>,
        expr: &ast::Expr,
        clause: Clause,
    ) -> Result<Expr> {
        let bound = self.row_expr(Some(table), expr, clause)?;
        self.require(bound, Type::BOOL, clause.name)
    }

    /// Converts a value that is to be stored in a column.
    pub fn assign(&mut self, value: Expr, column: &Field) -> Result<Expr> {
        let from = value.ty;
        self.try_cast(value, column.ty, column.typmod, Coercion::Assignment)?.ok_or_else(|| {
            let name = &column.name;
            let wanted = self.type_text(column.ty);
            let given = self.type_text(from);
            error!(
                DATATYPE_MISMATCH,
                "column \"{name}\" is of type {wanted} but expression is of type {given}"
            )
            .hint("You will need to rewrite or cast the expression.")
        })
    }

    fn new_column(&mut self) -> ColumnId {
        self.column_count += 1;
        ColumnId(self.column_count - 1)
    }

    fn type_text(&self, ty: Type) -> String {
        ty.name(self.session)
    }

    fn count_nodes(&mut self, count: usize) -> Result<()> {
        self.node_count += count;
        if self.node_count > MAX_NODES { Err(too_complex()) } else { Ok(()) }
    }

    fn count_source(&mut self) -> Result<()> {
        self.source_count += 1;
        if self.source_count > MAX_SOURCES {
            return Err(too_many_sources());
        }
        crate::runtime::check_stack_depth()
    }
}
