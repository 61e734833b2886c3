//! Value expressions.

use super::{Ident, Located, OrderItem, QualifiedName, Query, TypeName};

#[derive(Clone)]
pub struct Expr {
    pub kind: ExprKind,
    /// Where the expression's own token stands: the operator of `a + b`, the name of `f(x)`.
    pub offset: u32,
}

#[derive(Clone)]
pub enum ExprKind {
    Literal(Literal),
    /// `$1` is `Parameter(1)`.
    Parameter(u32),
    /// `c`, `t.c`, `s.t.c`, or a whole row named by its table.
    Column(Vec<Ident>),
    /// `*` with no qualifiers, or `t.*`.
    Star(Vec<Ident>),
    /// `DEFAULT`. The grammar takes it anywhere; only INSERT and UPDATE give it a meaning.
    Default,
    /// `CURRENT OF cursor`, which is a whole WHERE clause.
    CurrentOf(Ident),
    /// The value of a PL/pgSQL variable once the part that `steps` lead to is set.
    Assigned {
        variable: Vec<Ident>,
        steps: Vec<Indirection>,
        value: Box<Expr>,
    },
    /// `a[1][2:3]`, `(r).field`, `(r).*`.
    Indirection(Box<Expr>, Vec<Indirection>),
    /// A prefix operator has no `left`.
    Operator {
        operator: Operator,
        left: Option<Box<Expr>>,
        right: Box<Expr>,
    },
    /// Two or more operands.
    And(Vec<Expr>),
    /// Two or more operands.
    Or(Vec<Expr>),
    Not(Box<Expr>),
    /// `x IS [NOT] NULL`, `TRUE`, `FALSE` or `UNKNOWN`.
    Is {
        operand: Box<Expr>,
        test: IsTest,
        negated: bool,
    },
    /// `a IS [NOT] DISTINCT FROM b`.
    IsDistinct {
        left: Box<Expr>,
        right: Box<Expr>,
        negated: bool,
    },
    Between {
        operand: Box<Expr>,
        low: Box<Expr>,
        high: Box<Expr>,
        negated: bool,
        symmetric: bool,
    },
    InList {
        operand: Box<Expr>,
        list: Vec<Expr>,
        negated: bool,
    },
    /// `x op ANY (array)`.
    QuantifiedArray {
        left: Box<Expr>,
        operator: Operator,
        quantifier: Quantifier,
        array: Box<Expr>,
    },
    /// `x op ANY (SELECT ...)`. `x IN (SELECT ...)` is `= ANY`, and `NOT IN` is `Not` of that.
    QuantifiedSubquery {
        left: Box<Expr>,
        operator: Operator,
        quantifier: Quantifier,
        query: Box<Query>,
    },
    Exists(Box<Query>),
    Subquery(Box<Query>),
    /// `ARRAY(SELECT ...)`.
    ArraySubquery(Box<Query>),
    /// `ARRAY[...]`. Inner brackets are arrays too.
    Array(Vec<Expr>),
    /// `ROW(a, b)` is explicit and `(a, b)` is not, which matters only in GROUP BY.
    Row {
        fields: Vec<Expr>,
        explicit: bool,
    },
    Cast {
        operand: Box<Expr>,
        to: Box<TypeName>,
    },
    Collate {
        operand: Box<Expr>,
        collation: Box<QualifiedName>,
    },
    Case {
        operand: Option<Box<Expr>>,
        branches: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    Function(Box<FunctionCall>),
    Coalesce(Vec<Expr>),
    NullIf(Box<Expr>, Box<Expr>),
    Greatest(Vec<Expr>),
    Least(Vec<Expr>),
    /// `GROUPING(a, b)`.
    Grouping(Vec<Expr>),
    /// `CURRENT_DATE`, `LOCALTIME(3)`, `SESSION_USER` and the like.
    ValueFunction {
        function: ValueFunction,
        precision: Option<i32>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub enum Literal {
    Null,
    Boolean(bool),
    Integer(i64),
    /// A number with a point or an exponent, or one too large for `Integer`, as written and with
    /// its sign.
    Numeric(String),
    String(String),
    /// `B'101'` is `b101` and `X'1F'` is `x1F`, which the input function of `bit` reads.
    BitString(String),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Operator {
    /// Given by `OPERATOR(schema.+)`.
    pub schema: Option<Ident>,
    pub name: Ident,
}

impl Operator {
    pub fn named(name: &str) -> Self {
        Self { schema: None, name: name.into() }
    }
}

/// A step from a value to a part of it.
#[derive(Clone)]
pub enum Indirection {
    Field(Ident),
    /// `.*`, always the last step.
    Star,
    Index(Expr),
    Slice {
        lower: Option<Expr>,
        upper: Option<Expr>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IsTest {
    Null,
    True,
    False,
    Unknown,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Quantifier {
    Any,
    All,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ValueFunction {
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

impl ValueFunction {
    /// The keyword, which also names the result column.
    pub fn name(self) -> &'static str {
        match self {
            Self::CurrentDate => "current_date",
            Self::CurrentTime => "current_time",
            Self::CurrentTimestamp => "current_timestamp",
            Self::LocalTime => "localtime",
            Self::LocalTimestamp => "localtimestamp",
            Self::CurrentRole => "current_role",
            Self::CurrentUser => "current_user",
            Self::SessionUser => "session_user",
            Self::User => "user",
            Self::CurrentCatalog => "current_catalog",
            Self::CurrentSchema => "current_schema",
        }
    }
}

#[derive(Clone)]
pub struct FunctionCall {
    pub name: QualifiedName,
    pub arguments: Vec<Expr>,
    /// The names of the last arguments, as in `f(1, b => 2)`. No positional argument follows a
    /// named one.
    pub argument_names: Vec<Ident>,
    /// `count(*)`.
    pub star: bool,
    pub distinct: bool,
    /// The last argument is marked VARIADIC.
    pub variadic: bool,
    /// From inside the parentheses, or from WITHIN GROUP.
    pub order_by: Vec<OrderItem>,
    pub within_group: bool,
    pub filter: Option<Expr>,
    pub over: Option<Box<Over>>,
    /// Written in a form of the standard, such as `EXTRACT(... FROM ...)`.
    pub is_standard_form: bool,
}

impl FunctionCall {
    /// A call with positional arguments and no clauses.
    pub fn plain(name: QualifiedName, arguments: Vec<Expr>) -> Self {
        Self {
            name,
            arguments,
            argument_names: Vec::new(),
            star: false,
            distinct: false,
            variadic: false,
            order_by: Vec::new(),
            within_group: false,
            filter: None,
            over: None,
            is_standard_form: false,
        }
    }
}

#[derive(Clone)]
pub enum Over {
    /// `OVER w`.
    Named(Located),
    /// `OVER (...)`.
    Inline(Box<Window>),
}

#[derive(Clone)]
pub struct Window {
    /// The window that this one extends.
    pub base: Option<Ident>,
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<OrderItem>,
    pub frame: Option<Frame>,
}

/// The parser has checked that the kinds of `start` and `end` can go together.
#[derive(Clone)]
pub struct Frame {
    pub units: FrameUnits,
    pub start: FrameBound,
    pub end: FrameBound,
    pub exclusion: FrameExclusion,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FrameUnits {
    Rows,
    Range,
    Groups,
}

#[derive(Clone)]
pub enum FrameBound {
    UnboundedPreceding,
    Preceding(Expr),
    CurrentRow,
    Following(Expr),
    UnboundedFollowing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FrameExclusion {
    NoOthers,
    CurrentRow,
    Group,
    Ties,
}
