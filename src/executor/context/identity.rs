//! Who a session is, and whose privileges count at each moment.

use std::sync::Arc;

use crate::catalog::{EVERYONE, Privileges, READ_ALL_SETTINGS, Relation, Role};
use crate::error::{Error, Result, Severity, SqlState, bail, error};
use crate::executor::Context;
use crate::functions::SessionHost;
use crate::instance::Backend;
use crate::settings::{Identity, needs_superuser};
use crate::sql::ast::RoleName;
use crate::txn::PreparedInfo;
use crate::types::Oid;

impl Context {
    /// `current_user`.
    #[inline]
    pub fn user(&self) -> Oid {
        let identity = self.settings.identity;
        self.statement.definer.or(identity.role).unwrap_or(identity.session)
    }

    pub fn is_superuser(&self) -> bool {
        self.catalog.is_superuser(self.user())
    }

    pub fn require_superuser(&self, action: &str) -> Result<()> {
        if self.is_superuser() {
            Ok(())
        } else {
            bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to {action}")
        }
    }

    /// Fails unless the current user has one of these privileges on an object.
    pub fn require(&self, object: Oid, any_of: Privileges) -> Result<()> {
        self.catalog.require(self.user(), object, any_of)
    }

    /// Whether an error may show values of a table's rows.
    pub fn may_see_rows(&self, table: &Relation) -> bool {
        self.catalog.allows(self.user(), table.oid, Privileges::SELECT)
            && !self.catalog.restricts_rows(self.user(), table)
    }

    /// Whether an error may show values of these columns.
    pub fn may_see_columns(&self, table: &Relation, positions: &[usize]) -> bool {
        self.catalog.require_columns(self.user(), table.oid, Privileges::SELECT, positions).is_ok()
            && !self.catalog.restricts_rows(self.user(), table)
    }

    /// Does work with an owner's privileges, as whatever runs that owner's code unasked must.
    pub fn as_owner<T>(&mut self, owner: Oid, work: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.statement.definer.replace(owner);
        let outcome = work(self);
        self.statement.definer = outer;
        outcome
    }

    pub fn role_oid(&self, role: &RoleName) -> Result<Oid> {
        match role {
            RoleName::Named(name) => self.catalog.role_named(name).map(|role| role.oid),
            RoleName::Current => Ok(self.user()),
            RoleName::Session => Ok(self.settings.identity.session),
            RoleName::Public => bail!(UNDEFINED_OBJECT, "role \"public\" does not exist"),
        }
    }

    /// `None` if the role has been dropped.
    pub fn owner_of_prepared(&self, prepared: &PreparedInfo) -> Option<&Arc<Role>> {
        match prepared.owner_oid {
            Some(oid) => self.catalog.role(Oid(oid)),
            None => self.catalog.role_named(&prepared.owner).ok(),
        }
    }

    pub fn grantee_oid(&self, role: &RoleName) -> Result<Oid> {
        if *role == RoleName::Public { Ok(EVERYONE) } else { self.role_oid(role) }
    }

    pub fn may_see_setting(&self, name: &str) -> bool {
        crate::settings::definition(name).is_none_or(|definition| !definition.is_hidden)
            || self.catalog.acts_as(self.user(), READ_ALL_SETTINGS)
    }

    pub fn check_may_set(&self, name: &str) -> Result<()> {
        if needs_superuser(name) && !self.is_superuser() {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied to set parameter \"{name}\"");
        }
        Ok(())
    }

    /// Sets `role` or `session_authorization`.
    pub fn change_identity(
        &mut self,
        setting: &str,
        name: Option<&str>,
        is_local: bool,
    ) -> Result<()> {
        self.check_unrestricted(&format!("set parameter \"{setting}\""))?;
        if self.statement.definer.is_some() {
            bail!(
                INSUFFICIENT_PRIVILEGE,
                "cannot set parameter \"{setting}\" within security-definer function"
            );
        }
        self.catalog.refresh(&self.txn)?;

        let find = |name: &str| {
            self.catalog
                .role_named(name)
                .map(|role| role.oid)
                .map_err(|error| Error::new(SqlState::INVALID_PARAMETER_VALUE, &error.message))
        };
        let old = self.settings.identity;
        let first = self.settings.defaults().identity;
        let identity = match (setting, name) {
            ("role", None) if old.session == first.session => Identity { role: first.role, ..old },
            ("role", None | Some("none")) => Identity { role: None, ..old },
            ("role", Some(name)) if self.catalog.is_member(old.session, find(name)?) => {
                Identity { role: Some(find(name)?), ..old }
            }
            ("role", Some(name)) => {
                bail!(INSUFFICIENT_PRIVILEGE, "permission denied to set role \"{name}\"")
            }
            (_, None) => first,
            (_, Some(name))
                if find(name)? == first.session || self.catalog.is_superuser(first.session) =>
            {
                Identity { session: find(name)?, role: None }
            }
            (_, Some(name)) => {
                bail!(
                    INSUFFICIENT_PRIVILEGE,
                    "permission denied to set session authorization \"{name}\""
                )
            }
        };

        self.assume(identity, is_local);
        if identity != old {
            self.audit(
                "role",
                format_args!("{setting} is now {}", self.catalog.role_name(self.user())),
            );
        }
        Ok(())
    }

    /// Takes on an identity, unchecked, and updates the settings that show it.
    fn assume(&mut self, identity: Identity, is_local: bool) {
        let session = self.catalog.role_name(identity.session);
        let role = identity.role.map_or("none".into(), |role| self.catalog.role_name(role));
        let is_superuser = self.catalog.is_superuser(identity.role.unwrap_or(identity.session));
        self.settings.set_identity(
            identity,
            [&session, &role, if is_superuser { "on" } else { "off" }],
            is_local,
        );
    }

    /// Checks that the user may be here, and gives the session its first settings. Those that the
    /// client gave come last.
    pub fn admit(&mut self, given: &[(String, String)]) -> Result<()> {
        self.check_may_connect()?;
        self.assume(Identity { session: self.backend.user.oid, role: None }, false);
        self.settings.make_default();

        self.apply_stored_settings();
        for (name, text) in given {
            if name.starts_with("transaction_") {
                self.settings.set(name, Some(text), false)?;
            } else {
                self.set_setting(name, Some(text), false)?;
            }
        }
        self.settings.make_default();
        Ok(())
    }

    fn check_may_connect(&self) -> Result<()> {
        let Backend { user, database, .. } = &*self.backend;
        if !user.can_log_in {
            bail!(
                INVALID_AUTHORIZATION_SPECIFICATION,
                "role \"{}\" is not permitted to log in",
                user.name
            );
        }
        if !database.allows_connections {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "database \"{}\" is not currently accepting connections",
                database.name
            );
        }
        if !self.catalog.allows(user.oid, database.oid, Privileges::CONNECT) {
            return Err(error!(
                INSUFFICIENT_PRIVILEGE,
                "permission denied for database \"{}\"", database.name
            )
            .detail("User does not have CONNECT privilege."));
        }

        let exceeds = |limit: i32, counts: &dyn Fn(&Backend) -> bool| {
            !user.is_superuser
                && limit >= 0
                && self.instance.backends.read().values().filter(|other| counts(other)).count()
                    > limit as usize
        };
        if exceeds(user.connection_limit, &|other| other.user.oid == user.oid) {
            bail!(TOO_MANY_CONNECTIONS, "too many connections for role \"{}\"", user.name);
        }
        if exceeds(database.connection_limit, &|other| other.database.oid == database.oid) {
            bail!(TOO_MANY_CONNECTIONS, "too many connections for database \"{}\"", database.name);
        }
        Ok(())
    }

    /// Applies what ALTER DATABASE and ALTER ROLE have set, the most specific last.
    fn apply_stored_settings(&mut self) {
        let user = self.backend.user.clone();
        let database = self.backend.database.clone();
        let of_database = |role: Oid| {
            database
                .settings
                .iter()
                .filter(move |(holder, ..)| *holder == role)
                .map(|(_, name, text)| (name, text))
        };
        for (name, text) in of_database(EVERYONE)
            .chain(user.settings.iter().map(|(name, text)| (name, text)))
            .chain(of_database(user.oid))
        {
            // Whoever stored it had the right to. One that has gone bad must not lock the role out.
            let outcome = if name == "role" {
                self.change_identity(name, Some(text), false)
            } else {
                self.settings.set(name, Some(text), false)
            };
            if let Err(error) = outcome {
                self.report(error.severity(Severity::Warning));
            }
        }
    }
}
