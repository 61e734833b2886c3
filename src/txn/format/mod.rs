//! The stored form of a prepared transaction's header, which is JSON.
//!
//! Each version has frozen types of its own, apart from those in memory. The conversions name every
//! field and variant, so a change in memory is a compile error here, and never a silent change of
//! the format. An older header is upgraded as it is read.

mod v1;
mod v2;

use serde::Deserialize;

use super::two_phase::Header;
use super::{LockMode, LockTag, Lockable, PreparedInfo};
use crate::error::{Error, Result};
use crate::types::codec::damaged;

/// What is read of a header to learn its version. Version 1 does not state it.
#[derive(Deserialize)]
struct Versioned {
    version: Option<u32>,
}

pub(super) fn encode(header: Header) -> Result<Vec<u8>> {
    serde_json::to_vec(&v2::Header::from(header)).map_err(Error::internal)
}

pub(super) fn decode(json: &[u8]) -> Result<Header> {
    let unreadable =
        |cause: serde_json::Error| damaged("a prepared transaction").detail(cause.to_string());
    let Versioned { version } = serde_json::from_slice(json).map_err(unreadable)?;
    let header: v2::Header = match version {
        None => serde_json::from_slice::<v1::Header>(json).map_err(unreadable)?.into(),
        Some(v2::VERSION) => serde_json::from_slice(json).map_err(unreadable)?,
        Some(other) => {
            let detail = format!("Its version is {other}.");
            return Err(damaged("a prepared transaction").detail(detail));
        }
    };
    Ok(header.into())
}

impl From<Header> for v2::Header {
    fn from(Header { info, locks, is_serializable, oids }: Header) -> Self {
        let PreparedInfo { name, number, database, owner, owner_oid, prepared_at_micros } = info;
        Self {
            version: v2::VERSION,
            info: v2::Info { name, number, database, owner, prepared_at_micros },
            locks: locks.into_iter().map(|(tag, mode)| (tag.into(), mode.into())).collect(),
            is_serializable,
            oids,
            owner_oid,
        }
    }
}

impl From<v2::Header> for Header {
    fn from(
        v2::Header { version: _, info, locks, is_serializable, oids, owner_oid }: v2::Header,
    ) -> Self {
        let v2::Info { name, number, database, owner, prepared_at_micros } = info;
        Self {
            info: PreparedInfo { name, number, database, owner, owner_oid, prepared_at_micros },
            locks: locks.into_iter().map(|(tag, mode)| (tag.into(), mode.into())).collect(),
            is_serializable,
            oids,
        }
    }
}

impl From<LockTag> for v2::LockTag {
    fn from(LockTag { database, object }: LockTag) -> Self {
        let object = match object {
            Lockable::Relation(oid) => v2::Lockable::Relation(oid),
            Lockable::Row { relation, row } => v2::Lockable::Row { relation, row },
            Lockable::Key { index, hash } => v2::Lockable::Key { index, hash },
            Lockable::Object(oid) => v2::Lockable::Object(oid),
            Lockable::Name(hash) => v2::Lockable::Name(hash),
            Lockable::Advisory { key, is_pair } => v2::Lockable::Advisory { key, is_pair },
            Lockable::Transaction(id) => v2::Lockable::Transaction(id),
        };
        Self { database, object }
    }
}

impl From<LockMode> for v2::LockMode {
    fn from(mode: LockMode) -> Self {
        match mode {
            LockMode::AccessShare => Self::AccessShare,
            LockMode::RowShare => Self::RowShare,
            LockMode::RowExclusive => Self::RowExclusive,
            LockMode::ShareUpdateExclusive => Self::ShareUpdateExclusive,
            LockMode::Share => Self::Share,
            LockMode::ShareRowExclusive => Self::ShareRowExclusive,
            LockMode::Exclusive => Self::Exclusive,
            LockMode::AccessExclusive => Self::AccessExclusive,
            LockMode::ForKeyShare => Self::ForKeyShare,
            LockMode::ForShare => Self::ForShare,
            LockMode::ForNoKeyUpdate => Self::ForNoKeyUpdate,
            LockMode::ForUpdate => Self::ForUpdate,
        }
    }
}

impl From<v2::LockTag> for LockTag {
    fn from(v2::LockTag { database, object }: v2::LockTag) -> Self {
        let object = match object {
            v2::Lockable::Relation(oid) => Lockable::Relation(oid),
            v2::Lockable::Row { relation, row } => Lockable::Row { relation, row },
            v2::Lockable::Key { index, hash } => Lockable::Key { index, hash },
            v2::Lockable::Object(oid) => Lockable::Object(oid),
            v2::Lockable::Name(hash) => Lockable::Name(hash),
            v2::Lockable::Advisory { key, is_pair } => Lockable::Advisory { key, is_pair },
            v2::Lockable::Transaction(id) => Lockable::Transaction(id),
        };
        Self { database, object }
    }
}

impl From<v2::LockMode> for LockMode {
    fn from(mode: v2::LockMode) -> Self {
        match mode {
            v2::LockMode::AccessShare => Self::AccessShare,
            v2::LockMode::RowShare => Self::RowShare,
            v2::LockMode::RowExclusive => Self::RowExclusive,
            v2::LockMode::ShareUpdateExclusive => Self::ShareUpdateExclusive,
            v2::LockMode::Share => Self::Share,
            v2::LockMode::ShareRowExclusive => Self::ShareRowExclusive,
            v2::LockMode::Exclusive => Self::Exclusive,
            v2::LockMode::AccessExclusive => Self::AccessExclusive,
            v2::LockMode::ForKeyShare => Self::ForKeyShare,
            v2::LockMode::ForShare => Self::ForShare,
            v2::LockMode::ForNoKeyUpdate => Self::ForNoKeyUpdate,
            v2::LockMode::ForUpdate => Self::ForUpdate,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIELDS: &str = concat!(
        r#""info":{"name":"p","number":7,"database":5,"owner":"ann","prepared_at_micros":9},"#,
        r#""locks":["#,
        r#"[{"database":5,"object":{"Relation":16385}},"AccessExclusive"],"#,
        r#"[{"database":5,"object":{"Relation":16401}},"RowExclusive"],"#,
        r#"[{"database":5,"object":{"Row":{"relation":16401,"row":3}}},"ForNoKeyUpdate"],"#,
        r#"[{"database":5,"object":{"Key":{"index":16417,"hash":18446744073709551615}}},"#,
        r#""Exclusive"],"#,
        r#"[{"database":5,"object":{"Object":2200}},"AccessShare"],"#,
        r#"[{"database":5,"object":{"Name":340282366920938463463374607431768211455}},"#,
        r#""Exclusive"],"#,
        r#"[{"database":5,"object":{"Advisory":{"key":1,"is_pair":true}}},"Share"]"#,
        r#"],"is_serializable":true"#,
    );

    #[test]
    fn a_header_of_version_1_is_upgraded_and_one_of_version_2_is_kept() {
        let rewritten = |json: &str| {
            String::from_utf8(encode(decode(json.as_bytes()).unwrap()).unwrap()).unwrap()
        };
        let upgraded = format!(r#"{{"version":2,{FIELDS},"oids":[16385],"owner_oid":null}}"#);
        assert_eq!(rewritten(&format!("{{{FIELDS}}}")), upgraded);
        assert_eq!(rewritten(&upgraded), upgraded);
    }

    #[test]
    fn an_unknown_field_or_version_is_refused() {
        assert!(decode(format!(r#"{{{FIELDS},"extra":1}}"#).as_bytes()).is_err());
        assert!(decode(format!(r#"{{"version":3,{FIELDS},"oids":[]}}"#).as_bytes()).is_err());
    }
}
