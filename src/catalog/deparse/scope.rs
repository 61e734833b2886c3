//! The names by which a printed query refers to items and their columns.

use foldhash::HashMap;

use super::columns::{Listing, numbered};
use crate::catalog::resolved::Derived;
use crate::catalog::{ColumnId, Expr, Name};
use crate::sql::quote_identifier;

#[derive(Default)]
pub struct Scope {
    /// The items of this query and of those around it, each with a name that no other has.
    items: Vec<(Option<ColumnId>, Name)>,
    /// Innermost last.
    columns: Vec<Entry>,
    pub derived: Vec<(ColumnId, Derived)>,
    pub ctes: Vec<(ColumnId, Name)>,
    /// By the ids of their items.
    pub listings: HashMap<ColumnId, Listing>,
    /// Whether columns go without the names of their items.
    pub is_bare: bool,
    /// How many queries are open.
    depth: usize,
}

struct Entry {
    expr: Expr,
    name: Reference,
}

enum Reference {
    Column {
        item: Name,
        name: Name,
    },
    WholeRow {
        item: Name,
    },
    /// One that has no item to qualify it, so that a query further in could take its name for
    /// another.
    Bare {
        name: Name,
        depth: usize,
    },
}

/// What a scope held at some moment.
pub struct Mark([usize; 5], bool);

impl Scope {
    pub fn mark(&self) -> Mark {
        Mark(
            [self.items.len(), self.columns.len(), self.derived.len(), self.ctes.len(), self.depth],
            self.is_bare,
        )
    }

    pub fn enter_query(&mut self) -> Mark {
        let mark = self.mark();
        (self.depth, self.is_bare) = (self.depth + 1, false);
        mark
    }

    pub fn restore(&mut self, Mark([items, columns, derived, ctes, depth], is_bare): Mark) {
        self.items.truncate(items);
        self.columns.truncate(columns);
        self.derived.truncate(derived);
        self.ctes.truncate(ctes);
        (self.depth, self.is_bare) = (depth, is_bare);
    }

    /// Keeps every item from having this name.
    pub fn reserve(&mut self, name: Name) {
        self.items.push((None, name));
    }

    pub fn has_items(&self) -> bool {
        self.items.iter().any(|(id, _)| id.is_some())
    }

    pub fn name_of(&self, item: ColumnId) -> Option<&Name> {
        self.items.iter().find(|(id, _)| *id == Some(item)).map(|(_, name)| name)
    }

    /// Gives an item the wanted name, with a number if another has it.
    pub fn name_item(&mut self, item: ColumnId, wanted: &Name) -> Name {
        if let Some(known) = self.name_of(item) {
            return known.clone();
        }
        let is_free = |name: &Name| self.items.iter().all(|(_, taken)| taken != name);
        let name = numbered(wanted).find(is_free).expect("some number is free");
        self.items.push((Some(item), name.clone()));
        name
    }

    pub fn add_column(&mut self, expr: Expr, item: Name, name: Name) {
        self.columns.push(Entry { expr, name: Reference::Column { item, name } });
    }

    pub fn add_whole_row(&mut self, expr: Expr, item: Name) {
        self.columns.push(Entry { expr, name: Reference::WholeRow { item } });
    }

    pub fn add_bare(&mut self, expr: Expr, name: Name) {
        self.columns.push(Entry { expr, name: Reference::Bare { name, depth: self.depth } });
    }

    fn find(&self, expr: &Expr) -> Option<&Reference> {
        let is_match = |entry: &&Entry| {
            entry.expr.op == expr.op
                && entry.expr.args == expr.args
                && (expr.args.is_empty() || entry.expr.ty == expr.ty)
                && !matches!(entry.name, Reference::Bare { depth, .. } if depth != self.depth)
        };
        self.columns.iter().rfind(is_match).map(|entry| &entry.name)
    }

    pub fn column_name(&self, expr: &Expr) -> Option<&Name> {
        match self.find(expr)? {
            Reference::Column { name, .. } | Reference::Bare { name, .. } => Some(name),
            Reference::WholeRow { .. } => None,
        }
    }

    pub fn is_whole_row(&self, expr: &Expr) -> bool {
        matches!(self.find(expr), Some(Reference::WholeRow { .. }))
    }

    /// If `row` is the whole row of an item, the column of that item which has this name.
    pub fn column_of_row(&self, row: &Expr, wanted: &Name) -> Option<Expr> {
        let Reference::WholeRow { item: owner } = self.find(row)? else { return None };
        let is_wanted = |entry: &&Entry| matches!(&entry.name, Reference::Column { item, name } if item == owner && name == wanted);
        self.columns.iter().rfind(is_wanted).map(|entry| entry.expr.clone())
    }

    pub fn reference(&self, expr: &Expr) -> Option<String> {
        Some(match self.find(expr)? {
            Reference::WholeRow { item } => format!("{}.*", quote_identifier(item)),
            Reference::Column { item, name } if !self.is_bare => {
                format!("{}.{}", quote_identifier(item), quote_identifier(name))
            }
            Reference::Column { name, .. } | Reference::Bare { name, .. } => {
                quote_identifier(name).into()
            }
        })
    }
}
