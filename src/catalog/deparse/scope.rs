//! The names by which a printed query refers to items and their columns.

use foldhash::HashMap;

use super::columns::{Listing, numbered};
use crate::catalog::resolved::Derived;
use crate::catalog::{ColumnId, Expr, Name};
use crate::sql::quote_identifier;

/// The names that are in force at some point of a printed query.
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

/// An expression that stands for a column or a whole row, and what it is called.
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

/// What a scope held at some moment, to go back to when a query ends.
pub struct SavedScope {
    item_count: usize,
    column_count: usize,
    derived_count: usize,
    cte_count: usize,
    depth: usize,
    is_bare: bool,
}

impl Scope {
    /// Opens a query. What it declares lasts until [`Self::restore`].
    pub fn enter_query(&mut self) -> SavedScope {
        let saved = SavedScope {
            item_count: self.items.len(),
            column_count: self.columns.len(),
            derived_count: self.derived.len(),
            cte_count: self.ctes.len(),
            depth: self.depth,
            is_bare: self.is_bare,
        };
        self.depth += 1;
        self.is_bare = false;
        saved
    }

    pub fn restore(&mut self, saved: SavedScope) {
        self.items.truncate(saved.item_count);
        self.columns.truncate(saved.column_count);
        self.derived.truncate(saved.derived_count);
        self.ctes.truncate(saved.cte_count);
        self.depth = saved.depth;
        self.is_bare = saved.is_bare;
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

    /// What the innermost declaration calls this expression.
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
        let is_wanted = |entry: &&Entry| match &entry.name {
            Reference::Column { item, name } => item == owner && name == wanted,
            _ => false,
        };
        self.columns.iter().rfind(is_wanted).map(|entry| entry.expr.clone())
    }

    /// The SQL by which an expression is referred to, if it is a declared column or whole row.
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
