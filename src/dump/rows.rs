//! A table's rows as lines of COPY's text format: from a server, and as of the last of a chain of
//! dumps.

use roaring::RoaringTreemap;

use super::digest::Digest;
use super::file::Reader;
use super::format::Version;
use crate::client::Client;
use crate::commands::dump::script::Load;
use crate::error::{Error, Result, error};
use crate::storage::Lsn;

/// A line that has the row's id first.
pub struct Line<'a> {
    pub id: u64,
    /// The row's values, without the id and the line feed.
    pub fields: &'a [u8],
    pub whole: &'a [u8],
}

impl<'a> Line<'a> {
    fn parse(whole: &'a [u8]) -> Option<Self> {
        let text = whole.strip_suffix(b"\n")?;
        let (id, rest) = text.split_at(memchr::memchr(b'\t', text).unwrap_or(text.len()));
        Some(Self {
            id: std::str::from_utf8(id).ok()?.parse().ok()?,
            fields: rest.get(1..).unwrap_or_default(),
            whole,
        })
    }
}

/// Hands over each row that a server has, with whether it was written after `since`. Returns the
/// digest of them all.
pub async fn fetch(
    client: &mut Client,
    load: &Load,
    since: Option<Lsn>,
    mut take: impl FnMut(Line<'_>, bool) -> Result<()>,
) -> Result<Digest> {
    let columns: String = load.columns.iter().map(|column| format!(", {}", column.name)).collect();
    let is_changed = match since {
        Some(Lsn(lsn)) => {
            format!("(pg_catalog.hyrax_row_lsn(tableoid, ctid) > {lsn}) IS NOT FALSE")
        }
        None => "true".to_owned(),
    };
    let query = format!(
        "COPY (SELECT {is_changed}, pg_catalog.hyrax_row_id(ctid){columns} FROM ONLY {}) TO STDOUT",
        load.table
    );
    let mut digest = Digest::default();
    let take = |data: &[u8]| {
        // The data starts with `t` or `f` and a tab.
        let line = data
            .get(2..)
            .and_then(Line::parse)
            .ok_or_else(|| Error::internal("a row has no id"))?;
        digest.add(line.fields);
        take(line, data[0] == b't')
    };
    client.copy_out(&query, take).await?;
    Ok(digest)
}

/// Where the value of a column comes from, in a line of an earlier dump.
enum Field {
    /// The line's field at this place.
    At(usize),
    /// The column was added later, and all older rows have this value.
    Fixed(String),
}

/// Escapes a value exactly as COPY does, since the digest is of COPY's text.
fn escaped(text: &str) -> String {
    let mut field = String::new();
    for character in text.chars() {
        match character {
            '\x08' => field.push_str("\\b"),
            '\t' => field.push_str("\\t"),
            '\n' => field.push_str("\\n"),
            '\x0B' => field.push_str("\\v"),
            '\x0C' => field.push_str("\\f"),
            '\r' => field.push_str("\\r"),
            '\\' => field.push_str("\\\\"),
            _ => field.push(character),
        }
    }
    field
}

/// Where each column of `load` is in the lines of `stored`.
fn layout(load: &Load, stored: &Load) -> Vec<Field> {
    let mut fields = Vec::new();
    for column in &load.columns {
        fields.push(match stored.columns.iter().position(|old| old.position == column.position) {
            Some(place) => Field::At(place),
            None => Field::Fixed(column.missing.as_deref().map_or("\\N".to_owned(), escaped)),
        });
    }
    fields
}

/// Batches of lines for COPY, each row from the newest file that has it. It goes on after a damaged
/// batch, and its last item is an error if the rows are not those that the last dump saw.
pub struct Batches<'a> {
    last: &'a Reader,
    load: &'a Load,
    /// The files that are still to be read, oldest first.
    files: &'a [Reader],
    /// The number of the next batch in the newest of `files`.
    next_batch: usize,
    /// The ids of the table's rows. If damage has lost them, every row counts.
    ids: Option<RoaringTreemap>,
    /// The ids of the rows that have been given out, and their digest.
    given: RoaringTreemap,
    digest: Digest,
    has_ended: bool,
}

impl<'a> Batches<'a> {
    pub fn new(files: &'a [Reader], load: &'a Load) -> Self {
        let last = files.last().expect("a chain has a file");
        Self {
            last,
            load,
            files,
            next_batch: 0,
            ids: last.ids(load.file).ok(),
            given: RoaringTreemap::new(),
            digest: Digest::default(),
            has_ended: false,
        }
    }

    /// Keeps the rows of a batch that still exist and that no newer file had, and gives them the
    /// columns that the table has in the last dump.
    fn rearrange(&mut self, file: &Reader, stored: &Load, batch: &[u8]) -> Result<Vec<u8>> {
        let fields = layout(self.load, stored);
        let mut out = Vec::with_capacity(batch.len());
        let mut values = Vec::new();
        for line in batch.split_inclusive(|&byte| byte == b'\n') {
            let line = Line::parse(line).ok_or_else(|| file.damage("a row has no id"))?;
            let is_deleted = self.ids.as_ref().is_some_and(|ids| !ids.contains(line.id));
            if is_deleted || !self.given.insert(line.id) {
                continue;
            }

            values.clear();
            values.extend(line.fields.split(|&byte| byte == b'\t'));
            let start = out.len();
            for (index, field) in fields.iter().enumerate() {
                if index > 0 {
                    out.push(b'\t');
                }
                out.extend_from_slice(match field {
                    Field::At(place) => {
                        values.get(*place).ok_or_else(|| file.damage("a row lacks a field"))?
                    }
                    Field::Fixed(text) => text.as_bytes(),
                });
            }
            self.digest.add(&out[start..]);
            out.push(b'\n');
        }
        Ok(out)
    }

    /// Checks that the rows which were given out are those that the last dump saw.
    fn verify(&self) -> Result<()> {
        let Some(ids) = &self.ids else {
            return Err(self.last.damage("it does not say which rows the table had"));
        };
        let difference = match self.last.digest(self.load.file) {
            Some(dumped) => self.digest.difference_from(dumped),
            None if self.digest.rows < ids.len() => {
                Some(format!("no file has {} of them", ids.len() - self.digest.rows))
            }
            None if self.last.version == Version::V1 => None,
            None => Some("their digest is lost".to_owned()),
        };
        let Some(difference) = difference else { return Ok(()) };
        let error = error!(
            DATA_CORRUPTED,
            "rows are missing or out of date in \"{}\": {difference}",
            self.last.name()
        );
        if self.last.version == Version::V1 && self.last.header.follows.is_some() {
            return Err(error.detail(super::release_1::CHAIN_WARNING));
        }
        Err(error)
    }
}

impl Iterator for Batches<'_> {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.ids.as_ref().is_none_or(|ids| self.digest.rows < ids.len())
            && let Some((file, older)) = self.files.split_last()
            && let Some(stored) = file.load(self.load.file)
        {
            let Some(batch) = file.batch(self.load.file, self.next_batch) else {
                self.files = older;
                self.next_batch = 0;
                continue;
            };
            self.next_batch += 1;
            return Some(batch.and_then(|batch| self.rearrange(file, stored, &batch)));
        }
        if self.has_ended {
            return None;
        }
        self.has_ended = true;
        self.verify().err().map(Err)
    }
}
