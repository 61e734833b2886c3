//! What functions can see and do of the server as a whole.

use super::Context;
use crate::catalog::SIGNAL_BACKEND;
use crate::error::{Result, bail};
use crate::functions::{AdminHost, DumpRequest};
use crate::types::{Oid, Value};

impl AdminHost for Context {
    fn server_start(&self) -> i64 {
        self.instance.started_at
    }

    fn signal(&mut self, pid: i32, terminate: bool) -> Result<bool> {
        let Some(backend) = self.instance.backends.read().get(&pid).cloned() else {
            return Ok(false);
        };
        if self.catalog.is_superuser(backend.user.oid) {
            self.require_superuser("signal a superuser's session")?;
        }
        let acts_as = |role| self.catalog.acts_as(self.user(), role);
        if !acts_as(backend.user.oid) && !acts_as(SIGNAL_BACKEND) {
            bail!(
                INSUFFICIENT_PRIVILEGE,
                "must be a member of the role whose session is being signaled or member of \
                 pg_signal_backend"
            );
        }
        if terminate {
            backend.interrupt.terminate()
        } else {
            backend.interrupt.cancel()
        }
        Ok(true)
    }

    fn stop_following(&mut self, is_forced: bool) -> Result<()> {
        Context::stop_following(self, is_forced)
    }

    fn system_rows(&mut self, view: &str) -> Result<Vec<Vec<Value>>> {
        let view = self
            .catalog
            .relations()
            .find(|relation| relation.oid < Oid::FIRST_USER && relation.name == view)
            .expect("it is built in")
            .clone();
        let rows = self.handlers.system_views.rows(self, &view)?;
        Ok(rows.all.iter().map(|row| row.to_vec()).collect())
    }

    fn dump(&mut self, request: DumpRequest<'_>) -> Result<Vec<Value>> {
        self.handlers.dumps.serve(self, request)
    }
}
