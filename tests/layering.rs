//! A module imports only from its own layer and those below, and no modules form a cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// From the ground up.
const LAYERS: &[&[&str]] = &[
    &["error", "runtime", "types", "sql", "settings"],
    &["storage", "wal"],
    &["mvcc"],
    &["txn"],
    &["catalog"],
    &["functions"],
    &["plan"],
    &["instance"],
    &["executor"],
    &["modify"],
    &["system_views"],
    &["commands"],
    &["plpgsql"],
    &["session", "auth"],
    &["pgwire_handler", "client", "dump", "http"],
    &["follow"],
    &["server", "cli", "main", "lib"],
];

fn layer_of(module: &str) -> usize {
    let layer = LAYERS.iter().position(|layer| layer.contains(&module));
    layer.unwrap_or_else(|| panic!("module {module:?} has no layer"))
}

pub fn rust_files(path: &Path) -> Vec<PathBuf> {
    if path.is_dir() {
        path.read_dir().unwrap().flat_map(|entry| rust_files(&entry.unwrap().path())).collect()
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        vec![path.to_owned()]
    } else {
        Vec::new()
    }
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The top-level modules that the source names, as `crate::a` or in `crate::{a, b::{c, d}}`.
fn named_modules(source: &str) -> BTreeSet<&str> {
    let mut modules = BTreeSet::new();
    for path in source.split("crate::").skip(1) {
        if !path.starts_with('{') {
            modules.insert(first_word(path));
            continue;
        }
        let mut depth = 0;
        for (at, character) in path.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => modules.insert(first_word(&path[at + 1..])),
                _ => continue,
            };
        }
    }
    modules.remove("");
    modules
}

/// For each module, the others that it imports, each with one file that does so.
type Imports = BTreeMap<String, BTreeMap<String, PathBuf>>;

fn imports() -> Imports {
    let mut imports = Imports::new();
    for file in rust_files(Path::new("src")) {
        let module = Path::new(file.iter().nth(1).unwrap()).file_stem().unwrap().to_str().unwrap();
        let imported = imports.entry(module.to_owned()).or_default();
        for other in named_modules(&std::fs::read_to_string(&file).unwrap()) {
            if other != module {
                imported.insert(other.to_owned(), file.clone());
            }
        }
    }
    imports
}

/// Takes out the modules that import none of those that are left, again and again. What remains is
/// on a cycle, or imports a module that is.
fn modules_on_cycles(mut imports: Imports) -> Imports {
    loop {
        let left: BTreeSet<String> = imports.keys().cloned().collect();
        imports.retain(|_, imported| {
            imported.retain(|other, _| left.contains(other));
            !imported.is_empty()
        });
        if imports.len() == left.len() {
            return imports;
        }
    }
}

#[test]
fn every_form_of_import_is_seen() {
    let source = "use crate::a::b;\nuse crate::{c, d::{e, f},\n g,};\nfn h() { crate::i::j() }";
    assert_eq!(named_modules(source), ["a", "c", "d", "g", "i"].into());
}

#[test]
fn imports_run_downwards() {
    let imports = imports();
    assert!(imports["session"].contains_key("executor"));
    for (module, imported) in &imports {
        for (other, file) in imported {
            assert!(layer_of(other) <= layer_of(module), "{} imports {other}", file.display());
        }
    }
}

#[test]
fn no_modules_form_a_cycle() {
    assert_eq!(modules_on_cycles(imports()), Imports::new());
}

#[test]
fn a_cycle_within_a_layer_is_found() {
    let mut imports = imports();
    imports.get_mut("types").unwrap().insert("settings".to_owned(), PathBuf::new());
    let found = modules_on_cycles(imports);
    assert!(found["types"].contains_key("settings") && found["settings"].contains_key("types"));
}

/// A method that a higher module adds could be called from below with no import to show it.
#[test]
fn only_its_own_folder_gives_context_methods() {
    for file in rust_files(Path::new("src")) {
        let has_methods = std::fs::read_to_string(&file).unwrap().contains("impl Context {");
        assert!(!has_methods || file.starts_with("src/executor/context"), "{}", file.display());
    }
}
