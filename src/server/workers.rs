//! The threads that serve connections.
//!
//! Each core has a runtime of its own with one worker, and a connection stays with one. So workers
//! neither wake each other nor share a queue, and each serves its ready connections in rounds. Long
//! statements leave their worker, and still spread over all cores.

use tokio::runtime::{Builder, Handle, Runtime};

use crate::error::Result;
use crate::runtime::STACK_BYTES;

/// One runtime for each core. Dropping this ends their threads.
pub struct Workers(Vec<Runtime>);

impl Workers {
    pub fn start(max_connections: usize) -> Result<Self> {
        let runtime = |_| {
            Builder::new_multi_thread()
                .worker_threads(1)
                .thread_stack_size(STACK_BYTES)
                // A session that waits for a lock takes a thread with it.
                .max_blocking_threads(max_connections + 16)
                .enable_all()
                .build()
        };
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Ok(Self((0..cores).map(runtime).collect::<Result<_, _>>()?))
    }

    /// The runtime that also does the work which belongs to no connection.
    pub fn first(&self) -> &Handle {
        self.0[0].handle()
    }

    pub fn handles(&self) -> Vec<Handle> {
        self.0.iter().map(|runtime| runtime.handle().clone()).collect()
    }
}
