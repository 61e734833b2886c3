//! A prepared transaction's header as release 1 wrote it. Frozen: nothing here may change.

use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Header {
    pub info: Info,
    pub locks: Vec<(LockTag, LockMode)>,
    pub is_serializable: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Info {
    pub name: String,
    pub number: u32,
    pub database: u32,
    pub owner: String,
    pub prepared_at_micros: i64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LockTag {
    pub database: u32,
    pub object: Lockable,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum Lockable {
    Relation(u32),
    Row { relation: u32, row: u64 },
    Key { index: u32, hash: u64 },
    Object(u32),
    Name(u128),
    Advisory { key: u64, is_pair: bool },
    Transaction(u64),
}

#[derive(Serialize, Deserialize)]
pub enum LockMode {
    AccessShare,
    RowShare,
    RowExclusive,
    ShareUpdateExclusive,
    Share,
    ShareRowExclusive,
    Exclusive,
    AccessExclusive,
    ForKeyShare,
    ForShare,
    ForNoKeyUpdate,
    ForUpdate,
}
