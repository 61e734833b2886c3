//! The names of the columns of a view's FROM items. Columns may have been renamed, added or dropped since the view was
//! made, and the printed query still has to mean the same.

use foldhash::HashSet;

use super::Deparser;
use crate::catalog::{Item, ItemKind, Name};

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
    pub fn names(&self, item: &Item) -> Vec<Name> {
        let mut names: Vec<Name> = item.columns.iter().map(|(name, ..)| name.clone()).collect();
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

impl<'a> Deparser<'a> {
    /// Also notes those of its sides. `keys` are the names that a USING around the item looks for.
    pub(super) fn list_columns(&mut self, item: &'a Item, keys: &[Name]) -> Listing {
        let mut listing = Listing { columns: self.own_columns(item, keys), is_spelled_out: item.renamed_count > 0 };
        if item.alias.is_some() || !matches!(item.kind, ItemKind::Join { .. }) {
            let is_fixed = |place: usize| place < item.renamed_count || keys.contains(&item.columns[place].0);
            let (mut order, mut taken) = (Vec::from_iter(&mut listing.columns), HashSet::default());
            order.sort_by_key(|(_, place)| place.map_or(2, |place| u8::from(!is_fixed(place))));
            for (name, place) in order {
                let fixed = place.filter(|&place| is_fixed(place)).map(|place| &item.columns[place].0);
                let is_free = |own: &Name| !taken.contains(own) && (fixed == Some(own) || !keys.contains(own));
                let free = numbered(fixed.unwrap_or(name)).find(is_free).expect("some number is free");
                listing.is_spelled_out |= free != *name;
                taken.insert(free.clone());
                *name = free;
            }
        }
        self.scope.note(item, listing.clone());
        listing
    }

    /// Those that it would have without aliases of its own.
    fn own_columns(&mut self, item: &'a Item, keys: &[Name]) -> Vec<(Name, Option<usize>)> {
        if let Some(table) = self.table(item) {
            let place = |position| item.columns.iter().position(|column| column.2 == Some(position));
            return table
                .live_columns()
                .map(|(position, column)| (column.field.name.clone(), place(position)))
                .collect();
        }
        let ItemKind::Join { sides, using, .. } = &item.kind else {
            return item.columns.iter().zip(0..).map(|((name, ..), place)| (name.clone(), Some(place))).collect();
        };
        let shared: Vec<Name> = using.iter().map(|(name, _)| name.clone()).collect();
        let keys = [&shared[..], if item.alias.is_none() { keys } else { &[] }].concat();
        let mut columns: Vec<_> = shared.iter().cloned().zip((0..).map(Some)).collect();
        let mut unused = shared.len()..;
        for side in sides {
            let moved: Vec<Option<usize>> = side
                .columns
                .iter()
                .map(|(name, ..)| if shared.contains(name) { None } else { unused.next() })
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
