//! Reads the scripts, and compares a record with an answer. `compat-tests/slt.py` describes the
//! format, and writes rows the same way.

use std::path::{Path, PathBuf};

use sqllogictest::{DefaultColumnType, ExpectedError, QueryExpect, StatementExpect};

use crate::client::{Answer, Client, Row, SqlError};

const FOLDER: &str = "tests/slt";

pub struct Script {
    /// Its path in [`FOLDER`], without the extension.
    pub name: String,
    pub records: Vec<Record>,
}

pub struct Record {
    /// The file and the line.
    pub place: String,
    pub sql: String,
    pub expected: Expected,
}

#[derive(PartialEq)]
pub enum Expected {
    Success,
    Count(u64),
    Error { sqlstate: String },
    Rows { width: usize, lines: Vec<String> },
}

pub fn read_all() -> Vec<Script> {
    let mut paths = Vec::new();
    find_scripts(Path::new(FOLDER), &mut paths);
    assert!(!paths.is_empty(), "{FOLDER} has no scripts");
    paths.sort();
    paths.iter().map(|path| read(path)).collect()
}

fn find_scripts(folder: &Path, found: &mut Vec<PathBuf>) {
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            find_scripts(&path, found);
        } else if path.extension().is_some_and(|extension| extension == "slt") {
            found.push(path);
        }
    }
}

fn read(path: &Path) -> Script {
    let parsed = sqllogictest::parse_file(path).unwrap_or_else(|error| panic!("{error}"));
    Script {
        name: path.strip_prefix(FOLDER).unwrap().with_extension("").display().to_string(),
        records: parsed.into_iter().filter_map(convert).collect(),
    }
}

/// Refuses the parts of the sqllogictest format that `scripts/record` does not write.
fn convert(record: sqllogictest::Record<DefaultColumnType>) -> Option<Record> {
    use sqllogictest::Record::{Comment, Condition, Newline, Query, Statement};

    let (location, sql, expected) = match record {
        Statement { loc, sql, expected, .. } => match expected {
            StatementExpect::Ok => (loc, sql, Expected::Success),
            StatementExpect::Count(count) => (loc, sql, Expected::Count(count)),
            StatementExpect::Error(ExpectedError::Inline(code)) => {
                (loc, sql, Expected::Error { sqlstate: code.to_string() })
            }
            StatementExpect::Error(_) => panic!("{loc}: no SQLSTATE; run scripts/record"),
        },
        Query { loc, sql, expected: QueryExpect::Results { types, results, .. }, .. } => {
            (loc, sql, Expected::Rows { width: types.len(), lines: results })
        }
        // The only condition is `onlyif hyrax`.
        Comment(_) | Newline | Condition(_) => return None,
        other => panic!("this kind of record is not supported: {other}"),
    };
    Some(Record { place: location.to_string(), sql, expected })
}

impl Record {
    pub fn is_query(&self) -> bool {
        matches!(self.expected, Expected::Rows { .. })
    }

    pub fn is_error(&self) -> bool {
        matches!(self.expected, Expected::Error { .. })
    }

    /// Runs the record. If the answer is not the expected one, returns a report.
    pub fn check(&self, client: &mut Client) -> Result<(), String> {
        let copy = self.sql.strip_suffix("\\.").filter(|text| text.ends_with('\n'));
        let (sql, input) = copy.and_then(|text| text.split_once('\n')).unwrap_or((&self.sql, ""));
        let reply = client.query_with_input(sql, input);

        let actual = self.expectation_met_by(&reply);
        if actual == self.expected {
            return Ok(());
        }
        let message = reply.err().map(|error| format!(" ({})", error.message)).unwrap_or_default();
        Err(format!(
            "{}\n{}\n\nexpected: {}\nactual:   {actual}{message}",
            self.place, self.sql, self.expected
        ))
    }

    fn expectation_met_by(&self, reply: &Result<Answer, SqlError>) -> Expected {
        match (reply, &self.expected) {
            (Err(error), _) => Expected::Error { sqlstate: error.sqlstate.clone() },
            (Ok(answer), Expected::Rows { .. }) => Expected::Rows {
                width: answer.width,
                lines: answer.rows.iter().map(row_text).collect(),
            },
            (Ok(answer), Expected::Count(_)) => {
                let count = answer.tag.rsplit(' ').next().and_then(|word| word.parse().ok());
                count.map_or(Expected::Success, Expected::Count)
            }
            (Ok(_), _) => Expected::Success,
        }
    }
}

impl std::fmt::Display for Expected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Success => write!(f, "statement ok"),
            Self::Count(count) => write!(f, "statement count {count}"),
            Self::Error { sqlstate } => write!(f, "statement error {sqlstate}"),
            Self::Rows { width, lines } => {
                write!(f, "query {}", "T".repeat(*width))?;
                lines.iter().try_for_each(|line| write!(f, "\n          {line}"))
            }
        }
    }
}

pub fn row_text(row: &Row) -> String {
    if row.is_empty() {
        return "(no columns)".to_owned();
    }
    let values: Vec<_> = row
        .iter()
        .map(|value| match value.as_deref() {
            None => "NULL".to_owned(),
            Some("") => "(empty)".to_owned(),
            Some(text) => text.replace('\n', "\\n").replace('\r', "\\r").replace('\t', "\\t"),
        })
        .collect();
    let line = values.join(" ");
    match line.strip_suffix(' ') {
        Some(start) => format!("{start}\\x20"),
        None => line,
    }
}
