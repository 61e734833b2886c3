//! What a dump's header, schema and footer say, and their JSON in each version. `docs/backup.md`
//! gives the format.
//!
//! The types here are those in memory, which `dump` and `restore` work with. `v1` and `v2` have the
//! frozen types that are the JSON, so that a rename in memory cannot change a file. Only the
//! current version is written, and all are read.

mod v1;
mod v2;

use std::collections::BTreeMap;

use super::digest::Digest;
use crate::commands::dump::script;
use crate::commands::dump::script::Step;
use crate::storage::Lsn;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Version {
    V1 = 1,
    V2 = 2,
}

impl Version {
    pub const CURRENT: Self = Self::V2;

    pub fn from_number(number: u32) -> Option<Self> {
        match number {
            1 => Some(Self::V1),
            2 => Some(Self::V2),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub struct Header {
    pub id: String,
    /// The dump that this is an increment to.
    pub follows: Option<String>,
    /// The LSN of the dump's snapshot. In format 1 it may be a later one.
    pub lsn: Lsn,
    pub database: String,
    /// The version of the server that printed the rows. Format 1 has none.
    pub server: Option<String>,
}

pub struct Footer {
    /// The number of sections before the footer.
    pub sections: u64,
    /// The number of rows in this file.
    pub rows: u64,
    /// The checksum of all bytes before the footer.
    pub crc32: u32,
    /// The digest of each table. It covers all rows, also those that an increment leaves to earlier
    /// files. Format 1 has none.
    pub tables: BTreeMap<u32, Digest>,
}

fn json(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("plain data")
}

impl Header {
    pub fn encode(self) -> Vec<u8> {
        json(&v2::Header::from(self))
    }

    pub fn decode(version: Version, bytes: &[u8]) -> serde_json::Result<Self> {
        match version {
            Version::V1 => serde_json::from_slice::<v1::Header>(bytes).map(Self::from),
            Version::V2 => serde_json::from_slice::<v2::Header>(bytes).map(Self::from),
        }
    }
}

impl Footer {
    pub fn encode(self) -> Vec<u8> {
        json(&v2::Footer::from(self))
    }

    pub fn decode(version: Version, bytes: &[u8]) -> serde_json::Result<Self> {
        match version {
            Version::V1 => serde_json::from_slice::<v1::Footer>(bytes).map(Self::from),
            Version::V2 => serde_json::from_slice::<v2::Footer>(bytes)?
                .try_into()
                .map_err(serde::de::Error::custom),
        }
    }
}

pub fn encode_steps(steps: &[Step]) -> Vec<u8> {
    json(&steps.iter().cloned().map(script::format::Step::from).collect::<Vec<_>>())
}

pub fn decode_steps(bytes: &[u8]) -> serde_json::Result<Vec<Step>> {
    let stored: Vec<script::format::Step> = serde_json::from_slice(bytes)?;
    Ok(stored.into_iter().map(Step::from).collect())
}
