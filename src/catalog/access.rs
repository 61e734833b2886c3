//! Privileges: who owns an object, what has been granted on it, and the checks.
//!
//! A kind of object is named here by the letter that `acldefault` takes, such as `r` for a table.

use std::borrow::Cow;
use std::sync::Arc;

use super::{
    Catalog, Definition, EVERYONE, Name, Object, READ_ALL_DATA, Relation, RelationKind, SUPERUSER,
    SUPERUSER_NAME, WRITE_ALL_DATA,
};
use crate::error::{Error, Result, bail, error};
use crate::types::Oid;

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Privileges: u16 {
        const INSERT = 1;
        const SELECT = 1 << 1;
        const UPDATE = 1 << 2;
        const DELETE = 1 << 3;
        const TRUNCATE = 1 << 4;
        const REFERENCES = 1 << 5;
        const TRIGGER = 1 << 6;
        const EXECUTE = 1 << 7;
        const USAGE = 1 << 8;
        const CREATE = 1 << 9;
        const TEMPORARY = 1 << 10;
        const CONNECT = 1 << 11;
    }
}

impl Privileges {
    /// The letters of an `aclitem`, in the order of the bits.
    const LETTERS: &str = "arwdDxtXUCTc";
    /// The privileges that can be granted on a single column.
    pub const OF_COLUMN: Self =
        Self::INSERT.union(Self::SELECT).union(Self::UPDATE).union(Self::REFERENCES);

    /// The privilege that a keyword of GRANT names, in any case.
    pub fn named(word: &str) -> Option<Self> {
        let word = word.to_ascii_uppercase();
        Self::from_name(if word == "TEMP" { "TEMPORARY" } else { &word })
    }

    /// For a kind of object as `acldefault` names it: all that can be granted, and what everyone
    /// starts with.
    pub fn of_kind(kind: char) -> (Self, Self) {
        match kind {
            'r' => (Self::OF_COLUMN | Self::DELETE | Self::TRUNCATE | Self::TRIGGER, Self::empty()),
            's' => (Self::SELECT | Self::UPDATE | Self::USAGE, Self::empty()),
            'f' => (Self::EXECUTE, Self::EXECUTE),
            'T' | 'l' => (Self::USAGE, Self::USAGE),
            'n' => (Self::USAGE | Self::CREATE, Self::empty()),
            'd' => {
                (Self::CREATE | Self::TEMPORARY | Self::CONNECT, Self::TEMPORARY | Self::CONNECT)
            }
            't' => (Self::CREATE, Self::empty()),
            _ => (Self::empty(), Self::empty()),
        }
    }
}

/// What one role has granted to another: one `aclitem`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Grant {
    pub grantee: Oid,
    pub grantor: Oid,
    pub held: Privileges,
    /// The privileges that the grantee may pass on: those WITH GRANT OPTION.
    pub passable: Privileges,
}

impl Grant {
    /// The grants of a new object of this kind.
    pub fn defaults(kind: char, owner: Oid) -> Vec<Self> {
        let (all, public) = Privileges::of_kind(kind);
        let grants = [(EVERYONE, public), (owner, all)].map(|(grantee, held)| Self {
            grantee,
            grantor: owner,
            held,
            passable: Privileges::empty(),
        });
        grants.into_iter().filter(|grant| !grant.held.is_empty()).collect()
    }

    /// Adds it to a list, merged with any grant from the same grantor to the same grantee.
    pub fn add_to(self, grants: &mut Vec<Self>) {
        let is_alike =
            |grant: &&mut Self| grant.grantee == self.grantee && grant.grantor == self.grantor;
        match grants.iter_mut().find(is_alike) {
            Some(grant) => {
                grant.held |= self.held;
                grant.passable |= self.passable;
            }
            None if self.held.is_empty() => {}
            None => grants.push(self),
        }
    }

    /// Its text as an `aclitem`, such as `alice=r*w/postgres`.
    pub fn text(&self, catalog: &Catalog) -> String {
        let name = |oid| match catalog.role(oid).map(|role| role.name.as_str()) {
            Some(name) if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') => {
                name.to_owned()
            }
            Some(name) => format!("\"{}\"", name.replace('"', "\"\"")),
            None if oid == EVERYONE => String::new(),
            None => oid.to_string(),
        };
        let mut letters = String::new();
        for (letter, privilege) in Privileges::LETTERS.chars().zip(Privileges::all()) {
            if self.held.contains(privilege) {
                letters.push(letter);
                if self.passable.contains(privilege) {
                    letters.push('*');
                }
            }
        }
        format!("{}={letters}/{}", name(self.grantee), name(self.grantor))
    }

    /// Reads the text of an `aclitem`.
    pub fn parse(text: &str, catalog: &Catalog) -> Result<Self> {
        let invalid = || {
            error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type aclitem: \"{text}\"")
        };
        let role = |name: &str| match name.strip_prefix('"').and_then(|name| name.strip_suffix('"'))
        {
            _ if name.is_empty() => Ok(EVERYONE),
            quoted => catalog
                .role_named(&quoted.map_or(name.to_owned(), |name| name.replace("\"\"", "\"")))
                .map(|role| role.oid),
        };
        let (grantee, rest) = text.rsplit_once('=').ok_or_else(invalid)?;
        let (letters, grantor) = rest.split_once('/').unwrap_or((rest, SUPERUSER_NAME));

        let mut grant = Self {
            grantee: role(grantee)?,
            grantor: role(grantor)?,
            held: Privileges::empty(),
            passable: Privileges::empty(),
        };
        let mut last = Privileges::empty();
        for letter in letters.chars() {
            match Privileges::LETTERS.find(letter) {
                Some(place) => last = Privileges::from_bits_truncate(1 << place),
                None if letter == '*' => grant.passable |= last,
                None => return Err(invalid()),
            }
            grant.held |= last;
        }
        Ok(grant)
    }
}

/// An object's owner and its access control list.
#[derive(Debug, Clone, Default)]
pub struct Access {
    /// Zero until the object is first saved.
    pub owner: Oid,
    /// `None` while they are the defaults of the object's kind.
    pub grants: Option<Vec<Grant>>,
}

/// What ALTER DEFAULT PRIVILEGES has said of one role's new objects of one kind.
#[derive(Debug, Clone)]
pub struct DefaultGrants {
    pub oid: Oid,
    /// The letter of the kind.
    pub name: Name,
    /// Zero for all schemas. The grants for one schema are added to those.
    pub within: Oid,
    pub access: Access,
    pub comment: Option<String>,
}

impl DefaultGrants {
    /// The kind of object that it is for. `pg_default_acl` has `S` for sequences, and `acldefault`
    /// has `s`.
    pub fn kind(&self) -> char {
        self.name.chars().next().filter(|&letter| letter != 'S').unwrap_or('s')
    }
}

/// A rule of row-level security.
#[derive(Debug, Clone)]
pub struct Policy {
    pub oid: Oid,
    pub name: Name,
    /// The commands that it is for.
    pub commands: Privileges,
    pub is_permissive: bool,
    pub roles: Vec<Oid>,
    /// Each is a query of the table with the condition as its filter.
    pub using: Option<Arc<Definition>>,
    pub check: Option<Arc<Definition>>,
    pub comment: Option<String>,
}

impl Object {
    /// The letter of its kind, which decides what can be granted on it.
    pub fn privilege_kind(&self) -> char {
        match self {
            Self::Relation(relation) if relation.sequence().is_some() => 's',
            Self::Relation(relation) if !matches!(relation.kind, RelationKind::Composite) => 'r',
            Self::Relation(_) | Self::Type(_) => 'T',
            Self::Routine(_) => 'f',
            Self::Schema(_) => 'n',
            Self::Database(_) => 'd',
            Self::Extension(_) | Self::Role(_) | Self::DefaultGrants(_) => ' ',
        }
    }

    pub fn owner(&self) -> Oid {
        self.access().map_or(SUPERUSER, |access| access.owner)
    }

    /// Its grants, which are the defaults of its kind until the first GRANT or REVOKE.
    pub fn grants(&self) -> Cow<'_, [Grant]> {
        self.access().and_then(|access| access.grants.as_deref()).map_or_else(
            || Grant::defaults(self.privilege_kind(), self.owner()).into(),
            Cow::Borrowed,
        )
    }

    /// What messages call its kind.
    pub fn kind_name(&self) -> &'static str {
        match self {
            Self::Relation(relation) => relation.kind_name(),
            Self::Routine(routine) => routine.kind_name(),
            Self::Type(_) => "type",
            Self::Schema(_) => "schema",
            Self::Database(_) => "database",
            Self::Extension(_) => "extension",
            Self::Role(_) => "role",
            Self::DefaultGrants(_) => "default privileges",
        }
    }

    /// The error for a role that lacks a privilege on it.
    pub fn denied(&self) -> Error {
        error!(INSUFFICIENT_PRIVILEGE, "permission denied for {} {}", self.kind_name(), self.name())
    }
}

/// What these roles hold with no grant: on a temporary schema, and through `pg_read_all_data` and
/// `pg_write_all_data`.
fn predefined_privileges(roles: &[Oid], object: &Object, is_system: bool) -> Privileges {
    let reads_all = roles.contains(&READ_ALL_DATA);
    let writes_all = roles.contains(&WRITE_ALL_DATA);
    match object {
        Object::Schema(schema) if schema.is_temporary() => Privileges::USAGE | Privileges::CREATE,
        Object::Schema(_) if reads_all || writes_all => Privileges::USAGE,
        Object::Relation(_) => {
            let mut held = Privileges::empty();
            if reads_all {
                held |= Privileges::SELECT;
            }
            if writes_all && !is_system {
                held |= Privileges::INSERT | Privileges::UPDATE | Privileges::DELETE;
            }
            held
        }
        _ => Privileges::empty(),
    }
}

impl Catalog {
    /// What a role holds on an object or on one of its columns, and what of that it may pass on.
    pub fn privileges(
        &self,
        user: Oid,
        object: &Object,
        column: Option<usize>,
    ) -> (Privileges, Privileges) {
        if self.is_superuser(user) {
            return (Privileges::all(), Privileges::all());
        }
        let roles = self.roles_of(user, true);
        let is_owner = roles.contains(&object.owner());
        let mut held =
            predefined_privileges(&roles, object, self.is_system_schema(object.schema()));
        let mut passable = if is_owner { Privileges::all() } else { Privileges::empty() };

        let of_column = column
            .and_then(|position| object.relation()?.columns.get(position))
            .map_or(&[][..], |column| &column.grants);
        for grant in object.grants().iter().chain(of_column) {
            if grant.grantee == EVERYONE || roles.contains(&grant.grantee) {
                held |= grant.held;
                passable |= grant.passable;
            }
        }
        (held, passable)
    }

    /// Whether a role holds any of these. What is built in and no object of the catalog is open to
    /// all.
    pub fn allows(&self, user: Oid, oid: Oid, wanted: Privileges) -> bool {
        user == SUPERUSER
            || self
                .object(oid)
                .is_none_or(|object| self.privileges(user, object, None).0.intersects(wanted))
    }

    /// Fails unless a role holds one of the `wanted` privileges on an object.
    pub fn require(&self, user: Oid, oid: Oid, wanted: Privileges) -> Result<()> {
        if self.allows(user, oid, wanted) {
            Ok(())
        } else {
            self.object(oid).map_or(Ok(()), |object| Err(object.denied()))
        }
    }

    /// Fails unless a role holds a `wanted` privilege on the table or on each of these columns.
    /// With no columns given, any one column will do.
    pub fn require_columns(
        &self,
        user: Oid,
        oid: Oid,
        wanted: Privileges,
        positions: &[usize],
    ) -> Result<()> {
        if self.allows(user, oid, wanted) {
            return Ok(());
        }
        let Some(object) = self.object(oid) else { return Ok(()) };
        let holds =
            |position: usize| self.privileges(user, object, Some(position)).0.intersects(wanted);
        let is_allowed = if positions.is_empty() {
            (0..object.relation().map_or(0, |table| table.columns.len())).any(holds)
        } else {
            positions.iter().copied().all(holds)
        };
        if is_allowed { Ok(()) } else { Err(object.denied()) }
    }

    /// Fails unless a role has the privileges of an object's owner.
    pub fn require_owner(&self, user: Oid, oid: Oid) -> Result<()> {
        match self.object(oid).filter(|object| !self.acts_as(user, object.owner())) {
            Some(object) => bail!(
                INSUFFICIENT_PRIVILEGE,
                "must be owner of {} {}",
                object.kind_name(),
                object.name()
            ),
            None => Ok(()),
        }
    }

    /// Whether a table's policies hold for a role.
    pub fn restricts_rows(&self, user: Oid, table: &Relation) -> bool {
        let is_exempt = || {
            self.is_superuser(user)
                || self.role(user).is_some_and(|role| role.bypasses_policies)
                || !table.forces_policies && self.acts_as(user, table.access.owner)
        };
        table.has_row_security && !is_exempt()
    }
}
