//! Type names, with the standard's many spellings.

use super::Parser;
use super::expr::cast;
use super::names::qualify;
use crate::error::{Result, bail};
use crate::sql::ast::{Expr, QualifiedName, TypeName};
use crate::sql::keywords::{Reservation, reservation};
use crate::sql::lexer::Kind;
use crate::types::datetime::interval_fields;

const INTERVAL_RANGES: [(&str, i32); 13] = {
    use interval_fields::*;
    [
        ("year to month", YEAR | MONTH),
        ("day to hour", DAY | HOUR),
        ("day to minute", DAY | HOUR | MINUTE),
        ("day to second", DAY | HOUR | MINUTE | SECOND),
        ("hour to minute", HOUR | MINUTE),
        ("hour to second", HOUR | MINUTE | SECOND),
        ("minute to second", MINUTE | SECOND),
        ("year", YEAR),
        ("month", MONTH),
        ("day", DAY),
        ("hour", HOUR),
        ("minute", MINUTE),
        ("second", SECOND),
    ]
};

impl Parser<'_> {
    pub(super) fn type_name(&mut self) -> Result<TypeName> {
        let mut name = match self.standard_type()? {
            Some(name) => name,
            None => self.generic_type()?,
        };
        // The standard's `char` and `bit` have a length of 1, but `bpchar` and `"bit"` have none.
        if name.typmods.is_empty() && name.name.schema.is_some() {
            let last = &self.tokens[self.at - 1];
            match name.name.name.as_str() {
                "bpchar" if last.text != "bpchar" => name.typmods.push(1),
                "bit" if last.kind == Kind::Word => name.typmods.push(1),
                "interval" => name.typmods = self.interval_range()?,
                _ => {}
            }
        }
        name.is_array = self.eat("array");
        while self.eat("[") {
            if self.at_number() {
                self.integer::<i32>()?;
            }
            self.expect("]")?;
            name.is_array = true;
        }
        Ok(name)
    }

    /// A type that is named like any other object.
    fn generic_type(&mut self) -> Result<TypeName> {
        let offset = self.offset();
        if matches!(reservation(self.word()), Reservation::Reserved | Reservation::ColumnName) {
            return Err(self.unexpected());
        }
        let first = self.label()?;
        let name = qualify(self.dotted(first)?, offset)?;
        Ok(TypeName { typmods: self.optional_paren_list(Self::integer)?, ..TypeName::plain(name) })
    }

    /// A type that keywords name, without the defaults that depend on where it stands.
    fn standard_type(&mut self) -> Result<Option<TypeName>> {
        let start = self.at;
        let offset = self.offset();
        let word = if self.peek().kind == Kind::Word { self.advance() } else { return Ok(None) };
        let mut name = match word.as_str() {
            "int" | "integer" => "int4",
            "smallint" => "int2",
            "bigint" => "int8",
            "real" => "float4",
            "boolean" => "bool",
            "double" if self.eat("precision") => "float8",
            "float" => self.float_type()?,
            "decimal" | "dec" | "numeric" => "numeric",
            "varchar" => "varchar",
            "national" if self.eat("char") || self.eat("character") => self.character_type(),
            "char" | "character" | "nchar" => self.character_type(),
            "bit" if self.eat("varying") => "varbit",
            "bit" => "bit",
            "time" => "time",
            "timestamp" => "timestamp",
            "interval" => "interval",
            _ => {
                self.at = start;
                return Ok(None);
            }
        };
        let takes_typmods =
            !matches!(name, "int2" | "int4" | "int8" | "float4" | "float8" | "bool");
        let mut typmods =
            if takes_typmods { self.optional_paren_list(Self::integer)? } else { Vec::new() };
        if name.starts_with("time")
            && !self.eat_phrase("without time zone")
            && self.eat_phrase("with time zone")
        {
            name = if name == "time" { "timetz" } else { "timestamptz" };
        }
        if name == "interval" && !typmods.is_empty() {
            typmods.insert(0, interval_fields::ALL);
        }
        Ok(Some(TypeName { typmods, ..TypeName::plain(QualifiedName::builtin(name, offset)) }))
    }

    fn character_type(&mut self) -> &'static str {
        if self.eat("varying") { "varchar" } else { "bpchar" }
    }

    /// The precision of `float(p)` counts bits, and only chooses between the two types.
    fn float_type(&mut self) -> Result<&'static str> {
        let bits: i64 = if self.is("(") { self.parenthesized(Self::integer)? } else { 53 };
        match bits {
            ..=0 => {
                bail!(INVALID_PARAMETER_VALUE, "precision for type float must be at least 1 bit")
            }
            1..=24 => Ok("float4"),
            25..=53 => Ok("float8"),
            _ => {
                bail!(INVALID_PARAMETER_VALUE, "precision for type float must be less than 54 bits")
            }
        }
    }

    /// The typmods for `day to second(3)` and the like. None if no fields are named.
    fn interval_range(&mut self) -> Result<Vec<i32>> {
        let mut typmods = Vec::from_iter(self.eat_one_of(&INTERVAL_RANGES));
        if typmods.first().is_some_and(|fields| fields & interval_fields::SECOND != 0)
            && self.is("(")
        {
            typmods.push(self.parenthesized(Self::integer)?);
        }
        Ok(typmods)
    }

    /// `timestamp with time zone '...'` and the like. Takes nothing if the keyword is only a
    /// column's name.
    pub(super) fn standard_typed_literal(&mut self) -> Result<Option<Expr>> {
        let start = self.at;
        let offset = self.offset();
        let mut to = match self.standard_type()? {
            Some(to) if self.peek().kind == Kind::String => to,
            _ => {
                self.at = start;
                return Ok(None);
            }
        };
        let text = self.primary()?;
        if to.name.name == "interval" && to.typmods.is_empty() {
            to.typmods = self.interval_range()?;
        }
        Ok(Some(cast(text, to, offset)))
    }
}
