//! The names of the columns of a view's FROM items. Columns may have been renamed, added or dropped
//! since the view was made, and the printed query still has to mean the same.

use foldhash::HashSet;

use super::Deparser;
use crate::catalog::resolved::{FromItem, FunctionResult, ItemColumn, ItemKind};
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
    /// For each column that the item had.
    pub fn names(&self, item: &FromItem) -> Vec<Name> {
        let mut names: Vec<Name> = item.columns.iter().map(|column| column.name.clone()).collect();
        for (name, place) in &self.columns {
            place.iter().for_each(|&place| names[place] = name.clone());
        }
        names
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
    /// Also notes those of its sides. `keys` are the names that a USING around the item looks for.
    pub(super) fn list_columns(&mut self, item: &FromItem, keys: &[Name]) -> Listing {
        let mut listing =
            Listing { columns: self.own_columns(item, keys), is_spelled_out: item.alias_count > 0 };
        if item.alias.is_some() || !matches!(item.kind, ItemKind::Join(_)) {
            let is_fixed =
                |place: usize| place < item.alias_count || keys.contains(&item.columns[place].name);
            let (mut order, mut taken) = (Vec::from_iter(&mut listing.columns), HashSet::default());
            order.sort_by_key(|(_, place)| place.map_or(2, |place| u8::from(!is_fixed(place))));
            for (name, place) in order {
                let fixed =
                    place.filter(|&place| is_fixed(place)).map(|place| &item.columns[place].name);
                let is_free = |own: &Name| {
                    !taken.contains(own) && (fixed == Some(own) || !keys.contains(own))
                };
                let free =
                    numbered(fixed.unwrap_or(name)).find(is_free).expect("some number is free");
                listing.is_spelled_out |= free != *name;
                taken.insert(free.clone());
                *name = free;
            }
        }
        self.scope.listings.insert(item.id, listing.clone());
        listing
    }

    /// Those that it would have without aliases of its own.
    fn own_columns(&mut self, item: &FromItem, keys: &[Name]) -> Vec<(Name, Option<usize>)> {
        if let Some(table) = self.table(item) {
            return current_columns(table, &item.columns, 0);
        }
        let ItemKind::Join(join) = &item.kind else {
            let mut columns: Vec<_> = item
                .columns
                .iter()
                .zip(0..)
                .map(|(own, place)| (own.name.clone(), Some(place)))
                .collect();
            let (mut first, mut listed) = (0, 0);
            for (function, declared) in item.functions() {
                let relation =
                    self.session.search_path().catalog.relation_of_type(function.call.ty);
                let current =
                    match relation.filter(|_| function.result == FunctionResult::Composite) {
                        Some(relation) => current_columns(relation, declared, first),
                        None => columns[listed..][..declared.len()].to_vec(),
                    };
                let count = current.len();
                columns.splice(listed..listed + declared.len(), current);
                (first, listed) = (first + declared.len(), listed + count);
            }
            return columns;
        };
        let shared = &join.using;
        let keys = [&shared[..], if item.alias.is_none() { keys } else { &[] }].concat();
        let mut columns: Vec<_> = shared.iter().cloned().zip((0..).map(Some)).collect();
        let mut unused = shared.len()..;
        for side in [&join.left, &join.right] {
            let moved: Vec<Option<usize>> = side
                .columns
                .iter()
                .map(|column| if shared.contains(&column.name) { None } else { unused.next() })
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
