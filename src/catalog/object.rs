//! [`Object`], which is any one row of the catalog, and the two simplest kinds: databases and
//! schemas.

use std::sync::Arc;

use super::{
    Access, Constraint, DATABASES, DEFAULT_GRANTS, DefaultGrants, DefinedType, EVERYONE,
    EXTENSION_TYPES, Extension, Grant, Name, Privileges, ROLES, Relation, Role, Routine, SCHEMAS,
    TypeKind,
};
use crate::types::{Oid, Type};

/// A row of `pg_database`.
#[derive(Debug, Clone)]
pub struct Database {
    pub oid: Oid,
    pub name: Name,
    pub access: Access,
    pub is_template: bool,
    pub allows_connections: bool,
    /// Negative for no limit.
    pub connection_limit: i32,
    /// The role that each is for, or [`EVERYONE`], then its name and its value.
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

/// A row of `pg_namespace`.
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

    /// A schema that every database starts with, and that everyone may use.
    pub(super) fn initial(oid: Oid, name: &str, owner: Oid, comment: Option<&str>) -> Object {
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

/// Evaluates one expression for whichever kind of object this is.
macro_rules! of_any {
    ($object:expr, $inner:ident => $result:expr) => {
        match $object {
            Object::Schema($inner) => $result,
            Object::Relation($inner) => $result,
            Object::Type($inner) => $result,
            Object::Routine($inner) => $result,
            Object::Extension($inner) => $result,
            Object::DefaultGrants($inner) => $result,
            Object::Role($inner) => $result,
            Object::Database($inner) => $result,
        }
    };
}

impl Object {
    pub fn oid(&self) -> Oid {
        of_any!(self, inner => inner.oid)
    }

    pub fn name(&self) -> &Name {
        of_any!(self, inner => &inner.name)
    }

    pub fn name_mut(&mut self) -> &mut Name {
        of_any!(self, inner => &mut Arc::make_mut(inner).name)
    }

    pub fn comment(&self) -> Option<&str> {
        of_any!(self, inner => inner.comment.as_deref())
    }

    pub fn comment_mut(&mut self) -> &mut Option<String> {
        of_any!(self, inner => &mut Arc::make_mut(inner).comment)
    }

    /// Whether all databases see it, as they do roles and databases.
    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Role(_) | Self::Database(_))
    }

    /// Its owner and grants. `None` for the kinds that have neither.
    pub fn access(&self) -> Option<&Access> {
        match self {
            Self::Schema(object) => Some(&object.access),
            Self::Relation(object) => Some(&object.access),
            Self::Type(object) => Some(&object.access),
            Self::Routine(object) => Some(&object.access),
            Self::Database(object) => Some(&object.access),
            Self::DefaultGrants(object) => Some(&object.access),
            Self::Extension(_) | Self::Role(_) => None,
        }
    }

    pub fn access_mut(&mut self) -> Option<&mut Access> {
        match self {
            Self::Schema(object) => Some(&mut Arc::make_mut(object).access),
            Self::Relation(object) => Some(&mut Arc::make_mut(object).access),
            Self::Type(object) => Some(&mut Arc::make_mut(object).access),
            Self::Routine(object) => Some(&mut Arc::make_mut(object).access),
            Self::Database(object) => Some(&mut Arc::make_mut(object).access),
            Self::DefaultGrants(object) => Some(&mut Arc::make_mut(object).access),
            Self::Extension(_) | Self::Role(_) => None,
        }
    }

    /// Its schema. For an object that is in none, the pseudo-schema of its kind, such as [`ROLES`].
    pub fn schema(&self) -> Oid {
        match self {
            Self::Schema(_) => SCHEMAS,
            Self::Role(_) => ROLES,
            Self::Database(_) => DATABASES,
            Self::DefaultGrants(_) => DEFAULT_GRANTS,
            Self::Relation(object) => object.schema,
            Self::Type(object) => object.schema,
            Self::Routine(object) => object.schema,
            Self::Extension(object) => object.schema,
        }
    }

    /// Moves it to another schema. An object that is in none is left as it is.
    pub fn set_schema(&mut self, schema: Oid) {
        match self {
            Self::Schema(_) | Self::Role(_) | Self::Database(_) | Self::DefaultGrants(_) => {}
            Self::Relation(object) => Arc::make_mut(object).schema = schema,
            Self::Type(object) => Arc::make_mut(object).schema = schema,
            Self::Routine(object) => Arc::make_mut(object).schema = schema,
            Self::Extension(object) => Arc::make_mut(object).schema = schema,
        }
    }

    /// The type that goes by this object's name: a defined type, a relation's row type, or the type
    /// that an extension brings.
    pub fn ty(&self) -> Option<Type> {
        match self {
            Self::Relation(relation) => relation.row_type,
            Self::Type(defined) => Some(defined.ty),
            Self::Extension(extension) => {
                EXTENSION_TYPES.iter().find(|(oid, _)| *oid == extension.oid).map(|(_, ty)| *ty)
            }
            _ => None,
        }
    }

    pub fn relation(&self) -> Option<&Arc<Relation>> {
        if let Self::Relation(relation) = self { Some(relation) } else { None }
    }

    /// The constraints of a table or a domain. Other objects have none.
    pub fn constraints(&self) -> &[Constraint] {
        match self {
            Self::Relation(relation) => &relation.constraints,
            Self::Type(defined) => defined.domain().map_or(&[], |domain| &domain.constraints),
            _ => &[],
        }
    }

    /// The OIDs of its constraints, triggers and policies.
    pub(super) fn parts(&self) -> impl Iterator<Item = Oid> {
        let constraints = self.constraints().iter().map(|constraint| constraint.oid);
        let triggers = self.relation().into_iter().flat_map(|table| &table.triggers);
        let policies = self.relation().into_iter().flat_map(|table| &table.policies);
        constraints
            .chain(triggers.map(|trigger| trigger.oid))
            .chain(policies.map(|policy| policy.oid))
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
