//! IF EXISTS and IF NOT EXISTS, which turn an error into a notice.

use crate::error::{Error, Result, Severity, SqlState};
use crate::executor::Context;

/// Turns the error that IF EXISTS or IF NOT EXISTS forestalls into a notice.
pub fn note_skipped(cx: &mut Context, mut error: Error) {
    error.message += ", skipping";
    cx.report(error.unplaced().severity(Severity::Notice));
}

/// Fails with the error, or only notes it if the statement has the clause that excuses it.
pub fn skip_or_fail(cx: &mut Context, is_excused: bool, error: Error) -> Result<()> {
    if !is_excused {
        return Err(error);
    }
    note_skipped(cx, error);
    Ok(())
}

/// Runs `find`. Gives `None`, with a notice, if the object is missing and `if_exists` excuses that.
pub fn unless_missing<T>(
    cx: &mut Context,
    if_exists: bool,
    find: impl FnOnce(&mut Context) -> Result<T>,
) -> Result<Option<T>> {
    const MISSING: [SqlState; 5] = [
        SqlState::UNDEFINED_TABLE,
        SqlState::UNDEFINED_OBJECT,
        SqlState::UNDEFINED_COLUMN,
        SqlState::UNDEFINED_FUNCTION,
        SqlState::INVALID_SCHEMA_NAME,
    ];
    match find(cx) {
        Err(error) if if_exists && MISSING.contains(&error.code) => {
            note_skipped(cx, error);
            Ok(None)
        }
        found => found.map(Some),
    }
}
