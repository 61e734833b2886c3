//! CREATE and ALTER DOMAIN.

use std::sync::Arc;

use super::if_exists::unless_missing;
use super::locking::lock_exclusive;
use super::naming::choose_name;
use super::rows::for_each_row;
use super::store::{new_oid, store_object};
use super::{column, row_type};
use crate::catalog::deparse::Reference;
use crate::catalog::{
    Catalog, Constraint, ConstraintKind, DefinedType, Domain, Expr, Name, Object, Relation,
    RelationKind, TypeKind,
};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Context, evaluate_row};
use crate::plan::Planning;
use crate::plan::bind::{Binder, Clause};
use crate::runtime::check_stack_depth;
use crate::sql::ast::{self, AlterAction, ColumnChange, ColumnProperty};
use crate::sql::parse_expr;
use crate::txn::LockMode;
use crate::types::{Category, Field, Oid, Type, Value, range};

/// What a domain's checks call VALUE.
fn value_field(domain: &Domain) -> Field {
    Field { name: "value".into(), ty: domain.over, typmod: domain.typmod }
}

/// Binds the definition of a new domain. Its schema and name serve to name its checks.
pub fn define(
    cx: &mut Context,
    schema: Oid,
    domain_name: &str,
    value: &ast::ColumnDefinition,
    constraints: &[ast::TableConstraint],
) -> Result<Domain> {
    let Field { ty: over, typmod, .. } = column::of_definition(cx, value)?.field;
    if matches!(over.category(), Category::Pseudo | Category::Unknown) {
        bail!(DATATYPE_MISMATCH, "\"{}\" is not a valid base type for a domain", over.name(cx));
    }
    let default = cx.catalog.domain(over).and_then(|base| base.default.clone());
    let mut domain = Domain { over, typmod, is_not_null: false, default, constraints: Vec::new() };

    let mut is_not_null = None;
    let mut has_default = false;
    for (property, offset) in &value.properties {
        let is_conflict = match property {
            ColumnProperty::Null => is_not_null.replace(false) == Some(true),
            ColumnProperty::NotNull => is_not_null.replace(true) == Some(false),
            ColumnProperty::Default(default) => {
                domain.default = column::bind_default(cx, &value_field(&domain), default)?;
                std::mem::replace(&mut has_default, true)
            }
            ColumnProperty::Identity(_) | ColumnProperty::Generated(_) => true,
        };
        if is_conflict {
            return Err(error!(
                SYNTAX_ERROR,
                "conflicting or impossible constraints for domain \"{domain_name}\""
            )
            .at(*offset));
        }
    }
    domain.is_not_null = is_not_null == Some(true);

    for check in constraints {
        add_check(cx, schema, domain_name, &mut domain, check)?;
    }
    Ok(domain)
}

/// A check is bound like that of a table whose only column is VALUE.
fn bind_check(cx: &mut Context, domain: &Domain, condition: &ast::Expr) -> Result<Expr> {
    let row = Arc::new(Relation::new(
        Oid(0),
        Oid(0),
        Name::default(),
        RelationKind::Composite,
        [value_field(domain)],
    ));
    Binder::new(cx).row_condition(&row, condition, Clause::standalone("check constraint"))
}

/// Binds a check again, after a field that it reads of a composite type has changed its type.
pub fn rebind_check(cx: &mut Context, oid: Oid, check: Oid) -> Result<()> {
    let mut object = lock_exclusive(cx, oid)?;
    let text = Reference::Check.text(cx, false, &object, check).expect("it has the check");
    let Object::Type(defined) = &object else { unreachable!("a domain is a type") };
    let domain = defined.domain().expect("only a domain has checks");
    let condition = bind_check(cx, domain, &parse_expr(&text)?).map_err(Error::unplaced)?;
    let mut constraints = object.constraints_mut().into_iter().flatten();
    if let Some(constraint) = constraints.find(|constraint| constraint.oid == check) {
        constraint.kind = ConstraintKind::Check(condition);
    }
    store_object(cx, object)
}

fn add_check(
    cx: &mut Context,
    schema: Oid,
    domain_name: &str,
    domain: &mut Domain,
    definition: &ast::TableConstraint,
) -> Result<()> {
    let ast::ConstraintKind::Check { condition, no_inherit: false } = &definition.kind else {
        bail!(SYNTAX_ERROR, "only check constraints are possible for domains")
    };
    let name = definition
        .name
        .clone()
        .unwrap_or_else(|| choose_name(cx, schema, domain_name, &[], "check", &domain.constraints));
    check_name_is_free(domain, &name)?;
    let condition = bind_check(cx, domain, condition)?;
    domain.constraints.push(Constraint {
        is_validated: !definition.not_valid,
        ..Constraint::new(new_oid(cx)?, name, ConstraintKind::Check(condition))
    });
    Ok(())
}

fn check_name_is_free(domain: &Domain, name: &str) -> Result<()> {
    if domain.constraints.iter().any(|constraint| constraint.name == name) {
        bail!(DUPLICATE_OBJECT, "constraint \"{name}\" for domain already exists");
    }
    Ok(())
}

/// Adds the values of `domain` that a value of type `ty` holds, at any depth.
fn collect_values(
    catalog: &Catalog,
    domain: Type,
    ty: Type,
    value: &Value,
    found: &mut Vec<Value>,
) -> Result<()> {
    check_stack_depth()?;
    if ty == domain {
        found.push(value.clone());
    } else if let Some(outer) = catalog.domain(ty) {
        collect_values(catalog, domain, outer.over, value, found)?;
    } else if value.is_null() || !ty.is_user_defined() {
        // It holds nothing.
    } else if let Some(element) = ty.element() {
        for item in &value.array().items {
            collect_values(catalog, domain, element, item, found)?;
        }
    } else if let Some(subtype) = ty.subtype() {
        let cuts = range::span(value).map(<[_; 2]>::from);
        for bound in cuts.iter().flatten().filter_map(range::Cut::value) {
            collect_values(catalog, domain, subtype, bound, found)?;
        }
    } else if let Value::Record(record) = value {
        for (field, item) in record.fields.iter().zip(&record.values) {
            collect_values(catalog, domain, field.ty, item, found)?;
        }
    }
    Ok(())
}

/// Tests the stored values of a domain: against a check, or with none for nulls.
fn validate(cx: &mut Context, ty: Type, condition: Option<&Expr>) -> Result<()> {
    // A primary has enforced the rule already, on the items of arrays too.
    if cx.session.is_ingest {
        return Ok(());
    }
    for user in row_type::users(cx, ty) {
        let Some(table) = user.relation() else { continue };
        if !table.is_stored() {
            continue;
        }
        let table = cx.open_oid(table.oid, LockMode::Share)?;
        for position in row_type::columns_holding(cx, &table, ty) {
            validate_column(cx, &table, position, ty, condition)?;
        }
    }
    Ok(())
}

fn validate_column(
    cx: &mut Context,
    table: &Relation,
    position: usize,
    domain: Type,
    condition: Option<&Expr>,
) -> Result<()> {
    let Field { name, ty, .. } = &table.columns[position].field;
    let mut layers = std::iter::successors(Some(*ty), |&ty| Some(cx.catalog.domain(ty)?.over));
    let is_nested = !layers.any(|layer| layer == domain);
    // PostgreSQL refuses this for any table. A restore needs it for those that it has just loaded.
    if is_nested && !cx.txn.is_new_tree(cx.catalog.tree(table)) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "cannot alter type \"{}\" because column \"{}.{name}\" uses it",
            domain.name(cx),
            table.name
        );
    }

    let subject = format!("column \"{name}\" of table \"{}\" contains", table.name);
    let mut values = Vec::new();
    for_each_row(cx, table, |cx, _, row| {
        collect_values(&cx.catalog, domain, *ty, &row[position], &mut values)?;
        for value in values.drain(..) {
            if let Some(condition) = condition {
                if evaluate_row(condition, &[value], cx)? == Value::Bool(false) {
                    bail!(CHECK_VIOLATION, "{subject} values that violate the new constraint");
                }
            } else if value.is_null() {
                bail!(NOT_NULL_VIOLATION, "{subject} null values");
            }
        }
        Ok(())
    })
}

/// Applies one action of ALTER DOMAIN. The caller stores the result.
pub fn alter(cx: &mut Context, defined: &mut DefinedType, action: &AlterAction) -> Result<()> {
    let DefinedType { schema, name: domain_name, ty, kind: TypeKind::Domain(domain), .. } = defined
    else {
        unreachable!("the caller has checked")
    };
    let position_of = |domain: &Domain, name: &str| {
        domain.constraints.iter().position(|constraint| constraint.name == name).ok_or_else(|| {
            error!(
                UNDEFINED_OBJECT,
                "constraint \"{name}\" of domain \"{domain_name}\" does not exist"
            )
        })
    };

    match action {
        AlterAction::AlterColumn(_, ColumnChange::Default(default)) => {
            domain.default = match default {
                Some(default) => column::bind_default(cx, &value_field(domain), default)?,
                None => None,
            };
        }
        AlterAction::AlterColumn(_, ColumnChange::NotNull(is_not_null)) => {
            if *is_not_null {
                validate(cx, *ty, None)?;
            }
            domain.is_not_null = *is_not_null;
        }
        AlterAction::AddConstraint(check) => {
            add_check(cx, *schema, domain_name, domain, check)?;
            if let Some(added) = domain.constraints.last()
                && added.is_validated
            {
                validate(cx, *ty, added.condition())?;
            }
        }
        AlterAction::ValidateConstraint(name) => {
            let position = position_of(domain, name)?;
            validate(cx, *ty, domain.constraints[position].condition())?;
            domain.constraints[position].is_validated = true;
        }
        AlterAction::DropConstraint { name, if_exists, .. } => {
            if let Some(position) = unless_missing(cx, *if_exists, |_| position_of(domain, name))? {
                domain.constraints.remove(position);
            }
        }
        AlterAction::RenameConstraint { from, to } => {
            let position = position_of(domain, from)?;
            check_name_is_free(domain, to)?;
            domain.constraints[position].name = to.clone();
        }
        _ => bail!(SYNTAX_ERROR, "a domain cannot be changed in this way"),
    }
    Ok(())
}
