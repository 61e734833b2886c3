//! The `hyrax` command.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use clap::{Args, Parser};
use tokio::signal::unix::{SignalKind, signal};

use crate::dump::{self, Compression, OnConflict};
use crate::error::{Result, bail, error};
use crate::exec::Instance;
use crate::mvcc::Mode;
use crate::server::{Config, STACK_BYTES, Server};
use crate::settings::Settings;
use crate::storage::OsDisk;

const SIGXFSZ: i32 = 25;

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Run the server until it gets SIGTERM or SIGINT
    Serve(Serve),
    /// Write a database of a running server to a file
    Dump {
        /// The database, as in postgresql://user@host:5433/name
        #[arg(long)]
        url: String,
        #[arg(long, value_name = "FILE")]
        output: PathBuf,
        /// Write only what has changed after this dump
        #[arg(long, value_name = "EARLIER_FILE")]
        since: Option<PathBuf>,
        #[arg(long, default_value = "zstd")]
        compression: Compression,
    },
    /// Load a full dump and its increments into a database of a running server, all or nothing
    Restore {
        /// The database, as in postgresql://user@host:5433/name
        #[arg(long)]
        url: String,
        /// Oldest first
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        /// First drop the objects that the dump has too
        #[arg(long)]
        clean: bool,
        /// What to do with a row whose key is there already
        #[arg(long, default_value = "error")]
        on_conflict: OnConflict,
    },
    /// Verify the checksums and the indexes of a data folder that no server is using
    Check {
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
    },
}

#[derive(Args)]
struct Serve {
    /// The data folder, which is made if missing
    #[arg(long, value_name = "DIR", default_value = "hyrax-data")]
    data: PathBuf,
    /// Keep everything in memory, and lose it on exit
    #[arg(long, conflicts_with = "data")]
    memory: bool,
    /// 0 picks a free port
    #[arg(long, default_value_t = 5433)]
    port: u16,
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    listen: IpAddr,
    /// Set a setting
    #[arg(short = 'c', value_name = "NAME=VALUE", value_parser = assignment)]
    settings: Vec<(String, String)>,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: tracing::Level,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("expected NAME=VALUE")
}

pub fn run() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Serve(arguments) => serve(arguments),
        Command::Dump { url, output, since, compression } => {
            as_client(async { dump::dump(&url.parse()?, &output, since.as_deref(), compression).await })
        }
        Command::Restore { url, files, clean, on_conflict } => {
            as_client(async { dump::restore(&url.parse()?, &files, clean, on_conflict).await })
        }
        Command::Check { data } => check(&data),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("hyrax: {}", error.in_full());
    ExitCode::FAILURE
}

/// Prints the report of the work. Ctrl-C drops it, which removes an unfinished file.
fn as_client(work: impl Future<Output = Result<String>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        tokio::select! {
            report = work => report.map(|report| println!("{report}")),
            _ = tokio::signal::ctrl_c() => Err(error!(QUERY_CANCELED, "interrupted")),
        }
    })
}

fn check(data: &Path) -> Result<()> {
    if !data.is_dir() {
        bail!(UNDEFINED_FILE, "there is no data folder \"{}\"", data.display());
    }
    let work = || Instance::open(Some(Arc::new(OsDisk::lock(data)?)), Settings::default(), Mode::Inspection)?.verify();
    let found = stacker::grow(STACK_BYTES, work)?;
    println!(
        "No damage: {} databases, {} tables, {} indexes, {} rows",
        found.databases, found.tables, found.indexes, found.rows
    );
    Ok(())
}

fn serve(Serve { data, memory, port, listen, settings, log_level }: Serve) -> Result<()> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).with_max_level(log_level).init();
    let signals = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (mut terminate, mut interrupt) = signals.block_on(async {
        signal(SignalKind::terminate()).and_then(|first| Ok((first, signal(SignalKind::interrupt())?)))
    })?;
    // A limit on the size of files then fails a write as a full disk does, instead of killing the server.
    let _size_limit = signals.block_on(async { signal(SignalKind::from_raw(SIGXFSZ)) })?;
    let mut config = Config::default();
    (config.data, config.listen, config.port, config.settings) =
        (Some(data).filter(|_| !memory), listen, port, settings);
    let server = Server::start(config).map_err(crate::error::Error::internal)?;
    println!("Hyrax is ready at {}", server.url());
    signals.block_on(futures::future::select(Box::pin(terminate.recv()), Box::pin(interrupt.recv())));
    tracing::info!("shutting down");
    server.stop().map_err(crate::error::Error::internal)
}
