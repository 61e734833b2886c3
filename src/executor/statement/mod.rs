//! A statement's way from syntax to rows.
//!
//! [`Compiled`] is a plan together with all that it assumed. It never changes, and serves any
//! number of runs. [`Running`] is one run: a snapshot, registers and operators.
//!
//! ```text
//! first use    Compiled::new              binds, rewrites and optimizes, taking the table locks
//! later uses   Compiled::lock_if_valid    takes the same locks, or says to compile again
//! each use     Running::start             takes the snapshot, and builds the operators
//!              Running::pull              gives rows, then runs checks and AFTER triggers
//! ```
//!
//! Locks come before the snapshot, so that at READ COMMITTED a statement which has waited for a
//! table sees what the holder of the lock did. `classify` decides, once for each plan, which
//! shortcuts its runs may take.

mod classify;
mod compiled;
mod running;

pub use classify::is_cheap;
pub use compiled::{Compiled, Inputs, Planned};
pub use running::Running;
