//! The messages of `pgoutput`, in version 2 of its protocol, with values as text.

use crate::error::{Result, bail, checked_text};
use crate::types::{take, take_sized};

pub struct Attribute {
    pub name: String,
    pub is_key: bool,
    pub type_oid: u32,
    pub typmod: i32,
}

pub enum Cell<'a> {
    Null,
    /// A large value that the update left alone.
    Unchanged,
    Text(&'a str),
}

/// Together these tell a commit from any other, in any history of the server.
#[derive(Clone, Copy, PartialEq)]
pub struct Commit {
    pub xid: u32,
    /// The start of its record.
    pub lsn: u64,
    pub time_micros: u64,
}

pub enum Message<'a> {
    Begin(Commit),
    Commit {
        end_lsn: u64,
    },
    Relation {
        oid: u32,
        attributes: Vec<Attribute>,
    },
    /// Without `old`, an update has left the key alone.
    Change {
        table: u32,
        is_insert: bool,
        old: Option<Vec<Cell<'a>>>,
        new: Option<Vec<Cell<'a>>>,
    },
    Truncate(Vec<u32>),
    StreamStart {
        xid: u32,
    },
    StreamStop,
    StreamCommit {
        commit: Commit,
        end_lsn: u64,
    },
    StreamAbort {
        xid: u32,
        part: u32,
    },
    /// The names of types and of origins.
    Remark,
}

fn word(input: &mut &[u8]) -> Result<u32> {
    take(input).map(u32::from_be_bytes)
}

pub fn long(input: &mut &[u8]) -> Result<u64> {
    take(input).map(u64::from_be_bytes)
}

fn name(input: &mut &[u8]) -> Result<String> {
    let length = memchr::memchr(0, input).unwrap_or(input.len());
    let text = checked_text(&input[..length])?.to_owned();
    *input = input.get(length + 1..).unwrap_or_default();
    Ok(text)
}

fn list<'a, T>(
    input: &mut &'a [u8],
    mut item: impl FnMut(&mut &'a [u8]) -> Result<T>,
) -> Result<Vec<T>> {
    (0..u16::from_be_bytes(take(input)?)).map(|_| item(input)).collect()
}

fn cell<'a>(input: &mut &'a [u8]) -> Result<Cell<'a>> {
    match take(input)? {
        [b'n'] => Ok(Cell::Null),
        [b'u'] => Ok(Cell::Unchanged),
        [b't'] => checked_text(take_sized(input)?.unwrap_or_default()).map(Cell::Text),
        [other] => {
            bail!(PROTOCOL_VIOLATION, "the primary sent a value of the unknown kind {other}")
        }
    }
}

/// `input` follows the kind, and within a streamed transaction the id of the part that made the
/// change.
pub fn parse(kind: u8, mut input: &[u8]) -> Result<Message<'_>> {
    let input = &mut input;
    Ok(match kind {
        b'B' => Message::Begin(Commit {
            lsn: long(input)?,
            time_micros: long(input)?,
            xid: word(input)?,
        }),
        b'C' => Message::Commit { end_lsn: take::<9>(input).and_then(|_| long(input))? },
        b'R' => {
            let (oid, _schema, _table, [_identity]) =
                (word(input)?, name(input)?, name(input)?, take(input)?);
            let attribute = |input: &mut &[u8]| {
                Ok(Attribute {
                    is_key: take(input)? == [1],
                    name: name(input)?,
                    type_oid: word(input)?,
                    typmod: word(input)? as i32,
                })
            };
            Message::Relation { oid, attributes: list(input, attribute)? }
        }
        b'I' | b'U' | b'D' => {
            let (table, mut old, mut new) = (word(input)?, None, None);
            while let Ok([age]) = take(input) {
                *(if age == b'N' { &mut new } else { &mut old }) = Some(list(input, cell)?);
            }
            Message::Change { table, is_insert: kind == b'I', old, new }
        }
        b'T' => {
            let (count, [_options]) = (word(input)?, take(input)?);
            Message::Truncate((0..count).map(|_| word(input)).collect::<Result<_>>()?)
        }
        b'S' => Message::StreamStart { xid: word(input)? },
        b'E' => Message::StreamStop,
        b'c' => {
            let (xid, [_flags], lsn, end_lsn) =
                (word(input)?, take(input)?, long(input)?, long(input)?);
            Message::StreamCommit {
                commit: Commit { xid, lsn, time_micros: long(input)? },
                end_lsn,
            }
        }
        b'A' => Message::StreamAbort { xid: word(input)?, part: word(input)? },
        b'Y' | b'O' | b'M' => Message::Remark,
        _ => bail!(PROTOCOL_VIOLATION, "the primary sent the unknown change {:?}", kind as char),
    })
}
