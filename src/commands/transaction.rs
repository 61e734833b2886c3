//! COMMIT and PREPARE TRANSACTION: the work that SQL does before and after the engine's commit.

use super::ddl::end_temporary_tables;
use super::orphans::sweep_clone;
use crate::error::{Result, error};
use crate::executor::Context;
use crate::modify::run_deferred;
use crate::runtime::leave_worker;
use crate::txn::PreparedInfo;
use crate::types::datetime;
use crate::wal::Durability;

fn before_commit(cx: &mut Context) -> Result<()> {
    if !cx.transaction.pending.deferred.is_empty() {
        leave_worker(|| run_deferred(cx))?;
    }
    cx.session.cursors.close_unheld();
    if cx.transaction.has_used_temporary { end_temporary_tables(cx) } else { Ok(()) }
}

/// After an error the transaction is rolled back. A session that has been terminated commits
/// nothing.
pub async fn commit(cx: &mut Context) -> Result<()> {
    if !cx.transaction.pending.deferred.is_empty() {
        cx.txn.await_commit_dependency().await.inspect_err(|_| cx.rollback())?;
    }
    before_commit(cx).inspect_err(|_| cx.rollback())?;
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
    for (channel, is_on) in cx.transaction.pending.listens.drain(..) {
        let channels = &mut cx.backend.mailbox.lock().channels;
        channels.retain(|listened| channel.as_ref().is_some_and(|channel| channel != listened));
        channels.extend(channel.filter(|_| is_on));
    }
    if let Some(instance) = &instance {
        let backends = instance.backends.read();
        backends
            .values()
            .filter(|other| other.database.oid == cx.database())
            .for_each(|other| other.deliver(cx.transaction.notifications.iter()));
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

/// PREPARE TRANSACTION. After an error the transaction is rolled back.
pub async fn prepare(cx: &mut Context, name: &str) -> Result<()> {
    let refusal = match (
        cx.transaction.has_used_temporary,
        cx.transaction.notifications.is_empty() && cx.transaction.pending.listens.is_empty(),
    ) {
        (true, _) => Err(error!(
            FEATURE_NOT_SUPPORTED,
            "cannot PREPARE a transaction that has operated on temporary objects"
        )),
        (_, false) => Err(error!(
            FEATURE_NOT_SUPPORTED,
            "cannot PREPARE a transaction that has executed LISTEN, UNLISTEN, or NOTIFY"
        )),
        _ => before_commit(cx).and_then(|()| cx.backend.interrupt.check_terminated()),
    };
    refusal.inspect_err(|_| cx.rollback())?;
    let (number, database) = (cx.txn.id.0 as u32, cx.database().0);
    let info = PreparedInfo {
        name: name.to_owned(),
        number,
        database,
        owner: cx.catalog.role_name(cx.user()).into(),
        owner_oid: Some(cx.user().0),
        prepared_at_micros: datetime::clock(),
    };
    cx.txn
        .prepare(info, cx.settings.number("max_prepared_transactions") as usize)
        .await
        .inspect_err(|_| cx.rollback())?;
    cx.keep_settings();
    cx.end_transaction();
    Ok(())
}
