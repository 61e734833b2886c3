//! Finding objects by the names that statements give them.

use std::sync::Arc;

use super::{
    Callee, Catalog, Function, INFORMATION_SCHEMA, Object, PG_CATALOG, Privileges, Relation,
    builtins, object_of_type,
};
use crate::error::{Error, Result, error};
use crate::sql::ast::QualifiedName;
use crate::sql::quote_identifier;
use crate::types::{Env, Oid, Type};

/// The domains of `information_schema` are only other names for their bases.
const STANDARD_DOMAINS: [(&str, Type); 5] = [
    ("sql_identifier", Type::NAME),
    ("character_data", Type::VARCHAR),
    ("yes_or_no", Type::VARCHAR),
    ("cardinal_number", Type::INT4),
    ("time_stamp", Type::TIMESTAMPTZ),
];

/// What it takes to look names up and to print them as one session would.
pub trait NameResolver: Env {
    fn search_path(&self) -> SearchPath<'_>;
    /// Whether definitions are being printed for a dump.
    fn is_dumping(&self) -> bool;
}

/// A catalog as one session looks at it.
#[derive(Clone, Copy)]
pub struct SearchPath<'a> {
    pub catalog: &'a Catalog,
    /// The value of the setting `search_path`.
    pub names: &'a [String],
    pub database_name: &'a str,
    /// The name of the session's temporary schema, which may not exist yet.
    pub temporary: &'a str,
    /// The role whose privileges count.
    pub user: Oid,
}

impl<'a> SearchPath<'a> {
    pub fn find_schema(self, name: &str) -> Option<Oid> {
        self.catalog
            .schema_named(if name == "pg_temp" { self.temporary } else { name })
            .map(|schema| schema.oid)
    }

    pub fn schema(self, name: &str) -> Result<Oid> {
        self.find_schema(name)
            .ok_or_else(|| error!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist"))
    }

    /// Whether the user has USAGE on a schema. The temporary schema of another session is open only
    /// to a superuser.
    fn may_use(self, schema: Oid) -> bool {
        let is_foreign = self
            .catalog
            .schema(schema)
            .is_some_and(|schema| schema.is_temporary() && schema.name != self.temporary);
        if is_foreign {
            self.catalog.is_superuser(self.user)
        } else {
            self.catalog.allows(self.user, schema, Privileges::USAGE)
        }
    }

    fn usable(self, schema: Oid) -> Result<Oid> {
        match self.catalog.object(schema) {
            Some(object) if !self.may_use(schema) => Err(object.denied()),
            _ => Ok(schema),
        }
    }

    /// The schemas of the setting that exist and may be used.
    pub fn listed(self) -> impl Iterator<Item = Oid> {
        let named = move |name: &String| {
            if name == "$user" {
                self.find_schema(&self.catalog.role(self.user)?.name)
            } else {
                self.find_schema(name)
            }
        };
        self.names.iter().filter_map(named).filter(move |&schema| self.may_use(schema))
    }

    /// The schemas in which a bare name is looked for, in order. The temporary schema and
    /// `pg_catalog` come first unless the setting places them.
    pub fn searched(self) -> impl Iterator<Item = Oid> {
        let implicit = ["pg_temp", "pg_catalog"]
            .into_iter()
            .filter(move |name| !self.names.iter().any(|listed| listed == name));
        implicit.filter_map(move |name| self.find_schema(name)).chain(self.listed())
    }

    /// Fails if a name is qualified by another database.
    pub fn check_database(self, name: &QualifiedName) -> Result<()> {
        match &name.database {
            Some(database) if database != self.database_name => Err(error!(
                FEATURE_NOT_SUPPORTED,
                "cross-database references are not implemented: \"{name}\""
            )
            .at(name.offset)),
            _ => Ok(()),
        }
    }

    /// Looks a name up with `find_in`: in the schema that it gives, or else in each schema of the
    /// path in turn.
    pub fn find<T>(
        self,
        name: &QualifiedName,
        mut find_in: impl FnMut(Oid) -> Option<T>,
    ) -> Result<Option<T>> {
        self.check_database(name)?;
        Ok(match &name.schema {
            Some(schema) => match self.find_schema(schema) {
                Some(schema) => find_in(self.usable(schema)?),
                None => None,
            },
            None => self.searched().find_map(find_in),
        })
    }

    pub fn find_relation(self, name: &QualifiedName) -> Result<Option<&'a Arc<Relation>>> {
        self.find(name, |schema| self.catalog.relation_in(schema, &name.name))
    }

    pub fn missing_relation(name: &QualifiedName) -> Error {
        error!(UNDEFINED_TABLE, "relation \"{name}\" does not exist").at(name.offset)
    }

    /// The type of this name. `_t` names the array of `t`.
    pub fn find_type(self, name: &QualifiedName) -> Result<Option<Type>> {
        if let Some(schema) = &name.schema {
            self.schema(schema)?;
        }
        let find_in = |schema: Oid, name: &str| {
            let builtin = Type::builtin(name)
                .filter(|ty| schema == PG_CATALOG && object_of_type(*ty).is_none());
            let standard = STANDARD_DOMAINS
                .iter()
                .find(|(domain, _)| schema == INFORMATION_SCHEMA && *domain == name);
            builtin
                .or(standard.map(|(_, base)| *base))
                .or_else(|| self.catalog.named(schema, name).find_map(Object::ty))
        };
        self.find(name, |schema| {
            find_in(schema, &name.name)
                .or_else(|| find_in(schema, name.name.strip_prefix('_')?)?.array())
        })
    }

    /// The functions or operators of a name, each with the place of its schema in the search.
    pub fn find_functions(self, schema: Option<&str>, name: &str) -> Result<Vec<(Callee, usize)>> {
        let temporary = self.find_schema("pg_temp");
        let schemas: Vec<Oid> = match schema {
            Some(schema) => vec![self.usable(self.schema(schema)?)?],
            None => self.searched().filter(|&schema| Some(schema) != temporary).collect(),
        };
        let place = |function: &Function| {
            let home = function.home(self.catalog);
            schemas.iter().position(|&schema| Some(schema) == home)
        };
        let builtin = builtins()
            .named(name)
            .iter()
            .filter_map(|function| Some((Callee::Builtin(function), place(function)?)));
        let defined = schemas.iter().enumerate().flat_map(|(place, &schema)| {
            self.catalog.routines_in(schema, name).map(move |routine| (Callee::of(routine), place))
        });
        Ok(builtin.chain(defined).collect())
    }

    /// Whether an object's bare name finds it.
    pub fn is_visible(self, object: &Object) -> bool {
        let rivals = |other: &&Object| match (object, other) {
            (Object::Routine(routine), Object::Routine(other)) => {
                routine.identity() == other.identity()
            }
            _ => {
                object.relation().is_some() && other.relation().is_some()
                    || object.ty().is_some() && other.ty().is_some()
            }
        };
        self.searched()
            .find_map(|schema| self.catalog.named(schema, object.name()).find(rivals))
            .is_some_and(|found| found.oid() == object.oid())
    }

    /// An object's name, quoted as SQL needs it, and with its schema if the bare name would not
    /// find it.
    pub fn display(self, oid: Oid) -> Option<String> {
        let object = self.catalog.object(oid)?;
        Some(if self.is_visible(object) {
            quote_identifier(object.name()).into()
        } else {
            self.qualified(object)
        })
    }

    /// An object's name with its schema, both quoted as SQL needs them.
    pub fn qualified(self, object: &Object) -> String {
        let schema = self.catalog.schema_name(object.schema());
        format!(
            "{}.{}",
            quote_identifier(if schema == self.temporary { "pg_temp" } else { schema }),
            quote_identifier(object.name())
        )
    }
}
