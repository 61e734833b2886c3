//! Schemas, tables, views, sequences and triggers, and what each of them uses.

use super::{identify, is_shown, owns, shown_relations, start_row, yes_or_no};
use crate::catalog::deparse::{Deparser, trigger_action, trigger_condition};
use crate::catalog::{
    Address, Generation, Name, Object, Part, Relation, SCHEMAS, Trigger, TriggerEvent,
    TriggerTiming,
};
use crate::error::Result;
use crate::executor::Context;
use crate::sql::COLLATIONS;
use crate::system_views::row_builder::{RowBuilder, more, row};
use crate::system_views::{Lifetime, Source};
use crate::types::Oid;

pub const SOURCES: &[Source] = &[
    Source::new(&["information_schema_catalog_name"], Lifetime::Catalog, catalog_name),
    Source::new(&["schemata"], Lifetime::Session, schemata),
    Source::new(&["tables"], Lifetime::Session, tables),
    Source::new(&["views"], Lifetime::Session, views),
    Source::new(&["sequences"], Lifetime::Session, sequences),
    Source::new(&["triggers"], Lifetime::Session, triggers),
    Source::new(&["triggered_update_columns"], Lifetime::Session, triggered_update_columns),
    Source::new(&["user_defined_types"], Lifetime::Session, user_defined_types),
    Source::new(&["character_sets"], Lifetime::Catalog, character_sets),
    Source::new(
        &["collations", "collation_character_set_applicability"],
        Lifetime::Catalog,
        collations,
    ),
    Source::new(
        &[
            "view_table_usage",
            "view_column_usage",
            "view_routine_usage",
            "column_column_usage",
            "check_constraint_routine_usage",
            "routine_table_usage",
            "routine_routine_usage",
            "routine_sequence_usage",
        ],
        Lifetime::Session,
        usage,
    ),
];

fn catalog_name(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    row!(builder, catalog_name = &cx.backend.database.name);
    Ok(())
}

fn schemata(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for schema in cx.catalog.members(SCHEMAS).filter(|schema| is_shown(cx, schema)) {
        row!(
            builder,
            catalog_name = &cx.backend.database.name,
            schema_name = schema.name(),
            schema_owner = cx.catalog.role_name(schema.owner())
        );
    }
    Ok(())
}

fn tables(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, table) in shown_relations(cx, "rpv") {
        let kind = if table.is_temporary() {
            "LOCAL TEMPORARY"
        } else if table.kind_name() == "view" {
            "VIEW"
        } else {
            "BASE TABLE"
        };
        let is_insertable = table.kind_name() == "table"
            || cx.catalog.writable_events(table, false).contains(&TriggerEvent::Insert);
        start_row(cx, builder, "table", object);
        more!(
            builder,
            table_type = kind,
            is_typed = "NO",
            is_insertable_into = yes_or_no(is_insertable)
        );
    }
    Ok(())
}

fn views(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, view) in shown_relations(cx, "v") {
        let writable = cx.catalog.writable_events(view, false);
        let has_trigger = |event| yes_or_no(view.has_trigger(TriggerTiming::InsteadOf, event));
        start_row(cx, builder, "table", object);
        more!(
            builder,
            check_option = view.option("check_option").unwrap_or("none").to_uppercase(),
            is_insertable_into = yes_or_no(writable.contains(&TriggerEvent::Insert)),
            is_updatable = yes_or_no(writable.contains(&TriggerEvent::Update)),
            is_trigger_updatable = has_trigger(TriggerEvent::Update),
            is_trigger_deletable = has_trigger(TriggerEvent::Delete),
            is_trigger_insertable_into = has_trigger(TriggerEvent::Insert)
        );
        if owns(cx, object) {
            more!(builder, view_definition = Deparser::view(cx, false, view));
        }
    }
    Ok(())
}

/// The sequence of an identity column is left out, since `columns` describes it.
fn sequences(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let is_identity_column = |(table, position): (Oid, usize)| {
        cx.catalog.find_relation(table).is_some_and(|table| {
            matches!(table.columns[position].generation, Generation::Identity { .. })
        })
    };
    for (object, relation) in shown_relations(cx, "S") {
        let Some(sequence) = relation.sequence() else { continue };
        if sequence.owner.is_some_and(is_identity_column) {
            continue;
        }
        start_row(cx, builder, "sequence", object);
        more!(
            builder,
            data_type = sequence.ty.name(cx),
            numeric_precision = 8 * i32::from(sequence.ty.info().length),
            numeric_precision_radix = 2,
            numeric_scale = 0,
            start_value = sequence.start.to_string(),
            minimum_value = sequence.least.to_string(),
            maximum_value = sequence.most.to_string(),
            increment = sequence.increment.to_string(),
            cycle_option = yes_or_no(sequence.cycles)
        );
    }
    Ok(())
}

/// Starts a row with the names of a trigger and of its table.
fn start_trigger(cx: &Context, builder: &mut RowBuilder, table: &Relation, trigger: &Trigger) {
    let schema = cx.catalog.schema_name(table.schema);
    row!(
        builder,
        event_object_catalog = &cx.backend.database.name,
        event_object_schema = schema,
        event_object_table = &table.name
    );
    builder.identify("trigger", schema, &trigger.name);
}

/// Has a row for each event of each trigger, except TRUNCATE, which the standard lacks.
fn triggers(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, table) in shown_relations(cx, "rpv") {
        for (place, trigger) in table.triggers.iter().enumerate() {
            for event in trigger.events.iter().filter(|event| **event != TriggerEvent::Truncate) {
                let fires_with_it = |other: &&Trigger| {
                    other.timing == trigger.timing
                        && other.is_for_row == trigger.is_for_row
                        && other.events.contains(event)
                };
                start_trigger(cx, builder, table, trigger);
                more!(
                    builder,
                    event_manipulation = event.word(),
                    action_order = table.triggers[..=place].iter().filter(fires_with_it).count(),
                    action_statement = trigger_action(cx, trigger),
                    action_orientation = if trigger.is_for_row { "ROW" } else { "STATEMENT" },
                    action_timing = trigger.timing.words(),
                    action_reference_old_table = trigger.old_table.as_ref(),
                    action_reference_new_table = trigger.new_table.as_ref()
                );
                if owns(cx, object) {
                    more!(builder, action_condition = trigger_condition(cx, false, table, trigger));
                }
            }
        }
    }
    Ok(())
}

fn triggered_update_columns(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (_, table) in shown_relations(cx, "rpv") {
        for trigger in &table.triggers {
            for &position in &trigger.columns {
                start_trigger(cx, builder, table, trigger);
                more!(builder, event_object_column = &table.columns[position].field.name);
            }
        }
    }
    Ok(())
}

fn user_defined_types(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, _) in shown_relations(cx, "c") {
        start_row(cx, builder, "user_defined_type", object);
        more!(builder, user_defined_type_category = "STRUCTURED", is_instantiable = "YES");
    }
    Ok(())
}

fn character_sets(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    row!(
        builder,
        character_set_name = "UTF8",
        character_repertoire = "UCS",
        form_of_use = "UTF8",
        default_collate_catalog = &cx.backend.database.name
    );
    Ok(())
}

fn collations(_: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (_, name) in COLLATIONS {
        row!(builder, pad_attribute = "NO PAD", character_set_name = "UTF8");
        builder.identify("collation", "pg_catalog", name);
    }
    Ok(())
}

/// Fills a view named `A_B_usage`, which lists each B of the user's that some A uses.
fn usage(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for object in cx.catalog.objects() {
        for (part, Address(oid, used_part)) in distinct_dependencies(object) {
            let Some(used) = cx.catalog.object(oid).filter(|used| owns(cx, used)) else { continue };
            let used_column = column_name(used, used_part);
            let using_kind = match part {
                Part::Column(_) => "column",
                Part::Constraint(_) => "check_constraint",
                _ if matches!(object, Object::Routine(_)) => "routine",
                _ => object.kind_name(),
            };
            let used_kind = match used {
                _ if used_column.is_some() => "column",
                Object::Routine(_) => "routine",
                Object::Relation(relation) if relation.sequence().is_some() => "sequence",
                Object::Relation(_) => "table",
                _ => continue,
            };
            if builder.name() != format!("{using_kind}_{used_kind}_usage") {
                continue;
            }

            // The standard's prefixes for the two sides differ from view to view.
            let (using_prefixes, used_prefix): (&[&str], &str) = match (using_kind, used_kind) {
                ("routine", "routine") => (&["specific"], "routine"),
                ("routine", _) => (&["specific", "routine"], used_kind),
                ("view", "routine") => (&["table"], "specific"),
                ("view", _) => (&["view"], "table"),
                ("check_constraint", _) => (&[], "specific"),
                _ => (&[], "table"),
            };
            row!(builder, column_name = used_column, dependent_column = column_name(used, part));
            identify(cx, builder, used_prefix, used);
            for prefix in using_prefixes {
                identify(cx, builder, prefix, object);
            }
            let mut constraints = object.constraints().iter();
            if let Some(check) = constraints.find(|check| part == Part::Constraint(check.oid)) {
                let schema = cx.catalog.schema_name(object.schema());
                builder.identify("constraint", schema, &check.name);
            }
        }
    }
    Ok(())
}

/// Each pair of a part of an object and what that part uses, once.
fn distinct_dependencies(object: &Object) -> Vec<(Part, Address)> {
    let mut pairs = Vec::new();
    for dependency in object.dependencies() {
        let pair = (dependency.part, dependency.target);
        if !pairs.contains(&pair) {
            pairs.push(pair);
        }
    }
    pairs
}

/// The name of a part, if it is a column.
fn column_name(object: &Object, part: Part) -> Option<&Name> {
    let Part::Column(position) = part else { return None };
    Some(&object.relation()?.columns[position].field.name)
}
