//! Puts the backend's modules together, and opens data folders and contexts with them.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::commands::orphans::{drop_temporary_schemas, sweep_orphans};
use crate::commands::{self, Verified};
use crate::error::Result;
use crate::executor::Context;
use crate::executor::handlers::Handlers;
use crate::instance::Instance;
use crate::mvcc::Mode;
use crate::settings::Settings;
use crate::storage::Disk;
use crate::{modify, plpgsql, system_views};

static HANDLERS: Handlers = Handlers {
    routines: &plpgsql::Handler,
    writes: &modify::Handler,
    system_views: &system_views::Handler,
    dumps: &commands::dump::Handler,
};

/// Recovers the data folder and upgrades it, or makes a new one. Blocks until that is done.
pub fn open_instance(
    disk: Option<Arc<dyn Disk>>,
    settings: Settings,
    mode: Mode,
) -> Result<Arc<Instance>> {
    let instance = Instance::open(disk, settings, mode, system_views::relations())?;
    if mode != Mode::Inspection {
        commands::upgrade(&instance, &HANDLERS)?;
    }
    Ok(instance)
}

/// Reads all that is stored. No session may change the instance meanwhile.
pub fn verify(instance: &Arc<Instance>) -> Result<Verified> {
    commands::verify(instance, &HANDLERS)
}

/// A context for the server's own work, which no rule of access bars.
pub(super) fn superuser_context(instance: Arc<Instance>, database: &str) -> Result<Context> {
    Context::of_superuser(instance, &HANDLERS, database)
}

pub(super) fn connect(
    instance: Arc<Instance>,
    user: &str,
    database: &str,
    given: &[(String, String)],
    client: Option<SocketAddr>,
) -> Result<Context> {
    let mut cx = Context::connect(instance, &HANDLERS, user, database, given, client)?;
    sweep_orphans(&mut cx);
    cx.backend.meter.set_limit(cx.settings.memory_limit_bytes);
    Ok(cx)
}

/// Rolls back, and drops the session's temporary objects.
pub(super) async fn disconnect(cx: &mut Context) -> Result<()> {
    cx.abandon();
    cx.txn.unlock_session();
    drop_temporary_schemas(cx).await
}
