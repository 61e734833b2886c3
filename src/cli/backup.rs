//! `hyrax dump` and `hyrax restore`: their flags and what they print.

use std::path::PathBuf;

use tokio::signal::unix::{SignalKind, signal};

use crate::client::Address;
use crate::dump::{self, Compression, OnConflict, Report, RestoreOptions};
use crate::error::{Error, Result, bail, error};
use crate::runtime::STACK_BYTES;
use crate::server::{Config, Server};

#[derive(clap::Args)]
struct Database {
    /// The database, as in postgresql://user@host:5433/name. PGHOST and libpq's other variables
    /// fill in the rest.
    #[arg(long, default_value = "", hide_default_value = true)]
    url: String,
}

#[derive(clap::Args)]
pub struct Dump {
    #[command(flatten)]
    database: Database,
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// Write only what has changed after this dump
    #[arg(long, value_name = "EARLIER_FILE")]
    since: Option<PathBuf>,
    #[arg(long, default_value = "zstd")]
    compression: Compression,
    /// Then restore it into a scratch server, beside the file, and compare
    #[arg(long)]
    verify: bool,
}

#[derive(clap::Args)]
pub struct Restore {
    #[command(flatten)]
    database: Database,
    /// Oldest first
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// First drop the objects that the dump has too
    #[arg(long)]
    clean: bool,
    /// What to do with a row whose key is there already
    #[arg(long, default_value = "error")]
    on_conflict: OnConflict,
    /// Restore all that can be restored, and list the rest
    #[arg(long)]
    skip_errors: bool,
}

impl Dump {
    pub fn run(self) -> Result<()> {
        as_client(async {
            let source: Address = self.database.url.parse()?;
            let since = self.since.as_deref();
            print(&dump::dump(&source, &self.output, since, self.compression).await?);
            if !self.verify {
                return Ok(());
            }

            let report = self
                .verify(&source)
                .await
                .map_err(|error| error.during("the dump could not be verified"))?;
            print(&report);
            if !report.faults.is_empty() {
                bail!(
                    DATA_CORRUPTED,
                    "the dump is kept, \
                     but what is listed above does not come back from it as it was"
                );
            }
            Ok(())
        })
    }

    /// Restores the dump into a scratch server that lives in this process, and compares.
    async fn verify(&self, source: &Address) -> Result<Report> {
        // The server is on disk, since a database may not fit in memory. It has a password, since
        // others may use this machine.
        let mut builder = tempfile::Builder::new();
        builder
            .prefix(".hyrax-scratch-")
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let folder = builder.tempdir_in(dump::folder_of(&self.output))?;
        let password = format!("{:032x}", rand::random::<u128>());
        let config = Config {
            data: Some(folder.path().join("data")),
            password: Some(password.clone()),
            ..Config::default()
        };
        let server = Server::start(config).map_err(Error::internal)?;
        let scratch = Address::of_own_server(server.address(), password);
        dump::verify(source, &self.output, self.since.as_deref(), &scratch).await
    }
}

impl Restore {
    pub fn run(self) -> Result<()> {
        let options = RestoreOptions {
            cleans: self.clean,
            on_conflict: self.on_conflict,
            skips_errors: self.skip_errors,
        };
        as_client(async {
            let report = dump::restore(&self.database.url.parse()?, &self.files, options).await?;
            print(&report);
            if !report.faults.is_empty() {
                bail!(DATA_CORRUPTED, "the restore is committed, but without what is listed above");
            }
            Ok(())
        })
    }
}

/// Runs a command to its end. Ctrl-C or SIGTERM drops the work, which removes its unfinished files.
fn as_client(work: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let interruptible = async {
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            outcome = work => outcome,
            _ = terminate.recv() => Err(error!(QUERY_CANCELED, "terminated")),
            _ = tokio::signal::ctrl_c() => Err(error!(QUERY_CANCELED, "interrupted")),
        }
    };
    // A restore may parse statements, which can be as deep as a server takes them.
    stacker::grow(STACK_BYTES, || runtime.block_on(interruptible))
}

/// Escapes control characters. Names and rows are users' text, which must neither steer a terminal
/// nor pass for a line of the report.
fn on_one_line(text: &str) -> String {
    let mut line = String::new();
    for character in text.chars() {
        if character.is_control() {
            line.extend(character.escape_debug());
        } else {
            line.push(character);
        }
    }
    line
}

fn print(report: &Report) {
    println!("{}", report.summary);
    for warning in &report.warnings {
        eprintln!("hyrax: warning: {}", on_one_line(warning));
    }
    for fault in &report.faults {
        let detail = fault.detail.as_ref().map(|detail| format!(" ({detail})")).unwrap_or_default();
        eprintln!("hyrax: {}", on_one_line(&format!("{}{detail}", fault.message)));
    }
}
