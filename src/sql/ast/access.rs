//! Statements about roles, privileges and policies.

use super::{Expr, Ident, ObjectKind, ObjectName, QualifiedName, SetValue};

#[derive(Debug, Clone, PartialEq)]
pub enum RoleName {
    Named(Ident),
    /// CURRENT_USER or CURRENT_ROLE.
    Current,
    Session,
    Public,
}

#[derive(Debug, Clone, PartialEq)]
pub enum RoleOption {
    Switch(RoleSwitch, bool),
    ConnectionLimit(i32),
    Password(Option<String>),
    ValidUntil(String),
    /// `IN ROLE`.
    MemberOf(Vec<RoleName>),
    /// `ROLE`.
    Members(Vec<RoleName>),
    /// `ADMIN`: members who may add others.
    Admins(Vec<RoleName>),
}

/// An attribute of a role that is on or off, such as LOGIN and NOLOGIN.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum RoleSwitch {
    Superuser,
    CreateDatabase,
    CreateRole,
    Inherit,
    Login,
    Replication,
    BypassPolicies,
}

pub enum AccessStatement {
    CreateRole(Ident, Vec<RoleOption>),
    AlterRole(RoleName, Vec<RoleOption>),
    RenameRole(Ident, Ident),
    DropRoles {
        roles: Vec<RoleName>,
        if_exists: bool,
    },
    /// What sessions of a role, in a database, or both start with. With no name, RESET ALL.
    Setting {
        role: Option<RoleName>,
        database: Option<Ident>,
        name: Option<String>,
        value: SetValue,
    },
    /// `is_by_group` after ALTER GROUP, which has another tag.
    Membership {
        roles: Vec<RoleName>,
        change: GrantChange,
        is_by_group: bool,
    },
    Grant {
        privileges: Vec<Privilege>,
        objects: GrantObjects,
        change: GrantChange,
    },
    /// `kind` is the letter that `pg_default_acl` has.
    DefaultGrant {
        owners: Vec<RoleName>,
        schemas: Vec<Ident>,
        kind: char,
        privileges: Vec<Privilege>,
        change: GrantChange,
    },
    DropOwned {
        roles: Vec<RoleName>,
        cascade: bool,
    },
    ReassignOwned {
        roles: Vec<RoleName>,
        heir: RoleName,
    },
    Policy(Box<PolicyDefinition>),
}

impl AccessStatement {
    /// The command tag.
    pub fn tag(&self) -> &'static str {
        match self {
            Self::CreateRole(..) => "CREATE ROLE",
            Self::Setting { role: None, database: Some(_), .. } => "ALTER DATABASE",
            Self::AlterRole(..)
            | Self::RenameRole(..)
            | Self::Setting { .. }
            | Self::Membership { is_by_group: true, .. } => "ALTER ROLE",
            Self::DropRoles { .. } => "DROP ROLE",
            Self::Membership { change, .. } if change.is_grant => "GRANT ROLE",
            Self::Membership { .. } => "REVOKE ROLE",
            Self::Grant { change, .. } if change.is_grant => "GRANT",
            Self::Grant { .. } => "REVOKE",
            Self::DefaultGrant { .. } => "ALTER DEFAULT PRIVILEGES",
            Self::DropOwned { .. } => "DROP OWNED",
            Self::ReassignOwned { .. } => "REASSIGN OWNED",
            Self::Policy(policy) if policy.is_new => "CREATE POLICY",
            Self::Policy(_) => "ALTER POLICY",
        }
    }
}

/// What all forms of GRANT and REVOKE share.
#[derive(Debug, Clone, PartialEq)]
pub struct GrantChange {
    pub is_grant: bool,
    pub grantees: Vec<RoleName>,
    /// The right to pass it on: granted as well, or revoked alone.
    pub is_option: bool,
    pub grantor: Option<RoleName>,
    pub cascade: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Privilege {
    /// `None` for ALL.
    pub name: Option<Ident>,
    pub columns: Vec<Ident>,
}

pub enum GrantObjects {
    Named(Vec<ObjectName>),
    /// `ALL TABLES IN SCHEMA` and the like.
    InSchemas(ObjectKind, Vec<Ident>),
}

/// CREATE POLICY or ALTER POLICY. What the latter does not give stays as it is.
pub struct PolicyDefinition {
    pub is_new: bool,
    pub name: Ident,
    pub table: QualifiedName,
    pub is_permissive: bool,
    /// `None` for ALL.
    pub command: Option<&'static str>,
    pub roles: Vec<RoleName>,
    pub using: Option<Expr>,
    pub check: Option<Expr>,
}
