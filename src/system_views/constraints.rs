//! Constraints, triggers and policies.

use indexmap::IndexSet;

use super::indexes::key_number;
use super::row_builder::{RowBuilder, array, array_or_null, more, row, vector};
use super::{Lifetime, Source, each_relation};
use crate::catalog::deparse::Reference;
use crate::catalog::{
    Catalog, Constraint, ConstraintKind, Expr, ForeignKey, KeyAction, Object, Op, Policy,
    Privileges, Relation, Trigger, TriggerEvent, TriggerTiming, class, operator_class,
};
use crate::error::Result;
use crate::executor::Context;
use crate::functions;
use crate::sql::ast::TriggerState;
use crate::types::{Oid, Type, Value};

pub const SOURCES: &[Source] = &[
    Source::new(&["pg_constraint"], Lifetime::Catalog, pg_constraint),
    Source::per_relation(&["pg_trigger"], Lifetime::Catalog, pg_trigger),
    Source::per_relation(&["pg_policy"], Lifetime::Catalog, pg_policy),
];

fn pg_constraint(cx: &mut Context, builder: &mut RowBuilder) -> Result<()> {
    for object in cx.catalog.objects() {
        for constraint in object.constraints() {
            add_constraint(&cx.catalog, builder, object, constraint);
        }
    }
    each_relation(cx, builder, add_constraint_triggers)
}

/// `object` is the table or the domain that has the constraint.
fn add_constraint(
    catalog: &Catalog,
    builder: &mut RowBuilder,
    object: &Object,
    constraint: &Constraint,
) {
    row!(
        builder,
        oid = constraint.oid,
        conname = &constraint.name,
        connamespace = object.schema(),
        condeferrable = constraint.timing.deferrable,
        condeferred = constraint.timing.initially_deferred,
        convalidated = constraint.is_validated,
        confupdtype = ' ',
        confdeltype = ' ',
        confmatchtype = ' '
    );
    let Some(table) = object.relation() else {
        more!(
            builder,
            contype = 'c',
            contypid = object.ty(),
            conislocal = true,
            conbin = Reference::Check.to(object.oid(), constraint.oid.0)
        );
        return;
    };

    let parent = catalog.model_of(constraint);
    more!(
        builder,
        conrelid = table.oid,
        conparentid = parent.unwrap_or_default(),
        conislocal = parent.is_none(),
        coninhcount = i64::from(parent.is_some()),
        connoinherit =
            parent.is_none() && (constraint.index().is_some() || !table.is_partitioned())
    );
    match &constraint.kind {
        ConstraintKind::Check(condition) => {
            describe_check(catalog, builder, table, constraint, condition)
        }
        ConstraintKind::Key { index, is_primary } => {
            describe_key(catalog, builder, *index, *is_primary)
        }
        ConstraintKind::ForeignKey(key) => describe_foreign_key(builder, key),
    }
}

fn describe_check(
    catalog: &Catalog,
    builder: &mut RowBuilder,
    table: &Relation,
    check: &Constraint,
    condition: &Expr,
) {
    let inherited_from = table
        .parents
        .iter()
        .filter_map(|&parent| catalog.find_relation(parent)?.constraint_named(&check.name))
        .filter(|of_parent| of_parent.is_inheritable && of_parent.condition().is_some());
    let mut used_columns = IndexSet::new();
    // The number of a whole row is 0.
    condition.visit(&mut |part| match part.op {
        Op::Column(id) => _ = used_columns.insert(id.index() + 1),
        Op::TableRow { .. } => _ = used_columns.insert(0),
        _ => {}
    });
    more!(
        builder,
        contype = 'c',
        conislocal = check.is_local,
        coninhcount = inherited_from.count(),
        connoinherit = !check.is_inheritable,
        conkey = array_or_null(Type::INT2, used_columns),
        conbin = Reference::Check.to(table.oid, check.oid.0)
    );
}

/// Describes a primary key, a unique constraint or an exclusion constraint.
fn describe_key(catalog: &Catalog, builder: &mut RowBuilder, index_oid: Oid, is_primary: bool) {
    let Some(index) = catalog.find_relation(index_oid).and_then(|index| index.index()) else {
        return;
    };
    let kind = if is_primary {
        'p'
    } else if index.is_unique {
        'u'
    } else {
        'x'
    };
    let operators = index.exclusions.iter().filter_map(Expr::callee).map(|operator| operator.oid);
    more!(
        builder,
        contype = kind,
        conindid = index_oid,
        conkey = array(Type::INT2, index.keys.iter().map(|(key, _)| key_number(key))),
        conexclop = array_or_null(Type::OID, operators)
    );
}

fn describe_foreign_key(builder: &mut RowBuilder, key: &ForeignKey) {
    // `sides` gets the referenced and the referencing type, and chooses the operands.
    let operators = |sides: fn(Type, Type) -> [Type; 2]| {
        let types =
            key.pairs.iter().map(|pair| sides(pair.as_referenced.ty, pair.as_referencing.ty));
        array(Type::OID, types.map(equality_operator))
    };
    more!(
        builder,
        contype = 'f',
        conindid = key.index,
        confrelid = key.table,
        confupdtype = action_letter(key.on_update),
        confdeltype = action_letter(key.on_delete),
        confmatchtype = if key.match_full { 'f' } else { 's' },
        conkey = column_numbers(key.pairs.iter().map(|pair| pair.column)),
        confkey = column_numbers(key.pairs.iter().map(|pair| pair.referenced)),
        confdelsetcols = column_numbers(key.on_delete_columns.iter().copied()),
        conpfeqop = operators(|primary, foreign| [primary, foreign]),
        conppeqop = operators(|primary, _| [primary, primary]),
        conffeqop = operators(|_, foreign| [foreign, foreign])
    );
}

fn action_letter(action: KeyAction) -> char {
    match action {
        KeyAction::NoAction => 'a',
        KeyAction::Restrict => 'r',
        KeyAction::Cascade => 'c',
        KeyAction::SetNull => 'n',
        KeyAction::SetDefault => 'd',
    }
}

/// The catalogs number columns from 1.
fn column_numbers(positions: impl IntoIterator<Item = usize>) -> Value {
    array_or_null(Type::INT2, positions.into_iter().map(|position| position + 1))
}

/// The `=` between two types, or failing that the left type's, as their B-tree classes have it.
fn equality_operator([left, right]: [Type; 2]) -> Oid {
    let class_type =
        |ty: Type| operator_class::default_class("btree", ty).map_or(ty, |class| class.ty);
    let find = |sides: [Type; 2]| {
        functions::named("=").iter().find(|operator| operator.parameters == sides.map(class_type))
    };
    find([left, right]).or_else(|| find([left, left])).map_or(Oid(0), |operator| operator.oid)
}

/// A constraint trigger is listed as a constraint too.
fn add_constraint_triggers(_: &Context, builder: &mut RowBuilder, table: &Relation) {
    for trigger in &table.triggers {
        let Some(timing) = trigger.constraint else { continue };
        row!(
            builder,
            oid = class::constraint_of(trigger.oid),
            conname = &trigger.name,
            connamespace = table.schema,
            contype = 't',
            condeferrable = timing.deferrable,
            condeferred = timing.initially_deferred,
            convalidated = true,
            conrelid = table.oid,
            confupdtype = ' ',
            confdeltype = ' ',
            confmatchtype = ' ',
            conislocal = true,
            connoinherit = true
        );
    }
}

fn pg_trigger(_: &Context, builder: &mut RowBuilder, table: &Relation) {
    for trigger in &table.triggers {
        let enabled = match trigger.state {
            TriggerState::Origin => 'O',
            TriggerState::Disabled => 'D',
            TriggerState::Replica => 'R',
            TriggerState::Always => 'A',
        };
        let timing = trigger.constraint.unwrap_or_default();
        let arguments: Vec<u8> =
            trigger.arguments.iter().flat_map(|text| text.bytes().chain([0])).collect();
        let condition = trigger.condition.as_ref();
        row!(
            builder,
            oid = trigger.oid,
            tgrelid = table.oid,
            tgparentid = trigger.parent.unwrap_or_default(),
            tgname = &trigger.name,
            tgfoid = trigger.routine,
            tgtype = type_bits(trigger),
            tgenabled = enabled,
            tgconstraint = trigger.constraint.map_or(Oid(0), |_| class::constraint_of(trigger.oid)),
            tgdeferrable = timing.deferrable,
            tginitdeferred = timing.initially_deferred,
            tgnargs = trigger.arguments.len(),
            tgargs = arguments,
            tgattr = vector(Type::INT2, trigger.columns.iter().map(|position| position + 1)),
            tgqual = condition.map(|_| Reference::TriggerCondition.to(table.oid, trigger.oid.0)),
            tgoldtable = trigger.old_table.as_ref(),
            tgnewtable = trigger.new_table.as_ref()
        );
    }
}

/// The bits of `tgtype`, which say when a trigger fires. The lowest is FOR EACH ROW.
fn type_bits(trigger: &Trigger) -> i64 {
    let timing = match trigger.timing {
        TriggerTiming::After => 0,
        TriggerTiming::Before => 2,
        TriggerTiming::InsteadOf => 64,
    };
    let events = trigger.events.iter().map(|event| match event {
        TriggerEvent::Insert => 4,
        TriggerEvent::Delete => 8,
        TriggerEvent::Update => 16,
        TriggerEvent::Truncate => 32,
    });
    i64::from(trigger.is_for_row) + timing + events.sum::<i64>()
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

fn pg_policy(_: &Context, builder: &mut RowBuilder, table: &Relation) {
    for policy in &table.policies {
        let reference = |clause: Reference| clause.to(table.oid, policy.oid.0);
        row!(
            builder,
            oid = policy.oid,
            polname = &policy.name,
            polrelid = table.oid,
            polcmd = command_of(policy).0,
            polpermissive = policy.is_permissive,
            polroles = array(Type::OID, policy.roles.iter().copied()),
            polqual = policy.using.as_ref().map(|_| reference(Reference::PolicyUsing)),
            polwithcheck = policy.check.as_ref().map(|_| reference(Reference::PolicyCheck))
        );
    }
}
