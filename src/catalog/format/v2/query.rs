//! Version 2: resolved queries.

use super::expr::{Callee, Expr};
use crate::catalog::format::convert::{Load, Store, frozen};
use crate::catalog::format::v1::parts::*;
use crate::catalog::{self, resolved};
use crate::error::Result;

frozen! {
    struct Definition: resolved::Definition {
        query: Query,
        id_count: u32,
        relied_keys: Vec<(u32, u32)>,
    }

    struct Query: resolved::Query {
        with: Option<With>,
        body: Body,
        targets: Vec<Output>,
        derived: Vec<(u32, Derived)>,
        order: Vec<(Expr, SortOrder)>,
        limit: Option<Expr>,
        offset: Option<Expr>,
        with_ties: bool,
        locking: Vec<Locking>,
    }

    struct Output: resolved::Output { name: String, expr: Expr }
    struct Locking: resolved::Locking { strength: LockStrength, items: Vec<u32>, wait: LockWait }

    enum Body: resolved::Body {
        Select(select: Box<Select>),
        Values(rows: Vec<Vec<Expr>>),
        SetOperation { operator: SetOperator, all: bool, left: Box<Query>, right: Box<Query> },
        Insert(insert: Box<Insert>),
        Change(change: Box<Change>),
        Merge(merge: Box<Merge>),
        Call(call: Expr),
    }

    struct Select: resolved::Select {
        distinct: Distinct,
        from: Vec<FromItem>,
        filter: Option<Expr>,
        groups: Vec<Group>,
        has_distinct_groups: bool,
        having: Option<Expr>,
        windows: Vec<(String, Window)>,
    }

    enum Distinct: resolved::Distinct { No, All, On(keys: Vec<Expr>) }

    enum Group: resolved::Group {
        Keys(keys: Vec<Expr>),
        Rollup(units: Vec<Vec<Expr>>),
        Cube(units: Vec<Vec<Expr>>),
        Sets(groups: Vec<Group>),
    }

    enum Derived: resolved::Derived {
        Aggregate(call: AggregateCall),
        Window { call: AggregateCall, window: Box<Window>, name: Option<String> },
        Set(call: Expr),
        Grouping(operands: Vec<Expr>),
    }

    struct AggregateCall: catalog::AggregateCall {
        call: Expr,
        distinct: bool,
        order: Vec<(Expr, SortOrder)>,
        filter: Option<Expr>,
    }

    struct Window: resolved::Window {
        partition: Vec<Expr>,
        order: Vec<(Expr, SortOrder)>,
        frame: Frame,
    }

    struct Frame: catalog::Frame {
        units: FrameUnits,
        start: FrameBound,
        end: FrameBound,
        exclusion: FrameExclusion,
    }

    enum FrameBound: catalog::FrameBound {
        Unbounded,
        CurrentRow,
        Offset { distance: Expr, precedes: bool, in_range: Option<Box<Callee>> },
    }

    struct With: resolved::With { is_recursive: bool, ctes: Vec<Cte> }

    struct Cte: resolved::Cte {
        id: u32,
        name: String,
        aliases: Vec<String>,
        materialized: Option<bool>,
        query: Query,
        search: Option<Search>,
        cycle: Option<Cycle>,
    }

    struct Search: resolved::Search {
        is_breadth_first: bool,
        columns: Vec<String>,
        sequence: String,
    }

    struct Cycle: resolved::Cycle {
        columns: Vec<String>,
        mark: String,
        closing: Expr,
        otherwise: Expr,
        path: String,
    }

    struct FromItem: resolved::FromItem {
        id: u32,
        kind: ItemKind,
        alias: Option<String>,
        alias_count: usize,
        columns: Vec<ItemColumn>,
    }

    struct ItemColumn: resolved::ItemColumn { name: String, expr: Expr, position: Option<usize> }

    enum ItemKind: resolved::ItemKind {
        Table { oid: u32, is_only: bool, system: Vec<u32> },
        Cte(id: u32),
        Subquery { is_lateral: bool, query: Box<Query> },
        Functions { calls: Vec<TableFunction>, has_ordinality: bool },
        Join(join: Box<Join>),
    }

    struct TableFunction: resolved::TableFunction {
        call: Expr,
        result: FunctionResult,
        width: usize,
    }

    enum FunctionResult: resolved::FunctionResult {
        Scalar,
        Composite,
        Record(fields: Vec<Field>),
        Defined(fields: Vec<Field>),
    }

    struct Join: resolved::Join {
        kind: JoinKind,
        left: FromItem,
        right: FromItem,
        on: Vec<Expr>,
        using: Vec<String>,
    }

    struct SubLink: resolved::SubLink {
        id: u32,
        kind: SubLinkKind,
        query: Query,
        columns: Vec<u32>,
    }

    enum SubLinkKind: resolved::SubLinkKind {
        Scalar,
        Exists,
        Array,
        NestedArray,
        Any,
        All,
        RowCompare,
        Row,
    }

    struct Assignment: resolved::Assignment {
        position: usize,
        value: Option<Expr>,
        old: Option<u32>,
    }

    enum Overriding: resolved::Overriding { SystemValue, UserValue }

    struct Insert: resolved::Insert {
        table: FromItem,
        overriding: Option<Overriding>,
        source: Option<(Query, Vec<u32>)>,
        rows: Vec<Vec<Assignment>>,
        on_conflict: Option<OnConflict>,
    }

    struct OnConflict: resolved::OnConflict { arbiter: Arbiter, update: Option<ConflictUpdate> }

    enum Arbiter: resolved::Arbiter {
        Any,
        Constraint { table: u32, oid: u32 },
        Keys { keys: Vec<Expr>, predicate: Option<Expr> },
    }

    struct ConflictUpdate: resolved::ConflictUpdate {
        excluded: FromItem,
        assignments: Vec<Assignment>,
        filter: Option<Expr>,
    }

    struct Change: resolved::Change {
        table: FromItem,
        assignments: Option<Vec<Assignment>>,
        from: Vec<FromItem>,
        filter: Option<Expr>,
        cursor: Option<Expr>,
    }

    struct Merge: resolved::Merge {
        table: FromItem,
        source: FromItem,
        on: Expr,
        clauses: Vec<MergeClause>,
    }

    struct MergeClause: resolved::MergeClause {
        is_matched: bool,
        condition: Option<Expr>,
        action: MergeAction,
    }

    enum MergeAction: resolved::MergeAction {
        Nothing,
        Update(assignments: Vec<Assignment>),
        Delete,
        Insert { overriding: Option<Overriding>, row: Vec<Assignment> },
    }
}
