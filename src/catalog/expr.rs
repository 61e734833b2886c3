//! Expressions with every name and type resolved.
//!
//! One tree serves for stored definitions, resolved queries and plans. A node is an [`Op`] and its
//! arguments, so most walks need not know the kinds of node.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::resolved::SubLink;
use super::{Callee, Comparison, Name, RowImage, Subplan, Volatility};
use crate::types::{Field, NO_TYPMOD, Oid, Type, Value};

/// Names a column of a resolved query or of a plan, and at run time its register. No two columns of
/// a statement share one, so a subquery refers to an outer column just as to its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ColumnId(pub u32);

impl ColumnId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

pub type ColumnSet = BTreeSet<ColumnId>;

/// The positions of the system columns that scans fill in.
pub const TABLE_OID: usize = 2000;
pub const XMIN: usize = 2001;
pub const XMAX: usize = 2002;
/// Only of a system catalog. A table has the id of its row instead.
pub const CTID: usize = 2003;

/// A node of an expression, with the type of its value.
#[derive(Debug, Clone, PartialEq)]
pub struct Expr {
    pub op: Op,
    pub args: Vec<Expr>,
    pub ty: Type,
    pub typmod: i32,
    pub spelling: Spelling,
}

/// What a node does with its arguments.
#[derive(Debug, Clone, PartialEq)]
#[expect(clippy::enum_variant_names, reason = "ScalarArrayOp is the field's name for it")]
pub enum Op {
    Constant(Constant),
    /// Counted from zero.
    Parameter(u32),
    Column(ColumnId),
    Call(Callee),
    /// A call with VARIADIC, whose last argument is an array that stands for its items.
    SpreadCall(Callee),
    And,
    Or,
    Not,
    IsNull,
    /// Whether every field of a record is null, or with `negated` whether none is.
    FieldsAreNull {
        negated: bool,
    },
    /// Whether a boolean is this one. Never null.
    Is(bool),
    /// The operator is equality.
    IsDistinct(Callee),
    NullIf(Callee),
    /// `args[0] op ANY (args[1])`, or ALL.
    ScalarArrayOp {
        operator: Callee,
        is_all: bool,
    },
    /// Conditions and results in turn, then the ELSE.
    Case,
    /// Evaluates `args[1]` with `args[0]` as the [`Op::Operand`].
    With,
    /// Evaluates `args[1]` with each item of the array `args[0]` as the [`Op::Operand`].
    EachItem,
    Operand,
    Coalesce,
    MinMax {
        is_greatest: bool,
    },
    /// With `is_nested` the arguments are arrays, and become its rows.
    Array {
        is_nested: bool,
    },
    Row(Arc<[Field]>),
    Field(Box<Selection>),
    /// A record and the new value of one field.
    SetField(Arc<[Field]>, Box<Selection>),
    /// An array and its subscripts. Those of a slice come in pairs, with an omitted bound marked
    /// false.
    Subscript {
        slice_bounds: Option<Vec<bool>>,
    },
    /// As `Subscript`, with the new value last.
    SetSubscript {
        slice_bounds: Option<Vec<bool>>,
    },
    /// The same value under another type.
    Relabel,
    /// A cast by way of text.
    CoerceViaIo,
    /// Checks the domains in this expression's type.
    CoerceToDomain,
    /// Applies this expression's type modifier.
    CoerceTypmod {
        is_explicit: bool,
    },
    /// In a table's own definition, its whole row, with the columns that it has when this is
    /// evaluated.
    TableRow {
        table: Oid,
        image: RowImage,
    },
    /// Casts an anonymous record to a named type. Unless `args[0]` is null, it is the
    /// [`Op::Operand`] of `args[1]`.
    ConvertRow,
    /// The row of a child table as a row of its parent, whose columns it has under the same names.
    ParentRow,
    /// The next value of an identity column's sequence. Unlike `nextval`, it needs no privilege on
    /// the sequence.
    NextIdentity(Oid),
    /// A query inside a resolved query. The rewriter makes a [`Op::Subquery`] of it.
    SubLink(Box<SubLink>),
    /// A plan inside a plan. For ANY and ALL, `args[0]` is the test, which reads the subquery's
    /// columns.
    Subquery(Subplan),
}

/// One field of a record.
#[derive(Debug, Clone)]
pub struct Selection {
    /// Among the fields that the record has now.
    pub index: usize,
    pub name: Name,
    /// If the record is of a named type, the position of the column, which counts dropped ones too.
    pub position: Option<usize>,
}

impl PartialEq for Selection {
    fn eq(&self, other: &Self) -> bool {
        self.index == other.index
    }
}

impl Selection {
    /// A field of the record that `ROW(...)` makes.
    pub fn anonymous(index: usize) -> Self {
        Self { index, name: format!("f{}", index + 1).into(), position: None }
    }
}

/// Equal only if written alike, since `1.0` and `1.00` give different results.
#[derive(Debug, Clone)]
pub struct Constant(pub Value);

impl PartialEq for Constant {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0 && self.0.is_identical(&other.0)
    }
}

/// How an expression was written, where that changes only how it is printed. All spellings are
/// equal.
#[derive(Debug, Clone, Copy, Default)]
pub enum Spelling {
    #[default]
    Plain,
    ImplicitCast,
    ExplicitCast,
    /// `CURRENT_DATE` and the like.
    Keyword(crate::sql::ast::ValueFunction),
    /// A form of the standard, such as `EXTRACT(... FROM ...)` or `IS NOT NULL`.
    Standard,
    /// An argument that the binder supplied.
    Omitted,
}

impl PartialEq for Spelling {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Expr {
    pub fn new(op: Op, args: Vec<Expr>, ty: Type) -> Self {
        Self { op, args, ty, typmod: NO_TYPMOD, spelling: Spelling::Plain }
    }

    pub fn with_typmod(self, typmod: i32) -> Self {
        Self { typmod, ..self }
    }

    pub fn spelled(self, spelling: Spelling) -> Self {
        Self { spelling, ..self }
    }

    /// The function or operator that this node calls.
    pub fn callee(&self) -> Option<&Callee> {
        match &self.op {
            Op::Call(callee)
            | Op::SpreadCall(callee)
            | Op::IsDistinct(callee)
            | Op::NullIf(callee)
            | Op::ScalarArrayOp { operator: callee, .. } => Some(callee),
            _ => None,
        }
    }

    /// A copy with its columns moved. It is for an expression over a table's row, in which ids are
    /// positions.
    pub fn with_positions(&self, moved: impl Fn(usize) -> usize) -> Self {
        let mut expr = self.clone();
        expr.rewrite(&mut |part| {
            if let Op::Column(id) = &mut part.op {
                id.0 = moved(id.index()) as u32
            }
        });
        expr
    }

    pub fn constant(value: impl Into<Value>, ty: Type) -> Self {
        Self::new(Op::Constant(Constant(value.into())), Vec::new(), ty)
    }

    pub fn null(ty: Type) -> Self {
        Self::constant(Value::Null, ty)
    }

    pub fn column(id: ColumnId, ty: Type, typmod: i32) -> Self {
        Self::new(Op::Column(id), Vec::new(), ty).with_typmod(typmod)
    }

    /// `ROW(...)`.
    pub fn row(values: Vec<Expr>) -> Self {
        let field =
            |(index, value): (usize, &Expr)| Field::new(Selection::anonymous(index).name, value.ty);
        Self::new(Op::Row(values.iter().enumerate().map(field).collect()), values, Type::RECORD)
    }

    /// A field of what [`Self::row`] makes.
    pub fn row_field(self, index: usize, ty: Type) -> Self {
        Self::new(Op::Field(Box::new(Selection::anonymous(index))), vec![self], ty)
    }

    pub fn boolean(op: Op, args: Vec<Expr>) -> Self {
        Self::new(op, args, Type::BOOL)
    }

    pub fn negated(self) -> Self {
        Self::boolean(Op::Not, vec![self])
    }

    /// Joins operands with `op`, which is `And` or `Or`. A single operand stands for itself.
    pub fn junction(op: Op, operands: Vec<Expr>) -> Self {
        match <[Expr; 1]>::try_from(operands) {
            Ok([only]) => only,
            Err(operands) => Self::boolean(op, operands),
        }
    }

    /// Moves the expression out, and leaves a null in its place.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::null(self.ty))
    }

    /// The expression inside any casts that change only its type.
    #[inline(always)]
    pub fn unlabelled(&self) -> &Self {
        let mut inner = self;
        while matches!(inner.op, Op::Relabel) {
            inner = &inner.args[0];
        }
        inner
    }

    pub fn as_column(&self) -> Option<ColumnId> {
        if let Op::Column(id) = self.unlabelled().op { Some(id) } else { None }
    }

    pub fn as_constant(&self) -> Option<&Value> {
        if let Op::Constant(Constant(value)) = &self.unlabelled().op { Some(value) } else { None }
    }

    /// The comparison and its sides, if this is one by the order that indexes and sorts use.
    pub fn as_comparison(&self) -> Option<(Comparison, &Expr, &Expr)> {
        let Op::Call(callee) = &self.op else { return None };
        Some((callee.comparison()?, self.args[0].unlabelled(), self.args[1].unlabelled()))
    }

    /// The operands of an AND, or else the expression alone.
    pub fn conjuncts(&self) -> &[Expr] {
        if matches!(self.op, Op::And) { &self.args } else { std::slice::from_ref(self) }
    }

    /// Whether any node passes the test. It does not look into subqueries.
    pub fn any(&self, test: &mut impl FnMut(&Expr) -> bool) -> bool {
        test(self) || self.args.iter().any(|arg| arg.any(test))
    }

    /// Visits every node from the leaves up, those inside subqueries too.
    pub fn visit(&self, visit: &mut dyn FnMut(&Expr)) {
        for arg in &self.args {
            arg.visit(visit);
        }
        match &self.op {
            Op::SubLink(sublink) => sublink.query.visit_exprs(visit),
            Op::Subquery(subplan) => subplan.0.visit_exprs(visit),
            _ => {}
        }
        visit(self);
    }

    /// Changes every node from the leaves up, those inside subqueries too.
    pub fn rewrite(&mut self, change: &mut dyn FnMut(&mut Expr)) {
        for arg in &mut self.args {
            arg.rewrite(change);
        }
        match &mut self.op {
            Op::SubLink(sublink) => sublink.query.rewrite_exprs(change),
            Op::Subquery(subplan) => subplan.0.rewrite_exprs(change),
            _ => {}
        }
        change(self);
    }

    /// The columns that it reads, leaving out those that the plans inside it define.
    pub fn columns(&self) -> ColumnSet {
        let mut columns: ColumnSet = self.args.iter().flat_map(Expr::columns).collect();
        match &self.op {
            Op::Column(id) => _ = columns.insert(*id),
            Op::SubLink(sublink) => columns.extend(sublink.query.read_ids()),
            Op::Subquery(subplan) => columns = subplan.0.outer_columns(columns),
            _ => {}
        }
        columns
    }

    /// Replaces each column for which `replacement` has an expression.
    pub fn substitute(&mut self, replacement: &dyn Fn(ColumnId) -> Option<Expr>) {
        self.rewrite(&mut |expr| {
            if let Op::Column(id) = expr.op
                && let Some(new) = replacement(id)
            {
                *expr = new;
            }
        });
    }

    /// The number of its nodes.
    pub fn size(&self) -> usize {
        let mut count = 0;
        self.visit(&mut |_| count += 1);
        count
    }

    /// Whether an expression over a table's row reads this column, by itself or in the whole row.
    pub fn uses_position(&self, position: usize) -> bool {
        self.has_table_row()
            || self.any(&mut |expr| expr.op == Op::Column(ColumnId(position as u32)))
    }

    pub fn has_subquery(&self) -> bool {
        self.any(&mut |expr| matches!(expr.op, Op::SubLink(_) | Op::Subquery(_)))
    }

    /// The volatility of this node alone, whatever its arguments.
    pub fn own_volatility(&self) -> Volatility {
        match &self.op {
            // A domain's constraints can change.
            Op::CoerceToDomain => Volatility::Stable,
            Op::NextIdentity(_) => Volatility::Volatile,
            Op::CoerceViaIo
                if self.ty.depends_on_settings() || self.args[0].ty.depends_on_settings() =>
            {
                Volatility::Stable
            }
            _ => self.callee().map_or(Volatility::Immutable, |callee| callee.volatility),
        }
    }

    /// The volatility of its most volatile node.
    pub fn volatility(&self) -> Volatility {
        let mut greatest = Volatility::Immutable;
        self.visit(&mut |expr| greatest = greatest.max(expr.own_volatility()));
        greatest
    }

    /// Whether it can neither fail nor have an effect that depends on the given columns.
    pub fn is_leakproof(&self, hidden: &ColumnSet) -> bool {
        let is_harmless = match &self.op {
            Op::Call(callee)
            | Op::IsDistinct(callee)
            | Op::ScalarArrayOp { operator: callee, .. } => callee.comparison().is_some(),
            op => matches!(
                op,
                Op::Column(_) | Op::And | Op::Or | Op::Not | Op::IsNull | Op::Is(_) | Op::Relabel
            ),
        };
        is_harmless && self.args.iter().all(|arg| arg.is_leakproof(hidden))
            || !self.is_volatile() && self.columns().is_disjoint(hidden)
    }

    pub fn is_volatile(&self) -> bool {
        self.volatility() == Volatility::Volatile
    }

    /// Whether it is fit for an index or a generated column. A cast to a domain counts as
    /// immutable, since it never changes the value.
    pub fn is_immutable(&self) -> bool {
        !self.any(&mut |expr| {
            expr.op != Op::CoerceToDomain && expr.own_volatility() != Volatility::Immutable
        })
    }
}
