//! Hyrax, a PostgreSQL-compatible transactional database server.
//!
//! The public API starts a [`Server`] in this process, gives its URL, and stops it. `docs/architecture.md` describes
//! the layers inside. A module imports only from its own layer and those below.

mod catalog;
mod error;
mod exec;
mod functions;
mod mvcc;
mod pgwire_handler;
mod plan;
mod server;
mod session;
mod settings;
mod sql;
mod storage;
mod txn;
mod types;
mod wal;

pub use server::{Config, Error, Server};
