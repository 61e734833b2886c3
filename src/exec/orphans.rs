//! Temporary objects whose session is not there.
//!
//! A crash leaves them, and so does a clone, which shares all of its source at once. So each
//! database is swept before its first session can look, and a clone as soon as it is made, because
//! its orphans would keep their owners from being dropped.

use std::time::Duration;

use super::Context;
use crate::error::Result;
use crate::storage::leave_worker;

/// A prepared transaction can hold a lock on what depends on an orphan, and must not keep sessions
/// out.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

impl Context {
    /// To be called before the session's first statement. What cannot be dropped now is tried again
    /// when a session ends.
    pub(super) fn sweep_orphans(&mut self) {
        if self.instance.swept_databases.lock().contains(&self.database()) {
            return;
        }
        self.txn.lock_timeout = Some(LOCK_TIMEOUT);
        if let Err(error) = leave_worker(|| pollster::block_on(self.drop_temporary_schemas())) {
            tracing::warn!(
                "could not drop the temporary tables of sessions that have ended: {error}"
            );
        }
        self.abandon();
        self.instance.swept_databases.lock().insert(self.database());
    }

    /// To be called when a clone has been committed.
    pub(super) fn sweep_clone(&self, name: &str) {
        // With no room for one more session, this falls to the clone's first.
        if let Ok(mut inside) = leave_worker(|| Self::of_superuser(self.instance.clone(), name)) {
            inside.sweep_orphans();
        }
    }

    /// Drops the session's own and the orphans, in a transaction by itself.
    pub(super) async fn drop_temporary_schemas(&mut self) -> Result<()> {
        self.catalog.refresh(&self.txn)?;
        if !self.catalog.schemas().any(|schema| schema.is_temporary()) {
            return Ok(());
        }
        leave_worker(|| super::ddl::discard_temporary(self))?;
        // The transaction's own commit, since the session's is refused once it has been terminated.
        self.txn.commit().await
    }
}
