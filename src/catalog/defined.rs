//! Enums, domains and ranges that users define, and extensions. A composite type is a relation.

use std::sync::Arc;

use super::{Access, Catalog, Constraint, Expr, Name, Object, Relation};
use crate::types::{Defined, Label, NO_TYPMOD, Oid, Type};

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
    /// May be a domain itself.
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

/// Its functions and types are built in, and are found in its schema once it is created.
#[derive(Debug, Clone)]
pub struct Extension {
    pub oid: Oid,
    pub schema: Oid,
    pub name: Name,
    pub comment: Option<String>,
}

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
        EXTENSION_TYPES.iter().find(|own| own.1 == ty.arrayed().unwrap_or(ty)).map(|own| own.0)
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
        self.defined_type(Some(ty).filter(|ty| ty.is(Defined::Domain))?)?.domain()
    }

    pub fn relation_of_type(&self, ty: Type) -> Option<&Arc<Relation>> {
        self.find_relation(ty.base().object()?)
            .filter(|relation| relation.row_type == Some(ty.base()))
    }

    pub fn type_with_oid(&self, oid: Oid) -> Option<Type> {
        let plain = Type::of(oid.0);
        let Some(object) = plain.object() else { return Some(plain).filter(|ty| ty.is_builtin()) };
        let own = self.object(object)?.ty()?;
        [own].into_iter().chain(own.array()).find(|ty| ty.0 == oid.0)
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
        let (mut seen, mut next) = (Vec::from_iter(ty.is_user_defined().then_some(ty)), 0);
        while let Some(&ty) = seen.get(next).filter(|&&ty| !test(ty)) {
            for part in self.type_parts(ty).into_iter().filter(|part| part.is_user_defined()) {
                seen.extend((!seen.contains(&part)).then_some(part));
            }
            next += 1;
        }
        next < seen.len()
    }

    pub fn has_domain(&self, ty: Type) -> bool {
        self.type_holds(ty, &|part| part.is(Defined::Domain))
    }
}
