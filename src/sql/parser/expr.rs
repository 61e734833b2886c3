//! Expressions, by precedence climbing.
//!
//! [`Parser::climb`] takes an operand, and then each operator that binds tighter than its *floor*.
//! An operator's right side is parsed with that operator as the floor. So in `a - b * c - d`, the
//! right side of the first `-` takes `b * c`, and leaves the second `-` to the outer loop.

use super::Parser;
use super::names::qualify;
use crate::error::{Result, error};
use crate::sql::ast::*;
use crate::sql::keywords::{Reservation, reservation};
use crate::sql::lexer::{Kind, is_operator_byte};

/// Loosest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Precedence {
    Lowest,
    Or,
    And,
    Not,
    Is,
    Comparison,
    Pattern,
    Operator,
    Sum,
    Product,
    Power,
    TimeZone,
    Collate,
    Sign,
    Cast,
}

pub(super) fn node(kind: ExprKind, offset: u32) -> Expr {
    Expr { kind, offset }
}

/// A call of a built-in function, for a form of the standard that stands for one.
pub(super) fn builtin_call(name: &'static str, arguments: Vec<Expr>, offset: u32) -> Expr {
    let mut call = FunctionCall::plain(QualifiedName::builtin(name, offset), arguments);
    call.is_standard_form = true;
    node(ExprKind::Function(Box::new(call)), offset)
}

pub(super) fn cast(operand: Expr, to: TypeName, offset: u32) -> Expr {
    node(ExprKind::Cast { operand: Box::new(operand), to: Box::new(to) }, offset)
}

fn number(text: &str) -> Literal {
    text.parse().map_or_else(|_| Literal::Numeric(text.to_owned()), Literal::Integer)
}

fn negate_if(negated: bool, kind: ExprKind, offset: u32) -> ExprKind {
    if negated { ExprKind::Not(Box::new(node(kind, offset))) } else { kind }
}

impl Parser<'_> {
    pub(super) fn expr(&mut self) -> Result<Expr> {
        self.expr_above(Precedence::Lowest)
    }

    /// An expression that stops at NOT, IN and other words that may begin the next clause.
    pub(super) fn restricted_expr(&mut self) -> Result<Expr> {
        self.climb(Precedence::Is, true)
    }

    /// An expression whose operators all bind tighter than `floor`.
    pub(super) fn expr_above(&mut self, floor: Precedence) -> Result<Expr> {
        self.climb(floor, false)
    }

    fn climb(&mut self, floor: Precedence, restricted: bool) -> Result<Expr> {
        self.nested(|parser| {
            let mut left = parser.prefixed()?;
            let mut previous = Precedence::Lowest;
            while let Some(precedence) =
                parser.infix_precedence().filter(|&precedence| precedence > floor)
            {
                if restricted && matches!(precedence, Precedence::Pattern | Precedence::Collate) {
                    break;
                }
                // Comparisons do not chain: `a < b < c` is an error.
                if precedence == Precedence::Comparison && previous == precedence {
                    return Err(parser.unexpected());
                }
                left = parser.infix(left, precedence)?;
                previous = if matches!(left.kind, ExprKind::Operator { .. }) {
                    precedence
                } else {
                    Precedence::Lowest
                };
                parser.count_level()?;
            }
            Ok(left)
        })
    }

    fn at_operator(&self) -> bool {
        let token = self.peek();
        token.kind == Kind::Symbol
            && is_operator_byte(token.text.as_bytes()[0])
            && token.text != "=>"
            || self.is("operator") && self.word_at(1) == "("
    }

    /// The precedence of the infix or postfix operator that comes next, if one does.
    fn infix_precedence(&self) -> Option<Precedence> {
        let is_pattern = |word| matches!(word, "between" | "in" | "like" | "ilike" | "similar");
        Some(match self.word() {
            "," | ")" | "" => return None,
            "or" => Precedence::Or,
            "and" => Precedence::And,
            "is" | "isnull" | "notnull" => Precedence::Is,
            "=" | "<" | ">" | "<=" | ">=" | "<>" => Precedence::Comparison,
            "similar" if self.word_at(1) != "to" => return None,
            "not" if is_pattern(self.word_at(1)) => Precedence::Pattern,
            word if is_pattern(word) || word == "overlaps" => Precedence::Pattern,
            "+" | "-" => Precedence::Sum,
            "*" | "/" | "%" => Precedence::Product,
            "^" => Precedence::Power,
            "at" if self.word_at(1) == "time" => Precedence::TimeZone,
            "collate" => Precedence::Collate,
            "::" => Precedence::Cast,
            _ if self.at_operator() => Precedence::Operator,
            _ => return None,
        })
    }

    /// A symbol, or `OPERATOR(schema.symbol)`.
    pub(super) fn operator(&mut self) -> Result<Operator> {
        if !self.at_operator() {
            return Err(self.unexpected());
        }
        if !self.eat("operator") {
            return Ok(Operator { schema: None, name: self.advance() });
        }
        self.parenthesized(|parser| {
            let schema = if parser.at_name() { Some(parser.advance()) } else { None };
            if schema.is_some() {
                parser.expect(".")?;
            }
            if parser.peek().kind != Kind::Symbol || !parser.at_operator() {
                return Err(parser.unexpected());
            }
            Ok(Operator { schema, name: parser.advance() })
        })
    }

    /// Takes the operator that comes next, and whatever it needs to its right.
    fn infix(&mut self, left: Expr, precedence: Precedence) -> Result<Expr> {
        let offset = self.offset();
        let kind = match precedence {
            Precedence::Or | Precedence::And => {
                let word = if precedence == Precedence::Or { "or" } else { "and" };
                let mut operands = vec![left];
                while self.eat(word) {
                    operands.push(self.expr_above(precedence)?);
                }
                if precedence == Precedence::Or {
                    ExprKind::Or(operands)
                } else {
                    ExprKind::And(operands)
                }
            }
            Precedence::Is => self.is_test(Box::new(left))?,
            Precedence::Pattern => self.pattern(left)?,
            Precedence::TimeZone => {
                self.expect("at time zone")?;
                return Ok(builtin_call(
                    "timezone",
                    vec![self.expr_above(precedence)?, left],
                    offset,
                ));
            }
            Precedence::Collate => {
                self.advance();
                ExprKind::Collate {
                    operand: Box::new(left),
                    collation: Box::new(self.qualified_name()?),
                }
            }
            Precedence::Cast => {
                self.advance();
                return Ok(cast(left, self.type_name()?, offset));
            }
            _ => {
                let operator = self.operator()?;
                self.binary(left, operator, precedence)?
            }
        };
        Ok(node(kind, offset))
    }

    /// The right side of an operator: an operand, or ANY or ALL of an array or a subquery.
    fn binary(
        &mut self,
        left: Expr,
        operator: Operator,
        precedence: Precedence,
    ) -> Result<ExprKind> {
        let left = Box::new(left);
        let quantifier = match self.word() {
            "any" | "some" => Quantifier::Any,
            "all" => Quantifier::All,
            _ => {
                return Ok(ExprKind::Operator {
                    operator,
                    left: Some(left),
                    right: Box::new(self.expr_above(precedence)?),
                });
            }
        };
        self.advance();
        if self.at_parenthesized_query() {
            let query = Box::new(self.parenthesized(Self::query)?);
            return Ok(ExprKind::QuantifiedSubquery { left, operator, quantifier, query });
        }
        Ok(ExprKind::QuantifiedArray {
            left,
            operator,
            quantifier,
            array: Box::new(self.parenthesized(Self::expr)?),
        })
    }

    fn is_test(&mut self, operand: Box<Expr>) -> Result<ExprKind> {
        if let Some(negated) = self.eat_one_of(&[("isnull", false), ("notnull", true)]) {
            return Ok(ExprKind::Is { operand, test: IsTest::Null, negated });
        }
        self.advance();
        let negated = self.eat("not");
        if self.eat_phrase("distinct from") {
            return Ok(ExprKind::IsDistinct {
                left: operand,
                right: Box::new(self.expr_above(Precedence::Is)?),
                negated,
            });
        }
        self.refuse("document", "IS DOCUMENT")?;
        let offset = self.offset();
        let form = self.normal_form();
        if form.is_some() || self.is("normalized") {
            self.expect("normalized")?;
            let test =
                builtin_call("is_normalized", [*operand].into_iter().chain(form).collect(), offset);
            return Ok(negate_if(negated, test.kind, offset));
        }
        let tests = [
            ("null", IsTest::Null),
            ("true", IsTest::True),
            ("false", IsTest::False),
            ("unknown", IsTest::Unknown),
        ];
        Ok(ExprKind::Is { operand, test: self.one_of(&tests)?, negated })
    }

    /// BETWEEN, IN, OVERLAPS and the pattern matches, which share one precedence.
    fn pattern(&mut self, left: Expr) -> Result<ExprKind> {
        let offset = self.offset();
        let negated = self.eat("not");
        let word = self.advance();
        match word.as_str() {
            "between" => {
                let symmetric =
                    self.eat_one_of(&[("symmetric", true), ("asymmetric", false)]).unwrap_or(false);
                let low = Box::new(self.restricted_expr()?);
                self.expect("and")?;
                let high = Box::new(self.expr_above(Precedence::Pattern)?);
                Ok(ExprKind::Between { operand: Box::new(left), low, high, negated, symmetric })
            }
            "in" if self.at_parenthesized_query() => {
                let left = Box::new(left);
                let query = Box::new(self.parenthesized(Self::query)?);
                let any = ExprKind::QuantifiedSubquery {
                    left,
                    operator: Operator::named("="),
                    quantifier: Quantifier::Any,
                    query,
                };
                Ok(negate_if(negated, any, offset))
            }
            "in" => Ok(ExprKind::InList {
                operand: Box::new(left),
                list: self.paren_list(Self::expr)?,
                negated,
            }),
            "overlaps" => match (left.kind, self.expr_above(Precedence::Pattern)?.kind) {
                (ExprKind::Row { fields: first, .. }, ExprKind::Row { fields: second, .. })
                    if first.len() == 2 && second.len() == 2 =>
                {
                    Ok(builtin_call("overlaps", [first, second].concat(), offset).kind)
                }
                _ => Err(error!(SYNTAX_ERROR, "OVERLAPS needs a row of two values on each side")
                    .at(offset)),
            },
            "like" => self.like(left, "~~", negated, offset),
            "similar" if self.eat("to") => self.like(left, "~", negated, offset),
            _ => self.like(left, "~~*", negated, offset),
        }
    }

    /// What follows LIKE, ILIKE or SIMILAR TO, which stand for the operator `name`.
    fn like(&mut self, left: Expr, name: &str, negated: bool, offset: u32) -> Result<ExprKind> {
        let operator = Operator::named(&format!("{}{name}", if negated { "!" } else { "" }));
        let mut kind = self.binary(left, operator, Precedence::Pattern)?;
        let ExprKind::Operator { right: pattern, .. } = &mut kind else { return Ok(kind) };

        // The operators know no ESCAPE, so a function rewrites the pattern for them.
        let escape = self.after("escape", |parser| parser.expr_above(Precedence::Pattern))?;
        let is_similar = name == "~";
        if is_similar || escape.is_some() {
            let function = if is_similar { "similar_to_escape" } else { "like_escape" };
            let arguments = [(**pattern).clone()].into_iter().chain(escape).collect();
            **pattern = builtin_call(function, arguments, offset);
        }
        Ok(kind)
    }

    /// An operand, with any prefix operators.
    fn prefixed(&mut self) -> Result<Expr> {
        let offset = self.offset();
        if self.eat("not") {
            return Ok(node(ExprKind::Not(Box::new(self.expr_above(Precedence::Not)?)), offset));
        }
        let precedence = match self.word() {
            "+" | "-" => Precedence::Sign,
            _ if self.infix_precedence() == Some(Precedence::Operator) => Precedence::Operator,
            _ => return self.primary(),
        };
        let operator = self.operator()?;
        let right = self.expr_above(precedence)?;
        // A minus becomes a part of its number, so that -2147483648 is an `integer`.
        let kind = match &right.kind {
            ExprKind::Literal(Literal::Integer(value)) if operator.name == "-" => {
                ExprKind::Literal(number(&(-i128::from(*value)).to_string()))
            }
            ExprKind::Literal(Literal::Numeric(text)) if operator.name == "-" => ExprKind::Literal(
                text.strip_prefix('-').map_or_else(|| number(&format!("-{text}")), number),
            ),
            _ => ExprKind::Operator { operator, left: None, right: Box::new(right) },
        };
        Ok(node(kind, offset))
    }

    /// An expression with no operator outside parentheses.
    pub(super) fn primary(&mut self) -> Result<Expr> {
        let offset = self.offset();
        let literal = match self.peek().kind {
            Kind::Number => number(&self.advance()),
            Kind::String => Literal::String(self.advance().into()),
            Kind::BitString => Literal::BitString(self.advance().into()),
            Kind::Parameter => {
                let number = self.advance().parse().unwrap_or(u32::MAX);
                return self.with_indirection(node(ExprKind::Parameter(number), offset));
            }
            Kind::Symbol if self.is("(") => return self.bracketed(),
            Kind::Word | Kind::QuotedName => return self.word_expr(),
            Kind::Symbol | Kind::End => return Err(self.unexpected()),
        };
        Ok(node(ExprKind::Literal(literal), offset))
    }

    /// What begins with `(`: a subquery, a row, or one expression.
    fn bracketed(&mut self) -> Result<Expr> {
        let offset = self.offset();
        if self.at_parenthesized_query() {
            let query = Box::new(self.parenthesized(Self::query)?);
            return self.with_indirection(node(ExprKind::Subquery(query), offset));
        }
        match <[Expr; 1]>::try_from(self.paren_list(Self::expr)?) {
            Ok([only]) => self.with_indirection(only),
            Err(fields) => Ok(node(ExprKind::Row { fields, explicit: false }, offset)),
        }
    }

    /// What begins with a word: a special form, a typed literal, a call or a column.
    fn word_expr(&mut self) -> Result<Expr> {
        let offset = self.offset();
        let reserved = if self.peek().kind == Kind::Word {
            reservation(self.word())
        } else {
            Reservation::Free
        };
        if reserved != Reservation::Free || self.is("double") {
            if let Some(kind) = self.special_form()? {
                return Ok(node(kind, offset));
            }
            if let Some(literal) = self.standard_typed_literal()? {
                return Ok(literal);
            }
        }
        if reserved == Reservation::Reserved
            || reserved == Reservation::FunctionName && self.word_at(1) != "("
        {
            return Err(self.unexpected());
        }
        let first = self.advance();
        let parts = self.dotted(first)?;
        if self.is("(") && (reserved != Reservation::ColumnName || parts.len() > 1) {
            return self.call(qualify(parts, offset)?);
        }
        if self.peek().kind == Kind::String {
            let to = TypeName::plain(qualify(parts, offset)?);
            return Ok(cast(self.primary()?, to, offset));
        }
        if self.eat_phrase(". *") {
            return Ok(node(ExprKind::Star(parts), offset));
        }
        self.with_indirection(node(ExprKind::Column(parts), offset))
    }

    fn with_indirection(&mut self, base: Expr) -> Result<Expr> {
        let steps = self.indirection()?;
        let offset = base.offset;
        Ok(if steps.is_empty() {
            base
        } else {
            node(ExprKind::Indirection(Box::new(base), steps), offset)
        })
    }

    /// Any number of subscripts and field names.
    pub(super) fn indirection(&mut self) -> Result<Vec<Indirection>> {
        let mut steps = Vec::new();
        loop {
            if self.eat(".") {
                if self.eat("*") {
                    steps.push(Indirection::Star);
                    return Ok(steps);
                }
                steps.push(Indirection::Field(self.label()?));
            } else if self.eat("[") {
                let lower = if self.is(":") { None } else { Some(self.expr()?) };
                steps.push(match (self.eat(":"), lower) {
                    (false, Some(index)) => Indirection::Index(index),
                    (_, lower) => Indirection::Slice {
                        lower,
                        upper: if self.is("]") { None } else { Some(self.expr()?) },
                    },
                });
                self.expect("]")?;
            } else {
                return Ok(steps);
            }
            self.count_level()?;
        }
    }
}
