//! Function calls, window definitions, and the forms of the standard that only look like calls.

use super::Parser;
use super::expr::{builtin_call, cast, node};
use crate::error::{Error, Result, bail, error};
use crate::sql::ast::*;
use crate::sql::lexer::Kind;

const VALUE_FUNCTIONS: [ValueFunction; 11] = {
    use ValueFunction::*;
    [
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
    ]
};

impl Parser<'_> {
    /// An expression that a keyword begins, such as CASE or CAST. `None` if the word begins none
    /// here, and then nothing is taken.
    pub(super) fn special_form(&mut self) -> Result<Option<ExprKind>> {
        let start = self.at;
        let offset = self.offset();
        let word = self.advance();
        let is_call = self.is("(");
        Ok(Some(match word.as_str() {
            "null" => ExprKind::Literal(Literal::Null),
            "true" | "false" => ExprKind::Literal(Literal::Boolean(word == "true")),
            "default" => ExprKind::Default,
            "case" => self.case()?,
            "array" if is_call => {
                ExprKind::ArraySubquery(Box::new(self.parenthesized(Self::query)?))
            }
            "array" => self.array()?.kind,
            "cast" => self.parenthesized(|parser| {
                let operand = parser.expr()?;
                parser.expect("as")?;
                Ok(cast(operand, parser.type_name()?, offset).kind)
            })?,
            "exists" if is_call => ExprKind::Exists(Box::new(self.parenthesized(Self::query)?)),
            "row" if is_call => {
                ExprKind::Row { fields: self.paren_list_or_empty(Self::expr)?, explicit: true }
            }
            "coalesce" if is_call => ExprKind::Coalesce(self.paren_list(Self::expr)?),
            "greatest" if is_call => ExprKind::Greatest(self.paren_list(Self::expr)?),
            "least" if is_call => ExprKind::Least(self.paren_list(Self::expr)?),
            "grouping" if is_call => ExprKind::Grouping(self.paren_list(Self::expr)?),
            "nullif" if is_call => self.parenthesized(|parser| {
                let left = Box::new(parser.expr()?);
                parser.expect(",")?;
                Ok(ExprKind::NullIf(left, Box::new(parser.expr()?)))
            })?,
            "extract" | "position" | "substring" | "overlay" | "trim" | "normalize" if is_call => {
                let (name, arguments) =
                    self.parenthesized(|parser| parser.keyword_arguments(&word))?;
                builtin_call(name, arguments, offset).kind
            }
            "treat" if is_call => return Err(Error::unsupported(word.to_uppercase()).at(offset)),
            "collation" if self.is("for") => {
                return Err(Error::unsupported("COLLATION FOR").at(offset));
            }
            _ => match VALUE_FUNCTIONS.into_iter().find(|function| function.name() == word) {
                Some(function) if !(is_call && function == ValueFunction::CurrentSchema) => {
                    let has_precision = is_call && word.contains("time");
                    let precision =
                        if has_precision { Some(self.parenthesized(Self::integer)?) } else { None };
                    ExprKind::ValueFunction { function, precision }
                }
                _ => {
                    self.at = start;
                    return Ok(None);
                }
            },
        }))
    }

    /// The function that a form such as `SUBSTRING(a FROM b)` stands for, and its arguments.
    fn keyword_arguments(&mut self, form: &str) -> Result<(&'static str, Vec<Expr>)> {
        let offset = self.offset();
        match form {
            "extract" => {
                let field = node(ExprKind::Literal(Literal::String(self.option_text()?)), offset);
                self.expect("from")?;
                Ok(("extract", vec![field, self.expr()?]))
            }
            "normalize" => {
                let text = self.expr()?;
                let form = self
                    .after(",", |parser| parser.normal_form().ok_or_else(|| parser.unexpected()))?;
                Ok(("normalize", [text].into_iter().chain(form).collect()))
            }
            "position" => {
                let needle = self.restricted_expr()?;
                self.expect("in")?;
                Ok(("position", vec![self.restricted_expr()?, needle]))
            }
            "trim" => {
                let name = self.eat_one_of(&[
                    ("both", "btrim"),
                    ("leading", "ltrim"),
                    ("trailing", "rtrim"),
                ]);
                self.eat("from");
                // In `TRIM(characters FROM text)` the text comes last, but the function takes it
                // first.
                let first = self.list(Self::expr)?;
                let mut arguments = self.list_after("from", Self::expr)?;
                arguments.extend(first);
                Ok((name.unwrap_or("btrim"), arguments))
            }
            "overlay" => {
                let mut arguments = self.list(Self::expr)?;
                for word in ["placing", "from", "for"] {
                    arguments.extend(self.after(word, Self::expr)?);
                }
                Ok(("overlay", arguments))
            }
            _ => {
                let mut arguments = self.list(Self::expr)?;
                if let Some(length) = self.after("for", Self::expr)? {
                    let from = self.after("from", Self::expr)?;
                    arguments.extend([
                        from.unwrap_or(node(ExprKind::Literal(Literal::Integer(1)), offset)),
                        length,
                    ]);
                } else {
                    let words =
                        if self.is("similar") { ["similar", "escape"] } else { ["from", "for"] };
                    for word in words {
                        arguments.extend(self.after(word, Self::expr)?);
                    }
                }
                Ok(("substring", arguments))
            }
        }
    }

    /// The name of a Unicode normal form, as a string literal.
    pub(super) fn normal_form(&mut self) -> Option<Expr> {
        let offset = self.offset();
        let form = self.eat_any(&["nfc", "nfd", "nfkc", "nfkd"])?;
        Some(node(ExprKind::Literal(Literal::String(form.to_uppercase())), offset))
    }

    fn case(&mut self) -> Result<ExprKind> {
        let operand = if self.is("when") { None } else { Some(Box::new(self.expr()?)) };
        let mut branches = Vec::new();
        while branches.is_empty() || self.is("when") {
            self.expect("when")?;
            let condition = self.expr()?;
            self.expect("then")?;
            branches.push((condition, self.expr()?));
        }
        let otherwise = self.after("else", Self::expr)?.map(Box::new);
        self.expect("end")?;
        Ok(ExprKind::Case { operand, branches, otherwise })
    }

    fn array(&mut self) -> Result<Expr> {
        let offset = self.offset();
        self.expect("[")?;
        let elements = match self.word() {
            "]" => Vec::new(),
            "[" => self.list(|parser| parser.nested(Self::array))?,
            _ => self.list(Self::expr)?,
        };
        self.expect("]")?;
        Ok(node(ExprKind::Array(elements), offset))
    }

    /// What follows a function's name: its arguments, and the clauses of an aggregate or a window
    /// function.
    pub(super) fn call(&mut self, name: QualifiedName) -> Result<Expr> {
        let offset = name.offset;
        let mut call = FunctionCall::plain(name, Vec::new());
        self.expect("(")?;
        call.star = self.eat("*");
        if !call.star && !self.is(")") {
            call.distinct = self.eat_one_of(&[("distinct", true), ("all", false)]).unwrap_or(false);
            call.arguments =
                self.list(|parser| parser.argument(&mut call.argument_names, &mut call.variadic))?;
            call.order_by = self.order_by()?;
        }
        self.expect(")")?;
        if self.peek().kind == Kind::String {
            return self.typed_literal(call);
        }
        if self.eat_phrase("within group") {
            if call.distinct || call.variadic || !call.order_by.is_empty() {
                return Err(error!(
                    SYNTAX_ERROR,
                    "cannot use DISTINCT, VARIADIC or ORDER BY with WITHIN GROUP"
                )
                .at(offset));
            }
            call.within_group = true;
            call.order_by = self.parenthesized(Self::order_by)?;
        }
        if self.eat_phrase("filter (") {
            self.expect("where")?;
            call.filter = Some(self.expr()?);
            self.expect(")")?;
        }
        call.over = self.after("over", |parser| {
            Ok(Box::new(if parser.is("(") {
                Over::Inline(Box::new(parser.window()?))
            } else {
                Over::Named(parser.located_name()?)
            }))
        })?;
        Ok(node(ExprKind::Function(Box::new(call)), offset))
    }

    /// In `name(1, 2) 'text'`, what looked like a call is a type with its modifiers.
    fn typed_literal(&mut self, call: FunctionCall) -> Result<Expr> {
        let typmod = |argument: &Expr| match argument.kind {
            ExprKind::Literal(Literal::Integer(value)) => i32::try_from(value).ok(),
            _ => None,
        };
        let Some(typmods) = call.arguments.iter().map(typmod).collect() else {
            return Err(self.unexpected());
        };
        let offset = call.name.offset;
        Ok(cast(self.primary()?, TypeName { typmods, ..TypeName::plain(call.name) }, offset))
    }

    /// One argument of a call. Its name, and whether it is VARIADIC, are noted for the whole call.
    fn argument(&mut self, names: &mut Vec<Ident>, variadic: &mut bool) -> Result<Expr> {
        if *variadic {
            return Err(self.unexpected());
        }
        *variadic = self.eat("variadic");
        if matches!(self.word_at(1), "=>" | ":=") {
            names.push(self.label()?);
            self.advance();
        } else if !names.is_empty() {
            return Err(error!(SYNTAX_ERROR, "positional argument cannot follow named argument")
                .at(self.offset()));
        }
        self.expr()
    }

    pub(super) fn window(&mut self) -> Result<Window> {
        self.parenthesized(|parser| {
            let has_base = parser.at_name()
                && !matches!(parser.word(), "partition" | "rows" | "range" | "groups");
            let base = has_base.then(|| parser.advance());
            let partition_by = parser.list_after("partition by", Self::expr)?;
            Ok(Window { base, partition_by, order_by: parser.order_by()?, frame: parser.frame()? })
        })
    }

    fn frame(&mut self) -> Result<Option<Frame>> {
        let offset = self.offset();
        let all_units = [
            ("rows", FrameUnits::Rows),
            ("range", FrameUnits::Range),
            ("groups", FrameUnits::Groups),
        ];
        let Some(units) = self.eat_one_of(&all_units) else { return Ok(None) };
        let has_end = self.eat("between");
        let start = self.frame_bound()?;
        let end =
            if has_end { self.required("and", Self::frame_bound)? } else { FrameBound::CurrentRow };
        check_frame_bounds(&start, &end).map_err(|error| error.at(offset))?;
        let exclusions = [
            ("current row", FrameExclusion::CurrentRow),
            ("group", FrameExclusion::Group),
            ("ties", FrameExclusion::Ties),
            ("no others", FrameExclusion::NoOthers),
        ];
        let exclusion = self
            .after("exclude", |parser| parser.one_of(&exclusions))?
            .unwrap_or(FrameExclusion::NoOthers);
        Ok(Some(Frame { units, start, end, exclusion }))
    }

    fn frame_bound(&mut self) -> Result<FrameBound> {
        if self.eat_phrase("unbounded preceding") {
            return Ok(FrameBound::UnboundedPreceding);
        }
        if self.eat_phrase("unbounded following") {
            return Ok(FrameBound::UnboundedFollowing);
        }
        if self.eat_phrase("current row") {
            return Ok(FrameBound::CurrentRow);
        }
        let distance = self.expr()?;
        let precedes = self.one_of(&[("preceding", true), ("following", false)])?;
        Ok(if precedes { FrameBound::Preceding(distance) } else { FrameBound::Following(distance) })
    }
}

/// Refuses a frame whose end must lie before its start.
fn check_frame_bounds(start: &FrameBound, end: &FrameBound) -> Result<()> {
    use FrameBound::*;
    let message = match (start, end) {
        (UnboundedFollowing, _) => "frame start cannot be UNBOUNDED FOLLOWING",
        (_, UnboundedPreceding) => "frame end cannot be UNBOUNDED PRECEDING",
        (CurrentRow, Preceding(_)) => "frame starting from current row cannot have preceding rows",
        (Following(_), Preceding(_) | CurrentRow) => {
            "frame starting from following row cannot have preceding rows"
        }
        _ => return Ok(()),
    };
    bail!(WINDOWING_ERROR, "{message}")
}
