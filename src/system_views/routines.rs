//! Functions, operators, languages and extensions.

use super::row_builder::{RowBuilder, acl, array, assignments, more, row, vector};
use super::{Lifetime, Source};
use crate::catalog::deparse::Reference;
use crate::catalog::{
    AggregateKind, Catalog, Comparison, EXTENSIONS, Function, FunctionKind, Language, Name, Object,
    PLPGSQL, Routine, RoutineKind, SUPERUSER, Volatility,
};
use crate::error::Result;
use crate::executor::Context;
use crate::functions;
use crate::types::{Oid, Type};

pub const SOURCES: &[Source] = &[
    ("pg_proc", Lifetime::Catalog, |cx, builder| {
        builtins(&cx.catalog)
            .filter(|(function, _)| !function.is_operator())
            .for_each(|(function, schema)| builtin(builder, function, schema));
        cx.catalog.routines().for_each(|routine| defined(&cx.catalog, builder, routine));
        Ok(())
    }),
    ("pg_aggregate", Lifetime::Catalog, aggregates),
    ("pg_operator", Lifetime::Catalog, |cx, builder| {
        for (own, schema) in builtins(&cx.catalog).filter(|(function, _)| function.is_operator()) {
            let (is_binary, is_equality) =
                (own.parameters.len() == 2, own.comparison() == Some(Comparison::Equal));
            row!(builder, oid: own.oid, oprname: &own.name, oprnamespace: schema, oprowner: SUPERUSER, oprkind: if is_binary { 'b' } else { 'l' }, oprcanmerge: is_equality, oprcanhash: is_equality);
            more!(builder, oprleft: if is_binary { own.parameters[0].0 } else { 0 }, oprright: own.parameters.last().copied(), oprresult: own.result, oprcode: own.implementation);
        }
        Ok(())
    }),
    ("pg_language", Lifetime::Catalog, |_, builder| {
        for (oid, name) in
            [(INTERNAL, "internal"), (13, "c"), (SQL, "sql"), (PROCEDURAL, "plpgsql")]
        {
            row!(builder, oid: oid, lanname: name, lanowner: SUPERUSER, lanispl: oid == PROCEDURAL, lanpltrusted: oid >= SQL);
            more!(builder, lanplcallfoid: functions::named("plpgsql_call_handler").first().filter(|_| oid == PROCEDURAL).map_or(Oid(0), |handler| handler.oid));
        }
        Ok(())
    }),
    (
        "pg_extension pg_available_extensions pg_available_extension_versions",
        Lifetime::Catalog,
        |cx, builder| {
            for known in &EXTENSIONS {
                let (installed, is_movable) = (cx.catalog.object(known.oid), known.oid != PLPGSQL);
                if installed.is_some() || builder.name() != "pg_extension" {
                    row!(builder, oid: known.oid, extname: known.name, extowner: SUPERUSER, extnamespace: installed.map(Object::schema), extrelocatable: is_movable, extversion: known.version);
                    more!(builder, name: known.name, default_version: known.version, installed_version: installed.map(|_| known.version), comment: known.description);
                    more!(builder, version: known.version, installed: installed.is_some(), superuser: true, trusted: true, relocatable: is_movable, schema: (!is_movable).then_some("pg_catalog"));
                }
            }
            Ok(())
        },
    ),
];

const INTERNAL: u32 = 12;
const SQL: u32 = 14;
pub const PROCEDURAL: u32 = 13_004;

/// With their schemas. Those of an extension are there once it is created.
pub fn builtins(catalog: &Catalog) -> impl Iterator<Item = (&'static Function, Oid)> {
    let mut all: Vec<_> =
        functions::all().filter_map(|function| Some((function, function.home(catalog)?))).collect();
    all.sort_by_key(|(function, _)| function.oid);
    all.into_iter()
}

/// Each parameter has a name, a type and the letter of its mode.
fn signature(builder: &mut RowBuilder, parameters: &[(&str, Type, char)], volatility: Volatility) {
    let inputs = || parameters.iter().filter(|(.., mode)| "ibv".contains(*mode));
    let variadic = inputs()
        .find(|(.., mode)| *mode == 'v')
        .map_or(0, |(_, ty, _)| if *ty == Type::ANYARRAY { Type::ANYELEMENT } else { ty.element().unwrap_or(*ty) }.0);
    more!(builder, pronargs: inputs().count(), proargtypes: vector(Type::OID, inputs().map(|(_, ty, _)| *ty)), provariadic: variadic, provolatile: ['i', 's', 'v'][volatility as usize]);
    if parameters.iter().any(|(.., mode)| *mode != 'i') {
        more!(builder, proallargtypes: array(Type::OID, parameters.iter().map(|(_, ty, _)| *ty)), proargmodes: array(Type::CHAR, parameters.iter().map(|(.., mode)| *mode)));
    }
    if parameters.iter().any(|(name, ..)| !name.is_empty()) {
        more!(builder, proargnames: array(Type::TEXT, parameters.iter().map(|(name, ..)| *name)));
    }
}

fn builtin(builder: &mut RowBuilder, function: &Function, schema: Oid) {
    let kind = match function.kind {
        FunctionKind::Aggregate(_) => 'a',
        FunctionKind::Window => 'w',
        _ => 'f',
    };
    row!(builder, oid: function.oid, proname: &function.name, pronamespace: schema, proowner: SUPERUSER, prolang: INTERNAL, prokind: kind, prosrc: &function.name, procost: 1.0, proparallel: 's');
    more!(builder, prorows: if function.returns_set() { 1000.0 } else { 0.0 }, proisstrict: function.is_strict && kind == 'f', proretset: function.returns_set(), prorettype: function.result);
    more!(builder, pronargdefaults: function.defaults.len(), proleakproof: function.comparison().is_some());
    let count = function.parameters.len();
    let input = |place: usize| {
        (
            function.parameter_names.get(place).map_or("", Name::as_str),
            function.parameters[place],
            if function.is_variadic && place + 1 == count { 'v' } else { 'i' },
        )
    };
    signature(
        builder,
        &(0..count)
            .map(input)
            .chain(function.columns.iter().map(|column| (column.name.as_str(), column.ty, 'o')))
            .collect::<Vec<_>>(),
        function.volatility,
    );
}

fn defined(catalog: &Catalog, builder: &mut RowBuilder, routine: &Routine) {
    let (is_standard, defaults) = (
        matches!(routine.language, Language::Standard(_)),
        routine.parameters.iter().flat_map(|own| &own.default).count(),
    );
    let (kind, language, source) = match (&routine.kind, &routine.language) {
        (RoutineKind::Aggregate(_), _) => ('a', INTERNAL, "aggregate_dummy"),
        (_, language) => (
            if routine.is_procedure() { 'p' } else { 'f' },
            if *language == Language::Procedural { PROCEDURAL } else { SQL },
            routine.source.as_str(),
        ),
    };
    row!(builder, oid: routine.oid, proname: &routine.name, pronamespace: routine.schema, proowner: routine.access.owner, prolang: language, prokind: kind, prosrc: source);
    more!(builder, procost: routine.cost.unwrap_or(if kind == 'a' { 1.0 } else { 100.0 }), prorows: routine.rows.unwrap_or(if routine.returns_set { 1000.0 } else { 0.0 }));
    more!(builder, prosecdef: routine.is_security_definer, proleakproof: routine.is_leakproof, proisstrict: routine.is_strict, proretset: routine.returns_set, prorettype: routine.result);
    more!(builder, proparallel: routine.parallel.chars().next(), pronargdefaults: defaults, proargdefaults: (defaults > 0).then(|| Reference::ParameterDefaults.to(routine.oid, 0)));
    more!(builder, prosqlbody: is_standard.then(|| Reference::Body.to(routine.oid, 0)), proacl: acl(catalog, routine.access.grants.as_deref()));
    more!(builder, proconfig: assignments(routine.settings.iter().map(|(name, value)| (name.as_str(), value.as_str()))));
    let parameters: Vec<_> = routine
        .parameters
        .iter()
        .map(|own| (own.name.as_str(), own.ty, ['i', 'o', 'b', 'v', 't'][own.mode as usize]))
        .collect();
    signature(
        builder,
        &parameters,
        if kind == 'a' { Volatility::Immutable } else { routine.volatility },
    );
}

fn aggregates(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (function, _) in builtins(&cx.catalog) {
        let (kind, direct) = match function.kind {
            FunctionKind::Aggregate(AggregateKind::Plain) => ('n', 0),
            FunctionKind::Aggregate(AggregateKind::Ordered(count)) => ('o', count),
            FunctionKind::Aggregate(AggregateKind::Hypothetical) => ('h', 1),
            _ => continue,
        };
        row!(builder, aggfnoid: function.oid, aggkind: kind, aggnumdirectargs: direct, aggfinalmodify: 'r', aggmfinalmodify: 'r', aggtranstype: Type::INTERNAL);
    }
    for routine in cx.catalog.routines() {
        if let RoutineKind::Aggregate(steps) = &routine.kind {
            row!(builder, aggfnoid: routine.oid, aggkind: 'n', aggtransfn: steps.transition.oid, aggfinalfn: steps.finish.as_ref().map_or(Oid(0), |finish| finish.oid), aggfinalextra: steps.finish_takes_inputs);
            more!(builder, aggfinalmodify: 'r', aggmfinalmodify: 'r', aggtranstype: steps.state, agginitval: steps.initial.clone());
        }
    }
    Ok(())
}
