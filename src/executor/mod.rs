//! Running plans.
//!
//! A statement is planned into a [`Compiled`], which can be kept and used again. Each use is a
//! [`Running`]: a tree of [`operator`]s that pull rows from each other. A row is not passed along:
//! each column has a register, and an operator's `next` leaves the row in the registers of the
//! columns that it provides. Expressions are evaluated against those registers.
//!
//! # Threads
//!
//! The executor is synchronous, but connections are tasks that share a few worker threads. So a
//! statement may stay on its worker only while it is known to be brief. A light plan starts there,
//! and operators report the rows that they handle to [`Context::step`], which gives up the worker
//! once they are many. That is also where a cancellation is noticed. Any other plan leaves first.
//!
//! # Calls upwards
//!
//! Routines, writes and system views belong to modules above this one, which themselves run SQL.
//! The executor reaches them only through the traits in [`handlers`].
//!
//! | Files | Hold |
//! |---|---|
//! | `context/` | all the state that running SQL can use or change |
//! | `statement/` | compiling a statement, and running it |
//! | `operator/` | scans, joins, grouping, sorting and the rest |
//! | `eval`, `domain`, `user_aggregate` | expressions; domains' checks; users' aggregates |
//! | `cursor` | the session's cursors |
//! | `naming` | the names of `regclass` and its relatives |
//! | `cores` | helper threads |
//! | `stored_row` | decoding a whole row |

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
