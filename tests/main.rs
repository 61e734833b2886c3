//! The tests that need Rust: several sessions at once, restarts, large transactions. Each starts a
//! server in this process and talks to it as a client would. `scripts/` runs the SQL scripts.

mod anomalies;
mod durability;
mod history;
mod large;
mod layering;
mod locking;
mod nesting;
mod plans;
mod row_ids;
mod snapshots;
mod style;
mod support;
mod system_views;
mod termination;
