//! The start and the end of a connection.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use pgwire::messages::PgWireFrontendMessage;
use pgwire::messages::startup::{Authentication, BackendKeyData, SecretKey, Startup};
use pgwire::tokio::server::negotiate_tls;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Connection;
use super::output::Output;
use crate::error::{Error, Result, Severity, SqlState, bail, error};
use crate::exec::Instance;
use crate::session::Session;

const STARTUP_TIMEOUT: Duration = Duration::from_secs(60);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

/// Serves one connection to its end. One that has not yet started its session ends when `closing` does.
pub async fn serve(socket: TcpStream, instance: Arc<Instance>, closing: impl Future<Output = ()>) {
    let client = socket.peer_addr().ok();
    let greeting = async {
        let mut framed = negotiate_tls::<()>(socket, None).await.ok()??;
        let message = framed.next().await?;
        Some((framed.into_parts(), message))
    };
    let greeting = tokio::select! {
        greeting = timeout(STARTUP_TIMEOUT, greeting) => greeting.ok().flatten(),
        () = closing => None,
    };
    let Some((mut parts, message)) = greeting else { return };
    let mut output = Output::new();
    let session = match message {
        Ok(PgWireFrontendMessage::CancelRequest(request)) => {
            return request.secret_key.as_i32().into_iter().for_each(|secret| instance.cancel(request.pid, secret));
        }
        Ok(PgWireFrontendMessage::Startup(startup)) => connect(instance, &startup, client, &mut output),
        _ => Err(super::protocol_violation("invalid startup packet: this server speaks protocol 3.0")),
    };
    let failure = match session {
        Err(error) => error,
        Ok(session) => {
            let backend = session.cx.backend.clone();
            let mut connection = Connection {
                socket: parts.io,
                input: parts.read_buf,
                output,
                session,
                reported: None,
                query: Arc::default(),
                is_resting: false,
            };
            connection.report_settings();
            connection.output.message(BackendKeyData::new(backend.pid, SecretKey::I32(backend.secret)));
            let outcome = connection.run().await;
            connection.session.close().await;
            (parts.io, output) = (connection.socket, connection.output);
            let Some(error) = outcome.err().filter(|error| error.code != SqlState::CONNECTION_FAILURE) else { return };
            error
        }
    };
    tracing::debug!(?client, message = ?failure.message, "connection ended");
    output.report(&failure.severity(Severity::Fatal), "");
    // The client may be gone, and then there is nobody to tell.
    _ = timeout(FAREWELL_TIMEOUT, parts.io.write_all(&output.bytes)).await;
}

fn connect(
    instance: Arc<Instance>,
    startup: &Startup,
    client: Option<std::net::SocketAddr>,
    output: &mut Output,
) -> Result<Session> {
    let parameter = |name: &str| startup.parameters.get(name).map(String::as_str).filter(|value| !value.is_empty());
    let extensions: Vec<&String> = startup.parameters.keys().filter(|name| name.starts_with("_pq_.")).collect();
    if startup.protocol_number_minor > 0 || !extensions.is_empty() {
        let names = extensions.iter().flat_map(|name| name.bytes().chain([0]));
        output.frame(
            b'v',
            &[3 << 16, extensions.len() as u32]
                .into_iter()
                .flat_map(u32::to_be_bytes)
                .chain(names)
                .collect::<Vec<u8>>(),
        );
    }
    let user = parameter("user").ok_or_else(|| {
        error!(INVALID_AUTHORIZATION_SPECIFICATION, "no PostgreSQL user name specified in startup packet")
    })?;
    if parameter("replication").is_some_and(|value| crate::types::scalar::parse_bool(value) != Some(false)) {
        return Err(Error::unsupported("a replication connection"));
    }
    let mut settings = command_line_settings(parameter("options").unwrap_or_default())?;
    let is_setting = |name: &String| {
        !matches!(name.as_str(), "user" | "database" | "options" | "replication") && !extensions.contains(&name)
    };
    settings.extend(startup.parameters.clone().into_iter().filter(|(name, _)| is_setting(name)));
    output.message(Authentication::Ok);
    Session::connect(instance, user, parameter("database").unwrap_or(user), &settings, client)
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
    let (mut words, mut settings) = (words.iter().map(String::as_str).filter(|word| !word.is_empty()), Vec::new());
    while let Some(word) = words.next() {
        let assignment = if word == "-c" { words.next() } else { word.strip_prefix("-c").or(word.strip_prefix("--")) };
        let Some((name, value)) = assignment.and_then(|assignment| assignment.split_once('=')) else {
            bail!(SYNTAX_ERROR, "invalid command-line argument for server process: {word}")
        };
        settings.push((name.replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}
