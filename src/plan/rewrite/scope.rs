//! What the ids of one definition stand for in the plan.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Rewriter;
use super::cte::VisibleCte;
use crate::catalog::resolved::{FromItem, ItemKind, SYSTEM_COLUMNS};
use crate::catalog::{
    CTID, ColumnId, Definition, Expr, Name, Op, Privileges, Relation, TABLE_OID, resolved,
};
use crate::error::{Error, Result};
use crate::plan::bind::{MAX_NODES, too_complex};
use crate::plan::{ResultColumn, Scan};
use crate::types::{Field, NO_TYPMOD, Oid, Type};

#[derive(Default)]
pub struct Scope {
    /// By id.
    bindings: Vec<Binding>,
    pub items: Vec<Item>,
    /// The subqueries that have been rewritten. Copies of one must stay equal, as GROUP BY and
    /// DISTINCT ON compare them.
    pub sublinks: BTreeMap<ColumnId, Expr>,
    /// The innermost comes last.
    pub ctes: Vec<VisibleCte>,
}

#[derive(Clone)]
enum Binding {
    Unbound,
    Value(Expr),
    /// By the places of the item in the scope and of the column in the item.
    Column(usize, usize),
    /// The whole row of the item at this place.
    Row(usize),
}

/// A result of a query, or a column of an item.
#[derive(Clone)]
pub struct Output {
    pub name: Name,
    pub expr: Expr,
    /// The relation and the position, if it is a relation's column unchanged.
    pub origin: Option<(Oid, usize)>,
}

impl From<ResultColumn> for Output {
    fn from(column: ResultColumn) -> Self {
        Self { expr: column.expr(), name: column.field.name, origin: column.origin }
    }
}

impl Output {
    pub fn position(&self) -> Option<usize> {
        self.origin.map(|(_, position)| position)
    }

    pub fn is_system(&self) -> bool {
        self.position().is_some_and(|position| position >= TABLE_OID)
    }
}

/// An item of a FROM clause, as it is now.
#[derive(Default)]
pub struct Item {
    pub name: Name,
    pub relation: Option<Arc<Relation>>,
    /// Whether reading its columns takes a privilege on `relation`.
    pub is_guarded: bool,
    /// The system columns come last.
    pub columns: Vec<Output>,
    /// A column that is null only where an outer join found no row.
    pub presence: Option<ColumnId>,
    /// The row ids of the tables that FOR UPDATE OF this item locks.
    pub row_ids: Vec<ColumnId>,
    /// The positions of the columns of `relation` that have been read.
    pub read: BTreeSet<usize>,
    /// Set for a join, whose columns are read through its sides.
    pub joined: Option<Vec<resolved::Output>>,
}

/// All columns of a scan, as the statement sees them.
pub fn scanned_columns(relation: &Relation, scan: &Scan) -> Vec<Output> {
    let row_id = if relation.is_stored() { scan.row_id.map(|id| (CTID, id)) } else { None };
    let column = |(position, id): (usize, ColumnId)| {
        let Field { name, ty, typmod } = match position.checked_sub(TABLE_OID) {
            Some(place) => Field::new(SYSTEM_COLUMNS[place].0, SYSTEM_COLUMNS[place].1),
            None => relation.columns[position].field.clone(),
        };
        Output { name, expr: Expr::column(id, ty, typmod), origin: Some((relation.oid, position)) }
    };
    scan.columns.iter().copied().chain(row_id).map(column).collect()
}

impl Scope {
    pub fn bind(&mut self, id: ColumnId, value: Expr) {
        self.bindings[id.index()] = Binding::Value(value);
    }

    /// The columns of `item` are those of `declared`, in order.
    pub fn declare(&mut self, declared: &FromItem, item: Item) {
        let places = 0..item.columns.len();
        self.declare_at(declared, item, places.map(Some));
    }

    /// `places` has, for each column of `declared`, its place among those of `item`. One that has
    /// been dropped has none.
    pub fn declare_at(
        &mut self,
        declared: &FromItem,
        item: Item,
        places: impl Iterator<Item = Option<usize>>,
    ) {
        let item_place = self.items.len();
        for (column, place) in declared.columns.iter().zip(places) {
            let Op::Column(id) = column.expr.op else { continue };
            self.bindings[id.index()] = match place {
                Some(place) => Binding::Column(item_place, place),
                None => Binding::Value(Expr::null(column.expr.ty)),
            };
        }
        self.bindings[declared.id.index()] = Binding::Row(item_place);
        self.items.push(item);
    }

    /// For a table or a view, whose columns are matched by position.
    pub fn declare_relation(&mut self, declared: &FromItem, relation: &Arc<Relation>, item: Item) {
        let place_of =
            |position| item.columns.binary_search_by_key(&position, Output::position).ok();
        if let ItemKind::Table { system, .. } = &declared.kind {
            for (id, position) in system.iter().zip(TABLE_OID..) {
                let place = place_of(Some(position));
                self.bindings[id.index()] = place
                    .map_or(Binding::Unbound, |place| Binding::Column(self.items.len(), place));
            }
        }
        let places: Vec<_> =
            declared.columns.iter().map(|column| place_of(column.position)).collect();
        let name = declared.alias.as_ref().unwrap_or(&relation.name).clone();
        let item = Item { name, relation: Some(relation.clone()), ..item };
        self.declare_at(declared, item, places.into_iter());
    }

    pub fn item(&self, id: ColumnId) -> &Item {
        let Binding::Row(place) = self.bindings[id.index()] else {
            unreachable!("an item is declared before its use")
        };
        &self.items[place]
    }

    /// The relation and the position, if the expression is just a column of one.
    pub fn origin(&self, expr: &Expr) -> Option<(Oid, usize)> {
        let Op::Column(id) = expr.op else { return None };
        let Binding::Column(item, place) = self.bindings[id.index()] else { return None };
        let column = &self.items[item].columns[place];
        if column.is_system() { None } else { column.origin }
    }
}

impl Rewriter<'_> {
    /// Does `work` in a new scope, for the ids of `definition`.
    pub(super) fn within<T>(
        &mut self,
        definition: &Definition,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let scope = Scope {
            bindings: vec![Binding::Unbound; definition.id_count as usize],
            ..Scope::default()
        };
        let outer = std::mem::replace(&mut self.scope, scope);
        let outcome = work(self);
        self.scope = outer;
        outcome
    }

    /// What a reference with this id and type stands for.
    pub(super) fn reference(&mut self, id: ColumnId, ty: Type) -> Result<Expr> {
        let value = match self.scope.bindings[id.index()] {
            Binding::Value(ref value) => value.clone(),
            Binding::Column(item, place) => self.read(item, place),
            Binding::Row(item) => self.whole_row(item, ty)?,
            Binding::Unbound => {
                return Err(Error::internal("a definition reads a column that it does not have"));
            }
        };
        self.count_copy(&value)?;
        Ok(value)
    }

    /// Fails once the plan has too many copies. An expression that stands in for a column is copied
    /// at each use, so a stack of views could otherwise exhaust the memory.
    pub(super) fn count_copy(&mut self, copy: &Expr) -> Result<()> {
        if !matches!(copy.op, Op::Column(_)) {
            self.copied_node_count += copy.size();
        }
        if self.copied_node_count > MAX_NODES { Err(too_complex()) } else { Ok(()) }
    }

    /// A column of an item. Its first use needs the privilege to read it.
    fn read(&mut self, item: usize, place: usize) -> Expr {
        let item = &mut self.scope.items[item];
        let Output { expr, origin, .. } = &item.columns[place];
        let expr = expr.clone();
        if let (Some(_), Some((relation, position))) = (&item.relation, *origin)
            && item.read.insert(position)
            && item.is_guarded
        {
            self.need(self.effective_user(), relation, Privileges::SELECT, &[position]);
        }
        expr
    }

    fn whole_row(&mut self, item: usize, ty: Type) -> Result<Expr> {
        let mut fields = Vec::new();
        let mut values = Vec::new();
        for column in self.scope.items[item].joined.clone().unwrap_or_default() {
            let value = self.expr(&column.expr)?;
            fields.push(Field { name: column.name, ty: value.ty, typmod: value.typmod });
            values.push(value);
        }
        for place in 0..self.scope.items[item].columns.len() {
            let column = &self.scope.items[item].columns[place];
            if !column.is_system() {
                fields.push(Field {
                    name: column.name.clone(),
                    ty: column.expr.ty,
                    typmod: column.expr.typmod,
                });
                values.push(self.read(item, place));
            }
        }

        // Where an outer join found no row, the row is null, and not a row of nulls.
        let row = Expr::new(Op::Row(fields.into()), values, ty);
        Ok(match self.scope.items[item].presence {
            Some(id) => Expr::new(
                Op::Case,
                vec![Expr::column(id, Type::BOOL, NO_TYPMOD), row, Expr::null(ty)],
                ty,
            ),
            None => row,
        })
    }
}
