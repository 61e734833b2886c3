//! Hyrax, a PostgreSQL-compatible transactional database server.
//!
//! The public API starts a [`Server`] in this process, gives its URL, and stops it.
//! `docs/architecture.md` describes the layers inside. A module imports only from its own layer and
//! those below.

mod auth;
mod catalog;
mod cli;
mod client;
mod commands;
mod dump;
mod error;
mod executor;
mod follow;
mod functions;
mod http;
mod instance;
mod modify;
mod mvcc;
mod pgwire_handler;
mod plan;
mod plpgsql;
mod runtime;
mod server;
mod session;
mod settings;
mod sql;
mod storage;
mod system_views;
mod txn;
mod types;
mod wal;

/// For the binary only.
#[doc(hidden)]
pub use cli::run as run_command;
pub use server::{Config, Error, Server};
