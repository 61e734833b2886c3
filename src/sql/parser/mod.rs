//! The grammar: a recursive descent over tokens, with one method of [`Parser`] to a rule.
//!
//! Rules are written in a few words, which `cursor` defines:
//!
//! | Call | Meaning |
//! |---|---|
//! | `is("x")`, `at_...()` | Whether it comes next. Nothing is taken. |
//! | `eat("x")`, `eat_phrase("x y")` | Takes it if it comes next, and tells whether it did |
//! | `expect("x y")` | Takes it, or gives a syntax error |
//! | `after("x", rule)` | `[x rule]` |
//! | `required("x", rule)` | `x rule` |
//! | `list(rule)`, `paren_list(rule)` | `rule, ...` and `(rule, ...)` |
//! | `refuse("x", feature)` | Gives 0A000 if a clause that Hyrax lacks comes next |
//!
//! Rust evaluates the fields of a struct literal in the order written. Many rules rely on that, so
//! the order of such fields is the order of the clauses.
//!
//! A few tokens of look-ahead decide nearly everything. Where they cannot, a rule notes `at`, tries
//! one reading, and sets `at` back.
//!
//! Whatever walks the tree later recurses, and dropping it cannot fail. So a rule that recurses
//! goes through [`Parser::nested`], and a loop that deepens the tree calls [`Parser::count_level`].
//! Together they bound its height.
//!
//! | Files | Rules |
//! |---|---|
//! | `cursor`, `names` | The words above; names, constants and options |
//! | `statement`, `utility` | Telling statements apart; transactions, settings, cursors, COPY |
//! | `query`, `from`, `dml` | SELECT and the statements that write rows |
//! | `expr`, `call`, `type_name` | Expressions |
//! | `ddl`, `table`, `constraint`, `alter`, `object`, `routine`, `access` | The schema and roles |
//! | `procedural/` | The bodies of routines |

mod access;
mod alter;
mod call;
mod constraint;
mod cursor;
mod ddl;
mod dml;
mod expr;
mod from;
mod names;
mod object;
mod procedural;
mod query;
mod routine;
mod statement;
mod table;
mod type_name;
mod utility;

use std::ops::Range;

pub use procedural::{parse_procedural, parse_sql_body};

use super::ast::{Expr, IntoTable, ObjectKind, ObjectName, Statement, TypeName};
use super::lexer::{Kind, Token, tokenize};
use crate::error::Result;

/// Parses all statements of a query text. A syntax error anywhere means that none of them runs.
pub fn parse(text: &str) -> Result<Vec<Statement>> {
    Ok(parse_spanned(text)?.into_iter().map(|(statement, _)| statement).collect())
}

/// As [`parse`], with the bytes of the text that each statement takes.
pub fn parse_spanned(text: &str) -> Result<Vec<(Statement, Range<usize>)>> {
    let mut parser = Parser::new(text)?;
    let mut statements = Vec::new();
    loop {
        while parser.eat(";") {}
        if parser.peek().kind == Kind::End {
            return Ok(statements);
        }
        let start = parser.offset() as usize;
        let statement = parser.top_statement()?;
        statements.push((statement, start..parser.offset() as usize));
    }
}

fn parse_whole<'a, T>(text: &'a str, rule: impl FnOnce(&mut Parser<'a>) -> Result<T>) -> Result<T> {
    let mut parser = Parser::new(text)?;
    let parsed = rule(&mut parser)?;
    if parser.peek().kind == Kind::End { Ok(parsed) } else { Err(parser.unexpected()) }
}

/// Parses a text that is only a type, as `regtype` takes one.
pub fn parse_type_name(text: &str) -> Result<TypeName> {
    parse_whole(text, Parser::type_name)
}

/// Parses a text that is only an expression.
pub fn parse_expr(text: &str) -> Result<Expr> {
    parse_whole(text, Parser::expr)
}

/// Parses `name` or `name(types)`.
pub fn parse_routine_name(text: &str) -> Result<ObjectName> {
    parse_whole(text, |parser| parser.object_name(ObjectKind::Routine))
}

struct Parser<'a> {
    text: &'a str,
    tokens: Vec<Token>,
    /// The position of the next token.
    at: usize,
    /// The height of the tree that the innermost [`Parser::nested`] has built so far.
    height: u32,
    /// The INTO clause of the statement's first SELECT, until the statement claims it.
    select_into: Option<IntoTable>,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str) -> Result<Self> {
        Ok(Self::over(text, tokenize(text)?))
    }

    /// `tokens` end with [`Kind::End`], and their offsets count in `text`.
    fn over(text: &'a str, tokens: Vec<Token>) -> Self {
        Self { text, tokens, at: 0, height: 0, select_into: None }
    }
}
