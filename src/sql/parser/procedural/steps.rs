//! The statements of PL/pgSQL.

use super::{Body, builtin_type};
use crate::error::{Result, Severity, bail, error};
use crate::sql::ast::procedural::*;
use crate::sql::ast::{Dml, Expr, ExprKind, Ident, Indirection, QueryBody, Statement};
use crate::sql::lexer::Kind;
use crate::sql::parser::Parser;

/// What GET DIAGNOSTICS can ask for, and below, what GET STACKED DIAGNOSTICS can.
const CURRENT_ITEMS: [&str; 2] = ["row_count", "pg_context"];
#[rustfmt::skip]
const STACKED_ITEMS: [&str; 10] = [
    "returned_sqlstate", "message_text", "pg_exception_detail", "pg_exception_hint",
    "pg_exception_context", "column_name", "constraint_name", "pg_datatype_name", "table_name",
    "schema_name",
];
const RAISE_OPTIONS: [&str; 9] =
    ["errcode", "message", "detail", "hint", "column", "constraint", "datatype", "table", "schema"];

impl Body<'_> {
    /// The statements up to the keyword that ends or divides their block.
    pub(super) fn steps(&mut self) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        while !matches!(self.word(), "end" | "else" | "elsif" | "elseif" | "when" | "exception") {
            let line = self.line();
            let (name, action) = self.step()?;
            self.expect(";")?;
            steps.push(Step { line, name, action });
        }
        Ok(steps)
    }

    /// One statement, with what the context of an error calls it.
    fn step(&mut self) -> Result<(&'static str, Action)> {
        let label = self.opening_label()?;
        match self.word() {
            "declare" | "begin" => {
                return Ok(("statement block", Action::Block(self.block(label)?)));
            }
            "loop" | "while" | "for" | "foreach" => return self.loop_step(label),
            _ if label.is_some() => return Err(self.unexpected()),
            _ if matches!(self.word_at(1), ":=" | "=" | "[" | ".")
                && !matches!(self.word(), "return" | "if" | "case") =>
            {
                return Ok(("assignment", self.assignment()?));
            }
            _ => {}
        }
        let keyword = Ident::new(self.word());
        self.advance();
        Ok(match keyword.as_str() {
            "if" => ("IF", self.within(None, false, Self::if_branches)?),
            "case" => ("CASE", self.within(None, false, Self::case_branches)?),
            "exit" => ("EXIT", self.jump(true)?),
            "continue" => ("CONTINUE", self.jump(false)?),
            "return" => self.return_step()?,
            "raise" => ("RAISE", Action::Raise(self.raise()?)),
            "assert" => {
                let condition = self.expression(&[",", ";"])?;
                ("ASSERT", Action::Assert { condition, message: self.optional(",", &[";"])? })
            }
            "perform" => ("PERFORM", Action::Perform(self.expression(&[";"])?)),
            "execute" => ("EXECUTE", self.execute_step()?),
            "get" => ("GET DIAGNOSTICS", self.diagnostics()?),
            "open" => ("OPEN", self.open()?),
            "fetch" => ("FETCH", self.fetch(true)?),
            "move" => ("MOVE", self.fetch(false)?),
            "close" => ("CLOSE", Action::Close(self.cursor_variable()?)),
            "null" => ("NULL", Action::Nothing),
            "commit" => ("COMMIT", self.end_transaction(true)),
            "rollback" => ("ROLLBACK", self.end_transaction(false)),
            _ if self.peek().kind == Kind::End => return Err(self.unexpected()),
            _ => {
                self.at -= 1;
                (if keyword == "call" { "CALL" } else { "SQL statement" }, self.sql_step()?)
            }
        })
    }

    fn end_transaction(&mut self, commits: bool) -> Action {
        let chain = self.eat_any(&["and chain", "and no chain"]) == Some("and chain");
        Action::EndTransaction { commits, chain }
    }

    /// A variable that may be set. Returns its slot, the parts that name it, and the fields that
    /// follow those.
    fn assignable(&mut self) -> Result<(Slot, Vec<Ident>, Vec<Ident>)> {
        let mut parts = self.path()?;
        let found = self.program.find(self.scope, &parts, |_| true);
        let (slot, used) = found.ok_or_else(|| {
            error!(SYNTAX_ERROR, "\"{}\" is not a known variable", parts.join("."))
        })?;
        if self.program.variables[slot].is_constant {
            bail!(ERROR_IN_ASSIGNMENT, "variable \"{}\" is declared CONSTANT", parts[used - 1]);
        }
        let fields = parts.split_off(used);
        Ok((slot, parts, fields))
    }

    pub(super) fn target(&mut self) -> Result<Target> {
        let (slot, _, mut fields) = self.assignable()?;
        if fields.len() > 1 {
            Err(self.unexpected())
        } else {
            Ok(Target { slot, field: fields.pop() })
        }
    }

    fn assignment(&mut self) -> Result<Action> {
        let (slot, variable, fields) = self.assignable()?;
        let steps: Vec<_> =
            fields.into_iter().map(Indirection::Field).chain(self.indirection()?).collect();
        self.expect_any(&[":=", "="])?;
        let mut value = self.expression(&[";"])?;
        // The SELECT is made to give the whole variable, with the part replaced.
        if let Statement::Dml(Dml::Query(query)) = &mut value.statement
            && let QueryBody::Select(select) = &mut query.body
            && let [item] = &mut select.items[..]
        {
            item.expr = Expr {
                offset: item.expr.offset,
                kind: ExprKind::Assigned { variable, steps, value: Box::new(item.expr.clone()) },
            };
        } else if !steps.is_empty() {
            bail!(SYNTAX_ERROR, "assignment source must return one column");
        }
        Ok(Action::Assign(slot, value))
    }

    fn if_branches(&mut self) -> Result<Action> {
        let mut branches = Vec::new();
        while branches.is_empty() || self.eat("elsif") || self.eat("elseif") {
            let condition = self.expression(&["then"])?;
            self.expect("then")?;
            branches.push((condition, self.steps()?));
        }
        let otherwise = if self.eat("else") { self.steps()? } else { Vec::new() };
        self.expect("end if")?;
        Ok(Action::Choose { operand: None, branches, otherwise: Some(otherwise) })
    }

    /// The operand of a simple CASE is computed once, into a variable that each WHEN is tested on.
    fn case_branches(&mut self) -> Result<Action> {
        let mut operand = None;
        if !self.is("when") {
            let value = self.expression(&["when"])?;
            let variable = Variable { name: "case operand".into(), ..Variable::default() };
            operand = Some((self.add_variable(variable), value));
        }
        let mut branches = Vec::new();
        while branches.is_empty() || self.is("when") {
            self.expect("when")?;
            let condition = match operand {
                Some(_) => self.fragment("select \"case operand\" in (", &["then"], ")")?,
                None => self.expression(&["then"])?,
            };
            self.expect("then")?;
            branches.push((condition, self.steps()?));
        }
        let otherwise = if self.eat("else") { Some(self.steps()?) } else { None };
        self.expect("end case")?;
        Ok(Action::Choose { operand, branches, otherwise })
    }

    fn loop_step(&mut self, label: Option<Ident>) -> Result<(&'static str, Action)> {
        self.within(label.clone(), true, |body| {
            let (name, head) = match body.eat_any(&["while", "foreach", "for"]) {
                None => ("LOOP", LoopHead::Always),
                Some("while") => ("WHILE", LoopHead::While(body.expression(&["loop"])?)),
                Some("foreach") => ("FOREACH over array", body.foreach_head()?),
                Some(_) => body.for_head()?,
            };
            body.expect("loop")?;
            let steps = body.steps()?;
            body.expect("end loop")?;
            body.closing_label(label.as_ref())?;
            Ok((name, Action::Loop { label, head, steps }))
        })
    }

    fn foreach_head(&mut self) -> Result<LoopHead> {
        let into = self.comma_list(Self::target)?;
        let slice = self.after("slice", Parser::integer)?.unwrap_or(0);
        self.expect("in array")?;
        Ok(LoopHead::Items { into, slice, array: self.expression(&["loop"])? })
    }

    /// Only what follows IN tells the forms of FOR apart, so each is tried in turn.
    fn for_head(&mut self) -> Result<(&'static str, LoopHead)> {
        let start = self.at;
        let name = self.peek().text.clone();
        let is_one_name = self.tokens_until(&["in"])?.len() == 1;
        self.advance();
        let after_in = self.at;

        if is_one_name
            && let Ok(cursor) = self.cursor_variable()
            && self.program.variables[cursor].cursor.is_some()
        {
            let query = self.cursor_arguments(cursor)?;
            let row = self.add_loop_variable(name, "record");
            return Ok(("FOR over cursor", LoopHead::Cursor { row, cursor, query }));
        }

        self.at = after_in;
        self.tokens_until(&["..", "loop"])?;
        if is_one_name && self.is("..") {
            self.at = after_in;
            return Ok(("FOR with integer loop variable", self.count_head(name)?));
        }

        self.at = start;
        let into = self.comma_list(Self::target)?;
        self.expect("in")?;
        let name =
            if self.is("execute") { "FOR over EXECUTE statement" } else { "FOR over SELECT rows" };
        Ok((name, LoopHead::Rows { into, source: self.query_source("loop")? }))
    }

    /// `[REVERSE] first .. last [BY step]`.
    fn count_head(&mut self, name: Ident) -> Result<LoopHead> {
        let is_reverse = self.eat("reverse");
        let first = self.expression(&[".."])?;
        self.advance();
        let last = self.expression(&["by", "loop"])?;
        let step = self.optional("by", &["loop"])?;
        // It is declared last, so that the bounds cannot see it.
        let variable = self.add_loop_variable(name, "int4");
        Ok(LoopHead::Count { variable, bounds: Box::new([first, last]), step, is_reverse })
    }

    fn add_loop_variable(&mut self, name: Ident, type_name: &'static str) -> Slot {
        self.add_variable(Variable { name, ty: builtin_type(type_name), ..Variable::default() })
    }

    /// A query, or EXECUTE with its USING, up to `end`.
    pub(super) fn query_source(&mut self, end: &str) -> Result<Source> {
        if !self.eat("execute") {
            return self.fragment("", &[end], "").map(Source::Static);
        }
        let text = self.expression(&["using", end])?;
        Ok(Source::Dynamic {
            text,
            arguments: if self.eat("using") {
                self.comma_list(|body| body.expression(&[",", end]))?
            } else {
                Vec::new()
            },
        })
    }

    fn jump(&mut self, is_exit: bool) -> Result<Action> {
        let label = if matches!(self.word(), ";" | "when") { None } else { Some(self.label()?) };
        let target = self.enclosing.iter().rfind(|enclosing| match label {
            Some(_) => enclosing.label == label,
            None => enclosing.is_loop,
        });
        if !target.is_some_and(|target| is_exit || target.is_loop) {
            let verb = if is_exit { "EXIT" } else { "CONTINUE" };
            bail!(SYNTAX_ERROR, "{verb} has no enclosing loop or label to go to");
        }
        Ok(Action::Jump { is_exit, label, condition: self.optional("when", &[";"])? })
    }

    fn return_step(&mut self) -> Result<(&'static str, Action)> {
        let Heading { returns_set, has_outputs, is_void, .. } = *self.heading;
        let form = self
            .eat_one_of(&[("next", "RETURN NEXT"), ("query", "RETURN QUERY")])
            .unwrap_or("RETURN");
        if form != "RETURN" && !returns_set {
            bail!(DATATYPE_MISMATCH, "cannot use {form} in a non-SETOF function");
        }
        if form == "RETURN QUERY" {
            return Ok((form, Action::ReturnQuery(self.query_source(";")?)));
        }
        let takes_value = !has_outputs && !is_void && (form != "RETURN" || !returns_set);
        if !takes_value && !self.is(";") {
            bail!(
                DATATYPE_MISMATCH,
                "{form} cannot have a parameter in a function that returns a set or void, or has \
                 OUT parameters"
            );
        }
        let value = if takes_value { Some(self.expression(&[";"])?) } else { None };
        Ok((form, if form == "RETURN" { Action::Return(value) } else { Action::ReturnNext(value) }))
    }

    fn raise(&mut self) -> Result<Raise> {
        use Severity::*;
        let levels = [
            ("debug", Debug),
            ("log", Log),
            ("info", Info),
            ("notice", Notice),
            ("warning", Warning),
            ("exception", Error),
        ];
        let mut raise = Raise {
            severity: self.eat_one_of(&levels).unwrap_or(Error),
            condition: None,
            format: None,
            arguments: Vec::new(),
            options: Vec::new(),
        };
        if self.peek().kind == Kind::String {
            let format = self.string()?;
            let wanted = format.replace("%%", "").matches('%').count();
            raise.format = Some(format);
            while let Some(argument) = self.optional(",", &[",", "using", ";"])? {
                raise.arguments.push(argument);
            }
            if wanted != raise.arguments.len() {
                bail!(
                    SYNTAX_ERROR,
                    "too {} parameters specified for RAISE",
                    if wanted < raise.arguments.len() { "many" } else { "few" }
                );
            }
        } else if !matches!(self.word(), ";" | "using") {
            raise.condition = Some(self.condition()?);
        }
        if self.eat("using") {
            raise.options = self.comma_list(|body| {
                let name = body.expect_any(&RAISE_OPTIONS)?;
                body.expect_any(&["=", ":="])?;
                Ok((name, body.expression(&[",", ";"])?))
            })?;
        }
        Ok(raise)
    }

    fn execute_step(&mut self) -> Result<Action> {
        let text = self.expression(&["into", "using", ";"])?;
        let mut arguments = Vec::new();
        let mut into = Vec::new();
        let mut is_strict = false;
        loop {
            if into.is_empty() && self.eat("into") {
                is_strict = self.eat("strict");
                into = self.comma_list(Self::target)?;
            } else if arguments.is_empty() && self.eat("using") {
                arguments = self.comma_list(|body| body.expression(&[",", "into", ";"]))?;
            } else {
                return Ok(Action::Run {
                    source: Source::Dynamic { text, arguments },
                    into,
                    is_strict,
                });
            }
        }
    }

    /// A plain SQL statement. Its INTO clause may stand almost anywhere, and is taken out.
    fn sql_step(&mut self) -> Result<Action> {
        let start = self.at;
        let mut tokens = Vec::new();
        let mut into = Vec::new();
        let mut is_strict = false;
        while !self.is(";") {
            let follows_verb =
                matches!(self.tokens[self.at.max(1) - 1].text.as_str(), "insert" | "merge");
            if !self.is("into") {
                tokens.extend(self.tokens_until(&["into", ";"])?);
            } else if follows_verb || !into.is_empty() {
                tokens.push(self.peek().clone());
                self.advance();
            } else {
                self.advance();
                is_strict = self.eat("strict");
                into = self.comma_list(Self::target)?;
            }
        }
        let statement = self.statement_of("", tokens, "")?;
        Ok(Action::Run { source: Source::Static(self.numbered(statement, start)), into, is_strict })
    }

    fn diagnostics(&mut self) -> Result<Action> {
        let is_stacked = self.eat_one_of(&[("stacked", true), ("current", false)]) == Some(true);
        self.expect("diagnostics")?;
        let known: &[&str] = if is_stacked { &STACKED_ITEMS } else { &CURRENT_ITEMS };
        let items = self.comma_list(|body| {
            let target = body.target()?;
            body.expect_any(&["=", ":="])?;
            Ok((target, body.expect_any(known)?))
        })?;
        Ok(Action::Diagnostics { is_stacked, items })
    }
}
