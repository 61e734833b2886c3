//! The start and the end of a connection: TLS, the start-up message, and the last error.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use pgwire::messages::startup::{Authentication, BackendKeyData, SecretKey};
use pgwire::tokio::server::{MaybeTls, negotiate_tls};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::input::{Body, check_progress, connection_lost};
use super::output::Output;
use super::{Admitted, Connection, LoginHook, protocol_violation};
use crate::auth::{Authenticator, Peer};
use crate::error::{Error, Result, Severity, SqlState, bail};
use crate::session::CancelKey;
use crate::types::encoding::Encoding;
use crate::types::scalar::parse_bool;
use crate::types::truncate_name;

const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);
/// Room for a long token.
const MAX_MESSAGE_BYTES: usize = 64 << 10;
/// These stand where a start-up message has its version.
const CANCEL_REQUEST: [u16; 2] = [1234, 5678];
/// For TLS and for GSSAPI.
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
            socket = connection.socket;
            output = connection.output;
            outcome.err()
        }
    };

    if let Some(error) = failure
        && error != connection_lost()
    {
        output.report(&error.severity(Severity::Fatal), "");
        // The client may be gone, and then there is nobody to tell.
        _ = tokio::time::timeout(FAREWELL_TIMEOUT, async {
            socket.write_all(&output.bytes).await.and(socket.shutdown().await)
        })
        .await;
    }
}

/// Negotiates TLS and has the client log in. `None` if it never got as far as its start-up message.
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
            let acceptor = authenticator.tls.as_ref().map(|tls| tls.acceptor.clone());
            let parts = tokio::select! {
                biased;
                framed = negotiate_tls::<()>(socket, acceptor) => framed.ok()??.into_parts(),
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
    if let Err(error) = &outcome
        && error.code != SqlState::CONNECTION_FAILURE
    {
        authenticator.note_refusal(&visitor.user, &visitor.peer, error);
    }
    Some((visitor, outcome))
}

impl Visitor {
    /// Sends what is queued, and returns the body of the next message, which must be of this
    /// `kind`. The start-up message has no kind.
    pub async fn exchange(&mut self, kind: Option<u8>) -> Result<Bytes> {
        let written = self.socket.write_all_buf(&mut self.output.bytes).await;
        written.and(self.socket.flush().await).map_err(|_| connection_lost())?;

        let start = usize::from(kind.is_some());
        loop {
            if let Some(length) = self.input.get(start..).and_then(|rest| rest.first_chunk()) {
                let length = u32::from_be_bytes(*length) as usize;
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
            check_progress(self.socket.read_buf(&mut self.input).await)?;
        }
    }

    /// Takes the start-up message, and has the client log in. `None` after a cancel request.
    async fn greet(
        &mut self,
        authenticator: &Authenticator,
        hook: Option<Arc<dyn LoginHook>>,
    ) -> Result<Option<Box<Admitted>>> {
        let Some(mut parameters) = self.receive_startup(authenticator).await? else {
            return Ok(None);
        };
        let Some(user) = take_parameter(&mut parameters, "user") else {
            bail!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "no PostgreSQL user name specified in startup packet"
            )
        };
        self.user = truncate_name(&user).to_owned();
        if take_parameter(&mut parameters, "replication")
            .is_some_and(|value| parse_bool(&value) != Some(false))
        {
            return Err(Error::unsupported("a replication connection"));
        }
        let database = take_parameter(&mut parameters, "database").unwrap_or(user);
        let database = truncate_name(&database);
        let options = take_parameter(&mut parameters, "options").unwrap_or_default();
        let mut settings = command_line_settings(&options)?;
        settings.extend(parameters);

        authenticator.check_transport(&self.peer)?;
        if let Some(hook) = hook
            && hook.claims(database)
        {
            return Ok(Some(Box::new(hook.admit(self, authenticator, &settings).await?)));
        }
        self.authenticate(authenticator).await?;
        self.output.message(Authentication::Ok);
        let session = authenticator.open_session(&self.user, database, &settings, &self.peer)?;
        Ok(Some(Box::new(Admitted { session, message_loop: None })))
    }

    /// The parameters of the start-up message. `None` if a cancel request came in its place.
    async fn receive_startup(
        &mut self,
        authenticator: &Authenticator,
    ) -> Result<Option<Vec<(String, String)>>> {
        loop {
            let message = self.exchange(None).await?;
            let body = &mut Body::new(&message, Encoding::UTF8);
            match [body.fixed()?, body.fixed()?].map(u16::from_be_bytes) {
                CANCEL_REQUEST => {
                    let pid = i32::from_be_bytes(body.fixed()?);
                    let secret = i32::from_be_bytes(body.fixed()?);
                    authenticator.instance.cancel(pid, secret);
                    return Ok(None);
                }
                // What encryption there can be has been negotiated by now.
                request if ENCRYPTION_REQUESTS.contains(&request) => {
                    self.output.bytes.extend_from_slice(b"N")
                }
                [3, minor] => {
                    let mut parameters = pairs(body)?;
                    self.negotiate_version(minor, &mut parameters);
                    return Ok(Some(parameters));
                }
                [major, minor] => bail!(
                    FEATURE_NOT_SUPPORTED,
                    "unsupported frontend protocol {major}.{minor}: server supports 3.0 to 3.0"
                ),
            }
        }
    }

    /// Tells a client that asks for a later minor version, or for extensions, that it gets plain
    /// 3.0.
    fn negotiate_version(&mut self, minor: u16, parameters: &mut Vec<(String, String)>) {
        let extensions: Vec<_> =
            parameters.extract_if(.., |(name, _)| name.starts_with("_pq_.")).collect();
        if minor == 0 && extensions.is_empty() {
            return;
        }
        let mut body = [3 << 16, extensions.len() as u32].map(u32::to_be_bytes).concat();
        for (name, _) in extensions {
            body.extend(name.bytes());
            body.push(0);
        }
        self.output.frame(b'v', &body);
    }
}

/// Reads names and values, up to an empty name.
fn pairs(body: &mut Body<'_>) -> Result<Vec<(String, String)>> {
    let mut pairs = Vec::new();
    loop {
        let name = body.text()?;
        if name.is_empty() {
            return Ok(pairs);
        }
        pairs.push((name.into_owned(), body.text()?.into_owned()));
    }
}

/// Removes a parameter. The last of several counts, and an empty one counts as none.
fn take_parameter(parameters: &mut Vec<(String, String)>, wanted: &str) -> Option<String> {
    let (_, value) = parameters.extract_if(.., |(name, _)| name == wanted).last()?;
    (!value.is_empty()).then_some(value)
}

/// Splits at white space, where a backslash protects the next character.
fn split_words(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut word = String::new();
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => word.extend(characters.next()),
            _ if character.is_whitespace() => words.push(std::mem::take(&mut word)),
            _ => word.push(character),
        }
    }
    words.push(word);
    words.retain(|word| !word.is_empty());
    words
}

/// Reads the parameter `options`, which has `-c name=value` and `--name=value`.
fn command_line_settings(options: &str) -> Result<Vec<(String, String)>> {
    let words = split_words(options);
    let mut words = words.iter().map(String::as_str);
    let mut settings = Vec::new();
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
