//! Enums, domains and ranges that users define, and extensions. A composite type is a relation.

use std::sync::Arc;

use super::{Access, Catalog, Constraint, Expr, Name, Object, Relation};
use crate::types::{Defined, Label, NO_TYPMOD, Oid, Type};

/// An enum, a domain or a range.
#[derive(Debug, Clone)]
pub struct DefinedType {
    pub oid: Oid,
    pub schema: Oid,
    pub name: Name,
    pub ty: Type,
    pub kind: TypeKind,
    pub access: Access,
    pub comment: Option<String>,
}

#[derive(Debug, Clone)]
pub enum TypeKind {
    /// By rising rank.
    Enum(Vec<Label>),
    Domain(Domain),
    Range,
}

#[derive(Debug, Clone)]
pub struct Domain {
    /// The type that it constrains, which may be a domain itself.
    pub over: Type,
    pub typmod: i32,
    pub is_not_null: bool,
    pub default: Option<Expr>,
    /// Checks, in which VALUE is column zero.
    pub constraints: Vec<Constraint>,
}

impl DefinedType {
    pub fn domain(&self) -> Option<&Domain> {
        if let TypeKind::Domain(domain) = &self.kind { Some(domain) } else { None }
    }
}

/// An extension that has been created. Its functions and types are built in, and are found in its
/// schema from then on.
#[derive(Debug, Clone)]
pub struct Extension {
    pub oid: Oid,
    pub schema: Oid,
    pub name: Name,
    pub comment: Option<String>,
}

/// An extension that CREATE EXTENSION knows.
pub struct AvailableExtension {
    pub oid: Oid,
    pub name: &'static str,
    pub version: &'static str,
    pub description: &'static str,
}

pub const PLPGSQL: Oid = Oid(13_000);
// `pg_dump` leaves out what has a lower OID. These are spare places in the first block.
pub const UUID_OSSP: Oid = Oid(16_395);
pub const CITEXT: Oid = Oid(16_396);
pub const PGCRYPTO: Oid = Oid(16_397);
pub const HSTORE: Oid = Oid(16_398);

/// The extensions that bring a type, and operators with it.
pub const EXTENSION_TYPES: [(Oid, Type); 2] = [(CITEXT, Type::CITEXT), (HSTORE, Type::HSTORE)];

/// The descriptions are the comments that PostgreSQL gives them, which its dumps repeat.
pub const EXTENSIONS: [AvailableExtension; 5] = [
    AvailableExtension {
        oid: PLPGSQL,
        name: "plpgsql",
        version: "1.0",
        description: "PL/pgSQL procedural language",
    },
    AvailableExtension {
        oid: UUID_OSSP,
        name: "uuid-ossp",
        version: "1.1",
        description: "generate universally unique identifiers (UUIDs)",
    },
    AvailableExtension {
        oid: CITEXT,
        name: "citext",
        version: "1.6",
        description: "data type for case-insensitive character strings",
    },
    AvailableExtension {
        oid: PGCRYPTO,
        name: "pgcrypto",
        version: "1.3",
        description: "cryptographic functions",
    },
    AvailableExtension {
        oid: HSTORE,
        name: "hstore",
        version: "1.8",
        description: "data type for storing sets of (key, value) pairs",
    },
];

impl AvailableExtension {
    /// The object that creating it in a schema makes.
    pub fn in_schema(&self, schema: Oid) -> Extension {
        Extension {
            oid: self.oid,
            schema,
            name: self.name.into(),
            comment: Some(self.description.to_owned()),
        }
    }
}

/// The object that a type cannot outlive.
pub fn object_of_type(ty: Type) -> Option<Oid> {
    ty.object().or_else(|| {
        let item = ty.arrayed().unwrap_or(ty);
        EXTENSION_TYPES
            .iter()
            .find(|(_, brought)| *brought == item)
            .map(|(extension, _)| *extension)
    })
}

impl Catalog {
    pub fn defined_type(&self, ty: Type) -> Option<&Arc<DefinedType>> {
        if let Object::Type(defined) = self.object(ty.object()?)? {
            Some(defined).filter(|defined| defined.ty.0 == ty.0)
        } else {
            None
        }
    }

    pub fn domain(&self, ty: Type) -> Option<&Domain> {
        if !ty.is(Defined::Domain) {
            return None;
        }
        self.defined_type(ty)?.domain()
    }

    /// The relation whose row type this is, or is a domain over.
    pub fn relation_of_type(&self, ty: Type) -> Option<&Arc<Relation>> {
        self.find_relation(ty.base().object()?)
            .filter(|relation| relation.row_type == Some(ty.base()))
    }

    /// The type that a client means by an OID, if it exists.
    pub fn type_with_oid(&self, oid: Oid) -> Option<Type> {
        let plain = Type::of(oid.0);
        let Some(object) = plain.object() else { return Some(plain).filter(|ty| ty.is_builtin()) };
        let named = self.object(object)?.ty()?;
        [named].into_iter().chain(named.array()).find(|ty| ty.0 == oid.0)
    }

    /// The modifier that a domain gives its base.
    pub fn base_typmod(&self, ty: Type) -> i32 {
        self.domain(ty).map_or(NO_TYPMOD, |domain| domain.typmod.max(self.base_typmod(domain.over)))
    }

    /// The types that one is directly made of.
    fn type_parts(&self, ty: Type) -> Vec<Type> {
        let direct = self.domain(ty).map(|domain| domain.over).or(ty.element()).or(ty.subtype());
        let fields = || {
            self.relation_of_type(ty)
                .iter()
                .flat_map(|relation| relation.live_columns())
                .map(|(_, column)| column.field.ty)
                .collect()
        };
        direct.map_or_else(fields, |direct| vec![direct])
    }

    /// Whether a defined type, or any that it is made of, passes the test.
    pub fn type_holds(&self, ty: Type, test: &impl Fn(Type) -> bool) -> bool {
        if !ty.is_user_defined() {
            return false;
        }
        let mut seen = vec![ty];
        let mut next = 0;
        while let Some(&ty) = seen.get(next) {
            if test(ty) {
                return true;
            }
            for part in self.type_parts(ty) {
                if part.is_user_defined() && !seen.contains(&part) {
                    seen.push(part);
                }
            }
            next += 1;
        }
        false
    }

    /// Whether a value of this type has a domain anywhere in it, and so constraints to check.
    pub fn has_domain(&self, ty: Type) -> bool {
        self.type_holds(ty, &|part| part.is(Defined::Domain))
    }
}
