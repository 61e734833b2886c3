//! Looking at tokens and taking them, and the combinators that all rules are written in.

use super::Parser;
use crate::error::{Error, Result, bail, error};
use crate::runtime::check_stack_depth;
use crate::sql::ast::Ident;
use crate::sql::lexer::{Kind, Token};

const MAX_TREE_HEIGHT: u32 = 5000;

impl Parser<'_> {
    pub(super) fn ahead(&self, count: usize) -> &Token {
        &self.tokens[(self.at + count).min(self.tokens.len() - 1)]
    }

    pub(super) fn peek(&self) -> &Token {
        &self.tokens[self.at]
    }

    pub(super) fn offset(&self) -> u32 {
        self.peek().start
    }

    /// Takes the next token and returns its text. It stays at the end once it is there.
    pub(super) fn advance(&mut self) -> Ident {
        let text = self.peek().text.clone();
        self.at = (self.at + 1).min(self.tokens.len() - 1);
        text
    }

    /// The keyword or symbol `count` tokens ahead. Empty for any other token.
    pub(super) fn word_at(&self, count: usize) -> &str {
        let token = self.ahead(count);
        if matches!(token.kind, Kind::Word | Kind::Symbol) { &token.text } else { "" }
    }

    pub(super) fn word(&self) -> &str {
        self.word_at(0)
    }

    pub(super) fn is(&self, word: &str) -> bool {
        self.word() == word
    }

    pub(super) fn eat(&mut self, word: &str) -> bool {
        let found = self.is(word);
        self.at += usize::from(found);
        found
    }

    /// Takes all of the space-separated words, or none.
    pub(super) fn eat_phrase(&mut self, phrase: &str) -> bool {
        let found = phrase.starts_with(self.word())
            && phrase.split(' ').enumerate().all(|(index, word)| self.word_at(index) == word);
        if found {
            self.at += phrase.split(' ').count();
        }
        found
    }

    /// Takes the first of the phrases that comes next, and returns its value. A phrase must stand
    /// before any shorter one that it begins with.
    pub(super) fn eat_one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(phrase, _)| self.eat_phrase(phrase)).map(|&(_, value)| value)
    }

    /// As [`Self::eat_one_of`], but one of the phrases must come next.
    pub(super) fn one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Result<T> {
        self.eat_one_of(choices).ok_or_else(|| self.unexpected())
    }

    /// Takes the first of the phrases that comes next, and returns it.
    pub(super) fn eat_any(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.eat_phrase(phrase))
    }

    pub(super) fn expect_any(&mut self, phrases: &[&'static str]) -> Result<&'static str> {
        self.eat_any(phrases).ok_or_else(|| self.unexpected())
    }

    /// Takes the words one by one, so that an error points at the first wrong one.
    pub(super) fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) || phrase.split(' ').all(|word| self.eat(word)) {
            Ok(())
        } else {
            Err(self.unexpected())
        }
    }

    pub(super) fn at_statement_end(&self) -> bool {
        self.peek().kind == Kind::End || self.is(";")
    }

    /// The syntax error for the current token.
    pub(super) fn unexpected(&self) -> Error {
        let Token { kind, start, end, .. } = *self.peek();
        if kind == Kind::End {
            return error!(SYNTAX_ERROR, "syntax error at end of input").at(start);
        }
        let near = &self.text[start as usize..end as usize];
        error!(SYNTAX_ERROR, "syntax error at or near \"{near}\"").at(start)
    }

    /// Refuses the clause if it comes next.
    pub(super) fn refuse(&mut self, phrase: &str, feature: &str) -> Result<()> {
        let offset = self.offset();
        if self.eat_phrase(phrase) { Err(Error::unsupported(feature).at(offset)) } else { Ok(()) }
    }

    /// Runs a rule that makes a subtree. The height is that of the tallest sibling.
    pub(super) fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        check_stack_depth()?;
        let siblings = std::mem::take(&mut self.height);
        let tree = rule(self)?;
        self.count_level()?;
        self.height = self.height.max(siblings);
        Ok(tree)
    }

    /// Counts a node that a loop puts on top of the tree so far.
    pub(super) fn count_level(&mut self) -> Result<()> {
        self.height += 1;
        if self.height > MAX_TREE_HEIGHT {
            bail!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded");
        }
        Ok(())
    }

    /// A clause that may be absent.
    pub(super) fn after<T>(
        &mut self,
        phrase: &str,
        rule: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        if self.eat_phrase(phrase) { rule(self).map(Some) } else { Ok(None) }
    }

    /// A clause that must be there.
    pub(super) fn required<T>(
        &mut self,
        phrase: &str,
        rule: fn(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.expect(phrase)?;
        rule(self)
    }

    /// One or more, with commas between.
    pub(super) fn list<T>(
        &mut self,
        mut rule: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = vec![rule(self)?];
        while self.eat(",") {
            items.push(rule(self)?);
        }
        Ok(items)
    }

    /// A list in a clause that may be absent.
    pub(super) fn list_after<T>(
        &mut self,
        phrase: &str,
        rule: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        if self.eat_phrase(phrase) { self.list(rule) } else { Ok(Vec::new()) }
    }

    pub(super) fn parenthesized<T>(
        &mut self,
        rule: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.expect("(")?;
        let inner = rule(self)?;
        self.expect(")")?;
        Ok(inner)
    }

    pub(super) fn paren_list<T>(
        &mut self,
        rule: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.parenthesized(|parser| parser.list(rule))
    }

    /// As [`Self::paren_list`], but `()` is allowed.
    pub(super) fn paren_list_or_empty<T>(
        &mut self,
        rule: fn(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        if self.eat_phrase("( )") { Ok(Vec::new()) } else { self.paren_list(rule) }
    }

    /// As [`Self::paren_list`], but the whole may be absent.
    pub(super) fn optional_paren_list<T>(
        &mut self,
        rule: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        if self.is("(") { self.paren_list(rule) } else { Ok(Vec::new()) }
    }
}
