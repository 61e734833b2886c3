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
        let is_kept = |column: &LoadedColumn| match (
            &column.facts,
            earlier.columns.iter().find(|old| old.position == column.position),
        ) {
            (Some(facts), Some(LoadedColumn { facts: Some(old), .. })) => old.is_subset(facts),
            (_, old) => old.is_none() && column.position >= earlier.width,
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
    let (mut found, mut seen, mut stack) = (Vec::new(), HashSet::default(), vec![view]);
    while let Some(oid) = stack.pop() {
        let dependencies = catalog.object(oid).map(Object::dependencies).unwrap_or_default();
        for needed in dependencies
            .iter()
            .filter(|needed| needed.part == Part::Whole && seen.insert(needed.target.0))
        {
            match catalog.object(needed.target.0) {
                Some(Object::Relation(relation)) if is_populated(relation).is_some() => {
                    found.push(&**relation)
                }
                Some(Object::Relation(relation)) if relation.is_view() => stack.push(relation.oid),
                Some(Object::Routine(routine)) => stack.push(routine.oid),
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
        .filter(|own| is_populated(own) == Some(true))
        .map(|own| own.oid)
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
            RelationKind::Sequence(own) => {
                let action =
                    Action::Position { sequence: name, is_rising: own.increment > 0, state: None };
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
        let unique = self
            .catalog
            .indexes(table.oid)
            .filter(|(_, index)| index.is_unique)
            .filter_map(|(own, index)| Some((own.oid, index.plain_columns()?)));
        let key = unique
            .min_by_key(|(oid, _)| table.primary_index() != Some(*oid))
            .map(|(_, key)| key)
            .unwrap_or_default();
        let key = key.into_iter().map(|position| column_name(table, position)).collect();
        Ok(Load {
            table: self.name(table.oid),
            file: table.file,
            width: table.columns.len(),
            columns,
            key,
        })
    }

    fn facts(&self, ty: Type) -> Option<BTreeSet<String>> {
        let facts = RefCell::new(BTreeSet::from([ty.0.to_string()]));
        let names_objects = |ty: Type| {
            let name = ty.base().element().unwrap_or(ty).base().name(self.cx);
            name.starts_with("reg") || name == "aclitem"
        };
        let note = |ty: Type| {
            let fields = self.catalog.relation_of_type(ty).map(|own| own.fields());
            let mut facts = facts.borrow_mut();
            facts.extend(
                self.cx.labels(ty).iter().map(|label| format!("{} {}", label.oid, label.name)),
            );
            facts.extend(self.catalog.relation_of_type(ty).map(|own| {
                format!(
                    "{} {:?}",
                    ty.0,
                    own.live_columns().map(|(position, _)| position).collect::<Vec<_>>()
                )
            }));
            fields.is_some_and(|fields| fields.iter().any(|field| names_objects(field.ty)))
        };
        (!names_objects(ty) && !self.catalog.type_holds(ty, &note)).then(|| facts.into_inner())
    }
}
