//! CREATE and ALTER SEQUENCE.

use super::check_kind;
use super::naming::choose_name_for;
use super::store::{begin_relation, new_oid, new_relation, save_relation};
use crate::catalog::{Column, Object, Relation, RelationKind, Sequence, SequenceState};
use crate::error::{Error, Result, bail};
use crate::executor::Context;
use crate::plan::Planning;
use crate::plan::bind::Binder;
use crate::sql::ast::{self, ObjectKind, SequenceOption};
use crate::txn::LockMode;
use crate::types::scalar::integer_range;
use crate::types::{Field, Oid, Type};

fn unconfigured(ty: Type, owner: Option<(Oid, usize)>) -> RelationKind {
    let initial = SequenceState { last: 1, is_called: false };
    RelationKind::Sequence(Sequence {
        ty,
        start: 1,
        increment: 1,
        least: 1,
        most: *integer_range(ty).end(),
        cache: 1,
        cycles: false,
        initial,
        owner,
    })
}

pub fn create(cx: &mut Context, create: &ast::CreateSequence) -> Result<()> {
    let ast::CreateSequence { name, persistence, if_not_exists, options } = create;
    let relation =
        begin_relation(cx, name, *persistence, *if_not_exists, unconfigured(Type::INT8, None))?;
    relation.map_or(Ok(()), |relation| finish(cx, relation, options).map(drop))
}

pub fn create_owned(
    cx: &mut Context,
    table: &Relation,
    position: usize,
    options: &[SequenceOption],
) -> Result<Oid> {
    let field = &table.columns[position].field;
    if options.iter().any(|option| matches!(option, SequenceOption::As(_))) {
        bail!(SYNTAX_ERROR, "conflicting or redundant options");
    }
    let given = options.iter().find_map(|option| {
        if let SequenceOption::Name(name) = option { Some(name.name.clone()) } else { None }
    });
    let name = given
        .unwrap_or_else(|| choose_name_for(cx, table, std::slice::from_ref(&field.name), "seq"));
    let relation = new_relation(
        cx,
        table.schema,
        name,
        table.persistence,
        unconfigured(field.ty, Some((table.oid, position))),
    )?;
    finish(
        cx,
        relation,
        &options
            .iter()
            .filter(|option| !matches!(option, SequenceOption::Name(_)))
            .cloned()
            .collect::<Vec<_>>(),
    )
}

fn finish(cx: &mut Context, mut relation: Relation, options: &[SequenceOption]) -> Result<Oid> {
    relation.columns =
        [("last_value", Type::INT8), ("log_cnt", Type::INT8), ("is_called", Type::BOOL)]
            .map(|(name, ty)| Column::new(Field::new(name, ty)))
            .into();
    configure(cx, &mut relation, options, true)?;
    save_relation(cx, relation).map(|relation| relation.oid)
}

/// The counter moves to a new file, so that a rollback finds the old one untouched.
pub fn alter(cx: &mut Context, oid: Oid, options: &[SequenceOption]) -> Result<()> {
    let mut relation = Relation::clone(&*cx.open_oid(oid, LockMode::ShareRowExclusive)?);
    if options.iter().any(|option| matches!(option, SequenceOption::OwnedBy(_)))
        && identity_column(cx, &relation).is_some()
    {
        bail!(FEATURE_NOT_SUPPORTED, "cannot change ownership of identity sequence");
    }
    let id = cx.catalog.tree(&relation);
    if let RelationKind::Sequence(sequence) = &mut relation.kind {
        sequence.initial = cx.instance.counters.state(&mut cx.txn, id, sequence)?;
    }
    cx.instance.counters.discard(&mut cx.txn, cx.catalog.database, &relation);
    relation.file = new_oid(cx)?.0;
    configure(cx, &mut relation, options, false)?;
    save_relation(cx, relation).map(drop)
}

/// The table and the position of the identity column that a sequence serves.
pub fn identity_column(cx: &Context, relation: &Relation) -> Option<(Oid, usize)> {
    let (table, position) = relation.sequence()?.owner?;
    let column = &cx.catalog.find_relation(table)?.columns[position];
    (column.identity_sequence() == Some(relation.oid)).then_some((table, position))
}

/// The options that would make another like it.
pub fn options_of(sequence: &Sequence) -> Vec<SequenceOption> {
    use SequenceOption::*;
    let &Sequence { start, increment, least, most, cache, cycles, .. } = sequence;
    vec![
        Start(start),
        Increment(increment),
        MinValue(Some(least)),
        MaxValue(Some(most)),
        Cache(cache),
        Cycle(cycles),
    ]
}

fn configure(
    cx: &mut Context,
    relation: &mut Relation,
    options: &[SequenceOption],
    is_new: bool,
) -> Result<()> {
    let RelationKind::Sequence(sequence) = &mut relation.kind else {
        bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", relation.name)
    };
    // The inner `None` asks for the default.
    let (mut least, mut most, mut start, mut restart) = (
        is_new.then_some(None),
        is_new.then_some(None),
        is_new.then_some(None),
        is_new.then_some(None),
    );
    for option in options {
        match option {
            SequenceOption::As(name) => {
                let old = integer_range(std::mem::replace(
                    &mut sequence.ty,
                    Binder::type_named(cx, name)?.0,
                ));
                let new = integer_range(sequence.ty);
                least = least.or((sequence.least == *old.start()).then_some(Some(*new.start())));
                most = most.or((sequence.most == *old.end()).then_some(Some(*new.end())));
            }
            SequenceOption::Increment(increment) => sequence.increment = *increment,
            SequenceOption::MinValue(value) => least = Some(*value),
            SequenceOption::MaxValue(value) => most = Some(*value),
            SequenceOption::Start(value) => start = Some(Some(*value)),
            SequenceOption::Restart(value) => restart = Some(*value),
            SequenceOption::Cache(cache) => sequence.cache = *cache,
            SequenceOption::Cycle(cycles) => sequence.cycles = *cycles,
            SequenceOption::OwnedBy(None) => sequence.owner = None,
            SequenceOption::OwnedBy(Some((table, column))) => {
                let table = cx.open_relation(table, LockMode::AccessShare)?;
                if !table.is_view() {
                    check_kind(&table, ObjectKind::Table)?;
                }
                if table.access.owner
                    != cx.catalog.object(relation.oid).map_or(cx.user(), Object::owner)
                {
                    bail!(
                        OBJECT_NOT_IN_PREREQUISITE_STATE,
                        "sequence must have same owner as table it is linked to"
                    );
                }
                if table.schema != relation.schema {
                    bail!(
                        OBJECT_NOT_IN_PREREQUISITE_STATE,
                        "sequence must be in same schema as table it is linked to"
                    );
                }
                sequence.owner = Some((table.oid, table.column_named(column)?));
            }
            SequenceOption::Name(_) => {
                return Err(Error::unsupported("SEQUENCE NAME outside an identity column"));
            }
        }
    }
    let (range, ascends) = (integer_range(sequence.ty), sequence.increment > 0);
    sequence.least = least
        .map_or(sequence.least, |given| given.unwrap_or(if ascends { 1 } else { *range.start() }));
    sequence.most = most
        .map_or(sequence.most, |given| given.unwrap_or(if ascends { *range.end() } else { -1 }));
    sequence.start = start.map_or(sequence.start, |given| {
        given.unwrap_or(if ascends { sequence.least } else { sequence.most })
    });
    sequence.initial = restart.map_or(sequence.initial, |given| SequenceState {
        last: given.unwrap_or(sequence.start),
        is_called: false,
    });
    let Sequence { ty, start, increment, least, most, cache, initial, .. } = *sequence;
    let rules = [
        (
            matches!(ty, Type::INT2 | Type::INT4 | Type::INT8),
            "sequence type must be smallint, integer, or bigint".to_owned(),
        ),
        (increment != 0, "INCREMENT must not be zero".to_owned()),
        (
            range.contains(&least) && range.contains(&most),
            format!(
                "MINVALUE ({least}) or MAXVALUE ({most}) is out of range for the sequence's type"
            ),
        ),
        (least < most, format!("MINVALUE ({least}) must be less than MAXVALUE ({most})")),
        (
            (least..=most).contains(&start),
            format!(
                "START value ({start}) must be between MINVALUE ({least}) and MAXVALUE ({most})"
            ),
        ),
        (
            (least..=most).contains(&initial.last),
            format!(
                "RESTART value ({}) must be between MINVALUE ({least}) and MAXVALUE ({most})",
                initial.last
            ),
        ),
        (cache > 0, format!("CACHE ({cache}) must be greater than zero")),
    ];
    rules.into_iter().try_for_each(|(holds, message)| {
        if holds { Ok(()) } else { bail!(INVALID_PARAMETER_VALUE, "{message}") }
    })
}
