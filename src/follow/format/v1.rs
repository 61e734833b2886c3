//! The records of format 1. Nothing here may change.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub identity: String,
    pub publication: String,
    pub slot: String,
    pub is_stopped: bool,
}

pub type Publication = BTreeMap<u32, Published>;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Published {
    pub oid: u32,
    pub definition: Definition,
    pub has_collations: bool,
    pub is_parent: bool,
    pub namesakes: Vec<u32>,
    pub readers: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Definition {
    pub name: String,
    pub schema: String,
    pub is_partitioned: bool,
    pub columns: Vec<Column>,
    pub prerequisites: Vec<Prerequisite>,
    pub indexes: Vec<String>,
    pub marks: String,
    pub obstacle: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Column {
    pub name: String,
    pub number: usize,
    pub type_oid: u32,
    #[serde(rename = "modifier")]
    pub typmod: i32,
    pub is_generated: bool,
    pub text: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Prerequisite {
    pub schema: String,
    pub name: String,
    pub create: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Copied {
    pub local: u32,
    pub definition: Definition,
    pub at: Position,
    pub overlap_end: u64,
    pub fault: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Position {
    pub seen: Visibility,
    pub flushed: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Visibility {
    pub end: u64,
    pub running: Vec<u64>,
}
