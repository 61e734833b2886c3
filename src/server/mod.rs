//! A running server: its threads, its listeners and its shutdown. [`Server`] and [`Config`] are the
//! public Rust API, and `hyrax serve` uses them like any other program.
//!
//! A server has one thread that owns its whole life:
//!
//! 1. It starts the workers (`workers`), locks the data folder, binds the sockets (`listeners`),
//!    and then opens the instance, which recovers from the log.
//! 2. It starts the thread for checkpoints and, on a follower, the one that follows. Now
//!    [`Server::start`] returns.
//! 3. It waits while the first worker accepts connections and deals them out to all workers.
//! 4. When it is told to stop, the sockets are closed and every session is terminated. Then the
//!    other threads end, and closing the instance writes a last checkpoint.
//!
//! `simulation` and `oid_tests` are tests of the whole engine that need more than a client can do.

mod config;
mod listeners;
#[cfg(test)]
mod oid_tests;
#[cfg(test)]
mod simulation;
mod workers;

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

pub use config::Config;
use listeners::{Addresses, Listeners};
use tokio_util::sync::CancellationToken;
use workers::Workers;

use crate::auth::{Authenticator, Tls};
use crate::error::{Error as SqlError, Result};
use crate::instance::Instance;
use crate::mvcc::Mode;
use crate::pgwire_handler::LoginHook;
use crate::runtime::STACK_BYTES;
use crate::session::open_instance;
use crate::settings::Scope;

/// Why a server could not start, or could not stop cleanly.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl From<SqlError> for Error {
    fn from(error: SqlError) -> Self {
        Self(error.in_full())
    }
}

/// A server in this process, with threads of its own. Dropping it stops it.
pub struct Server {
    address: SocketAddr,
    http_address: Option<SocketAddr>,
    closing: CancellationToken,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Server {
    /// Returns when the server accepts connections.
    pub fn start(config: Config) -> Result<Self, Error> {
        let (ready, addresses) = mpsc::channel();
        let closing = CancellationToken::new();
        let stop = closing.clone();
        // A thread of its own, so that the caller may itself be inside a runtime.
        let thread = std::thread::Builder::new()
            .name("hyrax".into())
            .stack_size(STACK_BYTES)
            .spawn(move || run(&config, &ready, stop))
            .map_err(SqlError::from)?;
        match addresses.recv() {
            Ok(Addresses { main, http }) => {
                Ok(Self { address: main, http_address: http, closing, thread: Some(thread) })
            }
            // The thread has ended before it was ready, and its result says why.
            Err(_) => {
                join(thread)?;
                Err(Error("the server ended as it started".to_owned()))
            }
        }
    }

    /// The URL for the superuser and the database `postgres`.
    pub fn url(&self) -> String {
        format!("postgresql://postgres@{}/postgres", self.address)
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where the HTTP API is, if the setting `http_port` has turned it on.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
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

/// The life of a server. It sends its addresses to `ready` once it takes connections.
fn run(config: &Config, ready: &mpsc::Sender<Addresses>, closing: CancellationToken) -> Result<()> {
    let (workers, listeners, authenticator) = open(config)?;
    let instance = &authenticator.instance;
    let served = with_checkpoints(instance, || {
        let following =
            crate::follow::start(instance, config.primary(), workers.first(), closing.clone())?;
        let (follower, follower_thread) = following.unzip();
        _ = ready.send(listeners.addresses);

        let login_hook = follower.map(|follower| follower as Arc<dyn LoginHook>);
        let accepting =
            listeners.accept(authenticator.clone(), login_hook, workers.handles(), closing);
        pollster::block_on(workers.first().spawn(accepting)).map_err(SqlError::internal)?;

        if let Some(thread) = follower_thread {
            thread.join().map_err(|_| SqlError::internal("the thread that follows panicked"))?;
        }
        Ok(())
    });
    drop(workers);
    let closed = instance.close();
    served.and(closed)
}

/// Does all that can fail at a start. Recovery may take long, so it comes after the quick checks.
fn open(config: &Config) -> Result<(Workers, Listeners, Arc<Authenticator>)> {
    let mut settings = config.to_settings()?;
    let workers = Workers::start(settings.number("max_connections") as usize)?;
    let tls = Tls::load(&settings)?;
    let password = config.password(&settings)?;
    let disk = config.lock_folder()?;
    let listeners = workers.first().block_on(async { Listeners::bind(config, &settings) })?;

    // The settings show the ports that were really taken, since a zero asks for any.
    let Addresses { main, http } = listeners.addresses;
    let http_port = http.map_or(-1, |address| i32::from(address.port()));
    settings.set_default("port", &main.port().to_string(), Scope::Server)?;
    settings.set_default("http_port", &http_port.to_string(), Scope::Server)?;
    settings.set_default("ssl", if tls.is_some() { "on" } else { "off" }, Scope::Server)?;

    let instance = open_instance(disk, settings, Mode::Normal)?;
    let set_up_logins = || {
        if let Some(password) = password {
            instance.set_first_password(&password)?;
        }
        Authenticator::new(instance.clone(), tls, config.listen.is_loopback())
    };
    let authenticator = set_up_logins().inspect_err(|_| _ = instance.close())?;
    Ok((workers, listeners, Arc::new(authenticator)))
}

/// Does work while another thread makes checkpoints. That thread is stopped even if the work
/// panics, or the scope would wait for it forever.
pub fn with_checkpoints<T>(instance: &Instance, work: impl FnOnce() -> T) -> T {
    let store = &instance.engine.store;
    std::thread::scope(|scope| {
        scope.spawn(|| store.run_checkpoints());
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        store.stop_checkpoints();
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
