//! Threads, stacks and memory: what all sessions share, and one of them must not use up.
//!
//! | File | Danger | Guard |
//! |---|---|---|
//! | `worker` | A session blocks, and the others on its thread wait too | [`leave_worker`] |
//! | `stack` | A statement nests so deeply that the stack overflows | [`check_stack_depth`] |
//! | `memory` | A statement holds huge values or many rows | [`check_size`], [`Budget`] |
//!
//! Each guard finds its state through the current thread. So code at any depth can call one without
//! being handed a session, and outside the server, as in a test, it needs no set-up.

mod memory;
mod stack;
mod worker;

pub use memory::{Budget, MAX_VALUE_BYTES, Meter, check_size};
pub use stack::{STACK_BYTES, check_stack_depth};
pub use worker::{give_up_worker, leave_worker};
