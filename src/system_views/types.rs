//! Types, with their labels, casts, operator classes and collations.

use super::classes::HEAP;
use super::row_builder::{RowBuilder, acl, more, row};
use super::{Lifetime, Source};
use crate::catalog::deparse::Reference;
use crate::catalog::{
    Catalog, FunctionKind, INDEX_METHODS, Object, PG_CATALOG, SUPERUSER, object_of_type,
    operator_class,
};
use crate::executor::Context;
use crate::functions;
use crate::functions::facts;
use crate::sql::COLLATIONS;
use crate::types::{Category, Defined, Env, Oid, Type, builtin_types, truncate_name};

pub const SOURCES: &[Source] = &[
    ("pg_type", Lifetime::Catalog, |cx, builder| {
        for (ty, name, object) in all(&cx.catalog) {
            describe(cx, builder, ty, name, object);
            ty.array().into_iter().for_each(|array| {
                describe(cx, builder, array, truncate_name(&format!("_{name}")), object)
            });
        }
        Ok(())
    }),
    ("pg_enum", Lifetime::Catalog, |cx, builder| {
        for (ty, ..) in all(&cx.catalog).filter(|(ty, ..)| ty.is(Defined::Enum)) {
            for label in cx.labels(ty) {
                row!(builder, oid: label.oid, enumtypid: ty, enumlabel: &label.name, enumsortorder: Type::FLOAT4.parse(&Type::NUMERIC.to_text(&label.rank, cx)?, cx)?);
            }
        }
        Ok(())
    }),
    ("pg_range", Lifetime::Catalog, |cx, builder| {
        for (ty, subtype) in all(&cx.catalog)
            .filter_map(|(ty, ..)| Some((ty, ty.subtype().filter(|_| !ty.is(Defined::Domain))?)))
        {
            row!(builder, rngtypid: ty, rngsubtype: subtype, rngcollation: collation(subtype, None), rngsubopc: operator_class::default_class("btree", subtype).map_or(0, |class| class.oid));
        }
        Ok(())
    }),
    ("pg_cast", Lifetime::Catalog, |cx, builder| {
        let mut casts: Vec<_> = functions::casts()
            .filter(|(from, to, ..)| {
                [from, to].iter().all(|ty| {
                    object_of_type(**ty)
                        .is_none_or(|extension| cx.catalog.object(extension).is_some())
                })
            })
            .collect();
        casts.sort_by_key(|(from, to, ..)| (from.0, to.0));
        for ((from, to, function, context), oid) in casts.into_iter().zip(FIRST_CAST..) {
            let is_free = matches!(function.kind, FunctionKind::Identity);
            row!(builder, oid: oid, castsource: from, casttarget: to, castfunc: if is_free { Oid(0) } else { function.oid }, castcontext: ['i', 'a', 'e'][context as usize], castmethod: if is_free { 'b' } else { 'f' });
        }
        Ok(())
    }),
    ("pg_collation", Lifetime::Catalog, |_, builder| {
        for (oid, name) in COLLATIONS {
            let locale =
                (name != "default").then_some(if name == "ucs_basic" { "C" } else { name });
            row!(builder, oid: oid, collname: name, collnamespace: PG_CATALOG, collowner: SUPERUSER, collprovider: locale.map_or('d', |_| 'c'), collisdeterministic: true);
            more!(builder, collencoding: if oid < 10_000 { -1 } else { UTF8 }, collcollate: locale, collctype: locale);
        }
        Ok(())
    }),
    ("pg_am", Lifetime::Catalog, |_, builder| {
        row!(builder, oid: HEAP, amname: "heap", amtype: 't');
        INDEX_METHODS
            .into_iter()
            .for_each(|(oid, name)| row!(builder, oid: oid, amname: name, amtype: 'i'));
        Ok(())
    }),
    ("pg_opclass", Lifetime::Catalog, |_, builder| {
        for class in operator_class::classes() {
            row!(builder, oid: class.oid, opcmethod: class.method, opcname: class.name, opcnamespace: PG_CATALOG, opcowner: SUPERUSER, opcfamily: class.family, opcintype: class.ty, opcdefault: class.is_default);
        }
        Ok(())
    }),
    ("pg_opfamily", Lifetime::Catalog, |_, builder| {
        operator_class::families().for_each(|(oid, method, name)| row!(builder, oid: oid, opfmethod: method, opfname: name, opfnamespace: PG_CATALOG, opfowner: SUPERUSER));
        Ok(())
    }),
];

pub const UTF8: i32 = 6;
const FIRST_CAST: u32 = 10_200;

/// All but the array types, each with the object that defines it.
pub fn all(catalog: &Catalog) -> impl Iterator<Item = (Type, &str, Option<&Object>)> {
    let builtin = builtin_types()
        .iter()
        .filter(|info| object_of_type(info.ty).is_none())
        .map(|info| (info.ty, info.name, None));
    builtin.chain(
        catalog
            .objects()
            .filter_map(|object| Some((object.ty()?, object.name().as_str(), Some(object)))),
    )
}

/// The length, alignment and storage that PostgreSQL would give it.
pub fn layout(ty: Type) -> (i32, char, char) {
    let ty = ty.base();
    match facts::of_type(ty) {
        Some(facts) => (ty.info().length.into(), facts.alignment, facts.storage),
        None if ty.is(Defined::Enum) => (4, 'i', 'p'),
        None => (
            -1,
            if ty.element().or(ty.subtype()).map_or(ty.is_record(), |part| layout(part).1 == 'd') {
                'd'
            } else {
                'i'
            },
            'x',
        ),
    }
}

pub fn collation(ty: Type, given: Option<&str>) -> u32 {
    let name = given.unwrap_or(if ty.element().unwrap_or(ty).base() == Type::NAME {
        "C"
    } else {
        "default"
    });
    COLLATIONS.iter().find(|(_, own)| *own == name && ty.is_collatable()).map_or(0, |(oid, _)| *oid)
}

fn formats(ty: Type) -> [u32; 4] {
    match facts::of_type(ty) {
        Some(facts) => facts.formats,
        None if ty.is(Defined::Domain) => {
            [2597, formats(ty.base())[1], 2598, formats(ty.base())[3]]
        }
        None if ty.element().is_some() => [750, 751, 2400, 2401],
        None if ty.is(Defined::Enum) => [3506, 3507, 3532, 3533],
        None if ty.subtype().is_some() => [3834, 3835, 3836, 3837],
        None => facts::of_type(if ty.is_record() { Type::RECORD } else { Type::TEXT })
            .map_or([0; 4], |facts| facts.formats),
    }
}

fn describe(cx: &Context, builder: &mut RowBuilder, ty: Type, name: &str, object: Option<&Object>) {
    let ((length, alignment, storage), [input, output, receive, send], domain) =
        (layout(ty), formats(ty), cx.catalog.domain(ty));
    let category = if ty == Type::RECORD_ARRAY { Category::Pseudo } else { ty.category() };
    let kind = match category {
        _ if domain.is_some() => 'd',
        Category::Composite => 'c',
        Category::Enum => 'e',
        Category::Range => 'r',
        Category::Pseudo | Category::Unknown => 'p',
        _ => 'b',
    };
    let own = object.filter(|_| ty.arrayed().is_none());
    row!(builder, oid: ty, typname: name, typnamespace: object.map_or(PG_CATALOG, Object::schema), typowner: object.map_or(SUPERUSER, Object::owner), typtype: kind, typcategory: char::from(category as u8));
    more!(builder, typlen: length, typbyval: matches!(length, 1 | 2 | 4 | 8), typalign: alignment, typstorage: storage, typisdefined: true, typdelim: ',', typtypmod: -1);
    more!(builder, typispreferred: ty.info().ty == ty && ty.info().is_preferred, typrelid: own.and_then(Object::relation).map_or(Oid(0), |relation| relation.oid));
    more!(builder, typelem: ty.element().filter(|_| domain.is_none()).map_or(0, |item| item.0), typarray: ty.array().filter(|_| ty.arrayed().is_none()).map_or(0, |array| array.0));
    more!(builder, typinput: input, typoutput: output, typreceive: receive, typsend: send, typcollation: collation(ty, None));
    more!(builder, typacl: acl(&cx.catalog, own.filter(|own| own.privilege_kind() == 'T').and_then(|own| own.access()?.grants.as_deref())));
    if let Some((domain, object)) = domain.zip(object) {
        more!(builder, typnotnull: domain.is_not_null, typbasetype: domain.over, typtypmod: domain.typmod, typndims: i64::from(domain.over.arrayed().is_some()));
        more!(builder, typdefaultbin: domain.default.as_ref().map(|_| Reference::Default.to(object.oid(), 0)), typdefault: Reference::Default.text(cx, false, object, Oid(0)));
    }
}
