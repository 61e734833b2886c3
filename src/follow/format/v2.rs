//! The records that format 2 adds.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    pub server_start: String,
    pub partitions: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum Landmark {
    Start { lsn: u64 },
    Commit { xid: u32, lsn: u64, time_micros: u64 },
}
