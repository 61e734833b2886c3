//! The contents of a commit record: a list of changes to trees.

use crate::error::Result;
use crate::storage::TreeId;
use crate::types::codec::{damaged, put_bytes, put_number, take_bytes, take_number};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Change<'a> {
    /// The writes that follow go to this tree, and make it about `growth` entries larger.
    Open {
        tree: TreeId,
        growth: i64,
    },
    /// No value deletes the key.
    Write {
        key: &'a [u8],
        value: Option<&'a [u8]>,
    },
    /// Gives a tree these blocks, which are already stored and hold all of its changes up to this
    /// commit's.
    Install {
        tree: TreeId,
        list: &'a [u8],
    },
    /// Every snapshot, however old, sees what this record writes to a new tree. It comes before
    /// those writes.
    Freeze(TreeId),
    /// A table's rows move to this tree, which has none of their earlier versions.
    Replace(TreeId),
    DropTree(TreeId),
    DropDatabase(u32),
    /// Gives a new database all the trees of another, as they are at this commit.
    CloneDatabase {
        source: u32,
        copy: u32,
    },
}

const OPEN: u8 = 1;
const PUT: u8 = 2;
const DELETE: u8 = 3;
const DROP_TREE: u8 = 4;
const DROP_DATABASE: u8 = 5;
const CLONE_DATABASE: u8 = 6;
const INSTALL: u8 = 7;
const FREEZE: u8 = 8;
const REPLACE: u8 = 9;

#[derive(Default)]
pub struct Record(pub Vec<u8>);

impl Record {
    pub fn push(&mut self, change: Change<'_>) {
        let out = &mut self.0;
        let mut put = |tag, numbers: &[u64]| {
            out.push(tag);
            numbers.iter().for_each(|&number| put_number(out, number));
        };
        match change {
            Change::Open { tree, growth } => put(
                OPEN,
                &[tree.database.into(), tree.file.into(), ((growth << 1) ^ (growth >> 63)) as u64],
            ),
            Change::Install { tree, list } => {
                put(INSTALL, &[tree.database.into(), tree.file.into()]);
                put_bytes(out, list);
            }
            Change::Freeze(tree) => put(FREEZE, &[tree.database.into(), tree.file.into()]),
            Change::Replace(tree) => put(REPLACE, &[tree.database.into(), tree.file.into()]),
            Change::DropTree(tree) => put(DROP_TREE, &[tree.database.into(), tree.file.into()]),
            Change::DropDatabase(database) => put(DROP_DATABASE, &[database.into()]),
            Change::CloneDatabase { source, copy } => {
                put(CLONE_DATABASE, &[source.into(), copy.into()])
            }
            Change::Write { key, value } => {
                out.push(if value.is_some() { PUT } else { DELETE });
                [Some(key), value].into_iter().flatten().for_each(|bytes| put_bytes(out, bytes));
            }
        }
    }
}

pub fn changes(mut record: &[u8]) -> impl Iterator<Item = Result<Change<'_>>> {
    std::iter::from_fn(move || record.split_off_first().map(|&tag| decode(tag, &mut record)))
}

fn decode<'a>(tag: u8, input: &mut &'a [u8]) -> Result<Change<'a>> {
    let tree = |input: &mut &[u8]| -> Result<_> {
        Ok(TreeId { database: take_number(input)? as u32, file: take_number(input)? as u32 })
    };
    Ok(match tag {
        OPEN => Change::Open {
            tree: tree(input)?,
            growth: take_number(input).map(|code| (code >> 1) as i64 ^ -((code & 1) as i64))?,
        },
        PUT => Change::Write { key: take_bytes(input)?, value: Some(take_bytes(input)?) },
        DELETE => Change::Write { key: take_bytes(input)?, value: None },
        INSTALL => Change::Install { tree: tree(input)?, list: take_bytes(input)? },
        FREEZE => Change::Freeze(tree(input)?),
        REPLACE => Change::Replace(tree(input)?),
        DROP_TREE => Change::DropTree(tree(input)?),
        DROP_DATABASE => Change::DropDatabase(take_number(input)? as u32),
        CLONE_DATABASE => Change::CloneDatabase {
            source: take_number(input)? as u32,
            copy: take_number(input)? as u32,
        },
        _ => return Err(damaged("a log record")),
    })
}
