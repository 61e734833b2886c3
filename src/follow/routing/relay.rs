//! Passing a request to the primary, and its answer back.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::message::{Message, Parsed, first_text, read_parse, second_text, used_statement};
use super::route::Route;
use super::{Block, Router};
use crate::client::{Client, Row, report, row};
use crate::error::{Error, Result, Severity, SqlState};
use crate::pgwire_handler::{Connection, connection_lost};
use crate::session::BlockState;

/// More is not taken from the client until the primary has taken this.
const MAX_QUEUED_BYTES: usize = 256 << 10;

/// A Parse that the primary has yet to answer.
struct PendingParse {
    name: String,
    /// `None` if the router has sent it, because the primary lacked a statement from before. The
    /// client then must not see the answer.
    from_client: Option<Parsed>,
}

/// One request on its way through the primary.
#[derive(Default)]
struct Exchange {
    parsing: VecDeque<PendingParse>,
    /// Whether the client has said all that it will before the answer.
    is_asked: bool,
    is_simple: bool,
    is_copying: bool,
}

impl Router {
    /// Drops the connection to the primary, and returns the error for the client. That is fatal if
    /// the session had anything there, or can no longer get in.
    pub(super) fn lose_primary(&mut self, error: Error) -> Error {
        let is_fatal = self.upstream.take().is_some()
            && (self.is_irreplaceable || self.block != Block::None)
            || error.code == SqlState::INVALID_PASSWORD;
        for parsed in self.statements.values_mut() {
            parsed.is_on_primary = false;
        }
        let severity = if is_fatal { Severity::Fatal } else { Severity::Error };
        error.during("the primary is needed").severity(severity)
    }

    /// The connection to the primary, which is made if there is none.
    async fn upstream(&mut self, connection: &mut Connection) -> Result<&mut Client> {
        if self.upstream.is_none() {
            let outcome =
                Client::connect(&self.address, &self.startup_settings(Some(connection))).await;
            self.upstream = Some(outcome.map_err(|error| match error.code {
                SqlState::INVALID_PASSWORD => error.hint("Connect again."),
                _ => error,
            })?);
        }
        Ok(self.upstream.as_mut().expect("it was just made"))
    }

    /// Runs a query of the router's own on the primary. Notifications and changes of settings that
    /// come meanwhile are the client's.
    pub(super) async fn ask(
        &mut self,
        connection: &mut Connection,
        query: &str,
    ) -> Result<Vec<Row>> {
        // A simple query drops the unnamed statement.
        if let Some(unnamed) = self.statements.get_mut("") {
            unnamed.is_on_primary = false;
        }
        self.last_contact = Instant::now();
        let upstream = self.upstream(connection).await?;
        upstream.ask(query).await?;

        let mut rows = Vec::new();
        let mut failure = None;
        loop {
            match upstream.receive().await.map_err(|error| failure.take().unwrap_or(error))? {
                (b'Z', _) => return failure.map_or(Ok(rows), Err),
                (b'E', body) => failure = Some(report(&body)),
                (b'D', body) => rows.push(row(&body)?),
                (kind @ (b'A' | b'S'), body) => connection.output.frame(kind, &body),
                _ => {}
            }
        }
    }

    /// Gives the primary the block that is open here.
    async fn hand_over(&mut self, connection: &mut Connection) -> Result<()> {
        self.upstream(connection).await?;
        match (connection.session.state(), self.block) {
            (BlockState::InTransaction, Block::None) => {
                let level = connection.session.show_setting("transaction_isolation")?;
                self.ask(connection, &format!("BEGIN ISOLATION LEVEL {level} READ ONLY")).await?;
                self.block = Block::Primary(b'T');
            }
            (BlockState::InTransaction, Block::Shadow) => self.block = Block::Primary(b'T'),
            (BlockState::InTransaction, Block::Primary(_)) => {}
            (_, block) => {
                connection.session.abort();
                connection.session.release_boundary();
                if block == Block::Shadow {
                    self.end_shadow(connection).await;
                }
            }
        }
        Ok(())
    }

    /// Has the primary answer a request, or the start of a long one.
    pub(super) async fn relay(
        &mut self,
        connection: &mut Connection,
        request: Vec<Message>,
    ) -> Result<()> {
        self.follower.routed.fetch_add(1, Relaxed);
        let mut exchange = Exchange::default();
        let last = request.last().map_or(b'S', |message| message.0);
        let outcome = match self.hand_over(connection).await {
            // A session can be set up while the primary is down.
            Err(_) if self.upstream.is_none() && only_sets(connection, &request) => {
                return self.answer(connection, request).await;
            }
            Err(error) => {
                exchange.is_asked = matches!(last, b'Q' | b'S' | b'F');
                Err(error)
            }
            Ok(()) => self.exchange(connection, request, &mut exchange).await,
        };
        match outcome {
            Err(error) if error.severity != Severity::Fatal || self.upstream.is_none() => {
                let error = self.lose_primary(error);
                connection.conclude(Err(error), exchange.is_asked).await
            }
            other => other,
        }
    }

    /// Queues one of the client's messages for the primary.
    fn forward(
        &mut self,
        connection: &mut Connection,
        message: Message,
        exchange: &mut Exchange,
    ) -> Result<()> {
        self.note_effects(connection, &message);
        let mut missing_parse = None;
        if let Some(name) = used_statement(connection, &message)?
            && exchange.parsing.iter().all(|pending| pending.name != name)
            && let Some(parsed) = self.statements.get(&name)
            && !parsed.is_on_primary
        {
            missing_parse = Some(parsed.message.clone());
            exchange.parsing.push_back(PendingParse { name, from_client: None });
        }

        let (kind, body) = message;
        match (kind, &body[..]) {
            (b'P', _) => {
                let (name, parsed) = read_parse(connection, &body)?;
                exchange.parsing.push_back(PendingParse { name, from_client: Some(parsed) });
            }
            (b'C', [b'S', name @ ..]) => {
                self.forget(connection, Some(&first_text(connection, name)?))
            }
            (b'Q', _) => self.forget(connection, Some("")),
            _ => {}
        }
        self.may_have_changed |= matches!(kind, b'Q' | b'B' | b'F');
        exchange.is_simple |= kind == b'Q';
        // During a COPY the primary ignores a Sync.
        exchange.is_copying &= !matches!(kind, b'c' | b'f');
        exchange.is_asked =
            !exchange.is_copying && (exchange.is_simple || matches!(kind, b'S' | b'F'));

        let upstream = self.upstream.as_mut().ok_or_else(connection_lost)?;
        if let Some(parse) = missing_parse {
            upstream.send(b'P', &[&parse]);
        }
        upstream.send(kind, &[&body]);
        Ok(())
    }

    /// Notes what the statements in a message will do to the session on the primary.
    fn note_effects(&mut self, connection: &mut Connection, message: &Message) {
        if !matches!(message.0, b'Q' | b'P' | b'B') {
            return;
        }
        let request = std::slice::from_ref(message);
        for route in self.routes(connection, request, false).unwrap_or_default() {
            match route {
                Route::Primary { shapes_session } => self.is_shaped |= shapes_session,
                Route::Deallocate(name) if message.0 != b'P' => {
                    self.is_shaped |= name.is_none();
                    self.forget(connection, name.as_deref());
                }
                _ => {}
            }
        }
    }

    /// Passes messages both ways until the primary is ready again. A cancel request is passed on
    /// too.
    async fn exchange(
        &mut self,
        connection: &mut Connection,
        request: Vec<Message>,
        exchange: &mut Exchange,
    ) -> Result<()> {
        let interrupt = connection.session.interrupt().clone();
        interrupt.rearm(None);
        for message in request {
            self.forward(connection, message, exchange)?;
        }
        loop {
            let upstream = self.upstream.as_mut().ok_or_else(connection_lost)?;
            while let Some((kind, body)) = upstream.received()? {
                match kind {
                    b'Z' => {
                        let status = body.first().copied().unwrap_or(b'I');
                        return self.finish(connection, status).await;
                    }
                    b'G' => {
                        exchange.is_copying = true;
                        exchange.is_asked = false;
                    }
                    b'E' => exchange.is_copying = false,
                    b'1' => match exchange.parsing.pop_front() {
                        Some(PendingParse { name, from_client: Some(parsed) }) => {
                            connection.session.close_statement(&name);
                            self.statements.insert(name, Parsed { is_on_primary: true, ..parsed });
                        }
                        Some(PendingParse { name, from_client: None }) => {
                            if let Some(parsed) = self.statements.get_mut(&name) {
                                parsed.is_on_primary = true;
                            }
                            continue;
                        }
                        None => continue,
                    },
                    _ => {}
                }
                connection.output.frame(kind, &body);
            }
            connection.flush().await?;

            interrupt.check_terminated()?;
            if interrupt.check().is_err() {
                interrupt.rearm(None);
                _ = upstream.cancel(&self.address).await;
            }
            let takes_more = !exchange.is_asked && upstream.queued_bytes() < MAX_QUEUED_BYTES;
            tokio::select! {
                    biased;
                    outcome = upstream.advance() => outcome?,
                    () = interrupt.attention.notified() => {}
                    message = connection.receive(), if takes_more => {
                        self.forward(connection, message?, exchange)?;
                    }
            }
        }
    }

    /// Takes the primary's ReadyForQuery, with its `status`, and gives the client its own.
    async fn finish(&mut self, connection: &mut Connection, status: u8) -> Result<()> {
        self.block = if status == b'I' { Block::None } else { Block::Primary(status) };
        if self.block == Block::None {
            connection.session.abort();
            self.is_irreplaceable |= self.is_shaped;
            if std::mem::take(&mut self.may_have_changed) {
                self.renew_state(connection).await;
            }
        }
        connection.set_foreign_status(Some(status));
        connection.ready().await
    }
}

/// Whether the request has statements, and all are SET, RESET or SHOW.
fn only_sets(connection: &Connection, request: &[Message]) -> bool {
    let mut has_text = false;
    for (kind, body) in request {
        let text = match kind {
            b'Q' => first_text(connection, body),
            b'P' => second_text(connection, body),
            _ => continue,
        };
        let Ok(statements) = text.and_then(|text| crate::sql::parse(&text)) else { return false };
        if !statements.iter().all(|statement| matches!(statement.tag(), "SET" | "RESET" | "SHOW")) {
            return false;
        }
        has_text = true;
    }
    has_text
}
