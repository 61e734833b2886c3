//! Statements that change the schema.
//!
//! The catalog is rows in the ordinary store, so a statement here needs no undo of its own: it
//! writes through the transaction, and a rollback or a crash takes all of it back. Each statement
//! goes much the same way:
//!
//! 1. It finds its objects and locks them. Ownership is checked before the wait, so that a role
//!    without rights cannot hold others up.
//! 2. It changes a copy of each object, and checks the stored rows against the change.
//! 3. It hands the copy to [`store::store_object`]. Later steps of the statement see it at once.
//!
//! # Locks
//!
//! Whoever changes an object holds at least SHARE UPDATE EXCLUSIVE on it. Whoever saves a new
//! reference to an object holds a weak lock on that, which keeps it from being dropped. A name that
//! is not yet taken has a lock of its own:
//!
//! ```text
//! session 1                   session 2
//! CREATE TABLE t   locks "t"
//!                             CREATE TABLE t   finds the name free, and waits for its lock
//! COMMIT
//!                             refreshes its catalog, looks again, and fails with 42P07
//! ```
//!
//! # Inheritance
//!
//! A table's *family* is the table and all that inherit from it, partitions included. Each member
//! has its own copy of an inherited column or check, found by name, since positions can differ. A
//! partition also has copies of its parent's indexes, foreign keys and row triggers, which point to
//! their originals. `is_only` stands for the keyword ONLY, which keeps a change from the children.
//!
//! # Changing rows
//!
//! A change to all rows writes them into a new tree and drops the old one. A new column with a
//! constant default needs no such rewrite: the value is recorded once, for the rows that lack it.
//!
//! The order of checks decides which error a client gets. It follows PostgreSQL where that is
//! known.
//!
//! # Files
//!
//! | Subject | Files |
//! |---|---|
//! | Shared steps | `locking`, `naming`, `store`, `if_exists`, `options`, `rows` |
//! | Any object | `object` (find, rename, move, comment), `drop` |
//! | Tables | `table`, `column`, `constraint`, `foreign_key`, `inherit`, `partition` |
//! | ALTER TABLE | `alter`, `alter_column`, `column_type`, `row_type` |
//! | Other relations | `index`, `index_build`, `sequence`, `view` |
//! | Types and code | `user_type`, `domain`, `routine`, `aggregate`, `trigger` |
//! | Containers | `database`, `schema`, `temporary`, `extension` |
//! | Access | `role`, `membership`, `ownership`, `grant`, `default_privileges`, `policy` |
//! | Other statements on tables | `truncate`, `lock_table`, `maintenance` |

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

/// Runs one statement, and returns its command tag. `planned` is the query of CREATE TABLE AS.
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
            let planned =
                planned.ok_or_else(|| Error::unsupported("this form of CREATE TABLE AS"))?;
            row_count = table::create_as(cx, create, planned)?;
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

    Ok(match row_count {
        Some(count) => format!("SELECT {count}"),
        None => ddl.tag().to_owned(),
    })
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

/// Refuses a relation that is not of the kind that the statement names.
fn check_kind(relation: &Relation, kind: ObjectKind) -> Result<()> {
    if relation.kind_name() != kind.words() {
        let article = if kind == ObjectKind::Index { "an" } else { "a" };
        bail!(WRONG_OBJECT_TYPE, "\"{}\" is not {article} {}", relation.name, kind.words());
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
