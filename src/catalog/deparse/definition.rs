//! The definitions of indexes, constraints and triggers.

use super::Deparser;
use crate::catalog::{
    ConstraintKind, ConstraintTiming, Expr, ForeignKey, Index, KeyAction, NameResolver, Object, Op,
    Relation, RowImage, Trigger, TriggerEvent, operator_class,
};
use crate::sql::{quote_identifier, quote_literal};
use crate::types::{Oid, put};

fn column_list(table: &Relation, positions: impl IntoIterator<Item = usize>) -> String {
    positions
        .into_iter()
        .map(|position| quote_identifier(&table.columns[position].field.name))
        .collect::<Vec<_>>()
        .join(", ")
}

fn optional(is_present: bool, text: impl Into<String>) -> String {
    if is_present { text.into() } else { String::new() }
}

fn included(table: &Relation, index: &Index) -> String {
    optional(
        !index.included.is_empty(),
        format!(" INCLUDE ({})", column_list(table, index.included.clone())),
    )
}

fn unique_key(table: &Relation, index: &Index, is_primary: bool) -> Option<String> {
    let kind = if is_primary {
        "PRIMARY KEY"
    } else if index.nulls_not_distinct {
        "UNIQUE NULLS NOT DISTINCT"
    } else {
        "UNIQUE"
    };
    Some(format!(
        "{kind} ({}){}",
        column_list(table, index.plain_columns()?),
        included(table, index)
    ))
}

fn options(relation: &Relation) -> String {
    let value = |text: &str| {
        if quote_identifier(text) == text { text.to_owned() } else { quote_literal(text) }
    };
    let all: Vec<String> = relation
        .options
        .iter()
        .map(|(name, text)| format!("{}={}", quote_identifier(name), value(text)))
        .collect();
    optional(!all.is_empty(), format!(" WITH ({})", all.join(", ")))
}

impl Deparser<'_> {
    /// A key of an index or of a partitioned table.
    pub fn key_text(&mut self, key: &Expr) -> String {
        let text = self.text(key);
        if matches!(key.op, Op::Column(_)) || key.as_written().looks_like_call() {
            text
        } else {
            format!("({text})")
        }
    }

    fn table_name(&self, table: &Relation) -> String {
        let path = self.session.search_path();
        if self.is_pretty {
            self.object_name(table.oid)
        } else {
            path.catalog.object(table.oid).map(|object| path.qualified(object)).unwrap_or_default()
        }
    }

    /// All that follows the name of an index's method.
    fn index_body(
        &mut self,
        table: &Relation,
        relation: &Relation,
        index: &Index,
        is_constraint: bool,
    ) -> String {
        let mut keys = Vec::new();
        for (place, (key, order)) in index.keys.iter().enumerate() {
            let mut text = self.key_text(key);
            let default_class = operator_class::default_class(&index.method, key.ty);
            if let Some(class) = &index.classes[place]
                && default_class.is_none_or(|default| default.name != class.as_str())
            {
                put!(&mut text, " {}", quote_identifier(class));
            }
            self.direction(*order);
            text += &self.take();
            if is_constraint
                && let Some(operator) = index.exclusions.get(place).and_then(Expr::callee)
            {
                put!(&mut text, " WITH {}", operator.name);
            }
            keys.push(text);
        }

        let predicate = match &index.predicate {
            Some(predicate) if is_constraint => format!(" WHERE ({})", self.text(predicate)),
            Some(predicate) => format!(" WHERE {}", self.text(predicate)),
            None => String::new(),
        };
        let nulls = optional(index.nulls_not_distinct, " NULLS NOT DISTINCT");
        format!(
            "({}){}{nulls}{}{predicate}",
            keys.join(", "),
            included(table, index),
            options(relation)
        )
    }

    fn foreign_key(&self, table: &Relation, parent: &Relation, key: &ForeignKey) -> String {
        let columns = column_list(table, key.pairs.iter().map(|pair| pair.column));
        let referenced = column_list(parent, key.pairs.iter().map(|pair| pair.referenced));
        let mut text = format!(
            "FOREIGN KEY ({columns}) REFERENCES {}({referenced})",
            self.object_name(parent.oid)
        );
        if key.match_full {
            text += " MATCH FULL";
        }
        for (event, action) in [("UPDATE", key.on_update), ("DELETE", key.on_delete)] {
            if action != KeyAction::NoAction {
                put!(&mut text, " ON {event} {}", action.words());
            }
        }
        if !key.on_delete_columns.is_empty() {
            put!(&mut text, " ({})", column_list(table, key.on_delete_columns.clone()));
        }
        text
    }
}

/// CREATE INDEX, as `pg_get_indexdef` gives it. With a `column`, counted from 1, just that column.
pub fn index_definition(
    session: &dyn NameResolver,
    is_pretty: bool,
    relation: &Relation,
    column: i64,
) -> Option<String> {
    let index = relation.index()?;
    let table = session.search_path().catalog.find_relation(index.table)?;
    let mut deparser = Deparser::for_table(session, is_pretty, table);
    if column != 0 {
        let mut columns = index
            .keys
            .iter()
            .map(|(key, _)| key.clone())
            .chain(index.included.iter().map(|&position| table.column_expr(position)));
        return Some(
            columns
                .nth((column - 1) as usize)
                .map(|key| deparser.key_text(&key))
                .unwrap_or_default(),
        );
    }
    let unique = optional(index.is_unique, "UNIQUE ");
    let only = optional(table.is_partitioned(), "ONLY ");
    let body = deparser.index_body(table, relation, index, false);
    Some(format!(
        "CREATE {unique}INDEX {} ON {only}{} USING {} {body}",
        quote_identifier(&relation.name),
        deparser.table_name(table),
        index.method
    ))
}

/// What follows a constraint's name in ADD CONSTRAINT, as `pg_get_constraintdef` gives it.
pub fn constraint_definition(
    session: &dyn NameResolver,
    is_pretty: bool,
    oid: Oid,
) -> Option<String> {
    let catalog = session.search_path().catalog;
    // A constraint trigger's constraint has the next OID.
    if let Some(table) = catalog.owner_of(Oid(oid.0.wrapping_sub(1))).and_then(Object::relation) {
        let trigger = table.triggers.iter().find(|trigger| trigger.oid.0 + 1 == oid.0)?;
        return Some(format!("TRIGGER{}", timing(trigger.constraint?)));
    }

    let owner = catalog.owner_of(oid)?;
    let constraint = owner.constraints().iter().find(|constraint| constraint.oid == oid)?;
    let mut deparser = match owner.relation() {
        Some(table) => Deparser::for_table(session, is_pretty, table),
        None => Deparser::for_domain(session, is_pretty),
    };
    let text = match &constraint.kind {
        ConstraintKind::Check(condition) => {
            let no_inherit = optional(!constraint.is_inheritable, " NO INHERIT");
            format!("CHECK ({}){no_inherit}", deparser.text(condition))
        }
        ConstraintKind::Key { index, is_primary } => {
            let table = owner.relation()?;
            let relation = catalog.find_relation(*index)?;
            let index = relation.index()?;
            if index.is_unique {
                unique_key(table, index, *is_primary)?
            } else {
                let body = deparser.index_body(table, relation, index, true);
                format!("EXCLUDE USING {} {body}", index.method)
            }
        }
        ConstraintKind::ForeignKey(key) => {
            deparser.foreign_key(owner.relation()?, catalog.find_relation(key.table)?, key)
        }
    };
    Some(text + &timing(constraint.timing) + &optional(!constraint.is_validated, " NOT VALID"))
}

fn timing(timing: ConstraintTiming) -> String {
    optional(timing.deferrable, " DEFERRABLE")
        + &optional(timing.initially_deferred, " INITIALLY DEFERRED")
}

/// The condition of a trigger's WHEN.
pub fn trigger_condition(
    session: &dyn NameResolver,
    is_pretty: bool,
    table: &Relation,
    trigger: &Trigger,
) -> Option<String> {
    let names = table.live_columns().flat_map(|(position, column)| {
        let name = quote_identifier(&column.field.name);
        [
            (RowImage::Old.id_of(position), format!("old.{name}")),
            (RowImage::New.id_of(position), format!("new.{name}")),
        ]
    });
    Some(Deparser::new(session, is_pretty, names).text(trigger.condition.as_ref()?))
}

/// `EXECUTE FUNCTION ...`.
pub fn trigger_action(session: &dyn NameResolver, trigger: &Trigger) -> String {
    let arguments: Vec<String> =
        trigger.arguments.iter().map(|text| format!("'{}'", text.replace('\'', "''"))).collect();
    format!(
        "EXECUTE FUNCTION {}({})",
        session.search_path().display(trigger.routine).unwrap_or_default(),
        arguments.join(", ")
    )
}

/// CREATE TRIGGER, as `pg_get_triggerdef` gives it.
pub fn trigger_definition(session: &dyn NameResolver, is_pretty: bool, oid: Oid) -> Option<String> {
    let table = session.search_path().catalog.owner_of(oid)?.relation()?;
    let trigger = table.triggers.iter().find(|trigger| trigger.oid == oid)?;
    let event = |event: &TriggerEvent| {
        event.word().to_owned()
            + &optional(
                *event == TriggerEvent::Update && !trigger.columns.is_empty(),
                format!(" OF {}", column_list(table, trigger.columns.clone())),
            )
    };
    let events = trigger.events.iter().map(event).collect::<Vec<_>>().join(" OR ");
    let name = quote_identifier(&trigger.name);
    let mut text = format!(
        "CREATE {}TRIGGER {name} {} {events} ON {} ",
        optional(trigger.constraint.is_some(), "CONSTRAINT "),
        trigger.timing.words(),
        Deparser::new(session, is_pretty, []).table_name(table)
    );
    if let Some(timing) = trigger.constraint {
        put!(
            &mut text,
            "{}DEFERRABLE INITIALLY {} ",
            optional(!timing.deferrable, "NOT "),
            if timing.initially_deferred { "DEFERRED" } else { "IMMEDIATE" }
        );
    }
    let tables: String = [("OLD", &trigger.old_table), ("NEW", &trigger.new_table)]
        .into_iter()
        .filter_map(|(age, name)| {
            Some(format!("{age} TABLE AS {} ", quote_identifier(name.as_ref()?)))
        })
        .collect();
    let condition = trigger_condition(session, is_pretty, table, trigger)
        .map(|condition| format!("WHEN ({condition}) "))
        .unwrap_or_default();
    Some(format!(
        "{text}{}{tables}FOR EACH {} {condition}{}",
        optional(!tables.is_empty(), "REFERENCING "),
        if trigger.is_for_row { "ROW" } else { "STATEMENT" },
        trigger_action(session, trigger)
    ))
}
