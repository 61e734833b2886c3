//! The messages of a replication stream: its frames, and within them those of the plugin
//! `pgoutput`, in version 2 of its protocol, with values as text.

use crate::client::report;
use crate::error::{Result, bail, checked_text};
use crate::types::{take, take_sized};

/// What comes before the data in an XLogData message: two positions and a time.
const DATA_HEADER_BYTES: usize = 24;

/// One message of the replication protocol.
pub enum Frame<'a> {
    /// The bytes of a [`Message`].
    Data(&'a [u8]),
    /// The primary has sent all commits before `lsn`.
    Keepalive { lsn: u64, wants_reply: bool },
    /// A notice, or a changed setting.
    Remark,
}

impl<'a> Frame<'a> {
    /// Fails if the primary has reported an error or ended the stream.
    pub fn parse(kind: u8, body: &'a [u8]) -> Result<Self> {
        match (kind, body.split_first()) {
            (b'd', Some((b'w', data))) => {
                Ok(Self::Data(data.get(DATA_HEADER_BYTES..).unwrap_or_default()))
            }
            (b'd', Some((b'k', mut rest))) => {
                let lsn = read_u64(&mut rest)?;
                Ok(Self::Keepalive { lsn, wants_reply: rest.last() == Some(&1) })
            }
            (b'E', _) => Err(report(body)),
            (b'N' | b'S', _) => Ok(Self::Remark),
            _ => bail!(CONNECTION_FAILURE, "the primary has ended the stream"),
        }
    }
}

/// A column, as the stream describes it.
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
    /// Changes of a large transaction follow, before its end is known.
    StreamStart {
        xid: u32,
    },
    StreamStop,
    StreamCommit {
        commit: Commit,
        end_lsn: u64,
    },
    /// `part` is the subtransaction that was rolled back, or `xid` for the whole.
    StreamAbort {
        xid: u32,
        part: u32,
    },
    /// The names of types and of origins.
    Remark,
}

fn read_u32(input: &mut &[u8]) -> Result<u32> {
    take(input).map(u32::from_be_bytes)
}

fn read_u64(input: &mut &[u8]) -> Result<u64> {
    take(input).map(u64::from_be_bytes)
}

fn read_name(input: &mut &[u8]) -> Result<String> {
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

/// Reads one message. `input` is what follows its kind, and in a streamed transaction what follows
/// the id of the subtransaction that made the change.
pub fn parse(kind: u8, mut input: &[u8]) -> Result<Message<'_>> {
    let input = &mut input;
    Ok(match kind {
        b'B' => Message::Begin(Commit {
            lsn: read_u64(input)?,
            time_micros: read_u64(input)?,
            xid: read_u32(input)?,
        }),
        b'C' => {
            let _flags_and_start: [u8; 9] = take(input)?;
            Message::Commit { end_lsn: read_u64(input)? }
        }
        b'R' => {
            let oid = read_u32(input)?;
            let _schema = read_name(input)?;
            let _table = read_name(input)?;
            let [_replica_identity] = take(input)?;
            let attribute = |input: &mut &[u8]| {
                Ok(Attribute {
                    is_key: take(input)? == [1],
                    name: read_name(input)?,
                    type_oid: read_u32(input)?,
                    typmod: read_u32(input)? as i32,
                })
            };
            Message::Relation { oid, attributes: list(input, attribute)? }
        }
        b'I' | b'U' | b'D' => {
            let table = read_u32(input)?;
            let (mut old, mut new) = (None, None);
            while let Ok([which]) = take(input) {
                let row = Some(list(input, cell)?);
                match which {
                    b'N' => new = row,
                    _ => old = row,
                }
            }
            Message::Change { table, is_insert: kind == b'I', old, new }
        }
        b'T' => {
            let count = read_u32(input)?;
            let [_options] = take(input)?;
            Message::Truncate((0..count).map(|_| read_u32(input)).collect::<Result<_>>()?)
        }
        b'S' => Message::StreamStart { xid: read_u32(input)? },
        b'E' => Message::StreamStop,
        b'c' => {
            let xid = read_u32(input)?;
            let [_flags] = take(input)?;
            let lsn = read_u64(input)?;
            let end_lsn = read_u64(input)?;
            Message::StreamCommit {
                commit: Commit { xid, lsn, time_micros: read_u64(input)? },
                end_lsn,
            }
        }
        b'A' => Message::StreamAbort { xid: read_u32(input)?, part: read_u32(input)? },
        b'Y' | b'O' | b'M' => Message::Remark,
        _ => bail!(PROTOCOL_VIOLATION, "the primary sent the unknown change {:?}", kind as char),
    })
}
