//! A connection to a database that follows a primary. Each request, which is a simple query or the
//! messages up to a Sync or a Flush, is either answered here or relayed whole, over a connection on
//! which the client is itself.
//!
//! A transaction block is the primary's unless it is read-only. A read-only one becomes the
//! primary's at the first request that cannot be answered here. So that REPEATABLE READ keeps its
//! snapshot then, it takes that on the primary.

mod decide;
mod login;
mod relay;
mod route;
mod session_state;

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use foldhash::HashMap;
use route::Route;
use session_state::SessionState;

use crate::client::{Address, Client};
use crate::error::{Result, Severity};
use crate::follow::Follower;
use crate::pgwire_handler::{Body, Connection, MessageLoop};
use crate::session::BlockState;
use crate::types::Oid;

/// A longer request is relayed as it comes.
const MAX_HELD_BYTES: usize = 1 << 20;

type Message = (u8, Bytes);

/// A prepared statement, which each side is given when it first needs it.
struct Parsed {
    message: Bytes,
    text: Arc<str>,
    types: Vec<Oid>,
    is_on_primary: bool,
    is_here: bool,
    route: Option<Route>,
}

#[derive(Clone, Copy, PartialEq)]
enum Block {
    None,
    /// The primary holds the snapshot of a transaction that is run here.
    Shadow,
    /// With the status that the primary last gave.
    Primary(u8),
}

pub struct Router {
    follower: Arc<Follower>,
    /// With the client's own user, and no password.
    address: Address,
    /// Those that the client gave at start-up.
    settings: Vec<(String, String)>,
    upstream: Option<Client>,
    last_contact: Instant,
    idle_limit: Option<Duration>,
    /// What the primary last said of the session. `None` if it began while the primary was away.
    state: Option<SessionState>,
    /// Whether a new connection could not stand in for this one.
    is_irreplaceable: bool,
    /// Whether the session has become something there that it cannot be here.
    is_pinned: bool,
    /// Whether the primary has run a statement since then.
    may_have_changed: bool,
    /// Whether that may have left something there that `state` does not show.
    is_shaped: bool,
    block: Block,
    statements: HashMap<String, Parsed>,
}

impl Router {
    fn name_in(connection: &Connection, body: &[u8], skipped: usize) -> Result<String> {
        let body = &mut Body::new(body, connection.session.settings().styles.encoding);
        (0..skipped).try_for_each(|_| body.text().map(drop))?;
        Ok(body.text()?.into_owned())
    }

    /// The statement that a Bind or a Describe uses.
    fn statement_of(connection: &Connection, (kind, body): &Message) -> Result<Option<String>> {
        match (kind, &body[..]) {
            (b'B', body) => Self::name_in(connection, body, 1).map(Some),
            (b'D', [b'S', name @ ..]) => Self::name_in(connection, name, 0).map(Some),
            _ => Ok(None),
        }
    }

    fn parse(connection: &Connection, message: &Bytes) -> Result<(String, Parsed)> {
        let body = &mut Body::new(message, connection.session.settings().styles.encoding);
        let (name, text) = (body.text()?.into_owned(), body.text()?.into());
        let types = body.list(|body| Ok(Oid(u32::from_be_bytes(body.fixed()?))))?;
        Ok((
            name,
            Parsed {
                message: message.clone(),
                text,
                types,
                is_on_primary: false,
                is_here: false,
                route: None,
            },
        ))
    }

    fn forget(&mut self, connection: &mut Connection, name: Option<&str>) {
        let gone =
            self.statements.extract_if(|own, _| name.map_or(!own.is_empty(), |name| name == own));
        gone.for_each(|(own, _)| connection.session.close_statement(&own));
    }
}

#[async_trait]
impl MessageLoop for Router {
    async fn run(&mut self, connection: &mut Connection) -> Result<()> {
        let (mut held, mut held_bytes) = (Vec::new(), 0);
        self.report_primary(connection);
        connection.ready().await?;
        loop {
            let (kind, body) = self.receive(connection).await?;
            if !self.follower.is_active()
                && self.block == Block::None
                && self.state.take().is_some()
            {
                // From now on the client talks to Hyrax, and is told its version.
                connection.forget_reported_settings();
            }
            match kind {
                b'X' => return Ok(()),
                b'd' | b'c' | b'f' => continue,
                _ if connection.is_skipping()
                    || !self.follower.is_active() && self.block == Block::None =>
                {
                    self.answer(connection, vec![(kind, body)]).await?;
                    continue;
                }
                _ => held_bytes += 64 + held.push_mut((kind, body)).1.len(),
            }
            let is_whole = !matches!(kind, b'P' | b'B' | b'D' | b'E' | b'C');
            if is_whole || held_bytes > MAX_HELD_BYTES {
                let request = std::mem::take(&mut held);
                held_bytes = 0;
                // What is malformed gets its error here.
                let outcome = match is_whole
                    && self.is_answered_here(connection, &request).await.unwrap_or(true)
                {
                    true => self.answer(connection, request).await,
                    false => self.relay(connection, request).await,
                };
                outcome?;
            }
        }
    }
}

impl Router {
    /// Meanwhile the client is sent the primary's notifications.
    async fn receive(&mut self, connection: &mut Connection) -> Result<Message> {
        loop {
            let Some(upstream) = &mut self.upstream else { return connection.receive().await };
            tokio::select! {
                message = connection.receive() => return message,
                message = upstream.receive() => match message {
                    Ok((b'E', _)) => {}
                    Ok((kind, body)) => {
                        connection.output.frame(kind, &body);
                        connection.flush().await?;
                    }
                    Err(error) => Some(self.lose_primary(error)).filter(|error| error.severity == Severity::Fatal).map_or(Ok(()), Err)?,
                },
            }
        }
    }

    async fn answer(&mut self, connection: &mut Connection, request: Vec<Message>) -> Result<()> {
        connection.set_foreign_status(if let Block::Primary(status) = self.block {
            Some(status)
        } else {
            None
        });
        for message in request {
            let used = Self::statement_of(connection, &message)
                .ok()
                .flatten()
                .filter(|_| !connection.is_skipping());
            if let Some((name, parsed)) = used.and_then(|name| {
                self.statements
                    .get_mut(&name)
                    .filter(|parsed| !parsed.is_here)
                    .map(|parsed| (name, parsed))
            }) {
                parsed.is_here =
                    connection.session.parse(&name, parsed.text.clone(), &parsed.types).is_ok();
            }
            let (kind, body) = message;
            connection.step(kind, body.clone()).await?;
            match (kind, &body[..]) {
                _ if connection.is_skipping() => {}
                (b'P', _) => self.statements.extend(
                    Self::parse(connection, &body)
                        .map(|(name, parsed)| (name, Parsed { is_here: true, ..parsed })),
                ),
                (b'C', [b'S', name @ ..]) => {
                    _ = self.statements.remove(&Self::name_in(connection, name, 0)?)
                }
                (b'Q', _) => _ = self.statements.remove(""),
                _ => {}
            }
        }
        if self.block == Block::Shadow && connection.session.state() == BlockState::Default {
            self.end_shadow(connection).await;
        }
        if connection.is_resting() {
            self.keep_alive(connection).await;
            if !connection.output.bytes.is_empty() {
                connection.flush().await?;
            }
        }
        Ok(())
    }
}
