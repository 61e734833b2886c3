//! CREATE and ALTER POLICY.

use std::sync::Arc;

use super::check_kind;
use super::locking::open_for_ddl;
use super::store::{edit_relation, new_oid, save_relation};
use crate::catalog::{Definition, EVERYONE, Name, Policy, Privileges, Relation};
use crate::error::{Result, bail, error};
use crate::executor::Context;
use crate::plan::bind::Binder;
use crate::plan::rewrite;
use crate::sql::ast::{self, ObjectKind, QualifiedName};
use crate::txn::LockMode;
use crate::types::Oid;

pub fn named<'a>(table: &'a Relation, name: &str) -> Result<&'a Policy> {
    table.policies.iter().find(|policy| policy.name == name).ok_or_else(|| {
        error!(UNDEFINED_OBJECT, "policy \"{name}\" for table \"{}\" does not exist", table.name)
    })
}

fn check_name_is_free(table: &Relation, name: &str) -> Result<()> {
    if named(table, name).is_ok() {
        bail!(DUPLICATE_OBJECT, "policy \"{name}\" for table \"{}\" already exists", table.name);
    }
    Ok(())
}

/// A condition may hold subqueries, so it is stored like the view `SELECT FROM table WHERE ...`.
fn bind(cx: &mut Context, table: &QualifiedName, condition: &ast::Expr) -> Result<Arc<Definition>> {
    let select = ast::Select {
        from: vec![ast::FromItem::Table { name: table.clone(), alias: None }],
        filter: Some(condition.clone()),
        ..Default::default()
    };
    let mut definition = Binder::new(cx).view(&ast::QueryBody::Select(Box::new(select)).into())?;
    rewrite::check(cx, &mut definition)?;
    Ok(Arc::new(definition))
}

/// Makes a policy, or changes those clauses of one that the statement gives.
pub fn define(cx: &mut Context, definition: &ast::PolicyDefinition) -> Result<()> {
    let ast::PolicyDefinition {
        is_new,
        name,
        table: table_name,
        is_permissive,
        command,
        roles,
        using,
        check,
    } = definition;
    let mut table = open_for_ddl(cx, table_name, LockMode::AccessExclusive)?;
    check_kind(&table, ObjectKind::Table)?;
    let mut policy = if *is_new {
        check_name_is_free(&table, name)?;
        Policy {
            oid: new_oid(cx)?,
            name: name.clone(),
            commands: command.and_then(Privileges::named).unwrap_or(Privileges::all()),
            is_permissive: *is_permissive,
            roles: vec![EVERYONE],
            using: None,
            check: None,
            comment: None,
        }
    } else {
        named(&table, name)?.clone()
    };

    if check.is_some() && !policy.commands.intersects(Privileges::INSERT | Privileges::UPDATE) {
        bail!(SYNTAX_ERROR, "WITH CHECK cannot be applied to SELECT or DELETE");
    }
    if using.is_some() && policy.commands == Privileges::INSERT {
        bail!(SYNTAX_ERROR, "only WITH CHECK expression allowed for INSERT");
    }
    if !roles.is_empty() {
        policy.roles = if roles.contains(&ast::RoleName::Public) {
            vec![EVERYONE]
        } else {
            roles.iter().map(|role| cx.role_oid(role)).collect::<Result<_>>()?
        };
    }
    if let Some(condition) = using {
        policy.using = Some(bind(cx, table_name, condition)?);
    }
    if let Some(condition) = check {
        policy.check = Some(bind(cx, table_name, condition)?);
    }

    table.policies.retain(|other| other.oid != policy.oid);
    table.policies.push(policy);
    table.policies.sort_by(|a, b| a.name.cmp(&b.name));
    save_relation(cx, table).map(drop)
}

pub fn rename(cx: &mut Context, table: Oid, policy: Oid, name: &Name) -> Result<()> {
    check_name_is_free(cx.catalog.relation(table)?, name)?;
    edit_relation(cx, table, |table| {
        if let Some(renamed) = table.policies.iter_mut().find(|other| other.oid == policy) {
            renamed.name = name.clone();
        }
    })
}
