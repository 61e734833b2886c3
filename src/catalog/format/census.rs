//! Notes which variants of the stored enums a thread has encoded, for the test that the SQL scripts
//! store them all.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;

thread_local! {
    /// For each enum that was met, the variants that were not.
    static UNSEEN: RefCell<BTreeMap<&'static str, Vec<&'static str>>> = RefCell::default();
}

/// `frozen!` calls this with all of an enum's variants, before it calls [`saw`] with one.
pub fn declare(name: &'static str, variants: &[&'static str]) {
    UNSEEN.with_borrow_mut(|unseen| _ = unseen.entry(name).or_insert_with(|| variants.to_vec()));
}

pub fn saw(name: &'static str, variant: &str) {
    UNSEEN
        .with_borrow_mut(|unseen| unseen.get_mut(name).unwrap().retain(|other| *other != variant));
}

/// The variants that this thread has not encoded, as `Op::Case`, or `Op::*` for a whole enum.
pub fn unstored_variants() -> Vec<String> {
    let names = written_enums();
    UNSEEN.with_borrow(|unseen| {
        assert!(unseen.keys().all(|met| names.iter().any(|name| name == met)), "a file is missed");
        let mut found = Vec::new();
        for name in &names {
            let variants = unseen.get(name.as_str()).map_or(&["*"][..], Vec::as_slice);
            found.extend(variants.iter().map(|variant| format!("{name}::{variant}")));
        }
        found
    })
}

/// The enums of the version that is written. They are read from the source, since one that is
/// never encoded never declares itself.
fn written_enums() -> Vec<String> {
    let folder = PathBuf::from(file!()).with_file_name(format!("v{}", super::VERSION));
    let mut files = vec![folder.with_file_name("v1/parts.rs")];
    files.extend(std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));

    let mut names = Vec::new();
    for file in files {
        for line in std::fs::read_to_string(file).unwrap().lines() {
            if let Some(rest) = line.trim_start().strip_prefix("enum ") {
                names.push(rest.split(':').next().unwrap().to_owned());
            }
        }
    }
    names
}
