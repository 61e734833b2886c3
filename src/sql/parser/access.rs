//! Roles, GRANT and REVOKE, and policies.

use super::Parser;
use crate::error::{Result, bail};
use crate::sql::ast::{
    AccessStatement, GrantChange, GrantObjects, Ident, ObjectKind, PolicyDefinition, Privilege,
    RoleName, RoleOption, RoleSwitch, SetValue,
};

const SWITCHES: [(&str, RoleSwitch); 7] = [
    ("superuser", RoleSwitch::Superuser),
    ("createdb", RoleSwitch::CreateDatabase),
    ("createrole", RoleSwitch::CreateRole),
    ("inherit", RoleSwitch::Inherit),
    ("login", RoleSwitch::Login),
    ("replication", RoleSwitch::Replication),
    ("bypassrls", RoleSwitch::BypassPolicies),
];

impl Parser<'_> {
    /// `None` if the statement is of another kind, and then nothing is taken.
    pub(super) fn access_statement(&mut self) -> Result<Option<AccessStatement>> {
        let start = self.at;
        let verb = self.advance();
        let statement = self.access_statement_after(&verb)?;
        if statement.is_none() {
            self.at = start;
        }
        Ok(statement)
    }

    fn access_statement_after(&mut self, verb: &str) -> Result<Option<AccessStatement>> {
        let noun = Ident::from(self.word());
        let is_user_mapping =
            self.word_at(1) == "mapping" && matches!(self.word_at(2), "for" | "if");
        let is_role = matches!(noun.as_str(), "role" | "user" | "group") && !is_user_mapping;
        let is_database_setting = noun == "database"
            && matches!(self.word_at(2), "set" | "reset")
            && self.word_at(3) != "tablespace";
        Ok(Some(match verb {
            "grant" | "revoke" => self.grant(verb == "grant")?,
            "create" if is_role && self.eat(&noun) => self.create_role(noun == "user")?,
            "alter" if is_role && self.eat(&noun) => self.alter_role(noun == "group")?,
            "drop" if is_role && self.eat(&noun) => AccessStatement::DropRoles {
                if_exists: self.if_exists(),
                roles: self.list(Self::role)?,
            },
            "alter" if self.eat_phrase("default privileges") => self.default_grant()?,
            "alter" if is_database_setting => {
                let database = self.required("database", Self::name)?;
                self.initial_setting(None, Some(database))?
            }
            "drop" if self.eat_phrase("owned by") => AccessStatement::DropOwned {
                roles: self.list(Self::role)?,
                cascade: self.drop_behavior(),
            },
            "reassign" if self.eat_phrase("owned by") => AccessStatement::ReassignOwned {
                roles: self.list(Self::role)?,
                heir: self.required("to", Self::role)?,
            },
            "create" | "alter" if self.eat("policy") => {
                let policy = self.policy(verb == "create")?;
                // A policy is renamed like any other object.
                if self.is("rename") {
                    return Ok(None);
                }
                AccessStatement::Policy(Box::new(policy))
            }
            _ => return Ok(None),
        }))
    }

    /// CREATE USER differs from CREATE ROLE only in that it may log in unless it says otherwise.
    fn create_role(&mut self, is_user: bool) -> Result<AccessStatement> {
        let name = self.new_role_name()?;
        let mut options = self.role_options()?;
        if is_user {
            options.insert(0, RoleOption::Switch(RoleSwitch::Login, true));
        }
        Ok(AccessStatement::CreateRole(name, options))
    }

    pub(super) fn role(&mut self) -> Result<RoleName> {
        if self.eat("current_user") || self.eat("current_role") {
            return Ok(RoleName::Current);
        }
        if self.eat("session_user") {
            return Ok(RoleName::Session);
        }
        let name = self.name()?;
        match name.as_str() {
            "none" => bail!(RESERVED_NAME, "role name \"none\" is reserved"),
            "public" => Ok(RoleName::Public),
            _ => Ok(RoleName::Named(name)),
        }
    }

    /// A name that a role can have, which PUBLIC and CURRENT_USER are not.
    fn new_role_name(&mut self) -> Result<Ident> {
        let word = self.peek().text.clone();
        if let RoleName::Named(name) = self.role()? {
            Ok(name)
        } else {
            bail!(RESERVED_NAME, "role name \"{word}\" is reserved")
        }
    }

    fn role_options(&mut self) -> Result<Vec<RoleOption>> {
        self.eat("with");
        let mut options: Vec<RoleOption> = Vec::new();
        while !self.at_statement_end() {
            let option = self.role_option()?;
            let repeats = |earlier: &RoleOption| match (earlier, &option) {
                (RoleOption::Switch(a, _), RoleOption::Switch(b, _)) => a == b,
                (a, b) => std::mem::discriminant(a) == std::mem::discriminant(b),
            };
            if options.iter().any(repeats) {
                bail!(SYNTAX_ERROR, "conflicting or redundant options");
            }
            options.push(option);
        }
        Ok(options)
    }

    fn role_option(&mut self) -> Result<RoleOption> {
        let positive = self.word().strip_prefix("no").unwrap_or(self.word());
        if let Some(&(word, switch)) = SWITCHES.iter().find(|(word, _)| *word == positive) {
            return Ok(RoleOption::Switch(switch, self.advance() == word));
        }
        let phrases = [
            "connection limit",
            "password null",
            "password",
            "encrypted password",
            "valid until",
            "in role",
            "in group",
            "admin",
            "role",
            "user",
        ];
        Ok(match self.expect_any(&phrases)? {
            "connection limit" => RoleOption::ConnectionLimit(self.integer()?),
            "password null" => RoleOption::Password(None),
            "password" | "encrypted password" => RoleOption::Password(Some(self.string()?)),
            "valid until" => RoleOption::ValidUntil(self.string()?),
            "in role" | "in group" => RoleOption::MemberOf(self.list(Self::role)?),
            "admin" => RoleOption::Admins(self.list(Self::role)?),
            _ => RoleOption::Members(self.list(Self::role)?),
        })
    }

    fn alter_role(&mut self, is_group: bool) -> Result<AccessStatement> {
        if self.word_at(1) == "rename" {
            return Ok(AccessStatement::RenameRole(
                self.new_role_name()?,
                self.required("rename to", Self::new_role_name)?,
            ));
        }
        let role = if self.eat("all") { RoleName::Public } else { self.role()? };
        if is_group {
            let is_grant = self.one_of(&[("add user", true), ("drop user", false)])?;
            let change = GrantChange {
                is_grant,
                grantees: self.list(Self::role)?,
                is_option: false,
                grantor: None,
                cascade: false,
            };
            return Ok(AccessStatement::Membership {
                roles: vec![role],
                change,
                is_by_group: true,
            });
        }
        match self.after("in database", Self::name)? {
            None if !matches!(self.word(), "set" | "reset") => {
                Ok(AccessStatement::AlterRole(role, self.role_options()?))
            }
            database => self.initial_setting(Some(role), database),
        }
    }

    /// The SET or RESET of ALTER ROLE and ALTER DATABASE.
    fn initial_setting(
        &mut self,
        role: Option<RoleName>,
        database: Option<Ident>,
    ) -> Result<AccessStatement> {
        let (name, value) = if self.eat("reset") {
            (self.setting_or_all()?, SetValue::Default)
        } else {
            let (name, value) = self.required("set", Self::setting_change)?;
            (Some(name), value)
        };
        Ok(AccessStatement::Setting { role, database, name, value })
    }

    fn privileges(&mut self) -> Result<Vec<Privilege>> {
        self.list(|parser| {
            let name = if parser.eat_phrase("all privileges") || parser.eat("all") {
                None
            } else {
                Some(parser.label()?)
            };
            Ok(Privilege { name, columns: parser.optional_paren_list(Self::name)? })
        })
    }

    /// From TO or FROM on. `option` is the word before OPTION.
    fn grant_change(
        &mut self,
        is_grant: bool,
        revokes_option: bool,
        option: &str,
    ) -> Result<GrantChange> {
        self.expect(if is_grant { "to" } else { "from" })?;
        let grantees = self.list(|parser| {
            parser.eat("group");
            parser.role()
        })?;
        let is_option =
            revokes_option || is_grant && self.eat_phrase(&format!("with {option} option"));
        Ok(GrantChange {
            is_grant,
            grantees,
            is_option,
            grantor: self.after("granted by", Self::role)?,
            cascade: !is_grant && self.drop_behavior(),
        })
    }

    fn grant(&mut self, is_grant: bool) -> Result<AccessStatement> {
        let revokes_option =
            !is_grant && self.eat_any(&["grant option for", "admin option for"]).is_some();
        let privileges = self.privileges()?;
        if self.eat("on") {
            let objects = self.grant_objects()?;
            let change = self.grant_change(is_grant, revokes_option, "grant")?;
            return Ok(AccessStatement::Grant { privileges, objects, change });
        }

        // With no ON, what looked like privileges are the names of roles.
        let mut roles = Vec::new();
        for Privilege { name, columns } in privileges {
            match name {
                Some(name) if columns.is_empty() => roles.push(RoleName::Named(name)),
                _ => return Err(self.unexpected()),
            }
        }
        let change = self.grant_change(is_grant, revokes_option, "admin")?;
        Ok(AccessStatement::Membership { roles, change, is_by_group: false })
    }

    /// What follows ON.
    fn grant_objects(&mut self) -> Result<GrantObjects> {
        use ObjectKind::*;
        // A table may be named like a kind of object.
        let names_kind = !matches!(self.word_at(1), "to" | "from" | "," | ".");
        if names_kind {
            for kind in ["language", "large object", "foreign", "tablespace", "parameter"] {
                self.refuse(kind, &format!("a privilege on a {kind}"))?;
            }
        }
        for kind in [Table, Sequence, Function, Procedure, Routine] {
            if self.eat_phrase(&format!("all {}s in schema", kind.words())) {
                return Ok(GrantObjects::InSchemas(kind, self.list(Self::name)?));
            }
        }
        let kinds = [Table, Sequence, Function, Procedure, Routine, Type, Domain, Schema, Database];
        let kind = kinds.into_iter().find(|kind| names_kind && self.eat(&kind.words()));
        self.list(|parser| parser.object_name(kind.unwrap_or(Table))).map(GrantObjects::Named)
    }

    /// What follows ALTER DEFAULT PRIVILEGES.
    fn default_grant(&mut self) -> Result<AccessStatement> {
        let mut owners = Vec::new();
        let mut schemas = Vec::new();
        while let Some(is_owner) =
            self.eat_one_of(&[("for role", true), ("for user", true), ("in schema", false)])
        {
            if is_owner {
                owners = self.list(Self::role)?
            } else {
                schemas = self.list(Self::name)?
            }
        }
        let is_grant = self.one_of(&[("grant", true), ("revoke", false)])?;
        let revokes_option = !is_grant && self.eat_phrase("grant option for");
        let privileges = self.privileges()?;
        let kind = self.one_of(&[
            ("on tables", 'r'),
            ("on sequences", 'S'),
            ("on functions", 'f'),
            ("on routines", 'f'),
            ("on types", 'T'),
            ("on schemas", 'n'),
        ])?;
        Ok(AccessStatement::DefaultGrant {
            owners,
            schemas,
            kind,
            privileges,
            change: self.grant_change(is_grant, revokes_option, "grant")?,
        })
    }

    fn policy(&mut self, is_new: bool) -> Result<PolicyDefinition> {
        let name = self.name()?;
        let table = self.required("on", Self::qualified_name)?;
        let mut is_permissive = true;
        let mut command = None;
        if is_new {
            is_permissive = self
                .eat_one_of(&[("as permissive", true), ("as restrictive", false)])
                .unwrap_or(true);
            if self.eat("for") && !self.eat("all") {
                command = Some(self.expect_any(&["select", "insert", "update", "delete"])?);
            }
        }
        let roles = self.list_after("to", Self::role)?;
        let mut condition = |words| self.after(words, |parser| parser.parenthesized(Self::expr));
        Ok(PolicyDefinition {
            is_new,
            name,
            table,
            is_permissive,
            command,
            roles,
            using: condition("using")?,
            check: condition("with check")?,
        })
    }
}
