//! Version 1, which release 1 wrote. It is only read.
//!
//! An object is read in two steps. The first needs only its own row: the frozen types here and in
//! `parts`, `expr` and `outline` are decoded and converted, and `query` makes a resolved query of
//! each outline, with a few facts from `plan`. The second, `complete`, fills in what version 1 did
//! not record, and so has to wait until the rest of the catalog is read.
//!
//! `table_row` deals with whole rows in a table's own definitions, which version 1 stored as lists
//! of columns.

mod complete;
mod expr;
mod outline;
pub mod parts;
mod plan;
mod query;
mod table_row;

use std::sync::Arc;

pub use complete::complete;
use expr::{Callee, Expr};
use outline::Query;
use parts::*;
use serde::Deserialize;
pub use table_row::follow_stale_rows;

use super::convert::{Load, frozen};
use crate::catalog::{self, IndexLayout};
use crate::error::Result;

frozen! {
    read only;

    enum Object: catalog::Object {
        Schema(schema: Box<Schema>),
        Relation(relation: Box<Relation>),
        Type(defined: Box<DefinedType>),
        Routine(routine: Box<Routine>),
        Extension(extension: Box<Extension>),
        DefaultGrants(grants: Box<DefaultGrants>),
        Role(role: Box<Role>),
        Database(database: Box<Database>),
    }

    struct Relation: catalog::Relation {
        oid: u32,
        schema: u32,
        name: String,
        kind: RelationKind,
        persistence: Persistence,
        file: u32,
        row_type: Option<Type>,
        columns: Vec<Column>,
        constraints: Vec<Constraint>,
        triggers: Vec<Trigger>,
        parents: Vec<u32>,
        bound: Option<Bound>,
        partitioning: Option<Partitioning>,
        options: Vec<(String, String)>,
        access: Access,
        policies: Vec<Policy>,
        has_row_security: bool,
        forces_policies: bool,
        enforces_keys: bool,
        replica_identity: u8,
        replica_index: Option<u32>,
        clustered_on: Option<u32>,
        comment: Option<String>,
    }

    enum RelationKind: catalog::RelationKind {
        Table { on_commit: OnCommit },
        Index(index: Index),
        Sequence(sequence: Sequence),
        View(query: Query),
        MaterializedView { query: Query, is_populated: bool },
        Composite,
    }

    struct Column: catalog::Column {
        field: Field,
        is_not_null: bool,
        is_dropped: bool,
        default: Option<Expr>,
        generation: Generation,
        missing: Value,
        is_local: bool,
        collation: Option<String>,
        grants: Vec<Grant>,
        comment: Option<String>,
    }

    struct Constraint: catalog::Constraint {
        oid: u32,
        name: String,
        kind: ConstraintKind,
        timing: ConstraintTiming,
        is_validated: bool,
        is_local: bool,
        is_inheritable: bool,
        parent: Option<u32>,
        comment: Option<String>,
    }

    enum ConstraintKind: catalog::ConstraintKind {
        Check(condition: Expr),
        Key { index: u32, is_primary: bool },
        ForeignKey(key: ForeignKey),
    }

    struct ForeignKey: catalog::ForeignKey {
        table: u32,
        index: u32,
        pairs: Vec<KeyPair>,
        match_full: bool,
        on_update: KeyAction,
        on_delete: KeyAction,
        on_delete_columns: Vec<usize>,
    }

    struct KeyPair: catalog::KeyPair {
        column: usize,
        referenced: usize,
        as_referenced: Expr,
        as_referencing: Expr,
    }

    struct Partitioning: catalog::Partitioning { strategy: PartitionStrategy, keys: Vec<Expr> }

    struct Trigger: catalog::Trigger {
        oid: u32,
        name: String,
        timing: TriggerTiming,
        events: Vec<TriggerEvent>,
        columns: Vec<usize>,
        is_for_row: bool,
        condition: Option<Expr>,
        routine: u32,
        arguments: Vec<String>,
        old_table: Option<String>,
        new_table: Option<String>,
        constraint: Option<ConstraintTiming>,
        state: TriggerState,
        parent: Option<u32>,
        comment: Option<String>,
    }

    struct Policy: catalog::Policy {
        oid: u32,
        name: String,
        commands: String,
        is_permissive: bool,
        roles: Vec<u32>,
        using: Option<Query>,
        check: Option<Query>,
        comment: Option<String>,
    }

    struct DefinedType: catalog::DefinedType {
        oid: u32,
        schema: u32,
        name: String,
        ty: Type,
        kind: TypeKind,
        access: Access,
        comment: Option<String>,
    }

    enum TypeKind: catalog::TypeKind { Enum(labels: Vec<Label>), Domain(domain: Domain), Range }

    struct Domain: catalog::Domain {
        over: Type,
        #[serde(rename = "modifier")]
        typmod: i32,
        is_not_null: bool,
        default: Option<Expr>,
        constraints: Vec<Constraint>,
    }

    struct Routine: catalog::Routine {
        oid: u32,
        schema: u32,
        name: String,
        kind: RoutineKind,
        parameters: Vec<Parameter>,
        result: Type,
        returns_set: bool,
        language: Language,
        source: String,
        volatility: Volatility,
        is_strict: bool,
        is_security_definer: bool,
        is_leakproof: bool,
        parallel: String,
        cost: Option<f64>,
        rows: Option<f64>,
        settings: Vec<(String, String)>,
        access: Access,
        comment: Option<String>,
    }

    enum RoutineKind: catalog::RoutineKind {
        Function,
        Procedure,
        Aggregate(steps: Box<AggregateSteps>),
    }

    struct Parameter: catalog::Parameter {
        name: String,
        ty: Type,
        mode: ParameterMode,
        default: Option<Expr>,
    }

    struct AggregateSteps: catalog::AggregateSteps {
        transition: Callee,
        state: Type,
        initial: Option<String>,
        finish: Option<Callee>,
        finish_takes_inputs: bool,
    }
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Index {
    table: u32,
    keys: Vec<(Expr, SortOrder)>,
    included: Vec<usize>,
    predicate: Option<Expr>,
    is_unique: bool,
    nulls_not_distinct: bool,
    method: String,
    classes: Vec<Option<String>>,
    exclusions: Vec<Expr>,
    built_at: u64,
}

impl Load<catalog::Index> for Index {
    fn load(self) -> Result<catalog::Index> {
        // What release 1 built, whatever a later one builds for the same method.
        let layout = match self.method.as_str() {
            _ if !self.exclusions.is_empty() => IndexLayout::EqualityKeys,
            "btree" | "hash" => IndexLayout::AllKeys,
            _ => IndexLayout::Empty,
        };
        Ok(catalog::Index {
            table: self.table.load()?,
            keys: self.keys.load()?,
            included: self.included,
            predicate: self.predicate.load()?,
            is_unique: self.is_unique,
            nulls_not_distinct: self.nulls_not_distinct,
            method: self.method.load()?,
            classes: self.classes.load()?,
            exclusions: self.exclusions.load()?,
            built_at: self.built_at.load()?,
            layout,
        })
    }
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum Language {
    Sql,
    /// A body of `RETURN` or `BEGIN ATOMIC`. It was kept as text, and bound under this search path
    /// whenever it was run.
    StandardSql {
        search_path: Vec<String>,
        uses: Vec<u32>,
    },
    Procedural,
}

impl Load<catalog::Language> for Language {
    fn load(self) -> Result<catalog::Language> {
        Ok(match self {
            Self::Sql | Self::StandardSql { .. } => catalog::Language::Sql,
            Self::Procedural => catalog::Language::Procedural,
        })
    }
}

impl Object {
    /// The search path of a routine whose standard body has yet to be bound.
    pub fn unbound_path(&self) -> Option<&[String]> {
        let Self::Routine(routine) = self else { return None };
        if let Language::StandardSql { search_path, .. } = &routine.language {
            Some(search_path)
        } else {
            None
        }
    }

    /// Binding takes a session, so until the upgrade does it a standard body is a quoted one, whose
    /// last setting is its search path. There the caller's temporary tables come last, and so
    /// cannot stand in for the routine's own.
    pub fn into_memory(self) -> Result<catalog::Object> {
        let path = self.unbound_path().map(<[String]>::to_vec);
        let mut object: catalog::Object = self.load()?;
        if let (catalog::Object::Routine(routine), Some(mut path)) = (&mut object, path) {
            path.retain(|schema| schema != "pg_temp");
            path.push("pg_temp".to_owned());
            let setting =
                ("search_path".to_owned(), crate::settings::join_items("search_path", &path)?);
            Arc::make_mut(routine).settings.push(setting);
        }
        Ok(object)
    }
}
