//! Hyrax, a PostgreSQL-compatible transactional database server.
//!
//! `docs/architecture.md` describes the layers. A module imports only from the layers below its own.

mod error;
pub mod sql;
