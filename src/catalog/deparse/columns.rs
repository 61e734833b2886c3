//! The names of the columns of a view's FROM items. Columns may have been renamed, added or dropped
//! since the view was made, and the printed query still has to mean the same.

use foldhash::HashSet;

use super::Deparser;
use crate::catalog::resolved::{FromItem, FunctionResult, ItemColumn, ItemKind, Join};
use crate::catalog::{Name, Relation};

/// The columns that an item has now.
#[derive(Clone, Default)]
pub struct Listing {
    /// Each with its place among those that the item had then.
    pub columns: Vec<(Name, Option<usize>)>,
    /// Whether these names take a list of aliases.
    pub is_spelled_out: bool,
}

impl Listing {
    /// The name that is now printed for each column that the item had.
    pub fn names(&self, item: &FromItem) -> Vec<Name> {
        let mut names: Vec<Name> = item.columns.iter().map(|column| column.name.clone()).collect();
        for (name, place) in &self.columns {
            if let Some(place) = *place {
                names[place] = name.clone();
            }
        }
        names
    }

    /// Numbers the names that clash. A column that an alias or a USING names keeps the name that it
    /// had. Other old columns choose next, and new ones last.
    fn make_unique(&mut self, item: &FromItem, keys: &[Name]) {
        let is_fixed =
            |place: usize| place < item.alias_count || keys.contains(&item.columns[place].name);
        let mut order = Vec::from_iter(&mut self.columns);
        order.sort_by_key(|(_, place)| match *place {
            Some(place) if is_fixed(place) => 0,
            Some(_) => 1,
            None => 2,
        });

        let mut taken = HashSet::default();
        for (name, place) in order {
            let fixed =
                place.filter(|&place| is_fixed(place)).map(|place| &item.columns[place].name);
            let is_free = |candidate: &Name| {
                !taken.contains(candidate)
                    && (fixed == Some(candidate) || !keys.contains(candidate))
            };
            let free = numbered(fixed.unwrap_or(name)).find(is_free).expect("some number is free");
            self.is_spelled_out |= free != *name;
            taken.insert(free.clone());
            *name = free;
        }
    }
}

/// The name itself, and then with `_1`, `_2` and so on.
pub fn numbered(name: &Name) -> impl Iterator<Item = Name> {
    let stem = &name[..name.floor_char_boundary(59)];
    [name.clone()].into_iter().chain((1..).map(move |number| format!("{stem}_{number}").into()))
}

/// The columns that a relation has now. `declared` are those that it had, from place `first` of
/// their item on.
fn current_columns(
    relation: &Relation,
    declared: &[ItemColumn],
    first: usize,
) -> Vec<(Name, Option<usize>)> {
    let place = |position| {
        declared
            .iter()
            .position(|column| column.position == Some(position))
            .map(|place| first + place)
    };
    relation
        .live_columns()
        .map(|(position, column)| (column.field.name.clone(), place(position)))
        .collect()
}

impl Deparser<'_> {
    /// Chooses the names of an item's columns, and notes them and those of its sides in the scope.
    /// `keys` are the names that a USING around the item looks for.
    pub(super) fn list_columns(&mut self, item: &FromItem, keys: &[Name]) -> Listing {
        let columns = match (self.table(item), &item.kind) {
            (Some(table), _) => current_columns(table, &item.columns, 0),
            (None, ItemKind::Join(join)) => self.join_columns(item, join, keys),
            (None, _) => self.computed_columns(item),
        };
        let mut listing = Listing { columns, is_spelled_out: item.alias_count > 0 };
        // A join without an alias has no way to rename its columns.
        if item.alias.is_some() || !matches!(item.kind, ItemKind::Join(_)) {
            listing.make_unique(item, keys);
        }
        self.scope.listings.insert(item.id, listing.clone());
        listing
    }

    /// The columns of a subquery, a common table or functions. Of these only a function's can have
    /// changed, with the composite type that it returns.
    fn computed_columns(&self, item: &FromItem) -> Vec<(Name, Option<usize>)> {
        let catalog = self.session.search_path().catalog;
        let mut columns: Vec<_> = item
            .columns
            .iter()
            .zip(0..)
            .map(|(column, place)| (column.name.clone(), Some(place)))
            .collect();
        // Where the next function's columns start among the item's, and among those listed.
        let mut first = 0;
        let mut listed = 0;
        for (function, declared) in item.functions() {
            let mut count = declared.len();
            if function.result == FunctionResult::Composite
                && let Some(relation) = catalog.relation_of_type(function.call.ty)
            {
                let current = current_columns(relation, declared, first);
                count = current.len();
                columns.splice(listed..listed + declared.len(), current);
            }
            first += declared.len();
            listed += count;
        }
        columns
    }

    /// The merged columns of USING, and then the others of each side.
    fn join_columns(
        &mut self,
        item: &FromItem,
        join: &Join,
        outer_keys: &[Name],
    ) -> Vec<(Name, Option<usize>)> {
        let merged = &join.using;
        let mut keys = merged.clone();
        if item.alias.is_none() {
            keys.extend_from_slice(outer_keys);
        }

        let mut columns: Vec<_> = merged.iter().cloned().zip((0..).map(Some)).collect();
        let mut unused = merged.len()..;
        for side in [&join.left, &join.right] {
            // The place in the join of each column that the side had, unless it was merged.
            let moved: Vec<Option<usize>> = side
                .columns
                .iter()
                .map(|column| if merged.contains(&column.name) { None } else { unused.next() })
                .collect();
            for (name, place) in self.list_columns(side, &keys).columns {
                match place.map(|place| moved[place]) {
                    Some(None) => {}
                    place => columns.push((name, place.flatten())),
                }
            }
        }
        columns
    }
}
