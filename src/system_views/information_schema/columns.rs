//! All that has a data type: columns, attributes, domains, routines and their parameters.

use super::{begin, name, owns, relations, shown, yes_or_no};
use crate::catalog::deparse::{Deparser, Reference};
use crate::catalog::{
    Definition, Generation, Language, Object, PG_CATALOG, Privileges, Routine, RoutineKind,
    Volatility, object_of_type,
};
use crate::error::Result;
use crate::executor::Context;
use crate::system_views::row_builder::{RowBuilder, more};
use crate::system_views::{Lifetime, Source};
use crate::types::{Defined, Field, Measures, Oid, Type};

pub const SOURCES: &[Source] = &[
    ("columns", Lifetime::Session, |cx, builder| columns(cx, builder, "rvp")),
    ("attributes", Lifetime::Session, |cx, builder| columns(cx, builder, "c")),
    ("column_udt_usage column_domain_usage", Lifetime::Session, |cx, builder| {
        let wants_domains = builder.name() == "column_domain_usage";
        for (object, table) in relations(cx, "rvp") {
            for (_, column) in table
                .live_columns()
                .filter(|(_, column)| !wants_domains || column.field.ty.is(Defined::Domain))
            {
                begin(cx, builder, "table", object);
                more!(builder, column_name: &column.field.name);
                of_value(cx, builder, &column.field);
            }
        }
        Ok(())
    }),
    ("domains domain_udt_usage", Lifetime::Session, |cx, builder| {
        for (object, domain) in
            shown(cx).filter_map(|object| Some((object, cx.catalog.domain(object.ty()?)?)))
        {
            begin(cx, builder, "domain", object);
            describe(cx, builder, "udt", domain.over, Some(domain.typmod));
            more!(builder, domain_default: Reference::Default.text(cx, false, object, Oid(0)), dtd_identifier: "1");
        }
        Ok(())
    }),
    ("routines", Lifetime::Session, routines),
    ("parameters", Lifetime::Session, parameters),
    ("element_types data_type_privileges", Lifetime::Session, elements),
];

fn type_name(cx: &Context, builder: &mut RowBuilder, prefix: &str, ty: Type) {
    let (own, mark) = ty.arrayed().map_or((ty, ""), |item| (item, "_"));
    let object = object_of_type(own).and_then(|oid| cx.catalog.object(oid));
    builder.identify(
        prefix,
        cx.catalog.schema_name(object.map_or(PG_CATALOG, Object::schema)),
        &format!("{mark}{}", object.map_or(own.info().name, |object| object.name())),
    );
}

/// With no modifier, only its names.
fn describe(cx: &Context, builder: &mut RowBuilder, prefix: &str, ty: Type, typmod: Option<i32>) {
    let general = if ty.arrayed().is_some() {
        "ARRAY".to_owned()
    } else if object_of_type(ty).is_some() {
        "USER-DEFINED".to_owned()
    } else {
        ty.name(cx)
    };
    more!(builder, data_type: general);
    type_name(cx, builder, prefix, ty);
    if let Some(Measures {
        length,
        octets,
        precision,
        radix,
        scale,
        time_precision,
        interval_fields,
    }) = typmod.map(|typmod| Measures::of(ty, typmod, cx))
    {
        more!(builder, character_maximum_length: length, character_octet_length: octets, numeric_precision: precision, numeric_precision_radix: radix, numeric_scale: scale);
        more!(builder, datetime_precision: time_precision, interval_type: interval_fields);
    }
}

/// A value of a domain is described by what the domain is over.
fn of_value(cx: &Context, builder: &mut RowBuilder, Field { ty, typmod, .. }: &Field) {
    let domain = cx.catalog.domain(*ty).inspect(|_| type_name(cx, builder, "domain", *ty));
    describe(
        cx,
        builder,
        "udt",
        domain.map_or(*ty, |domain| domain.over),
        Some(domain.map_or(*typmod, |domain| domain.typmod)),
    );
}

fn columns(cx: &Context, builder: &mut RowBuilder, kinds: &str) -> Result<()> {
    for (object, table) in relations(cx, kinds) {
        let projection = table.query().and_then(Definition::projection);
        for (position, column) in table.live_columns().filter(|(position, _)| {
            owns(cx, object)
                || kinds == "c"
                || cx
                    .catalog
                    .privileges(cx.user(), object, Some(*position))
                    .0
                    .intersects(Privileges::OF_COLUMN)
        }) {
            let (Field { name: own, ty, typmod }, default) =
                (&column.field, Reference::Default.text(cx, false, object, Oid(position as u32)));
            let is_required = column.is_not_null
                || cx.catalog.domain(*ty).is_some_and(|domain| domain.is_not_null);
            begin(cx, builder, if kinds == "c" { "udt" } else { "table" }, object);
            if kinds == "c" {
                describe(cx, builder, "attribute_udt", *ty, Some(*typmod))
            } else {
                of_value(cx, builder, &column.field)
            }
            column
                .collation
                .iter()
                .filter(|name| *name != "default")
                .for_each(|name| builder.identify("collation", "pg_catalog", name));
            more!(builder, column_name: own, attribute_name: own, ordinal_position: position + 1, is_nullable: yes_or_no(!is_required), dtd_identifier: (position + 1).to_string());
            more!(builder, is_self_referencing: "NO", is_derived_reference_attribute: "NO", is_identity: "NO", identity_cycle: "NO", is_generated: "NEVER");
            more!(builder, is_updatable: yes_or_no(table.is_table() || projection.as_ref().is_some_and(|view| view.position(position).is_some())));
            match column.generation {
                Generation::Plain => more!(builder, column_default: default),
                Generation::Stored => {
                    more!(builder, is_generated: "ALWAYS", generation_expression: default)
                }
                Generation::Identity { always } => {
                    let sequence = cx.catalog.dependents(table.oid).find_map(|own| {
                        own.sequence().filter(|own| own.owner == Some((table.oid, position)))
                    });
                    more!(builder, is_identity: "YES", identity_generation: if always { "ALWAYS" } else { "BY DEFAULT" });
                    if let Some(own) = sequence {
                        more!(builder, identity_start: own.start.to_string(), identity_increment: own.increment.to_string(), identity_maximum: own.most.to_string());
                        more!(builder, identity_minimum: own.least.to_string(), identity_cycle: yes_or_no(own.cycles));
                    }
                }
            }
        }
    }
    Ok(())
}

fn shown_routines(cx: &Context) -> impl Iterator<Item = (&Object, &Routine)> {
    shown(cx).filter_map(|object| {
        if let Object::Routine(routine) = object { Some((object, &**routine)) } else { None }
    })
}

fn routines(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, own) in shown_routines(cx) {
        let (is_aggregate, source) =
            (matches!(own.kind, RoutineKind::Aggregate(_)), own.source.as_str());
        begin(cx, builder, "specific", object);
        name(cx, builder, "routine", object);
        if !own.is_procedure() {
            describe(cx, builder, "type_udt", own.result, None);
            more!(builder, dtd_identifier: "0", is_null_call: yes_or_no(own.is_strict));
        }
        more!(builder, routine_type: (!is_aggregate).then(|| own.kind_name().to_uppercase()), routine_body: if is_aggregate || own.language == Language::Procedural { "EXTERNAL" } else { "SQL" });
        more!(builder, routine_definition: owns(cx, object).then_some(if is_aggregate { "aggregate_dummy" } else { source }), external_language: if is_aggregate { "INTERNAL".to_owned() } else { own.language.name().to_uppercase() });
        more!(builder, parameter_style: "GENERAL", is_deterministic: yes_or_no(is_aggregate || own.volatility == Volatility::Immutable), sql_data_access: "MODIFIES", schema_level_routine: "YES");
        more!(builder, max_dynamic_result_sets: 0, security_type: if own.is_security_definer { "DEFINER" } else { "INVOKER" }, as_locator: "NO", is_udt_dependent: "NO");
    }
    Ok(())
}

fn parameters(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (object, routine) in shown_routines(cx) {
        for (own, number) in routine.parameters.iter().zip(1..) {
            begin(cx, builder, "specific", object);
            describe(cx, builder, "udt", own.ty, None);
            more!(builder, ordinal_position: number, parameter_mode: ["IN", "OUT", "INOUT", "IN", "OUT"][own.mode as usize], is_result: "NO", as_locator: "NO", dtd_identifier: i32::to_string(&number));
            more!(builder, parameter_name: Some(&own.name).filter(|name| !name.is_empty()), parameter_default: own.default.as_ref().filter(|_| owns(cx, object)).map(|value| Deparser::new(cx, false, []).text(value)));
        }
    }
    Ok(())
}

fn elements(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for object in shown(cx) {
        let (kind, typed): (&str, Vec<(usize, Type)>) = match object {
            Object::Relation(own) if "rvpc".contains(own.kind_letter(&cx.catalog)) => (
                if own.kind_name() == "type" { "USER-DEFINED TYPE" } else { "TABLE" },
                own.live_columns()
                    .map(|(position, column)| (position + 1, column.field.ty))
                    .collect(),
            ),
            Object::Type(own) => {
                ("DOMAIN", own.domain().map(|domain| (1, domain.over)).into_iter().collect())
            }
            Object::Routine(own) => (
                "ROUTINE",
                [own.result]
                    .into_iter()
                    .chain(own.parameters.iter().map(|own| own.ty))
                    .enumerate()
                    .collect(),
            ),
            _ => continue,
        };
        let wants_arrays = builder.name() == "element_types";
        for (number, ty) in
            typed.into_iter().filter(|(_, ty)| !wants_arrays || ty.arrayed().is_some())
        {
            begin(cx, builder, "object", object);
            describe(cx, builder, "udt", ty.arrayed().unwrap_or(ty), None);
            more!(builder, object_type: kind, collection_type_identifier: number.to_string(), dtd_identifier: format!("{}{number}", if wants_arrays { "a" } else { "" }));
            if kind == "ROUTINE" {
                more!(builder, object_name: format!("{}_{}", object.name(), object.oid()));
            }
        }
    }
    Ok(())
}
