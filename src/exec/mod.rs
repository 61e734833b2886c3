//! Running statements.
//!
//! A plan runs as a tree of [`operator`]s that pull rows from each other. A row is not passed
//! along: each column has a register, and an operator's `next` leaves the row in the registers of
//! the columns that it provides.

mod backend;
mod context;
pub mod copy;
pub mod cores;
mod cursor;
pub mod ddl;
mod domain;
pub mod dumps;
mod eval;
mod explain;
mod host;
mod identity;
mod instance;
mod logging;
mod naming;
mod oids;
mod operator;
mod orphans;
pub mod replica;
mod restricted;
mod routine;
pub mod script;
mod statement;
mod statistics;
mod system;
mod upgrade;
pub mod utility;
mod verify;
mod write;

pub use backend::{Activity, Backend, Notification};
pub use context::{Context, StatementInfo, SubTransaction};
pub use eval::evaluate_row;
pub use instance::Instance;
pub use statement::{Compiled, Inputs, Running};
pub use write::Replayer;
