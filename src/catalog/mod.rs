//! Schema objects. They are rows of an ordinary tree, so DDL is transactional and recovered like any other write.
//!
//! A [`Catalog`] is one database's objects at one moment, in persistent maps that are cheap to copy and change. The
//! bound trees of `expr.rs` and `plan.rs` live here because defaults, checks and views store them.

mod expr;
mod lookup;
mod plan;
mod relation;
mod sequence;
mod store;
mod walk;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::error::{Result, error};
use crate::storage::{Lsn, TreeId};
use crate::types::Oid;
pub use expr::*;
pub use lookup::SearchPath;
pub use plan::*;
pub use relation::*;
pub use sequence::{Counters, SequenceState};
pub use store::{CatalogCache, SessionCatalog, databases, name_tag, put_database};

pub type Name = SmolStr;

pub const PG_CATALOG: Oid = Oid(11);
pub const PUBLIC: Oid = Oid(2200);
pub const SUPERUSER: Oid = Oid(10);
pub const SUPERUSER_NAME: &str = "postgres";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Database {
    pub oid: Oid,
    pub name: Name,
    pub comment: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Schema {
    pub oid: Oid,
    pub name: Name,
    pub comment: Option<String>,
}

impl Schema {
    pub fn is_temporary(&self) -> bool {
        self.name.starts_with("pg_temp_")
    }
}

/// One row of a database's catalog tree.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Object {
    Schema(Arc<Schema>),
    Relation(Arc<Relation>),
}

impl Object {
    pub fn oid(&self) -> Oid {
        match self {
            Self::Schema(schema) => schema.oid,
            Self::Relation(relation) => relation.oid,
        }
    }

    /// The schema that it is in, which for a schema is zero, and its name there.
    pub fn full_name(&self) -> (Oid, Name) {
        match self {
            Self::Schema(schema) => (Oid(0), schema.name.clone()),
            Self::Relation(relation) => (relation.schema, relation.name.clone()),
        }
    }

    fn references(&self) -> Vec<Oid> {
        if let Self::Relation(relation) = self { relation.references() } else { Vec::new() }
    }
}

#[derive(Clone, Default)]
pub struct Catalog {
    pub database: Oid,
    /// Differs between any two catalogs that differ. Plans remember it.
    pub version: u64,
    /// Commits up to here are included.
    lsn: Lsn,
    /// Each with the LSN that last wrote it, or zero if that is the reader's own transaction.
    objects: OrdMap<Oid, (Object, Lsn)>,
    names: OrdMap<(Oid, Name), Oid>,
    /// Pairs of an object and a relation that refers to it.
    dependents: OrdSet<(Oid, Oid)>,
}

impl Catalog {
    /// The objects that every database has and none stores.
    pub fn builtin(relations: impl IntoIterator<Item = Relation>) -> Self {
        let mut catalog = Self::default();
        let schema = Object::Schema(Arc::new(Schema { oid: PG_CATALOG, name: "pg_catalog".into(), comment: None }));
        for object in relations.into_iter().map(|relation| Object::Relation(Arc::new(relation))).chain([schema]) {
            catalog.set(object.oid(), Some(object), Lsn(0));
        }
        catalog
    }

    fn set(&mut self, oid: Oid, object: Option<Object>, lsn: Lsn) {
        static LAST_VERSION: AtomicU64 = AtomicU64::new(0);
        self.version = LAST_VERSION.fetch_add(1, Relaxed) + 1;
        if let Some((old, _)) = self.objects.remove(&oid) {
            // When two objects swap names, the name may already be the other's.
            if self.names.get(&old.full_name()) == Some(&oid) {
                self.names.remove(&old.full_name());
            }
            old.references().into_iter().for_each(|target| _ = self.dependents.remove(&(target, oid)));
        }
        if let Some(object) = object {
            self.names.insert(object.full_name(), oid);
            self.dependents.extend(object.references().into_iter().map(|target| (target, oid)));
            self.objects.insert(oid, (object, lsn));
        }
    }

    pub fn tree(&self, relation: &Relation) -> TreeId {
        TreeId { database: self.database.0, file: relation.file }
    }

    pub fn find_relation(&self, oid: Oid) -> Option<&Arc<Relation>> {
        if let (Object::Relation(relation), _) = self.objects.get(&oid)? { Some(relation) } else { None }
    }

    pub fn relation(&self, oid: Oid) -> Result<&Arc<Relation>> {
        self.find_relation(oid).ok_or_else(|| error!(UNDEFINED_TABLE, "relation with OID {oid} does not exist"))
    }

    pub fn relation_in(&self, schema: Oid, name: &str) -> Option<&Arc<Relation>> {
        self.find_relation(*self.names.get(&(schema, Name::new(name)))?)
    }

    pub fn relations(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.objects
            .values()
            .filter_map(|(object, _)| if let Object::Relation(relation) = object { Some(relation) } else { None })
    }

    pub fn schema(&self, oid: Oid) -> Option<&Arc<Schema>> {
        if let (Object::Schema(schema), _) = self.objects.get(&oid)? { Some(schema) } else { None }
    }

    pub fn schema_name(&self, oid: Oid) -> &str {
        self.schema(oid).map_or("", |schema| &schema.name)
    }

    pub fn schema_named(&self, name: &str) -> Option<&Arc<Schema>> {
        self.schema(*self.names.get(&(Oid(0), Name::new(name)))?)
    }

    pub fn schemas(&self) -> impl Iterator<Item = &Arc<Schema>> {
        self.names.iter().take_while(|((schema, _), _)| *schema == Oid(0)).filter_map(|(_, &oid)| self.schema(oid))
    }

    /// The relations that refer to an object: a schema's members, or a table's indexes, views and referencing tables.
    pub fn dependents(&self, oid: Oid) -> impl Iterator<Item = &Arc<Relation>> {
        self.dependents
            .range((oid, Oid(0))..=(oid, Oid(u32::MAX)))
            .filter_map(|&(_, dependent)| self.find_relation(dependent))
    }

    /// Oldest first.
    pub fn indexes(&self, table: Oid) -> impl Iterator<Item = (&Arc<Relation>, &Index)> {
        self.dependents(table)
            .filter_map(move |relation| Some((relation, relation.index().filter(|index| index.table == table)?)))
    }

    /// The foreign keys that refer to a table, with the tables that they are on.
    pub fn referencing(&self, table: Oid) -> impl Iterator<Item = (&Arc<Relation>, &Constraint, &ForeignKey)> {
        self.dependents(table).flat_map(move |relation| {
            relation
                .foreign_keys()
                .filter(move |(_, key)| key.table == table)
                .map(move |(constraint, key)| (relation, constraint, key))
        })
    }

    /// An index holds the rows as they were when it was built, so older snapshots cannot use it.
    pub fn index_horizon(&self, relation: &Relation, index: &Index) -> Lsn {
        self.objects.get(&relation.oid).map_or(index.built_at, |(_, lsn)| index.built_at.max(*lsn))
    }
}
