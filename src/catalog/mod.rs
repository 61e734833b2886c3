//! Schema objects. They are rows of an ordinary tree, so DDL is transactional and recovered like
//! any other write.
//!
//! A [`Catalog`] is one database's objects at one moment, in persistent maps that are cheap to copy
//! and change. Bound expressions and [`resolved`] queries live here because defaults, checks and
//! views store them.

mod access;
mod aggregate_call;
mod callee;
pub mod class;
mod defined;
pub mod deparse;
mod dependency;
mod expr;
mod format;
mod function;
mod function_properties;
mod lookup;
pub mod operator_class;
mod partition;
mod partition_hash;
mod relation;
pub mod resolved;
mod routine;
mod sequence;
mod store;
mod subplan;
mod table_row;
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
pub use defined::*;
pub use dependency::{Address, Dependency, Part};
pub use expr::*;
#[cfg(test)]
pub use format::census::unstored_variants;
pub use format::follow_stale_rows;
pub use function::*;
pub use function_properties::FunctionProperties;
use imbl::{OrdMap, OrdSet};
pub use lookup::{NameResolver, SearchPath};
pub use partition::*;
pub use relation::*;
pub use resolved::Definition;
pub use routine::*;
pub use sequence::{Counters, SequenceState};
use smol_str::SmolStr;
pub use store::{CatalogCache, SHARED, SessionCatalog, initialize, name_tag};
pub use subplan::{PlannedSubquery, Subplan};
pub use table_row::RowImage;
pub use upgrade::{OutdatedRow, is_upgraded, outdated_rows, set_version};
pub use verifier::Verifier;

use crate::error::{Error, Result, error};
use crate::storage::{Lsn, TreeId};
use crate::types::{Oid, Type};

pub type Name = SmolStr;

pub const PG_CATALOG: Oid = Oid(11);
pub const PUBLIC: Oid = Oid(2200);
pub const INFORMATION_SCHEMA: Oid = Oid(13_200);

// What is in no schema has its name in one of these spaces.
pub const SCHEMAS: Oid = Oid(0);
pub const ROLES: Oid = Oid(1);
pub const DATABASES: Oid = Oid(2);
pub const DEFAULT_GRANTS: Oid = Oid(3);

#[derive(Debug, Clone)]
pub struct Database {
    pub oid: Oid,
    pub name: Name,
    pub access: Access,
    pub is_template: bool,
    pub allows_connections: bool,
    /// Negative for none.
    pub connection_limit: i32,
    /// Each for one role, or for [`EVERYONE`].
    pub settings: Vec<(Oid, String, String)>,
    pub comment: Option<String>,
}

impl Database {
    pub fn new(oid: Oid, name: Name, owner: Oid) -> Self {
        Self {
            oid,
            name,
            access: Access { owner, grants: None },
            is_template: false,
            allows_connections: true,
            connection_limit: -1,
            settings: Vec::new(),
            comment: None,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Schema {
    pub oid: Oid,
    pub name: Name,
    pub access: Access,
    pub comment: Option<String>,
}

impl Schema {
    pub fn new(oid: Oid, name: Name) -> Self {
        Self { oid, name, access: Access::default(), comment: None }
    }

    /// One that every database starts with, and that everyone may use.
    fn initial(oid: Oid, name: &str, owner: Oid, comment: Option<&str>) -> Object {
        let mut grants = Grant::defaults('n', owner);
        grants.push(Grant { grantee: EVERYONE, held: Privileges::USAGE, ..grants[0] });
        Object::Schema(Arc::new(Self {
            oid,
            name: name.into(),
            access: Access { owner, grants: Some(grants) },
            comment: comment.map(str::to_owned),
        }))
    }

    pub fn is_temporary(&self) -> bool {
        self.name.starts_with("pg_temp_")
    }
}

/// One row of a database's catalog tree, or of the tree of roles and databases that all share.
#[derive(Debug, Clone)]
pub enum Object {
    Schema(Arc<Schema>),
    Relation(Arc<Relation>),
    Type(Arc<DefinedType>),
    Routine(Arc<Routine>),
    Extension(Arc<Extension>),
    DefaultGrants(Arc<DefaultGrants>),
    Role(Arc<Role>),
    Database(Arc<Database>),
}

macro_rules! of_any {
    ($object:expr, $own:ident => $result:expr) => {
        match $object {
            Object::Schema($own) => $result,
            Object::Relation($own) => $result,
            Object::Type($own) => $result,
            Object::Routine($own) => $result,
            Object::Extension($own) => $result,
            Object::DefaultGrants($own) => $result,
            Object::Role($own) => $result,
            Object::Database($own) => $result,
        }
    };
}

impl Object {
    pub fn oid(&self) -> Oid {
        of_any!(self, own => own.oid)
    }

    pub fn name(&self) -> &Name {
        of_any!(self, own => &own.name)
    }

    pub fn name_mut(&mut self) -> &mut Name {
        of_any!(self, own => &mut Arc::make_mut(own).name)
    }

    pub fn comment(&self) -> Option<&str> {
        of_any!(self, own => own.comment.as_deref())
    }

    pub fn comment_mut(&mut self) -> &mut Option<String> {
        of_any!(self, own => &mut Arc::make_mut(own).comment)
    }

    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Role(_) | Self::Database(_))
    }

    pub fn access(&self) -> Option<&Access> {
        match self {
            Self::Schema(own) => Some(&own.access),
            Self::Relation(own) => Some(&own.access),
            Self::Type(own) => Some(&own.access),
            Self::Routine(own) => Some(&own.access),
            Self::Database(own) => Some(&own.access),
            Self::DefaultGrants(own) => Some(&own.access),
            Self::Extension(_) | Self::Role(_) => None,
        }
    }

    pub fn access_mut(&mut self) -> Option<&mut Access> {
        match self {
            Self::Schema(own) => Some(&mut Arc::make_mut(own).access),
            Self::Relation(own) => Some(&mut Arc::make_mut(own).access),
            Self::Type(own) => Some(&mut Arc::make_mut(own).access),
            Self::Routine(own) => Some(&mut Arc::make_mut(own).access),
            Self::Database(own) => Some(&mut Arc::make_mut(own).access),
            Self::DefaultGrants(own) => Some(&mut Arc::make_mut(own).access),
            Self::Extension(_) | Self::Role(_) => None,
        }
    }

    /// Or the space that its name is in.
    pub fn schema(&self) -> Oid {
        match self {
            Self::Schema(_) => SCHEMAS,
            Self::Role(_) => ROLES,
            Self::Database(_) => DATABASES,
            Self::DefaultGrants(_) => DEFAULT_GRANTS,
            Self::Relation(own) => own.schema,
            Self::Type(own) => own.schema,
            Self::Routine(own) => own.schema,
            Self::Extension(own) => own.schema,
        }
    }

    pub fn set_schema(&mut self, schema: Oid) {
        match self {
            Self::Schema(_) | Self::Role(_) | Self::Database(_) | Self::DefaultGrants(_) => {}
            Self::Relation(own) => Arc::make_mut(own).schema = schema,
            Self::Type(own) => Arc::make_mut(own).schema = schema,
            Self::Routine(own) => Arc::make_mut(own).schema = schema,
            Self::Extension(own) => Arc::make_mut(own).schema = schema,
        }
    }

    /// The type that has its name.
    pub fn ty(&self) -> Option<Type> {
        match self {
            Self::Relation(relation) => relation.row_type,
            Self::Type(defined) => Some(defined.ty),
            Self::Extension(extension) => {
                EXTENSION_TYPES.iter().find(|own| own.0 == extension.oid).map(|own| own.1)
            }
            _ => None,
        }
    }

    pub fn relation(&self) -> Option<&Arc<Relation>> {
        if let Self::Relation(relation) = self { Some(relation) } else { None }
    }

    /// Those of a table or a domain.
    pub fn constraints(&self) -> &[Constraint] {
        match self {
            Self::Relation(relation) => &relation.constraints,
            Self::Type(defined) => defined.domain().map_or(&[], |domain| &domain.constraints),
            _ => &[],
        }
    }

    fn parts(&self) -> impl Iterator<Item = Oid> {
        self.constraints().iter().map(|own| own.oid).chain(self.relation().into_iter().flat_map(
            |table| {
                table
                    .triggers
                    .iter()
                    .map(|own| own.oid)
                    .chain(table.policies.iter().map(|own| own.oid))
            },
        ))
    }

    pub fn constraints_mut(&mut self) -> Option<&mut Vec<Constraint>> {
        match self {
            Self::Relation(relation) => Some(&mut Arc::make_mut(relation).constraints),
            Self::Type(defined) => {
                if let TypeKind::Domain(domain) = &mut Arc::make_mut(defined).kind {
                    Some(&mut domain.constraints)
                } else {
                    None
                }
            }
            _ => None,
        }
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
        for object in
            relations.into_iter().map(|relation| Object::Relation(Arc::new(relation))).chain(others)
        {
            catalog.set(object.oid(), Some(object), Lsn(0));
        }
        catalog
    }

    fn set(&mut self, oid: Oid, object: Option<Object>, lsn: Lsn) {
        static LAST_VERSION: AtomicU64 = AtomicU64::new(0);
        self.version = LAST_VERSION.fetch_add(1, Relaxed) + 1;
        if let Some((old, _)) = self.objects.remove(&oid) {
            self.unreadable.remove(&oid);
            self.names.remove(&(old.schema(), old.name().clone(), oid));
            old.parts().for_each(|part| _ = self.owners.remove(&part));
            old.dependencies()
                .into_iter()
                .for_each(|needed| _ = self.dependents.remove(&(needed.target.0, oid)));
        }
        if let Some(object) = object {
            self.names.insert((object.schema(), object.name().clone(), oid));
            self.owners.extend(object.parts().map(|part| (part, oid)));
            self.dependents
                .extend(object.dependencies().into_iter().map(|needed| (needed.target.0, oid)));
            self.objects.insert(oid, (object, lsn));
        }
    }

    pub fn tree(&self, relation: &Relation) -> TreeId {
        TreeId { database: self.database.0, file: relation.file }
    }

    pub fn object(&self, oid: Oid) -> Option<&Object> {
        self.objects.get(&oid).map(|(object, _)| object)
    }

    /// Of a constraint, a trigger or a policy.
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

    /// Objects of different kinds, and the overloads of a routine, can share a name.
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

    /// Those of a schema or a space of names, by name.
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

    pub fn dependent_objects(&self, oid: Oid) -> impl Iterator<Item = &Object> {
        self.dependents
            .range((oid, Oid(0))..=(oid, Oid(u32::MAX)))
            .filter_map(|&(_, dependent)| self.object(dependent))
    }

    /// Oldest first.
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

    /// An index holds the rows as they were when it was built, so older snapshots cannot use it.
    pub fn index_horizon(&self, relation: &Relation, index: &Index) -> Lsn {
        self.objects.get(&relation.oid).map_or(index.built_at, |(_, lsn)| index.built_at.max(*lsn))
    }
}
