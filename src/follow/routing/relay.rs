//! Passing a request to the primary, and its answer back.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::route::Route;
use super::{Block, Message, Parsed, Router};
use crate::client::{Client, Row, report, row};
use crate::error::{Error, Result, Severity, SqlState};
use crate::pgwire_handler::{Connection, connection_lost};
use crate::session::BlockState;

/// More is not taken from the client until the primary has taken this.
const MAX_QUEUED_BYTES: usize = 256 << 10;

#[derive(Default)]
struct Exchange {
    /// For each Parse that is unanswered: its name, and the statement unless the client did not
    /// send it now.
    parsing: VecDeque<(String, Option<Parsed>)>,
    /// Whether the client has said all that it will before the answer.
    is_asked: bool,
    is_simple: bool,
    is_copying: bool,
}

impl Router {
    /// The error is fatal if the session had anything there, or can no longer get in.
    pub(super) fn lose_primary(&mut self, error: Error) -> Error {
        let is_fatal = self.upstream.take().is_some()
            && (self.is_irreplaceable || self.block != Block::None)
            || error.code == SqlState::INVALID_PASSWORD;
        self.statements.values_mut().for_each(|parsed| parsed.is_on_primary = false);
        error.during("the primary is needed").severity(if is_fatal {
            Severity::Fatal
        } else {
            Severity::Error
        })
    }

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

    /// For a query of our own. Notifications that come meanwhile are the client's.
    pub(super) async fn ask(
        &mut self,
        connection: &mut Connection,
        query: &str,
    ) -> Result<Vec<Row>> {
        self.statements.get_mut("").into_iter().for_each(|unnamed| unnamed.is_on_primary = false);
        self.last_contact = Instant::now();
        let upstream = self.upstream(connection).await?;
        upstream.ask(query).await?;
        let (mut rows, mut failure) = (Vec::new(), None);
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

    fn forward(
        &mut self,
        connection: &mut Connection,
        message: Message,
        exchange: &mut Exchange,
    ) -> Result<()> {
        for route in if matches!(message.0, b'Q' | b'P' | b'B') {
            self.routes(connection, std::slice::from_ref(&message), false).unwrap_or_default()
        } else {
            Vec::new()
        } {
            match route {
                Route::Primary { shapes_session } => self.is_shaped |= shapes_session,
                Route::Deallocate(name) if message.0 != b'P' => {
                    self.is_shaped |= name.is_none();
                    self.forget(connection, name.as_deref());
                }
                _ => {}
            }
        }
        let used = Self::statement_of(connection, &message)?
            .filter(|name| exchange.parsing.iter().all(|(own, _)| own != name));
        let lacking = used.and_then(|name| {
            Some((
                self.statements.get(&name).filter(|parsed| !parsed.is_on_primary)?.message.clone(),
                name,
            ))
        });
        let (kind, body) = message;
        let injected = lacking.map(|(message, name)| {
            exchange.parsing.push_back((name, None));
            message
        });
        match (kind, &body[..]) {
            (b'P', _) => exchange.parsing.push_back(
                Self::parse(connection, &body).map(|(name, parsed)| (name, Some(parsed)))?,
            ),
            (b'C', [b'S', name @ ..]) => {
                self.forget(connection, Some(&Self::name_in(connection, name, 0)?))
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
        injected.inspect(|message| upstream.send(b'P', &[message]));
        upstream.send(kind, &[&body]);
        Ok(())
    }

    async fn exchange(
        &mut self,
        connection: &mut Connection,
        request: Vec<Message>,
        exchange: &mut Exchange,
    ) -> Result<()> {
        let interrupt = connection.session.interrupt().clone();
        interrupt.rearm(None);
        request.into_iter().try_for_each(|message| self.forward(connection, message, exchange))?;
        loop {
            let upstream = self.upstream.as_mut().ok_or_else(connection_lost)?;
            while let Some((kind, body)) = upstream.received()? {
                match kind {
                    b'Z' => {
                        return self
                            .finish(connection, body.first().copied().unwrap_or(b'I'))
                            .await;
                    }
                    b'G' => (exchange.is_copying, exchange.is_asked) = (true, false),
                    b'E' => exchange.is_copying = false,
                    b'1' => match exchange.parsing.pop_front() {
                        Some((name, Some(parsed))) => {
                            connection.session.close_statement(&name);
                            self.statements.insert(name, Parsed { is_on_primary: true, ..parsed });
                        }
                        other => {
                            other
                                .and_then(|(name, _)| self.statements.get_mut(&name))
                                .into_iter()
                                .for_each(|parsed| parsed.is_on_primary = true);
                            continue;
                        }
                    },
                    _ => {}
                }
                connection.output.frame(kind, &body);
            }
            connection.flush().await?;
            if interrupt.check_terminated().map(|()| interrupt.check().is_err())? {
                interrupt.rearm(None);
                _ = upstream.cancel(&self.address).await;
            }
            let takes_more = !exchange.is_asked && upstream.queued_bytes() < MAX_QUEUED_BYTES;
            tokio::select! {
                biased;
                outcome = upstream.advance() => outcome?,
                () = interrupt.attention.notified() => {}
                message = connection.receive(), if takes_more => self.forward(connection, message?, exchange)?,
            }
        }
    }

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

fn only_sets(connection: &Connection, request: &[Message]) -> bool {
    let is_set = |(kind, body): &Message| {
        Router::name_in(connection, body, usize::from(*kind == b'P'))
            .and_then(|text| crate::sql::parse(&text))
            .is_ok_and(|all| all.iter().all(|own| matches!(own.tag(), "SET" | "RESET" | "SHOW")))
    };
    let mut texts = request.iter().filter(|message| matches!(message.0, b'Q' | b'P')).peekable();
    texts.peek().is_some() && texts.all(is_set)
}
