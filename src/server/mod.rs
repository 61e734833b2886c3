//! A running server: its threads, its listener and its shutdown.

use crate::mvcc::Mode;
#[cfg(test)]
mod simulation;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::error::{Result, bail, error};
use crate::exec::Instance;
use crate::settings::{Scope, Settings};
use crate::storage::{Disk, OsDisk};

/// Only the pages that are touched take memory. Recursion that a client controls stops short of the end.
pub const STACK_BYTES: usize = 64 << 20;
const BACKLOG: u32 = 4096;

/// How to start a [`Server`]. The default is in memory, on a free port of 127.0.0.1.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// Made if missing. `None` keeps everything in memory.
    pub data: Option<PathBuf>,
    pub listen: IpAddr,
    /// Zero picks a free port.
    pub port: u16,
    /// Names and values. A later one wins.
    pub settings: Vec<(String, String)>,
}

impl Default for Config {
    fn default() -> Self {
        Self { data: None, listen: Ipv4Addr::LOCALHOST.into(), port: 0, settings: Vec::new() }
    }
}

/// Why a server could not start, or could not stop cleanly.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl From<crate::error::Error> for Error {
    fn from(error: crate::error::Error) -> Self {
        Self(error.in_full())
    }
}

/// A server in this process, with threads of its own. Dropping it stops it.
pub struct Server {
    address: SocketAddr,
    closing: CancellationToken,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Server {
    /// Returns when the server accepts connections.
    pub fn start(config: Config) -> Result<Self, Error> {
        let (sender, receiver) = std::sync::mpsc::channel();
        let closing = CancellationToken::new();
        let stop = closing.clone();
        // A thread of its own, so that the caller may itself be inside a runtime.
        let body = move || {
            open(&config).and_then(|(runtime, listener, instance)| {
                _ = sender.send(listener.local_addr()?);
                run(runtime, listener, &instance, &stop)
            })
        };
        let thread = std::thread::Builder::new()
            .name("hyrax".into())
            .stack_size(STACK_BYTES)
            .spawn(body)
            .map_err(crate::error::Error::from)?;
        match receiver.recv() {
            Ok(address) => Ok(Self { address, closing, thread: Some(thread) }),
            Err(_) => Err(join(thread).err().unwrap_or_else(|| Error("the server ended as it started".to_owned()))),
        }
    }

    /// The URL for the superuser and the database `postgres`.
    pub fn url(&self) -> String {
        format!("postgresql://postgres@{}/postgres", self.address)
    }

    /// Ends all sessions, which rolls their transactions back, and writes a last checkpoint.
    pub fn stop(mut self) -> Result<(), Error> {
        self.closing.cancel();
        self.thread.take().map_or(Ok(()), join)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.closing.cancel();
        if let Some(Err(error)) = self.thread.take().map(join) {
            tracing::error!("could not stop cleanly: {error}");
        }
    }
}

fn join(thread: JoinHandle<Result<()>>) -> Result<(), Error> {
    Ok(thread.join().map_err(|_| Error("the server's thread panicked".to_owned()))??)
}

fn open(config: &Config) -> Result<(Runtime, TcpListener, Arc<Instance>)> {
    if !config.listen.is_loopback() {
        bail!(
            INVALID_PARAMETER_VALUE,
            "refusing to listen on {}: with no password set, only loopback addresses are safe",
            config.listen
        );
    }
    let mut settings = Settings::default();
    config.settings.iter().try_for_each(|(name, value)| settings.set_default(name, value, Scope::Server))?;
    // A session that waits for a lock takes a thread with it.
    let threads = settings.number("max_connections") as usize + 16;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .thread_stack_size(STACK_BYTES)
        .max_blocking_threads(threads)
        .enable_all()
        .build()?;
    let disk = config.data.as_deref().map(OsDisk::lock).transpose()?;
    let address = SocketAddr::new(config.listen, config.port);
    let listen = || {
        let (_inside, socket) =
            (runtime.enter(), if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?);
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    let listener = listen().map_err(|cause| error!(IO_ERROR, "could not listen on {address}: {cause}"))?;
    settings.set_default("listen_addresses", &config.listen.to_string(), Scope::Server)?;
    settings.set_default("port", &listener.local_addr()?.port().to_string(), Scope::Server)?;
    Ok((runtime, listener, Instance::open(disk.map(|disk| Arc::new(disk) as Arc<dyn Disk>), settings, Mode::Normal)?))
}

fn run(runtime: Runtime, listener: TcpListener, instance: &Arc<Instance>, closing: &CancellationToken) -> Result<()> {
    std::thread::scope(|scope| {
        scope.spawn(|| instance.engine.store.run_checkpoints());
        runtime.block_on(accept(listener, instance, closing));
        instance.engine.store.stop_checkpoints();
    });
    drop(runtime);
    instance.close()
}

async fn accept(listener: TcpListener, instance: &Arc<Instance>, closing: &CancellationToken) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            () = closing.cancelled() => break,
            Some(ended) = connections.join_next() => ended.unwrap_or_else(|panic| tracing::error!("a session ended abnormally: {panic}")),
            accepted = listener.accept() => match accepted {
                Ok((socket, _)) => _ = connections.spawn(crate::pgwire_handler::serve(socket, instance.clone(), closing.clone().cancelled_owned())),
                Err(cause) => {
                    // Most likely out of file descriptors, which takes a moment to pass.
                    tracing::warn!("could not accept a connection: {cause}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    drop(listener);
    // Again and again, since a session may be just starting.
    while !connections.is_empty() {
        instance.terminate_all();
        _ = tokio::time::timeout(Duration::from_millis(50), async { while connections.join_next().await.is_some() {} })
            .await;
    }
}
