//! Finding objects by the names that statements give them.

use std::sync::Arc;

use super::{Catalog, PG_CATALOG, Relation, SUPERUSER_NAME};
use crate::error::{Error, Result, error};
use crate::sql::ast::QualifiedName;
use crate::sql::quote_identifier;
use crate::types::{Oid, Type};

/// A catalog as one session looks at it.
#[derive(Clone, Copy)]
pub struct SearchPath<'a> {
    pub catalog: &'a Catalog,
    pub names: &'a [String],
    pub database_name: &'a str,
    /// The name of the session's temporary schema, which may not exist yet.
    pub temporary: &'a str,
}

impl<'a> SearchPath<'a> {
    pub fn find_schema(self, name: &str) -> Option<Oid> {
        self.catalog.schema_named(if name == "pg_temp" { self.temporary } else { name }).map(|schema| schema.oid)
    }

    pub fn schema(self, name: &str) -> Result<Oid> {
        self.find_schema(name).ok_or_else(|| error!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist"))
    }

    /// Those of the setting that exist.
    pub fn listed(self) -> impl Iterator<Item = Oid> {
        self.names.iter().filter_map(move |name| self.find_schema(if name == "$user" { SUPERUSER_NAME } else { name }))
    }

    /// The temporary schema and `pg_catalog` come first unless the setting places them.
    pub fn searched(self) -> impl Iterator<Item = Oid> {
        let implicit =
            ["pg_temp", "pg_catalog"].into_iter().filter(move |name| !self.names.iter().any(|listed| listed == name));
        implicit.filter_map(move |name| self.find_schema(name)).chain(self.listed())
    }

    pub fn check_database(self, name: &QualifiedName) -> Result<()> {
        match &name.database {
            Some(database) if database != self.database_name => {
                Err(error!(FEATURE_NOT_SUPPORTED, "cross-database references are not implemented: \"{name}\"")
                    .at(name.offset))
            }
            _ => Ok(()),
        }
    }

    fn find<T>(self, name: &QualifiedName, find_in: impl FnMut(Oid) -> Option<T>) -> Result<Option<T>> {
        self.check_database(name)?;
        Ok(match &name.schema {
            Some(schema) => self.find_schema(schema).and_then(find_in),
            None => self.searched().find_map(find_in),
        })
    }

    pub fn find_relation(self, name: &QualifiedName) -> Result<Option<&'a Arc<Relation>>> {
        self.find(name, |schema| self.catalog.relation_in(schema, &name.name))
    }

    pub fn missing_relation(name: &QualifiedName) -> Error {
        error!(UNDEFINED_TABLE, "relation \"{name}\" does not exist").at(name.offset)
    }

    pub fn find_type(self, name: &QualifiedName) -> Result<Option<Type>> {
        name.schema.as_ref().map(|schema| self.schema(schema)).transpose()?;
        self.find(name, |schema| match schema {
            PG_CATALOG => Type::builtin(&name.name),
            _ => self.catalog.relation_in(schema, &name.name)?.row_type,
        })
    }

    pub fn is_visible(self, relation: &Relation) -> bool {
        self.searched()
            .find_map(|schema| self.catalog.relation_in(schema, &relation.name))
            .is_some_and(|found| found.oid == relation.oid)
    }

    /// Quoted as SQL needs it, and with its schema if the bare name would not find it.
    pub fn display(self, relation: &Relation) -> String {
        let name = quote_identifier(&relation.name);
        if self.is_visible(relation) {
            name.into()
        } else {
            format!("{}.{name}", quote_identifier(self.catalog.schema_name(relation.schema)))
        }
    }
}

impl Catalog {
    /// A relation's OID is followed by that of its row type.
    pub fn relation_of_type(&self, ty: Type) -> Option<&Arc<Relation>> {
        self.find_relation(Oid(ty.0.checked_sub(1)?)).filter(|relation| relation.row_type == Some(ty))
    }
}
