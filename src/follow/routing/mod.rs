//! A client's connection to the followed database, on which some requests are answered from the
//! copy and the others by the primary.
//!
//! A *request* is a simple query, or the extended protocol's messages up to a Sync or a Flush. The
//! [`Router`] holds a request until it is whole. It then either answers it here, or relays all of
//! it over a connection on which the client has logged in to the primary as itself. So the client
//! has two sessions, one on each server, and must not be able to tell.
//!
//! # Transactions
//!
//! A transaction block is the primary's unless it is read-only. A read-only one becomes the
//! primary's at the first request that cannot be answered here. At REPEATABLE READ it must then
//! keep its snapshot. So it takes that snapshot on the primary from the start, in a *shadow*
//! transaction, and reads the equal one here:
//!
//! ```text
//! client                        here              primary
//! BEGIN ... READ ONLY           BEGIN             BEGIN, and take a snapshot      Block::Shadow
//! SELECT from a table           read at its equal
//! SELECT from a view                              run it in that transaction      Block::Primary
//! COMMIT                        roll back         COMMIT                          Block::None
//! ```
//!
//! | File | Holds |
//! |---|---|
//! | `login` | Who gets in, and as which local role |
//! | `message`, `route` | The names in a message, and where one statement can run |
//! | `decide` | Whether a whole request is answered here |
//! | `relay` | Passing a request on, and its answer back |
//! | `session_state` | Keeping the two sessions alike |

mod decide;
mod login;
mod message;
mod relay;
mod route;
mod session_state;

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use foldhash::HashMap;
use message::{Message, Parsed, first_text, read_parse, used_statement};
use session_state::SessionState;

use super::Follower;
use crate::client::{Address, Client};
use crate::error::{Result, Severity};
use crate::pgwire_handler::{Connection, MessageLoop};
use crate::session::BlockState;

/// A longer request is relayed as it comes.
const MAX_HELD_BYTES: usize = 1 << 20;
/// What a held message counts for beside its body, so that empty ones are bounded too.
const MESSAGE_OVERHEAD_BYTES: usize = 64;

/// The transaction block that is open on the primary.
#[derive(Clone, Copy, PartialEq)]
enum Block {
    None,
    /// The primary holds the snapshot of a transaction that is run here.
    Shadow,
    /// The client's own, with the status that the primary last gave.
    Primary(u8),
}

struct Router {
    follower: Arc<Follower>,
    /// With the client's own user, and no password.
    address: Address,
    /// Those that the client gave at start-up.
    settings: Vec<(String, String)>,
    /// The client's connection to the primary, which may be made only when it is first needed.
    upstream: Option<Client>,
    /// When the router last sent a query of its own there.
    last_contact: Instant,
    /// How long the primary lets the session idle.
    idle_limit: Option<Duration>,
    /// What the primary last said of the session. `None` if it began while the primary was away.
    state: Option<SessionState>,
    /// Whether the primary has run a statement since it said that.
    may_have_changed: bool,
    /// Whether a statement may have left something there that `state` does not show.
    is_shaped: bool,
    /// Whether a new connection could not stand in for `upstream`.
    is_irreplaceable: bool,
    /// Whether the session has become something there that it cannot be here.
    is_pinned: bool,
    block: Block,
    statements: HashMap<String, Parsed>,
}

#[async_trait]
impl MessageLoop for Router {
    async fn run(&mut self, connection: &mut Connection) -> Result<()> {
        let mut held = Vec::new();
        let mut held_bytes = 0;
        self.report_primary(connection);
        connection.ready().await?;
        loop {
            let (kind, body) = self.receive(connection).await?;
            let has_stopped = !self.follower.is_active() && self.block == Block::None;
            if has_stopped && self.state.take().is_some() {
                // From now on the client talks to Hyrax, and is told its version.
                connection.forget_reported_settings();
            }
            match kind {
                b'X' => return Ok(()),
                // These are what is left of a COPY that failed.
                b'd' | b'c' | b'f' => continue,
                _ if has_stopped || connection.is_skipping() => {
                    self.answer(connection, vec![(kind, body)]).await?;
                    continue;
                }
                _ => {}
            }

            held_bytes += MESSAGE_OVERHEAD_BYTES + body.len();
            held.push((kind, body));
            let is_whole = !matches!(kind, b'P' | b'B' | b'D' | b'E' | b'C');
            if is_whole || held_bytes > MAX_HELD_BYTES {
                let request = std::mem::take(&mut held);
                held_bytes = 0;
                // What is malformed gets its error here.
                if is_whole && self.is_answered_here(connection, &request).await.unwrap_or(true) {
                    self.answer(connection, request).await?;
                } else {
                    self.relay(connection, request).await?;
                }
            }
        }
    }
}

impl Router {
    /// Waits for the client's next message. Meanwhile it is sent the primary's notifications.
    async fn receive(&mut self, connection: &mut Connection) -> Result<Message> {
        loop {
            let Some(upstream) = &mut self.upstream else { return connection.receive().await };
            let from_primary = tokio::select! {
                message = connection.receive() => return message,
                message = upstream.receive() => message,
            };
            match from_primary {
                // The primary is about to close the connection, which is dealt with then.
                Ok((b'E', _)) => {}
                Ok((kind, body)) => {
                    connection.output.frame(kind, &body);
                    connection.flush().await?;
                }
                Err(error) => {
                    let error = self.lose_primary(error);
                    if error.severity == Severity::Fatal {
                        return Err(error);
                    }
                }
            }
        }
    }

    /// Has the session here answer a request.
    async fn answer(&mut self, connection: &mut Connection, request: Vec<Message>) -> Result<()> {
        connection.set_foreign_status(match self.block {
            Block::Primary(status) => Some(status),
            Block::None | Block::Shadow => None,
        });
        for message in request {
            self.prepare_here(connection, &message);
            connection.step(message.0, message.1.clone()).await?;
            if !connection.is_skipping() {
                self.note_answered(connection, &message)?;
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

    /// Gives the session here the statement that a message uses, if only the primary has it.
    fn prepare_here(&mut self, connection: &mut Connection, message: &Message) {
        if !connection.is_skipping()
            && let Ok(Some(name)) = used_statement(connection, message)
            && let Some(parsed) = self.statements.get_mut(&name)
            && !parsed.is_here
        {
            let outcome = connection.session.parse(&name, parsed.text.clone(), &parsed.types);
            parsed.is_here = outcome.is_ok();
        }
    }

    /// Keeps the list of statements in step with a message that has succeeded here.
    fn note_answered(&mut self, connection: &Connection, (kind, body): &Message) -> Result<()> {
        match (kind, &body[..]) {
            (b'P', _) => {
                if let Ok((name, parsed)) = read_parse(connection, body) {
                    self.statements.insert(name, Parsed { is_here: true, ..parsed });
                }
            }
            (b'C', [b'S', name @ ..]) => _ = self.statements.remove(&first_text(connection, name)?),
            (b'Q', _) => _ = self.statements.remove(""),
            _ => {}
        }
        Ok(())
    }

    /// Drops a statement here because the primary is dropping it. With no name, all named ones.
    fn forget(&mut self, connection: &mut Connection, name: Option<&str>) {
        let is_meant = |other: &str| name.map_or(!other.is_empty(), |name| name == other);
        for (gone, _) in self.statements.extract_if(|other, _| is_meant(other)) {
            connection.session.close_statement(&gone);
        }
    }
}
