//! The one error type, and the SQLSTATE codes that classify it.
//!
//! An [`Error`] has the fields of the protocol's ErrorResponse, so it reaches the client as it was
//! made. A notice is the same report with a lower [`Severity`]. Code that handles an error, as a
//! PL/pgSQL handler does, tells its kind by the [`SqlState`].
//!
//! The place that finds a fault gives the code and the message. Callers add what only they know:
//!
//! ```text
//! bail!(DIVISION_BY_ZERO, "division by zero");            // where it is found
//! result.map_err(|error| error.at(expr.offset))           // where in the query it is
//! result.map_err(|error| error.context("COPY t, line 3")) // what was running
//! ```
//!
//! Messages follow PostgreSQL's style: lower case with no full stop, and whole sentences in the
//! detail and the hint. `sqlstate` has the table of codes.

mod sqlstate;

use std::fmt::{self, Display};
use std::ops::{Deref, DerefMut};

pub use sqlstate::SqlState;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// How grave a report is, the least first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Debug,
    Log,
    Info,
    Notice,
    Warning,
    Error,
    /// Ends the connection.
    Fatal,
}

impl Severity {
    pub fn name(self) -> &'static str {
        match self {
            Self::Debug => "DEBUG",
            Self::Log => "LOG",
            Self::Info => "INFO",
            Self::Notice => "NOTICE",
            Self::Warning => "WARNING",
            Self::Error => "ERROR",
            Self::Fatal => "FATAL",
        }
    }
}

/// The fields of an error or a notice.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Report {
    pub severity: Severity,
    pub code: SqlState,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    /// Where in the query text the fault is. Front ends convert it to a count of characters.
    pub offset_bytes: Option<u32>,
    /// What was running, innermost first, one line each.
    pub context: Option<String>,
    pub schema: Option<String>,
    pub table: Option<String>,
    pub column: Option<String>,
    pub constraint: Option<String>,
    pub data_type: Option<String>,
}

/// A [`Report`] in a box, which keeps every `Result` small.
#[derive(Debug, Clone, PartialEq)]
pub struct Error(Box<Report>);

impl Error {
    #[cold]
    pub fn new(code: SqlState, message: impl Into<String>) -> Self {
        Self(Box::new(Report {
            severity: Severity::Error,
            code,
            message: message.into(),
            detail: None,
            hint: None,
            offset_bytes: None,
            context: None,
            schema: None,
            table: None,
            column: None,
            constraint: None,
            data_type: None,
        }))
    }

    /// Refuses a feature of PostgreSQL that Hyrax lacks.
    pub fn unsupported(feature: impl Display) -> Self {
        Self::new(SqlState::FEATURE_NOT_SUPPORTED, format!("{feature} is not supported"))
    }

    /// Reports a broken invariant: a fault of Hyrax, not of the client.
    pub fn internal(what: impl Display) -> Self {
        Self::new(SqlState::INTERNAL_ERROR, what.to_string())
    }

    pub fn notice(message: impl Into<String>) -> Self {
        Self::new(SqlState::SUCCESSFUL_COMPLETION, message).severity(Severity::Notice)
    }

    pub fn severity(mut self, severity: Severity) -> Self {
        self.0.severity = severity;
        self
    }

    pub fn detail(mut self, detail: impl Into<String>) -> Self {
        self.0.detail = Some(detail.into());
        self
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = Some(hint.into());
        self
    }

    /// Points at a place in the query text, unless a more exact place is already known.
    pub fn at(mut self, offset_bytes: u32) -> Self {
        self.0.offset_bytes.get_or_insert(offset_bytes);
        self
    }

    /// The place of the fault in characters, from 1.
    pub fn position_in(&self, query: &str) -> Option<usize> {
        Some(query.get(..self.offset_bytes? as usize)?.chars().count() + 1)
    }

    /// Forgets the place, for an error in a text that the client did not send.
    pub fn unplaced(mut self) -> Self {
        self.0.offset_bytes = None;
        self
    }

    /// The message, and a line for each other thing that a person should read.
    pub fn in_full(&self) -> String {
        let mut full = self.message.clone();
        let parts = [("DETAIL", &self.detail), ("HINT", &self.hint), ("CONTEXT", &self.context)];
        for (label, text) in parts {
            if let Some(text) = text {
                full += &format!("\n{label}:  {text}");
            }
        }
        full
    }

    /// Puts what was being done before the message.
    pub fn during(mut self, what: impl Display) -> Self {
        self.0.message.insert_str(0, &format!("{what}: "));
        self
    }

    /// Adds an outer line of context.
    pub fn context(mut self, line: impl Display) -> Self {
        self.0.context = Some(match self.0.context.take() {
            Some(inner) => format!("{inner}\n{line}"),
            None => line.to_string(),
        });
        self
    }

    /// Names the table at fault, in the fields that drivers read.
    pub fn table(mut self, schema: &str, table: &str) -> Self {
        self.0.schema = Some(schema.to_owned());
        self.0.table = Some(table.to_owned());
        self
    }

    pub fn column(mut self, column: &str) -> Self {
        self.0.column = Some(column.to_owned());
        self
    }

    pub fn constraint(mut self, constraint: &str) -> Self {
        self.0.constraint = Some(constraint.to_owned());
        self
    }
}

impl Deref for Error {
    type Target = Report;

    fn deref(&self) -> &Report {
        &self.0
    }
}

impl DerefMut for Error {
    fn deref_mut(&mut self) -> &mut Report {
        &mut self.0
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

/// Builds an [`Error`]: `error!(UNDEFINED_TABLE, "relation \"{name}\" does not exist")`.
macro_rules! error {
    ($code:ident, $($message:tt)+) => {
        $crate::error::Error::new($crate::error::SqlState::$code, format!($($message)+))
    };
}

/// Returns an [`error!`] from the current function.
macro_rules! bail {
    ($($arguments:tt)+) => {
        return Err($crate::error::error!($($arguments)+))
    };
}

pub(crate) use bail;
pub(crate) use error;

/// Checks that bytes are text, which is UTF-8 without zero bytes. Everything that turns a client's
/// bytes into text passes through here.
pub fn checked_text(bytes: &[u8]) -> Result<&str> {
    let bad = match simdutf8::compat::from_utf8(bytes) {
        Ok(text) if memchr::memchr(0, bytes).is_none() => return Ok(text),
        Ok(_) => &[0][..],
        Err(fault) => {
            let rest = &bytes[fault.valid_up_to()..];
            // The first byte of a sequence tells its length.
            let length = match rest[0].leading_ones() as usize {
                claimed @ 2..=4 => claimed.min(rest.len()),
                _ => 1,
            };
            &rest[..length]
        }
    };
    let shown: Vec<String> = bad.iter().map(|byte| format!("0x{byte:02x}")).collect();
    bail!(
        CHARACTER_NOT_IN_REPERTOIRE,
        "invalid byte sequence for encoding \"UTF8\": {}",
        shown.join(" ")
    )
}

impl From<std::io::Error> for Error {
    fn from(cause: std::io::Error) -> Self {
        let code = match cause.kind() {
            std::io::ErrorKind::StorageFull
            | std::io::ErrorKind::QuotaExceeded
            | std::io::ErrorKind::FileTooLarge => SqlState::DISK_FULL,
            std::io::ErrorKind::NotFound => SqlState::UNDEFINED_FILE,
            std::io::ErrorKind::PermissionDenied => SqlState::INSUFFICIENT_PRIVILEGE,
            _ => SqlState::IO_ERROR,
        };
        Self::new(code, cause.to_string())
    }
}
