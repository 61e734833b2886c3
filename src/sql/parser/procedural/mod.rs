//! The bodies of routines. This file has blocks and declarations, and cuts SQL out of the tokens
//! for the main grammar.

mod steps;

use std::ops::{Deref, DerefMut};

use super::Parser;
use crate::error::{Result, SqlState, bail, error};
use crate::runtime::check_stack_depth;
use crate::sql::ast::procedural::*;
use crate::sql::ast::{
    Dml, Ident, QualifiedName, QueryBody, Select, SelectItem, Statement, TypeName,
};
use crate::sql::lexer::{Kind, Token, tokenize};

pub fn parse_procedural(text: &str, heading: &Heading) -> Result<Program> {
    let mut body = Body::new(text, heading)?;
    while body.eat("#") {
        match body.one_of(&[("variable_conflict", true), ("print_strict_params", false)])? {
            true => {
                body.program.precedence = body.one_of(&[
                    ("error", Precedence::Error),
                    ("use_variable", Precedence::Variable),
                    ("use_column", Precedence::Column),
                ])?
            }
            false => {
                body.program.prints_strict_parameters =
                    body.one_of(&[("on", true), ("off", false)])?
            }
        }
    }
    let label = body.opening_label()?;
    let block = body.block(label)?;
    body.eat(";");
    if body.peek().kind == Kind::End {
        Ok(Program { body: block, ..body.program })
    } else {
        Err(body.unexpected())
    }
}

pub fn parse_sql_body(text: &str, heading: &Heading) -> Result<Program> {
    let mut body = Body::new(text, heading)?;
    let (is_atomic, mut steps) = (body.eat_phrase("begin atomic"), Vec::new());
    while body.peek().kind != Kind::End && !(is_atomic && body.is("end")) {
        if body.eat(";") {
            continue;
        }
        let start = body.at;
        let statement = body.body_statement()?;
        let fragment = body.numbered(statement, start);
        steps.push(Step {
            line: steps.len() as u32 + 1,
            name: "",
            action: Action::Perform(fragment),
        });
    }
    match steps.pop() {
        Some(Step { action: Action::Perform(last), line, name }) if !heading.is_void => {
            steps.push(Step { line, name, action: Action::Yield(last) })
        }
        last => steps.extend(last),
    }
    Ok(Program {
        body: Block { steps, ..Block::default() },
        precedence: Precedence::Column,
        ..body.program
    })
}

impl Parser<'_> {
    /// A statement of an SQL function, where `RETURN x` is `SELECT x`.
    pub(super) fn body_statement(&mut self) -> Result<Statement> {
        let Some(expr) = self.after("return", Self::expr)? else { return self.top_statement() };
        let select = Select { items: vec![SelectItem { expr, alias: None }], ..Select::default() };
        Ok(Statement::Dml(Dml::Query(Box::new(QueryBody::Select(Box::new(select)).into()))))
    }
}

struct Body<'a> {
    parser: Parser<'a>,
    heading: &'a Heading,
    program: Program,
    scope: Scope,
    /// The blocks and loops around the current place, each with its label and whether it is a loop.
    enclosing: Vec<(Option<Ident>, bool)>,
    /// An offset and its line, from which to count on.
    counted: (usize, u32),
}

impl<'a> Deref for Body<'a> {
    type Target = Parser<'a>;

    fn deref(&self) -> &Parser<'a> {
        &self.parser
    }
}

impl DerefMut for Body<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.parser
    }
}

fn builtin_type(name: &'static str) -> VariableType {
    VariableType::Named(TypeName::plain(QualifiedName::builtin(name, 0)))
}

impl<'a> Body<'a> {
    fn new(text: &'a str, heading: &'a Heading) -> Result<Self> {
        let enclosing = vec![(Some(heading.name.clone()), false)];
        let mut body = Self {
            parser: Parser::new(text)?,
            heading,
            program: Program::default(),
            scope: None,
            enclosing,
            counted: (0, 1),
        };
        for (slot, names) in heading.given.iter().enumerate() {
            body.program.variables.push(Variable {
                name: names.last().cloned().unwrap_or_default(),
                ..Variable::default()
            });
            names.iter().for_each(|name| body.add_name(name.clone(), slot));
        }
        Ok(body)
    }

    fn line(&mut self) -> u32 {
        let (from, to) = (self.counted.0, self.offset() as usize);
        self.counted = (to, self.counted.1 + self.text[from..to].matches('\n').count() as u32);
        self.counted.1
    }

    fn add_name(&mut self, name: Ident, slot: Slot) {
        let label = self.enclosing.last().and_then(|(label, _)| label.clone());
        self.program.names.push(Declaration { name, label, slot, outer: self.scope });
        self.scope = Some(self.program.names.len() - 1);
    }

    fn add_variable(&mut self, variable: Variable) -> Slot {
        self.add_name(variable.name.clone(), self.program.variables.len());
        self.program.variables.push(variable);
        self.program.variables.len() - 1
    }

    /// Names that `parse` declares end with it.
    fn within<T>(
        &mut self,
        label: Option<Ident>,
        is_loop: bool,
        parse: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        const MAX_DEPTH: usize = 1000;
        check_stack_depth()?;
        if self.enclosing.len() > MAX_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded");
        }
        let scope = self.scope;
        self.enclosing.push((label, is_loop));
        let parsed = parse(self)?;
        self.enclosing.pop();
        self.scope = scope;
        Ok(parsed)
    }

    fn comma_list<T>(&mut self, mut parse: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![parse(self)?];
        while self.eat(",") {
            items.push(parse(self)?);
        }
        Ok(items)
    }

    /// Takes the tokens up to one of `ends` that is outside all brackets.
    fn tokens_until(&mut self, ends: &[&str]) -> Result<Vec<Token>> {
        let (start, mut brackets, mut cases) = (self.at, 0, 0);
        while brackets > 0 || cases > 0 && !self.is(";") || !ends.contains(&self.word()) {
            match self.word() {
                "(" | "[" => brackets += 1,
                ")" | "]" if brackets > 0 => brackets -= 1,
                "case" => cases += 1,
                "end" => cases -= 1,
                ";" | ")" | "]" if brackets == 0 => return Err(self.unexpected()),
                _ if self.peek().kind == Kind::End => return Err(self.unexpected()),
                _ => {}
            }
            self.advance();
        }
        if self.at == start {
            Err(self.unexpected())
        } else {
            Ok(self.tokens[start..self.at].to_vec())
        }
    }

    /// Parses tokens between two pieces of SQL text.
    fn statement_of(&self, before: &str, tokens: Vec<Token>, after: &str) -> Result<Statement> {
        let at = self.offset();
        let made = |text| {
            tokenize(text)
                .map(|tokens| tokens.into_iter().map(|token| Token { start: at, end: at, ..token }))
        };
        let tokens = made(before)?
            .filter(|token| token.kind != Kind::End)
            .chain(tokens)
            .chain(made(after)?)
            .collect();
        let mut parser = Parser { text: self.text, tokens, at: 0, height: 0, select_into: None };
        parser.top_statement()
    }

    /// `start` is its first token, and the current one follows it.
    fn numbered(&mut self, statement: Statement, start: usize) -> Fragment {
        let text = self.text[self.tokens[start].start as usize
            ..self.tokens[self.at.max(start + 1) - 1].end as usize]
            .to_owned();
        self.program.fragment_count += 1;
        Fragment { number: self.program.fragment_count - 1, statement, text, scope: self.scope }
    }

    fn fragment(&mut self, before: &str, ends: &[&str], after: &str) -> Result<Fragment> {
        let (start, tokens) = (self.at, self.tokens_until(ends)?);
        self.statement_of(before, tokens, after).map(|statement| self.numbered(statement, start))
    }

    fn expression(&mut self, ends: &[&str]) -> Result<Fragment> {
        self.fragment("select", ends, "")
    }

    fn optional(&mut self, word: &str, ends: &[&str]) -> Result<Option<Fragment>> {
        if self.eat(word) { self.expression(ends).map(Some) } else { Ok(None) }
    }

    fn opening_label(&mut self) -> Result<Option<Ident>> {
        self.after("<<", |parser| {
            parser.label().and_then(|label| parser.expect(">>").map(|()| label))
        })
    }

    fn closing_label(&mut self, opened: Option<&Ident>) -> Result<()> {
        if matches!(self.peek().kind, Kind::Word | Kind::QuotedName)
            && Some(&self.advance()) != opened
        {
            bail!(
                SYNTAX_ERROR,
                "end label \"{}\" differs from the block's label",
                self.tokens[self.at - 1].text
            );
        }
        Ok(())
    }

    fn block(&mut self, label: Option<Ident>) -> Result<Block> {
        self.within(label.clone(), false, |body| {
            let (mut block, first_name) =
                (Block { label, ..Block::default() }, body.program.names.len());
            while body.eat("declare") {
                while !matches!(body.word(), "begin" | "declare") {
                    block.variables.extend(body.declaration(first_name)?);
                }
            }
            body.expect("begin")?;
            block.steps = body.steps()?;
            if body.eat("exception") {
                block.error_slots = ["sqlstate", "sqlerrm"].map(|name| {
                    body.add_variable(Variable {
                        name: name.into(),
                        ty: builtin_type("text"),
                        is_constant: true,
                        ..Variable::default()
                    })
                });
                while block.handlers.is_empty() || body.is("when") {
                    let mut conditions = Vec::new();
                    while body.eat(if conditions.is_empty() { "when" } else { "or" }) {
                        conditions.push(if body.eat("others") {
                            None
                        } else {
                            Some(body.condition()?.0)
                        });
                    }
                    body.expect("then")?;
                    block.handlers.push(Handler { conditions, steps: body.steps()? });
                }
            }
            body.expect("end")?;
            body.closing_label(block.label.as_ref()).map(|()| block)
        })
    }

    fn condition(&mut self) -> Result<(SqlState, String)> {
        if let Some(code) = self.after("sqlstate", Parser::string)? {
            return Ok((
                SqlState::parse(&code)
                    .ok_or_else(|| error!(SYNTAX_ERROR, "invalid SQLSTATE code"))?,
                code,
            ));
        }
        let name = self.label()?;
        Ok((
            SqlState::named(&name).ok_or_else(|| {
                error!(UNDEFINED_OBJECT, "unrecognized exception condition \"{name}\"")
            })?,
            name.into(),
        ))
    }

    /// A name with its dots, where `$1` is a name too.
    fn path(&mut self) -> Result<Vec<Ident>> {
        let first = if self.peek().kind == Kind::Parameter {
            format!("${}", self.advance()).into()
        } else {
            self.label()?
        };
        self.dotted(first)
    }

    fn whole_variable(&self, parts: &[Ident]) -> Option<Slot> {
        self.program
            .find(self.scope, parts, |_| false)
            .filter(|(_, used)| *used == parts.len())
            .map(|(slot, _)| slot)
    }

    fn variable_type(&mut self) -> Result<VariableType> {
        let start = self.at;
        if let Ok(parts) = self.path() {
            if self.eat_phrase("% rowtype") {
                return super::qualify(parts, self.offset()).map(VariableType::RowOf);
            }
            if let Some(slot) = self.whole_variable(&parts).filter(|_| self.eat_phrase("% type")) {
                return Ok(VariableType::Like(slot));
            }
        }
        self.at = start;
        self.parameter_type().map(VariableType::Named)
    }

    /// `None` for an alias. The block's own names begin at `first_name`.
    fn declaration(&mut self, first_name: usize) -> Result<Option<Slot>> {
        let name = self.label()?;
        let mut own = std::iter::successors(self.scope, |&at| self.program.names[at].outer)
            .take_while(|&at| at >= first_name);
        if own.any(|at| self.program.names[at].name == name) {
            bail!(SYNTAX_ERROR, "duplicate declaration at or near \"{name}\"");
        }
        if self.eat_phrase("alias for") {
            let parts = self.path()?;
            let slot = self.whole_variable(&parts).ok_or_else(|| {
                error!(UNDEFINED_OBJECT, "variable \"{}\" does not exist", parts.join("."))
            })?;
            self.add_name(name, slot);
            return self.expect(";").map(|()| None);
        }
        let scroll = self.eat_one_of(&[("scroll", true), ("no scroll", false)]);
        let variable = if self.eat("cursor") {
            let cursor = self.within(Some(name.clone()), false, |body| {
                let parameter = |body: &mut Self| {
                    let variable = Variable {
                        name: body.label()?,
                        ty: body.variable_type()?,
                        ..Variable::default()
                    };
                    Ok(body.add_variable(variable))
                };
                let parameters = if body.eat("(") {
                    body.comma_list(parameter).and_then(|all| body.expect(")").map(|()| all))?
                } else {
                    Vec::new()
                };
                body.one_of(&[("for", ()), ("is", ())])?;
                Ok(BoundCursor { parameters, scroll, query: body.fragment("", &[";"], "")? })
            })?;
            Variable {
                name,
                ty: builtin_type("refcursor"),
                cursor: Some(cursor),
                ..Variable::default()
            }
        } else {
            let (is_constant, ty) = (self.eat("constant"), self.variable_type()?);
            self.after("collate", Parser::qualified_name)?
                .map(|collation| crate::sql::check_collation_name(&collation))
                .transpose()?;
            let is_not_null = self.eat_phrase("not null");
            let default = self
                .eat_one_of(&[("default", ()), (":=", ()), ("=", ())])
                .map(|()| self.expression(&[";"]))
                .transpose()?;
            if is_not_null && default.is_none() {
                bail!(
                    NULL_VALUE_NOT_ALLOWED,
                    "variable \"{name}\" must have a default value, since it's declared NOT NULL"
                );
            }
            Variable { name, ty, is_constant, is_not_null, default, cursor: None }
        };
        self.expect(";").map(|()| Some(self.add_variable(variable)))
    }
}
