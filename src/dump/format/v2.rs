//! Format 2, which adds the server's version and the digests of tables. These types are frozen.

use serde::{Deserialize, Serialize};

use crate::dump::digest::Digest;
use crate::storage::Lsn;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Header {
    id: String,
    follows: Option<String>,
    lsn: u64,
    database: String,
    server: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Footer {
    sections: u64,
    rows: u64,
    crc32: u32,
    tables: Vec<Table>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    table: u32,
    rows: u64,
    /// In hexadecimal, since few readers of JSON take numbers so large.
    digest: String,
}

impl From<Header> for super::Header {
    fn from(Header { id, follows, lsn, database, server }: Header) -> Self {
        Self { id, follows, lsn: Lsn(lsn), database, server }
    }
}

impl From<super::Header> for Header {
    fn from(super::Header { id, follows, lsn: Lsn(lsn), database, server }: super::Header) -> Self {
        Self { id, follows, lsn, database, server }
    }
}

impl TryFrom<Footer> for super::Footer {
    type Error = std::num::ParseIntError;

    fn try_from(
        Footer { sections, rows, crc32, tables: stored }: Footer,
    ) -> Result<Self, Self::Error> {
        let mut tables = std::collections::BTreeMap::new();
        for Table { table, rows, digest } in stored {
            tables.insert(table, Digest { rows, sum: u128::from_str_radix(&digest, 16)? });
        }
        Ok(Self { sections, rows, crc32, tables })
    }
}

impl From<super::Footer> for Footer {
    fn from(super::Footer { sections, rows, crc32, tables }: super::Footer) -> Self {
        let stored =
            |(table, Digest { rows, sum })| Table { table, rows, digest: format!("{sum:032x}") };
        Self { sections, rows, crc32, tables: tables.into_iter().map(stored).collect() }
    }
}
