//! Roles, and the privileges that they hold on objects.

use std::borrow::Cow;
use std::sync::Arc;

use indexmap::IndexSet;

use super::{Catalog, Definition, Name, Object, ROLES, Relation, RelationKind};
use crate::error::{Error, Result, bail, error};
use crate::types::Oid;

pub const SUPERUSER: Oid = Oid(10);
pub const SUPERUSER_NAME: &str = "postgres";
/// The grantee that stands for every role.
pub const EVERYONE: Oid = Oid(0);
pub const DATABASE_OWNER: Oid = Oid(6171);
pub const READ_ALL_STATS: Oid = Oid(3375);
pub const SIGNAL_BACKEND: Oid = Oid(4200);
pub const CHECKPOINTER: Oid = Oid(4544);
const READ_ALL_DATA: Oid = Oid(6181);
const WRITE_ALL_DATA: Oid = Oid(6182);
pub const READ_ALL_SETTINGS: Oid = Oid(3374);
const MONITOR: Oid = Oid(3373);

#[derive(Debug, Clone)]
pub struct Role {
    pub oid: Oid,
    pub name: Name,
    pub is_superuser: bool,
    pub inherits: bool,
    pub creates_roles: bool,
    pub creates_databases: bool,
    pub can_log_in: bool,
    pub replicates: bool,
    pub bypasses_policies: bool,
    /// Negative for none.
    pub connection_limit: i32,
    /// What SCRAM needs to check a password, as PostgreSQL writes it.
    pub verifier: Option<String>,
    pub valid_until: Option<i64>,
    pub member_of: Vec<Membership>,
    pub settings: Vec<(String, String)>,
    pub comment: Option<String>,
}

#[derive(Debug, Clone, Copy)]
pub struct Membership {
    pub role: Oid,
    pub grantor: Oid,
    pub is_admin: bool,
}

impl Role {
    pub fn new(oid: Oid, name: Name) -> Self {
        Self {
            oid,
            name,
            is_superuser: false,
            inherits: true,
            creates_roles: false,
            creates_databases: false,
            can_log_in: false,
            replicates: false,
            bypasses_policies: false,
            connection_limit: -1,
            verifier: None,
            valid_until: None,
            member_of: Vec::new(),
            settings: Vec::new(),
            comment: None,
        }
    }

    /// Those that a new server starts with.
    pub fn initial() -> impl Iterator<Item = Self> {
        let superuser = Self {
            is_superuser: true,
            creates_roles: true,
            creates_databases: true,
            can_log_in: true,
            replicates: true,
            bypasses_policies: true,
            ..Self::new(SUPERUSER, SUPERUSER_NAME.into())
        };
        let member_of = [READ_ALL_SETTINGS, READ_ALL_STATS]
            .map(|role| Membership { role, grantor: SUPERUSER, is_admin: false })
            .into();
        let plain = [
            (DATABASE_OWNER, "pg_database_owner"),
            (READ_ALL_DATA, "pg_read_all_data"),
            (WRITE_ALL_DATA, "pg_write_all_data"),
            (READ_ALL_SETTINGS, "pg_read_all_settings"),
            (READ_ALL_STATS, "pg_read_all_stats"),
            (SIGNAL_BACKEND, "pg_signal_backend"),
            (CHECKPOINTER, "pg_checkpoint"),
        ];
        plain
            .into_iter()
            .map(|(oid, name)| Self::new(oid, name.into()))
            .chain([superuser, Self { member_of, ..Self::new(MONITOR, "pg_monitor".into()) }])
    }
}

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Privileges: u16 {
        const INSERT = 1; const SELECT = 1 << 1; const UPDATE = 1 << 2; const DELETE = 1 << 3; const TRUNCATE = 1 << 4; const REFERENCES = 1 << 5;
        const TRIGGER = 1 << 6; const EXECUTE = 1 << 7; const USAGE = 1 << 8; const CREATE = 1 << 9; const TEMPORARY = 1 << 10; const CONNECT = 1 << 11;
    }
}

impl Privileges {
    /// In the order of the bits.
    const LETTERS: &str = "arwdDxtXUCTc";
    pub const OF_COLUMN: Self =
        Self::INSERT.union(Self::SELECT).union(Self::UPDATE).union(Self::REFERENCES);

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

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Grant {
    pub grantee: Oid,
    pub grantor: Oid,
    pub held: Privileges,
    /// Those that the grantee may pass on.
    pub passable: Privileges,
}

impl Grant {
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

    /// Joins it to the one from the same grantor to the same grantee.
    pub fn add_to(self, grants: &mut Vec<Self>) {
        match grants
            .iter_mut()
            .find(|own| (own.grantee, own.grantor) == (self.grantee, self.grantor))
        {
            Some(own) => {
                (own.held, own.passable) = (own.held | self.held, own.passable | self.passable)
            }
            None => grants.extend(Some(self).filter(|grant| !grant.held.is_empty())),
        }
    }

    /// As an `aclitem`.
    pub fn text(&self, catalog: &Catalog) -> String {
        let name = |oid| match catalog.role(oid).map(|role| role.name.as_str()) {
            Some(name) if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') => {
                name.to_owned()
            }
            Some(name) => format!("\"{}\"", name.replace('"', "\"\"")),
            None if oid == EVERYONE => String::new(),
            None => oid.to_string(),
        };
        let letters = Privileges::LETTERS
            .chars()
            .zip(Privileges::all())
            .filter(|(_, bit)| self.held.contains(*bit));
        let letters: String = letters
            .flat_map(|(letter, bit)| {
                [letter].into_iter().chain(self.passable.contains(bit).then_some('*'))
            })
            .collect();
        format!("{}={letters}/{}", name(self.grantee), name(self.grantor))
    }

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
        let (mut grant, mut last) = (
            Self {
                grantee: role(grantee)?,
                grantor: role(grantor)?,
                held: Privileges::empty(),
                passable: Privileges::empty(),
            },
            Privileges::empty(),
        );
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

#[derive(Debug, Clone, Default)]
pub struct Access {
    /// Zero until the object is first saved.
    pub owner: Oid,
    /// `None` while they are the defaults of its kind.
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
    /// As `acldefault` names it.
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
    /// As `acldefault` names it.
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

    pub fn grants(&self) -> Cow<'_, [Grant]> {
        self.access().and_then(|access| access.grants.as_deref()).map_or_else(
            || Grant::defaults(self.privilege_kind(), self.owner()).into(),
            Cow::Borrowed,
        )
    }

    /// As messages call its kind.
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

    pub fn denied(&self) -> Error {
        error!(INSUFFICIENT_PRIVILEGE, "permission denied for {} {}", self.kind_name(), self.name())
    }
}

impl Catalog {
    pub fn role(&self, oid: Oid) -> Option<&Arc<Role>> {
        if let Object::Role(role) = self.object(oid)? { Some(role) } else { None }
    }

    pub fn role_name(&self, oid: Oid) -> Name {
        self.role(oid)
            .map_or_else(|| format!("unknown (OID={oid})").into(), |role| role.name.clone())
    }

    pub fn role_named(&self, name: &str) -> Result<&Arc<Role>> {
        self.named(ROLES, name)
            .find_map(|role| self.role(role.oid()))
            .ok_or_else(|| error!(UNDEFINED_OBJECT, "role \"{name}\" does not exist"))
    }

    pub fn roles(&self) -> impl Iterator<Item = &Arc<Role>> {
        self.members(ROLES).filter_map(|role| self.role(role.oid()))
    }

    /// The first superuser cannot be made anything less.
    pub fn is_superuser(&self, user: Oid) -> bool {
        user == SUPERUSER || self.role(user).is_some_and(|role| role.is_superuser)
    }

    /// A role and all that it is a member of, or with `by_inheritance` just those whose privileges
    /// it has.
    pub fn roles_of(&self, user: Oid, by_inheritance: bool) -> Vec<Oid> {
        let (mut all, mut next) = (IndexSet::from([user]), 0);
        while let Some(&oid) = all.get_index(next) {
            let role = self.role(oid).filter(|role| role.inherits || !by_inheritance);
            all.extend(
                role.iter().flat_map(|role| &role.member_of).map(|membership| membership.role),
            );
            all.extend(
                self.object(self.database)
                    .filter(|database| database.owner() == oid)
                    .map(|_| DATABASE_OWNER),
            );
            next += 1;
        }
        all.into_iter().collect()
    }

    pub fn acts_as(&self, user: Oid, role: Oid) -> bool {
        user == role || self.is_superuser(user) || self.roles_of(user, true).contains(&role)
    }

    pub fn is_member(&self, user: Oid, role: Oid) -> bool {
        self.is_superuser(user) || self.roles_of(user, false).contains(&role)
    }

    pub fn is_admin(&self, user: Oid, role: Oid) -> bool {
        let mut memberships = self
            .roles_of(user, false)
            .into_iter()
            .filter_map(|own| self.role(own))
            .flat_map(|own| &own.member_of);
        self.is_superuser(user)
            || memberships.any(|membership| membership.role == role && membership.is_admin)
    }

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
        let (mut held, mut passable) = (
            Privileges::empty(),
            if roles.contains(&object.owner()) { Privileges::all() } else { Privileges::empty() },
        );
        let of_column = column
            .and_then(|position| object.relation()?.columns.get(position))
            .map_or(&[][..], |column| &column.grants);
        for grant in object
            .grants()
            .iter()
            .chain(of_column)
            .filter(|grant| grant.grantee == EVERYONE || roles.contains(&grant.grantee))
        {
            (held, passable) = (held | grant.held, passable | grant.passable);
        }
        let (reads, writes) = (
            roles.contains(&READ_ALL_DATA),
            roles.contains(&WRITE_ALL_DATA) && !self.is_system_schema(object.schema()),
        );
        match object {
            Object::Schema(schema) if schema.is_temporary() => {
                held |= Privileges::USAGE | Privileges::CREATE
            }
            Object::Schema(_) if reads || roles.contains(&WRITE_ALL_DATA) => {
                held |= Privileges::USAGE
            }
            Object::Relation(_) => {
                held.set(Privileges::SELECT, reads || held.contains(Privileges::SELECT));
                held |= if writes {
                    Privileges::INSERT | Privileges::UPDATE | Privileges::DELETE
                } else {
                    Privileges::empty()
                };
            }
            _ => {}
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

    pub fn require(&self, user: Oid, oid: Oid, wanted: Privileges) -> Result<()> {
        if self.allows(user, oid, wanted) {
            Ok(())
        } else {
            self.object(oid).map_or(Ok(()), |object| Err(object.denied()))
        }
    }

    /// A privilege on each of some columns, or with none on any column.
    pub fn require_columns(
        &self,
        user: Oid,
        oid: Oid,
        wanted: Privileges,
        positions: &[usize],
    ) -> Result<()> {
        let Some(object) = self.object(oid).filter(|_| !self.allows(user, oid, wanted)) else {
            return Ok(());
        };
        let holds =
            |position: usize| self.privileges(user, object, Some(position)).0.intersects(wanted);
        let is_allowed = if positions.is_empty() {
            (0..object.relation().map_or(0, |table| table.columns.len())).any(holds)
        } else {
            positions.iter().copied().all(holds)
        };
        if is_allowed { Ok(()) } else { Err(object.denied()) }
    }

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
