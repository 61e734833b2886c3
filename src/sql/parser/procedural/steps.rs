//! The statements of PL/pgSQL.

use super::{Body, builtin_type};
use crate::error::{Result, Severity, bail, error};
use crate::sql::ast::procedural::*;
use crate::sql::ast::{
    Dml, Expr, ExprKind, FetchDirection, Ident, Indirection, QueryBody, Statement,
};
use crate::sql::lexer::Kind;
use crate::sql::parser::Parser;

const CURRENT_ITEMS: [&str; 2] = ["row_count", "pg_context"];
#[rustfmt::skip]
const STACKED_ITEMS: [&str; 10] = [
    "returned_sqlstate", "message_text", "pg_exception_detail", "pg_exception_hint", "pg_exception_context", "column_name",
    "constraint_name", "pg_datatype_name", "table_name", "schema_name",
];
const RAISE_OPTIONS: [&str; 9] =
    ["errcode", "message", "detail", "hint", "column", "constraint", "datatype", "table", "schema"];

impl Body<'_> {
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

    fn step(&mut self) -> Result<(&'static str, Action)> {
        let label = self.opening_label()?;
        match self.word() {
            "declare" | "begin" => {
                return Ok(("statement block", Action::Block(self.block(label)?)));
            }
            "loop" | "while" | "for" | "foreach" => return self.repetition(label),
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
            "assert" => (
                "ASSERT",
                Action::Assert {
                    condition: self.expression(&[",", ";"])?,
                    message: self.optional(",", &[";"])?,
                },
            ),
            "perform" => ("PERFORM", Action::Perform(self.expression(&[";"])?)),
            "execute" => ("EXECUTE", self.execute_step()?),
            "get" => ("GET DIAGNOSTICS", self.diagnostics()?),
            "open" => ("OPEN", self.open()?),
            "fetch" => ("FETCH", self.fetch(true)?),
            "move" => ("MOVE", self.fetch(false)?),
            "close" => ("CLOSE", Action::Close(self.cursor_variable()?)),
            "null" => ("NULL", Action::Nothing),
            "commit" | "rollback" => {
                let (commits, chain) = (
                    keyword == "commit",
                    self.eat_one_of(&[("and chain", true), ("and no chain", false)]) == Some(true),
                );
                (
                    if commits { "COMMIT" } else { "ROLLBACK" },
                    Action::EndTransaction { commits, chain },
                )
            }
            _ if self.peek().kind == Kind::End => return Err(self.unexpected()),
            _ => {
                self.at -= 1;
                (if keyword == "call" { "CALL" } else { "SQL statement" }, self.sql_step()?)
            }
        })
    }

    /// The variable and the fields that follow it.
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

    fn target(&mut self) -> Result<Target> {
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
        self.one_of(&[(":=", ()), ("=", ())])?;
        let mut value = self.expression(&[";"])?;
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
            branches.push((
                self.expression(&["then"])?,
                self.expect("then").and_then(|()| self.steps())?,
            ));
        }
        let otherwise = Some(if self.eat("else") { self.steps()? } else { Vec::new() });
        self.expect("end if").map(|()| Action::Choose { operand: None, branches, otherwise })
    }

    fn case_branches(&mut self) -> Result<Action> {
        let value = if self.is("when") { None } else { Some(self.expression(&["when"])?) };
        let operand = value.map(|value| {
            (
                self.add_variable(Variable { name: "case operand".into(), ..Variable::default() }),
                value,
            )
        });
        let (before, after) =
            if operand.is_some() { ("select \"case operand\" in (", ")") } else { ("select", "") };
        let mut branches = Vec::new();
        while branches.is_empty() || self.is("when") {
            self.expect("when")?;
            branches.push((
                self.fragment(before, &["then"], after)?,
                self.expect("then").and_then(|()| self.steps())?,
            ));
        }
        let otherwise = if self.eat("else") { Some(self.steps()?) } else { None };
        self.expect("end case").map(|()| Action::Choose { operand, branches, otherwise })
    }

    fn repetition(&mut self, label: Option<Ident>) -> Result<(&'static str, Action)> {
        self.within(label.clone(), true, |body| {
            let (name, head) =
                match body.eat_one_of(&["while", "foreach", "for"].map(|word| (word, word))) {
                    None => ("LOOP", LoopHead::Always),
                    Some("while") => ("WHILE", LoopHead::While(body.expression(&["loop"])?)),
                    Some("for") => body.for_head()?,
                    Some(_) => {
                        let (into, slice) = (
                            body.comma_list(Self::target)?,
                            body.after("slice", Parser::integer)?.unwrap_or(0),
                        );
                        body.expect("in array")?;
                        (
                            "FOREACH over array",
                            LoopHead::Items { into, slice, array: body.expression(&["loop"])? },
                        )
                    }
                };
            let steps = body.expect("loop").and_then(|()| body.steps())?;
            body.expect("end loop")?;
            body.closing_label(label.as_ref()).map(|()| (name, Action::Loop { label, head, steps }))
        })
    }

    fn for_head(&mut self) -> Result<(&'static str, LoopHead)> {
        let (start, name) = (self.at, self.peek().text.clone());
        let is_one_name = self.tokens_until(&["in"])?.len() == 1;
        self.advance();
        let source = self.at;
        if let Some(cursor) = self
            .cursor_variable()
            .ok()
            .filter(|&slot| is_one_name && self.program.variables[slot].cursor.is_some())
        {
            let query = self.cursor_arguments(cursor)?;
            return Ok((
                "FOR over cursor",
                LoopHead::Cursor {
                    row: self.add_variable(Variable {
                        name,
                        ty: builtin_type("record"),
                        ..Variable::default()
                    }),
                    cursor,
                    query,
                },
            ));
        }
        self.at = source;
        if self.tokens_until(&["..", "loop"]).map(|_| self.is(".."))? && is_one_name {
            self.at = source;
            let (is_reverse, first) = (self.eat("reverse"), self.expression(&[".."])?);
            self.advance();
            let (bounds, step) = (
                Box::new([first, self.expression(&["by", "loop"])?]),
                self.optional("by", &["loop"])?,
            );
            let variable = self.add_variable(Variable {
                name,
                ty: builtin_type("int4"),
                ..Variable::default()
            });
            return Ok((
                "FOR with integer loop variable",
                LoopHead::Count { variable, bounds, step, is_reverse },
            ));
        }
        self.at = start;
        let into = self.comma_list(Self::target)?;
        self.expect("in")?;
        let name =
            if self.is("execute") { "FOR over EXECUTE statement" } else { "FOR over SELECT rows" };
        Ok((name, LoopHead::Rows { into, source: self.query_source("loop")? }))
    }

    fn query_source(&mut self, end: &str) -> Result<Source> {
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
        let is_target = |(own, is_loop): &&(Option<Ident>, bool)| {
            if label.is_some() { *own == label } else { *is_loop }
        };
        match self.enclosing.iter().rfind(is_target) {
            Some((_, is_loop)) if is_exit || *is_loop => {
                Ok(Action::Jump { is_exit, label, condition: self.optional("when", &[";"])? })
            }
            _ => bail!(
                SYNTAX_ERROR,
                "{} has no enclosing loop or label to go to",
                if is_exit { "EXIT" } else { "CONTINUE" }
            ),
        }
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
            let wanted = raise.format.insert(self.string()?).replace("%%", "").matches('%').count();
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
                let name = body.one_of(&RAISE_OPTIONS.map(|name| (name, name)))?;
                body.one_of(&[("=", ()), (":=", ())])
                    .and_then(|()| Ok((name, body.expression(&[",", ";"])?)))
            })?;
        }
        Ok(raise)
    }

    fn execute_step(&mut self) -> Result<Action> {
        let (text, mut arguments, mut into, mut is_strict) =
            (self.expression(&["into", "using", ";"])?, Vec::new(), Vec::new(), false);
        loop {
            if into.is_empty() && self.eat("into") {
                (is_strict, into) = (self.eat("strict"), self.comma_list(Self::target)?);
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

    /// The INTO clause may stand almost anywhere, and is taken out.
    fn sql_step(&mut self) -> Result<Action> {
        let (start, mut tokens, mut into, mut is_strict) = (self.at, Vec::new(), Vec::new(), false);
        while !self.is(";") {
            if !self.is("into") {
                tokens.extend(self.tokens_until(&["into", ";"])?);
            } else if matches!(self.tokens[self.at.max(1) - 1].text.as_str(), "insert" | "merge")
                || !into.is_empty()
            {
                tokens.push(self.peek().clone());
                self.advance();
            } else {
                self.advance();
                (is_strict, into) = (self.eat("strict"), self.comma_list(Self::target)?);
            }
        }
        let statement = self.statement_of("", tokens, "")?;
        Ok(Action::Run { source: Source::Static(self.numbered(statement, start)), into, is_strict })
    }

    fn diagnostics(&mut self) -> Result<Action> {
        let is_stacked = self.eat_one_of(&[("stacked", true), ("current", false)]) == Some(true);
        self.expect("diagnostics")?;
        let known: Vec<_> = if is_stacked { &STACKED_ITEMS[..] } else { &CURRENT_ITEMS }
            .iter()
            .map(|&name| (name, name))
            .collect();
        let items = self.comma_list(|body| {
            Ok((
                body.target()?,
                body.one_of(&[("=", ()), (":=", ())]).and_then(|()| body.one_of(&known))?,
            ))
        })?;
        Ok(Action::Diagnostics { is_stacked, items })
    }

    fn cursor_variable(&mut self) -> Result<Slot> {
        let parts = self.path()?;
        self.whole_variable(&parts)
            .ok_or_else(|| error!(SYNTAX_ERROR, "\"{}\" is not a known variable", parts.join(".")))
    }

    fn cursor_arguments(&mut self, cursor: Slot) -> Result<CursorQuery> {
        let variables = &self.program.variables;
        let name = variables[cursor].name.clone();
        let names: Vec<Ident> = variables[cursor]
            .cursor
            .iter()
            .flat_map(|cursor| &cursor.parameters)
            .map(|&slot| variables[slot].name.clone())
            .collect();
        let mut given: Vec<(Option<usize>, Fragment)> = Vec::new();
        while self.eat(if given.is_empty() { "(" } else { "," }) {
            let mut position = Some(given.len());
            if matches!(self.word_at(1), ":=" | "=>") {
                position = names.iter().position(|name| *name == self.peek().text);
                self.at += 2;
            }
            given.push((position, self.expression(&[",", ")"])?));
        }
        self.at += usize::from(!given.is_empty());
        given.sort_by_key(|(position, _)| *position);
        if !given.iter().map(|(position, _)| *position).eq((0..names.len()).map(Some)) {
            bail!(
                SYNTAX_ERROR,
                "cursor \"{name}\" needs exactly one value for each of its {} parameters",
                names.len()
            );
        }
        Ok(CursorQuery::Bound(given.into_iter().map(|(_, value)| value).collect()))
    }

    fn open(&mut self) -> Result<Action> {
        let cursor = self.cursor_variable()?;
        if self.program.variables[cursor].cursor.is_some() {
            return Ok(Action::Open { cursor, query: self.cursor_arguments(cursor)? });
        }
        let scroll = self.eat_one_of(&[("scroll", true), ("no scroll", false)]);
        self.expect("for")?;
        Ok(Action::Open {
            cursor,
            query: CursorQuery::Given { source: self.query_source(";")?, scroll },
        })
    }

    fn fetch(&mut self, has_targets: bool) -> Result<Action> {
        use FetchDirection::*;
        let fixed = [
            ("next", Forward(1)),
            ("prior", Backward(1)),
            ("first", Absolute(1)),
            ("last", Absolute(-1)),
            ("all", Forward(i64::MAX)),
            ("forward all", Forward(i64::MAX)),
            ("backward all", Backward(i64::MAX)),
        ];
        let counted = [
            ("absolute", Absolute(1)),
            ("relative", Relative(1)),
            ("forward", Forward(1)),
            ("backward", Backward(1)),
        ];
        let (direction, may_count) = self.eat_one_of(&fixed).map_or_else(
            || (self.eat_one_of(&counted).unwrap_or(Forward(1)), true),
            |fixed| (fixed, false),
        );
        let is_at_cursor =
            matches!(self.word(), "from" | "in") || matches!(self.word_at(1), "into" | ";");
        let count =
            if may_count && !is_at_cursor { Some(self.expression(&["from", "in"])?) } else { None };
        self.eat_one_of(&[("from", ()), ("in", ())]);
        let cursor = self.cursor_variable()?;
        if has_targets
            && matches!(direction, Forward(rows) | Backward(rows) if rows > 1 || count.is_some())
        {
            bail!(FEATURE_NOT_SUPPORTED, "FETCH statement cannot return multiple rows");
        }
        let into = if has_targets {
            self.expect("into").and_then(|()| self.comma_list(Self::target))?
        } else {
            Vec::new()
        };
        Ok(Action::Fetch { cursor, direction, count, into })
    }
}
