//! Comments and dependencies, by which `pg_dump` and other tools find what belongs together.
//!
//! PostgreSQL has objects where Hyrax has only parts of one: a table's row type and its array type,
//! a view's rule, a column's default. So `pg_depend` holds more than the catalog's dependencies. It
//! also ties those parts to their object, and names the part where PostgreSQL would.

use indexmap::IndexSet;

use super::attributes::has_default;
use super::routines::{PLPGSQL_LANGUAGE, builtins};
use super::row_builder::{RowBuilder, acl, row};
use super::{Lifetime, Source};
use crate::catalog::class::{self, Place};
use crate::catalog::{
    Catalog, Dependency, EXTENSIONS, Generation, Object, PG_CATALOG, PLPGSQL, PUBLIC, Part,
    Relation,
};
use crate::error::Result;
use crate::executor::Context;
use crate::types::Oid;

pub const SOURCES: &[Source] = &[
    Source::new(&["pg_description", "pg_shdescription"], Lifetime::Catalog, comments),
    Source::new(&["pg_depend"], Lifetime::Catalog, pg_depend),
    // It reads the catalogs of other databases, which change while this one's stays.
    Source::new(&["pg_shdepend"], Lifetime::Moment, pg_shdepend),
    Source::new(&["pg_init_privs"], Lifetime::Catalog, pg_init_privs),
];

const PG_OPERATOR: Oid = Oid(2617);

fn comments(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let wants_shared = builder.name() == "pg_shdescription";
    for object in cx.catalog.objects().filter(|object| object.is_shared() == wants_shared) {
        for ((class, oid, column), text) in object.comments() {
            row!(builder, objoid = oid, classoid = class, objsubid = column, description = text);
        }
    }
    if !wants_shared {
        // The language PL/pgSQL has the comment of its extension, which is the first.
        row!(
            builder,
            objoid = PLPGSQL_LANGUAGE,
            classoid = class::LANGUAGE,
            description = EXTENSIONS[0].description
        );
    }
    Ok(())
}

/// The values of `deptype`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum LinkKind {
    /// The referenced object can be dropped only with CASCADE.
    Normal,
    /// The dependent object is dropped with the referenced one.
    Automatic,
    /// The dependent object is a part of the referenced one.
    Internal,
    /// The dependent object is a member of an extension.
    Extension,
    /// The dependent object is a partition's share of the referenced index or constraint.
    Partition,
}

impl LinkKind {
    fn letter(self) -> char {
        match self {
            Self::Normal => 'n',
            Self::Automatic => 'a',
            Self::Internal => 'i',
            Self::Extension => 'e',
            Self::Partition => 'P',
        }
    }
}

/// One row of `pg_depend`.
#[derive(PartialEq, Eq, Hash)]
struct Link {
    dependent: Place,
    referenced: Place,
    kind: LinkKind,
}

/// The rows of `pg_depend`, each once, in the order in which they were found.
#[derive(Default)]
struct Links(IndexSet<Link>);

fn pg_depend(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let mut links = Links::default();
    for object in cx.catalog.objects() {
        links.add_types(object);
        links.add_parts(object);
        links.add_dependencies(&cx.catalog, object);
    }
    links.add_extension_members(&cx.catalog);

    for Link { dependent, referenced, kind } in links.0 {
        row!(
            builder,
            classid = dependent.0,
            objid = dependent.1,
            objsubid = dependent.2,
            refclassid = referenced.0,
            refobjid = referenced.1,
            refobjsubid = referenced.2,
            deptype = kind.letter()
        );
    }
    Ok(())
}

impl Links {
    fn add(&mut self, dependent: Place, referenced: Place, kind: LinkKind) {
        self.0.insert(Link { dependent, referenced, kind });
    }

    /// Ties the type that an object defines to its array type, and to the object.
    fn add_types(&mut self, object: &Object) {
        let Some(ty) = object.ty() else { return };
        let of_type = (class::TYPE, Oid(ty.0), 0);
        let whole = object.place(Part::Whole);
        if let Some(array) = ty.array() {
            self.add((class::TYPE, Oid(array.0), 0), of_type, LinkKind::Internal);
        }
        match object {
            Object::Extension(_) => self.add(of_type, whole, LinkKind::Extension),
            // A composite type owns its row of `pg_class`, whereas a table owns its row type.
            Object::Relation(_) if whole == of_type => {
                self.add((class::RELATION, object.oid(), 0), whole, LinkKind::Internal);
            }
            Object::Relation(_) => self.add(of_type, whole, LinkKind::Internal),
            _ => {}
        }
    }

    /// Ties to an object the parts that have rows of their own in the catalogs.
    fn add_parts(&mut self, object: &Object) {
        let whole = object.place(Part::Whole);
        let Some(table) = object.relation() else {
            for constraint in object.constraints() {
                self.add(
                    object.place(Part::Constraint(constraint.oid)),
                    whole,
                    LinkKind::Automatic,
                );
            }
            return;
        };

        if let Some(rule) = rule_of(table) {
            self.add(rule, whole, LinkKind::Internal);
        }
        for trigger in &table.triggers {
            self.add(object.place(Part::Trigger(trigger.oid)), whole, LinkKind::Automatic);
        }
        for policy in &table.policies {
            self.add(object.place(Part::Policy(policy.oid)), whole, LinkKind::Automatic);
        }
        for trigger in table.triggers.iter().filter(|trigger| trigger.constraint.is_some()) {
            let constraint = (class::CONSTRAINT, class::constraint_of(trigger.oid), 0);
            self.add(constraint, (class::TRIGGER, trigger.oid, 0), LinkKind::Internal);
        }
        for (position, column) in table.live_columns().filter(|(_, column)| has_default(column)) {
            let is_generated = column.generation == Generation::Stored;
            self.add(
                object.place(Part::Default(position)),
                object.place(Part::Column(position)),
                if is_generated { LinkKind::Internal } else { LinkKind::Automatic },
            );
        }
    }

    /// Adds the catalog's dependencies of an object, in the form that PostgreSQL gives them.
    fn add_dependencies(&mut self, catalog: &Catalog, object: &Object) {
        let relation = object.relation();
        let is_index = relation.is_some_and(|relation| relation.index().is_some());
        let is_sequence = relation.is_some_and(|relation| relation.sequence().is_some());
        let rule = relation.and_then(|view| rule_of(view));
        let key = relation.and_then(|index| key_of(catalog, index));
        if let Some(key) = key {
            self.add(object.place(Part::Whole), key, LinkKind::Internal);
        }

        for Dependency { part, target, is_automatic } in object.dependencies() {
            let Some(referenced) = catalog.object(target.0) else { continue };
            // Roles are in `pg_shdepend`, and `pg_catalog` cannot be dropped.
            if referenced.is_shared() || referenced.oid() == PG_CATALOG {
                continue;
            }
            let is_itself = referenced.oid() == object.oid();
            let mut dependent = object.place(part);
            let mut kind = if is_automatic { LinkKind::Automatic } else { LinkKind::Normal };
            match (part, referenced) {
                // An index depends on its schema only through its table.
                (_, Object::Schema(_)) if is_index => continue,
                (_, Object::Schema(_)) => {}
                (Part::Default(_), _) if is_identity_column(object, part) => continue,
                // It is the index that depends on its constraint, as added above.
                (Part::Constraint(_), Object::Relation(index))
                    if is_automatic && index.index().is_some() =>
                {
                    continue;
                }
                // A generated column uses other columns through its expression.
                (Part::Column(position), _) if is_itself => {
                    dependent = object.place(Part::Default(position))
                }
                (Part::Whole, _) if is_itself && rule.is_none() => continue,
                (Part::Whole, Object::Relation(parent)) if parent.index().is_some() => {
                    kind = LinkKind::Partition;
                    if let (Some(key), Some(parent_key)) = (key, key_of(catalog, parent)) {
                        self.add(key, parent_key, kind);
                    }
                }
                (Part::Whole, _) if is_sequence && is_identity_column(referenced, target.1) => {
                    kind = LinkKind::Internal
                }
                // A view's dependencies are its rule's, and those of a key's index are the key's.
                (Part::Whole, _) => dependent = rule.or(key).unwrap_or(dependent),
                _ => {}
            }
            self.add(dependent, referenced.place(target.1), kind);
        }
    }

    /// Ties functions, operators and PL/pgSQL to their extensions.
    fn add_extension_members(&mut self, catalog: &Catalog) {
        for (function, _) in builtins(catalog) {
            if let Some(extension) = function.object
                && extension >= Oid::FIRST_USER
            {
                let class = if function.is_operator() { PG_OPERATOR } else { class::ROUTINE };
                let extension = (class::EXTENSION, extension, 0);
                self.add((class, function.oid, 0), extension, LinkKind::Extension);
            }
        }
        let language = (class::LANGUAGE, Oid(PLPGSQL_LANGUAGE), 0);
        self.add(language, (class::EXTENSION, PLPGSQL, 0), LinkKind::Extension);
    }
}

/// The rule that holds the query of a view.
fn rule_of(view: &Relation) -> Option<Place> {
    view.query().map(|_| (class::RULE, class::rule_of(view.oid), 0))
}

/// The constraint that an index enforces.
fn key_of(catalog: &Catalog, index: &Relation) -> Option<Place> {
    let table = catalog.find_relation(index.index()?.table)?;
    Some((class::CONSTRAINT, table.key_of(index.oid)?.oid, 0))
}

/// Whether a part is an identity column, or the default of one.
fn is_identity_column(object: &Object, part: Part) -> bool {
    let (Part::Column(position) | Part::Default(position)) = part else { return false };
    object.relation().is_some_and(|table| {
        matches!(table.columns[position].generation, Generation::Identity { .. })
    })
}

/// What depends on each role, in all databases.
fn pg_shdepend(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for database in cx.catalog.databases() {
        let catalog = cx.instance.catalog(database.oid, &cx.txn)?;
        for role in catalog.roles() {
            for object in catalog.dependent_objects(role.oid) {
                // Every catalog has all shared objects, and a database is to be listed once.
                if object.is_shared() && object.oid() != database.oid {
                    continue;
                }
                let (class, oid, _) = object.place(Part::Whole);
                row!(
                    builder,
                    dbid = if object.is_shared() { Oid(0) } else { database.oid },
                    classid = class,
                    objid = oid,
                    refclassid = class::ROLE,
                    refobjid = role.oid,
                    deptype = if object.owner() == role.oid { 'o' } else { 'a' }
                );
            }
        }
    }
    Ok(())
}

/// The privileges on built-in objects. `pg_dump` writes out only what differs from these.
fn pg_init_privs(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for object in cx.catalog.objects() {
        if object.oid() >= Oid::FIRST_USER || object.oid() == PUBLIC || object.is_shared() {
            continue;
        }
        if let Some(grants) = object.access().and_then(|access| access.grants.as_deref()) {
            row!(
                builder,
                objoid = object.oid(),
                classoid = object.place(Part::Whole).0,
                privtype = 'i',
                initprivs = acl(&cx.catalog, Some(grants))
            );
        }
    }
    Ok(())
}
