//! The rules of style that `rustfmt` and `clippy` do not check.

use std::path::Path;

use crate::layering::rust_files;

const MAX_COLUMNS: usize = 100;

/// `rustfmt` leaves macros, comments and strings alone, and skips any expression with a long line.
#[test]
fn no_line_is_too_long() {
    let mut long_lines = Vec::new();
    for file in ["src", "tests"].into_iter().flat_map(|folder| rust_files(Path::new(folder))) {
        for (line, number) in std::fs::read_to_string(&file).unwrap().lines().zip(1..) {
            if line.chars().count() > MAX_COLUMNS {
                long_lines.push(format!("{}:{number}", file.display()));
            }
        }
    }
    assert!(long_lines.is_empty(), "{long_lines:#?}");
}

/// A file says its job. A folder also explains its design, which takes more than one paragraph.
#[test]
fn each_file_has_a_header() {
    let mut lacking = Vec::new();
    for file in rust_files(Path::new("src")) {
        let source = std::fs::read_to_string(&file).unwrap();
        let header: Vec<&str> = source.lines().take_while(|line| line.starts_with("//!")).collect();
        if header.is_empty() || (file.ends_with("mod.rs") && !header.contains(&"//!")) {
            lacking.push(file);
        }
    }
    assert!(lacking.is_empty(), "{lacking:#?}");
}
