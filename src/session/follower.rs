//! What a router needs of a client's session, to answer some of its requests from the copy of a
//! primary and leave the others to the primary. The decisions are in `follow::routing`.

use std::sync::Arc;
use std::time::Duration;

use super::{BlockState, Prepared, Session};
use crate::catalog::Name;
use crate::error::Result;
use crate::executor::Compiled;
use crate::mvcc::Snapshot;
use crate::txn::{Characteristics, Isolation};
use crate::types::{Oid, Type};

impl Session {
    /// Plans a statement without running it, and leaves no transaction open that was not. `None` if
    /// that fails, or would have to wait for a lock. `declared` is `None` for a simple query.
    pub fn try_plan(&mut self, parsed: &Prepared, declared: Option<&[Oid]>) -> Option<Compiled> {
        let builtin_type = |&oid: &Oid| match oid {
            Oid(0) => Some(Type::UNKNOWN),
            _ if oid < Oid::FIRST_USER => self.cx.catalog.type_with_oid(oid),
            _ => None,
        };
        let types: Vec<Type> =
            declared.unwrap_or_default().iter().map(builtin_type).collect::<Option<_>>()?;

        let was_idle = self.state == BlockState::Default;
        self.enter(&parsed.text, BlockState::Started);
        // A table of the copy is locked only when it is about to be replaced.
        self.cx.txn.lock_timeout = Some(Duration::from_millis(1));
        let plan = parsed.compile(&mut self.cx, parsed.dml()?, &types, declared.is_some());
        if was_idle {
            self.cx.abandon();
            self.state = BlockState::Default;
        }
        plan.ok()
    }

    /// Whether the plan was made from the catalog and the settings as the session last saw them.
    pub fn is_plan_current(&self, plan: &Compiled) -> bool {
        plan.is_of(&self.cx)
    }

    /// The relations of a plan that have stored rows.
    pub fn stored_tables<'a>(&'a self, plan: &'a Compiled) -> impl Iterator<Item = Oid> + 'a {
        self.cx.stored_tables(plan)
    }

    /// Whether the plan's tables are in step at the boundary, and the user may read them.
    pub fn may_read_copy(&self, plan: &Compiled) -> bool {
        self.cx.check_reads_on_follower(plan).is_ok()
    }

    /// Those of the open block, or else those that the next transaction will have.
    pub fn characteristics(&self) -> Characteristics {
        match self.state {
            BlockState::InTransaction => self.cx.txn.characteristics,
            _ => self.cx.default_characteristics(),
        }
    }

    /// Whether the session has a *boundary*: a snapshot at which it reads the copy.
    pub fn has_boundary(&self) -> bool {
        self.cx.txn.boundary.is_some()
    }

    pub fn set_boundary(&mut self, boundary: Option<Arc<Snapshot>>) {
        self.cx.txn.boundary = boundary;
    }

    /// Gets the boundary for the next request, which will run at the level `isolation`.
    pub async fn await_boundary(&mut self, isolation: Isolation) -> Result<()> {
        self.cx.txn.characteristics.isolation = isolation;
        self.cx.await_boundary().await
    }

    pub fn release_boundary(&mut self) {
        self.cx.release_boundary(false);
    }

    /// Who the user is on the primary, if the session runs under a stand-in for that role.
    pub fn primary_role(&self) -> Option<&Name> {
        self.cx.session.primary_role.as_ref()
    }

    pub fn set_primary_role(&mut self, role: &str) {
        self.cx.session.primary_role = Some(role.into());
    }
}
