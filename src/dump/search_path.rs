//! The search path under which each step of a restore runs.
//!
//! A dump qualifies every name but those of built-ins. So its statements mean what they should
//! under the empty path, while under any other a user's function could take the place of a built-in
//! one. But loading rows and building indexes runs users' functions, whose bodies seldom qualify
//! names. Those get `public`, and then the schema of the table.

use foldhash::HashSet;

use crate::commands::dump::script::{Action, Step};

/// Chooses the search path of each step, knowing which routines there will be.
pub struct SearchPaths {
    /// The schema and the name of each routine, quoted as in statements.
    routines: HashSet<(String, String)>,
}

/// Splits a name such as `s.t` or `"a.b".f(integer)` at the first of `end` that is outside quotes.
fn split_name(text: &str, end: char) -> Option<(&str, &str)> {
    let mut is_quoted = false;
    for (offset, character) in text.char_indices() {
        if character == '"' {
            is_quoted = !is_quoted;
        } else if character == end && !is_quoted {
            return Some((&text[..offset], &text[offset + 1..]));
        }
    }
    None
}

/// The schema in a designation such as `MATERIALIZED VIEW s.m`, and what follows it.
fn split_schema(designation: &str) -> Option<(&str, &str)> {
    let is_in_keyword = |character: char| character.is_ascii_uppercase() || character == ' ';
    split_name(designation.trim_start_matches(is_in_keyword), '.')
}

impl SearchPaths {
    pub fn new<'a>(steps: impl Iterator<Item = &'a Step>) -> Self {
        let name_of = |step: &Step| {
            let (schema, signature) = split_schema(&step.key)?;
            Some((schema.to_owned(), split_name(signature, '(')?.0.to_owned()))
        };
        let routines = steps
            .filter(|step| step.key.starts_with("FUNCTION ") || step.key.starts_with("AGGREGATE "));
        Self { routines: routines.filter_map(name_of).collect() }
    }

    /// The value that `search_path` is to have while a step runs.
    pub fn of(&self, step: &Step) -> String {
        let mut schemas = vec!["public"];
        schemas.extend(split_schema(&step.whole).map(|(schema, _)| schema));
        match &step.action {
            Action::Load(_) | Action::Refresh(_) => {}
            Action::Define { create, .. }
                if step.key.starts_with("INDEX ") || step.key.starts_with("CONSTRAINT ") =>
            {
                schemas.retain(|schema| !self.could_capture_a_call(schema, create));
            }
            Action::Define { .. } | Action::Position { .. } => schemas.clear(),
        }
        if schemas.is_empty() { "''".to_owned() } else { schemas.join(", ") }
    }

    /// Whether the statement calls, with no schema, a name that a routine in `schema` has too.
    fn could_capture_a_call(&self, schema: &str, statement: &str) -> bool {
        let ends_name =
            |character: char| !character.is_alphanumeric() && !matches!(character, '_' | '.' | '"');
        let mut called = statement.split('(').filter_map(|before| before.rsplit(ends_name).next());
        called.any(|name| self.routines.contains(&(schema.to_owned(), name.to_owned())))
    }
}
