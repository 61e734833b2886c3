//! A running server: its threads, its listener and its shutdown.

mod listeners;
#[cfg(test)]
mod oid_tests;
#[cfg(test)]
mod simulation;
mod workers;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;

use listeners::Listeners;
use tokio_util::sync::CancellationToken;
use workers::Workers;

use crate::auth::{Authenticator, Tls, read_file};
use crate::client::Address;
use crate::error::{Result, bail, checked_text};
use crate::instance::Instance;
use crate::mvcc::Mode;
use crate::pgwire_handler::LoginHook;
use crate::runtime::STACK_BYTES;
use crate::session::open_instance;
use crate::settings::{Scope, Settings};
use crate::sql::without_bom;
use crate::storage::{Disk, OsDisk};
use crate::types::encoding::refuse_utf16;

/// How to start a [`Server`]. The default is in memory, on a free port of 127.0.0.1.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// Made if missing. `None` keeps everything in memory.
    pub data: Option<PathBuf>,
    pub listen: IpAddr,
    /// Zero picks a free port.
    pub port: u16,
    /// For the first superuser. It turns authentication on.
    pub password: Option<String>,
    /// Names and values. A later one wins.
    pub settings: Vec<(String, String)>,
}

impl std::fmt::Debug for Config {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Config")
            .field("data", &self.data)
            .field("listen", &self.listen)
            .field("port", &self.port)
            .finish_non_exhaustive()
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            data: None,
            listen: Ipv4Addr::LOCALHOST.into(),
            port: 0,
            password: None,
            settings: Vec::new(),
        }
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
    http_address: Option<SocketAddr>,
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
            open(&config).and_then(|(workers, listeners, authenticator)| {
                let served = with_checkpoints(&authenticator.instance, || {
                    let (follower, ingest) = crate::follow::start(
                        &authenticator.instance,
                        config.primary(),
                        workers.first(),
                        stop.clone(),
                    )?
                    .unzip();
                    _ = sender.send((listeners.address, listeners.http_address));
                    let login_hook = follower.map(|follower| follower as Arc<dyn LoginHook>);
                    let accepting = listeners.accept(
                        authenticator.clone(),
                        login_hook,
                        workers.handles(),
                        stop,
                    );
                    pollster::block_on(workers.first().spawn(accepting))
                        .map_err(crate::error::Error::internal)?;
                    ingest.map_or(Ok(()), |ingest| {
                        ingest.join().map_err(|_| {
                            crate::error::Error::internal("the thread that follows panicked")
                        })
                    })
                });
                drop(workers);
                served.and(authenticator.instance.close())
            })
        };
        let thread = std::thread::Builder::new()
            .name("hyrax".into())
            .stack_size(STACK_BYTES)
            .spawn(body)
            .map_err(crate::error::Error::from)?;
        match receiver.recv() {
            Ok((address, http_address)) => {
                Ok(Self { address, http_address, closing, thread: Some(thread) })
            }
            Err(_) => Err(join(thread)
                .err()
                .unwrap_or_else(|| Error("the server ended as it started".to_owned()))),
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

fn open(config: &Config) -> Result<(Workers, Listeners, Arc<Authenticator>)> {
    let mut settings = config.to_settings()?;
    let workers = Workers::start(settings.number("max_connections") as usize)?;
    let (tls, password) = (Tls::load(&settings)?, config.password(&settings)?);
    let disk = config.lock_folder()?;
    let listeners = workers.first().block_on(async { Listeners::bind(config, &settings) })?;
    settings.set_default("port", &listeners.address.port().to_string(), Scope::Server)?;
    settings.set_default(
        "http_port",
        &listeners.http_address.map_or(-1, |address| i32::from(address.port())).to_string(),
        Scope::Server,
    )?;
    settings.set_default("ssl", if tls.is_some() { "on" } else { "off" }, Scope::Server)?;
    let instance = open_instance(disk, settings, Mode::Normal)?;
    let authenticator = password
        .map_or(Ok(()), |password| instance.set_first_password(&password))
        .and_then(|()| Authenticator::new(instance.clone(), tls, config.listen.is_loopback()));
    Ok((workers, listeners, Arc::new(authenticator.inspect_err(|_| _ = instance.close())?)))
}

impl Config {
    pub(crate) fn to_settings(&self) -> Result<Settings> {
        let (mut settings, folder) =
            (Settings::default(), self.data.as_ref().map(|data| data.display().to_string()));
        let own = [
            ("listen_addresses", self.listen.to_string()),
            ("memory", folder.is_none().to_string()),
            ("data_directory", folder.unwrap_or_default()),
        ];
        for (name, value) in self
            .settings
            .iter()
            .map(|(name, value)| (name.as_str(), value))
            .chain(own.iter().map(|(name, value)| (*name, value)))
        {
            settings.set_default(name, value, Scope::Server)?;
        }
        // No setting shows a password.
        if let Some(Address { user, host, port, database, .. }) =
            self.primary().map(str::parse).transpose()?
        {
            settings.set_default(
                "follow",
                &format!("postgresql://{user}@{host}:{port}/{database}"),
                Scope::Server,
            )?;
        }
        Ok(settings)
    }

    /// The URL that is followed.
    fn primary(&self) -> Option<&str> {
        self.settings
            .iter()
            .rfind(|(name, _)| name == "follow")
            .map(|(_, url)| url.as_str())
            .filter(|url| !url.is_empty())
    }

    pub(crate) fn lock_folder(&self) -> Result<Option<Arc<dyn Disk>>> {
        self.data
            .as_deref()
            .map(|path| OsDisk::lock(path).map(|disk| Arc::new(disk) as _))
            .transpose()
    }

    fn password(&self, settings: &Settings) -> Result<Option<String>> {
        let password = match (&self.password, settings.text("password_file")) {
            (given, "") => given.clone(),
            (None, path) => {
                let bytes = read_file("password_file", path)?;
                let text = refuse_utf16(&bytes)
                    .and_then(|()| checked_text(&bytes))
                    .map_err(|error| error.during("password_file"))?;
                Some(without_bom(text).lines().next().unwrap_or_default().to_owned())
            }
            (Some(_), _) => bail!(CONFIG_FILE_ERROR, "both a password and password_file are given"),
        };
        if password.as_deref() == Some("") {
            bail!(CONFIG_FILE_ERROR, "the password is empty");
        }
        Ok(password)
    }
}

/// Does work while another thread makes checkpoints.
pub fn with_checkpoints<T>(instance: &Instance, work: impl FnOnce() -> T) -> T {
    let store = &instance.engine.store;
    std::thread::scope(|scope| {
        scope.spawn(|| store.run_checkpoints());
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        store.stop_checkpoints();
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
