//! Bound trees as SQL text, laid out as PostgreSQL lays it out, since tools compare and parse that
//! text.

mod columns;
mod definition;
mod derived;
mod dml;
mod expr;
mod from;
mod named_row;
mod query;
mod reference;
mod routine;
mod scope;
mod stable;

use std::collections::BTreeMap;

pub use definition::*;
pub use reference::Reference;
pub use routine::*;

use super::{ColumnId, Expr, Relation};
use crate::catalog::{Name, NameResolver};
use crate::sql::quote_identifier;
use crate::types::Oid;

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

    pub fn for_table(session: &'a dyn NameResolver, is_pretty: bool, table: &Relation) -> Self {
        Self::new(
            session,
            is_pretty,
            table.live_columns().map(|(position, column)| {
                (ColumnId(position as u32), quote_identifier(&column.field.name).into())
            }),
        )
    }

    /// A cast that the binder put around the whole is left out.
    pub fn text(&mut self, expr: &Expr) -> String {
        self.expr(expr.as_written());
        std::mem::take(&mut self.out)
    }

    fn put(&mut self, text: impl AsRef<str>) {
        self.out.push_str(text.as_ref());
    }

    /// Starts a line. The indentation changes by `before` for it, and by `after` for the lines that
    /// follow.
    fn line(&mut self, text: &str, before: i32, after: i32, extra: i32) {
        if self.is_flat {
            return self.put(text);
        }
        self.indent += before;
        self.out.truncate(self.out.trim_end_matches(' ').len());
        self.put(format!("\n{:1$}{text}", "", (self.indent.max(0) + extra) as usize));
        self.indent = (self.indent + after).max(0);
    }

    /// Between two words, where the next starts a line if there are lines.
    fn break_line(&mut self, indent: i32) {
        self.line(if self.is_flat { " " } else { "" }, indent, 0, 0);
    }

    /// The first words of a statement.
    fn opening(&mut self, words: &str) {
        self.put(if self.is_flat { "" } else { " " });
        self.put(words);
    }

    fn take(&mut self) -> String {
        std::mem::take(&mut self.out)
    }

    fn identifiers<'n>(&mut self, names: impl IntoIterator<Item = &'n Name>) {
        self.separated(names, ", ", |own, name| own.put(quote_identifier(name)));
    }

    /// With its schema if the bare name would not find it.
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
            self.put(if index > 0 { separator } else { "" });
            write(self, item);
        }
    }

    fn bracketed(&mut self, has_brackets: bool, write: impl FnOnce(&mut Self)) {
        self.put(if has_brackets { "(" } else { "" });
        write(self);
        self.put(if has_brackets { ")" } else { "" });
    }
}
