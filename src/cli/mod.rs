//! The `hyrax` command.

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser};
use hyrax::{Config, Server};
use tokio::signal::unix::{SignalKind, signal};

type Failure = Box<dyn std::error::Error>;

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Run the server until it gets SIGTERM or SIGINT
    Serve(Serve),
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
    let Command::Serve(arguments) = Command::parse();
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_max_level(arguments.log_level)
        .init();
    serve(arguments).map_or_else(
        |failure| {
            eprintln!("hyrax: {failure}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn serve(Serve { data, memory, port, listen, settings, log_level: _ }: Serve) -> Result<(), Failure> {
    let signals = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (mut terminate, mut interrupt) = signals.block_on(async {
        signal(SignalKind::terminate()).and_then(|first| Ok((first, signal(SignalKind::interrupt())?)))
    })?;
    let mut config = Config::default();
    (config.data, config.listen, config.port, config.settings) =
        (Some(data).filter(|_| !memory), listen, port, settings);
    let server = Server::start(config)?;
    println!("Hyrax is ready at {}", server.url());
    signals.block_on(futures::future::select(Box::pin(terminate.recv()), Box::pin(interrupt.recv())));
    tracing::info!("shutting down");
    Ok(server.stop()?)
}
