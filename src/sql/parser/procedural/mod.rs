//! The bodies of routines: PL/pgSQL, and the statements of an SQL function.
//!
//! PL/pgSQL is a thin language around SQL. Its parser finds where a piece of SQL ends by the
//! keyword or symbol that must follow, cuts those tokens out, and hands them to the main grammar.
//! An expression gets SELECT before it:
//!
//! ```text
//! IF n > 0 THEN                      up to THEN    SELECT n > 0
//!   SELECT a INTO x FROM t;          up to ;       SELECT a FROM t, into x
//! END IF;
//! ```
//!
//! The tokens keep their offsets, so an error points into the body as it was written. Each piece
//! becomes a [`Fragment`], which is planned when it first runs.
//!
//! This file has blocks, scopes and the cutting. `declaration` has the DECLARE section, `steps` the
//! statements, and `cursors` those of them that open and fetch.

mod cursors;
mod declaration;
mod steps;

use std::ops::{Deref, DerefMut};

use super::Parser;
use crate::error::{Result, SqlState, bail};
use crate::runtime::check_stack_depth;
use crate::sql::ast::procedural::*;
use crate::sql::ast::{
    Dml, Ident, QualifiedName, QueryBody, Select, SelectItem, Statement, TypeName,
};
use crate::sql::lexer::{Kind, Token, tokenize};

/// Parses the body of a routine in PL/pgSQL, or the code of a DO.
pub fn parse_procedural(text: &str, heading: &Heading) -> Result<Program> {
    let mut body = Body::new(text, heading)?;
    while body.eat("#") {
        body.directive()?;
    }
    let label = body.opening_label()?;
    let block = body.block(label)?;
    body.eat(";");
    if body.peek().kind != Kind::End {
        return Err(body.unexpected());
    }
    Ok(Program { body: block, ..body.program })
}

/// Parses the body of a routine in SQL, as a program with one step to a statement.
pub fn parse_sql_body(text: &str, heading: &Heading) -> Result<Program> {
    let mut body = Body::new(text, heading)?;
    let is_atomic = body.eat_phrase("begin atomic");
    let mut steps = Vec::new();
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
    // The last statement gives the result.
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

/// The parser of a body. It dereferences to that of SQL, whose tokens it shares.
struct Body<'a> {
    parser: Parser<'a>,
    heading: &'a Heading,
    program: Program,
    scope: Scope,
    /// The blocks and loops around the current place, the innermost last.
    enclosing: Vec<Enclosing>,
    /// How far lines have been counted, and the line that is there.
    counted_bytes: usize,
    line: u32,
}

/// A block, a loop or a conditional, as EXIT and CONTINUE see it.
struct Enclosing {
    label: Option<Ident>,
    is_loop: bool,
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
        let enclosing = vec![Enclosing { label: Some(heading.name.clone()), is_loop: false }];
        let mut body = Self {
            parser: Parser::new(text)?,
            heading,
            program: Program::default(),
            scope: None,
            enclosing,
            counted_bytes: 0,
            line: 1,
        };
        for (slot, names) in heading.given.iter().enumerate() {
            body.program.variables.push(Variable {
                name: names.last().cloned().unwrap_or_default(),
                ..Variable::default()
            });
            for name in names {
                body.add_name(name.clone(), slot);
            }
        }
        Ok(body)
    }

    /// What follows `#` at the start of a body.
    fn directive(&mut self) -> Result<()> {
        if self.eat("print_strict_params") {
            self.program.prints_strict_parameters = self.expect_any(&["on", "off"])? == "on";
            return Ok(());
        }
        self.expect("variable_conflict")?;
        self.program.precedence = self.one_of(&[
            ("error", Precedence::Error),
            ("use_variable", Precedence::Variable),
            ("use_column", Precedence::Column),
        ])?;
        Ok(())
    }

    /// The line of the next token. It counts on from the last call, which keeps the work linear.
    fn line(&mut self) -> u32 {
        let offset = self.offset() as usize;
        self.line += self.text[self.counted_bytes..offset].matches('\n').count() as u32;
        self.counted_bytes = offset;
        self.line
    }

    fn add_name(&mut self, name: Ident, slot: Slot) {
        let label = self.enclosing.last().and_then(|enclosing| enclosing.label.clone());
        self.program.names.push(Declaration { name, label, slot, outer: self.scope });
        self.scope = Some(self.program.names.len() - 1);
    }

    fn add_variable(&mut self, variable: Variable) -> Slot {
        self.add_name(variable.name.clone(), self.program.variables.len());
        self.program.variables.push(variable);
        self.program.variables.len() - 1
    }

    /// Runs `parse` in a scope of its own, so that the names it declares end with it.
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
        self.enclosing.push(Enclosing { label, is_loop });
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
        let start = self.at;
        let mut brackets = 0;
        let mut cases = 0;
        // A CASE expression has THEN and WHEN of its own, but cannot reach past a semicolon.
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
        Parser::over(self.text, tokens).top_statement()
    }

    /// Makes the next fragment, of the tokens from `start` up to the current one.
    fn numbered(&mut self, statement: Statement, start: usize) -> Fragment {
        let first = &self.tokens[start];
        let last = &self.tokens[self.at.max(start + 1) - 1];
        let text = self.text[first.start as usize..last.end as usize].to_owned();
        self.program.fragment_count += 1;
        Fragment { number: self.program.fragment_count - 1, statement, text, scope: self.scope }
    }

    /// The SQL up to one of `ends`, parsed with `before` and `after` around it.
    fn fragment(&mut self, before: &str, ends: &[&str], after: &str) -> Result<Fragment> {
        let start = self.at;
        let tokens = self.tokens_until(ends)?;
        let statement = self.statement_of(before, tokens, after)?;
        Ok(self.numbered(statement, start))
    }

    fn expression(&mut self, ends: &[&str]) -> Result<Fragment> {
        self.fragment("select", ends, "")
    }

    /// The expression after `word`, if that comes next.
    fn optional(&mut self, word: &str, ends: &[&str]) -> Result<Option<Fragment>> {
        if self.eat(word) { self.expression(ends).map(Some) } else { Ok(None) }
    }

    fn opening_label(&mut self) -> Result<Option<Ident>> {
        self.after("<<", |parser| {
            let label = parser.label()?;
            parser.expect(">>")?;
            Ok(label)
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
            let mut block = Block { label, variables: body.declarations()?, ..Block::default() };
            body.expect("begin")?;
            block.steps = body.steps()?;
            if body.eat("exception") {
                block.error_slots =
                    ["sqlstate", "sqlerrm"].map(|name| body.add_error_variable(name));
                while block.handlers.is_empty() || body.is("when") {
                    block.handlers.push(body.handler()?);
                }
            }
            body.expect("end")?;
            body.closing_label(block.label.as_ref())?;
            Ok(block)
        })
    }

    fn add_error_variable(&mut self, name: &str) -> Slot {
        let ty = builtin_type("text");
        self.add_variable(Variable {
            name: name.into(),
            ty,
            is_constant: true,
            ..Variable::default()
        })
    }

    /// `WHEN condition OR ... THEN steps`.
    fn handler(&mut self) -> Result<Handler> {
        let mut conditions = Vec::new();
        while self.eat(if conditions.is_empty() { "when" } else { "or" }) {
            conditions.push(if self.eat("others") { None } else { Some(self.condition()?.0) });
        }
        self.expect("then")?;
        Ok(Handler { conditions, steps: self.steps()? })
    }

    /// A condition's name, or `SQLSTATE '22012'`. The code comes with the way it was written.
    fn condition(&mut self) -> Result<(SqlState, String)> {
        if let Some(text) = self.after("sqlstate", Parser::string)? {
            let Some(code) = SqlState::parse(&text) else {
                bail!(SYNTAX_ERROR, "invalid SQLSTATE code")
            };
            return Ok((code, text));
        }
        let name = self.label()?;
        match SqlState::named(&name) {
            Some(code) => Ok((code, name.into())),
            None => bail!(UNDEFINED_OBJECT, "unrecognized exception condition \"{name}\""),
        }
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

    /// The variable that all the parts name, with none left for a field.
    fn whole_variable(&self, parts: &[Ident]) -> Option<Slot> {
        self.program
            .find(self.scope, parts, |_| false)
            .filter(|(_, used)| *used == parts.len())
            .map(|(slot, _)| slot)
    }
}
