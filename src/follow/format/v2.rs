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

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Dialect {
    pub has_other_order: bool,
    pub has_other_ctype: bool,
    pub has_other_encoding: bool,
    pub overloads: Vec<Overload>,
    pub cast_sources: Vec<String>,
    pub ambiguous_names: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Overload {
    pub name: String,
    pub is_of_extension: bool,
    pub parameters: Vec<Option<Parameter>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Parameter {
    pub type_name: String,
    pub accepts: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Login {
    pub is_trusted: bool,
    pub is_superuser: bool,
}
