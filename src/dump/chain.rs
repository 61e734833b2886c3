//! A full dump and its increments, each of which names the one before it.

use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::file::{self, Damage, Reader};
use crate::error::{Result, bail, error};

/// Opens the files, oldest first, and checks that each follows the one before.
pub fn open(paths: &[PathBuf], on_damage: Damage) -> Result<Vec<Reader>> {
    let mut files: Vec<Reader> = Vec::new();
    for path in paths {
        let file = Reader::open(path, on_damage)?;
        match (&file.header.follows, files.last()) {
            (None, Some(_)) => {
                bail!(
                    INVALID_PARAMETER_VALUE,
                    "\"{}\" is a full dump, and can only come first",
                    file.name()
                )
            }
            (Some(id), before) if before.is_none_or(|before| before.header.id != *id) => {
                bail!(
                    INVALID_PARAMETER_VALUE,
                    "\"{}\" is an increment to the dump {id}, which must come right before it",
                    file.name()
                )
            }
            _ => files.push(file),
        }
    }
    Ok(files)
}

/// Finds the files of the chain that ends in `last`, oldest first. It looks in the folders of the
/// `known` paths.
pub fn ending_in(last: &Path, known: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut folders: Vec<&Path> = known.iter().map(|path| file::folder_of(path)).collect();
    folders.sort();
    folders.dedup();
    let entries =
        folders.into_iter().filter_map(|folder| folder.read_dir().ok()).flatten().flatten();
    // The path of each dump that is found, and the id of the dump that it follows.
    let mut by_id = HashMap::default();
    for path in entries.map(|entry| entry.path()).filter(|path| path.is_file()) {
        if let Ok(header) = file::read_header(&path) {
            by_id.insert(header.id, (path, header.follows));
        }
    }

    let mut paths = vec![last.to_owned()];
    let mut follows = file::read_header(last)?.follows;
    while let Some(id) = follows {
        let Some((path, earlier)) = by_id.remove(&id) else {
            let error = error!(UNDEFINED_FILE, "the earlier dump {id} was not found");
            return Err(error
                .hint("Put all files of the chain in the folder of the one that --since names."));
        };
        paths.push(path);
        follows = earlier;
    }
    paths.reverse();
    Ok(paths)
}
