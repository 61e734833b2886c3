//! The size of stacks, and the check that keeps recursion within them.

use std::cell::Cell;

use crate::error::{Result, bail};

/// The stack of each thread that runs SQL. Only the pages that are touched take memory.
pub const STACK_BYTES: usize = 64 << 20;

const MIN_RESERVE_BYTES: usize = 512 * 1024;

thread_local! {
    /// The most that has been left at any check, which is about the size of the thread's stack.
    static MAX_LEFT_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// Fails before recursion that a client controls can overflow the stack.
///
/// A quarter of the stack is kept for the recursion that is bounded but cannot fail, such as
/// dropping a nested value.
pub fn check_stack_depth() -> Result<()> {
    let Some(left_bytes) = stacker::remaining_stack() else { return Ok(()) };
    let stack_bytes = MAX_LEFT_BYTES.get().max(left_bytes);
    MAX_LEFT_BYTES.set(stack_bytes);
    if left_bytes < (stack_bytes / 4).max(MIN_RESERVE_BYTES) {
        bail!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded");
    }
    Ok(())
}
