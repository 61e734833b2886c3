//! CREATE and ALTER SEQUENCE.

use std::sync::Arc;

use super::check_kind;
use super::naming::choose_name_for;
use super::store::{begin_relation, new_oid, new_relation, save_relation};
use crate::catalog::{Column, Object, Relation, RelationKind, Sequence, SequenceState};
use crate::error::{Error, Result, bail};
use crate::executor::Context;
use crate::plan::Planning;
use crate::plan::bind::Binder;
use crate::sql::ast::{self, ObjectKind, QualifiedName, SequenceOption};
use crate::txn::LockMode;
use crate::types::scalar::integer_range;
use crate::types::{Field, Oid, Type};

/// A sequence with the default of each option.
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
    if let Some(relation) = relation {
        finish(cx, relation, options)?;
    }
    Ok(())
}

/// Makes the sequence that belongs to a serial or identity column.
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

    let mut given_name = None;
    let mut other_options = Vec::new();
    for option in options {
        match option {
            SequenceOption::Name(name) => {
                given_name.get_or_insert_with(|| name.name.clone());
            }
            other => other_options.push(other.clone()),
        }
    }
    let name = given_name
        .unwrap_or_else(|| choose_name_for(cx, table, std::slice::from_ref(&field.name), "seq"));

    let kind = unconfigured(field.ty, Some((table.oid, position)));
    let relation = new_relation(cx, table.schema, name, table.persistence, kind)?;
    finish(cx, relation, &other_options)
}

/// Gives a new sequence its columns and options, and saves it.
fn finish(cx: &mut Context, mut relation: Relation, options: &[SequenceOption]) -> Result<Oid> {
    relation.columns =
        [("last_value", Type::INT8), ("log_cnt", Type::INT8), ("is_called", Type::BOOL)]
            .map(|(name, ty)| Column::new(Field::new(name, ty)))
            .into();
    configure(cx, &mut relation, options, true)?;
    save_relation(cx, relation).map(|relation| relation.oid)
}

/// Changes the options of a sequence. Its counter moves to a new file, so that a rollback finds the
/// old one untouched.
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

/// A number that depends on other options, and so is settled only when all have been read.
#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    Unchanged,
    Default,
    Given(i64),
}

impl Wanted {
    fn of(value: Option<i64>) -> Self {
        value.map_or(Self::Default, Self::Given)
    }

    fn resolve(self, current: i64, default: i64) -> i64 {
        match self {
            Self::Unchanged => current,
            Self::Default => default,
            Self::Given(value) => value,
        }
    }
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

    let unnamed = if is_new { Wanted::Default } else { Wanted::Unchanged };
    let [mut least, mut most, mut start, mut restart] = [unnamed; 4];
    for option in options {
        match option {
            SequenceOption::As(name) => {
                let old = integer_range(sequence.ty);
                sequence.ty = Binder::type_named(cx, name)?.0;
                // A limit that was that of the old type becomes that of the new.
                let new = integer_range(sequence.ty);
                if least == Wanted::Unchanged && sequence.least == *old.start() {
                    least = Wanted::Given(*new.start());
                }
                if most == Wanted::Unchanged && sequence.most == *old.end() {
                    most = Wanted::Given(*new.end());
                }
            }
            SequenceOption::Increment(increment) => sequence.increment = *increment,
            SequenceOption::MinValue(value) => least = Wanted::of(*value),
            SequenceOption::MaxValue(value) => most = Wanted::of(*value),
            SequenceOption::Start(value) => start = Wanted::Given(*value),
            SequenceOption::Restart(value) => restart = Wanted::of(*value),
            SequenceOption::Cache(cache) => sequence.cache = *cache,
            SequenceOption::Cycle(cycles) => sequence.cycles = *cycles,
            SequenceOption::OwnedBy(None) => sequence.owner = None,
            SequenceOption::OwnedBy(Some((table, column))) => {
                let table = open_owning_table(cx, relation.oid, relation.schema, table)?;
                sequence.owner = Some((table.oid, table.column_named(column)?));
            }
            SequenceOption::Name(_) => {
                return Err(Error::unsupported("SEQUENCE NAME outside an identity column"));
            }
        }
    }

    let range = integer_range(sequence.ty);
    let ascends = sequence.increment > 0;
    sequence.least = least.resolve(sequence.least, if ascends { 1 } else { *range.start() });
    sequence.most = most.resolve(sequence.most, if ascends { *range.end() } else { -1 });
    let first = if ascends { sequence.least } else { sequence.most };
    sequence.start = start.resolve(sequence.start, first);
    if restart != Wanted::Unchanged {
        let last = restart.resolve(sequence.initial.last, sequence.start);
        sequence.initial = SequenceState { last, is_called: false };
    }
    check_consistent(sequence)
}

/// Finds and locks the table that OWNED BY names.
fn open_owning_table(
    cx: &mut Context,
    sequence: Oid,
    schema: Oid,
    name: &QualifiedName,
) -> Result<Arc<Relation>> {
    let table = cx.open_relation(name, LockMode::AccessShare)?;
    if !table.is_view() {
        check_kind(&table, ObjectKind::Table)?;
    }
    // A new sequence is not in the catalog yet.
    let owner = cx.catalog.object(sequence).map_or(cx.user(), Object::owner);
    if table.access.owner != owner {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "sequence must have same owner as table it is linked to"
        );
    }
    if table.schema != schema {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "sequence must be in same schema as table it is linked to"
        );
    }
    Ok(table)
}

fn check_consistent(sequence: &Sequence) -> Result<()> {
    let Sequence { ty, start, increment, least, most, cache, initial, .. } = *sequence;
    if !matches!(ty, Type::INT2 | Type::INT4 | Type::INT8) {
        bail!(INVALID_PARAMETER_VALUE, "sequence type must be smallint, integer, or bigint");
    }
    if increment == 0 {
        bail!(INVALID_PARAMETER_VALUE, "INCREMENT must not be zero");
    }

    let range = integer_range(ty);
    if !range.contains(&least) || !range.contains(&most) {
        bail!(
            INVALID_PARAMETER_VALUE,
            "MINVALUE ({least}) or MAXVALUE ({most}) is out of range for the sequence's type"
        );
    }
    if least >= most {
        bail!(INVALID_PARAMETER_VALUE, "MINVALUE ({least}) must be less than MAXVALUE ({most})");
    }
    for (option, value) in [("START", start), ("RESTART", initial.last)] {
        if !(least..=most).contains(&value) {
            bail!(
                INVALID_PARAMETER_VALUE,
                "{option} value ({value}) must be between MINVALUE ({least}) and MAXVALUE ({most})"
            );
        }
    }
    if cache <= 0 {
        bail!(INVALID_PARAMETER_VALUE, "CACHE ({cache}) must be greater than zero");
    }
    Ok(())
}
