//! Between the types in memory and the stored ones. Each names every field, so a change in memory
//! cannot go unnoticed.

use super::{v1, v2};
use crate::follow::continuity::Landmark;
use crate::follow::dialect::{Dialect, Overload, Parameter};
use crate::follow::history::Visibility;
use crate::follow::ledger::{Copied, Link, Source};
use crate::follow::logins::Login;
use crate::follow::pgoutput::Commit;
use crate::follow::primary::{Column, Definition, Position, Prerequisite, Published};
use crate::types::Oid;

/// Converts both ways between two structs with the same fields. Those after `lists` are converted
/// item by item.
macro_rules! convert {
    ($memory:ident, $stored:path, [$($field:ident),*] $(, lists [$($list:ident),*])?) => {
        convert!(@from $memory, $stored, [$($field),*], [$($($list),*)?]);
        convert!(@from $stored, $memory, [$($field),*], [$($($list),*)?]);
    };
    (@from $from:path, $to:path, [$($field:ident),*], [$($list:ident),*]) => {
        impl From<$from> for $to {
            fn from(value: $from) -> Self {
                let $from { $($field,)* $($list,)* } = value;
                Self {
                    $($field: $field.into(),)*
                    $($list: $list.into_iter().map(Into::into).collect(),)*
                }
            }
        }
    };
}

convert!(Link, v1::Link, [identity, publication, slot, is_stopped]);
convert!(
    Published,
    v1::Published,
    [oid, definition, has_collations, is_parent, namesakes, readers]
);
convert!(
    Definition,
    v1::Definition,
    [name, schema, is_partitioned, indexes, marks, obstacle],
    lists [columns, prerequisites]
);
convert!(Column, v1::Column, [name, number, type_oid, typmod, is_generated, text]);
convert!(Prerequisite, v1::Prerequisite, [schema, name, create]);
convert!(Visibility, v1::Visibility, [end, running]);
convert!(Parameter, v2::Parameter, [type_name, accepts]);
convert!(Login, v2::Login, [is_trusted, is_superuser]);
convert!(Source, v2::Source, [server_start], lists[partitions]);

impl Copied {
    pub fn into_stored(self) -> (v1::Copied, v2::Source) {
        let Self { local, definition, at: Position { seen, flushed, inserted }, fault, source } =
            self;
        let at = v1::Position { seen: seen.into(), flushed };
        (
            v1::Copied {
                local: local.0,
                definition: definition.into(),
                at,
                overlap_end: inserted,
                fault,
            },
            source.into(),
        )
    }

    /// Format 1 has no source.
    pub fn from_stored(stored: v1::Copied, source: Option<v2::Source>) -> Self {
        let v1::Copied {
            local,
            definition,
            at: v1::Position { seen, flushed },
            overlap_end,
            fault,
        } = stored;
        let at = Position { seen: seen.into(), flushed, inserted: overlap_end };
        let source = source.map(Source::from).unwrap_or_default();
        Self { local: Oid(local), definition: definition.into(), at, fault, source }
    }
}

impl From<Landmark> for v2::Landmark {
    fn from(landmark: Landmark) -> Self {
        match landmark {
            Landmark::Start(lsn) => Self::Start { lsn },
            Landmark::Commit(Commit { xid, lsn, time_micros }) => {
                Self::Commit { xid, lsn, time_micros }
            }
        }
    }
}

impl From<v2::Landmark> for Landmark {
    fn from(stored: v2::Landmark) -> Self {
        match stored {
            v2::Landmark::Start { lsn } => Self::Start(lsn),
            v2::Landmark::Commit { xid, lsn, time_micros } => {
                Self::Commit(Commit { xid, lsn, time_micros })
            }
        }
    }
}

impl From<Dialect> for v2::Dialect {
    fn from(dialect: Dialect) -> Self {
        let Dialect {
            has_other_order,
            has_other_ctype,
            has_other_encoding,
            overloads,
            cast_sources,
            ambiguous_names,
        } = dialect;
        let mut listed = Vec::new();
        for (name, named) in overloads {
            for Overload { is_of_extension, parameters } in named {
                let parameters =
                    parameters.into_iter().map(|parameter| parameter.map(Into::into)).collect();
                listed.push(v2::Overload { name: name.clone(), is_of_extension, parameters });
            }
        }
        Self {
            has_other_order,
            has_other_ctype,
            has_other_encoding,
            overloads: listed,
            cast_sources: cast_sources.into_iter().collect(),
            ambiguous_names: ambiguous_names.into_iter().collect(),
        }
    }
}

impl From<v2::Dialect> for Dialect {
    fn from(stored: v2::Dialect) -> Self {
        let v2::Dialect {
            has_other_order,
            has_other_ctype,
            has_other_encoding,
            overloads,
            cast_sources,
            ambiguous_names,
        } = stored;
        let mut by_name = foldhash::HashMap::<String, Vec<Overload>>::default();
        for v2::Overload { name, is_of_extension, parameters } in overloads {
            let parameters =
                parameters.into_iter().map(|parameter| parameter.map(Into::into)).collect();
            by_name.entry(name).or_default().push(Overload { is_of_extension, parameters });
        }
        Self {
            has_other_order,
            has_other_ctype,
            has_other_encoding,
            overloads: by_name,
            cast_sources: cast_sources.into_iter().collect(),
            ambiguous_names: ambiguous_names.into_iter().collect(),
        }
    }
}
