//! The start and the end of a connection.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use pgwire::messages::startup::{Authentication, BackendKeyData, SecretKey};
use pgwire::tokio::server::{MaybeTls, negotiate_tls};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::input::{Body, connection_lost};
use super::output::Output;
use super::{Admitted, Connection, LoginHook, protocol_violation};
use crate::auth::{Authenticator, Peer};
use crate::error::{Error, Result, Severity, SqlState, bail, error};
use crate::session::CancelKey;
use crate::types::encoding::Encoding;
use crate::types::truncate_name;

const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);
/// Room for a long token.
const MAX_MESSAGE_BYTES: usize = 64 << 10;
const CANCEL_REQUEST: [u16; 2] = [1234, 5678];
const ENCRYPTION_REQUESTS: [[u16; 2]; 2] = [[1234, 5679], [1234, 5680]];

pub enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
}

/// A connection that has no session yet.
pub struct Visitor {
    socket: MaybeTls,
    input: BytesMut,
    pub output: Output,
    pub peer: Peer,
    pub user: String,
}

/// Serves one connection to its end.
pub async fn serve(
    socket: Socket,
    authenticator: Arc<Authenticator>,
    hook: Option<Arc<dyn LoginHook>>,
) {
    // Boxed, so that an idle session does not keep the room that a handshake takes.
    let Some((visitor, outcome)) = Box::pin(receive_visitor(socket, &authenticator, hook)).await
    else {
        return;
    };
    let Visitor { mut socket, input, mut output, .. } = visitor;
    let failure = match outcome {
        Err(error) => Some(error),
        Ok(None) => None,
        Ok(Some(admitted)) => {
            let Admitted { session, message_loop } = *admitted;
            let CancelKey { pid, secret } = session.cancel_key();
            let meter = session.meter();
            let mut connection = Connection::new(socket, input, output, session);
            connection.report_settings();
            connection.output.message(BackendKeyData::new(pid, SecretKey::I32(secret)));
            let outcome = match message_loop {
                Some(mut other) => meter.measure(other.run(&mut connection)).await,
                None => meter.measure(std::pin::pin!(connection.run())).await,
            };
            Box::pin(connection.session.close()).await;
            (socket, output) = (connection.socket, connection.output);
            outcome.err()
        }
    };
    if let Some(error) = failure.filter(|error| *error != connection_lost()) {
        output.report(&error.severity(Severity::Fatal), "");
        // The client may be gone, and then there is nobody to tell.
        _ = tokio::time::timeout(FAREWELL_TIMEOUT, async {
            socket.write_all(&output.bytes).await.and(socket.shutdown().await)
        })
        .await;
    }
}

async fn receive_visitor(
    socket: Socket,
    authenticator: &Authenticator,
    hook: Option<Arc<dyn LoginHook>>,
) -> Option<(Visitor, Result<Option<Box<Admitted>>>)> {
    let mut dismissal = std::pin::pin!(authenticator.await_dismissal());
    let mut peer = Peer::default();
    let (socket, input) = match socket {
        Socket::Unix(socket) => (MaybeTls::Unix(socket), BytesMut::new()),
        Socket::Tcp(socket) => {
            peer.address = Some(socket.peer_addr().ok()?);
            let parts = tokio::select! {
                biased;
                framed = negotiate_tls::<()>(socket, authenticator.tls.as_ref().map(|tls| tls.acceptor.clone())) => framed.ok()??.into_parts(),
                _ = &mut dismissal => return None,
            };
            (parts.io, parts.read_buf)
        }
    };
    if let MaybeTls::Tls(stream) = &socket {
        peer.secured(stream.get_ref().1);
    }
    let mut visitor = Visitor { socket, input, output: Output::new(), peer, user: String::new() };
    let outcome = tokio::select! {
        biased;
        outcome = visitor.greet(authenticator, hook) => outcome,
        error = dismissal => Err(error),
    };
    if let Some(error) =
        outcome.as_ref().err().filter(|error| error.code != SqlState::CONNECTION_FAILURE)
    {
        authenticator.note_refusal(&visitor.user, &visitor.peer, error);
    }
    Some((visitor, outcome))
}

impl Visitor {
    /// Sends what is queued, and returns the body of the next message. That of the start-up has no
    /// `kind`.
    pub async fn exchange(&mut self, kind: Option<u8>) -> Result<Bytes> {
        self.socket
            .write_all_buf(&mut self.output.bytes)
            .await
            .and(self.socket.flush().await)
            .map_err(|_| connection_lost())?;
        let start = usize::from(kind.is_some());
        loop {
            if let Some(length) = self
                .input
                .get(start..)
                .and_then(|rest| rest.first_chunk())
                .map(|length| u32::from_be_bytes(*length) as usize)
            {
                if !(4..=MAX_MESSAGE_BYTES).contains(&length)
                    || kind.is_some_and(|kind| kind != self.input[0])
                {
                    return Err(if self.input[0] == b'X' {
                        connection_lost()
                    } else {
                        protocol_violation("invalid or too long message during start-up")
                    });
                }
                if self.input.len() >= start + length {
                    self.input.advance(start + 4);
                    return Ok(self.input.split_to(length - 4).freeze());
                }
            }
            self.socket
                .read_buf(&mut self.input)
                .await
                .ok()
                .filter(|&count| count > 0)
                .ok_or_else(connection_lost)?;
        }
    }

    /// `None` after a cancel request.
    async fn greet(
        &mut self,
        authenticator: &Authenticator,
        hook: Option<Arc<dyn LoginHook>>,
    ) -> Result<Option<Box<Admitted>>> {
        let (minor, mut parameters) = loop {
            let message = self.exchange(None).await?;
            let body = &mut Body::new(&message, Encoding::UTF8);
            match [body.fixed()?, body.fixed()?].map(u16::from_be_bytes) {
                CANCEL_REQUEST => {
                    authenticator.instance.cancel(
                        i32::from_be_bytes(body.fixed()?),
                        i32::from_be_bytes(body.fixed()?),
                    );
                    return Ok(None);
                }
                request if ENCRYPTION_REQUESTS.contains(&request) => {
                    self.output.bytes.extend_from_slice(b"N")
                }
                [3, minor] => break (minor, pairs(body)?),
                [major, minor] => bail!(
                    FEATURE_NOT_SUPPORTED,
                    "unsupported frontend protocol {major}.{minor}: server supports 3.0 to 3.0"
                ),
            }
        };
        let extensions: Vec<_> =
            parameters.extract_if(.., |(name, _)| name.starts_with("_pq_.")).collect();
        if minor > 0 || !extensions.is_empty() {
            let names = extensions.iter().flat_map(|(name, _)| name.bytes().chain([0]));
            self.output.frame(
                b'v',
                &[3 << 16, extensions.len() as u32]
                    .into_iter()
                    .flat_map(u32::to_be_bytes)
                    .chain(names)
                    .collect::<Vec<u8>>(),
            );
        }
        let mut take = |wanted: &str| {
            parameters
                .extract_if(.., |(name, _)| name == wanted)
                .last()
                .map(|(_, value)| value)
                .filter(|value| !value.is_empty())
        };
        let user = take("user").ok_or_else(|| {
            error!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "no PostgreSQL user name specified in startup packet"
            )
        })?;
        self.user = truncate_name(&user).to_owned();
        if take("replication")
            .is_some_and(|value| crate::types::scalar::parse_bool(&value) != Some(false))
        {
            return Err(Error::unsupported("a replication connection"));
        }
        let (database, mut settings) = (
            take("database").unwrap_or(user),
            command_line_settings(&take("options").unwrap_or_default())?,
        );
        settings.extend(parameters);
        authenticator.check_transport(&self.peer)?;
        if let Some(hook) = hook
            && hook.claims(truncate_name(&database))
        {
            return Ok(Some(Box::new(hook.admit(self, authenticator, &settings).await?)));
        }
        self.authenticate(authenticator).await?;
        self.output.message(Authentication::Ok);
        authenticator
            .open_session(&self.user, truncate_name(&database), &settings, &self.peer)
            .map(|session| Some(Box::new(Admitted { session, message_loop: None })))
    }
}

fn pairs(body: &mut Body<'_>) -> Result<Vec<(String, String)>> {
    let mut pairs = Vec::new();
    while let Some(name) = Some(body.text()?).filter(|name| !name.is_empty()) {
        pairs.push((name.into_owned(), body.text()?.into_owned()));
    }
    Ok(pairs)
}

/// Reads `-c name=value` and `--name=value`, where a backslash protects the next character.
fn command_line_settings(options: &str) -> Result<Vec<(String, String)>> {
    let (mut words, mut characters) = (vec![String::new()], options.chars());
    while let Some(character) = characters.next() {
        match words.last_mut() {
            Some(word) if !character.is_whitespace() => {
                word.extend(if character == '\\' { characters.next() } else { Some(character) })
            }
            _ => words.push(String::new()),
        }
    }
    let (mut words, mut settings) =
        (words.iter().map(String::as_str).filter(|word| !word.is_empty()), Vec::new());
    while let Some(word) = words.next() {
        let assignment = if word == "-c" {
            words.next()
        } else {
            word.strip_prefix("-c").or(word.strip_prefix("--"))
        };
        let Some((name, value)) = assignment.and_then(|assignment| assignment.split_once('='))
        else {
            bail!(SYNTAX_ERROR, "invalid command-line argument for server process: {word}")
        };
        settings.push((name.replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}
