//! Roles, and their memberships in each other.

use std::sync::Arc;

use indexmap::IndexSet;

use super::{Catalog, Name, Object, ROLES};
use crate::error::{Result, error};
use crate::types::Oid;

pub const SUPERUSER: Oid = Oid(10);
pub const SUPERUSER_NAME: &str = "postgres";
/// The grantee that stands for every role.
pub const EVERYONE: Oid = Oid(0);

// The predefined roles, with the OIDs that PostgreSQL gives them.
pub const DATABASE_OWNER: Oid = Oid(6171);
pub const READ_ALL_STATS: Oid = Oid(3375);
pub const SIGNAL_BACKEND: Oid = Oid(4200);
pub const CHECKPOINTER: Oid = Oid(4544);
pub(super) const READ_ALL_DATA: Oid = Oid(6181);
pub(super) const WRITE_ALL_DATA: Oid = Oid(6182);
pub const READ_ALL_SETTINGS: Oid = Oid(3374);
const MONITOR: Oid = Oid(3373);

/// A row of `pg_authid`.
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
    /// Negative for no limit.
    pub connection_limit: i32,
    /// What SCRAM needs to check a password, as PostgreSQL writes it.
    pub verifier: Option<String>,
    pub valid_until: Option<i64>,
    pub member_of: Vec<Membership>,
    pub settings: Vec<(String, String)>,
    pub comment: Option<String>,
}

/// Says that the role which holds it is a member of `role`.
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

    /// The roles that a new server starts with.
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

impl Catalog {
    pub fn role(&self, oid: Oid) -> Option<&Arc<Role>> {
        if let Object::Role(role) = self.object(oid)? { Some(role) } else { None }
    }

    /// A role's name, or what PostgreSQL prints for one that has been dropped.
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

    /// Whether a role passes every check. The first superuser cannot be made anything less.
    pub fn is_superuser(&self, user: Oid) -> bool {
        user == SUPERUSER || self.role(user).is_some_and(|role| role.is_superuser)
    }

    /// A role and all that it is a member of, directly or not. With `by_inheritance`, just those
    /// whose privileges it has without SET ROLE.
    pub fn roles_of(&self, user: Oid, by_inheritance: bool) -> Vec<Oid> {
        let mut all = IndexSet::from([user]);
        let mut next = 0;
        while let Some(&oid) = all.get_index(next) {
            if let Some(role) = self.role(oid)
                && (role.inherits || !by_inheritance)
            {
                all.extend(role.member_of.iter().map(|membership| membership.role));
            }
            if self.object(self.database).is_some_and(|database| database.owner() == oid) {
                all.insert(DATABASE_OWNER);
            }
            next += 1;
        }
        all.into_iter().collect()
    }

    /// Whether `user` has the privileges of `role`.
    pub fn acts_as(&self, user: Oid, role: Oid) -> bool {
        user == role || self.is_superuser(user) || self.roles_of(user, true).contains(&role)
    }

    /// Whether `user` may SET ROLE to `role`.
    pub fn is_member(&self, user: Oid, role: Oid) -> bool {
        self.is_superuser(user) || self.roles_of(user, false).contains(&role)
    }

    /// Whether `user` may grant `role` to others.
    pub fn is_admin(&self, user: Oid, role: Oid) -> bool {
        let mut memberships = self
            .roles_of(user, false)
            .into_iter()
            .filter_map(|member| self.role(member))
            .flat_map(|member| &member.member_of);
        self.is_superuser(user)
            || memberships.any(|membership| membership.role == role && membership.is_admin)
    }
}
