//! Format 1, which release 1 wrote. These types are frozen.

use serde::Deserialize;

use crate::storage::Lsn;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Header {
    id: String,
    follows: Option<String>,
    lsn: u64,
    database: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Footer {
    sections: u64,
    rows: u64,
    crc32: u32,
}

impl From<Header> for super::Header {
    fn from(Header { id, follows, lsn, database }: Header) -> Self {
        Self { id, follows, lsn: Lsn(lsn), database, server: None }
    }
}

impl From<Footer> for super::Footer {
    fn from(Footer { sections, rows, crc32 }: Footer) -> Self {
        Self { sections, rows, crc32, tables: Default::default() }
    }
}
