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
    /// `None` if the statement is of another kind.
    pub(super) fn access_statement(&mut self) -> Result<Option<AccessStatement>> {
        let (start, verb) = (self.at, self.advance());
        let noun = Ident::from(self.word());
        let is_role = matches!(noun.as_str(), "role" | "user" | "group")
            && !(self.word_at(1) == "mapping" && matches!(self.word_at(2), "for" | "if"));
        let statement = match verb.as_str() {
            "grant" | "revoke" => self.grant(verb == "grant")?,
            "create" if is_role && self.eat(&noun) => {
                let (name, mut options) = (self.new_role_name()?, self.role_options()?);
                if noun == "user" {
                    options.insert(0, RoleOption::Switch(RoleSwitch::Login, true));
                }
                AccessStatement::CreateRole(name, options)
            }
            "alter" if is_role && self.eat(&noun) => self.alter_role(noun == "group")?,
            "drop" if is_role && self.eat(&noun) => AccessStatement::DropRoles {
                if_exists: self.if_exists(),
                roles: self.list(Self::role)?,
            },
            "alter" if self.eat_phrase("default privileges") => self.default_grant()?,
            "alter"
                if noun == "database"
                    && matches!(self.word_at(2), "set" | "reset")
                    && self.word_at(3) != "tablespace"
                    && self.eat(&noun) =>
            {
                let database = self.name()?;
                self.initial_setting(None, Some(database))?
            }
            "drop" if self.eat_phrase("owned by") => AccessStatement::DropOwned {
                roles: self.list(Self::role)?,
                cascade: self.drop_behavior(),
            },
            "reassign" if self.eat_phrase("owned by") => AccessStatement::ReassignOwned {
                roles: self.list(Self::role)?,
                heir: self.expect("to").and_then(|()| self.role())?,
            },
            "create" | "alter" if self.eat("policy") => match self.policy(verb == "create")? {
                _ if self.is("rename") => {
                    self.at = start;
                    return Ok(None);
                }
                policy => AccessStatement::Policy(Box::new(policy)),
            },
            _ => {
                self.at = start;
                return Ok(None);
            }
        };
        Ok(Some(statement))
    }

    pub(super) fn role(&mut self) -> Result<RoleName> {
        match self.eat_one_of(&[
            ("current_user", false),
            ("current_role", false),
            ("session_user", true),
        ]) {
            Some(is_session) => Ok(if is_session { RoleName::Session } else { RoleName::Current }),
            None => match self.name()? {
                name if name == "none" => bail!(RESERVED_NAME, "role name \"none\" is reserved"),
                name => Ok(if name == "public" { RoleName::Public } else { RoleName::Named(name) }),
            },
        }
    }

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
        if let Some(&(word, switch)) = SWITCHES
            .iter()
            .find(|(word, _)| self.word().strip_prefix("no").unwrap_or(self.word()) == *word)
        {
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
        Ok(match self.one_of(&phrases.map(|phrase| (phrase, phrase)))? {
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
                self.expect("rename to").and_then(|()| self.new_role_name())?,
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

    fn initial_setting(
        &mut self,
        role: Option<RoleName>,
        database: Option<Ident>,
    ) -> Result<AccessStatement> {
        let (name, value) = match self.one_of(&[("set", true), ("reset", false)])? {
            true => self.setting_change().map(|(name, value)| (Some(name), value))?,
            false => (self.setting_or_all()?, SetValue::Default),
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
            Ok(Privilege { name, columns: parser.optional_tuple(Self::name)? })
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
        let revokes_option = !is_grant
            && (self.eat_phrase("grant option for") || self.eat_phrase("admin option for"));
        let privileges = self.privileges()?;
        if !self.eat("on") {
            let role = |privilege: Privilege| {
                privilege
                    .name
                    .filter(|_| privilege.columns.is_empty())
                    .map(RoleName::Named)
                    .ok_or_else(|| self.unexpected())
            };
            let roles = privileges.into_iter().map(role).collect::<Result<_>>()?;
            return Ok(AccessStatement::Membership {
                roles,
                change: self.grant_change(is_grant, revokes_option, "admin")?,
                is_by_group: false,
            });
        }
        for kind in ["language", "large object", "foreign", "tablespace", "parameter"] {
            if !matches!(self.word_at(1), "to" | "from" | "," | ".") {
                self.refuse(kind, &format!("a privilege on a {kind}"))?;
            }
        }
        let kinds = [
            ObjectKind::Table,
            ObjectKind::Sequence,
            ObjectKind::Function,
            ObjectKind::Procedure,
            ObjectKind::Routine,
            ObjectKind::Type,
            ObjectKind::Domain,
            ObjectKind::Schema,
            ObjectKind::Database,
        ];
        let objects = match kinds[..5]
            .iter()
            .find(|kind| self.eat_phrase(&format!("all {}s in schema", kind.words())))
        {
            Some(&kind) => GrantObjects::InSchemas(kind, self.list(Self::name)?),
            None => {
                let is_name = matches!(self.word_at(1), "to" | "from" | "," | ".");
                let kind = kinds
                    .into_iter()
                    .find(|kind| !is_name && self.eat(&kind.words()))
                    .unwrap_or(ObjectKind::Table);
                GrantObjects::Named(self.list(|parser| parser.object_name(kind))?)
            }
        };
        Ok(AccessStatement::Grant {
            privileges,
            objects,
            change: self.grant_change(is_grant, revokes_option, "grant")?,
        })
    }

    fn default_grant(&mut self) -> Result<AccessStatement> {
        let (mut owners, mut schemas) = (Vec::new(), Vec::new());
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
        let (revokes_option, privileges) =
            (!is_grant && self.eat_phrase("grant option for"), self.privileges()?);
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
        let (name, table) = (self.name()?, self.expect("on").and_then(|()| self.qualified_name())?);
        let (mut is_permissive, mut command) = (true, None);
        if is_new {
            is_permissive = self
                .eat_one_of(&[("as permissive", true), ("as restrictive", false)])
                .unwrap_or(true);
            command = self
                .after("for", |parser| {
                    parser.one_of(
                        &["all", "select", "insert", "update", "delete"].map(|word| (word, word)),
                    )
                })?
                .filter(|word| *word != "all");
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
