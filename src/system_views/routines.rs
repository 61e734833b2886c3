//! Functions, operators, languages and extensions.

use super::row_builder::{RowBuilder, acl, array, assignments, more, row, vector};
use super::{Lifetime, Source};
use crate::catalog::deparse::Reference;
use crate::catalog::{
    AggregateKind, Catalog, Comparison, EXTENSIONS, Function, FunctionKind, Language, Name,
    PLPGSQL, Routine, RoutineKind, SUPERUSER, Volatility,
};
use crate::error::Result;
use crate::executor::Context;
use crate::functions;
use crate::sql::ast::ParameterMode;
use crate::types::{Oid, Type};

pub const SOURCES: &[Source] = &[
    Source::new(&["pg_proc"], Lifetime::Catalog, pg_proc),
    Source::new(&["pg_aggregate"], Lifetime::Catalog, pg_aggregate),
    Source::new(&["pg_operator"], Lifetime::Catalog, pg_operator),
    Source::new(&["pg_language"], Lifetime::Catalog, pg_language),
    Source::new(&["pg_extension"], Lifetime::Catalog, pg_extension),
    Source::new(
        &["pg_available_extensions", "pg_available_extension_versions"],
        Lifetime::Catalog,
        available_extensions,
    ),
];

const INTERNAL_LANGUAGE: u32 = 12;
const C_LANGUAGE: u32 = 13;
const SQL_LANGUAGE: u32 = 14;
pub const PLPGSQL_LANGUAGE: u32 = 13_004;

/// The built-in functions and operators with their schemas, in the order of their OIDs. Those of
/// an extension are there once it is created.
pub fn builtins(catalog: &Catalog) -> impl Iterator<Item = (&'static Function, Oid)> {
    let mut all: Vec<_> =
        functions::all().filter_map(|function| Some((function, function.home(catalog)?))).collect();
    all.sort_by_key(|(function, _)| function.oid);
    all.into_iter()
}

fn pg_proc(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (function, schema) in builtins(&cx.catalog) {
        if !function.is_operator() {
            add_builtin(builder, function, schema);
        }
    }
    for routine in cx.catalog.routines() {
        add_routine(&cx.catalog, builder, routine);
    }
    Ok(())
}

fn add_builtin(builder: &mut RowBuilder, function: &Function, schema: Oid) {
    let kind = match function.kind {
        FunctionKind::Aggregate(_) => 'a',
        FunctionKind::Window => 'w',
        _ => 'f',
    };
    row!(
        builder,
        oid = function.oid,
        proname = &function.name,
        pronamespace = schema,
        proowner = SUPERUSER,
        prolang = INTERNAL_LANGUAGE,
        prokind = kind,
        prosrc = &function.name,
        procost = 1.0,
        proparallel = 's',
        prorows = if function.returns_set() { 1000.0 } else { 0.0 },
        proisstrict = function.is_strict && kind == 'f',
        proretset = function.returns_set(),
        prorettype = function.result,
        pronargdefaults = function.defaults.len(),
        proleakproof = function.comparison().is_some(),
        provolatile = volatility_letter(function.volatility)
    );

    let mut parameters = Vec::new();
    for (position, &ty) in function.parameters.iter().enumerate() {
        let is_variadic = function.is_variadic && position + 1 == function.parameters.len();
        parameters.push(Parameter {
            name: function.parameter_names.get(position).map_or("", Name::as_str),
            ty,
            mode: if is_variadic { ParameterMode::Variadic } else { ParameterMode::In },
        });
    }
    for column in &function.columns {
        parameters.push(Parameter { name: &column.name, ty: column.ty, mode: ParameterMode::Out });
    }
    describe_parameters(builder, &parameters);
}

/// Adds a function, a procedure or an aggregate that a user has defined.
fn add_routine(catalog: &Catalog, builder: &mut RowBuilder, routine: &Routine) {
    if matches!(routine.kind, RoutineKind::Aggregate(_)) {
        row!(
            builder,
            prokind = 'a',
            prolang = INTERNAL_LANGUAGE,
            prosrc = "aggregate_dummy",
            procost = routine.cost.unwrap_or(1.0),
            provolatile = volatility_letter(Volatility::Immutable)
        );
    } else {
        let is_plpgsql = routine.language == Language::Procedural;
        row!(
            builder,
            prokind = if routine.is_procedure() { 'p' } else { 'f' },
            prolang = if is_plpgsql { PLPGSQL_LANGUAGE } else { SQL_LANGUAGE },
            prosrc = routine.source.as_str(),
            procost = routine.cost.unwrap_or(100.0),
            provolatile = volatility_letter(routine.volatility)
        );
    }

    let has_standard_body = matches!(routine.language, Language::Standard(_));
    let defaults = routine.parameters.iter().flat_map(|parameter| &parameter.default).count();
    let settings = routine.settings.iter().map(|(name, value)| (name.as_str(), value.as_str()));
    more!(
        builder,
        oid = routine.oid,
        proname = &routine.name,
        pronamespace = routine.schema,
        proowner = routine.access.owner,
        prorows = routine.rows.unwrap_or(if routine.returns_set { 1000.0 } else { 0.0 }),
        prosecdef = routine.is_security_definer,
        proleakproof = routine.is_leakproof,
        proisstrict = routine.is_strict,
        proretset = routine.returns_set,
        prorettype = routine.result,
        proparallel = routine.parallel.chars().next(),
        pronargdefaults = defaults,
        proargdefaults = (defaults > 0).then(|| Reference::ParameterDefaults.to(routine.oid, 0)),
        prosqlbody = has_standard_body.then(|| Reference::Body.to(routine.oid, 0)),
        proacl = acl(catalog, routine.access.grants.as_deref()),
        proconfig = assignments(settings)
    );

    let parameters: Vec<_> = routine
        .parameters
        .iter()
        .map(|declared| Parameter { name: &declared.name, ty: declared.ty, mode: declared.mode })
        .collect();
    describe_parameters(builder, &parameters);
}

fn volatility_letter(volatility: Volatility) -> char {
    match volatility {
        Volatility::Immutable => 'i',
        Volatility::Stable => 's',
        Volatility::Volatile => 'v',
    }
}

/// A parameter of a built-in or a user's routine. One with no name has an empty one.
struct Parameter<'a> {
    name: &'a str,
    ty: Type,
    mode: ParameterMode,
}

impl Parameter<'_> {
    fn is_input(&self) -> bool {
        !matches!(self.mode, ParameterMode::Out | ParameterMode::Table)
    }

    fn mode_letter(&self) -> char {
        match self.mode {
            ParameterMode::In => 'i',
            ParameterMode::Out => 'o',
            ParameterMode::InOut => 'b',
            ParameterMode::Variadic => 'v',
            ParameterMode::Table => 't',
        }
    }
}

fn describe_parameters(builder: &mut RowBuilder, parameters: &[Parameter]) {
    let inputs = || parameters.iter().filter(|parameter| parameter.is_input());
    let variadic_element = match inputs().find(|input| input.mode == ParameterMode::Variadic) {
        None => 0,
        Some(variadic) if variadic.ty == Type::ANYARRAY => Type::ANYELEMENT.0,
        Some(variadic) => variadic.ty.element().unwrap_or(variadic.ty).0,
    };
    more!(
        builder,
        pronargs = inputs().count(),
        proargtypes = vector(Type::OID, inputs().map(|input| input.ty)),
        provariadic = variadic_element
    );

    // These arrays are null where they would say nothing new.
    if parameters.iter().any(|parameter| parameter.mode != ParameterMode::In) {
        more!(
            builder,
            proallargtypes = array(Type::OID, parameters.iter().map(|parameter| parameter.ty)),
            proargmodes = array(Type::CHAR, parameters.iter().map(Parameter::mode_letter))
        );
    }
    if parameters.iter().any(|parameter| !parameter.name.is_empty()) {
        more!(
            builder,
            proargnames = array(Type::TEXT, parameters.iter().map(|parameter| parameter.name))
        );
    }
}

fn pg_aggregate(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (function, _) in builtins(&cx.catalog) {
        let (kind, direct_arguments) = match function.kind {
            FunctionKind::Aggregate(AggregateKind::Plain) => ('n', 0),
            FunctionKind::Aggregate(AggregateKind::Ordered(count)) => ('o', count),
            FunctionKind::Aggregate(AggregateKind::Hypothetical) => ('h', 1),
            _ => continue,
        };
        row!(
            builder,
            aggfnoid = function.oid,
            aggkind = kind,
            aggnumdirectargs = direct_arguments,
            aggfinalmodify = 'r',
            aggmfinalmodify = 'r',
            aggtranstype = Type::INTERNAL
        );
    }
    for routine in cx.catalog.routines() {
        let RoutineKind::Aggregate(steps) = &routine.kind else { continue };
        row!(
            builder,
            aggfnoid = routine.oid,
            aggkind = 'n',
            aggtransfn = steps.transition.oid,
            aggfinalfn = steps.finish.as_ref().map_or(Oid(0), |finish| finish.oid),
            aggfinalextra = steps.finish_takes_inputs,
            aggfinalmodify = 'r',
            aggmfinalmodify = 'r',
            aggtranstype = steps.state,
            agginitval = steps.initial.clone()
        );
    }
    Ok(())
}

fn pg_operator(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (operator, schema) in builtins(&cx.catalog).filter(|(function, _)| function.is_operator()) {
        let is_binary = operator.parameters.len() == 2;
        let is_equality = operator.comparison() == Some(Comparison::Equal);
        row!(
            builder,
            oid = operator.oid,
            oprname = &operator.name,
            oprnamespace = schema,
            oprowner = SUPERUSER,
            oprkind = if is_binary { 'b' } else { 'l' },
            oprcanmerge = is_equality,
            oprcanhash = is_equality,
            oprleft = if is_binary { operator.parameters[0].0 } else { 0 },
            oprright = operator.parameters.last().copied(),
            oprresult = operator.result,
            oprcode = operator.implementation
        );
    }
    Ok(())
}

fn pg_language(_: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    row!(builder, oid = INTERNAL_LANGUAGE, lanname = "internal", lanowner = SUPERUSER);
    row!(builder, oid = C_LANGUAGE, lanname = "c", lanowner = SUPERUSER);
    row!(builder, oid = SQL_LANGUAGE, lanname = "sql", lanowner = SUPERUSER, lanpltrusted = true);
    let handler = functions::named("plpgsql_call_handler").first();
    row!(
        builder,
        oid = PLPGSQL_LANGUAGE,
        lanname = "plpgsql",
        lanowner = SUPERUSER,
        lanispl = true,
        lanpltrusted = true,
        lanplcallfoid = handler.map_or(Oid(0), |handler| handler.oid)
    );
    Ok(())
}

fn pg_extension(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for extension in &EXTENSIONS {
        let Some(installed) = cx.catalog.object(extension.oid) else { continue };
        row!(
            builder,
            oid = extension.oid,
            extname = extension.name,
            extowner = SUPERUSER,
            extnamespace = installed.schema(),
            extrelocatable = extension.oid != PLPGSQL,
            extversion = extension.version
        );
    }
    Ok(())
}

fn available_extensions(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for extension in &EXTENSIONS {
        let is_installed = cx.catalog.object(extension.oid).is_some();
        let is_relocatable = extension.oid != PLPGSQL;
        row!(
            builder,
            name = extension.name,
            default_version = extension.version,
            installed_version = is_installed.then_some(extension.version),
            comment = extension.description,
            version = extension.version,
            installed = is_installed,
            superuser = true,
            trusted = true,
            relocatable = is_relocatable,
            schema = (!is_relocatable).then_some("pg_catalog")
        );
    }
    Ok(())
}
