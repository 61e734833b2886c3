//! The Query message, whose text may hold several statements.

use bytes::Bytes;
use pgwire::messages::response::EmptyQueryResponse;

use super::Connection;
use super::input::Body;
use crate::error::Result;
use crate::session::{BlockState, Portal, Prepared};

impl Connection {
    pub(super) async fn simple_query(&mut self, body: Bytes) -> Result<()> {
        let mut body = Body::new(&body, self.session.settings().styles.encoding);
        self.query = body.text()?.into();
        self.session.close_statement("");
        self.session.close_portal("");
        if let Some(portal) = self.session.open_reused(&self.query)? {
            return self.run_simple(portal, true).await;
        }
        let statements = Prepared::parse_all(&self.query)?;
        let state = if statements.len() == 1 {
            BlockState::Started
        } else {
            BlockState::InTransactionImplicit
        };
        if statements.is_empty() {
            self.output.message(EmptyQueryResponse::new());
            return self.session.end_implicit().await;
        }
        for (index, statement) in statements.iter().enumerate() {
            self.session.enter(&self.query, state);
            let portal = self.session.open(statement.clone(), Vec::new())?;
            self.run_simple(portal, index + 1 == statements.len()).await?;
        }
        Ok(())
    }

    async fn run_simple(&mut self, mut portal: Portal, is_last: bool) -> Result<()> {
        let tag = self.execute(&mut portal, u64::MAX, true).await?;
        drop(portal);
        // The last tag promises that the work is done, so the commit comes first.
        if is_last {
            self.session.end_implicit().await?;
        }
        self.complete(tag);
        if self.output.is_full() { self.flush().await } else { Ok(()) }
    }
}
