//! The names of objects, DROP and COMMENT, and the definitions of types and extensions.

use super::Parser;
use crate::error::{Error, Result};
use crate::sql::ast::*;

/// The kinds of object that PostgreSQL has and Hyrax lacks.
#[rustfmt::skip]
const ABSENT_KINDS: &[&str] = &[
    "access method", "cast", "collation", "conversion", "default conversion", "event trigger",
    "foreign data wrapper", "foreign table", "language", "large object", "operator class",
    "operator family", "operator", "procedural language", "publication", "rule", "server",
    "statistics", "subscription", "tablespace", "text search", "transform", "trusted",
    "user mapping",
];

impl Parser<'_> {
    /// The error for a kind of object that no rule took.
    pub(super) fn unknown_kind(&mut self, verb: &str) -> Error {
        match self.eat_any(ABSENT_KINDS) {
            Some(kind) => Error::unsupported(format!("{verb} {}", kind.to_uppercase())),
            None => self.unexpected(),
        }
    }

    /// Only COMMENT names a column or a constraint by itself.
    pub(super) fn object_kind(&mut self, verb: &str) -> Result<ObjectKind> {
        let kinds = ObjectKind::ALL.iter().filter(|kind| {
            verb == "COMMENT ON" || !matches!(kind, ObjectKind::Column | ObjectKind::Constraint)
        });
        kinds
            .copied()
            .find(|kind| self.eat_phrase(&kind.words()))
            .ok_or_else(|| self.unknown_kind(verb))
    }

    pub(super) fn object_name(&mut self, kind: ObjectKind) -> Result<ObjectName> {
        let offset = self.offset();
        let part = |name, owner| ObjectName {
            owner: Some(Box::new(owner)),
            ..ObjectName::new(kind, QualifiedName::bare(name, offset))
        };
        Ok(match kind {
            ObjectKind::Column => {
                let (table, column) = self.column_of_table()?;
                part(column, ObjectName::new(ObjectKind::Table, table))
            }
            ObjectKind::Constraint | ObjectKind::Trigger | ObjectKind::Policy => {
                let name = self.name()?;
                self.expect("on")?;
                let owner = if kind == ObjectKind::Constraint && self.eat("domain") {
                    ObjectKind::Domain
                } else {
                    ObjectKind::Table
                };
                part(name, ObjectName::new(owner, self.qualified_name()?))
            }
            ObjectKind::Schema
            | ObjectKind::Database
            | ObjectKind::Extension
            | ObjectKind::Role => ObjectName::new(kind, QualifiedName::bare(self.name()?, offset)),
            ObjectKind::Table => ObjectName::new(kind, self.relation()?),
            _ if kind.is_routine() => {
                let name = self.routine_name()?;
                ObjectName {
                    parameters: if self.is("(") { Some(self.routine_parameters()?) } else { None },
                    ..ObjectName::new(kind, name)
                }
            }
            _ => ObjectName::new(kind, self.qualified_name()?),
        })
    }

    pub(super) fn drop(&mut self) -> Result<Ddl> {
        let kind = self.object_kind("DROP")?;
        if kind == ObjectKind::Database {
            let if_exists = self.if_exists();
            let name = self.name()?;
            let force = self.eat_any(&["with ( force )", "( force )"]).is_some();
            return Ok(Ddl::DropDatabase { name, if_exists, force });
        }
        let concurrently = kind == ObjectKind::Index && self.eat("concurrently");
        let if_exists = self.if_exists();
        let objects = self.list(|parser| parser.object_name(kind))?;
        Ok(Ddl::Drop(DropObjects {
            objects,
            if_exists,
            cascade: self.drop_behavior(),
            concurrently,
        }))
    }

    pub(super) fn comment(&mut self) -> Result<Ddl> {
        self.expect("on")?;
        let kind = self.object_kind("COMMENT ON")?;
        let object = self.object_name(kind)?;
        self.expect("is")?;
        Ok(Ddl::Comment {
            object,
            text: if self.eat("null") { None } else { Some(self.string()?) },
        })
    }

    pub(super) fn create_type(&mut self) -> Result<Ddl> {
        let is_domain = self.advance() == "domain";
        let name = self.qualified_name()?;
        let definition = if is_domain {
            self.eat("as");
            let (column, constraints) = self.column_after("value".into())?;
            TypeDefinition::Domain(Box::new(column), constraints)
        } else if self.eat_phrase("as enum") {
            TypeDefinition::Enum(self.paren_list_or_empty(Self::string)?)
        } else if self.eat_phrase("as range") {
            TypeDefinition::Range(self.definition_items()?)
        } else if self.eat("as") {
            TypeDefinition::Composite(self.paren_list_or_empty(Self::attribute)?)
        } else {
            return Err(Error::unsupported("a base type or a shell type"));
        };
        Ok(Ddl::CreateType(name, definition))
    }

    /// A column of a composite type.
    pub(super) fn attribute(&mut self) -> Result<ColumnDefinition> {
        Ok(ColumnDefinition {
            name: self.name()?,
            type_name: Some(self.type_name()?),
            collation: self.after("collate", Self::qualified_name)?,
            properties: Vec::new(),
        })
    }

    pub(super) fn create_extension(&mut self) -> Result<CreateExtension> {
        self.advance();
        let if_not_exists = self.if_not_exists();
        let name = self.name()?;
        let mut options = Vec::new();
        self.eat("with");
        while let Some(option) = self.eat_any(&["schema", "version", "cascade"]) {
            let value = if option == "cascade" {
                OptionValue::Absent
            } else {
                OptionValue::Text(self.option_text()?)
            };
            options.push(NamedOption { name: option.into(), value, offset: self.offset() });
        }
        Ok(CreateExtension { name, if_not_exists, options })
    }
}
