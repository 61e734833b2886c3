//! The search path under which each step of a restore runs.
//!
//! A dump qualifies every name but those of built-ins. So its statements mean what they should under the empty path,
//! while under `public` a user's function could take the place of a built-in one. But loading rows and building indexes
//! runs users' functions, whose bodies seldom qualify names, and those get `public`.

use foldhash::HashSet;

use crate::exec::script::{Action, Step};

pub struct SearchPaths {
    /// Those of the routines in `public`, quoted as in statements.
    names: HashSet<String>,
}

impl SearchPaths {
    pub fn new<'a>(steps: impl Iterator<Item = &'a Step>) -> Self {
        let name_of = |step: &Step| {
            let signature = step.key.strip_prefix("FUNCTION public.").or(step.key.strip_prefix("AGGREGATE public."))?;
            Some(signature.split_once('(')?.0.to_owned())
        };
        Self { names: steps.filter_map(name_of).collect() }
    }

    pub fn of(&self, step: &Step) -> &'static str {
        let reads_rows = step.key.starts_with("INDEX ") || step.key.starts_with("CONSTRAINT ");
        match &step.action {
            Action::Load(_) | Action::Refresh(_) => "public",
            Action::Define { create, .. } if reads_rows && !self.could_capture_a_call(create) => "public",
            Action::Define { .. } | Action::Position { .. } => "''",
        }
    }

    /// Whether the statement calls, with no schema, a name that a routine in `public` has too.
    fn could_capture_a_call(&self, statement: &str) -> bool {
        let ends_name = |character: char| !character.is_alphanumeric() && !matches!(character, '_' | '.' | '"');
        statement.split('(').filter_map(|before| before.rsplit(ends_name).next()).any(|name| self.names.contains(name))
    }
}
