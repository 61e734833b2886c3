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
    pub(super) fn parts(&mut self, object: &Object, relation: &Relation) {
        if let Some(index) = relation.index() {
            return self.index(object, relation, index);
        }
        let (name, alter) =
            (self.name(relation.oid), format!("ALTER TABLE ONLY {}", self.name(relation.oid)));
        if let Some((parent, bound)) =
            relation.partition_parent().zip(deparse::bound_definition(self.cx, relation))
        {
            self.adjust(
                Phase::Wiring,
                format!("ALTER TABLE ONLY {} ATTACH PARTITION {name} {bound}", self.name(parent)),
            );
            self.meets(Need::Attached(relation.oid));
        }
        let inherited_from = self.inherited_from(relation);
        if inherited_from.is_empty() && relation.bound.is_none() {
            for &parent in &relation.parents {
                self.adjust(
                    Phase::Wiring,
                    format!("ALTER TABLE {name} INHERIT {}", self.name(parent)),
                );
            }
        }
        for (position, column) in relation.live_columns() {
            let alter = format!("{alter} ALTER {}", column_name(relation, position));
            let default = Reference::Default.text(self.cx, false, object, Oid(position as u32));
            if let Some(default) = default.filter(|_| column.generation == Generation::Plain) {
                let (create, drop) =
                    (format!("{alter} SET DEFAULT {default}"), format!("{alter} DROP DEFAULT"));
                self.make(
                    Phase::Wiring,
                    object,
                    Part::Default(position),
                    format!("{alter} DEFAULT"),
                    create,
                    drop,
                );
            }
            if inherited_from.iter().any(|parent| parent.find_column(&column.field.name).is_some())
            {
                let change = if column.is_not_null { "SET" } else { "DROP" };
                self.adjust(Phase::Wiring, format!("{alter} {change} NOT NULL"));
            }
        }
        relation
            .constraints
            .iter()
            .filter(|own| own.index().is_none())
            .for_each(|own| self.constraint(object, own));
        relation.triggers.iter().for_each(|own| self.trigger(object, own));
        relation.policies.iter().for_each(|own| self.policy(object, own));
        let index = |oid: Option<Oid>| {
            Some(quote_identifier(&self.catalog.find_relation(oid?)?.name).into_owned())
        };
        let changes = [
            relation.has_row_security.then(|| "ENABLE ROW LEVEL SECURITY".to_owned()),
            relation.forces_policies.then(|| "FORCE ROW LEVEL SECURITY".to_owned()),
            (relation.replica_identity == b'f').then(|| "REPLICA IDENTITY FULL".to_owned()),
            (relation.replica_identity == b'n' && relation.is_table())
                .then(|| "REPLICA IDENTITY NOTHING".to_owned()),
            index(relation.replica_index)
                .map(|index| format!("REPLICA IDENTITY USING INDEX {index}")),
            index(relation.clustered_on).map(|index| format!("CLUSTER ON {index}")),
        ];
        changes
            .into_iter()
            .flatten()
            .for_each(|change| self.adjust(Phase::Finish, format!("{alter} {change}")));
    }

    fn index(&mut self, object: &Object, relation: &Relation, index: &Index) {
        let Some(table @ Object::Relation(indexed)) = self.catalog.object(index.table) else {
            return;
        };
        let (designation, key) = (self.designation(object), indexed.key_of(relation.oid));
        self.whole.0 = self.designation(table);
        let (create, drop) = match key {
            Some(key) => self.add_and_drop(table, key, true),
            None => (
                deparse::index_definition(self.cx, false, relation, 0).unwrap_or_default(),
                format!("DROP {designation}"),
            ),
        };
        self.make(
            Phase::Indexes,
            object,
            Part::Whole,
            designation.clone(),
            create,
            if relation.parents.is_empty() { drop } else { String::new() },
        );
        if let Some(key) = key {
            self.meets(Need::Object(Address(index.table, Part::Constraint(key.oid))));
        }
        // A view can need a key early. A partition that was attached after that would get an index
        // of its own accord.
        if indexed.is_partitioned() {
            self.catalog
                .family(index.table)
                .into_iter()
                .for_each(|member| self.also_needs(Need::Attached(member)));
        }
        if let Some(options) = options(relation).filter(|_| key.is_some()) {
            self.adjust(Phase::Attachments, format!("ALTER {designation} SET {options}"));
        }
        for &parent in &relation.parents {
            self.adjust(
                Phase::Attachments,
                format!(
                    "ALTER INDEX {} ATTACH PARTITION {}",
                    self.name(parent),
                    self.name(relation.oid)
                ),
            );
        }
    }

    fn add_and_drop(
        &self,
        object: &Object,
        constraint: &Constraint,
        is_only: bool,
    ) -> (String, String) {
        let (name, definition) = (
            quote_identifier(&constraint.name),
            deparse::constraint_definition(self.cx, false, constraint.oid).unwrap_or_default(),
        );
        let (kind, owner) =
            (if object.relation().is_some() { "TABLE" } else { "DOMAIN" }, self.name(object.oid()));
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
        // An inherited one cannot be dropped before its parent's.
        let parents = object
            .relation()
            .into_iter()
            .flat_map(|table| &table.parents)
            .filter_map(|&parent| self.catalog.find_relation(parent));
        if phase != Phase::Guards
            && parents.into_iter().any(|parent| parent.constraint_named(&constraint.name).is_some())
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
            let catalog = self.catalog;
            for child in catalog
                .family(object.oid())
                .into_iter()
                .filter_map(|oid| catalog.find_relation(oid))
            {
                if let Some(own) = child.constraint_named(&constraint.name) {
                    self.also_needs(Need::Object(Address(child.oid, Part::Constraint(own.oid))));
                }
            }
        }
    }

    /// It comes with its parent's, but may have been validated without that.
    fn inherited_check(&mut self, object: &Object, check: &Constraint) {
        let parents = object.relation().into_iter().flat_map(|table| &table.parents);
        let mut above = parents
            .filter_map(|&oid| self.catalog.find_relation(oid)?.constraint_named(&check.name));
        if check.is_validated && above.all(|own| !own.is_validated) {
            let (table, name) = (self.name(object.oid()), quote_identifier(&check.name));
            let create = format!("ALTER TABLE {table} VALIDATE CONSTRAINT {name}");
            let action = Action::Define { create, drop: String::new(), is_guard: false };
            self.push(Phase::Finish, format!("CONSTRAINT {name} ON {table}"), action, Vec::new());
        }
    }

    fn trigger(&mut self, object: &Object, trigger: &Trigger) {
        let (name, table) = (quote_identifier(&trigger.name), self.name(object.oid()));
        let key = format!("TRIGGER {name} ON {table}");
        if let Some(create) = deparse::trigger_definition(self.cx, false, trigger.oid)
            .filter(|_| trigger.parent.is_none())
        {
            self.make(
                Phase::Guards,
                object,
                Part::Trigger(trigger.oid),
                key.clone(),
                create,
                format!("DROP {key}"),
            );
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
        for (clause, reference) in
            [("USING", Reference::PolicyUsing), ("WITH CHECK", Reference::PolicyCheck)]
        {
            create.extend(
                reference
                    .text(self.cx, false, object, policy.oid)
                    .map(|condition| format!(" {clause} ({condition})")),
            );
        }
        self.make(
            Phase::Finish,
            object,
            Part::Policy(policy.oid),
            key.clone(),
            create,
            format!("DROP {key}"),
        );
    }
}
