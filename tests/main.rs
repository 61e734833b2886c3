//! The one integration-test binary. Each test starts a server in this process and talks to it as a
//! client would.

mod anomalies;
mod durability;
mod history;
mod large;
mod layering;
mod locking;
mod nesting;
mod plans;
mod row_ids;
mod scripts;
mod snapshots;
mod support;
mod termination;
