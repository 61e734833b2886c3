//! The grammar. This file is the cursor over tokens; its siblings each add one family of rules to
//! [`Parser`].

mod access;
mod alter;
mod call;
mod ddl;
mod dml;
mod expr;
mod from;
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

use super::ast::{Ident, Located, NamedOption, OptionValue, QualifiedName, Statement, TypeName};
use super::keywords::{Reservation, reservation};
use super::lexer::{Kind, Token, tokenize};
use crate::error::{Error, Result, bail, error};
use crate::runtime::check_stack_depth;

const MAX_TREE_HEIGHT: u32 = 5000;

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

pub fn parse_type_name(text: &str) -> Result<TypeName> {
    parse_whole(text, Parser::type_name)
}

pub fn parse_expr(text: &str) -> Result<super::ast::Expr> {
    parse_whole(text, Parser::expr)
}

/// `name` or `name(types)`.
pub fn parse_routine_name(text: &str) -> Result<super::ast::ObjectName> {
    parse_whole(text, |parser| parser.object_name(super::ast::ObjectKind::Routine))
}

struct Parser<'a> {
    text: &'a str,
    tokens: Vec<Token>,
    at: usize,
    /// The height of the tree that the innermost [`Parser::nested`] has built so far.
    height: u32,
    /// The INTO clause of the statement's first SELECT, until the statement claims it.
    select_into: Option<super::ast::IntoTable>,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str) -> Result<Self> {
        Ok(Self { text, tokens: tokenize(text)?, at: 0, height: 0, select_into: None })
    }

    fn ahead(&self, count: usize) -> &Token {
        &self.tokens[(self.at + count).min(self.tokens.len() - 1)]
    }

    fn peek(&self) -> &Token {
        &self.tokens[self.at]
    }

    fn offset(&self) -> u32 {
        self.peek().start
    }

    fn advance(&mut self) -> Ident {
        let text = self.peek().text.clone();
        self.at = (self.at + 1).min(self.tokens.len() - 1);
        text
    }

    /// The keyword or symbol `count` tokens ahead. Empty for any other token.
    fn word_at(&self, count: usize) -> &str {
        let token = self.ahead(count);
        if matches!(token.kind, Kind::Word | Kind::Symbol) { &token.text } else { "" }
    }

    fn word(&self) -> &str {
        self.word_at(0)
    }

    fn is(&self, word: &str) -> bool {
        self.word() == word
    }

    fn eat(&mut self, word: &str) -> bool {
        let found = self.is(word);
        self.at += usize::from(found);
        found
    }

    /// Takes all of the space-separated words, or none.
    fn eat_phrase(&mut self, phrase: &str) -> bool {
        let found = phrase.starts_with(self.word())
            && phrase.split(' ').enumerate().all(|(index, word)| self.word_at(index) == word);
        if found {
            self.at += phrase.split(' ').count();
        }
        found
    }

    /// The value of the first phrase that comes next.
    fn eat_one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(phrase, _)| self.eat_phrase(phrase)).map(|&(_, value)| value)
    }

    fn one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Result<T> {
        self.eat_one_of(choices).ok_or_else(|| self.unexpected())
    }

    fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) || phrase.split(' ').all(|word| self.eat(word)) {
            Ok(())
        } else {
            Err(self.unexpected())
        }
    }

    fn at_statement_end(&self) -> bool {
        self.peek().kind == Kind::End || self.is(";")
    }

    fn unexpected(&self) -> Error {
        let Token { kind, start, end, .. } = *self.peek();
        match kind {
            Kind::End => error!(SYNTAX_ERROR, "syntax error at end of input"),
            _ => error!(
                SYNTAX_ERROR,
                "syntax error at or near \"{}\"",
                &self.text[start as usize..end as usize]
            ),
        }
        .at(start)
    }

    /// Refuses the clause if it comes next.
    fn refuse(&mut self, phrase: &str, feature: &str) -> Result<()> {
        let offset = self.offset();
        if self.eat_phrase(phrase) { Err(Error::unsupported(feature).at(offset)) } else { Ok(()) }
    }

    /// Runs a rule that makes a subtree.
    fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        check_stack_depth()?;
        let siblings = std::mem::take(&mut self.height);
        let tree = rule(self)?;
        self.grow()?;
        self.height = self.height.max(siblings);
        Ok(tree)
    }

    /// Counts a node that a loop puts on top of the tree so far.
    fn grow(&mut self) -> Result<()> {
        self.height += 1;
        if self.height > MAX_TREE_HEIGHT {
            bail!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded");
        }
        Ok(())
    }

    fn after<T>(
        &mut self,
        phrase: &str,
        rule: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        if self.eat_phrase(phrase) { rule(self).map(Some) } else { Ok(None) }
    }

    fn list<T>(&mut self, mut rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![rule(self)?];
        while self.eat(",") {
            items.push(rule(self)?);
        }
        Ok(items)
    }

    fn list_after<T>(
        &mut self,
        phrase: &str,
        rule: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        if self.eat_phrase(phrase) { self.list(rule) } else { Ok(Vec::new()) }
    }

    fn parenthesized<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let inner = rule(self)?;
        self.expect(")")?;
        Ok(inner)
    }

    fn tuple<T>(&mut self, rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.parenthesized(|parser| parser.list(rule))
    }

    fn optional_tuple<T>(&mut self, rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.is("(") { self.tuple(rule) } else { Ok(Vec::new()) }
    }

    fn at_name(&self) -> bool {
        let token = self.peek();
        token.kind == Kind::QuotedName
            || token.kind == Kind::Word
                && matches!(reservation(&token.text), Reservation::Free | Reservation::ColumnName)
    }

    /// The name of a column, a table or the like.
    fn name(&mut self) -> Result<Ident> {
        if self.at_name() { Ok(self.advance()) } else { Err(self.unexpected()) }
    }

    fn located_name(&mut self) -> Result<Located> {
        Ok(Located { offset: self.offset(), name: self.name()? })
    }

    /// A name where even a reserved word will do.
    fn label(&mut self) -> Result<Ident> {
        if matches!(self.peek().kind, Kind::Word | Kind::QuotedName) {
            Ok(self.advance())
        } else {
            Err(self.unexpected())
        }
    }

    fn dotted(&mut self, first: Ident) -> Result<Vec<Ident>> {
        let mut parts = vec![first];
        while self.is(".") && self.word_at(1) != "*" {
            self.advance();
            parts.push(self.label()?);
        }
        Ok(parts)
    }

    fn qualified_name(&mut self) -> Result<QualifiedName> {
        let Located { name, offset } = self.located_name()?;
        if self.is(".") {
            qualify(self.dotted(name)?, offset)
        } else {
            Ok(QualifiedName::bare(name, offset))
        }
    }

    /// `table.column`, with the table qualified or not.
    fn column_of_table(&mut self) -> Result<(QualifiedName, Ident)> {
        let Located { name, offset } = self.located_name()?;
        let mut parts = self.dotted(name)?;
        match parts.pop() {
            Some(column) if !parts.is_empty() => Ok((qualify(parts, offset)?, column)),
            _ => bail!(SYNTAX_ERROR, "column name must be qualified"),
        }
    }

    /// `[ONLY] name [*]`.
    fn relation(&mut self) -> Result<QualifiedName> {
        let only = self.eat("only");
        let name = if only && self.is("(") {
            self.parenthesized(Self::qualified_name)?
        } else {
            self.qualified_name()?
        };
        if !only {
            self.eat("*");
        }
        Ok(QualifiedName { is_only: only, ..name })
    }

    fn string(&mut self) -> Result<String> {
        if self.peek().kind == Kind::String {
            Ok(self.advance().into())
        } else {
            Err(self.unexpected())
        }
    }

    fn at_number(&self) -> bool {
        self.ahead(usize::from(matches!(self.word(), "+" | "-"))).kind == Kind::Number
    }

    fn signed_number(&mut self) -> Result<String> {
        let sign = self.eat_one_of(&[("-", "-"), ("+", "")]).unwrap_or("");
        if self.peek().kind == Kind::Number {
            Ok(format!("{sign}{}", self.advance()))
        } else {
            Err(self.unexpected())
        }
    }

    fn integer<T: std::str::FromStr>(&mut self) -> Result<T> {
        let start = self.at;
        self.signed_number()?.parse().map_err(|_| {
            self.at = start;
            self.unexpected()
        })
    }

    /// A word, a string or a number, as options and settings take them.
    fn option_text(&mut self) -> Result<String> {
        match self.peek().kind {
            Kind::Word | Kind::QuotedName | Kind::String => Ok(self.advance().into()),
            _ => self.signed_number(),
        }
    }

    /// `name`, `name value` or `name = value`.
    fn named_option(&mut self) -> Result<NamedOption> {
        let offset = self.offset();
        let first = self.label()?;
        let name = self.dotted(first)?.join(".").into();
        self.eat("=");
        let value = match self.word() {
            "," | ")" => OptionValue::Absent,
            "(" => OptionValue::List(self.tuple(Self::label)?),
            "*" => {
                self.advance();
                OptionValue::Star
            }
            _ => OptionValue::Text(self.option_text()?),
        };
        Ok(NamedOption { name, value, offset })
    }

    /// CASCADE or RESTRICT. True for CASCADE.
    fn drop_behavior(&mut self) -> bool {
        self.eat_one_of(&[("cascade", true), ("restrict", false)]).unwrap_or(false)
    }
}

fn qualify(mut parts: Vec<Ident>, offset: u32) -> Result<QualifiedName> {
    if parts.len() > 3 {
        return Err(error!(
            SYNTAX_ERROR,
            "improper qualified name (too many dotted names): {}",
            parts.join(".")
        )
        .at(offset));
    }
    let name = parts.pop().unwrap_or_default();
    Ok(QualifiedName { name, schema: parts.pop(), database: parts.pop(), is_only: false, offset })
}
