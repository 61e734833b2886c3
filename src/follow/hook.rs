//! The follower's answers to the backend, which calls it through [`FollowHook`].

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::oneshot;

use super::mirrors::Mirrors;
use super::traits::Traits;
use super::{Follower, StopRequest, migration};
use crate::catalog::{Catalog, Relation};
use crate::error::{Error, Result, bail, error};
use crate::instance::following::{FollowHook, LeftBehind, Opaque, Status};
use crate::plan::Plan;
use crate::settings::Settings;
use crate::sql::ast::{Statement, TransactionStatement};
use crate::txn::{Interrupt, Isolation, Transaction};
use crate::types::Oid;

#[async_trait]
impl FollowHook for Follower {
    fn database(&self) -> Option<Oid> {
        self.is_active().then_some(self.database)
    }

    fn inspect_plan(&self, plan: &Plan, catalog: &Catalog) -> Opaque {
        Arc::new(Traits::of(plan, catalog))
    }

    fn admit(&self, statement: &Statement) -> Result<bool> {
        match statement {
            Statement::Transaction(TransactionStatement::Prepare(_))
            | Statement::Notify { .. }
            | Statement::Listen(_) => bail!(
                READ_ONLY_SQL_TRANSACTION,
                "cannot execute {} in a database that follows a primary",
                statement.tag()
            ),
            Statement::Copy(_) | Statement::Do { .. } => Ok(true),
            _ => Ok(statement.executed().is_some()),
        }
    }

    async fn await_boundary(&self, txn: &mut Transaction, settings: &Settings) -> Result<Opaque> {
        if txn.characteristics.isolation == Isolation::Serializable {
            return Err(Error::unsupported("SERIALIZABLE in a database that follows a primary")
                .hint("Use REPEATABLE READ, or turn follow_routing on."));
        }
        let interrupt = txn.interrupt();
        let interrupted = async {
            loop {
                interrupt.park_task(None).await?;
            }
        };
        let reading = tokio::select! {
            reading = self.reading(txn.boundary.clone(), settings) => reading,
            error = interrupted => error,
        }?;
        txn.boundary = Some(reading.snapshot);
        Ok(reading.mirrors)
    }

    fn check_read(
        &self,
        table: &Relation,
        user: &str,
        txn: &Transaction,
        in_step: Option<&Opaque>,
    ) -> Result<()> {
        let mirrors = in_step.and_then(|opaque| opaque.downcast_ref::<Mirrors>());
        let mirror = mirrors.and_then(|mirrors| mirrors.tables.get(&table.oid));
        match (mirror, &txn.boundary) {
            (Some(mirror), Some(boundary)) if boundary.lsn >= mirror.since => {
                if !mirror.readers.contains(user) {
                    bail!(INSUFFICIENT_PRIVILEGE, "permission denied for table {}", table.name);
                }
                Ok(())
            }
            _ => Err(error!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "table \"{}\" is not in step with the primary", table.name
            )
            .hint("The view hyrax_follow tells why.")),
        }
    }

    fn column_origin(&self, table: Oid, position: usize) -> Option<(Oid, usize)> {
        let mirrors = self.mirrors();
        let mirror = mirrors.tables.get(&table)?;
        Some((mirror.primary_oid, mirror.column_numbers.get(position)? - 1))
    }

    fn status(&self) -> Status {
        let watermark = *self.watermark.borrow();
        let is_astray = self.is_astray();
        let routed = self.routed.load(Relaxed);
        Status { routed, ..self.state.lock().status(watermark, is_astray) }
    }

    fn stop(&self, is_forced: bool, interrupt: &Interrupt) -> Result<Vec<LeftBehind>> {
        let (reply, receiver) = oneshot::channel();
        *self.stop_request.lock() = Some(StopRequest { is_forced, reply });
        self.announce();
        await_reply(receiver, interrupt)?
            .ok_or_else(|| error!(OBJECT_IN_USE, "another session is stopping the following"))?
    }

    fn left_behind(
        self: Arc<Self>,
        settings: Settings,
        interrupt: &Interrupt,
    ) -> Result<Vec<LeftBehind>> {
        let (mut sender, receiver) = oneshot::channel();
        let runtime = self.runtime.clone();
        let rehearsal = async move {
            let outcome = tokio::select! {
                outcome = migration::rehearse(&self, settings) => outcome,
                () = sender.closed() => return,
            };
            _ = sender.send(outcome);
        };
        std::thread::Builder::new()
            .name("rehearsal".into())
            .stack_size(crate::runtime::STACK_BYTES)
            .spawn(move || runtime.block_on(rehearsal))?;
        await_reply(receiver, interrupt)?
            .ok_or_else(|| Error::internal("the rehearsal has failed"))?
    }
}

/// Blocks the thread until the reply comes. `None` if none will.
fn await_reply<T>(mut receiver: oneshot::Receiver<T>, interrupt: &Interrupt) -> Result<Option<T>> {
    loop {
        match receiver.try_recv() {
            Err(oneshot::error::TryRecvError::Empty) => {
                interrupt.sleep(Duration::from_millis(5))?
            }
            reply => return Ok(reply.ok()),
        }
    }
}
