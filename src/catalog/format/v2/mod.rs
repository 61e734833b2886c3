//! Version 2: objects.
//!
//! This is the version that is written. Unlike version 1, it stores each query once, as a resolved
//! tree with no plan. `expr` and `query` have the nodes of those trees. The types that hold no
//! expression did not change, and are taken from `v1::parts`.

mod expr;
mod query;

use expr::{Callee, Expr};
use query::Definition;

use super::convert::{Load, Store, frozen};
use super::v1::parts::*;
use crate::catalog;
use crate::error::Result;

frozen! {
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
        View(query: Box<Definition>),
        MaterializedView { query: Box<Definition>, is_populated: bool },
        Composite,
    }, except [System]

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

    struct Index: catalog::Index {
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
        layout: IndexLayout,
    }

    enum IndexLayout: catalog::IndexLayout { AllKeys, EqualityKeys, Empty }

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
        using: Option<Box<Definition>>,
        check: Option<Box<Definition>>,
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

    enum Language: catalog::Language { Sql, Standard(body: StandardBody), Procedural }
    struct StandardBody: catalog::StandardBody { is_return: bool, statements: Vec<Box<Definition>> }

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
