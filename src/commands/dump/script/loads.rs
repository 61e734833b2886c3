//! The steps that fill tables, sequences and materialized views.

use std::cell::RefCell;
use std::collections::BTreeSet;

use foldhash::HashSet;

use super::{Action, Need, Phase, Script, column_name};
use crate::catalog::{Catalog, Generation, Object, Part, Relation, RelationKind};
use crate::error::Result;
use crate::types::{Env, Oid, Type};

/// A table's rows. Its names are quoted.
#[derive(Debug, Clone, PartialEq)]
pub struct Load {
    pub table: String,
    /// Stays the same for as long as its rows keep their ids.
    pub file: u32,
    /// The number of its columns, with those that are dropped or generated.
    pub width: usize,
    pub columns: Vec<LoadedColumn>,
    /// The columns of its primary key, or else of a unique index.
    pub key: Vec<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct LoadedColumn {
    pub position: usize,
    pub name: String,
    pub is_updatable: bool,
    /// The text of its value in rows that are older than it is.
    pub missing: Option<String>,
    /// While these stay true, an unchanged value has the same text. `None` if that depends on the
    /// names of objects.
    pub facts: Option<BTreeSet<String>>,
}

impl Load {
    /// Whether the rows that have not changed since an earlier dump can be taken from it.
    pub fn continues(&self, earlier: &Self) -> bool {
        let is_kept = |column: &LoadedColumn| {
            let Some(old) = earlier.columns.iter().find(|old| old.position == column.position)
            else {
                // A column that was added since has its missing value in all those rows.
                return column.position >= earlier.width;
            };
            match (&old.facts, &column.facts) {
                (Some(old), Some(new)) => old.is_subset(new),
                _ => false,
            }
        };
        self.file == earlier.file && self.columns.iter().all(is_kept)
    }
}

/// Whether it is populated, if it is a materialized view.
fn is_populated(relation: &Relation) -> Option<bool> {
    if let RelationKind::MaterializedView { is_populated, .. } = relation.kind {
        Some(is_populated)
    } else {
        None
    }
}

/// The materialized views that one reads, directly or through views and routines.
fn sources(catalog: &Catalog, view: Oid) -> Vec<&Relation> {
    let mut found = Vec::new();
    let mut seen = HashSet::default();
    let mut stack = vec![view];
    while let Some(oid) = stack.pop() {
        let dependencies = catalog.object(oid).map(Object::dependencies).unwrap_or_default();
        for dependency in dependencies {
            let target = dependency.target.0;
            if dependency.part != Part::Whole || !seen.insert(target) {
                continue;
            }
            match catalog.object(target) {
                Some(Object::Relation(relation)) if is_populated(relation).is_some() => {
                    found.push(&**relation)
                }
                Some(Object::Relation(relation)) if relation.is_view() => stack.push(target),
                Some(Object::Routine(_)) => stack.push(target),
                _ => {}
            }
        }
    }
    found
}

/// The materialized views that were emptied after others had been filled from them.
pub(super) fn empty_sources(catalog: &Catalog) -> HashSet<Oid> {
    let mut stack: Vec<Oid> = catalog
        .relations()
        .filter(|view| is_populated(view) == Some(true))
        .map(|view| view.oid)
        .collect();
    let mut found = HashSet::default();
    while let Some(view) = stack.pop() {
        for source in sources(catalog, view) {
            if is_populated(source) == Some(false) && found.insert(source.oid) {
                stack.push(source.oid);
            }
        }
    }
    found
}

impl Script<'_> {
    /// Adds the steps that fill a relation, if it holds anything.
    pub(super) fn contents(&mut self, relation: &Relation) -> Result<()> {
        let name = self.name(relation.oid);
        let key = format!("CONTENTS OF {name}");
        match &relation.kind {
            RelationKind::Table { .. } if !relation.is_partitioned() => {
                let load = self.load(relation)?;
                let names_objects = load.columns.iter().any(|column| column.facts.is_none());
                let phase = if names_objects { Phase::RowsThatName } else { Phase::Rows };
                self.push(phase, key, Action::Load(load), Vec::new());
            }
            RelationKind::Sequence(sequence) => {
                let action = Action::Position {
                    sequence: name,
                    is_rising: sequence.increment > 0,
                    state: None,
                };
                self.push(Phase::Rows, key, action, Vec::new());
            }
            RelationKind::MaterializedView { is_populated: true, .. } => {
                self.refresh(key, relation.oid)
            }
            RelationKind::MaterializedView { .. }
                if self.filled_meanwhile.contains(&relation.oid) =>
            {
                self.refresh(key, relation.oid);
                self.adjust(
                    Phase::Unfill,
                    format!("REFRESH MATERIALIZED VIEW {name} WITH NO DATA"),
                );
            }
            _ => {}
        }
        Ok(())
    }

    fn refresh(&mut self, key: String, view: Oid) {
        let needs = sources(self.catalog, view)
            .into_iter()
            .map(|source| Need::Filled(source.oid))
            .collect();
        self.push(Phase::Refresh, key, Action::Refresh(self.name(view)), needs);
        self.meets(Need::Filled(view));
    }

    fn load(&self, table: &Relation) -> Result<Load> {
        let mut columns = Vec::new();
        for (position, column) in
            table.live_columns().filter(|(_, column)| column.generation != Generation::Stored)
        {
            columns.push(LoadedColumn {
                position,
                name: column_name(table, position),
                is_updatable: column.generation != Generation::Identity { always: true },
                missing: column
                    .missing
                    .non_null()
                    .map(|value| column.field.ty.to_text(value, self.cx))
                    .transpose()?,
                facts: self.facts(column.field.ty),
            });
        }
        Ok(Load {
            table: self.name(table.oid),
            file: table.file,
            width: table.columns.len(),
            columns,
            key: self.row_key(table),
        })
    }

    /// The columns of the primary key, or else of a unique index, or none.
    fn row_key(&self, table: &Relation) -> Vec<String> {
        let best = self
            .catalog
            .indexes(table.oid)
            .filter(|(_, index)| index.is_unique)
            .filter_map(|(relation, index)| Some((relation.oid, index.plain_columns()?)))
            .min_by_key(|(oid, _)| table.primary_index() != Some(*oid));
        let Some((_, positions)) = best else { return Vec::new() };
        positions.into_iter().map(|position| column_name(table, position)).collect()
    }

    /// What the text of a type's values depends on: the type itself, the labels of each enum in it,
    /// and the columns of each row type in it. See [`LoadedColumn::facts`].
    fn facts(&self, ty: Type) -> Option<BTreeSet<String>> {
        let names_objects = |ty: Type| {
            let name = ty.base().element().unwrap_or(ty).base().name(self.cx);
            name.starts_with("reg") || name == "aclitem"
        };
        if names_objects(ty) {
            return None;
        }

        // The search for a part that names objects also visits all the others.
        let facts = RefCell::new(BTreeSet::from([ty.0.to_string()]));
        let has_naming_field = self.catalog.type_holds(ty, &|part| {
            let mut facts = facts.borrow_mut();
            for label in self.cx.labels(part) {
                facts.insert(format!("{} {}", label.oid, label.name));
            }
            let Some(relation) = self.catalog.relation_of_type(part) else { return false };
            let positions: Vec<usize> =
                relation.live_columns().map(|(position, _)| position).collect();
            facts.insert(format!("{} {positions:?}", part.0));
            relation.fields().iter().any(|field| names_objects(field.ty))
        });
        if has_naming_field { None } else { Some(facts.into_inner()) }
    }
}
