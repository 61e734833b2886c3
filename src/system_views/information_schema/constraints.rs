//! Constraints, and what each of them uses.

use std::collections::BTreeSet;

use super::{identify, owns, shown_objects, shown_relations, yes_or_no};
use crate::catalog::deparse::constraint_definition;
use crate::catalog::{
    ColumnId, Constraint, ConstraintKind, ConstraintTiming, Index, Object, Relation,
};
use crate::error::Result;
use crate::executor::Context;
use crate::system_views::row_builder::{RowBuilder, more};
use crate::system_views::{Lifetime, Source};
use crate::types::Oid;

pub const SOURCES: &[Source] = &[
    Source::new(&["table_constraints"], Lifetime::Session, table_constraints),
    Source::new(&["check_constraints"], Lifetime::Session, check_constraints),
    Source::new(&["domain_constraints"], Lifetime::Session, domain_constraints),
    Source::new(&["referential_constraints"], Lifetime::Session, referential_constraints),
    Source::new(&["key_column_usage"], Lifetime::Session, key_column_usage),
    Source::new(&["constraint_column_usage", "constraint_table_usage"], Lifetime::Session, usage),
];

/// The constraints that the user may see, each with its table or domain.
fn shown_constraints(cx: &Context) -> impl Iterator<Item = (&Object, &Constraint)> {
    shown_objects(cx)
        .flat_map(|object| object.constraints().iter().map(move |constraint| (object, constraint)))
}

/// Starts a row with the name of a constraint, which is in the schema of its table or domain.
fn start_constraint(cx: &Context, builder: &mut RowBuilder, object: &Object, name: &str) {
    builder.start_row();
    builder.identify("constraint", cx.catalog.schema_name(object.schema()), name);
}

fn describe_timing(builder: &mut RowBuilder, timing: ConstraintTiming) {
    more!(
        builder,
        is_deferrable = yes_or_no(timing.deferrable),
        initially_deferred = yes_or_no(timing.initially_deferred)
    );
}

/// The index of a primary key or of a unique constraint.
fn unique_index<'a>(cx: &'a Context, constraint: &Constraint) -> Option<&'a Index> {
    cx.catalog.find_relation(constraint.index()?)?.index().filter(|index| index.is_unique)
}

/// The positions of the columns of a primary key or of a unique constraint.
fn unique_columns(cx: &Context, constraint: &Constraint) -> Vec<usize> {
    unique_index(cx, constraint).and_then(Index::plain_columns).unwrap_or_default()
}

/// The standard counts NOT NULL as a check constraint, so it needs a name.
fn not_null_name(table: &Relation, position: usize) -> String {
    format!("{}_{}_{}_not_null", table.schema, table.oid, position + 1)
}

fn table_constraints(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let add = |builder: &mut RowBuilder, table: &Object, name: &str, kind: &str, timing| {
        start_constraint(cx, builder, table, name);
        identify(cx, builder, "table", table);
        describe_timing(builder, timing);
        more!(builder, constraint_type = kind, enforced = "YES");
    };
    for (object, constraint) in shown_constraints(cx) {
        if object.relation().is_none() {
            continue;
        }
        let (kind, nulls_distinct) = match (&constraint.kind, unique_index(cx, constraint)) {
            (ConstraintKind::Check(_), _) => ("CHECK", None),
            (ConstraintKind::ForeignKey(_), _) => ("FOREIGN KEY", None),
            (ConstraintKind::Key { is_primary: true, .. }, _) => ("PRIMARY KEY", None),
            (ConstraintKind::Key { .. }, Some(index)) => {
                ("UNIQUE", Some(!index.nulls_not_distinct))
            }
            // The standard has no exclusion constraints.
            (ConstraintKind::Key { .. }, None) => continue,
        };
        add(builder, object, &constraint.name, kind, constraint.timing);
        more!(builder, nulls_distinct = nulls_distinct.map(yes_or_no));
    }
    for (object, table) in shown_relations(cx, "rp") {
        for (position, _) in table.live_columns().filter(|(_, column)| column.is_not_null) {
            let name = not_null_name(table, position);
            add(builder, object, &name, "CHECK", ConstraintTiming::default());
        }
    }
    Ok(())
}

fn check_constraints(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    // No column names the table, so a check that several tables have is listed once.
    let mut listed = BTreeSet::new();
    for (object, check) in shown_constraints(cx) {
        if check.condition().is_none() {
            continue;
        }
        let clause = constraint_definition(cx, false, check.oid)
            .map(|text| text["CHECK ".len()..].to_owned());
        if listed.insert((object.schema(), &check.name, clause.clone())) {
            start_constraint(cx, builder, object, &check.name);
            more!(builder, check_clause = clause);
        }
    }
    for (object, table) in shown_relations(cx, "rp") {
        for (position, column) in table.live_columns().filter(|(_, column)| column.is_not_null) {
            start_constraint(cx, builder, object, &not_null_name(table, position));
            more!(builder, check_clause = format!("{} IS NOT NULL", column.field.name));
        }
    }
    Ok(())
}

fn domain_constraints(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, constraint) in shown_constraints(cx) {
        if object.relation().is_none() {
            start_constraint(cx, builder, object, &constraint.name);
            identify(cx, builder, "domain", object);
            describe_timing(builder, constraint.timing);
        }
    }
    Ok(())
}

fn referential_constraints(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, constraint) in shown_constraints(cx) {
        let ConstraintKind::ForeignKey(key) = &constraint.kind else { continue };
        let referenced = cx.catalog.relation(key.table)?;
        start_constraint(cx, builder, object, &constraint.name);
        if let Some(unique) = referenced.key_of(key.index) {
            let schema = cx.catalog.schema_name(referenced.schema);
            builder.identify("unique_constraint", schema, &unique.name);
        }
        more!(
            builder,
            match_option = if key.match_full { "FULL" } else { "NONE" },
            update_rule = key.on_update.words(),
            delete_rule = key.on_delete.words()
        );
    }
    Ok(())
}

fn key_column_usage(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, constraint) in shown_constraints(cx) {
        let Some(table) = object.relation() else { continue };
        let add = |builder: &mut RowBuilder, position: usize, number: i32| {
            start_constraint(cx, builder, object, &constraint.name);
            identify(cx, builder, "table", object);
            more!(
                builder,
                column_name = &table.columns[position].field.name,
                ordinal_position = number
            );
        };
        if let ConstraintKind::ForeignKey(key) = &constraint.kind {
            let index = cx.catalog.relation(key.index)?.index();
            let referenced = index.and_then(Index::plain_columns).unwrap_or_default();
            for (pair, number) in key.pairs.iter().zip(1..) {
                let place = referenced.iter().position(|&column| column == pair.referenced);
                add(builder, pair.column, number);
                more!(builder, position_in_unique_constraint = place.map(|place| place + 1));
            }
        } else {
            for (position, number) in unique_columns(cx, constraint).into_iter().zip(1..) {
                add(builder, position, number);
            }
        }
    }
    Ok(())
}

/// The columns or the table that each constraint uses. They are shown to that table's owner.
fn usage(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let wants_columns = builder.name() == "constraint_column_usage";
    for object in cx.catalog.objects() {
        for constraint in object.constraints() {
            if !wants_columns && constraint.condition().is_some() {
                continue;
            }
            let (oid, mut positions) = used_columns(cx, object, constraint);
            let Some(used) = cx.catalog.object(oid).filter(|used| owns(cx, used)) else { continue };
            let Some(table) = used.relation() else { continue };
            if !wants_columns {
                positions.truncate(1);
            }
            for position in positions {
                start_constraint(cx, builder, object, &constraint.name);
                identify(cx, builder, "table", used);
                more!(builder, column_name = &table.columns[position].field.name);
            }
        }
    }
    Ok(())
}

/// The table that a constraint uses, and which columns. A foreign key uses those that it refers to.
fn used_columns(cx: &Context, object: &Object, constraint: &Constraint) -> (Oid, Vec<usize>) {
    match &constraint.kind {
        ConstraintKind::ForeignKey(key) => {
            (key.table, key.pairs.iter().map(|pair| pair.referenced).collect())
        }
        ConstraintKind::Check(condition) => {
            (object.oid(), condition.columns().into_iter().map(ColumnId::index).collect())
        }
        ConstraintKind::Key { .. } => (object.oid(), unique_columns(cx, constraint)),
    }
}
