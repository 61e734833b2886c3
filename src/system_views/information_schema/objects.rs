//! Schemas, tables, views, sequences and triggers, and what each of them uses.

use super::{begin, is_shown, name, owns, relations, yes_or_no};
use crate::catalog::deparse::{Deparser, trigger_action, trigger_condition};
use crate::catalog::{Address, Generation, Object, Part, SCHEMAS, TriggerEvent, TriggerTiming};
use crate::error::Result;
use crate::executor::Context;
use crate::sql::COLLATIONS;
use crate::system_views::row_builder::{RowBuilder, more, row};
use crate::system_views::{Lifetime, Source};
use crate::types::Oid;

pub const SOURCES: &[Source] = &[
    ("information_schema_catalog_name", Lifetime::Catalog, |cx, builder| {
        row!(builder, catalog_name: &cx.backend.database.name);
        Ok(())
    }),
    ("schemata", Lifetime::Session, |cx, builder| {
        for schema in cx.catalog.members(SCHEMAS).filter(|schema| is_shown(cx, schema)) {
            row!(builder, catalog_name: &cx.backend.database.name, schema_name: schema.name(), schema_owner: cx.catalog.role_name(schema.owner()));
        }
        Ok(())
    }),
    ("tables", Lifetime::Session, |cx, builder| tables(cx, builder, "rpv")),
    ("views", Lifetime::Session, |cx, builder| tables(cx, builder, "v")),
    ("sequences", Lifetime::Session, sequences),
    ("triggers triggered_update_columns", Lifetime::Session, triggers),
    ("user_defined_types", Lifetime::Session, |cx, builder| {
        for (object, _) in relations(cx, "c") {
            begin(cx, builder, "user_defined_type", object);
            more!(builder, user_defined_type_category: "STRUCTURED", is_instantiable: "YES");
        }
        Ok(())
    }),
    ("character_sets", Lifetime::Catalog, |cx, builder| {
        row!(builder, character_set_name: "UTF8", character_repertoire: "UCS", form_of_use: "UTF8", default_collate_catalog: &cx.backend.database.name);
        Ok(())
    }),
    ("collations collation_character_set_applicability", Lifetime::Catalog, |_, builder| {
        for (_, name) in COLLATIONS {
            row!(builder, pad_attribute: "NO PAD", character_set_name: "UTF8");
            builder.identify("collation", "pg_catalog", name);
        }
        Ok(())
    }),
    (
        "view_table_usage view_column_usage view_routine_usage column_column_usage \
         check_constraint_routine_usage routine_table_usage routine_routine_usage \
         routine_sequence_usage",
        Lifetime::Session,
        usage,
    ),
];

fn tables(cx: &Context, builder: &mut RowBuilder, kinds: &str) -> Result<()> {
    for (object, table) in relations(cx, kinds) {
        let (events, has_trigger) = (cx.catalog.writable_events(table, false), |event| {
            yes_or_no(table.has_trigger(TriggerTiming::InsteadOf, event))
        });
        let kind = if table.is_temporary() {
            "LOCAL TEMPORARY"
        } else if table.kind_name() == "view" {
            "VIEW"
        } else {
            "BASE TABLE"
        };
        begin(cx, builder, "table", object);
        more!(builder, table_type: kind, is_typed: "NO", is_insertable_into: yes_or_no(table.kind_name() == "table" || events.contains(&TriggerEvent::Insert)));
        if kinds == "v" {
            more!(builder, view_definition: Deparser::view(cx, false, table).filter(|_| owns(cx, object)), check_option: table.option("check_option").unwrap_or("none").to_uppercase());
            more!(builder, is_updatable: yes_or_no(events.contains(&TriggerEvent::Update)), is_trigger_updatable: has_trigger(TriggerEvent::Update));
            more!(builder, is_trigger_deletable: has_trigger(TriggerEvent::Delete), is_trigger_insertable_into: has_trigger(TriggerEvent::Insert));
        }
    }
    Ok(())
}

fn sequences(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let is_of_identity = |(table, position): (Oid, usize)| {
        cx.catalog.find_relation(table).is_some_and(|table| {
            matches!(table.columns[position].generation, Generation::Identity { .. })
        })
    };
    for (object, own) in relations(cx, "S").filter_map(|(object, relation)| {
        Some((object, relation.sequence().filter(|own| !own.owner.is_some_and(is_of_identity))?))
    }) {
        begin(cx, builder, "sequence", object);
        more!(builder, data_type: own.ty.name(cx), numeric_precision: 8 * i32::from(own.ty.info().length), numeric_precision_radix: 2, numeric_scale: 0, start_value: own.start.to_string());
        more!(builder, minimum_value: own.least.to_string(), maximum_value: own.most.to_string(), increment: own.increment.to_string(), cycle_option: yes_or_no(own.cycles));
    }
    Ok(())
}

fn triggers(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let wants_columns = builder.name() == "triggered_update_columns";
    for (object, table) in relations(cx, "rpv") {
        for (place, own) in table.triggers.iter().enumerate() {
            let events = own
                .events
                .iter()
                .filter(|event| **event != TriggerEvent::Truncate)
                .map(|&event| (event, None));
            let columns = own
                .columns
                .iter()
                .map(|&position| (TriggerEvent::Update, Some(&table.columns[position].field.name)));
            for (event, column) in
                if wants_columns { columns.collect::<Vec<_>>() } else { events.collect() }
            {
                let order = table.triggers[..=place]
                    .iter()
                    .filter(|other| {
                        (other.timing, other.is_for_row) == (own.timing, own.is_for_row)
                            && other.events.contains(&event)
                    })
                    .count();
                begin(cx, builder, "event_object", object);
                builder.identify("trigger", cx.catalog.schema_name(table.schema), &own.name);
                more!(builder, event_object_table: &table.name, event_object_column: column, event_manipulation: event.word(), action_order: order, action_statement: trigger_action(cx, own));
                more!(builder, action_condition: trigger_condition(cx, false, table, own).filter(|_| owns(cx, object)), action_orientation: if own.is_for_row { "ROW" } else { "STATEMENT" });
                more!(builder, action_timing: own.timing.words(), action_reference_old_table: own.old_table.as_ref(), action_reference_new_table: own.new_table.as_ref());
            }
        }
    }
    Ok(())
}

/// The name of each of these views says what uses, and what is used.
fn usage(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let view = builder.relation.name.clone();
    for object in cx.catalog.objects() {
        let mut pairs: Vec<(Part, Address)> = Vec::new();
        for pair in object.dependencies().into_iter().map(|needed| (needed.part, needed.target)) {
            pairs.extend((!pairs.contains(&pair)).then_some(pair));
        }
        for (part, Address(oid, used_part)) in pairs {
            let Some(used) = cx.catalog.object(oid).filter(|used| owns(cx, used)) else { continue };
            let column = |part| {
                if let (Part::Column(position), Some(table)) = (part, used.relation()) {
                    Some(&table.columns[position].field.name)
                } else {
                    None
                }
            };
            let user = match part {
                Part::Column(_) => "column",
                Part::Constraint(_) => "check_constraint",
                _ if matches!(object, Object::Routine(_)) => "routine",
                _ => object.kind_name(),
            };
            let kind = match used {
                _ if column(used_part).is_some() => "column",
                Object::Routine(_) => "routine",
                Object::Relation(own) if own.sequence().is_some() => "sequence",
                Object::Relation(_) => "table",
                _ => continue,
            };
            if view != format!("{user}_{kind}_usage") {
                continue;
            }
            builder.add([]);
            ["view", "table", "specific", "routine"]
                .into_iter()
                .for_each(|prefix| name(cx, builder, prefix, object));
            name(
                cx,
                builder,
                match (user, kind) {
                    ("routine", _) => kind,
                    (_, "routine") => "specific",
                    _ => "table",
                },
                used,
            );
            more!(builder, column_name: column(used_part), dependent_column: (user == "column").then(|| column(part)).flatten());
            if let Some(own) =
                object.constraints().iter().find(|own| part == Part::Constraint(own.oid))
            {
                builder.identify("constraint", cx.catalog.schema_name(object.schema()), &own.name);
            }
        }
    }
    Ok(())
}
