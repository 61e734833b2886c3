//! Prints stored definitions as SQL: for `pg_get_viewdef` and its relatives, for EXPLAIN, and for
//! dumps.
//!
//! No source text is kept, so SQL is made from the tree each time, with the names that objects and
//! columns have now. Two rules hold for what is printed:
//!
//! - Read back under the same search path, it means the same. So a name that would find another
//!   object gets its schema, and FROM items and columns whose names have come to clash get aliases.
//! - It is laid out as PostgreSQL lays it out, brackets and indentation included, since tools
//!   compare and parse that text.
//!
//! # Forms
//!
//! ```text
//! written    CHECK (a + 1 > b AND c IN (1, 2))
//! plain      CHECK ((((a + 1) > b) AND (c = ANY (ARRAY[1, 2]))))
//! pretty     CHECK ((a + 1) > b AND (c = ANY (ARRAY[1, 2])))
//! ```
//!
//! The plain form brackets every operation, and the pretty form leaves out some that are not
//! needed. A dump needs more: its text must come out the same again after a restore. `stable` has
//! the few forms that differ for that reason.
//!
//! # Files
//!
//! A [`Deparser`] appends to one string as it walks a tree. `expr`, `call`, `derived` and
//! `named_row` print expressions, and `query`, `from` and `dml` print statements. `scope` and
//! `columns` choose the names of items and columns. `definition`, `partition` and `routine` print
//! whole objects, and `reference` has the values of `pg_node_tree`.

mod call;
mod columns;
mod definition;
mod derived;
mod dml;
mod expr;
mod from;
mod named_row;
mod partition;
mod query;
mod reference;
mod routine;
mod scope;
mod stable;

use std::collections::BTreeMap;

pub use definition::*;
pub use partition::*;
pub use reference::Reference;
pub use routine::*;

use super::{ColumnId, Expr, Relation};
use crate::catalog::{Name, NameResolver};
use crate::sql::quote_identifier;
use crate::types::Oid;

/// The indentation of one level of queries.
const STEP: i32 = 8;

/// Prints trees, and keeps the names and the indentation that are in force while it does.
pub struct Deparser<'a> {
    session: &'a dyn NameResolver,
    /// Leaves out the brackets that are plainly not needed.
    is_pretty: bool,
    /// Whether the text is for a dump.
    is_stable: bool,
    /// What each column is called, unless an item of a FROM clause has it.
    names: BTreeMap<ColumnId, String>,
    scope: scope::Scope,
    /// The name of the routine whose body this is, and those of its parameters, which are empty
    /// where they have none.
    routine: Name,
    parameters: Vec<Name>,
    /// Whether all goes on one line.
    is_flat: bool,
    /// Whether a result that is a literal is left without a type.
    keeps_literals: bool,
    /// Set by what is a new thing each time it is written, such as a subquery.
    has_printed_unique: bool,
    /// What [`super::Op::Operand`] is called.
    operands: Vec<Expr>,
    indent: i32,
    out: String,
}

impl<'a> Deparser<'a> {
    /// `names` says what to call the columns that no FROM item declares.
    pub fn new(
        session: &'a dyn NameResolver,
        is_pretty: bool,
        names: impl IntoIterator<Item = (ColumnId, String)>,
    ) -> Self {
        Self {
            session,
            is_pretty,
            is_stable: session.is_dumping(),
            names: names.into_iter().collect(),
            scope: Default::default(),
            routine: Name::default(),
            parameters: Vec::new(),
            is_flat: false,
            keeps_literals: false,
            has_printed_unique: false,
            operands: Vec::new(),
            indent: 0,
            out: String::new(),
        }
    }

    /// For expressions over a table's row, in which ids are positions.
    pub fn for_table(session: &'a dyn NameResolver, is_pretty: bool, table: &Relation) -> Self {
        Self::new(
            session,
            is_pretty,
            table.live_columns().map(|(position, column)| {
                (ColumnId(position as u32), quote_identifier(&column.field.name).into())
            }),
        )
    }

    /// For the checks of a domain, which call their one column VALUE.
    fn for_domain(session: &'a dyn NameResolver, is_pretty: bool) -> Self {
        Self::new(session, is_pretty, [(ColumnId(0), "VALUE".to_owned())])
    }

    /// The SQL of an expression. A cast that the binder put around the whole is left out.
    pub fn text(&mut self, expr: &Expr) -> String {
        self.expr(expr.as_written());
        std::mem::take(&mut self.out)
    }

    fn put(&mut self, text: impl AsRef<str>) {
        self.out.push_str(text.as_ref());
    }

    fn put_if(&mut self, is_present: bool, text: &str) {
        if is_present {
            self.put(text);
        }
    }

    /// Starts a line with `text`. The indentation changes by `before` for it, and by `after` for
    /// the lines that follow. This line alone has `extra` spaces more.
    fn line(&mut self, text: &str, before: i32, after: i32, extra: i32) {
        if self.is_flat {
            return self.put(text);
        }
        self.indent += before;
        self.out.truncate(self.out.trim_end_matches(' ').len());
        self.put(format!("\n{:1$}{text}", "", (self.indent.max(0) + extra) as usize));
        self.indent = (self.indent + after).max(0);
    }

    /// Starts the line of a clause. Its keyword stands one step left of what the clause holds,
    /// and then `extra` spaces right.
    fn clause_line(&mut self, keyword: &str, extra: i32) {
        self.line(keyword, -STEP, STEP, extra);
    }

    /// Separates two words: by a new line, or by a space if all goes on one line.
    fn break_line(&mut self, indent: i32) {
        self.line(if self.is_flat { " " } else { "" }, indent, 0, 0);
    }

    /// Writes the first words of a statement.
    fn opening(&mut self, words: &str) {
        self.put_if(!self.is_flat, " ");
        self.put(words);
    }

    /// Gives what has been written, and starts afresh.
    fn take(&mut self) -> String {
        std::mem::take(&mut self.out)
    }

    fn identifiers<'n>(&mut self, names: impl IntoIterator<Item = &'n Name>) {
        self.separated(names, ", ", |this, name| this.put(quote_identifier(name)));
    }

    /// An object's name, with its schema if the bare name would not find it.
    fn object_name(&self, oid: Oid) -> String {
        self.session.search_path().display(oid).unwrap_or_default()
    }

    fn separated<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        separator: &str,
        mut write: impl FnMut(&mut Self, T),
    ) {
        for (index, item) in items.into_iter().enumerate() {
            self.put_if(index > 0, separator);
            write(self, item);
        }
    }

    fn bracketed(&mut self, has_brackets: bool, write: impl FnOnce(&mut Self)) {
        self.put_if(has_brackets, "(");
        write(self);
        self.put_if(has_brackets, ")");
    }
}
