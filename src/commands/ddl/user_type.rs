//! CREATE and ALTER TYPE.

use std::sync::Arc;

use super::if_exists::note_skipped;
use super::locking::lock_exclusive;
use super::naming::{claim_name, creation_schema};
use super::store::{new_oid, new_relation, save_relation, store_object};
use super::{alter, column, domain, index, object, repeated};
use crate::catalog::{Access, DefinedType, Expr, Object, Persistence, RelationKind, TypeKind};
use crate::error::{Error, Result, bail, error};
use crate::executor::Context;
use crate::plan::bind::Binder;
use crate::sql::ast::{self, ObjectKind, ObjectName, QualifiedName, TypeChange};
use crate::sql::check_collation_name;
use crate::txn::LockMode;
use crate::types::{Category, Defined, Label, Numeric, Type};

pub fn create(
    cx: &mut Context,
    name: &QualifiedName,
    definition: &ast::TypeDefinition,
) -> Result<()> {
    let (schema, oid) = (creation_schema(cx, name)?, new_oid(cx)?);
    let made_from = |kind, inner: Type| {
        Type::defined(kind, oid).made_from(inner.base()).ok_or_else(|| {
            Error::unsupported("a type made of so many layers of ranges and domains")
        })
    };
    let (ty, kind) = match definition {
        ast::TypeDefinition::Composite(attributes) => {
            let mut relation = new_relation(
                cx,
                schema,
                name.name.clone(),
                Persistence::Permanent,
                RelationKind::Composite,
            )?;
            for attribute in attributes {
                column::of_definition(cx, attribute)
                    .and_then(|declared| column::push(cx, &mut relation, declared))?;
            }
            return save_relation(cx, relation).map(drop);
        }
        ast::TypeDefinition::Enum(names) => {
            if let Some(twice) = repeated(names) {
                bail!(UNIQUE_VIOLATION, "enum label \"{twice}\" is given more than once");
            }
            let labels = names
                .iter()
                .zip(1..)
                .map(|(name, rank): (_, i64)| new_label(cx, name, Numeric::from(rank)))
                .collect::<Result<_>>()?;
            (Type::defined(Defined::Enum, oid), TypeKind::Enum(labels))
        }
        ast::TypeDefinition::Range(items) => {
            (made_from(Defined::Range, subtype(cx, items)?)?, TypeKind::Range)
        }
        ast::TypeDefinition::Domain(value, constraints) => {
            let domain = domain::define(cx, (schema, &name.name), value, constraints)?;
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
    claim_name(cx, &object).and_then(|()| store_object(cx, object))
}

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
        ty => index::check_ordered(cx, &Expr::null(ty)).map(|()| ty),
    }
}

fn new_label(cx: &mut Context, name: &str, rank: Numeric) -> Result<Label> {
    if name.len() > 63 {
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
    let place_of = |name: &str| {
        labels.iter().position(|label| label.name == name).ok_or_else(|| {
            error!(INVALID_PARAMETER_VALUE, "\"{name}\" is not an existing enum label")
        })
    };
    let taken = |name: &str| {
        place_of(name)
            .ok()
            .map(|_| error!(DUPLICATE_OBJECT, "enum label \"{name}\" already exists"))
    };
    match change {
        TypeChange::RenameLabel { from, to } => {
            let place = place_of(from)?;
            taken(to).map_or(Ok(()), Err)?;
            labels[place].name = new_label(cx, to, Numeric::from(0))?.name;
        }
        TypeChange::AddLabel { label, if_not_exists, neighbour } => {
            if let Some(error) = taken(label) {
                return if *if_not_exists { note_skipped(cx, error) } else { Err(error) };
            }
            let place = neighbour.as_ref().map_or(Ok(labels.len()), |(is_after, name)| {
                place_of(name).map(|place| place + usize::from(*is_after))
            })?;
            let (one, half) = (Numeric::from(1), Numeric::new(5.into(), 1)?);
            let rank = match (
                labels[..place].last().map(|own| own.rank.numeric()),
                labels.get(place).map(|own| own.rank.numeric()),
            ) {
                (Some(before), Some(after)) => before.plus(after)?.times(&half)?,
                (Some(before), None) => before.plus(&one)?,
                (None, Some(after)) => after.minus(&one)?,
                (None, None) => one,
            };
            labels.insert(place, new_label(cx, label, rank)?);
        }
        TypeChange::Members(_) => unreachable!("the caller has dealt with it"),
    }
    Ok(())
}
