//! The definitions that the SQL scripts make: each survives printing, and together they have every
//! variant of every stored type.

use std::path::Path;
use std::sync::Arc;

use sqllogictest::{DefaultColumnType, Record, StatementExpect};

use super::{Style, compare, on_large_stack, run, start};
use crate::catalog::{Object, unstored_variants};

use crate::session::BlockState;

/// For each script under `path`, the statements that succeed, apart from those that only load rows.
fn scripts(path: &Path) -> Vec<Vec<String>> {
    if let Ok(entries) = std::fs::read_dir(path) {
        return entries.flat_map(|entry| scripts(&entry.unwrap().path())).collect();
    }
    let mut statements = Vec::new();
    for record in sqllogictest::parse_file::<DefaultColumnType>(path).unwrap() {
        if let Record::Statement { sql, expected: StatementExpect::Ok, .. } = record
            && (defines(&sql) || !sql.starts_with("INSERT"))
        {
            statements.push(sql);
        }
    }
    if statements.iter().any(|sql| defines(sql)) { vec![statements] } else { Vec::new() }
}

fn defines(sql: &str) -> bool {
    sql.contains("CREATE") || sql.contains("ALTER")
}

#[test]
fn the_definitions_of_the_sql_scripts() {
    on_large_stack(|| {
        let mut count = 0;
        let mut faults = Vec::new();
        for statements in scripts(Path::new("tests/slt")) {
            let mut session = start();
            for text in statements {
                let before = Arc::clone(&session.cx.catalog);
                if run(&mut session, &text).is_err()
                    || session.state() != BlockState::Default
                    || !defines(&text)
                {
                    continue;
                }
                let is_changed = |object: &Object| {
                    format!("{:?}", before.object(object.oid())) != format!("{:?}", Some(object))
                };
                run(&mut session, "BEGIN").unwrap();
                match compare(&mut session, Style::Plain, is_changed) {
                    Ok(compared) => count += compared,
                    Err(fault) => faults.push(fault),
                }
                run(&mut session, "ROLLBACK").unwrap();
            }
        }
        assert!(faults.is_empty(), "{}", faults.join("\n\n"));
        assert!(count > 50, "{count}");
    });
}

#[test]
fn the_sql_scripts_store_every_variant() {
    on_large_stack(|| {
        for statements in scripts(Path::new("tests/slt")) {
            let mut session = start();
            for text in statements {
                // One may fail for want of the rows that were left out.
                _ = run(&mut session, &text);
            }
        }
        let unseen = unstored_variants();
        assert!(unseen.is_empty(), "No script of tests/slt stores {}", unseen.join(" "));
    });
}
