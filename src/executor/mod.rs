//! Running plans.
//!
//! A plan runs as a tree of [`operator`]s that pull rows from each other. A row is not passed
//! along: each column has a register, and an operator's `next` leaves the row in the registers of
//! the columns that it provides.

mod context;
pub mod cores;
pub mod cursor;
mod domain;
pub mod eval;
pub mod handlers;
mod naming;
pub mod operator;
mod statement;
mod stored_row;
mod user_aggregate;

pub use context::{
    CallFrame, Context, RowWait, StatementInfo, SubTransaction, after, database_tag,
};
pub use domain::check_domains;
pub use eval::evaluate_row;
pub use naming::find_routine;
pub use statement::{Compiled, Inputs, Planned, Running};
pub use stored_row::read_row;
