//! What is added to a table once it exists: defaults, partitions, indexes, constraints, triggers
//! and policies.

use super::definitions::options;
use super::{Action, Need, Phase, Script, column_name, optional};
use crate::catalog::deparse::{self, Reference};
use crate::catalog::{
    Address, Constraint, ConstraintKind, Generation, Index, Object, Part, Policy, Relation,
    Trigger, TriggerState,
};
use crate::sql::quote_identifier;
use crate::system_views::command_of;
use crate::types::Oid;

impl Script<'_> {
    /// Adds the steps for an index, or for all that is added to any other relation.
    pub(super) fn parts(&mut self, object: &Object, relation: &Relation) {
        if let Some(index) = relation.index() {
            return self.index(object, relation, index);
        }
        let created_with = self.inherited_from(relation);
        self.parents(relation, !created_with.is_empty());
        self.column_properties(object, relation, &created_with);
        // A key comes with its index.
        for constraint in
            relation.constraints.iter().filter(|constraint| constraint.index().is_none())
        {
            self.constraint(object, constraint);
        }
        for trigger in &relation.triggers {
            self.trigger(object, trigger);
        }
        for policy in &relation.policies {
            self.policy(object, policy);
        }

        let name = self.name(relation.oid);
        for action in self.table_properties(relation) {
            self.adjust(Phase::Finish, format!("ALTER TABLE ONLY {name} {action}"));
        }
    }

    /// Attaches a partition, or gives a child its parents if CREATE TABLE has not named them.
    fn parents(&mut self, table: &Relation, is_created_with_them: bool) {
        let name = self.name(table.oid);
        if let Some(parent) = table.partition_parent()
            && let Some(bound) = deparse::bound_definition(self.cx, table)
        {
            let parent = self.name(parent);
            self.adjust(
                Phase::Wiring,
                format!("ALTER TABLE ONLY {parent} ATTACH PARTITION {name} {bound}"),
            );
            self.meets(Need::Attached(table.oid));
        }
        if !is_created_with_them && table.bound.is_none() {
            for &parent in &table.parents {
                let parent = self.name(parent);
                self.adjust(Phase::Wiring, format!("ALTER TABLE {name} INHERIT {parent}"));
            }
        }
    }

    /// Defaults, and for a column that comes from one of `parents` also whether it is NOT NULL.
    fn column_properties(&mut self, object: &Object, table: &Relation, parents: &[&Relation]) {
        let name = self.name(table.oid);
        for (position, column) in table.live_columns() {
            let alter = format!("ALTER TABLE ONLY {name} ALTER {}", column_name(table, position));
            if column.generation == Generation::Plain
                && let Some(default) =
                    Reference::Default.text(self.cx, false, object, Oid(position as u32))
            {
                let key = format!("{alter} DEFAULT");
                let create = format!("{alter} SET DEFAULT {default}");
                let drop = format!("{alter} DROP DEFAULT");
                self.make(Phase::Wiring, object, Part::Default(position), key, create, drop);
            }
            if parents.iter().any(|parent| parent.find_column(&column.field.name).is_some()) {
                let change = if column.is_not_null { "SET" } else { "DROP" };
                self.adjust(Phase::Wiring, format!("{alter} {change} NOT NULL"));
            }
        }
    }

    /// The actions of ALTER TABLE for the properties that differ from those of a new table.
    fn table_properties(&self, table: &Relation) -> Vec<String> {
        let mut actions = Vec::new();
        if table.has_row_security {
            actions.push("ENABLE ROW LEVEL SECURITY".to_owned());
        }
        if table.forces_policies {
            actions.push("FORCE ROW LEVEL SECURITY".to_owned());
        }
        match table.replica_identity {
            b'f' => actions.push("REPLICA IDENTITY FULL".to_owned()),
            b'n' if table.is_table() => actions.push("REPLICA IDENTITY NOTHING".to_owned()),
            _ => {}
        }
        let index_name =
            |oid: Option<Oid>| Some(quote_identifier(&self.catalog.find_relation(oid?)?.name));
        if let Some(index) = index_name(table.replica_index) {
            actions.push(format!("REPLICA IDENTITY USING INDEX {index}"));
        }
        if let Some(index) = index_name(table.clustered_on) {
            actions.push(format!("CLUSTER ON {index}"));
        }
        actions
    }

    fn index(&mut self, object: &Object, relation: &Relation, index: &Index) {
        let Some(table @ Object::Relation(indexed)) = self.catalog.object(index.table) else {
            return;
        };
        let designation = self.designation(object);
        let key = indexed.key_of(relation.oid);
        self.whole_key = self.designation(table);
        let (create, mut drop) = match key {
            Some(key) => self.add_and_drop(table, key, true),
            None => (
                deparse::index_definition(self.cx, false, relation, 0).unwrap_or_default(),
                format!("DROP {designation}"),
            ),
        };
        // That of a partition goes with its parent.
        if !relation.parents.is_empty() {
            drop.clear();
        }
        self.make(Phase::Indexes, object, Part::Whole, designation.clone(), create, drop);
        if let Some(key) = key {
            self.meets(Need::Object(Address(index.table, Part::Constraint(key.oid))));
        }
        // A view can need a key early. A partition that was attached after that would get an index
        // of its own accord.
        if indexed.is_partitioned() {
            for member in self.catalog.family(index.table) {
                self.also_needs(Need::Attached(member));
            }
        }

        if key.is_some()
            && let Some(options) = options(relation)
        {
            self.adjust(Phase::Attachments, format!("ALTER {designation} SET {options}"));
        }
        let name = self.name(relation.oid);
        for &parent in &relation.parents {
            let sql = format!("ALTER INDEX {} ATTACH PARTITION {name}", self.name(parent));
            self.adjust(Phase::Attachments, sql);
        }
    }

    /// The statements that add a constraint to a table or a domain, and that drop it.
    fn add_and_drop(
        &self,
        object: &Object,
        constraint: &Constraint,
        is_only: bool,
    ) -> (String, String) {
        let name = quote_identifier(&constraint.name);
        let definition =
            deparse::constraint_definition(self.cx, false, constraint.oid).unwrap_or_default();
        let kind = if object.relation().is_some() { "TABLE" } else { "DOMAIN" };
        let owner = self.name(object.oid());
        (
            format!(
                "ALTER {kind} {}{owner} ADD CONSTRAINT {name} {definition}",
                optional(is_only, "ONLY ")
            ),
            format!("ALTER {kind} {owner} DROP CONSTRAINT {name}"),
        )
    }

    /// A check or a foreign key. The copies that children have of one come with it.
    pub(super) fn constraint(&mut self, object: &Object, constraint: &Constraint) {
        if constraint.parent.is_some() {
            return;
        }
        if !constraint.is_local {
            return self.inherited_check(object, constraint);
        }
        let phase = if let ConstraintKind::ForeignKey(_) = constraint.kind {
            Phase::Guards
        } else {
            Phase::Checks
        };
        let (create, mut drop) = self.add_and_drop(object, constraint, false);
        // An inherited check cannot be dropped before its parent's.
        let mut parents = object
            .relation()
            .into_iter()
            .flat_map(|table| &table.parents)
            .filter_map(|&parent| self.catalog.find_relation(parent));
        if phase == Phase::Checks
            && parents.any(|parent| parent.constraint_named(&constraint.name).is_some())
        {
            drop.clear();
        }
        let key = format!(
            "CONSTRAINT {} ON {}",
            quote_identifier(&constraint.name),
            self.name(object.oid())
        );
        self.make(phase, object, Part::Constraint(constraint.oid), key, create, drop);

        // A child's own check can take in the one that it inherits, but not always the other way
        // round.
        if phase == Phase::Checks && object.relation().is_some() {
            for member in self.catalog.family(object.oid()) {
                if let Some(table) = self.catalog.find_relation(member)
                    && let Some(check) = table.constraint_named(&constraint.name)
                {
                    self.also_needs(Need::Object(Address(member, Part::Constraint(check.oid))));
                }
            }
        }
    }

    /// It comes with its parent's, but may have been validated without that.
    fn inherited_check(&mut self, object: &Object, check: &Constraint) {
        let parents = object.relation().into_iter().flat_map(|table| &table.parents);
        let mut originals = parents
            .filter_map(|&oid| self.catalog.find_relation(oid)?.constraint_named(&check.name));
        if check.is_validated && originals.all(|original| !original.is_validated) {
            let table = self.name(object.oid());
            let name = quote_identifier(&check.name);
            let create = format!("ALTER TABLE {table} VALIDATE CONSTRAINT {name}");
            let action = Action::Define { create, drop: String::new(), is_guard: false };
            self.push(Phase::Finish, format!("CONSTRAINT {name} ON {table}"), action, Vec::new());
        }
    }

    fn trigger(&mut self, object: &Object, trigger: &Trigger) {
        let name = quote_identifier(&trigger.name);
        let table = self.name(object.oid());
        let key = format!("TRIGGER {name} ON {table}");
        // The copy that a partition has comes with its parent's.
        if trigger.parent.is_none()
            && let Some(create) = deparse::trigger_definition(self.cx, false, trigger.oid)
        {
            let drop = format!("DROP {key}");
            self.make(Phase::Guards, object, Part::Trigger(trigger.oid), key, create, drop);
        }

        let state = match trigger.state {
            TriggerState::Origin => return,
            TriggerState::Disabled => "DISABLE",
            TriggerState::Replica => "ENABLE REPLICA",
            TriggerState::Always => "ENABLE ALWAYS",
        };
        self.adjust_guard(format!("ALTER TABLE ONLY {table} {state} TRIGGER {name}"));
    }

    fn policy(&mut self, object: &Object, policy: &Policy) {
        let key =
            format!("POLICY {} ON {}", quote_identifier(&policy.name), self.name(object.oid()));
        let roles: Vec<String> = policy.roles.iter().map(|&role| self.name(role)).collect();
        let mut create = format!(
            "CREATE {key}{} FOR {} TO {}",
            optional(!policy.is_permissive, " AS RESTRICTIVE"),
            command_of(policy).1,
            roles.join(", ")
        );
        let clauses = [("USING", Reference::PolicyUsing), ("WITH CHECK", Reference::PolicyCheck)];
        for (clause, reference) in clauses {
            if let Some(condition) = reference.text(self.cx, false, object, policy.oid) {
                create += &format!(" {clause} ({condition})");
            }
        }
        let drop = format!("DROP {key}");
        self.make(Phase::Finish, object, Part::Policy(policy.oid), key, create, drop);
    }
}
