//! The hooks by which a layer above takes over the connections to some database.
//!
//! `follow` does so for the database that it copies: the primary decides who gets in, and a router
//! decides which server answers each request. A hook is called once for a connection, and never
//! for a message.

use std::sync::Arc;

use async_trait::async_trait;

use super::{Connection, Visitor};
use crate::auth::Authenticator;
use crate::error::Result;
use crate::session::Session;

#[async_trait]
pub trait LoginHook: Send + Sync {
    /// Whether the clients of this database are the hook's to admit.
    fn claims(&self, database: &str) -> bool;

    /// Authenticates the visitor, tells it so, and opens its session. `settings` are those that it
    /// gave at start-up.
    async fn admit(
        self: Arc<Self>,
        visitor: &mut Visitor,
        authenticator: &Authenticator,
        settings: &[(String, String)],
    ) -> Result<Admitted>;
}

/// A client that has logged in.
pub struct Admitted {
    pub session: Session,
    /// Serves the connection in place of the ordinary loop.
    pub message_loop: Option<Box<dyn MessageLoop>>,
}

#[async_trait]
pub trait MessageLoop: Send {
    /// Sends the first ReadyForQuery, and returns when the client leaves. An error is fatal.
    async fn run(&mut self, connection: &mut Connection) -> Result<()>;
}
