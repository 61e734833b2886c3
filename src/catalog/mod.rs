//! The schema: tables, types, routines, roles and all else that DDL makes.
//!
//! # Objects are rows
//!
//! Each [`Object`] is one row, keyed by its OID, in an ordinary tree of its database. Roles and
//! databases are in one tree that all databases share. So DDL needs no mechanism of its own: it is
//! rolled back, logged, recovered and cloned like any other write. Columns, constraints, triggers
//! and policies are *parts*, stored inside their table's row. `pg_class` and the other system
//! catalogs are not stored at all, but computed from the objects when they are read.
//!
//! # Catalogs are values
//!
//! A [`Catalog`] is one database's objects at one moment, in persistent maps, which are cheap to
//! copy and to change. Sessions share the committed one. A transaction that has run DDL has a copy
//! with its changes on top:
//!
//! ```text
//! session A                          committed      session B
//! BEGIN; CREATE TABLE t (...)        version 7      sees 7
//! sees 8, its own copy of 7 with t   version 7      sees 7
//! COMMIT                                            at its next refresh, decodes the rows that
//!                                    version 9      have changed, and sees 9
//! ```
//!
//! A plan remembers the [`Catalog::version`] that it was made with. The catalog is always read at
//! its latest, whatever the isolation level: locks keep a definition still under a statement.
//!
//! # Definitions are trees
//!
//! A default, a check or an index key is stored as an [`Expr`]. A view, a policy or a standard SQL
//! body is stored as a [`resolved`] query. Both name objects by OID and columns by position, so a
//! rename leaves their meaning alone. Plans, printed SQL and dependencies are all made from the
//! tree.
//!
//! # Invariants
//!
//! - Every change goes through `Catalog::set`, which keeps the maps of names, parts and dependents
//!   in step with the objects.
//! - Two catalogs that differ have different versions.
//! - A column keeps its position for the life of its table, even when it is dropped.
//! - A row that cannot be decoded spoils only its own object.
//!
//! # Files
//!
//! - Kinds of object: `object`, `relation`, `index`, `constraint`, `trigger`, `partition`,
//!   `partition_hash`, `defined` (types and extensions), `routine`, `role`.
//! - Questions about them: `lookup` (names), `access` (privileges), `dependency`, `class` (rows of
//!   the system catalogs), `updatable`, `operator_class`.
//! - Definitions: `expr`, `aggregate_call`, `table_row`, `subplan`, `rewrite`, [`resolved`], and
//!   [`deparse`] to print them.
//! - Functions as calls see them: `function`, `function_properties`, `callee`.
//! - Keeping them: `store`, `format`, `upgrade`, `unreadable`, `sequence` (counters), `verifier`
//!   (passwords).

mod access;
mod aggregate_call;
mod callee;
pub mod class;
mod constraint;
mod defined;
pub mod deparse;
mod dependency;
mod expr;
mod format;
mod function;
mod function_properties;
mod index;
mod lookup;
mod object;
pub mod operator_class;
mod partition;
mod partition_hash;
mod relation;
pub mod resolved;
mod rewrite;
mod role;
mod routine;
mod sequence;
mod store;
mod subplan;
mod table_row;
mod trigger;
mod unreadable;
mod updatable;
mod upgrade;
mod verifier;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use access::*;
pub use aggregate_call::*;
pub use callee::{Callee, Shape, Signature};
pub use constraint::*;
pub use defined::*;
pub use dependency::{Address, Dependency, Part};
pub use expr::*;
#[cfg(test)]
pub use format::census::unstored_variants;
pub use format::follow_stale_rows;
pub use function::*;
pub use function_properties::FunctionProperties;
use imbl::{OrdMap, OrdSet};
pub use index::*;
pub use lookup::{NameResolver, SearchPath};
pub use object::{Database, Object, Schema};
pub use partition::*;
pub use relation::*;
pub use resolved::Definition;
pub use role::*;
pub use routine::*;
pub use sequence::{Counters, SequenceState};
use smol_str::SmolStr;
pub use store::{CatalogCache, SHARED, SessionCatalog, initialize, name_tag};
pub use subplan::{PlannedSubquery, Subplan};
pub use table_row::RowImage;
pub use trigger::*;
pub use upgrade::{OutdatedRow, is_upgraded, outdated_rows, set_version};
pub use verifier::Verifier;

use crate::error::{Error, Result, error};
use crate::storage::{Lsn, TreeId};
use crate::types::{Oid, Type};

/// The name of an object or of a column. A short one needs no allocation.
pub type Name = SmolStr;

pub const PG_CATALOG: Oid = Oid(11);
pub const PUBLIC: Oid = Oid(2200);
pub const INFORMATION_SCHEMA: Oid = Oid(13_200);

// An object that is in no schema has its name in the pseudo-schema of its kind.
pub const SCHEMAS: Oid = Oid(0);
pub const ROLES: Oid = Oid(1);
pub const DATABASES: Oid = Oid(2);
pub const DEFAULT_GRANTS: Oid = Oid(3);

/// The objects of one database at one moment, with the roles and databases that all share.
#[derive(Clone, Default)]
pub struct Catalog {
    pub database: Oid,
    /// Differs between any two catalogs that differ. Plans remember it.
    pub version: u64,
    /// Commits up to here are included.
    lsn: Lsn,
    /// Each with the LSN that last wrote it, or zero if that is the reader's own transaction.
    objects: OrdMap<Oid, (Object, Lsn)>,
    /// Each object's schema, name and OID.
    names: OrdSet<(Oid, Name, Oid)>,
    /// Pairs of an object and one that refers to it.
    dependents: OrdSet<(Oid, Oid)>,
    /// The object that has each constraint, trigger and policy.
    owners: OrdMap<Oid, Oid>,
    /// The objects that are only placeholders, each with the error that a use of it gets.
    unreadable: OrdMap<Oid, Error>,
}

impl Catalog {
    /// The objects that every database has and none stores. The layers above supply the system's
    /// relations and functions. This comes before any stored row is read, since rows name them.
    pub fn builtin(
        relations: impl IntoIterator<Item = Relation>,
        functions: &'static dyn Builtins,
    ) -> Self {
        BUILTINS.get_or_init(|| functions);
        let mut catalog = Self::default();
        let others = [
            Schema::initial(PG_CATALOG, "pg_catalog", SUPERUSER, Some("system catalog schema")),
            Schema::initial(INFORMATION_SCHEMA, "information_schema", SUPERUSER, None),
            Object::Extension(Arc::new(EXTENSIONS[0].in_schema(PG_CATALOG))),
        ];
        let relations = relations.into_iter().map(|relation| Object::Relation(Arc::new(relation)));
        for object in relations.chain(others) {
            catalog.set(object.oid(), Some(object), Lsn(0));
        }
        catalog
    }

    /// Adds, replaces or, with no `object`, removes the object with this OID.
    fn set(&mut self, oid: Oid, object: Option<Object>, lsn: Lsn) {
        static LAST_VERSION: AtomicU64 = AtomicU64::new(0);
        self.version = LAST_VERSION.fetch_add(1, Relaxed) + 1;
        if let Some((old, _)) = self.objects.remove(&oid) {
            self.unreadable.remove(&oid);
            self.names.remove(&(old.schema(), old.name().clone(), oid));
            for part in old.parts() {
                self.owners.remove(&part);
            }
            for needed in old.dependencies() {
                self.dependents.remove(&(needed.target.0, oid));
            }
        }
        if let Some(object) = object {
            self.names.insert((object.schema(), object.name().clone(), oid));
            self.owners.extend(object.parts().map(|part| (part, oid)));
            self.dependents
                .extend(object.dependencies().into_iter().map(|needed| (needed.target.0, oid)));
            self.objects.insert(oid, (object, lsn));
        }
    }

    /// The tree that holds a relation's rows or entries.
    pub fn tree(&self, relation: &Relation) -> TreeId {
        TreeId { database: self.database.0, file: relation.file }
    }

    pub fn object(&self, oid: Oid) -> Option<&Object> {
        self.objects.get(&oid).map(|(object, _)| object)
    }

    /// The table or domain that has a constraint, a trigger or a policy.
    pub fn owner_of(&self, part: Oid) -> Option<&Object> {
        self.object(*self.owners.get(&part)?)
    }

    /// The number of its objects.
    pub fn size(&self) -> usize {
        self.objects.len()
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.objects.values().map(|(object, _)| object)
    }

    /// The objects of this name in a schema. Objects of different kinds, and the overloads of a
    /// routine, can share one.
    pub fn named(&self, schema: Oid, name: &str) -> impl Iterator<Item = &Object> + use<'_> {
        self.names
            .range((schema, Name::new(name), Oid(0))..=(schema, Name::new(name), Oid(u32::MAX)))
            .filter_map(|(.., oid)| self.object(*oid))
    }

    pub fn find_relation(&self, oid: Oid) -> Option<&Arc<Relation>> {
        self.object(oid)?.relation()
    }

    pub fn relation(&self, oid: Oid) -> Result<&Arc<Relation>> {
        self.find_relation(oid)
            .ok_or_else(|| error!(UNDEFINED_TABLE, "relation with OID {oid} does not exist"))
    }

    pub fn relation_in(&self, schema: Oid, name: &str) -> Option<&Arc<Relation>> {
        self.named(schema, name).find_map(Object::relation)
    }

    pub fn relations(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.objects().filter_map(Object::relation)
    }

    pub fn schema(&self, oid: Oid) -> Option<&Arc<Schema>> {
        if let (Object::Schema(schema), _) = self.objects.get(&oid)? { Some(schema) } else { None }
    }

    pub fn is_system_schema(&self, oid: Oid) -> bool {
        oid == PG_CATALOG || oid == INFORMATION_SCHEMA
    }

    pub fn schema_name(&self, oid: Oid) -> &str {
        self.schema(oid).map_or("", |schema| &schema.name)
    }

    pub fn schema_named(&self, name: &str) -> Option<&Arc<Schema>> {
        self.schema(self.named(SCHEMAS, name).next()?.oid())
    }

    pub fn schemas(&self) -> impl Iterator<Item = &Arc<Schema>> {
        self.members(SCHEMAS).filter_map(|schema| self.schema(schema.oid()))
    }

    /// The objects of a schema or a pseudo-schema, in the order of their names.
    pub fn members(&self, schema: Oid) -> impl Iterator<Item = &Object> {
        self.names
            .range((schema, Name::default(), Oid(0))..(Oid(schema.0 + 1), Name::default(), Oid(0)))
            .filter_map(|(.., oid)| self.object(*oid))
    }

    pub fn find_database(&self, oid: Oid) -> Option<&Arc<Database>> {
        if let Object::Database(database) = self.object(oid)? { Some(database) } else { None }
    }

    pub fn databases(&self) -> impl Iterator<Item = &Arc<Database>> {
        self.members(DATABASES).filter_map(|database| self.find_database(database.oid()))
    }

    pub fn database_named(&self, name: &str) -> Result<&Arc<Database>> {
        self.named(DATABASES, name)
            .find_map(|database| self.find_database(database.oid()))
            .ok_or_else(|| error!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist"))
    }

    /// The relations that refer to an object: a schema's members, or a table's indexes, views and
    /// referencing tables.
    pub fn dependents(&self, oid: Oid) -> impl Iterator<Item = &Arc<Relation>> {
        self.dependent_objects(oid).filter_map(Object::relation)
    }

    /// The objects of any kind that refer to an object or to a part of it.
    pub fn dependent_objects(&self, oid: Oid) -> impl Iterator<Item = &Object> {
        self.dependents
            .range((oid, Oid(0))..=(oid, Oid(u32::MAX)))
            .filter_map(|&(_, dependent)| self.object(dependent))
    }

    /// The indexes of a table, in the order of their OIDs.
    pub fn indexes(&self, table: Oid) -> impl Iterator<Item = (&Arc<Relation>, &Index)> {
        self.dependents(table).filter_map(move |relation| {
            Some((relation, relation.index().filter(|index| index.table == table)?))
        })
    }

    /// The foreign keys that refer to a table, with the tables that they are on. Those that
    /// partitions copied are left out.
    pub fn referencing(
        &self,
        table: Oid,
    ) -> impl Iterator<Item = (&Arc<Relation>, &Constraint, &ForeignKey)> {
        self.dependents(table).flat_map(move |relation| {
            relation
                .foreign_keys()
                .filter(move |(constraint, key)| key.table == table && constraint.parent.is_none())
                .map(move |(constraint, key)| (relation, constraint, key))
        })
    }

    /// The oldest snapshot that can use an index, which holds the rows as they were when it was
    /// built.
    pub fn index_horizon(&self, relation: &Relation, index: &Index) -> Lsn {
        self.objects.get(&relation.oid).map_or(index.built_at, |(_, lsn)| index.built_at.max(*lsn))
    }
}
