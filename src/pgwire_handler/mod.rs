//! PostgreSQL's wire protocol, version 3.0: bytes to [`Session`] calls and back.
//!
//! A connection is one task. It starts as a [`Visitor`], which has no session yet. Once the client
//! has logged in it becomes a [`Connection`], which takes one message at a time.
//!
//! # A cycle
//!
//! A *cycle* is what a client sends before it waits for ReadyForQuery:
//!
//! ```text
//! simple     Query ----------------------------------------> rows, tags,  ReadyForQuery
//! extended   Parse, Bind, Describe, Execute, ..., Sync ----> the answers, ReadyForQuery
//!                     ^ after an error here, all up to Sync is skipped
//! ```
//!
//! Answers collect in a buffer. It is sent at the end of a cycle, after an error, at a Flush, and
//! when it is full. Between cycles the connection is *resting*: only then is it sent notifications
//! unasked, and only then can it time out for being idle.
//!
//! # What is ours
//!
//! `pgwire` negotiates TLS and SCRAM, and encodes the server's messages that have no user's text.
//! The loop is ours, so that output is flushed only when a client waits for it and an idle client
//! can be sent notifications. So is the decoding of client messages, whose text has to go through
//! `client_encoding`.
//!
//! | File | Holds |
//! |---|---|
//! | `startup`, `authentication` | From the socket to a session, and the end of a connection |
//! | `hook` | How a layer above takes over the connections to one database |
//! | `simple`, `extended`, `copy` | The three sub-protocols |
//! | `input`, `output` | Reading and writing messages |

mod authentication;
mod copy;
mod extended;
mod hook;
mod input;
mod output;
mod simple;
mod startup;

use std::sync::Arc;
use std::task::Poll;

use bytes::{Bytes, BytesMut};
pub use hook::{Admitted, LoginHook, MessageLoop};
pub use input::{Body, connection_lost};
use output::{Output, RowWriter};
use pgwire::messages::extendedquery::PortalSuspended;
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse};
use pgwire::tokio::server::MaybeTls;
pub use startup::{Socket, Visitor, serve};

use crate::error::{Error, Result, Severity, error};
use crate::session::{BlockState, Column, Fetched, Outcome, Portal, Session, contained};
use crate::settings::Settings;

/// A client that has logged in, and its session.
pub struct Connection {
    socket: MaybeTls,
    input: BytesMut,
    pub output: Output,
    pub session: Session,
    /// The settings as the client was last told them.
    reported: Option<Settings>,
    /// The query into which an error's position points.
    query: Arc<str>,
    /// Whether the last message sent was ReadyForQuery.
    is_resting: bool,
    /// After an error in the extended protocol, everything up to Sync is skipped.
    is_skipping: bool,
    /// The status of a transaction that a primary runs for the client.
    foreign_status: Option<u8>,
}

/// Goes behind the worker's other ready connections, so that it first answers all and then sends
/// all. Each of the two finds its code in the CPU's caches, and a client on the same machine
/// interrupts it less often.
async fn let_others_catch_up() {
    // Unlike `tokio::task::yield_now`, this does not ask the system for more events.
    let mut has_waited = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

fn protocol_violation(what: impl std::fmt::Display) -> Error {
    error!(PROTOCOL_VIOLATION, "{what}")
}

impl Connection {
    fn new(socket: MaybeTls, input: BytesMut, output: Output, session: Session) -> Self {
        Self {
            socket,
            input,
            output,
            session,
            reported: None,
            query: Arc::default(),
            is_resting: false,
            is_skipping: false,
            foreign_status: None,
        }
    }

    /// Whether the client has been told ReadyForQuery, and has sent nothing since.
    pub fn is_resting(&self) -> bool {
        self.is_resting
    }

    /// Whether an error in the extended protocol has all messages skipped until Sync.
    pub fn is_skipping(&self) -> bool {
        self.is_skipping
    }

    /// Has the next ReadyForQuery give the status of a transaction that runs on another server.
    pub fn set_foreign_status(&mut self, status: Option<u8>) {
        self.foreign_status = status;
    }

    /// Has all reported settings sent again before the next ReadyForQuery.
    pub fn forget_reported_settings(&mut self) {
        self.reported = None;
    }

    /// Returns when the client leaves. An error is fatal.
    async fn run(&mut self) -> Result<()> {
        self.ready().await?;
        loop {
            match self.receive().await? {
                (b'X', _) => return Ok(()),
                (kind, body) => self.step(kind, body).await?,
            }
        }
    }

    /// Handles one of the client's messages. An error is fatal; any other has been sent to the
    /// client.
    pub async fn step(&mut self, kind: u8, body: Bytes) -> Result<()> {
        // These are what is left of a COPY that failed.
        if matches!(kind, b'd' | b'c' | b'f') || self.is_skipping && kind != b'S' {
            return Ok(());
        }
        let outcome = contained(self.handle(kind, body)).await;
        self.conclude(outcome, matches!(kind, b'Q' | b'S' | b'F')).await
    }

    /// Tells the client how a message went. With `ends_cycle`, ReadyForQuery follows.
    pub async fn conclude(&mut self, outcome: Result<()>, ends_cycle: bool) -> Result<()> {
        self.is_skipping = outcome.is_err() && !ends_cycle;
        self.send_notices();
        if let Err(error) = outcome {
            if error.severity == Severity::Fatal {
                return Err(error);
            }
            self.session.fail(&error);
            self.output.report(&error, &self.query);
        }
        if ends_cycle {
            self.ready().await
        } else if self.is_skipping || self.output.is_full() {
            self.flush().await
        } else {
            Ok(())
        }
    }

    async fn handle(&mut self, kind: u8, body: Bytes) -> Result<()> {
        match kind {
            b'S' => self.session.end_implicit().await,
            b'Q' => self.simple_query(body).await,
            b'P' | b'B' | b'D' | b'E' | b'C' => self.extended(kind, body).await,
            b'H' => self.flush().await,
            b'F' => Err(Error::unsupported("the function call message")),
            _ => Err(protocol_violation(format_args!("invalid frontend message type {kind}"))
                .severity(Severity::Fatal)),
        }
    }

    /// Runs a portal until it has given `limit` rows. With `describes`, a RowDescription comes
    /// first. Returns the command tag, unless there is none to send.
    async fn execute(
        &mut self,
        portal: &mut Portal,
        limit: u64,
        describes: bool,
    ) -> Result<Option<String>> {
        match self.session.start(portal).await? {
            Outcome::Empty => {
                self.output.message(EmptyQueryResponse::new());
                return Ok(None);
            }
            Outcome::Done(tag) => return Ok(Some(tag)),
            Outcome::Copy(copying) => {
                let count = self.copy(copying).await?;
                return Ok(Some(format!("COPY {count}")));
            }
            Outcome::Rows => {}
        }

        let columns: Vec<Column> = self.session.describe_portal(portal)?.unwrap_or_default();
        if describes {
            self.output.row_description(&columns, &portal.formats);
        }
        let formats = portal.formats.clone();
        let mut count = 0;
        loop {
            let mut writer =
                RowWriter { output: &mut self.output, columns: &columns, formats: &formats };
            match self.session.fetch(portal, &mut count, limit, &mut writer)? {
                Fetched::Paused => self.flush().await?,
                Fetched::Suspended => {
                    self.output.message(PortalSuspended::new());
                    return Ok(None);
                }
                Fetched::Done(tag) => return Ok(Some(tag)),
            }
        }
    }

    /// Ends a statement that has succeeded.
    fn complete(&mut self, tag: Option<String>) {
        self.session.note_success();
        self.send_notices();
        if let Some(tag) = tag {
            self.output.message(CommandComplete::new(tag));
        }
    }

    fn send_notices(&mut self) {
        self.output.encoding = self.session.settings().styles.encoding;
        for notice in self.session.take_notices() {
            self.output.report(&notice, &self.query);
        }
    }

    /// As in PostgreSQL, they wait while a transaction is open.
    fn send_notifications(&mut self) {
        if self.session.state() == BlockState::Default {
            for notification in self.session.take_notifications() {
                self.output.notification(&notification);
            }
        }
    }

    /// Tells the client and the socket of the settings that have changed.
    fn report_settings(&mut self) {
        let settings = self.session.settings();
        if self.reported.as_ref().is_some_and(|reported| reported.is_same(settings)) {
            return;
        }
        self.output.encoding = settings.styles.encoding;
        self.output.parameters(settings, self.reported.as_ref());
        self.session.publish_application_name();

        let before = self.reported.as_ref().unwrap_or(self.session.server_settings());
        if settings.keepalive != before.keepalive {
            match &self.socket {
                MaybeTls::Plain(socket) => settings.keepalive.apply(socket),
                MaybeTls::Tls(stream) => settings.keepalive.apply(stream.get_ref().0),
                _ => {}
            }
        }
        self.reported = Some(settings.clone());
    }

    /// Ends a cycle: sends what is pending, and then ReadyForQuery.
    pub async fn ready(&mut self) -> Result<()> {
        self.session.rest();
        self.send_notifications();
        self.report_settings();
        match self.foreign_status.take() {
            Some(status) => self.output.frame(b'Z', &[status]),
            None => self.output.ready(self.session.state()),
        }
        self.is_resting = true;
        if self.input.is_empty() {
            let_others_catch_up().await;
        }
        self.flush().await
    }
}
