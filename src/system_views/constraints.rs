//! Constraints, triggers and policies.

use indexmap::IndexSet;

use super::classes::{each_relation, key_number};
use super::row_builder::{RowBuilder, array, more, row, some_array, vector};
use super::{Lifetime, Source};
use crate::catalog::deparse::Reference;
use crate::catalog::{
    Catalog, Constraint, ConstraintKind, Expr, KeyAction, Object, Op, Policy, Privileges, Relation,
    class, operator_class,
};
use crate::executor::Context;
use crate::functions;
use crate::types::{Oid, Type, Value};

pub const SOURCES: &[Source] = &[
    ("pg_constraint", Lifetime::Catalog, |cx, builder| {
        for object in cx.catalog.objects() {
            object
                .constraints()
                .iter()
                .for_each(|own| constraint(&cx.catalog, builder, object, own));
        }
        each_relation(cx, builder, constraint_triggers)
    }),
    ("pg_trigger", Lifetime::Catalog, |cx, builder| each_relation(cx, builder, triggers)),
    ("pg_policy", Lifetime::Catalog, |cx, builder| each_relation(cx, builder, policies)),
];

fn numbers(positions: impl IntoIterator<Item = usize>) -> Value {
    some_array(Type::INT2, positions.into_iter().map(|position| position + 1))
}

fn equality(left: Type, right: Type) -> Oid {
    let class_type =
        |ty: Type| operator_class::default_class("btree", ty).map_or(ty, |class| class.ty);
    let find = |sides: [Type; 2]| {
        functions::named("=").iter().find(|operator| operator.parameters == sides.map(class_type))
    };
    find([left, right]).or_else(|| find([left, left])).map_or(Oid(0), |operator| operator.oid)
}

fn constraint(catalog: &Catalog, builder: &mut RowBuilder, object: &Object, own: &Constraint) {
    row!(builder, oid: own.oid, conname: &own.name, connamespace: object.schema(), condeferrable: own.timing.deferrable, condeferred: own.timing.initially_deferred, convalidated: own.is_validated);
    more!(builder, confupdtype: ' ', confdeltype: ' ', confmatchtype: ' ', conislocal: true);
    let Some(table) = object.relation() else {
        return more!(builder, contype: 'c', contypid: object.ty(), conbin: Reference::Check.to(object.oid(), own.oid.0));
    };
    let model = catalog.model_of(own);
    more!(builder, conrelid: table.oid, conparentid: model.unwrap_or_default(), conislocal: model.is_none(), coninhcount: i64::from(model.is_some()), connoinherit: model.is_none() && (own.index().is_some() || !table.is_partitioned()));
    match &own.kind {
        ConstraintKind::Check(condition) => {
            let parents = table
                .parents
                .iter()
                .filter_map(|&parent| catalog.find_relation(parent)?.constraint_named(&own.name));
            let mut used = IndexSet::new();
            // The number of a whole row is 0.
            condition.visit(&mut |part| match part.op {
                Op::Column(id) => _ = used.insert(id.index() + 1),
                Op::TableRow { .. } => _ = used.insert(0),
                _ => {}
            });
            more!(builder, contype: 'c', conislocal: own.is_local, coninhcount: parents.filter(|model| model.is_inheritable && model.condition().is_some()).count(), connoinherit: !own.is_inheritable);
            more!(builder, conkey: (!used.is_empty()).then(|| array(Type::INT2, used)), conbin: Reference::Check.to(table.oid, own.oid.0));
        }
        ConstraintKind::Key { index: oid, is_primary } => {
            let Some(index) = catalog.find_relation(*oid).and_then(|index| index.index()) else {
                return;
            };
            more!(builder, contype: if *is_primary { 'p' } else if index.is_unique { 'u' } else { 'x' }, conindid: *oid, conkey: array(Type::INT2, index.keys.iter().map(|(key, _)| key_number(key))));
            more!(builder, conexclop: some_array(Type::OID, index.exclusions.iter().filter_map(Expr::callee).map(|operator| operator.oid)));
        }
        ConstraintKind::ForeignKey(key) => {
            let letter = |action: KeyAction| ['a', 'r', 'c', 'n', 'd'][action as usize];
            let operators = |sides: fn(Type, Type) -> (Type, Type)| {
                array(
                    Type::OID,
                    key.pairs
                        .iter()
                        .map(|pair| sides(pair.as_referenced.ty, pair.as_referencing.ty))
                        .map(|(left, right)| equality(left, right)),
                )
            };
            more!(builder, contype: 'f', conindid: key.index, confrelid: key.table, confupdtype: letter(key.on_update), confdeltype: letter(key.on_delete), confmatchtype: if key.match_full { 'f' } else { 's' });
            more!(builder, conkey: numbers(key.pairs.iter().map(|pair| pair.column)), confkey: numbers(key.pairs.iter().map(|pair| pair.referenced)), confdelsetcols: numbers(key.on_delete_columns.iter().copied()));
            more!(builder, conpfeqop: operators(|key, own| (key, own)), conppeqop: operators(|key, _| (key, key)), conffeqop: operators(|_, own| (own, own)));
        }
    }
}

fn constraint_triggers(_: &Context, builder: &mut RowBuilder, table: &Relation) {
    for (trigger, timing) in
        table.triggers.iter().filter_map(|trigger| Some((trigger, trigger.constraint?)))
    {
        row!(builder, oid: class::constraint_of(trigger.oid), conname: &trigger.name, connamespace: table.schema, contype: 't', condeferrable: timing.deferrable, condeferred: timing.initially_deferred);
        more!(builder, convalidated: true, conrelid: table.oid, confupdtype: ' ', confdeltype: ' ', confmatchtype: ' ', conislocal: true, connoinherit: true);
    }
}

fn triggers(_: &Context, builder: &mut RowBuilder, table: &Relation) {
    for own in &table.triggers {
        let bits = i64::from(own.is_for_row)
            + [2, 0, 64][own.timing as usize]
            + own.events.iter().map(|&event| 4 << event as i64).sum::<i64>();
        let (timing, arguments) = (
            own.constraint.unwrap_or_default(),
            own.arguments.iter().flat_map(|text| text.bytes().chain([0])),
        );
        row!(builder, oid: own.oid, tgrelid: table.oid, tgparentid: own.parent.unwrap_or_default(), tgname: &own.name, tgfoid: own.routine, tgtype: bits, tgenabled: ['O', 'D', 'R', 'A'][own.state as usize]);
        more!(builder, tgconstraint: own.constraint.map_or(Oid(0), |_| class::constraint_of(own.oid)), tgdeferrable: timing.deferrable, tginitdeferred: timing.initially_deferred);
        more!(builder, tgnargs: own.arguments.len(), tgargs: arguments.collect::<Vec<u8>>(), tgattr: vector(Type::INT2, own.columns.iter().map(|position| position + 1)));
        more!(builder, tgqual: own.condition.as_ref().map(|_| Reference::TriggerCondition.to(table.oid, own.oid.0)), tgoldtable: own.old_table.as_ref(), tgnewtable: own.new_table.as_ref());
    }
}

/// A policy's command, as a letter and as a word.
pub fn command_of(policy: &Policy) -> (char, &'static str) {
    match policy.commands {
        Privileges::SELECT => ('r', "SELECT"),
        Privileges::INSERT => ('a', "INSERT"),
        Privileges::UPDATE => ('w', "UPDATE"),
        Privileges::DELETE => ('d', "DELETE"),
        _ => ('*', "ALL"),
    }
}

fn policies(_: &Context, builder: &mut RowBuilder, table: &Relation) {
    for own in &table.policies {
        row!(builder, oid: own.oid, polname: &own.name, polrelid: table.oid, polcmd: command_of(own).0, polpermissive: own.is_permissive, polroles: array(Type::OID, own.roles.iter().copied()));
        more!(builder, polqual: own.using.as_ref().map(|_| Reference::PolicyUsing.to(table.oid, own.oid.0)), polwithcheck: own.check.as_ref().map(|_| Reference::PolicyCheck.to(table.oid, own.oid.0)));
    }
}
