//! The contents of a commit record: a list of changes to trees, each behind a tag.

use crate::error::Result;
use crate::storage::TreeId;
use crate::types::codec::{
    damaged, put_bytes, put_number, put_signed, take_bytes, take_number, take_signed,
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Change<'a> {
    /// The writes that follow go to this tree, and make it about `growth` entries larger.
    Open { tree: TreeId, growth: i64 },
    /// Sets a key of the open tree, or with no value deletes it.
    Write { key: &'a [u8], value: Option<&'a [u8]> },
    /// Gives a tree these blocks, which are already stored and hold all of its changes up to this
    /// commit's.
    Install { tree: TreeId, list: &'a [u8] },
    /// Every snapshot, however old, sees what this record writes to a new tree. It comes before
    /// those writes.
    Freeze(TreeId),
    /// A table's rows move to this tree, which has none of their earlier versions.
    Replace(TreeId),
    /// Ends a tree. The next checkpoint frees it.
    DropTree(TreeId),
    /// Ends all trees of a database.
    DropDatabase(u32),
    /// Gives a new database all the trees of another, as they are at this commit.
    CloneDatabase { source: u32, copy: u32 },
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

/// The bytes of one commit's changes. Two records joined are a record too.
#[derive(Default)]
pub struct Record(pub Vec<u8>);

impl Record {
    pub fn push(&mut self, change: Change<'_>) {
        let out = &mut self.0;
        match change {
            Change::Open { tree, growth } => {
                put_tag_and_tree(out, OPEN, tree);
                put_signed(out, growth);
            }
            Change::Write { key, value: Some(value) } => {
                out.push(PUT);
                put_bytes(out, key);
                put_bytes(out, value);
            }
            Change::Write { key, value: None } => {
                out.push(DELETE);
                put_bytes(out, key);
            }
            Change::Install { tree, list } => {
                put_tag_and_tree(out, INSTALL, tree);
                put_bytes(out, list);
            }
            Change::Freeze(tree) => put_tag_and_tree(out, FREEZE, tree),
            Change::Replace(tree) => put_tag_and_tree(out, REPLACE, tree),
            Change::DropTree(tree) => put_tag_and_tree(out, DROP_TREE, tree),
            Change::DropDatabase(database) => {
                out.push(DROP_DATABASE);
                put_number(out, database.into());
            }
            Change::CloneDatabase { source, copy } => {
                out.push(CLONE_DATABASE);
                put_number(out, source.into());
                put_number(out, copy.into());
            }
        }
    }
}

fn put_tag_and_tree(out: &mut Vec<u8>, tag: u8, tree: TreeId) {
    out.push(tag);
    put_number(out, tree.database.into());
    put_number(out, tree.file.into());
}

/// Decodes a record's changes, in order. What follows an error means nothing.
pub fn changes(mut record: &[u8]) -> impl Iterator<Item = Result<Change<'_>>> {
    std::iter::from_fn(move || {
        let &tag = record.split_off_first()?;
        Some(take_change(tag, &mut record))
    })
}

fn take_change<'a>(tag: u8, input: &mut &'a [u8]) -> Result<Change<'a>> {
    Ok(match tag {
        OPEN => Change::Open { tree: take_tree(input)?, growth: take_signed(input)? },
        PUT => Change::Write { key: take_bytes(input)?, value: Some(take_bytes(input)?) },
        DELETE => Change::Write { key: take_bytes(input)?, value: None },
        INSTALL => Change::Install { tree: take_tree(input)?, list: take_bytes(input)? },
        FREEZE => Change::Freeze(take_tree(input)?),
        REPLACE => Change::Replace(take_tree(input)?),
        DROP_TREE => Change::DropTree(take_tree(input)?),
        DROP_DATABASE => Change::DropDatabase(take_id(input)?),
        CLONE_DATABASE => Change::CloneDatabase { source: take_id(input)?, copy: take_id(input)? },
        _ => return Err(damaged("a log record")),
    })
}

fn take_tree(input: &mut &[u8]) -> Result<TreeId> {
    Ok(TreeId { database: take_id(input)?, file: take_id(input)? })
}

fn take_id(input: &mut &[u8]) -> Result<u32> {
    Ok(take_number(input)? as u32)
}
