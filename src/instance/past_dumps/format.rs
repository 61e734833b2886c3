//! The record of a past dump as JSON, which is how a client hands it over and how it is stored. It
//! is frozen.

use serde::{Deserialize, Serialize};

use super::PastDump;
use crate::storage::Lsn;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    id: String,
    follows: Option<String>,
    lsn: u64,
    file: String,
    rows: u64,
    bytes: u64,
    #[serde(default)]
    finished_at: i64,
}

impl PastDump {
    pub fn into_json(self) -> String {
        let Self { id, follows, lsn: Lsn(lsn), file, rows, bytes, finished_at } = self;
        serde_json::to_string(&Stored { id, follows, lsn, file, rows, bytes, finished_at })
            .expect("plain data")
    }

    pub fn from_json(json: &[u8]) -> Option<Self> {
        let Stored { id, follows, lsn, file, rows, bytes, finished_at } =
            serde_json::from_slice(json).ok()?;
        Some(Self { id, follows, lsn: Lsn(lsn), file, rows, bytes, finished_at })
    }
}
