//! Roles, owners, privileges and comments.

use super::{Action, Need, Phase, Script, column_name, optional};
use crate::catalog::{EVERYONE, Grant, Object, Part, Privileges, Relation, Role};
use crate::sql::{quote_identifier, quote_literal, split_identifiers};
use crate::types::{Oid, Type};

/// Privileges as GRANT lists them. `column` is empty, or a column's name in parentheses.
fn privilege_list(privileges: Privileges, column: &str) -> String {
    let words: Vec<String> =
        privileges.iter_names().map(|(name, _)| format!("{name}{column}")).collect();
    words.join(", ")
}

/// Each grant after those that gave its grantor the right to make it. Without that right, GRANT
/// only warns.
fn in_order_of_granting(grants: &[Grant]) -> Vec<&Grant> {
    let (mut ordered, mut waiting): (Vec<&Grant>, Vec<&Grant>) =
        (Vec::new(), grants.iter().collect());
    while !waiting.is_empty() {
        let passable: Vec<&Grant> =
            waiting.iter().copied().filter(|grant| !grant.passable.is_empty()).collect();
        let has_to_wait = |grant: &&Grant| {
            let gives_right = |other: &&Grant| {
                other.grantee == grant.grantor && other.passable.intersects(grant.held)
            };
            passable.iter().any(|other| other != grant && gives_right(other))
        };
        let (later, ready): (Vec<&Grant>, Vec<&Grant>) = waiting.into_iter().partition(has_to_wait);
        // Rights that go round in a circle keep the order in which they were given.
        if ready.is_empty() {
            ordered.extend(later);
            break;
        }
        ordered.extend(ready);
        waiting = later;
    }
    ordered
}

/// A value as SET takes it. The search path is a list, which one literal would make into one name.
fn setting_value(setting: &str, value: &str) -> String {
    match split_identifiers(value, ',') {
        Some(items) if setting == "search_path" && !items.is_empty() => {
            let items: Vec<String> = items.iter().map(|item| quote_literal(item)).collect();
            items.join(", ")
        }
        _ => quote_literal(value),
    }
}

/// What ALTER DEFAULT PRIVILEGES calls a kind of object.
fn plural_of_kind(kind: char) -> &'static str {
    match kind {
        'r' => "TABLES",
        's' => "SEQUENCES",
        'f' => "FUNCTIONS",
        'T' => "TYPES",
        'n' => "SCHEMAS",
        _ => "",
    }
}

/// The grants that an object has when a restore has just made it.
fn grants_when_new(object: &Object) -> Vec<Grant> {
    let mut grants = match object {
        Object::DefaultGrants(defaults) if defaults.within != Oid(0) => Vec::new(),
        Object::DefaultGrants(defaults) => Grant::defaults(defaults.kind(), object.owner()),
        _ => Grant::defaults(object.privilege_kind(), object.owner()),
    };
    if matches!(object, Object::Schema(_)) && object.name() == "public" {
        grants.push(Grant { grantee: EVERYONE, held: Privileges::USAGE, ..grants[0] });
    }
    grants
}

/// The words around the privileges in GRANT and REVOKE.
struct GrantTarget {
    /// ALTER DEFAULT PRIVILEGES with its clauses, or nothing.
    prefix: String,
    /// What follows ON.
    subject: String,
    /// What follows each privilege.
    column: String,
}

impl Script<'_> {
    pub(super) fn role(&mut self, object: &Object, role: &Role) {
        let key = self.designation(object);
        let create = format!("CREATE {key} {}", self.role_options(role));
        self.make(Phase::Roles, object, Part::Whole, key.clone(), create, String::new());

        // A role that exists already is left as it is.
        self.whole_key = key.clone();
        let name = self.name(role.oid);
        for membership in &role.member_of {
            let granted = self.name(membership.role);
            let option = optional(membership.is_admin, " WITH ADMIN OPTION");
            self.adjust(Phase::Objects, format!("GRANT {granted} TO {name}{option}"));
        }
        for (setting, value) in &role.settings {
            let value = setting_value(setting, value);
            let setting = quote_identifier(setting);
            self.adjust(Phase::Finish, format!("ALTER {key} SET {setting} TO {value}"));
        }
    }

    fn role_options(&self, role: &Role) -> String {
        let switches = [
            (role.is_superuser, " SUPERUSER"),
            (!role.inherits, " NOINHERIT"),
            (role.creates_roles, " CREATEROLE"),
            (role.creates_databases, " CREATEDB"),
            (role.can_log_in, " LOGIN"),
            (role.replicates, " REPLICATION"),
            (role.bypasses_policies, " BYPASSRLS"),
        ];
        let mut options = format!("CONNECTION LIMIT {}", role.connection_limit);
        for (is_on, word) in switches {
            options += optional(is_on, word);
        }
        if let Some(verifier) = &role.verifier
            && self.cx.is_superuser()
        {
            options += &format!(" PASSWORD {}", quote_literal(verifier));
        }
        if let Some(until) = role.valid_until
            && let Ok(text) = Type::TIMESTAMPTZ.to_text(&until.into(), self.cx)
        {
            options += &format!(" VALID UNTIL {}", quote_literal(&text));
        }
        options
    }

    /// The owner, the privileges and the comments of an object and its parts.
    pub(super) fn access(&mut self, object: &Object) {
        let follows_table = object.relation().is_some_and(|relation| {
            relation.index().is_some()
                || relation.sequence().is_some_and(|sequence| sequence.owner.is_some())
        });
        if object.access().is_some()
            && !follows_table
            && !matches!(object, Object::DefaultGrants(_))
        {
            let designation = self.designation(object);
            let owner = self.name(object.owner());
            self.adjust(Phase::Owners, format!("ALTER {designation} OWNER TO {owner}"));
        }
        if let Some(grants) = object.access().and_then(|access| access.grants.as_deref()) {
            self.grants(object, grants);
        }
        if let Some(table) = object.relation() {
            self.column_grants(object, table);
        }
        self.comments(object);
    }

    fn comments(&mut self, object: &Object) {
        let name = self.name(object.oid());
        self.comment(self.designation(object), object.comment());
        if let Some(table) = object.relation() {
            for (position, column) in table.live_columns() {
                let subject = format!("COLUMN {name}.{}", column_name(table, position));
                self.comment(subject, column.comment.as_deref());
            }
            for policy in &table.policies {
                let subject = format!("POLICY {} ON {name}", quote_identifier(&policy.name));
                self.comment(subject, policy.comment.as_deref());
            }
            for trigger in &table.triggers {
                let subject = format!("TRIGGER {} ON {name}", quote_identifier(&trigger.name));
                self.comment(subject, trigger.comment.as_deref());
            }
        }

        let kind = optional(object.relation().is_none(), "DOMAIN ");
        for constraint in object.constraints() {
            let subject =
                format!("CONSTRAINT {} ON {kind}{name}", quote_identifier(&constraint.name));
            self.comment(subject, constraint.comment.as_deref());
        }
    }

    fn comment(&mut self, subject: String, text: Option<&str>) {
        let Some(text) = text else { return };
        let sql = format!("COMMENT ON {subject} IS {}", quote_literal(text));
        // These may be guards, which lose their comments when they are set aside.
        if subject.starts_with("TRIGGER") || subject.starts_with("CONSTRAINT") {
            self.adjust_guard(sql);
        } else {
            self.adjust(Phase::Finish, sql);
        }
    }

    fn column_grants(&mut self, object: &Object, table: &Relation) {
        for (position, column) in table.live_columns() {
            let target = GrantTarget {
                prefix: String::new(),
                subject: format!("TABLE {}", self.name(table.oid)),
                column: format!(" ({})", column_name(table, position)),
            };
            for grant in in_order_of_granting(&column.grants) {
                self.grant(object, &target, grant);
            }
        }
    }

    /// The steps from the grants of a new object to these.
    fn grants(&mut self, object: &Object, grants: &[Grant]) {
        let target = self.grant_target(object);
        let GrantTarget { prefix, subject, .. } = &target;
        let initial = grants_when_new(object);
        for lost in initial.iter().filter(|grant| !grants.contains(grant)) {
            let held = privilege_list(lost.held, "");
            let grantee = self.name(lost.grantee);
            self.change_grant(
                object,
                format!("{prefix}REVOKE ALL ON {subject} FROM {grantee}"),
                format!("{prefix}GRANT {held} ON {subject} TO {grantee}"),
            );
        }
        for grant in in_order_of_granting(grants) {
            if !initial.contains(grant) {
                self.grant(object, &target, grant);
            }
        }
    }

    fn grant_target(&self, object: &Object) -> GrantTarget {
        let mut prefix = String::new();
        let subject = match object {
            Object::DefaultGrants(defaults) => {
                prefix =
                    format!("ALTER DEFAULT PRIVILEGES FOR ROLE {} ", self.name(object.owner()));
                if defaults.within != Oid(0) {
                    prefix += &format!("IN SCHEMA {} ", self.name(defaults.within));
                }
                plural_of_kind(defaults.kind()).to_owned()
            }
            // GRANT has no words for views and aggregates.
            _ if object.privilege_kind() == 'r' => format!("TABLE {}", self.name(object.oid())),
            Object::Routine(routine) if routine.kind_name() == "aggregate" => {
                let types: Vec<String> =
                    routine.identity().iter().map(|ty| ty.name(self.cx)).collect();
                format!("FUNCTION {}({})", self.name(routine.oid), types.join(", "))
            }
            _ => self.designation(object),
        };
        GrantTarget { prefix, subject, column: String::new() }
    }

    /// The user's own default privileges are guards, since they would add to those of each object
    /// that is restored.
    fn change_grant(&mut self, object: &Object, create: String, inverse: String) {
        let is_guard =
            matches!(object, Object::DefaultGrants(_)) && object.owner() == self.cx.user();
        // Functions run as a table's owner while its indexes are built, and look up names. Other
        // privileges come last, since an owner who restores may have given up those that it takes.
        let owner_keeps_all = |grants: &[Grant]| {
            Grant::defaults('n', object.owner()).iter().all(|grant| grants.contains(grant))
        };
        let is_early = matches!(object, Object::Schema(_))
            && object
                .access()
                .and_then(|access| access.grants.as_deref())
                .is_some_and(owner_keeps_all);
        let phase = if is_early { Phase::Owners } else { Phase::Finish };
        let drop = if is_guard { inverse } else { String::new() };
        self.push(phase, create.clone(), Action::Define { create, drop, is_guard }, Vec::new());
    }

    /// One entry of a list is up to two statements: with the grant option and without.
    fn grant(&mut self, object: &Object, target: &GrantTarget, grant: &Grant) {
        let GrantTarget { prefix, subject, column } = target;
        let grantee = self.name(grant.grantee);
        let parts = [(grant.held - grant.passable, ""), (grant.passable, " WITH GRANT OPTION")];
        for (privileges, option) in parts {
            if privileges.is_empty() {
                continue;
            }
            let list = privilege_list(privileges, column);
            let mut sql = format!("{prefix}GRANT {list} ON {subject} TO {grantee}{option}");
            if grant.grantor != object.owner() {
                sql = format!("SET LOCAL ROLE {}; {sql}; RESET ROLE", self.name(grant.grantor));
            }
            let inverse = format!("{prefix}REVOKE {list} ON {subject} FROM {grantee}");
            self.change_grant(object, sql, inverse);
            self.also_needs(Need::whole(grant.grantee));
        }
    }
}
