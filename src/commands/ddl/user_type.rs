//! CREATE and ALTER TYPE, for composite types, enums, ranges and domains.

use std::sync::Arc;

use super::if_exists::skip_or_fail;
use super::locking::lock_exclusive;
use super::naming::{MAX_NAME_BYTES, claim_name, creation_schema};
use super::store::{new_oid, new_relation, save_relation, store_object};
use super::{alter, column, domain, index, object, repeated};
use crate::catalog::{
    Access, DefinedType, Expr, Name, Object, Persistence, RelationKind, TypeKind,
};
use crate::error::{Error, Result, bail, error};
use crate::executor::Context;
use crate::plan::bind::Binder;
use crate::sql::ast::{self, ObjectKind, ObjectName, QualifiedName, TypeChange};
use crate::sql::check_collation_name;
use crate::txn::LockMode;
use crate::types::{Category, Defined, Label, Numeric, Oid, Type};

pub fn create(
    cx: &mut Context,
    name: &QualifiedName,
    definition: &ast::TypeDefinition,
) -> Result<()> {
    let schema = creation_schema(cx, name)?;
    let oid = new_oid(cx)?;
    let made_from = |kind, inner: Type| {
        Type::defined(kind, oid).made_from(inner.base()).ok_or_else(|| {
            Error::unsupported("a type made of so many layers of ranges and domains")
        })
    };

    let (ty, kind) = match definition {
        ast::TypeDefinition::Composite(attributes) => {
            return create_composite(cx, schema, &name.name, attributes);
        }
        ast::TypeDefinition::Enum(names) => {
            (Type::defined(Defined::Enum, oid), TypeKind::Enum(enum_labels(cx, names)?))
        }
        ast::TypeDefinition::Range(items) => {
            (made_from(Defined::Range, subtype(cx, items)?)?, TypeKind::Range)
        }
        ast::TypeDefinition::Domain(value, constraints) => {
            let domain = domain::define(cx, schema, &name.name, value, constraints)?;
            (made_from(Defined::Domain, domain.over)?, TypeKind::Domain(domain))
        }
    };

    let object = Object::Type(Arc::new(DefinedType {
        oid,
        schema,
        name: name.name.clone(),
        ty,
        kind,
        access: Access::default(),
        comment: None,
    }));
    claim_name(cx, &object)?;
    store_object(cx, object)
}

/// A composite type is a relation without rows.
fn create_composite(
    cx: &mut Context,
    schema: Oid,
    name: &Name,
    attributes: &[ast::ColumnDefinition],
) -> Result<()> {
    let mut relation =
        new_relation(cx, schema, name.clone(), Persistence::Permanent, RelationKind::Composite)?;
    for attribute in attributes {
        let declared = column::of_definition(cx, attribute)?;
        column::push(cx, &mut relation, declared)?;
    }
    save_relation(cx, relation).map(drop)
}

fn enum_labels(cx: &mut Context, names: &[String]) -> Result<Vec<Label>> {
    if let Some(twice) = repeated(names) {
        bail!(UNIQUE_VIOLATION, "enum label \"{twice}\" is given more than once");
    }
    names.iter().zip(1_i64..).map(|(name, rank)| new_label(cx, name, Numeric::from(rank))).collect()
}

/// Checks the attributes of a range type, and returns the type of its bounds.
fn subtype(cx: &mut Context, items: &[ast::DefinitionItem]) -> Result<Type> {
    let mut subtype = None;
    for item in items {
        match (item.name.as_str(), &item.value) {
            ("subtype", Some(name)) => subtype = Some(Binder::type_named(cx, name)?.0),
            ("collation", Some(name)) => check_collation_name(&name.name)?,
            // The first only helps a GiST index, and the second names a type that is never made.
            ("subtype_diff" | "multirange_type_name", _) => {}
            (other @ ("canonical" | "subtype_opclass"), _) => {
                return Err(Error::unsupported(format!(
                    "a range type with {}",
                    other.to_uppercase()
                )));
            }
            (other, _) => bail!(SYNTAX_ERROR, "type attribute \"{other}\" not recognized"),
        }
    }
    match subtype.ok_or_else(|| error!(SYNTAX_ERROR, "type attribute \"subtype\" is required"))? {
        ty if ty.category() == Category::Pseudo => {
            bail!(DATATYPE_MISMATCH, "range subtype cannot be {}", ty.name(cx))
        }
        ty if ty.is(Defined::Domain) => Err(Error::unsupported("a range over a domain")),
        ty => {
            index::check_ordered(cx, &Expr::null(ty))?;
            Ok(ty)
        }
    }
}

fn new_label(cx: &mut Context, name: &str, rank: Numeric) -> Result<Label> {
    if name.len() > MAX_NAME_BYTES {
        return Err(error!(INVALID_NAME, "invalid enum label \"{name}\"")
            .detail("Labels must be 63 bytes or less."));
    }
    Ok(Label { oid: new_oid(cx)?, name: name.into(), rank: rank.into() })
}

pub fn alter(cx: &mut Context, name: &ObjectName, change: &TypeChange) -> Result<()> {
    let oid = object::find(cx, name, LockMode::AccessExclusive)?.0;
    let mut defined = match (lock_exclusive(cx, oid)?, change) {
        (Object::Type(defined), _) => DefinedType::clone(&defined),
        (_, TypeChange::Members(actions)) => return alter::apply_all(cx, oid, actions, false),
        _ => bail!(WRONG_OBJECT_TYPE, "{} is not an enum", name.name),
    };
    match (&mut defined.kind, change) {
        (TypeKind::Domain(_), TypeChange::Members(actions)) if name.kind == ObjectKind::Domain => {
            actions.iter().try_for_each(|action| domain::alter(cx, &mut defined, action))?
        }
        (_, TypeChange::Members(_)) => {
            bail!(WRONG_OBJECT_TYPE, "{} is not a composite type", name.name)
        }
        (TypeKind::Enum(labels), change) => change_labels(cx, labels, change)?,
        _ => bail!(WRONG_OBJECT_TYPE, "{} is not an enum", name.name),
    }
    store_object(cx, Object::Type(Arc::new(defined)))
}

fn change_labels(cx: &mut Context, labels: &mut Vec<Label>, change: &TypeChange) -> Result<()> {
    match change {
        TypeChange::RenameLabel { from, to } => {
            let position = label_position(labels, from)?;
            check_label_is_free(labels, to)?;
            labels[position].name = new_label(cx, to, Numeric::from(0))?.name;
        }
        TypeChange::AddLabel { label, if_not_exists, neighbour } => {
            if let Err(error) = check_label_is_free(labels, label) {
                return skip_or_fail(cx, *if_not_exists, error);
            }
            let position = match neighbour {
                Some((is_after, name)) => label_position(labels, name)? + usize::from(*is_after),
                None => labels.len(),
            };
            let rank = rank_between(labels[..position].last(), labels.get(position))?;
            labels.insert(position, new_label(cx, label, rank)?);
        }
        TypeChange::Members(_) => unreachable!("the caller has dealt with it"),
    }
    Ok(())
}

fn label_position(labels: &[Label], name: &str) -> Result<usize> {
    labels
        .iter()
        .position(|label| label.name == name)
        .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "\"{name}\" is not an existing enum label"))
}

fn check_label_is_free(labels: &[Label], name: &str) -> Result<()> {
    if labels.iter().any(|label| label.name == name) {
        bail!(DUPLICATE_OBJECT, "enum label \"{name}\" already exists");
    }
    Ok(())
}

/// Labels sort by rank. A new one goes halfway between its neighbours, so no other rank changes.
fn rank_between(before: Option<&Label>, after: Option<&Label>) -> Result<Numeric> {
    let one = Numeric::from(1);
    let half = Numeric::new(5.into(), 1)?;
    Ok(match (before, after) {
        (Some(before), Some(after)) => {
            before.rank.numeric().plus(after.rank.numeric())?.times(&half)?
        }
        (Some(before), None) => before.rank.numeric().plus(&one)?,
        (None, Some(after)) => after.rank.numeric().minus(&one)?,
        (None, None) => one,
    })
}
