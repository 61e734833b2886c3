//! The sockets that clients connect to.

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener};
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::Config;
use crate::auth::Authenticator;
use crate::error::{Result, error};
use crate::pgwire_handler::{self, LoginHook, Socket};
use crate::settings::{Keepalive, Settings};

/// How many connections the system may hold until they are accepted.
const BACKLOG: u32 = 4096;

/// A new connection, by the protocol that it is to speak.
enum Arrival {
    Wire(Socket),
    Http(TcpStream),
}

type Arrivals = BoxStream<'static, std::io::Result<Arrival>>;

/// Where a server listens for TCP.
#[derive(Clone, Copy)]
pub struct Addresses {
    pub main: SocketAddr,
    pub http: Option<SocketAddr>,
}

/// All sockets of a server: the main port, the HTTP port, and any Unix sockets.
pub struct Listeners {
    pub addresses: Addresses,
    arrivals: Vec<Arrivals>,
}

/// Listens on an address. Returns it with the port that was taken, and the connections that come.
fn bind_tcp(
    address: SocketAddr,
    keepalive: Keepalive,
    wrap: fn(TcpStream) -> Arrival,
) -> Result<(SocketAddr, Arrivals)> {
    let listen = || -> std::io::Result<TcpListener> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    let listener =
        listen().map_err(|cause| error!(IO_ERROR, "could not listen on {address}: {cause}"))?;
    let address = listener.local_addr()?;
    let arrive = move |(socket, _)| {
        keepalive.apply(&socket);
        wrap(socket)
    };
    let arrivals =
        stream::poll_fn(move |waker| listener.poll_accept(waker).map_ok(arrive).map(Some));
    Ok((address, arrivals.boxed()))
}

/// A Unix socket, whose file is removed when it is closed.
struct SocketFile {
    listener: UnixListener,
    path: PathBuf,
}

impl SocketFile {
    fn poll_accept(
        &self,
        waker: &mut std::task::Context<'_>,
    ) -> std::task::Poll<std::io::Result<Arrival>> {
        self.listener.poll_accept(waker).map_ok(|(socket, _)| Arrival::Wire(Socket::Unix(socket)))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.path);
    }
}

fn bind_unix(path: PathBuf) -> Result<Arrivals> {
    let listen = || -> std::io::Result<SocketFile> {
        // A killed server leaves its file behind.
        if std::os::unix::net::UnixStream::connect(&path)
            .is_err_and(|cause| cause.kind() == std::io::ErrorKind::ConnectionRefused)
        {
            std::fs::remove_file(&path)?;
        }
        let file = SocketFile { listener: UnixListener::bind(&path)?, path: path.clone() };
        // As in PostgreSQL, any user may connect, and then has to authenticate.
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o777))?;
        Ok(file)
    };
    let file = listen()
        .map_err(|cause| error!(IO_ERROR, "could not listen on \"{}\": {cause}", path.display()))?;
    Ok(stream::poll_fn(move |waker| file.poll_accept(waker).map(Some)).boxed())
}

impl Listeners {
    /// Must be called inside a runtime.
    pub fn bind(config: &Config, settings: &Settings) -> Result<Self> {
        let bind = |port, wrap: fn(TcpStream) -> Arrival| {
            bind_tcp(SocketAddr::new(config.listen, port), settings.keepalive, wrap)
        };
        let (main, of_main) = bind(config.port, |socket| Arrival::Wire(Socket::Tcp(socket)))?;
        let mut listeners =
            Self { addresses: Addresses { main, http: None }, arrivals: vec![of_main] };

        // An `http_port` of -1 turns the API off.
        if let Ok(port) = u16::try_from(settings.number("http_port")) {
            let (http, of_http) = bind(port, Arrival::Http)?;
            listeners.addresses.http = Some(http);
            listeners.arrivals.push(of_http);
        }
        for folder in settings.list("unix_socket_directories") {
            let path = PathBuf::from(folder).join(format!(".s.PGSQL.{}", main.port()));
            listeners.arrivals.push(bind_unix(path)?);
        }
        Ok(listeners)
    }

    /// Serves connections until `closing`, and returns when no session is left.
    pub async fn accept(
        self,
        authenticator: Arc<Authenticator>,
        login_hook: Option<Arc<dyn LoginHook>>,
        workers: Vec<Handle>,
        closing: CancellationToken,
    ) {
        let router = crate::http::router(authenticator.clone());
        let mut arrivals = stream::select_all(self.arrivals);
        let mut connections = JoinSet::new();
        // The workers get the connections in turn.
        let mut turn = 0;
        loop {
            let worker = &workers[turn];
            // A socket belongs to the runtime that is entered when it is accepted.
            let next = std::future::poll_fn(|waker| {
                let _entered = worker.enter();
                arrivals.poll_next_unpin(waker)
            });
            let arrival = tokio::select! {
                () = closing.cancelled() => break,
                Some(ended) = connections.join_next() => {
                    if let Err(panic) = ended {
                        tracing::error!("a session ended abnormally: {panic}");
                    }
                    continue;
                }
                Some(arrival) = next => arrival,
            };

            let authenticator = authenticator.clone();
            match arrival {
                Ok(Arrival::Wire(socket)) => {
                    let serving = pgwire_handler::serve(socket, authenticator, login_hook.clone());
                    connections.spawn_on(serving, worker);
                }
                Ok(Arrival::Http(socket)) => {
                    let serving =
                        crate::http::serve(socket, router.clone(), authenticator, closing.clone());
                    connections.spawn_on(serving, worker);
                }
                Err(cause) => {
                    // Most likely out of file descriptors, which takes a moment to pass.
                    tracing::warn!("could not accept a connection: {cause}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            }
            turn = (turn + 1) % workers.len();
        }
        drop(arrivals);
        end_sessions(&authenticator, connections).await;
    }
}

/// Dismisses those who are logging in, terminates all sessions, and waits until they have ended.
async fn end_sessions(authenticator: &Authenticator, mut connections: JoinSet<()>) {
    authenticator.login_queue.close();
    // It is done again and again, since a session may be just starting.
    while !connections.is_empty() || authenticator.instance.session_count() > 0 {
        authenticator.instance.terminate_all();
        tokio::time::sleep(Duration::from_millis(2)).await;
        while connections.try_join_next().is_some() {}
    }
}
