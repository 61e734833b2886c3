//! Temporary objects whose session is not there.
//!
//! A crash leaves them, and so does a clone, which shares all of its source at once. So each
//! database is swept before its first session can look, and a clone as soon as it is made, because
//! its orphans would keep their owners from being dropped.

use std::time::Duration;

use crate::error::Result;
use crate::executor::Context;
use crate::runtime::leave_worker;

/// A prepared transaction can hold a lock on what depends on an orphan, and must not keep sessions
/// out.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// Drops the orphans of the session's database, unless that has been done. To be called before the
/// session's first statement. What cannot be dropped now is tried again when a session ends.
pub fn sweep_orphans(cx: &mut Context) {
    if cx.instance.swept_databases.lock().contains(&cx.database()) {
        return;
    }
    cx.txn.lock_timeout = Some(LOCK_TIMEOUT);
    if let Err(error) = leave_worker(|| pollster::block_on(drop_temporary_schemas(cx))) {
        tracing::warn!("could not drop the temporary tables of sessions that have ended: {error}");
    }
    cx.abandon();
    cx.instance.swept_databases.lock().insert(cx.database());
}

/// Drops the orphans of a clone that has just been committed.
pub fn sweep_clone(cx: &Context, name: &str) {
    // With no room for one more session, this falls to the clone's first.
    if let Ok(mut in_clone) =
        leave_worker(|| Context::of_superuser(cx.instance.clone(), cx.handlers, name))
    {
        sweep_orphans(&mut in_clone);
    }
}

/// Drops the session's temporary schema and the orphans, in a transaction by itself.
pub async fn drop_temporary_schemas(cx: &mut Context) -> Result<()> {
    cx.catalog.refresh(&cx.txn)?;
    if !cx.catalog.schemas().any(|schema| schema.is_temporary()) {
        return Ok(());
    }
    leave_worker(|| super::ddl::discard_temporary(cx))?;
    // The transaction's own commit, since the session's is refused once it has been terminated.
    cx.txn.commit().await
}
