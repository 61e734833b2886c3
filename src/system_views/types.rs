//! Types, with their labels, casts, operator classes and collations.

use super::classes::HEAP;
use super::row_builder::{RowBuilder, acl, more, row};
use super::{Lifetime, Source};
use crate::catalog::deparse::Reference;
use crate::catalog::{
    Catalog, FunctionKind, INDEX_METHODS, Object, PG_CATALOG, SUPERUSER, object_of_type,
    operator_class,
};
use crate::error::Result;
use crate::executor::Context;
use crate::functions::{self, Coercion, facts};
use crate::sql::COLLATIONS;
use crate::types::{Category, Defined, Env, Oid, Type, builtin_types, truncate_name};

pub const SOURCES: &[Source] = &[
    Source::new(&["pg_type"], Lifetime::Catalog, pg_type),
    Source::new(&["pg_enum"], Lifetime::Catalog, pg_enum),
    Source::new(&["pg_range"], Lifetime::Catalog, pg_range),
    Source::new(&["pg_cast"], Lifetime::Catalog, pg_cast),
    Source::new(&["pg_collation"], Lifetime::Catalog, pg_collation),
    Source::new(&["pg_am"], Lifetime::Catalog, pg_am),
    Source::new(&["pg_opclass"], Lifetime::Catalog, pg_opclass),
    Source::new(&["pg_opfamily"], Lifetime::Catalog, pg_opfamily),
];

/// PostgreSQL's number for the encoding.
pub const UTF8: i32 = 6;
const FIRST_CAST_OID: u32 = 10_200;

/// All types but arrays, each with its name and, unless it is built in, the object that defines it.
fn non_array_types(catalog: &Catalog) -> impl Iterator<Item = (Type, &str, Option<&Object>)> {
    let builtin = builtin_types()
        .iter()
        .filter(|info| object_of_type(info.ty).is_none())
        .map(|info| (info.ty, info.name, None));
    let defined = catalog
        .objects()
        .filter_map(|object| Some((object.ty()?, object.name().as_str(), Some(object))));
    builtin.chain(defined)
}

/// How PostgreSQL would store the values of a type. Hyrax only reports it.
pub struct Layout {
    /// In bytes, or negative if it varies.
    pub length: i32,
    /// The letter of `typalign`.
    pub alignment: char,
    /// The letter of `typstorage`.
    pub storage: char,
}

impl Layout {
    pub fn of(ty: Type) -> Self {
        let ty = ty.base();
        if let Some(facts) = facts::of_type(ty) {
            let length = ty.info().length.into();
            return Self { length, alignment: facts.alignment, storage: facts.storage };
        }
        if ty.is(Defined::Enum) {
            return Self { length: 4, alignment: 'i', storage: 'p' };
        }
        let is_double_aligned = match ty.element().or(ty.subtype()) {
            Some(part) => Self::of(part).alignment == 'd',
            None => ty.is_record(),
        };
        Self { length: -1, alignment: if is_double_aligned { 'd' } else { 'i' }, storage: 'x' }
    }

    pub fn is_by_value(&self) -> bool {
        matches!(self.length, 1 | 2 | 4 | 8)
    }
}

/// The OID of the collation that is given, or else of the type's. It is zero if the type has none.
pub fn collation_oid(ty: Type, given: Option<&str>) -> u32 {
    if !ty.is_collatable() {
        return 0;
    }
    let is_name = ty.element().unwrap_or(ty).base() == Type::NAME;
    let wanted = given.unwrap_or(if is_name { "C" } else { "default" });
    COLLATIONS.iter().find(|(_, name)| *name == wanted).map_or(0, |(oid, _)| *oid)
}

/// The OIDs of PostgreSQL's input, output, receive and send functions for a type.
fn io_functions(ty: Type) -> [u32; 4] {
    // Those of `array_in`, `enum_in`, `range_in` and their companions.
    const OF_ARRAYS: [u32; 4] = [750, 751, 2400, 2401];
    const OF_ENUMS: [u32; 4] = [3506, 3507, 3532, 3533];
    const OF_RANGES: [u32; 4] = [3834, 3835, 3836, 3837];
    const DOMAIN_IN: u32 = 2597;
    const DOMAIN_RECV: u32 = 2598;

    match facts::of_type(ty) {
        Some(facts) => facts.formats,
        None if ty.is(Defined::Domain) => {
            let [_, output, _, send] = io_functions(ty.base());
            [DOMAIN_IN, output, DOMAIN_RECV, send]
        }
        None if ty.element().is_some() => OF_ARRAYS,
        None if ty.is(Defined::Enum) => OF_ENUMS,
        None if ty.subtype().is_some() => OF_RANGES,
        None => facts::of_type(if ty.is_record() { Type::RECORD } else { Type::TEXT })
            .map_or([0; 4], |facts| facts.formats),
    }
}

fn pg_type(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (ty, name, object) in non_array_types(&cx.catalog) {
        add_type(cx, builder, ty, name, object);
        if let Some(array) = ty.array() {
            add_type(cx, builder, array, truncate_name(&format!("_{name}")), object);
        }
    }
    Ok(())
}

/// For an array type, `object` is what defines its element type.
fn add_type(cx: &Context, builder: &mut RowBuilder, ty: Type, name: &str, object: Option<&Object>) {
    let layout = Layout::of(ty);
    let [input, output, receive, send] = io_functions(ty);
    let domain = cx.catalog.domain(ty);
    let category = if ty == Type::RECORD_ARRAY { Category::Pseudo } else { ty.category() };
    let kind = match category {
        _ if domain.is_some() => 'd',
        Category::Composite => 'c',
        Category::Enum => 'e',
        Category::Range => 'r',
        Category::Pseudo | Category::Unknown => 'p',
        _ => 'b',
    };
    row!(
        builder,
        oid = ty,
        typname = name,
        typnamespace = object.map_or(PG_CATALOG, Object::schema),
        typowner = object.map_or(SUPERUSER, Object::owner),
        typtype = kind,
        typcategory = char::from(category as u8),
        typlen = layout.length,
        typbyval = layout.is_by_value(),
        typalign = layout.alignment,
        typstorage = layout.storage,
        typisdefined = true,
        typdelim = ',',
        typtypmod = -1,
        typispreferred = ty.info().ty == ty && ty.info().is_preferred,
        typinput = input,
        typoutput = output,
        typreceive = receive,
        typsend = send,
        typcollation = collation_oid(ty, None)
    );

    if ty.arrayed().is_none() {
        let relation = object.and_then(Object::relation);
        let grants = object
            .filter(|object| object.privilege_kind() == 'T')
            .and_then(|object| object.access()?.grants.as_deref());
        more!(
            builder,
            typarray = ty.array().map_or(0, |array| array.0),
            typrelid = relation.map_or(Oid(0), |relation| relation.oid),
            typacl = acl(&cx.catalog, grants)
        );
    }
    if domain.is_none() {
        more!(builder, typelem = ty.element().map_or(0, |element| element.0));
    }
    if let Some((domain, object)) = domain.zip(object) {
        more!(
            builder,
            typnotnull = domain.is_not_null,
            typbasetype = domain.over,
            typtypmod = domain.typmod,
            typndims = i64::from(domain.over.arrayed().is_some()),
            typdefaultbin = domain.default.as_ref().map(|_| Reference::Default.to(object.oid(), 0)),
            typdefault = Reference::Default.text(cx, false, object, Oid(0))
        );
    }
}

fn pg_enum(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (ty, ..) in non_array_types(&cx.catalog).filter(|(ty, ..)| ty.is(Defined::Enum)) {
        for label in cx.labels(ty) {
            let sort_order = Type::FLOAT4.parse(&Type::NUMERIC.to_text(&label.rank, cx)?, cx)?;
            row!(
                builder,
                oid = label.oid,
                enumtypid = ty,
                enumlabel = &label.name,
                enumsortorder = sort_order
            );
        }
    }
    Ok(())
}

fn pg_range(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (ty, ..) in non_array_types(&cx.catalog).filter(|(ty, ..)| !ty.is(Defined::Domain)) {
        let Some(subtype) = ty.subtype() else { continue };
        let class = operator_class::default_class("btree", subtype);
        row!(
            builder,
            rngtypid = ty,
            rngsubtype = subtype,
            rngcollation = collation_oid(subtype, None),
            rngsubopc = class.map_or(0, |class| class.oid)
        );
    }
    Ok(())
}

fn pg_cast(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    // The type of an extension exists once the extension is created.
    let exists = |ty: Type| object_of_type(ty).is_none_or(|oid| cx.catalog.object(oid).is_some());
    let mut casts: Vec<_> =
        functions::casts().filter(|&(from, to, ..)| exists(from) && exists(to)).collect();
    casts.sort_by_key(|(from, to, ..)| (from.0, to.0));

    for ((from, to, function, coercion), oid) in casts.into_iter().zip(FIRST_CAST_OID..) {
        let is_binary_coercible = matches!(function.kind, FunctionKind::Identity);
        let context = match coercion {
            Coercion::Implicit => 'i',
            Coercion::Assignment => 'a',
            Coercion::Explicit => 'e',
        };
        row!(
            builder,
            oid = oid,
            castsource = from,
            casttarget = to,
            castfunc = if is_binary_coercible { Oid(0) } else { function.oid },
            castcontext = context,
            castmethod = if is_binary_coercible { 'b' } else { 'f' }
        );
    }
    Ok(())
}

fn pg_collation(_: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (oid, name) in COLLATIONS {
        let (provider, locale) = match name {
            "default" => ('d', None),
            "ucs_basic" => ('c', Some("C")),
            _ => ('c', Some(name)),
        };
        // The collations with fixed OIDs, such as "C", serve any encoding.
        let encoding = if oid < 10_000 { -1 } else { UTF8 };
        row!(
            builder,
            oid = oid,
            collname = name,
            collnamespace = PG_CATALOG,
            collowner = SUPERUSER,
            collprovider = provider,
            collisdeterministic = true,
            collencoding = encoding,
            collcollate = locale,
            collctype = locale
        );
    }
    Ok(())
}

fn pg_am(_: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    row!(builder, oid = HEAP, amname = "heap", amtype = 't');
    for (oid, name) in INDEX_METHODS {
        row!(builder, oid = oid, amname = name, amtype = 'i');
    }
    Ok(())
}

fn pg_opclass(_: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for class in operator_class::classes() {
        row!(
            builder,
            oid = class.oid,
            opcmethod = class.method,
            opcname = class.name,
            opcnamespace = PG_CATALOG,
            opcowner = SUPERUSER,
            opcfamily = class.family,
            opcintype = class.ty,
            opcdefault = class.is_default
        );
    }
    Ok(())
}

fn pg_opfamily(_: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for (oid, method, name) in operator_class::families() {
        row!(
            builder,
            oid = oid,
            opfmethod = method,
            opfname = name,
            opfnamespace = PG_CATALOG,
            opfowner = SUPERUSER
        );
    }
    Ok(())
}
