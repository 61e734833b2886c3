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

const BACKLOG: u32 = 4096;

enum Arrival {
    Wire(Socket),
    Http(TcpStream),
}

type Arrivals = BoxStream<'static, std::io::Result<Arrival>>;

pub struct Listeners {
    pub address: SocketAddr,
    pub http_address: Option<SocketAddr>,
    arrivals: Vec<Arrivals>,
}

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
    Ok((
        address,
        stream::poll_fn(move |waker| listener.poll_accept(waker).map_ok(arrive).map(Some)).boxed(),
    ))
}

struct SocketFile(UnixListener, PathBuf);

impl SocketFile {
    fn poll_accept(
        &self,
        waker: &mut std::task::Context<'_>,
    ) -> std::task::Poll<std::io::Result<Arrival>> {
        self.0.poll_accept(waker).map_ok(|(socket, _)| Arrival::Wire(Socket::Unix(socket)))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.1);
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
        let file = SocketFile(UnixListener::bind(&path)?, path.clone());
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o777)).map(|()| file)
    };
    let file = listen()
        .map_err(|cause| error!(IO_ERROR, "could not listen on \"{}\": {cause}", path.display()))?;
    Ok(stream::poll_fn(move |waker| file.poll_accept(waker).map(Some)).boxed())
}

impl Listeners {
    pub fn bind(config: &Config, settings: &Settings) -> Result<Self> {
        let (address, wire) =
            bind_tcp((config.listen, config.port).into(), settings.keepalive, |socket| {
                Arrival::Wire(Socket::Tcp(socket))
            })?;
        let http_port = u16::try_from(settings.number("http_port")).ok();
        let (http_address, http) = http_port
            .map(|port| bind_tcp((config.listen, port).into(), settings.keepalive, Arrival::Http))
            .transpose()?
            .unzip();
        let unix = settings.list("unix_socket_directories").map(|folder| {
            bind_unix(PathBuf::from(folder).join(format!(".s.PGSQL.{}", address.port())))
        });
        Ok(Self {
            address,
            http_address,
            arrivals: [wire].into_iter().chain(http).map(Ok).chain(unix).collect::<Result<_>>()?,
        })
    }

    /// Serves connections until `closing`, and returns when no session is left.
    pub async fn accept(
        self,
        authenticator: Arc<Authenticator>,
        login_hook: Option<Arc<dyn LoginHook>>,
        workers: Vec<Handle>,
        closing: CancellationToken,
    ) {
        let mut turn = 0;
        let (mut connections, mut arrivals, router) = (
            JoinSet::new(),
            stream::select_all(self.arrivals),
            crate::http::router(authenticator.clone()),
        );
        loop {
            let worker = &workers[turn];
            // A socket belongs to the runtime that is entered when it is accepted.
            let next = std::future::poll_fn(|waker| {
                let _entered = worker.enter();
                arrivals.poll_next_unpin(waker)
            });
            tokio::select! {
                () = closing.cancelled() => break,
                Some(ended) = connections.join_next() => ended.unwrap_or_else(|panic| tracing::error!("a session ended abnormally: {panic}")),
                Some(arrival) = next => match arrival.inspect(|_| turn = (turn + 1) % workers.len()) {
                    Ok(Arrival::Wire(socket)) => _ = connections.spawn_on(pgwire_handler::serve(socket, authenticator.clone(), login_hook.clone()), worker),
                    Ok(Arrival::Http(socket)) => _ = connections.spawn_on(crate::http::serve(socket, router.clone(), authenticator.clone(), closing.clone()), worker),
                    Err(cause) => {
                        // Most likely out of file descriptors, which takes a moment to pass.
                        tracing::warn!("could not accept a connection: {cause}");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                },
            }
        }
        drop(arrivals);
        authenticator.login_queue.close();
        // Again and again, since a session may be just starting.
        while !connections.is_empty() || authenticator.instance.session_count() > 0 {
            authenticator.instance.terminate_all();
            tokio::time::sleep(Duration::from_millis(2)).await;
            while connections.try_join_next().is_some() {}
        }
    }
}
