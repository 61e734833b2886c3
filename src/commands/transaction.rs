//! COMMIT and PREPARE TRANSACTION: the work that SQL does before and after the engine's commit.

use super::ddl::end_temporary_tables;
use super::orphans::sweep_clone;
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::modify::run_deferred;
use crate::runtime::leave_worker;
use crate::txn::PreparedInfo;
use crate::types::datetime;
use crate::wal::Durability;

/// Runs deferred checks and triggers, closes cursors, and does what ON COMMIT asks.
fn before_commit(cx: &mut Context) -> Result<()> {
    if !cx.transaction.pending.deferred.is_empty() {
        leave_worker(|| run_deferred(cx))?;
    }
    cx.session.cursors.close_unheld();
    if cx.transaction.has_used_temporary { end_temporary_tables(cx) } else { Ok(()) }
}

/// Commits the session's transaction, and then delivers its notifications. After an error the
/// transaction is rolled back. A session that has been terminated commits nothing.
pub async fn commit(cx: &mut Context) -> Result<()> {
    if !cx.transaction.pending.deferred.is_empty() {
        cx.txn.await_commit_dependency().await.inspect_err(|_| cx.rollback())?;
    }
    before_commit(cx).inspect_err(|_| cx.rollback())?;

    // This lock makes notifications arrive in the order of their commits.
    let instance = (!cx.transaction.notifications.is_empty()).then(|| cx.instance.clone());
    let _in_order = match &instance {
        Some(instance) => Some(instance.notifying.lock().await),
        None => None,
    };
    cx.backend.interrupt.check_terminated().inspect_err(|_| cx.rollback())?;
    cx.txn.durability = if cx.settings.commits_synchronously {
        Durability::Immediate
    } else {
        Durability::Deferred
    };
    cx.txn.commit().await.inspect_err(|_| cx.rollback())?;

    apply_listens(cx);
    if instance.is_some() {
        deliver_notifications(cx);
    }
    cx.session.cursors.keep_all();
    if let Some(name) = cx.transaction.pending.clone_to_sweep.take() {
        sweep_clone(cx, &name);
    }
    cx.backend.counts.commits.add(1);
    cx.keep_settings();
    cx.end_transaction();
    Ok(())
}

/// LISTEN and UNLISTEN take effect at commit. UNLISTEN with no channel ends all.
fn apply_listens(cx: &mut Context) {
    for (channel, is_on) in cx.transaction.pending.listens.drain(..) {
        let channels = &mut cx.backend.mailbox.lock().channels;
        let Some(channel) = channel else {
            channels.clear();
            continue;
        };
        channels.retain(|listened| *listened != channel);
        if is_on {
            channels.insert(channel);
        }
    }
}

fn deliver_notifications(cx: &Context) {
    for backend in cx.instance.backends.read().values() {
        if backend.database.oid == cx.database() {
            backend.deliver(cx.transaction.notifications.iter());
        }
    }
}

/// PREPARE TRANSACTION. After an error the transaction is rolled back.
pub async fn prepare(cx: &mut Context, name: &str) -> Result<()> {
    before_prepare(cx).inspect_err(|_| cx.rollback())?;
    let info = PreparedInfo {
        name: name.to_owned(),
        number: cx.txn.id.0 as u32,
        database: cx.database().0,
        owner: cx.catalog.role_name(cx.user()).into(),
        owner_oid: Some(cx.user().0),
        prepared_at_micros: datetime::clock(),
    };
    let limit = cx.settings.number("max_prepared_transactions") as usize;
    cx.txn.prepare(info, limit).await.inspect_err(|_| cx.rollback())?;
    cx.keep_settings();
    cx.end_transaction();
    Ok(())
}

/// A prepared transaction outlives its session, so it may have nothing that belongs to that.
fn before_prepare(cx: &mut Context) -> Result<()> {
    if cx.transaction.has_used_temporary {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "cannot PREPARE a transaction that has operated on temporary objects"
        );
    }
    if !cx.transaction.notifications.is_empty() || !cx.transaction.pending.listens.is_empty() {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "cannot PREPARE a transaction that has executed LISTEN, UNLISTEN, or NOTIFY"
        );
    }
    before_commit(cx)?;
    cx.backend.interrupt.check_terminated()
}
