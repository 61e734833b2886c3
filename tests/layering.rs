//! A module imports only from its own layer and those below.

use std::path::{Path, PathBuf};

/// From the ground up.
const LAYERS: &[&[&str]] = &[
    &["error", "sql", "types", "settings"],
    &["storage", "wal"],
    &["mvcc"],
    &["txn"],
    &["catalog", "functions"],
    &["plan"],
    &["exec"],
    &["session", "auth"],
    &["pgwire_handler", "client", "dump", "follow", "http"],
    &["server", "cli", "main", "lib"],
];

fn layer_of(module: &str) -> usize {
    LAYERS
        .iter()
        .position(|layer| layer.contains(&module))
        .unwrap_or_else(|| panic!("module {module:?} has no layer"))
}

fn files(path: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(path).map_or_else(
        |_| vec![path.to_owned()],
        |entries| entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
    )
}

#[test]
fn imports_run_downwards() {
    let mut import_count = 0;
    for file in files(Path::new("src")) {
        let own = Path::new(file.iter().nth(1).unwrap()).file_stem().unwrap().to_str().unwrap();
        for path in std::fs::read_to_string(&file).unwrap().split("crate::").skip(1) {
            let imported = path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
            assert!(layer_of(imported) <= layer_of(own), "{} imports {imported}", file.display());
            import_count += 1;
        }
    }
    assert!(import_count > 100);
}
