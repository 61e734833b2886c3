//! Constraints, and what each of them uses.

use std::collections::BTreeSet;

use super::{begin, name, owns, relations, shown, yes_or_no};
use crate::catalog::deparse::constraint_definition;
use crate::catalog::{ColumnId, Constraint, ConstraintKind, ConstraintTiming, Index, Object};
use crate::error::Result;
use crate::executor::Context;
use crate::system_views::row_builder::{RowBuilder, more};
use crate::system_views::{Lifetime, Source};
use crate::types::Oid;

pub const SOURCES: &[Source] = &[
    ("table_constraints check_constraints", Lifetime::Session, all),
    ("domain_constraints", Lifetime::Session, |cx, builder| {
        for (object, own) in constraints(cx).filter(|(object, _)| object.relation().is_none()) {
            start(cx, builder, object, &own.name, own.timing);
            name(cx, builder, "domain", object);
        }
        Ok(())
    }),
    ("key_column_usage", Lifetime::Session, key_columns),
    ("constraint_column_usage constraint_table_usage", Lifetime::Session, usage),
    ("referential_constraints", Lifetime::Session, |cx, builder| {
        for (object, own) in constraints(cx) {
            let ConstraintKind::ForeignKey(key) = &own.kind else { continue };
            let table = cx.catalog.relation(key.table)?;
            start(cx, builder, object, &own.name, own.timing);
            table.key_of(key.index).into_iter().for_each(|unique| {
                builder.identify(
                    "unique_constraint",
                    cx.catalog.schema_name(table.schema),
                    &unique.name,
                )
            });
            more!(builder, match_option: if key.match_full { "FULL" } else { "NONE" }, update_rule: key.on_update.words(), delete_rule: key.on_delete.words());
        }
        Ok(())
    }),
];

fn constraints(cx: &Context) -> impl Iterator<Item = (&Object, &Constraint)> {
    shown(cx).flat_map(|object| object.constraints().iter().map(move |own| (object, own)))
}

fn start(
    cx: &Context,
    builder: &mut RowBuilder,
    object: &Object,
    name: &str,
    timing: ConstraintTiming,
) {
    begin(cx, builder, "table", object);
    builder.identify("constraint", cx.catalog.schema_name(object.schema()), name);
    more!(builder, is_deferrable: yes_or_no(timing.deferrable), initially_deferred: yes_or_no(timing.initially_deferred), enforced: "YES");
}

/// The index of a primary key or of a unique constraint.
fn unique_index<'a>(cx: &'a Context, constraint: &Constraint) -> Option<&'a Index> {
    cx.catalog.find_relation(constraint.index()?)?.index().filter(|index| index.is_unique)
}

fn all(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let (wants_checks, mut seen) = (builder.name() == "check_constraints", BTreeSet::new());
    for (object, own) in constraints(cx).filter(|(object, own)| {
        if wants_checks { own.condition().is_some() } else { object.relation().is_some() }
    }) {
        let (kind, index) = match (&own.kind, unique_index(cx, own)) {
            (ConstraintKind::Check(_), _) => ("CHECK", None),
            (ConstraintKind::ForeignKey(_), _) => ("FOREIGN KEY", None),
            (ConstraintKind::Key { is_primary: true, .. }, _) => ("PRIMARY KEY", None),
            (_, None) => continue,
            (_, index) => ("UNIQUE", index),
        };
        let clause = wants_checks
            .then(|| constraint_definition(cx, false, own.oid))
            .flatten()
            .map(|text| text["CHECK ".len()..].to_owned());
        if wants_checks && !seen.insert((object.schema(), &own.name, clause.clone())) {
            continue;
        }
        start(cx, builder, object, &own.name, own.timing);
        more!(builder, check_clause: clause, constraint_type: kind, nulls_distinct: index.map(|index| yes_or_no(!index.nulls_not_distinct)));
    }
    for (object, table) in relations(cx, "rp") {
        for (position, column) in table.live_columns().filter(|(_, column)| column.is_not_null) {
            start(
                cx,
                builder,
                object,
                &format!("{}_{}_{}_not_null", table.schema, table.oid, position + 1),
                ConstraintTiming::default(),
            );
            more!(builder, constraint_type: "CHECK", check_clause: format!("{} IS NOT NULL", column.field.name));
        }
    }
    Ok(())
}

fn key_columns(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, own) in constraints(cx) {
        let keys: Vec<(usize, Option<usize>)> = match &own.kind {
            ConstraintKind::ForeignKey(key) => {
                let unique = cx
                    .catalog
                    .relation(key.index)?
                    .index()
                    .and_then(Index::plain_columns)
                    .unwrap_or_default();
                key.pairs
                    .iter()
                    .map(|pair| {
                        (
                            pair.column,
                            unique
                                .iter()
                                .position(|&own| own == pair.referenced)
                                .map(|place| place + 1),
                        )
                    })
                    .collect()
            }
            _ => unique_index(cx, own)
                .and_then(Index::plain_columns)
                .into_iter()
                .flatten()
                .map(|position| (position, None))
                .collect(),
        };
        for ((position, in_unique), number) in keys.into_iter().zip(1..) {
            start(cx, builder, object, &own.name, own.timing);
            more!(builder, column_name: object.relation().map(|table| &table.columns[position].field.name), ordinal_position: number, position_in_unique_constraint: in_unique);
        }
    }
    Ok(())
}

/// A foreign key uses the table that it refers to.
fn usage(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let wants_columns = builder.name() == "constraint_column_usage";
    for (object, own) in cx
        .catalog
        .objects()
        .flat_map(|object| object.constraints().iter().map(move |own| (object, own)))
    {
        let (used, positions): (Oid, Vec<usize>) = match &own.kind {
            ConstraintKind::ForeignKey(key) => {
                (key.table, key.pairs.iter().map(|pair| pair.referenced).collect())
            }
            ConstraintKind::Check(condition) => (
                object.oid(),
                condition
                    .columns()
                    .into_iter()
                    .filter(|_| wants_columns)
                    .map(ColumnId::index)
                    .collect(),
            ),
            ConstraintKind::Key { .. } => (
                object.oid(),
                unique_index(cx, own).and_then(Index::plain_columns).unwrap_or_default(),
            ),
        };
        let Some((used, table)) = cx
            .catalog
            .object(used)
            .filter(|used| owns(cx, used))
            .and_then(|used| Some((used, used.relation()?)))
        else {
            continue;
        };
        for position in positions.into_iter().take(if wants_columns { usize::MAX } else { 1 }) {
            start(cx, builder, object, &own.name, own.timing);
            name(cx, builder, "table", used);
            more!(builder, column_name: &table.columns[position].field.name);
        }
    }
    Ok(())
}
