//! The types of version 1 that hold no expression. Version 2 still writes them.

use crate::catalog::format::convert::{Load, Store, frozen};
use crate::error::Result;
use crate::sql::ast;
use crate::{catalog, types};

/// Its OID, that of the type that it is made from, and that of the type that this is made from.
/// Zero is none.
pub type Type = [u32; 3];
/// Encoded as in a row.
pub type Value = Vec<u8>;

frozen! {
    struct Field: types::Field {
        name: String,
        ty: Type,
        #[serde(rename = "modifier")]
        typmod: i32,
    }
    struct SortOrder: types::key::SortOrder { descending: bool, nulls_first: bool }
    struct Label: types::Label { oid: u32, name: String, rank: Value }

    struct Grant: catalog::Grant { grantee: u32, grantor: u32, held: String, passable: String }
    struct Access: catalog::Access { owner: u32, grants: Option<Vec<Grant>> }
    struct Membership: catalog::Membership { role: u32, grantor: u32, is_admin: bool }

    struct Role: catalog::Role {
        oid: u32,
        name: String,
        is_superuser: bool,
        inherits: bool,
        creates_roles: bool,
        creates_databases: bool,
        can_log_in: bool,
        replicates: bool,
        bypasses_policies: bool,
        connection_limit: i32,
        verifier: Option<String>,
        valid_until: Option<i64>,
        member_of: Vec<Membership>,
        settings: Vec<(String, String)>,
        comment: Option<String>,
    }

    struct Database: catalog::Database {
        oid: u32,
        name: String,
        access: Access,
        is_template: bool,
        allows_connections: bool,
        connection_limit: i32,
        settings: Vec<(u32, String, String)>,
        comment: Option<String>,
    }

    struct Schema: catalog::Schema {
        oid: u32,
        name: String,
        access: Access,
        comment: Option<String>,
    }

    struct Extension: catalog::Extension {
        oid: u32,
        schema: u32,
        name: String,
        comment: Option<String>,
    }

    struct DefaultGrants: catalog::DefaultGrants {
        oid: u32,
        name: String,
        within: u32,
        access: Access,
        comment: Option<String>,
    }

    struct Sequence: catalog::Sequence {
        ty: Type,
        start: i64,
        increment: i64,
        least: i64,
        most: i64,
        cache: i64,
        cycles: bool,
        initial: SequenceState,
        owner: Option<(u32, usize)>,
    }

    struct SequenceState: catalog::SequenceState { last: i64, is_called: bool }

    enum Bound: catalog::Bound {
        Default,
        List(values: Vec<Value>),
        Range(lower: Vec<Edge>, upper: Vec<Edge>),
        Hash { modulus: u32, remainder: u32 },
    }

    enum Edge: catalog::Edge { Least, At(value: Value), Most }
    enum PartitionStrategy: ast::PartitionStrategy { List, Range, Hash }
    enum Persistence: ast::Persistence { Permanent, Unlogged, Temporary }
    enum OnCommit: ast::OnCommit { PreserveRows, DeleteRows, Drop }
    enum Generation: catalog::Generation { Plain, Identity { always: bool }, Stored }
    struct ConstraintTiming: ast::ConstraintTiming { deferrable: bool, initially_deferred: bool }
    enum KeyAction: ast::KeyAction { NoAction, Restrict, Cascade, SetNull, SetDefault }
    enum ParameterMode: ast::ParameterMode { In, Out, InOut, Variadic, Table }
    enum Volatility: ast::Volatility { Immutable, Stable, Volatile }
    enum TriggerTiming: ast::TriggerTiming { Before, After, InsteadOf }
    enum TriggerEvent: ast::TriggerEvent { Insert, Delete, Update, Truncate }
    enum TriggerState: ast::TriggerState { Origin, Disabled, Replica, Always }
    enum SetOperator: ast::SetOperator { Union, Intersect, Except }
    enum JoinKind: ast::JoinKind { Inner, Left, Right, Full }
    enum LockStrength: ast::LockStrength { KeyShare, Share, NoKeyUpdate, Update }
    enum LockWait: ast::LockWait { Block, SkipLocked, NoWait }
    enum FrameUnits: ast::FrameUnits { Rows, Range, Groups }
    enum FrameExclusion: ast::FrameExclusion { NoOthers, CurrentRow, Group, Ties }
    enum Shape: catalog::Shape { Scalar, Set, Aggregate }

    enum ValueFunction: ast::ValueFunction {
        CurrentDate,
        CurrentTime,
        CurrentTimestamp,
        LocalTime,
        LocalTimestamp,
        CurrentRole,
        CurrentUser,
        SessionUser,
        User,
        CurrentCatalog,
        CurrentSchema,
    }
}
