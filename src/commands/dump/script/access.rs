//! Roles, owners, privileges and comments.

use super::{Action, Need, Phase, Script, column_name, optional};
use crate::catalog::{EVERYONE, Grant, Object, Part, Privileges, Role};
use crate::sql::{quote_identifier, quote_literal, split_identifiers};
use crate::types::{Oid, Type};

fn words(privileges: Privileges, column: &str) -> String {
    privileges
        .iter_names()
        .map(|(name, _)| format!("{name}{column}"))
        .collect::<Vec<_>>()
        .join(", ")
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

impl Script<'_> {
    pub(super) fn role(&mut self, object: &Object, role: &Role) {
        let switches = [
            (role.is_superuser, "SUPERUSER"),
            (!role.inherits, "NOINHERIT"),
            (role.creates_roles, "CREATEROLE"),
            (role.creates_databases, "CREATEDB"),
            (role.can_log_in, "LOGIN"),
            (role.replicates, "REPLICATION"),
            (role.bypasses_policies, "BYPASSRLS"),
        ];
        let (key, name) = (self.designation(object), self.name(role.oid));
        let mut create = format!("CREATE {key} CONNECTION LIMIT {}", role.connection_limit);
        create.extend(
            switches.into_iter().filter(|(is_on, _)| *is_on).map(|(_, word)| format!(" {word}")),
        );
        create.extend(
            role.verifier
                .as_ref()
                .filter(|_| self.cx.is_superuser())
                .map(|verifier| format!(" PASSWORD {}", quote_literal(verifier))),
        );
        let until = role
            .valid_until
            .and_then(|until| Type::TIMESTAMPTZ.to_text(&until.into(), self.cx).ok());
        create.extend(until.map(|until| format!(" VALID UNTIL {}", quote_literal(&until))));
        self.make(Phase::Roles, object, Part::Whole, key.clone(), create, String::new());
        // A role that exists already is left as it is.
        self.whole.0 = key.clone();
        for own in &role.member_of {
            self.adjust(
                Phase::Objects,
                format!(
                    "GRANT {} TO {name}{}",
                    self.name(own.role),
                    optional(own.is_admin, " WITH ADMIN OPTION")
                ),
            );
        }
        for (setting, value) in &role.settings {
            let items = split_identifiers(value, ',')
                .filter(|items| setting == "search_path" && !items.is_empty())
                .unwrap_or_else(|| vec![value.clone()]);
            let items: Vec<String> = items.iter().map(|item| quote_literal(item)).collect();
            self.adjust(
                Phase::Finish,
                format!("ALTER {key} SET {} TO {}", quote_identifier(setting), items.join(", ")),
            );
        }
    }

    pub(super) fn access(&mut self, object: &Object) {
        let (designation, relation) = (self.designation(object), object.relation());
        let follows_table = relation.is_some_and(|own| {
            own.index().is_some() || own.sequence().is_some_and(|own| own.owner.is_some())
        });
        if object.access().is_some()
            && !follows_table
            && !matches!(object, Object::DefaultGrants(_))
        {
            self.adjust(
                Phase::Owners,
                format!("ALTER {designation} OWNER TO {}", self.name(object.owner())),
            );
        }
        if let Some(grants) = object.access().and_then(|access| access.grants.as_deref()) {
            self.grants(object, grants);
        }
        let name = self.name(object.oid());
        let mut comments = vec![(designation, object.comment())];
        for table in relation.into_iter() {
            for (position, column) in table.live_columns() {
                comments.push((
                    format!("COLUMN {name}.{}", column_name(table, position)),
                    column.comment.as_deref(),
                ));
                let listed = format!(" ({})", column_name(table, position));
                for grant in in_order_of_granting(&column.grants) {
                    self.grant(object, "", &format!("TABLE {name}"), &listed, grant);
                }
            }
            comments.extend(table.policies.iter().map(|own| {
                (
                    format!("POLICY {} ON {name}", quote_identifier(&own.name)),
                    own.comment.as_deref(),
                )
            }));
            comments.extend(table.triggers.iter().map(|own| {
                (
                    format!("TRIGGER {} ON {name}", quote_identifier(&own.name)),
                    own.comment.as_deref(),
                )
            }));
        }
        let kind = optional(relation.is_none(), "DOMAIN ");
        comments.extend(object.constraints().iter().map(|own| {
            (
                format!("CONSTRAINT {} ON {kind}{name}", quote_identifier(&own.name)),
                own.comment.as_deref(),
            )
        }));
        for (subject, text) in
            comments.into_iter().filter_map(|(subject, text)| Some((subject, text?)))
        {
            let comment = format!("COMMENT ON {subject} IS {}", quote_literal(text));
            if subject.starts_with("TRIGGER") || subject.starts_with("CONSTRAINT") {
                self.adjust_guard(comment)
            } else {
                self.adjust(Phase::Finish, comment)
            }
        }
    }

    fn grants(&mut self, object: &Object, grants: &[Grant]) {
        let (designation, mut prefix) = (self.designation(object), String::new());
        let mut initial = Grant::defaults(object.privilege_kind(), object.owner());
        let subject = match (object, object.privilege_kind()) {
            (Object::DefaultGrants(own), _) => {
                prefix =
                    format!("ALTER DEFAULT PRIVILEGES FOR ROLE {} ", self.name(object.owner()));
                prefix.extend(
                    (own.within != Oid(0)).then(|| format!("IN SCHEMA {} ", self.name(own.within))),
                );
                initial = if own.within == Oid(0) {
                    Grant::defaults(own.kind(), object.owner())
                } else {
                    Vec::new()
                };
                let kinds = [
                    ('r', "TABLES"),
                    ('s', "SEQUENCES"),
                    ('f', "FUNCTIONS"),
                    ('T', "TYPES"),
                    ('n', "SCHEMAS"),
                ];
                kinds.into_iter().filter(|kind| kind.0 == own.kind()).map(|kind| kind.1).collect()
            }
            (_, 'r') => format!("TABLE {}", self.name(object.oid())),
            (Object::Routine(routine), _) if routine.kind_name() == "aggregate" => {
                let types: Vec<String> =
                    routine.identity().iter().map(|ty| ty.name(self.cx)).collect();
                format!("FUNCTION {}({})", self.name(routine.oid), types.join(", "))
            }
            _ => designation,
        };
        // The schema `public` starts with a grant of its own.
        if matches!(object, Object::Schema(_)) && object.name() == "public" {
            initial.push(Grant { grantee: EVERYONE, held: Privileges::USAGE, ..initial[0] });
        }
        for lost in initial.iter().filter(|grant| !grants.contains(grant)) {
            let (held, grantee) = (words(lost.held, ""), self.name(lost.grantee));
            self.change_grant(
                object,
                format!("{prefix}REVOKE ALL ON {subject} FROM {grantee}"),
                format!("{prefix}GRANT {held} ON {subject} TO {grantee}"),
            );
        }
        in_order_of_granting(grants)
            .into_iter()
            .filter(|grant| !initial.contains(grant))
            .for_each(|grant| self.grant(object, &prefix, &subject, "", grant));
    }

    /// The user's own default privileges are guards, since they would add to those of each object
    /// that is restored.
    fn change_grant(&mut self, object: &Object, create: String, inverse: String) {
        let is_guard =
            matches!(object, Object::DefaultGrants(_)) && object.owner() == self.cx.user();
        // Functions run as a table's owner while its indexes are built, and look up names. Other
        // privileges come last, since an owner who restores may have given up those that it takes.
        let keeps_own = |grants: &[Grant]| {
            Grant::defaults('n', object.owner()).iter().all(|own| grants.contains(own))
        };
        let is_early = matches!(object, Object::Schema(_))
            && object.access().and_then(|access| access.grants.as_deref()).is_some_and(keeps_own);
        self.push(
            if is_early { Phase::Owners } else { Phase::Finish },
            create.clone(),
            Action::Define {
                create,
                drop: if is_guard { inverse } else { String::new() },
                is_guard,
            },
            Vec::new(),
        );
    }

    fn grant(&mut self, object: &Object, prefix: &str, subject: &str, column: &str, grant: &Grant) {
        let parts = [(grant.held - grant.passable, ""), (grant.passable, " WITH GRANT OPTION")];
        for (privileges, option) in
            parts.into_iter().filter(|(privileges, _)| !privileges.is_empty())
        {
            let text = format!(
                "{prefix}GRANT {} ON {subject} TO {}{option}",
                words(privileges, column),
                self.name(grant.grantee)
            );
            let is_passed_on = grant.grantor != object.owner();
            let text = if is_passed_on {
                format!("SET LOCAL ROLE {}; {text}; RESET ROLE", self.name(grant.grantor))
            } else {
                text
            };
            self.change_grant(
                object,
                text,
                format!(
                    "{prefix}REVOKE {} ON {subject} FROM {}",
                    words(privileges, column),
                    self.name(grant.grantee)
                ),
            );
            self.also_needs(Need::whole(grant.grantee));
        }
    }
}
