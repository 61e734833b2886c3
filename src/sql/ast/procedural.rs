//! The body of a routine: PL/pgSQL, or the statements of an SQL function in the same form.
//!
//! The parser gives each variable a [`Slot`], so a call needs only an array of values. A name
//! inside SQL cannot be resolved yet, since it may be a column. So each [`Fragment`] of SQL keeps
//! its [`Scope`], in which the binder looks it up later:
//!
//! ```text
//! DECLARE a int;            names[0] = a, slot 0
//! BEGIN
//!   DECLARE a text;         names[1] = a, slot 1, outer names[0]
//!   BEGIN RETURN a; END;    scope 1, which finds slot 1 first
//!   RETURN a;               scope 0
//! END
//! ```

use super::{FetchDirection, Ident, QualifiedName, Statement, TypeName};
use crate::error::{Severity, SqlState};

/// The position of a variable. The routine's parameters come first.
pub type Slot = usize;

#[derive(Default)]
pub struct Program {
    pub variables: Vec<Variable>,
    pub names: Vec<Declaration>,
    pub body: Block,
    pub fragment_count: usize,
    pub precedence: Precedence,
    pub prints_strict_parameters: bool,
}

/// What a name means that could be both a column and a variable.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Precedence {
    #[default]
    Error,
    Variable,
    Column,
}

/// The innermost [`Declaration`] that is visible. Each links to the one before it.
pub type Scope = Option<usize>;

/// A name of a variable. An alias gives one variable several.
pub struct Declaration {
    pub name: Ident,
    /// That of its block.
    pub label: Option<Ident>,
    pub slot: Slot,
    pub outer: Scope,
}

impl Program {
    /// The variable that a dotted name begins with, and how many of the parts name it.
    pub fn find(
        &self,
        scope: Scope,
        parts: &[Ident],
        has_fields: impl Fn(Slot) -> bool,
    ) -> Option<(Slot, usize)> {
        for at in std::iter::successors(scope, |&at| self.names[at].outer) {
            let Declaration { name, label, slot, .. } = &self.names[at];
            match parts {
                [first, rest @ ..] if first == name && (rest.is_empty() || has_fields(*slot)) => {
                    return Some((*slot, 1));
                }
                [first, second, ..] if Some(first) == label.as_ref() && second == name => {
                    return Some((*slot, 2));
                }
                _ => {}
            }
        }
        None
    }
}

#[derive(Default)]
pub struct Variable {
    pub name: Ident,
    pub ty: VariableType,
    pub is_constant: bool,
    pub is_not_null: bool,
    pub default: Option<Fragment>,
    pub cursor: Option<BoundCursor>,
}

#[derive(Default)]
pub enum VariableType {
    /// The caller tells, or it is that of each value assigned.
    #[default]
    Given,
    Named(TypeName),
    /// `variable%TYPE`.
    Like(Slot),
    /// `table%ROWTYPE`.
    RowOf(QualifiedName),
}

/// The query of a cursor variable that was declared with one.
pub struct BoundCursor {
    pub parameters: Vec<Slot>,
    pub scroll: Option<bool>,
    pub query: Fragment,
}

/// SQL inside the body. An expression is a SELECT.
pub struct Fragment {
    /// Its position among the program's fragments, from zero.
    pub number: usize,
    pub statement: Statement,
    pub text: String,
    pub scope: Scope,
}

#[derive(Default)]
pub struct Block {
    pub label: Option<Ident>,
    pub variables: Vec<Slot>,
    pub steps: Vec<Step>,
    pub handlers: Vec<Handler>,
    /// SQLSTATE and SQLERRM.
    pub error_slots: [Slot; 2],
}

/// One WHEN clause of an EXCEPTION section.
pub struct Handler {
    /// `None` is OTHERS.
    pub conditions: Vec<Option<SqlState>>,
    pub steps: Vec<Step>,
}

/// One statement of the body.
pub struct Step {
    pub line: u32,
    /// As the context of an error calls it.
    pub name: &'static str,
    pub action: Action,
}

/// A variable, or a field of one.
pub struct Target {
    pub slot: Slot,
    pub field: Option<Ident>,
}

pub enum Action {
    Nothing,
    Block(Block),
    /// The value is that of the whole variable, even if only a part of it is set.
    Assign(Slot, Fragment),
    /// IF, or with no `otherwise` a CASE that must find a branch. The conditions of a simple CASE
    /// read `operand`.
    Choose {
        operand: Option<(Slot, Fragment)>,
        branches: Vec<(Fragment, Vec<Step>)>,
        otherwise: Option<Vec<Step>>,
    },
    Loop {
        label: Option<Ident>,
        head: LoopHead,
        steps: Vec<Step>,
    },
    /// EXIT or CONTINUE.
    Jump {
        is_exit: bool,
        label: Option<Ident>,
        condition: Option<Fragment>,
    },
    Return(Option<Fragment>),
    ReturnNext(Option<Fragment>),
    ReturnQuery(Source),
    Raise(Raise),
    Assert {
        condition: Fragment,
        message: Option<Fragment>,
    },
    Perform(Fragment),
    /// An SQL statement or an EXECUTE, with the targets of its INTO.
    Run {
        source: Source,
        into: Vec<Target>,
        is_strict: bool,
    },
    Diagnostics {
        is_stacked: bool,
        items: Vec<(Target, &'static str)>,
    },
    Open {
        cursor: Slot,
        query: CursorQuery,
    },
    /// With a `count`, that takes the place of the direction's own. MOVE has no targets.
    Fetch {
        cursor: Slot,
        direction: FetchDirection,
        count: Option<Fragment>,
        into: Vec<Target>,
    },
    Close(Slot),
    EndTransaction {
        commits: bool,
        chain: bool,
    },
    /// The last statement of an SQL function, which gives its result.
    Yield(Fragment),
}

/// SQL that is written in the body, or that EXECUTE takes from a string.
pub enum Source {
    Static(Fragment),
    Dynamic { text: Fragment, arguments: Vec<Fragment> },
}

pub enum CursorQuery {
    /// The values of a bound cursor's parameters.
    Bound(Vec<Fragment>),
    Given {
        source: Source,
        scroll: Option<bool>,
    },
}

pub enum LoopHead {
    Always,
    While(Fragment),
    Count { variable: Slot, bounds: Box<[Fragment; 2]>, step: Option<Fragment>, is_reverse: bool },
    Rows { into: Vec<Target>, source: Source },
    Cursor { row: Slot, cursor: Slot, query: CursorQuery },
    Items { into: Vec<Target>, slice: usize, array: Fragment },
}

/// A RAISE statement. With nothing but a severity, it raises the current error again.
pub struct Raise {
    pub severity: Severity,
    /// With the way it was written.
    pub condition: Option<(SqlState, String)>,
    pub format: Option<String>,
    pub arguments: Vec<Fragment>,
    pub options: Vec<(&'static str, Fragment)>,
}

/// What the parser has to know of a routine.
pub struct Heading {
    pub name: Ident,
    /// The variables that the caller sets, each with all its names.
    pub given: Vec<Vec<Ident>>,
    pub returns_set: bool,
    pub has_outputs: bool,
    pub is_void: bool,
}
