//! The records that format 2 adds.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    pub server_start: String,
    pub partitions: Vec<u32>,
}
