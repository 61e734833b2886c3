//! The smallest rules, which many statements share: names, constants and options.

use super::Parser;
use crate::error::{Result, bail, error};
use crate::sql::ast::{Ident, Located, NamedOption, OptionValue, QualifiedName};
use crate::sql::keywords::{Reservation, reservation};
use crate::sql::lexer::Kind;

impl Parser<'_> {
    /// Whether [`Self::name`] would succeed.
    pub(super) fn at_name(&self) -> bool {
        let token = self.peek();
        token.kind == Kind::QuotedName
            || token.kind == Kind::Word
                && matches!(reservation(&token.text), Reservation::Free | Reservation::ColumnName)
    }

    /// The name of a column, a table or the like.
    pub(super) fn name(&mut self) -> Result<Ident> {
        if self.at_name() { Ok(self.advance()) } else { Err(self.unexpected()) }
    }

    pub(super) fn located_name(&mut self) -> Result<Located> {
        Ok(Located { offset: self.offset(), name: self.name()? })
    }

    /// A name where even a reserved word will do.
    pub(super) fn label(&mut self) -> Result<Ident> {
        if matches!(self.peek().kind, Kind::Word | Kind::QuotedName) {
            Ok(self.advance())
        } else {
            Err(self.unexpected())
        }
    }

    /// The rest of `first.b.c`. It stops before `.*`.
    pub(super) fn dotted(&mut self, first: Ident) -> Result<Vec<Ident>> {
        let mut parts = vec![first];
        while self.is(".") && self.word_at(1) != "*" {
            self.advance();
            parts.push(self.label()?);
        }
        Ok(parts)
    }

    pub(super) fn qualified_name(&mut self) -> Result<QualifiedName> {
        let Located { name, offset } = self.located_name()?;
        if self.is(".") {
            qualify(self.dotted(name)?, offset)
        } else {
            Ok(QualifiedName::bare(name, offset))
        }
    }

    /// `table.column`, with the table qualified or not.
    pub(super) fn column_of_table(&mut self) -> Result<(QualifiedName, Ident)> {
        let Located { name, offset } = self.located_name()?;
        let mut parts = self.dotted(name)?;
        match parts.pop() {
            Some(column) if !parts.is_empty() => Ok((qualify(parts, offset)?, column)),
            _ => bail!(SYNTAX_ERROR, "column name must be qualified"),
        }
    }

    /// `[ONLY] name [*]`.
    pub(super) fn relation(&mut self) -> Result<QualifiedName> {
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

    pub(super) fn string(&mut self) -> Result<String> {
        if self.peek().kind == Kind::String {
            Ok(self.advance().into())
        } else {
            Err(self.unexpected())
        }
    }

    pub(super) fn at_number(&self) -> bool {
        self.ahead(usize::from(matches!(self.word(), "+" | "-"))).kind == Kind::Number
    }

    pub(super) fn signed_number(&mut self) -> Result<String> {
        let sign = self.eat_one_of(&[("-", "-"), ("+", "")]).unwrap_or("");
        if self.peek().kind == Kind::Number {
            Ok(format!("{sign}{}", self.advance()))
        } else {
            Err(self.unexpected())
        }
    }

    pub(super) fn integer<T: std::str::FromStr>(&mut self) -> Result<T> {
        let start = self.at;
        self.signed_number()?.parse().map_err(|_| {
            self.at = start;
            self.unexpected()
        })
    }

    /// A word, a string or a number, as options and settings take them.
    pub(super) fn option_text(&mut self) -> Result<String> {
        match self.peek().kind {
            Kind::Word | Kind::QuotedName | Kind::String => Ok(self.advance().into()),
            _ => self.signed_number(),
        }
    }

    /// `name`, `name value` or `name = value`.
    pub(super) fn named_option(&mut self) -> Result<NamedOption> {
        let offset = self.offset();
        let first = self.label()?;
        let name = self.dotted(first)?.join(".").into();
        self.eat("=");
        let value = match self.word() {
            "," | ")" => OptionValue::Absent,
            "(" => OptionValue::List(self.paren_list(Self::label)?),
            "*" => {
                self.advance();
                OptionValue::Star
            }
            _ => OptionValue::Text(self.option_text()?),
        };
        Ok(NamedOption { name, value, offset })
    }

    /// CASCADE or RESTRICT. True for CASCADE.
    pub(super) fn drop_behavior(&mut self) -> bool {
        self.eat_one_of(&[("cascade", true), ("restrict", false)]).unwrap_or(false)
    }
}

/// Makes a name of up to three parts.
pub(super) fn qualify(mut parts: Vec<Ident>, offset: u32) -> Result<QualifiedName> {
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
