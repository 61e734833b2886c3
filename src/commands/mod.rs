//! The statements that are not planned queries: DDL, COPY, EXPLAIN, SET and the like, and the work
//! that is done when a session, a transaction or a data folder begins or ends.

pub mod copy;
pub mod ddl;
pub mod dump;
mod explain;
pub mod orphans;
pub mod set;
pub mod transaction;
mod upgrade;
pub mod utility;
mod verify;

pub use upgrade::upgrade;
pub use verify::{Verified, verify};
