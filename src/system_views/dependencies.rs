//! Comments and dependencies, by which `pg_dump` and other tools find what belongs together.

use indexmap::IndexSet;

use super::classes::has_default;
use super::row_builder::{acl, row};
use super::{Lifetime, Source, routines};
use crate::catalog::class::{self, Place};
use crate::catalog::{
    Catalog, Dependency, EXTENSIONS, Generation, Object, PG_CATALOG, PLPGSQL, PUBLIC, Part,
    Relation,
};
use crate::types::Oid;

pub const SOURCES: &[Source] = &[
    ("pg_description pg_shdescription", Lifetime::Catalog, |cx, builder| {
        let is_shared = builder.name() == "pg_shdescription";
        for ((class, oid, column), text) in cx
            .catalog
            .objects()
            .filter(|object| object.is_shared() == is_shared)
            .flat_map(Object::comments)
        {
            row!(builder, objoid: oid, classoid: class, objsubid: column, description: text);
        }
        if !is_shared {
            row!(builder, objoid: routines::PROCEDURAL, classoid: class::LANGUAGE, description: EXTENSIONS[0].description);
        }
        Ok(())
    }),
    ("pg_depend", Lifetime::Catalog, |cx, builder| {
        let mut links = IndexSet::new();
        cx.catalog.objects().for_each(|object| add_links(&cx.catalog, object, &mut links));
        for (function, extension) in routines::builtins(&cx.catalog).filter_map(|(function, _)| {
            Some((function, function.object.filter(|&oid| oid >= Oid::FIRST_USER)?))
        }) {
            links.insert((
                (if function.is_operator() { OPERATORS } else { class::ROUTINE }, function.oid, 0),
                (class::EXTENSION, extension, 0),
                'e',
            ));
        }
        links.insert((
            (class::LANGUAGE, Oid(routines::PROCEDURAL), 0),
            (class::EXTENSION, PLPGSQL, 0),
            'e',
        ));
        for (own, needed, kind) in links {
            row!(builder, classid: own.0, objid: own.1, objsubid: own.2, refclassid: needed.0, refobjid: needed.1, refobjsubid: needed.2, deptype: kind);
        }
        Ok(())
    }),
    ("pg_shdepend", Lifetime::Moment, |cx, builder| {
        for database in cx.catalog.databases() {
            let catalog = cx.instance.catalog(database.oid, &cx.txn)?;
            for (role, object) in catalog
                .roles()
                .flat_map(|role| {
                    catalog.dependent_objects(role.oid).map(|object| (role.oid, object))
                })
                .filter(|(_, object)| !object.is_shared() || object.oid() == database.oid)
            {
                let (class, oid, _) = object.place(Part::Whole);
                row!(builder, dbid: if object.is_shared() { Oid(0) } else { database.oid }, classid: class, objid: oid, refclassid: class::ROLE, refobjid: role, deptype: if object.owner() == role { 'o' } else { 'a' });
            }
        }
        Ok(())
    }),
    ("pg_init_privs", Lifetime::Catalog, |cx, builder| {
        let builtin = cx.catalog.objects().filter(|object| {
            object.oid() < Oid::FIRST_USER && object.oid() != PUBLIC && !object.is_shared()
        });
        for (object, grants) in
            builtin.filter_map(|object| Some((object, object.access()?.grants.as_deref()?)))
        {
            row!(builder, objoid: object.oid(), classoid: object.place(Part::Whole).0, privtype: 'i', initprivs: acl(&cx.catalog, Some(grants)));
        }
        Ok(())
    }),
];

const OPERATORS: Oid = Oid(2617);

/// What depends, what it depends on, and the letter of the kind.
type Links = IndexSet<(Place, Place, char)>;

fn add_links(catalog: &Catalog, object: &Object, links: &mut Links) {
    let (oid, relation, whole) = (object.oid(), object.relation(), object.place(Part::Whole));
    if let Some(ty) = object.ty().map(|ty| (ty, (class::TYPE, Oid(ty.0), 0))) {
        links.extend(ty.0.array().map(|array| ((class::TYPE, Oid(array.0), 0), ty.1, 'i')));
        match object {
            Object::Extension(_) => _ = links.insert((ty.1, whole, 'e')),
            Object::Relation(_) if whole == ty.1 => {
                _ = links.insert(((class::RELATION, oid, 0), whole, 'i'))
            }
            Object::Relation(_) => _ = links.insert((ty.1, whole, 'i')),
            _ => {}
        }
    }
    let rule =
        relation.and_then(|view| view.query()).map(|_| (class::RULE, class::rule_of(oid), 0));
    links.extend(rule.map(|rule| (rule, whole, 'i')));
    links.extend(
        object
            .constraints()
            .iter()
            .filter(|_| relation.is_none())
            .map(|own| (object.place(Part::Constraint(own.oid)), whole, 'a')),
    );
    if let Some(table) = relation {
        let parts = table
            .triggers
            .iter()
            .map(|own| Part::Trigger(own.oid))
            .chain(table.policies.iter().map(|own| Part::Policy(own.oid)));
        links.extend(parts.map(|part| (object.place(part), whole, 'a')));
        links.extend(table.triggers.iter().filter(|own| own.constraint.is_some()).map(|own| {
            (
                (class::CONSTRAINT, class::constraint_of(own.oid), 0),
                (class::TRIGGER, own.oid, 0),
                'i',
            )
        }));
        for (position, column) in table.live_columns().filter(|(_, column)| has_default(column)) {
            links.insert((
                object.place(Part::Default(position)),
                object.place(Part::Column(position)),
                if column.generation == Generation::Stored { 'i' } else { 'a' },
            ));
        }
    }
    let key_of = |index: &Relation| {
        Some((
            class::CONSTRAINT,
            catalog.find_relation(index.index()?.table)?.key_of(index.oid)?.oid,
            0,
        ))
    };
    let key = relation.and_then(|own| key_of(own));
    links.extend(key.map(|key| (whole, key, 'i')));
    for Dependency { part, target, is_automatic } in object.dependencies() {
        let Some(needed) = catalog
            .object(target.0)
            .filter(|needed| !needed.is_shared() && needed.oid() != PG_CATALOG)
        else {
            continue;
        };
        let column = |table: &Object, part| {
            if let Part::Column(position) | Part::Default(position) = part {
                table.relation().map(|table| table.columns[position].generation)
            } else {
                None
            }
        };
        let is_identity =
            |table, part| matches!(column(table, part), Some(Generation::Identity { .. }));
        let (mut own, mut kind) = (object.place(part), if is_automatic { 'a' } else { 'n' });
        match (part, needed) {
            (_, Object::Schema(_)) if relation.is_some_and(|own| own.index().is_some()) => continue,
            (_, Object::Schema(_)) => {}
            (Part::Default(_), _) if is_identity(object, part) => continue,
            (Part::Constraint(_), Object::Relation(index))
                if is_automatic && index.index().is_some() =>
            {
                continue;
            }
            (Part::Column(position), _) if needed.oid() == oid => {
                own = object.place(Part::Default(position))
            }
            (Part::Whole, _) if needed.oid() == oid && rule.is_none() => continue,
            (Part::Whole, Object::Relation(index)) if index.index().is_some() => {
                kind = 'P';
                links.extend(key.zip(key_of(index)).map(|(own, parent)| (own, parent, kind)));
            }
            (Part::Whole, _)
                if relation.is_some_and(|own| own.sequence().is_some())
                    && is_identity(needed, target.1) =>
            {
                kind = 'i'
            }
            (Part::Whole, _) => own = rule.or(key).unwrap_or(own),
            _ => {}
        }
        links.insert((own, needed.place(target.1), kind));
    }
}
