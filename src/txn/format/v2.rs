//! A prepared transaction's header in format 2, which adds the OIDs that it has taken and that of
//! its owner.

use serde::{Deserialize, Serialize};

pub use super::v1::{Info, LockMode, LockTag, Lockable};

pub const VERSION: u32 = 2;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Header {
    pub version: u32,
    pub info: Info,
    pub locks: Vec<(LockTag, LockMode)>,
    pub is_serializable: bool,
    pub oids: Vec<u32>,
    pub owner_oid: Option<u32>,
}

impl From<super::v1::Header> for Header {
    fn from(super::v1::Header { info, locks, is_serializable }: super::v1::Header) -> Self {
        // Release 1 kept no list, but it locked each relation that it made.
        let mut oids = Vec::new();
        for lock in &locks {
            if let (LockTag { object: Lockable::Relation(oid), .. }, LockMode::AccessExclusive) =
                lock
            {
                oids.push(*oid);
            }
        }
        Self { version: VERSION, info, locks, is_serializable, oids, owner_oid: None }
    }
}
