//! The rows of one table as of the last of a chain of dumps.

use roaring::RoaringTreemap;

use super::file::Reader;
use crate::error::Result;
use crate::exec::script::Load;

/// The id of a line, and its fields with a tab before each.
pub fn split_id(line: &[u8]) -> Option<(u64, &[u8])> {
    let (id, rest) = line.split_at(line.iter().position(|byte| !byte.is_ascii_digit())?);
    Some((std::str::from_utf8(id).ok()?.parse().ok()?, rest.strip_suffix(b"\n")?))
}

enum Field {
    At(usize),
    /// That of a column which was added later.
    Fixed(String),
}

fn fields(load: &Load, stored: &Load) -> Vec<Field> {
    let escaped =
        |text: &String| text.replace('\\', "\\\\").replace('\t', "\\t").replace('\n', "\\n").replace('\r', "\\r");
    let place = |position| stored.columns.iter().position(|old| old.position == position);
    load.columns
        .iter()
        .map(|column| {
            place(column.position)
                .map_or_else(|| Field::Fixed(column.missing.as_ref().map_or("\\N".to_owned(), escaped)), Field::At)
        })
        .collect()
}

/// Gives a function that appends the next lines for COPY, and says whether there are more.
pub fn reader<'a>(files: &'a [Reader], load: &'a Load) -> Result<impl FnMut(&mut Vec<u8>) -> Result<bool> + 'a> {
    let last = files.last().expect("a chain has a file");
    let mut wanted: RoaringTreemap = last.ids(load.file)?;
    let having = files.iter().rev().map_while(|file| Some((file, file.load(load.file)?)));
    let mut batches =
        having.flat_map(move |(file, stored)| file.batches(load.file).map(move |batch| (file, stored, batch)));
    Ok(move |out: &mut Vec<u8>| {
        if wanted.is_empty() {
            return Ok(false);
        }
        let (file, stored, batch) = batches.next().ok_or_else(|| last.damage("no file has some of its rows"))?;
        let (batch, fields) = (batch?, fields(load, stored));
        for line in batch.split_inclusive(|&byte| byte == b'\n') {
            let (id, rest) = split_id(line).ok_or_else(|| file.damage("a row has no id"))?;
            if !wanted.remove(id) {
                continue;
            }
            let values: Vec<&[u8]> = rest.split(|&byte| byte == b'\t').skip(1).collect();
            for (index, field) in fields.iter().enumerate() {
                out.extend((index > 0).then_some(b'\t'));
                out.extend_from_slice(match field {
                    Field::At(place) => values.get(*place).ok_or_else(|| file.damage("a row lacks a field"))?,
                    Field::Fixed(text) => text.as_bytes(),
                });
            }
            out.push(b'\n');
        }
        Ok(true)
    })
}
