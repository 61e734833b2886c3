//! Bringing the catalog that an earlier release wrote to this release's format, when its folder is
//! opened.
//!
//! The rows of all databases and the new version are one commit, so a crash leaves all of the
//! upgrade or none.

use std::sync::Arc;
use std::time::Duration;

use super::ddl;
use crate::catalog::{self, Catalog, Language, Object, OutdatedRow, Relation, Routine, SHARED};
use crate::error::{Result, SqlState};
use crate::executor::Context;
use crate::executor::handlers::{BodyBinding, Handlers};
use crate::instance::Instance;
use crate::runtime::STACK_BYTES;
use crate::txn::Transaction;
use crate::types::Oid;

/// Only a prepared transaction can hold a lock now, and it will not let go.
const LOCK_TIMEOUT: Duration = Duration::from_millis(1);

/// What an object needs beyond a row of the new format.
enum Repair {
    BindBody(Box<Routine>),
    RebuildIndex(Arc<Relation>),
}

impl Repair {
    fn of(row: &OutdatedRow, object: &Object, catalog: &Catalog) -> Option<Self> {
        match object {
            Object::Routine(routine) if row.has_unbound_body => {
                Some(Self::BindBody(Box::new(Routine::clone(routine))))
            }
            _ => catalog::follow_stale_rows(object, catalog).map(Self::RebuildIndex),
        }
    }

    /// Makes the repair, and stores the object.
    fn apply(self, cx: &mut Context) -> Result<()> {
        match self {
            Self::BindBody(mut routine) => {
                let body = cx.handlers.routines.bind(cx, &routine, BodyBinding::Upgrade)?;
                routine.language = Language::Standard(body);
                routine.source.clear();
                // The search path that stood in for the binding.
                routine.settings.pop();
                cx.catalog.put(&mut cx.txn, routine.oid, Some(Object::Routine(routine.into())))
            }
            Self::RebuildIndex(index) => {
                let oid = index.oid;
                cx.catalog.put(&mut cx.txn, oid, Some(Object::Relation(index)))?;
                ddl::rebuild_index(cx, oid)
            }
        }
    }
}

/// Converts the catalogs of all databases, unless they have this release's format already.
pub fn upgrade(instance: &Arc<Instance>, handlers: &'static Handlers) -> Result<()> {
    let mut txn = instance.own_transaction();
    if catalog::is_upgraded(&txn)? {
        return Ok(());
    }

    txn.begin();
    txn.lock_timeout = Some(LOCK_TIMEOUT);
    stacker::grow(STACK_BYTES, || -> Result<()> {
        upgrade_database(instance, handlers, &mut txn, SHARED)?;
        instance
            .shared_catalog()?
            .databases()
            .try_for_each(|database| upgrade_database(instance, handlers, &mut txn, database.oid))
    })?;

    // A prepared transaction may yet commit rows of the old format. They can be read, and a
    // later start converts them.
    if instance.engine.list_prepared().is_empty() {
        catalog::set_version(&mut txn);
    }
    pollster::block_on(txn.commit())
}

fn upgrade_database(
    instance: &Arc<Instance>,
    handlers: &'static Handlers,
    txn: &mut Transaction,
    database: Oid,
) -> Result<()> {
    let rows = catalog::outdated_rows(txn, database)?;
    if rows.is_empty() {
        return Ok(());
    }

    let catalog = Arc::clone(&*instance.catalog(database, &instance.own_transaction())?);
    let mut repairs = Vec::new();
    for row in rows {
        // One that cannot be read is kept as it is.
        let (Some(object), Ok(())) = (catalog.object(row.oid), catalog.require_readable(row.oid))
        else {
            continue;
        };
        match Repair::of(&row, object, &catalog) {
            Some(repair) => repairs.push((row, repair)),
            None => row.replace(txn, object)?,
        }
    }

    if !repairs.is_empty() {
        // Repairs need a session, which borrows the upgrade's one transaction.
        let name = &catalog.find_database(database).expect("it was listed").name;
        let mut cx = Context::of_superuser(instance.clone(), handlers, name)?;
        std::mem::swap(&mut cx.txn, txn);
        let outcome = repairs
            .into_iter()
            .try_for_each(|(row, repair)| try_repair(&mut cx, &catalog, &row, repair));
        std::mem::swap(&mut cx.txn, txn);
        outcome?;
    }
    instance.forget_catalog(database);
    Ok(())
}

/// Repairs one object. One that cannot be repaired goes on working as it did.
fn try_repair(cx: &mut Context, before: &Catalog, row: &OutdatedRow, repair: Repair) -> Result<()> {
    let savepoint = cx.txn.savepoint();
    let Err(error) = repair.apply(cx) else { return Ok(()) };
    cx.txn.rollback_to(savepoint);
    cx.catalog.invalidate();
    cx.catalog.refresh(&cx.txn)?;
    let object = before.object(row.oid).expect("it has a row");
    match error.code {
        SqlState::IO_ERROR | SqlState::DISK_FULL => Err(error),
        // A later start tries again.
        SqlState::LOCK_NOT_AVAILABLE => Ok(()),
        _ => {
            tracing::warn!(
                "{} \"{}\" is kept as release 1 had it: {error}",
                object.kind_name(),
                object.name()
            );
            row.replace(&mut cx.txn, object)
        }
    }
}
