//! What a restore has to know of the faults in release 1's dumps.
//!
//! The server prints the statements, so a dump of any format has release 1's if it was taken of
//! such a server.

use crate::commands::dump::script::{Action, Step};
use crate::error::{Result, bail};
use crate::sql::parse;

pub const CHAIN_WARNING: &str = "Release 1 took these increments. If the database was being \
                                 written to meanwhile, they may have left out commits, so rows \
                                 may be missing or out of date. They hold no digests by which to \
                                 tell.";

/// Refuses a step that has more statements in it than it should. Release 1 printed some of its
/// users' text unquoted, which can add some.
pub fn check_statement(text: &str) -> Result<()> {
    // A role or a search path is set before the statement, and reset after it.
    let expected = if text.starts_with("SET LOCAL ") { 3 } else { 1 };
    if parse(text).map_err(|error| error.unplaced())?.len() != expected {
        bail!(
            SYNTAX_ERROR,
            "its definition holds unquoted text that would run as another statement"
        );
    }
    Ok(())
}

/// Where the `WITH (...)` that ends a CREATE TABLE begins, if it has one.
fn storage_parameters(create: &str) -> Option<usize> {
    let mut depth = 0;
    let mut quote = None;
    for (place, character) in create.char_indices() {
        match (quote, character) {
            (Some(open), _) if open == character => quote = None,
            (None, '"' | '\'') => quote = Some(character),
            (None, '(') => depth += 1,
            (None, ')') => depth -= 1,
            (None, ' ') if depth == 0 && create[place..].starts_with(" WITH (") => {
                return Some(place);
            }
            _ => {}
        }
    }
    None
}

/// Takes the storage parameters off each table whose statement they spoil, so that its rows are not
/// lost. Returns a warning for each.
pub fn repair(steps: &mut [Step]) -> Vec<String> {
    let mut warnings = Vec::new();
    for step in steps.iter_mut().filter(|step| step.key.starts_with("TABLE ")) {
        if let Action::Define { create, .. } = &mut step.action
            && let Some(start) = storage_parameters(create)
            && check_statement(create).is_err()
        {
            create.truncate(start);
            warnings.push(format!(
                "{} has lost its storage parameters, which release 1 wrote unquoted.",
                step.key
            ));
        }
    }
    warnings
}
