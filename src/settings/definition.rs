//! What is known of a setting before it has a value, and the builders that the table is written in.

/// Who may change a setting. Each may change those before it too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Session,
    /// Only the server's flags and its configuration file.
    Server,
    /// Only Hyrax itself.
    Fixed,
}

/// The values that a setting takes.
#[derive(Debug, Clone, Copy)]
pub enum Kind {
    Bool,
    Integer {
        least: i64,
        most: i64,
    },
    /// This and the next two are amounts, named by the unit that a bare number has.
    Seconds,
    Milliseconds,
    Kilobytes,
    Real,
    Choice(&'static [&'static str]),
    /// Other values are PostgreSQL's but not Hyrax's.
    OnlyDefault,
    Text,
}

#[derive(Debug)]
pub struct Definition {
    pub name: &'static str,
    pub default: &'static str,
    pub kind: Kind,
    pub scope: Scope,
    /// Whether clients are told of each change.
    pub is_reported: bool,
    /// Whether only a superuser may set it.
    pub is_privileged: bool,
    /// Whether only a superuser may see it.
    pub is_hidden: bool,
    pub description: &'static str,
}

/// A setting that any session may change.
pub(super) const fn setting(
    name: &'static str,
    default: &'static str,
    kind: Kind,
    description: &'static str,
) -> Definition {
    Definition {
        name,
        default,
        kind,
        scope: Scope::Session,
        is_reported: false,
        is_privileged: false,
        is_hidden: false,
        description,
    }
}

/// A setting that can only be shown.
pub(super) const fn fixed(
    name: &'static str,
    default: &'static str,
    description: &'static str,
) -> Definition {
    Definition { scope: Scope::Fixed, ..setting(name, default, Kind::Text, description) }
}

const HINT: &str = "A tuning hint for PostgreSQL, which has no effect here.";

/// A setting of PostgreSQL that is accepted and has no effect.
pub(super) const fn hint(name: &'static str, default: &'static str, kind: Kind) -> Definition {
    setting(name, default, kind, HINT)
}

impl Definition {
    pub(super) const fn reported(self) -> Self {
        Self { is_reported: true, ..self }
    }

    pub(super) const fn privileged(self) -> Self {
        Self { is_privileged: true, ..self }
    }

    pub(super) const fn hidden(self) -> Self {
        Self { is_hidden: true, ..self }
    }

    pub fn is_hint(&self) -> bool {
        self.description == HINT
    }

    /// Makes it one that cannot change while the server runs.
    pub(super) const fn at_start(self) -> Self {
        Self { scope: Scope::Server, ..self }
    }
}
