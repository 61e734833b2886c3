//! All that has a data type: columns, attributes, domains, routines and their parameters.

use super::{identify, owns, shown_objects, shown_relations, specific_name, start_row, yes_or_no};
use crate::catalog::deparse::{Deparser, Reference};
use crate::catalog::{
    Column, Definition, Generation, Language, Object, PG_CATALOG, Privileges, Relation,
    RoutineKind, Volatility, object_of_type,
};
use crate::error::Result;
use crate::executor::Context;
use crate::sql::ast::ParameterMode;
use crate::system_views::row_builder::{RowBuilder, more};
use crate::system_views::{Lifetime, Source};
use crate::types::{Field, Measures, Oid, Type};

pub const SOURCES: &[Source] = &[
    Source::new(&["columns"], Lifetime::Session, columns),
    Source::new(&["attributes"], Lifetime::Session, attributes),
    Source::new(&["column_udt_usage", "column_domain_usage"], Lifetime::Session, column_usage),
    Source::new(&["domains", "domain_udt_usage"], Lifetime::Session, domains),
    Source::new(&["routines"], Lifetime::Session, routines),
    Source::new(&["parameters"], Lifetime::Session, parameters),
    Source::new(&["element_types", "data_type_privileges"], Lifetime::Session, type_descriptors),
];

/// Names a type, as `pg_type` does, in the three columns that have this prefix.
fn identify_type(cx: &Context, builder: &mut RowBuilder, prefix: &str, ty: Type) {
    let element = ty.arrayed().unwrap_or(ty);
    let object = object_of_type(element).and_then(|oid| cx.catalog.object(oid));
    let schema = cx.catalog.schema_name(object.map_or(PG_CATALOG, Object::schema));
    let name = object.map_or(element.info().name, |object| object.name());
    if ty.arrayed().is_some() {
        builder.identify(prefix, schema, &format!("_{name}"));
    } else {
        builder.identify(prefix, schema, name);
    }
}

/// Gives both names of a type: the standard's in `data_type`, and the exact one under `prefix`.
fn describe_type(cx: &Context, builder: &mut RowBuilder, prefix: &str, ty: Type) {
    let data_type = if ty.arrayed().is_some() {
        "ARRAY".to_owned()
    } else if object_of_type(ty).is_some() {
        "USER-DEFINED".to_owned()
    } else {
        ty.name(cx)
    };
    more!(builder, data_type = data_type);
    identify_type(cx, builder, prefix, ty);
}

/// Gives the length, precision and scale that follow from a type and its modifier.
fn describe_typmod(cx: &Context, builder: &mut RowBuilder, ty: Type, typmod: i32) {
    let measures = Measures::of(ty, typmod, cx);
    more!(
        builder,
        character_maximum_length = measures.length,
        character_octet_length = measures.octets,
        numeric_precision = measures.precision,
        numeric_precision_radix = measures.radix,
        numeric_scale = measures.scale,
        datetime_precision = measures.time_precision,
        interval_type = measures.interval_fields
    );
}

/// Gives what a table's column and a composite type's attribute have in common.
fn describe_column(cx: &Context, builder: &mut RowBuilder, position: usize, column: &Column) {
    let is_not_null = column.is_not_null
        || cx.catalog.domain(column.field.ty).is_some_and(|domain| domain.is_not_null);
    more!(
        builder,
        ordinal_position = position + 1,
        is_nullable = yes_or_no(!is_not_null),
        dtd_identifier = (position + 1).to_string()
    );
    if let Some(collation) = &column.collation
        && collation != "default"
    {
        builder.identify("collation", "pg_catalog", collation);
    }
}

fn columns(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, table) in shown_relations(cx, "rvp") {
        let projection = table.query().and_then(Definition::projection);
        let is_shown = |position| {
            let privileges = || cx.catalog.privileges(cx.user(), object, Some(position)).0;
            owns(cx, object) || privileges().intersects(Privileges::OF_COLUMN)
        };
        for (position, column) in table.live_columns().filter(|&(position, _)| is_shown(position)) {
            let is_updatable = table.is_table()
                || projection.as_ref().is_some_and(|view| view.position(position).is_some());
            start_row(cx, builder, "table", object);
            more!(
                builder,
                column_name = &column.field.name,
                is_self_referencing = "NO",
                is_updatable = yes_or_no(is_updatable)
            );
            describe_column(cx, builder, position, column);
            describe_generation(cx, builder, object, table, position);

            // A column of a domain is described by what the domain is over.
            let Field { mut ty, mut typmod, .. } = column.field;
            if let Some(domain) = cx.catalog.domain(ty) {
                identify_type(cx, builder, "domain", ty);
                ty = domain.over;
                typmod = domain.typmod;
            }
            describe_type(cx, builder, "udt", ty);
            describe_typmod(cx, builder, ty, typmod);
        }
    }
    Ok(())
}

/// Gives a column's default, its generation expression or its identity.
fn describe_generation(
    cx: &Context,
    builder: &mut RowBuilder,
    object: &Object,
    table: &Relation,
    position: usize,
) {
    let expression = || Reference::Default.text(cx, false, object, Oid(position as u32));
    more!(builder, is_identity = "NO", identity_cycle = "NO", is_generated = "NEVER");
    match table.columns[position].generation {
        Generation::Plain => more!(builder, column_default = expression()),
        Generation::Stored => {
            more!(builder, is_generated = "ALWAYS", generation_expression = expression());
        }
        Generation::Identity { always } => {
            more!(
                builder,
                is_identity = "YES",
                identity_generation = if always { "ALWAYS" } else { "BY DEFAULT" }
            );
            let sequence = cx
                .catalog
                .dependents(table.oid)
                .filter_map(|dependent| dependent.sequence())
                .find(|sequence| sequence.owner == Some((table.oid, position)));
            if let Some(sequence) = sequence {
                more!(
                    builder,
                    identity_start = sequence.start.to_string(),
                    identity_increment = sequence.increment.to_string(),
                    identity_maximum = sequence.most.to_string(),
                    identity_minimum = sequence.least.to_string(),
                    identity_cycle = yes_or_no(sequence.cycles)
                );
            }
        }
    }
}

/// The columns of composite types.
fn attributes(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, composite) in shown_relations(cx, "c") {
        for (position, column) in composite.live_columns() {
            let Field { name, ty, typmod } = &column.field;
            start_row(cx, builder, "udt", object);
            more!(builder, attribute_name = name, is_derived_reference_attribute = "NO");
            describe_column(cx, builder, position, column);
            describe_type(cx, builder, "attribute_udt", *ty);
            describe_typmod(cx, builder, *ty, *typmod);
        }
    }
    Ok(())
}

/// The type that each column uses, or the domain for those that use one.
fn column_usage(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let wants_domains = builder.name() == "column_domain_usage";
    for (object, table) in shown_relations(cx, "rvp") {
        for (_, column) in table.live_columns() {
            let ty = column.field.ty;
            let (prefix, used) = match cx.catalog.domain(ty) {
                Some(_) if wants_domains => ("domain", ty),
                None if wants_domains => continue,
                Some(domain) => ("udt", domain.over),
                None => ("udt", ty),
            };
            start_row(cx, builder, "table", object);
            more!(builder, column_name = &column.field.name);
            identify_type(cx, builder, prefix, used);
        }
    }
    Ok(())
}

fn domains(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for object in shown_objects(cx) {
        let Some(domain) = object.ty().and_then(|ty| cx.catalog.domain(ty)) else { continue };
        start_row(cx, builder, "domain", object);
        describe_type(cx, builder, "udt", domain.over);
        describe_typmod(cx, builder, domain.over, domain.typmod);
        more!(
            builder,
            domain_default = Reference::Default.text(cx, false, object, Oid(0)),
            dtd_identifier = "1"
        );
    }
    Ok(())
}

fn routines(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for object in shown_objects(cx) {
        let Object::Routine(routine) = object else { continue };
        start_row(cx, builder, "specific", object);
        identify(cx, builder, "routine", object);
        more!(
            builder,
            parameter_style = "GENERAL",
            sql_data_access = "MODIFIES",
            schema_level_routine = "YES",
            max_dynamic_result_sets = 0,
            security_type = if routine.is_security_definer { "DEFINER" } else { "INVOKER" },
            as_locator = "NO",
            is_udt_dependent = "NO"
        );
        if !routine.is_procedure() {
            describe_type(cx, builder, "type_udt", routine.result);
            more!(builder, dtd_identifier = "0", is_null_call = yes_or_no(routine.is_strict));
        }
        if matches!(routine.kind, RoutineKind::Aggregate(_)) {
            more!(
                builder,
                routine_body = "EXTERNAL",
                routine_definition = owns(cx, object).then_some("aggregate_dummy"),
                external_language = "INTERNAL",
                is_deterministic = "YES"
            );
        } else {
            let is_plpgsql = routine.language == Language::Procedural;
            more!(
                builder,
                routine_type = routine.kind_name().to_uppercase(),
                routine_body = if is_plpgsql { "EXTERNAL" } else { "SQL" },
                routine_definition = owns(cx, object).then_some(routine.source.as_str()),
                external_language = routine.language.name().to_uppercase(),
                is_deterministic = yes_or_no(routine.volatility == Volatility::Immutable)
            );
        }
    }
    Ok(())
}

fn parameters(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for object in shown_objects(cx) {
        let Object::Routine(routine) = object else { continue };
        for (position, parameter) in routine.parameters.iter().enumerate() {
            let mode = match parameter.mode {
                ParameterMode::In | ParameterMode::Variadic => "IN",
                ParameterMode::Out | ParameterMode::Table => "OUT",
                ParameterMode::InOut => "INOUT",
            };
            start_row(cx, builder, "specific", object);
            describe_type(cx, builder, "udt", parameter.ty);
            more!(
                builder,
                ordinal_position = position + 1,
                parameter_mode = mode,
                parameter_name = (!parameter.name.is_empty()).then_some(&parameter.name),
                is_result = "NO",
                as_locator = "NO",
                dtd_identifier = (position + 1).to_string()
            );
            if let Some(default) = &parameter.default
                && owns(cx, object)
            {
                more!(builder, parameter_default = Deparser::new(cx, false, []).text(default));
            }
        }
    }
    Ok(())
}

/// The standard calls each use of a type by an object a *data type descriptor*.
/// `data_type_privileges` lists them all, and `element_types` describes those that are arrays.
fn type_descriptors(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    let wants_elements = builder.name() == "element_types";
    for object in shown_objects(cx) {
        let Some((kind, descriptors)) = descriptors_of(cx, object) else { continue };
        for (number, ty) in descriptors {
            if wants_elements && ty.arrayed().is_none() {
                continue;
            }
            let identifier = if wants_elements { format!("a{number}") } else { number.to_string() };
            start_row(cx, builder, "object", object);
            describe_type(cx, builder, "udt", ty.arrayed().unwrap_or(ty));
            more!(
                builder,
                object_type = kind,
                collection_type_identifier = number.to_string(),
                dtd_identifier = identifier
            );
            if kind == "ROUTINE" {
                more!(builder, object_name = specific_name(object));
            }
        }
    }
    Ok(())
}

/// The standard's word for an object's kind, and the types that it uses, each with the number that
/// is its `dtd_identifier`.
fn descriptors_of(cx: &Context, object: &Object) -> Option<(&'static str, Vec<(usize, Type)>)> {
    match object {
        Object::Relation(relation) if "rvpc".contains(relation.kind_letter(&cx.catalog)) => {
            let kind = if relation.kind_name() == "type" { "USER-DEFINED TYPE" } else { "TABLE" };
            let columns = relation.live_columns();
            Some((
                kind,
                columns.map(|(position, column)| (position + 1, column.field.ty)).collect(),
            ))
        }
        Object::Type(defined) => Some(("DOMAIN", vec![(1, defined.domain()?.over)])),
        Object::Routine(routine) => {
            let parameters = routine.parameters.iter().map(|parameter| parameter.ty);
            Some(("ROUTINE", [routine.result].into_iter().chain(parameters).enumerate().collect()))
        }
        _ => None,
    }
}
