//! Between the types in memory and the stored ones. Each names every field, so a change in memory cannot go unnoticed.

use super::v1;
use crate::follow::history::Visibility;
use crate::follow::ledger::{Copied, Link};
use crate::follow::primary::{Column, Definition, Position, Prerequisite, Published};
use crate::types::Oid;

/// Converts both ways between two structs with the same fields. Those after `lists` are converted item by item.
macro_rules! convert {
    ($memory:ident, $stored:path, [$($field:ident),*] $(, lists [$($list:ident),*])?) => {
        convert!(@from $memory, $stored, [$($field),*], [$($($list),*)?]);
        convert!(@from $stored, $memory, [$($field),*], [$($($list),*)?]);
    };
    (@from $from:path, $to:path, [$($field:ident),*], [$($list:ident),*]) => {
        impl From<$from> for $to {
            fn from(value: $from) -> Self {
                let $from { $($field,)* $($list,)* } = value;
                Self { $($field: $field.into(),)* $($list: $list.into_iter().map(Into::into).collect(),)* }
            }
        }
    };
}

convert!(Link, v1::Link, [identity, publication, slot, is_stopped]);
convert!(Published, v1::Published, [oid, definition, has_collations, is_parent, namesakes, readers]);
convert!(Definition, v1::Definition, [name, schema, is_partitioned, indexes, marks, obstacle], lists [columns, prerequisites]);
convert!(Column, v1::Column, [name, number, type_oid, modifier, is_generated, text]);
convert!(Prerequisite, v1::Prerequisite, [schema, name, create]);
convert!(Position, v1::Position, [seen, flushed]);
convert!(Visibility, v1::Visibility, [end, running]);

impl From<Copied> for v1::Copied {
    fn from(Copied { local, definition, at, overlap_end, fault }: Copied) -> Self {
        Self { local: local.0, definition: definition.into(), at: at.into(), overlap_end, fault }
    }
}

impl From<v1::Copied> for Copied {
    fn from(v1::Copied { local, definition, at, overlap_end, fault }: v1::Copied) -> Self {
        Self { local: Oid(local), definition: definition.into(), at: at.into(), overlap_end, fault }
    }
}
