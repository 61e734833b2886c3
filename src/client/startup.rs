//! Connecting: the socket, the choice of TLS, and the start-up message.

use std::io;

use bytes::BytesMut;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::address::TcpOptions;
use super::tls::SslMode;
use super::{Address, Client, Stream, report};
use crate::error::{Error, Result, SqlState, error};

// Each is a length, and a number that stands where a start-up message has its version.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];
const CANCEL_REQUEST: [u8; 8] = [0, 0, 0, 16, 4, 210, 22, 46];

fn cannot_connect(address: &Address, cause: impl std::fmt::Display) -> Error {
    error!(
        SQLCLIENT_UNABLE_TO_ESTABLISH_SQLCONNECTION,
        "could not connect to {} port {}: {cause}", address.host, address.port
    )
}

/// Fails work that takes longer than the address's `connect_timeout`.
async fn in_time<T>(address: &Address, work: impl Future<Output = Result<T>>) -> Result<T> {
    let Some(limit) = address.connect_timeout else { return work.await };
    tokio::time::timeout(limit, work)
        .await
        .map_err(|_| cannot_connect(address, "it did not answer in time"))?
}

fn configure(stream: &TcpStream, options: &TcpOptions) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    if options.has_keepalives {
        let mut keepalive = TcpKeepalive::new();
        if let Some(idle) = options.keepalive_idle {
            keepalive = keepalive.with_time(idle);
        }
        if let Some(interval) = options.keepalive_interval {
            keepalive = keepalive.with_interval(interval);
        }
        if let Some(count) = options.keepalive_count {
            keepalive = keepalive.with_retries(count);
        }
        socket.set_tcp_keepalive(&keepalive)?;
    }
    match options.user_timeout {
        #[cfg(target_os = "linux")]
        Some(limit) => socket.set_tcp_user_timeout(Some(limit)),
        _ => Ok(()),
    }
}

async fn open_tcp(address: &Address) -> io::Result<TcpStream> {
    let stream = match address.host_address {
        Some(ip) => TcpStream::connect((ip, address.port)).await?,
        None => TcpStream::connect((address.host.as_str(), address.port)).await?,
    };
    configure(&stream, &address.tcp)?;
    Ok(stream)
}

async fn offers_tls(stream: &mut TcpStream) -> io::Result<bool> {
    stream.write_all(&SSL_REQUEST).await?;
    match stream.read_u8().await? {
        b'S' => Ok(true),
        b'N' => Ok(false),
        // The text of an error is not shown, since nothing says yet whose it is.
        _ => Err(io::Error::other("it answered the request for TLS with an error")),
    }
}

impl Client {
    fn over(stream: impl Stream + 'static) -> Self {
        Self {
            stream: Box::new(stream),
            input: BytesMut::new(),
            output: BytesMut::new(),
            key: Default::default(),
            server_certificate: None,
        }
    }

    /// Opens the socket. With `tries_tls`, the connection is still in the clear if the server has
    /// no TLS and `sslmode` allows that.
    async fn open(address: &Address, tries_tls: bool) -> Result<Self> {
        let failed = |cause: io::Error| cannot_connect(address, cause);
        if address.is_unix_socket() {
            let path = format!("{}/.s.PGSQL.{}", address.host, address.port);
            return Ok(Self::over(UnixStream::connect(path).await.map_err(failed)?));
        }
        let mut stream = open_tcp(address).await.map_err(failed)?;
        if !tries_tls {
            return Ok(Self::over(stream));
        }

        let is_optional = address.tls.mode < SslMode::Require;
        if !address.tls.is_direct && !offers_tls(&mut stream).await.map_err(failed)? {
            return if is_optional {
                Ok(Self::over(stream))
            } else {
                Err(cannot_connect(address, "it does not offer TLS"))
            };
        }
        let name = ServerName::try_from(address.host.clone())
            .map_err(|cause| cannot_connect(address, cause))?;
        match TlsConnector::from(address.tls.config()?).connect(name, stream).await {
            Ok(secured) => {
                let chain = secured.get_ref().1.peer_certificates().unwrap_or_default();
                let server_certificate = chain.first().map(|certificate| certificate.to_vec());
                Ok(Self { server_certificate, ..Self::over(secured) })
            }
            Err(cause) if is_optional && !address.tls.has_roots() => {
                tracing::debug!("connecting without TLS: {cause}");
                Ok(Self::over(open_tcp(address).await.map_err(failed)?))
            }
            Err(cause) => Err(failed(cause)),
        }
    }

    fn is_encrypted(&self) -> bool {
        self.server_certificate.is_some()
    }

    /// Connects and logs in. `settings` override the address's `options`, but an `application_name`
    /// among them is only a default.
    pub async fn connect(address: &Address, settings: &[(&str, &str)]) -> Result<Self> {
        in_time(address, async {
            let mut client = Self::start(address, settings).await?;
            client.authenticate(address).await?;
            while client.next().await?.is_some() {}
            Ok(client)
        })
        .await
    }

    /// Gets as far as the server's first answer, which is left to be received. Authentication is up
    /// to the caller.
    pub async fn start(address: &Address, settings: &[(&str, &str)]) -> Result<Self> {
        in_time(address, async {
            let mode = address.tls.mode;
            let mut client = Self::open(address, mode >= SslMode::Prefer).await?;
            let is_refused = client.greet(address, settings).await?;
            // The server may take this client only with TLS, or only without.
            let has_other_way =
                mode == SslMode::Allow || mode == SslMode::Prefer && client.is_encrypted();
            if is_refused && has_other_way {
                let mut other = Self::open(address, mode == SslMode::Allow).await?;
                if !other.greet(address, settings).await? {
                    return Ok(other);
                }
            }
            Ok(client)
        })
        .await
    }

    /// Sends the start-up message and waits for an answer. Returns whether the server refuses this
    /// kind of connection.
    async fn greet(&mut self, address: &Address, settings: &[(&str, &str)]) -> Result<bool> {
        let mut parameters = vec![("user", address.user.as_str()), ("database", &address.database)];
        parameters
            .extend(address.parameters.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        let is_named = address.parameters.iter().any(|(name, _)| name == "application_name");
        parameters
            .extend(settings.iter().filter(|(name, _)| !(is_named && *name == "application_name")));
        postgres_protocol::message::frontend::startup_message(parameters, &mut self.output)?;

        loop {
            if let Some((kind, length)) = self.peek()? {
                let body = &self.input[5..5 + length];
                return Ok(kind == b'E'
                    && report(body).code == SqlState::INVALID_AUTHORIZATION_SPECIFICATION);
            }
            self.advance().await?;
        }
    }

    /// Asks the server to cancel what this connection is running.
    pub async fn cancel(&self, address: &Address) -> Result<()> {
        let request = [&CANCEL_REQUEST, &self.key[..]].concat();
        in_time(address, async {
            let mut stream = Self::open(address, self.is_encrypted()).await?.stream;
            stream.write_all(&request).await.and(stream.flush().await)?;
            // The server closes the connection once it has acted.
            _ = stream.read_u8().await;
            Ok(())
        })
        .await
    }
}
