//! The `hyrax` command: its arguments, its signals, and what it prints.
//!
//! The work itself is done by the layers below. The commands reach their data in three ways:
//!
//! | Command | Works on | File |
//! |---|---|---|
//! | `serve` | a data folder or memory, through a [`Server`] | this one |
//! | `shell`, `check` | a data folder that they open, with no listener | `shell`, this one |
//! | `dump`, `restore` | a running server, as its client | `backup` |
//!
//! `options` gathers the settings of `serve` and `shell` from a file, the environment and flags.
//! `input` reads the shell's lines, and `table` prints its results.
//!
//! Results go to standard output, and errors and the log to standard error. A command that fails
//! exits with 1.

mod backup;
mod input;
mod options;
mod shell;
mod table;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;
use options::Options;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::error::{Error, Result, bail};
use crate::mvcc::Mode;
use crate::runtime::STACK_BYTES;
use crate::server::{Config, Server};
use crate::session::open_instance;
use crate::settings::Settings;
use crate::storage::OsDisk;

const SIGXFSZ: i32 = 25;

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Run the server until it gets SIGTERM or SIGINT
    Serve(Options),
    /// Run SQL on a data folder or in memory, with no server. Piped input is run as a script.
    Shell(Options),
    /// Write a database of a running server to a file
    Dump(backup::Dump),
    /// Load a full dump and its increments into a database of a running server, in one transaction
    Restore(backup::Restore),
    /// Verify the checksums and the indexes of a data folder that no server is using
    Check {
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
    },
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Serve(options) => options.resolve().and_then(serve),
        Command::Shell(options) => {
            options.resolve().and_then(|config| stacker::grow(STACK_BYTES, || shell::run(&config)))
        }
        Command::Dump(dump) => dump.run(),
        Command::Restore(restore) => restore.run(),
        Command::Check { data } => check(&data),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("hyrax: {}", error.in_full());
    ExitCode::FAILURE
}

fn check(data: &Path) -> Result<()> {
    if !data.is_dir() {
        bail!(UNDEFINED_FILE, "there is no data folder \"{}\"", data.display());
    }
    let work = || {
        let disk = Arc::new(OsDisk::lock(data)?);
        let instance = open_instance(Some(disk), Settings::default(), Mode::Inspection)?;
        crate::session::verify(&instance)
    };
    let found = stacker::grow(STACK_BYTES, work)?;
    println!(
        "No damage: {} databases, {} tables, {} indexes, {} rows",
        found.databases, found.tables, found.indexes, found.rows
    );
    Ok(())
}

fn start_log(settings: &Settings) {
    let level: tracing::Level = settings.text("log_level").parse().expect("each choice is a level");
    // The audit log has a switch of its own.
    let filter = Targets::new().with_default(level).with_target("audit", tracing::Level::INFO);
    let layer = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    let layer = if settings.text("log_format") == "json" {
        layer.json().flatten_event(true).boxed()
    } else {
        layer.boxed()
    };
    tracing_subscriber::registry().with(layer).with(filter).init();
    std::panic::set_hook(Box::new(|panic| tracing::error!(panic = panic.to_string().as_str())));
}

fn serve(config: Config) -> Result<()> {
    start_log(&config.to_settings()?);
    // Each connection takes a file, and the usual soft limit is 1,024.
    _ = rlimit::increase_nofile_limit(u64::MAX);

    // The signals are caught before the server starts, so that none can end it uncleanly.
    let signals = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let watch = |kind| signals.block_on(async { signal(kind) });
    let mut terminate = watch(SignalKind::terminate())?;
    let mut interrupt = watch(SignalKind::interrupt())?;
    // A limit on the size of files then fails a write as a full disk does, instead of killing the
    // server.
    let _size_limit = watch(SignalKind::from_raw(SIGXFSZ))?;
    let mut hangup = watch(SignalKind::hangup())?;
    signals.spawn(async move {
        while hangup.recv().await.is_some() {
            tracing::warn!(
                "SIGHUP changes nothing: \
                 settings, certificates and keys are read only at the start"
            );
        }
    });

    let server = Server::start(config).map_err(Error::internal)?;
    println!("Hyrax is ready at {}", server.url());
    if let Some(address) = server.http_address() {
        println!("The HTTP API is at {address}");
    }

    signals
        .block_on(futures::future::select(Box::pin(terminate.recv()), Box::pin(interrupt.recv())));
    tracing::info!("shutting down");
    server.stop().map_err(Error::internal)
}
