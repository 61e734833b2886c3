//! Statements that change the schema. Each takes its locks, checks, and writes catalog rows in the
//! transaction.
//!
//! Whoever changes a relation's definition holds at least SHARE UPDATE EXCLUSIVE on it, and for any
//! other object an exclusive lock. Whoever saves a new reference to an object holds a weak lock on
//! it, which keeps it from being dropped.

mod aggregate;
mod alter;
mod alter_column;
mod column;
mod column_type;
mod constraint;
mod database;
mod default_privileges;
mod domain;
mod drop;
mod extension;
mod foreign_key;
mod grant;
mod if_exists;
mod index;
mod index_build;
mod inherit;
mod lock_table;
mod locking;
mod maintenance;
mod membership;
mod naming;
mod object;
mod options;
mod ownership;
mod partition;
mod policy;
mod role;
mod routine;
mod row_type;
mod rows;
mod schema;
mod sequence;
mod store;
mod table;
mod temporary;
mod trigger;
mod truncate;
mod user_type;
mod view;

pub use index_build::rebuild_index;
pub use lock_table::lock_tables;
pub use maintenance::maintain;
pub use temporary::{discard_temporary, end_temporary_tables};

use crate::catalog::Relation;
use crate::error::{Error, Result, bail};
use crate::executor::{Context, Planned};
use crate::sql::ast::{AccessStatement, Ddl, ObjectKind};

/// Returns the command tag.
pub fn execute(cx: &mut Context, ddl: &Ddl, planned: Option<Planned>) -> Result<String> {
    cx.txn.require_writable(ddl.tag())?;
    cx.txn.fix_snapshot()?;
    cx.catalog.refresh(&cx.txn)?;
    let mut row_count = None;
    match ddl {
        Ddl::CreateDatabase { name, options } => database::create(cx, name, options)?,
        Ddl::DropDatabase { name, if_exists, force } => {
            database::drop(cx, name, *if_exists, *force)?
        }
        Ddl::AlterDatabase { name, options } => database::alter(cx, name, options)?,
        Ddl::Access(statement) => control_access(cx, statement)?,
        Ddl::CreateSchema(create) => schema::create(cx, create)?,
        Ddl::CreateExtension(create) => extension::create(cx, create)?,
        Ddl::CreateTable(create) => table::create(cx, create)?,
        Ddl::CreateTableAs(create) => {
            row_count = table::create_as(
                cx,
                create,
                planned.ok_or_else(|| Error::unsupported("this form of CREATE TABLE AS"))?,
            )?
        }
        Ddl::CreateIndex(create) => index::create(cx, create)?,
        Ddl::CreateSequence(create) => sequence::create(cx, create)?,
        Ddl::CreateView(create) => row_count = view::create(cx, create)?,
        Ddl::Refresh { view, concurrently, with_data } => {
            view::refresh(cx, view, *concurrently, *with_data)?
        }
        Ddl::CreateType(name, definition) => user_type::create(cx, name, definition)?,
        Ddl::AlterType(name, change) => user_type::alter(cx, name, change)?,
        Ddl::CreateRoutine(create) => routine::create(cx, create)?,
        Ddl::AlterRoutine(name, options) => routine::alter(cx, name, options)?,
        Ddl::CreateAggregate(create) => aggregate::create(cx, create)?,
        Ddl::CreateTrigger(create) => trigger::create(cx, create)?,
        Ddl::Alter(alter) => alter::relation(cx, alter)?,
        Ddl::AlterObject { object, if_exists, change } => {
            object::alter(cx, object, *if_exists, change)?
        }
        Ddl::Drop(drop) => drop::objects(cx, drop)?,
        Ddl::Truncate { tables, restart_identity, cascade } => {
            truncate::tables(cx, tables, *restart_identity, *cascade)?
        }
        Ddl::Comment { object, text } => {
            object::comment(cx, object, text.clone().filter(|text| !text.is_empty()))?
        }
    }
    Ok(row_count.map_or_else(|| ddl.tag().to_owned(), |count| format!("SELECT {count}")))
}

fn control_access(cx: &mut Context, statement: &AccessStatement) -> Result<()> {
    use AccessStatement::*;
    match statement {
        CreateRole(name, options) => role::create(cx, name, options),
        AlterRole(name, options) => role::alter(cx, name, options),
        RenameRole(from, to) => role::rename(cx, from, to),
        DropRoles { roles, if_exists } => {
            roles.iter().try_for_each(|name| role::drop(cx, name, *if_exists))
        }
        Setting { role, database, name, value } => {
            role::set_initial(cx, role.as_ref(), database.as_deref(), name.as_deref(), value)
        }
        Membership { roles, change, is_by_group: _ } => membership::grant(cx, roles, change),
        Grant { privileges, objects, change } => grant::change(cx, privileges, objects, change),
        DefaultGrant { owners, schemas, kind, privileges, change } => {
            default_privileges::alter(cx, owners, schemas, *kind, privileges, change)
        }
        DropOwned { roles, cascade } => ownership::drop_owned(cx, roles, *cascade),
        ReassignOwned { roles, heir } => {
            roles.iter().try_for_each(|role| ownership::reassign(cx, role, heir))
        }
        Policy(definition) => policy::define(cx, definition),
    }
}

fn check_kind(relation: &Relation, kind: ObjectKind) -> Result<()> {
    if relation.kind_name() != kind.words() {
        bail!(
            WRONG_OBJECT_TYPE,
            "\"{}\" is not a{} {}",
            relation.name,
            if kind == ObjectKind::Index { "n" } else { "" },
            kind.words()
        );
    }
    Ok(())
}

/// The first item that equals an earlier one.
fn repeated<T: PartialEq>(items: &[T]) -> Option<&T> {
    items
        .iter()
        .enumerate()
        .find(|(place, item)| items[..*place].contains(item))
        .map(|(_, item)| item)
}
