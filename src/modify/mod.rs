//! Writing rows: INSERT, UPDATE, DELETE and MERGE, row locks, constraints and triggers.
//!
//! # The way of one row
//!
//! | Step | Where | What happens |
//! |---|---|---|
//! | 1 | `operator` | The plan finds the row. The operator locks it, and computes the new values. |
//! | 2 | `target` | The row is routed to its partition, and BEFORE triggers may change it. |
//! | 3 | `table_writer` | NOT NULL and CHECK are tested, and the row goes to the write buffer. |
//! | 4 | `index_writer` | Each index gets its entry, and unique keys are tested. |
//! | 5 | `checks` | At the end of the statement, foreign keys are tested and AFTER triggers fire. |
//!
//! COPY enters at step 2. A follower, whose rows the primary has accepted, enters at step 3.
//!
//! # Concurrency
//!
//! A transaction's writes are private until it commits, so no writer can find another's row by
//! reading. Locks make them meet:
//!
//! - Whoever updates or deletes a row holds the row's lock (`row_lock`). If the row has changed
//!   since the statement's snapshot, READ COMMITTED tests the newest version again (`recheck`),
//!   and the higher levels fail with 40001.
//! - Whoever adds or removes a value of a unique index holds a lock on that value.
//! - A row that refers to another locks it FOR KEY SHARE (`foreign_key`).
//!
//! All are held until the transaction ends. So a writer that takes the lock and *then* reads the
//! latest state sees the final answer:
//!
//! ```text
//! T1  INSERT id 7: locks key 7, finds no entry, writes      COMMIT
//! T2                INSERT id 7: waits for key 7 ................. finds T1's entry: 23505
//! ```

mod checks;
mod errors;
mod foreign_key;
mod index_writer;
mod key_action;
mod layout;
mod lock_rows;
mod operator;
mod recheck;
mod row_lock;
mod table_writer;
mod target;
mod trigger;

pub use checks::{has_pending_checks, run_checks, run_deferred, set_constraints};
pub use errors::on_table;
pub use foreign_key::check_reference;
pub use index_writer::IndexWriter;
pub use layout::Layout;
pub use table_writer::TableWriter;
pub use target::Target;
pub use trigger::Event;

use crate::error::Result;
use crate::executor::Context;
use crate::executor::handlers::WriteHandler;
use crate::executor::operator::Boxed;
use crate::plan::{Node, Plan};

/// Plugs this module into the executor.
pub struct Handler;

impl WriteHandler for Handler {
    fn build<'p>(&self, cx: &mut Context, plan: &'p Plan, input: Boxed<'p>) -> Result<Boxed<'p>> {
        let outputs = &plan.inputs[0].properties.outputs;
        Ok(match &plan.node {
            Node::LockRows { marks, recheck } => {
                Box::new(lock_rows::LockRows::new(input, marks, recheck, outputs, cx)?)
            }
            Node::Modify(modify) => {
                Box::new(operator::ModifyTable::new(input, modify, outputs, cx)?)
            }
            _ => unreachable!("only these nodes lock or write rows"),
        })
    }

    fn finish_statement(&self, cx: &mut Context) -> Result<()> {
        run_checks(cx)
    }
}
