//! The OIDs, names and columns of the system relations.
//!
//! `relations.txt` lists PostgreSQL's, and is written by `scripts/catalog_facts.py`.
//! `own_relations.txt` lists those that only Hyrax has. A line of either is one relation:
//!
//! ```text
//! 1213 r pg_tablespace oid:oid! spcname:name! spcowner:oid! spcacl:_aclitem spcoptions:_text
//! ```
//!
//! The letter is `r` for a table of `pg_catalog`, `v` for a view there, and `s` for a relation of
//! `information_schema`. Each column is a name and a type, and `!` means NOT NULL.

use crate::catalog::{
    Access, Column, EVERYONE, Grant, INFORMATION_SCHEMA, PG_CATALOG, Privileges, Relation,
    RelationKind, SUPERUSER,
};
use crate::types::{Field, Oid, Type};

const TEXT: &str = concat!(include_str!("relations.txt"), include_str!("own_relations.txt"));

/// Only superusers may read these.
const PRIVATE: [&str; 13] = [
    "pg_authid",
    "pg_backend_memory_contexts",
    "pg_config",
    "pg_file_settings",
    "pg_hba_file_rules",
    "pg_ident_file_mappings",
    "pg_replication_origin_status",
    "pg_largeobject",
    "pg_shmem_allocations",
    "pg_shadow",
    "pg_statistic",
    "pg_statistic_ext_data",
    "pg_user_mapping",
];

/// One line of the files.
struct Line {
    oid: &'static str,
    letter: &'static str,
    name: &'static str,
    columns: &'static str,
}

impl Line {
    fn all() -> impl Iterator<Item = Self> {
        TEXT.lines().map(|line| {
            let mut parts = line.splitn(4, ' ');
            let mut next = || parts.next().unwrap_or_default();
            Self { oid: next(), letter: next(), name: next(), columns: next() }
        })
    }

    /// The name and the type of each column.
    fn columns(&self) -> impl Iterator<Item = (&'static str, &'static str)> + use<> {
        self.columns.split(' ').filter_map(|column| column.split_once(':'))
    }

    fn to_relation(&self) -> Relation {
        let oid = Oid(self.oid.parse().expect("a line starts with an OID"));
        let schema = if self.letter == "s" { INFORMATION_SCHEMA } else { PG_CATALOG };
        let kind = RelationKind::System { is_view: self.letter != "r" };
        let mut relation = Relation::new(oid, schema, self.name.into(), kind, []);
        relation.replica_identity = b'n';

        for (name, type_name) in self.columns() {
            let ty = Type::builtin(type_name.trim_end_matches('!')).unwrap_or(Type::RECORD_ARRAY);
            let is_not_null = type_name.ends_with('!');
            relation.columns.push(Column { is_not_null, ..Column::new(Field::new(name, ty)) });
        }

        let mut grants = Grant::defaults('r', SUPERUSER);
        if !is_private(self.name) {
            grants.push(Grant { grantee: EVERYONE, held: Privileges::SELECT, ..grants[0] });
        }
        relation.access = Access { owner: SUPERUSER, grants: Some(grants) };
        relation
    }
}

/// The catalog's entries for all system relations.
pub fn relations() -> impl Iterator<Item = Relation> {
    Line::all().map(|line| line.to_relation())
}

/// Whether only superusers may read a relation.
pub fn is_private(relation: &str) -> bool {
    PRIVATE.contains(&relation)
}

/// The names of all columns of these relations.
pub fn column_names(relations: &[&str]) -> impl Iterator<Item = &'static str> {
    Line::all()
        .filter(|line| relations.contains(&line.name))
        .flat_map(|line| line.columns())
        .map(|(name, _)| name)
}

/// Whether any system relation has a column of this name. `row!` asks while it is compiled.
pub const fn is_column_name(name: &str) -> bool {
    let name = name.as_bytes();
    let mut hash = FNV_OFFSET;
    let mut index = 0;
    while index < name.len() {
        hash = (hash ^ name[index] as u64).wrapping_mul(FNV_PRIME);
        index += 1;
    }
    COLUMN_HASHES[find_slot(COLUMN_HASHES, hash)] == hash
}

const FNV_OFFSET: u64 = 0xcbf2_9ce4_8422_2325;
const FNV_PRIME: u64 = 0x0100_0000_01b3;

/// A hash set with linear probing, in which zero is an empty slot. It is over twice as large as
/// there are distinct names.
type HashSlots = [u64; 4096];

/// The FNV-1a hashes of all columns' names. The compiler evaluates constants slowly, so it reads
/// the text once here, and not once for each name that is checked.
const COLUMN_HASHES: &HashSlots = &{
    let mut slots = [0; _];
    let mut hash = FNV_OFFSET;
    let mut text = TEXT.as_bytes();
    while let [byte, rest @ ..] = text {
        match *byte {
            b' ' => hash = FNV_OFFSET,
            b':' => slots[find_slot(&slots, hash)] = hash,
            byte => hash = (hash ^ byte as u64).wrapping_mul(FNV_PRIME),
        }
        text = rest;
    }
    slots
};

/// The slot that holds a hash, or else the empty one where it belongs.
const fn find_slot(slots: &HashSlots, hash: u64) -> usize {
    let mut slot = hash as usize % slots.len();
    while slots[slot] != 0 && slots[slot] != hash {
        slot = (slot + 1) % slots.len();
    }
    slot
}
